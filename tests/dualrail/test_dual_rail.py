"""Qubit circuits on photons, against default.qubit, closed forms and the oracle."""

import copy
import pickle
from math import acos, cos, pi, sin, sqrt

import jax
import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import INTERFACES, jacobian, trainable
from numpy.testing import assert_allclose
from scipy.stats import unitary_group

import pennylane_fockgrad as fg

ROUTES = ["device", "transform"]
NOISE = {"transmission": 0.7, "indistinguishability": 0.8, "g2": 0.05}
CZ_SUCCESS = 2 / 27


def photonic(circuit, wires, route="device", diff_method="best", shots=None, **options):
    if route == "device":
        device = qml.device("fockgrad.dualrail", wires=wires, seed=3, **options)
        return qml.QNode(circuit, device, diff_method=diff_method, shots=shots)
    qnode = qml.QNode(circuit, qml.device("fockgrad.fock", seed=3), diff_method=diff_method)
    return fg.dual_rail(qml.set_shots(qnode, shots), wires=wires, **options)


def qubits(circuit, wires, shots=None):
    return qml.QNode(circuit, qml.device("default.qubit", wires=wires, seed=3), shots=shots)


def assert_same(found, expected, atol=1e-11):
    if isinstance(expected, tuple | list):
        for mine, theirs in zip(found, expected, strict=True):
            assert_same(mine, theirs, atol)
    else:
        assert np.shape(found) == np.shape(expected)
        assert_allclose(found, expected, atol=atol)


def hermitian(n_wires):
    real, imaginary = np.random.default_rng(n_wires).normal(size=(2, 2**n_wires, 2**n_wires))
    return real + real.T + 1j * (imaginary - imaginary.T)


def entangle(x, wires=(0, 1, 2)):
    qml.RY(x[0], wires[0])
    qml.RX(x[1], wires[1])
    qml.CNOT(wires[:2])
    qml.RZ(x[2], wires[1])
    qml.Hadamard(wires[-1])
    qml.PhaseShift(x[0], wires[0])
    qml.CZ([wires[-1], wires[0]])
    qml.RX(0.4, wires[0])


X = np.array([0.7, -1.1, 0.4])
GATES = {
    "fixed": lambda a: [qml.X(0), qml.Y(1), qml.S(2), qml.T(0), qml.SX(1), qml.Z(2)],
    "rotations": lambda a: [qml.RX(a, 0), qml.RY(a, 1), qml.RZ(a, 2), qml.U3(a, 0.2, -a, 0)],
    "global phase": lambda a: [qml.GlobalPhase(a), qml.ctrl(qml.GlobalPhase(a), 1)],
    "two qubits": lambda a: [qml.CRY(a, [2, 0]), qml.SWAP([0, 1]), qml.IsingXY(a, [1, 2])],
    "three qubits": lambda a: [qml.Toffoli([2, 0, 1]), qml.QFT([0, 1, 2])],
    "symbolic": lambda a: [qml.adjoint(qml.Rot(a, 1.0, 2.0, 0)), qml.evolve(qml.X(1), a)],
    "matrices": lambda a: [
        qml.QubitUnitary(unitary_group.rvs(2**n, random_state=n), range(n)) for n in (1, 2, 3)
    ],
}


@pytest.mark.parametrize("gates", GATES)
@pytest.mark.parametrize("angle", [0.9, trainable(0.9)], ids=["constant", "trainable"])
def test_state_with_its_global_phase(gates, angle):
    def circuit(a):
        entangle(X)
        GATES[gates](a)
        return qml.state()

    assert_same(photonic(circuit, 3)(angle), qubits(circuit, 3)(angle), 1e-7)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "x", [X, trainable(X), np.outer(X, [1, -2])], ids=["plain", "live", "batch"]
)
def test_measurements_on_labelled_wires(route, x):
    def circuit(x):
        entangle(x, ["b", 7, "a"])
        mixed = 0.3 * qml.X("b") @ qml.Y(7) - qml.Z("b") + 0.5 * qml.Identity("a")
        wide = qml.Hermitian(hermitian(4), ["idle", 7, "b", "a"])
        observables = [mixed, wide, qml.Hadamard("b") @ qml.Projector([1, 0], ["a", 7])]
        return [
            qml.probs(),
            qml.probs(wires=[7, "a"]),
            qml.probs(op=qml.Y("b") @ qml.X("a")),
            *(measure(each) for each in observables for measure in (qml.expval, qml.var)),
            qml.var(qml.Hermitian(hermitian(2), [7, "b"])),
            qml.density_matrix([7, "b"]),
            qml.purity("a"),
            qml.vn_entropy("b"),
            qml.mutual_info(["b"], [7]),
            qml.state(),
        ]

    wires = ["a", "idle", "b", 7]
    assert_same(photonic(circuit, wires, route)(x), qubits(circuit, wires)(x), 1e-9)


