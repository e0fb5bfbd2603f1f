"""The `StateSpaceModel` base class and ready-made models."""

from feynkac.models.base import StateSpaceModel

__all__ = ["StateSpaceModel"]
