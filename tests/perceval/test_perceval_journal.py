"""The journal: replaying, rejoining, and everything that can happen to its file."""

import copy
import gc
import json
import os
import pickle
import re
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

import lab
import numpy as np
import pennylane as qml
import pytest
from helpers import coincidences, hom, jacobian, node
from lab import remote

import pennylane_fockgrad as fg
from pennylane_fockgrad.perceval.jobs import connection

pytest.importorskip("perceval")
from stand_in import DROP, LATE, TOKEN

SAMPLE = Path(__file__).with_name("journal_v1.jsonl")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def events(path):
    return [json.loads(line)["event"] for line in path.read_text().splitlines()[1:]]


def program(server, path, **options):
    qnode = remote(coincidences, server, journal=path, **options)
    return [qnode(0.3), qnode(0.3), jacobian(qnode, 0.3, "autograd")]


def test_a_second_run_replays_in_order_and_sends_only_the_rest(serve, path):
    server = serve()
    first, before = program(server, path), path.read_bytes()
    assert first[0] != first[1] and events(path) == ["sending", "sent", "result"] * 4
    server.status = "maintenance"
    with warnings.catch_warnings(action="error"):
        assert program(server, path) == first and path.read_bytes() == before
    server.status = "available"
    qnode = remote(coincidences, server, journal=str(path))
    again = [qnode(0.3), qnode(0.3), jacobian(qnode, 0.3, "autograd"), qnode(0.3)]
    assert again[:3] == first and len(server.jobs) == 5 and path.read_bytes().startswith(before)
    assert len({job.group for job in server.jobs}) == 1


def test_samples_are_replayed_in_the_same_order(serve, path):
    def function():
        hom(0.3)
        fg.Loss(0.5, [0, 1])
        return qml.sample()

    server = serve()
    first, second = (remote(function, server, journal=path, seed=None)() for _ in range(2))
    assert (first == second).all() and len(server.jobs) == 1


@pytest.mark.parametrize("change", [{"theta": 0.4}, {"shots": 2001}, {"visibility": 0.5}])
def test_a_program_that_diverges_is_warned_and_gets_its_own_results(serve, path, change):
    def run(theta=0.0, shots=2000, visibility=1.0):
        def function():
            fg.FockState([1, 1], [0, 1], indistinguishability=visibility)
            fg.Beamsplitter(theta, 0.0, [0, 1])
            return qml.probs()

        return remote(function, server, shots, journal=path)()

    server = serve()
    run()
    with pytest.warns(UserWarning, match="not in the `journal`.*pays for new jobs"):
        run(**change)
    run(), run(**change)
    assert len(server.jobs) == 2


def test_open_jobs_are_rejoined_and_failed_ones_replaced(serve, path):
    def run(**options):
        settings = {"max_shots_per_call": 1000, "concurrent_jobs": 3, **options}
        return remote(coincidences, server, 4000, journal=path, **settings)(0.3)

    server = serve()
    server.endings, server.held = {1: "error"}, {2, 3}
    with pytest.raises(fg.FockgradError, match="laser off.*the next run rejoins them.*id-2"):
        run()
    server.held = {3}
    with pytest.raises(fg.FockgradError, match="`timeout`.*were cancelled.*id-3"):
        run(timeout=2)
    with pytest.warns(UserWarning, match="ended as CANCELED.*sent anew"):
        assert run() == pytest.approx(np.cos(0.6) ** 2, abs=0.04)
    statuses = [job.status for job in server.jobs]
    assert len(statuses) == 6 and statuses.count("completed") == 4


@pytest.mark.parametrize("arrived", [True, False])
def test_a_job_in_doubt_waits_for_the_user_s_word(serve, path, arrived):
    server = serve()
    server.faults["create"] = [(LATE, DROP) if arrived else DROP]
    for _ in range(2):
        qnode = remote(coincidences, server, journal=path)
        with pytest.raises(fg.FockgradError, match="may have been accepted") as caught:
            qnode(0.0)
    assert server.calls["create"] == 1 and events(path) == ["sending"]
    found, absent = re.findall("^{.*}$", str(caught.value), re.M)
    with path.open("a") as file:
        file.write(found.replace("ITS ID", "id-0") if arrived else absent)
    assert qnode(0.0) == 1 and len(server.jobs) == 1
    assert events(path)[-2:] == ["sent", "result"]


@pytest.mark.parametrize("killed", [True, False])
def test_scaleway_finds_a_job_in_doubt_by_its_name(serve, path, killed, monkeypatch):
    monkeypatch.setattr(connection, "_PAGE_SIZE", 1)
    server = serve()
    with server.scaleway_session() as session:
        if killed:  # Between the submission and the record of its id.
            remote(coincidences, session, journal=path)(0.0)
            path.write_text("".join(path.read_text().splitlines(keepends=True)[:2]))
            remote(coincidences, session)(np.pi / 4)
        else:
            server.faults["create"] = [(LATE, DROP)]
        assert remote(coincidences, session, journal=path)(0.0) == 1
    assert events(path) == ["sending", "sent", "result"] and len(server.jobs) == 1 + killed


