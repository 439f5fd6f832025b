"""Any detector and any condition, against the oracle's photons pushed through them by hand."""

from collections import Counter, defaultdict
from functools import cache
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
import oracle
import pennylane as qml
import pytest
from custom_detection import Detect, KeepIf, Pixels, Saturating
from helpers import node, trainable
from numpy.testing import assert_allclose
from scipy.stats import chisquare

import pennylane_fockgrad as fg
from pennylane_fockgrad.model.detectors import ClickDetector
from pennylane_fockgrad.ops.detection import RepeatUntilSuccess

X = np.array([0.7, 0.3, 0.5, 1.1, 0.9, 0.4])
GATES = [("Beamsplitter", [0, 1]), ("MZI", [1, 2]), ("Beamsplitter", [0, 1])]
IDEAL = [("FockState", [0, 1, 2], [2, 0, 1])]
NOISY = [("FockState", [0, 2], [1, 1], 0.8, 0.05)]
UP_TO_TWO, DARK, BLIND = Saturating(2), Pixels(2, 0.8, 0.1), Pixels(3, 0.7, 0.0)
SHARP = Pixels(2, 1.0, 0.0)  # It is random, yet reads 0 for the vacuum alone.


def falling(first, second):
    return first > second or second == 2


class Case(NamedTuple):
    """Wire 3 stays dark. `detectors` and `heralds` are (wire, detector or reading)."""

    detectors: tuple
    heralds: tuple = ()
    predicate: tuple = ()
    total: tuple = ()
    noisy: bool = False

    @property
    def ops(self):
        return (NOISY if self.noisy else IDEAL) + GATES

    @property
    def wires(self):
        return [wire for wire in range(4) if wire not in dict(self.heralds)]

    def queue(self, x):
        oracle.queue(self.ops, x)
        for wire, detector in self.detectors:
            Detect(detector, [wire])
        for wire, reading in self.heralds:
            fg.Herald([reading], [wire])
        if self.predicate:
            KeepIf(falling, self.predicate)
        if self.total:
            fg.PostSelect(*self.total)

    def responses(self, photons):
        """Yield the kept readings that these photons can give, with their probabilities."""
        own = dict(self.detectors)
        each = [
            enumerate(own[w].response(n)) if w in own else [(n, 1)] for w, n in enumerate(photons)
        ]
        for choice in product(*each):
            shown, weights = zip(*choice)
            kept = all(shown[wire] == reading for wire, reading in self.heralds)
            kept &= not self.predicate or falling(*(shown[w] for w in self.predicate))
            kept &= not self.total or sum(shown[w] for w in self.total[1]) == self.total[0]
            if kept and prod(weights):
                yield shown, prod(weights)

    def expected(self, x, wires):
        """Return the conditional distribution on `wires`, and the success probability."""
        joint = defaultdict(float)
        for photons, probability in photon_distribution(self.noisy, tuple(x)).items():
            for shown, weight in self.responses(photons):
                joint[tuple(shown[wire] for wire in wires)] += probability * weight
        success = sum(joint.values())
        return {key: value / success for key, value in joint.items()}, success

    def moments(self, x):
        """Return the mean and variance of `observable`, and the success probability."""
        distribution, success = self.expected(x, [0, 1])
        values = np.array([a * b + 0.5 * a + 2 * ((a, b) == (1, 1)) for a, b in distribution])
        mean = values @ list(distribution.values())
        return np.array([mean, values**2 @ list(distribution.values()) - mean**2, success])


@cache
def photon_distribution(noisy, x):
    return oracle.Oracle(4, (NOISY if noisy else IDEAL) + GATES, x).joint()


def observable():
    return fg.Number(0) @ fg.Number(1) + 0.5 * fg.Number(0) + 2 * fg.FockProjector([1, 1], [0, 1])


def everywhere(detector):
    return tuple((wire, detector) for wire in range(4))


