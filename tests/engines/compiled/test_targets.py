import ctypes
import functools
import itertools
import struct

import llvmlite.binding as llvm
import numpy as np
import pytest
from scipy import special

from feynkac.engines import clouds
from feynkac.engines.compiled.codegen import draws, loader
from feynkac.engines.compiled.codegen.costs import compile_cost
from feynkac.engines.compiled.codegen.kernels import kernel_source
from feynkac.engines.compiled.codegen.operations import SCIPY_PREFIX
from feynkac.engines.compiled.codegen.routines import routine_source, routines_needed
from feynkac.engines.compiled.codegen.targets import PADDING, Target, host
from feynkac.engines.compiled.codegen.vectors import Function, Module
from feynkac.engines.compiled.graph import Layout
from feynkac.engines.compiled.program import kernel_for
from feynkac.engines.compiled.tracing.recording import record_call
from feynkac.engines.tasks import Task

LINUX = "x86_64-unknown-linux-gnu"
MACH_O, ELF = b"\xcf\xfa\xed\xfe", b"\x7fELF"
TARGETS = {
    "apple": (Target("arm64-apple-darwin", "apple-m1", ""), 8, MACH_O),
    # On Windows too, llvmlite loads code in the ELF format.
    "windows": (Target("x86_64-pc-windows-msvc-elf", "haswell", "+avx2,+fma"), 16, ELF),
    "old windows": (Target("x86_64-pc-windows-msvc-elf", "generic", ""), 8, ELF),
    "avx512": (Target(LINUX, "skylake-avx512", "+avx2,+avx512f,+avx512dq"), 32, ELF),
    "avx2": (Target(LINUX, "haswell", "+avx2,-avx512f,-avx512dq"), 16, ELF),
    "generic": (Target(LINUX, "generic", ""), 8, ELF),
}
WIDTHS = ["avx512", "avx2", "generic"]


@functools.cache
def traced(n_rounds=1):
    """A step with every kind of draw, several routines, conversions and masks."""

    def step(subject, t, x_prev, x, n, rng):
        x = x_prev
        for _ in range(n_rounds):
            noise = rng.normal(size=n) + rng.random(n) + rng.gamma(0.35, size=n)
            count = rng.binomial(rng.poisson(x**0.9), 0.4) + 1
            x = np.where((count > 3) & (noise > 0), count, x) + special.ndtr(noise) + np.exp(noise)
        return x, 0.0

    return record_call(None, Task("step", step), np.array([1]), Layout((), "f"), 131)


@functools.cache
def traced_with_rare_functions():
    """A step that leaves some functions to the C library and to SciPy."""

    def step(subject, t, x_prev, x, n, rng):
        a, b = x_prev.T
        rare = np.arcsin(a) + np.sinh(a) + np.log10(b) + np.arctan2(a, b) + np.hypot(a, b)
        return x_prev, rare + np.sin(a) * np.cos(a) + a % b + np.rint(a) + special.gammaln(b)

    return record_call(None, Task("step", step), np.array([1]), Layout((2,), "f"), 131)


# What C99's library has on every system, and the compiler's own helpers that a process exports.
PROVIDED = (
    {"asin", "atan2", "cos", "erfc", "exp", "hypot", "log", "log10", "log1p", "pow", "sin", "sinh"}
    | {"ceil", "copysign", "floor", "fma", "fmod", "nearbyint", "rint", "sqrt", "trunc"}
    | {"memcpy", "memmove", "memset"}
)
PROVIDED_ON = {"darwin": {"bzero", "__sincos_stret"}, "windows": {"__chkstk", "_fltused"}}


def undefined_symbols(code):
    """The names that an object file needs from elsewhere."""
    if code.startswith(ELF):
        parts = {s.name(): s.data() for s in llvm.ObjectFileRef.from_data(code).sections()}
        rows, names = struct.iter_unpack("<IxxH16x", parts[b".symtab"]), parts[b".strtab"]
    else:
        at = 32
        while (command := struct.unpack_from("<6I", code, at))[0] != 2:  # LC_SYMTAB
            at += command[1]
        _, _, start, count, names_at, _ = command
        rows = struct.iter_unpack("<IxB10x", code[start : start + 16 * count])
        names = code[names_at + 1 :]  # each begins with an underscore
    return {names[i : names.index(0, i)].decode() for i, section in rows if i and not section}


