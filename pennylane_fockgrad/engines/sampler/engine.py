"""The engine that takes shots from the boson sampler, and passes each through the detectors."""

from collections.abc import Sequence
from functools import partial
from math import ceil

import numpy as np

from ...model.arrays import FloatArray, IntArray
from ...model.backend import RunResult
from ...model.circuit import Circuit
from ...model.features import FOCK_SOURCES, LINEAR_OPTICS, READOUT
from ...readout.exact import Readings
from ...readout.response import draw_readings
from ...readout.shots import read_runs
from .. import transfer
from ..base import Cost, Engine, Request, Task
from ..tasks import SAMPLED_TASKS, TASK_TIME, task_rng
from . import clifford


def _sample(
    program: transfer.Program,
    circuit: Circuit,
    modes: list[int],
    parameters: FloatArray,
    shots: int,
    seed: int,
    task: int,
) -> IntArray:
    """Return the readings on `modes` of `shots` runs at one parameter vector."""
    T, rng = transfer.matrices(program, parameters[None])[0], task_rng(seed, task)
    noise = circuit.p_indistinguishable, circuit.p_second_photon
    photons = clifford.sample(T, circuit.photons, *noise, shots, rng)
    return draw_readings(circuit, modes, photons[:, modes].astype(np.int16), rng)


class SamplerEngine(Engine[IntArray]):
    """Draws runs one by one, with no distribution. Its `cost.time` is that of one shot."""

    name = "sampler"
    knows = LINEAR_OPTICS | FOCK_SOURCES | READOUT

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        circuit, shots = request.circuit, request.shots
        time, memory = clifford.cost(len(circuit.wires), circuit.photons, shots)
        time += 3e5 + 100 * shots + request.output_bytes
        self.cost = Cost(time / shots, memory + 2 * request.output_bytes)
        read = (mode for quantity in request.quantities for mode in quantity.modes)
        self._modes = [*circuit.measured(read), *circuit.number_heralds]

    @classmethod
    def supports(cls, request: Request) -> bool:
        attempts = bool(request.shots) and not request.circuit.until_success
        return attempts and super().supports(request)

    @property
    def score(self) -> float:
        return self.cost.time * self.request.shots

    def total_time(self, count: int, shots: IntArray | None) -> float:
        return self.cost.time * (count if shots is None else float(shots.sum()))

    def _cuts(self, total: int) -> list[int]:
        """Return the shots of each task, for a parameter vector that has `total` of them."""
        size = min(4 * TASK_TIME / self.cost.time, 1e5, max(ceil(total / SAMPLED_TASKS), 256))
        pieces = ceil(total / max(int(size), 1))
        return np.diff(np.linspace(0, total, pieces + 1).round().astype(int)).tolist()

    def tasks(
        self, parameters: FloatArray, shots: IntArray | None, seed: int, pieces: int
    ) -> list[Task[IntArray]]:
        assert shots is not None
        circuit = self.request.circuit
        run = partial(_sample, transfer.program_of(circuit), circuit.without_steps, self._modes)
        work = [(x, cut) for x, each in zip(parameters, shots) for cut in self._cuts(each.sum())]
        return [partial(run, x, cut, seed, k) for k, (x, cut) in enumerate(work)]

    def collect(self, results: Sequence[IntArray], shots: IntArray | None, seed: int) -> RunResult:
        assert shots is not None
        circuit, quantities = self.request.circuit, self.request.quantities
        groups = np.split(np.concatenate(results), np.cumsum(shots)[:-1])
        found = (read_runs(quantities, Readings(circuit, self._modes, runs)) for runs in groups)
        arrays = [np.reshape(each, (*shots.shape, -1)) for each in zip(*found)]
        return RunResult.of(quantities, arrays)
