"""Conditions: the tests on readings that decide which runs are kept.

Results are conditional on all of a circuit's conditions. `accepts` alone defines a condition; its
bounds only let engines skip the states that cannot meet it.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import ClassVar

from .arrays import BoolArray, IntArray
from .detectors import Detector, reading_bounds
from .predicates import Expression, PartlyFixed, Predicate

#: No circuit holds more photons than this, so a detector's response to more is never needed.
_MOST_PHOTONS = 2000


@dataclass(frozen=True)
class Condition(ABC):
    """A test on the readings of `modes`.

    Attributes:
        modes: The modes that it reads.
        defined_by: "accepts", to promise that `accepts` says all there is to the condition. Every
            engine can then apply it. Each class must set this itself, or the engines decline it
            as unknown physics.
    """

    modes: tuple[int, ...]
    defined_by: ClassVar[str | None] = None

    @abstractmethod
    def accepts(self, readings: IntArray) -> BoolArray:
        """Say which rows of `readings` pass. It has one column for each of `modes`."""

    @abstractmethod
    def describe(self, wires: Sequence[Hashable]) -> str:
        """Return the condition in words, for messages. `wires` holds the wire of each mode."""

    @property
    @abstractmethod
    def label(self) -> str:
        """A few characters that stand for it in a picture."""

    @property
    def total_range(self) -> tuple[int, float]:
        """The least and the greatest sum of readings that can pass."""
        return 0, inf

    def given(self, fixed: Mapping[int, int]) -> "Condition | None":
        """Return the test of its other modes, once those in `fixed` have shown those readings.

        It is None if this kind of condition cannot tell.
        """
        return None

    def photon_range(self, detectors: Sequence[Detector]) -> tuple[int, float]:
        """Return bounds on the photons that reach `modes` in a run that passes.

        Args:
            detectors: The detector of every mode of the circuit.
        """
        least, most = self.total_range
        own = {detectors[mode] for mode in self.modes}
        if all(detector.resolves_number for detector in own):
            return least, most
        # Fewer photons than `least` can pass only where a detector may read more than arrives.
        fewer = min(least - 1, _MOST_PHOTONS)
        overcounts = least and any(reading_bounds(each, fewer).excess for each in own)
        return 0 if overcounts else least, inf


@dataclass(frozen=True)
class HeraldCondition(Condition):
    """One mode shows `reading`, and is not measured otherwise."""

    reading: int
    defined_by = "accepts"

    @property
    def mode(self) -> int:
        """The heralded mode."""
        return self.modes[0]

    def accepts(self, readings: IntArray) -> BoolArray:
        return readings[:, 0] == self.reading

    def describe(self, wires: Sequence[Hashable]) -> str:
        return f"{self.reading} on wire {wires[self.mode]!r}"

    @property
    def label(self) -> str:
        return str(self.reading)

    @property
    def total_range(self) -> tuple[int, float]:
        return self.reading, self.reading

    def photon_range(self, detectors: Sequence[Detector]) -> tuple[int, float]:
        return detectors[self.mode].photon_range(self.reading)


@dataclass(frozen=True)
class TotalCondition(Condition):
    """The readings of `modes` add up to `total`."""

    total: int
    defined_by = "accepts"

    def accepts(self, readings: IntArray) -> BoolArray:
        return readings.sum(axis=1) == self.total

    def describe(self, wires: Sequence[Hashable]) -> str:
        return f"a total of {self.total} on wires {[wires[mode] for mode in self.modes]}"

    @property
    def label(self) -> str:
        return f"Σ = {self.total}"

    @property
    def total_range(self) -> tuple[int, float]:
        return self.total, self.total

    def given(self, fixed: Mapping[int, int]) -> Condition:
        rest = tuple(mode for mode in self.modes if mode not in fixed)
        return TotalCondition(rest, self.total - sum(fixed.values()))


@dataclass(frozen=True)
class BoundsCondition(Condition):
    """The readings of `modes` add up to at least `least` and at most `most`, or infinity."""

    least: int
    most: float
    defined_by = "accepts"

    def accepts(self, readings: IntArray) -> BoolArray:
        totals = readings.sum(axis=1)
        return (totals >= self.least) & (totals <= self.most)

    def describe(self, wires: Sequence[Hashable]) -> str:
        span = f"{self.least} to {self.most}" if self.most < inf else f"at least {self.least}"
        return f"a total of {span} on wires {[wires[mode] for mode in self.modes]}"

    @property
    def label(self) -> str:
        if self.most == inf:
            return f"Σ ≥ {self.least}"
        return f"{self.least} ≤ Σ ≤ {self.most}" if self.least else f"Σ ≤ {self.most}"

    @property
    def total_range(self) -> tuple[int, float]:
        return self.least, self.most

    def given(self, fixed: Mapping[int, int]) -> Condition:
        rest, known = tuple(mode for mode in self.modes if mode not in fixed), sum(fixed.values())
        return BoundsCondition(rest, max(self.least - known, 0), self.most - known)


@dataclass(frozen=True)
class PredicateCondition(Condition):
    """The tuple of the readings of `modes` passes `test`."""

    test: Predicate
    defined_by = "accepts"

    def accepts(self, readings: IntArray) -> BoolArray:
        return self.test.holds(readings)

    def describe(self, wires: Sequence[Hashable]) -> str:
        return f"`keep` on wires {[wires[mode] for mode in self.modes]}"

    @property
    def label(self) -> str:
        return "keep"

    def given(self, fixed: Mapping[int, int]) -> Condition:
        known = {column: fixed[mode] for column, mode in enumerate(self.modes) if mode in fixed}
        rest = [column for column in range(len(self.modes)) if column not in known]
        test: Predicate = PartlyFixed(self.test, tuple(known.items()))
        if isinstance(self.test, Expression):
            test = self.test.rewritten({column: k for k, column in enumerate(rest)}, known)
        return PredicateCondition(tuple(self.modes[column] for column in rest), test)
