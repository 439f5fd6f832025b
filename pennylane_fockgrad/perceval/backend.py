"""The back end that takes its numbers from Perceval.

Perceval gets no herald, post-selection or photon filter, because it would renormalise each shifted
circuit on its own. It reports every run, and the conditions are applied to the readings here.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import FockgradError, UnsupportedError
from ..model.backend import Backend, RunResult
from ..model.circuit import Circuit
from ..model.quantities import Quantity, Samples
from ..readout.exact import Readings
from ..readout.shots import estimate, read_runs
from .jobs import Runner, Shots
from .to_experiment import Exporter


class PercevalBackend(Backend):
    """Runs circuits on one Perceval platform."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._circuits: dict[tuple[Circuit, tuple[Quantity, ...]], _CircuitRuns] = {}

    def _runs(self, circuit: Circuit, quantities: tuple[Quantity, ...]) -> "_CircuitRuns":
        if (circuit, quantities) not in self._circuits:
            self._circuits[circuit, quantities] = _CircuitRuns(circuit, quantities, self._runner)
        return self._circuits[circuit, quantities]

    @contextmanager
    def expecting(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        count: int,
        shots: np.ndarray | None,
        memory: float = 0,
    ) -> Iterator[None]:
        self._runs(circuit, quantities)  # It refuses what Perceval cannot run.
        yield

    def run(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        parameters: np.ndarray,
        *,
        shots: np.ndarray | None,
        seed: int,
    ) -> RunResult:
        return RunResult.of(
            quantities, self._runs(circuit, quantities).run(parameters, shots, seed)
        )


