"""`fg.DualRail`: qubit observables on the user's own optics."""

import copy
import pickle
import warnings
from functools import partial

import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import jacobian, node, trainable
from pennylane import X, Y, Z

import pennylane_fockgrad as fg

PAIRS = [(0, 1), (2, 3)]
ANGLES = np.array([0.4, 0.9, 0.7, -0.5])
MATRIX = np.random.default_rng(0).normal(size=(4, 8)).view(complex)
MATRIX += MATRIX.conj().T
close = partial(np.testing.assert_allclose, rtol=0, atol=1e-9)


def rail(observable):
    return fg.DualRail(observable, PAIRS)


def bell(angle=np.pi / 4, **source):
    """A Hadamard on |0>, then the post-selected CNOT."""
    fg.FockState([1, 0, 1, 0], range(4), **source)
    fg.Beamsplitter(angle, 0.0, [0, 1])
    fg.Beamsplitter(np.pi / 4, 0.0, [2, 3])
    for wires in [0, 4], [1, 3], [2, 5]:
        fg.Coupler(wires, reflectivity=1 / 3)
    fg.Beamsplitter(-np.pi / 4, 0.0, [2, 3])
    fg.PhaseShifter(np.pi, 3)


@pytest.mark.parametrize("device", ["fockgrad.fock", "fockgrad.perceval"])
def test_a_bell_pair_of_imperfect_photons(device):
    @qml.qnode(qml.device(device, wires=6))
    def circuit():
        bell(indistinguishability=0.9)
        return *(qml.expval(rail(P(0) @ P(1))) for P in (Z, X, Y)), fg.success_probability()

    close(circuit(), [9 / 11, 9 / 11, -9 / 11, 11 / 90])


# Against the amplitudes of the oracle.

MIXING = [("FockState", [0, 2], [1, 1]), ("MZI", [0, 1]), ("Coupler", [2, 3]), ("MZI", [1, 2])]
MIXING += [("Coupler", [0, 1])]


def qubit_state(x):
    U = oracle.Oracle(4, MIXING, x).U  # The two sources enter the last modes.
    outputs = [[4, 1], [5, 3]]
    state = [oracle.perm(U[np.ix_([a, b], [4, 5])]) for a in outputs[0] for b in outputs[1]]
    return np.array(state) / np.linalg.norm(state)


def moments(observable, x):
    state, matrix = qubit_state(x), qml.matrix(observable, wire_order=[0, 1])
    mean = (state.conj() @ matrix @ state).real
    return np.array([mean, np.linalg.norm(matrix @ state) ** 2 - mean**2])


def measuring(measure, **options):
    def circuit(x, *args):
        oracle.queue(MIXING, x)
        return measure(*args)

    return node(circuit, 4, **options)


OBSERVABLES = {
    "word": lambda: Y(1) @ X(0),
    "sum": lambda: qml.Hamiltonian([0.5, -1.2, 0.3, 2.0], [X(0) @ Y(1), Z(0), X(1), qml.I(0)]),
    "matrix": lambda: qml.Hermitian(MATRIX, [1, 0]),
    "bits": lambda: qml.Projector([1, 0], [1, 0]),
    "state": lambda: qml.Projector(np.array([0.6, 0, 0, 0.8j]), [0, 1]),
    "product": lambda: qml.Hadamard(1) @ qml.Projector([1], 0),
}


@pytest.mark.parametrize("name", OBSERVABLES)
def test_means_and_variances(name):
    make = OBSERVABLES[name]
    qnode = measuring(lambda: (qml.expval(rail(make())), qml.var(rail(make()))))
    close(qnode(ANGLES), moments(make(), ANGLES))
    close(np.array(qnode(np.array([ANGLES, -ANGLES]).T))[:, 1], moments(make(), -ANGLES))


def test_sums_and_products_with_photonic_observables():
    def measure(kind):
        first, second = fg.DualRail(X("a"), {"a": (0, 1)}), fg.DualRail(Y(0), [(2, 3)])
        whole = 2 * first @ second + first @ fg.Number(3) - fg.Number(1) + (first + second) ** 2
        return kind(whole)

    one = partial(qml.Projector, [1])
    same = 2 * X(0) @ Y(1) + X(0) @ one(1) - one(0) + (X(0) + Y(1)) ** 2
    with pytest.raises(fg.UnsupportedError, match="both rotated"):
        measuring(measure)(ANGLES, qml.var)  # The square holds X(0) times a count on its pair.
    close(measuring(measure)(ANGLES, qml.expval), moments(same, ANGLES)[0])


