"""Derivatives of any order, and whole curves, one parameter at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from ..errors import FockgradError
from ..lowering.record import check_qnode, record
from ..lowering.trainable import record_trainable
from ..spectrum.frequencies import LossPolynomial
from ..tensors import is_traced, stack_trees, to_numpy, unwrap_single
from .checks import check_limits
from .options import Options
from .plan import plan_tape, qnode_options
from .rules import dirichlet_shifts, dirichlet_weights, fourier_weights, transmission_rule
from .series import ConditionalCurve, FourierSeries, check_order, variance_series
from .shift.on_tapes import Probe, Survey, shifted_points
from .shift.scalar_tapes import scalar_tapes


def _numpy_tape(owner: str, qnode: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    if len(qnode.compile_pipeline):
        raise FockgradError(
            f"{owner}: `qnode` has transforms, which may change its gates' angles and process its "
            "results. Pass the QNode without them, or nest your framework's own derivatives."
        )
    values = record(qnode, args, kwargs).get_parameters(trainable_only=False)
    if any(is_traced(value) and qml.math.get_interface(value) != "torch" for value in values):
        raise FockgradError(
            f"`fg.{owner}` returns plain numbers, so it cannot be differentiated or traced. "
            "For that, nest your framework's own derivatives with `max_diff`."
        )
    tape = record_trainable(qnode, args, kwargs)
    values = tape.get_parameters(trainable_only=False)
    if not tape.trainable_params:
        raise FockgradError(
            f"{owner}: no parameter of `qnode` is trainable for the arguments {args}. Pass its "
            "angles as real positional arguments, or mark them with `requires_grad`."
        )
    tape = tape.bind_new_parameters([to_numpy(value) for value in values], range(len(values)))
    check_limits(qnode.device, tape)
    return tape


def _run(qnode: Any, survey: Survey) -> list[list[Sequence[Any]]]:
    results = qml.execute(survey.circuits, qnode.device, diff_method=None, cache=False)
    return survey.by_shot_entry(results)


def _derivative_probe(survey: Survey, index: int, order: int) -> Probe:
    spectrum, value = survey.spectra[index], survey.lowered.values[index]
    orders = [order] if survey.pieces.linear else range(1, order + 1)
    if isinstance(spectrum, LossPolynomial):
        conditioned = survey.lowered.circuit.conditioned
        rules = [transmission_rule(spectrum, k, value, conditioned) for k in orders]
        return Probe(index, rules[0][0].tolist(), np.array([weights for _, weights in rules]))
    weights = np.array([dirichlet_weights(spectrum, k) for k in orders])
    used = weights.any(axis=0)
    return Probe(index, shifted_points(value, dirichlet_shifts(spectrum)[used]), weights[:, used])


def _derivatives(qnode: Any, tape: Any, order: int, options: Options) -> Any:
    survey = Survey(tape, options)
    for index in survey.spectra:
        survey.probe(_derivative_probe(survey, index, order))
    survey.finish()
    entries = []
    for results in _run(qnode, survey):
        found, zeros = survey.derivatives(results), survey.zeros(results)
        rows = [found.get(index, zeros) for index in survey.spectra]
        arrays = [
            np.array([row[k] for row in rows]).reshape(len(rows), *np.shape(zero))
            for k, zero in enumerate(zeros)
        ]
        entries.append(unwrap_single(arrays))
    return unwrap_single(entries)


def derivative(qnode: Any, order: int = 1, **gpsr_options: Any) -> Callable[..., Any]:
    """f^(k)(x) = sum_j f(x + s_j) D^(k)(-s_j), with D the Dirichlet kernel, for each parameter x.

    Returns a function of the QNode's arguments. It gives a numpy array whose first axis follows
    the gate parameters of `shift_plan`, and whose other axes are the result's. Several
    measurements, or a shot vector, give a tuple. A parameter takes at most 2R + 1 circuits.

    Args:
        qnode: The QNode.
        order: k, from 1.
        **gpsr_options: As for `gpsr`; `rule` has no effect.
    """
    qnode, order = check_qnode("derivative", qnode), check_order(order, 1)
    options = qnode_options(qnode, gpsr_options)

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        tapes, join = scalar_tapes(_numpy_tape("derivative", qnode, args, kwargs))
        results = [_derivatives(qnode, tape, order, options) for tape in tapes]
        return stack_trees(results, axis=1) if join is stack_trees else results[0]

    return wrapper


def _curves(survey: Survey, index: int, label: str, sums: Sequence[np.ndarray]) -> list[Any]:
    spectrum, value = survey.spectra[index], survey.lowered.values[index]
    assert not isinstance(spectrum, LossPolynomial)  # `fourier_series` has refused it.
    frequencies, _ = fourier_weights(spectrum)
    points, origin = value + dirichlet_shifts(spectrum), np.exp(-1j * frequencies * value)
    series = [FourierSeries(label, frequencies, (piece.T * origin).T, points) for piece in sums]
    pieces, means = survey.pieces, iter(series[len(survey.pieces.kinds) :])
    curves: list[Any] = []
    for k, kind in enumerate(pieces.kinds):
        if pieces.conditioned and kind != "success":
            curves.append(ConditionalCurve(pieces, series, k))
        else:
            curves.append(variance_series(series[k], next(means)) if kind == "var" else series[k])
    return curves


def fourier_series(qnode: Any, **gpsr_options: Any) -> Callable[..., Any]:
    """Rebuild the whole curve of each trainable gate parameter from 2R + 1 circuits.

    Returns a function of the QNode's arguments. It gives a list with one `FourierSeries` for each
    gate parameter of `shift_plan`. Several measurements, or a shot vector, give a tuple of lists.

    A heralded result is a ratio. Its curve can be called and differentiated like a series, and
    holds its two series as `.numerator` and `.denominator`.

    Args:
        qnode: The QNode.
        **gpsr_options: As for `gpsr`; `rule` and `allocation` have no effect.
    """
    qnode = check_qnode("fourier_series", qnode)
    options = qnode_options(qnode, gpsr_options)

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        tape = _numpy_tape("fourier_series", qnode, args, kwargs)
        tapes, join = scalar_tapes(tape)
        if join is stack_trees:
            raise FockgradError(
                f"fourier_series: a trainable parameter is a batch of {len(tapes)}. Call it on "
                "one sample at a time, or mark the batch as not trainable."
            )
        survey = Survey(tapes[0], options)
        labels = [entry.label for entry in plan_tape(tape, None, options).entries]
        for label, (index, spectrum) in zip(labels, survey.spectra.items()):
            if isinstance(spectrum, LossPolynomial):
                raise FockgradError(
                    f"fourier_series: {label} is trainable, but results are not periodic in a "
                    "transmission. Leave it out with `argnum`, or use `fg.derivative`."
                )
            points = shifted_points(survey.lowered.values[index], dirichlet_shifts(spectrum))
            survey.probe(Probe(index, points, fourier_weights(spectrum)[1]))
        entries = []
        for results in _run(qnode, survey):
            sums = survey.sums(results)
            rows = [_curves(survey, i, label, sums[i]) for label, i in zip(labels, survey.spectra)]
            kinds = range(len(survey.pieces.kinds))
            entries.append(unwrap_single([[row[k] for row in rows] for k in kinds]))
        return unwrap_single(entries)

    return wrapper
