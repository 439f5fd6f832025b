"""Every operation is obeyed or refused, and a refusal names the true cause."""

from decimal import Decimal
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import INTERFACES, coincidences, distribution, hom, jacobian, node, trainable, weights
from numpy.testing import assert_allclose

import pennylane_fockgrad as fg

STATE = np.array([np.cos(0.3), np.sin(0.3)])
HOP = qml.BoseWord({(0, 0): "+", (1, 1): "-"})


def phased(phi, apply=qml.GlobalPhase, measure=qml.state):
    fg.FockState([1, 0], [0, 1])
    fg.Beamsplitter(0.3, 0.0, [0, 1])
    apply(phi)
    return measure()


@pytest.mark.parametrize(
    ("apply", "times"),
    [
        (qml.GlobalPhase, 1),
        (lambda phi: qml.GlobalPhase(phi, wires=[0, 1]), 1),
        (qml.adjoint(qml.GlobalPhase), -1),
        (qml.adjoint(lambda phi: qml.drawer.label(qml.GlobalPhase(phi) ** -2, "g")), 2),
        (lambda phi: (qml.GlobalPhase(phi), qml.prod(qml.GlobalPhase(phi), qml.I(0))), 2),
    ],
)
@pytest.mark.parametrize("phi", [np.float32(0.5), np.array([0.5, 1.5, 2.5]), torch.tensor(0.5)])
def test_global_phase(apply, times, phi):
    expected = np.multiply.outer(np.exp(-1j * times * np.array(phi.tolist())), STATE)
    assert_allclose(node(phased)(phi, apply), expected, atol=1e-14)


@pytest.mark.parametrize("interface", INTERFACES)
def test_a_trainable_global_phase(interface):
    qnode = node(phased, diff_method="best")
    slope = jacobian(lambda phi: qml.math.imag(qnode(phi)), 0.5, interface)
    assert_allclose(slope, -np.cos(0.5) * STATE, atol=1e-13)


@pytest.mark.parametrize("method", ["gpsr", "adjoint", "finite-diff"])
def test_readings_do_not_see_a_global_phase(method):
    def circuit(x):
        qml.GlobalPhase(x[0])
        return coincidences(x[1])

    qnode, x = node(circuit, diff_method=method), trainable([0.5, 0.3])
    assert qml.grad(qnode)(x) == pytest.approx([0, -1.864078], abs=1e-5)
    assert fg.gpsr(qnode)(x) == pytest.approx([0, -1.864078])
    assert fg.shift_plan(qnode)(x).entries[0].frequencies == ()
    assert node(phased)(np.zeros(3), measure=qml.probs).shape == (3, 2)


def test_snapshots():
    def circuit():
        fg.FockState([1, 0], [0, 1])
        qml.Snapshot("before")
        fg.Beamsplitter(0.3, 0.0, [0, 1])
        qml.Snapshot("after", qml.expval(fg.Number(1)))
        return qml.state()

    with pytest.warns(UserWarning, match="a tape will be created for each snapshot"):
        found = qml.snapshots(node(circuit, 2))()
    assert_allclose(found["before"], [1, 0])
    assert found["after"] == pytest.approx(STATE[1] ** 2)
    assert_allclose(found["execution_results"], STATE)


class Hollow(qml.operation.Operation):
    def decomposition(self):
        return []


class HollowQubitGate(Hollow):
    @staticmethod
    def compute_matrix():
        return -np.eye(2)


@pytest.mark.parametrize(
    ("apply", "message"),
    [
        (lambda: qml.BasisEmbedding([0, 0], [0, 1]), "not qubits"),
        (lambda: qml.Permute([0, 1], [0, 1]), "not qubits"),
        (lambda: qml.PauliRot(0.3, "I", 0), "not qubits"),
        (lambda: qml.ctrl(qml.GlobalPhase(0.3), 0), "not qubits"),
        (lambda: qml.X(0) ** 2, "not qubits"),
        (lambda: HollowQubitGate(wires=0), "not qubits"),
        (lambda: qml.ctrl(fg.MZI(0.1, 0.2, [0, 1]), 2), "no mode can control"),
        (lambda: qml.measure(0), "reads a qubit.*fg.Herald"),
        (lambda: qml.cond(qml.measure(2), fg.Coupler)([0, 1]), "reads a qubit.*fg.Herald"),
        (lambda: qml.AmplitudeDamping(0.1, 0), "fg.Loss"),
        (lambda: qml.exp(fg.Number(0), 0.3j), "whole powers"),
        (lambda: fg.Loss(0.5, 0) ** -1, "not unitary"),
        (lambda: qml.pow(fg.Coupler([0, 1]), np.array([1, 2])), "whole powers"),
        (lambda: fg.Coupler([0, 1]) ** torch.tensor(2.0, requires_grad=True), "fixed, whole"),
    ],
)
def test_refusals(apply, message):
    with pytest.raises(fg.UnsupportedError, match=message):
        node(lambda: (hom(0.3), apply(), qml.probs())[2], 3)()


