"""Every iterator gives the same bits after a checkpoint, Ctrl-C, an exception or SIGKILL."""

import copy
import multiprocessing
import os
import pickle
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import feynkac as fk
from feynkac import collectors, smoothing
from feynkac.running import checkpoints
from tests.inference.problems import AR, PRIOR, SMALL, Y, linear_ar, small
from tests.support import assert_same_summaries, needs_fork, needs_sigkill, needs_timer

pytestmark = pytest.mark.filterwarnings("ignore::feynkac.DegeneracyWarning")
LONG = np.tile(Y, 5)
STORED = Path(__file__).parent / "data" / "checkpoints_v1"


def identity(t, x_prev, x):
    return x


def smc(model=AR, y=LONG, **options):
    online = [
        collectors.Moments(),
        collectors.ErrorBars(),
        smoothing.FixedLag(2),
        smoothing.Paris(identity),
    ]
    defaults = {"n_particles": 50, "collectors": online, "keep_history": True, "rng": 1}
    return fk.SMC(fk.Bootstrap(model(0.5), y), **(defaults | options))


BUILDERS = {
    "SMC": smc,
    "Kalman": lambda model=linear_ar, y=LONG: fk.Kalman(model(0.5), y),
    **{s.__name__: lambda s=s, **options: small(s, **({"y": LONG} | options)) for s in SMALL},
}
each_run = pytest.mark.parametrize("name", BUILDERS)


@pytest.mark.slow_for("0-ParticleGibbs")
@each_run
@pytest.mark.parametrize("n_taken", [0, 2])
def test_save_and_restore(name, n_taken, tmp_path):
    first = BUILDERS[name]()
    for _ in range(n_taken):
        next(first)
    first.save(tmp_path / "run")
    assert_same_summaries(BUILDERS[name]().restore(tmp_path / "run").run(), first.run())


@pytest.mark.parametrize("name", ["SMC", "Kalman", "SMC2"])
def test_streamed_observations_and_history_are_kept(name, tmp_path):
    first = BUILDERS[name](y=())
    for value in Y:
        first.update(value)
    first.save(tmp_path / "run")
    second = BUILDERS[name](y=()).restore(tmp_path / "run")
    assert second.update(0.5).log_z == first.update(0.5).log_z
    if name == "SMC":
        np.testing.assert_array_equal(second.run().history.particles, first.run().history.particles)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("SMC", {"model": lambda a: AR(a, 2.0)}),
        ("SMC", {"n_particles": 51}),
        ("SMC", {"engine": "numpy"}),
        ("SMC", {"collectors": []}),
        ("SMC", {"rng": 2}),
        ("SMC2", {"prior": PRIOR | {"r": 1.0}}),
        ("TemperedSMC", {"model": linear_ar}),
        ("PMMH", {"n_chains": 2}),
        *((name, {"y": LONG + 1}) for name in BUILDERS),
    ],
)
def test_another_runs_file_is_refused_and_left_alone(name, change, tmp_path):
    BUILDERS[name]().run(checkpoint=tmp_path / "run")
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(fk.CheckpointError):
        BUILDERS[name](**change).run(checkpoint=tmp_path / "run")
    assert (tmp_path / "run").read_bytes() == before


@each_run
def test_files_of_format_1_open_whole(name, tmp_path):
    """The stored files were saved by `BUILDERS` after two steps, and must never be rewritten."""
    assert_opens_whole(STORED, name, tmp_path)


@pytest.mark.parametrize("name", [sampler.__name__ for sampler in SMALL])
def test_files_of_format_2_open_whole(name, tmp_path):
    assert_opens_whole(STORED.with_name("checkpoints_v2"), name, tmp_path)


def searches():
    options = {"n_iterations": 4, "n_x": 20, "n_searches": 2, "engine": "numpy", "rng": 1}
    return fk.IteratedFiltering(AR, {"a": 0.5}, Y, **options)


def profile(checkpoint):
    options = {"inner": fk.Kalman, "bounds": {"r": (0, None)}, "checkpoint": checkpoint}
    return fk.profile_likelihood(linear_ar, {"a": 0.5, "r": 1}, LONG, "a", [0.2, 0.6], **options)


def test_searches_in_format_2_open_whole(tmp_path, monkeypatch):
    folder = STORED.with_name("checkpoints_v2")
    monkeypatch.setitem(BUILDERS, "IteratedFiltering", searches)
    assert_opens_whole(folder, "IteratedFiltering", tmp_path)
    stored = profile(shutil.copy(folder / "Profiling.checkpoint", tmp_path))
    np.testing.assert_allclose(stored.log_likelihoods, profile(None).log_likelihoods)


def assert_opens_whole(folder, name, tmp_path):
    run = BUILDERS[name]().restore(shutil.copy(folder / f"{name}.checkpoint", tmp_path))
    assert next(run).t == 2
    summaries = run.run().summaries
    with np.load(folder / f"{name}.npz") as stored:
        for key, rows in stored.items():
            np.testing.assert_array_equal(summaries[key][:2], rows)


