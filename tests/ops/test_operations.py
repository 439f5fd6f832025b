"""Gates, meshes and observables: their definitions, and their manners as PennyLane operators."""

import copy
import itertools
import pickle

import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import INTERFACES, distribution, hom, jacobian, node, trainable, weights
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm
from scipy.stats import unitary_group

import pennylane_fockgrad as fg
from pennylane_fockgrad.model.steps import COUPLER, PHASE, Step
from pennylane_fockgrad.ops.base import Gate

U3 = unitary_group.rvs(3, random_state=2)
HOP = qml.BoseWord({(0, 0): "+", (1, 1): "-"})
GATES = [
    fg.PhaseShifter(0.3, 0),
    fg.Coupler([0, 1]),
    fg.MZI(0.3, 0.4, [2, 0]),
    fg.Beamsplitter(0.3, 0.4, [1, 2]),
    fg.Interferometer(U3, [2, 0, 1]),
    fg.PhaseEncoding([0.1, 0.2], [2, 1]),
    fg.RectangularMesh(weights(fg.RectangularMesh, 3), range(3)),
    fg.TriangularMesh(weights(fg.TriangularMesh, 3), range(3)),
    fg.LoopMesh([[0.1, 0.2]], range(3), lengths=[2]),
]
OTHERS = [
    fg.FockState([1, 0], [0, 1], indistinguishability=0.9, g2=0.01),
    fg.FockSuperposition({(1, 0): 0.6, (0, 2): 0.8j}, [0, 1]),
    fg.Loss(0.8, [0, 1]),
    fg.Loss([0.8, 0.9], [0, 1]),
    fg.Threshold([0, 1]),
    fg.Herald([1], 0),
    fg.PostSelect(1, [0, 1]),
    fg.Number(0),
    fg.FockProjector([1, 0], [0, 1]),
    fg.Parity([0, 1]),
    fg.StateProjector({(1, 0): 0.5**0.5, (0, 1): 0.5**0.5}, [0, 1]),
    fg.DiagonalObservable({(1,): 2.0}, 0),
    fg.DiagonalObservable(sum, [0, 1]),
    fg.BoseObservable(HOP + HOP.adjoint(), [0, 1]),
]


def matrix_of(ops, n_wires=3):
    return fg.unitary(node(lambda: ([qml.apply(op) for op in ops], qml.probs())[1], n_wires))()


@pytest.mark.parametrize("op", GATES + OTHERS, ids=lambda op: op.name)
def test_valid_pennylane_operators(op):
    # PennyLane's check of differentiation runs on a qubit device. That of program capture binds
    # zeros for all parameters, and capture is not supported.
    qml.ops.functions.assert_valid(op, skip_differentiation=True, skip_capture=True)
    for clone in (copy.deepcopy(op), pickle.loads(pickle.dumps(op))):
        assert clone == op
        assert hash(clone) == hash(op)


@pytest.mark.parametrize("op", GATES, ids=lambda op: op.name)
def test_adjoints_and_decompositions(op):
    matrix = matrix_of([op])
    assert_allclose(matrix_of([qml.adjoint(op)]), matrix.conj().T, atol=1e-14)
    assert_allclose(matrix_of([qml.adjoint(op, lazy=False), op]), np.eye(3), atol=1e-14)
    if op.has_decomposition:
        assert_allclose(matrix_of(op.decomposition()), matrix, atol=1e-14)


