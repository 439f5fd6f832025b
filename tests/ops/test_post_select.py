"""`PostSelect` with bounds and predicates."""

import copy
import pickle

import numpy as np
import pennylane as qml
import pytest
from helpers import INTERFACES, distribution, hom, jacobian, node, trainable
from numpy.testing import assert_allclose

import pennylane_fockgrad as fg


def lossy_pair(selection, measure=qml.probs):
    fg.FockState([1, 1], [0, 1])
    fg.Loss(0.5, [0, 1])
    fg.Coupler([0, 1])
    fg.PostSelect(wires=[0, 1], **selection)
    return measure()


@pytest.mark.parametrize("engine", ["auto", "slos", "staged", "moments", "walrus"])
@pytest.mark.parametrize("selection", [{"at_least": 1}, {"keep": any}])
def test_at_least_one_photon(engine, selection):
    qnode = node(lossy_pair, device={"engine": engine})
    wanted = {(2, 0): 1 / 6, (1, 1): 0, (0, 2): 1 / 6, (1, 0): 1 / 3, (0, 1): 1 / 3}
    assert distribution(qnode, selection) == pytest.approx(wanted, abs=1e-14)
    assert qnode(selection, fg.success_probability) == pytest.approx(3 / 4)


def test_equal_numbers_under_other_names_are_other_circuits():
    qnode = node(lossy_pair, cache=True)
    selections = [{"total": 2}, {"at_most": 2}, {"at_least": 1}, {"at_most": 1}, {"total": 1}]
    found = [qnode(each, fg.success_probability) for each in selections]
    assert_allclose(found, [0.25, 1, 0.75, 0.75, 0.5])


def unequal(theta, keep=lambda s: s[0] >= s[1]):
    """It keeps (2, 0) and (1, 1), so the mean is 2 / (1 + cos^2(2 theta))."""
    hom(theta)
    fg.PostSelect(wires=[0, 1], keep=keep)
    return qml.expval(fg.Number(0))


def unequal_slope(theta):
    return 4 * np.sin(4 * theta) / (1 + np.cos(2 * theta) ** 2) ** 2


@pytest.mark.parametrize("method", ["gpsr", "adjoint", "edge-shift"])
@pytest.mark.parametrize("interface", INTERFACES)
def test_the_slope_behind_a_predicate(interface, method):
    assert jacobian(node(unequal, 2, method), 0.3, interface) == pytest.approx(unequal_slope(0.3))


@pytest.mark.parametrize("engine", ["slos", "sampler", "staged"])
@pytest.mark.parametrize("mode", ["hw-like", "fill-shots"])
def test_shots_and_batches(engine, mode):
    qnode = node(unequal, shots=20_000, device={"engine": engine}, postselect_mode=mode)
    theta = np.array([0.3, 0.6])
    assert_allclose(qnode(theta), 2 / (1 + np.cos(2 * theta) ** 2), atol=0.02)


class Settings:
    wire = 0


@pytest.mark.parametrize("state", ["closure", "class"])
def test_a_predicate_counts_as_it_was_at_the_call(state, monkeypatch):
    torch, box = pytest.importorskip("torch"), [0]
    keep = {"closure": lambda s: s[box[0]] > 0, "class": lambda s: s[Settings.wire] > 0}[state]
    qnode, theta = node(unequal), torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    value, (tapes, combine) = (
        qnode(theta, keep),
        fg.gpsr(qml.workflow.construct_tape(qnode)(trainable(0.3), keep)),
    )
    box[0] = 1
    monkeypatch.setattr(Settings, "wire", 1)
    value.backward()
    assert theta.grad.item() == pytest.approx(unequal_slope(0.3))
    assert combine(qml.execute(tapes, qnode.device)) == pytest.approx(unequal_slope(0.3))
    assert qnode(0.3, keep) == pytest.approx(2 - value.item())  # A new call sees the change.


