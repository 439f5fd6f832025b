"""A platform that fails, stalls or refuses; and the token, which must not get out."""

import copy
import io
import pickle
import time
import traceback

import numpy as np
import pennylane as qml
import pytest
from helpers import coincidences, hom, jacobian
from lab import remote

import pennylane_fockgrad as fg
from pennylane_fockgrad.perceval.jobs.connection import Connection, Deadline

pcvl = pytest.importorskip("perceval")
from stand_in import DROP, HANG, LATE, TOKEN  # noqa: E402

VALUE = pytest.approx(np.cos(0.6) ** 2, abs=0.05)


def failure(call, message):
    """Return the error of `call`, after checking that nothing it holds or chains has the token."""
    with pytest.raises(fg.FockgradError, match=message) as caught:
        call()
    error = caught.value
    assert TOKEN not in "".join(traceback.format_exception(error))
    while error is not None:
        assert TOKEN not in repr(error) + repr(vars(error)) and not hasattr(error, "request")
        error = error.__cause__ or error.__context__
    return str(caught.value)


@pytest.fixture(params=["quandela", "scaleway"])
def provider(request, serve):
    """A server, and a client of either provider."""
    server = serve()
    if request.param == "quandela":
        return server, server.computer()
    session = server.scaleway_session()
    session.start()
    return server, session


def test_failed_reads_are_repeated(provider):
    server, backend = provider
    qnode = remote(coincidences, backend, timeout=20)
    for route in ("platform", "room", "status", "result"):
        server.faults[route] = [502, DROP, 429, 503]
    server.faults["status"] += [{"status": "pondering"}, 404]
    server.faults["result"] += [{"results": None}, {"results": "{}"}, {"job_results": []}]
    assert qnode(0.3) == VALUE
    assert len(server.jobs) == 1 and not server.faults["status"] + server.faults["result"]


@pytest.mark.parametrize("fault", [(LATE, DROP), (LATE, 502), (LATE, {}), (LATE, HANG), 503])
def test_a_submission_that_may_have_arrived_is_not_repeated(provider, fault):
    server, backend = provider
    server.faults.update(create=[fault], list=[403])
    qnode = remote(coincidences, backend, timeout=1 if fault == (LATE, HANG) else None)
    message = failure(lambda: qnode(0.3), "may have been accepted.*not sent again")
    assert server.calls["create"] == 1 and all(job.name in message for job in server.jobs)


def test_a_job_that_cannot_be_serialised_is_not_in_doubt(serve, tmp_path):
    server = serve()
    computer = server.computer()
    computer.parameters["note"] = object()
    qnode = remote(coincidences, computer, journal=tmp_path / "run.jsonl")
    failure(lambda: qnode(0.3), "could not run the circuit")
    assert not server.calls["create"] and not (tmp_path / "run.jsonl").exists()


def test_a_submission_that_was_turned_away_is_repeated_or_explained(provider):
    server, backend = provider
    server.faults["create"] = [429, 429, None, 400]
    qnode = remote(coincidences, backend, max_total_shots=4000)
    assert qnode(0.3) == VALUE
    failure(lambda: qnode(0.3), "failed while sending a job")
    assert qnode(0.3) == VALUE and len(server.jobs) == 2  # Refused jobs cost nothing.


def test_a_call_that_cannot_connect_is_known_to_be_safe_to_repeat(serve):
    server = serve()
    connection = Connection(server.computer())
    server.__exit__()  # Its port now refuses connections.
    error = connection.start(lambda: connection.cancel("id-0")).exception()
    assert error.without_effect and error.transient


@pytest.mark.parametrize("ending", ["error", "canceled"])
def test_a_failed_job_cancels_the_open_ones_and_keeps_the_finished(serve, ending):
    server = serve()
    server.endings, server.held = {1: ending}, {2}
    qnode = remote(coincidences, server, 3000, max_shots_per_call=1000, concurrent_jobs=3)
    failure(lambda: qnode(0.3), f"ended as {ending.upper()}: laser off.*id-1.*cancelled.*id-2")
    assert server.jobs[2].status == "canceled"
    with pytest.warns(UserWarning, match="id-2.*sent anew"):
        assert qnode(0.3) == VALUE
    assert len(server.jobs) == 5


def without(count):
    def edit(result):
        counts = dict(result["results"].items())
        counts[pcvl.FockState([1, 1])] -= count
        result["results"] = pcvl.BSCount(counts)

    return edit


def test_one_missing_sample_is_reported(serve):
    server = serve()
    server.edits[0] = without(1)
    with pytest.warns(UserWarning, match="1 sample.s. fewer"):
        assert remote(coincidences, server)(0.0) == 1


def test_a_job_is_kept_if_the_one_for_its_missing_sample_fails(serve):
    def samples():
        hom(0.0)
        return qml.sample()

    server = serve()
    server.edits[0], server.endings = without(1), {1: "error"}
    qnode = remote(samples, server)
    failure(qnode, "laser off")
    assert qnode().shape == (2000, 2)
    assert [job.shots for job in server.jobs] == [[2000], [11], [11]]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (without(500), "1500 samples for 2000 `shots`"),
        (lambda result: result.update(results=f"{TOKEN} is out of credit"), "out of credit"),
        (dict.clear, "not samples"),
        (lambda result: result.update(results_list=[dict(result)] * 2), "2 results for 1"),
        (lambda result: result.update(results=pcvl.BSCount({pcvl.FockState([2]): 2000})), "modes"),
    ],
)
def test_no_estimate_from_a_bad_reply(serve, edit, message):
    server = serve()
    server.edits[0] = edit
    qnode = remote(coincidences, server)
    failure(lambda: qnode(0.3), message)
    assert qnode(0.3) == VALUE


