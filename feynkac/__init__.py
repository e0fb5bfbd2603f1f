"""An object-oriented Feynman–Kac framework for sequential Monte Carlo."""

__version__ = "0.1.0"
