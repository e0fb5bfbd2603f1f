"""The kinds of inner filter that give a parameter value's likelihood, behind one interface."""

from feynkac.inference.inner.base import Inner, Request
from feynkac.inference.inner.exact import ExactInner
from feynkac.inference.inner.particles import ParticleInner
from feynkac.inference.inner.static import StaticInner

__all__ = ["ExactInner", "Inner", "ParticleInner", "Request", "StaticInner"]
