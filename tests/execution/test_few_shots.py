"""Estimates and gradients from as little as one shot, against their exact values."""

from functools import partial

import numpy as np
import pennylane as qml
import pytest
from helpers import INTERFACES, hom, jacobian, node, trainable

import pennylane_fockgrad as fg

NOISE = {"transmission": 0.7, "indistinguishability": 0.5, "g2": 0.1}


def assert_mean(draws, exact, precision):
    """The mean is within four standard errors, and those are small enough to show a bias."""
    draws = np.asarray(draws, float)
    error = draws.std(axis=0) / np.sqrt(len(draws))
    assert (error < precision).all(), error
    assert (abs(draws.mean(axis=0) - exact) <= 4 * error + 1e-9).all(), (draws.mean(axis=0), exact)


def flat(results):
    return qml.math.hstack(list(results))


def slopes_at(qnode, batch):
    """The results and their slopes, with one row for each sample of a batch."""
    import jax

    def stacked(y):
        return jax.numpy.column_stack(qnode(y))

    return jax.jvp(stacked, [batch], [jax.numpy.ones_like(batch)])


def slopes(qnode, x, repeats):
    return slopes_at(qnode, qml.math.asarray(np.full(repeats, x), like="jax"))


def heralded(measure):
    """One photon whose herald holds with p = cos^2 t + sin^2 t cos^2 0.9."""

    def circuit(t):
        fg.FockState([1, 0, 0], wires=range(3))
        fg.Beamsplitter(t, 0.0, wires=[0, 1])
        fg.Beamsplitter(0.9, 0.0, wires=[1, 2])
        fg.Herald([0], wires=2)
        return measure()

    return circuit


def mean_probs_success():
    return qml.expval(fg.Number(0)), qml.probs(wires=[1]), fg.success_probability()


def closed_form(t):
    p = np.cos(t) ** 2 + np.sin(t) ** 2 * np.cos(0.9) ** 2
    f = np.cos(t) ** 2 / p
    return np.array([f, 1 - f, f, p])


def slope_of(function, x):
    return (function(x + 1e-6) - function(x - 1e-6)) / 2e-6


def entangled(x):
    qml.RY(x, 0)
    qml.CNOT([0, 1])
    return qml.expval(qml.Z(0)), qml.probs(wires=[1]), fg.success_probability()


@pytest.mark.parametrize(
    ("shots", "mode", "engine", "repeats"),
    [
        (1, None, "slos", 8000),
        (3, None, "slos", 8000),
        (1, None, "sampler", 600),
        (1, "fill-shots", "slos", 4000),
        (3, "fill-shots", "slos", 4000),
        (1, "fill-shots", "sampler", 400),
    ],
)
def test_heralded_values_and_slopes_are_unbiased(shots, mode, engine, repeats):
    qnode = node(
        heralded(mean_probs_success), shots=shots, postselect_mode=mode, device={"engine": engine}
    )
    values, found = slopes(qnode, 1.0, repeats)
    assert_mean(values, closed_form(1.0), 0.03)
    assert_mean(found, slope_of(closed_form, 1.0), 0.1)


@pytest.mark.parametrize("shots", [1, 10])
def test_the_dual_rail_slope_is_unbiased(shots):
    qnode = qml.QNode(entangled, qml.device("fockgrad.dualrail", seed=1), shots=shots)
    values, found = slopes(qnode, 1.0, 3000)
    assert_mean(values, [np.cos(1), np.cos(0.5) ** 2, np.sin(0.5) ** 2, 2 / 27], 0.02)
    assert_mean(found, np.array([-1, -0.5, 0.5, 0]) * 0.841471, 0.02)


def test_ideal_dual_rail_has_the_statistics_of_qubits():
    qnode = qml.QNode(entangled, qml.device("fockgrad.dualrail", seed=1), shots=1)
    _, found = slopes(qnode, 1.0, 100)
    assert set(np.round(found[:, 0], 9).tolist()) <= {-1, 0, 1}  # Half a difference of two signs.
    _, curvature = slopes(lambda y: [slopes_at(qnode, y)[1][:, 0]], 1.0, 2000)
    assert_mean(curvature, -np.cos(1), 0.02)


def test_noisy_dual_rail_is_unbiased_though_its_success_depends_on_the_angle():
    def circuit(x):
        qml.RY(x, 0)
        qml.X(1)
        qml.CZ([0, 1])
        qml.Hadamard(0)
        return qml.expval(qml.Z(0)), fg.success_probability()

    device = qml.device("fockgrad.dualrail", seed=2, **NOISE)
    exact = qml.QNode(circuit, device)
    slope = slope_of(lambda x: flat(exact(x)), 1.0)
    assert abs(slope[-1] / exact(1.0)[-1]) > 0.05
    values, found = slopes(qml.QNode(circuit, device, shots=1), 1.0, 1000)
    assert_mean(values, flat(exact(1.0)), 0.04)
    assert_mean(found, slope, 0.05)


