"""Values, gradients and the number of jobs, through Perceval's own client over HTTP."""

import contextlib
import sys
import tracemalloc
import warnings

import loopback
import numpy as np
import pennylane as qml
import pytest
from helpers import INTERFACES, coincidences, hom, jacobian, node, trainable
from lab import WEIGHTS, chip, clicks, remote
from scipy.stats import unitary_group

import pennylane_fockgrad as fg
from pennylane_fockgrad.gradients.shift import on_rows

pcvl = pytest.importorskip("perceval")

MANY = 10**8  # Shots that make the noise small. The worker and the product hold only counts.
SLOPE = -2 * np.sin(4 * 0.3)


def test_the_guard_refuses_other_hosts():
    # Only the events are raised here. No socket is made, and no name is looked up.
    sys.audit("socket.connect", None, ("127.0.0.1", 80))
    with pytest.raises(PermissionError, match="loopback"):
        sys.audit("socket.connect", None, ("nowhere.invalid", 80))
    assert loopback.refused.pop() == "nowhere.invalid"


# Right values.


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    "client", ["computer", "processor", "session", "scaleway_session", "scaleway_computer"]
)
def test_a_noisy_gradient_through_every_client(serve, client, version):
    def function(theta):
        fg.FockState([1, 1], [0, 1], indistinguishability=0.5)
        fg.Beamsplitter(theta, 0.0, [0, 1])
        fg.Loss(0.8, [0, 1])
        return qml.expval(fg.FockProjector([1, 1], [0, 1]))

    server = serve(version=version)
    backend = getattr(server, client)()
    qnode = remote(function, backend, MANY)  # The session starts after the device is made.
    scaleway = {"scaleway_session": lambda: backend, "scaleway_computer": lambda: backend.acquire()}
    with scaleway.get(client, contextlib.nullcontext)():
        slope = jacobian(qnode, 0.3, "autograd")
    assert slope == pytest.approx(0.64 * 0.75 * SLOPE, abs=1e-3)
    assert [len(job.shots) for job in server.jobs] == [1, 4]
    assert {job.computation.experiment.min_photons_filter for job in server.jobs} == {1}
    assert all(job.payload["mitigations"] == [] for job in server.jobs)


def test_a_communication_layer_of_the_user_s_own(serve):
    server = serve()
    inner = pcvl.QuandelaCommunicationLayer(server.name, server.token, server.url, {})
    members = {name: getattr(inner, name) for name in pcvl.CommunicationLayer.__abstractmethods__}
    layer = type("Relay", (pcvl.CommunicationLayer,), members)()
    qnode = remote(coincidences, pcvl.RemoteComputer(layer), MANY)
    assert jacobian(qnode, 0.3, "autograd") == pytest.approx(SLOPE, abs=1e-3)
    assert [len(job.shots) for job in server.jobs] == [1, 4]


def test_a_scaleway_session_must_have_started(serve):
    server = serve()
    with pytest.raises(fg.FockgradError, match="has no session.*with session"):
        remote(coincidences, server.scaleway_session())(0.3)
    assert not server.calls["create"]


@pytest.mark.parametrize(("backend", "shots"), [("SLOS", MANY), ("CliffordClifford2017", 50_000)])
def test_clicks_behind_a_herald_are_not_filtered(serve, backend, shots):
    def function():
        fg.FockState([1, 0, 1, 0], range(4))
        fg.RectangularMesh(WEIGHTS, range(4))
        fg.Threshold(range(4))
        fg.Herald([1], 3)
        return qml.expval(fg.Number(0))

    assert node(function)() == pytest.approx(0.0162, abs=1e-4)
    found = remote(function, serve(backend=backend), shots)()
    assert found == pytest.approx(node(function)(), abs=2 / np.sqrt(shots))


def lossy(t, wires=(0, 1), theta=0.3):
    fg.FockState([1, 1], [0, 1], g2=0.05)
    fg.Beamsplitter(theta, 0.0, [0, 1])
    fg.Loss(t, wires)
    return qml.probs()


