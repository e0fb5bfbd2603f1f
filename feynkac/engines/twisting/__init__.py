"""Fits the table that steers `feynkac.Twisted`.

`fitting` compiles the model's two probes and starts `passes`, which goes over the series. At each
step `designs` lays points around a Gaussian law and fits a quadratic to the probes' answers there,
and `gaussians` does the algebra. `room` holds their working arrays.
"""

from feynkac.engines.twisting.fitting import fitted, fitted_for_all

__all__ = ["fitted", "fitted_for_all"]
