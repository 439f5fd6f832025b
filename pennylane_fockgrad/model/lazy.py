"""A cached property that never makes one thread wait for another."""

from functools import cached_property
from typing import Any, TypeVar

Value = TypeVar("Value")


class unlocked_property(cached_property[Value]):
    """`cached_property` as it is from Python 3.12 on: two threads may both compute the value.

    Python 3.11 holds one lock for all instances meanwhile. Use this one where the work is long, or
    calls a user's function, which may itself be waiting for another thread's circuit.
    """

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        return vars(instance).setdefault(self.attrname, self.func(instance))