@pytest.mark.parametrize("wires", [(0, 1), (0,)])
@pytest.mark.parametrize("t", [0.0, 0.3, 1.0])
def test_empty_runs_are_counted_without_the_platform_s_figure(serve, t, wires):
    found = remote(lossy, serve(jitter=0.3), MANY)(t, wires)
    np.testing.assert_allclose(found, node(lossy)(t, wires), atol=3e-4)


def test_empty_runs_that_a_platform_reports_are_not_counted_twice(serve):
    def unfiltered(result):
        counts = {state: count // 2 for state, count in result["results"].items()}
        result["results"] = pcvl.BSCount(counts | {pcvl.FockState([0, 0]): MANY // 2})

    server = serve()
    server.edits[0] = unfiltered
    with pytest.warns(UserWarning, match="fewer than the `shots`"):
        found = remote(lossy, server, MANY)(0.3)
    np.testing.assert_allclose(found, node(lossy)(0.3), atol=3e-4)


@pytest.mark.parametrize("backend", ["SLOS", "CliffordClifford2017"])
@pytest.mark.parametrize("wires", [(0, 1, 2), (0,)])
def test_a_herald_of_no_photon_keeps_the_empty_runs(serve, backend, wires):
    def function(x):
        fg.FockState([1, 1, 0], range(3), indistinguishability=0.9)
        fg.Beamsplitter(0.4, 0.0, [0, 1])
        fg.Beamsplitter(x[0], x[1], [1, 0])
        fg.Coupler([0, 2])
        fg.Loss(0.4, wires)
        fg.Herald([0], 2)
        return qml.expval(fg.Number(0)), fg.success_probability()

    x, shots = np.array([9.0, -7.3]), MANY if backend == "SLOS" else 40_000
    qnode, tolerance = remote(function, serve(backend=backend), shots), 3 / np.sqrt(shots)
    np.testing.assert_allclose(qnode(x), node(function)(x), atol=tolerance)
    if backend == "SLOS":
        found, wanted = (
            jacobian(lambda x, each=each: sum(each(x)), x, "autograd")
            for each in (qnode, node(function))
        )
        np.testing.assert_allclose(found, wanted, atol=5 * tolerance)


def test_counts_of_billions_of_attempts(serve):
    def function():
        hom(0.3)
        fg.Loss(0.3, [0, 1])
        return qml.counts()

    counts = remote(function, serve(), 3 * 10**9)()
    assert sum(counts.values()) == 3 * 10**9
    assert counts[0, 0] == pytest.approx(0.49 * 3e9, rel=1e-4)


def test_a_circuit_without_light_takes_no_job(serve):
    def function():
        fg.Coupler([0, 1])
        return qml.probs(), qml.sample()

    server = serve()
    probs, samples = remote(function, server, 3)()
    assert probs.tolist() == [1] and samples.tolist() == [[0, 0]] * 3 and not server.jobs


def test_samples_and_counts_of_a_simulator_are_attempts(serve):
    def function():
        hom(0.3)
        fg.Loss(0.3, [0, 1])
        return qml.sample(), qml.counts(), qml.expval(fg.FockProjector([0, 0], [0, 1]))

    server = serve()
    results = remote(function, server, [5, 4000])()
    for shots, (samples, counts, empty) in zip([5, 4000], results, strict=True):
        outcomes, tally = np.unique(samples, axis=0, return_counts=True)
        assert len(samples) == shots and counts == dict(zip(map(tuple, outcomes), tally))
        assert counts.get((0, 0), 0) == round(empty * shots)
    assert empty == pytest.approx(0.49, abs=0.03)
    assert abs(samples[:2000].sum() - samples[2000:].sum()) < 200  # They are in no order.
    assert [job.shots for job in server.jobs] == [[5, 4000]]


@pytest.mark.parametrize("version", [1, 2])
def test_the_manual_s_example_takes_two_jobs_and_ignores_jitter(serve, version):
    server = serve(qpu=True, version=version, jitter=0.3)
    found = jacobian(remote(clicks, server, 100 * MANY // 64), WEIGHTS, "autograd")
    np.testing.assert_allclose(found, jacobian(node(clicks), WEIGHTS, "autograd"), atol=5e-3)
    assert [len(job.shots) for job in server.jobs] == [1, 64]
    assert len({job.name for job in server.jobs}) == 2
    assert len({job.group for job in server.jobs}) == 1 and server.jobs[0].group[:8] == "fockgrad"
    assert not any(job.payload.get("noise") for job in server.jobs)


def lab(theta, transmission=0.06, lossy=(0, 1), clicks=True, select=True):
    fg.FockState([1, 1], [0, 1], indistinguishability=0.92, g2=0.01)
    fg.Beamsplitter(theta, 0.0, [0, 1])
    fg.Loss(transmission, lossy)
    if clicks:
        fg.Threshold([0, 1])
    if select:
        fg.PostSelect(2, [0, 1])
    return fg.success_probability() if clicks else qml.expval(fg.Number(0))


def test_a_success_probability_on_hardware_takes_the_platform_s_scale(serve):
    qnode = remote(lambda theta: lab(theta, transmission=0.5), serve(qpu=True), MANY)
    assert qnode(0.3) == pytest.approx(node(lab)(0.3), rel=5e-3)
    wanted = jacobian(node(lab), 0.3, "autograd")
    assert jacobian(qnode, 0.3, "autograd") == pytest.approx(wanted, rel=5e-3)


@pytest.mark.parametrize("figure", [1.0, None])
def test_the_circuit_s_loss_gives_the_scale_if_the_platform_does_not(serve, figure):
    server = serve(qpu=True)
    server.edits[0] = lambda result: result.update(global_perf=figure)
    assert remote(lab, server, MANY)(0.3) == pytest.approx(node(lab)(0.3), rel=5e-3)


def heralded(x):
    fg.FockState([1, 1, 0], range(3), indistinguishability=0.92, g2=0.01)
    fg.Beamsplitter(x[0], 0.0, [0, 1])
    fg.Beamsplitter(x[1], 0.0, [1, 2])
    fg.Loss(0.06, range(3))
    fg.Threshold(range(3))
    fg.Herald([1], 2)
    return qml.expval(fg.Number(0))


@pytest.mark.parametrize("interface", [*INTERFACES, "transform", "torch transform"])
def test_one_job_for_a_gradient_in_every_framework(serve, interface, monkeypatch):
    monkeypatch.setattr(on_rows, "MAX_CHUNK_NUMBERS", 1)
    server, x = serve(qpu=True, jitter=0.3), np.array([0.4, 0.9])
    qnode = remote(heralded, server, MANY, max_total_shots=10**12)
    if interface == "transform":
        found = fg.gpsr(qnode)(trainable(x))
    elif interface == "torch transform":
        import torch

        found = fg.gpsr(qnode)(torch.tensor(x, requires_grad=True)).detach()
    else:
        found = jacobian(qnode, x, interface)
    np.testing.assert_allclose(found, jacobian(node(heralded), x, "autograd"), atol=5e-4)
    shifts = fg.shift_plan(qnode)(x).total_shifts
    sizes = sorted(len(job.shots) for job in server.jobs)
    assert sizes == ([1 + shifts] if "transform" in interface else [1, shifts])


def test_a_batch_with_a_shot_vector_and_wrapped_phases(serve):
    server, angles = serve(), np.array([-40.0, -1e-17, 2 * np.pi, 7.1])
    qnode = remote(coincidences, server, [MANY, 2 * MANY])
    with qml.Tracker(qnode.device) as tracker:
        found = jacobian(lambda x: qml.math.stack(qnode(x)).sum(0), angles, "autograd")
    np.testing.assert_allclose(found, np.diag(-4 * np.sin(4 * angles)), atol=3e-3)
    assert [len(job.shots) for job in server.jobs] == [4 * 2, 4 * 4 * 2]
    assert sum(sum(job.shots) for job in server.jobs) == tracker.totals["shots"]


@pytest.mark.parametrize("version", [1, 2])
def test_tapes_with_other_inputs_measurements_and_shots_share_a_job(serve, version):
    def tape(state, theta, measurement, shots):
        operations = [fg.FockState(state, [0, 1]), fg.Beamsplitter(theta, 0.0, [0, 1])]
        return qml.tape.QuantumScript(operations, [measurement], shots)

    tapes = [
        tape([1, 1], 0.3, qml.expval(fg.FockProjector([1, 1], [0, 1])), MANY),
        tape([1, 0], 0.5, qml.expval(fg.Number(0)), 2 * MANY),
        tape([0, 2], 0.7, qml.expval(fg.Number(0)), MANY),
    ]
    server = serve(version=version)
    found = qml.execute(tapes, remote(coincidences, server).device)
    wanted = [np.cos(0.6) ** 2, np.cos(0.5) ** 2, 2 * np.sin(0.7) ** 2]
    np.testing.assert_allclose(found, wanted, atol=5e-4)
    assert len(server.jobs) == 1


def test_each_matrix_takes_one_job(serve):
    def function(matrix, theta):
        fg.FockState([1, 1, 0], range(3))
        fg.Interferometer(matrix, [2, 0, 1])
        fg.Beamsplitter(theta, 0.2, [2, 0])
        return qml.probs()

    server, matrices = serve(), unitary_group.rvs(3, 2, random_state=1)[[0, 1, 0, 1]]
    angles = np.arange(4.0)
    found = remote(function, server, MANY)(matrices, angles)
    np.testing.assert_allclose(found, node(function)(matrices, angles), atol=3e-4)
    assert [len(job.shots) for job in server.jobs] == [2, 2]


@pytest.mark.parametrize(
    ("wires", "max_mode_count", "one_job"), [((0, 1), 4, True), ((0, 1), 3, False), ((0,), 3, True)]
)
def test_a_trainable_loss(serve, wires, max_mode_count, one_job):
    def function(x):
        return lossy(x[0], wires, x[1])

    server = serve(constraints={"max_mode_count": max_mode_count})
    found = jacobian(remote(function, server, MANY), [0.7, 0.3], "autograd")
    np.testing.assert_allclose(found, jacobian(node(function), [0.7, 0.3], "autograd"), atol=5e-3)
    assert (len(server.jobs) == 2) == one_job


@pytest.mark.parametrize(
    ("constraints", "options"),
    [({"max_sample_count": 4000}, {}), ({}, {"max_shots_per_call": 4000})],
)
def test_jobs_are_filled_to_the_limit(serve, constraints, options):
    server, angles = serve(constraints=constraints), np.array([0.0, np.pi / 4, 0.0])
    found = remote(coincidences, server, 3000, concurrent_jobs=2, **options)(angles)
    np.testing.assert_allclose(found, [1, 0, 1], atol=1e-3)
    assert [job.shots for job in server.jobs] == [[3000, 1000], [2000, 2000], [1000]]
    assert server.most_open == 2


@pytest.mark.parametrize(
    ("commands", "shots", "command"),
    [
        (["samples"], 2000, "samples"),
        (["sample_count"], 500, "sample_count"),
        (["samples", "sample_count"], 500, "samples"),
        (["samples", "sample_count"], 2000, "sample_count"),
    ],
)
def test_the_command_is_a_native_one(serve, commands, shots, command):
    server = serve(commands=commands, version=1)
    assert remote(coincidences, server, shots)(0.3) == pytest.approx(np.cos(0.6) ** 2, abs=0.08)
    assert server.jobs[0].payload["command"] == command


@pytest.mark.parametrize("version", [1, 2])
def test_a_platform_that_offers_only_probabilities(serve, version):
    qnode = remote(coincidences, serve(commands=["probs"], version=version), MANY)
    assert jacobian(qnode, 0.3, "autograd") == pytest.approx(SLOPE, abs=1e-3)


def test_click_detectors_without_an_architecture_are_noticed(serve):
    computer = serve().computer()
    computer.specs["detector"] = "threshold"
    with pytest.raises(fg.FockgradError, match="fg.Threshold"):
        remote(coincidences, computer)(0.3)


def test_memory_follows_the_outcomes(serve):
    def function():
        chip(WEIGHTS)
        return qml.counts(), qml.probs(), qml.counts(fg.Number(0))

    qnode = remote(function, serve(qpu=True), 17_000_000)
    qnode.update_shots(10**4)()
    tracemalloc.start()
    counts, probs, of_number = qnode()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6
    np.testing.assert_allclose(np.array(list(counts.values())) / sum(counts.values()), probs)
    assert of_number[1] == sum(count for outcome, count in counts.items() if outcome[0])


# Impossible events.


def unselected(theta, measure=qml.probs):
    fg.FockState([1, 1, 0, 0], range(4))
    fg.Beamsplitter(theta, 0.0, [0, 1])
    fg.Coupler([1, 2])
    return measure()


def test_a_few_dark_counts_are_dropped_and_reported(serve):
    qnode = remote(unselected, serve(dark_counts=1e-5), 10**6)
    with pytest.warns(UserWarning, match=r"more than 2 .* in \d\d of 1000000 kept.*Dark.*dropped"):
        probs = qnode(0.3)
    assert probs.sum() == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(probs, node(unselected)(0.3), atol=3e-3)


def test_samples_that_were_dropped_are_replaced(serve):
    server = serve(dark_counts=1e-3)
    with pytest.warns(UserWarning, match="dropped"):
        samples = remote(unselected, server, 5000)(0.3, qml.sample)
    assert samples.shape == (5000, 4) and (samples.sum(axis=1) == 2).all()
    assert len(server.jobs) == 2 and server.jobs[1].shots[0] < 50


@pytest.mark.parametrize(
    ("physics", "message"),
    [
        ({"noise": {"transmittance": 0.3}}, "fewer than 2.*cannot give.*fg.Loss"),
        ({"noise": {"g2": 0.2}}, "more than 2.*cannot give.*g2"),
        ({"dark_counts": 0.02}, "more than 2.*cannot give.*Dark counts"),
    ],
)
def test_many_impossible_events_are_an_error(serve, physics, message):
    with pytest.raises(fg.FockgradError, match=message):
        remote(unselected, serve(**physics))(0.3)


def test_a_simulator_with_a_loss_of_its_own_is_noticed(serve):
    with pytest.warns(UserWarning, match="a photon in 0.116 of its attempts.*fg.Loss"):
        remote(lossy, serve(noise={"transmittance": 0.06}))(0.8)


# What is refused before a job is sent.


def with_noise(backend):
    backend.noise = pcvl.NoiseModel(indistinguishability=0.2)


def with_filter(backend):
    backend.parameters["min_detected_photons"] = 2


@pytest.mark.parametrize("client", ["computer", "processor"])
@pytest.mark.parametrize(
    ("change", "message"), [(with_noise, "noise.*FockState"), (with_filter, "min_detected_photons")]
)
def test_a_back_end_s_own_noise_or_filter_is_refused(serve, client, change, message):
    backend = getattr(serve(), client)()
    change(backend)
    with pytest.raises(fg.FockgradError, match=message):
        remote(coincidences, backend)


def test_the_user_s_computer_is_left_as_it_is_and_its_parameters_are_sent(serve):
    server = serve()
    computer = server.computer()
    computer.parameters.update(compute_physical_logical_perf=True, min_detected_photons=0)
    with warnings.catch_warnings(action="error"):
        remote(coincidences, computer, 5, job_group="tuesday")(0.3)
    assert computer.mitigations is None and server.jobs[0].group == "tuesday"
    assert server.jobs[0].payload["parameters"] == {"compute_physical_logical_perf": True}


@pytest.mark.parametrize(
    ("platform", "shots", "settings", "message"),
    [
        ({"qpu": True}, 9, {"clicks": False}, r"fg.Threshold\(wires=\[0, 1\]\)"),
        ({"qpu": True}, 9, {"select": False}, "at least one photon.*PostSelect"),
        ({"qpu": True}, 9, {"lossy": [0]}, "Loss that differs"),
        ({"qpu": True}, 9, {"transmission": np.array([[0.1, 0.1], [0.2, 0.2]])}, "Loss"),
        ({"constraints": {"max_mode_count": 1}}, 9, {}, "Circuit too big"),
        ({"constraints": {"max_photon_count": 1}}, 9, {}, "Too many photons"),
        ({}, None, {}, "`shots` is None"),
    ],
)
def test_refusals(serve, platform, shots, settings, message):
    server = serve(**platform)
    with pytest.raises(fg.FockgradError, match=message):
        remote(lab, server, shots)(0.3, **settings)
    assert not server.calls["create"]


def test_hardware_cannot_train_a_transmission(serve):
    with pytest.raises(fg.FockgradError, match="`transmission`"):
        jacobian(remote(lambda t: lab(0.3, t), serve(qpu=True)), 0.3, "autograd")
