"""Real series to try the library on. A filter takes each as it is, with its dates."""

from feynkac.datasets.dataset import Dataset
from feynkac.datasets.series import eur_usd, eur_usd_returns, nile, thalamus, us_cpi, us_inflation

__all__ = ["Dataset", "eur_usd", "eur_usd_returns", "nile", "thalamus", "us_cpi", "us_inflation"]
