"""The circuits that one pair of modes takes at an edge.

The probe of modes i < j is B(s, phi) = exp(i s (e^{i phi} |j><i| + e^{-i phi} |i><j|)). The pair's
*slope* z is defined by d/ds f = Re(z e^{i phi}) at s = 0. A result f is a polynomial on the sphere
with polar angle 2s and azimuth phi. Its degree decides the rule, and so does a symmetry under
swapping the two modes, which leaves only the even harmonics. Every degree here is an upper bound.
"""

from collections import defaultdict
from collections.abc import Hashable
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from ...model.arrays import ComplexArray, FloatArray
from ...model.conditions import BoundsCondition, HeraldCondition, TotalCondition
from ...model.factors import Factor, NumberFactor, ParityFactor, ProjectorFactor
from ...model.reach import union
from ...spectrum.degree import mask_of, monomials
from ..request import PlanRequest
from ..rules import modified_rule
from .geometry import Geometry, final_reach


class PairRule(NamedTuple):
    """The slope of a pair as a sum over probes: z = sum_k weights[k] f(angles[k], phases[k]).

    Attributes:
        angles, phases: The s and the phi of each probe.
        weights: Shape (circuits,).
        reason: What decided the rule, in words for the plan.
    """

    angles: FloatArray
    phases: FloatArray
    weights: ComplexArray
    reason: str


@cache
def pair_rule(degree: int, symmetric: bool) -> PairRule:
    """Return the rule for a result of this degree, which may be `symmetric` under a swap."""
    reason = f"degree {degree}" + (", and a swap changes nothing" if symmetric else "")
    if degree == 1 and not symmetric:
        phases = 2 * np.pi * np.arange(3) / 3
        turns = np.exp(-1j * phases).astype(complex)
        return PairRule(np.full(3, np.pi / 4), phases, 4 / 3 * turns, reason)
    along = modified_rule(degree // 2, 4) if symmetric else modified_rule(degree, 2)
    angles, weights = along.nodes[0], along.weights[0, 0]
    phases = np.repeat([0, np.pi / 2], len(angles))
    both = np.concatenate([weights, -1j * weights], dtype=complex)
    return PairRule(np.tile(angles, 2), phases, both, reason)


class PairRules(Protocol):
    """The rules of the pairs at one edge.

    Attributes:
        active: The mask of the modes of which a pair must hold one, or else its slope is 0.
        coherent: The mask of the modes whose phase a measurement can see at this edge.
    """

    active: int
    coherent: int

    def rule(self, first: int, second: int) -> PairRule:
        """Return the rule of two modes that can be probed."""


class SourceRules:
    """At the sources, the degree is at most the pair's photons, and at most the observable's."""

    coherent = 0

    def __init__(self, request: PlanRequest, geometry: Geometry) -> None:
        circuit = request.circuit
        self._degree = max(each.degree(-1, 0) for each in monomials(circuit, request.measurements))
        self._photons = {source.mode: source.max_photons for source in circuit.sources}
        self._inputs = {
            source.mode: (source._replace(mode=0), geometry.outer_losses[source.mode])
            for source in circuit.sources
        }
        # Sources of a batch of inputs can be swapped only if they agree in every sample.
        self._samples = {
            circuit.sources[source].mode: (number, column)
            for number, batch in enumerate(circuit.input_batches)
            for source, column in zip(batch.sources, zip(*batch.patterns))
        }
        self.active = mask_of(list(self._photons))
        self._overlaps = np.array(circuit.overlaps)
        self._origins = np.repeat([source.mode for source in circuit.sources], circuit.photons)

    def _same_overlaps(self, first: int, second: int) -> bool:
        """Say whether the Gram matrix stays as it is when two equal sources swap their photons."""
        if not self._overlaps.size:
            return True
        order, ones, others = (
            np.arange(len(self._origins)),
            self._origins == first,
            self._origins == second,
        )
        order[ones], order[others] = order[others], order[ones]
        return np.array_equal(self._overlaps[np.ix_(order, order)], self._overlaps)

    def rule(self, first: int, second: int) -> PairRule:
        photons = self._photons.get(first, 0) + self._photons.get(second, 0)
        symmetric = self._inputs.get(first) == self._inputs.get(second)
        symmetric &= self._samples.get(first) == self._samples.get(second)
        symmetric = symmetric and self._same_overlaps(first, second)
        return pair_rule(int(min(photons, self._degree)), symmetric)


def _role(factor: Factor, column: int) -> Hashable:
    """Return a value that two of the factor's modes share only if they can be swapped in it."""
    if type(factor) is ProjectorFactor:
        return factor.pattern[column]
    return None if type(factor) is ParityFactor else column


def _readers(request: PlanRequest) -> dict[int, list[Hashable]]:
    """Return what reads each mode, and how. Swapping two modes with equal lists changes nothing.

    Each term counts by itself, since its coefficient may be trainable.
    """
    readers: dict[int, list[Hashable]] = defaultdict(list)
    for condition in request.circuit.conditions:
        for mode in condition.modes:
            if type(condition) is HeraldCondition:
                readers[mode].append(("herald", condition.reading))
            else:
                sums = type(condition) in (TotalCondition, BoundsCondition)
                readers[mode].append(condition if sums else mode)
    for number, measurement in enumerate(request.measurements):
        for mode in () if measurement.polynomial else measurement.modes:
            readers[mode].append(mode)
        for position, term in enumerate(measurement.polynomial):
            for place, factor in enumerate(term):
                for column, mode in enumerate(factor.modes):
                    role = () if type(factor) is NumberFactor else (place, _role(factor, column))
                    readers[mode].append((number, position, role))
    return dict(readers)


class DetectorRules:
    """At the detectors, the degree is at most the observable's on the pair, and its photons."""

    def __init__(self, request: PlanRequest, geometry: Geometry) -> None:
        self._circuit = circuit = request.circuit
        self._losses = geometry.outer_losses
        self._monomials = monomials(circuit, request.measurements)
        self._reach = final_reach(circuit.steps, len(circuit.wires))
        self._photons = cache(circuit.max_photons)
        self._readers = _readers(request)
        self.active = mask_of(list(self._readers))
        self.coherent = union(mask_of(each.coherent_modes) for each in request.measurements)

    def _output(self, mode: int) -> object:
        return self._readers.get(mode), self._circuit.detectors[mode], self._losses[mode]

    def rule(self, first: int, second: int) -> PairRule:
        lossy = bool(self._losses[first] or self._losses[second])
        # As in a light cone, a bit beyond those of the modes stands for the lost photons.
        cone = 1 << first | 1 << second | lossy << len(self._losses)
        most, degree = self._photons(self._reach[first] | self._reach[second]), 0
        for monomial in self._monomials:
            if (own := monomial.degree(cone, 0)) > degree:
                photons = monomial.photons(cone, 0, self._photons())
                degree = max(degree, int(min(own, photons, most)))
            if degree == most:
                break
        return pair_rule(degree, self._output(first) == self._output(second))
