"""A copy behaves as its original, however it was made."""

import copy
import io
import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import helpers
import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import coincidences, hom, jacobian, node, trainable
from numpy.testing import assert_allclose
from pennylane.transforms.core import Transform

import pennylane_fockgrad as fg

SLOPE, CURVATURE = -2 * np.sin(1.2), -8 * np.cos(1.2)  # Of cos^2(2 t) at 0.3.
TRANSFORMS = [name for name in fg.__all__ if isinstance(getattr(fg, name), Transform)]
GRADIENTS = [getattr(fg, name) for name in TRANSFORMS if getattr(fg, name).is_final_transform]


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def saved(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.fixture(params=[copy.copy, copy.deepcopy, pickled])
def clone(request):
    return request.param


def rotation(theta):
    qml.RY(theta, 0)
    return qml.expval(qml.Z(0))


def with_lambda(theta):
    hom(theta)
    wanted = (1, 1)
    return qml.expval(fg.DiagonalObservable(lambda s: float(np.all(s == wanted)), [0, 1]))


def layer_circuit(inputs, weight):
    return with_lambda(inputs[0] + weight)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_every_public_transform_is_its_own_copy(clone, name):
    assert clone(getattr(fg, name)) is getattr(fg, name)


@pytest.mark.parametrize("method", [*GRADIENTS, "gpsr", "best", "adjoint", "finite-diff"], ids=str)
@pytest.mark.parametrize("device", ["fock", "dualrail", "perceval"])
def test_first_derivatives_on_every_device(clone, method, device):
    if (device, method) == ("perceval", "adjoint"):
        pytest.skip("Perceval has no reverse pass.")
    circuit, slope = (rotation, -np.sin(0.3)) if device == "dualrail" else (coincidences, SLOPE)
    qnode = qml.QNode(circuit, qml.device(f"fockgrad.{device}"), diff_method=method)
    qnode(0.1)
    assert jacobian(clone(qnode), 0.3, "autograd") == pytest.approx(slope, abs=1e-5)


@pytest.mark.parametrize("interface", ["autograd", "torch", "jax-jit"])
def test_second_derivatives(clone, interface):
    qnode = clone(node(coincidences, 2, fg.gpsr))  # PennyLane's own route would need `max_diff`.
    assert jacobian(qnode, 0.3, interface, order=2) == pytest.approx(CURVATURE)


def test_a_deep_copy_of_finite_differences_sees_through_a_herald():
    def circuit(theta):
        fg.FockSuperposition({(1, 0, 1): 0.6, (0, 1, 0): 0.8}, range(3))
        fg.Beamsplitter(theta, 0.0, [0, 1])
        fg.Herald([1], 0)
        return qml.probs(wires=[2])

    qnode = node(circuit, 3, qml.gradients.finite_diff)
    expected = jacobian(node(circuit, 3), 0.3, "autograd")
    assert_allclose(jacobian(copy.deepcopy(qnode), 0.3, "autograd"), expected, atol=1e-5)


@pytest.mark.parametrize("transform", GRADIENTS, ids=str)
def test_a_gradient_transform_of_a_qnode(clone, transform):
    import jax

    gradient = transform(node(coincidences, 2))
    gradient(trainable(0.1))
    for theta in (trainable(0.3), jax.numpy.array(0.3)):
        assert clone(gradient)(theta) == pytest.approx(SLOPE)


def test_a_transform_on_top_of_a_gradient_transform_is_kept():
    lossy = qml.transform(
        lambda tape: ([tape.copy(ops=[*tape.operations, fg.Loss(0.5, [0, 1])])], lambda r: r[0])
    )
    gradient = lossy(fg.gpsr(node(coincidences, 2)))
    for each in (gradient, copy.copy(gradient), gradient.update(cache=False)):
        assert each(trainable(0.3)) == pytest.approx(SLOPE / 4)


def test_dual_rail_of_a_qnode(clone):
    qnode = fg.dual_rail(node(rotation, None, fg.gpsr), transmission=0.9)
    assert jacobian(clone(qnode), 0.3, "autograd", order=2) == pytest.approx(-np.cos(0.3))
    assert clone(fg.gpsr(qnode))(trainable(0.3)) == pytest.approx(-np.sin(0.3))


@pytest.mark.parametrize("clone", [copy.deepcopy, pickled, saved])
def test_a_torch_model_that_has_been_trained(clone):
    layer = qml.qnn.TorchLayer(
        node(layer_circuit, 2, fg.gpsr), {"weight": ()}, torch.nn.init.zeros_
    )
    model, inputs = torch.nn.Sequential(layer).double(), torch.tensor([0.3], dtype=float)
    model(inputs).backward()
    twin = clone(model)
    torch.nn.init.ones_(layer.weight)
    (weight,) = twin.parameters()
    (slope,) = torch.autograd.grad(twin(inputs), weight, create_graph=True)
    assert_allclose([slope.item(), torch.autograd.grad(slope, weight)[0]], [SLOPE, CURVATURE])


class Scorer:
    def __init__(self):
        self.scale = 1.0
        self.observable = fg.DiagonalObservable(self.score, 0)
        self.qnode = node(self.circuit, 2)

    def score(self, s):
        return self.scale * s[0]

    def circuit(self):
        hom(0.3)
        return qml.expval(self.observable)


@pytest.mark.parametrize("clone", [copy.deepcopy, pickled])
def test_a_models_copy_reads_its_own_attributes(clone):
    model = Scorer()
    model.qnode()
    twin = clone(model)
    model.scale, twin.scale = 2.0, 3.0
    assert_allclose([model.qnode(), twin.qnode()], [2, 3])


LOCK = threading.Lock()


def locked(s):
    with LOCK:
        return s[0]


def with_lock():
    hom(0.3)
    return qml.expval(fg.DiagonalObservable(locked, 0))


def test_a_function_that_reads_a_lock_is_pickled_by_name():
    qnode = node(with_lock, 2)
    qnode()
    assert pickled(qnode)() == pytest.approx(1)


def test_shifted_tapes(clone):
    tape = qml.tape.make_qscript(with_lambda)(0.3).copy(trainable_params=[0])
    tapes, combine = fg.gpsr(clone(tape))
    results = qml.execute(list(map(clone, tapes)), qml.device("fockgrad.fock"))
    assert combine(results) == pytest.approx(SLOPE)


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy])
def test_a_copied_device_keeps_its_executor(clone):
    with ThreadPoolExecutor(1) as executor:
        device = clone(qml.device("fockgrad.fock", executor=executor))
    with pytest.raises(RuntimeError, match="after shutdown"):
        qml.QNode(coincidences, device)(0.3)


