"""Tracing must never change an answer: each trap gives the NumPy engine's own bits."""

import contextlib
import dataclasses
import functools
import itertools
import math
import random
import warnings

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import feynkac as fk
from feynkac import distributions as dist
from feynkac.engines.compiled import program
from tests.support import Level, Volatility, assert_unbiased

Y = np.array([0.3, -0.2, 1.1, 0.7, np.nan, 0.2, -0.9, 0.4, 1.5, 0.1])
CALLS = 0


class Walk(fk.StateSpaceModel):
    """A random walk whose mean is ``mean(self, t, x_prev)``."""

    def __init__(self, mean, **fields):
        self.mean = mean
        vars(self).update(fields)

    def initial(self):
        return dist.Normal(0, 1)

    def transition(self, t, x_prev):
        return dist.Normal(self.mean(self, t, x_prev), 0.5)

    def observation(self, t, x):
        return dist.Normal(x, 1)


def counts_in_a_field(model, t, x):
    model.calls += 1
    return x + (model.calls > 5)


def counts_in_a_global(model, t, x):
    global CALLS
    CALLS += 1
    return x + (CALLS > 5)


def counts_in_an_array(model, t, x):
    model.tally[0] += 1
    return x + (model.tally[0] > 5)


def counts_in_a_closure():
    seen = []

    def mean(model, t, x):
        seen.append(t)
        return x + (len(seen) > 5)

    return Walk(mean)


def remembers_particles(model, t, x):
    last, model.last = model.last, x
    return x if last is None else (x + last) / 2


def swallows_exceptions(model, t, x):
    try:
        return np.asarray(x) + 1
    except Exception:
        return x


def swallows_a_late_index_error(model, t, x):
    try:
        return x + model.z[t]
    except IndexError:
        return x


def suppresses(model, t, x):
    with contextlib.suppress(Exception):
        return x + model.z[t]
    return x


def memoised():
    wave = functools.lru_cache(lambda t: np.sin(t))
    return Walk(lambda m, t, x: x + wave(t))


TRAPS = {
    "global normal": lambda: Walk(lambda m, t, x: x + np.random.normal(size=len(x))),  # noqa: NPY002
    "rare global draw": lambda: Walk(lambda m, t, x: x + np.random.poisson(0.05)),  # noqa: NPY002
    "random module": lambda: Walk(lambda m, t, x: x + (random.random() < 0.1)),
    "rvs": lambda: Walk(lambda m, t, x: x + stats.bernoulli.rvs(0.1)),
    "own generator": lambda: Walk(lambda m, t, x: x + m.g.poisson(0.1), g=np.random.default_rng(1)),
    "iterator": lambda: Walk(lambda m, t, x: x + (next(m.count) > 5), count=itertools.count()),
    "field counter": lambda: Walk(counts_in_a_field, calls=0),
    "global counter": lambda: Walk(counts_in_a_global),
    "array counter": lambda: Walk(counts_in_an_array, tally=np.zeros(1)),
    "closure counter": counts_in_a_closure,
    "memory": lambda: Walk(remembers_particles, last=None),
    "memoised": memoised,
    "mean": lambda: Walk(lambda m, t, x: x - x.mean()),
    "late mean": lambda: Walk(lambda m, t, x: x - x.mean() if t == 7 else x),
    "count of particles": lambda: Walk(lambda m, t, x: x + 10 / len(x)),
    "branch on the count": lambda: Walk(lambda m, t, x: x + (len(x) > 250)),
    "isinstance": lambda: Walk(lambda m, t, x: x + isinstance(x, np.ndarray)),
    "late isinstance": lambda: Walk(lambda m, t, x: x + (isinstance(t, int) and t == 7)),
    "isscalar": lambda: Walk(lambda m, t, x: x + np.isscalar(t)),
    "type": lambda: Walk(lambda m, t, x: x + (type(x) is np.ndarray)),
    "hasattr": lambda: Walk(lambda m, t, x: x + hasattr(x, "strides")),
    "swallowed": lambda: Walk(swallows_exceptions),
    "swallowed late": lambda: Walk(swallows_a_late_index_error, z=np.ones(5)),
    "suppressed": lambda: Walk(suppresses, z=np.ones(5)),
    "branch on particles": lambda: Walk(lambda m, t, x: x if (x > 0).all() else -x),
}


def run(model, engine, y=Y, n=300):
    global CALLS
    CALLS = 0
    np.random.seed(0)  # noqa: NPY002
    random.seed(0)
    return fk.SMC(fk.Bootstrap(model, y), n_particles=n, engine=engine, rng=1).run()


@pytest.mark.parametrize("trap", TRAPS)
def test_a_trap_runs_on_numpy_as_if_never_traced(trap):
    found = run(TRAPS[trap](), "auto")
    assert found.engine == "numpy"
    assert found.log_z == run(TRAPS[trap](), "numpy").log_z


@pytest.mark.parametrize("trap", TRAPS)
def test_a_trap_cannot_be_compiled(trap):
    with pytest.raises(fk.CannotCompileError):
        run(TRAPS[trap](), "compiled")


def test_the_refusal_names_file_line_and_operation():
    mean = lambda m, t, x: x - x.mean()  # noqa: E731
    place = rf"test_traps\.py, line {mean.__code__.co_firstlineno}: mean over the particles"
    with pytest.raises(fk.CannotCompileError, match=place):
        run(Walk(mean), "compiled")
    with pytest.warns(fk.SlowModelWarning, match=place) as caught:
        run(Walk(mean), "auto", n=100_000)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        run(Walk(mean), "auto")


