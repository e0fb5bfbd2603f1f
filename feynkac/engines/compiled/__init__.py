"""The compiled engine: trace a model once, then run it as one fused, vectorised loop."""
