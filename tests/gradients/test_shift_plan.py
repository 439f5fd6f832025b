"""How many circuits a gradient takes, and why."""

import jax.numpy as jnp
import numpy as np
import pennylane as qml
import pytest
import torch
from helpers import alternating, coincidences, hom, node, trainable, weights
from numpy.testing import assert_allclose
from oracle import generic

import pennylane_fockgrad as fg

MESHES = [fg.LoopMesh, fg.TriangularMesh, fg.RectangularMesh]
OBSERVABLES = {
    "generic": lambda: fg.DiagonalObservable(generic, range(8)),
    "n0": lambda: fg.Number(0),
    "n0 n7": lambda: fg.Number(0) @ fg.Number(7),
    "projector": lambda: fg.FockProjector([0, 1] * 4, range(8)),
}
# No reduction, then for each observable (the three bounds, the frequencies really present).
TABLE = {
    fg.LoopMesh: (272, (194, 194), (42, 42), (80, 80), (124, 122)),
    fg.TriangularMesh: (448, (334, 334), (110, 110), (132, 122), (250, 248)),
    fg.RectangularMesh: (448, (304, 304), (56, 56), (98, 98), (216, 216)),
}


def mesh_qnode(mesh, n_wires, measure, **options):
    def circuit(w):
        fg.FockState(alternating(n_wires), range(n_wires))
        mesh(w, range(n_wires))
        return measure()

    return node(circuit, n_wires, **options)


@pytest.mark.parametrize("mesh", MESHES)
@pytest.mark.parametrize(("column", "name"), list(enumerate(OBSERVABLES, 1)))
def test_shift_counts_of_meshes(mesh, column, name):
    def measure():
        return qml.expval(OBSERVABLES[name]())

    qnode, w = mesh_qnode(mesh, 8, measure), trainable(weights(mesh, 8))
    plan, (bound, present) = fg.shift_plan(qnode)(w), TABLE[mesh][column]
    assert present <= plan.total_shifts <= bound
    assert plan.baseline_shifts == TABLE[mesh][0]
    assert fg.shift_plan(qnode, reductions=())(w).total_shifts == plan.baseline_shifts
    with qml.Tracker(qnode.device) as tracker:
        gradient = qml.grad(qnode)(w)
    assert tracker.totals["executions"] == 1 + plan.total_shifts
    adjoint = mesh_qnode(mesh, 8, measure, diff_method="adjoint")
    assert_allclose(gradient, qml.grad(adjoint)(w), atol=1e-12)


@pytest.mark.parametrize(
    ("n_wires", "ratios"),
    [(8, (0.809, 0.804, 0.750)), (32, (0.695, 0.703, 0.688)), (128, (0.637, 0.676, 0.672))],
)
def test_light_cone_savings_of_the_paper(n_wires, ratios):
    for mesh, ratio in zip(MESHES, ratios):
        qnode = mesh_qnode(mesh, n_wires, qml.probs)
        plan = fg.shift_plan(qnode, reductions=["past_cone"])(weights(mesh, n_wires))
        # The paper gives both angles of an MZI the cone of its pair, which is theta's.
        paper = 2 * sum(len(entry.shifts) for entry in plan.entries[::2])
        assert paper / plan.baseline_shifts == pytest.approx(ratio, abs=6e-4)
        assert plan.total_shifts < paper


def entry_of(middle, measure, photons=(1, 1, 1), index=0):
    def circuit(x):
        fg.FockState(photons, range(3))
        fg.RectangularMesh(weights(fg.RectangularMesh, 3), range(3))
        middle(x)
        return measure()

    return fg.shift_plan(node(circuit, 3))(0.4).entries[index]


def phase_then(*more):
    def middle(x):
        fg.PhaseShifter(x, 0)
        fg.Coupler([0, 1])
        for op in more:
            qml.apply(op)

    return middle


def mean(observable):
    return lambda: qml.expval(observable)


