"""Whole paths drawn from a filter's history."""

from typing import Any

import numpy as np

from feynkac.arrays import Indices, as_writable
from feynkac.engines.choice import Engine
from feynkac.engines.clouds import read_weights, stride_for
from feynkac.engines.compiled.graph import DTYPES
from feynkac.engines.densities import Density
from feynkac.engines.history import History, with_names
from feynkac.engines.tasks import LINK
from feynkac.errors import DegeneracyWarning, warn, whole_number
from feynkac.feynman_kac.filtering import units_in
from feynkac.native import Native
from feynkac.observations.units import Span, spans
from feynkac.randomness import Seed, as_generator, draw_keys
from feynkac.resampling import multinomial
from feynkac.resources.limits import require_memory
from feynkac.smoothing import collapse, parents, splicing
from feynkac.smoothing.marginal import BackwardSimulation

_FEWEST_SPLICED = 10  # paths; fewer are hardly the worse for sharing the genealogy
_MOVES_FOR_EXACT = 5


def genealogy_sample(history: History, n_paths: int, *, rng: Seed = None) -> np.ndarray:
    """Draw final particles by weight and follow their ancestors back: ``(n_paths, T[, d])``.

    It needs no transition density, but the paths share their early steps on a long series. If
    only a few distinct ones are left, there is a `DegeneracyWarning`.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.StochasticVolatility(mu=-1, rho=0.95, sigma=0.15)
    >>> smc = fk.SMC(fk.Bootstrap(model, [0.3, -1.2]), n_particles=50, keep_history=True)
    >>> genealogy_sample(smc.run().history, 10, rng=1).shape
    (10, 2)
    """
    _check(history)
    if history.stored.layout.marginal:
        chosen, paths = _marginal_paths(history, n_paths, 0, as_generator(rng))
    else:
        chosen = follow_genealogy(history, n_paths, as_generator(rng))
        paths = paths_through(history, chosen)
    cause = "The genealogy coalesces; backward_sample avoids that, given a transition density."
    return _checked(history, chosen, paths, cause)


def backward_sample(
    history: History, n_paths: int, *, method: str = "mcmc", n_moves: int = 1, rng: Seed = None
) -> np.ndarray:
    r"""Draw paths from the smoothing law by backward sampling: ``(n_paths, T[, d])``.

    Going back in time, each path picks its parent :math:`j` with probability

    .. math:: \propto w_{t-1}^j \, f_t(x_t \mid x_{t-1}^j),

    times the observation's density if that depends on ``x_prev``.

    The transition may have no noise in some direction, whether that is written as a `Dirac`, a
    scale of 0 or a singular covariance. Where it fixes part of the state, as in a copied lag, that
    part is worked out again for each proposed parent, by Metropolis moves on the NumPy engine.
    If the paths are nevertheless copies of a few, there is a `DegeneracyWarning`.

    Parameters
    ----------
    history
        From ``SMC(..., keep_history=True).run().history``.
    method
        ``"mcmc"`` makes `n_moves` Metropolis moves from the particle's own ancestor, at a cost
        linear in the particles and paths. ``"exact"`` weighs every parent, at their product.

    Examples
    --------
    >>> import feynkac as fk
    >>> model = fk.models.StochasticVolatility(mu=-1, rho=0.95, sigma=0.15)
    >>> smc = fk.SMC(fk.Bootstrap(model, [0.3, -1.2]), n_particles=50, keep_history=True)
    >>> backward_sample(smc.run().history, 10, rng=1).shape
    (10, 2)
    """
    if method not in ("mcmc", "exact"):
        raise ValueError(f'method must be "mcmc" or "exact", not {method!r}.')
    n_moves, generator = whole_number("n_moves", n_moves), as_generator(rng)
    _check(history)
    n_paths, series = whole_number("n_paths", n_paths), _series_in(history)
    engine = _engine_for(history)
    if history.stored.layout.marginal:
        moves = n_moves if method == "mcmc" else None
        chosen, paths = _marginal_paths(history, n_paths, moves, generator)
    elif n_paths >= _FEWEST_SPLICED and (observed := splicing.partly_fixed_model(history, series)):
        chosen, layout = _final_particles(history, n_paths, generator), history.stored.layout
        by_step = np.empty((*chosen.shape, layout.width), DTYPES[layout.kind])
        n_moves = _MOVES_FOR_EXACT if method == "exact" else n_moves
        for each in series:
            splicing.splice(observed, history, each, chosen, by_step, n_moves, generator)
        paths = with_names(by_step.swapaxes(0, 1).copy(), layout, history.feynman_kac)
    else:
        if method == "exact":
            is_free = np.ones(len(history), bool)
            chosen = choose_exactly(history, n_paths, engine, is_free, generator)
        else:
            chosen = _choose_by_metropolis(history, n_paths, engine, n_moves, generator)
        paths = paths_through(history, chosen)
    return _checked(history, chosen, paths, collapse.NO_NOISE)


