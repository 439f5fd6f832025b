"""`fg.metric_tensor` against the Fubini-Study metric of the oracle's state."""

import jax
import numpy as np
import oracle
import pennylane as qml
import pytest
import torch
from helpers import coincidences, hom, node, trainable, weights
from numpy.testing import assert_allclose
from strategies import random_case

import pennylane_fockgrad as fg


def fubini_study(n_wires, ops, x, angles=lambda x: x):
    """By finite differences of the oracle's state before any herald, with the axes of `x` twice."""

    def amplitudes(y):
        simulated = oracle.Oracle(n_wires, ops, angles(y))
        simulated.heralds = []
        return simulated.kept_state()

    patterns = list(amplitudes(x))

    def state(y):
        found = amplitudes(y)
        return np.array([found.get(pattern, 0) for pattern in patterns])

    slopes = oracle.jacobian(state, x).reshape(len(patterns), -1)
    phases = state(x).conj() @ slopes
    metric = slopes.conj().T @ slopes - np.outer(phases.conj(), phases)
    return metric.real.reshape(2 * np.shape(x))


def qnode_of(n_wires, ops, angles=lambda x: x):
    return node(lambda x: (oracle.queue(ops, angles(x)), qml.probs())[1], n_wires)


@pytest.mark.parametrize("features", [set(), {"herald"}, {"refill"}])
@pytest.mark.parametrize("seed", range(8))
def test_random_circuits(seed, features):
    case = random_case(seed, 3, 6, features)
    qnode = qnode_of(3, case.ops)
    with qml.Tracker(qnode.device) as tracker:
        found = fg.metric_tensor(qnode)(trainable(case.x))
    assert not tracker.totals
    assert_allclose(found, fubini_study(3, case.ops, case.x), atol=1e-9)


BUNCHED = [
    ("FockState", [0, 1, 2], [2, 1, 0]),
    ("Beamsplitter", [0, 1]),
    ("MZI", [1, 2]),
    ("~Beamsplitter", [2, 0]),
]
X = np.array([[0.3, -0.8], [1.1, 0.5]])


def processed(x):
    """Six angles from four numbers: shared, constant and nonlinear ones."""
    return [x[0, 0], x[0, 1] * x[1, 0], 2 * x[0, 0], 0.4, qml.math.sin(x[1, 1]), x[1, 0] ** 2]


@pytest.mark.parametrize("interface", ["numpy", "autograd", "torch", "jax", "jax-jit"])
def test_the_classical_jacobian_in_each_framework(interface):
    metric = fg.metric_tensor(qnode_of(3, BUNCHED, processed))
    given = {"numpy": X, "autograd": trainable(X), "torch": torch.tensor(X, requires_grad=True)}
    x = given.get(interface, jax.numpy.array(X))
    found = (jax.jit(metric) if interface == "jax-jit" else metric)(x)
    assert isinstance(found, np.ndarray if interface in ("numpy", "autograd") else type(x))
    assert_allclose(found, fubini_study(3, BUNCHED, X, processed), atol=1e-9)


def test_a_mesh_is_its_mzis():
    w = weights(fg.RectangularMesh, 3)
    ops = [BUNCHED[0], ("MZI", [0, 1]), ("MZI", [1, 2]), ("MZI", [0, 1])]
    qnode = node(
        lambda w: (oracle.queue(ops[:1], []), fg.RectangularMesh(w, range(3)), qml.probs())[2]
    )
    assert_allclose(fg.metric_tensor(qnode)(w), fubini_study(3, ops, w, np.ravel), atol=1e-9)


def several(first, fixed, second, unused):
    oracle.queue(BUNCHED, [*first, fixed, second, 0.2, 0.9])
    return qml.probs()


@pytest.mark.parametrize("interface", ["autograd", "torch", "jax", "jax-jit"])
def test_each_trainable_argument_has_its_own_block(interface):
    values, argnums = [np.array([0.3, -0.8]), np.array(0.7), np.array(1.1), np.ones(3)], None
    if interface.startswith("jax"):
        args, argnums = list(map(jax.numpy.array, values)), [0, 2, 3]
    else:
        make = torch.tensor if interface == "torch" else qml.numpy.array
        args = [make(value, requires_grad=k != 1) for k, value in enumerate(values)]
    metric = fg.metric_tensor(node(several), argnums=argnums)
    first, second, unused = (jax.jit(metric) if interface == "jax-jit" else metric)(*args)
    expected = fubini_study(3, BUNCHED, np.array([0.3, -0.8, 0.7, 1.1, 0.2, 0.9]))
    assert (first.shape, second.shape) == ((2, 2), ())
    assert_allclose(first, expected[:2, :2], atol=1e-9)
    assert_allclose(second, expected[3, 3], atol=1e-9)
    assert_allclose(unused, np.zeros((3, 3)))


@pytest.mark.parametrize("convert", [trainable, torch.tensor, jax.numpy.array])
def test_a_matrix_that_follows_an_argument(convert):
    def circuit(x):
        c, s, e = qml.math.cos(x[0]) + 0j, qml.math.sin(x[0]), qml.math.exp(1j * x[1])
        fg.FockState([2, 1, 0], range(3))
        rows = [qml.math.stack([c, -s / e]), qml.math.stack([e * s, c])]
        fg.Interferometer(qml.math.stack(rows), [0, 1])
        return qml.probs()

    found = fg.metric_tensor(node(circuit))(convert(X[0]))
    assert_allclose(found, fubini_study(3, BUNCHED[:2], X[0]), atol=1e-9)