@pytest.mark.parametrize("stop", [None, KeyboardInterrupt, SystemExit])
def test_a_job_that_has_begun_is_left_for_the_next_run(serve, path, stop, monkeypatch):
    def run():
        options = {"max_shots_per_call": 1000, "concurrent_jobs": 2}
        return remote(coincidences, server, journal=path, **options)(0.0)

    def sleep(*_):
        if server.calls["status"]:
            raise stop or connection.OutOfTime

    server = serve()
    server.slow, server.held = {0}, {1}
    with monkeypatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patch.setattr(connection.Deadline, "sleep", sleep)
        with pytest.raises(stop or fg.FockgradError) as error:
            run()
        assert re.search("rejoins them.*id-0", str(caught[0].message if stop else error.value))
        second = "waiting" if stop is SystemExit else "canceled"
        assert [job.status for job in server.jobs] == ["running", second]
        patch.undo()
        server.slow = server.held = set()
        assert run() == 1
    assert [job.status for job in server.jobs if job.fetched] == ["completed"] * 2
    assert len(server.jobs) == (2 if stop is SystemExit else 3)


def test_results_that_a_fault_spoilt_can_be_taken_anew(serve, path):
    server = serve(dark_counts=0.3)
    for _ in range(2):
        with pytest.raises(fg.FockgradError, match="Dark counts.*replays") as caught:
            remote(coincidences, server, journal=path)(0.3)
        server.dark_counts = 0
    with path.open("a") as file:
        file.write(re.search("^{.*}\n", str(caught.value), re.M)[0])
    assert remote(coincidences, server, journal=path)(0.3) == pytest.approx(0.68, abs=0.05)
    assert len(server.jobs) == 2


@pytest.mark.parametrize("rest", ["", ', "time": "20'])
def test_an_id_is_read_from_a_torn_line(serve, path, rest):
    server = serve()
    remote(coincidences, server, journal=path)(0.0)
    path.write_text(path.read_text().split('"id-0"')[0] + '"id-0"' + rest)
    assert remote(coincidences, server, journal=path)(0.0) == 1 and len(server.jobs) == 1
    assert events(path) == ["sending", "sent", "result"]


def test_a_crash_that_tears_the_record_of_an_id(serve, path):
    server = serve()
    remote(coincidences, server, journal=path)(0.0)
    path.write_text(path.read_text().split('"id-0"')[0])
    with pytest.raises(fg.FockgradError, match="may have been accepted") as caught:
        remote(coincidences, server, journal=path)(0.0)
    with path.open("a") as file:
        print(re.search("^{.*}$", str(caught.value), re.M)[0].replace("ITS ID", "id-0"), file=file)
    assert remote(coincidences, server, journal=path)(0.0) == 1 and len(server.jobs) == 1


def test_a_job_that_the_platform_has_forgotten(serve, path):
    server = serve()
    server.faults["result"] = [502] * 99
    with pytest.raises(fg.FockgradError, match="have results on the platform.*id-0"):
        remote(coincidences, server, journal=path)(0.0)
    qnode = remote(coincidences, serve(), journal=path)
    with pytest.raises(fg.FockgradError, match="does not know the job") as caught:
        qnode(0.0)
    with path.open("a") as file:
        file.write(re.search("^{.*}\n", str(caught.value), re.M)[0])
    assert qnode(0.0) == 1


@pytest.mark.parametrize("cut", [1, 2, 60])
def test_a_torn_last_line_is_survived(serve, path, cut):
    server = serve()
    first = program(server, path)
    path.write_bytes(path.read_bytes()[:-cut])
    assert program(server, path) == first and len(server.jobs) == 4
    with warnings.catch_warnings(action="ignore"):
        remote(coincidences, server, journal=path)(0.1)
    assert events(path) == ["sending", "sent", "result"] * 5


@pytest.mark.parametrize("start", ["", '{"form', '{"format": "pennylane-fockgrad journal", "ver'])
def test_a_torn_header_is_survived(serve, path, start):
    path.write_text(start)
    assert remote(coincidences, serve(), journal=path)(0.0) == 1 and len(events(path)) == 3


