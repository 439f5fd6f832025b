"""The device that runs on Perceval, `fockgrad.perceval`."""

from numbers import Integral, Real
from typing import Any

from ..errors import FockgradError
from ..perceval.backend import PercevalBackend
from ..perceval.jobs import Runner
from ..perceval.platform import computer_of
from .base import PhotonicDevice


def _check_positive(name: str, value: Any, kind: type, example: str) -> None:
    if isinstance(value, bool) or not isinstance(value, kind) or not value > 0:  # type: ignore[operator]
        raise FockgradError(f"`{name}` must be {example}, but got {value!r}.")


class PercevalDevice(PhotonicDevice):
    """Runs circuits on a Perceval back end, local or remote, and differentiates them by GPSR.

    Make one with `qml.device("fockgrad.perceval")`. The remote path is tested against in-process
    stand-ins only: it has not met a real service.

    Args:
        wires: A number of wires, or their labels. By default, those that a circuit uses.
        backend: The name of a local back end, a back end object, a `Computer`, an empty `Processor`
            or `RemoteProcessor`, a session, or a function of no arguments that returns one of
            these. Starting and stopping a session is up to the caller.
        seed: As for `fockgrad.fock`. It fixes the shots drawn from an exact back end; Perceval's
            samplers use their own generator.
        max_shots_per_call: The most shots in one job. A circuit that needs more takes several.
        concurrent_jobs: How many remote jobs may wait or run at once.
        timeout: The seconds after which an unfinished remote job is cancelled, with an error.
    """

    name = "fockgrad.perceval"

    def __init__(
        self,
        wires: Any = None,
        backend: Any = "SLOS",
        seed: Any = "global",
        *,
        max_shots_per_call: int | None = None,
        concurrent_jobs: int = 1,
        timeout: float | None = None,
        shots: Any = None,
        **unknown: Any,
    ) -> None:
        if unknown:
            raise FockgradError(
                f"Unknown option(s) {unknown} for {self.name}. The options are wires, backend, "
                "seed, max_shots_per_call, concurrent_jobs and timeout. Sources, loss, detectors "
                "and photon filters are operations."
            )
        _check_positive("concurrent_jobs", concurrent_jobs, Integral, "a positive integer")
        if max_shots_per_call is not None:
            _check_positive(
                "max_shots_per_call", max_shots_per_call, Integral, "a positive integer"
            )
        if timeout is not None:
            _check_positive("timeout", timeout, Real, "a positive number of seconds, or None")
        super().__init__(wires, shots, seed)
        self._runner = Runner(computer_of(backend), max_shots_per_call, concurrent_jobs, timeout)

    def backend(self) -> PercevalBackend:
        return PercevalBackend(self._runner)
