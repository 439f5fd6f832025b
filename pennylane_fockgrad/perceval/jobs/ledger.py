"""What a device has spent, and the jobs whose results it has not used yet.

Every event of a remote job passes through the ledger, which writes it to the journal if there is
one. A request first looks here for jobs that are already paid for: those of an earlier run of the
program, and those of a request that ended in an error. Each of them serves one request only.
"""

import threading
import uuid
import warnings
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from weakref import WeakValueDictionary

import numpy as np

from ...errors import LimitError
from .job import Counts
from .journal import Journal, Record

_LOCAL = "local"


@dataclass(eq=False)
class Entry:
    """One submission of a job.

    Attributes:
        name: The job's name, which is unique.
        digest: The fingerprint of what it runs.
        shots: Its shots.
        remote_id: The platform's id for it. While that is None, it may or may not have arrived.
        results: The counts of each iteration, once they are here.
    """

    name: str
    digest: str
    shots: int
    remote_id: str | int | None = None
    results: list[Counts] | None = None


def _stored(counts: Counts) -> Record:
    return {
        "modes": counts.readings.shape[1],
        "readings": counts.readings.tolist(),
        "counts": counts.counts.tolist(),
        "performance": counts.performance,
    }


def _restored(stored: Record) -> Counts:
    counts, performance = np.array(stored["counts"], np.int64), stored.get("performance")
    readings = np.array(stored["readings"], np.int16).reshape(len(counts), stored["modes"])
    return Counts(readings, counts, None if performance is None else float(performance))


_LIVING: "WeakValueDictionary[str, Ledger]" = WeakValueDictionary()


