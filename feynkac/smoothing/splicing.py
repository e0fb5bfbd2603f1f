"""Backward sampling for a state that is partly fixed by the one before, such as a copied lag.

No particle but its own parent could have given such a state, so ordinary backward sampling never
leaves the genealogy. Here a path keeps only the *free* components of its future. Given another
parent, the fixed ones are worked out again, step by step, until they agree with the old path, and
the densities of those steps decide whether the parent is accepted. This is backward simulation for
a non-Markovian model, by Metropolis moves. A move whose effect has not died out within a few steps
is refused, as its reverse would be, so nothing is truncated and the law of the paths is exact.
"""

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.distributions import singular
from feynkac.engines.history import History
from feynkac.errors import DataError, ModelError
from feynkac.feynman_kac.filtering import FilteringRules
from feynkac.models.laws import at_step
from feynkac.models.observed import ObservedModel
from feynkac.observations.units import Span
from feynkac.resampling import multinomial

_N_PROBES = 4


def partly_fixed_model(history: History, series: list[Span]) -> ObservedModel | None:
    """The model of `history`, if at some steps it fixes part of the state, but not all."""
    rules, longest = history.feynman_kac.step_rules(), max(series, key=lambda s: s.stop - s.start)
    if not isinstance(rules, FilteringRules) or type(rules).log_link is not FilteringRules.log_link:
        return None  # its particles' weights need not be the filter's
    if not (rules.is_fg and history.stored.layout.shape):
        return None
    observed, steps = rules.feynman_kac.observed_model, range(longest.start + 1, longest.stop)
    for t in sorted({*steps[:2], *steps[:: max(1, len(steps) // _N_PROBES)]}):
        x_prev, weights = history.cloud_at(t - 1)
        x_prev = x_prev[[weights.argmax()] * 2]
        with np.errstate(all="ignore"):
            law = observed.state_law(t, x_prev).distribution
            if law.event_shape == x_prev.shape[1:]:
                x, other = np.zeros(x_prev.shape), np.ones(x_prev.shape) / 3
                is_free = (singular.settled(law, x) == x) & (singular.settled(law, other) == other)
                if is_free.any() and not is_free.all():
                    return observed
    return None


def splice(
    observed: ObservedModel,
    history: History,
    series: Span,
    chosen: Indices,
    paths: np.ndarray,
    n_moves: int,
    rng: np.random.Generator,
) -> None:
    """Fill in the rows of one `series` in `chosen` and `paths`, from its last row of `chosen`.

    `paths` is shaped ``(T, n_paths, d)``.
    """
    last, (_, m, d) = series.stop - 1, paths.shape
    paths[last] = history.cloud_at(last)[0][chosen[last]]
    for t in range(last, series.start, -1):
        before, weights = history.cloud_at(t - 1)
        chosen[t - 1] = history.stored.lineage[t, chosen[t]]
        paths[t - 1] = before[chosen[t - 1]]
        old = paths[t - 1 : min(t + d + 1, series.stop)]  # a lag is forgotten within d steps
        for _ in range(n_moves):
            proposed = multinomial(weights, m, rng=rng)
            with np.errstate(all="ignore"):
                new, log_ratio = _respliced(observed, t, old, before[proposed], series.stop)
            is_accepted = -rng.standard_exponential(m) < log_ratio
            old[:, is_accepted] = new[:, is_accepted]
            chosen[t - 1, is_accepted] = proposed[is_accepted]


def _respliced(
    observed: ObservedModel, first: int, old: np.ndarray, parents: np.ndarray, stop: int
) -> tuple[np.ndarray, Floats]:
    """The stretch of paths `old` if it began with `parents`, and the log of its relative density.

    ``old[1]`` is at step `first`, and the series ends before step `stop`.
    """
    new, log_ratio = old.copy(), np.zeros(len(parents))
    new[0] = parents
    rows = np.arange(len(parents))  # the paths that still differ, and may yet be accepted
    for i, t in enumerate(range(first, first + len(old) - 1), 1):
        try:
            new[i, rows], gain = _step(observed, t, old[i - 1 : i + 1, rows], new[i - 1, rows])
        except (ModelError, DataError) as error:
            raise at_step(t, error) from error.__cause__
        log_ratio[rows] += gain
        has_merged = singular.agree(new[i, rows], old[i, rows]).all(axis=1)
        rows = rows[~has_merged & (gain > -np.inf)]
        if not len(rows) or t == stop - 1:
            return new, log_ratio
    log_ratio[rows] = -np.inf
    return new, log_ratio


def _step(
    observed: ObservedModel, t: int, old: np.ndarray, new_prev: np.ndarray
) -> tuple[np.ndarray, Floats]:
    """The states ``old[1]`` after `new_prev` in place of ``old[0]``, and the gain in log f g."""
    old_prev, old_x = old
    old_law, new_law = (observed.state_law(t, x) for x in (old_prev, new_prev))
    new_x = singular.settled(new_law.distribution, old_x).astype(old.dtype)
    gain = new_law.log_singular_density(new_x) - old_law.log_singular_density(old_x)
    # Where the two parents fix different components, the move could not be undone.
    is_reversible = singular.agree(singular.settled(old_law.distribution, new_x), old_x).all(axis=1)
    is_possible = is_reversible & np.isfinite(gain)
    # The observation's law need not be defined at a state that cannot occur.
    safe_prev, safe_x = np.where(is_possible[:, None], [new_prev, new_x], old)
    gain += observed.log_likelihood(t, safe_prev, safe_x) - observed.log_likelihood(t, *old)
    return safe_x, np.where(is_possible, gain, -np.inf)
