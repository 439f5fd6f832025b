"""Whatever type a number arrives in, it is computed in double precision."""

from decimal import Decimal
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pennylane as qml
import perceval as pcvl
import pytest
import sympy
import torch
from helpers import coincidences, hom, node, weights
from numpy.testing import assert_allclose

import pennylane_fockgrad as fg

QUARTERS = [
    Fraction(1, 4),
    Decimal("0.25"),
    sympy.Rational(1, 4),
    np.float16(0.25),
    np.longdouble(0.25),
    np.array(0.25, jnp.bfloat16),
    torch.tensor(0.25, dtype=torch.bfloat16),
    torch.tensor(0.25, dtype=torch.float16, requires_grad=True),
    jnp.array(0.25, jnp.bfloat16),
    jnp.array(0.25, jnp.float32),
]


@pytest.mark.parametrize("quarter", QUARTERS, ids=repr)
def test_every_argument(quarter):
    def circuit(x, quality):
        fg.FockState([1, 1], [0, 1], indistinguishability=quality)
        fg.Beamsplitter(x, 0.0, [0, 1])
        fg.PhaseEncoding([x, 1000.123456789], [0, 1])
        qml.adjoint(fg.MZI(x, x, [0, 1]))
        fg.RectangularMesh([[x, 0.1]], [0, 1])
        fg.Loss(x, [0, 1])
        return qml.expval(qml.s_prod(x, fg.Number(0) * 0.1) ** 2)

    qnode = node(circuit)
    quality = quarter.detach() if torch.is_tensor(quarter) else quarter
    assert node(coincidences)(quarter).item() == pytest.approx(np.cos(0.5) ** 2, rel=1e-14)
    for run in (qnode, qml.compile(qnode)):
        assert run(quarter, quality).item() == pytest.approx(qnode(0.25, 0.25), rel=1e-12)
    found = fg.unitary(qnode)(quarter, quality).tolist()
    assert_allclose(found, fg.unitary(qnode)(0.25, 0.25), atol=1e-13)


def test_a_list_of_a_tensor_and_a_float():
    def circuit(x):
        fg.FockState([1, 0], [0, 1])
        fg.Coupler([0, 1])
        fg.PhaseEncoding([x, 1000.123456789], [0, 1])
        fg.Coupler([0, 1])
        return qml.expval(fg.Number(0))

    x = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    (value := node(circuit)(x)).backward()
    assert value.item() == pytest.approx(np.sin((0.3 - 1000.123456789) / 2) ** 2, abs=1e-12)
    assert x.grad.item() == pytest.approx(np.sin(0.3 - 1000.123456789) / 2, abs=1e-12)


@pytest.mark.parametrize(
    "theta",
    [
        qml.numpy.array(300.25, dtype=np.float16),
        qml.numpy.array(300.25, dtype=np.float32),
        torch.tensor(300.25, dtype=torch.float16, requires_grad=True),
        jnp.array(300.25, jnp.float16),
        jnp.array(300.25, jnp.float32),
    ],
    ids=repr,
)
def test_shifts_of_a_narrow_angle(theta):
    slope = -2 * np.sin(4 * 300.25)
    tapes, combine = fg.gpsr(qml.tape.make_qscript(coincidences)(theta))
    found = combine(qml.execute(tapes, qml.device("fockgrad.fock")))[0]
    assert found.item() == pytest.approx(slope, abs=1e-10)
    assert fg.gpsr(node(coincidences))(theta).item() == pytest.approx(slope, rel=1e-3)


def test_bfloat16_gradients():
    slope, weight = -2 * np.sin(1), torch.tensor([[0.5]], requires_grad=True)
    with torch.autocast("cpu"):
        theta = torch.nn.functional.linear(torch.tensor([0.5]), weight)[0]
        value = node(coincidences)(theta)
    value.backward()
    assert theta.dtype == torch.bfloat16
    assert value.item() == pytest.approx(0.770151, abs=1e-6)
    assert weight.grad.item() == pytest.approx(slope / 2, rel=1e-2)
    both = jax.jit(jax.value_and_grad(node(coincidences)))(jnp.array(0.25, jnp.bfloat16))
    assert float(both[0]) == pytest.approx(0.770151, abs=1e-6)
    assert float(both[1]) == pytest.approx(slope, rel=1e-2)


@pytest.mark.parametrize("narrow", [np.float16, np.float32])
def test_qubit_circuits_and_imported_ones(narrow):
    def qubits(x):
        qml.Hadamard(1)
        qml.CRX(x, [1, 0])
        qml.U3(x, x, x, 1)
        return qml.state()

    def imported(x):
        splitter = pcvl.BS.H(pcvl.P("theta"), phi_bl=pcvl.P("phi"))
        fg.from_perceval(splitter, {"theta": x, "phi": x})
        return qml.probs()

    found = qml.QNode(qubits, qml.device("fockgrad.dualrail", wires=2))(narrow(300.25))
    assert_allclose(found, qml.QNode(qubits, qml.device("default.qubit", 2))(300.25), atol=1e-11)
    unitary = fg.unitary(node(imported))
    assert_allclose(unitary(narrow(300.25)), unitary(300.25), atol=1e-13)


def test_mesh_weights_as_a_matrix():
    qnode = node(lambda w: (hom(0.3), fg.RectangularMesh(w, range(3)), qml.probs())[2])
    w = weights(fg.RectangularMesh, 3)
    assert_allclose(qml.compile(qnode)(np.asmatrix(w)), qnode(w), atol=1e-14)


@pytest.mark.parametrize("power", [3, 20, 41])
def test_large_samples_do_not_overflow(power):
    def circuit(measure):
        fg.FockState([3], 0)
        return measure(fg.Number(0) ** power)

    expected = pytest.approx([3.0**power], rel=1e-6)
    assert node(circuit, shots=1)(qml.sample).tolist() == expected
    assert list(node(circuit, shots=1)(qml.counts)) == expected
    with jax.enable_x64(False):
        assert node(circuit, shots=1, interface="jax")(qml.sample).tolist() == expected


def test_a_sample_type_that_is_too_small():
    qnode = node(lambda: (fg.FockState([200], 0), qml.sample(dtype=np.int8))[1], shots=1)
    with pytest.raises(fg.FockgradError, match="int8 cannot hold a count of 200"):
        qnode()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
@pytest.mark.parametrize("method", ["finite-diff", "spsa", "parameter-shift"])
@pytest.mark.parametrize("noise", [{}, {"indistinguishability": 0.9}])
def test_stock_methods_shift_a_narrow_angle_of_a_qubit(dtype, method, noise):
    @qml.qnode(qml.device("fockgrad.dualrail", **noise), diff_method=method)
    def circuit(theta):
        qml.RY(theta, 0)
        return qml.expval(qml.Z(0))

    theta = torch.tensor(100.5, dtype=dtype, requires_grad=True)
    circuit(theta).backward()
    assert theta.grad.item() == pytest.approx(-np.sin(100.5), rel=1e-2)
