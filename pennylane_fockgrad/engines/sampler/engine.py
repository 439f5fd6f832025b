"""The engine that takes shots from the boson sampler, and passes each through the detectors.

Where shots count kept runs, it repeats attempts until it has them, as a lab would.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, pairwise
from math import ceil
from typing import NamedTuple

import numpy as np

from ...errors import LimitError
from ...model import basis
from ...model.arrays import FloatArray, IntArray
from ...model.backend import RunResult
from ...model.circuit import Circuit
from ...model.features import FOCK_SOURCES, LINEAR_OPTICS, READOUT, SOURCE_QUALITY
from ...model.quantities import Samples
from ...readout.exact import Readings
from ...readout.response import draw_readings
from ...readout.shots import MIN_COUNTED_RUNS, counted_runs, read_runs
from .. import transfer
from ..base import Cost, Engine, Request, Task
from ..tasks import SAMPLED_TASKS, TASK_TIME, task_rng
from . import clifford

#: The most runs that a task holds at once.
_BLOCK = 100_000

#: A circuit that keeps none of this many attempts is taken to keep none at all.
_HOPELESS = 1_000_000

#: A rough guess of the factor by which each heralded photon multiplies the attempts.
_ATTEMPTS_PER_PHOTON = 3.0

#: A herald may be far rarer than guessed, so an exact distribution is worth this factor in time.
_RISK = 100.0


class _Runs(NamedTuple):
    """Consecutive runs that belong to one shot entry.

    Attributes:
        segment: The position of that entry among all the `_segments` of the request.
        table: Their readings.
        counts: How often each row occurred, or None if the rows are the runs in order.
        attempts: The attempts that they took. It is 0 if the circuit proved hopeless.
    """

    segment: int
    table: IntArray
    counts: IntArray | None
    attempts: int


@dataclass(frozen=True)
class _Sampling:
    """All that a task needs in order to draw runs.

    Attributes:
        program, circuit: The circuit's steps, and its two ends.
        modes: The modes to read.
        ordered: Whether the order of the runs is needed. If not, equal ones are merged.
        max_attempts: The attempts that `max_work` allows for each kept run.
    """

    program: transfer.Program
    circuit: Circuit
    modes: list[int]
    ordered: bool
    max_attempts: float

    def _attempts(self, T: np.ndarray, count: int, rng: np.random.Generator) -> IntArray:
        circuit = self.circuit
        noise = circuit.p_indistinguishable, circuit.p_second_photon
        p_emission = [source.p_emission for source in circuit.sources]
        photons = clifford.sample(T, circuit.photons, *noise, count, rng, p_emission)
        return draw_readings(circuit, self.modes, photons[:, self.modes].astype(np.int16), rng)

    def _until_kept(
        self, T: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[IntArray, IntArray]:
        """Return `count` kept runs, and the attempts up to each; or none, if that is hopeless."""
        tables, positions, kept, made = [], [], 0, 0
        while kept < count and (kept or made < _HOPELESS):
            # The 5 makes the rate optimistic, so that bad luck at the start refuses nothing.
            if (least := made / (kept + 5)) > self.max_attempts:
                raise LimitError(
                    f"The sampler kept {kept} of {made} attempts. Filling the `shots` at that rate "
                    f"takes over {least / self.max_attempts:.3g} times `max_work`. Take fewer "
                    "shots, count attempts with `postselect_mode='hw-like'`, or raise `max_work`."
                )
            size = min(ceil(1.1 * (count - kept) * (made + 1) / (kept + 1)), 4 * made + count)
            table = self._attempts(T, min(size, _BLOCK), rng)
            rows = np.flatnonzero(self.circuit.kept(self.modes, table))[: count - kept]
            tables.append(table[rows])
            positions.append(made + rows + 1)
            kept, made = kept + len(rows), made + len(table)
        return np.concatenate(tables), np.concatenate(positions)

    def __call__(
        self, parameters: FloatArray, first: int, edges: IntArray, seed: int, task: int
    ) -> list[_Runs]:
        """Draw runs at one parameter vector, and cut them at `edges` from segment `first` on."""
        if self.circuit.driven_sources:
            circuit = replace(self.circuit, sources=self.circuit.sources_at(parameters))
            return replace(self, circuit=circuit)(parameters, first, edges, seed, task)
        T, rng = transfer.matrices(self.program, parameters[None])[0], task_rng(seed, task)
        count = int(edges[-1])
        if self.circuit.until_success:
            table, positions = self._until_kept(T, count, rng)
            made = np.append(0, positions)[edges] if len(table) else 0 * edges
        else:
            table, made = self._attempts(T, count, rng), edges
        found = []
        for k, attempts in enumerate(np.diff(made).tolist()):
            runs, counts = table[edges[k] : edges[k + 1]], None
            if not self.ordered:
                runs, index = basis.distinct(runs)
                counts = np.bincount(index)
            if edges[k] < edges[k + 1]:
                found.append(_Runs(first + k, runs, counts, attempts))
        return found


class SamplerEngine(Engine[list[_Runs]]):
    """Draws runs one by one, with no distribution. Its `cost.time` is that of one attempt."""

    name = "sampler"
    knows = LINEAR_OPTICS | FOCK_SOURCES | SOURCE_QUALITY | READOUT

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        circuit, shots = request.circuit, request.shots
        read = (mode for quantity in request.quantities for mode in quantity.modes)
        self._modes = [*circuit.measured(read), *circuit.number_heralds]
        self._ordered = any(isinstance(quantity, Samples) for quantity in request.quantities)
        self._guess = self._guessed_attempts(circuit)
        drawn = max(shots, _BLOCK) if circuit.until_success else shots
        time, _ = clifford.cost(len(circuit.wires), circuit.photons, drawn)
        _, memory = clifford.cost(len(circuit.wires), circuit.photons, min(drawn, _BLOCK))
        time = (time + 3e5 + 100 * drawn + request.output_bytes) / drawn
        rows = float(shots)
        if not self._ordered:
            patterns = basis.size(len(self._modes) + 1, circuit.emitted[0])
            rows = min(rows, patterns * ceil(shots / self._task_size(time, shots)))
        memory += rows * (8 * len(self._modes) + 16) + 2 * request.output_bytes
        self.cost = Cost(time, memory)

    @classmethod
    def supports(cls, request: Request) -> bool:
        return bool(request.shots) and super().supports(request)

    @staticmethod
    def _guessed_attempts(circuit: Circuit) -> float:
        photons = min(circuit.heralded_photons, 100) if circuit.until_success else 0
        return _ATTEMPTS_PER_PHOTON**photons

    @classmethod
    def competes(cls, request: Request) -> bool:
        return cls._guessed_attempts(request.circuit) < _HOPELESS / _RISK

    @property
    def score(self) -> float:
        if not self.request.circuit.until_success:
            return self.cost.time * self.request.shots
        return self.cost.time * max(self.request.shots, MIN_COUNTED_RUNS) * self._guess * _RISK

    def total_time(self, count: int, shots: IntArray | None) -> float:
        return self.cost.time * (count if shots is None else float(self._segments(shots).sum()))

    def _segments(self, shots: IntArray) -> IntArray:
        """Return the runs to draw for each vector, cut into one segment for each shot entry.

        Kept runs have a second segment for each entry, of those that only count the attempts.
        """
        if not self.request.circuit.until_success:
            return shots
        return np.stack([shots, counted_runs(shots) - shots], axis=-1).reshape(len(shots), -1)

    @staticmethod
    def _task_size(time: float, total: int) -> int:
        size = min(4 * TASK_TIME / time, _BLOCK, max(ceil(total / SAMPLED_TASKS), 256))
        return max(int(size), 1)

    def _cuts(self, segments: IntArray) -> Iterator[tuple[int, IntArray]]:
        """Yield each task of one vector: its first segment, and the edges of its segments."""
        ends = np.cumsum(segments)
        total = int(ends[-1])
        pieces = ceil(total / self._task_size(self.cost.time, total))
        bounds = np.linspace(0, total, pieces + 1).round().astype(int).tolist()
        for start, stop in pairwise(bounds):
            first, last = np.searchsorted(ends, [start + 1, stop]).tolist()
            yield first, np.array([start, *ends[first:last], stop]) - start

    def tasks(
        self, parameters: FloatArray, shots: IntArray | None, seed: int, pieces: int
    ) -> list[Task[list[_Runs]]]:
        assert shots is not None
        circuit, segments = self.request.circuit, self._segments(shots)
        allowed = 1e9 * self.request.limits.work / self.total_time(len(shots), shots)
        program = transfer.program_of(circuit)
        run = _Sampling(program, circuit.without_steps, self._modes, self._ordered, allowed)
        work = [
            (vector, row * segments.shape[1] + first, edges)
            for row, vector in enumerate(parameters)
            for first, edges in self._cuts(segments[row])
        ]
        return [partial(run, *each, seed, k) for k, each in enumerate(work)]

    def _read(self, parts: Sequence[_Runs], shots: int) -> list[np.ndarray]:
        """Return the quantities of one shot entry, from the runs of its segments."""
        circuit, weight = self.request.circuit, 1 / shots
        if circuit.until_success:
            attempts = [part.attempts for part in parts]
            if any(attempts) and not all(attempts):
                raise LimitError(
                    f"The sampler keeps about one of {_HOPELESS} attempts, too few to fill the "
                    "`shots`. Use engine='staged', or `postselect_mode='hw-like'`."
                )
            weight *= any(attempts) * (max(shots, MIN_COUNTED_RUNS) - 1) / (sum(attempts) - 1)
        shown = [part for part in parts if part.segment == parts[0].segment]
        runs = Readings(circuit, self._modes, np.concatenate([part.table for part in shown]))
        merged = [part.counts for part in shown if part.counts is not None]
        counts = np.concatenate(merged) if merged else None
        return read_runs(self.request.quantities, runs, counts, weight)

    def collect(
        self, results: Sequence[list[_Runs]], shots: IntArray | None, seed: int
    ) -> RunResult:
        assert shots is not None
        per_entry = 1 + self.request.circuit.until_success
        parts = (part for task in results for part in task)
        entries = groupby(parts, key=lambda part: part.segment // per_entry)
        found = [self._read(list(own), int(shots.flat[entry])) for entry, own in entries]
        arrays = [np.reshape(each, (*shots.shape, -1)) for each in zip(*found)]
        return RunResult.of(self.request.quantities, arrays)
