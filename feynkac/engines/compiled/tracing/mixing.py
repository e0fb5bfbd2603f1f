"""Refusals of code in which particles see each other, with a reason that fits the user's line."""

import ast
import functools
import linecache
from collections.abc import Iterator
from typing import NoReturn

from feynkac.engines.compiled.graph import Tape, users_frames

MIXING = "mixes particles with each other"
_LOOP = (
    "a loop of data-dependent length, as in Gillespie's method, which only NumPy can run (a fixed "
    "number of sub-steps would compile)"
)


def refuse_mixing(tape: Tape, operation: str) -> NoReturn:
    """Refuse `operation`; or, if it only decides when a loop ends, refuse that loop."""
    for frame in users_frames():
        source = "".join(linecache.getlines(frame.f_code.co_filename, frame.f_globals))
        if _ends_a_loop(source, frame.f_lineno):
            tape.refuse(_LOOP)
    tape.refuse(operation)


@functools.lru_cache(maxsize=64)  # a sampler meets the same refusal for each parameter value
def _ends_a_loop(source: str, line: int) -> bool:
    """Whether `line` holds the test of a loop, or sets a variable that such a test reads."""
    try:
        scope: ast.AST = ast.parse(source)
    except (SyntaxError, ValueError):
        return False
    for node in ast.walk(scope):  # from the outside in
        if isinstance(node, ast.FunctionDef) and _holds(node, line):
            scope = node
    assigned = {
        target.id
        for node in ast.walk(scope)
        if isinstance(node, ast.Assign) and _holds(node, line)
        for target in node.targets
        if isinstance(target, ast.Name)
    }
    return any(_holds(test, line) or _is_decided_by(test, assigned) for test in _tests(scope))


def _tests(scope: ast.AST) -> Iterator[ast.expr]:
    """The expressions that decide how many passes the loops in `scope` make."""
    for loop in ast.walk(scope):
        if isinstance(loop, ast.While):
            yield loop.test
        elif isinstance(loop, ast.For) and ast.unparse(loop.iter).startswith("range("):
            yield loop.iter
        for node in ast.walk(loop) if isinstance(loop, ast.While | ast.For) else ():
            if isinstance(node, ast.If) and any(
                isinstance(each, ast.Break | ast.Return) for each in node.body + node.orelse
            ):
                yield node.test


def _is_decided_by(test: ast.expr, names: set[str]) -> bool:
    return any(isinstance(node, ast.Name) and node.id in names for node in ast.walk(test))


def _holds(node: ast.stmt | ast.expr, line: int) -> bool:
    return node.lineno <= line <= (node.end_lineno or node.lineno)
