"""What a function's bytecode reaches for outside itself, with each name in its own scope."""

import dis
import functools
import types
from typing import Any, Literal, NamedTuple


class Path(NamedTuple):
    """A variable that is not the function's own, and the attributes that are taken from it."""

    scope: Literal["global", "closure", "import"]
    root: Any
    """The variable's name; for an import, the module's name, the from-list and the level."""
    attributes: tuple[str, ...] = ()
    is_called_on_self: bool = False

    def __str__(self) -> str:
        return ".".join([self.root[0] if self.scope == "import" else self.root, *self.attributes])


class Attribute(NamedTuple):
    """An attribute of a value that is not known in advance, such as a local variable's."""

    name: str
    field: str | None = None
    """The field of `self` that it is taken from, if it is."""


class Reach(NamedTuple):
    """What a function and those nested in it name. Each dict gives a line of use."""

    paths: dict[Path, int]
    attributes: dict[Attribute, int]
    own_attributes: frozenset[str]
    """Those taken from `self`."""
    except_line: int | None


@functools.lru_cache(maxsize=1024)
def reach_of(code: types.CodeType) -> Reach:
    """Read `code`."""
    instructions = [i for i in dis.get_instructions(code) if i.opname != "EXTENDED_ARG"]
    imports = _imports(instructions)
    paths: dict[Path, int] = {}
    attributes: dict[Attribute, int] = {}
    own: set[str] = set()

    def note(path: Path, line: int) -> None:
        """Sort a path by where its root is bound. A local variable hides a global of its name."""
        if path.scope != "closure" or path.root in code.co_freevars:
            paths.setdefault(path, line)
        elif bound := imports.get(path.root):
            paths.setdefault(bound._replace(attributes=bound.attributes + path.attributes), line)
        else:
            n_own = path.root == "self"
            own.update(path.attributes[:n_own])
            for depth, name in enumerate(path.attributes[n_own:]):
                field = path.attributes[0] if n_own and not depth else None
                attributes[Attribute(name, field)] = line

    line, except_line, position = code.co_firstlineno, None, 0
    while position < len(instructions):
        instruction, previous = instructions[position], instructions[position - 1].opname
        name, line = instruction.opname, getattr(instruction.positions, "lineno", None) or line
        position += 1
        if variable := _variable(instruction):
            start = position
            while _is_attribute(instructions[position]):
                position += 1
            taken = tuple(each.argval for each in instructions[start:position])
            on_self = [each.argval for each in instructions[position : position + 2]] == ["self", 1]
            note(variable._replace(attributes=taken, is_called_on_self=on_self), line)
        elif _is_attribute(instruction):
            attributes.setdefault(Attribute(instruction.argval), line)
        elif name == "CHECK_EXC_MATCH" or (previous, name) == ("PUSH_EXC_INFO", "POP_TOP"):
            except_line = line
    for inner in (reach_of(c) for c in code.co_consts if isinstance(c, types.CodeType)):
        for path, line in inner.paths.items():
            note(path, line)
        attributes.update(inner.attributes)
        own.update(inner.own_attributes)
        except_line = except_line or inner.except_line
    return Reach(paths, attributes, frozenset(own), except_line)


def _is_attribute(instruction: dis.Instruction) -> bool:
    return instruction.opname.endswith(("_ATTR", "_METHOD"))


def _variable(instruction: dis.Instruction) -> Path | None:
    """The variable that an instruction uses. A local one counts as a closure's until sorted."""
    name, variable = instruction.opname, instruction.argval
    if name.endswith("_GLOBAL") or name == "LOAD_NAME":
        return Path("global", variable)
    if name.endswith("_DEREF") or "LOAD_FAST" in name:
        # From Python 3.13, one instruction may name two variables.
        return Path("closure", variable[-1] if type(variable) is tuple else variable)
    return None


def _imports(instructions: list[dis.Instruction]) -> dict[str, Path]:
    """The local variables that an import statement binds."""
    found: dict[str, Path] = {}
    module, pending = Path("import", None), None
    for i, instruction in enumerate(instructions):
        name, value = instruction.opname, instruction.argval
        if name == "IMPORT_NAME":
            level, from_list = (each.argval for each in instructions[i - 2 : i])
            module = pending = Path("import", (value, from_list, level))
        elif name == "IMPORT_FROM":
            source = pending or module
            pending = source._replace(attributes=(*source.attributes, value))
        elif pending and name.startswith("STORE_"):
            found[value[0] if type(value) is tuple else value], pending = pending, None
    return found
