"""Detectors, post-selections and photon filters, to Perceval and back, and on its device."""

import itertools
import warnings

import numpy as np
import pennylane as qml
import pytest
from helpers import distribution, jacobian, node
from lab import WEIGHTS, remote
from numpy.testing import assert_allclose
from scipy.stats import unitary_group

import pennylane_fockgrad as fg
from pennylane_fockgrad.perceval.expressions import parse, write

pcvl = pytest.importorskip("perceval")


def random_expression(rng, modes, depth=2):
    if depth and rng.random() < 0.7:
        parts = [random_expression(rng, modes, depth - 1) for _ in range(rng.integers(2, 4))]
        text = f" {rng.choice(['and', 'or', 'xor', '&', '|', '^'])} ".join(parts)
    else:
        summed = rng.permutation(modes)[: rng.integers(1, 4)].tolist()
        text = f"{summed} {rng.choice(['==', '!=', '<', '<=', '>', '>='])} {rng.integers(3)}"
    return f"({rng.choice(['NOT', '!'])} ({text}))" if rng.random() < 0.25 else f"({text})"


def test_expressions_mean_what_they_do_in_perceval():
    rng, table = np.random.default_rng(0), np.array(list(itertools.product(range(3), repeat=3)))
    states = [pcvl.FockState(row) for row in table.tolist()]
    texts = ["! [0]==1 & [1]<=1", "(![0]==1) & [1]<=1", "!![0]==1", "[0]==1 ^ [1]==1 ^ [2]==1"]
    for text in texts + [random_expression(rng, 3, 3) for _ in range(100)]:
        theirs = pcvl.PostSelect(text)
        ours = parse(str(theirs))
        back = pcvl.PostSelect(write(ours, range(3)))
        assert list(map(theirs, states)) == ours.holds(table).tolist() == list(map(back, states))


def random_detector(rng):
    efficiency = float(rng.choice([1.0, 0.7]))
    return [
        pcvl.Detector.pnr(),
        pcvl.Detector.threshold(),
        pcvl.Detector.ppnr(None, None, efficiency),
        pcvl.Detector.ppnr(None, 2, efficiency),
        pcvl.Detector.ppnr(3, None, efficiency),
        pcvl.Detector.ppnr(4, 2, efficiency),
        pcvl.Detector.ppnr(4, 1, efficiency),
        pcvl.BSLayeredPPNR(2),
        pcvl.BSLayeredPPNR(2, 0.3),
    ][rng.integers(9)]


def random_experiment(seed):
    rng = np.random.default_rng(seed)
    noise = {"indistinguishability": 0.9, "g2": 0.05, "transmittance": 0.6, "brightness": 0.7}
    noise = pcvl.NoiseModel(**{name: x for name, x in noise.items() if rng.random() < 0.5})
    made = pcvl.Experiment(pcvl.Unitary(unitary_group.rvs(4, random_state=rng)), noise=noise)
    if rng.random() < 0.2:
        made.add(1, pcvl.LC(0.3))
    if heralded := rng.random() < 0.5:
        made.add_herald(2, int(rng.integers(2)))
    for mode in range(4):
        made.add(mode, random_detector(rng))
    if rng.random() < 0.7:
        made.set_postselection(random_expression(rng, 4))
    made.with_input(pcvl.FockState([1, 1, 0] if heralded else [1, 0, 1, 1]))
    made.min_detected_photons_filter(int(rng.integers(3)))
    return made


def joint(experiment):
    """Perceval's probability of each outcome and of success."""
    result = pcvl.Processor("SLOS", experiment.copy()).probs(precision=0)
    return {tuple(state): p * result["global_perf"] for state, p in result["results"].items()}


def assert_same(found, wanted):
    assert max(abs(found.get(s, 0) - wanted.get(s, 0)) for s in {*found, *wanted}) < 1e-10


def imported(experiment):
    def function():
        fg.from_perceval(experiment)
        return qml.probs(), fg.success_probability()

    return node(function, experiment.circuit_size)


def our_joint(qnode):
    probs, success = qnode()
    return dict(zip(fg.outcomes(qnode)()[0], probs * success))


@pytest.mark.parametrize("seed", range(40))
def test_random_experiments_go_both_ways(seed):
    made = random_experiment(seed)
    qnode, wanted = imported(made), joint(made)
    if sum(wanted.values()) < 1e-14:
        with pytest.raises(fg.HeraldError):
            qnode()
        return
    assert_same(our_joint(qnode), wanted)
    assert_same(joint(fg.to_perceval(qnode)()), wanted)


