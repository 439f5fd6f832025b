"""A gate that is defined here by its steps alone, with constant parts, works everywhere."""

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
import pytest
from helpers import node, trainable
from numpy.testing import assert_allclose
from scipy.stats import unitary_group
from thewalrus import perm

import pennylane_fockgrad as fg
from pennylane_fockgrad.model.steps import LOSS, PHASE, Step
from pennylane_fockgrad.ops.base import Gate
from pennylane_fockgrad.ops.gates import TwoModeGate

SWAP = np.array([[0, 1], [1, 0]])
THIRD = np.array([[1, -(2**0.5) * 1j], [2**0.5, 1j]]) / 3**0.5  # Not its own transpose.
COUPLER = np.array([[1, 1j], [1j, 1]]) / 2**0.5
LAST = unitary_group.rvs(3, random_state=1)


class Swap(TwoModeGate):
    def steps(self):
        return [Step.constant_matrix((0, 1), SWAP)]


class Third(TwoModeGate):
    def steps(self):
        return [Step.constant_matrix((0, 1), THIRD)]


class Mixed(TwoModeGate):
    param_names = ("x",)

    def steps(self):
        return [
            Step.constant_phase(1, 0.4),
            Step.constant_matrix((0, 1), THIRD),
            Step(PHASE, (0,), 0),
            Step.constant_phase(0, 0.7),
            Step.constant_matrix((1, 0), THIRD),
        ]


def mixed(x):
    first, second = np.diag(np.exp([0, 0.4j])), np.diag(np.exp([1j * (x + 0.7), 0]))
    return SWAP @ THIRD @ SWAP @ second @ THIRD @ first


# For each gate: how to make it from an angle and wires, and its matrix.
GATES = {
    "swap": (lambda x, wires: Swap(wires=wires), lambda x: SWAP),
    "third": (lambda x, wires: Third(wires=wires), lambda x: THIRD),
    "mixed": (lambda x, wires: Mixed(x, wires=wires), mixed),
}


def on(wires, block):
    matrix = np.eye(3, dtype=complex)
    matrix[np.ix_(wires, wires)] = block
    return matrix


@pytest.fixture(params=[(name, inverted) for name in GATES for inverted in (False, True)], ids=str)
def case(request):
    """A circuit with the gate on distant, reversed wires, and the circuit's matrix."""
    name, inverted = request.param
    make, block = GATES[name]

    def circuit(x, decomposed=False):
        fg.FockState([1, 1, 1], wires=range(3))
        fg.Coupler([0, 1])
        fg.PhaseShifter(x[0], 0)
        with qml.QueuingManager.stop_recording():
            gate = qml.adjoint(make(x[1], [2, 0])) if inverted else make(x[1], [2, 0])
            parts = gate.decomposition() if decomposed else [gate]
        for part in parts:
            qml.apply(part)
        fg.Interferometer(LAST, range(3))
        return qml.expval(fg.FockProjector([2, 0, 1], wires=range(3)))

    def matrix(x):
        gate = on([2, 0], block(x[1]).conj().T if inverted else block(x[1]))
        before = np.diag(np.exp([1j * x[0], 0, 0])) @ on([0, 1], COUPLER)
        return LAST @ gate @ before

    return circuit, matrix


X = np.array([0.3, 1.1])


