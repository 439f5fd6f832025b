"""Small cases of the kinds that simulators and gradient code get wrong."""

from math import pi, sqrt

import numpy as np
import pennylane as qml
import pytest
from helpers import INTERFACES, coincidences, distribution, hom, jacobian, node, trainable
from numpy.testing import assert_allclose

import pennylane_fockgrad as fg

ENGINES = ["auto", "slos", "moments", "staged", "walrus"]
FOURIER = np.exp(2j * pi * np.outer(range(3), range(3)) / 3) / sqrt(3)


def probs_of(prepare, wires, engine="auto", shots=None):
    def circuit():
        prepare()
        return qml.probs()

    return distribution(node(circuit, wires, shots=shots, device={"engine": engine}))


def assert_includes(found, expected, atol=1e-12):
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=atol)


@pytest.mark.parametrize("engine", ENGINES)
class TestDistributions:
    def test_factorials(self, engine):
        def prepare():
            fg.FockState([2, 2], [0, 1])
            fg.Beamsplitter(pi / 4, wires=[0, 1])

        assert_includes(probs_of(prepare, 2, engine), {(4, 0): 3 / 8, (0, 4): 3 / 8, (2, 2): 1 / 4})

    def test_matrix_is_not_transposed(self, engine):
        def prepare():
            fg.FockState([1, 0, 0], range(3))
            fg.Interferometer([[0, 1, 0], [0, 0, 1], [1, 0, 0]], range(3))

        assert_includes(probs_of(prepare, 3, engine), {(0, 0, 1): 1})

    def test_loss_is_power(self, engine):
        found = probs_of(lambda: (hom(pi / 4), fg.Loss(0.8, [0, 1])), 2, engine)
        assert list(found) == [(2, 0), (1, 1), (0, 2), (1, 0), (0, 1), (0, 0)]
        assert_includes(found, {(0, 0): 0.04, (1, 0): 0.16, (2, 0): 0.32, (1, 1): 0})

    def test_visibility(self, engine):
        def prepare():
            fg.FockState([1, 1], [0, 1], indistinguishability=0.9)
            fg.Beamsplitter(pi / 4, wires=[0, 1])

        assert_includes(probs_of(prepare, 2, engine), {(1, 1): 0.05})

    def test_g2_is_what_a_lab_measures(self, engine):
        found = probs_of(lambda: fg.FockState([1], [0], g2=0.2), 1, engine)
        mean = found[(1,)] + 2 * found[(2,)]
        assert 2 * found[(2,)] / mean**2 == pytest.approx(0.2, abs=1e-12)

    def test_click_herald(self, engine):
        def circuit():
            fg.FockState([2, 0], [0, 1])
            fg.Beamsplitter(pi / 4, wires=[0, 1])
            fg.Threshold(1)
            fg.Herald([1], 1)
            return fg.success_probability(), qml.expval(fg.FockProjector([1], 0))

        assert_allclose(node(circuit, 2, device={"engine": engine})(), [3 / 4, 2 / 3], atol=1e-12)

    @pytest.mark.parametrize("shots", [None, 100])
    @pytest.mark.parametrize("lossy", [False, True])
    def test_impossible_herald(self, engine, shots, lossy):
        def circuit():
            hom(pi / 4)
            if lossy:
                fg.Loss(0.5, [0])
            fg.Herald([1], 1)
            return qml.probs()

        with pytest.raises(fg.HeraldError, match="1 on wire 1.*impossible"):
            node(circuit, 2, shots=shots, device={"engine": engine})()


@pytest.mark.parametrize(
    ("engine", "shots", "atol"),
    [
        *((engine, None, 1e-12) for engine in ENGINES),
        ("sampler", 20000, 0.015),
        ("slos", 20000, 0.015),
    ],
)
def test_complex_unitary(engine, shots, atol):
    def prepare():
        fg.FockState([1, 1, 1], range(3))
        fg.Interferometer(FOURIER, range(3))

    found = probs_of(prepare, 3, engine, shots)
    assert_includes(found, {(1, 1, 1): 1 / 3, (3, 0, 0): 2 / 9}, atol)
    assert found[2, 1, 0] < 1e-12


