"""The spectrum of each parameter, as the least of three bounds.

With n photons, a result is a Fourier series in a phase with frequencies up to n. Three reductions
can lower that: fewer photons can reach the phase (its past light cone), the observable has a low
degree, or little is read where its light ends (its future light cone).
"""

from collections.abc import Collection, Sequence
from functools import cache
from math import gcd
from operator import itemgetter
from typing import NamedTuple

from ..lowering.measurements import Measurement
from ..model.circuit import Circuit, Parameter
from ..model.feed_forward import BranchCondition
from ..model.steps import LOSS, PHASE
from .degree import mask_of, monomials
from .light_cones import Cone, light_cones

REDUCTIONS = ("past_cone", "degree", "future_cone")

#: A top frequency or a degree, and the reason for it in words.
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


class QualityPolynomial(LossPolynomial):
    """The results are a polynomial in the probability that a quality of a source sets.

    `in_amplitude` is true of `indistinguishability`, whose square root is that probability.
    """


class AmplitudeForm(NamedTuple):
    """The results, times the input's squared norm, are quadratic in a part of an amplitude."""

    reason: str = "a Hermitian form: each circuit counts with its squared norm"

    @property
    def varies(self) -> bool:
        """Whether the results can depend on the amplitude at all."""
        return True


#: How the results can depend on one parameter.
Spectrum = AngleSpectrum | LossPolynomial | AmplitudeForm


_count_of = itemgetter(0)  # Of a `Bound`.


@cache
def _photons(count: int) -> str:
    return "1 photon" if count == 1 else f"{count} photons"


class _Bounds:
    """The bounds that one circuit and its measurements put on any light cone."""

    def __init__(
        self, circuit: Circuit, measurements: Sequence[Measurement], reductions: Collection[str]
    ) -> None:
        self.circuit, self.reductions = circuit, reductions
        self.monomials = monomials(circuit, measurements)
        self.total = circuit.max_photons()
        self.degree = max(monomial.degree(-1, 0) for monomial in self.monomials)
        self.past = cache(self._past)
        self.future = cache(self._future)
        self.unreduced = self.total, f"no reduction: the circuit holds {_photons(self.total)}"
        self.by_degree: list[Bound] = []
        if "degree" in reductions and self.degree <= self.total:
            self.by_degree = [
                (int(self.degree), f"degree: the observable has degree {self.degree}")
            ]
        guards = [each for each in circuit.conditions if isinstance(each, BranchCondition)]
        driving = frozenset(mode for each in guards for mode in each.modes)
        conditioned = frozenset(m for c in circuit.conditions if c not in guards for m in c.modes)
        read = conditioned.union(driving, *(measurement.modes for measurement in measurements))
        unresolved = frozenset(m for m in read if not circuit.detectors[m].keeps_degree)
        clicks = frozenset(m for m in unresolved if circuit.detectors[m].max_reading == 1)
        # Why a bound is no lower, for a phase whose light can reach these modes.
        self.notes = (
            (mask_of(conditioned), "a herald or post-selection reads its light"),
            (mask_of(driving), "a `qml.cond` reads its light"),
            (mask_of(clicks), "a click has the full spectrum"),
            (mask_of(unresolved - clicks), "an imperfect count has the full spectrum"),
        )

    def _future(self, cone: int, only: int) -> Bound:
        """Bound a phase that feeds the outputs `cone`, and that alone feeds `only`."""
        top, by_degree = 0, True
        for monomial in self.monomials:
            degree = monomial.degree(cone, only)
            bound = min(degree, monomial.photons(cone, only, self.total)) if degree else 0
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

    def _past(self, reach: int, confined: int, present: int) -> Bound:
        """Bound a phase by how much the number of photons in it can vary."""
        count = max(min(self.circuit.max_photons(reach, confined), present), 0)
        if count:
            return count, f"past cone: {_photons(count)} can reach it"
        return 0, f"past cone: {'its photon number is fixed' if reach else 'it is dark'}"

    def phase(self, cone: Cone) -> Bound:
        """Return the top frequency of a common phase on the cone's modes."""
        found = []
        if "past_cone" in self.reductions:
            found.append(self.past(cone.reach, cone.confined, cone.present))
        found += self.by_degree
        if "future_cone" in self.reductions:
            found.append(self.future(cone.future, cone.only))
        count, reason = min([*found, self.unreduced], key=_count_of)
        for mask, note in self.notes if count else ():
            if mask & cone.future & ~cone.only:
                reason += f"; {note}"
        return count, reason

    def angle(self, cones: list[Cone]) -> AngleSpectrum:
        """Return the spectrum of an angle, given the cones of all the phases that it drives."""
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
        """Return the polynomial of a transmission that acts on the cone's modes."""
        found = [self.unreduced]
        if "past_cone" in self.reductions:
            found.insert(0, self.past(cone.reach, 0, cone.present))
        for name, modes in (("future_cone", cone.future), ("degree", -1)):
            order = max(monomial.half_order(modes) for monomial in self.monomials)
            if name in self.reductions and order <= self.total:
                text = f"{name.replace('_', ' ')}: the observable has degree {order}"
                found.insert(0, (int(order), text))
        count, reason = min(found, key=_count_of)
        if self.phase(cone)[0] == 0:
            return LossPolynomial(count, False, f"{reason}; a polynomial in the transmission")
        return LossPolynomial(2 * count, True, f"{reason}; a polynomial in its square root")

    def quality(self, parameter: Parameter) -> QualityPolynomial:
        """Return the polynomial of a quality, which each photon of its source meets once."""
        count = _photons_with(self.circuit, parameter)
        count, reason = min(
            [(count, f"its source has {_photons(count)}"), *self.by_degree], key=_count_of
        )
        is_root = parameter.name == "indistinguishability"
        variable = {"g2": "the chance of a second photon", "brightness": "the chance of a photon"}
        reason += f"; a polynomial in {variable.get(parameter.name, 'its square root')}"
        return QualityPolynomial(count, is_root, reason)


