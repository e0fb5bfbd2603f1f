import os
import signal
import subprocess
import sys
import threading

import pytest

import feynkac as fk
from tests.inference.problems import AR, Y, linear_ar, small
from tests.inference.test_samplers import Buggy, Fussy
from tests.pools import dask_client, dask_executor, executor, process_pool, start_cluster  # noqa: F401
from tests.support import assert_same_summaries, needs_sigkill

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")]


@pytest.mark.parametrize("sampler", [fk.SMC2, fk.TemperedSMC, fk.PMMH])
@pytest.mark.parametrize(
    "options", [{"model": Fussy}, {"engine": "numpy"}, {"model": linear_ar, "inner": fk.Kalman}]
)
def test_workers_give_the_same_bits(executor, sampler, options):  # noqa: F811
    options = options | ({"n_iterations": 8} if sampler is fk.PMMH else {})
    remote, local = small(sampler, executor=executor, **options), small(sampler, **options)
    assert_same_summaries(remote.run(), local.run())
    assert remote._state.faults.snapshot() == local._state.faults.snapshot()


def test_replicates_and_bugs_on_workers(executor):  # noqa: F811
    remote, local = (
        fk.replicate(fk.Bootstrap(AR(0.5), Y), 5, n_particles=50, executor=where, rng=1)
        for where in (executor, None)
    )
    for pair in zip(remote, local, strict=True):
        assert_same_summaries(*pair)
    with pytest.raises(TypeError, match="NoneType"):
        small(fk.TemperedSMC, Buggy, executor=executor).run()


@needs_sigkill
@pytest.mark.parametrize("sampler", [fk.SMC2, fk.TemperedSMC, fk.PMMH])
def test_a_dask_worker_may_be_killed(sampler):
    options = {"engine": "numpy", "n_x": 20_000}
    cluster, client = start_cluster()
    with cluster, client:
        run = small(sampler, executor=client.get_executor(), **options)
        next(run)
        victim = next(iter(client.run(os.getpid).values()))
        killer = threading.Timer(0.1, os.kill, (victim, signal.SIGKILL))
        killer.start()
        fit = run.run()
        assert not killer.is_alive()
    assert_same_summaries(fit, small(sampler, **options).run())


SCRIPT = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import attrs
import feynkac as fk
from feynkac import distributions as dist

if __name__ == "__main__":
    @attrs.frozen
    class Walk(fk.StateSpaceModel):
        step: float
        def initial(self): return dist.Normal(0, 1)
        def transition(self, t, x_prev): return dist.Normal(x_prev, self.step)
        def observation(self, t, x): return dist.Normal(x, 1)

    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for where in (pool, None):
            prior, options = {"step": dist.Gamma(2, 1)}, dict(n_theta=30, n_x=20, rng=1)
            print(fk.TemperedSMC(Walk, prior, [1, 2, 4], executor=where, **options).run().log_z)
"""


def test_a_class_defined_in_main_reaches_the_workers():
    output = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True
    )
    remote, local = output.stdout.split()
    assert remote == local
