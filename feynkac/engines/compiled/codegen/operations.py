"""The code for each of NumPy's and SciPy's ufuncs, written on vectors with the same meaning."""

import ctypes
import functools
import math
import operator
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from feynkac.engines.compiled.codegen import maths, special
from feynkac.engines.compiled.codegen.maths import c_function, copysign, exp, log, log1p
from feynkac.engines.compiled.codegen.powers import any_power, power
from feynkac.engines.compiled.codegen.routines import in_a_loop, routine
from feynkac.engines.compiled.codegen.vectors import Vector, aligned, intrinsic, select
from feynkac.engines.compiled.graph import signature

SCIPY_PREFIX = "feynkac_scipy_"
_EXPONENT_BITS = 0x7FF << 52


def _divide(a: Vector, b: Vector) -> Vector:
    if a.width == b.width or b.width > 1:
        return a / b
    # Multiplying is far cheaper, and exact if the shared divisor is a power of two.
    inverse = 1 / b
    is_exact = ((b.reinterpreted() | inverse.reinterpreted()) << 12 == 0) & (b * inverse == 1)
    return maths.patched(a * inverse, ~is_exact, lambda: a / b, is_rare=False)


def _divmod(a: Vector, b: Vector) -> tuple[Vector, Vector]:
    """The quotient rounded down, and a remainder with the sign of `b`."""
    a, b = aligned(a, b)
    if a.kind == "i":
        divisor = select((b == 0) | (b == -1), 1, b)  # dividing by either can crash the process
        quotient, rest = select(b == -1, -a, a / divisor), a - a / divisor * divisor
        by_zero = a.full(0)
    else:
        rest, by_zero = maths.fmod(a, b), a / b
        quotient = intrinsic("rint", (a - rest) / b)
    is_past = (rest != 0) & ((rest < 0) ^ (b < 0))
    rest = select(is_past, rest + b, rest)
    quotient = select(b == 0, by_zero, select(is_past, quotient - 1, quotient))
    return quotient, rest if a.kind == "i" else copysign(rest, b)


def _extreme(beats: Callable[[Any, Any], Vector], *, keeps_nan: bool) -> Callable[..., Vector]:
    def extreme(a: Vector, b: Vector) -> Vector:
        if not keeps_nan and b.width < a.width:  # one instruction, unless the shared value is NaN
            return maths.patched(select(beats(a, b), a, b), b != b, lambda: a)
        return select(beats(a, b) | (a != a if keeps_nan else b != b), a, b)

    return extreme


def _rounding(name: str) -> Callable[[Vector], Vector]:
    return lambda x: intrinsic(name, x) if x.kind == "f" else x


def _logical(combine: Callable[..., Vector]) -> Callable[..., Vector]:
    return lambda *operands: combine(*(operand.to("b") for operand in operands))


def _times_log(logarithm: Callable[[Vector], Vector]) -> Callable[..., Vector]:
    return lambda x, y: select((x == 0) & (y == y), 0.0, x * logarithm(y))


@routine()
def _gammaln(x: Vector) -> Vector:
    is_rare = ~((x > 1e-300) & (x < 1e300))
    return maths.patched(special.log_gamma(x), is_rare, lambda: _scipy_function("gammaln")(x))


def _scipy_function(name: str) -> Callable[..., Vector]:
    def call(*lanes: Vector) -> Vector:
        return lanes[0].code.call(SCIPY_PREFIX + name, "f", 1, *lanes, "i32 0")

    return functools.partial(in_a_loop, call)


