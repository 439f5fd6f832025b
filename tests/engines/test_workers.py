"""Executors, threads, processes and interruptions."""

import copy
import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from distributed import Client, LocalCluster
from helpers import alternating, node, trainable, weights
from numpy.testing import assert_allclose

import pennylane_fockgrad as fg


def mesh(w, n_wires=4):
    fg.FockState(alternating(n_wires), range(n_wires))
    fg.RectangularMesh(w, range(n_wires))
    return qml.expval(fg.DiagonalObservable(lambda s: s[0] - s[1] ** 2, range(n_wires)))


def results(executor):
    """Values and gradients of a batch, by each kind of plan."""
    w, found = trainable([weights(fg.RectangularMesh, 4, seed) for seed in range(2)]), []
    for engine, method, shots in [
        ("auto", "gpsr", None),
        ("auto", "adjoint", None),
        ("slos", "gpsr", 100),
        ("sampler", "gpsr", 600),
        ("staged", "gpsr", 100),
    ]:
        qnode = node(mesh, 4, method, shots, {"engine": engine, "executor": executor})
        found += [qnode(w), qml.grad(lambda w, qnode=qnode: qnode(w).sum())(w).ravel()]
    return np.concatenate(found)


@pytest.fixture(scope="module")
def local():
    return results(None)


class Counting(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *args):
        self.tasks += 1
        return super().submit(*args)


@pytest.mark.parametrize("workers", [1, 3])
def test_a_seed_gives_the_same_results_for_any_number_of_workers(local, workers):
    with Counting(workers) as executor:
        assert_allclose(results(executor), local, atol=1e-14)
        before = executor.tasks
        node(mesh, 4, shots=5000, device={"engine": "sampler", "executor": executor})(
            np.ones((6, 2))
        )
        assert executor.tasks > before + 1 > 30


def test_process_pool(local):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert_allclose(results(executor), local, atol=1e-14)


def test_dask_survives_a_killed_worker():
    w = weights(fg.RectangularMesh, 24)

    def samples(executor):
        qnode = node(
            lambda: (
                fg.FockState(alternating(24), range(24)),
                fg.RectangularMesh(w, range(24)),
                qml.sample(),
            )[2],
            shots=60_000,
            device={"executor": executor},
        )
        return qnode()

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        pids, killed, finished = client.run(os.getpid), [], threading.Event()

        def kill_a_busy_worker():
            while not killed and not finished.wait(0.01):
                for address in [a for a, tasks in client.processing().items() if tasks][:1]:
                    os.kill(pids[address], signal.SIGKILL)
                    killed.append(address)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        try:
            found = samples(client)
        finally:
            finished.set()
            killer.join()
    assert killed
    assert np.array_equal(found, samples(None))


def test_threads_share_a_qnode():
    qnode = node(mesh, 8)

    def gradient(seed):
        return qml.grad(qnode)(trainable(weights(fg.RectangularMesh, 8, seed)), n_wires=8)

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(gradient, range(12)))
    assert_allclose(found, list(map(gradient, range(12))), atol=1e-14)


FORK = """
import multiprocessing, numpy as np, pennylane as qml, pennylane_fockgrad as fg

@qml.qnode(qml.device("fockgrad.fock"))
def circuit(x):
    fg.FockState([1, 0] * 8, range(16))
    fg.RectangularMesh(np.full((120, 2), x), range(16))
    return qml.probs()

def run(x):
    return circuit(x)[::5000]

expected = [run(x) for x in (0.3, 0.7)]  # This starts the threads that a child must not rely on.
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(np.array_equal(pool.map(run, (0.3, 0.7)), expected))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Needs fork.")
def test_forked_processes():
    run = subprocess.run([sys.executable, "-c", FORK], capture_output=True, text=True, timeout=120)
    assert run.stdout.strip() == "True", run.stderr


LONG = """
import numpy as np, pennylane as qml, pennylane_fockgrad as fg
from concurrent.futures import ThreadPoolExecutor

for executor in (None, ThreadPoolExecutor(1)):
    @qml.set_shots(10**6)
    @qml.qnode(qml.device("fockgrad.fock", progress=True, executor=executor, max_work=1e6))
    def circuit():
        fg.FockState([1, 0] * 22, range(44))
        fg.RectangularMesh(np.full((946, 2), 0.7), range(44))
        return qml.sample()
    try:
        circuit()
    except KeyboardInterrupt:
        print("stopped", flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Sends SIGINT.")
def test_progress_shows_and_ctrl_c_stops_hours_of_work():
    prelude = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen([sys.executable, "-c", prelude + LONG], **pipes) as child:
        watchdog = threading.Timer(120, child.kill)
        watchdog.start()
        try:
            for awaited in (b"circuits [", b"stopped") * 2:
                seen = b""
                while awaited not in seen:
                    seen += (byte := child.stdout.read(1))
                    assert byte, seen.decode()
                if awaited != b"stopped":
                    time.sleep(0.05)
                    child.send_signal(signal.SIGINT)
            assert child.wait() == 0
        finally:
            watchdog.cancel()
            child.kill()


def test_devices_pickle_and_deep_copy():
    with ThreadPoolExecutor(1) as executor:
        qnode = node(mesh, 4, shots=1000, device={"executor": executor})
        clones = copy.deepcopy(qnode.device), pickle.loads(pickle.dumps(qnode.device))
        expected = qnode(np.ones((6, 2)))
        for device in clones:
            assert qml.QNode(mesh, device, shots=1000)(np.ones((6, 2))) == expected


READ_ONLY = """
import pennylane as qml, pennylane_fockgrad as fg
def circuit():
    fg.FockState([1, 1], [0, 1])
    fg.Coupler([0, 1])
    return qml.probs()
print(fg.__file__, qml.QNode(circuit, qml.device("fockgrad.fock"))().round(12).tolist())
"""


def test_an_install_where_no_cache_can_be_written(tmp_path):
    package = tmp_path / "pennylane_fockgrad"
    shutil.copytree(Path(fg.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # Files in the place of the cache folders stop even root, whom permissions would not.
    blocker = package / "engines" / "__pycache__"
    blocker.touch()
    environment = os.environ | dict.fromkeys(["XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocker))
    command = [sys.executable, "-c", READ_ONLY]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.stdout.strip() == f"{package / '__init__.py'} [0.5, 0.0, 0.5]", run.stderr


def test_importing_loads_no_optional_dependency():
    """PennyLane itself imports some of them where they are installed."""
    code = (
        "import sys, pennylane; before = set(sys.modules); import pennylane_fockgrad\n"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    ).stdout.split()
    assert "pennylane_fockgrad" in loaded
    assert not {"thewalrus", "torch", "jax", "matplotlib", "perceval", "distributed"} & set(loaded)
