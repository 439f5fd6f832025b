"""Choosing the fewest frequencies of each angle whose rule has a bias within the tolerance.

Moving an angle by s turns the state into sum_m exp(i m s) chi_m. For an observable with values in
[-1, 1], the result's Fourier coefficient of frequency k is then at most b_k, the sum over m of
|chi_m| |chi_(m + k)|. A rule that is too short mistakes k for some r(k), so its bias is at most the
sum over k > 0 of 2 b_k |k - r(k)|.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...model.arrays import FloatArray
from ...model.circuit import Circuit
from ...model.factors import Factor, LadderFactor, NumberFactor, SumFactor
from ...model.features import LINEAR_OPTICS, READOUT, describe, features_of
from ...model.sources import Source
from ...model.steps import COUPLER, HERALD, LOSS, MATRIX, PHASE, SOURCE, StepKind
from ...spectrum.frequencies import AngleSpectrum, Spectrum
from ..request import PlanRequest
from .bridges import unseen_angles
from .photon_numbers import NumberBounds, Site, arrival_chances, number_bounds

#: The physics that the proof covers. Steps and sources are listed here on purpose: that the engines
#: learn a new kind does not extend the proof.
_PROVED = (
    {feature for feature in LINEAR_OPTICS | READOUT if not isinstance(feature, StepKind)}
    | {PHASE, COUPLER, MATRIX, LOSS, SOURCE, HERALD, Source}
    | {"Source.mode", "Source.photons", "Source.p_indistinguishable", "Source.p_second_photon"}
)


class Truncation(NamedTuple):
    """What the tolerance makes of one parameter's rule.

    Attributes:
        n_frequencies: How many of its frequencies the rule keeps, or None to keep it exact.
        error_bound: The bias at most, in units of half the observable's range.
        reason: The decision in words, for the plan.
    """

    n_frequencies: int | None
    error_bound: float
    reason: str

    @classmethod
    def exact(cls, why: str) -> "Truncation":
        """Return the decision to keep the exact rule."""
        return cls(None, 0.0, f"kept exact: {why}")


class _Drive(NamedTuple):
    """How an angle acts: as `scale` times itself on one mode, or oppositely on two sites."""

    scale: int
    sites: tuple[Site, ...]


def _unbounded(factor: Factor, circuit: Circuit) -> bool:
    if isinstance(factor, NumberFactor):
        return bool(np.isinf(circuit.detectors[factor.modes[0]].max_reading))
    if isinstance(factor, SumFactor):
        return any(_unbounded(each, circuit) for term, _ in factor.terms for each in term)
    return isinstance(factor, LadderFactor)


def _obstacle(request: PlanRequest, parameters: FloatArray) -> str | None:
    """Return why no rule of this request may be truncated, if that is so."""
    circuit, kinds = request.circuit, {each.kind for each in request.measurements}
    factors = (f for each in request.measurements for term in each.polynomial for f in term)
    if "var" in kinds:
        return "no bound is proved for a variance"
    if circuit.conditioned and kinds != {"success"}:
        return "no bound is proved for a heralded or post-selected result"
    if any(_unbounded(factor, circuit) for factor in factors):
        return "the observable's range grows with the photons"
    if circuit.superpositions:
        return "no bound is proved for a superposed input"
    if circuit.input_batches:
        return "no bound is proved for a batch of inputs"
    if unknown := features_of(circuit, ()) - _PROVED:
        return f"no bound is proved with {describe(unknown)}"
    if not np.isfinite(parameters).all():
        return "the bound needs the values of all parameters"
    return None


def _drive(circuit: Circuit, positions: Sequence[int]) -> _Drive | None:
    """Recognise the phases of one angle, at these `positions`, as a case of the proof."""
    first, last = circuit.steps[positions[0]], circuit.steps[positions[-1]]
    modes = set(first.modes)
    if len(positions) > 1:
        # Opposite phases side by side, or on one mode around a gate that joins it to one other.
        span = circuit.steps[positions[0] : positions[-1] + 1]
        modes = {mode for step in span for mode in step.modes}
        lossless = all(step.kind in (PHASE, COUPLER, MATRIX) for step in span)
        placed = len(span) == 2 or first.modes == last.modes
        opposite = len(positions) == 2 and first.scale == -last.scale
        if not (opposite and placed and lossless and len(modes) == 2):
            return None
    return _Drive(int(abs(first.scale)), tuple(Site(positions[0], mode) for mode in sorted(modes)))


@lru_cache(maxsize=8)
def aliasing_errors(top: int, rule: str) -> FloatArray:
    """Return |k - r(k)| at [R, k], where the `rule` for R frequencies takes frequency k for r(k).

    Both R and k run from 0 to `top`.
    """
    kept, k = np.ogrid[: top + 1, : top + 1]
    if rule == "modified":  # A triangle wave between -R and R.
        answers = kept - np.abs((k + kept) % np.maximum(4 * kept, 1) - 2 * kept)
    else:  # A sawtooth.
        answers = (k + kept) % (2 * kept + 1) - kept
    return np.abs(k - answers).astype(float)


def _coefficient_bounds(bounds: NumberBounds, rows: Sequence[int]) -> FloatArray:
    """Return b_0, b_1, ... of a drive whose sites have these `rows` in `bounds`."""
    if len(rows) == 1:
        norms = np.sqrt(bounds.exactly[rows[0]])
    else:  # The phase can wind m times one way only if that way's mode holds m photons.
        up, down = np.sqrt(bounds.at_least[list(rows)])
        norms = np.concatenate([down[:0:-1], up])
    return np.correlate(norms, norms, "full")[len(norms) - 1 :]


def _biases(
    circuit: Circuit,
    parameters: FloatArray,
    drives: Mapping[int, _Drive],
    spectra: Mapping[int, AngleSpectrum],
    rule: str,
) -> dict[int, FloatArray]:
    """Bound each angle's bias at one parameter vector, for each R from 0 up to the exact rule's."""
    sites = [site for drive in drives.values() for site in drive.sites]
    rows = {site: row for row, site in enumerate(sites)}
    bounds = number_bounds(circuit.sources, arrival_chances(circuit, parameters, sites))
    errors = aliasing_errors(max(spectra[index].n_frequencies for index in drives), rule)
    biases: dict[int, FloatArray] = {}
    for index, drive in drives.items():
        size, spacing = spectra[index].n_frequencies + 1, spectra[index].spacing
        coefficients = _coefficient_bounds(bounds, [rows[site] for site in drive.sites])
        # The spectrum has shown all other coefficients to be 0.
        present = coefficients[:: spacing // drive.scale][:size]
        biases[index] = 2 * spacing * errors[:size, : len(present)] @ present
    return biases


def _shortest(biases: FloatArray, tolerance: float) -> Truncation:
    kept, top = int(np.argmax(biases <= tolerance)), len(biases) - 1
    if kept == top:
        return Truncation.exact("no shorter rule is proved")
    return Truncation(kept, float(biases[kept]), f"tolerance: the rule keeps {kept} of {top}")


def truncations(
    request: PlanRequest,
    spectra: Mapping[int, Spectrum],
    parameters: FloatArray,
    tolerance: float,
    rule: str,
) -> dict[int, Truncation]:
    """Decide the rule of the first derivative in each parameter of `spectra` that matters.

    Args:
        request: The circuit and its measurements.
        spectra: The exact spectrum of each parameter, by its index.
        parameters: Shape (batch, n_parameters). One rule meets the tolerance in every sample.
        tolerance: The bias allowed, in units of half the observable's range.
        rule: "modified" or "dirichlet".
    """
    circuit, varying = request.circuit, [i for i, spectrum in spectra.items() if spectrum.varies]
    if why := _obstacle(request, parameters):
        return dict.fromkeys(varying, Truncation.exact(why))
    coherent = frozenset(mode for each in request.measurements for mode in each.coherent_modes)
    unseen = unseen_angles(circuit, coherent)
    angles = {i: each for i in varying if isinstance(each := spectra[i], AngleSpectrum)}
    for parameter in circuit.reflectivities:  # The chain rule would multiply the bias.
        angles.pop(parameter.start, None)
    positions = defaultdict(list)
    for position, step in enumerate(circuit.steps):
        if step.parameter_index in angles:
            positions[step.parameter_index].append(position)
    drives = {i: drive for i in angles.keys() - unseen if (drive := _drive(circuit, positions[i]))}
    worst: dict[int, FloatArray] = {}
    for sample in np.unique(parameters, axis=0) if drives else ():
        found = _biases(circuit, sample, drives, angles, rule)
        worst = {index: np.maximum(each, worst.get(index, 0)) for index, each in found.items()}
    unproved = Truncation.exact("no bound is proved for this kind of parameter")
    flat = Truncation(0, 0.0, "tolerance: its slope is 0, since it lies on no closed path")
    others = {index: flat if index in unseen else unproved for index in varying}
    return others | {index: _shortest(biases, tolerance) for index, biases in worst.items()}
