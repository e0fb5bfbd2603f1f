"""Lets one trace of a model serve all its parameter values.

The model is built from stand-ins for its parameters (`terms`). Whatever is computed from them is
written into a recipe (`recipes`), which NumPy replays for a whole batch of parameter values at
once (`batching`). Values for which the model takes another path get a trace of their own
(`branches`).
"""
