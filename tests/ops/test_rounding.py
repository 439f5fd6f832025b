"""Rounded unitaries and states count as exact ones, and lossy or wrong ones are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import perceval as pcvl
import pytest
import torch
from helpers import node, weights
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, dft, hadamard, polar
from scipy.stats import ortho_group, unitary_group

import pennylane_fockgrad as fg

U = unitary_group.rvs(3, random_state=5)
H = np.array([[1, 1], [1, -1]])


def interfere(matrix):
    size = np.shape(matrix)[-1]
    fg.FockState([1], 0)
    fg.Interferometer(matrix, range(size))
    return qml.probs()


def applied(matrix):
    return np.asarray(fg.unitary(node(interfere))(matrix))


def of_mzis(pairs, size):
    def circuit():
        for angles, pair in zip(weights(fg.RectangularMesh, size), pairs):
            fg.MZI(*angles, pair)
        return qml.probs()

    return fg.unitary(node(circuit, size))()


@pytest.mark.parametrize("decimals", range(3, 8))
def test_typed_unitaries(decimals):
    rng = np.random.default_rng(decimals)
    exact = [H / 2**0.5, dft(3, "sqrtn"), dft(7, "sqrtn"), hadamard(8) / 8**0.5]
    exact += [g.rvs(n, random_state=rng) for g in (unitary_group, ortho_group) for n in (2, 5, 20)]
    for matrix in exact:
        typed = matrix.round(decimals)
        found = applied(typed)
        assert_allclose(found.conj().T @ found, np.eye(len(found)), atol=1e-13)
        assert_allclose(found, polar(typed)[0], atol=1e-13 if typed.all() else 2 * 10.0**-decimals)


@pytest.mark.parametrize(
    "typed",
    [
        0.577 * dft(3),
        [[0.707, 0.707107], [0.7071, -(0.5**0.5)]],
        [[0.866, 0.5], [-0.5, 0.866]],
        np.asmatrix(U.round(4)),
        U.round(4).astype(np.complex64),
        np.stack([U.round(3), U, U.T.round(6)]),
        (H / 2**0.5).astype(np.float16),
        torch.tensor(H / 2**0.5).bfloat16(),
        jnp.array(ortho_group.rvs(4, random_state=1), jnp.bfloat16),
    ],
    ids=lambda typed: type(typed).__name__,
)
def test_other_ways_to_round(typed):
    numbers = np.array(typed.tolist() if hasattr(typed, "tolist") else typed)
    left, _, right = np.linalg.svd(numbers)
    nearest = left @ right
    assert_allclose(applied(typed), nearest, atol=1e-13)
    assert_allclose(node(interfere)(typed), abs(nearest[..., 0]) ** 2, atol=1e-13)


@pytest.mark.parametrize("decimals", [3, 6])
@pytest.mark.parametrize("pairs", ["01 23", "01 12 23 34", "01 23 12 34 01 23"])
def test_zeros_are_kept(pairs, decimals):
    exact = of_mzis([list(map(int, pair)) for pair in pairs.split()], 5)
    found = applied(exact.round(decimals))
    assert np.array_equal(found == 0, exact == 0)
    assert_allclose(found.conj().T @ found, np.eye(5), atol=1e-13)
    assert_allclose(found, exact, atol=2 * 10.0**-decimals)


def test_a_zero_that_rounding_made_gives_way():
    exact = np.array([[1, 0.00049], [-0.00051, 1]])
    assert node(interfere)(exact.round(3)).sum() == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize(
    "matrix",
    [
        0.71 * H,
        0.706 * H,
        0.7070 * H + 0.00005 * H,
        0.99999 * U,
        (0.999 * U).round(4),
        (0.997 * unitary_group.rvs(20, random_state=1)).round(3),
        block_diag(np.eye(9), 0.999),
        0.7071 * abs(H),
        np.stack([U.round(3), 0.99 * U]),
        np.zeros((2, 2)),
        1e20 * np.eye(2),
    ],
)
def test_loss_and_mistakes_are_refused(matrix):
    with pytest.raises(fg.FockgradError, match="must be unitary.*Loss"):
        fg.Interferometer(matrix, range(matrix.shape[-1]))


def test_everywhere_that_a_matrix_is_accepted():
    def mesh(angles, phases):
        fg.RectangularMesh(angles, range(3))
        fg.PhaseEncoding(phases, range(3))
        return qml.probs()

    def imported():
        fg.from_perceval(pcvl.Unitary(0.707107 * H))
        return qml.probs()

    typed = U.round(3)
    nearest = polar(typed)[0]
    angles = fg.mesh_weights(np.asmatrix(typed))
    assert_allclose(fg.unitary(node(mesh))(*angles), nearest, atol=1e-13)
    assert_allclose(fg.unitary(node(imported))(), H / 2**0.5, atol=1e-14)
    assert_allclose(jax.jit(fg.unitary(node(interfere)))(typed), nearest, atol=1e-13)
    assert_allclose(jax.jit(node(interfere))(typed), abs(nearest[:, 0]) ** 2, atol=1e-13)


@pytest.mark.parametrize("size", [1, 2])
def test_qubit_unitaries(size):
    typed = unitary_group.rvs(2**size, random_state=3).round(4)

    @qml.qnode(qml.device("fockgrad.dualrail", wires=size))
    def circuit():
        qml.QubitUnitary(typed, range(size))
        return qml.probs()

    assert_allclose(circuit(), abs(polar(typed)[0][:, 0]) ** 2, atol=1e-10)


@pytest.mark.parametrize("size", [0.707, 0.7071, 0.707107, np.float16(0.5**0.5)])
def test_rounded_amplitudes(size):
    def circuit():
        fg.FockSuperposition({(1, 0): size, (0, 1): -size}, [0, 1])
        return qml.probs(), qml.expval(fg.StateProjector({(1, 0): size, (0, 1): -size}, [0, 1]))

    assert_allclose(np.hstack(node(circuit)()), [0.5, 0.5, 1], atol=1e-14)


@pytest.mark.parametrize("size", [0.7, 0.71, 0.706, 0.7072])
def test_amplitudes_that_rounding_does_not_explain(size):
    with pytest.raises(fg.FockgradError, match="normalised"):
        fg.FockSuperposition({(1, 0): size, (0, 1): size}, [0, 1])
