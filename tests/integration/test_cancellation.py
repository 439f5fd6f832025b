"""Observables that cancel when multiplied out, against exact fractions and mpmath."""

from fractions import Fraction
from math import comb, cos, factorial, perm, pi, sin

import jax
import numpy as np
import pennylane as qml
import pytest
from helpers import INTERFACES, jacobian, node, trainable
from numpy.testing import assert_allclose
from precise import mp

import pennylane_fockgrad as fg

ENGINES = ["auto", "slos", "moments", "staged", "walrus"]
HUGE = [1e3, 1e6, 1e9, 1e12, 1e15]


def falling(order):
    """The normal-ordered (a+)^order a^order on wire 0."""
    word = qml.BoseWord({(k, 0): "+" if k < order else "-" for k in range(2 * order)})
    return fg.BoseObservable(word, wires=[0])


def split(photons, theta, measure):
    """Each photon stays on wire 0 with probability cos^2(theta)."""
    fg.FockState([photons, 0], wires=[0, 1])
    fg.Beamsplitter(theta, 0.0, wires=[0, 1])
    return measure()


def binomial_mean(photons, theta, function):
    p = mp.cos(theta) ** 2
    counts = range(photons + 1)
    return sum(comb(photons, n) * p**n * (1 - p) ** (photons - n) * function(n) for n in counts)


@pytest.mark.parametrize("engine", ENGINES[:-1])
@pytest.mark.parametrize(("photons", "order"), [(10, 16), (10, 10), (10, 30), (24, 20), (40, 25)])
def test_normal_ordered_powers(photons, order, engine):
    def circuit():
        fg.FockState([photons, 0], wires=[0, 1])
        fg.Coupler(wires=[0, 1])
        return qml.expval(falling(order))

    expected = perm(photons, order) / 2**order
    assert node(circuit, device={"engine": engine})() == pytest.approx(expected, rel=1e-11, abs=0)


@pytest.mark.parametrize("method", ["adjoint", "gpsr"])
@pytest.mark.parametrize("order", [9, 16])
def test_slopes_of_normal_ordered_powers(method, order):
    qnode = node(lambda t: split(10, t, lambda: qml.expval(falling(order))), diff_method=method)
    expected = -perm(10, order) * 2 * order * cos(0.4) ** (2 * order - 1) * sin(0.4)
    assert qml.grad(qnode)(trainable(0.4)) == pytest.approx(expected, rel=1e-10, abs=0)


def test_a_high_power_of_a_large_circuit_stays_with_the_moments():
    def circuit(order):
        fg.FockState([1] * 30, wires=range(30))
        fg.Interferometer(np.fft.fft(np.eye(30), norm="ortho"), wires=range(30))
        return qml.expval(falling(order))

    for order in 12, 25, 31:  # Every set of that many photons bunches with k! / m^k.
        expected = Fraction(comb(30, order) * factorial(order) ** 2, 30**order)
        assert node(circuit)(order) == pytest.approx(float(expected), rel=1e-10, abs=0)


@pytest.mark.parametrize("power", [2, 8, 15, 24])
@pytest.mark.parametrize(("theta", "centre"), [(0.02, 12), (0.6, 8.25), (1.5, 0.1)])
def test_central_moments(power, theta, centre):
    def circuit(theta):
        return split(12, theta, lambda: qml.expval((fg.Number(0) - centre) ** power))

    def exact(theta):
        return binomial_mean(12, theta, lambda n: (n - mp.mpf(centre)) ** power)

    for engine in "auto", "staged":
        found = node(circuit, device={"engine": engine})(theta)
        assert found == pytest.approx(float(exact(theta)), rel=1e-8)
    slope = qml.grad(node(circuit, diff_method="best"))(trainable(theta))
    assert slope == pytest.approx(float(mp.diff(exact, theta)), rel=1e-7)
    for route in qml.grad, fg.gpsr, fg.edge_shift:
        try:
            found = route(node(circuit))(trainable(theta))
        except fg.LimitError as error:
            assert power > 2 and "shifted circuit" in str(error) and "adjoint" in str(error)
        else:
            assert found == pytest.approx(slope, rel=1e-6, abs=1e-6)


def test_moments_that_cancel_are_refused():
    measure = lambda: qml.expval((fg.Number(0) - 12) ** 16)  # noqa: E731
    with pytest.raises(fg.LimitError, match="cancel.*slos"):
        node(split, device={"engine": "moments"})(12, 0.02, measure)


@pytest.mark.parametrize("interface", INTERFACES[:3])
@pytest.mark.parametrize("kind", ["expval", "var"])
def test_a_trainable_centre(interface, kind):
    def circuit(x):
        observable = (fg.Number(0) + qml.s_prod(-x[1], qml.Identity(0))) ** 14
        return split(12, x[0], lambda: getattr(qml, kind)(observable))

    def exact(theta, c):
        mean, square = (binomial_mean(12, theta, lambda n, k=k: (n - c) ** k) for k in (14, 28))
        return mean if kind == "expval" else square - mean**2

    x = [0.02, 11.75]
    expected = [float(mp.diff(exact, x, order)) for order in ((1, 0), (0, 1))]
    assert_allclose(jacobian(node(circuit, diff_method="best"), x, interface), expected, rtol=1e-8)