def test_a_trace_for_each_step_is_reported_on_a_large_job():
    with pytest.warns(fk.SlowModelWarning, match=r"separately.*test_traps\.py, line"):
        run(Walk(lambda m, t, x: x + math.sin(t) / 9), "auto", np.zeros(200), 5000)


def test_a_refusal_inside_pandas_names_the_users_line():
    with pytest.raises(fk.CannotCompileError, match=r"test_traps\.py, line.*NumPy arrays"):
        run(Walk(lambda m, t, x: x + m.z.iloc[t], z=pd.Series(Y * 0)), "compiled")


DRIFT = np.linspace(-1, 1, len(Y))


class Cached(Walk):
    @functools.cached_property
    def drift(self):
        return DRIFT


@dataclasses.dataclass(slots=True)
class WithCovariates(fk.StateSpaceModel):
    z: np.ndarray
    initial, observation = Walk.initial, Walk.observation

    def transition(self, t, x_prev):
        return dist.Normal(x_prev + self.z[t] @ np.array([2.0, -1.0]), 0.5)


def in_place(model, t, x):
    x += DRIFT[t]
    return x


SEASON = np.where(np.arange(len(Y)) % 3 == 0, 1.0, -0.5)
COMPILABLE = {
    "field": (Walk(lambda m, t, x: x + m.z[t], z=DRIFT), DRIFT),
    "list": (Walk(lambda m, t, x: x + m.z[t], z=list(DRIFT)), DRIFT),
    "global": (Walk(lambda m, t, x: x + DRIFT[t]), DRIFT),
    "rows": (WithCovariates(np.column_stack([DRIFT, DRIFT])), DRIFT),
    "cached": (Cached(lambda m, t, x: x + m.drift[t]), DRIFT),
    "in place": (Walk(in_place), DRIFT),
    "branch on t": (Walk(lambda m, t, x: x + 1 if t % 3 == 0 else x - 0.5), SEASON),
    "dict of arrays": (Walk(lambda m, t, x: x + m.p["z"][t], p={"z": DRIFT}), DRIFT),
    "helper": (Walk(lambda m, t, x: x + m.p.z[t], p=WithCovariates(DRIFT)), DRIFT),
    "interp": (Walk(lambda m, t, x: x + np.interp(t, [0, 9], [-1, 1])), DRIFT),
    "isin": (Walk(lambda m, t, x: x - 0.5 + 1.5 * np.isin(t, [3, 6, 9])), SEASON),
    "choose": (
        Walk(lambda m, t, x: np.choose((x > 0) * 0 + (t % 3 > 0), [x + 1, x - 0.5])),
        SEASON,
    ),
    "pandas key": (
        Walk(lambda m, t, x: x + 3 * (t in m.at), at=pd.Index([9])),
        3.0 * (np.arange(10) == 9),
    ),
    "math": (Walk(lambda m, t, x: x + math.sin(t)), np.sin(np.arange(len(Y)))),
}


@pytest.mark.slow_for("pandas", "math", "choose", "isin")
@pytest.mark.parametrize("case", COMPILABLE)
def test_time_and_covariates_compile_and_are_right(case):
    model, drift = COMPILABLE[case]
    exact = fk.Kalman(fk.models.LocalLevel(0.5, 1, 0, 1), Y - drift.cumsum() + drift[0]).run().log_z
    runs = fk.replicate(fk.Bootstrap(model, Y), 40, n_particles=2000, engine="compiled", rng=1)
    assert_unbiased([result.log_z for result in runs], exact)


def test_no_parameter_value_needs_a_new_kernel():
    run(Volatility(-0.7, 0.9, 0.3), "compiled")
    known = len(program._kernels)
    values = [(0.0, 0.0, 1.0), (0.5, 0.5, 0.5), (1.0, -0.0, 2.0)]
    assert len({run(Volatility(*each), "compiled").log_z for each in values}) == 3
    assert len(program._kernels) == known


@attrs.define
class Adjustable(fk.StateSpaceModel):
    level: float
    observation = Walk.observation

    def initial(self):
        return dist.Dirac(0)

    def transition(self, t, x_prev):
        return dist.Dirac(x_prev * 0 + self.level)


def test_a_field_changed_between_steps_takes_effect(engine):
    model = Adjustable(1.5)
    smc = fk.SMC(fk.Bootstrap(model, Y), n_particles=5, engine=engine)
    next(smc), next(smc)
    assert (smc.particles == 1.5).all()
    model.level = 2.5
    next(smc)
    assert (smc.particles == 2.5).all()


def test_a_dict_changed_between_steps_takes_effect(engine):
    model = Walk(lambda m, t, x: 0 * x + m.p["level"], p={"level": 0.0})
    smc = fk.SMC(fk.Bootstrap(model, [None] * 3), n_particles=50, engine=engine, rng=1)
    next(smc), next(smc)
    model.p["level"] = 100.0
    next(smc)
    assert smc.particles.min() > 90


def test_an_untraceable_model_runs_in_smc2():
    class Converted(Level):
        def transition(self, t, x_prev):
            return stats.norm(np.asarray(x_prev), self.state_sd)

    y, prior = [1100.0, 1000, 900], {"state_sd": dist.Uniform(10, 100)}
    fits = [
        fk.SMC2(Converted, prior, y, n_theta=20, n_x=30, engine=engine, rng=1).run()
        for engine in ("auto", "numpy")
    ]
    assert fits[0].engine == "numpy"
    assert fits[0].log_z == fits[1].log_z
