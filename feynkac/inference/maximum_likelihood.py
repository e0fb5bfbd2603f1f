"""Maximum likelihood, with an exact or a noisy likelihood."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from feynkac.arrays import Floats
from feynkac.display import html_table, text_table
from feynkac.distributions import Distribution
from feynkac.errors import DegeneracyWarning, ModelError, warn
from feynkac.feynman_kac import Bootstrap
from feynkac.inference import tuning
from feynkac.inference.banks import Faults
from feynkac.inference.priors import Prior, require_matching_names
from feynkac.inference.problems import Problem
from feynkac.inference.surfaces import Region, approach, improve
from feynkac.inference.tempering import require_survivors
from feynkac.models import StateSpaceModel
from feynkac.randomness import Seed, Streams
from feynkac.weights import normalise

_MAX_ROUNDS = 60
_FOUND, _CONFIRMED = 0.4, 0.6  # the surprise that ends the search, and that the last round may have
_SEARCH_POINTS, _FINAL_POINTS = 12, 100  # for each term of the polynomial
_MIN_FINAL_POINTS = 2000
_TOLERATED_VARIANCE = 0.3
_EXACT_RADII = 0.5, 0.3, 0.1, 0.05, 0.01
_MAX_BOUNDED_WIDTH = 2.0  # in the logarithm or logit of a bounded parameter


@attrs.frozen(eq=False, repr=False)
class Estimate:
    """What `maximize_likelihood` returns.

    Attributes
    ----------
    parameters, standard_errors : mapping
        By name. The standard errors come from the log-likelihood's curvature.
    log_likelihood : float
        The log-likelihood at `parameters`; for a particle filter, from the mean of 48 estimates.
    converged : bool
        Whether a peak was found. If not, there was a warning, and the standard errors are infinite.
    """

    parameters: Mapping[str, Any]
    standard_errors: Mapping[str, Any]
    log_likelihood: float
    converged: bool

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())

    def _table(self) -> tuple[str, list[str], list[list[Any]]]:
        rows = [
            [name, value, self.standard_errors[name]] for name, value in self.parameters.items()
        ]
        return (
            f"Log-likelihood {self.log_likelihood:.3f}",
            ["parameter", "estimate", "standard error"],
            rows,
        )


class _Range(Distribution):
    """A parameter's start and bounds, dressed as a flat prior so that `Prior` maps it."""

    def __init__(self, name: str, start: Any, bounds: Any) -> None:
        self.start = np.asarray(start, float)
        low, high = bounds
        self.low = np.broadcast_to(-np.inf if low is None else low, self.start.shape)
        self.high = np.broadcast_to(np.inf if high is None else high, self.start.shape)
        if not np.all((self.low < self.start) & (self.start < self.high)):
            raise ModelError(
                f"The start of {name}, {start}, must be a number strictly within {bounds}."
            )

    def sample(self, rng: Any, size: Any = None) -> Floats:
        return (
            self.start if size is None else np.broadcast_to(self.start, (size, *self.start.shape))
        )

    def logpdf(self, x: Any) -> Floats:
        return np.zeros(np.shape(x))

    @property
    def support(self) -> tuple[Floats, Floats]:
        return self.low, self.high


def maximize_likelihood(
    model: Callable[..., StateSpaceModel],
    start: Mapping[str, Any],
    data: Any,
    *,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    inner: Any = Bootstrap,
    n_x: int | str = "auto",
    engine: str = "auto",
    n_threads: int | None = None,
    rng: Seed = None,
) -> Estimate:
    """Find the nearest peak of the likelihood, and standard errors from its curvature.

    Quadratics are fitted to many estimates of the log-likelihood over a region as wide as the
    peak, so a particle filter's noise averages out.

    Parameters
    ----------
    model
        A class or function that takes the names in `start`. Fix others by `functools.partial`.
    start
        The first guess, by name: numbers or vectors.
    bounds
        ``(low, high)`` by name, with `None` for no bound.
    n_x
        The number of particles. ``"auto"`` keeps the log-likelihood's variance near the peak
        below 0.3, with a cap of 8192.
    data, inner, engine, n_threads, rng
        As for `SMC2`.

    Examples
    --------
    >>> import functools
    >>> import feynkac as fk
    >>> level = functools.partial(fk.models.LocalLevel, initial_mean=1000, initial_sd=300)
    >>> start = {"state_sd": 50, "observation_sd": 100}
    >>> found = fk.maximize_likelihood(level, start, fk.datasets.nile(), inner=fk.Kalman)
    >>> round(found.parameters["observation_sd"])
    123
    """
    bounds = bounds or {}
    if not start or bounds.keys() - start.keys():
        raise ModelError(
            f"start must name every parameter to learn, those in bounds too: {list(bounds)}."
        )
    ranges = {
        name: _Range(name, value, bounds.get(name, (None, None))) for name, value in start.items()
    }
    require_matching_names(model, Prior(ranges), "start")
    problem = Problem(model, ranges, data, inner=inner, engine=engine, n_threads=n_threads)
    problem.observations.require_some("maximize_likelihood")
    # With an exact likelihood, the answer should not depend on a seed that nobody gave.
    streams = Streams.from_seed(0 if problem.is_exact and rng is None else rng)
    search = _Search(problem, tuning.auto_or_number("n_x", n_x), streams.generator("search"))
    is_bounded = np.concatenate(
        [(np.isfinite(r.low) | np.isfinite(r.high)).ravel() for r in ranges.values()]
    )
    return search.report(search.refine(search.climb(is_bounded)))


