"""Dividing by a success probability: only where it is not 0, and has kept its digits."""

import numpy as np

from ..errors import HeraldError, LimitError
from ..gradients.checks import (
    SLOPE_TOLERANCE,
    VALUE_TOLERANCE,
    check_rounding,
    check_shifted_errors,
)
from ..model.arrays import FloatArray
from ..model.backend import Accuracy, Backend, RunRequest, RunResult
from ..model.circuit import Circuit
from ..model.quantities import Quantity, rescaled
from .function import CircuitFunction
from .outputs import Outputs

# After shots, the back end is asked about a success probability whose estimate is below this.
_DOUBTFUL_SUCCESS = 1e-9

# Results that are not divided by their own success are never refused, and get less time. A shift
# rule will magnify the errors of a shifted tape.
_UNDIVIDED = Accuracy(VALUE_TOLERANCE, patience=2.0)
_SHIFTED_TAPE = Accuracy(1e-12, patience=0.5)

# A success probability below this may itself be rounding.
_NOISE = 1e-20


def _describe(circuit: Circuit) -> str:
    shown = circuit.heralds[:8] + circuit.post_selections[:8]
    conditions = ", ".join(condition.describe(circuit.wires) for condition in shown)
    return f"heralds and post-selections ({conditions})"


def _impossible(circuit: Circuit) -> HeraldError:
    return HeraldError(
        f"The {_describe(circuit)} are impossible at these parameters: their probability is 0, up "
        "to rounding. Change the `pattern` or the parameters; `fg.success_probability()` alone can "
        "always be measured."
    )


def _check_shots(function: CircuitFunction, parameters: FloatArray, result: RunResult) -> None:
    """Refuse estimates if no run is kept, telling impossible heralds from unlucky ones."""
    assert result.success is not None
    circuit, least = function.circuit, result.success.min(axis=1)
    doubtful = least < _DOUBTFUL_SUCCESS
    if result.error is not None:
        doubtful |= result.error > SLOPE_TOLERANCE
    if doubtful.any() and function.backend.impossible(circuit, parameters[doubtful]).any():
        raise _impossible(circuit)
    if not least.all() and circuit.until_success:
        raise HeraldError(
            f"No attempt met the {_describe(circuit)}, so the `shots` cannot be filled. They are "
            "impossible, or too rare for the sampler: try engine='staged'."
        )
    kinds = {measurement.kind for measurement in function.lowered.measurements}
    if not least.all() and not kinds <= {"sample", "counts", "success"}:
        raise HeraldError(
            f"None of the `shots` = {list(function.shots)} met the {_describe(circuit)}, so there "
            "is no estimate. Shots count attempts: take many more than "
            "1 / `fg.success_probability()`, or make them count kept runs with "
            "`postselect_mode='fill-shots'`."
        )


def _check_exact(circuit: Circuit, result: RunResult) -> None:
    """Refuse conditional results that are undefined, or that are still in doubt."""
    assert result.success is not None and result.error is not None
    success, accurate = result.success[:, 0], result.error <= 10 * VALUE_TOLERANCE
    if (accurate & (success <= 0)).any():
        raise _impossible(circuit)
    if not accurate.all():
        least = (success * np.exp(result.log_scale))[~accurate].min()
        size = f"about {least:.0e}" if least > 0 else "too small to tell from 0"
        raise LimitError(
            f"The probability of the {_describe(circuit)} is {size} here. Rounding spoils results "
            "that are conditional on them, and extended precision is out of reach on this device, "
            "or within `max_work`. Use 'fockgrad.fock' with engine='slos', which resolves the "
            "most, or move the parameters to where more runs are kept."
        )


def conditioned_outputs(
    function: CircuitFunction,
    quantities: tuple[Quantity, ...],
    parameters: FloatArray,
    result: RunResult,
) -> Outputs:
    """Return the outputs from the `result` at the user's own parameters, if some run is kept.

    An exact success probability moves into the scale, so that no framework underflows on it.
    """
    circuit, values, log_scale = function.circuit, result.values, result.log_scale
    if function.normalises:
        accuracy = Accuracy(VALUE_TOLERANCE)
        result = function.backend.refine(circuit, quantities, parameters, result, accuracy)
        _check_exact(circuit, result)
        assert result.success is not None
        logs = np.log(result.success[:, 0])
        values, log_scale = rescaled(quantities, result.values, -logs), result.log_scale + logs
    elif function.needs_success:
        _check_shots(function, parameters, result)
    elif circuit.conditioned and not function.shots:
        shifted = any(measurement.shifted for measurement in function.lowered.measurements)
        accuracy = _SHIFTED_TAPE if shifted else _UNDIVIDED
        result = function.backend.refine(circuit, quantities, parameters, result, accuracy)
        values = rescaled(quantities, result.values, result.log_scale - log_scale)
    return Outputs(values, log_scale, function.success_position)


def checked_shifts(
    backend: Backend, request: RunRequest, result: RunResult, log_reference: FloatArray, order: int
) -> RunResult:
    """Return the exact `result` of shifted circuits, good enough for a derivative of that `order`.

    `log_reference` is the logarithm of the unshifted success probability, for each of them.
    """

    def gains(found: RunResult) -> FloatArray:
        assert found.success is not None
        return found.success[:, 0] * np.exp(np.minimum(found.log_scale - log_reference, 700))

    assert result.success is not None
    check_rounding(gains(result) * (result.success[:, 0] > _NOISE), order)
    accuracy = Accuracy(SLOPE_TOLERANCE / 100 ** (order - 1), log_reference=log_reference)
    circuit, quantities, parameters, *_ = request
    result = backend.refine(circuit, quantities, parameters, result, accuracy)
    assert result.error is not None
    check_shifted_errors(result.error, gains(result), order)
    check_rounding(gains(result), order)
    return result
