"""`FockEmbedding`: its values, its derivatives by every method, and its errors."""

import copy
import pickle

import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import jacobian, node, trainable
from numpy.testing import assert_allclose
from strategies import random_case

import pennylane_fockgrad as fg
from pennylane_fockgrad.lowering.lower import lower

RAILS = [(1, 0), (0, 1)]
PATTERNS = [(2, 0, 0), (0, 1, 1), (1, 0, 1), (0, 1, 0)]
METHODS = ["adjoint", "gpsr", "edge-shift"]


def rotated(a):
    """<n0> = cos^2(a + 0.4)."""
    fg.FockEmbedding([qml.math.cos(a), qml.math.sin(a)], RAILS, [0, 1])
    fg.Beamsplitter(0.4, 0.0, [0, 1])
    return qml.expval(fg.Number(0))


def mixed(features, theta=0.4, normalize=True):
    fg.FockEmbedding(features, PATTERNS, range(3), normalize=normalize)
    fg.MZI(theta, 0.3, [0, 1])
    fg.Beamsplitter(0.7, 0.2, [1, 2])
    return qml.expval(fg.Number(1))


def reference(features, theta=0.4):
    state = dict(zip(PATTERNS, features / np.linalg.norm(features)))
    ops = [("FockSuperposition", [0, 1, 2], state), ("MZI", [0, 1]), ("Beamsplitter", [1, 2])]
    return oracle.moments(3, ops, [theta, 0.3, 0.7, 0.2], ("Polynomial", [1], [([0], 1)]))[1]


@pytest.mark.parametrize("method", METHODS)
def test_known_answer(method):
    qnode = node(rotated, 2, method)
    assert qnode(0.3) == pytest.approx(0.5849835715, abs=1e-10)
    assert qml.grad(qnode)(trainable(0.3)) == pytest.approx(-0.9854497300, abs=1e-10)
    assert qml.grad(qnode)(trainable(0.0)) == pytest.approx(-np.sin(0.8), abs=1e-12)


@pytest.mark.parametrize(
    ("interface", "method"),
    [
        ("autograd", "gpsr"),
        ("torch", "best"),
        ("torch", "gpsr"),
        ("jax-jit", "best"),
        ("jax-jit", "gpsr"),
    ],
)
def test_a_complex_batch_with_zeros_trains_in_every_framework(interface, method):
    x = np.array([[0.0, 2.0, -1.0, 0.5, 0.0, 0.0, 1.0, 0.3], [0.0, 0.0, -3.0, 0, 0, 0, 0, 0]])
    qnode = node(lambda y: mixed(y[:, :4] + 1j * y[:, 4:]), 3, method)
    found = jacobian(qnode, x, interface)
    for k, row in enumerate(x):
        expected = oracle.jacobian(lambda y: reference(y[:4] + 1j * y[4:]), row)
        assert_allclose(found[k, k], expected, atol=1e-10)
        assert not found[k, 1 - k].any()


def test_complex_leaves_follow_their_framework():
    import torch

    z = np.array([0.5, 1j, -0.3 + 0.2j, 0.0])
    real, imaginary = oracle.jacobian(lambda y: reference(y[0] + 1j * y[1]), [z.real, z.imag])
    qnode, leaf = node(mixed, 3), torch.tensor(z, requires_grad=True)
    qnode(leaf).backward()
    assert_allclose(leaf.grad, real + 1j * imaginary, atol=1e-10)
    assert_allclose(qml.grad(qnode)(qml.numpy.array(z)), real - 1j * imaginary, atol=1e-10)
    assert fg.shift_plan(qnode)(qml.numpy.array(z), trainable(0.4)).total_shifts == 16 + 2


@pytest.mark.parametrize("method", METHODS)
def test_rounded_features_have_the_slope_of_the_normalised_state(method):
    x = np.array([0.577, 0.577, 0.0, 0.577])
    qnode = node(lambda y: mixed(y, normalize=False), 3, method)
    assert qnode(x) == pytest.approx(reference(x), abs=1e-14)
    unit = oracle.jacobian(reference, x)
    assert_allclose(qml.grad(qnode)(trainable(x)), unit, atol=1e-10)


