"""The remote path, against stand-ins that live in this process and open no socket."""

import json
import socket

import numpy as np
import pennylane as qml
import pytest
from helpers import coincidences, hom, jacobian

import pennylane_fockgrad as fg
from pennylane_fockgrad.perceval import jobs as perceval_jobs

pcvl = pytest.importorskip("perceval")
serialization = pytest.importorskip("perceval.serialization")
Status = pcvl.RunningStatus


@pytest.fixture(autouse=True)
def _offline(monkeypatch):
    monkeypatch.setattr(socket, "socket", lambda *_, **__: pytest.fail("A socket was opened."))
    monkeypatch.setattr(perceval_jobs, "POLL_SECONDS", 0.001)


def draw(experiment, shots, rng, noise=None, blind=False):
    """Samples, and the share of attempts they stand for. A `blind` platform misses empty runs."""
    computer = pcvl.SimulatedComputer("SLOS")
    computer.noise = noise
    exact = computer.probs(experiment, precision=0.0)["results"]
    states = sorted((s for s in exact.keys() if s.n or not blind), key=tuple)  # noqa: SIM118
    chances = np.array([exact[state] for state in states])
    samples = pcvl.BSSamples()
    samples.extend([states[k] for k in rng.choice(len(states), shots, p=chances / chances.sum())])
    return samples, chances.sum()


class Platform(pcvl.CommunicationLayer):
    """Each job is RUNNING at its first poll. Job number `unlucky` then ends as `ending`."""

    name = "stand-in"

    def __init__(self, specs=(), ending=Status.SUCCESS, unlucky=0, change=None, **physics):
        self.specs = pcvl.PlatformSpecs({"available_commands": ["samples"], **dict(specs)})
        self.ending, self.unlucky, self.change, self.physics = ending, unlucky, change, physics
        self.payloads, self.polled, self.cancelled, self.fetched = [], set(), [], 0
        self.most_open, self.rng = 0, np.random.default_rng(3)

    def send(self, payload):
        self.payloads.append(payload)
        self.most_open = max(self.most_open, len(self.payloads) - self.fetched)
        return len(self.payloads) - 1

    def get_job_status(self, remote_id, refresh_errors=0):
        status = pcvl.ExecutionStatus()
        status.start_run()
        if remote_id in self.polled:
            ending = self.ending if remote_id == self.unlucky else Status.SUCCESS
            status.stop_run(ending, "laser off")
        self.polled.add(remote_id)
        return status

    def get_results(self, remote_id):
        self.fetched += 1
        job = self.payloads[remote_id]["computation"]
        samples, share = draw(job.experiment, job.parameters["max_shots"], self.rng, **self.physics)
        if job.command.name == "sample_count":
            samples = pcvl.samples_to_sample_count(samples)
        result = {"results": samples, "global_perf": share}
        return self.change(result) if self.change else result

    def cancel(self, remote_id):
        self.cancelled.append(remote_id)

    def get_specs(self):
        return self.specs

    def get_commands(self):
        return [getattr(pcvl.CommandFactory, n) for n in ("probs", "samples", "sample_count")]

    def get_remote_status(self):
        return "available"

    def get_performances(self):
        return {}

    def get_availability(self):
        return 1

    def get_platform_details(self):
        return {}

    @property
    def jobs(self):
        return [payload["computation"] for payload in self.payloads]


def remote(function, platform, shots=2000, **options):
    device = qml.device("fockgrad.perceval", backend=pcvl.RemoteComputer(platform), **options)
    return qml.QNode(function, device, shots=shots)


@pytest.mark.parametrize(
    ("native", "command"),
    [("samples", "samples"), ("sample_count", "sample_count"), ("probs", "samples")],
)
def test_a_gradient_from_unfiltered_unmitigated_jobs(native, command):
    platform = Platform({"available_commands": [native]})
    qnode = remote(coincidences, platform, concurrent_jobs=3)
    with qml.Tracker(qnode.device) as tracker:
        assert jacobian(qnode, 0.3, "autograd") == pytest.approx(-1.864078, abs=0.12)
    assert {job.command.name for job in platform.jobs} == {command}
    assert {job.experiment.min_photons_filter for job in platform.jobs} == {0}
    assert all(payload["mitigations"] == [] for payload in platform.payloads)
    assert sum(job.parameters["max_shots"] for job in platform.jobs) == tracker.totals["shots"]
    assert platform.most_open == 3 and not platform.cancelled


def test_the_user_s_computer_is_left_as_it_is():
    computer = pcvl.RemoteComputer(Platform())
    qml.QNode(coincidences, qml.device("fockgrad.perceval", backend=computer), shots=5)(0.3)
    assert computer.mitigations is None


@pytest.mark.parametrize(
    ("specs", "options"),
    [({"constraints": {"max_sample_count": 400}}, {}), ({}, {"max_shots_per_call": 400})],
)
def test_shots_are_split_at_the_limit(specs, options):
    def function():
        hom(0.3)
        return qml.sample()

    platform = Platform(specs)
    assert remote(function, platform, 1000, **options)().shape == (1000, 2)
    assert [job.parameters["max_shots"] for job in platform.jobs] == [400, 400, 200]


@pytest.mark.parametrize("ending", [Status.ERROR, Status.CANCELED, Status.UNKNOWN])
def test_a_failed_job_is_an_error_and_the_others_are_cancelled(ending):
    platform = Platform(ending=ending, unlucky=2)
    with pytest.raises(fg.FockgradError, match=f"'stand-in' ended as {ending.name}.*id: 2"):
        jacobian(remote(coincidences, platform, 50, concurrent_jobs=2), 0.3, "autograd")
    assert platform.cancelled == [3] and len(platform.jobs) == 4


