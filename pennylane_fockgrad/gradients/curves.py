"""`fg.derivative` and `fg.fourier_series`: higher derivatives and whole curves.

Both move one parameter at a time, run its stencil as tapes on the QNode's device, and return plain
numpy values.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np
import pennylane as qml

from ..errors import FockgradError
from ..lowering.lower import lower
from ..lowering.record import check_qnode, is_transformed, record
from ..lowering.trainable import record_trainable
from ..model.arrays import ComplexArray, FloatArray
from ..recording import unrecorded
from ..spectrum.frequencies import AngleSpectrum
from ..tensors import ResultTree, framework_of, is_traced, stack_trees, to_numpy, unwrap_single
from .checks import check_limits
from .options import Options, ShiftOptions, qnode_options
from .request import PlanRequest
from .rules import fourier_rule, signed_frequencies
from .series import ConditionalCurve, FourierSeries, check_order, variance_series
from .shift.chain_rule import ChainRule
from .shift.on_tapes import ShiftedTapes, TapeResults
from .shift.scalar_tapes import native_tape, scalar_tapes, trains_batch
from .shift.stencil import Stencil

Curve = FourierSeries | ConditionalCurve


def _numpy_tape(
    owner: str, qnode: qml.QNode, args: tuple[object, ...], kwargs: dict[str, object]
) -> qml.tape.QuantumScript:
    """Return the QNode's tape in plain numbers and our own operations, for `fg.<owner>`."""
    if len(qnode.compile_pipeline) or is_transformed(qnode.device):
        raise FockgradError(
            f"{owner}: `qnode` has transforms, which may change its gates' angles and process its "
            "results. Pass the QNode without them, or nest your framework's own derivatives."
        )
    values = record(qnode, args, kwargs).get_parameters(trainable_only=False)
    if any(is_traced(value) and framework_of(value) != "torch" for value in values):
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
    with unrecorded():
        tape = tape.bind_new_parameters([to_numpy(value) for value in values], range(len(values)))
    check_limits(qnode.device, tape)
    return native_tape(tape)


def _refuse_reflectivities(owner: str, shifted: ShiftedTapes, reason: str) -> None:
    if any(p.start in shifted.stencils.indices for p in shifted.lowered.circuit.reflectivities):
        raise FockgradError(
            f"{owner}: the `reflectivity` of a Coupler is trainable, but {reason}. Leave it out "
            "with `argnum`, or use the mixing angle: `fg.Beamsplitter(theta, np.pi / 2)` is the "
            "same gate at the reflectivity cos(theta)^2."
        )


def _run(qnode: qml.QNode, shifted: ShiftedTapes) -> list[TapeResults]:
    results = qml.execute(shifted.tapes, qnode.device, diff_method=None, cache=False)
    return shifted.by_shot_entry(results)


def _derivatives(
    qnode: qml.QNode, tape: qml.tape.QuantumScript, order: int, options: Options
) -> ResultTree:
    shifted = ShiftedTapes(tape, options)
    if order > 1:
        _refuse_reflectivities("derivative", shifted, "only its first derivative is given here")
    orders = (order,) if shifted.chain_rule.linear else tuple(range(1, order + 1))
    shifted.add(shifted.stencils.derivatives(orders))
    shifted.add_unshifted_if_needed()
    entries = []
    for results in _run(qnode, shifted):
        rows = shifted.derivatives(results)
        arrays = [
            np.array([row[k] for row in rows]).reshape(len(rows), *np.shape(zero))
            for k, zero in enumerate(shifted.zeros(results))
        ]
        entries.append(unwrap_single(arrays))
    return unwrap_single(entries)


def derivative(
    qnode: qml.QNode, order: int = 1, **gpsr_options: Unpack[ShiftOptions]
) -> Callable[..., ResultTree]:
    """Differentiate a QNode `order` times in each gate parameter, one parameter at a time.

    The rule is f^(k)(x) = sum_j f(x + s_j) D^(k)(-s_j), where D is the Dirichlet kernel. A
    parameter with R frequencies takes at most 2R + 1 circuits. For mixed terms, use your
    framework's Hessian.

    Args:
        qnode: The QNode.
        order: The order k, from 1.
        **gpsr_options: As for `gpsr`; `rule` has no effect, and `tolerance` only at order 1.

    Returns:
        A function of the QNode's arguments. It gives a numpy array of shape (gate parameters,
        *result shape), whose first axis follows the rows of `shift_plan`. Several measurements, or
        a shot vector, give a tuple of arrays.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock"))
        ... def coincidences(theta):  # Hong-Ou-Mandel: cos(2 theta)^2
        ...     fg.FockState([1, 1], wires=[0, 1])
        ...     fg.Beamsplitter(theta, 0.0, wires=[0, 1])
        ...     return qml.expval(fg.FockProjector([1, 1], wires=[0, 1]))
        >>> fg.derivative(coincidences, order=2)(0.0).round(6)
        array([-8.])
    """
    qnode, order = check_qnode("derivative", qnode), check_order(order, 1)
    options = replace(qnode_options(qnode, gpsr_options), rule="dirichlet")

    def wrapper(*args: object, **kwargs: object) -> ResultTree:
        tape = _numpy_tape("derivative", qnode, args, kwargs)
        samples, _ = scalar_tapes(tape)
        results = [_derivatives(qnode, sample, order, options) for sample in samples]
        return stack_trees(results, axis=1) if trains_batch(tape) else results[0]

    return wrapper


