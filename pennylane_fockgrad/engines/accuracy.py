"""Keeping exact results and reverse passes accurate behind rare heralds.

An amplitude that is small through loss keeps its digits. One that is small through interference
does not, since what cancelled leaves an absolute error of about 1e-16. The size of a success
probability cannot tell the two apart, so where it is small, the error is measured: the engine runs
again, with noise of a few roundings at every step. Where that moves the result too far, extended
precision takes over, if it can in good time. What remains in doubt is reported to the caller.
"""

from collections.abc import Callable, Sequence
from math import log, pi

import numpy as np

from ..errors import LimitError
from ..model.arrays import BoolArray, FloatArray
from ..model.backend import LEAST_TRANSMISSION, ROUNDING, Accuracy, RunResult, VjpRequest
from ..model.quantities import SUCCESS, rescaled, scaling_power
from .base import AnyEngine
from .extended import Extended

# Below this, the terms of a success probability may have underflowed.
_LEAST_SUCCESS = 1e-180

# The nanoseconds that a second engine may take to confirm a result that seems right.
_CONFIRMATION_TIME = 5e7

# Below this, a transmission may explain a success probability that was lost in rounding.
_FAINT = 1e-4


def _run(engine: AnyEngine, parameters: FloatArray) -> RunResult:
    return engine.collect([task() for task in engine.tasks(parameters, None, 0, 1)], None, 0)


def _log_success(result: RunResult) -> FloatArray:
    assert result.success is not None
    return np.log(np.maximum(result.success[:, 0], 0)) + result.log_scale


class _Refinement:
    """A copy of a result whose rows can be replaced, with the error that is left in each."""

    def __init__(
        self, engine: AnyEngine, parameters: FloatArray, result: RunResult, accuracy: Accuracy
    ) -> None:
        self.engine, self.parameters, self.accuracy = engine, parameters, accuracy
        self.quantities = engine.request.quantities
        self.patience = 1e9 * min(accuracy.patience, engine.request.limits.work)
        values = [array.copy() for array in result.values]
        self.result = RunResult.of(self.quantities, values, result.log_scale.copy())
        self.own_error, self.log_success = result.error, _log_success(result)
        self.relative = accuracy.log_reference is None
        self.log_reference = accuracy.reference_for(self.log_success)
        self.error = np.zeros(len(parameters))

    def failing(self) -> BoolArray:
        return ~(self.error <= self.accuracy.tolerance)

    def measure(self, rows: BoolArray) -> None:
        """Set the error of `rows` from how far noise moves their success probability."""
        reference = np.exp(self.log_reference[rows])
        # One draw may miss by chance. Shifted circuits are many, and any of them can tell.
        for draw in range(1, 2 + self.relative):
            if engine := self.engine.perturbed(draw):
                moved = np.exp(_log_success(_run(engine, self.parameters[rows])))
                change = abs(moved - np.exp(self.log_success[rows]))
            else:
                change = self.engine.noise * np.exp(self.log_success[rows] / 2)
            error = np.where(reference > _LEAST_SUCCESS, change / reference, np.inf)
            self.error[rows] = np.maximum(self.error[rows], error)

    def extend(self) -> None:
        """Compute the failing rows in extended precision, unless that takes too long."""
        rows = np.flatnonzero(self.failing())
        if not len(rows):
            return
        extended = Extended(self.engine.request.circuit, self.quantities)
        if not 2 * len(rows) * extended.time <= self.patience:
            return
        for row in rows:
            nothing: list[FloatArray] = [np.zeros(1)] * len(self.quantities)
            values, log_scale = extended.conditional(self.parameters[row]) or (nothing, 0.0)
            for array, value in zip(self.result.values, values):
                array[row, 0] = value
            self.result.log_scale[row], self.error[row] = log_scale, 0.0

    def replace_with(self, other: AnyEngine, rows: BoolArray) -> None:
        """Take `rows` from another engine, where it is in less doubt."""
        parameters = self.parameters[rows]
        reference = None if self.relative else self.log_reference[rows]
        accuracy = self.accuracy._replace(log_reference=reference)
        found = refined(other, parameters, _run(other, parameters), accuracy, lambda: None)
        assert found.error is not None
        better = found.error <= np.maximum(self.error[rows], accuracy.tolerance)
        places = np.flatnonzero(rows)[better]
        for array, values in zip(self.result.values, found.values):
            array[places] = values[better]
        self.result.log_scale[places] = found.log_scale[better]
        self.error[places] = found.error[better]

    def confirm(self, rows: BoolArray, second: Callable[[], AnyEngine | None]) -> None:
        """Start from the engine's own estimate, and let a second engine check what it can."""
        assert self.own_error is not None
        gain = 1.0 if self.relative else np.exp(self.log_success - self.log_reference)
        empty = self.log_success == -np.inf
        self.error[rows] = np.where(empty, np.inf, self.own_error * gain)[rows]
        small = self.engine.request.circuit.emitted[0] <= 12
        if (small or self.failing().any()) and (other := second()):
            time = rows.sum() * other.cost.time
            if time > max(_CONFIRMATION_TIME, 3 * rows.sum() * self.engine.cost.time):
                rows = self.failing()
            if rows.any() and 2 * rows.sum() * other.cost.time <= self.patience:
                self.replace_with(other, rows)
        if not self.relative:
            self.error[empty & self.failing()] = 0.0

    def drop_noise(self) -> None:
        """Call the conditions impossible where an amplitude is no larger than its error."""
        if self.engine.noise > ROUNDING or not self.relative:
            return
        transmissions = self.parameters[:, self.engine.request.circuit.transmission_indices]
        faint = ((transmissions > 0) & (transmissions < _FAINT)).any(axis=1)
        rows = ~(self.error < 0.5) & ~faint
        for array in self.result.values:
            array[rows] = 0
        self.error[rows] = 0.0