@pytest.mark.parametrize("engine", ["auto", "staged", "walrus"])
def test_phases_of_the_state(engine):
    state = node(lambda: (hom(pi / 4), qml.state())[1], 2, device={"engine": engine})
    assert fg.outcomes(state)() == [(2, 0), (1, 1), (0, 2)]
    assert_allclose(state(), np.array([-1, 0, 1]) / sqrt(2), atol=1e-14)


@pytest.mark.parametrize("method", ["gpsr", "adjoint"])
@pytest.mark.parametrize("photons", [None, [0, 0], [1, 1]])
def test_vacuum(method, photons):
    def circuit(x):
        if photons:
            fg.FockState(photons, [0, 1])
        fg.MZI(x[0], x[1], [0, 1])
        fg.Loss(0.0, [0, 1])
        return qml.probs()

    qnode, x = node(circuit, 2, method), [0.3, 0.4]
    assert_includes(distribution(qnode, x), {(0, 0): 1})
    assert_allclose(jacobian(qnode, x, "autograd"), 0, atol=1e-14)


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize(
    ("theta", "expected"),
    [(0.3, (0.681179, -1.864078, -2.898862)), (0.0, (1, 0, -8)), (pi / 4, (0, 0, 8))],
)
def test_enough_shifts_and_stationary_points(interface, theta, expected):
    qnode = node(coincidences, max_diff=2)
    found = [qnode(theta), *(jacobian(qnode, theta, interface, order) for order in (1, 2))]
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("method", ["gpsr", "adjoint"])
class TestGradients:
    def test_variance_beside_probs(self, interface, method):
        def circuit(theta):
            hom(theta)
            return qml.probs(), qml.var(fg.Number(0))

        qnode = node(circuit, 2, method)
        assert qnode(0.3)[1] == pytest.approx(0.318821, abs=1e-6)
        assert jacobian(lambda x: qnode(x)[1], 0.3, interface) == pytest.approx(1.864078, abs=1e-6)

    def test_trainable_batch(self, interface, method):
        found = jacobian(node(coincidences, 2, method), [0.1, 0.3, 0.6], interface)
        assert_allclose(found, np.diag([-0.778837, -1.864078, -1.350926]), atol=1e-6)

    def test_heralded_gradient(self, interface, method):
        def circuit(t):
            fg.FockState([1, 0, 0], range(3))
            fg.Beamsplitter(t, wires=[0, 1])
            fg.Beamsplitter(pi / 4, wires=[1, 2])
            fg.Herald([0], 2)
            return fg.success_probability(), qml.expval(fg.FockProjector([1], 0))

        qnode = node(circuit, 3, method)
        assert_allclose(qnode(pi / 4), [3 / 4, 2 / 3], atol=1e-12)
        assert jacobian(lambda t: qnode(t)[1], pi / 4, interface) == pytest.approx(
            -8 / 9, abs=1e-12
        )


@pytest.mark.parametrize("direct", [False, True])
def test_shot_vector_as_long_as_the_shifts(direct):
    qnode = node(coincidences, shots=[20000, 30000, 20000, 40000])
    assert fg.shift_plan(qnode)(0.3).total_shifts == 4
    function = fg.gpsr(qnode) if direct else qml.jacobian(lambda x: qml.math.stack(qnode(x)))
    found = function(trainable(0.3))
    assert len(set(np.array(found).tolist())) == 4
    assert_allclose(found, [-1.864] * 4, atol=0.03)


def test_probs_with_shots_are_frequencies():
    def prepare():
        fg.FockState([1, 0], [0, 1])
        fg.Beamsplitter(pi / 4, wires=[0, 1])

    counts = 7 * np.array(list(probs_of(prepare, 2, shots=7).values()))
    assert_allclose(counts, counts.round(), atol=1e-12)
    assert counts.sum() == pytest.approx(7)


@pytest.mark.parametrize("shots", [None, 2000])
@pytest.mark.parametrize("direct", [False, True])
def test_a_shifted_circuit_may_have_no_successes(shots, direct):
    def circuit(theta):
        hom(theta)
        fg.Herald([1], 1)
        return fg.success_probability(), qml.expval(fg.Number(0))

    qnode = node(circuit, 2, shots=shots)
    theta = trainable(pi / 8)
    assert np.isclose(theta + fg.shift_plan(qnode)(theta).entries[0].shifts, pi / 4).any()
    function = fg.gpsr(qnode) if direct else qml.jacobian(lambda x: qml.math.stack(qnode(x)))
    assert_allclose(function(theta), [-2, 0], atol=0.1 if shots else 1e-12)