def _curves(
    label: str,
    spectrum: AngleSpectrum,
    value: float,
    shifts: FloatArray,
    sums: Sequence[ComplexArray],
    chain_rule: ChainRule,
) -> list[Curve]:
    """Return each measurement's curve, from its pieces' Fourier coefficients in the shift."""
    frequencies = signed_frequencies(spectrum)
    points, origin = value + shifts, np.exp(-1j * frequencies * value)
    series = [FourierSeries(label, frequencies, (piece.T * origin).T, points) for piece in sums]
    means = iter(series[len(chain_rule.kinds) :])
    curves: list[Curve] = []
    for k, kind in enumerate(chain_rule.kinds):
        if chain_rule.conditioned and kind != "success":
            curves.append(ConditionalCurve(chain_rule, series, k))
        elif kind == "var":
            curves.append(variance_series(series[k], next(means)))
        else:
            series[k].coefficients[frequencies == 0] += chain_rule.offsets[k]
            curves.append(series[k])
    return curves


def _fourier_series(qnode: qml.QNode, tape: qml.tape.QuantumScript, options: Options) -> ResultTree:
    if trains_batch(tape):
        raise FockgradError(
            f"fourier_series: a trainable parameter is a batch of {tape.batch_size}. Call it on "
            "one sample at a time, or mark the batch as not trainable."
        )
    (scalar_tape,), _ = scalar_tapes(tape)
    shifted = ShiftedTapes(scalar_tape, options)
    _refuse_reflectivities("fourier_series", shifted, "results are not periodic in it")
    request = PlanRequest.of(lower(tape), tape.trainable_params, ())  # Its meshes are still whole.
    labels = request.labels()
    stencils, curves = [], []
    for own_index, index in zip(request.select(options.argnum).indices, shifted.stencils.indices):
        label, spectrum = labels[own_index], shifted.stencils.spectra[index]
        if not isinstance(spectrum, AngleSpectrum):
            raise FockgradError(
                f"fourier_series: {label} is trainable, but results are not periodic in a "
                "transmission or a source's quality. Leave it out with `argnum`, or use "
                "`fg.derivative`."
            )
        rule = fourier_rule(spectrum)
        stencils.append(Stencil.of(index, rule))
        curves.append(
            partial(_curves, label, spectrum, shifted.parameters[0, index], rule.nodes[0])
        )
    shifted.add(stencils)
    entries = []
    for results in _run(qnode, shifted):
        rows = [of(sums, shifted.chain_rule) for of, sums in zip(curves, shifted.sums(results))]
        measurements = range(len(shifted.chain_rule.kinds))
        entries.append(unwrap_single([[row[k] for row in rows] for k in measurements]))
    return unwrap_single(entries)


def fourier_series(
    qnode: qml.QNode, **gpsr_options: Unpack[ShiftOptions]
) -> Callable[..., list[Curve] | tuple[ResultTree, ...]]:
    """Rebuild the whole curve of a QNode's result against each trainable gate parameter.

    In an angle with R frequencies the result is f(x) = sum_k c_k exp(i w_k x), for k from -R to R,
    and 2R + 1 circuits fix all the c_k. A heralded result is a ratio. Its curve can be called and
    differentiated like a series, and holds its two series as `.numerator` and `.denominator`.

    Args:
        qnode: The QNode.
        **gpsr_options: As for `gpsr`; `rule`, `allocation` and `tolerance` have no effect.

    Returns:
        A function of the QNode's arguments. It gives a list with one `FourierSeries` for each gate
        parameter of `shift_plan`. Several measurements, or a shot vector, give a tuple of lists.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock"))
        ... def coincidences(theta):  # Hong-Ou-Mandel: cos(2 theta)^2
        ...     fg.FockState([1, 1], wires=[0, 1])
        ...     fg.Beamsplitter(theta, 0.0, wires=[0, 1])
        ...     return qml.expval(fg.FockProjector([1, 1], wires=[0, 1]))
        >>> (series,) = fg.fourier_series(coincidences)(0.3)
        >>> series([0, np.pi / 8, np.pi / 6]).round(6)
        array([1.  , 0.5 , 0.25])
    """
    qnode = check_qnode("fourier_series", qnode)
    options = qnode_options(qnode, gpsr_options)

    def wrapper(*args: object, **kwargs: object) -> ResultTree:
        return _fourier_series(qnode, _numpy_tape("fourier_series", qnode, args, kwargs), options)

    return wrapper
