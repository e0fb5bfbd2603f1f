"""Sequential quasi-Monte Carlo."""

from collections.abc import Iterable
from typing import Any

from feynkac.collectors import Collector, ErrorBars
from feynkac.engines.choice import Engine
from feynkac.engines.filters import ParticleFilter
from feynkac.engines.quasi.inversion import move_by
from feynkac.engines.quasi.points import MAX_COORDINATES, Points
from feynkac.engines.quasi.selection import SortedSelection
from feynkac.engines.selection import Selection
from feynkac.engines.tasks import Tasks
from feynkac.feynman_kac import FeynmanKac
from feynkac.randomness import Seed
from feynkac.resources.limits import require_memory
from feynkac.schedules import Every
from feynkac.smc.iterator import SMC


class SQMC(SMC):
    r"""Gerber and Chopin's sequential quasi-Monte Carlo: `SMC` on evenly spread points.

    Each step takes a new scrambled Sobol point :math:`(u^i, v^i)` for every particle, and sets

    .. math:: a_i = W_{t-1}^{-1}(u^i), \qquad x_t^i = F_t^{-1}(x_{t-1}^{a_i}, v^i).

    W is the cumulative weight of the particles, sorted by value or, if they are vectors, along a
    Hilbert curve. :math:`F_t^{-1}` is the model's own move, in which each call of ``rng`` gives
    the quantile of the next coordinate of v. The estimate of Z is unbiased, and for a smooth model
    with few components its variance falls faster than 1/n.

    It has all the methods of `SMC`, and resamples before every step.

    Parameters
    ----------
    feynman_kac
        What to run, such as ``Bootstrap(model, data)``.
    n_particles
        The number of particles. A power of two is best.
    collectors, keep_history, engine, n_threads, rng
        As for `SMC`. `~feynkac.collectors.ErrorBars` does not apply.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.LocalLevel(state_sd=1, observation_sd=1, initial_mean=0, initial_sd=1)
    >>> y = [0.5, 1.5, 1.0]
    >>> round(fk.SQMC(fk.Bootstrap(model, y), n_particles=4096, rng=1).run().log_z, 2)
    -4.41
    >>> round(fk.Kalman(model, y).run().log_z, 2)
    -4.41
    """

    def __init__(
        self,
        feynman_kac: FeynmanKac,
        *,
        n_particles: int,
        collectors: Iterable[Collector] = (),
        keep_history: bool = False,
        engine: str = "auto",
        n_threads: int | None = None,
        rng: Seed = None,
    ) -> None:
        super().__init__(
            feynman_kac,
            n_particles=n_particles,
            schedule=Every(1),
            collectors=collectors,
            keep_history=keep_history,
            engine=engine,
            n_threads=n_threads,
            rng=rng,
        )
        if any(isinstance(each, ErrorBars) for each in self._given_collectors):
            raise ValueError(
                "ErrorBars assumes independent draws, and would overstate the error of SQMC many "
                "times. Take the spread of a few runs with different rng."
            )

    def _new_filter(
        self, feynman_kac: FeynmanKac, selection: Selection, engine: Engine
    ) -> ParticleFilter:
        n = selection.policy.n
        require_memory(8 * MAX_COORDINATES * n, f"{n} particles", "Use fewer particles.")
        points = Points(n)
        tasks = Tasks.of(feynman_kac)._replace(move=move_by(points))
        in_order = SortedSelection(selection.policy, points=points)
        return ParticleFilter(feynman_kac, in_order, engine, tasks)

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"resampling": "SQMC's"}
