"""Running experiments on a Perceval computer. A job gives all that was asked for, or an error."""

import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..errors import FockgradError
from ..extras import require
from .platform import Platform

POLL_SECONDS = 1.0


class Shots(NamedTuple):
    """One job's readings, a row for each shot, and the share of all attempts they stand for."""

    readings: np.ndarray
    share: float


def _table(states: Iterable[Any], size: int) -> np.ndarray:
    return np.array([list(state) for state in states], np.int16).reshape(-1, size)


@dataclass(frozen=True)
class Runner:
    """A platform, with the user's limits on its jobs."""

    platform: Platform
    max_shots_per_call: int | None
    concurrent_jobs: int
    timeout: float | None

    def __deepcopy__(self, memo: dict[int, Any]) -> "Runner":
        return self  # Copies of a model share the connection.

    @property
    def name(self) -> str:
        """The platform, for messages."""
        return f"Perceval's `backend` {self.platform.computer.name!r}"

    @property
    def physical(self) -> bool:
        """Whether it is hardware."""
        return bool(self.platform.computer.type.name == "PHYSICAL")

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except FockgradError:
            raise
        except Exception as error:
            raise FockgradError(
                f"{self.name} could not run the circuit: {type(error).__name__}: {error}. "
                "No result was used. Change the circuit or the `backend`, or run it again."
            ) from error

    def _computation(self, command: str, experiment: Any, **parameters: Any) -> Any:
        pcvl = require("perceval", "perceval")
        computation = pcvl.Computation(self.platform.computer.get_command(command), experiment)
        computation.add_params(**parameters)
        return computation

    def distribution(self, experiment: Any) -> tuple[np.ndarray, np.ndarray]:
        """All the readings that can occur, and their exact probabilities."""
        with self._reporting():
            # Any other precision drops the unlikely inputs of a noisy source.
            computation = self._computation("probs", experiment, precision=0.0)
            result = self.platform.computer.execute(computation)
        chances = np.array(list(result["results"].values())) * result["global_perf"]
        if not abs(chances.sum() - 1) < 1e-8:
            raise FockgradError(
                f"{self.name} gave probabilities that add up to {chances.sum():.9g}, so it is "
                "approximate on this circuit. Use 'SLOS', or a sampler with `shots`."
            )
        return _table(result["results"].keys(), experiment.circuit_size), chances

    def cuts(self, shots: int) -> list[int]:
        """The shots of each job that one circuit takes."""
        allowed = self.platform.computer.specs.constraints.get("max_sample_count")
        most = int(min(self.max_shots_per_call or shots, allowed or shots))
        return [min(most, shots - start) for start in range(0, shots, most)]

    def _command(self) -> str:
        """Avoid two of Perceval's conversions.

        Counts made from probabilities are a rounded Gaussian, not draws; and samples made from
        counts are padded to the length asked for, which would hide a short job.
        """
        native = self.platform.computer.specs.available_commands
        counts = "sample_count" in native and (self.physical or "samples" not in native)
        return "sample_count" if counts else "samples"

    def _wait(self, job: Any, sent: float) -> Any:
        while not (status := job.status).maybe_completed:
            if self.timeout is not None and time.monotonic() - sent > self.timeout:
                raise FockgradError(
                    f"A job on {self.name} was still {status} after `timeout` = {self.timeout} s, "
                    "so it is cancelled. Raise `timeout`, or try when the platform is free."
                )
            time.sleep(POLL_SECONDS)
        if not status.success:
            reason = status.stop_message or "no reason given"
            raise FockgradError(
                f"A job on {self.name} ended as {status}: {reason} ({job.get_details()}). "
                "Its partial results were not used. Run it again."
            )
        return job.get_results()

    def _results(self, computations: Iterable[Any]) -> Generator[tuple[Any, Any], None, None]:
        computer = self.platform.computer
        if not computer.is_remote:
            yield from ((each, computer.execute(each)) for each in computations)
            return
        waiting: deque[tuple[Any, Any, float]] = deque()

        def oldest() -> tuple[Any, Any]:
            result = self._wait(*waiting[0][1:])
            return waiting.popleft()[0], result

        try:
            for computation in computations:
                _, _, ((job,),) = computer.execute_async(computation)
                waiting.append((computation, job, time.monotonic()))
                if len(waiting) == self.concurrent_jobs:
                    yield oldest()
            while waiting:
                yield oldest()
        finally:  # After a failure or Ctrl-C, nothing is left to run up a bill.
            for _, job, _ in waiting:
                with suppress(Exception):
                    job.cancel()

    def _shots(self, computation: Any, result: Any, rng: np.random.Generator) -> Shots:
        pcvl, size = require("perceval", "perceval"), computation.experiment.circuit_size
        found = (result or {}).get("results")
        if not isinstance(found, pcvl.BSCount | pcvl.BSSamples):
            raise FockgradError(f"A job on {self.name} gave {found!r}, not samples. Run it again.")
        if isinstance(found, pcvl.BSCount):
            counts = list(found.values())
            readings = rng.permutation(np.repeat(_table(found.keys(), size), counts, axis=0))
        else:
            readings = _table(found, size)
        if len(readings) < (asked := computation.parameters["max_shots"]):
            raise FockgradError(
                f"A job on {self.name} gave {len(readings)} samples for {asked} `shots`. If the "
                "platform filtered out the rest, an estimate from these would be biased. If it "
                "limits a job's size or time, lower `max_shots_per_call`."
            )
        return Shots(readings[:asked], float(result.get("global_perf", 1.0)))

    def sample(
        self, jobs: Iterable[tuple[Any, int]], rng: np.random.Generator
    ) -> Generator[Shots, None, None]:
        """Run one job for each (experiment, shots). Closing the iterator cancels what is left."""
        command = self._command()
        results = self._results(
            self._computation(command, experiment, max_samples=shots, max_shots=shots)
            for experiment, shots in jobs
        )
        try:
            with self._reporting():
                for computation, result in results:
                    yield self._shots(computation, result, rng)
        finally:
            results.close()
