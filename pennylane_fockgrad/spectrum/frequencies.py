"""The least of the three bounds on the frequencies of each parameter."""

from collections.abc import Collection, Sequence
from functools import cache
from math import gcd
from typing import NamedTuple

from ..lowering.measurements import Measurement
from ..model.circuit import Circuit
from ..model.steps import LOSS, PHASE
from .degree import mask_of, readings
from .light_cones import Cone, light_cones

REDUCTIONS = ("past_cone", "degree", "future_cone")

Bound = tuple[int, str]


class AngleSpectrum(NamedTuple):
    """The results are a Fourier series in an angle.

    Attributes:
        n_frequencies: The number R of positive frequencies.
        spacing: The frequencies are `spacing * (0, ..., R)`.
        reason: The bound that gave R, in words for the shift plan.
    """

    n_frequencies: int
    spacing: int
    reason: str

    @property
    def varies(self) -> bool:
        """Whether the results can depend on the angle at all."""
        return self.n_frequencies > 0


class LossPolynomial(NamedTuple):
    """The results are a polynomial in a transmission t, or in sqrt(t).

    Attributes:
        degree: The polynomial's degree.
        in_amplitude: Whether its variable is sqrt(t), as it is where the lossy light interferes.
        reason: The bound that gave the degree, in words for the shift plan.
    """

    degree: int
    in_amplitude: bool
    reason: str

    @property
    def varies(self) -> bool:
        """Whether the results can depend on the transmission at all."""
        return self.degree > 0


#: How the results can depend on one parameter.
Spectrum = AngleSpectrum | LossPolynomial


def _photons(count: int) -> str:
    return "1 photon" if count == 1 else f"{count} photons"


class _Bounds:
    def __init__(
        self, circuit: Circuit, measurements: Sequence[Measurement], reductions: Collection[str]
    ) -> None:
        self.circuit, self.reductions = circuit, reductions
        self.readings = readings(circuit, measurements)
        self.total = circuit.max_photons()
        self.degree = max(reading.degree(-1, 0) for reading in self.readings)
        self.reaching = cache(circuit.max_photons)
        self.future = cache(self._future)
        conditions = [mode for condition in circuit.conditions for mode in condition.modes]
        read = {mode for measurement in measurements for mode in measurement.modes} | set(
            conditions
        )
        self.notes = (
            (mask_of(frozenset(conditions)), "a herald or post-selection reads its light"),
            (mask_of(circuit.unresolved & read), "a click has the full spectrum"),
        )

    def _future(self, cone: int, only: int) -> Bound:
        top, by_degree = 0, True
        for reading in self.readings:
            degree = reading.degree(cone, only)
            bound = min(degree, reading.photons(cone, only, self.total)) if degree else 0
            if bound > top:
                top, by_degree = int(bound), bound == degree
            if top >= min(self.degree, self.total):
                break
        if not top:
            return 0, "future cone: no reading depends on this phase"
        if by_degree:
            return top, f"future cone: the observable has degree {top} there"
        lost = ", lost ones included" if (cone & ~only) >> len(self.circuit.wires) else ""
        return top, f"future cone: at most {_photons(top)} can end there{lost}"

    def _past(self, cone: Cone, confined: int) -> Bound:
        count = max(min(self.reaching(cone.reach, confined), cone.present), 0)
        if count:
            return count, f"past cone: {_photons(count)} can reach it"
        return 0, f"past cone: {'its photon number is fixed' if cone.reach else 'it is dark'}"

    def phase(self, cone: Cone) -> Bound:
        """The top frequency of a common phase on the cone's modes."""
        found = []
        if "past_cone" in self.reductions:
            found.append(self._past(cone, cone.confined))
        if "degree" in self.reductions and self.degree <= self.total:
            found.append((int(self.degree), f"degree: the observable has degree {self.degree}"))
        if "future_cone" in self.reductions:
            found.append(self.future(cone.future, cone.only))
        found.append((self.total, f"no reduction: the circuit holds {_photons(self.total)}"))
        count, reason = min(found, key=lambda bound: bound[0])
        for mask, note in self.notes if count else ():
            if mask & cone.future & ~cone.only:
                reason += f"; {note}"
        return count, reason

    def angle(self, cones: list[Cone]) -> AngleSpectrum:
        phases = [(int(abs(cone.scale)), *self.phase(cone)) for cone in cones if cone.scale]
        if len(phases) == 1:
            scale, count, reason = phases[0]
            return AngleSpectrum(count, scale, reason)
        joint = [cone for cone in cones if not cone.scale]
        opposite = len(phases) == 2 and sum(cone.scale for cone in cones) == 0
        if joint and opposite and self.phase(joint[0])[0] == 0:
            # (+x, -x) is (2x, 0) up to a common phase, which nothing sees.
            scale, count, reason = min(phases, key=lambda phase: phase[1])
            return AngleSpectrum(
                count, 2 * scale, f"{reason}; a common phase on its pair is unseen"
            )
        active = [phase for phase in phases if phase[1]] or phases[:1]
        spacing = gcd(*(scale for scale, _, _ in active))
        reason = " + ".join(dict.fromkeys(reason for _, _, reason in active))
        if len(active) > 1:
            reason += f"; it drives {len(active)} phases, whose frequencies add"
        return AngleSpectrum(sum(s * count for s, count, _ in active) // spacing, spacing, reason)

    def transmission(self, cone: Cone) -> LossPolynomial:
        found = [(self.total, f"no reduction: the circuit holds {_photons(self.total)}")]
        if "past_cone" in self.reductions:
            found.insert(0, self._past(cone, 0))
        for name, modes in (("future_cone", cone.future), ("degree", -1)):
            order = max(reading.half_order(modes) for reading in self.readings)
            if name in self.reductions and order <= self.total:
                text = f"{name.replace('_', ' ')}: the observable has degree {order}"
                found.insert(0, (int(order), text))
        count, reason = min(found, key=lambda bound: bound[0])
        if self.phase(cone)[0] == 0:
            return LossPolynomial(count, False, f"{reason}; a polynomial in the transmission")
        return LossPolynomial(2 * count, True, f"{reason}; a polynomial in its square root")


def spectra(
    circuit: Circuit,
    measurements: Sequence[Measurement],
    slots: Sequence[int],
    reductions: Collection[str] = REDUCTIONS,
) -> dict[int, Spectrum]:
    """The spectrum of each slot, shared by all linear pieces of the measurements.

    The bounds hold at every value of the other parameters, so they serve mixed derivatives too.
    """
    bounds = _Bounds(circuit, measurements, reductions)
    cones = light_cones(circuit, frozenset(slots))
    return {
        slot: bounds.transmission(cones[slot][0])
        if circuit.steps[cones[slot][0].index].kind == LOSS
        else bounds.angle(cones[slot])
        for slot in slots
    }


def unreduced_circuits(circuit: Circuit, slots: Sequence[int]) -> int:
    """The circuits of a gradient in `slots`, if every photon counts for every parameter."""
    scales: dict[int, list[int]] = {slot: [] for slot in slots}
    for step in circuit.steps:
        if step.kind == PHASE and step.parameter_index in scales:
            scales[step.parameter_index].append(int(abs(step.scale)))
    top = circuit.max_photons()
    # A slot that drives no phase is a transmission, whose polynomial takes one more point.
    counts = (2 * top * sum(s) // gcd(*s) if s else 2 * top + 1 for s in scales.values())
    return sum(counts) if top else 0
