"""What a class and its ancestors define. The tracer and the checkpoints both need to know."""

import functools
from collections.abc import Iterator
from types import MemberDescriptorType
from typing import Any, NamedTuple


class Member(NamedTuple):
    """One name in the body of the class `owner`."""

    owner: type
    name: str
    value: Any

    @property
    def is_slot(self) -> bool:
        """Whether instances store a value under this name, outside their ``__dict__``."""
        return type(self.value) is MemberDescriptorType


def members_of(cls: type) -> Iterator[Member]:
    """The members of `cls` and then of each ancestor, including those that are overridden."""
    for owner in cls.__mro__:
        for name, value in vars(owner).items():
            yield Member(owner, name, value)


@functools.lru_cache(maxsize=1024)
def slots_of(cls: type) -> tuple[Member, ...]:
    """The slots of `cls`, its own and the inherited ones."""
    return tuple(member for member in members_of(cls) if member.is_slot)
