"""Nothing that one thread does disturbs another's recording or result, or waits for ever."""

import contextlib
import copy
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import coincidences, hom, jacobian, node, trainable
from pennylane.queuing import AnnotatedQueue, QueuingManager

import pennylane_fockgrad as fg

PATIENCE = 60  # Seconds, which pass only if a test fails.


def optics(theta):
    """It needs decompositions, adjoints, translations and composite observables."""
    fg.FockState([1, 1, 0], range(3))
    qml.adjoint(qml.Beamsplitter(theta, 0.1, [0, 1]))
    fg.RectangularMesh(qml.math.stack([qml.math.stack([theta, theta])] * 3), range(3))
    qml.pow(fg.MZI(0.3, 0.2, [1, 2]), 2)
    fg.Loss(np.array([0.9, 0.8]), [0, 1])
    fg.Herald([0], 2)
    diagonal = fg.DiagonalObservable(lambda s: s[0] ** 2, 1)
    return qml.var(qml.s_prod(np.array(2.0), qml.NumberOperator(0)) + diagonal)


def weighted(theta):
    hom(theta)
    return qml.expval(qml.s_prod(theta, fg.Number(0)))


def unitary_optics(theta):
    fg.FockState([1, 0], [0, 1])
    qml.adjoint(qml.Beamsplitter(theta, 0.1, [0, 1]))
    return qml.probs()


def qubits(theta):
    qml.RY(theta, 0)
    qml.CNOT([0, 1])
    return qml.expval(qml.X(0) @ qml.X(1) + 2 * qml.Z(0))


def on(device, circuit, **options):
    return qml.QNode(circuit, qml.device(f"fockgrad.{device}"), **options)


def tracked():
    qnode = node(optics, 3)
    with qml.Tracker(qnode.device):
        qnode(0.3)


WORK = {
    "adjoint": lambda: jacobian(node(optics, 3, "best"), 0.3, "autograd"),
    "second order": lambda: jacobian(node(optics, 3), 0.3, "torch", order=2),
    "jit": lambda: jacobian(node(optics, 3), 0.3, "jax-jit"),
    "finite differences": lambda: jacobian(node(optics, 3, "finite-diff"), 0.3, "autograd"),
    "trained coefficient": lambda: jacobian(node(weighted, 2, "finite-diff"), 0.3, "autograd"),
    "spsa": lambda: jacobian(node(optics, 3, "spsa"), 0.3, "torch"),
    "gpsr": lambda: fg.gpsr(node(optics, 3))(trainable(0.3)),
    "gpsr of a coefficient": lambda: fg.gpsr(node(weighted, 2))(trainable(0.3)),
    "edge shifts": lambda: jacobian(node(unitary_optics, 2, fg.edge_shift), 0.3, "torch"),
    "edge tapes": lambda: fg.edge_shift(node(unitary_optics, 2))(trainable(0.3)),
    "gpsr under torch": lambda: fg.gpsr(node(optics, 3))(torch.tensor(0.3, requires_grad=True)),
    "metric": lambda: fg.metric_tensor(node(unitary_optics, 2))(trainable(0.3)),
    "filled shots": lambda: node(optics, 3, shots=9, postselect_mode="fill-shots")(0.3),
    "qubit shifts": lambda: jacobian(
        on("dualrail", qubits, diff_method=qml.gradients.param_shift), 0.3, "torch"
    ),
    "plan": lambda: fg.shift_plan(qml.compile(node(coincidences, 2), basis_set=None))(0.3),
    "derivative": lambda: fg.derivative(node(optics, 3), 2)(0.3),
    "series": lambda: fg.fourier_series(node(optics, 3))(0.3),
    "unitary": lambda: fg.unitary(node(unitary_optics, 2))(0.3),
    "outcomes": lambda: fg.outcomes(node(unitary_optics, 2))(0.3),
    "export": lambda: fg.to_perceval(node(unitary_optics, 2))(0.3),
    "perceval": lambda: jacobian(on("perceval", unitary_optics), 0.3, "autograd"),
    "dual rail": lambda: jacobian(fg.dual_rail(node(qubits)), 0.3, "autograd"),
    "dual-rail batch": lambda: on("dualrail", qubits, shots=10)(np.array([0.1, 0.2])),
    "dual-rail differences": lambda: jacobian(
        on("dualrail", qubits, diff_method="finite-diff"), 0.3, "autograd"
    ),
    "cache": lambda: node(optics, 3, cache={})(0.3),
    "tracker": tracked,
    "copy": lambda: copy.deepcopy(fg.gpsr(node(optics, 3))),
}


