"""`fg.edge_shift`: edge shifts as a PennyLane gradient transform.

This code runs when `edge_shift` is applied to a tape or a QNode. As a `diff_method` it only names
the method in `method.py`, which runs the same scheme without making tapes.
"""

import warnings
from functools import partial
from typing import Unpack

from pennylane.gradients.gradient_transform import contract_qjac_with_cjac
from pennylane.tape import QuantumScript

from ...errors import FockgradError
from ...lowering.lower import lower
from ...ops.bases import find_rotated, unrotated
from ...tensors import is_traced
from ...transforms import NamedTransform
from ..shift.by_basis import gradient_by_basis
from ..shift.on_tapes import ShiftedTapes
from ..shift.qnode_jacobian import transform_qnode
from ..shift.scalar_tapes import TransformedTapes, has_fixed_features, native_tape, scalar_tapes
from ..shift.transform import gradient_tapes
from .on_tapes import ProbedTapes
from .options import EdgeOptions, EdgeShiftOptions


def _is_traced(tape: QuantumScript) -> bool:
    return any(is_traced(value) for op in tape.operations for value in op.data)


def _trains_matrix(tape: QuantumScript) -> bool:
    """Say whether a matrix is trainable, on a tape in our own operations."""
    trainable = set(tape.trainable_params)
    parameters = enumerate(lower(unrotated(tape)).circuit.parameters)
    return any(parameter.kind == "matrix" and k in trainable for k, parameter in parameters)


def _probes_as_tapes(tape: QuantumScript) -> bool:
    """Say whether tapes can probe this one. If not, a QNode leaves the probes to its device."""
    return has_fixed_features(tape) and not (_is_traced(tape) or _trains_matrix(native_tape(tape)))


@partial(
    NamedTransform,
    expand_transform=scalar_tapes,
    classical_cotransform=contract_qjac_with_cjac,
    final_transform=True,
)
def edge_shift(tape: QuantumScript, **options: Unpack[EdgeShiftOptions]) -> TransformedTapes:
    """Differentiate a circuit exactly, from a number of circuits that does not grow with its depth.

    It shifts no gate. It puts a beamsplitter, a *probe*, on one pair of wires just behind the
    sources or just before the detectors, and finds every derivative from the same probes by a
    classical chain rule. With n single photons in m modes that takes 3n(m - n) + 2n(n - 1)
    circuits. The hardware must be able to apply the probes, and the chain rule trusts the model of
    the gates. Whatever no probe can reach keeps the gate shifts of `gpsr`, as do higher
    derivatives; `shift_plan` says what and why. A trainable `Interferometer` is differentiated
    along the unitaries.

    Pass `edge_shift` or "edge-shift" as `diff_method`, with options in `gradient_kwargs`, or apply
    it to a QNode or a tape.

    Args:
        tape: A tape or a QNode.
        **options: Any of the following.

            - `edge`: "auto" (the default) mixes both edges and gate shifts, and never takes more
              circuits than `gpsr`. "source" and "detector" use that edge wherever it is exact.
            - `shots_per_gradient`: one budget for all the circuits. By default, their number times
              the circuit's shots.
            - `allocation`: share that budget by the size of each circuit's weights ("weighted",
              the default) or equally ("uniform").
            - `argnum`: as for `gpsr`. A matrix counts as one row of the plan.
            - `rule`, `reductions`: as for `gpsr`, for the gate shifts.

    Returns:
        The same as `gpsr`.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock"), diff_method=fg.edge_shift)
        ... def photons(weights):
        ...     fg.FockState([1, 0] * 4, wires=range(8))
        ...     fg.RectangularMesh(weights, wires=range(8))
        ...     return qml.expval(fg.Number(0))
        >>> weights = qml.numpy.ones((28, 2))
        >>> with qml.Tracker(photons.device) as tracker:
        ...     gradient = fg.edge_shift(photons)(weights)
        >>> tracker.totals["executions"], np.allclose(gradient, fg.gpsr(photons)(weights))
        (21, True)
    """
    checked = EdgeOptions.parse(options)
    if find_rotated(tape) is not None:
        return gradient_by_basis(tape, partial(edge_shift.tape_transform, **options))
    if _trains_matrix(tape):
        raise FockgradError(
            "edge_shift: a matrix `U` is trainable, but a tape's Jacobian is in scalars only. "
            "Apply it to the QNode, or pass it as `diff_method`."
        )
    if not _is_traced(tape):
        return gradient_tapes(ProbedTapes(tape, checked))
    warnings.warn(
        "edge_shift: a framework traces the values of this tape, so the result may be "
        "differentiated again, and that takes the gate shifts of `gpsr`. For probes, detach the "
        "values and set `trainable_params`, or apply `edge_shift` to the QNode.",
        stacklevel=2,
    )
    return gradient_tapes(ShiftedTapes(tape, checked))


edge_shift.custom_qnode_transform(
    partial(transform_qnode, options_type=EdgeOptions, takes=_probes_as_tapes)
)
