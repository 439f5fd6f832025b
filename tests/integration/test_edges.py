"""Corners in which a result could go wrong without a sound."""

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import alternating, coincidences, hom, jacobian, node, trainable
from numpy.testing import assert_allclose

import pennylane_fockgrad as fg

SLOPE = -2 * np.sin(1.2)


def rare(theta, tap):
    fg.FockState([1, 1, 4], range(3))
    fg.Beamsplitter(theta, wires=[0, 1])
    fg.Beamsplitter(tap, wires=[2, 3])
    fg.Herald([4], 3)
    return qml.expval(fg.FockProjector([1, 1], [0, 1]))


@pytest.mark.parametrize("differentiate", [qml.grad, fg.gpsr, fg.derivative])
def test_a_rare_herald_is_right_or_refused(differentiate):
    function = differentiate(node(rare))
    fixed = qml.numpy.array(0.01, requires_grad=False)
    assert_allclose(function(trainable(0.3), fixed), SLOPE, atol=1e-12)
    assert_allclose(function(trainable(0.3), trainable(0.2)), [SLOPE, 0], atol=1e-8)
    with pytest.raises(fg.LimitError, match="rounding.*adjoint"):
        function(trainable(0.3), trainable(0.01))
    adjoint = qml.grad(node(rare, diff_method="adjoint"))
    assert_allclose(adjoint(trainable(0.3), trainable(0.01)), [SLOPE, 0], atol=1e-9)


@pytest.mark.parametrize("method", ["gpsr", "adjoint"])
@pytest.mark.parametrize("jit", [False, True])
def test_single_precision_jax_does_not_underflow(method, jit):
    def circuit(theta):
        fg.FockState([1] * 4, range(2, 6))
        hom(theta)
        fg.Loss(1e-7, range(6))
        fg.PostSelect(6, range(6))
        return qml.expval(fg.FockProjector([1, 1], [0, 1]))

    function = jax.value_and_grad(node(circuit, diff_method=method))
    jax.config.update("jax_enable_x64", False)
    try:
        found = np.array((jax.jit(function) if jit else function)(0.3))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert found.dtype == np.float32
    assert_allclose(found, [np.cos(0.6) ** 2, SLOPE], atol=1e-5)


@pytest.mark.parametrize("method", ["finite-diff", "spsa"])
def test_stock_methods_need_no_path_of_wires(method):
    def circuit(t, heralded):
        fg.FockState([1, 0, 0], range(3))
        fg.Beamsplitter(np.pi / 4, wires=[0, 1])
        fg.Beamsplitter(t, wires=[1, 2])
        if heralded:
            fg.Herald([0], 2)
        fg.FockState([1], 3)
        return qml.probs(wires=[0])

    qnode = qml.transforms.remove_barrier(node(circuit, 4, method))
    slope = np.sin(1.0) / (1 + np.cos(0.5) ** 2) ** 2
    assert_allclose(qml.jacobian(qnode)(trainable(0.5), True), [0, slope, -slope], atol=1e-6)
    assert_allclose(qml.jacobian(qnode)(trainable(0.5), False), np.zeros(3), atol=1e-6)


def test_finite_differences_of_a_trainable_batch():
    found = jacobian(node(coincidences, diff_method="finite-diff"), [0.3, 0.3], "autograd")
    assert_allclose(found, SLOPE * np.eye(2), atol=1e-5)


def test_gpsr_by_hand_with_fixed_torch_arguments():
    qnode = node(lambda x, w: coincidences(x + 2 * w))
    w = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    assert_allclose(fg.gpsr(qnode)(w.detach(), w).detach(), 2 * SLOPE, atol=1e-12)


def test_gpsr_by_hand_survives_new_shots():
    found = qml.set_shots(fg.gpsr(node(coincidences)), 20000)(jnp.array(0.3))
    assert 0 < abs(found - SLOPE) < 0.05


@pytest.mark.parametrize("x", [trainable([0, 0.3]), np.array([0, 0.3]), [0, 0.3]])
def test_constants_of_pennylane_numpy_hide_no_parameter(x):
    def circuit(x):
        hom(x[0] * qml.numpy.array(1.0))
        fg.Interferometer(qml.numpy.eye(2), [0, 1])
        fg.Beamsplitter(x[1], wires=[0, 1])
        return qml.expval(fg.FockProjector([1, 1], [0, 1]))

    assert_allclose(fg.derivative(node(circuit))(x), [SLOPE, SLOPE], atol=1e-12)


def test_integer_angles_are_trainable_and_no_angle_is_an_error():
    assert_allclose(fg.derivative(node(coincidences), 2)(0), [-8], atol=1e-12)
    with pytest.raises(fg.FockgradError, match="no parameter.*positional"):
        fg.derivative(node(coincidences))(theta=0.3)


def test_forward_mode_of_torch_is_refused():
    with torch.autograd.forward_ad.dual_level(), pytest.raises(fg.FockgradError, match="forward"):
        node(coincidences)(
            torch.autograd.forward_ad.make_dual(torch.tensor(0.3), torch.tensor(1.0))
        )


def test_unitary_has_no_slope_at_a_dark_loss():
    unitary = fg.unitary(node(lambda t: (fg.Loss(t, 0), qml.probs())[1]))
    with pytest.raises(fg.FockgradError, match="`transmission` is 0"):
        qml.grad(lambda t: qml.math.real(unitary(t)[0, 0]))(trainable(0.0))


@pytest.mark.parametrize("engine", ["slos", "sampler", "staged"])
def test_draws_when_every_wire_is_heralded(engine):
    def circuit():
        hom(0.3)
        fg.Herald([1, 1], [0, 1])
        return qml.sample(), qml.counts(), fg.success_probability()

    samples, counts, success = node(circuit, shots=50, device={"engine": engine})()
    assert samples.shape == (round(50 * success), 0)
    assert counts == {(): len(samples)}


def large(w, measure=qml.probs):
    fg.FockState(alternating(32), range(32))
    fg.RectangularMesh(w, range(32))
    return measure()


@pytest.mark.parametrize(
    "request_it",
    [
        lambda w: fg.gpsr(node(large))(w),
        lambda w: fg.derivative(node(large))(w),
        lambda w: fg.fourier_series(node(large))(w),
        lambda w: node(large, shots=2)(w, lambda: qml.counts(all_outcomes=True)),
        lambda w: node(large)(w, lambda: qml.expval(qml.sum(*map(fg.Number, range(32))) ** 8)),
    ],
)
def test_every_route_meets_the_limits(request_it):
    with pytest.raises(fg.LimitError):
        request_it(trainable(np.ones(fg.RectangularMesh.shape(32))))


def test_plain_numpy_functions_keep_a_parameter_in_the_plan():
    found = fg.derivative(node(lambda x: coincidences(np.arcsin(x))))(np.sin(0.3))
    assert_allclose(found, [SLOPE], atol=1e-12)
