"""Clements' decomposition, which finds the angles that make a rectangular mesh a given unitary."""

from collections import defaultdict, deque

import numpy as np
from numpy.typing import ArrayLike

from ..errors import FockgradError
from ..model.arrays import ComplexArray, FloatArray
from ..tensors import is_traced, to_numpy
from .meshes import RectangularMesh
from .rounding import nearest_unitary


def _mzi(theta: float, phi: float) -> ComplexArray:
    cos, sin, phase = np.cos(theta), np.sin(theta), np.exp(1j * phi)
    return np.exp(1j * theta) * np.array([[phase * cos, sin], [-phase * sin, cos]])


def _angles(first: complex, second: complex) -> tuple[float, float]:
    """Return the angles for which e^{i phi} sin(theta) `first` = cos(theta) `second`."""
    return float(np.arctan2(abs(second), abs(first))), float(np.angle(second * np.conj(first)))


def mesh_weights(U: ArrayLike) -> tuple[FloatArray, FloatArray]:
    """Find the angles that make a `RectangularMesh`, followed by a `PhaseEncoding`, equal `U`.

    They satisfy U = diag(exp(i output_phases)) mesh(weights). This is the decomposition of Clements
    et al. It never divides, so identities, permutations and other sparse unitaries are no special
    case. It is not differentiable: train the angles instead.

    Args:
        U: A unitary of shape (m, m). A rounded one counts as the nearest unitary.

    Returns:
        `(weights, output_phases)`, of shapes `RectangularMesh.shape(m)` and (m,).

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=3))
        ... def circuit(weights, output_phases):
        ...     fg.RectangularMesh(weights, wires=range(3))
        ...     fg.PhaseEncoding(output_phases, wires=range(3))
        ...     return qml.probs()
        >>> cycle = np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]])
        >>> np.allclose(fg.unitary(circuit)(*fg.mesh_weights(cycle)), cycle)
        True
    """
    if is_traced(U):
        raise FockgradError(
            "mesh_weights: `U` is being trained or traced, but the decomposition has no gradient. "
            "Call it once on plain numbers, and train the angles that it returns."
        )
    matrix = to_numpy(U)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise FockgradError(f"mesh_weights: `U` must be square, but got shape {matrix.shape}.")
    rest, size = nearest_unitary("mesh_weights", matrix).copy(), len(matrix)

    # Zero the lower triangle, one diagonal at a time, from the input and output sides in turn.
    placed, output_side = [], []
    for diagonal in range(size - 1):
        for k in range(diagonal + 1):
            if diagonal % 2 == 0:
                row, i = size - 1 - k, diagonal - k
                theta, phi = _angles(rest[row, i + 1], -rest[row, i])
                rest[:, i : i + 2] = rest[:, i : i + 2] @ _mzi(theta, phi).conj().T
                placed.append((i, theta, phi))
            else:
                i = size - 2 - diagonal + k
                block = _mzi(*_angles(rest[i, k], rest[i + 1, k]))
                rest[i : i + 2] = block @ rest[i : i + 2]
                output_side.append((i, block))

    # Move the diagonal that is left past the output side's MZIs.
    phases = np.diag(rest).copy()
    for i, block in reversed(output_side):
        target = block.conj().T * phases[i : i + 2]
        theta = float(np.arctan2(abs(target[0, 1]), abs(target[0, 0])))
        phi = float(np.angle(target[0, 0] * np.conj(target[0, 1])))
        phases[i : i + 2] = np.diag(target @ _mzi(theta, phi).conj().T)
        placed.append((i, theta, phi))

    waiting: dict[int, deque[tuple[float, float]]] = defaultdict(deque)
    for i, theta, phi in placed:
        waiting[i].append((theta, phi))
    weights = [waiting[i].popleft() for i, _ in RectangularMesh.pairs(size)]
    return np.array(weights).reshape(-1, 2), np.angle(phases)
