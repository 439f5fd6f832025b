"""Calls to a remote platform that end in time, can be repeated, and give no secret away.

Perceval's `RemoteComputer` waits without a limit, takes a rejected token for a full queue, and
cannot rejoin a job by its id. So this module speaks to the computer's communication layer itself.
It is the only one that touches Perceval's private attributes on the remote path.

The exceptions of an HTTP client hold the request, and the token with it. None of them leaves this
module, not even as the cause of another: each becomes a `CallError` with a scrubbed text.
"""

import copy
import re
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from math import inf
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import unquote

import requests
from urllib3.exceptions import ConnectTimeoutError

from ...errors import FockgradError
from ...extras import require

if TYPE_CHECKING:
    import perceval as pcvl

T = TypeVar("T")

#: The first pause after a failed read, in seconds. Each further one is twice as long.
FIRST_RETRY_SECONDS = 0.1
MAX_RETRY_SECONDS = 15.0
#: How long a read is tried again if the device has no `timeout`.
OUTAGE_SECONDS = 60.0

_PAGE_SIZE, _MAX_PAGES = 100, 10
_TRY_AGAIN = (408, 409, 421, 423, 425, 429)
_OUT_OF_SERVICE = re.compile("maintenance|unreachable|unavailable|offline|decommissioned", re.I)
_CREDENTIALS = re.compile(r"(?<=://)([^/@\s]+)@")
_SIGNED = re.compile(r"([?&][\w-]*(?:signature|credential|token|key)=)[^&\s]+", re.I)


class OutOfTime(Exception):
    """The device's `timeout` has passed."""


class Deadline:
    """The moment at which a wait ends, `seconds` from now. With None it never does."""

    def __init__(self, seconds: float | None) -> None:
        self.seconds = seconds
        self._end = inf if seconds is None else time.monotonic() + seconds

    @property
    def left(self) -> float:
        """The seconds that are left."""
        return max(self._end - time.monotonic(), 0.0)

    def sleep(self, seconds: float) -> None:
        """Pause, and raise `OutOfTime` if that reaches the deadline."""
        time.sleep(min(seconds, self.left))
        if not self.left:
            raise OutOfTime

    def result(self, call: "Future[T]") -> T:
        """Return the result of `call`, or raise `OutOfTime` if it does not come in time."""
        while not wait([call], min(self.left, 1.0)).done:
            if not self.left:
                raise OutOfTime
        return call.result()


class CallError(Exception):
    """A call to the platform failed.

    Attributes:
        status: The HTTP status of the answer, or None if there was no answer to read.
        connected: False if the request cannot have reached the platform.
    """

    def __init__(self, text: str, status: int | None = None, connected: bool = True) -> None:
        super().__init__(text)
        self.status, self.connected = status, connected

    @property
    def transient(self) -> bool:
        """Whether the same call may work later."""
        return self.status is None or self.status >= 500 or self.status in _TRY_AGAIN

    @property
    def unauthorised(self) -> bool:
        """Whether the platform rejected the token."""
        return self.status in (401, 403)

    @property
    def without_effect(self) -> bool:
        """Whether it is certain that the platform did not act on the call."""
        answered_no = self.status is not None and self.status // 100 == 4
        return not self.connected or (answered_no and self.status not in (408, 409))


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _call_error(error: BaseException, text: str) -> CallError:
    """Find out what happened on the wire. Perceval's handlers each wrap that in their own way."""
    for link in _chain(error):
        if isinstance(link, requests.ConnectionError | requests.Timeout):
            # urllib3 counts a refused connection and an unknown host as kinds of this error.
            never = any(isinstance(cause, ConnectTimeoutError) for cause in _chain(link))
            return CallError(text, connected=not never)
        status = getattr(getattr(link, "response", None), "status_code", None)
        told = re.search(r"answered with status code (\d+)", str(link))
        if status := status or getattr(link, "status_code", None) or (told and told[1]):
            return CallError(text, int(status))
    return CallError(text)


def _secrets(holder: object) -> set[str]:
    """Return the tokens and passwords in the attributes of a handler, a layer or a session."""
    found = set()
    for name, value in getattr(holder, "__dict__", {}).items():
        texts = value.values() if isinstance(value, Mapping) else [value]
        for text in (text for text in texts if isinstance(text, str)):
            if re.search("token|secret|password|api_key|headers", name, re.I):
                found |= {text.strip(), text.removeprefix("Bearer ").strip()}
            for login in _CREDENTIALS.findall(text):
                found |= {login.split(":")[-1], unquote(login.split(":")[-1])}
        if name == "_rpc_handler":
            found |= _secrets(value)
    return {secret for secret in found if len(secret) > 3}


