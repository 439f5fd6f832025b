"""Our distributions against Perceval's, with both sides built by hand from one random recipe."""

import numpy as np
import pennylane as qml
import pytest
from helpers import node
from scipy.stats import unitary_group

import pennylane_fockgrad as fg

pcvl = pytest.importorskip("perceval")

INPUTS = [[1, 1, 0], [1, 1, 1], [2, 1, 0], [0, 2, 0], [1, 0, 1, 0], [1, 1, 0, 1], [2, 0, 0, 1]]


def recipe(seed):
    """The low bits of `seed` switch the six imperfections, so 64 seeds cover each combination."""
    rng = np.random.default_rng(seed)
    visibility, g2, uniform, channels, clicks, herald = (seed >> k & 1 for k in range(6))
    state = INPUTS[rng.integers(len(INPUTS))]
    size = len(state)
    return {
        "state": state,
        "indistinguishability": rng.uniform(0.3, 0.95) if visibility else 1.0,
        "g2": rng.uniform(0.01, 0.2) if g2 else 0.0,
        "transmittance": rng.uniform(0.4, 0.95) if uniform else 1.0,
        "layers": [
            (
                unitary_group.rvs(size, random_state=rng),
                {int(rng.integers(size)): rng.uniform(0.3, 0.9)} if channels else {},
            )
            for _ in range(2)
        ],
        "clicks": rng.permutation(size)[: rng.integers(1, size + 1)].tolist() if clicks else [],
        "heralds": {int(rng.integers(size)): int(rng.integers(2))} if herald else {},
    }


def ours(state, indistinguishability, g2, transmittance, layers, clicks, heralds):
    wires = range(len(state))

    def circuit():
        fg.FockState(state, wires, indistinguishability=indistinguishability, g2=g2)
        if transmittance < 1:
            fg.Loss(transmittance, wires)
        for matrix, losses in layers:
            fg.Interferometer(matrix, wires)
            for wire, transmission in losses.items():
                fg.Loss(transmission, [wire])
        if clicks:
            fg.Threshold(clicks)
        if heralds:
            fg.Herald(list(heralds.values()), list(heralds))
        return qml.probs(), fg.success_probability()

    qnode = node(circuit, len(state))
    probs, success = qnode()
    return dict(zip(fg.outcomes(qnode)()[0], probs, strict=True)), success


def theirs(state, layers, clicks, heralds, **noise):
    processor = pcvl.Processor("SLOS", len(state), noise=pcvl.NoiseModel(**noise))
    for matrix, losses in layers:
        processor.add(0, pcvl.Unitary(matrix))
        for mode, transmission in losses.items():
            processor.add(mode, pcvl.LC(1 - transmission))
    for mode in clicks:
        processor.add(mode, pcvl.Detector.threshold())
    for mode, reading in heralds.items():
        processor.add_herald(mode, reading, location=pcvl.PortLocation.OUTPUT)
    processor.with_input(pcvl.FockState(state))
    processor.min_detected_photons_filter(0)
    result = processor.probs(precision=0)
    return {tuple(state): p for state, p in result["results"].items()}, result["global_perf"]


@pytest.mark.parametrize("seed", range(128))
def test_noisy_distributions_match_perceval(seed):
    (found, success), (expected, performance) = ours(**recipe(seed)), theirs(**recipe(seed))
    assert abs(success - performance) < 1e-10
    assert max(abs(found.get(s, 0) - expected.get(s, 0)) for s in {*found, *expected}) < 1e-10
