"""A measured chip as one gate: a mode matrix that may lose light."""

import numpy as np
from pennylane.operation import Operation

from ..errors import FockgradError
from ..model.arrays import ComplexArray
from ..model.contraction import contraction_steps
from ..model.steps import Step
from ..tensors import Tensor, WiresLike, is_abstract, to_numpy
from .base import Gate
from .rounding import rounding_bounds


def _check_gain(matrix: ComplexArray) -> None:
    """Refuse a singular value that is further above 1 than rounding can have moved it."""
    left, values, right = np.linalg.svd(matrix)
    bounds = abs(rounding_bounds(matrix).view(complex))
    if (values - 1 > np.einsum("ik,ij,kj->k", abs(left), bounds, abs(right))).any():
        raise FockgradError(
            f"TransferMatrix: `T` must have no singular value above 1, but has {values[0]:.8g}, "
            "which rounding to three or more decimals does not explain. It would amplify light. "
            "Divide it by `np.linalg.norm(T, 2)`; in training, do so after any step that exceeds 1."
        )


def checked_contractions(value: Tensor) -> ComplexArray:
    """Return a matrix, or a batch of them, with shape (batch or 1, wires, wires)."""
    given = to_numpy(value)
    if given.dtype.kind not in "biufc" or not np.isfinite(given).all():
        raise FockgradError(f"TransferMatrix: `T` must hold finite numbers, but got {given!r}.")
    matrices = np.ascontiguousarray(given, dtype=complex).reshape(-1, *given.shape[-2:])
    for matrix in matrices[np.linalg.matrix_norm(matrices, ord=2) > 1 + 1e-9]:
        _check_gain(matrix)
    return matrices


class TransferMatrix(Gate, Operation):
    """A lossy interferometer, given by its mode matrix as a lab measures it.

    `T[out, in]` is the amplitude for a photon to go from `wires[in]` to `wires[out]`, and whatever
    is missing from a column is lost. The adjoint differentiates the matrix. No lab can shift it,
    so the shift methods take it as a constant only.

    Args:
        T: A matrix of shape (wires, wires) or (batch, wires, wires), with no singular value above
            1. One that exceeds 1 by rounding, to three or more decimals or to half precision,
            counts as 1.
        wires: The wires.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=2))
        ... def circuit():
        ...     fg.FockState([1, 0], wires=[0, 1])
        ...     fg.TransferMatrix(np.array([[0.6, 0.5j], [0.5j, 0.7]]), wires=[0, 1])
        ...     return qml.probs()
        >>> print(circuit())  # The photon is on wire 0, on wire 1, or lost.
        [0.36 0.25 0.39]
    """

    param_names = ("T",)
    param_kind = "contraction"
    grad_method = None

    def __init__(self, T: Tensor, wires: WiresLike = None) -> None:
        super().__init__(T, wires=wires)
        self.check_shapes()
        if not is_abstract(self.data[0]):
            checked_contractions(self.data[0])

    @property
    def param_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((len(self.wires),) * 2,)

    def steps(self) -> list[Step]:
        return contraction_steps(len(self.wires))