def test_the_condition_holds_for_every_measurement():
    qnode = measuring(
        lambda: (qml.expval(rail(X(0))), qml.probs(), qml.probs(op=rail(X(1) @ Z(0))))
    )
    mean, counted, rotated = qnode(ANGLES)
    state = qubit_state(ANGLES)
    close(mean, moments(X(0), ANGLES)[0])
    close(counted, abs(state) ** 2)
    close(rotated, abs(qml.Hadamard.compute_matrix() @ state.reshape(2, 2).T).ravel() ** 2)
    labels = fg.outcomes(qnode)(ANGLES)
    assert labels[0] is None and labels[1][1] == labels[2][1] == (1, 0, 0, 1)


def test_rotations_stand_between_the_loss_and_the_detectors():
    before = [("FockState", [0, 2, 4], [1, 1, 1], 0.8, 0.1), ("MZI", [0, 1]), ("Coupler", [1, 2])]
    before += [("Coupler", [2, 4]), ("Coupler", [2, 3]), ("Loss", [1]), ("Herald", [4], [1])]
    clicks, x = ("Threshold", [0, 1, 2, 3]), np.array([0.4, 0.9, 0.7])
    hadamard = qml.Hadamard.compute_matrix()
    after = [("Interferometer", [0, 1], hadamard), clicks]
    after += [("PostSelect", list(pair), 1) for pair in PAIRS]

    def circuit(x):
        oracle.queue([*before, clicks], x)
        return qml.expval(rail(X(0) @ Z(1))), fg.success_probability()

    success, total, _ = oracle.moments(5, before + after, x, ("Parity", [1, 3], None))
    close(node(circuit, 5)(x), [total / success, success])


@pytest.mark.parametrize(
    ("detector", "g2", "biased"),
    [
        ({"efficiency": [0.9, 0.5]}, 0.0, True),
        ({"pixels": 1}, 0.1, True),
        ({"pixels": 1, "efficiency": 0.8}, 0.0, False),
        ({"efficiency": 0.8, "dark_count": [0.1, 0.0]}, 0.1, False),
    ],
)
def test_a_word_that_depends_on_its_company_warns(detector, g2, biased):
    def circuit(*words):
        fg.FockState([1, 0, 1, 0], range(4), g2=g2)
        for theta, wires in zip(ANGLES, [[0, 1], [2, 3], [1, 2], [0, 3]]):
            fg.Beamsplitter(theta, 0.0, wires)
        fg.Detector([2, 3], **detector)
        return [qml.expval(rail(word)) for word in words]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        alone, _ = node(circuit, 4)(X(0), Z(1))
        assert not caught
        shared, _ = node(circuit, 4)(X(0), X(1))
    assert any("[(2, 3)] are unequal" in str(each.message) for each in caught) == biased
    assert (abs(alone - shared) > 1e-9) == biased


def test_shots():
    tilted = qml.Hermitian(np.array([[1, 1j], [-1j, 3]]), 1)

    def measure():
        return (
            qml.expval(rail(OBSERVABLES["sum"]())),
            qml.sample(rail(X(0) @ Y(1) + 2 * X(0))),
            qml.counts(rail(tilted)),
            qml.counts(rail(Z(0)), all_outcomes=True),
        )

    for mean, samples, counts, bits in measuring(measure, shots=[40_000] * 2)(ANGLES):
        close(mean, moments(OBSERVABLES["sum"](), ANGLES)[0], atol=0.04)
        assert set(samples.tolist()) == {-3, -1, 1, 3} and len(samples) < 40_000
        close(samples.mean(), moments(X(0) @ Y(1) + 2 * X(0), ANGLES)[0], atol=0.06)
        close(sorted(counts), tilted.eigvals())
        average = np.average(list(counts), weights=list(counts.values()))
        close(average, moments(tilted, ANGLES)[0], atol=0.04)
        assert set(bits) == {-1, 1}


# Gradients.