def refined(
    engine: AnyEngine,
    parameters: FloatArray,
    result: RunResult,
    accuracy: Accuracy,
    second: Callable[[], AnyEngine | None],
) -> RunResult:
    """Do `Backend.refine` for what `engine` gave. `second` offers an engine that runs solvers."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        reference = accuracy.reference_for(_log_success(result))
        rows = reference < log(engine.noise / accuracy.tolerance)
        if not rows.any():
            return result._replace(error=np.zeros(len(parameters)))
        work = _Refinement(engine, parameters, result, accuracy)
        if result.error is not None:
            work.confirm(rows, second)
        else:
            work.measure(rows)
        work.extend()
        work.drop_noise()
        return work.result._replace(error=work.error)


def check_drawable(rough: RunResult, found: RunResult, tolerance: float) -> None:
    """Refuse to draw kept runs from an engine whose `rough` success is not the one `found`."""
    assert found.error is not None
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.maximum(abs(_log_success(rough) - _log_success(found)), found.error)
    if not (error <= tolerance).all():
        raise LimitError(
            "The heralds and post-selections are so rare at these parameters that rounding spoils "
            "the distribution that kept `shots` are drawn from. Set shots to None, or move the "
            "parameters to where they are likelier."
        )


def _balanced(request: VjpRequest) -> tuple[list[FloatArray], FloatArray]:
    """Return the cotangents of conditional results without their rounding, and a weight.

    Such results do not change when all the quantities are scaled alike. So what the cotangents make
    of that scaling is the weight of log(success) in the user's function. Unless the success
    probability is measured too, it is rounding, which the steep logarithm would blow up.
    """
    triples = zip(request.quantities, request.cotangents, request.values)
    products = np.hstack([scaling_power(quantity) * c * value for quantity, c, value in triples])
    total = products.sum(axis=1)
    real = request.measures_success & (abs(total) > 10 * ROUNDING * abs(products).sum(axis=1))
    cotangents, position = list(request.cotangents), request.quantities.index(SUCCESS)
    cotangents[position] = cotangents[position] - (total * ~real)[:, None]
    return cotangents, total * real


def _reverse(
    engine: AnyEngine, request: VjpRequest, cotangents: Sequence[FloatArray]
) -> FloatArray:
    unscaled = rescaled(request.quantities, cotangents, -request.log_scale)
    tasks = engine.vjp_tasks(request.parameters, unscaled, 1)
    return np.concatenate([task() for task in tasks])[:, request.indices]


def _least_errors(engine: AnyEngine, request: VjpRequest) -> FloatArray:
    """Return the errors that the quotient rule must have, relative to the results.

    It subtracts two terms as large as the slope of log(success). They are off by a rounding at
    least, and by as much as noise takes the success probability from the one in use.
    """
    cotangents = [np.zeros_like(each) for each in request.cotangents]
    cotangents[request.quantities.index(SUCCESS)] += 1
    steepness = abs(_reverse(engine, request, cotangents))
    moved = _run(engine.perturbed(2) or engine, request.parameters)
    mismatch = abs(_log_success(moved) - request.log_scale)
    mismatch = np.maximum(mismatch - ROUNDING * abs(request.log_scale), ROUNDING)
    return np.maximum(steepness, 1) * mismatch[:, None]


def checked_vjp(engine: AnyEngine, request: VjpRequest) -> tuple[FloatArray, FloatArray]:
    """Do `Backend.checked_vjp` with an engine that has a reverse pass."""
    cotangents, weights = _balanced(request) if request.normalised else (request.cotangents, None)
    size = np.sum([abs(c * v).sum(axis=1) for c, v in zip(cotangents, request.values)], axis=0)
    if request.normalised or not request.circuit.conditioned:  # The results are of order 1.
        size = np.max([size, *(abs(c).max(axis=1, initial=0) for c in cotangents)], axis=0)
    with np.errstate(all="ignore"):  # What overflows is in doubt, like the rest.
        gradient = _reverse(engine, request, cotangents)
        # What a cancellation leaves has few digits, and could repeat by chance without the factor.
        again = _reverse(engine.perturbed(1) or engine, request, [c * pi for c in cotangents]) / pi
        change = abs(again - gradient)
        if request.normalised:
            change = np.maximum(change, _least_errors(engine, request) * size[:, None])
        error = np.where(change == 0, 0, change / np.maximum(abs(gradient), size[:, None]))
    error[~np.isfinite(error) | (request.log_scale < log(_LEAST_SUCCESS))[:, None]] = np.inf
    losses = np.isin(request.indices, request.circuit.transmission_indices)
    error[losses & (request.parameters[:, request.indices] < LEAST_TRANSMISSION)] = np.inf
    failing = error > request.accuracy.tolerance
    if not failing.any():
        return gradient, error
    extended = Extended(request.circuit, request.quantities)
    patience = 1e9 * min(request.accuracy.patience, engine.request.limits.work)
    if (failing.sum() + len(failing)) * extended.time <= patience:
        for row in np.flatnonzero(failing.any(axis=1)):
            gradient[row, failing[row]] = extended.gradient(
                request.parameters[row],
                np.array(request.indices)[failing[row]].tolist(),
                [cotangent[row] for cotangent in cotangents],
                float(request.log_scale[row]),
                None if weights is None else float(weights[row]),
            )
        error[failing] = 0.0
    return gradient, error
