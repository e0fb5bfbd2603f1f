"""The filter and smoother that the three Kalman filters share."""

import functools
from abc import abstractmethod

import numpy as np

from feynkac.arrays import Floats
from feynkac.errors import DataError, ModelError
from feynkac.exact import recursions
from feynkac.exact.base import ExactFilter
from feynkac.exact.results import Smoothed
from feynkac.exact.rounding import Twin
from feynkac.exact.tables import FACTOR, OFFSET, WEIGHTS, moments
from feynkac.models.laws import at_step

_NO_LINKS = np.empty((0, 0, 0))
_NO_DATA = np.empty((0, 0))
# The data is read-only, and numba would compile the scan again for a writeable array.
_NO_DATA.setflags(write=False)


class GaussianFilter(ExactFilter):
    """A filter whose belief is Gaussian. A subclass gives the linear laws of each step."""

    _state_shape: tuple[int, ...]
    _twin: Twin | None = None

    @property
    def covariance(self) -> Floats:
        """The state's ``(d, d)`` covariance matrix after the latest step; 1 × 1 for a scalar."""
        return self._summarise(self._state.belief[None])["covariance"][0]

    @abstractmethod
    def _tables(self, belief: Floats, start: int, stop: int) -> tuple[Floats, Floats]:
        """The stacks of the transition and the observation for steps `start` to `stop` − 1."""

    def _scan(
        self, belief: Floats, start: int, stop: int, links: Floats = _NO_LINKS
    ) -> tuple[Floats, Floats]:
        belief = self._unflattened(belief)[0]
        moves, sensors = self._tables(belief, start, stop)
        data = self._columns(sensors.shape[1])
        beliefs, increments = _scan(moves, sensors, belief, data, start, stop, links)
        if self._twin is not None:
            end = start + len(increments)
            scan = functools.partial(_scan, data=data, start=start, stop=end, links=_NO_LINKS)
            self._twin.follow(scan, start, belief, beliefs, increments)
        return beliefs.reshape(len(beliefs), belief.size), increments

    def _summarise(self, beliefs: Floats) -> dict[str, Floats]:
        return self._describe(self._unflattened(beliefs))

    def _smooth(self) -> Smoothed:
        beliefs, links = self._forward(len(self.data))
        noises = propagate(links, _noises_of(beliefs[-1]), 0, len(links), self._block_size)[::-1]
        # Each state is its filtered mean plus its factor times the smoothed noises.
        factors = beliefs[:, :, FACTOR:].copy()
        beliefs[:, :, OFFSET] += np.einsum("tij,tj->ti", factors, noises[:, :, OFFSET])
        beliefs[:, :, WEIGHTS] = noises[:, :, WEIGHTS]
        beliefs[:, :, FACTOR:] = factors @ noises[:, :, FACTOR:]
        return Smoothed(self._state.observations, **self._with_names(self._describe(beliefs)))

    def draw_states(self, belief: Floats, n: int, rng: np.random.Generator) -> Floats:
        return _draw(self._unflattened(belief)[0], n, rng).reshape(n, *self._state_shape)

    def _draw_paths(self, n: int, stop: int, rng: np.random.Generator) -> Floats:
        beliefs, links = self._forward(stop)
        d = beliefs.shape[1]
        paths = np.empty((n, stop, d))
        for back, t in enumerate(reversed(range(stop))):
            if back == 0:
                noises = _draw(_noises_of(beliefs[t]), n, rng)
            else:
                noises = _draw(links[back], n, rng) + noises @ links[back, :, FACTOR + d :].T
            paths[:, t] = beliefs[t, :, OFFSET] + noises @ beliefs[t, :, FACTOR:].T
        return paths.reshape(n, stop, *self._state_shape)

    def _forward(self, stop: int) -> tuple[Floats, Floats]:
        """Every belief before `stop`, and the links as a stack of moves that runs backwards."""
        self._require_memory(8 * stop, "Smoothing")
        belief = self._prior
        d, width = self._unflattened(belief).shape[1:]
        beliefs, links = np.empty((stop, belief.size)), np.zeros((stop + 1, d, width + d))
        t = 0
        while t < stop:
            taken, _ = self._scan(belief, t, min(stop, t + self._block_size), links[t:])
            if not len(taken):
                raise self._impossible(t)
            beliefs[t : t + len(taken)] = taken
            t, belief = t + len(taken), taken[-1]
        return self._unflattened(beliefs), links[:0:-1].copy()

    def _describe(self, beliefs: Floats) -> dict[str, Floats]:
        means, variances, covariances = moments(np.require(beliefs, float, ["C", "W"]))
        shape = (len(beliefs), *self._state_shape)
        return {
            "mean": means.reshape(shape),
            "variance": variances.reshape(shape),
            "covariance": covariances,
        }

    def _unflattened(self, beliefs: Floats) -> Floats:
        """A stack of tables, from one flat belief or many."""
        d = self._state_shape[0] if self._state_shape else 1
        return beliefs.reshape(-1, d, FACTOR + d)

    def _columns(self, p: int) -> Floats:
        """The data as a table of `p` columns, or a `DataError` if it has another number."""
        data = self.data
        width = data.shape[1] if data.ndim > 1 else 1
        if width == p:
            return data.reshape(-1, p)
        if data.ndim > 1 or not np.isnan(data).all():
            raise DataError(
                f"The model describes {p} value(s) a step, but the data has {width} column(s). "
                "Pass one row a step and one column a component; a table with one row a "
                "component needs transposing."
            )
        missing = np.full((len(data), p), np.nan)
        missing.setflags(write=False)
        return missing


def propagate(moves: Floats, belief: Floats, start: int, stop: int, block_size: int) -> Floats:
    """The beliefs at steps `start` to `stop` − 1 if nothing is observed."""
    no_sensors, blocks = np.empty((1, 0, 0)), []
    while start < stop:
        end = min(stop, start + block_size)
        block, _ = _scan(moves, no_sensors, belief, _NO_DATA, start, end, _NO_LINKS)
        blocks.append(block)
        start, belief = start + len(block), block[-1]
    return np.concatenate(blocks)


def _scan(
    moves: Floats,
    sensors: Floats,
    belief: Floats,
    data: Floats,
    start: int,
    stop: int,
    links: Floats,
) -> tuple[Floats, Floats]:
    """The beliefs and increments of the steps that `recursions.scan` can take."""
    beliefs, increments = np.empty((stop - start + 1, *belief.shape)), np.empty(stop - start)
    beliefs[0] = belief
    scratch = recursions.scratch_for(beliefs.shape[1], sensors.shape[1], len(links) > 0)
    n_taken = recursions.scan(moves, sensors, data, start, beliefs, increments, links, scratch)
    if n_taken == 0 and np.isnan(increments[0]):
        message = "the mean or variance has overflowed. Is the transition explosive?"
        raise at_step(start, ModelError(message))
    return beliefs[1 : n_taken + 1], increments[:n_taken]


def _noises_of(belief: Floats) -> Floats:
    """The law of the independent noises that a belief's factor multiplies."""
    return np.column_stack([np.zeros(len(belief)), belief[:, WEIGHTS], np.eye(len(belief))])


def _draw(table: Floats, n: int, rng: np.random.Generator) -> Floats:
    """Draws of a table's output where its inputs are zero."""
    k = len(table)
    noises = rng.standard_normal((n, k)) * np.sqrt(table[:, WEIGHTS])
    return table[:, OFFSET] + noises @ table[:, FACTOR : FACTOR + k].T
