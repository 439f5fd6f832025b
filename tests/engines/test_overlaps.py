"""Photons with a Gram matrix of overlaps, against an oracle that keeps their internal modes."""

import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import distribution, jacobian, node, trainable
from numpy.testing import assert_allclose
from scipy.linalg import dft
from strategies import overlapping_case

import pennylane_fockgrad as fg


def tritter(overlaps, measure=qml.probs, **quality):
    fg.FockState([1, 1, 1], wires=range(3), overlaps=overlaps, **quality)
    fg.Interferometer(dft(3, scale="sqrtn"), wires=range(3))
    return measure()


def triad(phase):
    return np.array([[2, 1, np.exp(-1j * phase)], [1, 2, 1], [np.exp(1j * phase), 1, 2]]) / 2


@pytest.mark.parametrize(("phase", "expected"), [(np.pi, 1 / 12), (0, 7 / 36), (np.pi / 2, 5 / 36)])
def test_the_triad_phase(phase, expected):
    # (2 + 4 r^3 cos(phase) - 3 r^2) / 9, at r = 1/2.
    assert distribution(node(tritter), triad(phase))[1, 1, 1] == pytest.approx(expected, abs=1e-14)


def test_equal_overlaps_are_an_indistinguishability():
    overlaps = 0.9 + 0.1 * np.eye(3)
    assert_allclose(node(tritter)(overlaps), node(tritter)(None, indistinguishability=0.81), 1e-12)


def qnode_of(case, method="gpsr", measure=None, **options):
    def circuit(x):
        oracle.queue(case.ops, x)
        return measure() if measure else qml.expval(oracle.build(case.observable))

    return node(circuit, case.n_wires, method, **options)


@pytest.mark.parametrize("seed", range(24))
def test_random_circuits_match_the_oracle(seed):
    case = overlapping_case(seed)
    joint = oracle.Oracle(case.n_wires, case.ops, case.x).joint()
    probs = qnode_of(case, measure=qml.probs)
    if (success := sum(joint.values())) < 1e-28:
        with pytest.raises(fg.HeraldError):
            probs(case.x)
        return
    found = distribution(probs, case.x)
    assert_allclose([joint.get(s, 0) / success for s in found], list(found.values()), atol=1e-11)
    direction = np.cos(np.arange(len(case.x)))
    expected = oracle.slope(lambda t: probs(case.x + t[0] * direction), np.zeros(1), 0, 1e-3)
    weights = np.sin(np.arange(len(expected)))
    for method, options in [("adjoint", {}), ("gpsr", {}), ("edge-shift", {"edge": "source"})]:
        qnode = qnode_of(case, method, qml.probs, gradient_kwargs=options)
        gradient = qml.grad(lambda x, qnode=qnode: qnode(x) @ weights)(trainable(case.x))
        assert gradient @ direction == pytest.approx(expected @ weights, abs=1e-8)


def mesh(weights, overlaps, **quality):
    fg.FockState([1, 1, 1], wires=range(3), overlaps=overlaps, **quality)
    fg.RectangularMesh(weights, wires=range(3))
    return qml.expval(fg.DiagonalObservable(oracle.generic, wires=range(3)))


WEIGHTS = np.random.default_rng(1).uniform(0, 3, (3, 2))


def test_only_photons_with_equal_overlaps_take_four_probes():
    overlaps = [[1, 0.7, 0.2], [0.7, 1, 0.2], [0.2, 0.2, 1]]
    qnode = node(mesh, 3, "edge-shift", gradient_kwargs={"edge": "source"})
    assert fg.shift_plan(qnode)(trainable(WEIGHTS), overlaps).total_shifts == 4 + 8 + 8
    expected = oracle.jacobian(lambda weights: qnode(weights, overlaps), WEIGHTS)
    assert_allclose(qml.grad(qnode)(trainable(WEIGHTS), overlaps), expected, atol=1e-10)
    plan = fg.shift_plan(node(mesh), tolerance=0.5)(trainable(WEIGHTS), overlaps)
    assert "kept exact: no bound is proved with `Circuit.overlaps`" in str(plan)


