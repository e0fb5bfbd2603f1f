"""A small language for writing LLVM code on explicit vectors, with Python's operators.

Explicit vectors, unlike scalar loops left to an auto-vectoriser, stay vectorised through
rejection sampling and table look-ups, and compile in a tenth of a second.
"""

import functools
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

LANES = 32
"""Particles in one vector: several registers, whose long chains of operations then overlap.
Random numbers are keyed by it, so it is the same on every CPU."""
_TYPES = {"f": "double", "i": "i64", "b": "i1", "p": "ptr"}
_SUFFIXES = {"f": "f64", "i": "i64", "b": "i1"}
_MAX_INLINED_CALLS = 60


def llvm_type(kind: str, width: int) -> str:
    """The name of a type. Width 1, for values that all particles share, is a plain scalar."""
    return _TYPES[kind] if width == 1 else f"<{width} x {_TYPES[kind]}>"


def _binary(instructions: dict[str, str], kind: str = "", reflected: bool = False) -> Any:
    def apply(self: "Vector", other: Any) -> "Vector":
        a, b = aligned(other, self) if reflected else aligned(self, other)
        return a.like(f"{instructions[a.kind]} {a}, {b.name}", kind or a.kind)

    return apply


def _both_ways(**instructions: str) -> tuple[Any, Any]:
    return _binary(instructions), _binary(instructions, reflected=True)


def _comparison(on_floats: str, on_integers: str) -> Any:
    return _binary({"f": f"fcmp {on_floats}", "i": f"icmp {on_integers}"}, "b")


class Vector:
    """A value in the function being written: `width` numbers of one `kind`."""

    def __init__(self, code: "Function", name: str, kind: str, width: int) -> None:
        self.code, self.name, self.kind, self.width = code, name, kind, width
        self.type = llvm_type(kind, width)

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("a vector has no value until the kernel runs; use select() or when()")

    __add__, __radd__ = _both_ways(f="fadd", i="add")
    __sub__, __rsub__ = _both_ways(f="fsub", i="sub")
    __mul__, __rmul__ = _both_ways(f="fmul", i="mul")
    __truediv__, __rtruediv__ = _both_ways(f="fdiv", i="sdiv")
    __and__, __rand__ = _both_ways(i="and", b="and")
    __or__, __ror__ = _both_ways(i="or", b="or")
    __xor__, __rxor__ = _both_ways(i="xor", b="xor")
    __lshift__, __rshift__ = _binary({"i": "shl"}), _binary({"i": "lshr"})
    __lt__, __le__ = _comparison("olt", "slt"), _comparison("ole", "sle")
    __gt__, __ge__ = _comparison("ogt", "sgt"), _comparison("oge", "sge")
    __eq__, __ne__ = _comparison("oeq", "eq"), _comparison("une", "ne")

    def __neg__(self) -> "Vector":
        return self.like(f"fneg {self}") if self.kind == "f" else 0 - self

    def __invert__(self) -> "Vector":
        return self ^ -1

    def __abs__(self) -> "Vector":
        return intrinsic("fabs", self) if self.kind == "f" else select(self < 0, -self, self)

    def like(self, instruction: str, kind: str = "") -> "Vector":
        """The result of `instruction`, which has this vector's width."""
        return self.code.emit(instruction, kind or self.kind, self.width)

    def full(self, value: float, kind: str = "") -> "Vector":
        """A constant of this width."""
        return self.code.constant(value, kind or self.kind, self.width)

    def to(self, kind: str) -> "Vector":
        """Convert, as `astype` does."""
        if kind == self.kind or kind == "b":
            return self if kind == self.kind else self != 0
        if self.kind == "f":  # NumPy gives the lowest integer where there is no right one
            whole = self.like(f"fptosi {self} to {llvm_type('i', self.width)}", "i")
            return select(abs(self) < 2.0**63, whole, -(2**63))
        how = {"if": "sitofp", "bf": "uitofp", "bi": "zext", "ip": "inttoptr"}[self.kind + kind]
        return self.like(f"{how} {self} to {llvm_type(kind, self.width)}", kind)

    def reinterpreted(self) -> "Vector":
        """The bits of floats as integers, or the reverse."""
        kind = "i" if self.kind == "f" else "f"
        return self.like(f"bitcast {self} to {llvm_type(kind, self.width)}", kind)

    def spread(self, width: int) -> "Vector":
        """A shared value in each of `width` lanes."""
        if self.width == width:
            return self
        wide = f"insertelement {llvm_type(self.kind, width)} poison, {self}, i32 0"
        first = self.code.emit(wide, self.kind, width)
        return first.shuffled(first, [0] * width)

    def shuffled(self, other: "Vector", lanes: Sequence[int]) -> "Vector":
        """These lanes of this vector followed by `other`."""
        mask = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        return self.code.emit(f"shufflevector {self}, {other}, {mask}", self.kind, len(lanes))

    def lane(self, index: int) -> "Vector":
        """One lane."""
        if self.width == 1:
            return self
        return self.code.emit(f"extractelement {self}, i32 {index}", self.kind, 1)

    def any(self) -> "Vector":
        """Whether any lane is true."""
        if self.width == 1:
            return self
        return self.code.call(f"llvm.vector.reduce.or.v{self.width}i1", "b", 1, self)

    def load(self, offset: Any, kind: str, width: int = 1) -> "Vector":
        """Read `width` consecutive 8-byte numbers through this pointer."""
        return self.code.emit(
            f"load {llvm_type(kind, width)}, {self._at(offset)}, align 8", kind, width
        )

    def store(self, offset: Any, value: "Vector") -> None:
        """Write `value` through this pointer."""
        self.code.lines.append(f"store {value}, {self._at(offset)}, align 8")

    def _at(self, offset: Any) -> "Vector":
        index = offset if isinstance(offset, Vector) else f"i64 {offset}"
        return self.like(f"getelementptr i64, {self}, {index}")