_ON_ANY_KIND: dict[str, Callable[..., Vector]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "negative": operator.neg,
    "positive": lambda x: x,
    "absolute": abs,
    "square": lambda x: x * x,
    "sign": lambda x: select(x == 0, 0, select(x > 0, 1, select(x < 0, -1, x))),
    "floor_divide": lambda a, b: _divmod(a, b)[0],
    "remainder": lambda a, b: _divmod(a, b)[1],
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "maximum": _extreme(operator.gt, keeps_nan=True),
    "minimum": _extreme(operator.lt, keeps_nan=True),
    "fmax": _extreme(operator.gt, keeps_nan=False),
    "fmin": _extreme(operator.lt, keeps_nan=False),
    "bitwise_and": operator.and_,
    "bitwise_or": operator.or_,
    "bitwise_xor": operator.xor,
    "invert": operator.invert,
    "logical_and": _logical(operator.and_),
    "logical_or": _logical(operator.or_),
    "logical_xor": _logical(operator.xor),
    "logical_not": _logical(operator.invert),
    "isnan": lambda x: x != x,
    "isinf": lambda x: abs(x.to("f")) == math.inf,
    "isfinite": lambda x: abs(x.to("f")) < math.inf,
    **{name: _rounding(name) for name in ("floor", "ceil", "trunc", "rint")},
}
_BITWISE = frozenset(name for name in _ON_ANY_KIND if name.startswith(("bit", "logical", "invert")))
_ON_FLOATS: dict[str, Callable[..., Vector]] = {
    "divide": _divide,
    "reciprocal": lambda x: 1 / x,
    "fabs": abs,
    "sqrt": maths.sqrt,
    "copysign": copysign,
    "signbit": lambda x: x.reinterpreted() < 0,
    "heaviside": lambda x, h: select(x == 0, h, select(x > 0, 1.0, select(x < 0, 0.0, x))),
    "fmod": maths.fmod,
    "power": power,
    "float_power": lambda a, b: any_power(*aligned(a, b)),
    "hypot": maths.hypot,
    "exp": exp,
    "expm1": maths.expm1,
    "log": log,
    "log1p": log1p,
    "logaddexp": maths.log_add_exp,
    "sin": maths.sin,
    "cos": maths.cos,
    "tan": lambda x: maths.sin(x) / maths.cos(x),
    "tanh": maths.tanh,
    "arctan": lambda x: maths.arctan2(x, x.full(1.0)),
    "arctan2": lambda y, x: maths.arctan2(*aligned(y, x)),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
    **{name: c_function(name) for name in ("exp2", "log2", "log10", "cbrt", "sinh", "cosh")},
    **{f"arc{name}": c_function(f"a{name}") for name in ("sin", "cos", "sinh", "cosh", "tanh")},
}
_FROM_SCIPY: dict[str, Callable[..., Vector]] = {
    "gammaln": _gammaln,
    **{f.__name__: f for f in (special.erf, special.erfc, special.ndtr, special.log_ndtr)},
    "ndtri": special.ndtri,
    "expit": lambda x: 1 / (1 + exp(-x)),
    "log_expit": lambda x: -maths.log_add_exp(x.full(0.0), -x),
    "xlogy": _times_log(log),
    "xlog1py": _times_log(log1p),
}


@functools.cache
def can_lower(ufunc: np.ufunc, kinds: str) -> bool:
    """Whether `lower` can write `ufunc` for operands of these kinds."""
    return ufunc.nout == 1 and _writer(ufunc, signature(ufunc, kinds)[0]) is not None


def lower(ufunc: np.ufunc, operands: list[Vector]) -> Vector:
    """Write the code for `ufunc`."""
    kinds, result = signature(ufunc, "".join(operand.kind for operand in operands))
    write: Any = _writer(ufunc, kinds)
    operands = [operand.to(kind) for operand, kind in zip(operands, kinds, strict=True)]
    if ufunc.__name__ not in _BITWISE:  # bools are added as integers, and converted back
        operands = [operand.to("i") if operand.kind == "b" else operand for operand in operands]
    return write(*operands).to(result)


def narrow(x: Vector, dtype: np.dtype) -> Vector:
    """Write the code for ``x.astype(dtype)``, with the result held as `x` is."""
    if x.kind == "i":
        lowest, mask = int(np.iinfo(dtype).min), 2 ** (8 * dtype.itemsize) - 1
        return ((x - lowest) & mask) + lowest
    # Adding a number that is larger by the right power of two rounds the spare digits away.
    limits, size = np.finfo(dtype), abs(x)
    binade = (size.reinterpreted() & _EXPONENT_BITS).reinterpreted()
    binade = maths.clip(binade, float(limits.smallest_normal), float(limits.max))
    large = binade * 2.0 ** (52 - limits.nmant)
    size = (size + large) - large
    return copysign(select(size > float(limits.max), math.inf, size), x)


def _writer(ufunc: np.ufunc, kinds: str) -> Callable[..., Vector] | None:
    name, on_floats = ufunc.__name__, set(kinds) == {"f"}
    if getattr(np, name, None) is ufunc:
        return _ON_ANY_KIND.get(name) or (_ON_FLOATS.get(name) if on_floats else None)
    if on_floats and getattr(sys.modules.get("scipy.special"), name, None) is ufunc:
        return _FROM_SCIPY.get(name) or (_scipy_function(name) if scipy_address(name) else None)
    return None


@functools.cache
def scipy_address(name: str) -> int | None:
    """The address of the C function behind a `scipy.special` ufunc, if it takes only floats."""
    import scipy.special
    from scipy.special import cython_special

    def from_capsule(function: str, result: Any, *operands: Any) -> Any:
        types = (ctypes.py_object, ctypes.c_char_p)[: len(operands)]
        return ctypes.PYFUNCTYPE(result, *types)((function, ctypes.pythonapi))(*operands)

    n_operands = getattr(scipy.special, name).nin
    wanted = f"double ({'double, ' * n_operands}int __pyx_skip_dispatch)".encode()
    for exported, capsule in cython_special.__pyx_capi__.items():  # type: ignore[attr-defined]
        is_named = exported.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
        if is_named and from_capsule("PyCapsule_GetName", ctypes.c_char_p, capsule) == wanted:
            return from_capsule("PyCapsule_GetPointer", ctypes.c_void_p, capsule, wanted)
    return None
