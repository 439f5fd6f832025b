"""Spectra bound the true frequencies behind any detector, with pixels and dark counts too.

The truth is a Fourier transform of permanents, weighed by each detector's response.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb, factorial, inf, prod

import numpy as np
import pennylane as qml
import pytest
from scipy.stats import unitary_group
from thewalrus import perm

import pennylane_fockgrad as fg
from pennylane_fockgrad.lowering.lower import lower
from pennylane_fockgrad.model.detectors import NUMBER_RESOLVING, ClickDetector, Detector
from pennylane_fockgrad.ops.detection import Detection
from pennylane_fockgrad.spectrum.frequencies import spectra

WIRES, SOURCES = range(4), [0, 1, 2]


@dataclass(frozen=True)
class TwoPixels(Detector):
    name = "two-pixel detector"
    max_reading = 2

    def response(self, photons):
        together = 2.0 ** (1 - photons)
        return np.array([0, together, 1 - together] if photons else [1.0])

    def photon_range(self, reading):
        return (reading, inf) if reading else (0, 0)


@dataclass(frozen=True)
class DarkCounter(Detector):
    """It counts photons, and sometimes one more."""

    name = "noisy counter"
    max_reading = inf

    def response(self, photons):
        return np.array([0] * photons + [0.7, 0.3])

    def photon_range(self, reading):
        return max(reading - 1, 0), reading


@dataclass(frozen=True)
class DarkClick(Detector):
    """It misses photons, and sometimes clicks without any."""

    name = "noisy click detector"
    max_reading = 1

    def response(self, photons):
        silent = 0.8 * 0.4**photons
        return np.array([silent, 1 - silent])

    def photon_range(self, reading):
        return 0, inf


@dataclass(frozen=True)
class Inefficient(Detector):
    name = "inefficient counter"
    max_reading = inf

    def response(self, n):
        return np.array([comb(n, k) * 0.6**k * 0.4 ** (n - k) for k in range(n + 1)])

    def photon_range(self, reading):
        return reading, inf


class Detect(Detection):
    def detectors(self):
        return [self.hyperparameters["detector"]] * len(self.wires)


def mean(matrix, detector, functions):
    """The mean of a product of one function of the reading on each of some wires."""
    total = 0.0
    for rows in combinations_with_replacement(WIRES, len(SOURCES)):
        counts = [rows.count(wire) for wire in WIRES]
        weight = abs(perm(matrix[np.ix_(rows, SOURCES)])) ** 2 / prod(map(factorial, counts))
        for wire, function in functions.items():
            weight *= sum(p * function(r) for r, p in enumerate(detector.response(counts[wire])))
        total += weight
    return total


def equals(value):
    return lambda reading: reading == value


def requests(rng):
    """Yield (heralds, measurement, the functions of readings whose means it needs)."""
    a, b, c = rng.permutation(4)[:3].tolist()
    pattern = rng.integers(2, size=4).tolist()
    yield [], qml.expval(fg.Number(a)), {a: float}
    yield [], qml.var(fg.Number(a)), {a: np.square}
    for wires in ([a, b], [a, b, c], list(WIRES)):
        readings = pattern[: len(wires)]
        functions = dict(zip(wires, map(equals, readings)))
        yield [], qml.expval(fg.FockProjector(readings, wires)), functions
    heralded = {a: equals(pattern[0]), b: equals(pattern[1]), c: float}
    yield [fg.Herald(pattern[:2], [a, b])], qml.expval(fg.Number(c)), heralded


@pytest.mark.parametrize(
    "detector",
    [NUMBER_RESOLVING, ClickDetector(), TwoPixels(), DarkCounter(), DarkClick(), Inefficient()],
    ids=lambda detector: detector.name,
)
def test_no_frequency_is_missed(detector):
    rng, tight = np.random.default_rng(0), set()
    for size in (2, 2, 3, 3, 4):
        before, after = unitary_group.rvs(4, random_state=rng), np.eye(4, dtype=complex)
        after[:size, :size] = unitary_group.rvs(size, random_state=rng)
        operations = [
            fg.FockState([1, 1, 1], SOURCES),
            fg.PhaseShifter(0.0, 0),  # Parameter 0, which nothing can see.
            fg.Interferometer(before, WIRES),
            fg.PhaseShifter(0.0, 0),  # Parameter 33, after the matrix's 32 numbers.
            fg.Interferometer(after, WIRES),
            Detect(wires=WIRES, detector=detector),
        ]
        phases = np.exp(2j * np.pi * np.arange(8) / 8)
        matrices = [after @ np.diag([phase, 1, 1, 1]) @ before for phase in phases]
        for heralds, measurement, functions in requests(rng):
            lowered = lower(qml.tape.QuantumScript(operations + heralds, [measurement]), WIRES)
            found = spectra(lowered.circuit, lowered.measurements, [0, 33])
            curve = [mean(matrix, detector, functions) for matrix in matrices]
            top = np.flatnonzero(abs(np.fft.rfft(curve)) > 1e-12).max(initial=0)
            assert not found[0].varies
            assert top <= found[33].n_frequencies, (size, measurement, found[33].reason)
            if top == found[33].n_frequencies:
                tight.add(top)
    assert tight >= {0, 1} or tight >= {0, 3}  # The bounds are reached, so they are not vacuous.


@pytest.mark.parametrize(
    ("detector", "note"), [(DarkClick(), "a click has"), (TwoPixels(), "an imperfect count has")]
)
def test_the_reason_names_the_kind_of_reading(detector, note):
    operations = [fg.FockState([1, 1], [0, 1]), fg.Coupler([0, 1]), fg.PhaseShifter(0.0, 0)]
    operations += [fg.Coupler([0, 1]), Detect(wires=[0], detector=detector)]
    lowered = lower(qml.tape.QuantumScript(operations, [qml.expval(fg.Number(0))]))
    spectrum = spectra(lowered.circuit, lowered.measurements, [0])[0]
    assert spectrum.n_frequencies == 2
    assert note in spectrum.reason
