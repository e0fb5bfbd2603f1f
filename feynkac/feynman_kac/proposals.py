"""How particles move at one step, and the weight that makes up for it."""

from abc import ABC, abstractmethod

import numpy as np

from feynkac import distributions as dist
from feynkac.arrays import Array, require
from feynkac.distributions.family import Univariate
from feynkac.distributions.location_scale import LocationScale
from feynkac.errors import ModelError
from feynkac.feynman_kac.target import Target, parts_of, width_of
from feynkac.models.laws import Law


class Proposal(ABC):
    """A law q for the new state of each particle, which stands in for `target`."""

    def __init__(self, target: Target) -> None:
        self.target = target

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array:
        """A new state for each particle."""

    @abstractmethod
    def log_weight(self, x: Array) -> Array:
        """log(f g / q) at the states `x`."""

    def log_predictive(self) -> Array:
        """An estimate of log p(y_t | x_prev); by default the same for every particle."""
        return 0.0


class Blind(Proposal):
    """The transition itself, which ignores the observation and needs no density."""

    def draw(self, rng: np.random.Generator) -> Array:
        """A draw from the transition."""
        return self.target.prior.sample(rng, self.target.n, like=self.target.x_prev)

    def log_weight(self, x: Array) -> Array:
        """log g."""
        return self.target.log_likelihood(x)


class Supplied(Proposal):
    """The `law` that one of the model's own methods returned."""

    def __init__(self, target: Target, law: Law) -> None:
        super().__init__(target)
        self.law = law
        _require_comparable(law, target.prior)

    def draw(self, rng: np.random.Generator) -> Array:
        """A draw from the model's proposal."""
        return self.law.sample(rng, self.target.n, like=self.target.x_prev)

    def log_weight(self, x: Array) -> Array:
        """log f + log g − log q."""
        log_joint = self.target.log_joint(x, self.target.prior.logpdf(x))
        log_proposal = self.law.logpdf(x)
        require(
            log_proposal > -np.inf,
            f"the density of {self.law.method}() must be positive at each particle that it draws "
            "or weighs, and not 0 or NaN as after a scale of 0",
        )
        return log_joint - log_proposal


def _require_comparable(proposal: Law, prior: Law) -> None:
    """Refuse laws whose ratio f / q would be a number, but not the weight."""
    proposed, modelled = _components(proposal.distribution), _components(prior.distribution)
    for part in modelled:
        if isinstance(part, LocationScale):
            require(
                part.scale > 0,
                f"{prior.method}() has a scale of 0, so it has no density to weigh "
                f"{proposal.method}() by. Use Dirac in both, or use GuidedOptimal or Bootstrap",
            )
    for ours, theirs in zip(proposed, modelled, strict=False):
        if {_is_point_masses(ours), _is_point_masses(theirs)} == {True, False}:
            raise ModelError(
                f"{proposal.method}() returned a {type(ours).__name__} where {prior.method}() "
                f"returned a {type(theirs).__name__}. A probability cannot be weighed against a "
                "density: make both discrete (or Dirac), or both continuous."
            )


def _components(law: dist.Distribution) -> list[dist.Distribution]:
    """The law that describes each component of the state."""
    return [part for part in parts_of(law) for _ in range(width_of(part))]


def _is_point_masses(law: dist.Distribution) -> bool | None:
    """Whether `logpdf` gives probabilities rather than densities, or `None` if that is unknown."""
    if law.is_discrete or isinstance(law, dist.Dirac):
        return True
    return False if isinstance(law, Univariate | dist.MultivariateNormal) else None