class _CircuitRuns:
    """Runs one Perceval experiment for each row of parameters."""

    def __init__(self, circuit: Circuit, quantities: Sequence[Quantity], runner: Runner) -> None:
        self.circuit, self.quantities = circuit, quantities
        if not all(quantity.diagonal for quantity in quantities):
            raise UnsupportedError(
                "'fockgrad.perceval' counts photons, so it gives neither `qml.state` nor an "
                "observable that is not diagonal. Rotate it with gates, or use 'fockgrad.fock'."
            )
        self.runner, self.exporter = runner, Exporter(circuit)
        self._transmittance: float | None = None

    def _patterns(self, table: np.ndarray) -> Readings:
        modes = self.exporter.modes
        return Readings(self.circuit, modes, np.ascontiguousarray(table[:, : len(modes)]))

    def _exact(self, row: np.ndarray, shots: Any, rng: np.random.Generator) -> list[np.ndarray]:
        table, chances = self.runner.distribution(self.exporter.bare(row))
        order = np.lexsort(table.T)  # So that a seed fixes the draws, whatever order Perceval has.
        patterns, chances = self._patterns(table[order]), chances[None, order]
        if shots is None:
            return [patterns.linear_map(quantity).apply(chances) for quantity in self.quantities]
        targets = [q if isinstance(q, Samples) else patterns.linear_map(q) for q in self.quantities]
        arrays = estimate(targets, patterns, chances, shots[None], rng)
        return [array[0] for array in arrays]

    @cached_property
    def _keeps_vacuum(self) -> bool:
        return bool(self._patterns(np.zeros((1, len(self.exporter.modes)), np.int16)).kept[0])

    def _refuse_vacuum(self, why: str) -> FockgradError:
        return FockgradError(
            f"{self.runner.name} {why}, but this circuit keeps the runs in which no photon "
            "arrives, so its results would be biased. Add a `fg.PostSelect` or `fg.Herald` that "
            "needs a photon."
        )

    def _check_sampler(self) -> None:
        """Refuse, before any job is sent, what the platform would not run as it is written."""
        circuit, name = self.circuit, self.runner.name
        if circuit.superpositions:
            raise UnsupportedError(
                f"{name} samples, and Perceval's samplers take no FockSuperposition. Prepare it "
                "with gates, or use an exact back end such as 'SLOS'."
            )
        if circuit.until_success:
            raise UnsupportedError(
                f"{name} counts attempts, but this circuit's `shots` count successful runs. Use an "
                "exact back end such as 'SLOS'."
            )
        architecture = self.runner.platform.computer.specs.architecture
        if architecture is not None and architecture.detection_type.name != "PNR":
            read = circuit.measured(m for q in self.quantities for m in q.modes)
            counted = {*read, *(h.mode for h in circuit.heralds if h.reading)} - circuit.unresolved
            if wires := [circuit.wires[mode] for mode in sorted(counted & circuit.lit)]:
                raise FockgradError(
                    f"{name} has detectors that do not resolve photon number, which changes the "
                    f"shift rules. Add `fg.Threshold(wires={wires})` before heralds and readout."
                )
        if self.runner.physical and self._keeps_vacuum:
            raise self._refuse_vacuum("is hardware, whose shots each hold at least one photon")
        if self.runner.physical and self.exporter.channels:
            raise UnsupportedError(
                f"{name} is hardware, which cannot apply a Loss that differs between paths. Keep "
                "one fixed `fg.Loss` on all wires, to describe the machine's own."
            )

    def _experiment(self, row: np.ndarray) -> Any:
        experiment = self.exporter.bare(row, unitary=True)
        if self.runner.physical:
            # There, the circuit's noise describes the machine. It is no setting to send.
            experiment.noise, transmittance = None, self.exporter.transmittance(row)
            if self._transmittance not in (None, transmittance):
                raise UnsupportedError(
                    f"{self.runner.name} is hardware, so the `transmission` of a Loss cannot be "
                    "trained or varied. Make it a constant."
                )
            self._transmittance = transmittance
        return experiment

    def _check_totals(self, patterns: Readings) -> None:
        """Refuse kept readings that show noise for which the shift rules were not planned."""
        emitted, totals = self.circuit.emitted, patterns.table[patterns.kept].sum(axis=1)
        least = min(emitted[-1], 1) if self.circuit.unresolved else emitted[-1]
        least *= self.circuit.loss_model == "none"
        if (odd := totals[(totals < least) | (totals > emitted[0])]).size:
            cure = "`g2` in `fg.FockState`" if odd[0] > emitted[0] else "`fg.Loss`"
            raise FockgradError(
                f"{self.runner.name} detected {odd[0]} photon(s) in a run, which this circuit "
                f"cannot give. Describe the platform's noise with {cure}, or discard such runs "
                "with `fg.PostSelect`."
            )

    def _read(self, jobs: Sequence[Shots]) -> list[np.ndarray]:
        """Each quantity, from the jobs of one circuit and one entry of the shot vector."""
        if (share := min(job.share for job in jobs)) < 1 - 1e-6 and self._keeps_vacuum:
            raise self._refuse_vacuum(f"reports only {share:.3g} of its runs (`global_perf`)")
        drawn = self._patterns(np.vstack([job.readings for job in jobs]))
        self._check_totals(drawn)
        shares = np.concatenate([np.full(len(job.readings), round(job.share, 12)) for job in jobs])
        return read_runs(self.quantities, drawn, shares)

    def _sampled(self, rows: np.ndarray, shots: np.ndarray, rng: Any) -> list[np.ndarray]:
        self._check_sampler()
        cuts = [[self.runner.cuts(int(count)) for count in entries] for entries in shots]
        requests = (
            (experiment, count)
            for experiment, entries in zip(map(self._experiment, rows), cuts)
            for entry in entries
            for count in entry
        )
        with closing(self.runner.sample(requests, rng)) as jobs:
            found = [self._read([next(jobs) for _ in entry]) for row in cuts for entry in row]
        return [np.reshape(each, (*shots.shape, -1)) for each in zip(*found)]

    def run(self, rows: np.ndarray, shots: np.ndarray | None, seed: int) -> list[np.ndarray]:
        rng = np.random.default_rng(seed)
        if self.runner.platform.exact:
            each = [None] * len(rows) if shots is None else shots
            found = [self._exact(row, entries, rng) for row, entries in zip(rows, each)]
            return [np.stack(arrays) for arrays in zip(*found)]
        if shots is None:
            raise FockgradError(
                f"{self.runner.name} samples, but `shots` is None. Use `qml.set_shots(qnode, n)`, "
                "or a local exact back end such as 'SLOS'."
            )
        return self._sampled(rows, shots, rng)
