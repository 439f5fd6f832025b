"""From a tape to a `Lowered`: its circuit, its gates' values and its measurements.

Circuits are cached by structure. A training loop changes only values, so it builds its `Circuit`
once, and every cache further down can go by that object's identity.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from math import prod
from numbers import Integral

import numpy as np
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..model.circuit import Circuit
from ..tensors import Tensor, is_traced, shape_of, to_numpy
from .build import build
from .measurements import Measurement, lower_measurement
from .native import base_of, native
from .parameters import batch_size


@dataclass(frozen=True)
class Lowered:
    """A tape, split into structure, values and measurements.

    Attributes:
        circuit: The structure.
        values: One for each of `circuit.parameters`, still in the user's framework.
        batch: The length of their batch axis, or None if none has one.
        measurements: One for each of the tape's.
        traced_coefficients: How many coefficients of the observables are being trained.
    """

    circuit: Circuit
    values: tuple[Tensor, ...]
    batch: int | None
    measurements: tuple[Measurement, ...]
    traced_coefficients: int


def wire_order(tape: QuantumScript, wires: Sequence[Hashable] | None) -> tuple[Hashable, ...]:
    """Return the device's wires, or else the tape's: integers sorted, others as they appear."""
    if wires is not None:
        return tuple(wires)
    labels = tape.wires.tolist()
    return tuple(sorted(labels) if all(isinstance(w, Integral) for w in labels) else labels)


def _structure(op: Operator) -> tuple[object, ...]:
    """Return all that an operation adds to a `Circuit`, and none of its values."""
    op, inverted = base_of(op)
    settings, shapes = tuple(op.hyperparameters.values()), tuple(map(shape_of, op.data))
    return type(op), op.wires.labels, inverted, settings, shapes, op.value_structure()


def _equal_losses(operations: Sequence[Operator]) -> tuple[int, ...]:
    """Number the transmissions, alike where they are fixed and equal."""
    keys: list[Hashable] = []
    for op, _ in map(base_of, operations):
        if op.param_kind != "transmission":
            continue
        for value, count in zip(op.data, map(prod, op.param_shapes)):
            if is_traced(value):
                keys += [object() for _ in range(count)]
            else:
                columns = np.reshape(to_numpy(value), (-1, count)).astype(float).T
                keys += [column.tobytes() for column in columns]
    numbers: dict[Hashable, int] = {}
    return tuple([numbers.setdefault(key, len(numbers)) for key in keys])


@dataclass(frozen=True)
class _Request:
    """The key of a cached circuit, which carries the operations in case it must be built."""

    structure: Hashable
    wires: tuple[Hashable, ...]
    losses: tuple[int, ...]
    operations: list[Operator] = field(compare=False)


@lru_cache(maxsize=32)
def _circuit(request: _Request) -> Circuit:
    circuit = build(request.operations, request.wires, request.losses)
    request.operations.clear()  # The cache keeps the request, but must not keep the user's tensors.
    return circuit


def lower(tape: QuantumScript, wires: Sequence[Hashable] | None = None) -> Lowered:
    """Lower `tape` for a device with these `wires`, which by default are the tape's own."""
    operations = native(tape.operations)
    values = tuple(value for op in operations for value in op.data)
    structure = tuple(map(_structure, operations))
    circuit = _circuit(
        _Request(structure, wire_order(tape, wires), _equal_losses(operations), operations)
    )
    measurements = tuple(lower_measurement(m, circuit) for m in tape.measurements)
    traced = sum(is_traced(c) for m in tape.measurements if m.obs is not None for c in m.obs.data)
    return Lowered(circuit, values, batch_size(circuit, values), measurements, traced)