HOP = qml.BoseWord({(0, 0): "+", (1, 1): "-"})


@pytest.mark.parametrize(
    ("middle", "measure", "frequencies", "reason"),
    [
        (phase_then(), mean(fg.Number(0)), (1,), "degree"),
        (phase_then(), lambda: qml.var(fg.Number(0)), (1, 2), "degree"),
        (phase_then(), mean(fg.Number(0) @ fg.Number(2)), (1,), "future cone"),
        (phase_then(), mean(fg.Number(2)), (), "no reading"),
        (phase_then(fg.Threshold(0)), mean(fg.Number(0)), (1, 2, 3), "click"),
        (phase_then(fg.Herald([1], 1)), mean(fg.Number(0)), (1, 2, 3), "herald"),
        (phase_then(fg.Herald([1], 2)), mean(fg.Number(0)), (1,), "degree 1"),
        (phase_then(fg.Herald([1], 2)), qml.probs, (1, 2), "at most 2 photons"),
        (phase_then(fg.PostSelect(1, [1])), mean(fg.Number(2)), (1, 2, 3), "post-selection"),
        (phase_then(), mean(fg.FockProjector([0], 0)), (1, 2, 3), "3 photons"),
        (phase_then(), mean(fg.FockProjector([1, 0], [0, 1])), (1,), "at most 1 photon"),
        (phase_then(fg.Loss(0.5, 0)), mean(fg.FockProjector([1, 0, 1], range(3))), (1, 2), "lost"),
        (lambda x: fg.PhaseShifter(x, 0), qml.probs, (), "no reading"),
        (
            lambda x: fg.PhaseShifter(x, 0),
            mean(fg.BoseObservable(HOP + HOP.adjoint(), [0, 1])),
            (1,),
            "degree",
        ),
        (lambda x: fg.MZI(x, 0.0, [0, 1]), qml.probs, (2, 4, 6), "3 photons"),
        (lambda x: fg.Beamsplitter(x, wires=[0, 1]), mean(fg.Parity(0)), (2, 4, 6), "common phase"),
        (
            lambda x: (fg.Beamsplitter(x, wires=[0, 1]), fg.Coupler([1, 2])),
            qml.probs,
            (1, 2, 3, 4, 5, 6),
            "add",
        ),
    ],
)
def test_frequencies_and_reasons(middle, measure, frequencies, reason):
    entry = entry_of(middle, measure)
    assert entry.frequencies == frequencies
    assert len(entry.shifts) == len(entry.coefficients) == 2 * len(frequencies)
    assert reason in entry.reason


@pytest.mark.parametrize(
    ("prepare", "count"),
    [
        (lambda: fg.FockState([2], 0), 0),
        (lambda: fg.FockSuperposition({(2, 0): 0.6, (0, 2): 0.8}, [0, 1]), 2),
        (lambda: (fg.FockState([1, 1], [0, 1], g2=0.1), fg.Coupler([0, 1])), 4),
        (lambda: (fg.FockState([1, 1], [0, 1]), fg.MZI(0.0, 0.0, [0, 1])), 2),
        (lambda: (fg.FockState([1, 1], [0, 1]), fg.Interferometer([[0, 1], [1, 0]], [0, 1])), 0),
    ],
)
def test_past_cones_come_from_structure(prepare, count):
    def circuit(x):
        prepare()
        fg.PhaseShifter(x, 0)
        fg.Coupler([0, 1])
        return qml.probs()

    assert fg.shift_plan(node(circuit, 2))(0.1).total_shifts == 2 * count


@pytest.mark.parametrize("rule", ["modified", "dirichlet"])
def test_the_plan_is_a_recipe_that_gpsr_follows(rule):
    qnode = node(coincidences)
    (entry,) = fg.shift_plan(qnode, rule=rule)(0.3).entries
    assert entry.coefficients @ qnode(0.3 + entry.shifts) == pytest.approx(-2 * np.sin(1.2))
    tape = qml.workflow.construct_tape(qnode)(trainable(0.3))
    tapes, _ = fg.gpsr(tape, rule=rule)
    assert_allclose([each.operations[1].data[0] for each in tapes], 0.3 + entry.shifts)