def test_what_does_nothing_is_accepted():
    def circuit():
        Hollow(wires=0), qml.Identity(0), qml.Barrier([0, 1]), qml.WireCut(0)
        return coincidences(0.3)

    assert node(circuit)() == pytest.approx(np.cos(0.6) ** 2)


@pytest.mark.parametrize(
    "z",
    [0, -1, 3, 2.0, -2.0, np.int8(-3), np.array(2), Fraction(4, 2), Decimal(2), torch.tensor(-2)],
)
def test_whole_powers_of_gates(z):
    def circuit(theta, lazy=True):
        fg.FockState([1, 0], [0, 1])
        qml.pow(fg.Beamsplitter(theta, 0.0, [0, 1]), z, lazy=lazy)
        return qml.expval(fg.Number(1))

    qnode, n = node(circuit, 2), int(z)
    for run in (qnode, qml.compile(qnode), qml.simplify(qnode), lambda x: qnode(x, lazy=False)):
        assert run(0.3) == pytest.approx(np.sin(0.3 * n) ** 2)
        assert run(np.array([0.1, 0.2])) == pytest.approx(np.sin(np.array([0.1, 0.2]) * n) ** 2)
    if n:
        for differentiate in (qml.grad, fg.gpsr):
            assert differentiate(qnode)(trainable(0.3)) == pytest.approx(n * np.sin(0.6 * n))


def test_a_negative_power_of_a_product():
    def matrix(z):
        def circuit():
            (fg.RectangularMesh(weights(fg.RectangularMesh, 3), range(3)) @ fg.Coupler([0, 1])) ** z
            return qml.probs()

        return fg.unitary(node(circuit, 3))()

    assert_allclose(matrix(-2.0), np.linalg.matrix_power(matrix(1), -2), atol=1e-13)


@pytest.mark.parametrize("z", [0, -1, -2.0, np.uint8(3), Fraction(2), jnp.array(-1)])
def test_whole_powers_of_observables(z):
    def circuit(x):
        hom(x[0])
        return qml.expval(qml.s_prod(x[1], qml.pow(fg.Number(0) + 1, z)))

    qnode, x, n = node(circuit), trainable([0.3, 2.0]), int(z)
    gap = 2.0**n - (1 + 3.0**n) / 2
    mean = (1 + 3.0**n) / 2 + gap * np.cos(0.6) ** 2
    assert qnode(x) == pytest.approx(2 * mean)
    for differentiate in (qml.grad, fg.gpsr):
        assert differentiate(qnode)(x) == pytest.approx([-4 * gap * np.sin(1.2), mean])


def test_an_inverse_belongs_to_the_moment_of_the_call():
    class Settings:
        offset = 1

    def circuit(theta):
        fg.FockState([1, 0], [0, 1])
        fg.Beamsplitter(theta, 0.0, [0, 1])
        return qml.expval(fg.DiagonalObservable(lambda s: s[0] + Settings.offset, 0) ** -1)

    theta = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    value = node(circuit)(theta)
    Settings.offset = 5
    value.backward()
    assert theta.grad.item() == pytest.approx(np.sin(0.6) / 2)


def test_the_slope_of_a_multiple_of_a_zeroth_power():
    qnode = node(lambda c: (hom(0.3), qml.expval(qml.s_prod(c, fg.Number(0) ** 0)))[1])
    assert fg.gpsr(qnode)(trainable(0.7)) == pytest.approx(1)


@pytest.mark.parametrize(
    ("observable", "message"),
    [
        (lambda: fg.Number(0) ** -1, r"is 0 at the readings \[0\]"),
        (lambda: fg.BoseObservable(HOP + HOP.adjoint(), [0, 1]) ** -1, "diagonal"),
        (lambda: (fg.Parity(0) * torch.tensor(2.0, requires_grad=True)) ** -1, "outside the power"),
    ],
)
def test_observables_without_an_inverse(observable, message):
    with pytest.raises(fg.FockgradError, match=message):
        node(lambda: (hom(0.3), qml.expval(observable()))[1])()


