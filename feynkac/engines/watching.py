"""Notices when a field of a model is given a new value between steps."""

import operator
from typing import Any

from feynkac.engines.compiled.tracing.indexing import declared_fields


class FieldWatch:
    """The fields of a Feynman–Kac object and of its model, as they were when traced.

    The NumPy engine reads them afresh at each step. A kernel holds their values, so it has to be
    traced again to do the same.
    """

    __slots__ = ("_owners", "_values")

    def __init__(self, feynman_kac: Any) -> None:
        owners = feynman_kac, getattr(feynman_kac, "model", None)
        self._owners = [(owner, declared_fields(owner)) for owner in owners if owner is not None]
        self._values = self._read()

    def has_changed(self) -> bool:
        """Whether any field is another object than it was."""
        now = self._read()
        return len(now) != len(self._values) or not all(map(operator.is_, now, self._values))

    def _read(self) -> list[Any]:
        values: list[Any] = []
        for owner, slots in self._owners:
            values += [getattr(owner, name, None) for name in slots]
            values += getattr(owner, "__dict__", {}).values()
        return values
