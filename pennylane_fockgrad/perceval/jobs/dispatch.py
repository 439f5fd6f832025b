"""Seeing the jobs of one request through, from submission to result, without paying twice.

Reads are repeated when they fail. A submission is repeated only if the platform cannot have
accepted it. Whatever ends a request early, its finished jobs stay in the ledger for the next try,
and the error names the jobs that are still on the platform.
"""

import json
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from ...errors import FockgradError
from .connection import CallError, Connection, Deadline, OutOfTime
from .job import BadReply, Job
from .ledger import Entry, Ledger

#: The pause between polls grows from the first of these to the second, in seconds.
POLL_SECONDS = (0.02, 2.0)
#: After a timeout or Ctrl-C, the seconds to wait for a pending id, and then for cancellations.
GRACE_SECONDS = 2.0
#: How often a submission is made while the platform turns it away for the moment.
MAX_SUBMISSIONS = 8
#: How often a job is asked for while the platform does not know it, or gives no usable reply.
MAX_READS = 5


@dataclass(eq=False)
class _Task:
    """A job of this request, and how far it has come."""

    job: Job
    digest: str
    entry: Entry | None
    rejoined: bool  # Whether an earlier request sent it.
    progress: float = 0.0
    queued: bool = False  # Whether it had not begun to run when it was last seen.
    finished: bool = False  # Whether the platform is done with it.
    refusals: int = 0
    misreads: int = 0


def _label(entry: Entry) -> str:
    return f"{entry.name} (id: {entry.remote_id})"


def _note(text: str, tasks: Sequence[_Task]) -> str:
    """Return a sentence that names the jobs of `tasks`, or nothing if there are none."""
    labels = ", ".join(_label(task.entry) for task in tasks if task.entry)
    return labels and f" {text}: {labels}."


