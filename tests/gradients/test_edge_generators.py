"""The generators at both edges, against differences of the oracle's mode matrix."""

import numpy as np
import oracle
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import unitary_group
from strategies import random_case

import pennylane_fockgrad as fg
from pennylane_fockgrad.gradients.edge.generators import (
    detector_generators,
    source_columns,
    source_generators,
)
from pennylane_fockgrad.gradients.request import known_parameters
from pennylane_fockgrad.lowering.lower import lower


def lowered(function, n_wires):
    found = lower(qml.tape.make_qscript(function)(), range(n_wires))
    return found.circuit, known_parameters(found)


def dense(generators):
    size = generators.left.shape[-1]
    entries = generators.entries(*np.indices((size, size)).reshape(2, -1))
    return entries.reshape(*entries.shape[:2], size, size)


@pytest.mark.parametrize("seed", range(6))
def test_generators_are_the_logarithmic_derivatives_of_the_mode_matrix(seed):
    ops, x = (case := random_case(seed, 4, 8, set())).ops[1:], case.x
    batch = np.stack([x, x[::-1]])
    circuit, parameters = lowered(lambda: oracle.queue(ops, batch.T), 4)
    angles = [p.start for p in circuit.parameters if p.kind == "angle"]
    at_sources = dense(source_generators(circuit, parameters, angles))
    at_detectors = dense(detector_generators(circuit, parameters, angles))
    for sample, first, last in zip(batch, at_sources, at_detectors, strict=True):
        inverse = oracle.Oracle(4, ops, sample).U.conj().T
        slopes = np.moveaxis(oracle.jacobian(lambda y: oracle.Oracle(4, ops, y).U, sample), -1, 0)
        assert_allclose(first, -1j * inverse @ slopes, atol=1e-10)
        assert_allclose(last, -1j * slopes @ inverse, atol=1e-10)


@pytest.mark.parametrize("name", ["Interferometer", "~Interferometer"])
def test_a_matrix_moves_along_the_unitaries(name):
    U, K = unitary_group.rvs(2, random_state=1), np.array([[0.3, 1 - 2j], [1 + 2j, -0.8]])

    def ops(t):
        return [("Coupler", [0, 1]), (name, [2, 1], U @ expm(1j * t * K)), ("Coupler", [0, 2])]

    circuit, parameters = lowered(lambda: oracle.queue(ops(0), []), 3)
    motion = np.concatenate([(1j * U @ K).real.ravel(), (1j * U @ K).imag.ravel()])
    inverse = oracle.Oracle(3, ops(0), []).U.conj().T
    slope = oracle.slope(lambda t: oracle.Oracle(3, ops(t[0]), []).U, np.zeros(1), 0)
    pairs = (source_generators, inverse @ slope), (detector_generators, slope @ inverse)
    for generators, expected in pairs:
        found = np.tensordot(motion, dense(generators(circuit, parameters, range(8)))[0], 1)
        assert_allclose(found, -1j * expected, atol=1e-10)


def test_a_source_behind_gates_has_a_column_of_its_own():
    def late():
        fg.FockState([1], wires=[0])
        fg.Coupler(wires=[1, 2])
        fg.FockState([1], wires=[1])
        fg.PhaseShifter(0.3, wires=1)

    circuit, parameters = lowered(late, 3)
    assert source_columns(circuit) == [0, 3]
    assert_allclose(dense(source_generators(circuit, parameters, [0]))[0, 0], np.diag([0, 0, 0, 1]))
