"""Matches the arguments of a call to NumPy's own signature, before its handler sees them."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from feynkac.engines.compiled.graph import Tape
from feynkac.engines.compiled.signatures import parameters_of
from feynkac.engines.compiled.tracing.symbols import HANDLERS

Handler: TypeAlias = Callable[..., Any]


class _Signature(NamedTuple):
    required: tuple[str, ...]
    optional: tuple[str, ...]
    """Those that may be given by position."""
    defaults: dict[str, Any]
    takes_any_number: bool


def handles(*names: Any) -> Callable[[Handler], Handler]:
    """Register the way to trace each of `names`: NumPy's functions, or keys of `HANDLERS`.

    The handler of a NumPy function is given the tape, the required arguments in order, and the
    others by NumPy's names. Any that it does not name is refused, unless it has its default value.
    """

    def register(handler: Handler) -> Handler:
        for name in names:
            HANDLERS[name] = handler if type(name) is str else _bound(name, handler)
        return handler

    return register


def _bound(function: Any, handler: Handler) -> Handler:
    code = handler.__code__
    known = code.co_varnames[1 : code.co_argcount + code.co_kwonlyargcount]
    takes_any = code.co_flags & inspect.CO_VARKEYWORDS

    @functools.cache
    def is_in_order(n_operands: int) -> bool:
        """Whether so many arguments mean the same by position to NumPy and to the handler."""
        required, optional, *_ = _signature(function)
        n_optional = max(n_operands - len(required), 0)
        return known[len(required) : n_operands] == optional[:n_optional]

    def call(tape: Tape, *operands: Any, **options: Any) -> Any:
        if not options and is_in_order(len(operands)):
            return handler(tape, *operands)
        required, optional, defaults, takes_any_number = _signature(function)
        if not takes_any_number and len(operands) != len(required):
            options.update(zip(optional, operands[len(required) :], strict=False))
            operands = *operands[: len(required)], *map(options.pop, required[len(operands) :])
        for name, value in list(options.items()):
            if name in defaults and _is_same(value, defaults[name]):
                del options[name]
            elif name not in known and (not takes_any or name == "out"):
                tape.refuse(f"np.{function.__name__} with {name}=")
        return handler(tape, *operands, **options)

    return call


@functools.cache
def _signature(function: Any) -> _Signature:
    parameters = parameters_of(function)
    positional = [p for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD]
    return _Signature(
        tuple(p.name for p in positional if p.default is p.empty),
        tuple(p.name for p in positional if p.default is not p.empty),
        {p.name: p.default for p in parameters if p.default is not p.empty},
        any(p.kind is p.VAR_POSITIONAL for p in parameters),
    )


def _is_same(value: Any, default: Any) -> bool:
    return value is default or (type(value) is type(default) and value == default)