def test_a_flat_parameter_costs_no_circuit():
    qnode = node(lambda x: (hom(0.3), fg.PhaseShifter(x, 0), qml.probs())[2], 2)
    with qml.Tracker(qnode.device) as tracker:
        assert_allclose(qml.jacobian(qnode)(trainable(0.2)), np.zeros(3))
    assert tracker.totals["executions"] == 1


@pytest.mark.parametrize(
    "convert",
    [
        np.array,
        trainable,
        jnp.array,
        torch.tensor,
        lambda w: torch.tensor(w, requires_grad=True),
        np.ndarray.tolist,
    ],
)
def test_plans_cover_the_arguments_in_every_interface(convert):
    constant = qml.numpy.eye(3)

    def circuit(w):
        fg.FockState([1, 1, 0], range(3))
        fg.Interferometer(constant, range(3))
        fg.PhaseShifter(0.3, 0)
        fg.RectangularMesh(w, range(3))
        return qml.probs()

    qnode = node(circuit, 3)
    with qml.Tracker(qnode.device) as tracker:
        plan = fg.shift_plan(qnode)(convert(weights(fg.RectangularMesh, 3)))
    assert not tracker.totals
    assert [entry.label for entry in plan.entries] == [
        f"3:RectangularMesh.weights[{row}, {column}]" for row in range(3) for column in range(2)
    ]
    assert len(str(plan).splitlines()) == 8
    assert f"{plan.total_shifts} shifted circuits" in str(plan)
    assert plan._repr_html_().count("<tr>") == 7


def test_argnum_counts_the_rows_of_the_plan():
    w, chosen = trainable(weights(fg.RectangularMesh, 3)), [2, 4]
    full = mesh_qnode(fg.RectangularMesh, 3, lambda: qml.expval(fg.Number(1)))
    some = full.update(gradient_kwargs={"argnum": chosen})
    expected = qml.grad(full)(w) * np.isin(np.arange(6), chosen).reshape(3, 2)
    assert np.count_nonzero(expected) == 2
    with qml.Tracker(some.device) as tracker:
        assert_allclose(qml.grad(some)(w), expected, atol=1e-14)
    assert tracker.totals["executions"] == 1 + fg.shift_plan(some)(w).total_shifts == 5
    assert_allclose(fg.gpsr(full, argnum=chosen)(w), expected, atol=1e-14)


def test_a_long_plan_opens_with_its_totals_and_folds_its_table():
    plan = fg.shift_plan(mesh_qnode(fg.LoopMesh, 6, qml.probs), argnum=range(18))(np.ones((11, 2)))
    folded, whole = str(plan).splitlines(), plan.table().splitlines()
    assert folded[0] == whole[0]
    assert folded[0].startswith(f"{plan.total_shifts} shifted circuits for 18 parameter(s)")
    assert folded[10] == "... 6 more row(s), which `print(plan.table())` shows"
    assert [row.split() for row in folded[:10] + folded[11:]] == [
        row.split() for row in whole[:10] + whole[16:]
    ]
    assert [row.split("  ")[0] for row in whole[2:]] == [entry.label for entry in plan.entries]
    html = plan._repr_html_()
    assert html.startswith(f"<p>{folded[0]}</p>")
    assert html.count("<tr>") == 14
    assert "6 more row(s)" in html
    with pytest.raises(fg.FockgradError, match="`max_rows`"):
        plan.table(0)


def test_reductions_of_none_are_the_default():
    qnode, w = mesh_qnode(fg.LoopMesh, 4, qml.probs), np.ones((5, 2))
    plan = fg.shift_plan(qnode, reductions=None)(w)
    assert plan.total_shifts == fg.shift_plan(qnode)(w).total_shifts < plan.baseline_shifts
