"""The circuits that edge shifts take, the reasons that the plan gives, and the rules' limits."""

from itertools import combinations, product

import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import alternating, node, trainable, weights
from numpy.testing import assert_allclose
from scipy.stats import unitary_group

import pennylane_fockgrad as fg
from pennylane_fockgrad.gradients.edge.choice import Offer, choose


def meshes(m, depth, observable, **options):
    def function(w):
        fg.FockState(alternating(m), range(m))
        for layer in w:
            fg.RectangularMesh(layer, range(m))
        return qml.expval(observable())

    w = np.stack([weights(fg.RectangularMesh, m, seed) for seed in range(depth)])
    return node(function, diff_method="edge-shift", gradient_kwargs=options), trainable(w)


def generic(m):
    return lambda: fg.DiagonalObservable(oracle.generic, range(m))


@pytest.mark.parametrize(
    ("m", "depth", "observable", "circuits"),
    [
        (8, 1, generic(8), 72),
        (8, 2, generic(8), 72),
        (8, 5, generic(8), 72),
        (8, 1, lambda: fg.Number(0), 21),
        (8, 3, lambda: fg.Number(0), 21),
        (8, 2, lambda: fg.Number(0) @ fg.Number(1), 4 + 3 * 12),
        (8, 2, lambda: fg.FockProjector([1] * 4 + [0] * 4, range(8)), 72),
        (12, 2, generic(12), 168),
    ],
)
def test_the_tracker_counts_the_plan_at_any_depth(m, depth, observable, circuits):
    qnode, w = meshes(m, depth, observable)
    assert fg.shift_plan(qnode)(w).total_shifts == circuits
    with qml.Tracker(qnode.device) as tracker:
        found = qml.grad(qnode)(w)
    assert tracker.totals["executions"] == 1 + circuits
    assert_allclose(found, qml.grad(qnode.update(diff_method="adjoint"))(w), atol=1e-11)


@pytest.mark.parametrize(
    ("m", "depth", "counts"),
    [(8, 1, (448, 304, 72)), (12, 2, (3168, 2656, 168)), (20, 2, (15200, 12720, 480))],
)
def test_the_plan_has_all_three_counts(m, depth, counts):
    qnode, w = meshes(m, depth, generic(m))
    plan = fg.shift_plan(qnode)(w)
    assert (plan.baseline_shifts, plan.gpsr_shifts, plan.total_shifts) == counts


def test_a_printed_plan_names_the_edge_and_the_pairs():
    qnode, w = meshes(8, 1, generic(8))
    plan = fg.shift_plan(qnode)(w)
    assert repr(plan).splitlines()[:4] == [
        "72 shifted circuits for 56 parameter(s); 448 with no reduction",
        "source edge: 3 circuits x 16 pair(s) (0, 1), (0, 3), (0, 5), (0, 7), ...: degree 1",
        "source edge: 4 circuits x 6 pair(s) (0, 2), (0, 4), (0, 6), (2, 4), ...: degree 2, and a "
        "swap changes nothing",
        "gate shifts: 0; gpsr would take 304",
    ]
    assert plan.table().count("source edge, wires") == 22 and "source edge" in plan._repr_html_()


def test_the_picture_of_a_probed_circuit():
    plt = pytest.importorskip("matplotlib.pyplot")
    qnode, w = meshes(4, 1, generic(4), edge="source")
    assert fg.plot.circuit(qnode, cones=4)(w).get_title().startswith("1:RectangularMesh.weights[2")
    plt.close("all")


def checked_plan(ends, edge="auto", m=3):
    """Put a mesh between `ends`, check its gradient, and return its plan."""

    def function(w):
        before, after = ends
        before()
        fg.Interferometer(unitary_group.rvs(m, random_state=4), range(m))
        fg.RectangularMesh(w, range(m))
        fg.Interferometer(unitary_group.rvs(m, random_state=5), range(m))
        return after()

    qnode = node(function, diff_method="edge-shift", gradient_kwargs={"edge": edge})
    w = weights(fg.RectangularMesh, m)
    expected = oracle.jacobian(qnode, w)
    assert abs(expected).max() > 1e-3
    for found in qml.jacobian(qnode), fg.edge_shift(qnode):
        assert_allclose(found(trainable(w)), expected, atol=1e-9)
    return fg.shift_plan(qnode)(w)


def photons(pattern=(1, 1, 0), **noise):
    return lambda: fg.FockState(pattern, range(3), **noise)


def lossy(transmissions):
    return lambda: (photons()(), fg.Loss(transmissions, range(3)))


