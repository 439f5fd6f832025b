"""The number that conditional results are divided by, when they are estimated from shots.

A conditional result is f = N / p, and its slope is (N' - f p') / p. Shifted circuits give N' and p'
without bias, and the kept runs of the user's own circuit give f. But the share of kept runs makes a
poor divisor: its reciprocal is too large on average, and does not exist if no run was kept. The
mean wait for a kept run is exactly 1 / p, so the divisor is the reciprocal of that wait instead.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias, cast

import numpy as np

from ..arguments import warn_caller
from ..model.arrays import FloatArray, IntArray
from ..model.backend import RunResult
from ..model.quantities import Quantity, Samples, Tally
from ..readout.shots import counted_runs
from .function import CircuitFunction
from .outputs import Outputs

#: An estimate that has no kept run goes on until it has made this many attempts in all.
MAX_ATTEMPTS = 64

#: Runs the user's circuit again, given quantities, parameter vectors and shots.
Rerun: TypeAlias = Callable[[tuple[Quantity, ...], FloatArray, IntArray], RunResult]


def _wait(share: FloatArray, attempts: IntArray) -> FloatArray:
    """Return the mean position of the first kept run, over all the orders of some attempts."""
    return (attempts + 1) / (share * attempts + 1)


def _conditional(values: Sequence[FloatArray], success: FloatArray) -> list[FloatArray]:
    divisor = np.where(success > 0, success, 1.0)[..., None]
    return [array / divisor for array in values]


def _estimates(function: CircuitFunction) -> list[int]:
    """Return the positions of the means and the probabilities, and then that of their divisor."""
    asked = function.quantities[: cast(int, function.success_position) + 1]
    return [k for k, quantity in enumerate(asked) if not isinstance(quantity, Samples | Tally)]


def without_success(function: CircuitFunction, outputs: Outputs) -> Outputs:
    """Return the estimates of kept runs with a success probability of 1, where it cannot vary.

    It then cancels between shifted circuits, and its estimates would only add noise.
    """
    if not (function.shots and function.circuit.until_success and function.success_position):
        return outputs
    values, places = list(outputs.values), _estimates(function)
    means = _conditional([values[k] for k in places], values[places[-1]][..., 0])
    values[-1] = values[-1] * np.exp(outputs.log_scale)[:, None, None]  # The user may measure it.
    for k, array in zip(places, means):
        values[k] = array
    return outputs._replace(values=tuple(values), log_scale=np.zeros_like(outputs.log_scale))


def _from_attempts(
    function: CircuitFunction,
    parameters: FloatArray,
    quantities: tuple[Quantity, ...],
    means: list[FloatArray],
    success: FloatArray,
    rerun: Rerun,
) -> FloatArray:
    """Return the divisors, and fill in the `means` of the shot entries that kept no run.

    Such an entry doubles its attempts until it keeps one. Its divisor is 0 if it never does.
    """
    spent = np.tile(function.shots, (len(parameters), 1))
    visible = function.backend.visible_shares(function.circuit, parameters)[:, None]
    visible = np.broadcast_to(visible, spent.shape)
    divisor = np.where(success > 0, visible / _wait(success / visible, spent), 0.0)
    while (empty := (divisor == 0) & (spent < MAX_ATTEMPTS)).any():
        more = MAX_ATTEMPTS - spent[empty]
        if function.backend.queued:  # Each round would be a job of its own.
            warn_caller(
                f"With `shots` = {list(function.shots)}, an estimate kept no run, so its attempts "
                f"go on to {MAX_ATTEMPTS} in a further job. `max_total_shots` counts those, but "
                f"`plan.cost` cannot. To rule them out, take at least {MAX_ATTEMPTS} shots."
            )
        else:
            more = np.minimum(more, spent[empty])
        result = rerun(quantities, parameters[np.nonzero(empty)[0]], more[:, None])
        found = result.values[-1][..., 0]
        for array, estimates in zip(means, _conditional(result.values, found)):
            array[empty] = estimates[:, 0]
        share = found[:, 0] * np.exp(result.log_scale) / visible[empty]
        divisor[empty] = (share > 0) * visible[empty] / (spent[empty] + _wait(share, more))
        spent[empty] += more
    return divisor


def with_divisor(
    function: CircuitFunction, parameters: FloatArray, outputs: Outputs, rerun: Rerun
) -> Outputs:
    """Return sampled `outputs` with a `success` whose reciprocal is unbiased.

    Means and probabilities change with it, so that their ratios to it stay. Samples, counts and the
    success probability that the user measures are left as they were drawn.
    """
    last = outputs.success_position
    assert last is not None
    places = _estimates(function)
    if places == [last]:
        return outputs
    values, scale = list(outputs.values), np.exp(outputs.log_scale)[:, None]
    success = values[last][..., 0]
    means = _conditional([values[k] for k in places], success)
    if function.circuit.until_success:
        # With n kept runs in A attempts, `success` is (n - 1) / (A - 1), and this is n / A.
        divisor = success / (1 - (1 - success * scale) / counted_runs(np.array(function.shots)))
    else:
        estimated = tuple(function.quantities[k] for k in places)
        divisor = _from_attempts(function, parameters, estimated, means, success * scale, rerun)
        divisor /= scale
    for k, array in zip(places, means):
        values[k] = array * divisor[..., None]
    return outputs._replace(values=tuple(values))
