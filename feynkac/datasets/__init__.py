"""Real series to try the library on. A filter takes each as it is, with its dates."""

from feynkac.datasets.dataset import Dataset
from feynkac.datasets.epidemics import dhaka_cholera, measles
from feynkac.datasets.series import eur_usd, eur_usd_returns, nile, thalamus, us_cpi, us_inflation

__all__ = [
    "Dataset",
    "dhaka_cholera",
    "eur_usd",
    "eur_usd_returns",
    "measles",
    "nile",
    "thalamus",
    "us_cpi",
    "us_inflation",
]
