"""The plan, the tape transform and the devices share one stencil and one meaning of `argnum`."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import INTERFACES, coincidences, jacobian, node, trainable, weights
from numpy.testing import assert_allclose

import pennylane_fockgrad as fg
from pennylane_fockgrad.gradients.plan import PlanEntry
from pennylane_fockgrad.gradients.rules import Rule
from pennylane_fockgrad.gradients.shift import stencil

W = weights(fg.RectangularMesh, 3)


def mesh(w, inverted=False):
    fg.FockState([1, 1, 0], wires=range(3))
    fg.Coupler(wires=[0, 1])
    fg.PhaseShifter(trainable(0.4), wires=1)  # A constant, though PennyLane marks it as trainable.
    fg.Coupler(wires=[1, 2])
    (qml.adjoint(fg.RectangularMesh) if inverted else fg.RectangularMesh)(w, wires=range(3))
    fg.Beamsplitter(0.3, 0.2, wires=[0, 1])
    fg.Beamsplitter(0.7, 0.5, wires=[1, 2])
    return qml.expval(fg.Number(1))


def slopes(function, x, step=1e-5):
    """Central differences, which use no shift rule."""
    moves = step * np.eye(x.size).reshape(-1, *x.shape)
    found = [(function(x + move) - function(x - move)) / (2 * step) for move in moves]
    return np.reshape(found, (*x.shape, *np.shape(found[0])))


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("interface", INTERFACES)
def test_plan_transform_and_device_pick_the_same_rows(interface, inverted):
    rows, plain = [4, 0, 3], node(lambda w: mesh(w, inverted))
    expected = slopes(plain, W) * np.isin(np.arange(6), rows).reshape(3, 2)
    assert (abs(expected) > 1e-3).sum() == 3
    some = plain.update(gradient_kwargs={"argnum": rows})
    w = {"autograd": trainable(W), "torch": torch.tensor(W, requires_grad=True)}.get(
        interface, jnp.array(W)
    )
    plan, full = fg.shift_plan(some)(w), fg.shift_plan(plain)(w)
    assert [e.label for e in plan.entries] == [full.entries[row].label for row in sorted(rows)]
    with qml.Tracker(some.device) as tracker:
        assert_allclose(jacobian(some, W, interface), expected, atol=1e-8)
    assert tracker.totals["executions"] - plan.total_shifts in (0, 1)  # jit drops the unshifted.
    transformed = fg.gpsr(plain, argnum=rows)
    found = (jax.jit(transformed) if interface == "jax-jit" else transformed)(w)
    assert_allclose(found.detach() if interface == "torch" else found, expected, atol=1e-8)


@pytest.mark.parametrize("argnum", [None, [0, 3]])
def test_curves_follow_the_rows_of_the_plan_through_an_inverted_mesh(argnum):
    plain = node(lambda w: mesh(w, inverted=True))
    rows = argnum or list(range(6))
    expected = slopes(plain, W).ravel()[rows]
    assert_allclose(fg.derivative(plain, argnum=argnum)(W), expected, atol=1e-8)
    series = fg.fourier_series(plain, argnum=argnum)(W)
    entries = fg.shift_plan(plain, argnum=argnum)(W).entries
    assert [curve.label for curve in series] == [entry.label for entry in entries]
    found = [curve.derivative()(x) for curve, x in zip(series, W.ravel()[rows])]
    assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("interface", INTERFACES)
def test_argnum_picks_the_same_rows_in_a_hessian(interface):
    chosen = np.isin(np.arange(6), [0, 3])
    full = slopes(lambda w: slopes(node(mesh), w, 1e-4), W, 1e-4).reshape(6, 6)
    some = node(mesh, max_diff=2, gradient_kwargs={"argnum": [0, 3]})
    found = jacobian(some, W, interface, order=2).reshape(6, 6)
    assert abs(full[0, 3]) > 1e-3
    assert_allclose(found, full * np.outer(chosen, chosen), atol=1e-6)


def two_angles(x, y):
    """cos(x + 2 y)^2"""
    fg.FockState([1, 0], wires=[0, 1])
    fg.Beamsplitter(x, 0.0, wires=[0, 1])
    fg.Beamsplitter(2 * y, 0.0, wires=[0, 1])
    return qml.expval(fg.Number(0))


def mixed_derivative(function, x, y, interface):
    """The derivative in x of the derivative in y alone."""
    if interface == "autograd":
        return qml.grad(qml.grad(function, argnums=1), argnums=0)(trainable(x), trainable(y))
    if interface == "torch":
        x, y = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (x, y))
        (slope,) = torch.autograd.grad(function(x, y), y, create_graph=True)
        return torch.autograd.grad(slope, x)[0]
    mixed = jax.grad(jax.grad(function, 1), 0)
    return (jax.jit(mixed) if interface == "jax-jit" else mixed)(x, y)


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("argnum", [[0], [1], [0, 1]])
def test_nested_derivatives_in_different_arguments_count_the_same_rows(interface, argnum):
    some = node(two_angles, max_diff=2, gradient_kwargs={"argnum": argnum})
    found = mixed_derivative(lambda x, y: some(x, y) ** 2, 0.3, 0.2, interface)
    angle = 0.3 + 2 * 0.2  # Below is d^2/dx dy of cos(angle)^4.
    both = 2 * (12 * (np.cos(angle) * np.sin(angle)) ** 2 - 4 * np.cos(angle) ** 4)
    assert_allclose(found, both if argnum == [0, 1] else 0, atol=1e-12)


def test_argnum_is_refused_where_jit_hides_the_rows():
    some = node(two_angles, max_diff=2, gradient_kwargs={"argnum": [0]})
    with pytest.raises(fg.FockgradError, match="`argnum`.*`jax.jit` stands between"):
        jax.grad(jax.jit(jax.grad(some, 1)), 0)(0.3, 0.2)


def test_one_choice_of_rule_reaches_the_plan_the_transform_and_the_device(monkeypatch):
    difference = Rule(np.array([[0.1, -0.1]]), np.array([[[5.0, -5.0]]]), error_bound=0.06)
    monkeypatch.setattr(stencil, "choose_rule", lambda *_: difference)
    qnode, x = node(coincidences), trainable(0.3)
    biased = 5 * (np.cos(0.8) ** 2 - np.cos(0.4) ** 2)
    assert_allclose([qml.grad(qnode)(x), fg.gpsr(qnode)(x), *fg.derivative(qnode)(x)], biased)
    plan = fg.shift_plan(qnode)(x)
    assert plan.entries[0].shifts.tolist() == [0.1, -0.1]
    assert "off by at most 0.06" in str(plan)


def test_the_plan_holds_the_shots_that_the_transform_and_the_device_spend():
    qnode = node(coincidences, shots=10, gradient_kwargs={"shots_per_parameter": 1001})
    x = trainable(0.3)
    planned = fg.shift_plan(qnode)(x).entries[0].stencil.shots.ravel().tolist()
    assert sum(planned) == 1001
    for gradient, unshifted in (qml.grad(qnode), [10]), (fg.gpsr(qnode), []):
        with qml.Tracker(qnode.device) as tracker:
            gradient(x)
        assert tracker.history["shots"] == unshifted + planned


def test_a_plan_can_be_read_when_the_budget_is_too_small_for_it():
    assert fg.shift_plan(node(coincidences), shots_per_parameter=3)(0.3).total_shifts == 4


def test_a_plan_can_be_built_from_its_public_fields():
    entry = PlanEntry("x", (1,), np.array([1.0, -1.0]), np.array([0.5, -0.5]), "why")
    plan = fg.ShiftPlan((entry,), 4)
    assert (plan.total_shifts, plan.shots_needed(0.1, 1.0)) == (2, 100)
