"""Turning the gates' values into parameter vectors, which is how back ends receive them.

A parameter vector is one flat array of all the real numbers of a circuit. A batch has one for each
of its entries.
"""

from collections.abc import Sequence

import numpy as np

from ..errors import FockgradError
from ..model.arrays import FloatArray
from ..model.circuit import Circuit, Parameter
from ..model.sources import MAX_QUALITY
from ..ops.rounding import nearest_unitary
from ..ops.validation import check_fraction
from ..tensors import Tensor, shape_of, to_numpy


def is_batched(parameter: Parameter, value: Tensor) -> bool:
    """Say whether `value` has a batch axis."""
    return len(shape_of(value)) > len(parameter.shape)


def batch_size(circuit: Circuit, values: Sequence[Tensor]) -> int | None:
    """Return the common length of the batch axes, if any."""
    sizes = {
        shape_of(value)[0]: parameter
        for parameter, value in zip(circuit.parameters, values)
        if is_batched(parameter, value)
    }
    if len(sizes) > 1:
        found = ", ".join(f"{size} in `{p.name}` of {p.gate}" for size, p in sizes.items())
        raise FockgradError(f"Batches must have one length, but got {found}. Make them equal.")
    return next(iter(sizes), None)


def _matrix_entries(parameter: Parameter, matrix: np.ndarray) -> FloatArray:
    """Return the real and the imaginary parts of the unitary nearest to each matrix."""
    unitary = nearest_unitary(parameter.gate, matrix, tolerance=1e-5)
    matrix = unitary.reshape(-1, *parameter.shape)
    return np.stack([matrix.real, matrix.imag], axis=1)


def _not_real(parameter: Parameter, value: Tensor) -> FockgradError:
    return FockgradError(
        f"{parameter.gate}: `{parameter.name}` must be real and finite, but got {value}. "
        "Check the data, and the step size if training has diverged."
    )


def parameter_vectors(circuit: Circuit, values: Sequence[Tensor], batch: int | None) -> FloatArray:
    """Check the gates' `values`, and return them with shape (batch or 1, circuit.n_parameters)."""
    vectors = np.empty((batch or 1, circuit.n_parameters))
    for parameter, value in zip(circuit.parameters, values):
        array = to_numpy(value)
        if parameter.kind == "matrix":
            array = _matrix_entries(parameter, array)
        elif array.dtype.kind not in "biuf":
            raise _not_real(parameter, repr(value))
        elif parameter.kind == "transmission":
            check_fraction(parameter.gate, parameter.name, array)
        elif parameter.kind == "quality":
            check_fraction(parameter.gate, parameter.name, array, MAX_QUALITY[parameter.name])
        if size := parameter.size:
            vectors[:, parameter.start : parameter.start + size] = array.reshape(-1, size)
    if not np.isfinite(vectors).all():
        vector, index = np.argwhere(~np.isfinite(vectors))[0]
        raise _not_real(
            next(p for p in circuit.parameters if index in p.indices), vectors[vector, index]
        )
    return vectors