def test_batches_of_states_and_of_global_phases():
    states = unitary_group.rvs(4, random_state=1)[:3]

    def prepared():
        qml.StatePrep(states, [0, 1])
        return qml.state()

    def phased():
        qml.GlobalPhase(np.array([0.1, 0.2]))
        return qml.expval(qml.Z(0))

    assert_same(photonic(prepared, 2)(), states, 1e-7)
    assert_same(photonic(phased, 1)(), np.ones(2))


def test_mid_circuit_measurement():
    def circuit():
        qml.RY(0.8, 0)
        bit = qml.measure(0)
        qml.cond(bit, qml.X)(1)
        return qml.expval(qml.Z(1)), qml.expval(bit)

    assert_same(photonic(circuit, 2)(), (cos(0.8), sin(0.4) ** 2))


def test_the_optics():
    tape = qml.tape.QuantumScript([qml.H(0), qml.CNOT([0, 1]), qml.CZ([1, 0])], [qml.probs()])
    (optics,), _ = fg.dual_rail(tape)
    assert sorted(optics.wires) == list(range(6))
    assert [op.wires.tolist() for op in optics.operations if op.name == "Herald"] == [[4, 5]] * 2
    assert not any(op.has_matrix for op in optics.operations if op.wires)


@pytest.mark.parametrize("route", ROUTES)
def test_loss_alone_costs_runs_and_changes_nothing_else(route):
    def circuit():
        entangle(X)
        return qml.probs(), qml.state()

    lossy = photonic(lambda: (*circuit(), fg.success_probability()), 3, route, transmission=0.6)
    *found, success = lossy()
    assert_same(found, qubits(circuit, 3)())
    assert success == pytest.approx(CZ_SUCCESS**2 * 0.6**7, rel=1e-10)


@pytest.mark.parametrize("transmission", [1.0, 0.01])
def test_hundreds_of_heralds(transmission):
    def circuit():
        for k in range(320):
            qml.RY(0.1 * k, k % 2)
            qml.CZ([0, 1])
        return qml.probs()

    assert_same(photonic(circuit, 2, transmission=transmission)(), qubits(circuit, 2)())


@pytest.mark.parametrize("options", [{}, {"transmission": 0.5}, {"g2": 0.02}], ids=str)
def test_twelve_qubits_fit_in_little_memory(options):
    weights = np.random.default_rng(0).normal(size=(2, 12, 3))

    def circuit():
        qml.StronglyEntanglingLayers(weights, range(12))
        return qml.probs(wires=[0, 5, 11])

    assert_same(photonic(circuit, 12, max_memory="200 MB", **options)(), qubits(circuit, 12)())


@pytest.mark.parametrize(("visibility", "g2"), [(0.8, 0.0), (1.0, 0.05)])
def test_noise_against_the_oracle(visibility, g2):
    noise = {"transmission": 0.7, "indistinguishability": visibility, "g2": g2}

    def circuit():
        qml.RY(0.9, 0)
        qml.RY(2.0, 1)
        qml.CZ([0, 1])
        qml.RY(0.5, 1)
        return qml.probs(), fg.success_probability()

    def mirror(a, b, t):
        return "Interferometer", [a, b], np.array([[cos(t), sin(t)], [sin(t), -cos(t)]])

    t1, t2 = acos(sqrt(1 / 3)), acos(sqrt((3 + sqrt(6)) / 6))
    ops = [
        ("FockState", range(6), [1, 0, 1, 0, 1, 1], visibility, g2),
        ("Loss", [0, 2, 4, 5]),
        ("Beamsplitter", [0, 1]),
        ("Beamsplitter", [2, 3]),
        ("Interferometer", [1, 5], -np.eye(2)),
        *(mirror(*each) for each in [(1, 4, t1), (3, 5, t1), (1, 3, -t1), (4, 5, t2)]),
        ("Herald", [4, 5], [1, 1]),
        ("Beamsplitter", [2, 3]),
        ("PostSelect", [0, 1], 1),
        ("PostSelect", [2, 3], 1),
    ]
    joint = oracle.Oracle(6, ops, [0.7, 0.45, 0, 1.0, 0, 0.25, 0]).joint()
    chances = np.array([joint[1 - a, a, 1 - b, b] for a in (0, 1) for b in (0, 1)])
    for route, options in [("transform", {}), ("device", {"engine": "staged"})]:
        found = photonic(circuit, 2, route, **noise, **options)()
        assert_same(found, (chances / chances.sum(), chances.sum()))


