"""Counts the parameter values for which the model is invalid or the filter dies."""

from typing import Any

import attrs

from feynkac.errors import CannotCompileError, DataError, DegenerateWeightsError

_FAULTS = (ValueError, ArithmeticError, DegenerateWeightsError)


@attrs.define
class Faults:
    """How many parameter values were tried, how many were invalid or lost their filter, and why."""

    n_tried: int = 0
    n_failed: int = 0
    reason: str = ""
    error: Exception | None = attrs.field(default=None, eq=False)

    def note(self, error: Exception, arguments: dict[str, Any], is_counted: bool = True) -> None:
        """Count `error` if the parameter value can be to blame, and raise it otherwise."""
        if isinstance(error, DataError | CannotCompileError) or not isinstance(error, _FAULTS):
            raise error
        shown = ", ".join(f"{name}={v:.4g}" for name, v in arguments.items() if type(v) is float)
        self.n_failed += is_counted
        self.reason = self.reason or f"{shown}: {error}"
        if self.error is None:
            self.error = error
            error.add_note(f"The parameters were {shown or 'fixed'}.")

    def absorb(self, other: "Faults") -> None:
        """Add what a worker met."""
        self.n_tried, self.n_failed = self.n_tried + other.n_tried, self.n_failed + other.n_failed
        self.reason, self.error = self.reason or other.reason, self.error or other.error

    def snapshot(self) -> tuple[int, int, str]:
        """What a checkpoint keeps: the arguments that rebuild this."""
        return self.n_tried, self.n_failed, self.reason