class Variable:
    """A value that a loop or a branch may change."""

    def __init__(self, first: Vector) -> None:
        self._first, self._slot = first, first.code.new_name()
        first.code.slots.append(f"{self._slot} = alloca {first.type}")
        self.set(first)

    def get(self) -> Vector:
        """The current value."""
        return self._first.like(f"load {self._first.type}, ptr {self._slot}")

    def set(self, value: Vector, where: Vector | None = None) -> None:
        """Change the value, in all lanes or only `where` a mask holds."""
        value = value if where is None else select(where, value, self.get())
        value.code.lines.append(f"store {value.spread(self._first.width)}, ptr {self._slot}")


class Module:
    """The functions of one kernel, as LLVM source."""

    def __init__(self) -> None:
        self.functions: dict[str, Function] = {}
        self.declarations: dict[str, str] = {}
        self.n_calls = 0

    def __str__(self) -> str:
        # Inlining pays for a model of ordinary size; beyond that it only slows compilation.
        inlining = "alwaysinline" if self.n_calls <= _MAX_INLINED_CALLS else "noinline"
        bodies = (function.source(inlining) for function in self.functions.values())
        return "\n".join([*self.declarations.values(), *bodies])


class Function:
    """An LLVM function being written. One whose name starts with a dot is private."""

    def __init__(self, module: Module, name: str, parameters: Sequence[tuple[str, int]]) -> None:
        self.module, self.name = module, name
        self.lines: list[str] = []
        self.slots: list[str] = []
        self._n_names = 0
        self.parameters = [Vector(self, self.new_name(), *each) for each in parameters]
        self.result: Vector
        module.functions[name] = self

    def new_name(self) -> str:
        """A name for a value or a label."""
        self._n_names += 1
        return f"%v{self._n_names}"

    def emit(self, instruction: str, kind: str, width: int) -> Vector:
        """Append an instruction and return its result."""
        result = Vector(self, self.new_name(), kind, width)
        self.lines.append(f"{result.name} = {instruction}")
        return result

    def constant(self, value: Any, kind: str, width: int = 1) -> Vector:
        """A literal. A sequence gives each lane its own."""
        values = value if isinstance(value, Sequence) else [value] * width
        literals = [_literal(each, kind) for each in values]
        lanes = ", ".join(f"{_TYPES[kind]} {literal}" for literal in literals)
        return Vector(self, literals[0] if len(values) == 1 else f"<{lanes}>", kind, len(values))

    def call(self, name: str, kind: str, width: int, *operands: Any) -> Vector:
        """Call a function of this module, of LLVM or of the process."""
        result = llvm_type(kind, width)
        if name not in self.module.functions:
            types = ", ".join(
                str(operand).rpartition(" ")[0] if isinstance(operand, str) else operand.type
                for operand in operands
            )
            self.module.declarations[name] = f"declare {result} @{name}({types})"
        return self.emit(f"call {result} @{name}({', '.join(map(str, operands))})", kind, width)

    def give(self, result: Vector) -> None:
        """Return `result`."""
        self.result = result
        self.lines += [f"ret {result}", f"{self.new_name()[1:]}:"]

    @contextmanager
    def when(self, condition: Vector) -> Iterator[None]:
        """Run the enclosed code only if any lane of `condition` is true."""
        inside, after = self.new_name(), self.new_name()
        self.lines += [f"br {condition.any()}, label {inside}, label {after}", f"{inside[1:]}:"]
        yield
        self.lines += [f"br label {after}", f"{after[1:]}:"]

    @contextmanager
    def loop(self) -> Iterator[tuple[Vector, Callable[[Vector], None]]]:
        """Repeat the enclosed code, given the pass number and ``go_on(mask)``.

        The loop ends at a call of ``go_on`` whose mask is false in every lane.
        """
        passes, top, after = Variable(self.constant(0, "i")), self.new_name(), self.new_name()

        def go_on(condition: Vector) -> None:
            rest = self.new_name()
            self.lines += [f"br {condition.any()}, label {rest}, label {after}", f"{rest[1:]}:"]

        self.lines += [f"br label {top}", f"{top[1:]}:"]
        number = passes.get()
        yield number, go_on
        passes.set(number + 1)
        self.lines += [f"br label {top}", f"{after[1:]}:"]

    @contextmanager
    def each_vector(self, begin: Any, end: Vector) -> Iterator[Vector]:
        """Loop over the particles from `begin` to `end`, given the first of each vector."""
        with self.loop() as (number, go_on):
            first = number * LANES + begin
            go_on(first < end)
            yield first

    def source(self, inlining: str) -> str:
        """The finished function."""
        linkage, attributes = ("internal", inlining) if self.name[0] == "." else ("", "")
        head = f"{linkage} {self.result.type} @{self.name}({', '.join(map(str, self.parameters))})"
        body = "\n".join([*self.slots, *self.lines, "unreachable"])
        return f"define {head} nounwind {attributes} {{\n{body}\n}}"


