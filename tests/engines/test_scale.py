"""Large circuits, and the limits that refuse what is too large."""

import gc
import subprocess
import sys
import tracemalloc
from fractions import Fraction
from math import comb, factorial

import numpy as np
import pennylane as qml
import pytest
from helpers import alternating, coincidences, distribution, node, trainable, weights
from numpy.testing import assert_allclose
from scipy.stats import binom, unitary_group
from thewalrus import perm

import pennylane_fockgrad as fg


def haar(n_wires, measure, noise=None, photons=None, **options):
    U = unitary_group.rvs(n_wires, random_state=n_wires)

    def circuit():
        fg.FockState(photons or alternating(n_wires), range(n_wires), **(noise or {}))
        fg.Interferometer(U, range(n_wires))
        return measure()

    return U[:, ::2], node(circuit, n_wires, **options)


@pytest.mark.parametrize(("visibility", "transmission"), [(1.0, 1.0), (0.8, 0.7)])
def test_correlations_of_fifty_photons(visibility, transmission):
    def measure():
        fg.Loss(transmission, [3, 8])
        return qml.expval(fg.Number(3) @ fg.Number(8)), qml.probs(wires=[3])

    T, qnode = haar(100, measure, {"indistinguishability": visibility})
    a, b = T[3], T[8]
    same = (abs(a * b) ** 2).sum()
    expected = (
        abs(a) @ abs(a) * (abs(b) @ abs(b)) - same + visibility * (abs(a @ b.conj()) ** 2 - same)
    )
    correlation, probs = qnode()
    assert correlation == pytest.approx(transmission**2 * expected, abs=1e-13)
    assert probs.sum() == pytest.approx(1, abs=1e-12)
    assert probs @ np.arange(50, -1, -1) == pytest.approx(transmission * abs(a) @ abs(a), abs=1e-11)


def test_a_three_wire_marginal_of_twenty_five_photons():
    def measure():
        return qml.probs(wires=[7, 0, 3]), qml.expval(fg.Number(7) @ fg.Number(3))

    T, qnode = haar(50, measure)
    (probs, correlation), labels = qnode(), np.array(fg.outcomes(qnode)()[0])
    assert probs.sum() == pytest.approx(1, abs=1e-11)
    assert_allclose(probs @ labels, (abs(T[[7, 0, 3]]) ** 2).sum(axis=1), atol=1e-11)
    assert probs @ (labels[:, 0] * labels[:, 2]) == pytest.approx(correlation, abs=1e-11)


def test_adjoint_of_a_hundred_mode_mesh_agrees_with_gpsr():
    def circuit(w):
        fg.FockState(alternating(100), range(100))
        fg.RectangularMesh(w, range(100))
        return qml.expval(fg.Number(49) @ fg.Number(52))

    w, chosen = trainable(weights(fg.RectangularMesh, 100)), [4604, 8960, 9752, 9851]
    gradient = qml.grad(node(circuit, 100, "best"))(w).ravel()[chosen]
    shifted = qml.grad(node(circuit, 100, gradient_kwargs={"argnum": chosen}))(w).ravel()[chosen]
    assert abs(gradient).max() > 1e-3
    assert_allclose(gradient, shifted, atol=1e-13)


def test_one_outcome_of_eighteen_photons():
    T, qnode = haar(36, lambda: qml.expval(fg.FockProjector([1] * 18, range(18))))
    assert qnode() == pytest.approx(abs(perm(np.ascontiguousarray(T[:18]))) ** 2, rel=1e-9)


