"""Edge shifts of random circuits, against an oracle that shares no code with the product."""

from collections import Counter

import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import node, trainable
from numpy.testing import assert_allclose
from strategies import random_case

import pennylane_fockgrad as fg

FAMILIES = {
    "ideal": set(),
    "unequal sources": {"source"},
    "input loss": {"input loss"},
    "output loss and clicks": {"output loss", "click"},
    "loss inside": {"loss"},
    "superpositions": {"superposition"},
    "heralds": {"herald", "click", "output loss"},
    "refills": {"refill"},
    "post-selection": {"select", "input loss", "source"},
    "noisy refills": {"refill", "source", "loss", "click"},
}


def layer_of_loss(rng, wires):
    """Transmissions from a short list, so that some wires have equal ones."""
    return [("Loss", [wire]) for wire in wires], rng.choice([0.6, 0.6, 0.85], len(wires))


def edge_case(seed, features):
    """A random case with its trainable parameters. Fixed losses can be equal, unlike others."""
    rng = np.random.default_rng([seed, 1])
    case = random_case(seed, 3 + (len(features) < 2 and seed % 2), 9, features)
    ops, x = list(case.ops), case.x
    if "source" in features and seed % 2:  # Each source has a quality of its own.
        _, wires, _, *noise = ops.pop(0)
        qualities = [(noise[0], 0.0), (0.4, 0.0), (noise[0], 0.0)][
            : 2 if "refill" in features else 3
        ]
        ops[:0] = [("FockState", [w], [1], *q) for w, q in zip(wires, qualities)]
    start = next(k for k, op in enumerate(ops) if not op[0].startswith("Fock"))
    if "input loss" in features:
        ops[start:start], values = layer_of_loss(rng, range(case.n_wires))
        x = np.concatenate([values, x])
    if "output loss" in features:
        end = len(ops) - 1  # The last operation puts the detectors on.
        taken = {w for op in ops[:end] if op[0] in ("Herald", "Threshold") for w in op[1]}
        ops[end:end], values = layer_of_loss(rng, sorted(set(range(case.n_wires)) - taken))
        x = np.concatenate([x, values])
    names = [op[0] for op in ops for _ in range(oracle.n_parameters([op]))]
    trained = np.flatnonzero([name != "Loss" or seed % 4 == 0 for name in names])
    return case._replace(ops=ops, x=x), trained


def placed(case, trained, values):
    x = case.x.tolist()
    for position, index in enumerate(trained):
        x[index] = values[position]
    return x


def qnode_of(case, trained, method, **options):
    def circuit(values):
        oracle.queue(case.ops, placed(case, trained, values))
        return getattr(qml, case.kind)(oracle.build(case.observable))

    return node(circuit, case.n_wires, method, gradient_kwargs=options)


def pieces(case, x):
    return oracle.moments(case.n_wires, case.ops, x, case.observable)


def value(case, x):
    success, mean, square = pieces(case, x)
    return mean / success if case.kind == "expval" else square / success - (mean / success) ** 2


def check(case, trained, tapes):
    """Compare every setting with the oracle. Return the settings that ran probes to any effect."""
    x, used = trainable(case.x[trained]), []
    direction = np.cos(1 + np.arange(len(x))) / np.sqrt(len(x))

    def along(t):
        return value(case, placed(case, trained, case.x[trained] + t[0] * direction))

    slope = oracle.slope(along, np.zeros(1), 0, 1e-3)
    adjoint = qml.grad(qnode_of(case, trained, "adjoint"))(x)
    for edge in ("auto", "source", "detector"):
        qnode = qnode_of(case, trained, "edge-shift", edge=edge)
        plan = fg.shift_plan(qnode)(x)
        with qml.Tracker(qnode.device) as tracker:
            found = [qml.grad(qnode)(x)]
        assert tracker.totals["executions"] == 1 + plan.total_shifts
        if edge == "auto":
            assert (
                plan.total_shifts <= fg.shift_plan(qnode_of(case, trained, "gpsr"))(x).total_shifts
            )
        if edge in tapes:
            found.append(fg.edge_shift(qnode)(x))
        for gradient in found:
            assert_allclose(gradient @ direction, slope, atol=1e-9, rtol=1e-9)
            assert_allclose(gradient, adjoint, atol=1e-9, rtol=1e-9)
        probed = ["edge: " in entry.reason for entry in plan.entries]
        used += [edge] * bool(abs(adjoint[probed]).max(initial=0) > 1e-6)
    return used


@pytest.mark.parametrize("family", FAMILIES)
def test_every_edge_gives_an_independent_derivative(family):
    cases = (edge_case(seed, FAMILIES[family]) for seed in range(200))
    usable = (each for each in cases if pieces(each[0], each[0].x)[0] > 1e-2)
    used = Counter()
    for number, (case, trained) in zip(range(12), usable):
        used.update(check(case, trained, ["auto", "source", "detector"][number % 3 :][:1]))
    assert used["auto"] >= 5 and min(used["source"], used["detector"]) >= 2, used
