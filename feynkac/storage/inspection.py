"""What `identity` needs to know about code and classes: whose they are, and what they hold."""

import dis
import functools
import hashlib
import site
import sys
import sysconfig
from types import CodeType, FunctionType, MemberDescriptorType
from typing import Any, Literal, NamedTuple

from feynkac.members import members_of

_LAYOUT_ONLY = frozenset({"NOP", "EXTENDED_ARG", "PUSH_NULL", "RESUME", "PRECALL"})


class Summary(NamedTuple):
    """A function's body, whatever its file, lines, comments and docstring."""

    digest: str
    globals_read: frozenset[str]
    names: frozenset[str]
    """Every global and attribute name in it."""
    rebound: frozenset[str]
    """The globals and closure variables that it assigns to."""


def digest(content: Any) -> str:
    """A short hash of bytes, or of anything with a buffer."""
    return hashlib.sha256(content).hexdigest()[:16]


@functools.lru_cache(maxsize=1024)
def summarise(code: CodeType) -> Summary:
    """Summarise `code` and the functions nested in it."""
    instructions = list(dis.get_instructions(code))
    ranks, kept = {}, []  # type: dict[int, int], list[dis.Instruction]
    for instruction in instructions:
        ranks[instruction.offset] = len(kept)
        if instruction.opname not in _LAYOUT_ONLY:
            kept.append(instruction)
    steps: list[Any] = [code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]]
    read, names, rebound = set(), set(code.co_names), set()  # type: set[str], set[str], set[str]
    for instruction in kept:
        name, argument = instruction.opname, instruction.argval
        if instruction.opcode in dis.hasconst and instruction.arg is not None:
            argument = code.co_consts[instruction.arg]
        if name == "LOAD_GLOBAL":
            read.add(argument)
        elif name == "STORE_GLOBAL" or (name == "STORE_DEREF" and argument in code.co_freevars):
            rebound.add(argument)
        elif instruction.opcode in dis.hasjrel:
            argument = ranks.get(argument)
        elif isinstance(argument, frozenset):
            argument = sorted(map(repr, argument))
        elif isinstance(argument, CodeType):
            inner = summarise(argument)
            argument = inner.digest
            read |= inner.globals_read
            names |= inner.names
            rebound |= inner.rebound
        # A call through an imported name compiles differently in a notebook cell and a module.
        steps.append((name.replace("LOAD_METHOD", "LOAD_ATTR"), argument))
    return Summary(digest(repr(steps).encode()), *map(frozenset, (read, names, rebound)))


def author(module: str | None) -> Literal["feynkac", "python", "library", "user"]:
    """Who wrote the module of this name."""
    package = str(module).partition(".")[0]
    if package == "feynkac":
        return "feynkac"
    if package == "__main__":
        return "user"
    file = getattr(sys.modules.get(package), "__file__", None)
    if file and file.startswith(_installed()):
        return "library"
    if package in sys.stdlib_module_names and (not file or file.startswith(_standard())):
        return "python"
    return "user"


def fields(value: Any) -> dict[str, Any]:
    """The attributes that `value` stores, without caches and without feynkac's private ones."""
    kind: Any = type(value)
    slots, hidden, is_own = _layout(kind)
    stored = dict(getattr(value, "__dict__", ()))
    for name, slot in slots.items():
        try:
            stored[name] = slot.__get__(value)
        except AttributeError:
            continue
    if author(type(stored.get("_observations")).__module__) == "feynkac":
        stored.pop("data", None)  # it grows with update(), and is compared with the saved data
    return {
        name: stored[name]
        for name in sorted(stored)
        if name not in hidden and not name.startswith("_" if is_own else "__")
    }


@functools.lru_cache(maxsize=256)
def _layout(kind: type) -> tuple[dict[str, MemberDescriptorType], frozenset[str], bool]:
    """The slots of a class, the names to leave out, and whether it is feynkac's own."""
    slots, hidden = {}, set()
    for member in members_of(kind):
        owner, name, value = member
        declared = [field.name for field in vars(owner).get("__attrs_attrs__", ())]
        mentioned = [name, *declared]
        if member.is_slot:
            # A slot of an attrs class that is not a field holds a cached property.
            if name in declared or "__attrs_attrs__" not in vars(owner):
                slots[name] = value
        elif isinstance(value, functools.cached_property):
            hidden.add(name)
        elif isinstance(value, FunctionType):
            mentioned += value.__code__.co_names
        if author(owner.__module__) == "feynkac":
            hidden.update(each for each in mentioned if each.startswith("_"))
    return slots, frozenset(hidden), author(kind.__module__) == "feynkac"


@functools.cache
def _installed() -> tuple[str, ...]:
    folders = sysconfig.get_path("purelib"), sysconfig.get_path("platlib")
    others = (entry for entry in sys.path if entry.endswith(("site-packages", "dist-packages")))
    return (*folders, site.getusersitepackages(), *others)


@functools.cache
def _standard() -> str:
    return sysconfig.get_path("stdlib")
