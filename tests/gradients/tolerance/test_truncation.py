"""`tolerance`: no derivative is off by more than its bound, and nothing unproved is shortened."""

import jax
import numpy as np
import oracle
import pennylane as qml
import pytest
import torch
from helpers import INTERFACES, alternating, jacobian, node, trainable
from numpy.testing import assert_allclose

import pennylane_fockgrad as fg
from pennylane_fockgrad.gradients.rules import _dirichlet_rule, modified_rule
from pennylane_fockgrad.gradients.tolerance.truncation import aliasing_errors

RULES = ["modified", "dirichlet"]


@pytest.mark.parametrize("kept", range(6))
def test_the_aliasing_errors_are_those_of_the_rules(kept):
    k = np.arange(30)
    for name, rule in zip(RULES, [modified_rule(kept, 1), _dirichlet_rule(kept, 1, (1,))]):
        answers = np.exp(1j * np.outer(k, rule.nodes[0])) @ rule.weights[0, 0]
        assert_allclose(abs(answers - 1j * k), aliasing_errors(29, name)[kept], atol=1e-12)


def random_circuit(seed, noise):
    """Gates that mix weakly or strongly, so that some modes are dim and others bright."""
    rng = np.random.default_rng(seed)
    photons = 3 if noise == "source" else rng.integers(3, 6 - (noise == "loss"))
    quality = (rng.choice([0.0, 0.5, 0.9]), rng.choice([0.0, 0.1])) if noise == "source" else ()
    ops, x = (
        [("FockState", [0, 1, 2], rng.multinomial(photons, [1 / 3] * 3).tolist(), *quality)],
        [],
    )
    for position in range(6):
        name = str(rng.choice(["MZI", "Beamsplitter", "PhaseShifter"], p=[0.35, 0.45, 0.2]))
        wires = rng.permutation(3)[: oracle.ARITY[name]].tolist()
        ops.append(("~" * (rng.random() < 0.2) + name, wires))
        x += [rng.normal(0, rng.choice([0.3, 2])), rng.uniform(-3, 3)][-len(wires) :]
        if noise == "loss" and position == seed % 3:
            ops.append(("Loss", wires[:1]))
            x.append(rng.uniform(0.1, 0.9))
    if noise == "click":
        ops.append(("Threshold", [0, 2]))
    return ops, np.array(x)


@pytest.mark.parametrize("noise", ["none", "loss", "source", "click"])
def test_no_derivative_is_off_by_more_than_its_bound_for_the_worst_observable(noise):
    ratios, shortened = [], set()
    for seed in range(12):
        ops, x = random_circuit(seed, noise)
        qnode = node(lambda y, ops=ops: (oracle.queue(ops, y), qml.probs())[1], 3)
        outcomes = fg.outcomes(qnode)(x)

        def probabilities(y, ops=ops, outcomes=outcomes):
            joint = oracle.Oracle(3, ops, y).joint()
            return np.array([joint[outcome] for outcome in outcomes])

        steps = 1e-5 * np.eye(len(x))
        exact = np.array([probabilities(x + h) - probabilities(x - h) for h in steps]).T / 2e-5
        for rule in RULES:
            for tolerance in 0.003, 0.03, 0.3, 3.0:
                short = qnode.update(gradient_kwargs={"tolerance": tolerance, "rule": rule})
                found = qml.jacobian(short)(trainable(x))
                # The worst observable is 1 or -1 on each outcome, by the sign of its error.
                errors = abs(found - exact).sum(axis=0)
                for entry, error in zip(fg.shift_plan(short)(x).entries, errors, strict=True):
                    assert error - 1e-7 <= entry.error_bound <= tolerance, (seed, entry)
                    if error > 1e-4:
                        ratios.append(error / entry.error_bound)
                        shortened.add((rule, entry.label.split(":")[1]))
    gates = ["MZI.theta", "MZI.phi", "Beamsplitter.theta", "Beamsplitter.phi", "PhaseShifter.phi"]
    assert shortened >= {(rule, gate) for rule in RULES for gate in gates}
    assert max(ratios) > 0.5  # So a bound of half the size would fail.


