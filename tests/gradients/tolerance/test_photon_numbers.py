"""The bounds on the photons in a mode, against the oracle and against exact arithmetic."""

from fractions import Fraction
from math import comb, factorial

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from oracle import Oracle, queue
from scipy.stats import binom
from strategies import random_case

from pennylane_fockgrad.gradients.request import known_parameters
from pennylane_fockgrad.gradients.tolerance.photon_numbers import (
    Site,
    arrival_chances,
    number_bounds,
)
from pennylane_fockgrad.lowering.lower import lower
from pennylane_fockgrad.model.sources import Source


@pytest.mark.parametrize("features", [set(), {"loss"}, {"source"}, {"source", "loss"}])
@pytest.mark.parametrize("seed", range(6))
def test_the_bounds_of_few_photons_are_the_oracles_distribution(seed, features):
    case = random_case(seed, 3, 5, features)
    # A source's sixth entry is its brightness, under which a tolerance keeps the exact rule.
    ops = [op[:5] if op[0] == "FockState" else op for op in case.ops] + [("PhaseShifter", [1])]
    x = np.append(case.x, 0.0)
    lowered = lower(qml.tape.make_qscript(queue)(ops, x), range(3))
    circuit = lowered.circuit
    site = Site(len(circuit.steps) - 1, circuit.unheralded[1])
    chances = arrival_chances(circuit, known_parameters(lowered)[0], [site])
    (exactly,), (at_least,) = number_bounds(circuit.sources, chances)
    joint = Oracle(3, ops, x).joint([1])
    expected = np.array([joint[(t,)] for t in range(len(exactly))])
    assert_allclose(exactly, expected, atol=1e-10)
    assert_allclose(at_least, expected[::-1].cumsum()[::-1], atol=1e-10)


def exact_distribution(chances):
    """For identical single photons, in rational numbers."""
    symmetric = [Fraction(1)]
    for chance in map(Fraction, chances):
        symmetric = [a + chance * b for a, b in zip([*symmetric, 0], [0, *symmetric])]
    moments = [factorial(k) * e for k, e in enumerate(symmetric)]
    terms = [
        [(-1) ** (k - t) * comb(k, t) * moments[k] for k in range(t, len(moments))]
        for t in range(len(moments))
    ]
    return np.array([float(sum(each)) for each in terms])


@pytest.mark.parametrize("photons", [20, 47, 48, 90])
@pytest.mark.parametrize("decay", [0.5, 0.9, 1.0])
def test_they_hold_where_the_alternating_sum_cancels(photons, decay):
    chances = decay ** np.arange(photons)
    chances = np.floor(chances / chances.sum() * 2**40) / 2**40
    expected = exact_distribution(chances)
    (exactly,), (at_least,) = number_bounds([Source(k, 1) for k in range(photons)], chances[None])
    assert (exactly >= expected).all()
    assert (at_least >= expected[::-1].cumsum()[::-1] * (1 - 1e-14)).all()
    assert exactly.sum() < (1.05 if photons < 50 else 1.2)  # Nor are they far too high.


@pytest.mark.parametrize("alike", [1.0, 0.6])
@pytest.mark.parametrize("chance", [0.02, 0.5, 1.0])
def test_one_bright_source_is_binomial(alike, chance):
    (exactly,), _ = number_bounds([Source(0, 70, alike)], np.array([[chance]]))
    expected = binom.pmf(np.arange(71), 70, chance)
    assert (exactly >= expected * (1 - 1e-13)).all()
    if chance < 0.1:
        assert_allclose(exactly, expected, atol=1e-9)
