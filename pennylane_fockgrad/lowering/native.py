"""Rewriting a tape's operations as *native* ones: our own, and adjoints of our gates.

Templates are decomposed, PennyLane's linear-optical gates are translated, and anything else is
refused with a reason.
"""

from collections.abc import Iterable

import pennylane as qml
from pennylane.operation import Operator

from ..errors import FockgradError, UnsupportedError
from ..ops.base import Gate, Photonic
from ..ops.observables import Observable
from ..recording import unrecorded
from . import cv_ops

#: The names of PennyLane's operations that do nothing to the state.
IGNORED_OPERATIONS = {"Barrier", "HeraldBarrier", "Identity", "Snapshot", "WireCut"}


def base_of(op: Operator) -> tuple[Operator, bool]:
    """Return the operation under any adjoints, and whether it is inverted."""
    inverted = False
    while not isinstance(op, Photonic) and isinstance(op, qml.ops.op_math.Adjoint):
        op, inverted = op.base, not inverted
    return op, inverted


def _acts_on_qubits(op: Operator) -> bool:
    """Say whether it is a qubit gate, which is refused even if it decomposes into nothing."""
    return type(op).__module__.startswith("pennylane.ops.qubit")


def _decomposed(op: Operator) -> list[Operator]:
    try:
        return native(op.decomposition())
    except UnsupportedError as error:
        raise UnsupportedError(f"In {op.name}: {error}") from None
    except ValueError as error:
        if op.name != "Interferometer" or isinstance(error, FockgradError):
            raise
        raise FockgradError(
            f"qml.Interferometer {str(error).strip()}. `mesh` is 'rectangular' or 'triangular', "
            "and `beamsplitter` is 'pennylane' or 'clements'."
        ) from None


def _rewrite(op: Operator) -> list[Operator]:
    base, inverted = base_of(op)
    if isinstance(base, Observable) or base.name in cv_ops.OBSERVABLES:
        raise UnsupportedError(
            f"{base.name} is an observable, not a gate. Return it in `qml.expval` or `qml.var`."
        )
    if isinstance(base, qml.ops.op_math.SProd | qml.ops.op_math.Sum):
        raise UnsupportedError(
            f"{base.name} on wires {base.wires.tolist()} stands among the gates, but is none. If "
            "it is part of an observable with a trainable coefficient c, autograd has left it "
            "behind: write `qml.s_prod(c, observable)` or `qml.dot`, not `c * observable`."
        )
    if isinstance(base, Photonic):
        if inverted and (not isinstance(base, Gate) or base.param_kind == "transmission"):
            raise UnsupportedError(
                f"{base.name} is not unitary, so it has no adjoint. Move it out of `qml.adjoint`."
            )
        return [op]
    if base.name in IGNORED_OPERATIONS:
        return []
    with unrecorded():
        if base.name in cv_ops.OPERATIONS:
            parts = [cv_ops.OPERATIONS[base.name](*base.data, wires=base.wires)]
        elif base.has_decomposition and not _acts_on_qubits(base):
            parts = _decomposed(base)
        else:
            raise cv_ops.refusal(base)
        return native(qml.adjoint(part) for part in reversed(parts)) if inverted else parts


def native(operations: Iterable[Operator]) -> list[Operator]:
    """Return our own operations, and adjoints of our gates, that do the same."""
    result: list[Operator] = []
    for op in operations:
        result += [op] if isinstance(op, Gate) else _rewrite(op)
    return result