@pytest.mark.parametrize(
    ("wires", "noise"), [((0, 1), NOISE), ((0, 1, 2), {"indistinguishability": 0.8})]
)
def test_engines_agree_on_noisy_chains(wires, noise):
    def circuit():
        entangle(X, wires)
        return qml.probs(), fg.success_probability()

    staged, slos = (photonic(circuit, wires, engine=e, **noise)() for e in ("staged", "slos"))
    assert_same(staged, slos, 1e-13)


def test_a_wide_noisy_circuit_needs_only_its_light_cones():
    def circuit():
        for _ in range(2):
            for k in range(4):
                qml.RY(0.5 + k, k)
            for k in range(3):
                qml.CZ([k, k + 1])
        return qml.probs()

    found = photonic(circuit, 4, indistinguishability=1 - 1e-9, max_memory="500 MB")()
    assert_same(found, qubits(circuit, 4)(), 1e-7)


def test_noisy_density_matrix_agrees_with_counts():
    def circuit():
        entangle(X, (0, 1))
        return qml.density_matrix([0, 1]), qml.probs(), qml.expval(qml.Hadamard(0) @ qml.Y(1))

    rho, probs, mean = photonic(circuit, 2, indistinguishability=0.8)()
    assert_same(np.diag(rho), probs)
    assert_same(np.trace(rho @ qml.matrix(qml.Hadamard(0) @ qml.Y(1))), mean)
    assert np.linalg.eigvalsh(rho).min() > 1e-4


def test_a_long_noisy_ghz_chain():
    def circuit():
        qml.Hadamard(0)
        for k in range(7):
            qml.CNOT([k, k + 1])
        return qml.probs()

    almost, noisy = (photonic(circuit, 8, indistinguishability=v)() for v in (1 - 1e-9, 0.95))
    assert_allclose(almost[[0, -1]], 0.5, atol=1e-7)
    assert 0.2 < noisy[0] + noisy[-1] < 0.9


def results(x):
    entangle(x, (0, 1))
    energy = qml.Hamiltonian([x[1], 0.5], [qml.X(0) @ qml.Y(1), qml.Z(0)])
    return qml.expval(energy), qml.var(energy), qml.probs(wires=1), qml.purity(0)


def flat(qnode):
    return lambda x: qml.math.concatenate([qml.math.reshape(r, (-1,)) for r in qnode(x)])


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize(("route", "method"), [("device", "gpsr"), ("transform", "best")])
def test_gradients(route, method, interface):
    expected = oracle.jacobian(flat(qubits(results, 2)), X)
    assert_same(jacobian(flat(photonic(results, 2, route, method)), X, interface), expected, 1e-9)


def cost(x):
    entangle(x, (0, 1))
    return qml.expval(qml.X(0) @ qml.Z(1))


@pytest.mark.parametrize("x", [np.array([0, pi, 0.4]), np.outer(X, [1, 2])], ids=["poles", "batch"])
def test_noisy_gradients(x):
    noise = {"indistinguishability": 0.8}
    expected = oracle.jacobian(photonic(cost, 2, **noise), x)
    cases = zip(INTERFACES, ROUTES * 2, ["parameter-shift", "gpsr", "best", "best"])
    for interface, route, method in cases:
        found = jacobian(photonic(cost, 2, route, method, **noise), x, interface)
        assert_same(found, expected, 1e-9)


def test_gradient_tools_see_the_optics():
    qnode = photonic(cost, 2, "transform", "gpsr", indistinguishability=0.8)
    expected = oracle.jacobian(qnode, X)
    assert_same(fg.gpsr(qnode)(trainable(X)), expected, 1e-9)
    assert len(fg.shift_plan(qnode)(X).entries) == 4
    for route in ROUTES:
        differences = photonic(cost, 2, route, "finite-diff", indistinguishability=0.8)
        assert_same(jacobian(differences, X, "autograd"), expected, 1e-5)


