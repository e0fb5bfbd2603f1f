# ruff: noqa: F811
import _thread
import multiprocessing
import os
import signal
import threading
import uuid
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import feynkac as fk
from feynkac import distributions as dist
from feynkac.engines.compiled.tracing.purity import Audit
from feynkac.errors import ModelError
from feynkac.resources import parcels
from feynkac.resources.workers import map_tasks, worker_count
from tests.pools import dask_client, executor, start_cluster  # noqa: F401
from tests.support import needs_fork, needs_sigkill

NOTEBOOK = """
class Model:
    def __init__(self, a):
        self.a = a
    def doubled(self):
        return Model(FACTOR * self.a)

class Awkward(Exception):
    def __init__(self, step, reason):
        super().__init__(f"{reason} at {step}")
        self.step = step

def fail(step):
    raise Awkward(step, "lost")

FACTOR = 2
"""


@pytest.fixture
def notebook():
    scope = {"__name__": "__main__"}
    exec(NOTEBOOK, scope)
    return scope


def test_classes_from_a_notebook_go_and_come_back_untouched(executor, notebook):
    model, method = notebook["Model"], notebook["Model"].doubled
    results = map_tasks(lambda m: m.doubled(), map(model, range(7)), executor)
    assert [(type(m), m.a) for m in results] == [(model, 2 * a) for a in range(7)]
    assert model.doubled is method


def test_opening_a_call_leaves_the_classes_of_other_calls_alone(notebook):
    exec("import enum\nclass Sign(enum.Enum):\n    UP = 1", notebook)
    task = notebook["Model"](notebook["Sign"].UP)
    original, (parcel, sent) = type(task).doubled, parcels.pack_call(abs, task)
    _, first, classes = parcels.open_call(parcel)
    audit = Audit(first)
    parcels.open_call(parcel)  # as another thread of the worker would
    assert audit.undo() is None
    assert type(task).doubled is original
    assert parcels.open_reply(parcels.pack_result(first, classes), sent).a is task.a


VOLATILITY = """
class Volatility(fk.StateSpaceModel):
    def __init__(self, mu, rho):
        self.mu, self.rho = mu, rho
    def initial(self):
        return dist.Normal(self.mu, 1)
    def transition(self, t, x_prev):
        return dist.Normal(self.mu + self.rho * (x_prev - self.mu), 0.2)
    def observation(self, t, x):
        return dist.Normal(0, np.exp(x / 2))
"""


@pytest.mark.slow
def test_a_worker_with_several_threads_gives_the_same_bits_compiled():
    exec(VOLATILITY, scope := {"__name__": "__main__", "fk": fk, "dist": dist, "np": np})
    y = fk.datasets.eur_usd_returns().values[:12]
    prior = {"mu": dist.Normal(0, 2), "rho": dist.Uniform(-1, 1)}

    def outcome(executor):
        options = {"n_theta": 40, "n_x": 32, "rng": 3, "executor": executor}
        with warnings.catch_warnings(action="ignore"):  # about so few particles
            fit = fk.TemperedSMC(scope["Volatility"], prior, y, **options).run()
        return fit.log_z, fit.engine

    cluster, client = start_cluster(n_workers=1, threads_per_worker=4)
    with cluster, client:
        assert {outcome(client) for _ in range(3)} == {(outcome(None)[0], "compiled")}


def test_equal_tasks_each_run(executor):
    results = [map_tasks(lambda _: uuid.uuid4(), [0, 0], executor) for _ in range(3)]
    assert len({item for pair in results for item in pair}) == 6


def test_an_exception_keeps_its_type(executor, notebook):
    def invalid(task):
        error = ModelError("bad scale")
        error.lock = threading.Lock()
        raise error

    with pytest.raises(ModelError, match="bad scale"):
        map_tasks(invalid, [1], executor)
    with pytest.raises(notebook["Awkward"], match="lost at 3") as caught:
        map_tasks(notebook["fail"], [3, 4], executor)
    assert caught.value.step == 3
    assert "in fail" in str(caught.value.__cause__)


def test_what_cannot_be_sent_is_explained(executor):
    with pytest.raises(TypeError, match="sent to the workers"):
        map_tasks(id, [threading.Lock()], executor)


def test_workers_are_counted(executor):
    assert worker_count(executor) == 2
    assert worker_count(None) == 1


@pytest.mark.slow
def test_a_dask_client_serves_as_its_executor(dask_client):
    assert map_tasks(abs, [-1, -2], dask_client) == [1, 2]
    assert worker_count(dask_client) == 2


def test_nothing_is_pickled_within_the_process():
    lock = threading.Lock()
    with ThreadPoolExecutor(2) as threads:
        for pool in (None, threads):
            assert map_tasks(lambda x: x, [lock], pool) == [lock]


@pytest.mark.parametrize("wrong", [4, "dask", ProcessPoolExecutor])
def test_what_is_no_executor_is_refused(wrong):
    with pytest.raises(TypeError, match="executor must be"):
        map_tasks(abs, [1], wrong)


def test_ctrl_c_cancels_what_is_pending():
    futures = []

    class Stalled(Executor):
        def submit(self, *call):
            futures.append(Future())
            if len(futures) == 3:
                threading.Timer(0.05, _thread.interrupt_main).start()
            return futures[-1]

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            map_tasks(abs, range(3), Stalled())
    finally:
        signal.signal(signal.SIGINT, previous)
    assert [future.cancelled() for future in futures] == [True] * 3


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@needs_fork
def test_a_forked_pool_outlives_ctrl_c_in_an_idle_worker(notebook):
    options = {
        "initializer": signal.signal,
        "initargs": (signal.SIGINT, signal.default_int_handler),
    }
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), **options) as pool:
        [worker] = map_tasks(lambda _: os.getpid(), [0], pool)
        os.kill(worker, signal.SIGINT)
        assert map_tasks(lambda m: m.doubled().a, [notebook["Model"](4)], pool) == [8]


@pytest.mark.slow
@needs_sigkill
def test_dask_runs_again_what_a_killed_worker_held(tmp_path):
    def square(x):
        if x == 3 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return x * x

    cluster, client = start_cluster()
    with cluster, client:
        assert map_tasks(square, range(8), client.get_executor()) == [x * x for x in range(8)]
    assert (tmp_path / "killed").exists()
