"""When torch captures a graph, a circuit is right or refused."""

import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import coincidences, hom, node
from torch.fx.experimental.proxy_tensor import make_fx

import pennylane_fockgrad as fg

pytestmark = pytest.mark.filterwarnings("ignore")  # torch warns of all that it cannot capture.


def rotation(theta):
    qml.RY(4 * theta, 0)
    return qml.expval(qml.Projector([0], 0))


class Layer(torch.nn.Module):
    def __init__(self, device):
        super().__init__()
        qubits = qml.QNode(rotation, qml.device("fockgrad.dualrail"))
        self.qnode = node(coincidences, 2) if device == "fock" else qubits

    def forward(self, theta):
        return self.qnode(theta)


@pytest.mark.parametrize("device", ["fock", "dualrail"])
@pytest.mark.parametrize("grad", [False, True])
@pytest.mark.parametrize(
    "capture",
    [torch.jit.trace, lambda f, x: make_fx(f)(x), lambda f, x: torch.export.export(f, (x,))],
    ids=["trace", "make_fx", "export"],
)
def test_tracers_are_refused(device, grad, capture):
    layer, theta = Layer(device), torch.tensor(0.3, dtype=float, requires_grad=grad)
    with torch.set_grad_enabled(grad), pytest.raises(fg.FockgradError, match="`torch.compile`"):
        capture(layer, theta)
    assert layer(theta + 0.2).item() == pytest.approx(0.291927, abs=1e-6)


def with_numpy(theta):
    hom(theta)
    fg.Interferometer(np.eye(2), [0, 1])
    return qml.expval(fg.DiagonalObservable(lambda s: s == (1, 1), [0, 1]))


@pytest.mark.parametrize(("device", "circuit"), [("fock", with_numpy), ("dualrail", rotation)])
def test_a_compiled_training_step(device, circuit):
    torch.compiler.reset()
    qnode = qml.QNode(circuit, qml.device(f"fockgrad.{device}"))

    @torch.compile(backend="aot_eager")
    def step(theta):
        (result := qnode(theta)).backward()
        return result.detach()

    for value in (0.3, 0.5):
        theta = torch.tensor(value, dtype=float, requires_grad=True)
        assert step(theta).item() == pytest.approx(np.cos(2 * value) ** 2)
        assert theta.grad.item() == pytest.approx(-2 * np.sin(4 * value))