@pytest.mark.parametrize("interface", ["autograd", "torch", "jax-jit"])
def test_trainable_matrices_are_smooth_at_their_poles(interface):
    def circuit(x):
        qml.RY(0.3, 0)
        qml.QubitUnitary(qml.RX.compute_matrix(x[0]), 0)
        qml.QubitUnitary(qml.RY.compute_matrix(x[1]), 0)
        qml.QubitUnitary(qml.RX.compute_matrix(x[2]), 0)
        return qml.expval(qml.Hermitian(hermitian(1).real, 0) + qml.s_prod(x[0], qml.Y(0)))

    x = np.array([0, pi, 1.4])
    expected = oracle.jacobian(qubits(circuit, 1), x)
    assert_same(jacobian(photonic(circuit, 1), x, interface), expected, 1e-9)


@pytest.mark.parametrize("interface", ["autograd", "torch", "jax-jit"])
def test_gradient_of_the_state_and_of_a_wide_matrix(interface):
    def circuit(x):
        entangle(x)
        qml.GlobalPhase(x[1])
        return qml.state(), qml.expval(qml.Hermitian(hermitian(5), range(5)))

    def parts(qnode):
        return flat(lambda x: [qml.math.real(result * (1 + 2j)) for result in qnode(x)])

    expected = jacobian(parts(qubits(circuit, 5)), X, "autograd")
    assert_same(jacobian(parts(photonic(circuit, 5)), X, interface), expected)


@pytest.mark.parametrize("interface", ["autograd", "torch", "jax-jit"])
def test_embedded_amplitudes_may_be_zero(interface):
    def circuit(x):
        qml.AmplitudeEmbedding(x, [0, 1], normalize=True)
        qml.RY(0.3, 0)
        return qml.expval(qml.Z(0) @ qml.X(1))

    def kernel(x):
        qml.RY(0.3, 0)
        qml.adjoint(qml.AmplitudeEmbedding(x, [0, 1], normalize=True))
        return qml.expval(qml.Projector([0, 0], [0, 1]))

    x = np.array([1.0, 0, 0, -2])
    for each in (circuit, kernel):
        expected = oracle.jacobian(qubits(each, 2), x)
        assert_same(jacobian(photonic(each, 2), x, interface), expected, 1e-8)


def test_gradient_behind_many_heralds():
    def circuit(x):
        for _ in range(6):
            entangle(X, (0, 1))
        return cost(x)

    expected = jacobian(qubits(circuit, 2), X, "autograd")
    assert_same(jacobian(photonic(circuit, 2), X, "autograd"), expected)


@pytest.mark.parametrize("route", ROUTES)
def test_shots_count_kept_runs(route):
    def circuit():
        qml.Hadamard(0)
        qml.CNOT([0, 1])
        qml.X(1)
        word = qml.X(0) @ qml.X(1)
        swap = qml.Hermitian(qml.SWAP.compute_matrix(), [0, 1])
        samples = qml.sample(), qml.sample(word), qml.sample(swap)
        return *samples, qml.counts(all_outcomes=True), fg.success_probability()

    for shots, found in zip([3000, 5000], photonic(circuit, 2, route, shots=[3000, 5000])()):
        bits, products, swaps, counts, success = found
        assert bits.shape == (shots, 2)
        assert (bits.sum(axis=1) == 1).all()
        assert_same(products, np.ones(shots))
        assert_same(swaps, np.ones(shots))
        ones = bits[:, 0].sum()
        assert counts == {"00": 0, "01": shots - ones, "10": ones, "11": 0}
        assert ones / shots == pytest.approx(0.5, abs=0.04)
        assert success == pytest.approx(CZ_SUCCESS, rel=0.1)


def test_samples_of_a_batch_under_jit():
    def circuit(x):
        qml.RX(x, 0)
        qml.CNOT([0, 1])
        return qml.sample(wires=[1]), qml.sample(qml.Z(1))

    bits, signs = jax.jit(photonic(circuit, 2, shots=5))(jax.numpy.array([0, pi]))
    assert_same(bits, np.repeat([0, 1], 5).reshape(2, 5, 1))
    assert_same(signs, np.repeat([1, -1], 5).reshape(2, 5))