@pytest.mark.parametrize("method", ["gpsr", "adjoint"])
def test_permanents_agree_with_slos_under_loss_and_heralds(method):
    def circuit(w):
        fg.FockState([2, 1, 0, 1], range(4))
        fg.Loss(0.9, [0, 2])
        fg.RectangularMesh(w, range(4))
        fg.Herald([1], 3)
        return qml.expval(fg.FockProjector([0, 2, 1], range(3)) + fg.FockProjector([3], 0))

    w = trainable(weights(fg.RectangularMesh, 4))
    first, second = (node(circuit, 4, method, device={"engine": e}) for e in ("permanent", "slos"))
    assert first(w) == pytest.approx(second(w), abs=1e-13)
    assert_allclose(qml.grad(first)(w), qml.grad(second)(w), atol=1e-12)


def test_samples_of_sixteen_photons():
    T, qnode = haar(32, qml.sample, shots=2000)
    samples = qnode()
    assert (samples.sum(axis=1) == 16).all()
    assert_allclose(samples.mean(axis=0), (abs(T) ** 2).sum(axis=1), atol=0.08)


@pytest.mark.parametrize("separate", [False, True])
def test_loss_costs_what_the_physics_does(separate):
    """These fit in the memory allowed only if loss takes few extra modes, or none."""

    def circuit(n_wires, uniform):
        fg.FockState(alternating(n_wires), range(n_wires))
        for layer in range(n_wires):
            for wire in range(layer % 2, n_wires - 1, 2):
                fg.MZI(0.3 + wire, 0.1 * layer, [wire, wire + 1])
            for wires in ([w] for w in range(n_wires)) if separate else [range(n_wires)]:
                fg.Loss(0.99 if uniform else np.linspace(0.9, 1, n_wires)[list(wires)], wires)
        return qml.probs()

    qnode = node(circuit, device={"max_memory": "40 MB"})
    assert qnode(14, True)[-1] == pytest.approx((1 - 0.99**14) ** 7, rel=1e-9)
    assert qnode(10, False).sum() == pytest.approx(1, abs=1e-12)


def test_a_herald_prunes():
    def measure():
        fg.Herald([1] * 8 + [0] * 12, range(20))
        return qml.probs(), fg.success_probability()

    T, qnode = haar(24, measure, device={"max_memory": "50 MB"})
    probs, success = qnode()
    block = np.ascontiguousarray(T[[*range(8), 20, 20, 20, 20]])
    assert probs[0] * success == pytest.approx(abs(perm(block)) ** 2 / 24, rel=1e-9)


@pytest.mark.parametrize("method", ["gpsr", "adjoint"])
def test_a_projector_prunes_like_a_herald(method):
    pattern, w = [1, 0, 2, 0, 0, 1, 0, 0, 0, 1, 0], weights(fg.RectangularMesh, 12)

    def circuit(x, measure):
        fg.FockState(alternating(12), range(12), indistinguishability=0.9)
        fg.RectangularMesh(w, range(12))
        fg.Loss(0.9, [1, 2])
        fg.MZI(x, 0.2, [2, 3])
        fg.Threshold([0, 1])
        return measure()

    def projector():
        return qml.expval(2 * fg.FockProjector(pattern, range(11)))

    small, large, x = (
        node(circuit, 12, method, device={"max_memory": 3e5 if method == "gpsr" else 1e7}),
        node(circuit),
        trainable(0.3),
    )
    with pytest.raises(fg.LimitError):
        qml.grad(lambda x: small(x, lambda: qml.probs(range(11)))[0])(x)
    index = fg.outcomes(large)(x, lambda: qml.probs(range(11))).index(tuple(pattern))

    def expected(x):
        return 2 * large(x, lambda: qml.probs(range(11)))[index]

    assert small(x, projector) == pytest.approx(expected(x), rel=1e-10)
    assert qml.grad(small)(x, projector) == pytest.approx(qml.grad(expected)(x), rel=1e-9)