CASES = {
    "saturating": Case(everywhere(UP_TO_TWO)),
    "saturated herald": Case(everywhere(UP_TO_TWO), ((2, 2),)),
    "unsaturated herald": Case(everywhere(UP_TO_TWO), ((2, 1),), noisy=True),
    "dark counts": Case(everywhere(DARK)),
    "dark herald": Case(everywhere(DARK), ((2, 1), (3, 1))),
    "dark total": Case(everywhere(DARK), total=(4, (0, 1, 3)), noisy=True),
    "missed photons": Case(everywhere(BLIND), ((2, 0),), total=(1, (0, 1))),
    "sharp herald": Case(everywhere(SHARP), ((2, 1), (3, 0))),
    "predicate": Case((), predicate=(1, 0)),
    "all at once": Case(
        ((0, DARK), (1, ClickDetector()), (2, BLIND)), ((2, 1),), (0, 1), noisy=True
    ),
}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def qnode_of(case, measure, engine="auto", **options):
    def circuit(x):
        case.queue(x)
        return measure()

    return node(circuit, 4, device={"engine": engine}, **options)


def moments():
    return qml.expval(observable()), qml.var(observable()), fg.success_probability()


@every_case
@pytest.mark.parametrize("engine", ["auto", "slos", "moments", "staged", "walrus"])
def test_exact_results(case, engine):
    for wires in (case.wires, [1, 0], [3] if 3 in case.wires else [0]):
        qnode = qnode_of(case, lambda wires=wires: qml.probs(wires=wires), engine)
        found = dict(zip(fg.outcomes(qnode)(X), qnode(X), strict=True))
        expected, _ = case.expected(X, wires)
        assert {key for key, value in expected.items() if value > 1e-14} <= set(found)
        assert_allclose(list(found.values()), [expected.get(key, 0) for key in found], atol=1e-10)
    assert_allclose(qnode_of(case, moments, engine)(X), case.moments(X), atol=1e-10)


def test_outcomes_are_those_that_the_detectors_can_show():
    def labels(detector, wires):
        return fg.outcomes(qnode_of(Case(everywhere(detector)), lambda: qml.probs(wires)))(X)

    assert {sum(each) for each in labels(UP_TO_TWO, range(4))} == {2, 3}
    assert {sum(each) for each in labels(BLIND, range(4))} == {0, 1, 2, 3}
    assert labels(DARK, [3]) == [(2,), (1,), (0,)]


@pytest.mark.parametrize("name", ["saturating", "saturated herald", "predicate", "sharp herald"])
def test_every_projector_alone(name):
    """A permanent serves a projector only where the readings fix the place of every photon."""
    case, served = CASES[name], 0
    expected, _ = case.expected(X, case.wires)
    for pattern in (p for p in product(range(4), repeat=len(case.wires)) if sum(p) <= 3):

        def measure(pattern=pattern):
            return qml.expval(fg.FockProjector(pattern, case.wires))

        assert_allclose(qnode_of(case, measure)(X), expected.get(pattern, 0), atol=1e-12)
        try:
            found = qnode_of(case, measure, "permanent")(X)
        except fg.FockgradError as error:
            assert "'permanent' cannot compute" in str(error)
        else:
            served += 1
            assert_allclose(found, expected.get(pattern, 0), atol=1e-12)
    assert bool(served) == (name != "sharp herald")


@every_case
@pytest.mark.parametrize("method", ["adjoint", "gpsr"])
def test_gradients(case, method):
    def measure():
        return *moments(), qml.probs(wires=[0])

    qnode = qnode_of(case, measure, diff_method=method)
    labels = fg.outcomes(qnode)(X)[-1]

    def expected(x):
        marginal, _ = case.expected(x, [0])
        return np.array([*case.moments(x), *(marginal.get(key, 0) for key in labels)])

    found = qml.jacobian(lambda x: qml.numpy.hstack(qnode(x)))(trainable(X))
    assert_allclose(found, oracle.jacobian(expected, X), atol=1e-9)


def assert_drawn_from(counts, expected):
    assert set(counts) <= set(expected)
    total = sum(counts.values())
    common = [key for key, value in expected.items() if value * total > 10]
    seen, due = [counts[key] for key in common], [expected[key] * total for key in common]
    if total - sum(due) > 1e-6:
        seen, due = [*seen, total - sum(seen)], [*due, total - sum(due)]
    assert chisquare(seen, due).pvalue > 1e-4