def unequal_sources():
    for wire, visibility in enumerate([0.9, 0.5, 0.9]):
        fg.FockState([1], [wire], indistinguishability=visibility)


@pytest.mark.parametrize(
    ("before", "circuits"),
    [
        (photons(), [4, 3, 3]),
        (photons(indistinguishability=0.7), [4, 3, 3]),
        (photons(g2=0.1), [8, 8, 8]),
        (photons((2, 1, 0)), [12, 8, 3]),
        (photons((2, 2, 0)), [8, 8, 8]),
        (lossy([0.8, 0.8, 0.1]), [4, 3, 3]),
        (lossy([0.8, 0.5, 1.0]), [8, 3, 3]),
        (lambda: (photons(g2=0.1)(), fg.Loss(0.5, [0])), [16, 8, 8]),
        (unequal_sources, [8, 4, 8]),
    ],
)
def test_the_rule_of_each_pair_of_sources(before, circuits):
    assert [p.circuits for p in checked_plan((before, qml.probs), "source").pairs] == circuits


def measured(observable, *operations, kind=qml.expval):
    return lambda: ([make() for make in operations], kind(observable()))[1]


def n0n1():
    return fg.Number(0) @ fg.Number(1)


@pytest.mark.parametrize(
    ("after", "circuits"),
    [
        (measured(lambda: fg.Number(0)), [3, 3]),
        (measured(lambda: fg.Number(0), kind=qml.var), [8, 8]),
        (measured(lambda: fg.Number(0), lambda: fg.Threshold([0])), [12, 12]),
        (measured(n0n1), [4, 3, 3]),
        (measured(n0n1, lambda: fg.Loss([0.8, 0.5], [0, 1])), [8, 3, 3]),
        (measured(n0n1, lambda: fg.Threshold([0])), [12, 12, 3]),
        (measured(lambda: fg.FockProjector([2, 1, 0], range(3))), [12, 8, 3]),
        (measured(lambda: fg.FockProjector([1, 1, 1], range(3))), [4, 4, 4]),
        (
            measured(lambda: fg.FockProjector([1, 1, 0], range(3)), lambda: fg.Loss(0.5, range(3))),
            [4, 8, 8],
        ),
        (measured(lambda: fg.Parity([0, 1])), [4, 12, 12]),
        (measured(lambda: fg.Number(0), lambda: fg.Herald([1], [2])), [3, 12, 12]),
        (
            measured(
                lambda: fg.Number(0),
                lambda: fg.Loss(0.5, range(3)),
                lambda: fg.PostSelect(1, [1, 2]),
            ),
            [12, 12, 4],
        ),
    ],
)
def test_the_rule_of_each_pair_of_detectors(after, circuits):
    plan = checked_plan((photons((2, 1, 0)), after), "detector")
    assert [pair.circuits for pair in plan.pairs] == circuits


def loss_inside():
    fg.Coupler([0, 1])
    fg.Loss(0.7, [0])
    fg.Coupler([0, 1])


def refill():
    fg.Coupler([1, 2])
    fg.Herald([0], [2])
    fg.FockState([1], [2])
    fg.Coupler([1, 2])


def superposed():
    fg.FockSuperposition({(1, 1, 0): 0.6, (0, 1, 1): 0.8}, range(3))


def late_source():
    fg.Coupler([0, 1])
    photons()()


def fidelity():
    return qml.expval(fg.StateProjector({(1, 1, 0): 0.6, (0, 1, 1): 0.8}, range(3)))


@pytest.mark.parametrize(
    ("ends", "edge", "reason"),
    [
        ((lambda: (photons()(), loss_inside()), qml.probs), "source", "unequal loss"),
        ((photons(), lambda: (loss_inside(), qml.probs())[1]), "detector", "unequal loss"),
        ((lambda: (photons()(), refill()), qml.probs), "source", "a detection lies between"),
        ((photons(), lambda: (refill(), qml.probs())[1]), "detector", "a detection lies between"),
        ((superposed, qml.probs), "source", "its input is superposed"),
        ((late_source, qml.probs), "source", "a source stands behind a gate"),
        ((photons(), fidelity), "detector", "the observable is not diagonal"),
    ],
)
def test_what_one_edge_cannot_reach_the_other_does(ends, edge, reason):
    plan = checked_plan(ends, edge)
    assert not plan.pairs and plan.total_shifts == plan.gpsr_shifts
    assert all(f"at the {edge} edge {reason}" in entry.reason for entry in plan.entries)
    plan = checked_plan(ends, "source" if edge == "detector" else "detector")
    assert plan.pairs and not any(len(entry.shifts) for entry in plan.entries)


