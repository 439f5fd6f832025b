"""Real sources together with feed-forward, measured optics, detectors and batches of inputs."""

import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import node, trainable
from numpy.testing import assert_allclose

import pennylane_fockgrad as fg

POINT = np.array([0.8, 0.1, 0.6, 0.4])  # The three qualities, and an angle.
STATES = np.array([[1, 0], [0.6, 0.8], [0.8, 0.6j]])


def source(x, states):
    return (
        "FockState",
        [0, 1, 2],
        [1, 1, 1],
        x[0],
        x[1],
        x[2],
        *([] if states is None else [states]),
    )


@pytest.mark.parametrize("states", [None, STATES])
def test_feed_forward(states):
    front = [("Coupler", [0, 1]), ("Threshold", [0])]

    def circuit(x):
        oracle.queue([source(x, states), *front], [])
        qml.cond(fg.measure(0) == 1, fg.Beamsplitter)(x[3], 0.0, wires=[1, 2])
        return qml.expval(fg.Number(1) @ fg.Number(2))

    def expected(x):
        branches = [("Herald", [0], [0])], [("Herald", [0], [1]), ("Beamsplitter", [1, 2])]
        product = "Polynomial", [1, 2], [([0, 1], 1.0)]
        ops = ([source(x, states), *front, *each] for each in branches)
        return sum(oracle.moments(3, each, [x[3], 0.0], product)[1] for each in ops)

    assert node(circuit)(POINT) == pytest.approx(expected(POINT), abs=1e-12)
    slopes = oracle.jacobian(node(circuit), POINT)
    for method in ("adjoint", "gpsr", "edge-shift"):
        assert_allclose(qml.grad(node(circuit, 3, method))(trainable(POINT)), slopes, atol=1e-9)


@pytest.mark.parametrize("states", [None, STATES])
def test_a_measured_matrix_and_an_uneven_coupler(states):
    matrix = np.array([[0.5, 0.3j], [0.2, -0.7]])

    def circuit(x):
        oracle.queue([source(x, states)], [])
        fg.Coupler(wires=[0, 1], reflectivity=x[3])
        fg.TransferMatrix(matrix * x[4] + x[5] * np.eye(2), wires=[1, 2])
        fg.Coupler(wires=[0, 1])
        return qml.expval(fg.DiagonalObservable(oracle.generic, wires=range(3)))

    qnode, x = node(circuit, 3, "best"), np.array([*POINT, 0.9, 0.1])
    assert_allclose(qml.grad(qnode)(trainable(x)), oracle.jacobian(qnode, x), atol=1e-9)


def test_a_source_that_is_fired_again():
    def retried(x, **options):
        fg.FockState([1], wires=0, brightness=x[0])
        seen = fg.measure(0)
        qml.cond(seen == 0, fg.FockState)([1], wires=0, brightness=x[1], **options)
        return qml.expval(fg.Number(0))  # (1 - x[0]) x[1]

    for method in ("adjoint", "gpsr"):
        assert_allclose(qml.grad(node(retried, 1, method))(trainable([0.3, 0.6])), [-0.6, 0.7])
    assert_allclose(node(retried)([[0.3, 1.0], [0.6, 0.5]]), [0.42, 0], atol=1e-15)
    assert_allclose(fg.gpsr(node(retried))(trainable([0.3, 0.6])), [-0.6, 0.7])
    assert_allclose(fg.gpsr(node(lambda b: retried([0.3, b])))(trainable(0.6)), 0.7)
    with pytest.raises(fg.UnsupportedError, match="`overlaps`"):
        node(retried)([0.3, 0.6], overlaps=[[1]])


@pytest.mark.parametrize("states", [None, STATES])
def test_real_detectors_and_a_photon_filter(states):
    def circuit(x):
        oracle.queue([source(x, states)], [])
        fg.Beamsplitter(x[3], 0.2, wires=[0, 1])
        fg.Coupler(wires=[1, 2])
        fg.Detector(range(3), efficiency=0.8, dark_count=0.01, pixels=2)
        fg.PostSelect(at_least=2, wires=range(3))
        return qml.expval(fg.Number(0))

    slopes = oracle.jacobian(node(circuit), POINT)
    for method in ("adjoint", "edge-shift"):
        assert_allclose(qml.grad(node(circuit, 3, method))(trainable(POINT)), slopes, atol=1e-9)


def test_a_batch_of_inputs():
    def circuit(x, occupations):
        fg.FockState(occupations, [0, 1], indistinguishability=x[0], g2=x[1], brightness=x[2])
        fg.Beamsplitter(x[3], 0.2, wires=[0, 1])
        return qml.expval(fg.Parity(0))

    qnode, inputs = node(circuit, 2, "best"), [[0, 0], [1, 0], [2, 1]]
    each = [oracle.jacobian(lambda x, row=row: qnode(x, row), POINT) for row in inputs]
    assert_allclose(qml.jacobian(qnode, 0)(trainable(POINT), inputs), each, atol=1e-9)


def test_dual_rail_observables():
    def bell(x, **options):
        fg.FockState([1, 0, 1, 0], wires=range(4), g2=x[1], brightness=x[2], **options)
        fg.Beamsplitter(x[3], 0.0, wires=[0, 1])
        fg.Coupler(wires=[2, 3])
        fg.Coupler(wires=[1, 2])
        return qml.expval(fg.DualRail(qml.X(0) @ qml.X(1), [(0, 1), (2, 3)]))

    mixed = node(lambda x: bell(x, indistinguishability=x[0]), 4, "best")
    assert node(bell)(POINT, overlaps=[[1, 0.8**0.5], [0.8**0.5, 1]]) == pytest.approx(mixed(POINT))
    assert_allclose(qml.grad(mixed)(trainable(POINT)), oracle.jacobian(mixed, POINT), atol=1e-9)
