"""Rewriting tapes so that each trainable parameter is one scalar of one of our gates.

PennyLane's chain rule for gradient transforms handles scalar parameters only, so a trainable mesh
must become its MZIs, and a trainable batch one tape for each sample.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import TypeAlias

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ...lowering.freeze import frozen_tape
from ...lowering.native import base_of, native, under_condition
from ...lowering.pattern_batches import measurement_of_sample
from ...ops.base import Photonic
from ...ops.embedding import FockEmbedding
from ...ops.observables import parts_of
from ...ops.states import FockState
from ...recording import unrecorded
from ...tensors import ResultTree, is_traced, shape_of, stack_trees
from ...torch_capture import uncompiled

#: An operation, and which of its parameters are trainable.
Flagged: TypeAlias = tuple[Operator, list[bool]]

#: What a transform returns: tapes, and the function that joins their results.
TransformedTapes: TypeAlias = tuple[
    list[QuantumScript], Callable[[Sequence[ResultTree]], ResultTree]
]


class _RewrittenTape(QuantumScript):
    """A tape that remembers the order which its trainable parameters had before the rewriting."""

    original_order: Sequence[int] | None = None


def plan_order(tape: QuantumScript) -> Sequence[int]:
    """Return the `trainable_params` of a scalar tape in the order of the rows of the plan.

    The two differ under `qml.adjoint`, where a mesh's first weights belong to its last MZI.
    """
    return getattr(tape, "original_order", None) or tape.trainable_params


def with_plan_order_of(tape: QuantumScript, other: QuantumScript) -> QuantumScript:
    """Return `other`, which has the trainable parameters of `tape`, with their `plan_order` too."""
    ordered = _RewrittenTape(
        other.operations, other.measurements, other.shots, tape.trainable_params
    )
    ordered.original_order = plan_order(tape)
    return ordered


def _coefficients(observable: Operator) -> list[bool]:
    """Say which of an observable's parameters are coefficients, not a projector's pattern."""
    parts = parts_of(observable)
    own = len(observable.data) - sum(len(part.data) for part in parts)
    return [bool(parts)] * own + [flag for part in parts for flag in _coefficients(part)]


def _flagged(tape: QuantumScript) -> tuple[list[Flagged], list[bool]]:
    """Return the operations with their flags, and the flags of the observables' coefficients."""
    trainable = set(tape.trainable_params)
    flags = iter([index in trainable for index in range(len(tape.par_info))])
    operations = [(op, [next(flags) for _ in op.data]) for op in tape.operations]
    kinds = [kind for m in tape.measurements if m.obs is not None for kind in _coefficients(m.obs)]
    return operations, [next(flags) and is_coefficient for is_coefficient in kinds]


def _inherit(op: Operator, flags: list[bool], parts: Sequence[Operator]) -> Iterator[Flagged]:
    marked = any(qml.math.requires_grad(v) for each in (op, *parts) for v in each.data)
    for part in parts:
        if len(parts) == 1 and len(part.data) == len(flags):
            yield part, flags
        elif marked:
            yield part, [any(flags) and qml.math.requires_grad(v) for v in part.data]
        else:  # Our gates pass entries of arrays to their parts, and constants as plain floats.
            ours = isinstance(base_of(op)[0], Photonic)
            yield part, [any(flags) and not (ours and type(v) is float) for v in part.data]


def _without_occupations(flagged: Flagged) -> Flagged:
    """Mark the photons of a batch of inputs as fixed, since a bare tape trains every parameter."""
    op, flags = flagged
    base, _ = base_of(op)
    is_batch = isinstance(base, FockState) and "among" in base.hyperparameters
    return (op, [*flags[:-1], False]) if is_batch else flagged


def _rewrite(
    tape: QuantumScript, rewrite: Callable[[Operator, list[bool]], Sequence[Operator]]
) -> QuantumScript:
    """Replace each operation by its parts, and carry over which parameters are trainable."""
    operations, coefficients = _flagged(tape)
    gates: list[Operator] = []
    trainable: list[int] = []
    positions = count()
    with unrecorded():
        for op, flags in operations:
            parts = list(map(_without_occupations, _inherit(op, flags, rewrite(op, flags))))
            gates += [part for part, _ in parts]
            found = [[k for flag, k in zip(marks, positions) if flag] for _, marks in parts]
            inverted = len(parts) > 1 and base_of(op)[1]
            trainable += [k for part in (found[::-1] if inverted else found) for k in part]
    trainable += [k for flag, k in zip(coefficients, positions) if flag]
    rewritten = _RewrittenTape(
        gates, tape.measurements, shots=tape.shots, trainable_params=sorted(trainable)
    )
    rewritten.original_order = trainable
    return rewritten


def _native_gates(op: Operator, flags: list[bool]) -> list[Operator]:
    base, _ = base_of(op)
    plain = qml.math.get_interface(*op.data) in ("numpy", "autograd")
    if any(flags) and plain and not isinstance(base, Photonic) and not any(map(is_traced, op.data)):
        # Mark a template's arguments, so that the marks show which of its gates are trainable.
        marked = [qml.numpy.array(v, requires_grad=flag) for v, flag in zip(op.data, flags)]
        op = qml.ops.functions.bind_new_parameters(op, marked)
    return native([op])


def native_tape(tape: QuantumScript) -> QuantumScript:
    """Return the tape in our own operations, whose parameters line up with its lowered ones."""
    return _rewrite(tape, _native_gates)


def _scalar_gates(op: Operator, flags: list[bool]) -> list[Operator]:
    base, inverted = base_of(op)
    if not (any(flags) and base.grad_method is None and base.has_decomposition):
        return [op]
    parts = base.decomposition()
    parts = [qml.adjoint(part) for part in reversed(parts)] if inverted else parts
    return [under_condition(op, part) for part in parts]


def _batched(op: Operator) -> list[bool]:
    return [len(shape_of(value)) > ndim for value, ndim in zip(op.data, op.ndim_params)]


def _sample(tape: QuantumScript, index: int) -> QuantumScript:
    def pick(op: Operator, _: list[bool]) -> list[Operator]:
        if not op.data or not any(batched := _batched(op)):
            return [op]
        data = [value[index] if flag else value for value, flag in zip(op.data, batched)]
        return [qml.ops.functions.bind_new_parameters(op, data)]

    measurements = [measurement_of_sample(m, index, tape.batch_size) for m in tape.measurements]
    own = QuantumScript(tape.operations, measurements, tape.shots, tape.trainable_params)
    return _rewrite(own, pick)


def has_fixed_features(tape: QuantumScript) -> bool:
    """Say whether no `FockEmbedding` is trainable, so that tapes can shift all that is."""
    operations, _ = _flagged(native_tape(tape))
    return not any(
        any(flags) and isinstance(base_of(op)[0], FockEmbedding) for op, flags in operations
    )


def trains_batch(tape: QuantumScript) -> bool:
    """Say whether a trainable parameter of a tape in our own operations has a batch axis."""
    operations, _ = _flagged(tape)
    return any(a and b for op, flags in operations if op.data for a, b in zip(flags, _batched(op)))


@uncompiled
def scalar_tapes(tape: QuantumScript, *_: object, **__: object) -> TransformedTapes:
    """Split trainable meshes into MZIs, and a trainable batch into one tape for each sample."""
    tape = frozen_tape(native_tape(tape))  # The shifted tapes may run much later.
    if trains_batch(tape):
        samples = [_sample(tape, index) for index in range(tape.batch_size)]
        return [_rewrite(sample, _scalar_gates) for sample in samples], stack_trees
    return [_rewrite(tape, _scalar_gates)], lambda results: results[0]
