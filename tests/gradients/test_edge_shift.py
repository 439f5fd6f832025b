"""`edge_shift` as a user meets it: frameworks, devices, batches, shots, matrices and bad input."""

import pickle

import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import INTERFACES, coincidences, jacobian, node, trainable, weights
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import unitary_group

import pennylane_fockgrad as fg
from pennylane_fockgrad.gradients.edge import method, scheme

W = weights(fg.RectangularMesh, 4)
X = np.concatenate([W.ravel()[:6], [0.8, 0.7]])


def mesh(w, measure=qml.probs):
    fg.FockState([1, 0, 1, 0], range(4))
    fg.RectangularMesh(w, range(4))
    return measure()


def mixed(x):
    """Both edges, a transmission between them, a herald, a variance and a trainable coefficient."""
    fg.FockState([1, 1, 0], range(3), indistinguishability=0.8)
    for k, wires in enumerate([[0, 1], [1, 2], [0, 1]]):
        fg.Beamsplitter(x[k], x[k + 1], wires)
    fg.Loss(x[6], [1])
    for k, wires in enumerate([[1, 2], [0, 1], [1, 2]]):
        fg.Beamsplitter(x[k + 3], x[k], wires)
    fg.Herald([0], [2])
    return qml.var(qml.dot([x[7], 1.0], [fg.Number(0), fg.Number(1)]))


def executions(qnode, function, *args):
    with qml.Tracker(qnode.device) as tracker:
        function(*args)
    return tracker.totals["executions"]


def test_the_mixed_circuit_uses_both_edges_and_gate_shifts():
    plan = fg.shift_plan(node(mixed, diff_method="edge-shift"))(X)
    assert {pair.edge for pair in plan.pairs} == {"source", "detector"}
    assert any(len(entry.shifts) for entry in plan.entries)


@pytest.mark.parametrize(
    ("interface", "diff_method"), [*zip(INTERFACES, ["edge-shift", fg.edge_shift] * 2)]
)
def test_every_framework(interface, diff_method):
    found = jacobian(node(mixed, diff_method=diff_method), X, interface)
    assert_allclose(found, oracle.jacobian(node(mixed), X), atol=1e-9)


@pytest.mark.parametrize("interface", INTERFACES)
def test_applied_to_a_qnode_it_probes_in_every_framework(interface):
    framework = pytest.importorskip(
        {"autograd": "autograd", "torch": "torch"}.get(interface, "jax")
    )
    qnode = node(mesh)
    transformed, w = fg.edge_shift(qnode), trainable(W)
    if interface == "torch":
        w = framework.tensor(W, requires_grad=True)
    elif interface != "autograd":
        w = framework.numpy.array(W)
        transformed = framework.jit(transformed) if interface == "jax-jit" else transformed
    with qml.Tracker(qnode.device) as tracker:
        found = qml.math.toarray(transformed(w))
    assert_allclose(found, oracle.jacobian(qnode, W), atol=1e-9)
    assert tracker.totals["executions"] - 16 in ((0,) if interface == "autograd" else (0, 1))


@pytest.mark.parametrize("interface", INTERFACES[:3])
def test_second_derivatives_take_gate_shifts(interface):
    def function(x):
        return mesh(qml.math.stack([x] * 6) * W[0, 0], lambda: qml.expval(fg.Number(0)))

    x, qnode = np.array([0.3, 0.7]), node(function, diff_method="edge-shift")
    assert fg.shift_plan(qnode)(x).pairs
    expected = oracle.jacobian(lambda y: qml.grad(node(function, None, "adjoint"))(trainable(y)), x)
    assert_allclose(jacobian(qnode, x, interface, 2), expected, atol=1e-8)
    assert_allclose(jacobian(fg.edge_shift(qnode), x, interface), expected, atol=1e-8)


def test_a_traced_tape_warns_and_can_be_differentiated_again():
    def slope(theta):
        tape = qml.tape.make_qscript(coincidences)(theta).copy(trainable_params=[0])
        tapes, join = fg.edge_shift(tape, edge="source")
        return join(qml.execute(tapes, qml.device("fockgrad.fock"), diff_method="best"))

    with pytest.warns(UserWarning, match="takes the gate shifts"):
        assert qml.grad(slope)(trainable(0.3)) == pytest.approx(-8 * np.cos(1.2))
    assert slope(0.3) == pytest.approx(-2 * np.sin(1.2))


def classifier(x, w):
    fg.FockState([1, 0, 1, 0], range(4))
    fg.RectangularMesh(W, range(4))
    fg.PhaseEncoding(x, range(4))
    fg.RectangularMesh(w, range(4))
    fg.PostSelect(1, [2, 3])
    return qml.probs([0, 1]), qml.var(fg.Number(0)), fg.success_probability()