def test_a_projector_on_a_superposition_is_within_its_bound():
    pair = {(0, 4): np.sqrt(0.5), (4, 0): np.sqrt(0.5)}

    def circuit(phi):
        fg.FockState([4, 0], [0, 1])
        fg.Beamsplitter(0.3, 0.0, [0, 1])
        fg.PhaseShifter(phi, 1)
        return qml.expval(fg.StateProjector(pair, [0, 1]))

    qnode = node(circuit, gradient_kwargs={"tolerance": 0.1})
    exact = -4 * (np.cos(0.3) * np.sin(0.3)) ** 4 * np.sin(4 * 0.4)
    error = abs(qml.grad(qnode)(trainable(0.4)) - exact)
    bound = fg.shift_plan(qnode)(0.4).entries[0].error_bound
    assert bound / 2 * 0.99 < error <= bound / 2  # Half a projector's range is 1/2.


def loop(n_wires, **options):
    def circuit(w):
        fg.FockState(alternating(n_wires), range(n_wires))
        fg.LoopMesh(w, range(n_wires), lengths=[1])
        return qml.expval(fg.Parity(range(1, n_wires, 2)))

    return node(circuit, n_wires, **options)


def test_a_long_loop_takes_few_circuits():
    angles = np.random.default_rng(0).uniform(-np.pi, np.pi, (30, 63, 2))
    counts = [fg.shift_plan(loop(64), tolerance=0.01)(w).total_shifts for w in angles]
    assert max(counts) <= 800 < fg.shift_plan(loop(64))(angles[0]).total_shifts / 5


def dim(x, measure=lambda: qml.expval(fg.Parity(0)), extra=lambda: None):
    """Five photons, of which few reach the two phases `x`."""
    fg.FockState([5, 0, 0], range(3))
    fg.Beamsplitter(0.25, 0.0, [0, 1])
    fg.PhaseShifter(x[..., 0], 1)
    fg.Beamsplitter(0.3, 0.0, [0, 2])
    fg.Beamsplitter(0.6, 0.0, [1, 2])
    fg.PhaseShifter(x[..., 1], 1)
    fg.Beamsplitter(0.4, 0.0, [0, 1])
    extra()
    return measure()


X, OPTIONS = np.array([0.7, -0.4]), {"tolerance": 0.1}


def by_the_plan(function, x):
    entries = fg.shift_plan(node(function), **OPTIONS)(x).entries
    units = np.eye(len(x))
    return np.array(
        [e.coefficients @ node(function)(x + np.outer(e.shifts, u)) for e, u in zip(entries, units)]
    )


@pytest.mark.parametrize("interface", INTERFACES)
def test_the_device_and_the_transform_run_the_plan(interface):
    qnode, expected = node(dim, gradient_kwargs=OPTIONS), by_the_plan(dim, X)
    assert abs(expected - jacobian(node(dim), X, "autograd")).min() > 1e-5
    with qml.Tracker(qnode.device) as tracker:
        assert_allclose(jacobian(qnode, X, interface), expected, atol=1e-12)
    assert tracker.totals["executions"] - fg.shift_plan(qnode)(X).total_shifts in (0, 1)
    x = {"autograd": trainable(X), "torch": torch.tensor(X, requires_grad=True)}.get(
        interface, jax.numpy.array(X)
    )
    found = (jax.jit(fg.gpsr(qnode)) if interface == "jax-jit" else fg.gpsr(qnode))(x)
    assert_allclose(found.detach() if interface == "torch" else found, expected, atol=1e-12)


def bright_or_dim(x):
    fg.FockState([6, 0], [0, 1])
    fg.Beamsplitter(x[..., 0], 0.0, [0, 1])
    fg.PhaseShifter(x[..., 1], 1)
    fg.Coupler([0, 1])
    return qml.expval(fg.Parity(0))


def test_a_jitted_gradient_follows_the_angles():
    qnode = node(bright_or_dim, gradient_kwargs={"tolerance": 0.01, "argnum": 1})
    gradient, counts = jax.jit(jax.grad(qnode)), []
    tracker = qml.Tracker(qnode.device)
    for theta in 0.0, 0.1, 0.8:
        with tracker:
            slope = float(gradient(np.array([theta, 0.9]))[1])
        counts.append(tracker.totals.get("executions", 0))
        contrast = np.sin(2 * theta)  # The parity is (contrast sin(phi))^6.
        assert slope == pytest.approx(6 * contrast**6 * np.sin(0.9) ** 5 * np.cos(0.9), abs=0.01)
    assert 0 == counts[0] < counts[1] < counts[2] == 12


def test_one_rule_meets_the_tolerance_in_every_sample_of_a_batch():
    qnode = node(bright_or_dim, gradient_kwargs={"tolerance": 0.01, "argnum": 1})
    batch = np.array([[0.05, 0.9], [0.3, 0.9], [0.1, 0.9]])
    entry, *own = (fg.shift_plan(qnode)(x).entries[0] for x in (batch, *batch))
    assert len(own[0].shifts) < len(entry.shifts) == len(own[1].shifts) < 12
    assert entry.error_bound == own[1].error_bound
    exact = qml.jacobian(node(bright_or_dim))(trainable(batch))[..., 1]
    for transform in qml.jacobian, fg.gpsr:
        assert_allclose(transform(qnode)(trainable(batch))[..., 1], exact, atol=0.01)


