"""Finding the gate parameters that a gradient of a QNode would differentiate, without taking one.

`shift_plan` and its relatives are called outside any gradient, where a tape does not know that. So
the QNode is recorded with its arguments traced, or failing that marked with `requires_grad`, and
the gate parameters that inherit the trace or the mark are the trainable ones.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import pennylane as qml
from autograd.core import make_vjp
from pennylane.tape import QuantumScript

from ..errors import FockgradError
from ..recording import unrecorded
from ..tensors import Tensor, is_abstract, is_traced, to_numpy
from .record import record
from .sources import trains_source

Predicate = Callable[[object], bool]


def _map_leaves(change: Callable[[Tensor], object], value: Any) -> Any:
    """Change each leaf of nested arguments. Integers in a list of floats count as floats."""
    if type(value) is dict:
        return {key: _map_leaves(change, item) for key, item in value.items()}
    if type(value) is list and float in set(map(type, value)):
        value = [float(item) if type(item) is int else item for item in value]
    if type(value) in (list, tuple):
        return type(value)(_map_leaves(change, item) for item in value)
    return change(value)


def _leaves(args: Sequence[object], wanted: Predicate) -> list[Tensor]:
    found: list[Tensor] = []
    _map_leaves(found.append, args)
    return list(filter(wanted, found))


def _is_real(value: object) -> bool:
    return isinstance(value, float) or "float" in str(getattr(value, "dtype", ""))


def _is_number(value: object) -> bool:
    return type(value) is int or hasattr(value, "dtype") or _is_real(value)


def _is_marked(value: object) -> bool:
    inexact = _is_real(value) or "complex" in str(getattr(value, "dtype", ""))
    return inexact and bool(getattr(value, "requires_grad", False))


def _with_trainable(tape: QuantumScript, test: Predicate) -> QuantumScript:
    """Return the tape whose trainable parameters, in plain numbers, are those that pass `test`."""
    values = tape.get_parameters(trainable_only=False)
    if any(str(getattr(value, "dtype", "")) == "object" for value in values):
        raise FockgradError(
            "`qnode` puts a trainable argument into a plain numpy array, which has no gradient. "
            "Use `pennylane.numpy` or `qml.math.stack`."
        )
    found = [index for index, value in enumerate(values) if test(value)]
    plain = [values[k] if is_abstract(values[k]) else to_numpy(values[k]) for k in found]
    with unrecorded():
        return tape.bind_new_parameters(plain, found).copy(trainable_params=found)


def _by_tracing(
    qnode: qml.QNode,
    args: Sequence[object],
    kwargs: Mapping[str, object],
    wanted: Predicate,
    with_jax: bool,
) -> QuantumScript:
    """Return the tape that the framework records for a gradient in the `wanted` arguments."""
    tapes = []

    def record_traced(traced: list[Tensor]) -> list[Tensor]:
        supply = iter(traced)
        swapped = _map_leaves(lambda value: next(supply) if wanted(value) else value, args)
        tapes.append(_with_trainable(record(qnode, swapped, kwargs), is_traced))
        return traced

    leaves = _leaves(args, wanted)
    if with_jax:
        import jax

        leaves = list(map(jax.numpy.asarray, leaves))
        jax.jvp(record_traced, (leaves,), (leaves,))
    else:
        make_vjp(record_traced, leaves)
    return tapes[0]


def _by_marking(
    qnode: qml.QNode, args: Sequence[object], kwargs: Mapping[str, object], wanted: Predicate
) -> QuantumScript:
    """Return the tape whose trainable parameters inherit a mark from the `wanted` arguments.

    Marks pass through plain numpy functions, which traces do not. But they also sit on constants
    that were made with `pennylane.numpy`.
    """

    def mark(value: Tensor) -> Tensor:
        if not wanted(value):
            return value
        if qml.math.get_interface(value) == "torch":
            return (value.detach() * 1.0).requires_grad_()
        return qml.numpy.array(value, dtype=float, requires_grad=True)

    is_torch = qml.math.get_interface(*_leaves(args, wanted)) == "torch"
    return _with_trainable(
        record(qnode, _map_leaves(mark, args), kwargs), is_traced if is_torch else _is_marked
    )


def record_trainable(
    qnode: qml.QNode, args: Sequence[object], kwargs: Mapping[str, object]
) -> QuantumScript:
    """Return the QNode's tape, with `trainable_params` naming what a gradient would differentiate.

    Those are the parameters that come from arguments marked as trainable. Where none is marked,
    as with JAX and plain numpy, every real positional argument counts, or failing that, integers.
    A plain number that is the quality of a source does not: it describes the machine.
    """
    interface = qml.math.get_interface(*_leaves(args, _is_real), *_leaves(args, _is_marked))
    if interface in ("jax", "autograd"):
        with_jax = interface == "jax"
        return _by_tracing(qnode, args, kwargs, _is_real if with_jax else _is_marked, with_jax)
    tape = _with_trainable(record(qnode, args, kwargs), is_traced)
    if interface == "numpy" and not tape.trainable_params:
        with suppress(TypeError, ValueError):  # Plain numpy functions reject a traced array.
            traced = _by_tracing(qnode, args, kwargs, _is_real, False)
            if not trains_source(traced.operations, traced.trainable_params):
                tape = traced
    if not tape.trainable_params:
        tape = _by_marking(qnode, args, kwargs, _is_real)
    if not tape.trainable_params:
        with suppress(TypeError, ValueError, IndexError):  # The integers may be sizes.
            tape = _by_marking(qnode, args, kwargs, _is_number)
    return tape
