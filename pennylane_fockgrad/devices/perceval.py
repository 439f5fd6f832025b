"""The device that runs on Perceval, `fockgrad.perceval`."""

from typing import Any

from ..arguments import check_positive, refuse_unknown_options
from ..perceval.backend import PercevalBackend
from ..perceval.jobs import Runner
from ..perceval.platform import computer_of
from .base import PhotonicDevice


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
        refuse_unknown_options(
            self.name,
            unknown,
            ("wires", "backend", "seed", "max_shots_per_call", "concurrent_jobs", "timeout"),
            "Sources, loss, detectors and photon filters are operations.",
        )
        check_positive("concurrent_jobs", concurrent_jobs, "a positive integer", whole=True)
        if max_shots_per_call is not None:
            check_positive(
                "max_shots_per_call", max_shots_per_call, "a positive integer", whole=True
            )
        if timeout is not None:
            check_positive("timeout", timeout, "a positive number of seconds, or None")
        super().__init__(wires, shots, seed)
        self._runner = Runner(computer_of(backend), max_shots_per_call, concurrent_jobs, timeout)

    def backend(self) -> PercevalBackend:
        return PercevalBackend(self._runner)