class Ledger:
    """The account of a device, which its copies share.

    Args:
        path: The journal's file, or None for no journal.
        max_total_shots: The most shots to spend, those in the journal included.
        job_group: The group of the jobs. By default, the journal's or else a new one.
    """

    def __init__(
        self, path: Path | None, max_total_shots: int | None, job_group: str | None
    ) -> None:
        self.journal = None if path is None else Journal(path)
        self.max_total_shots, self._job_group = max_total_shots, job_group
        self._identity = uuid.uuid4().hex
        self._new_group = f"fockgrad-{datetime.now(UTC):%Y%m%d-%H%M}-{self._identity[:4]}"
        self._shots: dict[str, int] = {}  # Of every job, by its name.
        self._used: set[str] = set()
        self._waiting: dict[str, Entry] = {}  # The jobs that are neither used nor failed.
        self._inherited: set[str] | None = None  # Those of earlier runs, once the journal is read.
        self._superseded = False
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[object, ...]:
        _LIVING[self._identity] = self
        options = self.journal and self.journal.path, self.max_total_shots, self.job_group
        return _unpickled, (self._identity, options, dict(self._shots), set(self._used))

    @property
    def job_group(self) -> str:
        """The name of the group that jobs are filed under."""
        stored = self.journal.job_group if self.journal else None
        return self._job_group or stored or self._new_group

    @property
    def spent(self) -> int:
        """The shots of all the jobs that the platform may have accepted."""
        self.load()
        return sum(self._shots.values())

    def load(self) -> None:
        """Read the earlier runs from the journal, unless that has been done."""
        with self._lock:
            if self._inherited is None:
                if self.journal:
                    self._apply_stored(self.journal, self.journal.read())
                self._inherited = set(self._waiting)

    def _apply_stored(self, journal: Journal, records: Iterable[Record]) -> None:
        for record in records:
            try:
                self._apply(record)
            except (KeyError, TypeError, ValueError, OverflowError):
                raise journal.damaged(f"in a record of the job {record['job']!r}") from None

    def _apply(self, record: Record) -> None:
        event, name = record["event"], record["job"]
        if event == "sending":
            self._shots[name] = record["shots"]
            if name not in self._used:
                self._waiting[name] = Entry(name, record["digest"], record["shots"])
        elif name not in self._shots:
            raise KeyError(name)
        elif event in ("refused", "failed"):
            self._waiting.pop(name, None)
            self._shots[name] *= event == "failed"
        elif (entry := self._waiting.get(name)) and event == "sent":
            entry.remote_id = record["id"]
        elif entry:
            entry.results = list(map(_restored, record["circuits"]))

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Hold the ledger and its journal for one request."""
        with self._lock, self.journal.locked() if self.journal else nullcontext():
            self.load()
            if journal := self.journal:
                # A user may have settled a job by hand. Only another run adds jobs or results.
                records = journal.read()
                self._superseded |= any(r["event"] in ("sending", "result") for r in records)
                if self._superseded:
                    raise journal.error(
                        "has been written by another process or device since this device was "
                        "made, so nothing was sent. Give each its own file, or make the device "
                        "again to resume."
                    )
                self._apply_stored(journal, records)
                journal.mend()
            yield

    def check_budget(self, shots: int, what: str) -> None:
        """Refuse `what` if it needs more new `shots` than `max_total_shots` leaves."""
        limit = self.max_total_shots
        if limit is not None and shots > 0 and self.spent + shots > limit:
            stored = ", counting those in the `journal`" if self.journal else ""
            raise LimitError(
                f"{what} needs {shots} more shots, but `max_total_shots` = {limit} leaves "
                f"{max(limit - self.spent, 0)}: {self.spent} are spent{stored}. None of them were "
                "sent. Take fewer `shots`, or raise `max_total_shots`."
            )

    @property
    def prepaid(self) -> int:
        """The shots of the jobs that were sent and can still serve a request."""
        self.load()
        return sum(entry.shots for entry in self._waiting.values())

    def spend_locally(self, shots: int) -> None:
        """Count shots that no remote job takes, if the budget allows them."""
        with self._lock:
            self.check_budget(shots, "This request")
            self._shots[_LOCAL] = self._shots.get(_LOCAL, 0) + shots

    def find(self, digests: Sequence[str]) -> list[Entry | None]:
        """Return the oldest unused job for each digest, or None where a new one is needed."""
        queues: dict[str, deque[Entry]] = defaultdict(deque)
        for entry in self._waiting.values():
            queues[entry.digest].append(entry)
        found = [queues[digest].popleft() if queues[digest] else None for digest in digests]
        passed = {entry.name for queue in queues.values() for entry in queue}
        if self.journal and None in found and (left := passed & (self._inherited or set())):
            self._inherited = set()  # One warning is enough.
            warnings.warn(
                f"The program asks for a job that is not in the `journal` "
                f"{str(self.journal.path)!r}, although {len(left)} job(s) there are unused. So "
                "it has left the earlier run, and pays for new jobs. To resume, keep the "
                "circuit, the shots, the device's options and every seed as they were.",
                stacklevel=2,
            )
        return found

    def use(self, entries: Iterable[Entry]) -> None:
        """Note that these jobs have served their request, so that they serve no other."""
        for entry in entries:
            self._used.add(entry.name)
            del self._waiting[entry.name]

    def give_back(self, entries: Iterable[Entry]) -> None:
        """Undo `use`, for jobs whose request failed afterwards."""
        with self._lock:
            for entry in entries:
                self._used.remove(entry.name)
                self._waiting[entry.name] = entry

    def _record(self, event: str, name: str, **fields: object) -> None:
        record = {"event": event, "job": name, **fields}
        self._apply(record)
        if self.journal:
            self.journal.append(record, self.job_group)

    def new_name(self) -> str:
        """Return a name for the next job, which no other job has."""
        return f"fockgrad-{len(self._shots) + 1:04d}-{uuid.uuid4().hex[:8]}"

    def sending(self, name: str, platform: str, digest: str, shots: int) -> Entry:
        """Record a job before it leaves, so that a crash cannot hide it."""
        record: Record = {"event": "sending", "job": name, "platform": platform}
        record |= {"digest": digest, "shots": shots}
        if self.journal:  # First, so that a job that cannot be recorded is not counted.
            self.journal.append(record, self.job_group)
        self._apply(record)
        return self._waiting[name]

    def sent(self, entry: Entry, remote_id: str | int) -> None:
        """Record the id that the platform gave a job."""
        self._record("sent", entry.name, id=remote_id)

    def refused(self, entry: Entry, reason: str) -> None:
        """Record that the platform did not accept a job, which so costs nothing."""
        self._record("refused", entry.name, reason=reason)

    def received(self, entry: Entry, results: Sequence[Counts]) -> None:
        """Record a job's results."""
        self._record("result", entry.name, circuits=list(map(_stored, results)))

    def failed(self, entry: Entry, reason: str) -> None:
        """Record that a job will give no result that can be used."""
        self._record("failed", entry.name, reason=reason)


def _unpickled(
    identity: str,
    options: tuple[Path | None, int | None, str],
    shots: dict[str, int],
    used: set[str],
) -> Ledger:
    """Return the ledger itself if it still lives, or else one that goes on from where it was."""
    if (ledger := _LIVING.get(identity)) is None:
        ledger = _LIVING[identity] = Ledger(*options)
        ledger._identity, ledger._shots, ledger._used = identity, shots, used
    return ledger
