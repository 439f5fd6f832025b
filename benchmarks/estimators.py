"""Five estimators of a gradient, each of which spends a given number of shots on a QNode."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pennylane as qml

import pennylane_fockgrad as fg


class Estimator(NamedTuple):
    """A way to estimate a gradient.

    Attributes:
        name: Its name in tables and figures.
        estimate: A function of (exact QNode, weights, shots, step, generator).
        has_step: Whether it takes differences, whose step has to be tuned.
    """

    name: str
    estimate: Callable[[qml.QNode, np.ndarray, int, float, np.random.Generator], np.ndarray]
    has_step: bool = False


def exact_gradient(qnode: qml.QNode, weights: np.ndarray) -> np.ndarray:
    """Return the gradient by the QNode's own method."""
    return np.asarray(qml.grad(qnode)(qml.numpy.array(weights, requires_grad=True)))


def _shift_rule(name: str, method: str, **options: object) -> Estimator:
    def estimate(qnode: qml.QNode, weights: np.ndarray, shots: int, *_: object) -> np.ndarray:
        budget = {"shots_per_gradient": shots, **options}
        return exact_gradient(qnode.update(diff_method=method, gradient_kwargs=budget), weights)

    return Estimator(name, estimate)


def _slopes(
    qnode: qml.QNode, weights: np.ndarray, directions: np.ndarray, shots: int, step: float
) -> np.ndarray:
    """Return the central difference along each direction. Shots are rounded to whole shares."""
    moves = step * directions.reshape(-1, *weights.shape)
    sampled = qml.set_shots(qnode, round(shots / (2 * len(moves))))
    up, down = np.split(sampled(np.concatenate([weights + moves, weights - moves])), 2)
    return (up - down) / (2 * step)


def _finite_differences(
    qnode: qml.QNode, weights: np.ndarray, shots: int, step: float, _: np.random.Generator
) -> np.ndarray:
    return _slopes(qnode, weights, np.eye(weights.size), shots, step).reshape(weights.shape)


def _spsa(
    qnode: qml.QNode, weights: np.ndarray, shots: int, step: float, rng: np.random.Generator
) -> np.ndarray:
    # More directions only lower the error, so it takes up to 1000, with at least 5 shots a side.
    directions = rng.choice([-1.0, 1.0], (min(shots // 10, 1000), weights.size))
    slopes = _slopes(qnode, weights, directions, shots, step)
    return (slopes @ directions / len(directions)).reshape(weights.shape)


TEXTBOOK = _shift_rule("2n shifts", "gpsr", reductions=())
GPSR = _shift_rule("gpsr", "gpsr")
EDGE = _shift_rule("Edge shifts", "edge-shift")
FINITE_DIFFERENCES = Estimator("Finite differences", _finite_differences, has_step=True)
SPSA = Estimator("SPSA", _spsa, has_step=True)
ESTIMATORS = [TEXTBOOK, GPSR, EDGE, FINITE_DIFFERENCES, SPSA]


def mesh_qnode(
    occupations: list[int], observable: qml.operation.Operator, seed: int, **source: float
) -> qml.QNode:
    """Return an exact QNode of weights with shape (meshes, MZIs, 2), or a batch of those."""
    wires = range(len(occupations))

    @qml.qnode(qml.device("fockgrad.fock", wires=wires, seed=seed))
    def circuit(weights: np.ndarray) -> qml.measurements.ExpectationMP:
        fg.FockState(occupations, wires, **source)
        for mesh in range(weights.shape[-3]):
            fg.RectangularMesh(weights[..., mesh, :, :], wires)
        return qml.expval(observable)

    return circuit


def random_weights(modes: int, meshes: int, rng: np.random.Generator) -> np.ndarray:
    """Return uniformly random angles for `mesh_qnode`."""
    return rng.uniform(-np.pi, np.pi, (meshes, *fg.RectangularMesh.shape(modes)))