class _Search:
    def __init__(self, problem: Problem, n_x: Any, rng: np.random.Generator) -> None:
        self.problem, self.rng, self.stop = problem, rng, len(problem.observations)
        self.is_tuned = n_x == "auto"
        self.n_x = tuning.FIRST_N_X if self.is_tuned else n_x

    def climb(self, is_bounded: np.ndarray) -> Region:
        """From the start to a region that fits the peak, if there is one."""
        first, faults = self.problem.prior.draw(8, self.rng), Faults()
        require_survivors(self.problem.run(first, self.n_x, self.stop, self.rng, faults), faults)
        self.problem.engine.warn_if_slow(1000 * self.stop)
        u = first.u[0]
        region = Region(
            u, np.diag(np.where(is_bounded, 0.3, np.where(u == 0, 0.3, 0.3 * np.abs(u))))
        )
        region = approach(self.log_likelihood, region, self.rng)
        radius = self.radius_for_noise(region, tolerated=None)
        for number in range(1, _MAX_ROUNDS + 1):
            gain = 1.0 if number <= 5 else 0.6  # a skewed peak can make full steps oscillate
            region = improve(self.log_likelihood, region, radius, _SEARCH_POINTS, self.rng, gain)
            widths = np.linalg.norm(region.axes, axis=1)
            shrink = np.where(is_bounded, np.minimum(1, _MAX_BOUNDED_WIDTH / (radius * widths)), 1)
            region = region._replace(axes=shrink[:, None] * region.axes)
            if region.surprise < _FOUND:
                break
            if number % 3 == 0:
                radius = self.radius_for_noise(
                    region, 1.0 if region.surprise < 2 or number >= 15 else None
                )
        return region

    def refine(self, region: Region) -> Region:
        """Rounds with narrow clouds for an exact likelihood, and large ones for a noisy one."""
        if self.problem.is_exact:
            rounds = [(radius, _SEARCH_POINTS) for radius in _EXACT_RADII]
        elif region.surprise < _FOUND:
            radius, size = (
                self.radius_for_noise(region, _TOLERATED_VARIANCE, 0.7),
                len(region.centre),
            )
            rounds = [
                (radius, _FINAL_POINTS // 3),
                (radius, max(_FINAL_POINTS, _MIN_FINAL_POINTS // (4 * size))),
            ]
        else:
            rounds = []
        for radius, count in rounds:
            region = improve(self.log_likelihood, region, radius, count, self.rng, is_final=True)
        return region

    def report(self, region: Region) -> Estimate:
        prior, has_converged = self.problem.prior, bool(region.surprise < _CONFIRMED)
        point, nudges = prior.at(region.centre[None]), 1e-4 * region.axes.T
        slopes = prior.at(region.centre + nudges).values - prior.at(region.centre - nudges).values
        errors = (
            np.linalg.norm(slopes, axis=0) / 2e-4 if has_converged else np.full(prior.size, np.inf)
        )
        estimates = tuning.replicates(self.problem, point, self.n_x, self.stop, self.rng)
        if noise := tuning.noise_warning(self.problem):
            warn(noise, DegeneracyWarning)
        if not has_converged:
            warn(
                "No clear peak was found: the maximum may lie on a bound, a parameter may not be "
                "identified, or the likelihood may be too noisy. Try another start, or raise n_x.",
                DegeneracyWarning,
            )
        log_likelihood = normalise(estimates)[1] - math.log(len(estimates))
        return Estimate(
            prior.arguments(point.values[0]), prior.arguments(errors), log_likelihood, has_converged
        )

    def log_likelihood(self, u: Floats) -> Floats:
        return self.problem.run(
            self.problem.prior.at(u), self.n_x, self.stop, self.rng, Faults()
        ).log_likelihood

    def radius_for_noise(
        self, region: Region, tolerated: float | None, least: float = 0.8
    ) -> float:
        """A radius over which the peak's fall outweighs the noise; `n_x` grows to `tolerated`."""
        if self.problem.is_exact:
            return least
        point = self.problem.prior.at(region.centre[None])
        if self.is_tuned and tolerated is not None:
            self.n_x = tuning.enough_particles(
                self.problem, point, self.n_x, self.stop, self.rng, tolerated
            )
        estimates = tuning.replicates(self.problem, point, self.n_x, self.stop, self.rng)
        noise = estimates.std() if np.isfinite(estimates).all() else 1.0
        return float(np.clip(1.2 * math.sqrt(noise), least, 2.0))
