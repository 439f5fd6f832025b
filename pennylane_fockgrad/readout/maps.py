"""Maps from a vector of probabilities or amplitudes to a quantity, each with its reverse pass."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ..model.arrays import ComplexArray, FloatArray

Matrix: TypeAlias = FloatArray | sparse.sparray


def _product(rows: np.ndarray, matrix: Matrix) -> np.ndarray:
    """Return rows @ matrix. A thin one avoids BLAS, whose threads spin on the engines' cores."""
    thin = isinstance(matrix, np.ndarray) and min(matrix.shape) <= 4
    return np.einsum("bd,dk->bk", rows, matrix) if thin else rows @ matrix


class LinearMap:
    """Multiplies vectors by each of `matrices` in turn. With none, it is the identity."""

    def __init__(self, *matrices: Matrix) -> None:
        self.matrices = matrices

    def apply(self, values: np.ndarray) -> FloatArray:
        """Return the quantity, of shape (batch, width), for `values` of shape (batch, size)."""
        for matrix in self.matrices:
            values = _product(values, matrix)
        return values

    def vjp(self, cotangent: np.ndarray) -> np.ndarray:
        """Return the cotangent of the values, given that of the quantity."""
        for matrix in reversed(self.matrices):
            cotangent = _product(cotangent, matrix.T)
        return cotangent


class AmplitudeMap(LinearMap):
    """A linear map of amplitudes, whose result holds real and imaginary parts in turn."""

    def apply(self, values: np.ndarray) -> FloatArray:
        return np.ascontiguousarray(super().apply(values)).view(float)

    def vjp(self, cotangent: np.ndarray) -> np.ndarray:
        return super().vjp(np.ascontiguousarray(cotangent).view(complex))


class QuadraticMap:
    """Gives <psi| M |psi> for each of some Hermitian matrices M."""

    def __init__(self, matrices: Sequence[sparse.sparray]) -> None:
        self.matrices = matrices

    def apply(self, values: ComplexArray) -> FloatArray:
        """Return the means, of shape (batch, matrices), for amplitudes of shape (batch, size)."""
        means = [np.einsum("bd,db->b", values.conj(), M @ values.T).real for M in self.matrices]
        return np.stack(means, axis=1)

    def vjp(self, values: ComplexArray, cotangent: FloatArray) -> ComplexArray:
        """Return the cotangent of `values`, given that of the means."""
        shares = (2 * (M @ values.T).T * cotangent[:, [k]] for k, M in enumerate(self.matrices))
        return sum(shares, np.zeros_like(values))


QuantityMap: TypeAlias = LinearMap | QuadraticMap
