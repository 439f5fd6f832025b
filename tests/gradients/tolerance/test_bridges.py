"""Under a tolerance, a phase on no closed path takes no circuit, and its slope is truly 0."""

import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import node, trainable
from numpy.testing import assert_allclose

import pennylane_fockgrad as fg


def unseen(qnode, x):
    entries = fg.shift_plan(qnode, tolerance=1e-12)(x).entries
    flagged = ["no closed path" in entry.reason for entry in entries]
    assert not any(len(e.shifts) or e.error_bound for e, flag in zip(entries, flagged) if flag)
    return np.flatnonzero(flagged)


def sparse_circuit(seed):
    """A noisy loop, with one more gate that puts some of its phases on a closed path."""
    rng = np.random.default_rng(seed)
    ops, x = [("FockState", [0, 1, 2, 3], rng.permutation([1, 1, 0, 0]).tolist(), 0.8, 0.05)], []
    pairs = [[0, 1], [1, 2], [2, 3]]
    pairs.insert(rng.integers(4), rng.permutation(4)[:2].tolist())
    for position, wires in enumerate(pairs):
        ops.append(("~" * (rng.random() < 0.2) + str(rng.choice(["MZI", "Beamsplitter"])), wires))
        x += rng.uniform(-3, 3, 2).tolist()
        if position == seed % 4:
            ops.append(("Loss", wires[:1]))
            x.append(0.7)
    return [*ops, ("Threshold", [0])], np.array(x)


def test_an_oracle_finds_no_slope_in_the_angles_that_are_left_out():
    left_out = 0
    for seed in range(12):
        ops, x = sparse_circuit(seed)
        flat = unseen(node(lambda y, ops=ops: (oracle.queue(ops, y), qml.probs())[1], 4), x)
        moved = x.copy()
        moved[flat] += 1 + np.arange(len(flat))
        before, after = (oracle.Oracle(4, ops, y).joint() for y in (x, moved))
        assert_allclose([after[outcome] for outcome in before], list(before.values()), atol=1e-12)
        left_out += len(flat)
    assert left_out >= 5


def loop(weights, measure=lambda: qml.expval(fg.Parity([1, 3]))):
    fg.FockState([1, 1, 0, 1], range(4))
    fg.LoopMesh(weights, range(4), lengths=[1])
    return measure()


def projector(wires):
    return qml.expval(fg.StateProjector({(1, 0): 0.6, (0, 1): 0.8}, wires))


@pytest.mark.parametrize(
    ("settings", "rows"),
    [
        ({}, [3, 5]),  # The first phi has a fixed photon number, which the light cones find.
        ({"measure": lambda: projector([1, 3])}, [3]),
        ({"measure": lambda: projector([0, 3])}, []),
    ],
)
def test_the_phis_of_a_loop_are_flat_unless_the_observable_closes_a_path(settings, rows):
    weights = np.random.default_rng(1).uniform(-3, 3, (3, 2))
    qnode = node(lambda w: loop(w, **settings), 4)
    assert unseen(qnode, weights).tolist() == rows
    exact = qml.grad(qnode.update(diff_method="adjoint"))(trainable(weights))
    assert [row for row in (3, 5) if abs(exact.flat[row]) < 1e-9] == rows
    short = qnode.update(gradient_kwargs={"tolerance": 1e-12})
    for transform in qml.grad, fg.gpsr:
        assert_allclose(transform(short)(trainable(weights)), exact, atol=1e-11)
