"""What our devices share: methods of differentiation, and the way from tapes to results."""

import uuid
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig

from ..errors import FockgradError
from ..execution.evaluation import checked, run_tracked
from ..execution.function import Job, Method
from ..execution.results import assemble
from ..gradients.finite_diff import adapted
from ..gradients.options import Options
from ..gradients.shift.transform import gpsr
from ..lowering.lower import lower
from ..model.backend import Backend
from ..ops.observables import DiagonalObservable, parts_of
from ..tensors import is_traced
from .options import randomness

_METHODS = {"best": "best", "adjoint": "adjoint", "gpsr": "gpsr", "parameter-shift": "gpsr"}
_NO_GRADIENT = Method(None, Options())


class _Uncached(qml.tape.QuantumScript):
    """A tape that PennyLane's cache never finds again."""

    @cached_property
    def hash(self) -> int:
        return uuid.uuid4().int


def _holds_function(op: Any) -> bool:
    if isinstance(op, DiagonalObservable):
        return op.hyperparameters["values"].function is not None
    return any(map(_holds_function, parts_of(op)))


@qml.transform
def _shield_from_cache(tape: Any) -> tuple[list[Any], Callable[[Any], Any]]:
    """A cached result would carry another tensor's gradient, or a function's old values."""
    live = any(map(is_traced, tape.get_parameters(trainable_only=False)))
    if live or any(_holds_function(measurement.obs) for measurement in tape.measurements):
        tape = _Uncached(tape.operations, tape.measurements, tape.shots, tape.trainable_params)
    return [tape], lambda results: results[0]


def _method_name(method: Any) -> str | None:
    return "gpsr" if method is gpsr else _METHODS.get(method) if isinstance(method, str) else None


def _framework(name: str) -> Any:
    return import_module(f"..execution.interfaces.{name}", __package__)


class PhotonicDevice(Device):
    """A device that differentiates its own results.

    It tells PennyLane to "backprop", so that tapes arrive with the user's tensors in them, and
    joins each framework with a primitive whose derivatives are GPSR or the adjoint. PennyLane's own
    boundary takes scalar parameters only, and would cost more than most simulations.
    """

    takes_qubits = False

    def __init__(self, wires: Any, shots: Any, seed: Any) -> None:
        super().__init__(wires=wires, shots=shots)
        self._rng, self._traced_key = randomness(seed)

    def backend(self) -> Backend:
        """Return the back end for one execution and its derivatives."""
        raise NotImplementedError

    def optical_wires(self, tape: Any) -> Any:
        """The modes that `tape` runs on, or None to take them from the tape."""
        return self.wires

    def supports_derivatives(self, execution_config: Any = None, circuit: Any = None) -> bool:
        if execution_config is None or "method" in execution_config.device_options:
            return True
        return _method_name(execution_config.gradient_method) is not None

    def setup_execution_config(self, config: Any = None, circuit: Any = None) -> Any:
        config = config or ExecutionConfig()
        if "method" in config.device_options:
            return config
        name, given = _method_name(config.gradient_method), config.gradient_keyword_arguments
        if name is None and config.gradient_method is not None:
            # One of PennyLane's own transforms. Its callback under jit misjudges our shapes.
            stock, jitted = config.gradient_method, config.interface.value == "jax-jit"
            stock = stock if self.takes_qubits else adapted(stock)
            return replace(config, gradient_method=stock, convert_to_numpy=not jitted)
        if name == "adjoint" and given:
            raise FockgradError(
                f"`gradient_kwargs` {dict(given)} have no meaning for 'adjoint'. Drop them, or use "
                "`diff_method='gpsr'`."
            )
        if name == "best" and (given or config.derivative_order > 1):
            name = "gpsr"
        method = Method(name, Options.parse(given)) if name else _NO_GRADIENT
        return replace(
            config,
            gradient_method="backprop",
            use_device_gradient=False,
            use_device_jacobian_product=False,
            grad_on_execution=False,
            device_options={**config.device_options, "method": method},
        )

    def preprocess_transforms(self, execution_config: Any = None) -> Any:
        pipeline = qml.CompilePipeline()
        pipeline.add_transform(_shield_from_cache)
        return pipeline

    def _jobs(self, tapes: Sequence[Any], method: Method) -> list[Job]:
        jobs: list[Job] = []
        backend = self.backend()
        for tape in tapes:
            lowered, shots = lower(tape, self.optical_wires(tape)), list(tape.shots)
            if shots and method.name == "adjoint":
                raise FockgradError(
                    f"`diff_method` 'adjoint' gives exact results only, but `shots` is {shots}. "
                    "Use 'gpsr', or set shots to None."
                )
            if not lowered.measurements:
                raise FockgradError("The circuit has no `measurements`. Return at least one.")
            jobs.append(Job(lowered, shots, backend, method, self.tracker))
        return jobs

    def check_limits(self, tape: Any) -> None:
        """Refuse a tape that is beyond the limits, before anyone builds its shifted copies."""
        (job,) = self._jobs([tape], _NO_GRADIENT)
        job.shapes(())

    def _run_together(self, jobs: Sequence[Job]) -> list[Any]:
        """The outputs of jobs that share a back end and have no live value, from one run."""
        rows = [job.rows(()) for job in jobs]
        shots = np.vstack([job.shot_rows() for job in jobs]) if jobs[0].shots else None  # type: ignore[misc]
        arrays = run_tracked(jobs[0], np.vstack(rows), shots, self._rng)
        outputs, start = [], 0
        for job, own in zip(jobs, rows):
            outputs.append(checked(job, own, tuple(a[start : start + len(own)] for a in arrays)))
            start += len(own)
        return outputs

    def execute(self, circuits: Any, execution_config: Any = None) -> Any:
        if isinstance(circuits, qml.tape.QuantumScript):
            return self.execute([circuits], execution_config)[0]
        config = execution_config or ExecutionConfig(gradient_method="best")
        method = self.setup_execution_config(config).device_options.get("method", _NO_GRADIENT)
        interface = config.interface.value
        with qml.QueuingManager.stop_recording():
            jobs = self._jobs(circuits, method)
        outputs: dict[Job, Any] = {}
        groups = defaultdict(list)
        for job in jobs:
            if interface == "jax-jit" or self._traced_key is not None:
                outputs[job] = _framework("jax").call(job, self._rng, self._traced_key)
            elif job.values:
                framework = _framework(qml.math.get_interface(*job.values))
                outputs[job] = framework.call(job, self._rng, None)
            else:
                groups[job.circuit, job.quantities, len(job.shots)].append(job)
        name = interface.removesuffix("-jit")
        convert = _framework(name).convert if name in ("autograd", "torch", "jax") else np.asarray
        for group in groups.values():
            for job, arrays in zip(group, self._run_together(group)):
                outputs[job] = list(map(convert, arrays))
        results = tuple(assemble(job.lowered, job.shots, outputs[job], convert) for job in jobs)
        if self.tracker.active:
            for tape, result in zip(circuits, results):
                self.tracker.update(results=result, resources=tape.specs["resources"])
        return results
