"""Programs written for pennylane-sf, with PennyLane's own continuous-variable operations."""

import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import INTERFACES, distribution, jacobian, node, trainable
from scipy.stats import unitary_group

import pennylane_fockgrad as fg

needs_cv = pytest.mark.skipif(
    not hasattr(qml, "Beamsplitter"), reason="This PennyLane has no continuous-variable classes."
)

U3 = unitary_group.rvs(3, random_state=1)
X = np.array([0.4, 0.9, -0.7, 1.3])


def heisenberg_matrix(ops, n_wires):
    """The mode matrix, from PennyLane's own symplectic matrices on (1, x0, p0, x1, p1, ...)."""
    U = np.eye(n_wires, dtype=complex)
    for op in ops:
        S, wires = op.heisenberg_tr(op.wires), op.wires.tolist()
        U[wires] = (S[1::2, 1::2] + 1j * S[2::2, 1::2]) @ U[wires]
    return U


def gates(x):
    return [
        qml.Beamsplitter(x[0], x[1], wires=[0, 1]),
        qml.Rotation(x[2], wires=1),
        qml.Beamsplitter(x[3], 0.3, wires=[2, 1]),
        qml.InterferometerUnitary(U3, wires=[1, 2, 0]),
    ]


def prepare():
    qml.FockState(2, wires=0)
    qml.FockState(0, wires=1)
    qml.FockState(1, wires=2)


def expected(ops, value):
    U = heisenberg_matrix(ops, 3)
    return sum(
        value(s) * abs(oracle.amplitude(U, (2, 0, 1), s)) ** 2 for s in oracle.patterns(3, 3)
    )


OBSERVABLES = {
    "number": (lambda: qml.NumberOperator(1), lambda s: s[1]),
    "tensor": (lambda: qml.TensorN(wires=[0, 2]), lambda s: s[0] * s[2]),
    "tensor of one": (lambda: qml.TensorN(wires=[2]), lambda s: s[2]),
    "projector": (
        lambda: qml.FockStateProjector(np.array([2, 1]), wires=[2, 0]),
        lambda s: (s[2], s[0]) == (2, 1),
    ),
    "projector from a list": (
        lambda: qml.FockStateProjector([1, 1, 1], wires=[0, 1, 2]),
        lambda s: s == (1, 1, 1),
    ),
    "projector from a number": (lambda: qml.FockStateProjector(1, wires=0), lambda s: s[0] == 1),
    "projector from pennylane.numpy": (
        lambda: qml.FockStateProjector(qml.numpy.array([0, 1]), wires=[0, 1]),
        lambda s: s[:2] == (0, 1),
    ),
    "sum": (
        lambda: qml.NumberOperator(0) @ qml.NumberOperator(1) + fg.Number(2),
        lambda s: s[0] * s[1] + s[2],
    ),
}


def program(observable, measure=qml.expval):
    def circuit(x):
        prepare()
        gates(x)
        return measure(OBSERVABLES[observable][0]())

    return circuit


def slopes(observable):
    return oracle.jacobian(lambda x: expected(gates(x), OBSERVABLES[observable][1]), X)


@needs_cv
@pytest.mark.parametrize("index", range(4))
def test_each_gate_keeps_its_convention(index):
    def circuit(adjoint):
        with qml.QueuingManager.stop_recording():
            op = gates(X)[index]
        qml.adjoint(op) if adjoint else qml.apply(op)
        return qml.probs()

    U, unitary = heisenberg_matrix([gates(X)[index]], 3), fg.unitary(node(circuit, 3))
    np.testing.assert_allclose(unitary(False), U, atol=1e-14)
    np.testing.assert_allclose(unitary(True), U.conj().T, atol=1e-14)


@needs_cv
@pytest.mark.parametrize("name", OBSERVABLES)
def test_means_and_variances(name):
    value = OBSERVABLES[name][1]
    mean, square = expected(gates(X), value), expected(gates(X), lambda s: value(s) ** 2)
    assert node(program(name), 3)(X) == pytest.approx(mean, abs=1e-12)
    assert node(program(name, qml.var), 3)(X) == pytest.approx(square - mean**2, abs=1e-12)


@needs_cv
@pytest.mark.parametrize("method", ["gpsr", "parameter-shift", "best", "adjoint", fg.gpsr])
@pytest.mark.parametrize("name", OBSERVABLES)
def test_gradients_on_the_device(name, method):
    found = jacobian(node(program(name), 3, method), X, "autograd")
    np.testing.assert_allclose(found, slopes(name), atol=1e-10)


@needs_cv
@pytest.mark.parametrize("interface", INTERFACES[1:])
def test_gradients_in_other_frameworks(interface):
    found = jacobian(node(program("projector"), 3), X, interface)
    np.testing.assert_allclose(found, slopes("projector"), atol=1e-10)


