"""The mode matrix of a circuit, in the user's own framework."""

from collections.abc import Callable
from functools import lru_cache
from math import sqrt
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from ..errors import FockgradError
from ..lowering.lower import Lowered, lower
from ..lowering.parameters import parameter_vectors
from ..lowering.record import check_qnode, record
from ..model.circuit import Circuit
from ..model.steps import COUPLER, LOSS, MATRIX, PHASE, Step
from ..tensors import is_traced


class _Layer(NamedTuple):
    """Steps on distinct modes: row' = keep * factor[slot] * row + cross * row[partner]."""

    keep: np.ndarray
    cross: np.ndarray
    partner: np.ndarray
    slot: np.ndarray
    scale: np.ndarray
    lossy: np.ndarray


@lru_cache(maxsize=8)
def _layers(circuit: Circuit) -> list[_Layer | Step]:
    size = len(circuit.wires)
    layers: list[Any] = []
    depth = [0] * size
    for step in circuit.steps:
        if step.kind == MATRIX:
            layers.append(step)
            depth = [len(layers)] * size
        elif step.kind in (PHASE, COUPLER, LOSS):
            level = max(depth[mode] for mode in step.modes)
            if level == len(layers):
                ones, zeros = np.ones(size, complex), np.zeros(size)
                slots = np.full(size, circuit.n_parameters)
                layers.append(_Layer(ones, 0 * ones, np.arange(size), slots, zeros, zeros.copy()))
            layer = layers[level]
            for mode, other in zip(step.modes, step.modes[::-1]):
                depth[mode] = level + 1
                if step.kind == COUPLER:
                    layer.keep[mode], layer.cross[mode] = sqrt(0.5), 1j * step.scale * sqrt(0.5)
                    layer.partner[mode] = other
                    continue
                layer.keep[mode] = np.exp(1j * step.offset)
                if step.driven:
                    layer.slot[mode] = step.parameter_index
                    (layer.scale if step.kind == PHASE else layer.lossy)[mode] = step.scale
    return layers


def _mode_matrix(lowered: Lowered) -> Any:
    math, circuit, rows = qml.math, lowered.circuit, lowered.batch or 1
    size, interface = len(circuit.wires), qml.math.get_interface(*lowered.values)

    def convert(array: Any) -> Any:
        array = math.asarray(array, like=interface) if interface in ("torch", "jax") else array
        return math.cast(array, "complex128") if interface == "torch" else array * (1 + 0j)

    # Each slot as a complex number; a matrix fills its second half of slots with zeros.
    columns = []
    for parameter, value in zip(circuit.parameters, lowered.values):
        if parameter.size:
            entries = int(np.prod(parameter.shape))
            value = np.asarray(value) if isinstance(value, int | float) else value
            columns.append(
                math.reshape(convert(value), (-1, entries)) * convert(np.ones((rows, 1)))
            )
            columns.append(convert(np.zeros((rows, parameter.size - entries))))
    x = math.concatenate([*columns, convert(np.ones((rows, 1)))], axis=1)

    matrix = convert(np.tile(np.eye(size), (rows, 1, 1)))
    for layer in _layers(circuit):
        if isinstance(layer, Step):
            count, place = len(layer.modes), np.eye(size)[list(layer.modes)]
            start = layer.parameter_index
            if layer.driven:
                block = math.reshape(x[:, start : start + count**2], (rows, count, count))
            else:
                block = convert(np.array([layer.matrix]))
            if layer.scale < 0:
                block = math.conj(math.transpose(block, (0, 2, 1)))
            change = (block - convert(np.eye(count))) @ (convert(place) @ matrix)
            matrix = matrix + convert(place.T) @ change
            continue
        factor = convert(layer.keep) * math.exp(convert(1j * layer.scale) * x[:, layer.slot])
        if layer.lossy.any():
            factor = factor * math.sqrt(
                x[:, np.where(layer.lossy, layer.slot, circuit.n_parameters)]
            )
        mixed = convert(layer.cross[:, None]) * matrix[:, layer.partner] if layer.cross.any() else 0
        matrix = factor[:, :, None] * matrix + mixed
    return matrix if lowered.batch else matrix[0]


def unitary(qnode: Any) -> Callable[..., Any]:
    """Return a function of the QNode's arguments that gives its mode matrix `U[out, in]`.

    Rows and columns follow the device's wires, after a batch axis if there is one. It runs no
    circuit, and is differentiable in every interface. Sources and detectors are ignored, and a
    `Loss` scales its wires by sqrt(transmission), so that the matrix is no longer unitary.
    """
    qnode = check_qnode("unitary", qnode)

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        lowered = lower(record(qnode, args, kwargs), qnode.device.wires)
        if len(set(lowered.circuit.wires)) < len(lowered.circuit.wires):
            raise FockgradError(
                "unitary: `qnode` refills a heralded wire, so no matrix on its wires describes "
                "it. Give each ancilla a wire of its own."
            )
        if not any(map(qml.math.is_abstract, lowered.values)):
            # This refuses bad values.
            rows = parameter_vectors(lowered.circuit, lowered.values, lowered.batch)
            for parameter, value in zip(lowered.circuit.parameters, lowered.values):
                trained = parameter.kind == "transmission" and is_traced(value)
                if trained and not rows[:, parameter.indices].all():
                    raise FockgradError(
                        "unitary: a trainable `transmission` is 0, where the slope of its square "
                        "root is infinite. Start it above 0, or make it a constant."
                    )
        return _mode_matrix(lowered)

    return wrapper