@pytest.mark.parametrize(
    ("mesh", "settings", "pairs"),
    [
        (fg.RectangularMesh, {}, [(0, 1), (2, 3), (1, 2), (0, 1), (2, 3), (1, 2)]),
        (fg.TriangularMesh, {}, [(0, 1), (1, 2), (0, 1), (2, 3), (1, 2), (0, 1)]),
        (fg.LoopMesh, {}, [(0, 1), (1, 2), (2, 3), (0, 2), (1, 3)]),
        (fg.LoopMesh, {"lengths": [3, 2]}, [(0, 3), (0, 2), (1, 3)]),
    ],
)
def test_mesh_layouts(mesh, settings, pairs):
    w = np.random.default_rng(0).normal(size=mesh.shape(4, **settings))
    expected = oracle.Oracle(4, [("MZI", pair) for pair in pairs], w.ravel()).U
    assert_allclose(matrix_of([mesh(w, range(4), **settings)], 4), expected, atol=1e-14)


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("order", [1, 2])
def test_unitary_is_differentiable(interface, order):
    ops = [("MZI", [0, 1]), ("Interferometer", [2, 0, 1], U3), ("~Beamsplitter", [2, 1])]
    unitary = fg.unitary(node(lambda x: (oracle.queue(ops, x), qml.probs())[1], 3))
    x = np.array([0.1, 0.5, 0.9, 1.3])

    def expected(x):
        return oracle.Oracle(3, ops, x).U[1].imag

    found = jacobian(lambda x: qml.math.imag(unitary(x)[1]), x, interface, order)
    slope = (lambda x: oracle.jacobian(expected, x)) if order == 2 else expected
    assert_allclose(found, oracle.jacobian(slope, x), atol=1e-8)


def test_unitary_of_a_batch_with_loss():
    unitary = fg.unitary(node(lambda x: (hom(x), fg.Loss(0.25, 1), qml.probs())[2]))
    expected = [np.diag([1, 0.5]) @ oracle.beamsplitter(x, 0) for x in (0.1, 0.2)]
    assert_allclose(unitary(np.array([0.1, 0.2])), expected, atol=1e-14)


def test_mesh_weights():
    rng = np.random.default_rng(0)
    cases = [unitary_group.rvs(size, random_state=rng) for size in (2, 3, 4, 5, 8, 17)]
    cases += [np.eye(4)[list(order)] for order in itertools.permutations(range(4))]
    cases += [[[1j]], np.eye(7), np.eye(6)[::-1], block_diag(U3, -1, U3), np.diag([1, 1j, -1])]
    cases += [expm(1e-9j * np.ones((5, 5))), rng.permutation(block_diag(U3, np.eye(2)))]
    for U in cases:
        w, phases = fg.mesh_weights(U)
        wires = range(len(U))
        found = matrix_of([fg.RectangularMesh(w, wires), fg.PhaseEncoding(phases, wires)], len(U))
        assert_allclose(found, U, atol=1e-13)


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("measure", [qml.probs, qml.state, lambda: qml.expval(fg.Number(0))])
@pytest.mark.parametrize("inverse", [False, True])
def test_the_adjoint_differentiates_a_matrix(interface, measure, inverse):
    def circuit(x):
        """A path of unitaries, written with arithmetic that every framework has."""
        like = x[0] * (1 + 0j)
        A, B = (
            qml.math.convert_like(M, like)
            for M in (U3 @ np.diag([1, 0, 0]), U3 @ np.diag([0, 1, 1]))
        )
        U = A * qml.math.exp(1j * x[0]) + B * qml.math.exp(1j * x[1])
        fg.FockState([2, 1, 0], range(3))
        fg.Interferometer(U3, range(3))
        (qml.adjoint(fg.Interferometer) if inverse else fg.Interferometer)(U, range(3))
        fg.Coupler([0, 1])
        return measure()

    qnode, x = node(circuit, 3, "best"), np.array([0.4, 1.1])

    def real(x):
        result = qnode(x)
        return qml.math.real(result * (1 + 2j))

    assert_allclose(jacobian(real, x, interface), oracle.jacobian(real, x), atol=1e-9)
    with pytest.raises(fg.FockgradError, match="mesh_weights|qml.state"):
        jacobian(lambda x: qml.math.real(node(circuit, 3)(x)), x, interface)