@pytest.mark.parametrize("trains_inputs", [False, True])
def test_batches_and_several_measurements(trains_inputs, monkeypatch):
    monkeypatch.setattr(scheme, "_MAX_WEIGHTS", 1)
    monkeypatch.setattr(method, "MAX_CHUNK_NUMBERS", 1000)
    x = np.random.default_rng(1).normal(size=(3, 4))
    args = trainable(x) if trains_inputs else x, trainable(W)
    expected, _ = qml.pytrees.flatten(fg.gpsr(node(classifier))(*args))
    for qnode in node(classifier), qml.transforms.undo_swaps(node(classifier)):
        found, _ = qml.pytrees.flatten(fg.edge_shift(qnode)(*args))  # As tapes, then on the device.
        for mine, theirs in zip(found, expected, strict=True):
            assert_allclose(mine, theirs, atol=1e-10)


def test_the_tapes_keep_the_order_of_named_wires():
    def function(x):
        fg.Coupler(["c", "b"])
        fg.FockState([1], ["a"])
        fg.Beamsplitter(x[0], x[1], ["a", "b"])
        fg.Beamsplitter(x[2], 0.3, ["c", "a"])
        return qml.probs()

    found = fg.edge_shift(node(function), edge="source")(trainable(X[:3]))
    assert_allclose(found, oracle.jacobian(node(function), X[:3]), atol=1e-10)


def test_argnum_counts_the_rows_of_the_plan():
    expected = oracle.jacobian(node(mesh), W).reshape(10, 12) * np.isin(range(12), [4, 8])
    qnode = node(
        mesh, diff_method="edge-shift", gradient_kwargs={"argnum": [4, 8], "edge": "source"}
    )
    assert len(fg.shift_plan(qnode)(W).entries) == 2
    for function in qml.jacobian(qnode), fg.edge_shift(qnode):
        assert_allclose(function(trainable(W)).reshape(10, 12), expected, atol=1e-10)


def test_the_dual_rail_device():
    def function(x):
        for layer in x:
            qml.RY(layer[0], 0)
            qml.RX(layer[1], 0)
        qml.CNOT([0, 1])
        for layer in x:
            qml.Rot(layer[1], layer[0], 0.2, 1)
        return qml.expval(qml.Z(0) @ qml.X(1))

    x = trainable(W[:3])
    expected = qml.grad(qml.QNode(function, qml.device("default.qubit")))(x)
    counts = []
    for diff_method in "edge-shift", "gpsr":
        qnode = qml.QNode(function, qml.device("fockgrad.dualrail"), diff_method=diff_method)
        assert_allclose(qml.grad(qnode)(x), expected, atol=1e-10)
        counts.append(executions(qnode, qml.grad(qnode), x))
    assert counts[0] < counts[1] / 2
    assert_allclose(fg.edge_shift(qnode)(x), expected, atol=1e-10)
    device = qml.device("fockgrad.dualrail", seed=3, transmission=0.9)
    sampled = qml.QNode(function, device, diff_method="edge-shift", shots=10**5)
    assert_allclose(qml.grad(sampled)(x), expected, atol=0.03)


def test_the_perceval_device():
    pytest.importorskip("perceval")
    qnode = qml.QNode(mixed, qml.device("fockgrad.perceval"), diff_method="edge-shift")
    assert_allclose(qml.grad(qnode)(trainable(X)), oracle.jacobian(node(mixed), X), atol=1e-7)


@pytest.mark.parametrize("engine", ["slos", "staged", "moments", "walrus"])
def test_every_engine_runs_the_probes(engine):
    qnode = node(mixed, diff_method="edge-shift", device={"engine": engine})
    assert_allclose(qml.grad(qnode)(trainable(X)), oracle.jacobian(node(mixed), X), atol=1e-9)


def test_a_gradient_is_one_run_of_one_circuit(mocker):
    qnode = node(mixed, diff_method="edge-shift")
    runs = mocker.spy(type(qnode.device.backend()), "run")
    for shift in 0, 0.01:
        qml.grad(qnode)(trainable(X + shift))
    _, first, _, second = (call.args for call in runs.call_args_list)
    assert first[1] is second[1] and len(first[3]) == fg.shift_plan(qnode)(X).total_shifts


def test_it_pickles():
    assert pickle.loads(pickle.dumps(fg.edge_shift)) is fg.edge_shift
    qnode = pickle.loads(pickle.dumps(node(mesh, diff_method=fg.edge_shift)))
    assert executions(qnode, qml.jacobian(qnode), trainable(W)) == 1 + 16
    transformed = pickle.loads(pickle.dumps(fg.edge_shift(node(mesh), edge="source")))
    assert_allclose(transformed(trainable(W)), oracle.jacobian(qnode, W), atol=1e-9)


