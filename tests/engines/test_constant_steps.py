"""Constant phases and matrices, and their adjoints, on every engine and gradient method."""

import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import distribution, node, trainable
from numpy.testing import assert_allclose
from scipy.stats import unitary_group

import pennylane_fockgrad as fg
from pennylane_fockgrad.model.steps import PHASE, Step
from pennylane_fockgrad.ops.base import Gate

FIRST, SECOND = unitary_group.rvs(3, random_state=1), unitary_group.rvs(2, random_state=2)
X = np.array([0.4, 0.9, 0.7, 1.3, 0.2])


class Block(Gate):
    """Constant steps on both sides of a driven one."""

    param_names = ("angle",)

    def steps(self):
        return [
            Step.constant_phase(0, 0.6),
            Step.constant_matrix((2, 0, 1), FIRST),
            Step(PHASE, (1,), 0),
            Step.constant_phase(2, -1.1),
            Step.constant_matrix((1, 2), SECOND),
        ]


def circuit(x, inverted, measure):
    fg.FockState([1, 1, 1], [0, 1, 2])
    fg.Beamsplitter(x[0], x[1], [0, 1])
    (qml.adjoint(Block) if inverted else Block)(x[2], wires=[0, 1, 2])
    fg.Beamsplitter(x[3], x[4], [0, 2])
    return measure()


def expected(x, inverted):
    first, second = np.zeros((3, 3), complex), np.eye(3, dtype=complex)
    first[np.ix_([2, 0, 1], [2, 0, 1])], second[1:, 1:] = FIRST, SECOND
    block = second @ np.diag(np.exp([0, 1j * x[2], -1.1j])) @ first @ np.diag(np.exp([0.6j, 0, 0]))
    ops = [
        ("FockState", [0, 1, 2], [1, 1, 1]),
        ("Beamsplitter", [0, 1]),
        ("~" * inverted + "Interferometer", [0, 1, 2], block),
        ("Beamsplitter", [0, 2]),
    ]
    return oracle.Oracle(3, ops, np.delete(x, 2)).joint()


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize(
    ("engine", "method"),
    [(e, m) for e in ("auto", "slos", "permanent", "moments") for m in ("adjoint", "gpsr")]
    + [("staged", "gpsr"), ("walrus", "gpsr")],
)
def test_values_and_gradients(engine, method, inverted):
    def projector(x):
        return circuit(x, inverted, lambda: qml.expval(fg.FockProjector([2, 0, 1], [0, 1, 2])))

    def reference(x):
        return expected(x, inverted)[2, 0, 1]

    qnode = node(projector, 3, method, device={"engine": engine})
    assert_allclose(qnode(X), reference(X), atol=1e-12)
    assert_allclose(qml.grad(qnode)(trainable(X)), oracle.jacobian(reference, X), atol=1e-9)


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("engine", ["sampler", "slos", "staged"])
def test_shots(engine, inverted):
    qnode = node(
        lambda: circuit(X, inverted, qml.probs), 3, shots=40_000, device={"engine": engine}
    )
    found, exact = distribution(qnode), expected(X, inverted)
    assert_allclose(list(found.values()), [exact[key] for key in found], atol=0.01)
