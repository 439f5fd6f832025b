"""The device that runs on Perceval, `fockgrad.perceval`."""

import os
import warnings
from pathlib import Path

from pennylane.measurements import ShotsLike

from ..arguments import check_positive, refuse_unknown_options
from ..errors import FockgradError
from ..perceval.backend import PercevalBackend
from ..perceval.jobs.ledger import Ledger
from ..perceval.platform import platform_of
from ..perceval.runner import Runner
from ..tensors import WiresLike
from .base import PhotonicDevice
from .options import Seed

_OPTIONS = (
    *("wires", "backend", "seed", "max_shots_per_call", "max_total_shots", "concurrent_jobs"),
    *("timeout", "journal", "job_group", "progress"),
)


def _shot_limit(name: str, value: float | None) -> int | None:
    """Return a limit on shots, which may be written as a float such as 1e9."""
    if value is None:
        return None
    whole = int(value) if isinstance(value, float) and value.is_integer() else value
    check_positive(name, whole, "a positive integer", whole=True)
    return int(whole)


def _journal_path(journal: object) -> Path | None:
    if journal is None:
        return None
    path = Path(journal).expanduser().resolve() if isinstance(journal, str | os.PathLike) else None
    if path is None or not path.parent.is_dir() or (path.exists() and not path.is_file()):
        raise FockgradError(
            f"`journal` must be the path of a file in a folder that exists, such as 'run.jsonl', "
            f"but got {journal!r}."
        )
    return path


class PercevalDevice(PhotonicDevice):
    """Runs circuits on a Perceval back end, local or remote, and differentiates them by GPSR.

    Make one with `qml.device("fockgrad.perceval")`. On a remote platform, a value takes one job and
    its gradient one more. That path is tested with Perceval's own client against a stand-in server:
    it has not met a real service.

    A copy of the device shares its connection, budget and journal. A pickle holds no token: an
    unpickled device takes one from Perceval's configuration when it is first used.

    Args:
        wires: A number of wires, or their labels. By default, those that a circuit uses.
        backend: The name of a local back end, a back end object, a `Computer`, an empty `Processor`
            or `RemoteProcessor`, a session, or a function of no arguments that returns one of
            these. Starting and stopping a session is up to the caller.
        seed: As for `fockgrad.fock`. It fixes the shots drawn from an exact back end; Perceval's
            samplers use their own generator.
        max_shots_per_call: The most shots in one job, over all its circuits. More take several.
        max_total_shots: The most shots that the device may spend, counting those in its journal.
            A gradient that does not fit is refused before any of it is sent.
        concurrent_jobs: How many remote jobs may wait or run at once.
        timeout: The seconds that one value or one gradient may wait for a remote platform, the
            queue and all retries included. Then its jobs are cancelled, with an error.
        journal: A file that records each remote job and its results. The same program run again
            replays them, rejoins the open jobs, and sends only the rest.
        job_group: The group that remote jobs are filed under. By default, a new one, or that of
            the journal.
        progress: Whether to show a progress bar.

    Examples:
        >>> device = qml.device("fockgrad.perceval", wires=2, backend="SLOS")
        >>> @qml.qnode(device)
        ... def coincidences(theta):
        ...     fg.FockState([1, 1], wires=[0, 1])
        ...     fg.Beamsplitter(theta, 0.0, wires=[0, 1])
        ...     return qml.expval(fg.FockProjector([1, 1], wires=[0, 1]))
        >>> print(f"{qml.grad(coincidences)(qml.numpy.array(0.3)):.6f}")  # -2 sin(4 theta)
        -1.864078
    """

    name = "fockgrad.perceval"

    def __init__(
        self,
        wires: WiresLike | None = None,
        backend: object = "SLOS",
        seed: Seed = "global",
        *,
        max_shots_per_call: int | None = None,
        max_total_shots: int | None = None,
        concurrent_jobs: int = 1,
        timeout: float | None = None,
        journal: str | os.PathLike[str] | None = None,
        job_group: str | None = None,
        progress: bool = False,
        shots: ShotsLike = None,
        **unknown: object,
    ) -> None:
        refuse_unknown_options(
            self.name,
            dict.fromkeys(unknown, "..."),  # A value may be a token.
            _OPTIONS,
            "A token belongs to the `backend`. Sources, loss, detectors and photon filters are "
            "operations.",
        )
        check_positive("concurrent_jobs", concurrent_jobs, "a positive integer", whole=True)
        if timeout is not None:
            timeout = check_positive("timeout", timeout, "a positive number of seconds, or None")
        max_shots_per_call = _shot_limit("max_shots_per_call", max_shots_per_call)
        max_total_shots = _shot_limit("max_total_shots", max_total_shots)
        if job_group is not None and not (isinstance(job_group, str) and job_group):
            raise FockgradError(f"`job_group` must be a name or None, but got {job_group!r}.")
        ledger = Ledger(_journal_path(journal), max_total_shots, job_group)
        ledger.load()
        super().__init__(wires, shots, seed)
        platform = platform_of(backend, timeout)
        if journal is not None and not platform.remote:
            warnings.warn(
                f"The `journal` records remote jobs, but {platform.label} is local. The file is "
                "neither written nor replayed.",
                stacklevel=3,
            )
            ledger = Ledger(None, max_total_shots, job_group)
        self._runner = Runner(
            platform, ledger, max_shots_per_call, concurrent_jobs, timeout, bool(progress)
        )

    def backend(self) -> PercevalBackend:
        return PercevalBackend(self._runner)