def test_noisy_gradient_with_shots():
    exact, sampled = (photonic(cost, 2, shots=n, indistinguishability=0.8) for n in (None, 10**5))
    assert_same(jacobian(sampled, X, "autograd"), jacobian(exact, X, "autograd"), 0.02)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d))])
def test_copies_keep_noise_and_seed(clone):
    device = qml.device("fockgrad.dualrail", wires=2, seed=5, indistinguishability=0.5)
    first, second = (qml.QNode(cost, each, shots=1000)(X) for each in (clone(device), device))
    assert first == second


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transmission": 80}, "`transmission`.*got 80.*pass 0.8"),
        ({"indistinguishability": "high"}, "`indistinguishability`.*'high'"),
        ({"g2": 0.7}, r"`g2` must be in \[0, 0.5\], but got 0.7"),
        ({"loss": 0.1}, "'loss'.*transmission"),
        ({"transmission": 0}, "impossible"),
    ],
)
def test_bad_options(route, options, message):
    with pytest.raises(fg.FockgradError, match=message):
        photonic(cost, 2, route, **options)(X)


@pytest.mark.parametrize(
    ("gate", "measurement", "options", "message"),
    [
        (lambda: qml.X(5), qml.probs, {}, r"uses \[5\].*`wires` = \[0, 1\]"),
        (lambda: qml.BitFlip(0.1, 0), qml.probs, {}, "BitFlip.*`transmission`"),
        (lambda: fg.Coupler([0, 1]), qml.probs, {}, "Coupler.*photonic already"),
        (lambda: qml.QubitUnitary(np.ones((2, 2)), 0), qml.probs, {}, "must be unitary"),
        (lambda: qml.RX(np.nan, 0), qml.probs, {}, "finite"),
        (lambda: qml.measure(0, postselect=1), lambda: qml.probs(1), {}, "`postselect` = 1"),
        (list, lambda: qml.expval(fg.Number(0)), {}, "is photonic"),
        (list, lambda: qml.expval(1j * qml.X(0)), {}, "must be Hermitian"),
        (list, qml.sample, {}, "`shots` is None"),
        (list, qml.state, {"shots": 10}, "finite shots"),
        (list, qml.state, {"g2": 0.1}, "pure state.*density_matrix"),
        (list, lambda: qml.classical_shadow([0]), {"shots": 10}, "not supported"),
    ],
)
def test_bad_circuits(gate, measurement, options, message):
    with pytest.raises(fg.FockgradError, match=message):
        photonic(lambda: (gate(), measurement())[1], 2, **options)()


@pytest.mark.parametrize(
    ("gate", "rotation"), [(qml.QubitUnitary, qml.IsingXX), (qml.ControlledQubitUnitary, qml.RX)]
)
def test_a_trainable_matrix_on_two_qubits_is_refused(gate, rotation):
    def circuit(x):
        gate(rotation.compute_matrix(x), wires=[0, 1])
        return qml.expval(qml.Z(0))

    with pytest.raises(fg.FockgradError, match="cannot be trained.*rotations"):
        jacobian(photonic(circuit, 2), 0.3, "torch")


@pytest.mark.parametrize("interface", ["autograd", "torch"])
@pytest.mark.parametrize("on_device", [False, True])
def test_gpsr_by_hand_on_results_that_are_not_linear(interface, on_device):
    def circuit(x):
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        return qml.purity(0), qml.var(qml.X(0) + qml.Z(0))

    qnode = qml.QNode(circuit, qml.device("fockgrad.dualrail" if on_device else "fockgrad.fock"))
    qnode = qnode if on_device else fg.dual_rail(qnode)
    x = qml.math.asarray(np.array(0.4), like=interface, requires_grad=True)
    found = [qml.math.unwrap([slope])[0] for slope in fg.gpsr(qnode)(x)]
    np.testing.assert_allclose(found, [-np.sin(0.8) / 2, np.sin(0.8)], atol=1e-10)


def test_the_device_points_to_the_transform_for_inspection():
    qnode = qml.QNode(lambda: qml.probs(0), qml.device("fockgrad.dualrail"))
    with pytest.raises(fg.FockgradError, match=r"fg.dual_rail\(qnode\)"):
        fg.shift_plan(qnode)
