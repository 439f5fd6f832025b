"""Getting probabilities or counts from a Perceval platform, within the user's limits."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import FockgradError
from ..extras import require
from ..model.arrays import FloatArray, IntArray
from .jobs.connection import Connection
from .jobs.dispatch import Dispatch
from .jobs.job import BadReply, Counts, Iteration, Job, pack
from .jobs.ledger import Entry, Ledger
from .platform import Platform, RemotePlatform

if TYPE_CHECKING:
    import perceval as pcvl

#: A local sampler lists its samples before it counts them, so it takes this many at a time.
_MAX_LOCAL_SHOTS = 10**6
#: Below this many shots for each circuit, a remote simulator is asked for single samples.
_FEW_SHOTS = 1000


class Sampled(NamedTuple):
    """The counts of each iteration, and the remote jobs that gave them."""

    counts: list[Counts]
    jobs: list[Entry]


@dataclass(frozen=True)
class Runner:
    """A platform, with the device's options and its account. Copies of a device share it."""

    platform: Platform
    ledger: Ledger
    max_shots_per_call: int | None
    concurrent_jobs: int
    timeout: float | None
    progress: bool

    def __deepcopy__(self, memo: dict[int, object]) -> "Runner":
        return self

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        """Turn an error of Perceval's local code into one of ours."""
        try:
            yield
        except FockgradError:
            raise
        except BadReply as error:
            raise FockgradError(f"A job on {self.platform.label} {error}.") from None
        except Exception as error:
            raise FockgradError(
                f"{self.platform.label} could not run the circuit: {type(error).__name__}: "
                f"{error}. No result was used. Change the circuit or the `backend`."
            ) from error

    @contextmanager
    def bar(self, circuits: int) -> Iterator[Callable[[float], None]]:
        """Show a progress bar if one is wanted. Yields a function that takes the share done."""
        if not self.progress:
            yield lambda _: None
            return
        from tqdm.auto import tqdm

        layout = "{l_bar}{bar}| {n:.0f}/{total} circuits [{elapsed}<{remaining}]"
        delay = 0.0 if self.platform.remote else 0.2
        with tqdm(total=circuits, desc=self.platform.name, delay=delay, bar_format=layout) as bar:
            yield lambda share: bar.update(min(share, 1) * circuits - bar.n)

    def distribution(self, experiment: "pcvl.Experiment") -> tuple[IntArray, FloatArray]:
        """Return all the readings that can occur, and their exact probabilities."""
        pcvl, computer = require("perceval", "perceval"), self.platform.computer
        with self._reporting():
            computation = pcvl.Computation(computer.get_command("probs"), experiment)
            computation.add_params(precision=0.0)  # Any other drops a noisy source's rare inputs.
            result = computer.execute(computation)
        probabilities = np.array(list(result["results"].values())) * result["global_perf"]
        if not abs(probabilities.sum() - 1) < 1e-8:
            raise FockgradError(
                f"{self.platform.label} gave probabilities that add up to "
                f"{probabilities.sum():.9g}, so it is approximate on this circuit. Use 'SLOS', or "
                "a sampler with `shots`."
            )
        readings = np.array(list(map(list, result["results"].keys())), np.int16)
        return readings.reshape(-1, experiment.circuit_size), probabilities

    def _command(self, job: Job) -> "pcvl.Command":
        """Ask for counts, whose size follows the outcomes, unless Perceval would distort them.

        Samples made from counts are padded to the length asked for, which would hide a short job.
        Counts made from probabilities are a rounded Gaussian, which is poor at few shots.
        """
        computer = self.platform.computer
        native = {"samples", "sample_count"}.intersection(computer.specs.available_commands)
        if len(native) == 1:
            return computer.get_command(native.pop())
        few = job.shots < _FEW_SHOTS * len(job.iterations) and self.platform.target == "sampler"
        return computer.get_command("samples" if few else "sample_count")

    def _check(self, job: Job) -> None:
        """Apply Perceval's checks of a remote platform's limits, once for each input."""
        for state in {str(state): state for state in job.inputs.values()}.values():
            experiment = job.experiment.copy()
            experiment.with_input(state)
            self.platform.computer.check_experiment(experiment)
        self._command(job)

    def _submission(
        self, platform: RemotePlatform, job: Job, name: str, group: str
    ) -> Callable[[], str | int]:
        generator, noise = require("perceval", "perceval").PayloadGenerator, job.experiment.noise
        with self._reporting():
            computation = job.computation(self._command(job))
            computation.job_name, computation.job_group_name = name, group
            # An empty list, unlike None, switches off the platform's default mitigations.
            payload = generator.from_computation(computation, [], platform.parameters, noise)
            return Connection(platform.computer).submission(payload)

    def _run_locally(
        self, jobs: Sequence[Job], report: Callable[[float], None]
    ) -> list[list[Counts]]:
        total, done, results = sum(job.shots for job in jobs), 0, []
        self.ledger.spend_locally(total)
        with self._reporting():
            for job in jobs:
                replies = []
                for computation in job.computation(self._command(job)):
                    replies.append(self.platform.computer.execute(computation))
                    done += computation.parameters["max_shots"]
                    report(done / total)
                results.append(job.read({"results_list": replies}))
                job.check(results[-1])
        return results

    def sample(self, iterations: Sequence[Iteration], circuits: int) -> Sampled:
        """Run `iterations`, which are that many `circuits`, in as few jobs as possible."""
        platform, entries = self.platform, []
        most = min(self.max_shots_per_call or inf, platform.limit("max_sample_count"))
        jobs = pack(
            iterations,
            most if platform.min_photons else min(most, _MAX_LOCAL_SHOTS),
            platform.min_photons,
        )
        with self.bar(circuits) as report:
            if isinstance(platform, RemotePlatform) and jobs:
                with self._reporting():
                    for job in jobs:
                        self._check(job)
                entries = Dispatch(
                    platform.name,
                    Connection(platform.computer),
                    self.ledger,
                    partial(self._submission, platform),
                    self.concurrent_jobs,
                    self.timeout,
                    report,
                ).run(jobs)
                results = [entry.results or [] for entry in entries]
            else:
                results = self._run_locally(jobs, report)
        found: dict[int, Counts] = {}
        for job, result in zip(jobs, results):
            for origin, counts in zip(job.origins, result):
                if job.min_photons and platform.target == "sampler":
                    # If it ignored the filter, its empty runs would be counted twice.
                    counts = counts.only(counts.readings.sum(axis=1) > 0)
                found[origin] = found[origin].joined(counts) if origin in found else counts
        return Sampled(
            [
                found.get(origin) or Counts.of({}, iteration.exporter.n_modes, None)
                for origin, iteration in enumerate(iterations)
            ],
            entries,
        )