def _photons_with(circuit: Circuit, quality: Parameter) -> int:
    """Return the number of photons whose source has this parameter."""
    key = quality.name, quality.start
    return sum(s.photons for s in circuit.sources if s.drive and key in s.drive.indices)


def _qualities(circuit: Circuit) -> dict[int, Parameter]:
    return {p.start: p for p in circuit.parameters if p.kind == "quality"}


def _of_sum(parts: Sequence[Spectrum]) -> Spectrum:
    """Return a spectrum that holds for a sum of results with these spectra in one parameter."""
    varying = [part for part in parts if part.varies]
    if losses := [part for part in varying if isinstance(part, LossPolynomial)]:
        root = any(part.in_amplitude for part in losses)
        degree, _, reason = max(
            part._replace(degree=part.degree * (1 + (root and not part.in_amplitude)))
            for part in losses
        )
        return LossPolynomial(degree, root, reason)
    if angles := [part for part in varying if isinstance(part, AngleSpectrum)]:
        spacing = gcd(*(part.spacing for part in angles))
        top = max(angles, key=lambda part: part.n_frequencies * part.spacing)
        return AngleSpectrum(top.n_frequencies * top.spacing // spacing, spacing, top.reason)
    return parts[0]


def _of_branches(
    circuit: Circuit,
    measurements: Sequence[Measurement],
    indices: Sequence[int],
    reductions: Collection[str],
) -> dict[int, Spectrum]:
    """Return the spectra of a circuit with feed-forward, whose results are sums over branches."""
    qualities = _qualities(circuit)
    parts: dict[int, list[Spectrum]] = {index: [] for index in indices if index not in qualities}
    for branch in circuit.branches:
        driven = parts.keys() & {step.parameter_index for step in branch.steps}
        for index, spectrum in spectra(branch, measurements, list(driven), reductions).items():
            parts[index].append(spectrum)
    reason = "it acts on no light, whatever the readings"
    losses = {step.parameter_index for step in circuit.steps if step.kind == LOSS}
    for index, own in parts.items():
        own.append(
            LossPolynomial(0, False, reason) if index in losses else AngleSpectrum(0, 1, reason)
        )
    # A quality's degree is at most its source's photons, whether or not that source fires.
    bounds = _Bounds(circuit, measurements, reductions)
    return {i: _of_sum(parts[i]) if i in parts else bounds.quality(qualities[i]) for i in indices}


def spectra(
    circuit: Circuit,
    measurements: Sequence[Measurement],
    indices: Sequence[int],
    reductions: Collection[str] = REDUCTIONS,
) -> dict[int, Spectrum]:
    """Return the spectrum of each of the parameter `indices`.

    It holds for all the unnormalised quantities behind the measurements, and at every value of the
    other parameters, so it serves mixed derivatives too.

    Args:
        circuit: The circuit.
        measurements: What is measured at its end.
        indices: Positions of angles and transmissions in the parameter vector.
        reductions: Which of the `REDUCTIONS` to use.
    """
    if amplitudes := {i for each in circuit.embeddings for i in each.indices}.intersection(indices):
        rest = spectra(circuit, measurements, sorted(set(indices) - amplitudes), reductions)
        return {index: AmplitudeForm() if index in amplitudes else rest[index] for index in indices}
    if circuit.feed_forward:
        return _of_branches(circuit, measurements, indices, reductions)
    bounds = _Bounds(circuit, measurements, reductions)
    cones = light_cones(circuit, frozenset(indices))

    def spectrum(own: list[Cone]) -> Spectrum:
        if not own:
            return AngleSpectrum(0, 1, "a global phase: no reading depends on it")
        is_loss = circuit.steps[own[0].position].kind == LOSS
        return bounds.transmission(own[0]) if is_loss else bounds.angle(own)

    qualities = _qualities(circuit)
    return {
        index: bounds.quality(qualities[index]) if index in qualities else spectrum(cones[index])
        for index in indices
    }


def unreduced_circuits(circuit: Circuit, indices: Sequence[int]) -> int:
    """Count the circuits of a gradient in `indices`, if every photon counts for each of them."""
    driven = {step.parameter_index for step in circuit.steps}
    scales: dict[int, list[int]] = {index: [] for index in indices if index in driven}
    for step in circuit.steps:
        if step.kind == PHASE and step.parameter_index in scales:
            scales[step.parameter_index].append(int(abs(step.scale)))
    top = circuit.max_photons()
    # A parameter that drives no phase is a transmission, whose polynomial takes one more point.
    counts = (2 * top * sum(s) // gcd(*s) if s else 2 * top + 1 for s in scales.values())
    qualities = (p for index, p in _qualities(circuit).items() if index in indices)
    # With second photons, the polynomial of a brightness has twice the degree.
    nodes = (_photons_with(circuit, p) * (1 + (p.name == "brightness")) + 1 for p in qualities)
    amplitudes = sum(index in each.indices for each in circuit.embeddings for index in indices)
    return (sum(counts) + sum(nodes) if top else 0) + 2 * amplitudes
