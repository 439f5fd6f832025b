"""Finding the parameters that a gradient of a QNode would differentiate."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import pennylane as qml
from autograd.core import make_vjp

from ..errors import FockgradError
from ..tensors import is_abstract, is_traced, to_numpy
from .record import record

Test = Callable[[Any], bool]


def _map(change: Callable[[Any], Any], value: Any) -> Any:
    """Change each leaf of nested arguments. Integers in a list of floats count as floats."""
    if type(value) is dict:
        return {key: _map(change, item) for key, item in value.items()}
    if type(value) is list and float in set(map(type, value)):
        value = [float(item) if type(item) is int else item for item in value]
    if type(value) in (list, tuple):
        return type(value)(_map(change, item) for item in value)
    return change(value)


def _leaves(args: Any, wanted: Test) -> list[Any]:
    found: list[Any] = []
    _map(found.append, args)
    return list(filter(wanted, found))


def _is_real(value: Any) -> bool:
    return isinstance(value, float) or "float" in str(getattr(value, "dtype", ""))


def _is_number(value: Any) -> bool:
    return type(value) is int or hasattr(value, "dtype") or _is_real(value)


def _is_marked(value: Any) -> bool:
    return _is_real(value) and bool(getattr(value, "requires_grad", False))


def _training(tape: Any, test: Test) -> Any:
    """The tape with the parameters that pass `test` as its trainable ones, in plain numbers."""
    values = tape.get_parameters(trainable_only=False)
    if any(str(getattr(value, "dtype", "")) == "object" for value in values):
        raise FockgradError(
            "`qnode` puts a trainable argument into a plain numpy array, which has no gradient. "
            "Use `pennylane.numpy` or `qml.math.stack`."
        )
    found = [index for index, value in enumerate(values) if test(value)]
    plain = [values[k] if is_abstract(values[k]) else to_numpy(values[k]) for k in found]
    with qml.QueuingManager.stop_recording():
        return tape.bind_new_parameters(plain, found).copy(trainable_params=found)


def _traced(qnode: Any, args: Any, kwargs: Any, wanted: Test, with_jax: bool) -> Any:
    """The tape as the framework itself records it, for a gradient in the `wanted` arguments."""
    tapes = []

    def probe(traced: Any) -> Any:
        supply = iter(traced)
        swapped = _map(lambda value: next(supply) if wanted(value) else value, args)
        tapes.append(_training(record(qnode, swapped, kwargs), is_traced))
        return traced

    leaves = _leaves(args, wanted)
    if with_jax:
        import jax

        leaves = list(map(jax.numpy.asarray, leaves))
        jax.jvp(probe, (leaves,), (leaves,))
    else:
        make_vjp(probe, leaves)
    return tapes[0]


def _marked(qnode: Any, args: Any, kwargs: Any, wanted: Test) -> Any:
    """The same by marks. They pass through plain numpy functions, but also sit on constants that
    were made with pennylane.numpy."""

    def mark(value: Any) -> Any:
        if not wanted(value):
            return value
        if qml.math.get_interface(value) == "torch":
            return (value.detach() * 1.0).requires_grad_()
        return qml.numpy.array(value, dtype=float, requires_grad=True)

    is_torch = qml.math.get_interface(*_leaves(args, wanted)) == "torch"
    return _training(record(qnode, _map(mark, args), kwargs), is_traced if is_torch else _is_marked)


def record_trainable(qnode: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Like `record`, with `trainable_params` naming what a gradient would differentiate.

    Those are the parameters that come from arguments marked as trainable. Where none is marked,
    as with JAX and plain numpy, every real positional argument counts, or failing that, integers.
    """
    interface = qml.math.get_interface(*_leaves(args, _is_real))
    if interface in ("jax", "autograd"):
        with_jax = interface == "jax"
        return _traced(qnode, args, kwargs, _is_real if with_jax else _is_marked, with_jax)
    tape = _training(record(qnode, args, kwargs), is_traced)
    if interface == "numpy" and not tape.trainable_params:
        with suppress(TypeError, ValueError):  # Plain numpy functions reject a traced array.
            tape = _traced(qnode, args, kwargs, _is_real, False)
    if not tape.trainable_params:
        tape = _marked(qnode, args, kwargs, _is_real)
    if not tape.trainable_params:
        with suppress(TypeError, ValueError, IndexError):  # The integers may be sizes.
            tape = _marked(qnode, args, kwargs, _is_number)
    return tape
