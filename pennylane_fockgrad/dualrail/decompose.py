"""Reduces any qubit circuit to the gates that have an optical form: one-qubit gates and CZ.

PennyLane's own decompositions do the work, except where they would spoil a gradient. The questions
about gate parameters that the rest of this folder asks are here too.
"""

from collections.abc import Iterable, Iterator
from functools import reduce

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..errors import UnsupportedError
from ..lowering.native import IGNORED_OPERATIONS
from ..ops.base import Photonic
from ..ops.rounding import nearest_unitary
from ..ops.validation import check_unitary
from ..tensors import Tensor, is_abstract, is_traced, shape_of, to_double

ROTATIONS = {"RX", "RY", "RZ", "PhaseShift"}


def is_numpy_constant(value: Tensor) -> bool:
    """Say whether `value` is a constant that numpy may compute with, losing no derivative."""
    interface = qml.math.get_interface(value)
    return interface in ("numpy", "scipy") or (
        interface == "autograd" and not qml.math.requires_grad(value) and not is_traced(value)
    )


def has_array_parameter(op: Operator) -> bool:
    """Say whether a parameter of `op` is an array even without its batch axis."""
    return any(len(shape_of(value)) > bool(op.batch_size) for value in op.data)


def is_trainable(value: Tensor) -> bool:
    """Say whether `value` is traced now, or is marked as requiring a gradient."""
    return is_traced(value) or bool(qml.math.requires_grad(value))


def to_common_complex(*arrays: Tensor) -> list[Tensor]:
    """Return the arrays as complex ones that can be multiplied with each other.

    Only torch needs a conversion, since it mixes neither with numpy nor between precisions.
    """
    like = next((array for array in arrays if not is_numpy_constant(array)), None)
    if like is None or qml.math.get_interface(like) != "torch":
        return [array + 0j for array in arrays]
    return [qml.math.cast(qml.math.convert_like(array, like), "complex128") for array in arrays]


def _smooth_preparation(op: qml.StatePrep) -> list[Operator]:
    """Return gates that prepare a trainable state, with angles that are differentiable in it.

    The usual angles have no derivative where an amplitude is 0, as in a basis state. So the state
    is prepared in a generic basis, and then rotated back.
    """
    (state,) = op.data
    rotations = [qml.Rot(0.7 + k, 1.1, 2.3, wire) for k, wire in enumerate(op.wires)]
    inverse = reduce(np.kron, [rotation.matrix().conj() for rotation in rotations])
    state, inverse = to_common_complex(state, inverse)
    return [qml.MottonenStatePreparation(state @ inverse, op.wires), *rotations]


def _refusal(op: Operator, reason: str) -> UnsupportedError:
    return UnsupportedError(
        f"dual_rail: the `operation` {op.name} on wires {op.wires.tolist()} is not supported: "
        f"{reason}"
    )


def _decompose_once(op: Operator) -> list[Operator]:
    """Return simpler gates that do what `op` does. They may need decomposing in their turn."""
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
        op = qml.QubitUnitary(nearest_unitary(op.name, op.data[0], 1e-5).copy(), op.wires)
    if op.has_decomposition and not (
        len(op.wires) == 1 and op.has_matrix and has_array_parameter(op)
    ):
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


def _in_double(op: Operator) -> Operator:
    """Widen half and single precision, in which a decomposition would round its angles."""
    narrow = [str(getattr(v, "dtype", "")).endswith(("float16", "float32")) for v in op.data]
    if not any(narrow):
        return op
    data = [to_double(value) if flag else value for value, flag in zip(op.data, narrow)]
    return qml.ops.functions.bind_new_parameters(op, data)


def elementary(operations: Iterable[Operator]) -> Iterator[Operator]:
    """Yield the same circuit as CZ, CNOT, global phases and gates on one qubit."""
    for op in operations:
        if op.name in IGNORED_OPERATIONS:
            continue
        one_qubit = len(op.wires) == 1 and op.has_matrix and not isinstance(op, Photonic)
        if op.name in ("CZ", "CNOT", "GlobalPhase", *ROTATIONS) or (
            one_qubit and (op.name == "QubitUnitary" or not op.data)
        ):
            yield op
        else:
            yield from elementary(_decompose_once(_in_double(op)))