@pytest.mark.parametrize("name", [qml.drawer.label, qml.fourier.mark])
def test_labelled_operations(name):
    def circuit(theta):
        name(fg.FockState([1, 1, 0], range(3)), "source")
        name(qml.adjoint(name(fg.Beamsplitter(theta, 0.0, [0, 1]), "inner")), "outer")
        name(fg.Herald([0], 2), "herald")
        return qml.expval(name(fg.FockProjector([1, 1], [0, 1]), "both"))

    qnode = node(circuit)
    for run in (qnode, qml.compile(qnode)):
        assert run(0.3) == pytest.approx(np.cos(0.6) ** 2)
    for differentiate in (qml.grad, fg.gpsr):
        assert differentiate(qnode)(trainable(0.3)) == pytest.approx(-2 * np.sin(1.2))


@pytest.mark.parametrize(
    ("combine", "expected"),
    [
        (lambda n0, n1, hop: n0 @ n1 @ hop + hop @ n0 @ n1, 7.68),
        (lambda n0, n1, hop: n0 @ n1 @ hop + hop @ n1 @ n0, 7.68),
        (lambda n0, n1, hop: n0 @ n1 @ hop @ n0 @ n1, 7.68),
        (lambda n0, n1, hop: (n0 + n1) @ hop, 5.76),
        (lambda n0, n1, hop: fg.Parity([0, 1]) @ hop, -1.92),
        (lambda n0, n1, hop: 1j * (n0 @ n1 @ hop - hop @ n0 @ n1) + hop, 1.92),
        (lambda n0, n1, hop: n0 @ n1 @ hop, None),
        (lambda n0, n1, hop: n0 @ hop + hop @ n1, None),
        (lambda n0, n1, hop: n0 @ hop - hop @ n0, None),
    ],
)
def test_hermitian_products(combine, expected):
    observable = combine(fg.Number(0), fg.Number(1), fg.BoseObservable(HOP + HOP.adjoint(), [0, 1]))

    def circuit():
        fg.FockSuperposition({(2, 1): 0.6, (1, 2): 0.8}, [0, 1])
        return qml.expval(observable)

    if expected is None:
        with pytest.raises(fg.FockgradError, match="Hermitian"):
            node(circuit)()
    else:
        assert node(circuit)() == pytest.approx(expected)


@pytest.mark.parametrize("clicks", [False, True])
@pytest.mark.parametrize(("total", "wires"), [(2, [0, 1]), (1, [1, 0]), (1, [0])])
def test_a_herald_on_a_post_selected_wire(clicks, total, wires):
    def circuit(condition):
        fg.FockState([1, 1, 1], range(3))
        fg.RectangularMesh(weights(fg.RectangularMesh, 3), range(3))
        if clicks:
            fg.Threshold([0, 1])
        if condition:
            fg.PostSelect(total, wires)
            fg.Herald([1], 0)
        return qml.probs()

    kept = {
        outcome[1:]: p
        for outcome, p in distribution(node(circuit), False).items()
        if outcome[0] == 1 and sum(outcome[w] for w in wires) == total
    }
    found = distribution(node(circuit), True)
    for outcome in {*found, *kept}:
        assert found.get(outcome, 0) == pytest.approx(kept.get(outcome, 0) / sum(kept.values()))


def test_a_herald_that_contradicts_a_post_selection():
    qnode = node(lambda: (hom(0.3), fg.PostSelect(1, [0, 1]), fg.Herald([2], 0), qml.probs())[3])
    with pytest.raises(fg.HeraldError, match="later heralds read 2"):
        qnode()


@pytest.mark.parametrize("labels", [torch.arange, qml.numpy.arange, jnp.arange])
@pytest.mark.parametrize("device", ["inferred", "counted", "tensor"])
def test_tensors_as_wire_labels(labels, device):
    def circuit():
        fg.FockState([1, 1], labels(2))
        fg.Beamsplitter(0.3, 0.0, list(labels(2)))
        return qml.probs(wires=labels(2)), qml.expval(fg.Number(labels(2)[1]))

    found = node(circuit, {"inferred": None, "counted": 2, "tensor": labels(2)}[device])()
    assert (found[0][1], found[1]) == pytest.approx((np.cos(0.6) ** 2, 1))


def test_a_traced_wire_label():
    with pytest.raises(fg.WiresError, match="traces.*static"):
        jax.jit(node(lambda wire: (hom(0.3), qml.expval(fg.Number(wire)))[1]))(0)


@pytest.mark.filterwarnings("ignore:Operator .* does not define a decomposition")
def test_qnode_spectrum_points_to_our_spectra():
    with pytest.raises(fg.FockgradError, match="qml.fourier.*fg.shift_plan"):
        qml.fourier.qnode_spectrum(node(coincidences))(trainable(0.3))


def test_tracebacks_name_public_errors():
    assert issubclass(fg.WiresError, qml.exceptions.WireError)
    assert issubclass(fg.UnsupportedError, qml.exceptions.DeviceError)
    assert {"WiresError", "UnsupportedError"} <= set(fg.__all__)
