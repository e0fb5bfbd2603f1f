"""Which attributes of another library's object say what it is, and which are its working notes."""

from types import FunctionType, MethodType
from typing import Any

import numpy as np

from feynkac.storage.inspection import author, fields

# SciPy fills these in when it first needs them.
_LAZY = frozenset({"_has_sorted_indices", "_has_canonical_format", "_pinv"})
# A random variable works these out from its family and arguments, differently in each release.
_DERIVED = frozenset(
    {"_parameters", "_parameterization", "_parameterizations", "_variable", "_not_implemented"}
    | {"_invalid", "_any_invalid", "_shape", "_ndim", "_size", "_dtype"}
    | {"_h", "_dh", "_logdh", "_repr_pattern", "_str_pattern"}
)
_TABLES = ("xk", "pk", "_histogram")


def is_random_variable(value: object) -> bool:
    """Whether `value` is one of SciPy's newer laws, such as ``stats.Normal(mu=0, sigma=1)``."""
    return hasattr(type(value), "icdf") and _is_from_scipy(type(value))


def lasting_fields(value: object) -> dict[str, Any]:
    """The attributes of `value`, less the private caches that fill up as it is used."""
    return {
        name: field
        for name, field in fields(value).items()
        if name not in _LAZY and not (name.startswith("_") and "cache" in name)
    }


def random_variable_parts(value: object) -> dict[str, Any]:
    """The arguments of a SciPy random variable, any law that it transforms, and its family."""
    parts = {
        name: field
        for name, field in lasting_fields(value).items()
        if name not in _DERIVED and not isinstance(field, MethodType)
    }
    # All the classes from make_distribution have one name. Their formulas tell them apart.
    family: dict[int, Any] = {}
    for name, formula in vars(type(value)).items():
        if name.endswith("_formula") and isinstance(formula, MethodType):
            family[id(formula.__self__)] = _family(formula.__self__)
        elif name.endswith("_formula") and _is_users_function(formula):
            family[id(formula)] = formula
    if isinstance(parts.get("_g"), FunctionType):  # X**3 and 3**X differ only in SciPy's code
        with np.errstate(all="ignore"):
            parts["(value at 2)"] = np.float32(parts["_g"](np.float64(2)))
    return parts | {"(family)": list(family.values())}


def tables_of(family: object) -> dict[str, Any]:
    """The numbers behind a family that is given as a table, such as ``stats.rv_histogram``."""
    return {name: getattr(family, name) for name in _TABLES if name in vars(family)}


def settings_of(family: Any) -> dict[str, Any]:
    """The bounds of a user's subclass of ``rv_continuous`` or the like, and what it adds."""
    usual = vars(family).get("_ctor_param", {}).keys() - {"a", "b"}
    # SciPy builds a frozen law's family anew from these arguments, so they are all that it has.
    arguments = family._updated_ctor_param()  # noqa: SLF001
    return {f"(family) {name}": arguments[name] for name in arguments.keys() - usual}


def _family(source: Any) -> object:
    if not _is_from_scipy(type(source)):
        return source
    return [type(source), source.name, source.a, source.b, tables_of(source)]


def _is_users_function(value: object) -> bool:
    return isinstance(value, FunctionType) and author(value.__module__) == "user"


def _is_from_scipy(kind: type) -> bool:
    return any(base.__module__.startswith("scipy.stats") for base in kind.__mro__)
