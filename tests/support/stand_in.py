"""A stand-in for Quandela's and Scaleway's clouds, which Perceval's own client calls over HTTP.

It listens on 127.0.0.1 only. Its worker is Perceval's stock path: the payload is deserialised,
updated, applied to a `SimulatedComputer` and executed. Tests steer it through its attributes.
"""

import json
import re
import sys
import threading
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

import numpy as np
import perceval as pcvl
from perceval.runtime.platform_specs import serialize_specs_backward_compatibility
from perceval.serialization import deserialize, serialize

TOKEN = "dummy-token-0123456789"
QPU_NOISE = {"transmittance": 0.06, "g2": 0.01, "indistinguishability": 0.92}

#: Faults, besides an HTTP status: close the connection, or never answer. With "late", the request
#: takes effect first. `("late", 502)` takes effect and then answers with that status.
DROP, HANG, LATE = "drop", "hang", "late"

_ROUTES = [
    ("GET", r"/api/platforms?/[^/]+(?:/processor)?", "platform"),
    ("GET", r"/api/jobs/availability", "room"),
    ("POST", r"/api/job", "create"),
    ("GET", r"/api/job/status/(.+)", "status"),
    ("GET", r"/api/job/result/(.+)", "result"),
    ("POST", r"/api/job/cancel/(.+)", "cancel"),
    ("GET", r"/qaas/v1alpha1/platforms\?.*", "platform"),
    ("POST", r"/qaas/v1alpha1/sessions", "start"),
    ("POST", r"/qaas/v1alpha1/sessions/(.+)/terminate", "stop"),
    ("POST", r"/qaas/v1alpha1/jobs", "create"),
    ("GET", r"/qaas/v1alpha1/jobs\?(.*)", "list"),
    ("GET", r"/qaas/v1alpha1/jobs/([^/]+)", "status"),
    ("GET", r"/qaas/v1alpha1/jobs/(.+)/results", "result"),
    ("POST", r"/qaas/v1alpha1/jobs/(.+)/cancel", "cancel"),
]


@dataclass
class Job:
    """A job as the server received it. `payload` is in the client's own version."""

    id: str
    name: str
    group: str | None
    payload: dict
    computation: object = None
    status: str = "waiting"
    message: str = ""
    result: dict = field(default_factory=dict)
    fetched: bool = False

    @property
    def shots(self):
        """The shots of each iteration."""
        default = self.computation.parameters["max_shots"]
        iterations = getattr(self.computation, "iterations", None) or [{}]
        return [iteration.get("max_shots", default) for iteration in iterations]


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length") or 0))
        answer = self.server.stand_in.answer(self.command, self.path, self.headers, body)
        if answer is not None:
            text = json.dumps(answer[1]).encode()
            self.send_response(answer[0])
            self.send_header("Content-Length", str(len(text)))
            self.end_headers()
            self.wfile.write(text)

    do_POST = do_GET

    def log_message(self, *_):
        pass


class _Server(ThreadingHTTPServer):
    def handle_error(self, request, address):
        if not isinstance(sys.exception(), ConnectionError):  # A client may give up, or be killed.
            super().handle_error(request, address)


