"""Forecasts of every unit of a panel, over the parameters too."""

import numpy as np

from feynkac.arrays import Floats, Indices
from feynkac.engines.futures import simulate_units
from feynkac.inference.faults import Faults
from feynkac.inference.filter_bank import Bank
from feynkac.inference.priors import Points
from feynkac.inference.problems import Problem
from feynkac.inference.tempering import require_survivors
from feynkac.models.panel import PanelModel
from feynkac.observations.units import spans
from feynkac.randomness import draw_keys
from feynkac.resources.limits import require_memory

_ATTEMPTS = 20
_FILTERS_AT_ONCE = 32


def forecast_units(
    problem: Problem,
    values: Floats,
    counts: Indices,
    n_x: int,
    stop: int,
    horizon: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """`counts` paths for each row of parameter `values`, after each unit's last row before `stop`.

    A sampler keeps the states of the latest unit alone, so the filters are run again.
    """
    data, paths = problem.observations, []
    ends = [span.stop for span in spans(data.units, 0, stop)]
    size = 32 * horizon * len(ends) * int(counts.sum())
    require_memory(size, "This forecast", "Ask for fewer draws or steps.")
    pending, attempts = counts > 0, np.zeros(len(counts), int)
    while len(rows := np.flatnonzero(pending)[:_FILTERS_AT_ONCE]):
        faults, some = Faults(), values[rows]
        banks = _banks_at(problem, some, n_x, ends, rng, faults)
        for i in np.flatnonzero(banks[-1].log_likelihood > -np.inf).tolist():
            model = problem.model_at(some[i])
            assert isinstance(model, PanelModel)
            latest = [problem.states(bank, some, i, int(counts[rows[i]]), rng) for bank in banks]
            paths.append(simulate_units(model, data.values, stop, horizon, latest, rng))
            pending[rows[i]] = False
        attempts[rows] += 1
        if (is_lost := pending[rows] & (attempts[rows] >= _ATTEMPTS)).any():
            require_survivors(banks[-1].take(np.flatnonzero(is_lost)), faults)
    order = rng.permutation(int(counts.sum()))
    states, observations = (np.concatenate(each)[order] for each in zip(*paths, strict=True))
    return states[..., None][..., :0] if problem.is_static else states, observations


def _banks_at(
    problem: Problem,
    values: Floats,
    n_x: int,
    ends: list[int],
    rng: np.random.Generator,
    faults: Faults,
) -> list[Bank]:
    """New filters for `values`, as they stand before each of the rows `ends`."""
    banks = [problem.unstarted(Points(values, values, np.zeros(len(values))), n_x)]
    keys = draw_keys(rng, len(values))
    for end in ends:
        banks.append(problem.advance(banks[-1], values, keys, end, faults))
    return banks[1:]