HEADER, *RECORDS = SAMPLE.read_text().splitlines(keepends=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("my notes", "not a journal"),
        ("\n", "not a journal"),
        ('{"loss": 0.3}\n{"loss": 0.2', "not a journal"),
        ("\x80\x04binary\n", "not a journal"),
        (HEADER.replace('"version": 1', '"version": 2') + "{torn", "version 2.*up to version 1"),
        (HEADER + "{torn\n" + RECORDS[0], "damaged at line 2"),
        (HEADER + '{"event": "sending"}\n', "damaged at line 2"),
        (HEADER + RECORDS[1], "damaged in a record"),
    ],
)
def test_a_foreign_newer_or_damaged_file_is_refused_untouched(serve, path, text, message):
    path.write_bytes(data := text.encode("latin-1"))
    with pytest.raises(fg.FockgradError, match=message):
        remote(coincidences, serve(), journal=path)
    assert path.read_bytes() == data and list(path.parent.iterdir()) == [path]


def test_the_sample_of_version_1_replays(serve, path):
    """Never write this sample anew: every later release must open it, and find its jobs."""

    def function(phase):
        fg.FockState([1, 1], [0, 1], indistinguishability=0.9)
        fg.Coupler([0, 1])
        fg.PhaseShifter(phase, 0)
        fg.Coupler([0, 1])
        return qml.counts()

    shutil.copy(SAMPLE, path)
    server = serve()
    qnode = remote(function, server, 1000, journal=path, max_total_shots=4000)
    found = [qnode(0.5), *qnode(np.array([1.0, 2.0]))]
    stored = [each for r in map(json.loads, RECORDS) for each in r.get("circuits", ())]
    assert found == [dict(zip(map(tuple, c["readings"]), c["counts"])) for c in stored]
    assert set(events(path)) == {"sending", "sent", "refused", "failed", "result"}
    with pytest.raises(fg.LimitError, match="4000 are spent, counting those in the `journal`"):
        qnode(0.5)
    assert not server.calls["create"] and path.read_bytes() == SAMPLE.read_bytes()


def test_a_replay_needs_no_budget(serve, path):
    server = serve()
    assert program(server, path, max_total_shots=14_000) == program(server, path, max_total_shots=1)


def test_copies_and_pickles_go_on_where_the_device_was(serve, path, monkeypatch):
    monkeypatch.setenv("PCVL_CLOUD_TOKEN", TOKEN)
    server = serve()

    def run():
        qnode = remote(coincidences, server, 10**8, journal=path)
        values = [qnode(0.3), copy.deepcopy(qnode)(0.3)]
        checkpoint = pickle.dumps(qnode)
        return [*values, pickle.loads(checkpoint)(0.3), qnode(0.3)], checkpoint

    (first, checkpoint), (second, _) = run(), run()
    assert first == second and len(set(first)) == 4
    gc.collect()  # As in a new process, the original is gone.
    restored = pickle.loads(checkpoint)
    assert [restored(0.3), restored(0.3)] == first[2:] and len(server.jobs) == 4


def test_two_devices_cannot_write_one_journal(serve, path):
    server = serve()
    first, second = (remote(coincidences, server, journal=path) for _ in range(2))
    first(0.3)
    for _ in range(2):
        with pytest.raises(fg.FockgradError, match="written by another process or device"):
            second(0.3)
    first(0.3)
    assert len(server.jobs) == 2


def test_a_local_back_end_says_that_it_keeps_no_journal(path):
    with pytest.warns(UserWarning, match="neither written nor replayed"):
        assert remote(coincidences, "SLOS", journal=path)(0.0) == 1
    assert not path.exists()


def test_training_is_killed_in_mid_gradient_and_resumes(serve, path):
    server = serve(qpu=True, dark_counts=1e-5, jitter=0.1)
    server.held = {5}  # The third gradient.
    command = [sys.executable, lab.__file__, server.url, str(path)]
    root = str(Path(fg.__file__).parents[1])
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": root}) as training:
        try:
            while not (path.exists() and b'"id-5"' in path.read_bytes()):
                assert training.poll() is None
                time.sleep(0.02)
            with pytest.raises(fg.FockgradError, match="in use by another process"):
                remote(coincidences, serve(), journal=path)(0.3)
        finally:
            training.kill()
    assert len(server.jobs) == 6 and len(server.jobs[5].shots) > 60 and events(path)[-1] == "sent"

    server.held = set()
    with warnings.catch_warnings(action="error", category=UserWarning):
        weights = lab.train(remote(lab.click_rates, server, lab.SHOTS, journal=path))
    assert len(server.jobs) == server.calls["create"] == server.calls["result"] == 2 * lab.STEPS

    simulator = node(lab.click_rates, diff_method="best")
    optimum = np.array(simulator(lab.train(simulator, 100)))
    kept = server.jobs[-2].result["results"].items()
    noise = 0.5 / np.sqrt(sum(count for state, count in kept if state.n == 2))
    assert abs(simulator(lab.WEIGHTS) - optimum).max() > 20 * noise
    assert abs(simulator(weights) - optimum).max() < 3 * noise
