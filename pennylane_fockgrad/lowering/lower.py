"""From a tape to its description, with each structure built only once."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np

from ..model.circuit import Circuit
from ..ops.gates import Interferometer
from ..ops.loss import Loss
from ..tensors import is_traced, shape_of, to_numpy
from .build import build
from .measurements import Measurement, lower_measurement
from .native import base_of, native
from .parameters import batch_size


@dataclass(frozen=True)
class Lowered:
    """A tape as structure, values and measurements."""

    circuit: Circuit
    values: tuple[Any, ...]  # One for each of `circuit.parameters`, in the user's framework.
    batch: int | None
    measurements: tuple[Measurement, ...]
    traced_coefficients: int  # How many coefficients of the observables are being trained.


def wire_order(tape: Any, wires: Sequence[Hashable] | None) -> tuple[Hashable, ...]:
    """The device's wires, or else the tape's: integers sorted, other labels as they appear."""
    if wires is not None:
        return tuple(wires)
    labels = tape.wires.tolist()
    return tuple(sorted(labels) if all(isinstance(w, Integral) for w in labels) else labels)


def _structure(op: Any) -> tuple[Any, ...]:
    op, inverted = base_of(op)
    support = op.support().tobytes() if isinstance(op, Interferometer) else None
    shapes = tuple(map(shape_of, op.data))
    return type(op), op.wires.labels, inverted, tuple(op.hyperparameters.values()), shapes, support


def _equal_losses(operations: Sequence[Any]) -> tuple[int, ...]:
    """Number the transmissions, alike where they are fixed and equal."""
    classes: dict[Hashable, int] = {}
    numbers = []
    for op, _ in map(base_of, operations):
        if isinstance(op, Loss):
            count = len(op.wires) if op.per_wire else 1
            keys: list[Hashable]
            if is_traced(op.data[0]):
                keys = [object() for _ in range(count)]
            else:
                columns = np.reshape(to_numpy(op.data[0]), (-1, count)).astype(float).T
                keys = [column.tobytes() for column in columns]
            numbers += [classes.setdefault(key, len(classes)) for key in keys]
    return tuple(numbers)


@dataclass(frozen=True)
class _Request:
    structure: Hashable
    wires: tuple[Hashable, ...]
    losses: tuple[int, ...]
    operations: list[Any] = field(compare=False)


@lru_cache(maxsize=32)
def _circuit(request: _Request) -> Circuit:
    circuit = build(request.operations, request.wires, request.losses)
    request.operations.clear()  # The cache keeps the request, but must not keep the user's tensors.
    return circuit


def lower(tape: Any, wires: Sequence[Hashable] | None = None) -> Lowered:
    """Describe `tape`, on a device with these `wires`."""
    operations = native(tape.operations)
    values = tuple(value for op in operations for value in op.data)
    structure = tuple(map(_structure, operations))
    circuit = _circuit(
        _Request(structure, wire_order(tape, wires), _equal_losses(operations), operations)
    )
    measurements = tuple(lower_measurement(m, circuit) for m in tape.measurements)
    live = sum(is_traced(c) for m in tape.measurements if m.obs is not None for c in m.obs.data)
    return Lowered(circuit, values, batch_size(circuit, values), measurements, live)