QPU = {"indistinguishability": 0.92, "g2": 0.01, "brightness": 0.4, "transmittance": 0.3}


@pytest.mark.parametrize(
    ("item", "state", "least"),
    [
        (None, [1, 0, 1, 0], 1),
        (None, [1, 0, 1, 0], 2),
        ("postprocessed cnot", [0, 1, 1, 0], 2),
        ("postprocessed cz", [0, 1, 0, 1], 2),
    ],
)
def test_the_ordinary_model_of_a_qpu(item, state, least):
    chip = pcvl.Unitary(unitary_group.rvs(4, random_state=1))
    made = pcvl.catalog[item].build_experiment() if item else pcvl.Experiment(chip)
    made.noise = pcvl.NoiseModel(**QPU)
    for mode in range(made.circuit_size):
        made.add(mode, pcvl.Detector.threshold())
    made.with_input(pcvl.FockState(state))
    made.min_detected_photons_filter(least)
    found, wanted = our_joint(imported(made)), joint(made)
    success = sum(wanted.values())
    assert_same(*({s: p / success for s, p in each.items()} for each in (found, wanted)))


def unfiltered(lossy=False, detector=None):
    made = pcvl.Experiment(pcvl.BS(0.6))
    if lossy:
        made.add(0, pcvl.LC(0.3))
    if detector:
        made.add(0, detector)
    made.with_input(pcvl.FockState([1, 1]))
    return made


@pytest.mark.parametrize("made", [unfiltered(True), unfiltered(False, pcvl.Detector.threshold())])
def test_perceval_s_two_defaults_for_the_filter(made):
    with pytest.warns(UserWarning, match="every run is kept.*only those with 2 detections"):
        assert_same(our_joint(imported(made)), joint(made))
    computer = pcvl.SimulatedComputer("SLOS")
    result = computer.execute(pcvl.Computation(computer.get_command("probs"), made.copy()))
    made.min_detected_photons_filter(2)
    assert (
        imported(made)()[1] == pytest.approx(result["global_perf"]) and result["global_perf"] < 0.9
    )


def test_a_filter_that_always_holds_is_left_out():
    with warnings.catch_warnings(action="error"):
        assert "PostSelect" not in [op.name for op in fg.from_perceval(unfiltered())]


def test_a_detector_of_the_user_s_own_is_refused():
    class Blind(pcvl.Detector):
        def detect(self, theoretical_photons):
            return pcvl.FockState([0])

    with pytest.raises(fg.UnsupportedError, match="the detector Blind on mode 0"):
        fg.from_perceval(unfiltered(False, Blind()))


def selected(selection, detector):
    fg.FockState([1, 1, 1], range(3), g2=0.05)
    fg.Interferometer(unitary_group.rvs(3, random_state=3), range(3))
    fg.Detector(range(3), **detector)
    fg.PostSelect(wires=[2, 0], **selection)
    return qml.probs(), fg.success_probability()


@pytest.mark.parametrize(
    "selection",
    [
        {"at_least": 1, "at_most": 2},
        {"keep": lambda s: s[0] > 2 * s[1]},
        {"keep": lambda s: s != (1, 0)},
        {"keep": lambda s: True},
    ],
)
def test_bounds_and_predicates_are_exported(selection):
    qnode = node(lambda: selected(selection, {"efficiency": 0.8, "pixels": [None, 1, 3]}))
    assert_same(joint(fg.to_perceval(qnode)()), our_joint(qnode))


def test_what_perceval_lacks_is_not_exported():
    with pytest.raises(fg.UnsupportedError, match=r"`dark_count` 0\.01 cannot be carried over"):
        fg.to_perceval(node(selected))({"total": 1}, {"dark_count": 0.01})

    def wide():
        fg.FockState([1] * 8, range(8))
        fg.PostSelect(wires=range(8), keep=lambda s: sum(s[::2]) % 2)
        return qml.probs()

    with pytest.raises(fg.UnsupportedError, match=r"`keep` on wires.*1000 outcomes"):
        fg.to_perceval(node(wide))()


# The device.


def bench(theta, dark_count=0.05, measure=lambda: qml.expval(fg.Number(0))):
    fg.FockState([1, 1, 0], range(3))
    fg.Beamsplitter(theta, 0.0, [0, 1])
    fg.Coupler([1, 2])
    fg.Loss(0.5, range(3))
    fg.Detector(range(3), efficiency=[0.9, 0.6, 0.8], dark_count=dark_count, pixels=[2, None, 1])
    fg.PostSelect(wires=range(3), at_least=1)
    return measure()


