"""Detaching a tape from all that the user can still change: arrays, tensors and functions.

A result belongs to the moment of the call, but shifted tapes, backward passes and compiled JAX
functions run later. Whatever is kept for them goes through here first.
"""

import copy
from dataclasses import replace

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..model.arrays import IntArray
from ..model.circuit import Circuit
from ..model.conditions import PredicateCondition
from ..model.predicates import PartlyFixed
from ..ops.diagonal_values import Table
from ..ops.frozen_function import FrozenFunction
from ..ops.keep_function import KeepFunction
from ..ops.observables import DiagonalObservable, parts_of
from ..readout.outcomes import Outcomes
from ..recording import unrecorded
from ..tensors import Tensor, framework_of

#: Up to this many outcomes are all tabulated by `frozen_table`; of more, this many are drawn.
_MAX_PINNED = 512


def frozen_value(value: Tensor) -> Tensor:
    """Return a copy of an array that could be changed in place. It stays trainable if it was."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if type(value) in (list, tuple):
        return type(value)(map(frozen_value, value))
    framework = framework_of(value)
    if framework == "autograd":  # Its tracer holds the user's own array.
        return value * 1
    return value.clone() if framework == "torch" and hasattr(value, "clone") else value


def _is_mutable(value: Tensor) -> bool:
    return isinstance(value, np.ndarray | list) or framework_of(value) in ("autograd", "torch")


def _can_change(op: Operator) -> bool:
    if isinstance(op, DiagonalObservable):
        return callable(op.hyperparameters["values"].function)
    return any(map(_is_mutable, op.data)) or any(map(_can_change, parts_of(op)))


def _frozen_leaf(leaf: object) -> object:
    if isinstance(leaf, DiagonalObservable):
        return DiagonalObservable(leaf.hyperparameters["values"].frozen(), leaf.wires)
    return frozen_value(leaf)


def frozen_measurement(measurement: MeasurementProcess) -> MeasurementProcess:
    """Return the measurement with its observable's coefficients and functions as they are now."""
    if measurement.obs is None or not _can_change(measurement.obs):
        return measurement
    with unrecorded():
        leaves, structure = qml.pytrees.flatten(
            measurement.obs, is_leaf=lambda part: isinstance(part, DiagonalObservable)
        )
        measurement = copy.copy(measurement)
        measurement.obs = qml.pytrees.unflatten(list(map(_frozen_leaf, leaves)), structure)
    return measurement


def frozen_tape(tape: QuantumScript) -> QuantumScript:
    """Return the tape with its parameters and observables as they are now."""
    with unrecorded():
        operations = [
            qml.ops.functions.bind_new_parameters(op, frozen_value(op.data))
            if _can_change(op)
            else op
            for op in tape.operations
        ]
    measurements = map(frozen_measurement, tape.measurements)
    return QuantumScript(operations, measurements, tape.shots, tape.trainable_params)


def _readings_to_pin(circuit: Circuit, modes: tuple[int, ...]) -> IntArray:
    outcomes = Outcomes(circuit, modes)
    if outcomes.estimate <= _MAX_PINNED:
        return outcomes.table
    rng, even = np.random.default_rng(0), np.full(outcomes.width, 1 / outcomes.width)
    drawn = rng.multinomial(rng.choice(outcomes.totals, _MAX_PINNED), even)
    return np.minimum(drawn, outcomes.caps)


def frozen_table(table: Table, circuit: Circuit, modes: tuple[int, ...]) -> Table:
    """Return the table of an observable on `modes`, with the values that it has now.

    If no snapshot can hold all of its function's state, some values are read at once. Where the
    outcomes are few, that is all of them. Otherwise they reveal a later change.
    """
    table = table.frozen()
    function = table.function
    if isinstance(function, FrozenFunction) and function.needs_values:
        function.remember(map(tuple, _readings_to_pin(circuit, modes).tolist()))
    return table


def pin_predicates(circuit: Circuit) -> None:
    """Read some answers of a new circuit's `keep` functions, where `frozen_table` would."""
    for selection in circuit.post_selections:
        test = selection.test if isinstance(selection, PredicateCondition) else None
        whole = test.whole if isinstance(test, PartlyFixed) else test
        if isinstance(whole, KeepFunction) and whole.function.needs_values:
            readings = _readings_to_pin(replace(circuit, post_selections=()), selection.modes)
            readings = test.completed(readings) if isinstance(test, PartlyFixed) else readings
            whole.function.remember(map(tuple, readings.tolist()))