class StandIn:
    """One platform, as a context manager that serves it.

    Args:
        qpu: Whether it acts as hardware, with its own noise, click detectors and dark counts.
        version: The payload version that it announces: 1 (up to Perceval 1.2) or 2.
        backend: The worker's simulator.
        commands: The commands that it announces.
        constraints: Its limits. It turns away a job with more shots than "max_sample_count".
        noise: Noise that it applies whatever a job says. A QPU's is `QPU_NOISE` by default.
        dark_counts: The probability that a detector fires by itself, for each shot.
        jitter: The relative scatter of the `global_perf` that it reports.

    Attributes:
        jobs: Every job that it accepted.
        faults: For each route, a list of what to do in place of the next answers. None is no fault.
        held: The numbers of the jobs that stay in the queue.
        slow: The numbers of those that start, and go on running.
        endings: The status that a job ends with in place of "completed", by its number.
        edits: A function that changes a job's result in place, by its number.
    """

    def __init__(
        self,
        qpu=False,
        version=2,
        backend="SLOS",
        commands=("probs", "samples", "sample_count"),
        constraints=None,
        noise=None,
        dark_counts=0.0,
        jitter=0.0,
    ):
        self.qpu, self.version, self.backend, self.commands = qpu, version, backend, commands
        self.constraints, self.dark_counts, self.jitter = constraints or {}, dark_counts, jitter
        self.noise = noise or (QPU_NOISE if qpu else None)
        self.name = "qpu:stand-in" if qpu else "sim:stand-in"
        self.token, self.status, self.queue_size = TOKEN, "available", 100
        self.jobs, self.sessions, self.calls, self.most_open = [], set(), Counter(), 0
        self.faults, self.held, self.endings, self.edits = defaultdict(list), set(), {}, {}
        self.slow = set()
        self._rng, self._lock = np.random.default_rng(0), threading.Lock()
        self._closing = threading.Event()

    def __enter__(self):
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.stand_in = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=[0.005], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._server.shutdown()
        self._server.server_close()

    # Perceval's clients, each with an explicit address and the dummy token.

    def computer(self):
        return pcvl.RemoteComputer(pcvl.QuandelaCommunicationLayer(self.name, TOKEN, self.url, {}))

    def processor(self):
        return pcvl.RemoteProcessor(self.name, TOKEN, self.url, {})

    def session(self):
        return pcvl.QuandelaSession(self.name, TOKEN, self.url)

    def scaleway_session(self):
        return pcvl.ScalewaySession(self.name, "project", TOKEN, url=self.url)

    def scaleway_computer(self):
        layer = pcvl.ScalewayCommunicationLayer(self.name, "project", TOKEN, url=self.url)
        return pcvl.RemoteComputer(layer)

    # The web API.

    def answer(self, method, path, headers, body):
        """Return (HTTP status, JSON), or None to close the connection."""
        route, match = next(
            (route, match)
            for verb, pattern, route in _ROUTES
            if verb == method and (match := re.fullmatch(pattern, path))
        )
        given = headers.get("X-Auth-Token") or headers.get("Authorization", "")
        with self._lock:
            self.calls[route] += 1
            if given.removeprefix("Bearer ") != self.token:
                return 401, {"error": f"The token {given} is not known."}
            fault = self.faults[route].pop(0) if self.faults[route] else None
            if fault is None or isinstance(fault, tuple):
                arguments = match.groups() or ([json.loads(body)] if body else [])
                answer = getattr(self, f"_{route}")(path.startswith("/qaas"), *arguments)
        if fault is None:
            return answer
        fault = fault[1] if isinstance(fault, tuple) else fault
        if fault == HANG:
            self._closing.wait()
        if isinstance(fault, dict):
            return 200, fault
        return (fault, {"error": f"A fault for {given}."}) if isinstance(fault, int) else None

    def _platform(self, scaleway):
        specs = pcvl.PlatformSpecs(constraints=self.constraints)
        specs.available_commands = list(self.commands)
        if self.version == 2:
            specs.commands = [getattr(pcvl.CommandFactory, name) for name in self.commands]
        if self.qpu:
            specs.architecture = pcvl.Experiment(8)
            for mode in range(8):
                specs.architecture.add(mode, pcvl.Detector.threshold())
        specs, kind = (
            serialize_specs_backward_compatibility(specs),
            "qpu" if self.qpu else "simulator",
        )
        if scaleway:
            details = {"id": "platform", "availability": self.status, "metadata": json.dumps(specs)}
            return 200, {"platforms": [details | {"type": kind}]}
        return 200, {"status": self.status, "type": kind, "specs": specs, "perfs": {}}

    def _room(self, _):
        waiting = sum(job.status == "waiting" for job in self.jobs)
        return 200, {"max_jobs_in_queue": self.queue_size, "num_jobs_in_queue": waiting}

    def _start(self, _, body):
        self.sessions.add(session := f"session-{self.calls['start']}")
        return 200, {"id": session}

    def _stop(self, _, session):
        self.sessions.discard(session)
        return 200, {}

    def _create(self, scaleway, body):
        if scaleway and body["session_id"] not in self.sessions:
            return 400, {"error": "The session is not running."}
        payload = json.loads(body["circuit"]["percevalCircuit"]) if scaleway else body["payload"]
        name, group = body["name" if scaleway else "job_name"], body.get("job_group_name")
        job = Job(f"id-{len(self.jobs)}", name, group, deserialize(payload))
        assert ("computation" in job.payload) == (self.version == 2)
        worker = pcvl.SimulatedComputer(self.backend)
        updated = pcvl.PayloadUpdater.update_payload(job.payload, worker)
        job.computation = pcvl.PayloadGenerator.get_computation(updated)
        if sum(job.shots) > self.constraints.get("max_sample_count", np.inf):
            return 400, {"error": "Too many samples."}
        job.run = lambda: self._work(worker, updated, job.computation)
        self.jobs.append(job)
        self.most_open = max(self.most_open, sum(not job.fetched for job in self.jobs))
        return 200, {"id" if scaleway else "job_id": job.id}

    def _list(self, _, query):
        query = dict(parse_qsl(query))
        assert (query["project_id"], query["order_by"]) == ("project", "created_at_desc")
        page, size = int(query["page"]), int(query["page_size"])
        jobs = [{"id": job.id, "name": job.name} for job in reversed(self.jobs)]
        return 200, {"total_count": len(jobs), "jobs": jobs[(page - 1) * size : page * size]}

    def _find(self, job_id):
        return next(((k, job) for k, job in enumerate(self.jobs) if job.id == job_id), (0, None))

    def _status(self, scaleway, job_id):
        number, job = self._find(job_id)
        if job is None:
            return 404, {"error": "No such job."}
        if job.status == "waiting" and number not in self.held:
            job.status = "running"
        if job.status == "running" and number not in self.slow:
            job.status, job.message = self.endings.get(number, "completed"), f"laser off {TOKEN}"
            try:
                job.result = job.run()
                self.edits.get(number, id)(job.result)
            except Exception as error:
                job.status, job.message = "error", repr(error)
        if scaleway:
            status, time = job.status.replace("canceled", "cancelled"), "2025-01-01T00:00:00Z"
            times = {"created_at": time, "started_at": time}
            return 200, {"status": status, "progress_message": job.message, **times}
        times = {"creation_datetime": 1.0, "start_time": 1.0, "duration": 1}
        messages = {"progress_message": "", "status_message": job.message}
        return 200, {"status": job.status, "progress": 1.0, **times, **messages}

    def _result(self, scaleway, job_id):
        _, job = self._find(job_id)
        job.fetched, text = True, json.dumps(serialize(job.result))
        return 200, {"job_results": [{"result": text}]} if scaleway else {"results": text}

    def _cancel(self, _, job_id):
        _, job = self._find(job_id)
        if job.status not in ("waiting", "running"):
            return 400, {"error": "The job has ended."}
        job.status = "canceled"
        return 200, {}

    # The worker.

    def _work(self, worker, payload, computation):
        experiment = computation.experiment
        if self.noise:
            experiment.noise = pcvl.NoiseModel(**self.noise)
        if self.qpu:
            for mode in range(experiment.circuit_size):
                if experiment.detectors[mode] is None:
                    experiment.add(mode, pcvl.Detector.threshold())
            experiment.min_detected_photons_filter(experiment.min_photons_filter or 1)
        with pcvl.PayloadGenerator.payload_applier(worker, payload):
            result = worker.execute(computation)
        for entry in result.get("results_list", [result]):
            entry["global_perf"] *= 1 + self.jitter * self._rng.uniform(-1, 1)
            if self.dark_counts:
                entry["results"] = self._with_dark_counts(entry["results"])
        return result

    def _with_dark_counts(self, counts):
        result = pcvl.BSCount()
        for state, count in (counts if hasattr(counts, "items") else Counter(counts)).items():
            *fired, quiet = self._rng.multinomial(count, [self.dark_counts] * state.m + [0])
            result.add(state, int(quiet))
            for mode in np.flatnonzero(fired):
                readings = [max(n, k == mode) for k, n in enumerate(state)]
                result.add(pcvl.FockState(list(map(int, readings))), int(fired[mode]))
        return result