@pytest.mark.parametrize("n", [30, 200, 500])
def test_many_photons_in_two_modes(n):
    def circuit():
        fg.FockState([n, n], [0, 1])
        fg.Coupler([0, 1])
        return qml.probs(), qml.expval(fg.FockProjector([n, n], [0, 1])), qml.var(fg.Number(0))

    probs, middle, variance = node(circuit)()
    expected = [Fraction(comb(2 * k, k) * comb(2 * (n - k), n - k), 4**n) for k in range(n + 1)]
    assert_allclose(probs[::2], np.array(expected, float), atol=1e-13)
    assert_allclose(probs[1::2], 0, atol=1e-13)
    assert middle == pytest.approx(float(expected[n // 2]), abs=1e-13)
    assert variance == pytest.approx(n * (n + 1) / 2, rel=1e-10)


def test_many_photons_with_loss():
    def circuit(photons, **noise):
        fg.FockState(photons, [0, 1], **noise)
        fg.Beamsplitter(0.4, wires=[0, 1])
        fg.Loss(0.6, 0)
        return qml.probs(wires=[0])

    qnode = node(circuit)
    assert_allclose(
        qnode([80, 0])[::-1], binom.pmf(range(81), 80, 0.6 * np.cos(0.4) ** 2), atol=1e-13
    )
    assert qnode([12, 12], indistinguishability=0.9).sum() == pytest.approx(1, abs=1e-11)
    with pytest.raises(fg.LimitError):
        qnode([40, 40], indistinguishability=0.9)


HOPELESS = """
import resource
import pennylane as qml, pennylane_fockgrad as fg, numpy as np, psutil
room = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (room, room))

def refused(photons, measure):
    def circuit():
        wires = range(len(photons))
        fg.FockState(photons, wires)
        fg.RectangularMesh(np.ones(fg.RectangularMesh.shape(len(photons))), wires)
        return measure()
    try:
        qml.QNode(circuit, qml.device("fockgrad.fock"))()
    except fg.LimitError as error:
        print(error)

refused([1, 0] * 30, qml.probs)
refused([1, 0] * 30, qml.state)
refused([1, 0] * 11, qml.probs)
refused([1] * 70, lambda: qml.expval(fg.FockProjector([1] * 70, range(70))))
refused([10**6], qml.probs)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Caps the address space as Linux does.")
def test_hopeless_requests_are_refused_under_a_memory_cap():
    run = subprocess.run(
        [sys.executable, "-c", HOPELESS], capture_output=True, text=True, timeout=120
    )
    lines = run.stdout.splitlines()
    assert len(lines) == 5, run.stderr
    assert all("GB of memory" in line and "samples" in line for line in lines[:3])
    assert "core-seconds" in lines[3]
    assert "limit is 1000" in lines[4]


def test_limits_are_adjustable_and_cover_batches_and_gradients():
    def circuit(w):
        fg.FockState(alternating(10), range(10))
        fg.RectangularMesh(w, range(10))
        return qml.probs()

    w = weights(fg.RectangularMesh, 10)
    small, quick = (
        node(circuit, device=limit) for limit in ({"max_memory": 1e6}, {"max_work": 2e-3})
    )
    for qnode, name in ((small, "max_memory"), (quick, "max_work")):
        assert len(qnode(w)) == factorial(14) // factorial(9) // factorial(5)
        with pytest.raises(fg.LimitError, match=name):
            qnode(np.tile(w, (1000, 1, 1)))
        with pytest.raises(fg.LimitError, match=name):
            qml.grad(lambda w, qnode=qnode: qnode(w)[0])(trainable(w))


def test_memory_stays_flat_however_many_circuits_are_seen():
    def circuit(step):
        fg.FockState([1, 1], [0, 1], indistinguishability=1 / (1 + step))
        fg.Coupler([0, 1])
        return qml.probs()

    changing, training = node(circuit), qml.grad(node(coincidences))

    def run(steps):
        for step in steps:
            assert distribution(changing, step)[1, 1] == pytest.approx(step / (2 + 2 * step))
            training(trainable(step))
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    run(range(2))
    tracemalloc.start()
    try:
        before, after = run(range(150)), run(range(150, 400))
    finally:
        tracemalloc.stop()
    assert after - before < 100_000
