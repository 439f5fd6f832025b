"""`fg.unitary` of gates that hold constant phases and constant matrices."""

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import node
from numpy.testing import assert_allclose
from scipy.stats import unitary_group

import pennylane_fockgrad as fg
from pennylane_fockgrad.model.steps import PHASE, Step
from pennylane_fockgrad.ops.base import Gate

BLOCK = unitary_group.rvs(2, random_state=3)


class Fixed(Gate):
    def steps(self):
        return [Step.constant_phase(0, 0.4), Step.constant_matrix((2, 0), BLOCK)]


class Mixed(Gate):
    param_names = ("angle",)

    def steps(self):
        return [Step(PHASE, (0,), 0, 2, 0.1), Step.constant_phase(1, -0.7), *Fixed.steps(self)]


def fixed_matrix():
    block = np.eye(3, dtype=complex)
    block[np.ix_([2, 0], [2, 0])] = BLOCK
    return block @ np.diag(np.exp([0.4j, 0, 0]))


def mixed_matrix(x):
    return fixed_matrix() @ np.diag(np.exp([1j * (2 * x + 0.1), -0.7j, 0]))


def unitary_of(gate):
    def circuit(*args):
        gate(*args, wires=range(3))
        return qml.probs()

    return fg.unitary(node(circuit, 3))


def test_a_circuit_without_parameters():
    assert_allclose(unitary_of(Fixed)(), fixed_matrix(), atol=1e-14)


@pytest.mark.parametrize("array", [np.array, qml.numpy.array, torch.tensor, jax.numpy.array])
def test_constant_steps_are_shared_by_a_batch_and_inverted_by_adjoint(array):
    x = np.array([0.3, -1.2])
    expected = np.array([mixed_matrix(angle) for angle in x])
    assert_allclose(unitary_of(Mixed)(array(x)), expected, atol=1e-14)
    inverse = expected.conj().transpose(0, 2, 1)
    assert_allclose(unitary_of(qml.adjoint(Mixed))(array(x)), inverse, atol=1e-14)


def test_the_derivative_passes_through_constant_steps():
    slope = jax.jacfwd(unitary_of(Mixed))(0.3)
    assert_allclose(slope, mixed_matrix(0.3) @ np.diag([2j, 0, 0]), atol=1e-14)
