"""The back end that takes its numbers from Perceval.

Perceval gets no herald and no post-selection, because it would renormalise each shifted circuit on
its own, and such a result obeys no shift rule. The conditions are applied to its readings here.
"""

import json
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from ..engines.select import AUTO
from ..engines.simulator import Settings, Simulator
from ..errors import FockgradError, LimitError, UnsupportedError
from ..model.arrays import FloatArray, IntArray
from ..model.backend import Accuracy, Backend, RunRequest, RunResult
from ..model.circuit import Circuit
from ..model.feed_forward import BranchCondition
from ..model.limits import limits
from ..model.quantities import SUCCESS, Quantity
from ..readout.exact import Patterns, Readings
from ..readout.shots import estimate, target_of
from . import sampling
from .jobs.job import Counts, Iteration
from .runner import Runner
from .to_experiment import Exporter

#: A job that replaces missing samples takes this many more, since it may lose some too.
_SPARE_SHOTS = 10

# Perceval drops probabilities below 1e-16, which may matter behind a success below this.
_RARE_SUCCESS = 1e-6


class PercevalBackend(Backend):
    """Runs circuits on one Perceval platform, for one execution and its derivatives."""

    def __init__(self, runner: Runner) -> None:
        self._runner, self._platform = runner, runner.platform
        self.queued = runner.platform.remote
        self.budgeted = runner.ledger.max_total_shots is not None
        self._hardware_shares: dict[int, float] = {}  # By the number of photons.

    def _check(self, circuit: Circuit, quantities: Sequence[Quantity], exact: bool) -> None:
        if not all(quantity.diagonal for quantity in quantities):
            raise UnsupportedError(
                "'fockgrad.perceval' counts photons, so it gives neither `qml.state` nor an "
                "observable that is not diagonal. Rotate it with gates, or use 'fockgrad.fock'."
            )
        if self._platform.target == "exact":
            return
        if circuit.feed_forward:
            raise UnsupportedError(
                f"{self._platform.label} samples, and 'fockgrad.perceval' runs `fg.measure` only "
                "on a local exact back end, such as 'SLOS'. Use that or 'fockgrad.fock', or run "
                "the experiment from `fg.to_perceval` yourself."
            )
        if exact:
            raise FockgradError(
                f"{self._platform.label} samples, but `shots` is None. Use "
                "`qml.set_shots(qnode, n)`, or a local exact back end such as 'SLOS'."
            )
        sampling.check_sampled(circuit, quantities, self._platform)

    @contextmanager
    def expecting(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        count: int,
        shots: IntArray | None,
        memory: float = 0,
    ) -> Iterator[None]:
        self._check(circuit, quantities, exact=shots is None and count > 0)
        yield

    def check_budget(self, shots: int, what: str) -> None:
        ledger = self._runner.ledger
        ledger.check_budget(shots - ledger.prepaid, what)

    def run(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        parameters: FloatArray,
        *,
        shots: IntArray | None,
        seed: int,
    ) -> RunResult:
        return self.run_together([RunRequest(circuit, quantities, parameters, shots, seed)])[0]

    def run_together(self, requests: Sequence[RunRequest]) -> list[RunResult]:
        for request in requests:
            self._check(request.circuit, request.quantities, request.shots is None)
        if self._platform.target == "exact":
            shots = (int(each.shots.sum()) for each in requests if each.shots is not None)
            self._runner.ledger.spend_locally(sum(shots))
            return list(map(self._exact, requests))
        return self._sampled(requests)

    def _distribution(
        self, exporter: Exporter, vector: FloatArray, quantities: Sequence[Quantity]
    ) -> tuple[IntArray, FloatArray]:
        """Return readings and their probabilities; for a branch, only of the runs that take it."""
        table, exact = self._runner.distribution(exporter.bare(vector))
        order = np.lexsort(table.T)  # So that a seed fixes the draws.
        readings, exact = sampling.readings_of(exporter, table[order]), exact[order]
        if exporter.modelled:
            photons = Patterns(exporter.circuit, readings.modes, readings.table, quantities)
            readings, exact = photons.readings, photons.response.apply(exact[None])[0]
        taken = np.ones(len(exact), bool)
        for each in exporter.circuit.post_selections:
            if isinstance(each, BranchCondition):
                taken = each.accepts(readings.table[:, readings.columns(each.modes)])
        return readings.table[taken], exact[taken]

    def _exact(self, request: RunRequest) -> RunResult:
        circuit, quantities, parameters, shots, seed = request
        exporters, rng = list(map(Exporter, circuit.branches)), np.random.default_rng(seed)
        found = []
        with self._runner.bar(len(parameters)) as report:
            for k, vector in enumerate(parameters):
                tables, chances = zip(
                    *(self._distribution(each, vector, quantities) for each in exporters)
                )
                readings = Readings(circuit, exporters[0].modes, np.vstack(tables))
                exact = np.concatenate(chances)[None]
                if shots is None:
                    found.append([readings.linear_map(q).apply(exact)[None] for q in quantities])
                else:
                    targets = [target_of(quantity, readings) for quantity in quantities]
                    found.append(estimate(targets, readings, exact, shots[[k]], rng))
                report((k + 1) / len(parameters))
        return RunResult.of(quantities, [np.concatenate(arrays) for arrays in zip(*found)])

    def refine(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        parameters: FloatArray,
        result: RunResult,
        accuracy: Accuracy,
    ) -> RunResult:
        """Take the error of a rare success from our own simulator, since Perceval drops some."""
        found = super().refine(circuit, quantities, parameters, result, accuracy)
        assert found.success is not None
        success, reference = found.success[:, 0], accuracy.log_reference
        if (success if reference is None else np.exp(reference)).min() >= _RARE_SUCCESS:
            return found
        simulator = Simulator(Settings(AUTO, limits(None, 3600), None, False))
        with suppress(LimitError), np.errstate(divide="ignore", invalid="ignore"):
            own = simulator.run(circuit, (SUCCESS,), parameters, shots=None, seed=0)
            own = simulator.refine(circuit, (SUCCESS,), parameters, own, accuracy)
            true = own.values[0].ravel() * np.exp(own.log_scale)
            error = abs(success - true) / (true if reference is None else np.exp(reference))
            found = found._replace(error=np.where(success == true, 0.0, error))
        return found

    def _sampled(self, requests: Sequence[RunRequest]) -> list[RunResult]:
        vectors = defaultdict(list)
        for request in requests:
            vectors[request.circuit].append(request.parameters)
        exporters = {
            circuit: sampling.exporter_for(circuit, np.vstack(parameters), self._platform)
            for circuit, parameters in vectors.items()
        }
        asked = [
            [
                Iteration(exporters[request.circuit], vector, count)
                for vector, entries in zip(request.parameters, np.asarray(request.shots).tolist())
                for count in entries
            ]
            for request in requests
        ]
        circuits = sum(len(request.parameters) for request in requests)
        sampled = self._runner.sample(
            [self._with_light(iteration) for own in asked for iteration in own], circuits
        )
        names = [entry.name for entry in sampled.jobs]
        # A replayed job must give its samples in the same order, even on an unseeded device.
        seed = zlib.crc32(min(names).encode()) if names else requests[0].seed
        rng, supply = np.random.default_rng(seed), iter(sampled.counts)
        try:
            return [
                self._read(request, own, [next(supply) for _ in own], rng)
                for request, own in zip(requests, asked)
            ]
        except sampling.ImpossibleRuns as error:
            text = str(error)
        except BaseException:  # The job that replaces missing samples may fail, or not be afforded.
            self._runner.ledger.give_back(sampled.jobs)
            raise
        if journal := self._runner.ledger.journal:
            lines = "".join(json.dumps({"event": "failed", "job": n}) + "\n" for n in names)
            text += (
                " The next run replays these results. If a fault of the platform caused them, add "
                f"this to {journal.path}, and they will be taken anew:\n{lines}"
            )
        raise FockgradError(text)

    def _visible(self, iteration: Iteration) -> float:
        return sampling.visible_share(iteration.exporter, iteration.parameters, self._platform)

    def _with_light(self, iteration: Iteration) -> Iteration:
        """Return `iteration`, but with no shots if all its runs would be empty."""
        return iteration if self._visible(iteration) else iteration._replace(shots=0)

    def _shares(self, iterations: Sequence[Iteration], counts: Sequence[Counts]) -> list[float]:
        """Return the share of attempts that the counts of each iteration stand for.

        On hardware that is the same for every circuit, and the platform's estimates of it scatter.
        So the first estimate serves the value and all its derivatives, and cancels in every ratio.
        """
        shares, reported = list(map(self._visible, iterations)), sampling.reported_share(counts)
        if self._platform.target == "hardware":
            photons = sum(iterations[0].exporter.circuit.photons)
            # No chip sees every attempt, so a figure of 1 can only be a share of the shots.
            share = reported if reported and reported < 1 - 1e-9 else shares[0]
            return [self._hardware_shares.setdefault(photons, share)] * len(shares)
        if reported is not None:
            expected = float(np.average(shares, weights=[each.total for each in counts]))
            if not 0.5 < reported / expected < 2:
                warnings.warn(
                    f"{self._platform.label} reports a photon in {reported:.3g} of its attempts "
                    f"(`global_perf`), but the circuit gives {expected:.3g}. If it simulates a "
                    "loss of its own, give `fg.Loss` that value, or results will be biased.",
                    stacklevel=2,
                )
        return shares

    def _completed(
        self, iterations: Sequence[Iteration], counts: list[Counts], whole: bool
    ) -> list[Counts]:
        """Return `counts` with enough runs: all the shots if `whole`, and else at least one."""

        def missing(iteration: Iteration, found: Counts) -> int:
            shots = self._with_light(iteration).shots
            return max(shots - found.total, 0) if whole or not found.total else 0

        if not any(lacking := list(map(missing, iterations, counts))):
            return counts
        more = [each._replace(shots=n and n + _SPARE_SHOTS) for each, n in zip(iterations, lacking)]
        added = self._runner.sample(more, int(np.count_nonzero(lacking))).counts
        added = sampling.without_impossible(iterations[0].exporter, added, self._platform.label)
        counts = list(map(Counts.joined, counts, added))
        if still := sum(map(missing, iterations, counts)):
            raise FockgradError(
                f"{self._platform.label} gave {still} samples too few for the `shots`, even with "
                "a second job. Run the circuit again, or measure `qml.probs`."
            )
        return counts

    def _read(
        self,
        request: RunRequest,
        iterations: Sequence[Iteration],
        counts: list[Counts],
        rng: np.random.Generator,
    ) -> RunResult:
        exporter, quantities, name = (
            iterations[0].exporter,
            request.quantities,
            self._platform.label,
        )
        short = sum(
            max(self._with_light(iteration).shots - found.total, 0)
            for iteration, found in zip(iterations, counts)
        )
        counts = sampling.without_impossible(exporter, counts, name)
        # Where no run can be discarded, samples and counts must hold all the shots.
        whole = not request.circuit.conditioned and sampling.shows_runs(quantities)
        counts = self._completed(iterations, counts, whole)
        if short and not whole:
            warnings.warn(
                f"{name} gave {short} sample(s) fewer than the `shots`. The estimates rest on "
                "those that it gave.",
                stacklevel=2,
            )
        found = [
            sampling.estimates(exporter, quantities, each, iteration.shots, share, rng)
            for iteration, each, share in zip(iterations, counts, self._shares(iterations, counts))
        ]
        shape = (*np.asarray(request.shots).shape, -1)
        return RunResult.of(quantities, [np.reshape(each, shape) for each in zip(*found)])

    def visible_shares(self, circuit: Circuit, parameters: FloatArray) -> FloatArray:
        shares = super().visible_shares(circuit, parameters)
        if self._platform.target == "hardware":
            return shares * self._hardware_shares.get(sum(circuit.photons), 1.0)
        if self._platform.target == "exact":
            return shares
        exporter = sampling.exporter_for(circuit, parameters, self._platform)
        if sampling.keeps_empty_runs(exporter) or sampling.adds_dark_counts(exporter):
            return shares
        return np.array([self._visible(Iteration(exporter, each, 0)) or 1.0 for each in parameters])

    def kept_shares(
        self, circuit: Circuit, parameters: FloatArray, success: FloatArray
    ) -> FloatArray:
        if self._platform.target == "exact" or not circuit.conditioned:
            return super().kept_shares(circuit, parameters, success)
        exporter = sampling.exporter_for(circuit, parameters, self._platform)
        if sampling.adds_dark_counts(exporter):
            return super().kept_shares(circuit, parameters, success)
        visible = np.array([self._visible(Iteration(exporter, each, 0)) for each in parameters])
        kept = success - (1 - visible) * sampling.keeps_empty_runs(exporter)
        return np.clip(kept / np.maximum(visible, 1e-300), 0, 1) * (visible > 0)
