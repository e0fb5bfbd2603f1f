"""Maximum likelihood, with an exact or a noisy likelihood."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from feynkac.arrays import Floats
from feynkac.display import html_table, text_table
from feynkac.errors import DegeneracyWarning, warn
from feynkac.feynman_kac import Bootstrap
from feynkac.inference import tuning
from feynkac.inference.builders import InnerClass, ModelFunction
from feynkac.inference.faults import Faults
from feynkac.inference.peaks import find_peak, widened_at_a_kink
from feynkac.inference.problems import Problem
from feynkac.inference.starts import pooled, ranges_of
from feynkac.inference.surfaces import Region, approach, improve
from feynkac.inference.tempering import require_survivors
from feynkac.randomness import Seed, Streams
from feynkac.running.progress import progress_bar

_MAX_ROUNDS = 60
_NUDGE = 1e-4
_MANY_PARAMETERS = 7
_FOUND, _CONFIRMED = 0.4, 0.6  # the surprise that ends the search, and that the last round may have
_SEARCH_POINTS, _FINAL_POINTS = 12, 100  # for each term of the polynomial
_MIN_FINAL_POINTS = 2000
_TOLERATED_VARIANCE = 0.3
_CLEARLY_WORSE = 3.0  # standard errors of the difference between two noisy log-likelihoods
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


def maximize_likelihood(
    model: ModelFunction,
    start: Mapping[str, Any],
    data: Any,
    *,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    inner: InnerClass = Bootstrap,
    n_x: int | str = "auto",
    engine: str = "auto",
    n_threads: int | None = None,
    progress: bool = False,
    rng: Seed = None,
) -> Estimate:
    """Find the nearest peak of the likelihood, and standard errors from its curvature.

    An exact likelihood is maximised by SciPy's trust-region Newton method. With a particle filter,
    quadratics are fitted to many estimates of the log-likelihood over a region as wide as the peak,
    so that the noise averages out. The result is never worse than the start.

    If the search is stopped by Ctrl-C or an error, the exception has the best point so far as an
    `Estimate`, in its attribute ``best``.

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
    progress
        Show a count of the likelihoods that have been computed.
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
    ranges = ranges_of(model, start, bounds)
    problem = Problem(model, ranges, data, inner=inner, engine=engine, n_threads=n_threads)
    problem.observations.require_some("maximize_likelihood")
    # With an exact likelihood, the answer should not depend on a seed that nobody gave.
    streams = Streams.from_seed(0 if problem.is_exact and rng is None else rng)
    is_bounded = np.concatenate(
        [(np.isfinite(r.low) | np.isfinite(r.high)).ravel() for r in ranges.values()]
    )
    n_x = 1 if problem.is_exact else tuning.auto_or_number("n_x", n_x)
    if not problem.is_exact and problem.prior.size >= _MANY_PARAMETERS:
        warn(
            f"With {problem.prior.size} parameters and a particle filter, this search needs very "
            "many filters and may not find the peak. IteratedFiltering takes the same model, start "
            "and bounds, and is made for that.",
            UserWarning,
        )
    search = _Search(problem, n_x, is_bounded, streams.generator("search"))
    try:
        with progress_bar(
            "Likelihoods", lambda: (search.n_computed, 0), progress
        ) as search.refresh:
            return search.report(search.find())
    except BaseException as error:
        if (best := search.best_so_far()) is not None:
            error.best = best  # type: ignore[attr-defined]
            error.add_note(f"The best point so far, in the attribute `best`:\n{best!r}")
        raise


