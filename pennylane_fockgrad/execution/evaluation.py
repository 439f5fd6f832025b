"""The values and derivatives of a job, in numpy. Every framework calls these."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from ..gradients.checks import check_rounding
from ..gradients.shift.on_rows import Arrays, Shifter
from ..model.quantities import Amplitudes
from ..spectrum.frequencies import spectra
from ..tensors import to_numpy
from .function import Active, Axes, Job
from .success import check_success


def run_tracked(job: Job, rows: np.ndarray, shots: Any, rng: np.random.Generator) -> Arrays:
    """The quantities and then the log scale. The tracker counts each row as one circuit."""
    tracker, seed = job.tracker, 0 if shots is None else int(rng.integers(2**63))
    result = job.backend.run(job.circuit, job.quantities, rows, shots=shots, seed=seed)
    if tracker.active:
        tracker.update(batches=1)
        tracker.record()
        for row in range(len(rows)):
            spent = {} if shots is None else {"shots": int(shots[row].sum())}
            tracker.update(simulations=1, executions=1, **spent)
            tracker.record()
    return (*result.values, result.log_scale)


def _scaled(job: Job, arrays: Sequence[np.ndarray], logs: np.ndarray) -> list[np.ndarray]:
    """Each quantity divided by exp(`logs`). Amplitudes carry the root of that."""
    powers = [0.5 if isinstance(q, Amplitudes) else 1.0 for q in job.quantities]
    return [(array.T * np.exp(-power * logs)).T for array, power in zip(arrays, powers)]


def checked(job: Job, rows: np.ndarray, outputs: Arrays) -> Arrays:
    """The outputs at the user's own parameters, if some run is kept.

    An exact success probability moves into the scale, so that no framework underflows on it.
    """
    check_success(job, rows, outputs)
    if not job.normalises:
        return outputs
    logs = np.log(outputs[-2][:, 0, 0])
    return (*_scaled(job, outputs[:-1], logs), outputs[-1] + logs)


class Point:
    """A job at given values. It runs each circuit once, however often it is asked."""

    def __init__(self, job: Job, values: Sequence[Any], rng: np.random.Generator) -> None:
        self.job, self.rows, self.rng = job, job.rows(values), rng
        self._known: dict[Axes, Arrays] = {}

    def _run(self, rows: np.ndarray, shots: Any) -> Arrays:
        return run_tracked(self.job, rows, shots, self.rng)

    def derivative(self, axes: Axes) -> Arrays:
        """The derivative of each quantity by GPSR. With no axes, their values and log scale."""
        if axes not in self._known:
            if axes:
                self._known[axes] = self._shifted([self.job.slots(active) for active in axes])
            else:
                outputs = self._run(self.rows, self.job.shot_rows())
                self._known[axes] = checked(self.job, self.rows, outputs)
                self.job.last = self.rows, self._known[axes][-1]
        return self._known[axes]

    def _log_scale(self) -> np.ndarray:
        """That of the value. Under jit, another callback has usually just found it."""
        last = self.job.last
        if () not in self._known and last is not None and np.array_equal(last[0], self.rows):
            return last[1]
        return self.derivative(())[-1]

    def _run_shifted(self, rows: np.ndarray, shots: Any) -> Arrays:
        count = rows.shape[0] * rows.shape[1]
        flat_shots = None if shots is None else shots.reshape(count, -1)
        *arrays, logs = self._run(rows.reshape(count, -1), flat_shots)
        arrays = [array.reshape(*rows.shape[:2], *array.shape[1:]) for array in arrays]
        scaled = logs.any() or (() in self._known and self._known[()][-1].any())
        if self.job.normalises or scaled:
            logs = logs.reshape(rows.shape[:2]) - self._log_scale()
            arrays = [array * np.exp(np.minimum(logs, 700))[..., None, None] for array in arrays]
        if self.job.normalises:
            check_rounding(arrays[-1], np.ones(1))
        return tuple(arrays)

    def _shifted(self, axes: list[list[int]]) -> Arrays:
        job, options = self.job, self.job.method.options
        slots = sorted({slot for axis in axes for slot in axis})
        if options.argnum is not None:
            chosen = options.chosen(len(slots) + job.lowered.traced_coefficients)
            slots = [slots[k] for k in chosen if k < len(slots)]
        found = spectra(job.circuit, job.lowered.measurements, slots, options.reductions)
        shifter = Shifter(self.rows, found, options, job.shots, job.circuit.conditioned)
        stencils = shifter.stencils(axes)
        shapes = [(*map(len, axes), *shape) for shape, _ in job.shapes(())[:-1]]
        count = sum(stencil.weights.size for stencil, _ in stencils)
        shots = [s.shots.reshape(s.weights.size, -1) for s, _ in stencils if s.shots is not None]
        memory = 8.0 * sum(map(prod, shapes))
        with job.backend.expecting(
            job.circuit, job.quantities, count, np.vstack(shots) if shots else None, memory
        ):
            tensors = tuple(map(np.zeros, shapes))
            shifter.fill(tensors, stencils, self._run_shifted, lambda: self.derivative(()))
        return tensors

    def pull_back(self, active: Active, bars: Sequence[Any]) -> list[np.ndarray]:
        """The operands' cotangents by the adjoint, from those of the quantities."""
        job, slots = self.job, self.job.slots(active)
        bars = [to_numpy(bar)[:, 0].astype(float, copy=False) for bar in bars]
        if job.tracker.active:
            job.tracker.update(vjp_batches=1, vjps=1)
            job.tracker.record()
        unscaled = _scaled(job, bars, self._log_scale()) if job.circuit.conditioned else bars
        trains_loss = job.trains_loss(active)
        gradient = job.backend.vjp(
            job.circuit, job.quantities, self.rows, unscaled, trains_loss=trains_loss
        )
        # The adjoint works with sqrt(transmission), which has no slope at 0.
        losses = [
            p.indices for p in job.circuit.parameters if trains_loss and p.kind == "transmission"
        ]
        dark = [s for each in losses for s in each if s in slots and not self.rows[:, s].all()]
        if dark:
            tensors = self._shifted([dark])
            shares = (np.einsum("pbl,bl->bp", t[:, :, 0], bar) for t, bar in zip(tensors, bars))
            gradient[:, dark] = sum(shares)
        return job.to_operands(gradient[:, slots].T, active)

    def push_forward(self, active: Active, tangents: np.ndarray) -> Arrays:
        """The quantities' tangents, from those of the slots, of shape (slots, batch), by GPSR."""
        job, moving = self.job, tangents.any(axis=1)
        job.check_shiftable(active)
        tensors = self._shifted([np.array(job.slots(active), int)[moving].tolist()])
        return tuple(np.einsum("pbsl,pb->bsl", tensor, tangents[moving]) for tensor in tensors)