# A trainable matrix.

U = unitary_group.rvs(3, random_state=2)
K = np.array([[0.3, 1 - 2j, 0.5], [1 + 2j, -0.8, 1j], [0.5, -1j, 0.1]])


def with_matrix(matrix, theta=0.4, inverted=False):
    fg.FockState([1, 1, 0, 0], range(4))
    fg.Beamsplitter(theta, 0.2, [1, 2])
    (qml.adjoint(fg.Interferometer) if inverted else fg.Interferometer)(matrix, [3, 0, 1])
    fg.Coupler([1, 2])
    return qml.expval(fg.DiagonalObservable(oracle.generic, range(4)))


def turned(t, start=U):
    values, vectors = np.linalg.eigh(K)
    phases = qml.math.exp(1j * t * qml.math.convert_like(values, t))
    return (qml.math.convert_like(start @ vectors, t) * phases) @ qml.math.convert_like(
        vectors.conj().T, t
    )


@pytest.mark.parametrize(
    ("interface", "edge", "inverted"),
    [*zip(INTERFACES, ["source", "detector", "detector", "source"], [False, False, True, True])],
)
def test_a_matrix_is_differentiated_along_unitaries(interface, edge, inverted):
    def function(x):
        return with_matrix(turned(x[0]), x[1], inverted)

    qnode = node(function, diff_method="edge-shift", gradient_kwargs={"edge": edge})
    assert_allclose(jacobian(qnode, X[:2], interface), oracle.jacobian(qnode, X[:2]), atol=1e-9)


@pytest.mark.parametrize("start", [U, np.eye(3)], ids=["dense", "identity"])
def test_the_gradient_of_a_matrix_is_tangent_and_takes_shots(start):
    qnode, matrix = node(with_matrix, diff_method="edge-shift"), qml.numpy.array(start + 0j)
    exact = qml.grad(qnode)(matrix)
    tangent = start.conj().T @ exact.conj()
    assert_allclose(tangent, -tangent.conj().T, atol=1e-12)
    slope = oracle.slope(lambda t: qnode(start @ expm(1j * t[0] * K)), np.zeros(1), 0)
    assert (exact * (1j * start @ K)).sum().real == pytest.approx(slope, abs=1e-9)
    assert_allclose(fg.edge_shift(qnode)(matrix), exact, atol=1e-12)
    assert_allclose(qml.grad(qml.set_shots(qnode, 10**5))(matrix), exact, atol=0.03)


@pytest.mark.parametrize("start", [U, np.eye(3)], ids=["dense", "identity"])
def test_the_plan_of_a_matrix_is_what_runs(start):
    qnode = node(lambda x: with_matrix(turned(x[0], start), x[1]), diff_method="edge-shift")
    real = node(with_matrix, diff_method="edge-shift")
    for each, x in (qnode, trainable([0.0, 0.4])), (real, trainable(np.eye(3)[::-1])):
        plan = fg.shift_plan(each)(x)
        assert plan.entries[-1].label.endswith("Interferometer.U")
        assert executions(each, qml.grad(each), x) == 1 + plan.total_shifts


def test_a_matrix_that_no_edge_reaches_is_refused():
    def function(matrix):
        fg.FockSuperposition({(1, 0, 0): 0.6, (0, 1, 0): 0.8}, range(3))
        fg.Interferometer(matrix, range(3))
        return qml.expval(fg.StateProjector({(1, 0): 0.6, (0, 1): 0.8}, [0, 1]))

    with pytest.raises(fg.FockgradError, match="superposed.*not diagonal.*adjoint"):
        qml.grad(node(function, diff_method="edge-shift"))(qml.numpy.array(U))
    with pytest.raises(fg.FockgradError, match="Apply it to the QNode"):
        fg.edge_shift(qml.tape.make_qscript(with_matrix)(U))


# Shots.


def number(w):
    return mesh(w, lambda: qml.expval(fg.Number(1)))


@pytest.mark.parametrize("as_tapes", [False, True])
def test_one_budget_is_spent_exactly_and_covers_the_gate_shifts(as_tapes):
    qnode = node(mixed, None, "edge-shift", 500, gradient_kwargs={"shots_per_gradient": 4_000_001})
    with qml.Tracker(qnode.device) as tracker:
        found = (fg.edge_shift if as_tapes else qml.grad)(qnode)(trainable(X))
    assert tracker.totals["shots"] == 500 + 4_000_001 and min(tracker.history["shots"]) >= 1
    assert_allclose(found, oracle.jacobian(node(mixed), X), atol=0.2)