def subroutine(write: Callable[..., Vector]) -> Callable[..., Vector]:
    """Write a function of vectors once for each module and operand types, and call it."""

    @functools.wraps(write)
    def call(*operands: Vector) -> Vector:
        code = operands[0].code
        types = [(operand.kind, operand.width) for operand in operands]
        name = f".{write.__name__}." + "".join(f"{kind}{width}" for kind, width in types)
        if name not in code.module.functions:
            function = Function(code.module, name, types)
            function.give(write(*function.parameters))
        result = code.module.functions[name].result
        code.module.n_calls += code.name[0] != "." and result.width > 1
        return code.call(name, result.kind, result.width, *operands)

    return call


def aligned(*operands: Any) -> list[Vector]:
    """The operands at one width; Python numbers take the kind of the first vector."""
    vectors = [operand for operand in operands if isinstance(operand, Vector)]
    first, width = vectors[0], max(vector.width for vector in vectors)
    return [
        o.spread(width) if isinstance(o, Vector) else first.code.constant(o, first.kind, width)
        for o in operands
    ]


def select(condition: Vector, a: Any, b: Any) -> Vector:
    """`a` in the lanes where `condition` holds, else `b`. Two Python numbers are floats."""
    if not isinstance(a, Vector) and not isinstance(b, Vector):
        a = condition.full(a, "f")
    a, b, condition = aligned(a, b, condition)
    return a.like(f"select {condition}, {a}, {b}")


def intrinsic(name: str, *operands: Any) -> Vector:
    """Call one of LLVM's elementwise intrinsics, such as sqrt, floor or fma."""
    first, *others = aligned(*operands)
    suffix = ("" if first.width == 1 else f"v{first.width}") + _SUFFIXES[first.kind]
    return first.code.call(f"llvm.{name}.{suffix}", first.kind, first.width, first, *others)


def by_lane(function: Callable[..., Vector], *operands: Vector) -> Vector:
    """Apply a scalar function to one lane after another."""
    vectors = aligned(*operands)
    results = [function(*(v.lane(i) for v in vectors)) for i in range(vectors[0].width)]
    joined = results[0].spread(len(results))
    for i, result in enumerate(results[1:], 1):
        joined = joined.like(f"insertelement {joined}, {result}, i32 {i}")
    return joined


def _literal(value: Any, kind: str) -> str:
    if kind == "f":
        return "0x" + struct.pack(">d", value).hex()
    return str(value & 1 if kind == "b" else (value + 2**63) % 2**64 - 2**63)
