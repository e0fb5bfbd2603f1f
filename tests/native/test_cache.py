"""The disk cache, threads and forks: whatever happens, the answer is the same."""

import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import feynkac as fk
from feynkac.engines.compiled.codegen.targets import host
from feynkac.native import cache
from tests.support import Level, needs_fork, nile

SCRIPT = """
import numba.core.event
from feynkac.engines.compiled.codegen import loader
from tests.native.test_cache import answer
compile_source, compiled = loader.compile_source, []
loader.compile_source = lambda source: compiled.append(source) or compile_source(source)
with numba.core.event.install_recorder("numba:run_pass") as passes:
    print(answer(), len(compiled) + len(passes.buffer))
"""


def answer(seed=1, n=500):
    smc = fk.SMC(fk.Bootstrap(Level(), nile()), n_particles=n, engine="compiled", rng=seed)
    return smc.run().log_z


def launch(folder, script=SCRIPT, **environment):
    environment = os.environ | {"FEYNKAC_CACHE_DIR": str(folder)} | environment
    root = Path(__file__).parents[2]
    command = [sys.executable, "-c", script]
    return subprocess.Popen(command, env=environment, cwd=root, stdout=subprocess.PIPE, text=True)


def outcome(process):
    """The answer, and whether anything was compiled."""
    value, count = process.communicate(timeout=300)[0].split()
    return float(value), int(count) > 0


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    """A cache that two processes filled at once, and what they found."""
    folder = tmp_path_factory.mktemp("cache")
    return folder, [outcome(process) for process in [launch(folder), launch(folder)]]


@pytest.mark.slow
def test_two_processes_compile_at_once_and_a_third_compiles_nothing(filled):
    folder, outcomes = filled
    assert [value for value, _ in outcomes] == [answer()] * 2
    assert any(has_compiled for _, has_compiled in outcomes)
    assert outcome(launch(folder)) == (answer(), False)


@pytest.mark.slow
def test_truncated_files_are_replaced(filled, tmp_path):
    folder = shutil.copytree(filled[0], tmp_path / "cache")
    for file in folder.iterdir():
        file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    assert outcome(launch(folder)) == (answer(), True)
    assert outcome(launch(folder)) == (answer(), False)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows does not go by HOME")
def test_a_home_that_cannot_be_written_costs_only_time(tmp_path):
    home = tmp_path / "file"  # permissions would not stop root, but nobody can write under a file
    home.touch()
    process = launch("", HOME=str(home), XDG_CACHE_HOME=str(home / ".cache"))
    assert outcome(process) == (answer(), True)


def test_an_entry_is_whole_or_absent(tmp_path, monkeypatch):
    monkeypatch.setenv("FEYNKAC_CACHE_DIR", str(tmp_path))
    cache.write("name", b"content")
    assert cache.read("name") == b"content"
    stored = (tmp_path / "name").read_bytes()
    for damaged in (b"", stored[:-1], stored[:-1] + b"?"):
        (tmp_path / "name").write_bytes(damaged)
        assert cache.read("name") is None


def test_filters_in_a_users_threads_do_not_disturb_each_other():
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(answer, range(8), [20_000] * 8)) == [
            answer(s, 20_000) for s in range(8)
        ]


@needs_fork
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_threaded_filter_runs_after_a_fork():
    wanted = answer(1, 20_000)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(answer, (1, 20_000)).get(timeout=120) == wanted


@pytest.mark.slow
@pytest.mark.parametrize(("cpu", "features"), [("generic", ""), ("haswell", "+avx2,+fma")])
def test_other_processors_give_right_answers(cpu, features, tmp_path):
    if features and "+avx2" not in host().features:
        pytest.skip("needs AVX2")
    tests = [
        "engines/compiled/test_maths.py",
        "engines/compiled/test_draws.py",
        "smc/test_accuracy.py",
    ]
    arguments = [
        "-q",
        "-p",
        "no:cacheprovider",
        "-k",
        "not numpy-",
        *(f"tests/{name}" for name in tests),
    ]
    script = f"import pytest; raise SystemExit(pytest.main({arguments}))"
    process = launch(tmp_path, script, NUMBA_CPU_NAME=cpu, NUMBA_CPU_FEATURES=features)
    report = process.communicate(timeout=1200)[0]
    assert process.returncode == 0, report
