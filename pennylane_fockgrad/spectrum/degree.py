"""What the measurements read on each mode, and the frequencies that this allows a phase.

Every measured quantity is a sum of means of products of operators. A `Monomial` keeps just enough
of one product to bound its frequencies: by its degree in the ladder operators, or by the photons
that it lets into a light cone.

Any detector is covered. A function of its reading is an operator that is diagonal in photon number,
and nothing more is assumed of it than `Detector.keeps_degree` and `Detector.photon_range` say.
"""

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
    multiplied_out,
    multiply,
)


def mask_of(modes: Sequence[int] | frozenset[int]) -> int:
    """Return the bit mask of distinct modes."""
    return sum(1 << mode for mode in modes)


@dataclass(frozen=True)
class Monomial:
    """One product of operators whose mean is measured. Sets of modes are bit masks.

    `a & b` is the product of two.

    Attributes:
        ladders: (a mode's bit, its creation operators, its annihilation operators), for each
            factor that is a polynomial in them.
        opaque: The modes that are read by something that is no such polynomial.
        coherent: The modes on which it is not diagonal in photon number.
        fixed: `{a mode's bit: n}`, where it is 0 unless that mode holds n photons.
        occupied: The modes where it is 0 unless they hold a photon, whose number is not fixed.
        squared: Whether it stands for its product with any other diagonal term, as in a variance.
    """

    ladders: tuple[tuple[int, int, int], ...] = ()
    opaque: int = 0
    coherent: int = 0
    fixed: dict[int, int] = field(default_factory=dict)
    occupied: int = 0
    squared: bool = False

    def __and__(self, other: "Monomial") -> "Monomial":
        fixed = {bit: n for bit, n in self.fixed.items() if not bit & other.coherent}
        fixed |= {bit: n for bit, n in other.fixed.items() if not bit & self.coherent}
        return Monomial(
            self.ladders + other.ladders,
            self.opaque | other.opaque,
            self.coherent | other.coherent,
            fixed,
            self.occupied | other.occupied,
        )

    def degree(self, cone: int, only: int) -> float:
        """Return the top frequency of a phase that feeds `cone`, and that alone feeds `only`.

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
        """Return the most photons that can end in the part of `cone` that other modes feed too."""
        shared = cone & (~only | self.coherent)
        placed = sum(count for bit, count in self.fixed.items() if bit & shared)
        fixed = sum(self.fixed)
        if not shared & ~fixed:
            return placed
        occupied_elsewhere = (self.occupied & ~shared & ~fixed).bit_count()
        return max(placed + total - sum(self.fixed.values()) - occupied_elsewhere, 0)

    def half_order(self, cone: int) -> float:
        """Return half the number of ladder operators in `cone`, rounded up."""
        if self.opaque & cone:
            return inf
        order = sum(up + down for bit, up, down in self.ladders if bit & cone)
        return order if self.squared else (order + 1) // 2


def _pattern(modes: Sequence[int], pattern: Sequence[int], circuit: Circuit) -> Monomial:
    """Return the projector on the readings `pattern`, with the photons that they imply."""
    ranges = {mode: circuit.detectors[mode].photon_range(n) for mode, n in zip(modes, pattern)}
    occupied = [mode for mode, (least, most) in ranges.items() if 0 < least < most]
    fixed = {1 << mode: least for mode, (least, most) in ranges.items() if least == most}
    return Monomial(opaque=mask_of(modes), fixed=fixed, occupied=mask_of(occupied))


def _alternatives(factor: Factor, circuit: Circuit) -> list[Monomial]:
    """Return the monomials that `factor` is a sum of."""
    mask = mask_of(factor.modes)
    if isinstance(factor, NumberFactor) and circuit.detectors[factor.modes[0]].keeps_degree:
        return [Monomial(((mask, 1, 1),))]
    if isinstance(factor, ProjectorFactor):
        return [_pattern(factor.modes, factor.pattern, circuit)]
    if isinstance(factor, StateFactor):
        return [replace(_pattern(factor.modes, s, circuit), coherent=mask) for s, _ in factor.terms]
    if isinstance(factor, LadderFactor):
        bits = [1 << mode for mode in factor.modes]
        return [
            Monomial(
                tuple(item for item in zip(bits, up, down) if any(item[1:])),
                coherent=sum(bit for bit, q, r in zip(bits, up, down) if q != r),
            )
            for up, down, _ in factor.words
        ]
    return [Monomial(opaque=mask)]


def _of_term(term: Term, circuit: Circuit) -> Iterator[Monomial]:
    """Yield the monomials of a product of factors, multiplied out."""
    # A projector equals its square.
    factors = [
        f
        for k, f in enumerate(term)
        if not (isinstance(f, StateFactor) and term[k - 1 : k] == (f,))
    ]
    for choice in product(*(_alternatives(factor, circuit) for factor in factors)):
        yield reduce(Monomial.__and__, choice, Monomial())


def monomials(circuit: Circuit, measurements: Sequence[Measurement]) -> list[Monomial]:
    """Return the monomials of all the measurements, each times the projector on the kept runs."""
    modes, pattern = list(circuit.herald_readings), list(circuit.herald_readings.values())
    tested = frozenset(circuit.branches[0].post_selected)  # With those that `qml.cond` reads.
    condition = _pattern(modes, pattern, circuit) & Monomial(opaque=mask_of(tested))
    found = [condition]
    for measurement in measurements:
        terms = list({each: 0 for term in measurement.polynomial for each in multiplied_out(term)})
        variance, diagonal = measurement.kind == "var", measurement.diagonal
        if variance and not diagonal:
            terms += dict.fromkeys(multiply(left, right) for left in terms for right in terms)
        for term in terms:
            found += [
                replace(monomial & condition, squared=variance and diagonal)
                for monomial in _of_term(term, circuit)
            ]
        if not terms:
            found.append(Monomial(opaque=mask_of(measurement.modes)) & condition)
    return found
