"""Plug-ins that summarise the weighted particles of each step."""

from feynkac.collectors.base import ESS, Collector, LogZ
from feynkac.collectors.error_bars import ErrorBars
from feynkac.collectors.summaries import Moments, Predictions, Quantiles

__all__ = ["ESS", "Collector", "ErrorBars", "LogZ", "Moments", "Predictions", "Quantiles"]
