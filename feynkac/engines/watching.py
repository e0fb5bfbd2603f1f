"""Notices when a field of a model is given a new value between steps."""

import operator
from typing import Any

from feynkac.engines.compiled.tracing.fields import MAX_DEPTH, fields_of
from feynkac.feynman_kac import FeynmanKac


class FieldWatch:
    """The fields within a Feynman–Kac object, as they were when it was traced.

    The NumPy engine reads them afresh at each step. A kernel holds their values, so it has to be
    traced again to do the same.
    """

    __slots__ = ("_dicts", "_slots", "_values")

    def __init__(self, feynman_kac: FeynmanKac) -> None:
        # This is read at every step, so each owner is reduced to the cheapest thing to read.
        self._dicts: list[dict[Any, Any]] = []
        self._slots: list[tuple[object, str]] = []
        level: list[object] = [feynman_kac]
        for _ in range(MAX_DEPTH):
            owners, level = level, []
            for owner in owners:
                if fields := fields_of(owner):
                    own = owner if type(owner) is dict else getattr(owner, "__dict__", {})
                    self._dicts += [own] if own else []
                    self._slots += [(owner, name) for name in fields if name not in own]
                    level += fields.values()
        self._values = self._read()

    def has_changed(self) -> bool:
        """Whether any field is another object than it was."""
        now = self._read()
        return len(now) != len(self._values) or not all(map(operator.is_, now, self._values))

    def _read(self) -> list[Any]:
        values = [getattr(owner, name, None) for owner, name in self._slots]
        for fields in self._dicts:
            values += fields.values()
        return values