@pytest.mark.parametrize(
    ("stall", "message"),
    [
        (lambda server: server.held.add(0), "waiting for the job.*were cancelled.*id-0"),
        (lambda server: setattr(server, "queue_size", 0), "room in the queue"),
        (lambda server: server.faults.update(platform=[HANG]), "checking for service"),
        (lambda server: server.faults.update(result=[HANG]), "have results on the.*id-0"),
        (lambda server: server.faults.update(status=[502] * 99), "last failure.*502.*cancelled"),
    ],
)
def test_timeout_covers_the_whole_wait(serve, stall, message):
    server = serve()
    qnode = remote(coincidences, server, timeout=1)
    stall(server)
    start = time.monotonic()
    failure(lambda: qnode(0.3), f"`timeout` = 1.0 s.*{message}")
    assert time.monotonic() - start < 9  # Perceval's own limit for one request is 10 s.
    assert "waiting" not in {job.status for job in server.jobs}


@pytest.mark.parametrize("fault", [502, DROP, {"status": "pondering"}])
def test_an_outage_names_the_jobs_that_could_not_be_cancelled(provider, fault):
    server, backend = provider
    qnode = remote(coincidences, backend, max_shots_per_call=1000, concurrent_jobs=2)
    server.faults.update(status=[fault] * 99, cancel=[502] * 999)
    failure(lambda: qnode(0.3), "could not be cancelled.*id-0.*id-1")
    server.faults["status"].clear()
    assert qnode(0.3) == VALUE and len(server.jobs) == 2


def test_ctrl_c_cancels_the_open_jobs(serve, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    server = serve()
    qnode = remote(coincidences, server, max_shots_per_call=500, concurrent_jobs=2)
    server.faults["cancel"] = [400]
    monkeypatch.setattr(Deadline, "sleep", interrupt)
    with pytest.warns(UserWarning, match="not be cancelled"), pytest.raises(KeyboardInterrupt):
        qnode(0.3)
    assert sorted(job.status for job in server.jobs) == ["canceled", "waiting"]


def test_a_rejected_token_or_maintenance_is_an_immediate_error(provider):
    server, backend = provider
    qnode = remote(coincidences, backend)
    server.status = "maintenance"
    failure(lambda: qnode(0.3), "'maintenance'")
    server.status, server.token = "available", "another"
    server.calls.clear()
    failure(lambda: qnode(0.3), r"rejected the token \(HTTP 401\)")
    assert server.calls.total() <= 2 and not server.jobs


@pytest.mark.parametrize("route", ["room", "create", "status", "result"])
def test_a_token_rejected_on_any_call(serve, route):
    server = serve()
    server.faults[route] = [401]
    failure(lambda: remote(coincidences, server)(0.3), "rejected the token")
    assert server.calls[route] == 1


def test_no_token_in_the_errors_of_making_a_device(serve):
    server = serve()
    server.token = "another"
    failure(lambda: remote(coincidences, server.session()), "rejected the token")
    failure(lambda: qml.device("fockgrad.perceval", token=TOKEN), "Unknown option")
    for backend in (TOKEN, (server.name, TOKEN)):
        failure(lambda: remote(coincidences, backend), "`backend` must be")  # noqa: B023


def test_no_token_in_a_pickle_a_saved_model_or_a_repr(provider, tmp_path):
    import torch

    server, backend = provider
    qnode = remote(coincidences, backend, journal=tmp_path / "run.jsonl")
    server.faults["create"], server.endings = [429], {0: "error"}
    failure(lambda: qnode(0.3), "laser off")
    qnode(0.3)
    saved, device = io.BytesIO(), qnode.device
    torch.save({"device": device, "copy": copy.deepcopy(device)}, saved)
    shown = repr([device, vars(copy.deepcopy(device)), qnode, fg.shift_plan(qnode)(0.3)])
    journal = (tmp_path / "run.jsonl").read_bytes()
    for data in (pickle.dumps(qnode), saved.getvalue(), shown.encode(), journal):
        assert TOKEN.encode() not in data


def test_an_unpickled_device_takes_its_token_from_perceval_s_setup(provider, monkeypatch):
    server, backend = provider
    data = pickle.dumps(remote(coincidences, backend).device)
    server.calls.clear()
    qnode = qml.QNode(coincidences, pickle.loads(pickle.dumps(pickle.loads(data))), shots=2000)
    variable = "SCALEWAY_CLOUD_TOKEN" if server.sessions else "PCVL_CLOUD_TOKEN"
    failure(lambda: qnode(0.3), f"holds no token.*{variable}")
    assert not server.calls
    monkeypatch.setenv(variable, TOKEN)
    assert jacobian(qnode, 0.3, "autograd") == pytest.approx(-2 * np.sin(1.2), abs=0.12)


def test_a_login_in_the_url_and_a_handler_of_the_user_s_stay_out_of_a_pickle(serve):
    server = serve()
    computer, processor = server.computer(), server.processor()
    computer._communication_layer._rpc_handler.url = server.url.replace("//", "//me:sesame@")
    assert b"sesame" not in pickle.dumps(remote(coincidences, computer).device)
    handler = processor.get_rpc_handler()
    handler.__class__ = type("Handler", (type(handler),), {})
    qnode = remote(coincidences, processor)
    data = pickle.dumps(qnode)
    assert qnode(0.3) == VALUE and TOKEN.encode() not in data
    failure(lambda: pickle.loads(data)(0.3), "Make the device again")
