"""Derivatives of any order, Fourier series, and trainable loss."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
from helpers import INTERFACES, coincidences, hom, jacobian, node, trainable, weights
from numpy.testing import assert_allclose

import pennylane_fockgrad as fg


def nth(function, order):
    for _ in range(order):
        function = jax.grad(function)
    return function


@pytest.mark.parametrize("order", range(1, 7))
def test_derivatives_of_any_order(order):
    qnode = node(coincidences)
    with qml.Tracker(qnode.device) as tracker:
        found = fg.derivative(qnode, order)(0.3)
    assert_allclose(found, [4**order / 2 * np.cos(1.2 + order * np.pi / 2)], rtol=1e-12)
    assert tracker.totals["executions"] == 5 - order % 2


def heralded(t):
    fg.FockState([1, 0, 0], range(3))
    fg.Beamsplitter(t, wires=[0, 1])
    fg.Beamsplitter(np.pi / 4, wires=[1, 2])
    fg.Herald([0], 2)
    return qml.expval(fg.Number(0)), qml.var(fg.Number(0)), fg.success_probability()


def success(t):
    return 1 - jnp.sin(t) ** 2 / 2


def mean(t):
    return jnp.cos(t) ** 2 / success(t)


CLOSED_FORMS = mean, lambda t: mean(t) * (1 - mean(t)), success


@pytest.mark.parametrize("order", [1, 2, 3])
def test_heralded_derivatives_and_curves(order):
    qnode, expected = node(heralded, 3), [nth(form, order)(0.7) for form in CLOSED_FORMS]
    assert_allclose(np.ravel(fg.derivative(qnode, order)(0.7)), expected, atol=1e-11)
    curves = [curve for (curve,) in fg.fourier_series(qnode)(0.2)]
    assert_allclose([curve.derivative(order)(0.7) for curve in curves], expected, atol=1e-11)
    with pytest.raises(fg.FockgradError, match="ratio"):
        _ = curves[0].coefficients
    assert_allclose(curves[0].denominator.coefficients, [1 / 8, 3 / 4, 1 / 8], atol=1e-14)


def test_third_derivative_by_nesting():
    qnode = node(heralded, 3, max_diff=3)
    assert nth(lambda t: qnode(t)[1], 3)(0.7) == pytest.approx(nth(CLOSED_FORMS[1], 3)(0.7))


def test_series_of_hong_ou_mandel():
    qnode = node(coincidences)
    with qml.Tracker(qnode.device) as tracker:
        (series,) = fg.fourier_series(qnode)(0.3)
    assert tracker.totals["executions"] == 5
    assert series.frequencies.tolist() == [-4, -2, 0, 2, 4]
    assert_allclose(series.coefficients, [0.25, 0, 0.5, 0, 0.25], atol=1e-14)
    grid = np.linspace(-3, 3, 11)
    assert_allclose(series(grid), np.cos(2 * grid) ** 2, atol=1e-14)
    assert_allclose(series.derivative(2)(grid), -8 * np.cos(4 * grid), atol=1e-12)


def test_series_rebuild_every_parameter_of_a_mesh():
    def circuit(w, x):
        fg.FockState([2, 1, 0], range(3))
        fg.TriangularMesh(w, range(3))
        fg.Beamsplitter(x, wires=[1, 2])
        return qml.probs(wires=[2, 0]), qml.var(fg.Number(1))

    qnode, w, x = node(circuit, 3), trainable(weights(fg.TriangularMesh, 3)), np.array([0.2, 0.9])
    for k, curves in enumerate(fg.fourier_series(qnode)(w, x)):
        assert len(curves) == 6
        for index, curve in zip(np.ndindex(3, 2), curves):
            moved = np.array(w)
            moved[index] = 1.234
            assert_allclose(curve(1.234), qnode(moved, x)[k], atol=1e-12)


def test_derivative_of_a_trainable_batch():
    x = np.array([0.1, 0.3, 0.6])
    assert_allclose(fg.derivative(node(coincidences), 2)(x), [-8 * np.cos(4 * x)], atol=1e-12)


def lossy_arm(t):
    """One photon through an interferometer with a lossy arm: the mean is (1 + sqrt t)^2 / 4."""
    fg.FockState([1, 0], [0, 1])
    fg.Coupler([0, 1])
    fg.Loss(t, 0)
    fg.Coupler([0, 1])
    return qml.expval(fg.FockProjector([1], 1))


def lossy_pair(t):
    hom(0.3)
    fg.Loss(t, [0, 1])
    return qml.probs()


def lossy_input(t):
    fg.FockState([1, 1], [0, 1])
    fg.Loss(t, [0, 1])
    fg.Beamsplitter(0.3, wires=[0, 1])
    return qml.expval(fg.FockProjector([1, 1], [0, 1]) + fg.FockProjector([0, 0], [0, 1]))


@pytest.mark.parametrize("method", ["gpsr", "adjoint"])
@pytest.mark.parametrize("engine", ["auto", "slos", "moments"])
class TestTrainableLoss:
    @pytest.mark.parametrize("t", [1e-6, 0.4, 1.0])
    def test_inside_an_interferometer(self, method, engine, t):
        found = qml.grad(node(lossy_arm, 2, method, device={"engine": engine}))(trainable(t))
        assert found == pytest.approx((1 + t**-0.5) / 4, rel=1e-9)

    def test_an_infinite_slope_is_an_error(self, method, engine):
        with pytest.raises(fg.FockgradError, match="`transmission` is 0.*infinite"):
            qml.grad(node(lossy_arm, 2, method, device={"engine": engine}))(trainable(0.0))

    @pytest.mark.parametrize("t", [0.0, 0.4, 1.0])
    def test_uniform(self, method, engine, t):
        both = np.cos(0.6) ** 2
        expected = [t * (1 - both), 2 * t * both, t * (1 - both), 1 - 2 * t, 1 - 2 * t, 2 * t - 2]
        found = qml.jacobian(node(lossy_pair, 2, method, device={"engine": engine}))(trainable(t))
        assert_allclose(found, expected, atol=1e-12)

    @pytest.mark.parametrize("t", [(0.0, 1.0), (0.5, 0.5), (1.0, 1.0)])
    def test_one_for_each_wire(self, method, engine, t):
        expected = [np.cos(0.6) ** 2 * other - (1 - other) for other in t[::-1]]
        found = qml.grad(node(lossy_input, 2, method, device={"engine": engine}))(trainable(t))
        assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("interface", INTERFACES)
def test_second_derivative_in_a_transmission(interface):
    found = jacobian(node(lossy_arm, max_diff=2), 0.4, interface, order=2)
    assert found == pytest.approx(-(0.4**-1.5) / 8)


def test_transmission_through_tapes():
    qnode = node(lossy_arm)
    assert qml.grad(fg.gpsr(qnode))(trainable(0.4)) == pytest.approx(-(0.4**-1.5) / 8)
    assert fg.derivative(qnode, 3)(0.4) == pytest.approx([3 * 0.4**-2.5 / 16])
    (entry,) = fg.shift_plan(qnode)(0.4).entries
    assert entry.coefficients @ qnode(0.4 + entry.shifts) == pytest.approx((1 + 0.4**-0.5) / 4)


@pytest.mark.parametrize("method", ["gpsr", "adjoint"])
def test_heralds_under_heavy_loss_keep_their_precision(method):
    def circuit(t):
        fg.FockState([9], 0)
        fg.Loss(t, 0)
        fg.Coupler([0, 1])
        fg.Herald([8], 1)
        return qml.expval(fg.Number(0))

    qnode, t = node(circuit, 2, method), 1e-4
    assert qnode(t) == pytest.approx(t / (2 - t), rel=1e-9)
    assert qml.grad(qnode)(trainable(t)) == pytest.approx(2 / (2 - t) ** 2, rel=1e-8)
