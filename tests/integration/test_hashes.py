"""No cache, PennyLane's or ours, confuses two circuits whose results differ."""

import math

import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import node
from numpy.testing import assert_array_equal

import pennylane_fockgrad as fg
from pennylane_fockgrad.model.steps import COUPLER, Step
from pennylane_fockgrad.ops.base import Gate

A, B = -1, -2  # Python gives them one hash.


def circuit(measure, source=A, angle=0.3):
    fg.FockState([1], source)
    fg.Beamsplitter(angle, 0.0, [A, B])
    return measure()


def test_the_wires_minus_one_and_minus_two():
    qnode = node(circuit, [A, B], cache={})
    found = [qnode(lambda wire=wire: qml.expval(fg.Number(wire)), angle=0.0) for wire in (A, B)]
    assert found == pytest.approx([1, 0])


def scaled(c):
    return lambda: qml.expval(qml.s_prod(c, fg.Number(A)))


def hop():
    word = qml.BoseWord({(0, 0): "+", (1, 1): "-"})
    return fg.BoseObservable(word + word.adjoint(), [A, B])


PAIRS = {
    "probs": [lambda: qml.probs(wires=[A]), lambda: qml.probs(wires=[B])],
    "order": [lambda: qml.probs(wires=[A, B]), lambda: qml.probs(wires=[B, A])],
    "coefficient": [scaled(-1), scaled(-2)],
    "torch digits": [scaled(torch.tensor(c, dtype=float)) for c in (1.0, 1.00001)],
    "sum": [
        lambda w=w: qml.expval(qml.Hamiltonian([1.0, 2.0], [fg.Number(w), fg.Parity(A)]))
        for w in (A, B)
    ],
    "product": [lambda w=w: qml.var(fg.Number(A) @ fg.Number(w)) for w in (A, B)],
    "factors' order": [
        lambda: qml.expval(qml.prod(hop(), fg.Number(A), hop())),
        lambda: qml.expval(qml.prod(hop(), fg.Number(B), hop())),
    ],
    "power": [lambda z=z: qml.expval((2 * fg.Number(A)) ** z) for z in (2, 3)],
    "stock": [lambda w=w: qml.expval(qml.NumberOperator(w)) for w in (A, B)],
}


@pytest.mark.parametrize("name", PAIRS)
def test_measurements_that_differ(name):
    cache = {}
    cached, plain = node(circuit, [A, B], cache=cache), node(circuit, [A, B], cache=False)
    for measure in PAIRS[name] * 2:
        assert_array_equal(cached(measure), plain(measure))
    assert len(cache) == 2  # The second round was served from it.


@pytest.mark.filterwarnings("ignore:Cached execution")
def test_the_type_of_samples():
    qnode = node(circuit, [A, B], shots=3, cache={})
    for dtype in ("int8", "float32"):
        assert qnode(lambda dtype=dtype: qml.sample(wires=[A], dtype=dtype)).dtype == dtype


def test_the_digits_of_a_stock_gate():
    def stock(U):
        fg.FockState([1, 0], [0, 1])
        qml.InterferometerUnitary(U, [0, 1])
        return qml.expval(fg.Number(1))

    qnode = node(stock, 2, cache={})
    for t in (0.3, 0.3 + 1e-10):
        U = np.array([[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]])
        assert qnode(U) == pytest.approx(np.sin(t) ** 2, abs=1e-14)


def test_two_devices_that_share_a_cache():
    cache = {}
    first, second = (node(circuit, wires, cache=cache)(qml.probs) for wires in ([A, B], [B, A]))
    assert first == pytest.approx(second[::-1])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (fg.Number(A), fg.Number(B)),
        (fg.Number([(0, A)]), fg.Number([(0, B)])),
        (fg.Coupler([A, B]), fg.Coupler([B, A])),
        (fg.Number(0) + fg.Number(A), fg.Number(0) + fg.Number(B)),
        (fg.PhaseShifter(np.float32(1), 0), fg.PhaseShifter(np.float32(1).view(np.int32), 0)),
    ],
)
def test_operators_that_differ(first, second):
    assert first.hash != second.hash


class Signed(Gate):
    def __init__(self, wires, sign):
        super().__init__(wires=wires, sign=sign)

    def steps(self):
        return [Step(COUPLER, (0, 1), scale=math.copysign(1, self.hyperparameters["sign"]))]


def test_settings_that_python_calls_equal():
    def signed(sign):
        fg.FockState([1, 0], [0, 1])
        fg.Coupler([0, 1])
        Signed([0, 1], sign)
        return qml.expval(fg.Number(0))

    qnode = node(signed, 2, cache={})
    assert [qnode(0.0), qnode(-0.0)] == pytest.approx([0, 1])
