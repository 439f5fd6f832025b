"""The generalized parameter-shift rule as a PennyLane gradient transform."""

from collections.abc import Callable, Sequence
from functools import partial
from math import comb
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.gradients.gradient_transform import contract_qjac_with_cjac

from ...ops.observables import parts_of
from ...spectrum.frequencies import LossPolynomial
from ...tensors import unwrap_single
from ..options import Options
from ..rules import angle_rule, transmission_rule
from .on_tapes import Probe, Survey, shifted_points
from .qnode_jacobian import transform_qnode
from .scalar_tapes import scalar_tapes


def _power(op: Any) -> int:
    """The highest power in which an observable can hold one of its coefficients."""
    return int(getattr(op, "z", 1)) * max(map(_power, parts_of(op)), default=1)


def _coefficient_rule(tape: Any, index: int) -> tuple[int, list[Any], list[float]]:
    """The measurement that holds a coefficient, variants of it, and their weights in the slope.

    The result is a polynomial in the coefficient, so a central difference this wide is exact.
    """
    info = tape.par_info[index]
    position = info["op_idx"] - len(tape.operations)
    measurement = tape.measurements[position]
    degree = _power(measurement.obs) * (1 + isinstance(measurement, qml.measurements.VarianceMP))
    width, variants, weights = (degree + 1) // 2, [], []
    for step in (*range(-width, 0), *range(1, width + 1)):
        data = list(measurement.obs.data)
        data[info["p_idx"]] = data[info["p_idx"]] + step
        with qml.QueuingManager.stop_recording():
            observable = qml.ops.functions.bind_new_parameters(measurement.obs, data)
            variants.append(type(measurement)(obs=observable))
        ratio = comb(2 * width, width + step) / comb(2 * width, width)
        weights.append(-((-1) ** step) * ratio / step)
    return position, variants, weights


def _first_order(survey: Survey, index: int) -> Probe:
    spectrum, value = survey.spectra[index], survey.lowered.values[index]
    if isinstance(spectrum, LossPolynomial):
        points, weights = transmission_rule(spectrum, 1, value, survey.lowered.circuit.conditioned)
        return Probe(index, points.tolist(), weights[None])
    shifts, weights = angle_rule(spectrum, 1, survey.options.rule)
    return Probe(index, shifted_points(value, shifts), np.array([weights]))


@partial(
    qml.transform,
    expand_transform=scalar_tapes,
    classical_cotransform=contract_qjac_with_cjac,
    final_transform=True,
)
def gpsr(tape: Any, **options: Any) -> tuple[list[Any], Callable[[Any], Any]]:
    """f'(x) = sum_k c_k f(x + s_k): exact gradients from circuits that a lab can run.

    A parameter with R frequencies takes 2R shifted circuits; `shift_plan` shows each R. Pass this
    as `diff_method`, with options in `gradient_kwargs`, or apply it to a QNode or a tape. On a
    tape, the Jacobian has one entry for each trainable scalar, mesh weights included.

    Args:
        tape: A tape or a QNode.
        **options: Any of the following.

            - `argnum`: which trainable scalars to differentiate, counting the rows of the plan.
              The others get 0; as a `diff_method`, an observable's coefficients keep their slopes.
            - `rule`: "modified" (the default, with the least variance) or "dirichlet".
            - `allocation`: share shots among the shifts by the size of their coefficients
              ("weighted", the default) or equally ("uniform").
            - `shots_per_parameter`: the shots that one derivative spends. By default, its number
              of shifts times the circuit's shots.
            - `reductions`: which of "past_cone", "degree" and "future_cone" to use. By default all.
    """
    survey = Survey(tape, Options.parse(options))
    rules = {i: _coefficient_rule(tape, i) for i in survey.chosen if i not in survey.spectra}
    if rules:
        survey.unshifted([variant for _, variants, _ in rules.values() for variant in variants])
    for index in survey.spectra:
        survey.probe(_first_order(survey, index))
    survey.finish()

    def jacobian(results: Sequence[Sequence[Any]]) -> Any:
        columns, zeros = survey.derivatives(results), survey.zeros(results)
        if rules:
            values = iter(results[survey.unshifted()][len(survey.pieces.unshifted) :])
            for index, (position, _, weights) in rules.items():
                columns[index] = list(zeros)
                columns[index][position] = sum(weight * next(values) for weight in weights)
        if not tape.trainable_params:
            return unwrap_single([qml.math.zeros([0]) for _ in zeros])
        by_parameter = [columns.get(index, zeros) for index in tape.trainable_params]
        return unwrap_single([unwrap_single(row) for row in zip(*by_parameter)])

    return survey.circuits, lambda results: unwrap_single(
        [jacobian(entry) for entry in survey.by_shot_entry(results)]
    )


gpsr.custom_qnode_transform(transform_qnode)
