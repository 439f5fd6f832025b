"""What the observables read on each mode, and the frequencies that this allows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import product
from math import inf

from ..lowering.measurements import Measurement
from ..model.circuit import Circuit
from ..model.factors import (
    Factor,
    LadderFactor,
    NumberFactor,
    ProjectorFactor,
    StateFactor,
    Term,
    multiply,
)


def mask_of(modes: Sequence[int] | frozenset[int]) -> int:
    """The bit mask of distinct modes."""
    return sum(1 << mode for mode in modes)


@dataclass(frozen=True)
class Reading:
    """One product of operators whose mean is measured. Sets of modes are bit masks."""

    ladders: tuple[tuple[int, int, int], ...] = ()  # (mode's bit, creation, annihilation)
    opaque: int = 0  # Modes read by something that is no polynomial.
    coherent: int = 0  # Modes on which it is not diagonal in photon number.
    pinned: dict[int, int] = field(default_factory=dict)  # {mode's bit: photons it must hold}
    clicked: int = 0  # Modes that must hold at least one photon.
    squared: bool = False  # Whether it stands for its product with any other diagonal term.

    def __and__(self, other: "Reading") -> "Reading":
        pinned = {bit: n for bit, n in self.pinned.items() if not bit & other.coherent}
        pinned |= {bit: n for bit, n in other.pinned.items() if not bit & self.coherent}
        return Reading(
            self.ladders + other.ladders,
            self.opaque | other.opaque,
            self.coherent | other.coherent,
            pinned,
            self.clicked | other.clicked,
        )

    def degree(self, cone: int, only: int) -> float:
        """The top frequency of a phase that feeds `cone`, and that alone feeds `only`.

        Each creation operator in the cone lowers the frequency by up to 1, and each annihilation
        operator raises it. On a mode that nothing else feeds, it does so by exactly 1.
        """
        if self.opaque & cone & (~only | self.coherent):
            return inf
        low = high = 0
        for bit, up, down in self.ladders:
            if bit & only:
                low, high = low + down - up, high + down - up
            elif bit & cone:
                low, high = low - up, high + down
        return max(abs(low), abs(high)) * (2 if self.squared else 1)

    def photons(self, cone: int, only: int, total: int) -> int:
        """The most photons that can end in the part of `cone` that other modes feed too."""
        shared = cone & (~only | self.coherent)
        placed = sum(count for bit, count in self.pinned.items() if bit & shared)
        pinned = sum(self.pinned)
        if not shared & ~pinned:
            return placed
        clicked_elsewhere = (self.clicked & ~shared & ~pinned).bit_count()
        return max(placed + total - sum(self.pinned.values()) - clicked_elsewhere, 0)

    def half_order(self, cone: int) -> float:
        """Half the number of ladder operators in `cone`, rounded up."""
        if self.opaque & cone:
            return inf
        order = sum(up + down for bit, up, down in self.ladders if bit & cone)
        return order if self.squared else (order + 1) // 2


def _pattern(modes: Sequence[int], pattern: Sequence[int], circuit: Circuit) -> Reading:
    ranges = {mode: circuit.detectors[mode].photon_range(n) for mode, n in zip(modes, pattern)}
    clicked = [mode for mode, (least, most) in ranges.items() if 0 < least < most]
    pinned = {1 << mode: least for mode, (least, most) in ranges.items() if least == most}
    return Reading(opaque=mask_of(modes), pinned=pinned, clicked=mask_of(clicked))


def _alternatives(factor: Factor, circuit: Circuit) -> list[Reading]:
    mask = mask_of(factor.modes)
    if isinstance(factor, NumberFactor) and factor.modes[0] not in circuit.unresolved:
        return [Reading(((mask, 1, 1),))]
    if isinstance(factor, ProjectorFactor):
        return [_pattern(factor.modes, factor.pattern, circuit)]
    if isinstance(factor, StateFactor):
        return [replace(_pattern(factor.modes, s, circuit), coherent=mask) for s, _ in factor.terms]
    if isinstance(factor, LadderFactor):
        bits = [1 << mode for mode in factor.modes]
        return [
            Reading(
                tuple(item for item in zip(bits, up, down) if any(item[1:])),
                coherent=sum(bit for bit, q, r in zip(bits, up, down) if q != r),
            )
            for up, down, _ in factor.words
        ]
    return [Reading(opaque=mask)]


def _of_term(term: Term, circuit: Circuit) -> Iterator[Reading]:
    # A projector equals its square.
    factors = [
        f
        for k, f in enumerate(term)
        if not (isinstance(f, StateFactor) and term[k - 1 : k] == (f,))
    ]
    for choice in product(*(_alternatives(factor, circuit) for factor in factors)):
        yield reduce(Reading.__and__, choice, Reading())


def readings(circuit: Circuit, measurements: Sequence[Measurement]) -> list[Reading]:
    """The linear pieces of all the measurements, each with the heralds' projector."""
    modes, pattern = list(circuit.herald_readings), list(circuit.herald_readings.values())
    condition = _pattern(modes, pattern, circuit) & Reading(opaque=mask_of(circuit.post_selected))
    found = [condition]
    for measurement in measurements:
        terms = list(measurement.polynomial)
        variance, diagonal = measurement.kind == "var", measurement.diagonal
        if variance and not diagonal:
            terms += dict.fromkeys(multiply(left, right) for left in terms for right in terms)
        for term in terms:
            found += [
                replace(reading & condition, squared=variance and diagonal)
                for reading in _of_term(term, circuit)
            ]
        if not terms:
            found.append(Reading(opaque=mask_of(measurement.modes)) & condition)
    return found