class _Search:
    """One search, in the unconstrained space of `problem`'s parameters."""

    def __init__(
        self, problem: Problem, n_x: int | str, is_bounded: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.problem, self.is_bounded, self.rng = problem, is_bounded, rng
        self.stop, self.is_tuned = len(problem.observations), n_x == "auto"
        self.n_x = tuning.FIRST_N_X if isinstance(n_x, str) else n_x
        self.start = problem.prior.draw(1, rng).u[0]
        self.n_computed = 0
        self.refresh: Callable[[], None] = lambda: None
        self.best: tuple[Floats, float] = self.start, -math.inf
        """The point with the highest log-likelihood so far, which noise may have flattered."""
        self.faults = Faults()

    @functools.cached_property
    def first_height(self) -> float:
        """The log-likelihood at the start, which must be valid; the best of a few if it is noisy.

        A start such as 0 often takes a path of its own through the model. To trace that path
        would cost far more than to run one exact filter as it is, and the search leaves it at once.
        """
        problem, faults = self.problem, Faults()
        first = problem.prior.at(np.tile(self.start, (1 if problem.is_exact else 8, 1)))
        if problem.is_exact and not problem.is_static:
            with contextlib.suppress(Exception), np.errstate(all="ignore"):  # it is raised below
                exact = problem.builder.exact_filter_at(first.values[0])
                height = exact.filter_belief(exact.first_belief(), 0, self.stop)[1].sum()
                if np.isfinite(height):
                    return float(height)
        bank = problem.run(first, self.n_x, self.stop, self.rng, faults)
        require_survivors(bank, faults)
        return float(bank.log_likelihood.max())

    def find(self) -> Region:
        """From the start to the region of a peak, if there is one."""
        u = self.start
        self.best = u, self.first_height
        self.problem.engine.warn_if_slow(1000 * self.stop)
        region = Region(u, np.diag(np.where(self.is_bounded | (u == 0), 0.3, 0.3 * np.abs(u))))
        if not self.problem.is_exact:
            return self.refine(self.climb(region))
        region = region._replace(centre=u + _NUDGE * region.axes @ self.rng.normal(size=len(u)))
        if (peak := find_peak(self.log_likelihood, region)).surprise < _FOUND:
            return peak
        # From far away, Newton's method can come to rest on a plateau or against a bound.
        second = find_peak(self.log_likelihood, approach(self.log_likelihood, region, self.rng))
        heights = self.log_likelihood(np.array([peak.centre, second.centre]))
        return peak if heights[0] > heights[1] else second

    def climb(self, region: Region) -> Region:
        """With a noisy likelihood, from `region` to one that fits the peak."""
        is_bounded = self.is_bounded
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
        """Two last rounds with many points, if a peak has been found."""
        if region.surprise < _FOUND:
            radius = self.radius_for_noise(region, _TOLERATED_VARIANCE, 0.7)
            most = max(_FINAL_POINTS, _MIN_FINAL_POINTS // (4 * len(region.centre)))
            for count in (_FINAL_POINTS // 3, most):
                region = improve(
                    self.log_likelihood, region, radius, count, self.rng, is_final=True
                )
        return region

    def report(self, region: Region) -> Estimate:
        """The estimate at the centre of `region`, or at the start if that is better."""
        height, error = self.score(region.centre)
        first_height, first_error = (
            (self.first_height, 0.0) if self.problem.is_exact else self.score(self.start)
        )
        if noise := tuning.noise_warning(self.problem):
            warn(noise, DegeneracyWarning)
        if self.problem.is_exact and region.surprise < _CONFIRMED:
            region = widened_at_a_kink(self.log_likelihood, region)
        has_converged = bool(region.surprise < _CONFIRMED)
        allowance = _CLEARLY_WORSE * math.hypot(error, first_error) + 1e-9 * abs(first_height)
        is_worse = height < first_height - (allowance if has_converged else 0.0)
        if is_worse or not has_converged:
            warn(self.no_peak_warning(is_worse), DegeneracyWarning)
            return self.estimate(
                *(self.start, first_height) if is_worse else (region.centre, height)
            )
        prior, nudges = self.problem.prior, 1e-4 * region.axes.T
        slopes = prior.at(region.centre + nudges).values - prior.at(region.centre - nudges).values
        return self.estimate(region.centre, height, np.linalg.norm(slopes, axis=0) / 2e-4)

    def no_peak_warning(self, is_worse: bool) -> str:
        causes = "the maximum may lie on a bound or a kink, or a parameter may not be identified"
        remedy = "Try another start, or fix a parameter."
        if not self.problem.is_exact:
            causes = f"the likelihood may be too noisy, {causes}"
            remedy = "Try another start, or raise n_x; with many parameters, use IteratedFiltering."
        ending = " The search ended below its start, so the start is returned." * is_worse
        return f"No clear peak was found: {causes}.{ending} {remedy}"

    def best_so_far(self) -> Estimate | None:
        return self.estimate(*self.best) if self.best[1] > -math.inf else None

    def estimate(self, u: Floats, height: float, errors: Floats | None = None) -> Estimate:
        prior, has_errors = self.problem.prior, errors is not None
        parameters = prior.arguments(prior.at(u[None]).values[0])
        errors = np.full(prior.size, np.inf) if errors is None else errors
        return Estimate(parameters, prior.arguments(errors), height, has_errors)

    def score(self, u: Floats) -> tuple[float, float]:
        """The log-likelihood at `u`, and its standard error."""
        if self.problem.is_exact:
            is_known = np.array_equal(u, self.best[0])
            return self.best[1] if is_known else float(self.log_likelihood(u[None])[0]), 0.0
        point = self.problem.prior.at(u[None])
        return pooled(tuning.replicates(self.problem, point, self.n_x, self.stop, self.rng))

    def log_likelihood(self, u: Floats) -> Floats:
        points = self.problem.prior.at(u)
        found = self.problem.run(points, self.n_x, self.stop, self.rng, self.faults).log_likelihood
        if found.max() > self.best[1]:
            self.best = u[found.argmax()], float(found.max())
        self.n_computed += len(u)
        self.refresh()
        self.problem.engine.warn_if_slow(0)
        return found

    def radius_for_noise(
        self, region: Region, tolerated: float | None, least: float = 0.8
    ) -> float:
        """A radius over which the peak's fall outweighs the noise; `n_x` grows to `tolerated`."""
        point = self.problem.prior.at(region.centre[None])
        if self.is_tuned and tolerated is not None:
            self.n_x = tuning.enough_particles(
                self.problem, point, self.n_x, self.stop, self.rng, tolerated
            )
        estimates = tuning.replicates(self.problem, point, self.n_x, self.stop, self.rng)
        noise = estimates.std() if np.isfinite(estimates).all() else 1.0
        return float(np.clip(1.2 * math.sqrt(noise), least, 2.0))
