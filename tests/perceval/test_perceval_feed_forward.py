"""Feed-forward to and from Perceval, against Perceval's own distributions."""

import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import distribution, node, trainable
from scipy.stats import unitary_group
from strategies import random_feed_forward

import pennylane_fockgrad as fg

pcvl = pytest.importorskip("perceval")


def probabilities(experiment):
    found = pcvl.Processor("SLOS", experiment).probs(precision=0)
    return {tuple(state): p for state, p in found["results"].items()}, found["global_perf"]


def assert_same(first, second):
    keys = sorted({*first, *second})
    assert [first.get(k, 0) for k in keys] == pytest.approx(
        [second.get(k, 0) for k in keys], abs=1e-10
    )


def random_experiment(seed):
    rng = np.random.default_rng(seed)

    def unitary(size):
        return pcvl.Unitary(unitary_group.rvs(size, random_state=rng))

    def detector():
        return [pcvl.Detector.pnr, pcvl.Detector.threshold][rng.integers(2)]()

    experiment = pcvl.Experiment(5).add(0, unitary(5)).add(0, detector()).add(1, detector())
    provider = pcvl.FFCircuitProvider(2, 0, unitary(3))
    provider.add_configuration([1, 0], unitary(3)).add_configuration([0, 2], unitary(2))
    experiment.add(0, provider).add(4, detector())
    chip = pcvl.Circuit(2) // pcvl.PS(pcvl.P("a")) // pcvl.BS(pcvl.P("b"))
    values = [dict(zip("ab", rng.uniform(0, 3, 2))) for _ in range(2)]
    configurator = pcvl.FFConfigurator(1, -1, chip, values[0]).add_configuration([1], values[1])
    experiment.add(4, configurator).add(2, unitary(2))
    if seed % 2:
        experiment.noise = pcvl.NoiseModel(indistinguishability=0.8, transmittance=0.7)
    if seed % 3 == 1:
        experiment.set_postselection(pcvl.PostSelect("[0,2]==1"))
    experiment.with_input(pcvl.FockState([1, 0, 1, 1, 0]))
    if seed % 3 == 2:
        experiment.add_herald(1, 0, location=pcvl.PortLocation.OUTPUT)
    experiment.min_detected_photons_filter(0)
    return experiment


@pytest.mark.parametrize("seed", range(6))
def test_both_kinds_are_imported(seed):
    experiment = random_experiment(seed)
    wanted, success = probabilities(experiment)
    assert_same(distribution(node(lambda: (fg.from_perceval(experiment), qml.probs())[1])), wanted)
    qnode = node(lambda: (fg.from_perceval(experiment), fg.success_probability())[1])
    assert qnode() == pytest.approx(success, abs=1e-10)


def test_a_providers_parameter_trains_behind_a_lossy_detector():
    provider = pcvl.FFCircuitProvider(1, 0, pcvl.Circuit(2))
    provider.add_configuration([1], pcvl.BS(pcvl.P("theta")))
    detector = pcvl.Detector(n_wires=1, wire_efficiency=0.6)
    experiment = pcvl.Experiment(3).add(0, detector).add(0, provider)
    experiment.with_input(pcvl.FockState([1, 1, 0]))
    experiment.min_detected_photons_filter(0)

    def circuit(theta):
        fg.from_perceval(experiment, {"theta": theta})
        return qml.expval(fg.Number(2))

    assert qml.grad(node(circuit))(trainable(0.5)) == pytest.approx(0.3 * np.sin(0.5))


def has_source(ops):
    return any(op[0] == "if" and op[2][0][0] == "FockState" for op in ops)


@pytest.mark.parametrize("seed", range(8))
def test_export_and_the_device(seed):
    case, _ = random_feed_forward(seed)

    def circuit():
        readings = oracle.queue_fed(case.ops, case.x)
        ended = {op[1][0] for op in case.ops if op[0] == "Herald"}
        if not has_source(case.ops):
            readings += [fg.measure(w) for w in range(len(readings), 4) if w not in ended]
        return qml.probs(op=readings)

    qnode = node(circuit, 4)
    assert qml.QNode(circuit, qml.device("fockgrad.perceval", wires=4))() == pytest.approx(qnode())
    if has_source(case.ops):
        with pytest.raises(fg.UnsupportedError, match=r"source under `qml\.cond`"):
            fg.to_perceval(qnode)()
    else:
        assert_same(probabilities(fg.to_perceval(qnode)())[0], distribution(qnode))


def test_shots_need_an_exact_back_end():
    def circuit():
        fg.FockState([1, 0, 1], wires=range(3))
        fg.Coupler([0, 1])
        qml.cond(m := fg.measure(0), fg.Loss)(0.0, wires=[2])
        return qml.counts(op=[m, fg.measure(2)])

    counts = qml.QNode(circuit, qml.device("fockgrad.perceval", seed=1), shots=400)()
    assert counts == pytest.approx({(1, 0): 200, (0, 1): 200}, abs=35)
    sampler = qml.device("fockgrad.perceval", backend="CliffordClifford2017")
    with pytest.raises(fg.UnsupportedError, match=r"`fg\.measure` only on a local exact"):
        qml.QNode(circuit, sampler, shots=10)()
