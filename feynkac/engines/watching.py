"""Notices when a field of a model is given a new value between steps."""

import operator
from typing import Any

from feynkac.engines.compiled.tracing.fields import MAX_DEPTH, fields_of


class FieldWatch:
    """The fields within a Feynman–Kac object, as they were when it was traced.

    The NumPy engine reads them afresh at each step. A kernel holds their values, so it has to be
    traced again to do the same.
    """

    __slots__ = ("_owners", "_values")

    def __init__(self, feynman_kac: Any) -> None:
        self._owners: list[Any] = []
        level = [feynman_kac]
        for _ in range(MAX_DEPTH):
            self._owners += (level := [owner for owner in level if fields_of(owner)])
            level = [field for owner in level for field in fields_of(owner).values()]
        self._values = self._read()

    def has_changed(self) -> bool:
        """Whether any field is another object than it was."""
        now = self._read()
        return len(now) != len(self._values) or not all(map(operator.is_, now, self._values))

    def _read(self) -> list[Any]:
        values: list[Any] = []
        for owner in self._owners:
            values += fields_of(owner).values()
        return values