class Caller:
    """Makes calls with the credentials that `holder` has, and keeps them out of all messages."""

    def __init__(self, holder: object) -> None:
        self._holder = holder

    def scrub(self, text: object) -> str:
        """Return `text` without the token, or the login or signature in a URL."""
        text = _SIGNED.sub(r"\1***", _CREDENTIALS.sub("***@", str(text)))
        for secret in sorted(_secrets(self._holder), key=len, reverse=True):
            text = text.replace(secret, "***")
        return text

    def start(self, call: Callable[[], T]) -> "Future[T]":
        """Make `call` once, on a thread of its own, since some of Perceval's never time out."""
        future: Future[T] = Future()

        def work() -> None:
            try:
                future.set_result(call())
            except BaseException as error:
                text = self.scrub(f"{type(error).__name__}: {error}")[:1000]
                future.set_exception(_call_error(error, text))

        threading.Thread(target=work, name="fockgrad-remote", daemon=True).start()
        return future

    def retry(self, call: Callable[[], T], deadline: Deadline, seconds: float | None = None) -> T:
        """Make a `call` that is safe to repeat, with growing pauses while it fails transiently.

        It is repeated for `seconds`; by default until the deadline, or through a short outage.
        """
        patience = Deadline(seconds or (OUTAGE_SECONDS if deadline.seconds is None else None))
        pause, failure = FIRST_RETRY_SECONDS, ""
        try:
            while True:
                try:
                    return deadline.result(self.start(call))
                except CallError as error:
                    if not error.transient or not patience.left:
                        raise
                    failure = str(error)
                deadline.sleep(min(pause, patience.left))
                pause = min(2 * pause, MAX_RETRY_SECONDS)
        except OutOfTime:
            raise OutOfTime(failure) from None


class _Positions(list[int]):
    """A list of distinct numbers that finds one at once."""

    def __init__(self) -> None:
        self._positions: dict[object, int] = {}

    def append(self, item: int) -> None:
        self._positions[item] = len(self)
        super().append(item)

    def __contains__(self, item: object) -> bool:
        return item in self._positions

    def index(self, item: int, *_: object) -> int:
        return self._positions[item]


def _archived(value: object) -> str:
    """Return Perceval's archive of `value`, in linear time. Its own search is quadratic."""
    serialization = require("perceval.serialization", "perceval")
    archive = serialization.OutputArchive()
    if isinstance(getattr(archive, "ids", None), list):
        archive.ids = _Positions()
    serialization.Serialization.serialize(value, archive)
    return str(archive.to_text())


def _rpc_layer() -> Any:
    module = require("perceval.providers.rpc_based_communication_layer", "perceval")
    return module.RPCBasedCommunicationLayer


def computer_on(handler: object) -> "pcvl.RemoteComputer":
    """Return a computer on this very RPC handler. It calls the platform.

    Perceval's own conversion makes a new handler, and so loses a Scaleway session.
    """
    return require("perceval", "perceval").RemoteComputer(_rpc_layer()(handler))


def first_contact(holder: object, call: Callable[[], T], timeout: float | None) -> T:
    """Make a `call` that sets up a connection with the credentials of `holder`.

    It is repeated only briefly, since a wrong address is likelier here than an outage.
    """
    try:
        return Caller(holder).retry(call, Deadline(timeout), 20 * FIRST_RETRY_SECONDS)
    except (CallError, OutOfTime) as error:
        if isinstance(error, OutOfTime):
            what = f"did not answer within `timeout` = {timeout} s"
        else:
            what = "rejected the token" if error.unauthorised else "could not be reached"
        raise FockgradError(
            f"The platform of `backend` {what} ({error}). Check its name, URL and token."
        ) from None


