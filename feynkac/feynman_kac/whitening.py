"""Coordinates in which a Gaussian transition is standard normal."""

import numpy as np

from feynkac.arrays import Array, columns, shape_of, tolerating_violations
from feynkac.distributions import Distribution
from feynkac.feynman_kac.components import (
    Vector,
    dot,
    factor_rows,
    gaussian_parts,
    minus,
    plus,
    solve_lower,
)
from feynkac.feynman_kac.target import Target
from feynkac.models.laws import check_draws


class Whitening:
    """x = mean + L z, where L Lᵀ is the transition's covariance, so that z is standard normal.

    A singular transition has no density, but z still has one. A component of z that does not
    move x keeps its standard normal law under every proposal, and so drops out of the weight.
    """

    log_mass: Array = 0.0
    """The log-density of any part of the observation on which the transition is conditioned."""

    def __init__(self, target: Target) -> None:
        mean, cov = gaussian_parts(target.prior.distribution)
        self.target, self.d = target, len(mean)
        self.is_vector = bool(target.prior.distribution.event_shape)
        target.prior.check_batch(target.n)
        self.zero = target.zeros()
        self.mean = [self.zero + target.like_zeros(component) for component in mean]
        rows = factor_rows(cov, is_vector=self.is_vector)
        self.rows = [[target.like_zeros(entry) for entry in row] for row in rows]
        if target.x_prev is not None:
            check_draws(target.prior.method, self.particles(self.mean), target.n, target.x_prev)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one state."""
        return (self.d,) if self.is_vector else ()

    def displacement(self, z: Vector) -> Vector:
        """L z."""
        return [dot(row, z) for row in self.rows]

    def point(self, z: Vector) -> Vector:
        """The components of the state whose coordinates are `z`."""
        return plus(self.mean, self.displacement(z))

    def coordinates(self, x: Array) -> Vector:
        """The z of the particles `x`."""
        return solve_lower(self.rows, minus(columns(x) if self.is_vector else [x], self.mean))

    def particles(self, point: Vector) -> Array:
        """A `point` as the array that a model takes."""
        return self.target.as_particles(point, is_vector=self.is_vector)

    def noise(self, rng: np.random.Generator) -> Vector:
        """A standard normal vector for each particle."""
        return [rng.standard_normal(self.target.n) for _ in range(self.d)]

    def observation(self, point: Vector) -> Distribution:
        """The observation's law at a trial `point`, where its parameters may be invalid."""
        with tolerating_violations():
            law = self.target.observation(self.particles(point))
        law.check_batch(self.target.n)
        return law.distribution

    def log_weight(self, x: Array) -> Array:
        """The log-weight of the particles `x`, if they were drawn with a standard normal z."""
        return self.target.log_likelihood(x)

    def log_likelihood(self, point: Vector) -> Array:
        """log g at a trial `point`: −inf where the model is not defined."""
        value, is_valid = self.target.trial_log_likelihood(self.particles(point))
        value = self.target.like_zeros(np.where(is_valid & (value < np.inf), value, -np.inf))
        return value if shape_of(value) else value + self.zero
