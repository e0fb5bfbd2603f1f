"""Smoothers that run as collectors, with memory that does not grow with time."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from feynkac.arrays import Indices
from feynkac.collectors.ancestry import Ancestry
from feynkac.collectors.base import Collected, RecursiveCollector, Values
from feynkac.engines.clouds import read_particles, read_weights, stride_for
from feynkac.errors import ModelError, whole_number
from feynkac.naming import components_of, labelled
from feynkac.smoothing import collapse, parents
from feynkac.weights import weighted_moments

_STUCK = 0.005  # the share of particles that find a second parent
_SHORTER_LAG = "Use a shorter lag or more particles, or keep_history=True and backward_sample."
_NO_OTHER_PARENTS = (
    "since Paris last found a particle a second parent, so its sum is noisy. That happens where "
    "the transition has no noise in some direction. Use keep_history=True and backward_sample, "
    "or average over many runs."
)


@attrs.frozen
class FixedLag(RecursiveCollector):
    """``"lagged_mean"`` and ``"lagged_variance"``: row t describes x at t − `lag` given y to t.

    Rows before `lag` describe the first state. It follows the genealogy, so it needs no transition
    density, and a long lag needs many particles. In a `Panel` it starts afresh with each unit.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.StochasticVolatility(mu=-1, rho=0.95, sigma=0.15)
    >>> smc = fk.SMC(fk.Bootstrap(model, [0.3, -1.2]), n_particles=50, collectors=[FixedLag(1)])
    >>> smc.run().summaries["lagged_mean"].shape
    (2,)
    """

    lag: int
    prefix: str = attrs.field(default="", kw_only=True)

    def __attrs_post_init__(self) -> None:
        whole_number("lag", self.lag, 0)

    def state_summaries(self) -> tuple[str, ...]:
        """Which of its values describe the state itself.

        :meta private:
        """
        return f"{self.prefix}lagged_mean", f"{self.prefix}lagged_variance"

    def _update(self, smc: Collected, ancestry: Ancestry, memory: Any) -> tuple[Values, Any]:
        if self.lag:
            _require_sampled_states(self, ancestry)
        recent, families = _recalled(None if ancestry.is_first else memory, [], len(smc.weights))
        if smc.step.resampled:
            recent = [x[ancestry.ancestors] for x in recent]
            families = families[ancestry.ancestors]
        if smc.t % max(self.lag, 1) == 0:  # the families were founded `lag` steps ago
            if self.lag and not ancestry.is_first:
                rest = f"{self.lag} steps back, so FixedLag is unreliable. {_SHORTER_LAG}"
                _check(smc, ancestry, families, rest)
            families = np.arange(len(families))
        recent = [*recent, np.asarray(smc.particles)]
        mean, variance = weighted_moments(smc.weights, recent[0])
        values = {f"{self.prefix}lagged_mean": mean, f"{self.prefix}lagged_variance": variance}
        return values, (recent[1:] if len(recent) > self.lag else recent, families)


@attrs.frozen
class Paris(RecursiveCollector):
    r"""Olsson and Westerborn's PaRIS: the smoothed expectation of an additive functional.

    .. math:: E\left[\sum_{s=0}^t h(s, x_{s-1}, x_s) \,\middle|\, y_{0:t}\right]

    Parameters
    ----------
    function
        ``h(t, x_prev, x)``, with one row a particle; ``x_prev`` is `None` at t = 0. For a `Panel`,
        the sum runs over all rows, `t` counts them, and ``x_prev`` is `None` as each unit begins.
    n_parents
        How many parents each particle averages over: its ancestor and the Metropolis moves that
        follow. Two or more keep the variance linear in t.
    name
        The summary's name.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.StochasticVolatility(mu=-1, rho=0.95, sigma=0.15)
    >>> total = Paris(lambda t, x_prev, x: x)
    >>> smc = fk.SMC(fk.Bootstrap(model, [0.3, -1.2]), n_particles=50, collectors=[total])
    >>> smc.run().summaries["smoothed_sum"].shape
    (2,)
    """

    function: Callable[[int, Any, np.ndarray], Any]
    n_parents: int = attrs.field(default=2, kw_only=True)
    name: str = attrs.field(default="smoothed_sum", kw_only=True)

    def __attrs_post_init__(self) -> None:
        whole_number("n_parents", self.n_parents, 2)

    def _update(self, smc: Collected, ancestry: Ancestry, memory: Any) -> tuple[Values, Any]:
        _require_sampled_states(self, ancestry)
        n = len(smc.weights)
        memory, families = _recalled(memory, None, n)
        is_stuck = False
        if smc.t == 0:
            sums = self._terms(smc, None, None)
        elif ancestry.is_first:  # earlier units are independent of this one, so their sum is final
            weights = read_weights(ancestry.before.cloud, len(smc.weights))
            sums = weighted_moments(weights, memory)[0] + self._terms(smc, None, memory.shape)
        else:
            x_prev = read_particles(ancestry.before.cloud, len(smc.weights), ancestry.before.layout)
            draws = self._parents(smc, ancestry)
            sums = sum(memory[j] + self._terms(smc, x_prev[j], memory.shape) for j in draws)
            sums, is_stuck = sums / self.n_parents, np.mean(draws[-1] != draws[0]) < _STUCK
        # While no particle finds a second parent, the sums follow the genealogy and its collapse.
        families = families[ancestry.ancestors] if is_stuck else np.arange(n)
        if is_stuck:
            _check(smc, ancestry, families, _NO_OTHER_PARENTS)
        return {self.name: weighted_moments(smc.weights, sums)[0]}, (sums, families)

    def _parents(self, smc: Collected, ancestry: Ancestry) -> list[Indices]:
        """`n_parents` draws of every particle's parent from the backward kernel."""
        t, n = smc.t, len(smc.weights)
        trail = np.stack([ancestry.before.cloud, ancestry.after.cloud])
        # A dead particle has no parents to speak of, so a live one stands in.
        children = np.where(smc.weights > 0, np.arange(n), smc.weights.argmax())
        found = [ancestry.ancestors[children]]
        for move in range(1, self.n_parents):
            lineage, chosen = np.stack([found[-1]] * 2), np.stack([children] * 2)
            key = ancestry.streams.key("paris", move)
            ancestry.backward_weights().run(
                parents.by_metropolis, key, t, t, t - 1, trail, lineage, chosen, 1, stride_for(n)
            )
            found.append(chosen[0])
        return found

    def _terms(
        self, smc: Collected, x_prev: np.ndarray | None, shape: tuple[int, ...] | None
    ) -> Any:
        """The function's values, which must have the `shape` that they had at t = 0."""
        n = len(smc.weights)
        x_prev = None if x_prev is None else labelled(x_prev, components_of(smc.particles))
        terms = np.asarray(self.function(smc.t, x_prev, smc.particles.copy()), float)
        terms = terms if terms.ndim else np.full(shape or n, terms)
        if len(terms) != n or terms.shape != (shape or terms.shape):
            raise ModelError(
                f"At step {smc.t}: Paris's function gave shape {terms.shape}. It must give one row "
                f"for each of the {n} particles, of one shape at every step, t = 0 included."
            )
        return terms


def _recalled(memory: Any, nothing: Any, n: int) -> tuple[Any, Indices]:
    """A smoother's own values, and the family of each of the `n` particles."""
    if isinstance(memory, tuple):
        return memory
    # A checkpoint of format 1 holds the values alone.
    return nothing if memory is None else memory, np.arange(n)


def _check(smc: Collected, ancestry: Ancestry, families: Indices, rest: str) -> None:
    if alarm := collapse.describe_families(smc.t, families, rest):
        ancestry.alarms.append(alarm)


def _require_sampled_states(smoother: RecursiveCollector, ancestry: Ancestry) -> None:
    if ancestry.after.layout.marginal:
        raise ModelError(
            f"{type(smoother).__name__} cannot follow RaoBlackwell, whose earlier draws are not "
            "revised by later data. Use Bootstrap, or keep the history and use backward_sample."
        )