class Connection(Caller):
    """The calls that jobs need, on one `RemoteComputer`. None of them is repeated here."""

    def __init__(self, computer: "pcvl.RemoteComputer") -> None:
        self._layer = computer._communication_layer
        self._handler: Any = getattr(self._layer, "_rpc_handler", None)
        super().__init__(self._layer)

    def address(self) -> str | None:
        """Return what `reconnect` needs, which is no token, proxy or login; or None.

        Perceval can archive the handlers of its own providers, but not a handler of the user's.
        """
        handler = copy.copy(self._handler)
        for name in ("url", "_url"):
            if isinstance(url := getattr(handler, "__dict__", {}).get(name), str):
                setattr(handler, name, _CREDENTIALS.sub("", url))
        if type(handler).__module__.startswith("perceval."):
            with suppress(Exception):
                return _archived(handler)
        return None

    @property
    def lacks_session(self) -> bool:
        """Whether the provider needs a session, and none has been started."""
        return getattr(self._handler, "_session_id", "") is None

    def outage(self) -> str | None:
        """Return the platform's status if that says it is out of service."""
        if self._handler is None:
            statuses = [self._layer.get_remote_status()]
        else:  # The layer would give an old status, and hide a rejected token.
            details = self._handler.fetch_platform_details()
            statuses = [details.get("status"), details.get("availability")]
        return next((self.scrub(s) for s in statuses if _OUT_OF_SERVICE.search(str(s))), None)

    def has_room(self) -> bool:
        """Say whether the user's queue takes another job."""
        if hasattr(self._handler, "get_job_availability"):
            queue = self._handler.get_job_availability()
            return bool(queue["num_jobs_in_queue"] < queue["max_jobs_in_queue"])
        return bool(self._layer.get_availability() > 0)

    def submission(self, payload: Mapping[str, object]) -> Callable[[], str | int]:
        """Serialise a job, and return the call that submits it and gives its id.

        Serialising can take seconds, or fail. Neither should leave a doubt whether the job left.
        """
        if type(self._layer).send is not _rpc_layer().send:
            return partial(self._layer.send, dict(payload))
        layer = copy.copy(self._layer)
        layer._serialize = _archived
        layer._rpc_handler = SimpleNamespace(name=layer.name, create_job=lambda request: request)
        return partial(self._handler.create_job, layer.send(dict(payload)))

    def find(self, name: str) -> str | None:
        """Return the id of the job with this name, if the platform lists it among its latest.

        Perceval cannot search for a job, but Scaleway's API lists those of a project.
        """
        handler = self._handler
        if not hasattr(handler, "_project_id"):
            return None
        query = {"project_id": handler._project_id, "order_by": "created_at_desc"}
        for page in range(1, _MAX_PAGES + 1):
            answer = requests.get(
                f"{handler.url}/qaas/v1alpha1/jobs",
                query | {"page": page, "page_size": _PAGE_SIZE},
                headers=handler.headers,
                proxies=handler.proxies,
                timeout=MAX_RETRY_SECONDS,
            )
            answer.raise_for_status()
            jobs = answer.json()["jobs"]
            found = next((job["id"] for job in jobs if job.get("name") == name), None)
            if found or len(jobs) < _PAGE_SIZE:
                break
        return found

    def status(self, remote_id: str | int) -> "pcvl.ExecutionStatus":
        """Return a job's status. One that says nothing is a failed read."""
        status = self._layer.get_job_status(remote_id)
        if status is None or status.unknown:
            raise ValueError(f"the job's status is {status or 'not available'}")
        return status

    def results(self, remote_id: str | int) -> Mapping[str, object]:
        """Return the reply of a finished job."""
        return self._layer.get_results(remote_id) or {}

    def cancel(self, remote_id: str | int) -> None:
        """Ask the platform to stop a job, without asking for its status first."""
        self._layer.cancel(remote_id)


def reconnect(name: str, address: str | None, timeout: float | None) -> "pcvl.RemoteComputer":
    """Connect an unpickled device to its `address`, with the token in Perceval's configuration."""
    if address is None:
        raise FockgradError(
            f"This device was unpickled without its connection to {name!r}, which is not one of "
            "Perceval's own and may hold a secret. Make the device again."
        )
    pcvl = require("perceval", "perceval")
    configs = {"QuandelaRPCHandler": pcvl.RemoteConfig, "ScalewayRPCHandler": pcvl.ScalewayConfig}
    config = next((kind for tag, kind in configs.items() if tag in address), pcvl.KipuConfig)()
    token = config.get_token()
    if not token and not isinstance(config, pcvl.KipuConfig):  # Kipu has a login of its own.
        raise FockgradError(
            f"This device was unpickled, and a pickle holds no token for {name!r}. Set the "
            f"environment variable {config.get_token_env_var()}, call "
            f"`pcvl.{type(config).__name__}.set_token`, or make the device again."
        )
    deserialize = require("perceval.serialization", "perceval").deserialize
    holder = SimpleNamespace(token=token, proxies=config.get_proxies())
    return first_contact(holder, lambda: computer_on(deserialize(address)), timeout)