FRESH = """
import pickle, sys, pennylane as qml, pennylane_fockgrad as fg
qnode, gradient, tape, observable = pickle.load(sys.stdin.buffer)
theta = qml.numpy.array(0.3)
print(qml.grad(qml.grad(qnode))(theta), gradient(theta), *qml.execute([tape], qnode.device))
print(int(hash(observable) == hash(fg.DiagonalObservable({(1,): 2.0}, "a"))))
"""


def test_a_fresh_process():
    qnode, observable = node(coincidences, 2, fg.gpsr), fg.DiagonalObservable({(1,): 2.0}, "a")
    hash(observable)
    data = pickle.dumps(
        (qnode, fg.gpsr(qnode), qml.tape.make_qscript(with_lambda)(0.3), observable)
    )
    path = os.pathsep.join([os.path.dirname(helpers.__file__), *sys.path])
    environment = os.environ | {"PYTHONPATH": path, "PYTHONHASHSEED": "123"}
    command = [sys.executable, "-c", FRESH]
    run = subprocess.run(command, input=data, env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
    assert_allclose(list(map(float, run.stdout.split())), [CURVATURE, SLOPE, np.cos(0.6) ** 2, 1])


def test_what_version_0_1_0_pickled(clone):
    """The file holds that version's three devices, and its projector on (1, 1) as a table."""
    data = Path(__file__).with_name("saved_0_1_0.pickle").read_bytes()
    fock, dual_rail, perceval, table = map(clone, pickle.loads(data))
    for device in (fock, perceval):
        qnode = qml.QNode(lambda theta: (hom(theta), qml.expval(table))[1], device)
        assert qml.grad(qnode)(trainable(0.3)) == pytest.approx(SLOPE)
    assert fock.max_memory == 1e9

    def bell(theta):
        qml.RY(theta, 0)
        qml.CNOT([0, 1])
        return qml.expval(qml.Z(1))

    fresh = qml.device("fockgrad.dualrail", indistinguishability=0.9)
    found = qml.grad(qml.QNode(bell, dual_rail, diff_method=qml.gradients.param_shift))
    assert found(trainable(1.0)) == pytest.approx(qml.grad(qml.QNode(bell, fresh))(trainable(1.0)))
