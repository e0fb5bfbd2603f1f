"""When to resample."""

import math
import numbers
from typing import Any, NamedTuple

import attrs

from feynkac.errors import whole_number
from feynkac.native import callable_natively


@callable_natively
def is_due(fraction: float, period: int, t: int, relative_ess: float) -> bool:
    """Whether to resample before step `t`: below `fraction`, or every `period` steps if not 0."""
    return t > 0 and (relative_ess < fraction or (period > 0 and t % period == 0))


class Rule(NamedTuple):
    """Resample when the ESS is below `fraction` of the particles, or every `period` steps."""

    fraction: float = 0.0
    period: int = 0

    def is_due(self, t: int, relative_ess: float) -> bool:
        """Whether to resample before step `t`."""
        return is_due(self.fraction, self.period, t, relative_ess)


class Schedule:
    """Base class of `EssBelow`, `Every` and `Never`."""

    __slots__ = ()

    @property
    def rule(self) -> Rule:
        """The schedule as two numbers, which native code can take.

        :meta private:
        """
        return Rule()


@attrs.frozen
class EssBelow(Schedule):
    """Resample when the effective sample size (Σw)²/Σw² is below `fraction` of the particles.

    Examples
    --------
    >>> EssBelow(0.5)
    EssBelow(fraction=0.5)
    """

    fraction: float = attrs.field(default=0.5)

    @fraction.validator
    def _check(self, _: Any, value: Any) -> None:
        if not isinstance(value, numbers.Real) or math.isnan(value) or not 0 <= float(value) <= 1:
            raise ValueError(f"EssBelow takes a fraction between 0 and 1, not {value!r}.")

    @property
    def rule(self) -> Rule:
        """:meta private:"""
        return Rule(fraction=float(self.fraction))


@attrs.frozen
class Every(Schedule):
    """Resample before steps k, 2k, 3k, ….

    Examples
    --------
    >>> Every(5)
    Every(k=5)
    """

    k: int = 1

    def __attrs_post_init__(self) -> None:
        whole_number("Every's k", self.k)

    @property
    def rule(self) -> Rule:
        """:meta private:"""
        return Rule(period=int(self.k))


@attrs.frozen
class Never(Schedule):
    """Never resample: plain sequential importance sampling.

    Examples
    --------
    >>> Never()
    Never()
    """


HALF = EssBelow(0.5)
"""The default schedule."""


def as_schedule(schedule: object) -> Schedule:
    """`schedule`, if it is one."""
    if not isinstance(schedule, Schedule):
        raise TypeError(
            f"schedule must be EssBelow(fraction), Every(k) or Never(), not {schedule!r}."
        )
    return schedule