@needs_cv
@pytest.mark.parametrize("name", OBSERVABLES)
def test_gpsr_on_a_qnode(name):
    found = fg.gpsr(node(program(name), 3))(trainable(X))
    np.testing.assert_allclose(found, slopes(name), atol=1e-10)


def run_gpsr(tape):
    tapes, finish = fg.gpsr(tape)
    return finish(qml.execute(tapes, qml.device("fockgrad.fock", wires=3)))


@needs_cv
@pytest.mark.parametrize("name", OBSERVABLES)
def test_gpsr_on_a_tape(name):
    tape = qml.tape.make_qscript(program(name))(X)
    found = run_gpsr(tape.copy(trainable_params=[3, 4, 5, 6]))  # After three photon numbers.
    np.testing.assert_allclose(found, slopes(name), atol=1e-10)


@needs_cv
@pytest.mark.parametrize("pattern", [1, [1]])
def test_photon_numbers_are_no_parameters_of_a_tape(pattern):
    ops = [qml.FockState(1, 0), qml.FockState(1, 1), qml.Beamsplitter(0.3, 0.2, [0, 1])]
    tape = qml.tape.QuantumScript(ops, [qml.expval(qml.FockStateProjector(pattern, wires=0))])
    np.testing.assert_allclose(run_gpsr(tape), [-1.864078, 0], atol=1e-6)


@needs_cv
@pytest.mark.parametrize("beamsplitter", ["pennylane", "clements"])
def test_a_tape_trains_only_the_chosen_arguments_of_a_template(beamsplitter):
    def tape(theta):
        mesh = qml.Interferometer(theta, X[1:], X[:3], range(3), beamsplitter=beamsplitter)
        ops = [fg.FockState([1, 1], [0, 1]), mesh]
        return qml.tape.QuantumScript(ops, [qml.expval(fg.Number(0))], trainable_params=[0])

    wanted = oracle.jacobian(lambda theta: qml.device("fockgrad.fock").execute(tape(theta)), X[:3])
    np.testing.assert_allclose(run_gpsr(tape(X[:3])), wanted, atol=1e-10)


@needs_cv
def test_a_projector_beside_a_trainable_coefficient():
    def circuit(x):
        prepare()
        gates(x)
        return qml.expval(OBSERVABLES["projector"][0]() + qml.s_prod(x[0], qml.NumberOperator(1)))

    def cost(x):
        return expected(gates(x), lambda s: OBSERVABLES["projector"][1](s) + x[0] * s[1])

    qnode, wanted = node(circuit, 3), oracle.jacobian(cost, X)
    np.testing.assert_allclose(jacobian(qnode, X, "autograd"), wanted, atol=1e-10)
    np.testing.assert_allclose(fg.gpsr(qnode)(trainable(X)), wanted, atol=1e-10)


@needs_cv
@pytest.mark.parametrize("mesh", ["rectangular", "triangular"])
@pytest.mark.parametrize("beamsplitter", ["pennylane", "clements"])
def test_the_interferometer_template(mesh, beamsplitter):
    x = np.random.default_rng(2).uniform(-3, 3, 9)

    def template(x):
        return qml.Interferometer(x[:3], x[3:6], x[6:], range(3), mesh, beamsplitter)

    def circuit(x):
        prepare()
        template(x)
        return qml.expval(qml.TensorN(wires=[0, 1]))

    qnode = node(circuit, 3)
    U = heisenberg_matrix(template(x).decomposition(), 3)
    np.testing.assert_allclose(fg.unitary(qnode)(x), U, atol=1e-14)
    wanted = oracle.jacobian(
        lambda y: expected(template(y).decomposition(), lambda s: s[0] * s[1]), x
    )
    for method in ("parameter-shift", "best"):
        found = jacobian(node(circuit, 3, method), x, "autograd")
        np.testing.assert_allclose(found, wanted, atol=1e-10)
    np.testing.assert_allclose(fg.gpsr(qnode)(trainable(x)), wanted, atol=1e-10)
    assert len(fg.shift_plan(qnode)(trainable(x)).entries) == 9
    # On a tape, the Jacobian has an entry for each trainable angle, in the order of the gates.
    labels = template(np.arange(1.0, 10.0)).decomposition()
    order = [int(label) - 1 for op in labels for label in op.data if label]
    found = run_gpsr(qml.tape.make_qscript(circuit)(trainable(x)))
    np.testing.assert_allclose(found, wanted[order], atol=1e-10)


