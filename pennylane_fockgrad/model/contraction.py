"""A lossy matrix as ordinary steps: a unitary, a loss on each mode, and another unitary.

Those are the factors of its singular value decomposition T = U diag(s) B. The parameter vector
holds B, then the transmissions s^2, then U, so engines, light cones and export need nothing new.

Singular vectors have no derivative where singular values meet, so they are never differentiated.
Any change dT is the change diag(1 / s) U^dagger dT of B alone, and the reverse pass gives the
gradient in B as a general matrix. So that in T is U diag(1 / s) times it.
"""

import numpy as np

from .arrays import ComplexArray, FloatArray
from .steps import LOSS, MATRIX, Step, feeds_of

#: The least transmission of a reverse pass. Row k of the gradient in B is s_k times a number of
#: ordinary size, with full relative precision, so a tiny s_k keeps what 0 would erase.
TRANSMISSION_FLOOR = 1e-100

#: A singular value this close to 1 is 1.
_LOSSLESS = 2e-15


def n_entries(size: int) -> int:
    """Return the real numbers that a matrix on `size` modes takes in the parameter vector."""
    return 4 * size**2 + size


def transmissions(size: int, start: int = 0) -> range:
    """Return the indices of the transmissions, for a matrix whose entries begin at `start`."""
    return range(start + 2 * size**2, start + 2 * size**2 + size)


def contraction_steps(size: int) -> list[Step]:
    """Return the steps of a matrix on `size` modes."""
    modes, feeds, lossy = tuple(range(size)), feeds_of(np.ones((size, size))), transmissions(size)
    return [
        Step(MATRIX, modes, 0, feeds=feeds),
        *(Step(LOSS, (mode,), index) for mode, index in zip(modes, lossy)),
        Step(MATRIX, modes, lossy.stop, feeds=feeds),
    ]


def _flat(matrices: ComplexArray) -> FloatArray:
    return np.stack([matrices.real, matrices.imag], axis=1).reshape(len(matrices), -1)


def _square(entries: FloatArray, size: int) -> ComplexArray:
    parts = entries.reshape(-1, 2, size, size)
    return parts[:, 0] + 1j * parts[:, 1]


def factor_entries(matrices: ComplexArray) -> FloatArray:
    """Return the entries of each of a batch of matrices. Singular values above 1 count as 1."""
    after, values, before = np.linalg.svd(matrices)
    powers = np.where(values > 1 - _LOSSLESS, 1.0, values**2)
    return np.hstack([_flat(before), powers, _flat(after)])


def matrix_gradient(entries: FloatArray, gradient: FloatArray, size: int) -> FloatArray:
    """Return the gradient in the real and then the imaginary parts of each matrix of a batch.

    Args:
        entries: The matrices' entries at which the reverse pass ran, with no transmission of 0.
        gradient: The gradient in those entries.
        size: The number of modes.
    """
    lossy = transmissions(size)
    scaled = _square(gradient[:, : lossy.start], size) / np.sqrt(entries[:, lossy, None])
    return _flat(_square(entries[:, lossy.stop :], size) @ scaled)
