"""A small language for writing LLVM code on explicit vectors, with Python's operators.

A vector holds one number for each of several particles, and each place in it is called a lane.
Unlike a scalar loop that is left to an auto-vectoriser, such code stays vectorised through
rejection sampling and table look-ups, and it is quick to compile.
"""

import operator
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from feynkac.engines.compiled.codegen.targets import Target, host

LANES = host().lanes
"""The number of particles in a vector on this machine."""
ROUNDER = 1.5 * 2.0**52
"""Adding this to a float leaves the nearest integer in the low bits of the sum."""
# The kinds are float, integer, bool and pointer, and LLVM's own one-bit flag. A vector of bools
# fills each lane with ones or zeros, as the processor does, unless it has registers for masks.
_TYPES = {"f": "double", "i": "i64", "b": "i64", "p": "ptr", "flag": "i1"}
_SUFFIXES = {"f": "f64", "i": "i64"}
_SELDOM = '!prof !{!"branch_weights", i32 1, i32 2000}'


def _binary(instructions: dict[str, str], reflected: bool = False) -> Any:
    def apply(self: "Vector", other: Any) -> "Vector":
        a, b = aligned(other, self) if reflected else aligned(self, other)
        return a.like(f"{instructions[a.kind]} {a}, {b.name}")

    return apply


def _both_ways(**instructions: str) -> tuple[Any, Any]:
    return _binary(instructions), _binary(instructions, reflected=True)


def _comparison(on_floats: str, on_integers: str) -> Any:
    def compare(self: "Vector", other: Any) -> "Vector":
        a, b = aligned(self, other)
        how = f"fcmp {on_floats}" if a.kind == "f" else f"icmp {on_integers}"
        return a.like(f"{how} {a}, {b.name}", "flag").to("b")

    return compare