@dataclass
class Dispatch:
    """One request to a remote platform.

    Attributes:
        platform: The platform's name.
        connection: The way to it.
        ledger: The device's account.
        submission: Gives the call that sends a job, from the job, its name and its group.
        concurrent_jobs: How many jobs may be open at once.
        timeout: The seconds that the whole request may take.
        report: Is told the share of the request's shots that is done.
    """

    platform: str
    connection: Connection
    ledger: Ledger
    submission: Callable[[Job, str, str], Callable[[], str | int]]
    concurrent_jobs: int
    timeout: float | None
    report: Callable[[float], None]

    def __post_init__(self) -> None:
        self._name = f"Perceval's `backend` {self.platform!r}"
        self._deadline = Deadline(self.timeout)
        self._unsent: deque[_Task] = deque()
        self._open: list[_Task] = []
        self._doing = "starting"

    def run(self, jobs: Sequence[Job]) -> list[Entry]:
        """Return the ledger's entry for each job, with its results."""
        digests = [job.digest(self.platform) for job in jobs]
        with self.ledger.opened():
            found = zip(jobs, digests, self.ledger.find(digests))
            tasks = [_Task(job, digest, entry, entry is not None) for job, digest, entry in found]
            try:
                for task in tasks:
                    self._take_up(task)
                self._check_budget()
                self._work(tasks)
            except (FockgradError, CallError, OutOfTime) as error:
                explained = self._explained(error)
            except BaseException as error:  # Such as Ctrl-C, whose message nobody reads.
                _, left = self._settle(stop=isinstance(error, KeyboardInterrupt))
                if left:
                    warnings.warn(f"A request to {self._name} was cut short.{left}", stacklevel=2)
                raise
            else:
                entries = [task.entry for task in tasks if task.entry]
                self.ledger.use(entries)
                return entries
        raise explained  # Out here it has no context, which could hold a reply with the token.

    def _take_up(self, task: _Task) -> None:
        if task.entry is None:
            self._unsent.append(task)
        elif task.entry.results is not None:
            self._accept(task, task.entry)
        elif task.entry.remote_id is not None:
            self._open.append(task)
        elif (remote_id := self._search(task.entry)) is not None:
            self._open.append(task)
            self.ledger.sent(task.entry, remote_id)
        else:
            raise FockgradError(self._in_doubt(task.entry, "its id was never recorded"))

    def _search(self, entry: Entry) -> str | None:
        """Return the id of a job in doubt, if the platform can tell. None proves nothing."""
        with suppress(CallError, OutOfTime):
            find = partial(self.connection.find, entry.name)
            return self.connection.retry(find, self._deadline, GRACE_SECONDS)
        return None

    def _check_budget(self) -> None:
        self.ledger.check_budget(sum(task.job.shots for task in self._unsent), "This request")

    def _work(self, tasks: Sequence[_Task]) -> None:
        total, pause = sum(task.job.shots for task in tasks), POLL_SECONDS[0]
        while True:
            before = len(self._open), len(self._unsent)
            for task in list(self._open):
                self._poll(task)
            self.report(sum(task.progress * task.job.shots for task in tasks) / total)
            while self._unsent and len(self._open) < self.concurrent_jobs and self._may_send():
                self._submit(self._unsent[0])
            if not self._open and not self._unsent:
                return
            moved = before != (len(self._open), len(self._unsent))
            pause = POLL_SECONDS[0] if moved else min(1.5 * pause, POLL_SECONDS[1])
            self._deadline.sleep(pause)

    def _may_send(self) -> bool:
        if self.connection.lacks_session:
            raise FockgradError(
                f"{self._name} has no session. Run the circuit inside `with session:` or "
                "`with computer.acquire():`."
            )
        self._doing = "checking for service, and for room in the queue"
        if outage := self.connection.retry(self.connection.outage, self._deadline):
            raise FockgradError(
                f"{self._name} has the status {outage!r}, so no job was added. Run the program "
                "again when it is available."
            )
        try:
            return self.connection.retry(self.connection.has_room, self._deadline)
        except CallError as error:
            if error.status == 404:  # This platform does not tell, so the submission will.
                return True
            raise

    def _submit(self, task: _Task) -> None:
        """Send the job once. It stays among the unsent if it was turned away for the moment."""
        self._doing = "sending a job"
        name = self.ledger.new_name()
        submit = self.submission(task.job, name, self.ledger.job_group)
        if not self._deadline.left:
            raise OutOfTime
        entry = self.ledger.sending(name, self.platform, task.digest, task.job.shots)
        task.entry, task.rejoined, task.misreads = entry, False, 0
        task.queued, task.finished = True, False
        call = self.connection.start(submit)
        try:
            if (remote_id := self._deadline.result(call)) is None:
                raise CallError("it holds no id")
        except CallError as error:
            if not error.without_effect:
                if (found := self._search(entry)) is not None:
                    return self._opened(entry, found)
                raise FockgradError(
                    self._in_doubt(entry, f"the answer was lost: {error}")
                ) from None
            self.ledger.refused(entry, str(error))
            task.refusals += 1
            if not error.transient or task.refusals == MAX_SUBMISSIONS:
                raise
            self._deadline.sleep(POLL_SECONDS[0] * 3**task.refusals)
        except BaseException as error:
            if self._answered_late(entry, call):
                raise
            if isinstance(error, OutOfTime):
                why = f"no answer came within `timeout` = {self.timeout} s"
                raise FockgradError(self._in_doubt(entry, why)) from None
            warnings.warn(self._in_doubt(entry, "the program was interrupted"), stacklevel=2)
            raise
        else:
            self._opened(entry, remote_id)

    def _opened(self, entry: Entry, remote_id: str | int) -> None:
        self._open.append(self._unsent.popleft())
        self.ledger.sent(entry, remote_id)

    def _answered_late(self, entry: Entry, call: "Future[str | int]") -> bool:
        """Wait a little longer for a job's id, without which it cannot be cancelled."""
        if not wait([call], GRACE_SECONDS).done or call.exception() or call.result() is None:
            return False
        self._opened(entry, call.result())
        return True

    def _in_doubt(self, entry: Entry, why: str) -> str:
        """Describe a job that may have been accepted. Only a journal goes on remembering it."""
        text = (
            f"The job {entry.name} may have been accepted by {self._name}, but {why}. It was not "
            f"sent again. Look for that name on the platform, in the group {self.ledger.job_group}"
        )
        if self.ledger.journal is None:
            self.ledger.failed(entry, why)
            return f"{text}, and cancel the job if it is there, before you run the circuit again."
        line = {"event": "sent", "job": entry.name, "id": "ITS ID"}
        return (
            f"{text}. If it is there, add this line to {self.ledger.journal.path}:\n"
            f"{json.dumps(line)}\nIf it is not, add this one:\n"
            f"{json.dumps({'event': 'refused', 'job': entry.name})}\nThen run the program again."
        )

    def _poll(self, task: _Task) -> None:
        entry, connection = task.entry, self.connection
        assert entry is not None and entry.remote_id is not None
        self._doing = f"waiting for the job {_label(entry)}"
        try:
            status = connection.retry(partial(connection.status, entry.remote_id), self._deadline)
            task.progress, task.finished = min(max(status.progress, 0.0), 1.0), status.completed
            task.queued = status.waiting
            if status.failed:
                reason = status.stop_message or "no reason given"
                self._fail(task, entry, f"ended as {status}: {reason}")
            elif status.success:
                self._doing = f"fetching the results of the job {_label(entry)}"
                read = partial(connection.results, entry.remote_id)
                self.ledger.received(entry, task.job.read(connection.retry(read, self._deadline)))
                self._open.remove(task)
                self._accept(task, entry)
        except (BadReply, CallError) as error:
            if isinstance(error, CallError) and error.status not in (404, 410):
                raise
            # A new job, or a new result, may not have reached all of the platform's servers yet.
            task.misreads += 1
            if task.misreads < MAX_READS:
                self._deadline.sleep(POLL_SECONDS[0] * 3**task.misreads)
            elif isinstance(error, BadReply):
                self._fail(task, entry, str(error))
            else:
                self._open.remove(task)
                raise FockgradError(self._unknown(entry, error)) from None

    def _unknown(self, entry: Entry, error: CallError) -> str:
        text = f"{self._name} does not know the job {_label(entry)}: {error}."
        if self.ledger.journal is None:
            self.ledger.failed(entry, str(error))
            return f"{text} Run the circuit again."
        return (
            f"{text} Check that the URL and the account are those of the earlier run. If the job "
            f"is gone, add this line to {self.ledger.journal.path}, and it will be sent anew:\n"
            f"{json.dumps({'event': 'failed', 'job': entry.name})}\n"
        )

    def _accept(self, task: _Task, entry: Entry) -> None:
        try:
            task.job.check(entry.results or [])
            task.progress = 1.0
        except BadReply as error:
            self._fail(task, entry, str(error))

    def _fail(self, task: _Task, entry: Entry, reason: str) -> None:
        """Give up on a job. One of an earlier request is replaced, since this is the next try."""
        reason = self.connection.scrub(reason)[:1000]
        self.ledger.failed(entry, reason)
        if task in self._open:
            self._open.remove(task)
        text = f"A job on {self._name} {reason}. That is the job {_label(entry)}"
        if not task.rejoined:
            raise FockgradError(f"{text}, and nothing of it was used. Run the program again.")
        task.entry, task.progress = None, 0.0
        self._unsent.append(task)
        self._check_budget()
        warnings.warn(f"{text} of an earlier try, so it is sent anew.", stacklevel=2)

    def _cancel(self, tasks: Sequence[_Task]) -> list[_Task]:
        """Cancel the jobs of `tasks`, and return those for which that worked."""
        grace, connection, calls, cancelled = Deadline(GRACE_SECONDS), self.connection, {}, []
        for task in tasks:
            if task.entry and task.entry.remote_id is not None:
                cancel = partial(connection.cancel, task.entry.remote_id)
                calls[task] = connection.start(partial(connection.retry, cancel, grace))
        for task, call in calls.items():
            with suppress(CallError, OutOfTime):
                grace.result(call)
                cancelled.append(task)
        return cancelled

    def _settle(self, stop: bool) -> tuple[str, str]:
        """Cancel or leave each open job. Returns sentences on the cancelled ones, and on the rest.

        A journal lets the next run rejoin a job. So with one, jobs are cancelled only if the user
        wants to `stop`, and never once they have begun, since those shots are paid for.
        """
        running = [task for task in self._open if not task.finished]
        unread = [task for task in self._open if task.finished]
        unwanted = [task for task in running if not self.ledger.journal or (stop and task.queued)]
        cancelled = self._cancel(unwanted)
        stuck = [task for task in unwanted if task not in cancelled]
        left = [task for task in running if task not in unwanted]
        return _note("These jobs were cancelled", cancelled), (
            _note("These jobs could not be cancelled, and may still run", stuck)
            + _note("These jobs were not cancelled, since the next run rejoins them", left)
            + _note("These jobs have results on the platform", unread)
        )

    def _explained(self, error: Exception) -> FockgradError:
        """Settle the open jobs after `error`, and return the error that the user gets."""
        if isinstance(error, OutOfTime):
            last = f" The last failure was {error}." if str(error) else ""
            text = (
                f"{self._name} was not done after `timeout` = {self.timeout} s, while "
                f"{self._doing}.{last} Raise `timeout`, or try when the platform is free."
            )
        elif isinstance(error, CallError) and error.unauthorised:
            text = (
                f"{self._name} rejected the token (HTTP {error.status}) while {self._doing}: "
                f"{error}. Check that the token is valid, and that its account has credit."
            )
        elif isinstance(error, CallError):
            text = f"{self._name} failed while {self._doing}: {error}. Run the program again."
        else:
            text = str(error)
        text += "".join(self._settle(stop=isinstance(error, OutOfTime)))
        return (type(error) if isinstance(error, FockgradError) else FockgradError)(text)
