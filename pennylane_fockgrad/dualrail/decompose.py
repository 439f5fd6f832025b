"""Any qubit circuit as one-qubit gates and CZ, through PennyLane's decompositions."""

from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any

import numpy as np
import pennylane as qml

from ..errors import UnsupportedError
from ..lowering.native import IGNORED_OPERATIONS
from ..ops.base import Photonic
from ..ops.validation import check_unitary
from ..tensors import is_abstract, is_traced, shape_of

ROTATIONS = {"RX", "RY", "RZ", "PhaseShift"}


def is_plain(value: Any) -> bool:
    """Whether `value` is a constant that belongs to no framework."""
    interface = qml.math.get_interface(value)
    return interface in ("numpy", "scipy") or (
        interface == "autograd" and not qml.math.requires_grad(value) and not is_traced(value)
    )


def takes_arrays(op: Any) -> bool:
    """Whether a parameter of `op` is an array even without its batch axis."""
    return any(len(shape_of(value)) > bool(op.batch_size) for value in op.data)


def is_trainable(value: Any) -> bool:
    """Whether `value` is being differentiated or traced, or is marked to be."""
    return is_traced(value) or bool(qml.math.requires_grad(value))


def alike(*arrays: Any) -> list[Any]:
    """The arrays as complex ones of one framework, that of the first which has one."""
    like = next((array for array in arrays if not is_plain(array)), None)
    if like is None or qml.math.get_interface(like) != "torch":
        return [array + 0j for array in arrays]
    return [qml.math.cast(qml.math.convert_like(array, like), "complex128") for array in arrays]


def _smooth_preparation(op: Any) -> list[Any]:
    """Prepare the state in a skew basis: the usual angles have no slope where an amplitude is 0."""
    (state,) = op.data
    turns = [qml.Rot(0.7 + k, 1.1, 2.3, wire) for k, wire in enumerate(op.wires)]
    inverse = reduce(np.kron, [turn.matrix().conj() for turn in turns])
    state, inverse = alike(state, inverse)
    return [qml.MottonenStatePreparation(state @ inverse, op.wires), *turns]


def _refusal(op: Any, reason: str) -> UnsupportedError:
    return UnsupportedError(
        f"dual_rail: the `operation` {op.name} on wires {op.wires.tolist()} is not supported: "
        f"{reason}"
    )


def _parts(op: Any) -> list[Any]:
    """Simpler gates that do what `op` does."""
    if isinstance(op, Photonic):
        raise _refusal(op, "it is photonic already. Run it on 'fockgrad.fock', without dual_rail.")
    inverted = isinstance(op, qml.ops.op_math.Adjoint)
    base = op.base if inverted else op
    if isinstance(base, qml.StatePrep) and is_trainable(base.data[0]):
        parts = _smooth_preparation(base)
        return [qml.adjoint(part) for part in reversed(parts)] if inverted else parts
    if op.name in ("QubitUnitary", "ControlledQubitUnitary") and is_traced(op.data[0]):
        raise _refusal(
            op,
            "a matrix on several qubits cannot be trained or traced, as its gates depend on its "
            "values. Pass a constant matrix, or write it with rotations.",
        )
    if op.name == "QubitUnitary":
        check_unitary(op.name, op.data[0], 1e-5)
    if op.has_decomposition and not (len(op.wires) == 1 and op.has_matrix and takes_arrays(op)):
        return list(op.decomposition())
    if op.has_matrix and op.name != "QubitUnitary":
        matrix = op.matrix()
        if not is_abstract(matrix):
            check_unitary(op.name, matrix, 1e-5)
        return [qml.QubitUnitary(matrix, op.wires)]
    raise _refusal(
        op,
        "it does not decompose into one-qubit gates and CZ. Use unitary qubit gates; for noise, "
        "pass `transmission`, `indistinguishability` or `g2`.",
    )


def elementary(operations: Iterable[Any]) -> Iterator[Any]:
    """The same circuit as CZ, CNOT, global phases and gates on one qubit."""
    for op in operations:
        if op.name in IGNORED_OPERATIONS:
            continue
        single = len(op.wires) == 1 and op.has_matrix and not isinstance(op, Photonic)
        if op.name in ("CZ", "CNOT", "GlobalPhase", *ROTATIONS) or (
            single and (op.name == "QubitUnitary" or not op.data)
        ):
            yield op
        else:
            yield from elementary(_parts(op))