def test_algebra_of_observables():
    n0, n1 = fg.Number("a"), fg.Number("b")
    observables = {
        n0**3 - 2 * n1 + 1.5: lambda a, b: a**3 - 2 * b + 1.5,
        (n0 + 2 * n1) ** 2 @ fg.Parity("a"): lambda a, b: (a + 2 * b) ** 2 * (-1) ** a,
        qml.dot([0.5, -1], [n0 @ n1, qml.Identity("a")]): lambda a, b: a * b / 2 - 1,
        qml.Hamiltonian([2, 3], [fg.FockProjector([1], "b"), n0]): lambda a, b: (
            2 * (b == 1) + 3 * a
        ),
        fg.DiagonalObservable({(2, 1): 4}, ["b", "a"]) @ n1: lambda a, b: 8 * (b == 2),
    }

    def circuit(measure):
        fg.FockState([2, 1], ["a", "b"])
        fg.MZI(0.4, 0.2, ["a", "b"])
        return measure()

    qnode = node(circuit)
    chances = distribution(qnode, qml.probs)
    for observable, function in observables.items():
        values = np.array([function(*outcome) for outcome in chances])
        mean, square = (np.dot(list(chances.values()), values**k) for k in (1, 2))
        found = qnode(lambda o=observable: (qml.expval(o), qml.var(o)))
        assert_allclose(found, [mean, square - mean**2], atol=1e-11)


def test_unequal_numbers_of_ladder_operators():
    pair = qml.BoseWord({(0, 0): "+", (1, 0): "+"})

    def circuit(x):
        fg.FockSuperposition({(0,): 0.6, (2,): 0.8}, 0)
        fg.PhaseShifter(x, 0)
        return qml.expval(fg.BoseObservable(pair + pair.adjoint(), 0))

    qnode, size = node(circuit), 2 * 0.48 * np.sqrt(2)
    assert fg.shift_plan(qnode)(0.3).entries[0].frequencies == (1, 2)
    assert qnode(0.3) == pytest.approx(size * np.cos(0.6))
    assert qml.grad(qnode)(trainable(0.3)) == pytest.approx(-2 * size * np.sin(0.6))


def test_a_symmetrised_product_that_does_not_commute():
    hop, n0 = fg.BoseObservable(HOP + HOP.adjoint(), [0, 1]), fg.Number(0)

    def circuit(observable):
        fg.FockState([1, 0], [0, 1])
        fg.Beamsplitter(0.3, wires=[0, 1])
        return qml.expval(observable)

    assert node(circuit)(hop @ n0 + n0 @ hop) == pytest.approx(np.sin(0.6))
    with pytest.raises(fg.FockgradError, match="Hermitian"):
        node(circuit)(hop @ n0)


def new_gate(*steps):
    return type("Twist", (Gate,), {"param_names": ("angle",), "steps": lambda _: list(steps)})


@pytest.mark.parametrize("method", ["gpsr", "adjoint"])
def test_a_new_gate_is_only_its_steps(method):
    gate = new_gate(Step(PHASE, (1,), 0, -2), Step(COUPLER, (0, 1)), Step(PHASE, (0,), 0, 3, 0.7))

    def circuit(x, new=True):
        hom(0.4)
        if new:
            gate(x, wires=[0, 1])
        else:
            oracle.queue(
                [("PhaseShifter", 1), ("Coupler", [0, 1]), ("PhaseShifter", 0)],
                [-2 * x, 3 * x + 0.7],
            )
        fg.Coupler([0, 1])
        return qml.probs()

    qnode = node(circuit, 2, method)
    expected = oracle.jacobian(lambda x: qnode(x[0], False), [0.3], 5e-4)[:, 0]
    assert_allclose(qml.jacobian(qnode)(trainable(0.3)), expected, atol=1e-10)
    assert_allclose(fg.unitary(qnode)(0.3), fg.unitary(qnode)(0.3, False), atol=1e-14)
    exported = fg.to_perceval(qnode)(0.3).unitary_circuit().compute_unitary()
    assert_allclose(exported, fg.unitary(qnode)(0.3), atol=1e-12)


@pytest.mark.parametrize("step", [Step(PHASE, (0,), 0, 1.5), Step(PHASE, (0,), offset=0.7)])
def test_steps_that_shift_rules_cannot_handle(step):
    with pytest.raises(fg.FockgradError, match="Twist: `steps`"):
        node(lambda: (new_gate(step)(0.1, wires=0), qml.probs())[1])()
