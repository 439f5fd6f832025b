"""`fg.gpsr`: the generalized parameter-shift rule as a PennyLane gradient transform.

This code runs when `gpsr` is applied to a tape or a QNode. As a `diff_method` it only names the
method in `method.py`, which runs the same stencils without making tapes.
"""

from collections.abc import Sequence
from functools import partial
from math import comb
from typing import NamedTuple, Unpack

import pennylane as qml
from pennylane.gradients.gradient_transform import contract_qjac_with_cjac

from ...errors import UnsupportedError
from ...ops.bases import find_rotated
from ...ops.observables import parts_of
from ...recording import unrecorded
from ...tensors import ResultTree, Tensor, to_double, unwrap_single, whole_number
from ...transforms import NamedTransform
from ..options import Options, ShiftOptions
from .by_basis import gradient_by_basis
from .on_tapes import ShiftedTapes
from .qnode_jacobian import transform_qnode
from .scalar_tapes import TransformedTapes, has_fixed_features, scalar_tapes


def _power(op: qml.operation.Operator, index: int) -> int:
    """Return a bound on the power in which an observable holds its coefficient number `index`."""
    parts = parts_of(op)
    index -= len(op.data) - sum(len(part.data) for part in parts)
    exponent = whole_number(getattr(op, "z", 1)) or 1
    if exponent < 0:
        raise UnsupportedError(
            f"A coefficient inside {op} is trainable, but no shift rule holds under a negative "
            "`exponent`. Leave it out of the tape's `trainable_params`."
        )
    for part in parts:
        if 0 <= index < len(part.data):
            return exponent * _power(part, index)
        index -= len(part.data)
    return 1


class _CoefficientRule(NamedTuple):
    """The slope of measurement number `position`, as a weighted sum of `variants` of it."""

    position: int
    variants: list[qml.measurements.MeasurementProcess]
    weights: list[float]


def _coefficient_rule(tape: qml.tape.QuantumScript, index: int) -> _CoefficientRule:
    """Return the rule for the coefficient that is the tape's parameter number `index`.

    The result is a polynomial in the coefficient, so a central difference this wide is exact.
    """
    info = tape.par_info[index]
    position = info["op_idx"] - len(tape.operations)
    measurement = tape.measurements[position]
    squared = isinstance(measurement, qml.measurements.VarianceMP)
    degree = _power(measurement.obs, info["p_idx"]) * (1 + squared)
    width, variants, weights = (degree + 1) // 2, [], []
    for step in (*range(-width, 0), *range(1, width + 1)):
        data = list(measurement.obs.data)
        data[info["p_idx"]] = to_double(data[info["p_idx"]]) + step
        with unrecorded():
            observable = qml.ops.functions.bind_new_parameters(measurement.obs, data)
            variants.append(type(measurement)(obs=observable))
        ratio = comb(2 * width, width + step) / comb(2 * width, width)
        weights.append(-((-1) ** step) * ratio / step)
    return _CoefficientRule(position, variants, weights)


def gradient_tapes(shifted: ShiftedTapes) -> TransformedTapes:
    """Return the tapes of a gradient, and the function from their results to the Jacobian."""
    tape, stencils = shifted.tape, shifted.stencils
    n_gates = len(shifted.lowered.circuit.parameters)
    rules = {n_gates + k: _coefficient_rule(tape, n_gates + k) for k in stencils.coefficients}
    if rules:
        shifted.unshifted([variant for rule in rules.values() for variant in rule.variants])
    shifted.add_gradient()
    shifted.add_unshifted_if_needed()

    def jacobian(results: Sequence[Sequence[Tensor]]) -> ResultTree:
        zeros = shifted.zeros(results)
        columns = dict(zip(shifted.tape_indices, shifted.derivatives(results)))
        if rules:
            values = iter(results[shifted.unshifted()][len(shifted.chain_rule.unshifted) :])
            for index, rule in rules.items():
                columns[index] = list(zeros)
                columns[index][rule.position] = sum(w * next(values) for w in rule.weights)
        if not tape.trainable_params:
            return unwrap_single([qml.math.zeros([0]) for _ in zeros])
        by_parameter = [columns.get(index, zeros) for index in tape.trainable_params]
        return unwrap_single([unwrap_single(row) for row in zip(*by_parameter)])

    return shifted.tapes, lambda results: unwrap_single(
        [jacobian(entry) for entry in shifted.by_shot_entry(results)]
    )


@partial(
    NamedTransform,
    expand_transform=scalar_tapes,
    classical_cotransform=contract_qjac_with_cjac,
    final_transform=True,
)
def gpsr(tape: qml.tape.QuantumScript, **options: Unpack[ShiftOptions]) -> TransformedTapes:
    """Differentiate a circuit exactly, from shifted copies of it that a lab can run.

    This is the generalized parameter-shift rule, f'(x) = sum_k c_k f(x + s_k). A parameter with R
    frequencies takes 2R shifted circuits, and `shift_plan` shows each R. Pass `gpsr` as
    `diff_method`, with options in `gradient_kwargs`, or apply it to a QNode or a tape.

    Args:
        tape: A tape or a QNode.
        **options: Any of the following.

            - `argnum`: which trainable scalars to differentiate, counting the rows of the plan.
              The others get 0; as a `diff_method`, an observable's coefficients keep their slopes.
              For a gradient in only some of the QNode's arguments, count the rows of a plan in
              which only those are trainable.
            - `rule`: "modified" (the default, with the least variance) or "dirichlet".
            - `allocation`: share shots among the shifts by the size of their coefficients
              ("weighted", the default) or equally ("uniform").
            - `shots_per_parameter`: the shots that one derivative spends. By default, its number
              of shifts times the circuit's shots.
            - `shots_per_gradient`: instead, one budget for all the shifted circuits, which is
              spent where it lowers the summed variance most. Like `shots`, it counts for each
              sample of a batch. The unshifted circuit keeps the circuit's own shots.
            - `reductions`: which of "past_cone", "degree" and "future_cone" to use. By default all.
            - `tolerance`: the bias that a first derivative may have, in units of half the
              observable's range. Each angle then takes the shortest rule that is proved to meet
              it, and keeps the exact rule where nothing is proved. By default all are exact.

    Returns:
        For a QNode, a QNode that gives the Jacobian in its trainable arguments, with shape
        (*result shape, *argument shape) for each. For a tape, the shifted tapes and a function of
        their results. That gives one derivative for each trainable scalar, mesh weights included,
        in the order in which the gates act.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock"), diff_method=fg.gpsr)
        ... def coincidences(theta):  # Hong-Ou-Mandel: cos(2 theta)^2
        ...     fg.FockState([1, 1], wires=[0, 1])
        ...     fg.Beamsplitter(theta, 0.0, wires=[0, 1])
        ...     return qml.expval(fg.FockProjector([1, 1], wires=[0, 1]))
        >>> theta = qml.numpy.array(np.pi / 8)
        >>> print(qml.grad(coincidences)(theta).round(6), fg.gpsr(coincidences)(theta).round(6))
        -2.0 -2.0
    """
    if find_rotated(tape) is not None:
        return gradient_by_basis(tape, partial(gpsr.tape_transform, **options))
    return gradient_tapes(ShiftedTapes(tape, Options.parse(options)))


gpsr.custom_qnode_transform(partial(transform_qnode, takes=has_fixed_features))