def test_qualities_train_beside_overlaps():
    def circuit(x):
        return mesh(WEIGHTS * x[3], triad(1), indistinguishability=x[0], g2=x[1], brightness=x[2])

    qnode, x = node(circuit, 3, "best"), np.array([0.7, 0.1, 0.8, 1.0])
    assert_allclose(jacobian(qnode, x, "autograd"), oracle.jacobian(qnode, x), atol=1e-9)


def test_shots():
    exact, found = (node(tritter, shots=shots)(triad(1)) for shots in (None, 10**6))
    assert (abs(found - exact) < 5 * np.sqrt(exact / 10**6)).all()


def test_rare_and_impossible_heralds():
    def rare(theta, overlap, **quality):
        fg.FockState([1, 1], wires=[0, 1], overlaps=[[1, overlap], [overlap, 1]], **quality)
        fg.Beamsplitter(theta, 0.0, wires=[0, 1])
        fg.Herald([1], wires=0)
        return qml.expval(fg.Number(1)), fg.success_probability()

    assert_allclose(node(rare)(np.pi / 4, 1 - 2.0**-44), [1, 2.0**-44], rtol=1e-9)
    assert_allclose(node(rare)(np.pi / 4 + 2.0**-30, 1), [1, 2.0**-58], rtol=1e-6)
    dim = node(rare)(np.pi / 4, 1 - 2.0**-44, brightness=1 - 2.0**-44)
    assert_allclose(dim, [0.5, 2.0**-43], rtol=1e-9)
    with pytest.raises(fg.HeraldError):
        node(rare)(np.pi / 4, 1)


def test_a_rounded_matrix_is_accepted():
    states = np.array([[1, 0], [0.5, 0.75**0.5], [np.cos(1.4), np.sin(1.4) * np.exp(0.3j)]])
    overlaps = states.conj() @ states.T
    for rounded in (overlaps.round(3), overlaps.round(4), overlaps.astype(np.complex64)):
        assert_allclose(node(tritter)(rounded), node(tritter)(overlaps), atol=1e-3)


@pytest.mark.parametrize(
    ("overlaps", "message"),
    [
        (np.eye(2), r"each of the 3 photon\(s\), but got shape \(2, 2\)"),
        (np.triu(np.ones((3, 3))), r"Hermitian, but entry \[0, 1\]"),
        (np.diag([1, 0.9, 1]), r"unit diagonal, but entry \[1, 1\] is 0.9"),
        ([[1, 1, 0], [1, 1, 1], [0, 1, 1]], "positive semi-definite.*-0.414"),
        (np.full((3, 3), np.nan), "finite"),
        ([[1], [1, 2]], "rectangular"),
    ],
)
def test_bad_matrices(overlaps, message):
    with pytest.raises(fg.FockgradError, match=message):
        node(tritter)(overlaps)


def test_refusals():
    def prepared(occupations, ancilla=0, **quality):
        fg.FockState(
            occupations, range(len(occupations)), overlaps=np.eye(sum(occupations)), **quality
        )
        fg.FockState([ancilla], wires="ancilla")
        return qml.probs()

    with pytest.raises(fg.UnsupportedError, match="describes 2 of the circuit's 3 photons"):
        node(prepared)([1, 1], 1)
    with pytest.raises(fg.UnsupportedError, match="share a wire"):
        node(prepared)([2, 1], brightness=0.5)
    with pytest.raises(fg.LimitError):
        node(prepared)([1] * 30)
    with pytest.raises(fg.FockgradError, match="mixed"):
        node(tritter)(triad(1), qml.state)
    for engine in ("moments", "staged", "walrus", "sampler"):
        with pytest.raises(fg.FockgradError, match="does not know `Circuit.overlaps`"):
            node(tritter, shots=10, device={"engine": engine})(triad(1))
