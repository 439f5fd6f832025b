"""Turning the features of a `FockEmbedding` into the real numbers of a parameter vector.

Traced features are normalised in the user's framework, which so applies that chain rule, to any
order. What the circuit's own derivatives see is a Hermitian form in the amplitudes.
"""

from collections.abc import Sequence

import numpy as np
import pennylane as qml

from ..errors import FockgradError
from ..model.arrays import FloatArray
from ..model.circuit import Circuit
from ..model.inputs import Embedding
from ..ops.rounding import is_rounded_state
from ..tensors import Tensor, is_abstract, is_traced, to_double, to_numpy

#: A norm this close to 1 is taken for 1. Single precision stays well within it.
_NORM_TOLERANCE = 1e-5


def _sample(row: int, rows: int) -> str:
    return f" in sample {row}" if rows > 1 else ""


def _check_direction(features: np.ndarray) -> None:
    """Refuse features, of shape (samples, entries), that no norm turns into a state."""
    if features.dtype.kind not in "biufc":
        raise FockgradError(f"FockEmbedding: `features` must be numbers, but got {features!r}.")
    if not (usable := np.isfinite(features).all(axis=1) & features.any(axis=1)).all():
        row = int(usable.argmin())
        raise FockgradError(
            f"FockEmbedding: `features` must be finite and not all zero, but got {features[row]}"
            f"{_sample(row, len(features))}. Check the data, or add a constant feature."
        )


def unit_amplitudes(entries: FloatArray) -> FloatArray:
    """Check what `with_amplitudes` gave, of shape (samples, entries), and take its rounding out."""
    _check_direction(entries)
    norms = np.linalg.norm(entries, axis=1)
    for row in np.flatnonzero(abs(norms - 1) > _NORM_TOLERANCE).tolist():
        if not is_rounded_state(entries[row].astype(complex)):
            raise FockgradError(
                f"FockEmbedding: `features` must have norm 1, but have norm {norms[row]:.8g}"
                f"{_sample(row, len(entries))}. Pass `normalize=True`, or divide by the norm."
            )
    return entries / norms[:, None]


def _entries(embedding: Embedding, features: Tensor) -> Tensor:
    """Return the real parts of the amplitudes, stacked with the imaginary ones if there are any."""
    if not is_abstract(features):
        _check_direction(np.atleast_2d(to_numpy(features)))
    traced = is_traced(features)
    parts = to_double(features if traced else to_numpy(features))
    axes: tuple[int, ...] = (-1,)
    if embedding.is_complex:
        parts, axes = qml.math.stack([qml.math.real(parts), qml.math.imag(parts)], -2), (-2, -1)
    if not (traced or embedding.normalize):
        return parts
    given = qml.math.detach(parts) if traced else parts
    largest = (given.abs().amax if hasattr(given, "amax") else abs(given).max)(axes, keepdims=True)
    scaled = parts / largest  # So that no square overflows.
    unit = scaled / (scaled * scaled).sum(axes, keepdims=True) ** 0.5
    if embedding.normalize:
        return unit
    # It has the derivatives of `unit` but the given values, whose norm can then be checked.
    return given + (unit - qml.math.detach(unit))


def with_amplitudes(circuit: Circuit, values: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """Return the values of the circuit's parameters, with all features as real amplitudes."""
    embeddings = {embedding.start: embedding for embedding in circuit.embeddings}
    return tuple(
        _entries(embeddings[parameter.start], value) if parameter.kind == "amplitude" else value
        for parameter, value in zip(circuit.parameters, values)
    )
