"""Rewriting tapes so that each trainable parameter is one scalar of one of our gates."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pennylane as qml

from ...lowering.native import base_of, native
from ...ops.base import Photonic
from ...ops.observables import parts_of
from ...tensors import is_traced, shape_of, stack_trees

Flagged = tuple[Any, list[bool]]  # An operation, and which of its parameters are trainable.


def _coefficients(observable: Any) -> list[bool]:
    """Which of an observable's parameters are coefficients, and not a stock projector's pattern."""
    parts = parts_of(observable)
    own = len(observable.data) - sum(len(part.data) for part in parts)
    return [bool(parts)] * own + [flag for part in parts for flag in _coefficients(part)]


def _flagged(tape: Any) -> tuple[list[Flagged], list[bool]]:
    """The operations with their flags, and the flags of the observables' coefficients."""
    trainable = set(tape.trainable_params)
    flags = iter([index in trainable for index in range(len(tape.par_info))])
    operations = [(op, [next(flags) for _ in op.data]) for op in tape.operations]
    kinds = [kind for m in tape.measurements if m.obs is not None for kind in _coefficients(m.obs)]
    return operations, [next(flags) and is_coefficient for is_coefficient in kinds]


def _inherit(op: Any, flags: list[bool], parts: Sequence[Any]) -> Iterator[Flagged]:
    marked = any(qml.math.requires_grad(v) for each in (op, *parts) for v in each.data)
    for part in parts:
        if len(parts) == 1 and len(part.data) == len(flags):
            yield part, flags
        else:
            yield (
                part,
                [any(flags) and (not marked or qml.math.requires_grad(v)) for v in part.data],
            )


def _rewrite(tape: Any, rewrite: Callable[[Any, list[bool]], Sequence[Any]]) -> Any:
    operations, coefficients = _flagged(tape)
    with qml.QueuingManager.stop_recording():
        parts = [
            part for op, flags in operations for part in _inherit(op, flags, rewrite(op, flags))
        ]
    flags = [flag for _, part_flags in parts for flag in part_flags] + coefficients
    return qml.tape.QuantumScript(
        [op for op, _ in parts],
        tape.measurements,
        shots=tape.shots,
        trainable_params=[index for index, flag in enumerate(flags) if flag],
    )


def _native_gates(op: Any, flags: list[bool]) -> list[Any]:
    base, _ = base_of(op)
    plain = qml.math.get_interface(*op.data) in ("numpy", "autograd")
    if any(flags) and plain and not isinstance(base, Photonic) and not any(map(is_traced, op.data)):
        # Mark a template's arguments, so that the marks show which of its gates are trainable.
        marked = [qml.numpy.array(v, requires_grad=flag) for v, flag in zip(op.data, flags)]
        op = qml.ops.functions.bind_new_parameters(op, marked)
    return native([op])


def native_tape(tape: Any) -> Any:
    """The same tape in our own operations, whose parameters line up with its lowered ones."""
    return _rewrite(tape, _native_gates)


def _scalar_gates(op: Any, flags: list[bool]) -> list[Any]:
    base, inverted = base_of(op)
    if not (any(flags) and base.grad_method is None and base.has_decomposition):
        return [op]
    parts = base.decomposition()
    return [qml.adjoint(part) for part in reversed(parts)] if inverted else parts


def _batched(op: Any) -> list[bool]:
    return [len(shape_of(value)) > ndim for value, ndim in zip(op.data, op.ndim_params)]


def _sample(tape: Any, index: int) -> Any:
    def pick(op: Any, _: list[bool]) -> list[Any]:
        if not op.data or not any(batched := _batched(op)):
            return [op]
        data = [value[index] if flag else value for value, flag in zip(op.data, batched)]
        return [qml.ops.functions.bind_new_parameters(op, data)]

    return _rewrite(tape, pick)


def scalar_tapes(tape: Any, *_: Any, **__: Any) -> tuple[list[Any], Callable[[Any], Any]]:
    """Split trainable meshes into MZIs, and a trainable batch into one tape for each sample.

    PennyLane's own chain rule handles scalar parameters only.
    """
    tape = native_tape(tape)
    operations, _flags = _flagged(tape)
    if any(a and b for op, flags in operations if op.data for a, b in zip(flags, _batched(op))):
        samples = [_sample(tape, index) for index in range(tape.batch_size)]
        return [_rewrite(sample, _scalar_gates) for sample in samples], stack_trees
    return [_rewrite(tape, _scalar_gates)], lambda results: results[0]
