"""The engine for long chains of heralded gates, which reads the state that `evolution` leaves."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...model.arrays import FloatArray, IntArray
from ...model.backend import ROUNDING, RunResult
from ...model.features import FOCK_SOURCES, LINEAR_OPTICS, READOUT, SOURCE_QUALITY, SUPERPOSITIONS
from ...readout.exact import Patterns
from ...readout.outcomes import Outcomes
from ...readout.shots import estimate, target_of
from ..base import Cost, Engine, Request, Task
from ..linear_maps import response_cost
from ..tasks import concatenated, task_rng
from .cost import predict_cost
from .evolution import Evolution, FinalState


class StagedEngine(Engine[FinalState]):
    """Gives exact or sampled quantities, with one task for each parameter vector."""

    name = "staged"
    knows = LINEAR_OPTICS | FOCK_SOURCES | SOURCE_QUALITY | SUPERPOSITIONS | READOUT

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        circuit, output = request.circuit, request.output_bytes
        self._evolution = Evolution(circuit, request.limits.memory)
        outcomes = Outcomes(circuit, circuit.output_modes).estimate
        time, memory = predict_cost(circuit, self._evolution.stages, outcomes)
        reading = response_cost(circuit, circuit.output_modes, outcomes, request.quantities)
        self.cost = Cost(time + output + reading.time, memory + output + reading.memory)

    @classmethod
    def competes(cls, request: Request) -> bool:
        return request.circuit.conditioned  # Only conditions keep its state sparse.

    def tasks(
        self, parameters: FloatArray, shots: IntArray | None, seed: int, pieces: int
    ) -> list[Task[FinalState]]:
        return [partial(self._evolution.run, vector) for vector in parameters]

    def _read(
        self, final: FinalState, shots: IntArray | None, rng: np.random.Generator
    ) -> list[np.ndarray]:
        circuit, quantities = self.request.circuit, self.request.quantities
        table = final.table.sum(axis=1, dtype=np.int16)
        patterns = Patterns(circuit, circuit.output_modes, table, quantities)
        probabilities = (abs(final.vectors) ** 2).sum(axis=1)[None]
        if shots is None:
            values = (probabilities if q.diagonal else final.vectors.T for q in quantities)
            found = (patterns.map_to(q).apply(each) for q, each in zip(quantities, values))
            return [each.sum(axis=0)[None, None] for each in found]
        readings, probabilities = patterns.readings, patterns.response.apply(probabilities)
        targets = [target_of(quantity, readings) for quantity in quantities]
        return estimate(targets, readings, probabilities, shots[None], rng, final.log_success)

    def collect(
        self, results: Sequence[FinalState], shots: IntArray | None, seed: int
    ) -> RunResult:
        arrays = concatenated(
            self._read(final, None if shots is None else shots[k], task_rng(seed, k))
            for k, final in enumerate(results)
        )
        scaled = shots is None or self.request.circuit.until_success
        log_scale = np.array([final.log_success * scaled for final in results])
        # A stage that keeps little of the state magnifies the errors of its amplitudes.
        error = ROUNDING / np.sqrt([final.rarity for final in results])
        return RunResult.of(self.request.quantities, arrays, log_scale)._replace(error=error)