def test_shots_follow_the_norms_of_the_weights():
    tape = qml.tape.make_qscript(number)(W).copy(shots=1000)
    tapes, join = fg.edge_shift(tape)
    norms = np.array([np.linalg.norm(join(list(unit))) for unit in np.eye(len(tapes))])
    shots = [each.shots.total_shots for each in tapes]
    assert_allclose(shots, 1000 * len(tapes) * norms / norms.sum(), atol=1)
    tapes, _ = fg.edge_shift(tape, allocation="uniform")
    assert {each.shots.total_shots for each in tapes} == {1000}


def test_a_small_budget_has_no_bias():
    qnode = node(number, None, "edge-shift", 1, gradient_kwargs={"shots_per_gradient": 12})
    samples = qml.grad(lambda w: qnode(w).sum())(trainable(np.tile(W, (2000, 1, 1))))
    error = samples.mean(axis=0) - oracle.jacobian(node(number), W)
    assert (abs(error) <= 4 * samples.std(axis=0) / np.sqrt(2000) + 1e-9).all()


@pytest.mark.parametrize("allocation", ["weighted", "uniform"])
def test_shots_needed_gives_the_largest_error(allocation):
    qnode = node(number, diff_method="edge-shift", gradient_kwargs={"allocation": allocation})
    needed = fg.shift_plan(qnode)(W).shots_needed(epsilon=0.002, sigma=0.5)
    tape = qml.tape.make_qscript(number)(W).copy(shots=1)
    tapes, join = fg.edge_shift(tape, shots_per_gradient=needed, allocation=allocation)
    units = zip(np.eye(len(tapes)), tapes)
    variances = sum(np.square(join(list(unit))) / each.shots.total_shots for unit, each in units)
    assert 0.5 * np.sqrt(variances.max()) == pytest.approx(0.002, rel=1e-3)


def test_the_sampler_runs_the_probes():
    qnode = node(number, None, "edge-shift", 20_000, device={"engine": "sampler"})
    assert_allclose(qml.grad(qnode)(trainable(W)), oracle.jacobian(node(number), W), atol=0.03)


def test_a_shot_vector():
    qnode, exact = (
        node(number, None, "edge-shift", [10**4, 10**6]),
        oracle.jacobian(node(number), W),
    )
    on_device = qml.jacobian(lambda w: qml.math.stack(qnode(w)))(trainable(W))
    for rough, fine in on_device, fg.edge_shift(qnode)(trainable(W)):
        assert (
            abs(fine - exact).max() < 0.005 and abs(fine - exact).max() < abs(rough - exact).max()
        )
    cost = fg.shift_plan(qnode)(W).cost
    assert (cost.circuits, cost.shots) == (10, 10 * 1_010_000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"edge": "left"}, "`edge` must be one of .* but got 'left'"),
        ({"edge": None}, "`edge` must be one of"),
        ({"shots_per_parameter": 10}, r"does not take the option\(s\) \['shots_per_parameter'\]"),
        ({"tolerance": 0.1}, "does not take.*use `gpsr`"),
        ({"shots_per_gradient": 5}, "is 5, but this gradient needs 9"),
        ({"argnum": 12}, "`argnum` is"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(fg.FockgradError, match=message):
        qml.grad(node(number, diff_method="edge-shift", gradient_kwargs=options))(trainable(W))
    with pytest.raises(fg.FockgradError, match=message):
        fg.edge_shift(node(number), **options)(trainable(W))


@pytest.mark.parametrize(("measure", "shots"), [(qml.sample, 5), (qml.state, None)])
def test_what_has_no_shift_rule_is_refused(measure, shots):
    with pytest.raises(fg.FockgradError, match=measure.__name__):
        fg.edge_shift(node(lambda w: mesh(w, measure), shots=shots))(trainable(W))


def test_a_budget_is_refused_for_what_cannot_be_counted():
    def function(w):
        return mesh(w, lambda: qml.expval(fg.StateProjector({(1, 0): 0.6, (0, 1): 0.8}, [0, 1])))

    qnode = node(function, diff_method="edge-shift", gradient_kwargs={"shots_per_gradient": 100})
    with pytest.raises(fg.FockgradError, match="not diagonal"):
        qml.grad(qnode)(trainable(W))


def test_best_does_not_probe():
    qnode = node(number, None, "best", 10)
    assert (
        executions(qnode, qml.grad(qnode), trainable(W))
        == 1 + fg.shift_plan(qnode)(W).total_shifts
        > 10
    )