@pytest.mark.parametrize("name", WORK)
def test_the_shared_recording_is_touched_only_under_its_lock(name, monkeypatch):
    """This covers every interleaving at once: no other thread records while we hold the lock."""
    touches = []

    def watch(method):
        original = getattr(QueuingManager, method)

        def watched(*args, **kwargs):
            if not AnnotatedQueue._lock._is_owned():
                touches.append(" > ".join(frame.name for frame in traceback.extract_stack()[-12:]))
            return original(*args, **kwargs)

        monkeypatch.setattr(QueuingManager, method, watched)

    for method in ("append", "remove", "update_info", "stop_recording"):
        watch(method)
    WORK[name]()
    assert not touches, "\n".join(set(touches))


def test_a_recording_keeps_its_gates_while_another_thread_runs_a_circuit():
    """The other thread is held in the middle of lowering for as long as that can disturb."""
    lowering, recorded = threading.Event(), threading.Event()

    class Held(qml.operation.Operation):
        def decomposition(self):
            lowering.set()
            recorded.wait(0.5)
            return [fg.Coupler(self.wires)]

    tape = qml.tape.QuantumScript([fg.FockState([1, 0], [0, 1]), Held([0, 1])], [qml.probs()])

    def circuit():
        fg.FockState([1, 0], [0, 1])
        other.append(pool.submit(qml.device("fockgrad.fock").execute, tape))
        lowering.wait(0.5)
        for _ in range(1000):
            fg.Beamsplitter(0.001, 0.0, [0, 1])
        recorded.set()
        return qml.expval(fg.Number(0))

    with ThreadPoolExecutor(1) as pool:
        other = []
        assert node(circuit, 2)() == pytest.approx(0.291927, abs=1e-6)
        assert other[0].result(PATIENCE) == pytest.approx([0.5, 0.5])


def test_our_own_gates_run_and_differentiate_while_another_thread_records():
    theta = torch.tensor(0.3, dtype=float, requires_grad=True)
    tape = qml.tape.make_qscript(coincidences)(theta)

    def work():
        qml.execute([tape], qml.device("fockgrad.fock"), "gpsr")[0].backward()

    with ThreadPoolExecutor(1) as pool, AnnotatedQueue() as queue:
        pool.submit(work).result(PATIENCE)
    assert not queue
    assert theta.grad.item() == pytest.approx(-2 * np.sin(1.2))


def test_a_circuit_within_a_circuit_may_use_workers_and_callbacks():
    with ThreadPoolExecutor(1) as executor:
        inner = jax.jit(node(optics, 3, device={"executor": executor}))
        outer = node(lambda: coincidences(float(inner(0.3))), 2)
        assert outer() == pytest.approx(np.cos(2 * inner(0.3)) ** 2)


def test_an_observables_function_may_wait_for_another_threads_circuit():
    def circuit(values):
        hom(0.3)
        return qml.expval(fg.DiagonalObservable(values, 0))

    qnode = node(circuit, 2)
    with ThreadPoolExecutor(1) as pool:
        found = qnode(lambda s: s[0] * pool.submit(qnode, lambda s: 2 * s[0]).result(PATIENCE))
    assert found == pytest.approx(2)


def test_threads_that_share_a_gradient_keep_their_own_arguments(monkeypatch):
    """Each thread has noted its arguments before either of them uses them."""
    barrier, note = threading.Barrier(2), qml.CompilePipeline.set_classical_component

    def note_and_wait(self, *args):
        note(self, *args)
        if self.has_classical_cotransform() and not AnnotatedQueue._lock._is_owned():
            barrier.wait(PATIENCE)

    monkeypatch.setattr(qml.CompilePipeline, "set_classical_component", note_and_wait)
    gradient, x = fg.gpsr(node(lambda x: coincidences(x**2), 2)), np.array([0.3, 0.7])
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(gradient, map(trainable, x)))
    assert found == pytest.approx(-4 * x * np.sin(4 * x**2))


def test_a_shared_tracker_loses_no_count():
    barrier = threading.Barrier(2)

    class Totals(dict):
        def get(self, key, default):
            total = super().get(key, default)
            if key == "executions":
                with contextlib.suppress(threading.BrokenBarrierError):
                    barrier.wait(0.5)  # Both have read the old total, unless one is kept out.
            return total

    qnode = node(coincidences, 2)
    qnode(0.1)
    with qml.Tracker(qnode.device) as tracker, ThreadPoolExecutor(2) as pool:
        tracker.totals = Totals()
        list(pool.map(qnode, [0.1, 0.2]))
    assert tracker.totals["executions"] == 2


def test_a_herald_brings_its_barrier_to_the_context_that_it_is_given():
    herald, target = fg.Herald([1], 0), AnnotatedQueue()
    with AnnotatedQueue() as active:
        herald.queue(target)
    assert target.queue[0] is herald
    assert [isinstance(op, qml.Barrier) for op in target.queue] == [False, True]
    assert not active
