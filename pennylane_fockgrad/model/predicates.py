"""Predicates on a tuple of readings, and the logical expressions that are a kind of them.

An expression is a tree whose leaves bound the sum of some readings. It is what Perceval's
post-selections are, and unlike a user's function it can be written out again.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf
from typing import Literal

import numpy as np

from .arrays import BoolArray, IntArray


class Predicate(ABC):
    """A hashable test of a tuple of readings, whose answers never change."""

    @abstractmethod
    def holds(self, readings: IntArray) -> BoolArray:
        """Say which rows of `readings` pass."""


class Expression(Predicate):
    """A predicate that is made of bounds on sums, joined by and, or, xor and not."""

    @property
    @abstractmethod
    def columns(self) -> tuple[int, ...]:
        """The positions in the tuple that it reads, in rising order."""

    @abstractmethod
    def rewritten(self, places: Mapping[int, int], fixed: Mapping[int, int]) -> "Expression":
        """Return it with the `fixed` columns set to their readings, and others at new `places`."""


@dataclass(frozen=True)
class Between(Expression):
    """The readings in the columns `summed` add up to at least `least` and at most `most`."""

    summed: tuple[int, ...]
    least: int = 0
    most: float = inf

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(sorted(self.summed))

    def holds(self, readings: IntArray) -> BoolArray:
        totals = readings[:, list(self.summed)].sum(axis=1)
        return (totals >= self.least) & (totals <= self.most)

    def rewritten(self, places: Mapping[int, int], fixed: Mapping[int, int]) -> "Between":
        known = sum(fixed.get(column, 0) for column in self.summed)
        summed = tuple(places[column] for column in self.summed if column not in fixed)
        return Between(summed, max(self.least - known, 0), self.most - known)


@dataclass(frozen=True)
class Not(Expression):
    """The opposite of `part`."""

    part: Expression

    @property
    def columns(self) -> tuple[int, ...]:
        return self.part.columns

    def holds(self, readings: IntArray) -> BoolArray:
        return ~self.part.holds(readings)

    def rewritten(self, places: Mapping[int, int], fixed: Mapping[int, int]) -> "Not":
        return Not(self.part.rewritten(places, fixed))


_JOIN = {"&": np.logical_and, "|": np.logical_or, "^": np.logical_xor}


@dataclass(frozen=True)
class Junction(Expression):
    """All of the `parts` hold ("&"), or any of them ("|"), or an odd number of them ("^")."""

    operator: Literal["&", "|", "^"]
    parts: tuple[Expression, ...]

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(sorted({column for part in self.parts for column in part.columns}))

    def holds(self, readings: IntArray) -> BoolArray:
        return _JOIN[self.operator].reduce([part.holds(readings) for part in self.parts])

    def rewritten(self, places: Mapping[int, int], fixed: Mapping[int, int]) -> "Junction":
        return replace(self, parts=tuple(part.rewritten(places, fixed) for part in self.parts))


@dataclass(frozen=True)
class PartlyFixed(Predicate):
    """The predicate `whole`, on tuples that lack some columns.

    Attributes:
        whole: The predicate on the full tuple.
        fixed: The (column in the full tuple, reading) of each missing one, in rising order.
    """

    whole: Predicate
    fixed: tuple[tuple[int, int], ...]

    def completed(self, readings: IntArray) -> IntArray:
        """Return the rows of `readings` with the missing columns put in."""
        for column, reading in self.fixed:
            readings = np.insert(readings, column, reading, axis=1)
        return readings

    def holds(self, readings: IntArray) -> BoolArray:
        return self.whole.holds(self.completed(readings))
