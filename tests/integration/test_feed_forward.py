"""`fg.measure` with `qml.cond`, against closed forms and the oracle."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import INTERFACES, distribution, jacobian, node, trainable
from scipy.stats import chisquare
from strategies import random_feed_forward

import pennylane_fockgrad as fg

METHODS = ["adjoint", "gpsr", "edge-shift"]


def switched(theta):
    fg.FockState([1, 0, 1, 0], wires=range(4))
    fg.Coupler([0, 1])
    qml.cond(fg.measure(0) == 1, fg.Beamsplitter)(theta, 0.0, wires=[2, 3])
    return qml.expval(fg.Number(2))


def bunched(theta=np.pi / 8):
    """Wire 0 reads 0, 1 and 2 with 1/4, 1/2 and 1/4."""
    fg.FockState([1, 1], wires=[0, 1])
    fg.Beamsplitter(theta, 0.0, wires=[0, 1])
    return fg.measure(0)


@pytest.mark.parametrize(
    ("method", "interface"),
    [(method, "autograd") for method in [*METHODS, "finite-diff"]]
    + list(zip(METHODS, INTERFACES[1:]))
    + [("adjoint", "jax-jit")],
)
def test_a_switched_beamsplitter(method, interface):
    qnode = node(switched, diff_method=method)
    assert qnode(0.4) == pytest.approx((1 + np.cos(0.4) ** 2) / 2, abs=1e-14)
    error = 1e-6 if method == "finite-diff" else 1e-12
    assert jacobian(qnode, 0.4, interface) == pytest.approx(-np.sin(0.8) / 2, abs=error)


def test_batches_higher_derivatives_and_curves():
    qnode, angles = node(switched, max_diff=2), np.array([0.1, 0.7, 2.0])
    assert qnode(angles) == pytest.approx((1 + np.cos(angles) ** 2) / 2)
    for method in METHODS:
        slopes = jacobian(node(switched, diff_method=method), angles, "autograd")
        assert slopes == pytest.approx(np.diag(-np.sin(2 * angles) / 2))
    assert jacobian(qnode, 0.4, "autograd", 2) == pytest.approx(-np.cos(0.8))
    assert fg.derivative(qnode, 2)(0.4) == pytest.approx([-np.cos(0.8)])
    (series,) = fg.fourier_series(qnode)(0.4)
    assert series(angles) == pytest.approx((1 + np.cos(angles) ** 2) / 2)


def teleport(observable=None):
    hadamard = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    third = np.array([[1, np.sqrt(2)], [np.sqrt(2), -1]]) / np.sqrt(3)
    fg.FockSuperposition({(1, 0): 0.6, (0, 1): 0.8 * np.exp(0.7j)}, wires=[0, 1])
    fg.FockSuperposition({(1, 0, 1, 0): 0.5**0.5, (0, 1, 0, 1): 0.5**0.5}, wires=[2, 3, 4, 5])
    fg.Interferometer(hadamard, [2, 3])
    for pair in ([0, 6], [2, 7], [1, 3]):
        fg.Interferometer(third, pair)
    fg.PhaseShifter(np.pi, 3)
    fg.Interferometer(hadamard, [2, 3])
    fg.Interferometer(hadamard, [0, 1])
    fg.PostSelect(1, [0, 1])
    phase, flip = fg.measure(1), fg.measure(3)
    fg.PostSelect(1, [2, 3])
    qml.cond(flip, fg.Interferometer)(np.eye(2)[::-1], [4, 5])
    qml.cond(phase, fg.PhaseShifter)(np.pi, 5)
    if observable:
        return qml.expval(observable())
    fg.Interferometer(hadamard, [4, 5])
    return qml.expval(fg.Number(4)), fg.success_probability()


@pytest.mark.parametrize("engine", ["auto", "staged"])
def test_teleportation(engine):
    qnode = node(teleport, device={"engine": engine})
    assert qnode() == pytest.approx((0.8671242499, 1 / 9), abs=1e-10)
    state = {(1, 0): 0.6, (0, 1): 0.8 * np.exp(0.7j)}
    assert qnode(lambda: fg.StateProjector(state, [4, 5])) == pytest.approx(1)


@pytest.mark.parametrize("seed", range(8))
def test_random_circuits_and_their_gradients(seed):
    case, most = random_feed_forward(seed)
    wires = case.observable[1]

    def circuit(x):
        readings = oracle.queue_fed(case.ops, x)
        mean = getattr(qml, case.kind)(oracle.build(case.observable))
        return mean, qml.expval(readings[0] * (readings[-1] + 1)), qml.probs(wires=wires)

    def exact(x):
        joint = oracle.fed_joint(4, case.ops, x, most, wires)
        chances = np.array(list(joint.values())) / sum(joint.values())
        values = np.array(
            [oracle.eigenvalue(case.observable, dict(zip(wires, s))) for _, s in joint]
        )
        mean = chances @ values
        first = chances @ values**2 - mean**2 if case.kind == "var" else mean
        probs = [chances @ [s == key for _, s in joint] for key in outcomes]
        assert sum(probs) == pytest.approx(1)
        return np.array([first, chances @ [m[0] * (m[-1] + 1) for m, _ in joint], *probs])

    outcomes = fg.outcomes(node(circuit, 4))(case.x)[2]
    assert np.hstack(node(circuit, 4)(case.x)) == pytest.approx(exact(case.x), abs=1e-11)
    rng = np.random.default_rng(seed)
    way, weights = rng.normal(size=len(case.x)), rng.normal(size=2 + len(outcomes))
    slope = weights @ (exact(case.x + 1e-6 * way) - exact(case.x - 1e-6 * way)) / 2e-6
    qnodes = [node(circuit, 4, method) for method in METHODS[:2]]
    qnodes.append(node(circuit, 4, "edge-shift", gradient_kwargs={"edge": "source"}))
    adjoint, *others = (
        qml.grad(lambda x, q=q: qml.math.hstack(q(x)) @ weights)(trainable(case.x)) for q in qnodes
    )
    assert adjoint @ way == pytest.approx(slope, abs=1e-7)
    assert np.array(others) == pytest.approx(np.array([adjoint] * 2), abs=1e-10)


def meshed(before, after):
    fg.FockState([1, 1, 0], wires=range(3))
    fg.Loss(0.9, wires=[0])
    for weights in before:
        fg.RectangularMesh(weights, wires=range(3))
    reading = fg.measure(0)
    mesh = qml.adjoint(fg.TriangularMesh)
    qml.cond(reading == 0, mesh, fg.RectangularMesh)(after, wires=[1, 2])
    return qml.var(reading + (reading == 1)), qml.expval(fg.Number(1))


def test_tape_transforms_and_what_the_plan_counts():
    rng = np.random.default_rng(0)
    args = trainable(rng.normal(size=(2, 3, 2))), trainable(rng.normal(size=(1, 2)))
    wanted = qml.jacobian(lambda *a: qml.math.stack(node(meshed, 3, "adjoint")(*a)))(*args)
    counts = []
    for transform in (fg.gpsr, fg.edge_shift):
        qnode = node(meshed, 3, transform)
        found = transform(qnode)(*args)
        for k in range(2):
            assert np.array([each[k] for each in found]) == pytest.approx(wanted[k], abs=1e-11)
        plan = fg.shift_plan(qnode)(*args)
        with qml.Tracker(qnode.device) as tracker:
            qml.grad(lambda *a, q=qnode: q(*a)[1])(*args)
        assert tracker.totals["executions"] == 1 + plan.total_shifts
        counts.append(plan.total_shifts)
    assert counts[1] < counts[0]
    assert "a measurement lies between" in str(plan)


def test_a_cone_takes_in_the_gates_that_depend_on_a_reading():
    def circuit(theta, feeds):
        reading = bunched(theta)
        fg.FockState([1], wires=[2])
        qml.cond((reading == 1) if feeds else True, fg.Loss)(0.5, wires=[2])
        return qml.expval(fg.Number(2))

    qnode = node(circuit, gradient_kwargs={"tolerance": 0.5})
    assert qml.grad(qnode)(trainable(0.3), True) == pytest.approx(np.sin(1.2))
    assert "`qml.cond` reads its light" in str(fg.shift_plan(qnode)(0.3, True))
    assert fg.shift_plan(qnode)(0.3, False).total_shifts == 0


def test_readings_are_photon_numbers():
    def circuit():
        m, other = bunched(), fg.measure(1)
        values = [m, m == 2, ~m, m + other, (m > 0) + (m > 1), (m < 2) & other, m | 0, m ^ other]
        values += [np.float64(3) * m, 2 - m, -m, m**2, m // 2, 6 / (m + 1), m != other]
        return [*map(qml.expval, values), qml.var(m), qml.probs(op=m), qml.probs(op=[other, m])]

    *means, single, joint = node(circuit)()
    wanted = [1, 0.25, 0.25, 2, 1, 0.75, 0.75, 0.5, 3, 1, -1, 1.5, 0.25, 3.5, 0.5, 0.5]
    assert means == pytest.approx(wanted)
    assert single == pytest.approx([0.25, 0.5, 0.25])
    assert dict(zip(fg.outcomes(node(circuit))()[-1], joint)) == pytest.approx(
        {(2, 0): 0.25, (1, 1): 0.5, (0, 2): 0.25}
    )


def refilled():
    m = bunched()
    qml.cond(m == 2, lambda: fg.FockState([3], [0]), lambda: fg.FockState([1], [0]))()
    qml.cond(m == 0, fg.Loss)(0.0, wires=[0])
    qml.cond(m == 7, fg.Coupler)([0, 1])
    return m


def test_outcomes_cover_all_branches():
    found = distribution(node(lambda: (refilled(), qml.probs())[1]))
    assert {s: p for s, p in found.items() if p > 1e-14} == pytest.approx(
        {(3, 0): 0.25, (1, 1): 0.5, (0, 2): 0.25}
    )


def test_shots_are_one_draw_over_all_branches():
    def circuit():
        m = refilled()
        return qml.sample(m), qml.sample(wires=[0, 1]), qml.counts(m), qml.expval(m)

    readings, outputs, counts, mean = node(circuit, shots=2000)()
    assert (outputs == np.array([[0, 2], [1, 1], [3, 0]])[readings]).all()
    assert counts == dict(enumerate(np.bincount(readings)))
    assert mean == pytest.approx(readings.mean())
    assert chisquare(np.bincount(readings), [500, 1000, 500]).pvalue > 1e-3
    estimates = node(switched, shots=50)(np.full(400, np.pi / 2))  # Each shot is a fair coin.
    assert estimates.var() == pytest.approx(0.25 / 50, rel=0.25)
    slope = qml.grad(node(switched, shots=20000))(trainable(0.4))
    assert slope == pytest.approx(-np.sin(0.8) / 2, abs=0.02)


def test_shots_behind_conditions():
    mean, success = node(teleport, shots=45000)()
    assert (mean, success) == pytest.approx((0.8671, 1 / 9), abs=0.015)

    def circuit():
        m = refilled()
        fg.PostSelect(1, [1])
        return qml.counts(op=[m]), fg.success_probability()

    counts, success = node(circuit, shots=1000, postselect_mode="fill-shots")()
    assert counts == {(1,): 1000}
    assert success == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("engine", ["auto", "staged"])
def test_rare_and_impossible_heralds(engine):
    def circuit(theta, offset):
        fg.FockState([1, 1, 1, 0], wires=range(4))
        fg.Coupler([2, 3])
        qml.cond(
            m := fg.measure(3),
            lambda: fg.Beamsplitter(theta + offset, 0.0, [0, 1]),
            lambda: fg.Beamsplitter(theta + 2 * offset, 0.0, [0, 1]),
        )()
        fg.Herald([1], [0])
        return qml.expval(m)

    qnode, offset = node(circuit, device={"engine": engine}), 2.0**-36
    first, second = np.cos(2 * (np.pi / 4 + np.array([1, 2]) * offset)) ** 2
    assert qnode(np.pi / 4, offset) == pytest.approx(first / (first + second), abs=1e-9)
    with pytest.raises(fg.HeraldError, match="impossible"):
        qnode(np.pi / 4, 0.0)


@pytest.mark.parametrize("method", METHODS)
def test_trainable_sources(method):
    def circuit(x):
        fg.FockState([1, 1], wires=[0, 1], indistinguishability=x[0])
        fg.Coupler([0, 1])
        qml.cond(fg.measure(0) == 1, fg.FockState)([2], [0], brightness=x[1])
        return qml.expval(fg.Number(0))  # (1 - V) / 2 of the runs get 2 b photons.

    qnode, x = node(circuit, diff_method=method), trainable([0.7, 0.4])
    assert qnode(x) == pytest.approx(0.12)
    assert qml.grad(qnode)(x) == pytest.approx([-0.4, 0.3])
    assert fg.gpsr(qnode)(x) == pytest.approx([-0.4, 0.3])


def test_uneven_couplers_crossings_and_measured_matrices():
    def circuit(r, amplitude=0.5):
        fg.FockState([1], wires=[2])
        m = bunched()
        qml.cond(m == 1, fg.Coupler)([2, 3], reflectivity=r)
        qml.cond(m == 0, fg.Permute)([3, 2], [2, 3])
        qml.cond(m == 2, fg.TransferMatrix)(amplitude * np.eye(2), [2, 3])
        return qml.expval(fg.Number(2))

    qnode, r = node(circuit), trainable(0.3)
    assert qnode(r) == pytest.approx(0.3 / 2 + 0.5**2 / 4)
    slopes = qml.grad(qnode)(r), fg.gpsr(qnode)(r), fg.edge_shift(qnode)(r)
    assert slopes == pytest.approx((0.5,) * 3)
    adjoint = qml.grad(node(circuit, diff_method="adjoint"))(r, trainable(0.4))
    assert adjoint == pytest.approx((0.5, 0.2))
    ax = fg.plot.circuit(qnode)(r)
    assert "crossing" in [each.get_gid() for each in ax.collections]
    ax.figure.clear()


def test_overlaps():
    def circuit(refill):
        fg.FockState([1, 1], wires=[0, 1], overlaps=[[1, 0.6], [0.6, 1]])
        fg.Coupler([0, 1])
        qml.cond(m := fg.measure(0), fg.Loss)(0.0, [1])
        qml.cond(m, fg.FockState)([refill], [0])
        return qml.expval(fg.Number(1))

    assert node(circuit)(0) == pytest.approx(0.68)
    with pytest.raises(fg.UnsupportedError, match="describes 2 of the circuit's 3 photons"):
        node(circuit)(1)


def test_copies_caches_and_executors():
    def circuit(k):
        qml.cond(bunched() - 3 == k, fg.Loss)(0.0, wires=[1])
        return qml.expval(fg.Number(1))

    qnode = node(circuit, cache={})
    assert [qnode(k) for k in (-1, -2, -3)] == pytest.approx([1, 0.5, 0.5])
    tape = qml.workflow.construct_tape(node(switched))(0.4)
    (mapped,), _ = qml.map_wires(tape, dict(enumerate("abcd")))
    tapes = [pickle.loads(pickle.dumps(tape)), copy.deepcopy(tape), mapped]
    qml.assert_equal(tapes[0], tape)
    with ThreadPoolExecutor(2) as executor:
        found = qml.execute(tapes, qml.device("fockgrad.fock", executor=executor))
    assert found == pytest.approx([(1 + np.cos(0.4) ** 2) / 2] * 3)


@pytest.mark.filterwarnings("error:.*does not look inside")
@pytest.mark.parametrize("level", ["user", "top", None])
def test_a_noise_transform_warns_of_the_conditional_gates_that_it_misses(level):
    def noisy(gate):
        if level is None:
            return qml.noise.insert(node(switched), fg.Loss, 0.5, position=gate)
        model = qml.NoiseModel({qml.noise.op_eq(gate): lambda op, **_: fg.Loss(0.5, op.wires)})
        return qml.add_noise(node(switched), model, level=level)

    assert noisy(fg.Coupler)(0.4) == pytest.approx(0.75 + np.cos(0.4) ** 2 / 4)
    with pytest.warns(UserWarning, match=r"conditional Beamsplitter on wires \[2, 3\]"):
        noisy(fg.Beamsplitter)(0.4)


def test_noise_transforms_and_pictures():
    noisy = qml.noise.insert(node(switched), fg.Loss, 0.5, position=fg.Coupler)
    assert noisy(0.4) == pytest.approx(0.75 + np.cos(0.4) ** 2 / 4)
    assert "┤↗├" in qml.draw(node(switched))(0.4)
    ax = fg.plot.circuit(node(switched), cones=0)(0.4)
    assert {"m0", "m0 == 1"} <= {text.get_text() for text in ax.texts}
    (box,) = [patch for patch in ax.patches if patch.get_gid() == "conditional"]
    (mark,) = [text for text in ax.texts if text.get_text() == "m0"]
    assert box.get_x() > mark.get_position()[0]
    ax.figure.clear()


def test_the_drawn_cone_follows_a_reading():
    def circuit(theta):
        fg.FockState([1], wires=[2])
        qml.cond(bunched(theta), fg.Loss)(0.5, wires=[2])
        return qml.probs()

    ax = fg.plot.circuit(node(circuit), cones=0)(0.4)
    (cone,) = [each for each in ax.collections if each.get_gid() == "future cone"]
    assert {line[-1, 1] for line in cone.get_segments()} >= {0, 1, 2}
    ax.figure.clear()


def one_shot(theta):
    tapes, _ = qml.dynamic_one_shot(qml.workflow.construct_tape(node(switched, shots=3))(theta))
    return qml.execute(tapes, qml.device("fockgrad.fock"))


def stale():
    with qml.queuing.AnnotatedQueue():
        return fg.measure(0)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda m: qml.cond(stale(), fg.PhaseShifter)(0.1, 1), "not yet measured"),
        (lambda m: qml.expval(stale()), "not yet measured"),
        (lambda m: 1 if m == 1 else 0, "Python's `if`.*qml.cond"),
        (lambda m: fg.PhaseShifter(m * 0.5, 1), "cannot be an angle"),
        (lambda m: fg.FockState([m], [0]), "cannot be an angle, a count"),
        (lambda m: fg.Coupler([0, 1]), "`fg.measure` or a Herald has consumed"),
        (lambda m: fg.measure(0), "consumed"),
        (lambda m: fg.measure([1, 2]), "must hold 1 label"),
        (lambda m: qml.probs(wires=[0, 1]), "consumed"),
        (lambda m: qml.cond(m, fg.Herald)([1], [1]), "Herald.*under `qml.cond`"),
        (lambda m: [qml.cond(m > k, fg.FockState)([1], [0]) for k in (0, 1)], "already carries"),
        (lambda m: qml.state(), "`fg.measure` leaves a mixed"),
        (lambda m: qml.probs(op=m == 1), "plain readings"),
        (lambda m: qml.expval(1 / m), "1 / 0.*not a finite number"),
        (lambda m: m + qml.measure(1), "measurements of qubits"),
        (lambda m: m == "one", "finite number"),
        (lambda m: qml.apply(m.measurements[0]), "twice"),
    ],
)
def test_bad_circuits_are_refused(body, message):
    def circuit():
        made = body(bunched())
        return made if isinstance(made, qml.measurements.MeasurementProcess) else qml.probs()

    with pytest.raises(fg.FockgradError, match=message):
        node(circuit)()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qml.defer_measurements(node(switched)), "defer_measurements.*qubits"),
        (lambda: one_shot, "dynamic_one_shot.*qubits"),
        (lambda: node(switched, mcm_method="deferred"), "`mcm_method` = 'deferred'"),
        (lambda: node(switched, shots=3, mcm_method="one-shot"), "`mcm_method` = 'one-shot'"),
        (lambda: node(switched, mcm_method="tree-traversal"), "`mcm_method`"),
        (lambda: node(switched, shots=3, device={"engine": "sampler"}), "cannot run `fg.measure`"),
        (lambda: fg.unitary(node(switched)), "differs from run to run"),
        (lambda: fg.metric_tensor(node(switched)), "has `fg.measure`"),
    ],
)
def test_what_cannot_take_feed_forward_refuses_it(make, message):
    with pytest.raises(fg.FockgradError, match=message):
        make()(0.4)


@pytest.mark.parametrize(("count", "message"), [(11, "1024 branches"), (30, "combinations")])
def test_too_many_branches_are_refused_before_starting(count, message):
    def circuit():
        fg.FockState([1] * count, wires=range(count))
        fg.Threshold(wires=range(count))
        for wire in range(count):
            qml.cond(fg.measure(wire), fg.PhaseShifter)(0.1, count)
        return qml.probs()

    with pytest.raises(fg.LimitError, match=message):
        node(circuit)()