@every_case
@pytest.mark.parametrize("engine", ["slos", "moments", "sampler", "staged", "walrus"])
def test_shots(case, engine):
    shots = 20_000
    qnode = qnode_of(case, lambda: (qml.sample(), qml.probs(), *moments()), engine, shots=shots)
    samples, probabilities, mean, variance, success = qnode(X)
    expected, rate = case.expected(X, case.wires)
    counts = Counter(map(tuple, samples.tolist()))
    assert_drawn_from(counts, expected)
    assert abs(success - rate) < 4.5 * np.sqrt(abs(rate * (1 - rate)) / shots) + 1e-12
    # Every result comes from the same runs, so each carries the detectors' own noise.
    labels = fg.outcomes(qnode)(X)[1]
    assert_allclose(probabilities, [counts[key] / len(samples) for key in labels], atol=1e-12)
    a, b = samples[:, :2].T
    values = a * b + 0.5 * a + 2 * ((a == 1) & (b == 1))
    assert_allclose([mean, variance, success], [values.mean(), values.var(), len(a) / shots])


@pytest.mark.parametrize("engine", ["slos", "sampler", "staged"])
def test_a_mean_alone_has_the_noise_of_the_detector(engine):
    """A dark wire has no noise of its own: its reading is binomial, with variance 2 * 0.1 * 0.9."""
    case, shots = CASES["dark counts"], [10] * 1000
    means = np.array(qnode_of(case, lambda: qml.expval(fg.Number(3)), engine, shots=shots)(X))
    assert_allclose([means.mean(), 10 * means.var()], [0.2, 0.18], rtol=0.15)


@pytest.mark.parametrize("engine", ["slos", "staged"])
def test_shots_that_count_kept_runs(engine):
    case = CASES["all at once"]
    qnode = qnode_of(case, lambda: (RepeatUntilSuccess([0]), qml.counts())[1], engine, shots=5000)
    counts = Counter(qnode(X))
    assert counts.total() == 5000
    assert_drawn_from(counts, case.expected(X, case.wires)[0])


@pytest.mark.parametrize(
    ("engine", "method"),
    [("slos", "adjoint"), ("slos", "gpsr"), ("staged", "gpsr"), ("walrus", "gpsr")],
)
def test_a_coherent_observable_beside_random_detectors(engine, method):
    case = Case(((2, DARK), (3, DARK)), ((3, 1),), total=(1, (2,)))
    state = {(1, 1): 0.6, (2, 0): 0.48j, (0, 1): 0.64}

    def expected(x):
        reference = oracle.Oracle(4, case.ops, x)
        before = reference.kept_state()
        after = reference.apply(("StateProjector", [0, 1], state), before)
        mean = success = 0.0
        for pattern, amplitude in before.items():
            for shown, weight in case.responses([pattern[reference.live[w]] for w in range(4)]):
                mean += weight * shown[2] * (np.conj(amplitude) * after.get(pattern, 0)).real
                success += weight * abs(amplitude) ** 2
        return mean / success

    def measure():
        return qml.expval(fg.StateProjector(state, [0, 1]) @ fg.Number(2))

    qnode = qnode_of(case, measure, engine, diff_method=method)
    assert_allclose(qnode(X), expected(X), atol=1e-12)
    assert_allclose(qml.grad(qnode)(trainable(X)), oracle.jacobian(expected, X), atol=1e-9)


@pytest.mark.parametrize("engine", ["slos", "staged", "walrus"])
def test_a_random_herald_in_the_middle_of_a_circuit(engine):
    """A click leaves no photon on wire 0 if it is real, and one if it is a dark count."""

    def circuit():
        fg.FockState([1], [0])
        fg.Coupler([0, 1])
        Detect(Pixels(1, 0.8, 0.1), [1])
        fg.Herald([1], [1])
        fg.FockState([1], [1])
        fg.Coupler([0, 1])
        return qml.expval(fg.Number(0)), fg.success_probability()

    real, dark = 0.5 * (1 - 0.2 * 0.9), 0.5 * 0.1
    expected = (0.5 * real + dark) / (real + dark), real + dark
    assert_allclose(node(circuit, 2, device={"engine": engine})(), expected, atol=1e-12)


def test_too_many_readings_are_refused_and_sampled_instead():
    def circuit():
        fg.FockState([1], [0])
        Detect(DARK, range(40))
        return qml.expval(fg.Parity(range(40)))

    with pytest.raises(fg.LimitError, match="max_memory"):
        node(circuit, 40)()
    assert abs(node(circuit, 40, shots=2000)()) < 0.1  # The mean is below 0.8 ** 78.
