"""A compiled task: for each step, a kernel and the constants to call it with.

Native code reads a program as 8-byte words: the first step, the number of entries, the entries,
and then for each variant its kernel's address and its constants. An entry is the position of a
step's variant, or 0 if it has none. The last entry serves all later steps.
"""

import functools
import struct
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, NoReturn

import numpy as np

from feynkac.arrays import Indices
from feynkac.engines.compiled.codegen import loader
from feynkac.engines.compiled.codegen.kernels import kernel_source
from feynkac.engines.compiled.graph import SLOTS, Checks, Graph, Input, Layout, StepNumbers
from feynkac.engines.compiled.parameters.recipes import Replay
from feynkac.errors import FeynkacError
from feynkac.native import native
from feynkac.native.pointers import read

_HEADER = 2
_NOTHING: Mapping[Any, Any] = MappingProxyType({})


class Kernel(NamedTuple):
    """A graph's machine code, the packer of its constants, and which of those are tables."""

    address: int
    packer: struct.Struct
    tables: tuple[int, ...]


class Variant(NamedTuple):
    """One trace, and the steps that it holds for. Where the model raises, it has no graph."""

    steps: StepNumbers
    graph: Graph | None = None
    constants: Sequence[Any] = ()
    inputs: Mapping[int, Input] = _NOTHING
    """The constants that change with the parameters, by slot."""
    checks: Checks = _NOTHING
    layout: Layout | None = None
    conversion: str | None = None
    """The line at which `t` or an observation became a plain number, if one did."""
    offered: StepNumbers = ()
    """The steps that the trace began with."""
    size: int = 0
    """About how many nodes a step carries out, with each pass of a loop counted."""


class Copies(NamedTuple):
    """The address of a program for each of some parameter values, and the memory behind them."""

    addresses: Indices
    memory: object


_kernels: dict[Graph, Kernel] = {}


def kernel_for(graph: Graph) -> Kernel:
    """The kernel of `graph`: from this process, from the disk cache, or newly compiled."""
    if (kernel := _kernels.get(graph)) is None:
        slots = [node for node in graph.nodes if node[0] in SLOTS]
        packer = struct.Struct("=q" + "".join("d" if node[1] == "f" else "q" for node in slots))
        tables = tuple(node[2] for node in slots if node[0] == "table")
        address = loader.load(kernel_source(graph))["kernel"]
        kernel = _kernels[graph] = Kernel(address, packer, tables)
    return kernel


class Program:
    """The variants for the steps from `start` to `stop`.

    Their machine code is made when the program's address is first asked for.

    Attributes
    ----------
    size : int
        The most nodes that a step carries out, which is a measure of its cost.
    """

    def __init__(
        self, variants: Sequence[Variant], start: int, stop: int, layout: Layout | None
    ) -> None:
        self.variants, self.start, self.stop, self.layout = variants, start, stop, layout
        self.size = 32
        # Once the other variants have ended, the last entry stands for all remaining steps.
        ends = sorted([int(variant.steps[-1]) for variant in variants])
        n_listed = ends[-2] - start + 1 if len(ends) > 1 else 0
        self._entries = entries = np.zeros(n_listed + 1, np.int64)
        self._by_position: dict[int, Variant] = {}
        position = _HEADER + len(entries)
        for variant in variants:
            if variant.graph is None:
                continue
            steps = variant.steps
            if len(steps) == 1 or steps[0] - start >= n_listed:
                entries[min(steps[0] - start, n_listed)] = position
            else:
                entries[np.minimum(np.subtract(steps[: n_listed + 1], start), n_listed)] = position
            self._by_position[position] = variant
            self.size = max(self.size, variant.size)
            position += 1 + len(variant.constants)

    def __reduce__(self) -> NoReturn:
        raise TypeError("A program holds addresses in this process, and cannot be copied.")

    @functools.cached_property
    def address(self) -> int:
        """Where native code finds the program's words."""
        return self._words.ctypes.data

    @functools.cached_property
    def terms(self) -> list[int]:
        """The positions, in the parameters' recipe, of the values that the program reads."""
        inputs = (each for variant in self.variants for each in variant.inputs.values())
        return sorted({each.term.position for each in inputs})

    def copies(
        self, replay: Replay, rows: Indices, own: Mapping[int, Indices] = _NOTHING
    ) -> Copies:
        """This program for the parameter values in these `rows` of `replay`.

        `own` maps the address of a table to those of the tables that the copies read instead.
        """
        words = np.repeat(self._words[None], len(rows), axis=0)
        for address, addresses in own.items():
            words[:, self._words == address] = addresses[:, None]
        memory: list[object] = [self, words]
        for (position, is_table), (places, elements) in self._places.items():
            batch = np.ascontiguousarray(replay.batches[position][rows]).reshape(len(rows), -1)
            if is_table:
                memory.append(batch)
                words[:, places] = row_addresses(batch)[:, None]
            else:
                batch = batch.view(np.int64) if batch.dtype == float else batch
                words[:, places] = batch[:, elements] if batch.shape[1] > 1 else batch
        return Copies(row_addresses(words), memory)

    def has_kernel(self, t: int) -> bool:
        """Whether step `t` is covered, and the model did not raise when traced for it."""
        return self.start <= t < self.stop and self._entry(t) != 0

    def failed_check(self, t: int, position: int) -> FeynkacError:
        """The error for the check at `position` in the graph of step `t`."""
        error, message = self._by_position[self._entry(t)].checks[position]
        return error(f"{message}.")

    def variant_for(self, t: int) -> Variant | None:
        """The trace that holds at step `t`, unless the model raised there."""
        return self._by_position.get(self._entry(t))

    def variant_at(self, t: int) -> int:
        """A number that tells the variant of step `t` from the others."""
        return self._entry(t) or -1 - t

    def _entry(self, t: int) -> int:
        return self._entries.item(min(t - self.start, len(self._entries) - 1))

    @functools.cached_property
    def _words(self) -> Indices:
        parts = [struct.pack("=qq", self.start, len(self._entries)), self._entries.tobytes()]
        for variant in self._by_position.values():
            assert variant.graph is not None
            kernel, constants = kernel_for(variant.graph), list(variant.constants)
            for slot in kernel.tables:
                constants[slot] = constants[slot].ctypes.data
            parts.append(kernel.packer.pack(kernel.address, *constants))
        return np.frombuffer(b"".join(parts), np.int64)

    @functools.cached_property
    def _places(self) -> dict[tuple[int, bool], tuple[Indices, Indices]]:
        """For each term, as a table or not: the words that it fills, and with which elements."""
        found: dict[tuple[int, bool], list[tuple[int, int]]] = {}
        for position, variant in self._by_position.items():
            for slot, (term, element) in variant.inputs.items():
                places = found.setdefault((term.position, element is None), [])
                places.append((position + 1 + slot, element or 0))
        return {key: tuple(np.array(pairs).T.copy()) for key, pairs in found.items()}  # type: ignore[misc]


def row_addresses(array: np.ndarray) -> Indices:
    """The address of each row of a contiguous `array`."""
    start, size = array.ctypes.data, array.nbytes // len(array)
    return np.arange(start, start + array.nbytes, size)


@native
def entry_for(program: int, t: int) -> int:
    """The address of the variant for step `t`, or 0."""
    position = read(program, _HEADER + min(t - read(program, 0), read(program, 1) - 1))
    return program + 8 * position if position else 0