def hamiltonian(c):
    return qml.dot([c[0], c[1], 0.4], [X(0) @ Y(1), Z(0), X(1)])


def energy(x, kinds=(qml.expval, qml.var)):
    oracle.queue(MIXING, x)
    return tuple(kind(rail(hamiltonian(x[4:]))) for kind in kinds)


POINT = np.array([*ANGLES, 0.0, -1.2])  # A coefficient of 0 still has a slope.


@pytest.fixture(scope="module")
def slopes():
    return oracle.jacobian(lambda x: moments(hamiltonian(x[4:]), x[:4]), POINT)


@pytest.mark.parametrize(
    ("interface", "method", "device"),
    [
        ("autograd", "adjoint", "fock"),
        ("autograd", "edge-shift", "fock"),
        ("autograd", "gpsr", "perceval"),
        ("torch", "gpsr", "fock"),
        ("jax-jit", "best", "fock"),
    ],
)
def test_gradients_in_angles_and_coefficients(interface, method, device, slopes):
    qnode = qml.QNode(energy, qml.device(f"fockgrad.{device}", wires=4), diff_method=method)
    close(jacobian(lambda x: sum(qnode(x)), POINT, interface), slopes.sum(axis=0))


@pytest.mark.parametrize("transform", [fg.gpsr, fg.edge_shift])
def test_transforms(transform, slopes):
    close(transform(node(energy, 4))(trainable(POINT)), slopes)
    operations = qml.tape.make_qscript(oracle.queue)(MIXING, ANGLES).operations
    observable = rail(hamiltonian(POINT[4:]))
    tape = qml.tape.QuantumScript(operations, [qml.expval(observable), fg.success_probability()])
    tapes, combine = transform(tape)
    close(combine(qml.execute(tapes, qml.device("fockgrad.fock")))[0], slopes[0, :4])
    with pytest.raises(fg.UnsupportedError, match="Apply the transform to the QNode"):
        transform(tape.copy(measurements=[qml.var(rail(X(0) + Z(0)))]))


def test_finite_differences_and_a_trainable_matrix():
    qnode = measuring(lambda: qml.expval(rail(X(0) + Z(0))), diff_method="finite-diff")
    wanted = oracle.jacobian(lambda x: moments(X(0) + Z(0), x)[0], ANGLES)
    close(qml.grad(qnode)(trainable(ANGLES)), wanted, atol=1e-5)
    qnode = measuring(lambda s: qml.expval(rail(qml.Hermitian(s * MATRIX, [0, 1]))))
    close(
        qml.grad(qnode)(ANGLES, trainable(0.3)), moments(qml.Hermitian(MATRIX, [0, 1]), ANGLES)[0]
    )


@pytest.mark.parametrize("method", ["gpsr", "edge-shift"])
def test_the_plan_counts_what_runs(method):
    qnode = node(lambda x: energy(x, [qml.expval])[0], 4, method, shots=500)
    plan = fg.shift_plan(qnode)(trainable(POINT))
    with qml.Tracker(qnode.device) as tracker:
        qml.grad(qnode)(trainable(POINT))
    assert len(plan.entries) == 6 and "2 bases take" in repr(plan)
    assert tracker.totals["executions"] == plan.cost.circuits == plan.total_shifts + 2
    assert tracker.totals["shots"] == plan.cost.shots


# The operator itself.


def test_it_is_frozen_and_copied_exactly():
    matrix = MATRIX.copy()
    observable = rail(qml.Hermitian(matrix, [0, 1]))
    matrix *= 1 + 1e-13
    assert hash(observable) != hash(rail(qml.Hermitian(matrix, [0, 1])))
    matrix *= 2
    for other in (
        copy.deepcopy(observable),
        pickle.loads(pickle.dumps(observable)),
        qml.pytrees.unflatten(*qml.pytrees.flatten(observable)),
    ):
        assert hash(other) == hash(observable)
        found = measuring(qml.expval)(ANGLES, other)
        close(found, moments(qml.Hermitian(MATRIX, [0, 1]), ANGLES)[0])


