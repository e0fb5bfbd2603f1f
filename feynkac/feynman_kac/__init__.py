"""`FeynmanKac` and the forms that turn a state-space model into one."""

from feynkac.feynman_kac.base import FeynmanKac
from feynkac.feynman_kac.filtering import Bootstrap

__all__ = ["Bootstrap", "FeynmanKac"]
