"""Batches of inputs and `FockEmbedding` on Perceval: exported, simulated, and sent as jobs."""

import numpy as np
import pennylane as qml
import pytest
from helpers import node, trainable
from lab import remote
from numpy.testing import assert_allclose

import pennylane_fockgrad as fg

pcvl = pytest.importorskip("perceval")

WEIGHTS = np.random.default_rng(3).uniform(-3, 3, (3, 2))
INPUTS = [[1, 1, 0], [0, 0, 1], [2, 0, 1], [1, 1, 0]]


def batch(weights, measure=qml.probs):
    fg.FockState(INPUTS, range(3), indistinguishability=0.9)
    fg.RectangularMesh(weights, range(3))
    fg.Loss(0.8, range(3))
    return measure()


def embedded(x):
    features = x[:, :3] + 1j * x[:, 3:]
    fg.FockEmbedding(features, [(1, 1, 0), (0, 0, 2), (0, 1, 0)], range(3), normalize=True)
    fg.RectangularMesh(WEIGHTS, range(3))
    return qml.probs()


FEATURES = np.array([[0.3, 0.0, -1.0, 0.5, 0.0, 0.2], [0.0, 1.0, 0.0, 0.0, 0.0, 0.0]])
CASES = [(batch, WEIGHTS), (embedded, FEATURES)]


@pytest.mark.parametrize(("circuit", "x"), CASES)
def test_each_sample_is_exported_with_its_own_input(circuit, x):
    qnode = node(circuit, 3)
    listed = fg.outcomes(qnode)(x)
    for experiment, ours in zip(fg.to_perceval(qnode)(x), qnode(x), strict=True):
        theirs = pcvl.Processor("SLOS", experiment).probs(precision=0)["results"]
        theirs = {tuple(state): chance for state, chance in theirs.items()}
        assert_allclose(ours, [theirs.get(outcome, 0) for outcome in listed], atol=1e-10)


@pytest.mark.parametrize(("circuit", "x"), CASES)
def test_the_local_device_gives_the_gradient(circuit, x):
    theirs = qml.QNode(circuit, qml.device("fockgrad.perceval", wires=3))
    found, expected = (qml.jacobian(each)(trainable(x)) for each in (theirs, node(circuit, 3)))
    assert_allclose(found, expected, atol=1e-10)


def test_a_batch_of_inputs_and_patterns_is_one_job_and_its_gradient_one_more(serve):
    def circuit(weights):
        patterns = [[1, 1, 0], [1, 0, 0], [1, 1, 0], [0, 0, 1]]
        return batch(weights, lambda: qml.expval(fg.FockProjector(patterns, range(3))))

    server = serve()
    qnode = remote(circuit, server, 10**8)
    found = qml.jacobian(qnode)(trainable(WEIGHTS))
    assert_allclose(found, qml.jacobian(node(circuit))(trainable(WEIGHTS)), atol=2e-3)
    plan = fg.shift_plan(qnode)(WEIGHTS)
    assert [len(job.shots) for job in server.jobs] == [4, 4 * plan.total_shifts]


def test_a_sampler_refuses_an_embedding_before_any_job(serve):
    server = serve()
    with pytest.raises(fg.UnsupportedError, match="FockEmbedding"):
        remote(embedded, server, 100)(FEATURES)
    assert not server.jobs


def test_hardware_takes_inputs_of_different_totals_in_one_job(serve):
    def circuit(weights):
        fg.FockState(
            [[1, 1, 0], [0, 0, 1], [1, 0, 1]], range(3), indistinguishability=0.92, g2=0.01
        )
        fg.RectangularMesh(weights, range(3))
        fg.Loss(0.06, range(3))
        fg.Threshold(range(3))
        fg.PostSelect(wires=range(3), at_least=1)
        return qml.probs()

    server = serve(qpu=True)
    assert_allclose(remote(circuit, server, 10**8)(WEIGHTS), node(circuit)(WEIGHTS), atol=1e-3)
    assert [len(job.shots) for job in server.jobs] == [3]