def test_the_circuit_can_be_inspected():
    qnode = measuring(lambda: qml.expval(rail(X(0) @ Y(1))))
    assert "DualRail(XY)" in qml.draw(qnode)(ANGLES)
    plain = measuring(qml.probs)
    close(fg.unitary(qnode)(ANGLES), fg.unitary(plain)(ANGLES))
    close(fg.metric_tensor(qnode)(ANGLES), fg.metric_tensor(plain)(ANGLES))
    assert fg.to_perceval(qnode)(ANGLES).post_select_fn.has_condition
    with pytest.raises(fg.UnsupportedError, match="handles one circuit"):
        fg.fourier_series(qnode)(ANGLES)


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (lambda: qml.expval(rail(Z(2))), r"acts on the qubits \[2\]"),
        (lambda: qml.expval(rail(fg.Number(0))), "must act on qubits"),
        (lambda: qml.expval(fg.DualRail(Z(0), [0, 1])), "two wires for each qubit"),
        (lambda: qml.expval(fg.DualRail(Z(0), [(0, 1), (1, 2)])), "distinct"),
        (lambda: qml.expval(rail(Z(0)) + fg.DualRail(Z(0), [(1, 2)])), "in both of the `pairs`"),
        (lambda: qml.expval(rail(X(0)) @ rail(Y(0))), "must be Hermitian"),
        (lambda: qml.expval(rail(X(0)) + Z(0)), "PauliZ"),
        (lambda: qml.sample(rail(X(0) @ X(1) + Z(0))), "eigenbasis"),
        (lambda: (fg.PostSelect(1, [0]), qml.expval(rail(X(0))))[1], "one wire of the pair"),
        (lambda: (fg.Herald([0], [0]), qml.expval(rail(X(0))))[1], "consumed"),
    ],
)
def test_bad_input(measure, message):
    with pytest.raises(fg.FockgradError, match=message):
        measuring(measure, shots=10)(ANGLES)


def test_a_trainable_source_under_it():
    def circuit(visibility):
        bell(indistinguishability=visibility, brightness=0.5)
        return qml.expval(rail(Z(0) @ Z(1) + X(0) @ X(1)))

    close(qml.grad(node(circuit, 6))(trainable(0.9)), 4 / 1.1**2)  # Of 2 V / (2 - V).


@pytest.mark.parametrize("method", ["adjoint", "gpsr", "edge-shift"])
def test_behind_feed_forward(method):
    def circuit(x, pair=(2, 3)):
        fg.FockState([1, 0, 1, 0], range(4))
        fg.Coupler([0, 1], reflectivity=x[0])
        stayed = fg.measure(0) == 1
        qml.cond(stayed, fg.BeamsplitterMesh)(x[1:], [2, 3])
        qml.cond(stayed, fg.TransferMatrix)(0.5 * np.eye(2), [2, 3])
        return qml.expval(fg.DualRail(X(0), [pair]))

    def wanted(x):
        return 0.25 * x[0] * np.sin(2 * x[1]) / (1 - 0.75 * x[0])

    x, qnode = np.array([0.3, 0.4]), node(circuit, 4, method)
    close(qnode(x), wanted(x))
    close(jacobian(qnode, x, "autograd"), oracle.jacobian(wanted, x))
    with pytest.raises(fg.WiresError, match="`fg.measure` has already read"):
        qnode(x, pair=(0, 1))


def test_batches_of_inputs_and_patterns_and_an_embedding():
    def batched(T):
        fg.FockState([[1, 0], [0, 1]], [0, 1])
        fg.TransferMatrix(T, [0, 1])
        same_wire = fg.FockProjector([[1, 0], [0, 1]], [0, 1])
        return qml.expval(fg.DualRail(X(0), [(0, 1)]) + same_wire)

    def wanted(T):
        return (2 * T[0] * T[1] + np.diag(T) ** 2) / (T**2).sum(axis=0)

    T, qnode = np.array([[0.6, -0.2], [0.3, 0.5]]), node(batched, 2, "best")
    close(qnode(T), wanted(T))
    close(jacobian(qnode, T, "autograd"), oracle.jacobian(wanted, T))

    def embedded(a):
        fg.FockEmbedding([qml.math.cos(a), qml.math.sin(a)], [(1, 0), (0, 1)], [0, 1])
        return qml.expval(fg.DualRail(X(0) + Z(0), [(0, 1)]))

    close(jacobian(node(embedded, 2, "best"), 0.3, "autograd"), 2 * (np.cos(0.6) - np.sin(0.6)))