@pytest.mark.parametrize(
    "name", [n if n == "apple" else pytest.param(n, marks=pytest.mark.slow) for n in TARGETS]
)
def test_a_kernel_and_its_routines_compile_for_other_processors(name):
    target, lanes, magic_number = TARGETS[name]
    assert target.lanes == lanes
    assert PADDING % lanes == 0
    sources = [kernel_source(v.graph, target) for v in (traced(), traced_with_rare_functions())]
    symbols, needed = set(), set()
    for source in sources:
        code = loader.compile_source(source, target)
        assert code.startswith(magic_number)
        needed |= undefined_symbols(code)
        sources += [routine_source(s, target) for s in routines_needed(source) if s not in symbols]
        symbols.update(routines_needed(source))
    assert any("binomial" in symbol for symbol in symbols)
    assert needed >= symbols | {"asin"}
    own = [names for system, names in PROVIDED_ON.items() if system in target.triple]
    assert needed - symbols - PROVIDED.union(*own) <= {f"{SCIPY_PREFIX}gammaln"}


def run(variant, source, target, begin=0):
    """The cloud that the kernel of `variant` gives, when written with the vectors of `target`."""
    kernel = loader.load(kernel_source(variant.graph, target), target)["kernel"]
    constants = kernel_for(variant.graph).packer.pack(0, *variant.constants)[8:]
    result, stride = np.zeros_like(source), source.shape[1]
    types = [ctypes.c_char_p, *[ctypes.c_int64] * 7, ctypes.c_double]
    given = constants, 1, 7, source.ctypes.data, result.ctypes.data, stride, begin, stride, 0.0
    assert ctypes.CFUNCTYPE(ctypes.c_int64, *types)(kernel)(*given) == 0
    return result


def run_with_vectors_of(target, begin=0):
    source = clouds.blank(1000, 1)
    clouds.write_particles(source, np.random.default_rng(0).exponential(30, 1000))
    return run(traced(), source, target, begin)[1, :1000]


@pytest.mark.parametrize(
    "name", [n if n == "generic" else pytest.param(n, marks=pytest.mark.slow) for n in WIDTHS]
)
def test_results_do_not_depend_on_the_width_of_the_vectors(name):
    found = run_with_vectors_of(TARGETS[name][0])
    np.testing.assert_allclose(found, run_with_vectors_of(host()), rtol=1e-13)


def test_results_do_not_depend_on_where_a_block_begins():
    np.testing.assert_array_equal(
        run_with_vectors_of(host(), begin=96)[96:], run_with_vectors_of(host())[96:]
    )


def test_normal_numbers_are_the_same_whether_or_not_they_are_made_ahead():
    module = Module()
    code = Function(module, "both", [("p", 1), ("i", 1)])
    out, n = code.parameters
    with code.each_vector(0, n) as first:
        out.store(first, draws.normal(n, n, first, code.constant(5, "i")))
        out.store(n + first, draws.normal(n, n, first, n - n + 5))
    code.give(n)
    assert any("fill_normals" in symbol for symbol in routines_needed(str(module)))
    found = np.zeros((2, 5 * PADDING))
    both = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(loader.load(str(module))["both"])
    both(found.ctypes.data, found.shape[1])
    assert found.all()
    np.testing.assert_array_equal(*found)


def test_dead_particles_with_impossible_parameters_are_passed_over():
    def step(subject, t, x_prev, x, n, rng):
        a, b = x_prev.T
        return rng.binomial(a.astype(int), b) + rng.poisson(b) + rng.gamma(b), 0.0

    variant = record_call(None, Task("step", step), np.array([1]), Layout((2,), "f"), 131)
    values = [np.nan, -np.inf, -1e10, -1, 0, 0.3, 2, 100, 1e18, 1e300, np.inf]
    x = np.array([(5, 0.5), *itertools.product(values, values)])
    source = clouds.blank(len(x), 2)
    clouds.write_particles(source, x)
    source[0, 1:] = -np.inf
    result = run(variant, source, host())
    assert result[0, 0] == 0
    assert (result[0, 1:] == -np.inf).all()


def test_the_source_and_its_estimated_cost_grow_in_step_with_the_graph():
    graphs = [traced(n_rounds).graph for n_rounds in (1, 20, 40, 60)]
    lines = np.diff([kernel_source(graph).count("\n") for graph in graphs])
    costs = np.diff([compile_cost(graph) for graph in graphs])
    assert lines[1] == lines[2]
    assert costs[1] == pytest.approx(costs[2])
    assert costs[1] > 0
    assert lines[1] < 12 * (len(graphs[2].nodes) - len(graphs[1].nodes))
