"""The values and derivatives of a circuit function at given parameters, in numpy.

Every framework's primitive calls this. It runs circuits on the back end, tells the device's tracker
of them, and hands each derivative to the gradient method.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import cast

import numpy as np

from ..errors import HeraldError
from ..gradients.base import JacobianMethod, PerQuantity, VjpMethod
from ..gradients.checks import check_rounding
from ..model.arrays import FloatArray, IntArray
from ..model.backend import RunRequest, RunResult
from ..model.circuit import Circuit
from ..model.quantities import Amplitudes, Quantity
from ..tensors import Tensor, framework_of, to_numpy
from .divisor import with_divisor, without_success
from .function import Active, Axes, CircuitFunction
from .outputs import Outputs
from .tracking import track

#: Below this scaled success probability, the back end is asked whether it is really 0.
_DOUBTFUL_SUCCESS = 1e-9


def _seed(shots: IntArray | None, rng: np.random.Generator) -> int:
    return 0 if shots is None else int(rng.integers(2**63))


def _run(
    function: CircuitFunction,
    circuit: Circuit,
    parameters: FloatArray,
    shots: IntArray | None,
    rng: np.random.Generator,
) -> Outputs:
    """Run `circuit` for each parameter vector."""
    backend, seed = function.backend, _seed(shots, rng)
    result = backend.run(circuit, function.quantities, parameters, shots=shots, seed=seed)
    return _tracked(function, result, shots)


def _tracked(function: CircuitFunction, result: RunResult, shots: IntArray | None) -> Outputs:
    """Return the outputs of a run. The tracker counts each parameter vector as one execution."""
    tracker = function.tracker
    if tracker.active:
        track(tracker, batches=1)
        tracker.record()
        for k in range(len(result.log_scale)):
            spent = {} if shots is None else {"shots": int(shots[k].sum())}
            track(tracker, simulations=1, executions=1, **spent)
            tracker.record()
    outputs = Outputs(result.values, result.log_scale, function.success_position)
    steady = function.backend.steady_success and function.method.own_circuit
    return without_success(function, outputs) if steady else outputs


def _scaled(
    function: CircuitFunction, arrays: Sequence[FloatArray], logs: FloatArray
) -> PerQuantity:
    """Divide each quantity by exp(`logs`). Amplitudes carry the root of that."""
    powers = [0.5 if isinstance(q, Amplitudes) else 1.0 for q in function.quantities]
    return tuple((array.T * np.exp(-power * logs)).T for array, power in zip(arrays, powers))


def _check_success(function: CircuitFunction, parameters: FloatArray, success: FloatArray) -> None:
    """Refuse conditional results if no run is kept, telling impossible heralds from unlucky ones.

    `success` has shape (batch, shot entries).
    """
    circuit, least = function.circuit, success.min(axis=1)
    doubtful = least < _DOUBTFUL_SUCCESS
    if not doubtful.any():
        return
    exact = None if function.shots else least[doubtful]
    shown = circuit.heralds[:8] + circuit.post_selections[:8]
    conditions = ", ".join(condition.describe(circuit.wires) for condition in shown)
    if function.backend.impossible(circuit, function.quantities, parameters[doubtful], exact).any():
        raise HeraldError(
            f"The heralds and post-selections ({conditions}) are impossible at these "
            "parameters: their probability is 0, up to rounding. Change the `pattern` or the "
            "parameters; `fg.success_probability()` alone can always be measured."
        )
    if not least.all() and circuit.until_success:
        raise HeraldError(
            f"No attempt met the heralds and post-selections ({conditions}), so the `shots` cannot "
            "be filled. They are impossible, or too rare for the sampler: try engine='staged'."
        )
    kinds = {measurement.kind for measurement in function.lowered.measurements}
    if not least.all() and not kinds <= {"sample", "counts", "success"}:
        raise HeraldError(
            f"None of the `shots` = {list(function.shots)} met the heralds and post-selections "
            f"({conditions}), so there is no estimate. Shots count attempts: "
            "take many more than 1 / `fg.success_probability()`, or make them count kept runs "
            "with `postselect_mode='fill-shots'`."
        )


def _checked(
    function: CircuitFunction, parameters: FloatArray, outputs: Outputs, rng: np.random.Generator
) -> Outputs:
    """Return the outputs at the user's own parameters, if some run is kept.

    An exact success probability moves into the scale, so that no framework underflows on it.
    """
    if not function.needs_success or outputs.success is None:
        return outputs

    def rerun(quantities: tuple[Quantity, ...], vectors: FloatArray, shots: IntArray) -> RunResult:
        seed = _seed(shots, rng)
        result = function.backend.run(function.circuit, quantities, vectors, shots=shots, seed=seed)
        _tracked(function, result, shots)
        return result

    if function.shots:
        outputs = with_divisor(function, parameters, outputs, rerun)
    success = cast(FloatArray, outputs.success)[..., 0]
    _check_success(function, parameters, success)
    if not function.normalises:
        return outputs
    logs = np.log(success[:, 0])
    values = _scaled(function, outputs.values, logs)
    return Outputs(values, outputs.log_scale + logs, outputs.success_position)


def evaluate_together(
    functions: Sequence[CircuitFunction], rng: np.random.Generator
) -> list[Outputs]:
    """Evaluate functions that share a back end, at their own values and in one call of it."""
    vectors = {function: function.parameter_vectors(function.values) for function in functions}
    groups, requests, found = defaultdict(list), [], {}
    for function in functions:
        groups[function.circuit, function.quantities, len(function.shots)].append(function)
    for (circuit, quantities, entries), group in groups.items():
        own = [each for function in group if (each := function.batch_shots()) is not None]
        shots = np.vstack(own) if entries else None
        parameters = np.vstack([vectors[function] for function in group])
        requests.append(RunRequest(circuit, quantities, parameters, shots, _seed(shots, rng)))
    results = functions[0].backend.run_together(requests)
    for group, request, result in zip(groups.values(), requests, results):
        joint, start = _tracked(group[0], result, request.shots), 0
        for function in group:
            part = slice(start, start := start + len(vectors[function]))
            values = tuple(array[part] for array in joint.values)
            outputs = Outputs(values, joint.log_scale[part], function.success_position)
            found[function] = _checked(function, vectors[function], outputs, rng)
    return [found[function] for function in functions]


def evaluate_ahead(functions: Sequence[CircuitFunction], rng: np.random.Generator) -> None:
    """Find the outputs of several functions in one job, before their frameworks ask for each.

    The budget must cover their gradients too. Under torch that is not known to be due: the shifted
    tapes of `gpsr` require a gradient there, in case a second derivative follows.
    """
    if not functions:
        return
    if (backend := functions[0].backend).budgeted:
        due = [f for f in functions if f.values and framework_of(f.values[0]) != "torch"]
        each = (
            f.gradient_shots(tuple(f.differentiated), f.parameter_vectors(f.values)) for f in due
        )
        if shots := sum(each):
            backend.check_budget(shots, "The gradient of these circuits, with their values,")
    for function, outputs in zip(functions, evaluate_together(functions, rng)):
        function.outputs = outputs


class Evaluation:
    """A circuit function at given values. It runs each circuit once, however often it is asked.

    It is the `OperatingPoint` that a gradient method works on.
    """

    def __init__(
        self, function: CircuitFunction, values: Sequence[Tensor], rng: np.random.Generator
    ) -> None:
        self.function, self.rng = function, rng
        self.parameters = function.parameter_vectors(values)
        self._outputs = function.outputs
        self._derivatives: dict[Axes, PerQuantity] = {}

    # What the frameworks ask for.

    def outputs(self) -> Outputs:
        """Return the outputs of the user's own circuit."""
        if self._outputs is None:
            function, parameters = self.function, self.parameters
            found = _run(function, function.circuit, parameters, function.batch_shots(), self.rng)
            self._outputs = _checked(function, parameters, found, self.rng)
            function.last_scale = parameters, self._outputs.log_scale
        return self._outputs

    def flat(self, axes: Axes, due: Active | None = None) -> tuple[np.ndarray, ...]:
        """Return each quantity's derivative in `axes`, or with no axes, the packed outputs.

        `due` are the operands whose gradient will follow the outputs. By default, all are.
        """
        if not axes:
            if self._outputs is None:
                self._check_budget(tuple(self.function.differentiated) if due is None else due)
            return self.outputs().pack()
        if axes not in self._derivatives:
            if self._outputs is None and len(axes) == 1:
                self._check_budget(axes[0])
            method = cast(JacobianMethod, self.function.method_for(axes))
            self._derivatives[axes] = method.jacobian(self.function.request(axes), self)
        return self._derivatives[axes]

    def vjp(self, active: Active, cotangents: Sequence[Tensor]) -> list[FloatArray]:
        """Return the cotangents of some operands by a reverse pass, from the quantities'."""
        function, request = self.function, self.function.request((active,))
        method = cast(VjpMethod, function.method_for((active,)))
        if function.tracker.active:
            track(function.tracker, vjp_batches=1, vjps=1)
            function.tracker.record()
        exact = [to_numpy(each)[:, 0].astype(float, copy=False) for each in cotangents]
        (indices,) = request.axes
        return function.to_operands(method.vjp(request, self, exact)[:, indices].T, active)

    def jvp(self, active: Active, tangents: FloatArray) -> PerQuantity:
        """Return the quantities' tangents under such a method, from shape (indices, batch)."""
        method = cast(VjpMethod, self.function.method_for((active,)))
        return method.jvp(self.function.request((active,)), self, tangents)

    # What gradient methods ask for. `OperatingPoint` describes these.

    def shapes(self) -> list[tuple[int, ...]]:
        return [spec.shape for spec in self.function.specs()]

    def unshifted(self) -> PerQuantity:
        return tuple(self.outputs().values)

    def run(self, circuit: Circuit, parameters: FloatArray, shots: IntArray | None) -> PerQuantity:
        leading = n_circuits, batch = parameters.shape[:2]
        vectors = parameters.reshape(n_circuits * batch, -1)
        flat_shots = None if shots is None else shots.reshape(len(vectors), -1)
        outputs = _run(self.function, circuit, vectors, flat_shots, self.rng)
        outputs = outputs.map(lambda array: array.reshape(*leading, *array.shape[1:]))
        scaled = self._outputs is not None and self._outputs.log_scale.any()
        if self.function.normalises or scaled or outputs.log_scale.any():
            gain = np.exp(np.minimum(outputs.log_scale - self._log_scale(), 700))[..., None, None]
            outputs = outputs._replace(values=[array * gain for array in outputs.values])
        if self.function.normalises and outputs.success is not None:
            check_rounding(outputs.success, np.ones(1))
        return tuple(outputs.values)

    def unscaled(self, cotangents: Sequence[FloatArray]) -> Sequence[FloatArray]:
        if not self.function.circuit.conditioned:
            return cotangents
        return _scaled(self.function, cotangents, self._log_scale())

    def _check_budget(self, active: Active) -> None:
        """Refuse a gradient that the budget cannot cover, before its value is paid for.

        Under jit the two are callbacks that come in either order, and only the first one checks.
        """
        function = self.function
        if not (function.backend.budgeted and active):
            return
        afforded, function.afforded = function.afforded, None
        if afforded is not None and np.array_equal(afforded, self.parameters):
            return
        if shots := function.gradient_shots(active, self.parameters):
            what = "The parameters are being differentiated, and the gradient with its value"
            function.backend.check_budget(shots, what)
            function.afforded = self.parameters

    def _log_scale(self) -> FloatArray:
        """Return the outputs' log scale. Under jit, another callback has usually just found it."""
        if self._outputs is None and (last := self.function.last_scale) is not None:
            parameters, log_scale = last
            if np.array_equal(parameters, self.parameters):
                return log_scale
        return self.outputs().log_scale
