"""What the Bayesian methods return, and what can be drawn from it afterwards."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from feynkac.display import html_table
from feynkac.errors import DegeneracyWarning, DegenerateWeightsError, warn, whole_number
from feynkac.inference import tuning
from feynkac.inference.faults import Faults
from feynkac.inference.panel_forecasts import forecast_units
from feynkac.inference.posterior import Posterior
from feynkac.inference.priors import Points, Prior
from feynkac.inference.problems import Problem
from feynkac.inference.proposals import Ellipsoid
from feynkac.inference.tempering import require_survivors
from feynkac.models.simulation import Forecast, forecast_size
from feynkac.naming import components_of, labelled
from feynkac.observations import Observations
from feynkac.randomness import Seed, as_generator
from feynkac.resampling import systematic
from feynkac.resources.limits import require_memory
from feynkac.results.tables import to_arviz, to_frame, with_named_levels

if TYPE_CHECKING:
    import pandas as pd

_ATTEMPTS = 20
_MIN_N_X = 512
_FILTERS_AT_ONCE = 256


@attrs.frozen(eq=False, repr=False)
class Fit:
    """What ``run()`` returns for `SMC2`, `TemperedSMC`, `PMMH` and `ParticleGibbs`.

    Attributes
    ----------
    posterior : Posterior
        The learned parameters.
    log_z : float or None
        The log-evidence; chain methods give none.
    log_z_error : float or None
        Its Monte Carlo standard error, estimated from this one run.
    engine : str
        ``"compiled"`` or ``"numpy"``.
    n_x : int or None
        The final number of particles in a filter; `None` for an exact filter.
    history : tuple of Posterior, or None
        For `SMC2` with ``keep_history=True``, the posterior after each step.

    Examples
    --------
    >>> import feynkac as fk
    >>> from feynkac import distributions as dist
    >>> prior = {"mu": dist.Normal(0, 1), "rho": 0.9, "sigma": 0.2}
    >>> fit = fk.SMC2(fk.models.StochasticVolatility, prior, [0.3, -1.2], n_theta=200, rng=1).run()
    >>> fit.sample_paths(10, rng=2).shape, fit.forecast(3, n_draws=10, rng=3).observations.shape
    ((10, 2), (10, 3))
    """

    posterior: Posterior
    log_z: float | None
    log_z_error: float | None
    engine: str
    n_x: int | None
    history: tuple[Posterior, ...] | None
    _summaries: dict[str, np.ndarray]
    _problem: Problem
    _values: np.ndarray
    is_by_time: bool
    quantile_levels: dict[str, tuple[float, ...]]

    @property
    def summaries(self) -> Mapping[str, np.ndarray]:
        """What was collected, by name, with one row a step of the sampler."""
        return dict(self._summaries)

    @property
    def index(self) -> Any:
        """The data's dates, or the step numbers if it had none."""
        return self._observations.labels(0, len(self._problem.observations))

    @property
    def checked_prior(self) -> Prior:
        """The prior, for pictures.

        :meta private:
        """
        return self._problem.prior

    def to_pandas(self) -> "pd.DataFrame":
        """The summaries as a table. The draws are in ``posterior.to_pandas()``."""
        n_rows = max(map(len, self._summaries.values()))
        summaries = with_named_levels(self._summaries, self.quantile_levels)
        return to_frame(summaries, self.index if self.is_by_time else np.arange(n_rows))

    def to_arviz(self, *, n_paths: int = 0, rng: Seed = None) -> Any:
        """The posterior for ArviZ, and with `n_paths` that many draws of `sample_paths`.

        The paths form the group ``predictions``, with the dimension ``time`` and one variable
        for each named component, or else the variable ``state``.
        """
        groups = {"posterior": self.posterior.as_chains()}
        if whole_number("n_paths", n_paths, 0):
            paths = self.sample_paths(n_paths, rng=rng)[None]
            named = components_of(paths)
            groups["predictions"] = (
                {n: paths[n] for n in named.names} if named else {"state": paths}
            )
        return to_arviz(groups, self.index)

    def sample_paths(self, n_paths: int = 200, *, rng: Seed = None) -> np.ndarray:
        """Smoothed state paths that carry the parameter uncertainty: ``(n_paths, T[, d])``.

        Each comes from a posterior draw of the parameters and a new filter of at least 512
        particles: by backward sampling or, where the transition has no density, from the genealogy.
        Paths that have the same parameters share a filter, unless they would then collapse.
        """
        problem, generator, stop = self._problem, as_generator(rng), len(self._problem.observations)
        require_memory(16 * whole_number("n_paths", n_paths) * stop, "These paths", "Draw fewer.")

        n_x = self._enough_particles(generator)

        def paths(values: np.ndarray, n: int, attempts: int = _ATTEMPTS) -> np.ndarray:
            try:
                return problem.filters.paths(problem.builder, values, n_x, n, stop, generator)
            except DegenerateWeightsError:
                if attempts == 1:
                    raise
                return paths(values, n, attempts - 1)

        found = [
            paths(row, int(n)) for row, n in zip(*self._choose(n_paths, generator), strict=True)
        ]
        drawn = np.concatenate(found)[generator.permutation(n_paths)]
        is_vector, values = drawn.ndim > 2, self._values[self.posterior.weights.argmax()]
        return labelled(drawn, problem.components_at(values) if is_vector else None)

    def forecast(self, horizon: int, n_draws: int = 1000, rng: Seed = None) -> Forecast:
        """States and observations after the data, carrying the parameter uncertainty."""
        horizon, n_draws = forecast_size(horizon, n_draws)
        problem, generator, stop = self._problem, as_generator(rng), len(self._problem.observations)
        n_x, (values, counts) = self._enough_particles(generator), self._choose(n_draws, generator)
        if problem.observations.units is not None:
            by_unit = forecast_units(problem, values, counts, n_x, stop, horizon, generator)
            return Forecast.after(problem.observations, stop, *by_unit)
        parts, attempts = [], np.zeros(len(counts), int)
        while len(rows := np.flatnonzero(counts)[:_FILTERS_AT_ONCE]):
            faults, points = Faults(), Points(values[rows], values[rows], np.zeros(len(rows)))
            bank = problem.run(points, n_x, stop, generator, faults, with_states=True)
            served = counts[rows] * (bank.log_likelihood > -np.inf)
            if served.any():
                parts.append(problem.forecast(bank, values[rows], served, horizon, generator))
            counts[rows], attempts[rows] = counts[rows] - served, attempts[rows] + 1
            if attempts.max() >= _ATTEMPTS:  # a filter that died by chance has had its retries
                require_survivors(
                    bank.take([int(np.argmax(attempts[rows] * (served == 0)))]), faults
                )
        order = generator.permutation(n_draws)
        paths = (np.concatenate(each)[order] for each in zip(*parts, strict=True))
        return Forecast.after(self._observations, stop, *paths)

    def __repr__(self) -> str:
        facts = ", ".join(f"{name}={value!r}" for name, value in self._facts())
        return f"Fit({facts})\n{self.posterior!r}"

    def _repr_html_(self) -> str:
        names, values = zip(*self._facts(), strict=True)
        return html_table("Fit", names, [values]) + self.posterior._repr_html_()

    @property
    def _observations(self) -> Observations:
        return self._problem.observations_at(self._values[self.posterior.weights.argmax()])

    def _facts(self) -> list[tuple[str, Any]]:
        facts = {
            "log_z": self.log_z and round(self.log_z, 3),
            "log_z_error": self.log_z_error and float(f"{self.log_z_error:.2g}"),
            "engine": self.engine,
            "n_x": self.n_x,
        }
        return [(name, value) for name, value in facts.items() if value is not None]

    def _enough_particles(self, rng: np.random.Generator) -> int:
        """A sampler is exact with few particles, but one filter's draws are not."""
        values, weights = self._values, self.posterior.weights
        points = Points(values, values, np.zeros(len(values)))
        point = tuning.most_central(
            points, Ellipsoid.around(values).refitted(values, weights), weights
        )
        problem, n_x = self._problem.without_executor(), max(self.n_x or 1, _MIN_N_X)
        n_x = tuning.enough_particles(problem, point, n_x, len(problem.observations), rng, 1.0)
        if noise := tuning.noise_warning(problem):
            warn(noise, DegeneracyWarning)
        return n_x

    def _choose(self, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The distinct parameter values among `n` draws, and how often each was drawn."""
        rows, counts = np.unique(systematic(self.posterior.weights, n, rng=rng), return_counts=True)
        return self._values[rows], counts