def test_uniform_loss_inside_is_no_obstacle():
    def before():
        photons()()
        fg.Coupler([0, 1])
        fg.Loss(0.7, range(3))

    assert checked_plan((before, qml.probs), "source").total_shifts == 10


def test_no_probe_sends_light_into_a_loss_that_the_circuit_leaves_dark():
    def function(x):
        fg.FockState([1], [0])
        fg.Coupler([1, 2])
        fg.Loss(0.5, [2])
        fg.Beamsplitter(x[0], 0.0, [0, 1])
        return qml.probs()

    qnode = node(function, diff_method="edge-shift", gradient_kwargs={"edge": "source"})
    assert "dark loss" in fg.shift_plan(qnode)([0.3]).entries[0].reason
    assert_allclose(
        qml.jacobian(qnode)(trainable([0.3])), oracle.jacobian(qnode, [0.3]), atol=1e-10
    )


def test_no_probe_lights_a_wire_that_is_prepared_later():
    def function(x):
        fg.FockState([1], [0])
        fg.Coupler([1, 2])
        fg.Beamsplitter(x[0], 0.0, [0, 1])
        fg.Herald([0], [0])
        fg.FockState([1, 0], [0, 2])
        return fg.success_probability()

    found = fg.edge_shift(node(function), edge="source")(trainable([0.3]))
    assert found == pytest.approx([np.sin(0.6)])


@pytest.mark.parametrize("edge", ["source", "detector"])
@pytest.mark.filterwarnings("ignore:Loss on wires")
def test_a_loss_ahead_of_a_source_takes_nothing_from_it(edge):
    def before():
        fg.Loss([0.5, 0.9, 0.9, 0.2], range(4))
        fg.FockState([1, 1, 0, 1], range(4))

    assert checked_plan((before, qml.probs), edge).pairs[0].circuits in (4, 8)


def test_one_gate_keeps_its_shifts_and_a_flat_one_costs_nothing():
    def function(x):
        fg.FockState([1, 0], [0, 1])
        fg.MZI(x[0], x[1], [0, 1])
        fg.Loss(x[2], [0])
        return qml.expval(fg.Number(0))

    plan = fg.shift_plan(node(function, diff_method="edge-shift"))([0.3, 0.4, 0.5])
    assert not plan.pairs and plan.total_shifts == plan.gpsr_shifts == 4
    theta, phi, loss = (entry.reason for entry in plan.entries)
    assert "at both edges probes would take no fewer circuits" in theta
    assert phi.startswith("past cone") and "no probe moves a transmission" in loss


@pytest.mark.parametrize("seed", range(20))
def test_the_choice_at_one_edge_is_the_cheapest(seed):
    rng, pairs = np.random.default_rng(seed), list(combinations(range(5), 2))
    cones, costs = rng.integers(1, 32, 6).tolist(), rng.integers(1, 16, 6).tolist()
    prices = dict(zip(pairs, rng.choice([3, 4, 8], len(pairs)).tolist()))

    def total(probed):
        used = {
            (i, j) for i, j in pairs for c, p in zip(cones, probed) if p and c >> i & c >> j & 1
        }
        return sum(prices[pair] for pair in used) + np.dot(costs, np.logical_not(probed))

    offer = Offer(tuple(frozenset([c]) for c in cones), tuple(prices), tuple(prices.values()))
    found = [taken is not None for taken in choose((offer,), tuple(costs)).offers]
    assert total(found) == min(map(total, product([False, True], repeat=6)))


@pytest.mark.parametrize("edge", ["auto", "source"])
def test_a_rule_that_holds_the_unshifted_circuit_costs_no_more_than_under_gpsr(edge):
    def function(x):
        fg.FockState([1, 1], [0, 1])
        fg.Beamsplitter(x[0], 0.0, [0, 1])
        fg.Loss(x[1], 0)
        fg.PostSelect(1, [0])
        return fg.success_probability()

    theta, t, counts = 0.3, 0.3, []
    # The chance is t cos(2 theta)^2 + t (1 - t) sin(2 theta)^2.
    exact = [-2 * t**2 * np.sin(4 * theta), 1 - 2 * t * np.sin(2 * theta) ** 2]
    for method, options in ("edge-shift", {"edge": edge}), ("gpsr", {}):
        qnode = node(function, 2, method, gradient_kwargs=options)
        with qml.Tracker(qnode.device) as tracker:
            assert_allclose(qml.grad(qnode)(trainable([theta, t])), exact, atol=1e-12)
        counts.append(tracker.totals["executions"])
    assert counts[0] == counts[1] == fg.shift_plan(qnode)(np.array([theta, t])).total_shifts
