"""Without numba's undocumented hooks, or without its compiler, the answers stay the same."""

import os
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from numba.core import codegen, compiler

import feynkac as fk
from feynkac.engines import loop, sweeps
from feynkac.exact import recursions
from feynkac.native import for_fixed_types, native, shortcuts, sources
from tests.support import NILE_MODEL, Level, Volatility, nile


def double(x):
    return 2 * x


def changed(*_):
    raise TypeError("this hook takes other arguments")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FEYNKAC_CACHE_DIR", str(tmp_path))
    return tmp_path


def test_the_shortcuts_work_with_this_numba(folder):
    """If this alone fails after an upgrade, results are right but `shortcuts` needs mending."""
    assert for_fixed_types(native(double))(2) == 4
    again = native(double)
    assert shortcuts.entry_point(again, (2,)) is not again
    assert again.stats.cache_hits
    options = dict.fromkeys(["_nrt", "forceinline", "no_cfunc_wrapper", "no_cpython_wrapper"], True)
    assert shortcuts.known_options(unheard_of=True, **options) == options


@pytest.mark.parametrize("is_removed", [True, False])
@pytest.mark.parametrize(
    ("owner", "hook"),
    [
        (compiler.CompileResult, "_rebuild"),
        (compiler.CompileResult, "_reduce"),
        (codegen.CPUCodegen, "magic_tuple"),
    ],
)
def test_a_hook_of_the_cache_may_go_or_change(owner, hook, is_removed, folder, monkeypatch):
    if hook == "_rebuild":
        native(double)(2)
    monkeypatch.delattr(owner, hook) if is_removed else monkeypatch.setattr(owner, hook, changed)
    assert native(double)(2) == 4


def test_an_entry_that_this_numba_cannot_read_is_compiled_again(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(compiler.CompileResult, "_reduce", lambda _: ("another", "layout"))
        native(double)(2)
    assert list(folder.iterdir())
    assert native(double)(2) == 4


def test_a_dispatcher_without_hooks_is_used_as_it_is():
    bare = types.SimpleNamespace()
    shortcuts.cache_on_disk(bare, double)
    assert shortcuts.entry_point(bare, (2,)) is bare
    assert not vars(bare)


def test_cached_code_depends_on_callees_and_constants_and_on_no_other_module(monkeypatch):
    def fingerprints(edited=None):
        with monkeypatch.context() as patch:
            patch.setattr(sources, "_hash_of_module", lambda name: name + "*" * (name == edited))
            functions = loop.run_steps.py_func, recursions.scan.py_func
            return np.array([sources.fingerprint.__wrapped__(each) for each in functions])

    before = fingerprints()
    for module in ("engines.records", "engines.compiled.program", "resampling", "schedules"):
        assert (fingerprints(f"feynkac.{module}") != before).tolist() == [True, False]
    assert (fingerprints("feynkac.native.jit") != before).all()
    assert (fingerprints("feynkac.smoothing.parents") == before).all()
    monkeypatch.setattr(sweeps, "WEIGH", 9)  # defined in a module that has no native code
    assert (fingerprints() != before).tolist() == [True, False]


def answers(is_thorough):
    y, found = nile()[:12], []
    for engine in ("numpy", "compiled"):
        options = {"n_particles": 100, "keep_history": True, "engine": engine, "rng": 1}
        result = fk.SMC(fk.Bootstrap(Level(), y), **options).run()
        found.append(result.log_z)
    if is_thorough:
        found.append(fk.smoothing.backward_sample(result.history, 5, rng=1).sum())
        found.append(fk.Kalman(NILE_MODEL, [*y, np.nan]).smooth().mean.sum())
        found.append(fk.Kalman(fk.models.LocalLevel(1, 0, 0, 1), [0.3, 1.2]).run().log_z)
        found.append(fk.SMC(fk.Bootstrap(Level(), y), n_particles=20_000, rng=1).run().log_z)
        prior = {"state_sd": fk.distributions.Uniform(20, 60)}
        found.append(fk.SMC2(Level, prior, y[:3], n_theta=20, n_x=32, n_moves=1, rng=1).run().log_z)
        found.append(fk.SQMC(fk.Bootstrap(Level(), y), n_particles=64, rng=1).run().log_z)
        found.append(fk.SMC(fk.Twisted(Volatility(), y / 999), n_particles=64, rng=1).run().log_z)
    return found


def answers_elsewhere(is_thorough, setup="", **environment):
    script = f"{setup}\nfrom {__name__} import answers\nprint(*answers({is_thorough}))"
    command, root = [sys.executable, "-c", script], Path(__file__).parents[2]
    output = subprocess.check_output(command, env=os.environ | environment, cwd=root, text=True)
    return [float(word) for word in output.split()]


@pytest.mark.slow
def test_everything_runs_with_numba_disabled():
    found = answers_elsewhere(True, NUMBA_DISABLE_JIT="1")
    np.testing.assert_allclose(found, answers(True), rtol=1e-10)


WITHOUT_HOOKS = """
from numba.core import compiler, registry, untyped_passes
del compiler.CompileResult._rebuild, compiler.CompileResult._reduce
untyped_passes.InlineInlinables._do_work = lambda *_: False
options = registry.cpu_target.options
parse, options.parse_as_flags = options.parse_as_flags, None
import feynkac
options.parse_as_flags = parse
"""


@pytest.mark.slow
def test_a_filter_gives_the_same_bits_without_any_hook():
    assert answers_elsewhere(False, WITHOUT_HOOKS) == answers(False)
