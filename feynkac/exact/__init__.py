"""Filters that need no particles: the Kalman family and the forward–backward recursions."""

from feynkac.exact.forward_backward import ForwardBackward
from feynkac.exact.kalman import Kalman
from feynkac.exact.linearised import ExtendedKalman, UnscentedKalman

__all__ = ["ExtendedKalman", "ForwardBackward", "Kalman", "UnscentedKalman"]