def follow_genealogy(history: History, n_paths: int, rng: np.random.Generator) -> Indices:
    """Each path's particle at each step, ``(T, n_paths)``, if it keeps its ancestors."""
    chosen = _final_particles(history, n_paths, rng)
    for series in _series_in(history):
        for t in range(series.stop - 1, series.start, -1):
            chosen[t - 1] = history.stored.lineage[t, chosen[t]]
    return chosen


def choose_exactly(
    history: History, n_paths: int, engine: Engine, is_free: np.ndarray, rng: np.random.Generator
) -> Indices:
    """The same by exact backward sampling, where paths change parent only at the free steps."""
    chosen = _final_particles(history, n_paths, rng)
    link = Density(
        history.feynman_kac, LINK, engine, history.stored.layout, history.stored.n, 1, len(history)
    )
    _go_back(link, parents.exactly, history, chosen, n_paths, rng, is_free)
    return chosen


def _choose_by_metropolis(
    history: History, n_paths: int, engine: Engine, n_moves: int, rng: np.random.Generator
) -> Indices:
    chosen, layout = _final_particles(history, n_paths, rng), history.stored.layout
    link = Density(history.feynman_kac, LINK, engine, layout, n_paths, 1, len(history))
    options = n_moves, stride_for(n_paths)
    _go_back(link, parents.by_metropolis, history, chosen, n_moves + 1, rng, *options)
    return chosen


def _checked(history: History, chosen: Indices, paths: np.ndarray, cause: str) -> np.ndarray:
    """`paths`, after a warning if they have collapsed, for which this may be the `cause`."""
    first_rows = [series.start for series in _series_in(history)]
    if message := collapse.describe_paths(history, chosen, np.asarray(paths), first_rows, cause):
        warn(message, DegeneracyWarning)
    return paths


def _go_back(
    link: Density,
    loop: Native[tuple[int, int]],
    history: History,
    chosen: np.ndarray,
    n_sweeps: int,
    rng: np.random.Generator,
    *more: Any,
) -> None:
    key, count = int(draw_keys(rng, 1)[0]), link.steps_per_call(n_sweeps)
    trail, lineage = as_writable(history.stored.trail), as_writable(history.stored.lineage)
    for series in _series_in(history):
        for last in range(series.stop - 1, series.start, -count):
            first = max(series.start + 1, last - count + 1)
            link.run(loop, key, first, last, 0, trail, lineage, chosen, *more)


def _series_in(history: History) -> list[Span]:
    """The rows of each unit of a panel, which is smoothed on its own, or of the one series."""
    return list(spans(units_in(history.feynman_kac), 0, len(history)))


def _marginal_paths(
    history: History, n_paths: int, n_moves: int | None, rng: np.random.Generator
) -> tuple[Indices, np.ndarray]:
    """The particles chosen and the paths, where some components have been integrated out."""
    chosen = _final_particles(history, n_paths, rng)
    simulation = BackwardSimulation(history, _engine_for(history), n_paths, n_moves, rng)
    paths = np.concatenate([simulation.paths(each, chosen) for each in _series_in(history)], axis=1)
    return chosen, with_names(paths, history.stored.layout, history.feynman_kac)


def _engine_for(history: History) -> Engine:
    """The filter may compile where the transition's density does not."""
    return Engine("numpy" if history.stored.engine == "numpy" else "auto", history.stored.n)


def _check(history: object) -> None:
    if not isinstance(history, History):
        raise TypeError(
            f"Smoothing needs a History, not {history!r}. Run SMC with keep_history=True and "
            "pass result.history."
        )


def _final_particles(history: History, n_paths: int, rng: np.random.Generator) -> np.ndarray:
    """Room for each path's particle at each step, with each series' last step drawn."""
    _check(history)
    n_paths = whole_number("n_paths", n_paths)
    size = 8 * n_paths * len(history) * (1 + 2 * history.stored.layout.width)
    require_memory(size, f"{n_paths} paths of {len(history)} steps", "Draw fewer paths.")
    chosen = np.empty((len(history), n_paths), np.int64)
    for last in (series.stop - 1 for series in _series_in(history)):
        weights = read_weights(history.stored.trail[last], history.stored.n)
        chosen[last] = multinomial(weights, n_paths, rng=rng)
    return chosen


def paths_through(history: History, chosen: Indices) -> np.ndarray:
    """The states of the particles `chosen`, shaped ``(n_paths, T[, d])``."""
    _, layout, trail, _ = history.stored
    n_steps, n_rows, stride = trail.shape
    starts = (np.arange(n_steps)[:, None] * n_rows + np.arange(1, n_rows)) * stride
    values = trail.take(chosen[:, :, None] + starts[:, None, :]).swapaxes(0, 1)
    paths = np.ascontiguousarray(values if layout.shape else values[..., 0], DTYPES[layout.kind])
    return with_names(paths, layout, history.feynman_kac)