@pytest.mark.parametrize("method", ["gpsr", "adjoint", fg.gpsr], ids=["gpsr", "adjoint", "tapes"])
def test_results_and_gradients(case, method):
    circuit, matrix = case

    def probability(x):
        return abs(perm(matrix(x)[[0, 0, 2]])) ** 2 / 2

    slopes = [(probability(X + step) - probability(X - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    qnode = node(circuit, 3, method)
    assert abs(slopes[0]) > 1e-3
    assert_allclose(qnode(X), probability(X), atol=1e-12)
    assert_allclose(qml.grad(qnode)(trainable(X)), slopes, atol=1e-8)


@pytest.mark.parametrize("decomposed", [False, True])
def test_unitary_and_decomposition(case, decomposed):
    circuit, matrix = case
    assert_allclose(fg.unitary(node(circuit, 3))(X, decomposed), matrix(X), atol=1e-12)


def test_export(case):
    circuit, matrix = case
    exported = fg.to_perceval(node(circuit, 3))(X).unitary_circuit().compute_unitary()
    assert_allclose(exported, matrix(X), atol=1e-12)


@pytest.mark.parametrize("wrap", [lambda gate: gate, qml.adjoint], ids=["plain", "adjoint"])
def test_picture(wrap):
    def circuit(x):
        fg.FockState([1, 1], wires=[0, 1])
        wrap(Swap(wires=[0, 1]))
        wrap(Mixed(x, wires=[0, 1]))
        return qml.probs()

    ax = fg.plot.circuit(node(circuit, 2))(trainable(0.3))
    plt.close(ax.figure)
    marks = {artist.get_gid(): len(artist.get_offsets()) for artist in ax.collections}
    assert [patch.get_gid() for patch in ax.patches].count("matrix") == 2
    assert [lines.get_gid() for lines in ax.collections].count("crossing") == 1
    assert (marks["fixed phase"], marks["trainable phase"]) == (2, 1)


class Cycle(Gate):
    def steps(self):
        return [Step.constant_matrix((0, 1, 2), np.eye(3)[:, [1, 2, 0]])]  # 0 to 1, 1 to 2, 2 to 0.


@pytest.mark.parametrize(
    ("gate", "photons"),
    [
        (lambda: Swap(wires=[0, 1]), 2),
        (lambda: Third(wires=[0, 1]), 3),
        (lambda: Cycle(wires=range(3)), 4),
        (lambda: qml.adjoint(Cycle(wires=range(3))), 2),
    ],
)
def test_past_cones_follow_the_zeros_of_a_constant_matrix(gate, photons):
    def circuit(x):
        fg.FockState([1, 2, 4, 0], wires=range(4))
        gate()
        fg.Coupler([0, 3])
        fg.PhaseShifter(x, 0)
        fg.Coupler([0, 3])
        return qml.probs()

    (entry,) = fg.shift_plan(node(circuit, 4), reductions=["past_cone"])(0.3).entries
    assert entry.frequencies == tuple(range(1, photons + 1))


@pytest.mark.parametrize(("gate", "frequencies"), [(Swap, ()), (Third, (1,))])
def test_future_cones_follow_them_too(gate, frequencies):
    def circuit(x):
        fg.FockState([1, 1], wires=[0, 1])
        fg.Coupler([0, 1])
        fg.PhaseShifter(x, 0)
        gate(wires=[0, 1])
        return qml.expval(fg.Number(0))

    (entry,) = fg.shift_plan(node(circuit, 2))(0.3).entries
    assert entry.frequencies == frequencies


def gate_of(kind, *steps):
    members = {"param_names": ("x",), "param_kind": kind, "steps": lambda self: steps}
    return type("New", (Gate,), members)


def test_a_gate_says_that_its_parameter_is_a_transmission():
    steps = Step.constant_matrix((0, 1), THIRD), Step(LOSS, (0,), 0)
    tap = gate_of("transmission", *steps, Step.constant_matrix((0, 1), THIRD))

    def circuit(t, wrap=lambda gate: gate):
        fg.FockState([1, 0], wires=[0, 1])
        wrap(tap(t, wires=[0, 1]))
        return qml.expval(fg.Number(0))

    qnode = node(circuit, 2)  # Its result is |sqrt(t) - 2i|^2 / 9.
    assert_allclose(qnode(0.64), 4.64 / 9)
    assert_allclose(qml.grad(qnode)(trainable(0.64)), 1 / 9)
    with pytest.raises(fg.FockgradError, match=r"New: `x` must be in \[0, 1\]"):
        qnode(1.2)
    with pytest.raises(fg.FockgradError, match="New is not unitary"):
        qnode(0.5, qml.adjoint)


DRIVEN = Step(PHASE, (0,), 0)
LOSSY = Step(LOSS, (0,), 0)


@pytest.mark.parametrize(
    ("gate", "message"),
    [
        (gate_of("angle", LOSSY), "`param_kind` 'angle'"),
        (gate_of("transmission", DRIVEN), "`param_kind` 'transmission'"),
        (gate_of("transmission", LOSSY, LOSSY), "distinct modes"),
        (gate_of("transmission", LOSSY, Step.constant_matrix((0, 1), SWAP), LOSSY), "adjacent"),
        (gate_of("angle", DRIVEN, Step.constant_matrix((0, 1), np.eye(3))), r"shape \(3, 3\)"),
        (gate_of("angle", DRIVEN, Step.constant_matrix((0, 1), 0.9 * SWAP)), "must be unitary"),
    ],
)
def test_steps_that_would_give_wrong_results_are_refused(gate, message):
    with pytest.raises(fg.FockgradError, match=message):
        node(lambda: (gate(0.5, wires=[0, 1]), qml.probs())[1], 2)()
