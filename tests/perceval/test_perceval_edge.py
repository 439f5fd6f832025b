"""Edge shifts on a remote platform, through Perceval's own client over HTTP."""

import numpy as np
import pennylane as qml
import pytest
from helpers import node, trainable
from lab import WEIGHTS, clicks, remote

import pennylane_fockgrad as fg
from pennylane_fockgrad.gradients.edge import method

pytest.importorskip("perceval")

MANY = 10**8  # Shots that make the noise small. The worker and the product hold only counts.


@pytest.mark.parametrize("as_tapes", [False, True])
def test_a_gradient_on_hardware_is_one_job(serve, as_tapes, monkeypatch):
    monkeypatch.setattr(method, "MAX_CHUNK_NUMBERS", 1)
    server = serve(qpu=True)
    qnode = remote(clicks, server, MANY).update(diff_method="edge-shift")
    plan = fg.shift_plan(qnode)(WEIGHTS)
    assert plan.pairs and plan.total_shifts < plan.gpsr_shifts
    found = (fg.edge_shift if as_tapes else qml.grad)(qnode)(trainable(WEIGHTS))
    np.testing.assert_allclose(found, qml.grad(node(clicks))(trainable(WEIGHTS)), atol=5e-3)
    sizes = [len(job.shots) for job in server.jobs]
    assert sizes == ([1 + plan.total_shifts] if as_tapes else [1, plan.total_shifts])


def test_both_edges_and_gate_shifts_share_one_job(serve):
    def function(x):
        fg.FockState([1, 1, 0], range(3))
        for _ in range(3):
            fg.RectangularMesh(x[:3], range(3))
        fg.Loss(0.7, [1])
        fg.Coupler([0, 1])
        fg.PhaseShifter(x[0, 0], 1)
        fg.Coupler([1, 2])
        fg.Loss(0.8, [1])
        fg.RectangularMesh(x[3:], range(3))
        return qml.expval(fg.Number(0))

    server = serve()
    qnode = remote(function, server, MANY).update(diff_method="edge-shift")
    plan = fg.shift_plan(qnode)(WEIGHTS)
    assert {pair.edge for pair in plan.pairs} == {"source", "detector"}
    assert any(len(entry.shifts) for entry in plan.entries)
    expected = qml.grad(node(function))(trainable(WEIGHTS))
    np.testing.assert_allclose(qml.grad(qnode)(trainable(WEIGHTS)), expected, atol=1e-3)
    assert [len(job.shots) for job in server.jobs] == [1, plan.total_shifts]
