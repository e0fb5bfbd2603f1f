"""Paths from a filter that has integrated out part of the state.

This is the joint backward simulation of Fong, Godsill, Doucet and West. Going back in time, each
path has a whole state at t. It picks a parent by the density of that state under the parent's
Gaussian law, and then draws the parent's marginal components given that state.
"""

import functools

import numpy as np

from feynkac.arrays import Array, Floats, Indices, as_writable
from feynkac.engines import clouds
from feynkac.engines.choice import Engine
from feynkac.engines.densities import Density
from feynkac.engines.history import History
from feynkac.engines.loop import gather
from feynkac.engines.tasks import Task
from feynkac.feynman_kac import FeynmanKac
from feynkac.observations.units import Span
from feynkac.randomness import draw_keys
from feynkac.rao_blackwell.filter import MarginalRules
from feynkac.resampling import draw_independently, multinomial


def _step_back(
    subject: FeynmanKac,
    t: int,
    x_prev: Array,
    x: Array,
    n: int,
    rng: np.random.Generator,
    *,
    is_weighed: bool,
) -> tuple[Array, Array]:
    rules = subject.step_rules()
    assert isinstance(rules, MarginalRules)
    return rules.step_back(t, x_prev, x, rng, is_weighed=is_weighed)


class BackwardSimulation:
    """Draws `m` paths from `history`.

    Each parent is found by `n_moves` Metropolis moves from the particle's own ancestor. With 0 the
    paths follow the genealogy and need no density; with `None` every parent is weighed.
    """

    def __init__(
        self,
        history: History,
        engine: Engine,
        m: int,
        n_moves: int | None,
        rng: np.random.Generator,
    ) -> None:
        _, self._layout, self._trail, self._lineage = history.stored
        self._n, self._m, self._n_moves, self._rng = history.stored.n, m, n_moves, rng
        function = functools.partial(_step_back, is_weighed=n_moves != 0)
        task, size = Task("transition", function, reads_x=True), self._n if n_moves is None else m
        self._back = Density(history.feynman_kac, task, engine, self._layout, size, 1, len(history))

    def paths(self, series: Span, chosen: Indices) -> np.ndarray:
        """The paths through one `series`, shaped ``(m, T[, d])``.

        `chosen` has each path's particle at the last step, and receives those at the others.
        """
        layout, m = self._layout, self._m
        cloud = _copies(self._trail[series.stop - 1], chosen[series.stop - 1])
        states = [clouds.read_particles(cloud, m, layout, self._rng)]
        cloud[1 : 1 + layout.n_components, :m] = states[0].T
        find_parents = self._exactly if self._n_moves is None else self._by_metropolis
        for t in range(series.stop - 1, series.start, -1):
            cloud, chosen[t - 1] = find_parents(t, cloud, self._lineage[t, chosen[t]])
            states.append(clouds.read_particles(cloud, m, layout._replace(marginal=())))
        return np.stack(states[::-1], axis=1)

    def _by_metropolis(self, t: int, children: Floats, found: Indices) -> tuple[Floats, Indices]:
        """The parents' cloud and their positions, starting from the children's own ancestors."""
        before, m = self._trail[t - 1], self._m
        weights = clouds.read_weights(before, self._n)
        parents = self._apply(t, _copies(before, found), children)
        for _ in range(self._n_moves or 0):
            proposed = np.empty(m, np.int64)
            draw_independently(weights, self._rng.random(m), proposed)
            others = self._apply(t, _copies(before, proposed), children)
            is_accepted = parents[0, :m] - self._rng.standard_exponential(m) < others[0, :m]
            np.copyto(parents[:, :m], others[:, :m], where=is_accepted)
            found = np.where(is_accepted, proposed, found)
        return parents, found

    def _exactly(self, t: int, children: Floats, found: Indices) -> tuple[Floats, Indices]:
        """The same, by weighing every possible parent."""
        before, parents = as_writable(self._trail[t - 1]), children.copy()
        for i in range(self._m):
            candidates = self._apply(t, before, _copies(children, np.full(self._n, i)))
            # Rounding can make a point mass miss even the true parent, which is then kept.
            if candidates[0].max() > -np.inf:
                weights = clouds.read_weights(candidates, self._n)
                (found[i],) = multinomial(weights, 1, rng=self._rng)
            parents[:, i] = candidates[:, found[i]]
        return parents, found

    def _apply(self, t: int, parents: Floats, children: Floats) -> Floats:
        """`parents` with their new draws, and with their weights multiplied by the link's."""
        return self._back.apply(t, int(draw_keys(self._rng, 1)[0]), parents, children)


def _copies(cloud: Floats, chosen: Indices) -> Floats:
    out = np.empty((len(cloud), clouds.stride_for(len(chosen))))
    gather(as_writable(cloud), chosen, out)
    return out