@needs_cv
def test_the_plan_is_that_of_the_same_circuit_in_our_gates():
    def modern(x):
        fg.FockState([2, 0, 1], range(3))
        fg.Beamsplitter(x[0], x[1], [0, 1])
        fg.PhaseShifter(x[2], 1)
        fg.Beamsplitter(x[3], 0.3, [2, 1])
        fg.Interferometer(U3, [1, 2, 0])
        return qml.expval(fg.Number(0) @ fg.Number(2))

    old, new = (fg.shift_plan(node(f, 3))(trainable(X)) for f in (program("tensor"), modern))
    assert len(old.entries) == 4 and old.total_shifts > 0
    assert [list(e.frequencies) for e in old.entries] == [list(e.frequencies) for e in new.entries]


@needs_cv
def test_samples_batches_and_counts_from_pennylane_numpy():
    def circuit(theta, measure):
        for wire, count in enumerate(qml.numpy.array([1, 1])):
            qml.FockState(count, wires=wire)
        qml.Beamsplitter(theta, 0.0, wires=[0, 1])
        return measure()

    samples = node(circuit, 2, shots=50)(np.pi / 4, lambda: qml.sample(qml.NumberOperator(0)))
    assert set(samples.tolist()) == {0, 2}
    assert distribution(node(circuit, 2), np.pi / 4, qml.probs)[2, 0] == pytest.approx(0.5)
    qnode, angles = node(circuit, 2), np.array([0.1, 0.3, 0.6])

    def cost(theta):
        return qnode(theta, lambda: qml.expval(qml.TensorN(wires=[0, 1])))

    found = jacobian(cost, angles, "autograd")
    np.testing.assert_allclose(found, np.diag(-2 * np.sin(4 * angles)), atol=1e-12)


def refuse(make, message):
    def circuit(x):
        fg.FockState([1, 0], wires=[0, 1])
        fg.Beamsplitter(x, 0.0, wires=[0, 1])
        made = make()
        return made if isinstance(made, qml.measurements.MeasurementProcess) else qml.probs()

    for run in (node(circuit, 2), fg.gpsr(node(circuit, 2)), fg.shift_plan(node(circuit, 2))):
        with pytest.raises(fg.FockgradError, match=message):
            run(trainable(0.3))


@needs_cv
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qml.Squeezing(0.1, 0, 0), "Squeezing.*photon number.*fg.FockState"),
        (lambda: qml.TwoModeSqueezing(0.1, 0, [0, 1]), "TwoModeSqueezing.*photon number"),
        (lambda: qml.Displacement(0.1, 0, 0), "Displacement.*photon number"),
        (lambda: qml.adjoint(qml.Displacement(0.1, 0, 0)), "Displacement.*photon number"),
        (lambda: qml.DisplacementEmbedding([0.1, 0.2], [0, 1]), "Displacement.*photon number"),
        (lambda: qml.CoherentState(0.1, 0, 1), "CoherentState.*photon number"),
        (lambda: qml.Kerr(0.1, 0), "Kerr.*not linear.*fg.Herald"),
        (lambda: qml.CrossKerr(0.1, [0, 1]), "CrossKerr.*not linear"),
        (lambda: qml.FockStateVector(np.array([0, 1]), 1), "cutoff.*FockSuperposition"),
        (lambda: qml.expval(qml.QuadX(0)), "QuadX.*BoseObservable"),
        (lambda: qml.FockState(1.5, 1), "whole"),
        (lambda: qml.s_prod(0.5, qml.NumberOperator(0)), "among the gates.*qml.s_prod"),
        (lambda: qml.expval(qml.Rotation(0.1, 0)), "Rotation.*not an observable"),
        (lambda: qml.InterferometerUnitary(np.ones((2, 2)), [0, 1]), "unitary"),
        (lambda: qml.expval(qml.FockStateProjector([1], [0, 1])), "one count for each"),
        (lambda: qml.Interferometer([0.1], [0.2], [0, 0], [0, 1], mesh="round"), "mesh round"),
    ],
)
def test_what_single_photons_cannot_do(make, message):
    refuse(make, message)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: qml.RX(0.1, 0), "RX"),
        (lambda: qml.Hadamard(0), "Hadamard"),
        (lambda: qml.PhaseShift(0.1, 0), "PhaseShift"),
        (lambda: qml.CNOT([0, 1]), "CNOT"),
        (lambda: qml.SWAP([0, 1]), "SWAP"),
        (lambda: qml.BasisState(np.array([0, 0]), [0, 1]), "BasisState"),
        (lambda: qml.StronglyEntanglingLayers(np.ones((1, 2, 3)), [0, 1]), "StronglyEntangling"),
        (lambda: qml.expval(qml.Z(0)), "PauliZ"),
    ],
)
def test_qubit_operators_point_to_dual_rail(make, name):
    refuse(make, f"{name}.*not qubits.*fg.dual_rail")


@needs_cv
def test_an_observable_is_no_gate():
    tape = qml.tape.QuantumScript([qml.NumberOperator(0)], [qml.probs()])
    with pytest.raises(fg.FockgradError, match="NumberOperator is an observable"):
        qml.execute([tape], qml.device("fockgrad.fock"))