def test_copies_and_pickles():
    op = fg.PostSelect(wires=[0, 1], keep=lambda s: s[0] >= s[1])
    for other in (copy.deepcopy(op), pickle.loads(pickle.dumps(op)), qml.map_wires(op, {})):
        assert qml.equal(op, other) and op.hash == other.hash
        qnode = node(
            lambda other=other: hom(0.3) or (qml.apply(other) and fg.success_probability())
        )
        assert qnode() == pytest.approx((1 + np.cos(0.6) ** 2) / 2)
    assert op.hash != fg.PostSelect(wires=[0, 1], keep=lambda s: s[0] <= s[1]).hash


def heralded_later(selection, heralded):
    fg.FockState([1, 1, 1], range(3))
    fg.Interferometer(np.fft.fft(np.eye(3)) / np.sqrt(3), range(3))
    fg.Loss(0.5, range(3))
    fg.PostSelect(wires=[2, 1], **selection)
    fg.Herald(list(heralded.values()), list(heralded))
    return qml.probs()


@pytest.mark.parametrize(
    ("selection", "kept"),
    [({"at_least": 2}, {1, 2}), ({"at_most": 2}, {0, 1}), ({"keep": lambda s: s[0] > s[1]}, {0})],
)
def test_a_later_herald_takes_one_of_its_wires(selection, kept):
    everything = distribution(node(heralded_later), {"at_least": 0}, {2: 1})
    wanted = {outcome: p for outcome, p in everything.items() if outcome[1] in kept}
    wanted = {outcome: p / sum(wanted.values()) for outcome, p in wanted.items()}
    assert distribution(node(heralded_later), selection, {2: 1}) == pytest.approx(wanted)


@pytest.mark.parametrize("selection", [{"at_most": 0}, {"at_least": 2}, {"keep": all}])
def test_later_heralds_that_contradict_it(selection):
    with pytest.raises(fg.HeraldError, match="impossible, because later heralds read 1"):
        node(heralded_later)(selection, {2: 1, 1: 0})


@pytest.mark.parametrize("selection", [{"at_least": 10**9}, {"keep": lambda s: False}])
def test_a_selection_that_keeps_nothing(selection):
    def circuit(measure):
        hom(0.3)
        fg.Detector([0, 1], efficiency=0.5)
        fg.PostSelect(wires=[0, 1], **selection)
        return measure()

    assert node(circuit)(fg.success_probability) == 0
    with pytest.raises(fg.HeraldError, match="impossible"):
        node(circuit)(qml.probs)


@pytest.mark.parametrize(
    ("selection", "label"),
    [
        ({"at_least": 1}, "Σ≥1"),
        ({"at_most": 2}, "Σ≤2"),
        ({"at_least": 1, "at_most": 2}, "1≤Σ≤2"),
        ({"keep": any}, "keep"),
    ],
)
def test_the_drawer_shows_the_bounds(selection, label):
    assert f"PostSelect({label})" in qml.draw(node(lossy_pair))(selection)


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({}, "but got none of them"),
        ({"total": 1, "at_least": 1}, "either `total`"),
        ({"at_most": 1, "keep": any}, "one PostSelect for each"),
        ({"at_least": 2, "at_most": 1}, "`at_least` 2 is above `at_most` 1"),
        ({"at_least": -1}, "`at_least` must hold whole, non-negative"),
        ({"at_most": 1.5}, "`at_most` must hold whole"),
        ({"total": any}, "Pass it as `keep=`"),
        ({"keep": [(1, 1)]}, "`keep` must be a function"),
        ({"keep": lambda a, b: a > b}, "`keep` raised TypeError.*one tuple"),
        ({"keep": lambda s: None}, "True or False, but gave None"),
        ({"keep": lambda s: s[0] / 2}, "True or False, but gave"),
        ({"keep": lambda s: np.array(s) > 0}, "True or False, but gave array"),
    ],
)
def test_bad_arguments(selection, message):
    with pytest.raises(fg.FockgradError, match=message):
        node(lossy_pair)(selection)