@pytest.mark.parametrize("mode", ["hw-like", "fill-shots"])
@pytest.mark.parametrize("transform", [fg.gpsr, partial(fg.edge_shift, edge="source")])
def test_the_transforms_are_unbiased(transform, mode):
    qnode = node(heralded(mean_probs_success), shots=[(1, 800)], postselect_mode=mode)
    found = transform(qnode)(trainable(1.0))
    assert_mean([flat(entry) for entry in found], slope_of(closed_form, 1.0), 0.1)


def test_edge_shifts_are_unbiased_in_dual_rail_though_probes_change_its_success():
    def circuit(x):
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        qml.RX(x, 1)
        return qml.expval(qml.Z(1)), fg.success_probability()  # cos(x)^2

    device, options = qml.device("fockgrad.dualrail", seed=1), {"edge": "detector"}
    qnode = qml.QNode(circuit, device, shots=1, diff_method=fg.edge_shift, gradient_kwargs=options)
    assert_mean(slopes(qnode, 1.0, 400)[1], [-np.sin(2), 0], 0.12)


@pytest.mark.parametrize("interface", INTERFACES)
def test_every_framework_takes_single_shots_behind_a_herald(interface):
    qnode = node(heralded(lambda: qml.expval(fg.Number(0))), shots=[(1, 16)])
    found = jacobian(lambda t: qml.math.mean(qml.math.stack(qnode(t))), 1.0, interface)
    assert found == pytest.approx(slope_of(closed_form, 1.0)[0], abs=0.8)


@pytest.mark.parametrize("shots", [1, 4])
def test_a_variance_and_its_slope_have_the_bias_that_the_manual_gives(shots):
    def measure():
        return qml.var(fg.Number(0)), fg.success_probability()

    (f, _, _, p), (df, _, _, dp) = closed_form(1.0), slope_of(closed_form, 1.0)
    qnode = node(heralded(measure), shots=shots, postselect_mode="fill-shots")
    values, found = slopes(qnode, 1.0, 6000)
    spread = f * (1 - f) / shots
    assert_mean(values[:, 0], f * (1 - f) - spread, 0.01)
    assert_mean(found[:, 0], df * (1 - 2 * f) + 2 * dp / p * spread, 0.04)


def test_the_slope_of_a_variance_is_unbiased_with_no_herald():
    def circuit(t):
        hom(t)
        return qml.var(fg.Number(0)), qml.expval(fg.Number(0))  # The variance is sin^2(2t).

    _, found = slopes(node(circuit, shots=1), 0.3, 6000)
    assert_mean(found, [2 * np.sin(1.2), 0], 0.1)


def test_further_attempts_reach_the_tracker_but_not_the_samples():
    def measure():
        return qml.expval(fg.Number(0)), qml.sample(wires=0), fg.success_probability()

    qnode = node(heralded(measure), shots=[(1, 50)])
    with qml.Tracker(qnode.device) as tracker:
        results = qnode(1.0)
    empty = sum(len(samples) == 0 for _, samples, _ in results)
    assert empty > 5
    assert tracker.totals["shots"] >= 50 + empty
    for mean, samples, success in results:
        assert success == len(samples)
        assert not len(samples) or mean == samples[0, 0]


def likely_herald(t):
    fg.FockState([1, 0, 0], wires=range(3))
    fg.Beamsplitter(np.arcsin(0.1**0.5), 0.0, wires=[0, 2])
    fg.Beamsplitter(t, 0.0, wires=[0, 1])
    fg.Herald([0], wires=2)
    return qml.expval(qml.Hamiltonian([1.0, -1.0], [fg.Number(0), fg.Number(1)]))  # cos(2t)


def on_qubits(t):
    qml.RY(2 * t, 0)
    qml.CNOT([0, 1])
    return qml.expval(qml.Hamiltonian([0.5, 0.5], [qml.Z(0), qml.Z(1)]))  # cos(2t)


@pytest.mark.parametrize(
    ("circuit", "name", "options", "sampling"),
    [
        (likely_herald, "fock", {}, None),
        (likely_herald, "fock", {"engine": "sampler"}, "weighted_random_sampling"),
        (on_qubits, "dualrail", {}, None),
        (likely_herald, "perceval", {"backend": "SLOS"}, None),
        (likely_herald, "perceval", {"backend": "CliffordClifford2017"}, None),
    ],
)
def test_the_shot_adaptive_optimizer_trains(circuit, name, options, sampling):
    np.random.seed(0)
    pytest.importorskip("perceval").random_seed(0)
    qnode = qml.QNode(circuit, qml.device(f"fockgrad.{name}", seed=3, **options), shots=10)
    optimizer = qml.ShotAdaptiveOptimizer(min_shots=4, term_sampling=sampling, stepsize=0.1)
    t = trainable([0.6])
    for _ in range(10):
        t = optimizer.step(qnode.update(func=lambda t: circuit(t[0])), t)
    assert np.cos(2 * t[0]) < -0.7