class Interrupts(collectors.Collector):
    def __init__(self, error=None):
        self.errors = [error] if error else []

    def collect(self, smc):
        if smc.t == 1 and self.errors:
            raise self.errors.pop()
        return {"t": smc.t}


@pytest.mark.slow_for("Gibbs")
@pytest.mark.parametrize("name", [name for name in BUILDERS if name != "Kalman"])
@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_a_collector_that_raises_leaves_a_whole_step(name, error):
    def build(error=None):
        online = [collectors.ErrorBars()] if name == "SMC" else []
        return BUILDERS[name](collectors=[*online, Interrupts(error)])

    run = build(error)
    with pytest.raises(error):
        run.run()
    assert run.t == 0
    assert_same_summaries(run.run(), build().run())


OUTAGE = {"on": False}


class Flaky(AR):
    def observation(self, t, x):
        if OUTAGE["on"] and t == 21:
            raise OSError("the disk is away")
        return super().observation(t, x)


@pytest.mark.slow_except("compiled-", "numpy-SMC]")
@pytest.mark.parametrize("name", [name for name in BUILDERS if name != "Kalman"])
def test_a_run_carries_on_once_its_model_is_mended(name, engine, monkeypatch):
    options = {"model": Flaky, "engine": engine} | (
        {"n_iterations": 5} if name in ("PMMH", "ParticleGibbs") else {}
    )
    monkeypatch.setitem(OUTAGE, "on", True)
    run = BUILDERS[name](**options)
    with pytest.raises(OSError, match="away"):
        run.run()
    monkeypatch.setitem(OUTAGE, "on", False)
    assert_same_summaries(run.run(), BUILDERS[name](**options).run())


LARGER = {
    "SMC": {"y": np.tile(Y, 150)},
    "Kalman": {"y": np.tile(Y, 200_000)},
    "SMC2": {"n_x": 2000},
    "TemperedSMC": {"n_x": 2000},
    "PMMH": {"n_x": 2000, "n_iterations": 150},
    "ParticleGibbs": {},
}


@pytest.mark.slow_for("Kalman", "Tempered", "PMMH", "Gibbs")
@needs_timer
@each_run
def test_ctrl_c_at_random_moments(name):
    wanted, rng = BUILDERS[name](**LARGER[name]).run(), np.random.default_rng(1)
    run, n_interruptions, longest = BUILDERS[name](**LARGER[name]), 0, 0.002
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        while True:
            try:
                signal.setitimer(signal.ITIMER_REAL, rng.uniform(1e-4, longest))
                found = run.run()
                signal.setitimer(signal.ITIMER_REAL, 0)
                break
            except KeyboardInterrupt:
                n_interruptions, longest = n_interruptions + 1, longest * 1.1
    finally:
        signal.signal(signal.SIGALRM, previous)
    assert n_interruptions > 0
    assert_same_summaries(found, wanted)


def run_saving_constantly(name, path, has_begun):
    checkpoints._SHORTEST_PAUSE = checkpoints._PAUSE_PER_COST = checkpoints._PAUSE_PER_ELAPSED = 0
    run = BUILDERS[name](**LARGER[name])
    has_begun.set()
    run.run(checkpoint=path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@needs_fork
@needs_sigkill
@each_run
def test_sigkill_at_random_moments_and_during_saves(name, tmp_path):
    wanted, rng = BUILDERS[name](**LARGER[name]).run(), np.random.default_rng(1)
    context, n_kills, longest = multiprocessing.get_context("fork"), 0, 0.02
    while True:
        has_begun = context.Event()
        process = context.Process(
            target=run_saving_constantly, args=(name, tmp_path / "run", has_begun)
        )
        process.start()
        assert has_begun.wait(120)
        time.sleep(rng.uniform(0, longest))
        os.kill(process.pid, signal.SIGKILL)
        process.join()
        if process.exitcode == 0:
            break
        assert process.exitcode == -signal.SIGKILL
        n_kills, longest = n_kills + 1, longest * 1.15
    assert n_kills > 0
    assert_same_summaries(BUILDERS[name](**LARGER[name]).restore(tmp_path / "run").run(), wanted)


@pytest.mark.slow_for("Gibbs")
@each_run
def test_a_copy_of_a_run_holds_no_address_of_the_original(name):
    run, wanted = BUILDERS[name](), BUILDERS[name]().run()
    next(run), next(run)
    copied, pickled = copy.deepcopy(run), pickle.dumps(run)
    del run
    BUILDERS[name](model=lambda a, r=1: linear_ar(a / 2, 3)).run()  # reuses the freed memory
    assert_same_summaries(copied.run(), wanted)
    assert_same_summaries(pickle.loads(pickled).run(), wanted)


@pytest.mark.parametrize("name", ["SMC", "SMC2"])
def test_a_stray_stop_iteration_does_not_end_the_loop_in_silence(name):
    with pytest.raises(fk.ModelError, match=r"step 1.*StopIteration"):
        list(BUILDERS[name](collectors=[Interrupts(StopIteration)]))
