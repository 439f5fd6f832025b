"""Uneven couplers, crossings and qubit observables on a remote platform, through its client."""

import numpy as np
import pennylane as qml
import pytest
from helpers import node, trainable
from lab import remote

import pennylane_fockgrad as fg

pytest.importorskip("perceval")


def test_a_gradient_in_two_bases_on_hardware(serve):
    def function(x):
        fg.FockState([1, 0, 1, 0], range(4), indistinguishability=0.92, g2=0.01)
        fg.Coupler([0, 1], reflectivity=x[0])
        fg.Permute([1, 0, 3, 2], range(4))
        fg.BeamsplitterMesh(x[1:], range(4), pairs=[(2, 3), (1, 2)])
        fg.Loss(0.06, range(4))  # With the source, this describes the stand-in.
        fg.Threshold(range(4))
        return qml.expval(fg.DualRail(qml.Y(0) @ qml.X(1) + qml.Z(0), [(0, 1), (2, 3)]))

    server, x = serve(qpu=True), trainable([0.3, 0.6, 0.4])
    qnode = remote(function, server, 10**10)
    cost = fg.shift_plan(qnode)(x).cost
    np.testing.assert_allclose(qml.grad(qnode)(x), qml.grad(node(function))(x), atol=2e-3)
    assert sum(len(job.shots) for job in server.jobs) == cost.circuits
