"""`Detector`: closed forms, the oracle, shift rules and bad input."""

import copy
import pickle
from math import comb

import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import INTERFACES, alternating, distribution, hom, jacobian, node, trainable, weights
from numpy.testing import assert_allclose

import pennylane_fockgrad as fg
from pennylane_fockgrad.model.detectors import response_matrix
from pennylane_fockgrad.model.real_detectors import RealDetector


def clicks(theta, measure=lambda: qml.expval(fg.FockProjector([1, 1], [0, 1]))):
    hom(theta)
    fg.Detector([0, 1], efficiency=0.8, dark_count=0.01, pixels=1)
    return measure()


def click_coincidences(theta):
    """One photon clicks with 1 - 0.2 * 0.99, and two with 1 - 0.04 * 0.99."""
    return 0.802**2 * np.cos(2 * theta) ** 2 + 0.9604 * 0.01 * np.sin(2 * theta) ** 2


@pytest.mark.parametrize("engine", ["auto", "slos", "staged", "moments", "walrus"])
def test_dark_counts_fill_the_hong_ou_mandel_dip(engine):
    qnode = node(clicks, device={"engine": engine})
    assert qnode(np.pi / 4) == pytest.approx(0.009604, abs=1e-14)
    assert_allclose(qnode(np.array([0.1, 0.3])), click_coincidences(np.array([0.1, 0.3])))


def test_two_photons_on_four_pixels():
    def circuit():
        fg.FockState([2], [0])
        fg.Detector([0], pixels=4)
        return qml.probs()

    assert distribution(node(circuit)) == pytest.approx({(2,): 3 / 4, (1,): 1 / 4})


@pytest.mark.parametrize("pixels", [None, 1, 3])
@pytest.mark.parametrize("dark_count", [0.0, 0.2, 1.0])
@pytest.mark.parametrize("efficiency", [0.0, 0.6, 1.0])
def test_the_response_is_that_of_every_photon_s_fate(efficiency, dark_count, pixels):
    detector = RealDetector(efficiency, dark_count, pixels)
    for photons, row in enumerate(response_matrix(detector, 4)):
        wanted = oracle.detect(photons, efficiency, dark_count, pixels)
        assert {k: p for k, p in enumerate(row) if p} == pytest.approx(wanted, abs=1e-14)
        for order in () if pixels else (1, 2, 3):
            moment = sum(w * comb(photons, k) for k, w in detector.binomial_moment(order).items())
            assert moment == pytest.approx(sum(p * comb(k, order) for k, p in wanted.items()))


@pytest.mark.parametrize("method", ["gpsr", "adjoint", "edge-shift"])
@pytest.mark.parametrize("interface", INTERFACES)
def test_the_slope_in_every_framework(interface, method):
    wanted = 2 * np.sin(4 * 0.3) * (0.009604 - 0.802**2)
    assert jacobian(node(clicks, 2, method), 0.3, interface) == pytest.approx(wanted, abs=1e-12)


@pytest.mark.parametrize("engine", ["slos", "sampler", "staged"])
def test_shots_follow_the_readings(engine):
    counts = node(clicks, shots=40_000, device={"engine": engine})(0.6, qml.counts)
    for outcome, chance in distribution(node(clicks), 0.6, qml.probs).items():
        assert abs(counts[outcome] - 40_000 * chance) < 5 * np.sqrt(40_000 * chance)


def correlator(x, n_wires, detector):
    fg.FockState(alternating(n_wires), range(n_wires))
    fg.Interferometer(np.fft.fft(np.eye(n_wires)) / np.sqrt(n_wires), range(n_wires))
    fg.PhaseShifter(x, 0)
    fg.Beamsplitter(0.4, 0.0, [0, 1])
    fg.Beamsplitter(0.7, 0.0, [0, 2])
    if detector:
        fg.Detector([0, 1], **detector)
    return tuple(qml.expval(o) for o in (fg.Number(0), fg.Number(1), fg.Number(0) @ fg.Number(1)))


def test_a_correlator_of_thirty_photons_stays_cheap():
    noisy = {"efficiency": [0.8, 0.6], "dark_count": [0.01, 0.02]}
    qnode = node(correlator, 60)
    first, second, both = qnode(0.3, 60, None)
    wanted = 0.48 * both + 0.8 * 0.02 * first + 0.6 * 0.01 * second + 0.01 * 0.02
    assert qnode(0.3, 60, noisy)[2] == pytest.approx(wanted, abs=1e-13)
    plans = [fg.shift_plan(qnode)(trainable(0.3), 60, d) for d in (None, noisy, {"pixels": 3})]
    assert [plan.total_shifts for plan in plans] == [4, 4, 60]
    assert "full spectrum" not in plans[1].entries[0].reason