def test_approximations_keep_blocks_of_the_gates_metric():
    ops = [
        ("FockState", [0, 1, 2], [1, 2, 0]),
        *(("Coupler", pair) for pair in ([0, 1], [1, 2])),
        *(("PhaseShifter", [wire]) for wire in (0, 1)),
        ("Coupler", [0, 1]),
        *(("PhaseShifter", [wire]) for wire in (1, 2)),
    ]
    x = X.ravel()
    full, layers = fubini_study(3, ops, x), np.array([0, 0, 1, 0])
    for approx, kept in ("diag", np.eye(4)), ("block-diag", layers[:, None] == layers):
        assert_allclose(fg.metric_tensor(qnode_of(3, ops), approx)(x), full * kept, atol=1e-9)


def test_noise_leaves_the_ideal_metric():
    noisy = [(*BUNCHED[0], 0.8, 0.05), BUNCHED[1], ("Loss", [1]), *BUNCHED[2:], ("Threshold", [0])]
    x = np.linspace(0.2, 1.7, 6)
    found = fg.metric_tensor(qnode_of(3, noisy, lambda x: [*x[:2], 0.6, *x[2:]]))(x)
    assert_allclose(found, fubini_study(3, BUNCHED, x), atol=1e-9)


@pytest.mark.parametrize("optimizer", [qml.QNGOptimizer, qml.MomentumQNGOptimizer])
def test_natural_gradients_train_and_run_only_the_gradients_circuits(optimizer):
    def circuit(w, phi):
        fg.FockState([1, 1, 0], range(3))
        fg.Beamsplitter(0.4, phi, [1, 2])
        fg.RectangularMesh(w, range(3))
        return qml.expval(-1 * fg.FockProjector([0, 1, 1], range(3)))

    qnode, args = node(circuit), (trainable(weights(fg.RectangularMesh, 3, 2)), trainable(0.2))
    optimizer, metric = optimizer(0.1, lam=0.01), fg.metric_tensor(qnode)
    assert qnode(*args) > -0.5
    with qml.Tracker(qnode.device) as tracker:
        for _ in range(70):
            args = optimizer.step(qnode, *args, metric_tensor_fn=metric)
    assert tracker.totals["executions"] == 70 * (1 + fg.shift_plan(qnode)(*args).total_shifts)
    assert qnode(*args) < -0.99


@pytest.mark.parametrize("optimizer", [qml.QNGOptimizer, qml.MomentumQNGOptimizer])
def test_an_optimizer_without_it_names_it(optimizer):
    with pytest.raises(fg.FockgradError, match=r"fg.metric_tensor\(qnode\).*`metric_tensor_fn`"):
        optimizer().step(node(coincidences), trainable(0.3))


def qubit(x):
    qml.RY(x[0], 0)
    qml.RZ(x[1], 0)
    return qml.expval(qml.X(0))


def test_dual_rail_without_heralds_has_the_qubits_metric():
    expected = np.diag([1, np.sin(0.3) ** 2]) / 4
    assert_allclose(fg.metric_tensor(fg.dual_rail(node(qubit)))(X[0]), expected, atol=1e-12)
    qnode = qml.QNode(qubit, qml.device("fockgrad.dualrail"))
    with pytest.raises(fg.FockgradError, match="qml.metric_tensor.*default.qubit"):
        fg.metric_tensor(qnode)
    way_out = qml.metric_tensor(qml.QNode(qnode.func, qml.device("default.qubit")))
    after = qml.QNGOptimizer(0.01).step(qnode, trainable(X[0]), metric_tensor_fn=way_out)
    assert_allclose(expected @ (X[0] - after), 0.01 * qml.grad(qnode)(trainable(X[0])))


def superposed(x):
    fg.FockSuperposition({(2, 0): 0.6, (0, 2): 0.8}, [0, 1])
    fg.PhaseShifter(x, 0)
    return qml.probs()


@pytest.mark.parametrize(
    ("circuit", "argument", "message"),
    [
        (superposed, 0.3, "FockSuperposition"),
        (coincidences, np.ones(3), "batch of 3"),
        (lambda t: (hom(0.3), fg.Loss(t, 0), qml.probs())[2], 0.5, "`transmission`.*never move"),
        (coincidences, 1, "real arrays"),
        (lambda x: coincidences(x[0]), [0.3], "real arrays"),
    ],
)
def test_refusals(circuit, argument, message):
    with pytest.raises(fg.FockgradError, match=message):
        fg.metric_tensor(node(circuit))(argument)


def test_bad_options():
    with pytest.raises(fg.FockgradError, match="`approx`"):
        fg.metric_tensor(node(coincidences), "full")
    with pytest.raises(fg.FockgradError, match=r"those at \[1\]"):
        fg.metric_tensor(node(coincidences), argnums=1)(0.3)
    with pytest.raises(fg.FockgradError, match="must be a QNode"):
        fg.metric_tensor(coincidences)


def test_it_is_never_silently_differentiated():
    metric = fg.metric_tensor(node(coincidences))
    with pytest.raises(fg.FockgradError, match="cannot be differentiated"):
        qml.grad(metric)(trainable(0.3))
    with pytest.raises(ValueError, match="do not support JVP"):
        jax.grad(metric)(0.3)
    assert not metric(torch.tensor(0.3, requires_grad=True)).requires_grad