def test_a_traced_centre_is_refused_under_jit():
    def circuit(c, power):
        observable = (fg.Number(0) + qml.s_prod(-c, qml.Identity(0))) ** power
        return split(12, 0.0, lambda: qml.expval(observable))

    assert jax.jit(lambda c: node(circuit)(c, 2))(11.5) == pytest.approx(0.25)
    with pytest.raises(fg.LimitError, match="jax.jit.*cancel.*qml.probs"):
        jax.jit(lambda c: node(circuit)(c, 14))(11.5)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_constant_does_not_change_a_variance(engine):
    def circuit(constant):
        fg.FockState([1, 0], wires=[0, 1])
        fg.Coupler(wires=[0, 1])
        return qml.var(fg.Number(0) + constant), qml.expval(fg.Number(0) + constant)

    for constant in [*HUGE, 1e23]:
        found = node(circuit, device={"engine": engine})(constant)
        assert_allclose(found, [0.25, constant + 0.5], rtol=1e-14)


LARGE_MEANS = {
    "constant": lambda c: fg.Number(0) + c,
    "conserved": lambda c: c * (fg.Number(0) + fg.Number(1)) + fg.Number(0),
    "function": lambda c: fg.DiagonalObservable(lambda s: c + s[0], wires=[0]),
}


@pytest.mark.parametrize("name", LARGE_MEANS)
@pytest.mark.parametrize("method", ["adjoint", "gpsr"])
@pytest.mark.parametrize("heralded", [False, True])
def test_variances_with_large_means(name, method, heralded):
    def circuit(theta, c):
        if heralded:
            fg.FockState([1], wires=[2])
            fg.Loss(0.3, wires=[2])
            fg.Herald([1], wires=[2])
        return split(1, theta, lambda: qml.var(LARGE_MEANS[name](c)))

    qnode = node(circuit, diff_method=method)
    for c in HUGE:
        assert qnode(0.3, c) == pytest.approx(sin(0.6) ** 2 / 4, abs=1e-9)
        slope = qml.grad(lambda theta, c=c: qnode(theta, c))(trainable(0.3))
        assert slope == pytest.approx(sin(1.2) / 2, abs=1e-8)


@pytest.mark.parametrize("interface", INTERFACES)
def test_large_means_in_every_framework(interface):
    qnode = node(lambda t: split(1, t, lambda: qml.var(LARGE_MEANS["conserved"](1e9))))
    assert jacobian(qnode, 0.3, interface) == pytest.approx(sin(1.2) / 2, abs=1e-8)


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("kind", ["expval", "var"])
def test_a_large_trainable_constant(interface, kind):
    def circuit(x):
        observable = qml.dot([x[1], x[2]], [fg.Number(0), qml.Identity(0)])
        return split(1, x[0], lambda: getattr(qml, kind)(observable))

    expected = {
        "expval": [-2 * sin(0.6), cos(0.3) ** 2, 1],
        "var": [2 * sin(1.2), sin(0.6) ** 2, 0],
    }
    assert_allclose(jacobian(node(circuit), [0.3, 2, 1e12], interface), expected[kind], atol=1e-9)


def test_a_large_trainable_coefficient_of_a_conserved_number():
    def circuit(x):
        total = qml.s_prod(x[1], fg.Number(0) + fg.Number(1))
        return split(1, x[0], lambda: qml.var(total + fg.Number(0)))

    assert_allclose(qml.grad(node(circuit))(trainable([0.3, 1e9])), [sin(1.2) / 2, 0], atol=1e-8)


@pytest.mark.parametrize("heralded", [False, True])
def test_tapes_leave_a_large_constant_out(heralded):
    def circuit(theta):
        if heralded:
            fg.Herald([0], wires=[2])
        observable = fg.Number(0) + 1e15
        return split(1, theta, lambda: (qml.expval(observable), qml.var(observable)))

    qnode, expected = node(circuit), [-sin(0.6), sin(1.2) / 2]
    assert_allclose(fg.gpsr(qnode)(trainable(0.3)), expected, atol=1e-12)
    assert_allclose(np.ravel(fg.derivative(qnode)(0.3)), expected, atol=1e-12)
    curves = [curve for (curve,) in fg.fourier_series(qnode)(0.1)]
    assert_allclose([curve.derivative()(0.3) for curve in curves], expected, atol=1e-12)
    assert_allclose([curve(pi / 4) for curve in curves], [1e15 + 0.5, 0.25], rtol=1e-14)


@pytest.mark.parametrize("name", ["conserved", "function"])
def test_a_large_mean_is_refused_where_it_cannot_be_taken_out(name):
    def circuit(theta, less=0.0):
        return split(1, theta, lambda: qml.var(LARGE_MEANS[name](1e9) - less))

    for call in node(circuit, shots=100), fg.gpsr(node(circuit)):
        with pytest.raises(fg.LimitError, match="mean of 1e.09.*Take a constant"):
            call(trainable(0.3))
    sampled = node(circuit, shots=20000)(0.3, less=1e9)
    assert sampled == pytest.approx(sin(0.6) ** 2 / 4, abs=0.01)
    assert fg.gpsr(node(circuit))(trainable(0.3), less=1e9) == pytest.approx(sin(1.2) / 2)


@pytest.mark.parametrize("engine", ["auto", "sampler", "staged"])
def test_shots_of_observables_that_cancel(engine):
    power, offset = (fg.Number(0) - 6) ** 20, fg.Number(0) + 1e12

    def measure():
        draws = qml.sample(wires=[0]), qml.sample(power), qml.counts(falling(16))
        return *draws, qml.expval(power), qml.var(offset)

    found = node(split, shots=300, device={"engine": engine})(10, 0.7, measure)
    counts, values, zeros, mean, variance = found
    assert values.tolist() == [(n - 6) ** 20 for n in counts.ravel().tolist()]
    assert zeros == {0: 300}
    assert_allclose([mean, variance], [values.mean(), counts.var()], rtol=1e-12)


def test_samples_beyond_whole_machine_numbers_are_real():
    samples = node(split, shots=2)(3, 0.0, lambda: qml.sample(fg.Number(0) ** 41))
    assert_allclose(samples, 3.0**41, rtol=1e-14)
