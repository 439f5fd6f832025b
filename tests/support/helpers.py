"""Small circuits and conveniences that many tests share."""

import numpy as np
import pennylane as qml

import pennylane_fockgrad as fg

INTERFACES = ["autograd", "torch", "jax", "jax-jit"]


def node(function, wires=None, diff_method="gpsr", shots=None, device=None, **options):
    """A QNode on a seeded device; `device` holds more options for it."""
    dev = qml.device("fockgrad.fock", wires=wires, **{"seed": 7, **(device or {})})
    return qml.QNode(function, dev, diff_method=diff_method, shots=shots, **options)


def hom(theta):
    """Two photons on a beamsplitter. The coincidence probability is cos^2(2 theta)."""
    fg.FockState([1, 1], wires=[0, 1])
    fg.Beamsplitter(theta, 0.0, wires=[0, 1])


def coincidences(theta):
    hom(theta)
    return qml.expval(fg.FockProjector([1, 1], wires=[0, 1]))


def distribution(qnode, *args):
    return dict(zip(fg.outcomes(qnode)(*args), np.asarray(qnode(*args)), strict=True))


def weights(mesh, n_wires, seed=0):
    return np.random.default_rng(seed).uniform(-np.pi, np.pi, mesh.shape(n_wires))


def alternating(n_wires):
    return [1 - wire % 2 for wire in range(n_wires)]


def trainable(value):
    return qml.numpy.array(value, dtype=float, requires_grad=True)


def jacobian(function, x, interface, order=1):
    """The Jacobian, or with `order` 2 the Hessian, of `function` at `x`, as a numpy array."""
    x = np.asarray(x, dtype=float)
    if interface == "autograd":
        for _ in range(order):
            function = qml.jacobian(function)
        return np.asarray(function(trainable(x)))
    if interface == "torch":
        import torch

        def raised(inner):
            return lambda y: torch.autograd.functional.jacobian(inner, y, create_graph=order > 1)

        for _ in range(order):
            function = raised(function)
        return function(torch.tensor(x, requires_grad=True)).detach().numpy()
    import jax

    for _ in range(order):
        function = jax.jacobian(function)
    return np.asarray(
        (jax.jit(function) if interface == "jax-jit" else function)(jax.numpy.array(x))
    )