BELL = {(1, 1, 0, 0): sqrt(0.5), (0, 0, 1, 1): sqrt(0.5)}
BELL_ANGLES = np.array([pi / 4] * 3 + [np.arccos(sqrt(1 / 3))] * 2)


def bell(angles, transmission=None):
    fg.FockState([0, 1, 1, 1, 1, 0], range(6))
    for k, wires in enumerate([(0, 1), (2, 3), (4, 5), (1, 2), (3, 4)]):
        fg.Beamsplitter(angles[k], wires=wires)
    if transmission:
        fg.Loss(transmission, [0, 1, 4, 5])
    fg.Herald([1, 1], [2, 3])
    return qml.expval(fg.StateProjector(BELL, [0, 1, 4, 5])), fg.success_probability()


def test_bell_state():
    assert_allclose(node(bell, 6)(BELL_ANGLES), [1, 2 / 27], atol=1e-12)
    assert_allclose(node(bell, 6)(BELL_ANGLES, 0.9), [0.81, 2 / 27], atol=1e-12)


@pytest.mark.parametrize("method", ["gpsr", "adjoint"])
@pytest.mark.parametrize(
    ("index", "fidelity", "slope"),
    [
        (0, 0.990033, -0.198669),
        (1, 0.973336, -0.533161),
        (2, 0.990033, -0.198669),
        (3, 0.934295, -1.274507),
        (4, 0.934295, -1.274507),
    ],
)
def test_bell_sensitivity(method, index, fidelity, slope):
    qnode, angles = node(bell, 6, method), BELL_ANGLES + 0.1 * np.eye(5)[index]
    assert qnode(angles)[0] == pytest.approx(fidelity, abs=1e-6)
    found = jacobian(lambda x: qnode(x)[0], angles, "autograd")[index]
    assert found == pytest.approx(slope, abs=1e-6)


def knill_cz():
    def h(a, b, t):
        fg.Interferometer([[np.cos(t), np.sin(t)], [np.sin(t), -np.cos(t)]], [a, b])

    t1, t2 = np.arccos(sqrt(1 / 3)), np.arccos(sqrt((3 + sqrt(6)) / 6))
    fg.FockState([1, 1], [4, 5])
    fg.PhaseEncoding([pi, pi], [1, 5])
    for a, b, t in [(1, 4, t1), (3, 5, t1), (1, 3, -t1), (4, 5, t2)]:
        h(a, b, t)
    fg.Herald([1, 1], [4, 5])


LOGICAL = [(1, 0, 1, 0), (1, 0, 0, 1), (0, 1, 1, 0), (0, 1, 0, 1)]


@pytest.mark.parametrize(
    ("engine", "repeats"), [("slos", 1), ("slos", 3), ("staged", 1), ("staged", 4), ("auto", 101)]
)
def test_knill_cz_chains_on_reused_ancillas(engine, repeats):
    given = np.array([0.1, 0.3j, -0.5, sqrt(0.65)])

    def circuit():
        fg.FockSuperposition(dict(zip(LOGICAL, given)), range(4))
        for _ in range(repeats):
            knill_cz()
        return qml.state(), fg.success_probability()

    qnode = node(circuit, 6, device={"engine": engine})
    state, success = qnode()
    expected = dict(zip(LOGICAL, given * [1, 1, 1, (-1) ** repeats]))
    assert_allclose(state, [expected.get(s, 0) for s in fg.outcomes(qnode)()[0]], atol=1e-11)
    assert success == pytest.approx((2 / 27) ** repeats, rel=1e-10)


def test_gradient_survives_a_success_probability_that_underflows():
    def circuit(theta):
        fg.FockState([1, 0, 1, 0], range(4))
        fg.Beamsplitter(theta, wires=[0, 1])
        for _ in range(300):
            knill_cz()
        return qml.expval(fg.Number(0))

    qnode = node(circuit, 6, "best")
    assert qnode(0.3) == pytest.approx(np.cos(0.3) ** 2, abs=1e-10)
    assert qml.grad(qnode)(trainable(0.3)) == pytest.approx(-np.sin(0.6), abs=1e-9)
