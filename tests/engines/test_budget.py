"""The default engine never keeps a job waiting for the compiler, and says when it is compiling."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import feynkac as fk
from feynkac import distributions as dist
from feynkac.engines.choice import Engine
from feynkac.engines.compiled import compiler, memory, program
from feynkac.engines.compiled.graph import MAX_NODES, Tape
from feynkac.engines.compiled.tracing import recording
from tests.engines.parameters.test_uses import PRIOR, USES, Y, model_for
from tests.pools import process_pool  # noqa: F401
from tests.support import Level

pytestmark = pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")
PEOPLE = np.linspace(70_000, 30_000, 16).astype(int)
CONTACTS = 0.2 + 4 * np.exp(-np.abs(np.arange(16)[:, None] - np.arange(16)))


class Ages(fk.StateSpaceModel):
    """An epidemic in 16 age groups, whose week is a Python loop."""

    def __init__(self, n_sub_steps=7):
        self.n_sub_steps = n_sub_steps

    def initial(self):
        return dist.Dirac([*(PEOPLE - 20), *[10] * 32, *[0] * 16])

    def transition(self, t, x_prev):
        def week(rng):
            s, e, i, cases = x_prev[:, :16], x_prev[:, 16:32], x_prev[:, 32:48], 0
            dt = 7 / self.n_sub_steps
            for _ in range(self.n_sub_steps):
                infected = rng.binomial(s, -np.expm1(-0.03 * dt * (i / PEOPLE) @ CONTACTS.T))
                ill, well = rng.binomial(e, -np.expm1(-dt / 3)), rng.binomial(i, -np.expm1(-dt / 5))
                s, e, i, cases = s - infected, e + infected - ill, i + ill - well, cases + ill
            return np.concatenate([s, e, i, cases], axis=1)

        return dist.Simulator(week)

    def observation(self, t, x):
        p = 10 / (10.1 + 0.3 * x[:, 48:])
        return dist.Product(*[dist.NegativeBinomial(10, p[:, age]) for age in range(16)])


class Measles(fk.StateSpaceModel):
    """Weekly reports, and a daily rate of contact that follows the school terms."""

    def initial(self):
        return dist.Dirac([30_000, 100, 100, 0])

    def transition(self, t, x_prev):
        def week(rng):
            (s, e, i, _), cases = x_prev.T, 0
            for day in range(7):
                date = (7 * t + day) % 365
                if 7 <= date < 100 or 115 <= date < 199 or 252 <= date < 300 or 308 <= date < 356:
                    beta = 4.0 * rng.gamma(50, 1 / 50, size=len(s))
                else:
                    beta = 2.5
                infected = rng.binomial(s, -np.expm1(-beta * (i + 1) / 500_000))
                ill, well = rng.binomial(e, 0.12), rng.binomial(i, 0.2)
                s = s + rng.poisson(25, size=len(s)) - infected
                e, i, cases = e + infected - ill, i + ill - well, cases + ill
            return np.column_stack([s, e, i, cases])

        return dist.Simulator(week)

    def observation(self, t, x):
        return dist.NegativeBinomial(10, 10 / (10.1 + 0.5 * x[:, 3]))


@pytest.fixture
def traces(monkeypatch):
    """The number of nodes in each trace. To make a kernel meanwhile is a failure."""
    sizes, record_call = [], compiler.record_call

    def counted(*arguments):
        variant = record_call(*arguments)
        sizes.append(len(variant.graph.nodes))
        return variant

    monkeypatch.setattr(compiler, "record_call", counted)
    monkeypatch.setattr(program, "kernel_for", lambda _: pytest.fail("a kernel was compiled"))
    return sizes


@pytest.mark.parametrize(("model", "n_steps"), [(Ages(), 30), (Measles(), 520)])
def test_a_job_that_numpy_would_finish_first_is_given_to_it(model, n_steps, traces):
    # Zeros are as good as real reports here, since the model takes no branch on them.
    y = np.zeros((n_steps, *model.simulate(1, rng=1)[1].shape[1:]))
    with pytest.warns(fk.SlowModelWarning, match='longer than this job.*engine="compiled"'):
        automatic = fk.SMC(fk.Bootstrap(model, y), n_particles=200, rng=1)
    assert sum(traces) < 20_000  # which takes a tenth of a second
    on_numpy = fk.SMC(fk.Bootstrap(model, y), n_particles=200, engine="numpy", rng=1)
    for _ in range(3):
        assert next(automatic) == next(on_numpy)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"n_particles": 300_000}, {"engine": "compiled"}])
def test_a_larger_job_or_a_request_lifts_the_limit(options, traces):
    filtering = fk.Bootstrap(Measles(), np.zeros(520))
    with warnings.catch_warnings(action="error", category=fk.SlowModelWarning):
        assert fk.SMC(filtering, **{"n_particles": 200} | options).runs_natively


def test_a_step_too_long_to_trace_is_dropped_early(monkeypatch):
    tapes = []
    monkeypatch.setattr(recording, "Tape", lambda *given: tapes.append(Tape(*given)) or tapes[-1])
    smc = fk.SMC(fk.Bootstrap(Ages(700), np.zeros((3, 16))), n_particles=10)
    assert not smc.runs_natively
    assert MAX_NODES < sum(len(tape.nodes) for tape in tapes) < 2 * MAX_NODES  # of a million


def test_the_bar_says_when_code_is_compiled_and_only_then(tmp_path, monkeypatch, capsys):
    def shown():
        monkeypatch.setattr(memory, "_remembered", {})
        fk.SMC(fk.Bootstrap(Level(), [1000.0, 990.0]), n_particles=10).run(progress=True)
        return capsys.readouterr().err

    shown()
    monkeypatch.setenv("FEYNKAC_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(program, "_kernels", {})
    first = shown()
    assert "compiling" in first
    assert "compiling" not in first.rsplit("\r", 1)[-1]
    program._kernels.clear()
    assert "compiling" not in shown()


@pytest.mark.parametrize("pool", ["threads", pytest.param("processes", marks=pytest.mark.slow)])
def test_values_that_workers_trace_one_at_a_time_are_counted(pool, request, monkeypatch):
    def fit(executor):
        model, _ = model_for("particles", USES["math.exp"])
        options = {"n_theta": 40, "n_x": 2, "n_moves": 1, "executor": executor, "rng": 1}
        sampler = fk.TemperedSMC(model, PRIOR, Y, **options)
        with pytest.warns(fk.SlowModelWarning, match=r"test_uses\.py, line \d+: .*math"):
            sampler.run()
        return sampler._problem.engine.n_traced_alone

    monkeypatch.setattr("feynkac.engines.choice._MANY_TRACES", 30)
    with ThreadPoolExecutor(1) as threads:
        executor = threads if pool == "threads" else request.getfixturevalue("process_pool")
        assert fit(executor) == fit(None)


def test_what_a_worker_has_met_survives_the_way_back():
    own = Engine("auto", 10)
    own.note_traced_alone("line 1: math.exp", 5)
    remote = own.for_worker()
    remote.note_traced_alone("line 1: math.exp", 5)
    remote.slow_place = "line 2: "
    own.absorb(pickle.loads(pickle.dumps(remote)))
    assert (own.n_traced_alone, own.slow_place) == (2, "line 2: ")