class Vector:
    """A value in the function being written: `width` numbers of one `kind`."""

    def __init__(self, code: "Function", name: str, kind: str, width: int) -> None:
        self.code, self.name, self.kind, self.width = code, name, kind, width
        self.type = code.type_of(kind, width)
        self.converted_from: Vector | None = None
        """For integers, the equal floats if they are at hand, which saves converting back."""

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    @property
    def is_fixed(self) -> bool:
        """Whether this is a literal or a parameter, and so the same throughout the function."""
        return self.name[0] != "%" or any(self is each for each in self.code.parameters)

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
        """The values as another kind, converted as NumPy's `astype` converts them."""
        if kind == self.kind:
            return self
        wanted = self.code.type_of(kind, self.width)
        if wanted == self.type and {kind, self.kind} != {"b", "i"}:
            return Vector(self.code, self.name, kind, self.width)
        match self.kind, kind:
            case "b", "flag":
                return self.like(f"icmp slt {self}, zeroinitializer", kind)
            case "b", _:
                return select(self, self.full(1, kind), 0)
            case "f" | "i", "b":
                return self != 0
            case "f", "i":
                return self._as_integers()
            case "i", "f":
                return self._as_floats()
        return self.like(f"{'sext' if kind == 'b' else 'inttoptr'} {self} to {wanted}", kind)

    def _as_integers(self) -> "Vector":
        # Where there is no right integer, NumPy gives the processor's. On x86 that is the lowest.
        if self.code.module.target.saturates_integers:
            lanes = "" if self.width == 1 else f"v{self.width}"
            return self.code.call(f"llvm.fptosi.sat.{lanes}i64.{lanes}f64", "i", self.width, self)
        x = select(abs(self) < 2.0**63, self, -(2.0**63))
        if self.width == 1 or not self.code.module.target.converts_lane_by_lane:
            return x.like(f"fptosi {x} to {self.code.type_of('i', self.width)}", "i")
        # The whole part is split as high·2³² + low, and each of those is rounded into its bits.
        x = intrinsic("trunc", x)
        high = intrinsic("fma", x, 2.0**-32, ROUNDER)
        low = intrinsic("fma", high - ROUNDER, -(2.0**32), x) + ROUNDER
        integers = (high.reinterpreted() << 32) + (low.reinterpreted() - _bits(ROUNDER))
        integers.converted_from = x + 0.0  # the sum turns −0 into 0
        return integers

    def _as_floats(self) -> "Vector":
        if self.converted_from is not None:
            return self.converted_from
        if self.width == 1 or not self.code.module.target.converts_lane_by_lane:
            return self.like(f"sitofp {self} to {self.code.type_of('f', self.width)}", "f")
        # Each half of the integer is placed in the low bits of a float's mantissa.
        high = ((self >> 32) ^ _bits(2.0**84 + 2.0**63)).reinterpreted()
        low = ((self & 0xFFFFFFFF) | _bits(2.0**52)).reinterpreted()
        return (high - (2.0**84 + 2.0**63 + 2.0**52)) + low

    def reinterpreted(self) -> "Vector":
        """The bits of floats as integers, or the reverse."""
        kind = "i" if self.kind == "f" else "f"
        return self.like(f"bitcast {self} to {self.code.type_of(kind, self.width)}", kind)

    def spread(self, width: int) -> "Vector":
        """A shared value in each of `width` lanes."""
        if self.width == width:
            return self
        if self.kind == "b":
            return (-self.to("i")).spread(width) < 0
        wide = f"insertelement {self.code.type_of(self.kind, width)} poison, {self}, i32 0"
        first = self.code.emit(wide, self.kind, width)
        return first.shuffled(first, [0] * width)

    def shuffled(self, other: "Vector", lanes: Sequence[int]) -> "Vector":
        """The chosen `lanes`, numbered through this vector and then on through `other`."""
        mask = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        return self.code.emit(f"shufflevector {self}, {other}, {mask}", self.kind, len(lanes))

    def lane(self, index: int) -> "Vector":
        """The value in one lane, as a scalar."""
        if self.width == 1:
            return self
        if self.kind == "b":
            return self.to("flag").lane(index).to("b")
        return self.code.emit(f"extractelement {self}, i32 {index}", self.kind, 1)

    def folded(self, combine: "Callable[[Vector, Vector], Vector]", width: int = 1) -> "Vector":
        """Combine the two halves of this vector, again and again, until `width` lanes are left."""
        x = self
        while (half := x.width // 2) >= max(width, 2):
            x = combine(x.shuffled(x, range(half)), x.shuffled(x, range(half, 2 * half)))
        return x if x.width <= width else combine(x.lane(0), x.lane(1))

    def any(self) -> "Vector":
        """Whether any lane is true."""
        if self.width == 1:
            return self
        target = self.code.module.target  # a mask register holds the flags of a whole vector
        width = self.width if target.has_mask_registers else target.register_width
        flags = self.folded(operator.or_, width).to("flag")
        return self.code.call(f"llvm.vector.reduce.or.v{flags.width}i1", "b", 1, flags)

    def load(self, offset: Any, kind: str, width: int = 1) -> "Vector":
        """Read `width` consecutive 8-byte numbers through this pointer."""
        instruction = f"load {self.code.type_of(kind, width)}, {self._at(offset)}, align 8"
        return self.code.emit(instruction, kind, width, is_pure=False)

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
        first = self._first
        instruction = f"load {first.type}, ptr {self._slot}"
        return first.code.emit(instruction, first.kind, first.width, is_pure=False)

    def set(self, value: Vector, where: Vector | None = None) -> None:
        """Change the value, in all lanes or only `where` a mask holds."""
        value = value if where is None else select(where, value, self.get())
        value.code.lines.append(f"store {value.spread(self._first.width)}, ptr {self._slot}")


class Span(NamedTuple):
    """A loop over the particles from `begin` to `end`, at the vector that starts at `first`."""

    begin: Any
    first: Vector
    end: Vector


class Module:
    """Functions that are compiled together. Its `str` is their LLVM source."""

    def __init__(self, target: Target | None = None) -> None:
        self.target = target or host()
        self.functions: list[Function] = []
        self.declarations: dict[str, str] = {}

    def __str__(self) -> str:
        return "\n".join([*self.declarations.values(), *map(str, self.functions)])


class Function:
    """An LLVM function that is being written."""

    def __init__(self, module: Module, name: str, parameters: Sequence[tuple[str, int]]) -> None:
        self.module, self.name, self.lanes = module, name, module.target.lanes
        self.n_routine_calls = self.n_reserved = 0
        self.span: Span | None = None
        """The loop over the particles, if the next instruction runs once in each of its passes."""
        self.lines: list[str] = []
        self.slots: list[str] = []
        self._n_names = 0
        self.parameters = [Vector(self, self.new_name(), *each) for each in parameters]
        self.result: Vector
        self._known: dict[str, Vector] = {}  # the instructions whose results are at hand here
        module.functions.append(self)

    def type_of(self, kind: str, width: int) -> str:
        """LLVM's name for a type. A value of width 1, which all particles share, is a scalar."""
        is_flag = kind == "b" and (width == 1 or self.module.target.has_mask_registers)
        lane = _TYPES["flag" if is_flag else kind]
        return lane if width == 1 else f"<{width} x {lane}>"

    def new_name(self) -> str:
        """A name for a value or a label."""
        self._n_names += 1
        return f"%v{self._n_names}"

    def emit(self, instruction: str, kind: str, width: int, *, is_pure: bool = True) -> Vector:
        """The result of an instruction. A pure one is not written again if it is at hand."""
        if instruction in self._known:
            return self._known[instruction]
        result = Vector(self, self.new_name(), kind, width)
        self.lines.append(f"{result.name} = {instruction}")
        if is_pure:
            self._known[instruction] = result
        return result

    def constant(self, value: Any, kind: str, width: int = 1) -> Vector:
        """A literal. A sequence gives each lane its own."""
        lane = self.type_of(kind, width).split()[-1].rstrip(">")
        if isinstance(value, Sequence):
            lanes = ", ".join(f"{lane} {_literal(each, kind)}" for each in value)
            return Vector(self, f"<{lanes}>", kind, len(value))
        literal = _literal(value, kind)
        name = literal if width == 1 else f"<{', '.join([f'{lane} {literal}'] * width)}>"
        return Vector(self, name, kind, width)

    def call(
        self, name: str, kind: str, width: int, *operands: Any, is_pure: bool = False
    ) -> Vector:
        """Call a function by its symbol. LLVM may drop or merge the calls of a pure one."""
        result = self.type_of(kind, width)
        types = ", ".join(
            operand.rpartition(" ")[0] if isinstance(operand, str) else operand.type
            for operand in operands
        )
        promises = "nounwind willreturn memory(none)" if is_pure else ""
        self.module.declarations[name] = f"declare {result} @{name}({types}) {promises}"
        instruction = f"call {result} @{name}({', '.join(map(str, operands))})"
        return self.emit(instruction, kind, width, is_pure=is_pure or name.startswith("llvm."))

    def reserve(self, kind: str, width: int) -> Vector:
        """A pointer to room for `width` numbers on the stack."""
        self.n_reserved += width
        pointer = Vector(self, self.new_name(), "p", 1)
        self.slots.append(f"{pointer.name} = alloca [{width} x {_TYPES[kind]}], align 64")
        return pointer

    def give(self, result: Vector) -> None:
        """Return `result`."""
        self.result = result
        self.lines += [f"ret {result}", f"{self.new_name()[1:]}:"]

    @contextmanager
    def when(self, condition: Vector, *, is_rare: bool = True) -> Iterator[None]:
        """Run the enclosed code only if any lane of `condition` is true.

        Rare code is laid out, and given registers, so that it costs the other code least.
        """
        inside, after = self.new_name(), self.new_name()
        branch = f"br {condition.any()}, label {inside}, label {after}"
        self.lines += [f"{branch}, {_SELDOM}" if is_rare else branch, f"{inside[1:]}:"]
        with self._within(None):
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
        with self._within(None):
            yield number, go_on
            passes.set(number + 1)
        self.lines += [f"br label {top}", f"{after[1:]}:"]

    @contextmanager
    def each_vector(self, begin: Any, end: Vector, lanes: int = 0) -> Iterator[Vector]:
        """Loop over the particles from `begin` to `end`, given the first of each vector."""
        with self.loop() as (number, go_on):
            first = number * (lanes or self.lanes) + begin
            go_on(first < end)
            with self._within(Span(begin, first, end)):
                yield first

    @contextmanager
    def _within(self, span: Span | None) -> Iterator[None]:
        """A branch or a loop's body, whose values the code after it cannot count on."""
        outer, self.span, n_known = self.span, span, len(self._known)
        yield
        self.span = outer
        while len(self._known) > n_known:
            self._known.popitem()

    def __str__(self) -> str:
        head = f"{self.result.type} @{self.name}({', '.join(map(str, self.parameters))})"
        body = "\n".join([*self.slots, *self.lines, "unreachable"])
        # Without a frame pointer the stack may stay unaligned, and spilled vectors are slow.
        return f'define {head} nounwind "frame-pointer"="all" {{\n{body}\n}}'


def aligned(*operands: Any) -> list[Vector]:
    """The operands, spread to one width. Python numbers take the kind of the first vector."""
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
    return a.like(f"select {condition.to('flag')}, {a}, {b}")


def intrinsic(name: str, *operands: Any) -> Vector:
    """Call one of LLVM's elementwise intrinsics, such as sqrt, floor or fma."""
    first, *others = aligned(*operands)
    suffix = ("" if first.width == 1 else f"v{first.width}") + _SUFFIXES[first.kind]
    return first.code.call(f"llvm.{name}.{suffix}", first.kind, first.width, first, *others)


def by_lane(function: Callable[..., Vector], *operands: Vector) -> Vector:
    """Apply a scalar function of a few instructions, which is written out for each lane."""
    vectors = aligned(*operands)
    results = [function(*(v.lane(i) for v in vectors)) for i in range(vectors[0].width)]
    joined = results[0].spread(len(results))
    for i, result in enumerate(results[1:], 1):
        joined = joined.like(f"insertelement {joined}, {result}, i32 {i}")
    return joined


def _bits(value: float) -> int:
    return int.from_bytes(struct.pack(">d", value), "big")


def _literal(value: Any, kind: str) -> str:
    if kind == "f":
        return f"0x{_bits(value):016X}"
    return str(-(value & 1) if kind == "b" else (value + 2**63) % 2**64 - 2**63)