def test_an_exact_back_end_with_dark_counts():
    qnode = qml.QNode(bench, qml.device("fockgrad.perceval"))
    assert_allclose(qnode(0.3, measure=qml.probs), node(bench)(0.3, measure=qml.probs), atol=1e-12)
    assert_allclose(*(jacobian(each, 0.3, "autograd") for each in (qnode, node(bench))), atol=1e-12)


@pytest.mark.parametrize("dark_count", [0.0, 0.05])
def test_a_remote_simulator_gives_photons_to_the_detectors(serve, dark_count):
    def function(theta, measure=lambda: (qml.probs(), fg.success_probability())):
        return bench(theta, dark_count, measure)

    qnode, (probs, success) = remote(function, serve(), 10**8), node(function)(0.3)
    assert_allclose(np.hstack(qnode(0.3)), [*probs, success], atol=5e-4)
    slopes = [
        jacobian(lambda x, f=f: f(x, qml.probs), 0.3, "autograd") for f in (qnode, node(function))
    ]
    assert_allclose(*slopes, atol=2e-3)
    counts = qnode(0.3, qml.counts)
    for outcome, chance in distribution(node(function), 0.3, qml.probs).items():
        assert counts.get(outcome, 0) / 1e8 == pytest.approx(chance * success, abs=5e-4)


def test_a_local_sampler_draws_the_readings(serve):  # The fixture seeds Perceval.
    device = qml.device("fockgrad.perceval", backend="CliffordClifford2017", seed=1)
    samples = qml.QNode(bench, device, shots=4000)(0.3, measure=qml.sample)
    assert samples.sum(axis=1).min() == 1 and samples[:, 2].max() == 1
    assert samples[:, 0].mean() == pytest.approx(node(bench)(0.3), abs=0.04)


def machine(**detector):
    fg.FockState([1, 0, 1, 0], range(4))
    fg.RectangularMesh(WEIGHTS, range(4))
    fg.Detector(range(4), **{"efficiency": 0.5, "pixels": 1, **detector})
    fg.PostSelect(wires=range(4), at_least=2)
    return qml.probs()


def test_on_hardware_declared_dark_counts_are_kept(serve):
    server = serve(qpu=True, noise={"transmittance": 0.5}, dark_counts=0.02)
    qnode = remote(machine, server, 10**5)
    with pytest.raises(fg.FockgradError, match=r"more than 2.*`dark_count`"):
        qnode()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*impossible")
        probs = qnode(dark_count=0.02)
    triples = probs[np.sum(fg.outcomes(qnode)(dark_count=0.02), axis=1) == 3].sum()
    assert probs.sum() == pytest.approx(1) and 0.01 < triples < 0.04
    sent = server.jobs[-1].computation.experiment.detectors
    assert {(each.max_detections, each.efficiency) for each in sent} == {(1, 1)}


@pytest.mark.parametrize(
    ("detector", "message"),
    [
        ({"pixels": None}, "machine's `pixels`"),
        ({"pixels": 4}, "machine's `pixels`"),
        ({"efficiency": [0.5, 0.5, 0.5, 0.4]}, r"`efficiency` values \[0.4, 0.5\]"),
    ],
)
def test_a_detector_that_is_not_the_hardware_s_is_refused(serve, detector, message):
    server = serve(qpu=True)
    with pytest.raises(fg.FockgradError, match=message):
        remote(machine, server)(**detector)
    assert not server.jobs


@pytest.mark.parametrize("dark_count", [0.0, 0.1])
def test_feed_forward_from_a_real_detector(dark_count):
    def circuit(theta):
        fg.FockState([1, 0, 1, 0], range(4))
        fg.Coupler([0, 1])
        fg.Detector([0], efficiency=0.8, dark_count=dark_count, pixels=1)
        qml.cond(fg.measure(0) == 1, fg.Beamsplitter)(theta, 0.0, wires=[2, 3])
        fg.PostSelect(wires=[2, 3], keep=lambda s: s[0] > 0)
        return fg.success_probability()

    click = 1 - 0.6 * (1 - dark_count)
    wanted = 1 - click * np.sin(0.3) ** 2
    for qnode in (node(circuit), qml.QNode(circuit, qml.device("fockgrad.perceval"))):
        assert qnode(0.3) == pytest.approx(wanted, abs=1e-12)
        assert jacobian(qnode, 0.3, "autograd") == pytest.approx(-click * np.sin(0.6), abs=1e-12)
    if not dark_count:
        exported = fg.to_perceval(node(circuit))(0.3)
        assert sum(joint(exported).values()) == pytest.approx(wanted, abs=1e-10)
        assert imported(exported)()[1] == pytest.approx(wanted, abs=1e-10)