def test_a_job_that_never_ends_is_cancelled():
    platform = Platform(ending=Status.SUSPENDED)
    with pytest.raises(fg.FockgradError, match=r"`timeout` = 0.02"):
        remote(coincidences, platform, timeout=0.02)(0.3)
    assert platform.cancelled == [0]


def shortened(result):
    samples = pcvl.BSSamples()
    samples.extend(list(result["results"])[:-1])
    return {"results": samples}


def unreachable(result):
    raise ConnectionError("line down")


LOSSY = pcvl.NoiseModel(transmittance=0.3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"change": shortened}, "1999 samples for 2000 `shots`"),
        ({"change": lambda _: {"results": "out of credit"}}, "out of credit"),
        ({"change": lambda _: {}}, "not samples"),
        ({"change": unreachable}, "ConnectionError: line down"),
        ({"noise": LOSSY}, "cannot give.*fg.Loss"),
        ({"noise": pcvl.NoiseModel(g2=0.2)}, "cannot give.*g2"),
        ({"noise": LOSSY, "blind": True}, "only 0.51 of its runs.*PostSelect"),
        ({"specs": {"constraints": {"max_mode_count": 1}}}, "Circuit too big"),
        ({"specs": {"constraints": {"max_photon_count": 1}}}, "Too many photons"),
    ],
)
def test_no_estimate_from_a_bad_job(settings, message):
    with pytest.raises(fg.FockgradError, match=message):
        remote(coincidences, Platform(**settings))(0.3)


def test_a_remote_platform_needs_shots():
    with pytest.raises(fg.FockgradError, match="`shots` is None"):
        remote(coincidences, Platform(), None)(0.3)


def hardware():
    chip = pcvl.Experiment(2).add(0, pcvl.Detector.threshold()).add(1, pcvl.Detector.threshold())
    specs = {"type": "qpu", "architecture": chip, "available_commands": ["samples", "sample_count"]}
    return Platform(specs, noise=LOSSY, blind=True)


def lab(theta, transmission=0.3, lossy=(0, 1), clicks=True, select=True):
    hom(theta)
    fg.Loss(transmission, lossy)
    if clicks:
        fg.Threshold([0, 1])
    if select:
        fg.PostSelect(2, [0, 1])
    return fg.success_probability() if clicks else qml.expval(fg.Number(0))


def test_hardware_that_misses_empty_runs_gives_unbiased_results():
    platform = hardware()
    qnode = remote(lab, platform, 10_000)
    assert qnode(0.3) == pytest.approx(0.09 * 0.681179, abs=0.008)
    assert jacobian(qnode, 0.3, "autograd") == pytest.approx(0.09 * -1.864078, abs=0.015)
    assert all(job.experiment.noise is None for job in platform.jobs)
    assert {job.command.name for job in platform.jobs} == {"sample_count"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"clicks": False}, r"fg.Threshold\(wires=\[0, 1\]\)"),
        ({"select": False}, "at least one photon.*PostSelect"),
        ({"lossy": [0]}, "Loss that differs"),
    ],
)
def test_hardware_refuses_before_a_job_is_sent(settings, message):
    platform = hardware()
    with pytest.raises(fg.FockgradError, match=message):
        remote(lab, platform)(0.3, **settings)
    assert not platform.jobs


def test_hardware_cannot_train_a_transmission():
    qnode = remote(lambda t: lab(0.3, t), hardware(), 200)
    with pytest.raises(fg.FockgradError, match="`transmission`"):
        jacobian(qnode, 0.3, "autograd")


class Handler:
    """What a `RemoteProcessor` talks to. Requests and answers are serialised, as on a wire."""

    name, proxies = "stand-in", None

    def __init__(self):
        self.requests, self.rng = [], np.random.default_rng(4)

    def fetch_platform_details(self):
        specs = {"available_commands": ["sample_count"], "software_versions": {}}
        return {"specs": specs | {"pcvl_version": "1.2.0"}, "type": "simulator"}

    def create_job(self, request):
        self.requests.append(serialization.deserialize(json.loads(json.dumps(request))["payload"]))
        return len(self.requests) - 1

    def get_job_status(self, job):
        times = {"creation_datetime": 1.0, "start_time": 1.0, "duration": 1}
        return {"status": "completed", "progress": 1.0, "progress_message": "", **times}

    def get_job_results(self, job):
        request = self.requests[job]
        samples, _ = draw(request["experiment"], request["max_shots"], self.rng)
        counts = serialization.serialize(pcvl.samples_to_sample_count(samples))
        answer = {"results": counts, "physical_perf": 1.0, "logical_perf": 1.0}
        return {"results": json.dumps(answer)}


class Session(pcvl.ISession):
    def build_remote_processor(self):
        return pcvl.RemoteProcessor(rpc_handler=Handler())


@pytest.mark.parametrize("backend", [Session().build_remote_processor, Session()])
def test_a_remote_processor_or_session_gets_the_noise_through_serialisation(backend):
    def function():
        fg.FockState([1, 1], [0, 1], indistinguishability=0.5)
        fg.Coupler([0, 1])
        fg.Loss(0.8, [0, 1])
        return qml.expval(fg.FockProjector([1, 1], [0, 1]))

    qnode = qml.QNode(function, qml.device("fockgrad.perceval", backend=backend), shots=5000)
    assert qnode() == pytest.approx(0.25 * 0.64, abs=0.025)