def test_second_derivatives_mix_features_and_angles():
    x = np.array([0.3, 0.0, -1.0, 0.5, 0.4])
    gradient = qml.grad(node(lambda y: mixed(y[:4], y[4]), 3, "adjoint"))
    expected = oracle.jacobian(lambda y: gradient(trainable(y)), x)
    found = jacobian(node(lambda y: mixed(y[:4], y[4]), 3, max_diff=2), x, "autograd", 2)
    assert_allclose(found, expected, atol=1e-9)
    third = jacobian(node(rotated, 2, max_diff=3), 0.3, "autograd", 3)
    assert third == pytest.approx(4 * np.sin(1.4), abs=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_random_circuits_match_the_oracle(seed):
    extras = [{"loss"}, {"herald", "click"}, {"source", "select"}, {"refill"}][seed % 4]
    case = random_case(seed, 3, 4, {"superposition", *extras})
    (_, wires, state), *rest = case.ops
    count, amplitudes = len(state), np.array(list(state.values()))
    x = np.concatenate([2 * amplitudes.real, 2 * amplitudes.imag, case.x])

    def circuit(y):
        features = y[:count] + 1j * y[count : 2 * count]
        fg.FockEmbedding(features, list(state), wires, normalize=True)
        oracle.queue(rest, y[2 * count :])
        return getattr(qml, case.kind)(oracle.build(case.observable))

    def pieces(y):
        features = y[:count] + 1j * y[count : 2 * count]
        source = "FockSuperposition", wires, dict(zip(state, features / np.linalg.norm(features)))
        return oracle.moments(3, [source, *rest], y[2 * count :], case.observable)

    def value(y):
        success, mean, square = pieces(y)
        return mean / success if case.kind == "expval" else square / success - (mean / success) ** 2

    if pieces(x)[0] < 1e-20:
        with pytest.raises(fg.HeraldError):
            node(circuit, 3)(x)
        return
    direction = np.cos(np.arange(len(x))) / 3
    slope = oracle.slope(lambda t: value(x + t[0] * direction), np.zeros(1), 0, 1e-3)
    assert node(circuit, 3)(x) == pytest.approx(value(x), abs=1e-10)
    for method in METHODS:
        found = qml.grad(node(circuit, 3, method))(trainable(x)) @ direction
        assert found == pytest.approx(slope, abs=1e-8)


def test_two_embeddings_beside_a_superposition_give_the_product_state():
    def circuit(x):
        fg.FockEmbedding(x[:2], [(0,), (1,)], [0], normalize=True)
        fg.FockSuperposition({(0,): 0.6, (1,): 0.8j}, [1])
        fg.FockEmbedding(x[2:4] * np.array([1, 1j]), [(2,), (0,)], [2], normalize=True)
        return qml.state()

    def expected(x):
        a, b = x[:2] / np.hypot(*x[:2]), x[2:] * [1, 1j] / np.hypot(*x[2:])
        parts = dict(enumerate(a)), {0: 0.6, 1: 0.8j}, {2: b[0], 0: b[1]}
        return np.array([np.prod([p.get(n, 0) for p, n in zip(parts, s)]) for s in listed])

    x, qnode = np.array([0.3, -0.5, 1.0, 2.0]), node(circuit, 3, "best")
    listed = fg.outcomes(qnode)(x)
    assert_allclose(qnode(x), expected(x), atol=1e-14)
    weights = np.exp(1j * np.arange(len(listed)))
    found = qml.grad(lambda y: qml.math.real(qml.math.sum(weights * qnode(y))))(trainable(x))
    assert_allclose(found, oracle.jacobian(lambda y: (weights @ expected(y)).real, x), atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_it_combines_with_batches_of_inputs_and_of_qualities(method):
    def circuit(x, inputs, visibility):
        fg.FockEmbedding(x[:2], RAILS, [0, 1], normalize=True)
        fg.FockState(inputs, [2], indistinguishability=visibility * x[2])
        fg.Coupler([0, 1])
        fg.Beamsplitter(x[3], 0.0, [1, 2])
        return qml.expval(fg.Parity([1]))

    def expected(x):
        state = "FockSuperposition", [0, 1], dict(zip(RAILS, x[:2] / np.hypot(*x[:2])))
        gates, parity = [("Coupler", [0, 1]), ("Beamsplitter", [1, 2])], ("Parity", [1], None)
        sources = (("FockState", [2], n, v * x[2], 0.0) for n, v in zip(inputs, visibilities))
        found = (oracle.moments(3, [state, s, *gates], [x[3], 0.0], parity) for s in sources)
        return np.array([each[1] for each in found])

    x, inputs, visibilities = np.array([0.3, -0.8, 0.9, 0.5]), [[1], [0], [1], [1]], [1, 1, 0.5, 1]
    qnode = node(lambda x: circuit(x, inputs, np.array(visibilities)), 3, method)
    assert_allclose(qml.jacobian(qnode)(trainable(x)), oracle.jacobian(expected, x), atol=1e-9)


@pytest.mark.parametrize("method", ["best", "gpsr", "edge-shift", "transform"])
def test_sources_may_drive_and_follow_feed_forward(method):
    def circuit(x):
        fg.FockEmbedding(x[:2], RAILS, [0, 1], normalize=True)
        fg.FockState([[1], [0], [2]], [2])
        reading = fg.measure(0)
        qml.cond(reading == 1, fg.FockEmbedding)(x[2:4], [(0,), (1,)], [0], normalize=True)
        qml.cond(reading == 0, fg.FockState)([[0], [3], [1]], [0])
        qml.cond(reading == 1, fg.Beamsplitter)(x[4], 0.0, [0, 2])
        return qml.expval(fg.Number(0))

    def expected(x):
        first, second = x[0] ** 2 / (x[:2] @ x[:2]), x[3] ** 2 / (x[2:4] @ x[2:4])
        mixing = second * np.cos(x[4]) ** 2 + np.array([1, 0, 2]) * np.sin(x[4]) ** 2
        return first * mixing + (1 - first) * np.array([0, 3, 1])

    x, qnode = np.array([0.3, -0.8, 0.9, 0.5, 0.4]), node(circuit, 3)
    assert_allclose(qnode(x), expected(x), atol=1e-13)
    slopes = fg.gpsr(qnode) if method == "transform" else qml.jacobian(node(circuit, 3, method))
    assert_allclose(slopes(trainable(x)), oracle.jacobian(expected, x), atol=1e-9)


def test_shots_estimate_the_gradient_from_the_planned_circuits():
    x, qnode = trainable([1.0, 0.0, 0.0, 0.0]), node(mixed, 3, shots=10**7)
    plan = fg.shift_plan(qnode)(x, trainable(0.4))
    with qml.Tracker(qnode.device) as tracker:
        found, _ = qml.grad(qnode)(x, trainable(0.4))
    assert tracker.totals["executions"] == plan.cost.circuits == 1 + 8 + 2
    assert_allclose(found, oracle.jacobian(reference, np.array(x)), atol=3e-3)


def test_a_rare_herald_keeps_its_digits():
    def circuit(x):
        fg.FockEmbedding(x, [(1, 1, 0), (0, 1, 1), (2, 0, 0)], range(3), normalize=True)
        fg.Herald([1], [1])
        return qml.expval(fg.Number(0))

    qnode, x = node(circuit, 3, "adjoint"), trainable([3e-11, 4e-11, 1.0])
    assert qnode(x) == pytest.approx(0.36, rel=1e-10)
    assert_allclose(qml.grad(qnode)(x)[:2], np.array([96, -72]) / 625e-11, rtol=1e-8)


@pytest.mark.parametrize("transform", [fg.gpsr, fg.edge_shift])
def test_transforms_of_a_qnode_give_both_jacobians(transform):
    x, qnode = np.array([0.3, 0.0, -1.0, 0.5]), node(mixed, 3)
    by_angle = oracle.jacobian(lambda t: reference(x, t[0]), [0.4])[0]
    features, angle = transform(qnode)(trainable(x), trainable(0.4))
    assert_allclose(features, oracle.jacobian(reference, x), atol=1e-10)
    assert_allclose([angle, transform(qnode)(x, trainable(0.4))], by_angle, atol=1e-10)


def test_copies_of_a_tape_refuse_trainable_features():
    x, qnode = trainable([0.3, 0.0, -1.0, 0.5]), node(mixed, 3)
    tape = qml.workflow.construct_tape(qnode)(x)
    for attempt in (
        lambda: fg.gpsr(tape),
        lambda: fg.edge_shift(tape),
        lambda: fg.derivative(qnode)(x),
        lambda: fg.fourier_series(qnode)(x),
        lambda: qml.grad(node(mixed, 3, "finite-diff"))(x),
    ):
        with pytest.raises(fg.FockgradError, match="`features` is trainable"):
            attempt()
    with pytest.raises(fg.FockgradError, match="FockEmbedding"):
        fg.metric_tensor(qnode)(x)
    with pytest.raises(fg.FockgradError, match="does not know `fg.FockEmbedding`"):
        node(mixed, 3, device={"engine": "staged"})(x)


def test_new_features_reuse_the_circuit_but_not_the_cache():
    first, second = (
        qml.tape.make_qscript(mixed)(np.array(x)) for x in ([1.0, 0, 0, 0], [1.0, 1e-12, 0, 0])
    )
    assert lower(first).circuit is lower(second).circuit
    assert hash(first[0]) != hash(second[0])
    for clone in (copy.deepcopy(first[0]), pickle.loads(pickle.dumps(first[0]))):
        qml.assert_equal(clone, first[0])
        assert hash(clone) == hash(first[0])


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_any_norm_can_be_normalised(scale):
    x = np.array([1, 2, 0, 3])
    assert node(mixed, 3)(x * scale) == pytest.approx(node(mixed, 3)(x), abs=1e-14)
    assert node(mixed, 3)(x.tolist()) == pytest.approx(reference(x), abs=1e-14)


@pytest.mark.parametrize(
    ("features", "patterns", "normalize", "message"),
    [
        ([1.0, 1.0], RAILS, False, r"norm 1.4142136. Pass `normalize=True`"),
        ([[1.0, 0.0], [0.6, 0.7]], RAILS, False, "in sample 1"),
        ([0.0, 0.0], RAILS, True, "not all zero"),
        ([np.nan, 1.0], RAILS, True, "finite"),
        (["a", "b"], RAILS, True, "must be numbers"),
        ([0.6, 0.8], [(1, 0), (1, 0)], False, r"lists \(1, 0\) 2 times"),
        ([0.6, 0.8, 0.0], RAILS, False, r"shape \(2,\)"),
        (1.0, [(1, 0)], False, r"shape \(1,\)"),
        ([0.6, 0.8], [(1, 0), (0, 1, 0)], False, "one count for each of its 2 wire"),
        ([0.6, 0.8], [1, 0], False, "list of patterns"),
        ([0.6, 0.8], [(1, 0), (0, -1)], False, "non-negative"),
        ([0.6, 0.8], RAILS, "no", "True or False"),
    ],
)
def test_bad_input_is_a_clear_error(features, patterns, normalize, message):
    def circuit():
        fg.FockEmbedding(features, patterns, [0, 1], normalize=normalize)
        return qml.probs()

    with pytest.raises(fg.FockgradError, match=message):
        node(circuit)()


@pytest.mark.parametrize(("normalize", "message"), [(False, "norm 2"), (True, "not all zero")])
def test_bad_features_are_an_error_under_jit(normalize, message):
    import jax

    qnode = jax.jit(node(lambda x: mixed(x, normalize=normalize), 3))
    with pytest.raises(Exception, match=message):
        qnode(jax.numpy.ones(4) * (not normalize)).block_until_ready()


def test_it_is_drawn():
    assert "|2,0,0⟩" in qml.draw(node(mixed, 3))(np.ones(4))
    ax = fg.plot.circuit(node(mixed, 3), shifts=True)(np.ones(4), 0.4)
    assert sum(text.get_text() == r"$\psi$" for text in ax.texts) == 3