def test_the_tolerance_holds_behind_pixels():
    def circuit(w):
        fg.FockState(alternating(8), range(8))
        fg.LoopMesh(w, range(8))
        fg.Detector(range(8), efficiency=0.9, dark_count=0.05, pixels=2)
        return qml.expval(fg.Parity([6, 7]))

    qnode, w = node(circuit), trainable(weights(fg.LoopMesh, 8))
    short, exact = fg.shift_plan(qnode, tolerance=0.1)(w), fg.shift_plan(qnode)(w)
    assert short.total_shifts < exact.total_shifts
    assert_allclose(fg.gpsr(qnode, tolerance=0.1)(w), fg.gpsr(qnode)(w), atol=0.1, rtol=0)


@pytest.mark.parametrize("engine", ["auto", "slos", "staged"])
@pytest.mark.parametrize("option", ["dark_count", "efficiency"])
def test_a_rare_herald_keeps_its_relative_precision(engine, option):
    def circuit():
        fg.FockState([1, 0, *[int(option == "efficiency")] * 4], range(6))
        fg.Beamsplitter(0.3, 0.0, [0, 1])
        fg.Detector(range(2, 6), **{option: 1e-9})
        fg.Herald([1] * 4, range(2, 6))
        return qml.expval(fg.Number(0)), fg.success_probability()

    found = node(circuit, device={"engine": engine})()
    assert_allclose(found, [np.cos(0.3) ** 2, 1e-36], rtol=1e-10)


def test_dark_counts_need_no_light():
    def circuit():
        fg.Detector([0, 1], dark_count=[0.1, 0.3])
        return qml.probs(), qml.var(fg.Number(0) + fg.Number(1))

    probs, variance = node(circuit)()
    assert_allclose([*probs, variance], [0.03, 0.07, 0.27, 0.63, 0.09 + 0.21])


def test_ideal_options_are_the_ideal_detectors():
    def circuit(pixels):
        hom(0.3)
        fg.Detector([0, 1], pixels=pixels)
        fg.Threshold([1] if pixels is None else [0, 1])  # It would refuse a different detector.
        return qml.probs()

    assert list(distribution(node(circuit), 1)) == [(1, 1), (1, 0), (0, 1)]
    with pytest.raises(fg.WiresError, match="different detector"):
        node(circuit)(None)


def test_noise_can_be_inserted_before_it():
    def circuit():
        hom(0.3)
        fg.Detector([0, 1], efficiency=0.5)
        return qml.expval(fg.Number(0))

    lossy = qml.noise.insert(node(circuit), fg.Loss, 0.8, position=fg.Detector, before=True)
    assert lossy() == pytest.approx(0.4)


def test_copies_hashes_and_labels():
    efficiency = np.array([0.5, 0.25])
    op = fg.Detector([0, 1], efficiency=efficiency, dark_count=1e-6, pixels=[None, 4])
    efficiency[0] = 1
    assert op.label().replace("\n", "") == "Detector(η=[0.5,0.25],dark=1e-06,pixels=[None,4])"
    rebuilt = qml.pytrees.unflatten(*qml.pytrees.flatten(op))
    for other in (copy.deepcopy(op), pickle.loads(pickle.dumps(op)), rebuilt):
        assert qml.equal(op, other) and op.hash == other.hash
    options = [{}, {"efficiency": 0.5}, {"dark_count": 0.5}, {"pixels": 1}, {"pixels": 2}]
    assert len({fg.Detector([0], **each).hash for each in options}) == len(options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"efficiency": 80}, r"`efficiency` must be in \[0, 1\], but got 80. For 80 %, pass 0.8"),
        ({"efficiency": [0.5, 0.5, 0.5]}, "one for each of its 2 wire"),
        ({"efficiency": np.full((2, 2), 0.5)}, "cannot be a batch"),
        ({"dark_count": -0.1}, "`dark_count` must be in"),
        ({"dark_count": np.nan}, "`dark_count` must be a finite number"),
        ({"efficiency": None}, "`efficiency` must be a finite number"),
        ({"pixels": 0}, "`pixels` must be a whole number from 1 up, but got 0"),
        ({"pixels": [2, 2.5]}, "but got 2.5"),
        ({"pixels": True}, "but got True"),
        ({"pixels": "4"}, "but got '4'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(fg.FockgradError, match=message):
        fg.Detector([0, 1], **options)


def test_a_trained_efficiency_is_refused():
    def circuit(efficiency):
        hom(0.3)
        fg.Detector([0, 1], efficiency=[efficiency, 0.5])
        return qml.expval(fg.Number(0))

    with pytest.raises(fg.FockgradError, match=r"`efficiency` cannot be trained.*fg\.Loss"):
        qml.grad(node(circuit))(trainable(0.5))


def test_a_batch_of_inputs_behind_detectors_and_a_predicate():
    def circuit(occupations):
        fg.FockState(occupations, [0, 1])
        fg.Beamsplitter(0.3, 0.0, [0, 1])
        fg.Detector([0, 1], efficiency=0.8, dark_count=0.1, pixels=[2, None])
        fg.PostSelect(wires=[0, 1], keep=lambda s: s[0] != s[1])
        return qml.expval(fg.Number(1)), fg.success_probability()

    inputs, qnode = [[1, 0], [1, 1], [0, 2]], node(circuit)
    assert_allclose(np.transpose(qnode(inputs)), list(map(qnode, inputs)), atol=1e-13)