@pytest.mark.parametrize("transform", [qml.grad, fg.gpsr])
def test_a_rule_may_keep_no_frequency(transform):
    options = {"tolerance": 0.01, "argnum": 1, "shots_per_gradient": 100}
    qnode = node(bright_or_dim, shots=10, gradient_kwargs=options)
    with qml.Tracker(qnode.device) as tracker:
        assert not transform(qnode)(trainable([1e-4, 0.9])).any()
    assert tracker.totals.get("shots", 0) == 10 * (transform is qml.grad)


@pytest.mark.parametrize("interface", INTERFACES)
def test_higher_orders_stay_exact(interface):
    exact = oracle.jacobian(lambda x: jacobian(node(dim), x, "autograd"), X)
    qnode = node(dim, gradient_kwargs=OPTIONS, max_diff=2)
    assert_allclose(jacobian(qnode, X, interface, order=2), exact, atol=1e-9)
    assert_allclose(jacobian(fg.gpsr(qnode), X, interface), exact, atol=1e-9)


def test_derivative_uses_it_at_first_order_and_fourier_series_never():
    exact, short = node(dim), node(dim, gradient_kwargs=OPTIONS)
    errors = abs(fg.derivative(short)(X) - fg.derivative(exact)(X))
    assert 1e-5 < errors.max() <= 0.1
    assert_allclose(fg.derivative(short, 2)(X), fg.derivative(exact, 2)(X), atol=1e-12)
    assert fg.fourier_series(short)(X)[0](2.0) == pytest.approx(exact(np.array([2.0, X[1]])))


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"measure": lambda: qml.var(fg.Parity(0))}, "a variance"),
        ({"measure": lambda: qml.expval(fg.Number(0) @ fg.Parity(1))}, "range grows"),
        ({"extra": lambda: fg.Herald([1], 1)}, "heralded"),
        ({"extra": lambda: fg.PostSelect(1, [1])}, "post-selected"),
        ({"extra": lambda: fg.FockSuperposition({(0,): 0.6, (1,): 0.8}, [3])}, "superposed"),
    ],
)
def test_the_rule_stays_exact_where_nothing_is_proved(settings, reason):
    exact, short = node(dim), node(dim, gradient_kwargs=OPTIONS)
    plan = fg.shift_plan(short)(X, **settings)
    assert all("kept exact" in e.reason and reason in e.reason for e in plan.entries)
    found, expected = (qml.grad(each)(trainable(X), **settings) for each in (short, exact))
    assert_allclose(found, expected, atol=1e-14)


@pytest.mark.parametrize(
    "settings",
    [
        {"extra": lambda: fg.Herald([1], 1), "measure": fg.success_probability},
        {"extra": lambda: fg.Threshold(1), "measure": lambda: qml.expval(fg.Number(1))},
    ],
)
def test_a_success_probability_and_a_click_are_within_half_the_tolerance(settings):
    exact, short = node(dim), node(dim, gradient_kwargs=OPTIONS)
    found, expected = (qml.grad(each)(trainable(X), **settings) for each in (short, exact))
    assert 1e-6 < abs(found - expected).max() <= 0.05


def test_the_plan_shows_each_bound():
    plan = fg.shift_plan(node(dim), **OPTIONS)(X)
    lines = str(plan).splitlines()
    assert lines[1].startswith("Each derivative is off by at most")
    for entry, line in zip(plan.entries, lines[3:], strict=True):
        assert f"the rule keeps {len(entry.shifts) // 2} of 5" in line
        assert entry.error_bound <= float(line.split()[-1]) < 1.1 * entry.error_bound


def test_a_plan_under_jit_says_that_it_lacks_the_angles():
    plans = []
    jax.jit(lambda x: plans.append(fg.shift_plan(node(dim), **OPTIONS)(x)))(X)
    assert "needs the values" in plans[0].entries[0].reason


@pytest.mark.parametrize("tolerance", [-0.1, np.nan, np.inf, True, "0.1", [0.1]])
def test_bad_tolerances(tolerance):
    with pytest.raises(fg.FockgradError, match="`tolerance` must be"):
        fg.shift_plan(node(dim), tolerance=tolerance)
