"""Shapes, orders and types of results."""

import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import distribution, hom, node
from numpy.testing import assert_allclose
from scipy.stats import unitary_group

import pennylane_fockgrad as fg

U = unitary_group.rvs(4, random_state=3)
OPS = [("FockState", range(4), [2, 0, 1, 0]), ("Interferometer", range(4), U)]


def measured(measure, **options):
    return node(lambda: (oracle.queue(OPS, []), measure())[1], 4, **options)


@pytest.mark.parametrize("engine", ["auto", "slos", "moments", "staged", "walrus"])
def test_any_subset_and_order_of_wires_at_once(engine):
    subsets = [[2], [3, 0], [1, 3, 2], [3, 2, 0, 1]]
    qnode = measured(
        lambda: [qml.probs(wires=wires) for wires in subsets], device={"engine": engine}
    )
    for wires, labels, found in zip(subsets, fg.outcomes(qnode)(), qnode()):
        assert labels == sorted(labels, key=lambda s: (sum(s), s), reverse=True)
        joint = oracle.Oracle(4, OPS, []).joint(wires)
        assert set(labels) == set(joint)
        assert_allclose(found, [joint[label] for label in labels], atol=1e-13)


@pytest.mark.parametrize(
    ("more", "labels"),
    [
        ([fg.Threshold([0, 1])], [(1, 1), (1, 0), (0, 1)]),
        ([fg.Herald([1], 0)], [(1,)]),
        ([fg.Threshold(0), fg.Herald([1], 0)], [(1,), (0,)]),
        ([fg.Loss(1.0, 0), fg.PostSelect(1, [0, 1])], [(1, 0), (0, 1)]),
        ([fg.Herald([1], 0), fg.FockState([0], 0)], [(1, 0), (0, 1)]),
    ],
)
def test_outcomes_follow_from_structure(more, labels):
    qnode = node(lambda x: (hom(x), [qml.apply(op) for op in more], qml.probs())[2], 2)
    assert fg.outcomes(qnode)(0.0) == fg.outcomes(qnode)(0.3) == labels


@pytest.mark.parametrize("engine", ["slos", "sampler", "staged"])
def test_measurements_of_one_circuit_share_their_shots(engine):
    def measure():
        product = fg.Number(0) @ fg.Number(2)
        draws = qml.sample(), qml.sample(wires=[2, 0]), qml.sample(product), qml.counts(wires=[1])
        return *draws, qml.expval(product), qml.var(product), qml.probs(wires=[1])

    results = measured(measure, shots=[50, 1, 70], device={"engine": engine})()
    for shots, (full, some, products, counts, mean, variance, probs) in zip([50, 1, 70], results):
        assert full.shape == (shots, 4)
        assert full.dtype == products.dtype == np.int64
        assert (full.sum(axis=1) == 3).all()
        assert np.array_equal(some, full[:, [2, 0]])
        assert np.array_equal(products, full[:, 0] * full[:, 2])
        assert counts == {(n,): (full[:, 1] == n).sum() for n in set(full[:, 1].tolist())}
        assert_allclose([mean, variance], [products.mean(), products.var()], atol=1e-12)
        assert_allclose(probs, np.bincount(full[:, 1], minlength=4)[::-1] / shots)


@pytest.mark.parametrize("batch", [1, 3])
def test_batches(batch):
    x = np.linspace(0, 0.5, batch)
    exact = node(
        lambda x: (hom(x), (qml.state(), qml.var(fg.Number(0)), fg.success_probability()))[1]
    )
    for k, stacked in enumerate(exact(x)):
        assert_allclose(stacked, [exact(each)[k] for each in x], atol=1e-14)
    sampled = node(lambda x: (hom(x), (qml.sample(), qml.counts(all_outcomes=True)))[1], shots=9)
    with qml.Tracker(sampled.device) as tracker:
        samples, counts = sampled(x)
    assert samples.shape == (batch, 9, 2)
    assert len(counts) == batch
    assert counts[0] == {(2, 0): 0, (1, 1): 9, (0, 2): 0}
    assert (tracker.totals["executions"], tracker.totals["shots"]) == (batch, 9 * batch)


def test_a_vector_of_transmissions_is_per_wire_or_a_batch():
    def circuit(transmission):
        fg.FockState([1, 1], [0, 1])
        fg.Loss(transmission, [0, 1])
        return qml.expval(fg.Number(1))

    qnode = node(circuit)
    assert qnode([0.2, 0.7]) == pytest.approx(0.7)
    with pytest.warns(UserWarning, match=r"\(batch, 1\)"):
        assert qnode([0.2, 0.7, 0.9]) == pytest.approx([0.2, 0.7, 0.9])
    assert qnode([[0.2, 0.7], [0.1, 0.3]]) == pytest.approx([0.7, 0.3])


def test_a_threshold_stays_on_a_refilled_wire():
    def circuit():
        fg.FockState([1], 0)
        fg.Threshold(0)
        fg.Herald([1], 0)
        fg.FockState([2], 0)
        fg.PhaseShifter(0.1, 0)
        return qml.probs()

    assert distribution(node(circuit))[(1,)] == pytest.approx(1)


def test_the_success_of_an_impossible_herald_is_zero():
    qnode = node(lambda: (hom(0.3), fg.Herald([3], 0), fg.success_probability())[2])
    assert qnode() == 0


@pytest.mark.parametrize("dtype", [float, "int8"])
def test_samples_take_the_dtype_asked_for(dtype):
    assert measured(lambda: qml.sample(wires=[0], dtype=dtype), shots=3)().dtype == np.dtype(dtype)
