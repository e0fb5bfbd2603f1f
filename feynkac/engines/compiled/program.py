"""A compiled task: for each step, a kernel and the constants to call it with.

Native code reads a program as 8-byte words: the first step, the number of entries, the entries,
and then for each variant its kernel's address and its constants. An entry is the position of a
step's variant, or 0 if it has none. The last entry serves all later steps.
"""

import ctypes
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from feynkac.engines.compiled.codegen import loader
from feynkac.engines.compiled.codegen.kernels import kernel_source
from feynkac.engines.compiled.graph import Graph, Layout
from feynkac.errors import FeynkacError
from feynkac.native import native
from feynkac.native.pointers import read

_HEADER = 2


class Kernel(NamedTuple):
    """A graph's machine code, the packer of its constants, and which of those are tables."""

    address: int
    packer: struct.Struct
    tables: tuple[int, ...]


class Variant(NamedTuple):
    """One trace, and the steps that it holds for. Where the model raises, it has no graph."""

    steps: Any
    graph: Graph | None = None
    constants: Sequence[Any] = ()
    checks: Any = None
    layout: Layout | None = None
    conversion: str | None = None
    """The line at which `t` or an observation became a plain number, if one did."""
    offered: Any = ()
    """The steps that the trace began with."""


_kernels: dict[Graph, Kernel] = {}


def kernel_for(graph: Graph) -> Kernel:
    """The kernel of `graph`: from this process, from the disk cache, or newly compiled."""
    if (kernel := _kernels.get(graph)) is None:
        slots = [node for node in graph.nodes if node[0] in ("constant", "table")]
        packer = struct.Struct("=q" + "".join("d" if node[1] == "f" else "q" for node in slots))
        tables = tuple(node[2] for node in slots if node[0] == "table")
        address = loader.load(kernel_source(graph))["kernel"]
        kernel = _kernels[graph] = Kernel(address, packer, tables)
    return kernel


class Program:
    """The words for the steps from `start` to `stop`, and the tables that they point to."""

    __slots__ = ("_checks", "_entries", "_kept", "address", "layout", "size", "start", "stop")

    def __init__(
        self,
        variants: Sequence[tuple[Variant, Kernel | None]],
        start: int,
        stop: int,
        layout: Layout | None,
    ) -> None:
        self.start, self.stop, self.layout = start, stop, layout
        self.size = 32
        """The most nodes in a step: a measure of its cost."""
        # Once the other variants have ended, the last entry stands for all remaining steps.
        ends = sorted([int(variant.steps[-1]) for variant, _ in variants])
        n_listed = ends[-2] - start + 1 if len(ends) > 1 else 0
        self._entries = entries = np.zeros(n_listed + 1, np.int64)
        self._checks: dict[int, Any] = {}
        self._kept: list[Any] = []
        words, position = [], _HEADER + len(entries)
        for (steps, graph, given, checks, *_), kernel in variants:
            if kernel is None or graph is None:
                continue
            constants = list(given)
            for slot in kernel.tables:
                self._kept.append(constants[slot])
                constants[slot] = constants[slot].ctypes.data
            words.append(kernel.packer.pack(kernel.address, *constants))
            if len(steps) == 1 or steps[0] - start >= n_listed:
                entries[min(steps[0] - start, n_listed)] = position
            else:
                entries[np.minimum(steps[: n_listed + 1] - start, n_listed)] = position
            self._checks[position], self.size = checks, max(self.size, len(graph.nodes))
            position += len(constants) + 1
        header = struct.pack("=qq", start, len(self._entries))
        code = bytearray(b"".join([header, self._entries.tobytes(), *words]))
        self._kept.append(code)
        self.address = ctypes.addressof(ctypes.c_char.from_buffer(code))

    def __reduce__(self) -> NoReturn:
        raise TypeError("A program holds addresses in this process, and cannot be copied.")

    def has_kernel(self, t: int) -> bool:
        """Whether step `t` is covered, and the model did not raise when traced for it."""
        return self.start <= t < self.stop and self._entry(t) != 0

    def failed_check(self, t: int, position: int) -> FeynkacError:
        """The error for the check at `position` in the graph of step `t`."""
        error, message = self._checks[self._entry(t)][position]
        return error(f"{message}.")

    def _entry(self, t: int) -> int:
        return self._entries.item(min(t - self.start, len(self._entries) - 1))


@native
def entry_for(program: int, t: int) -> int:
    """The address of the variant for step `t`, or 0."""
    position = read(program, _HEADER + min(t - read(program, 0), read(program, 1) - 1))
    return program + 8 * position if position else 0
