"""`to_perceval`, and the device on Perceval's local simulators."""

import copy
import pickle

import numpy as np
import pennylane as qml
import pytest
from helpers import INTERFACES, coincidences, hom, jacobian, node, trainable, weights
from scipy.stats import unitary_group

import pennylane_fockgrad as fg

pcvl = pytest.importorskip("perceval")

U3 = unitary_group.rvs(3, random_state=5)
X = np.array([0.4, 0.9])
SAMPLER = "CliffordClifford2017"


@pytest.fixture(autouse=True)
def _seed_perceval():
    pcvl.random_seed(11)


def on_perceval(function, wires=None, shots=None, diff_method="best", **options):
    device = qml.device("fockgrad.perceval", wires=wires, **{"seed": 5, **options})
    return qml.QNode(function, device, diff_method=diff_method, shots=shots)


def optics(x):
    fg.MZI(x[0], 0.3, [2, 0])
    fg.Beamsplitter(0.8, x[1], [1, 2])
    qml.adjoint(fg.Interferometer(U3, [1, 2, 0]))


def ideal(x):
    fg.FockState([2, 1], [0, 1])
    optics(x)


def noisy(x):
    fg.FockState([1, 1], [0, 1], indistinguishability=0.8, g2=0.1)
    fg.Loss(0.9, range(3))
    optics(x)
    fg.Loss(0.7, range(3))
    fg.Threshold([0, 2])
    fg.Herald([1], 2)


def channels(x):
    fg.FockState([1, 1], [0, 1])
    fg.Loss(0.6, 0)
    optics(x)
    fg.Loss([0.9, 0.5], [2, 1])
    fg.Coupler([0, 2])
    fg.PostSelect(1, [2, 0])


def refilled(x):
    fg.FockState([2, 1], [0, 1])
    optics(x)
    fg.Herald([2], 0)
    fg.FockState([1], 0)
    fg.Beamsplitter(x[0], 0.1, [0, 2])


def superposed(x):
    fg.FockSuperposition({(1, 1): 0.6, (2, 0): 0.48j, (0, 1): 0.64}, [2, 0])
    fg.FockState([1], 1)
    optics(x)
    fg.Loss(0.8, range(3))


def dark(x):
    optics(x)


CIRCUITS = [ideal, noisy, channels, refilled, superposed, dark]


def measured(circuit):
    def function(x):
        circuit(x)
        return qml.probs(), qml.var(fg.Number(0) + 2 * fg.Number(1)), fg.success_probability()

    return function


def flat(qnode):
    return lambda x: qml.math.hstack([qml.math.reshape(part, (-1,)) for part in qnode(x)])


@pytest.mark.parametrize("circuit", CIRCUITS)
def test_an_export_gives_our_distribution_and_comes_back(circuit):
    qnode = node(measured(circuit), 3)
    probs, _, success = qnode(X)
    wanted = dict(zip(fg.outcomes(qnode)(X)[0], probs))
    experiment = fg.to_perceval(qnode)(X)
    result = pcvl.Processor("SLOS", experiment).probs(precision=0)
    found = {tuple(state): p for state, p in result["results"].items()}
    assert max(abs(found.get(s, 0) - wanted.get(s, 0)) for s in {*found, *wanted}) < 1e-12
    assert result["global_perf"] == pytest.approx(success, abs=1e-12)
    back = node(lambda: fg.from_perceval(experiment) and qml.probs(), experiment.circuit_size)
    np.testing.assert_allclose(back(), probs, atol=1e-12)


@pytest.mark.parametrize("mesh", [fg.RectangularMesh, fg.TriangularMesh, fg.LoopMesh])
def test_an_export_has_our_matrix_on_labelled_wires_and_batches(mesh):
    def function(w):
        mesh(w, wires=["c", "a", "d", "b"])
        qml.adjoint(fg.MZI(0.3, 0.2, ["d", "a"]))
        return qml.probs()

    qnode = node(function, ["a", "b", "c", "d"])
    batch = np.stack([weights(mesh, 4, seed) for seed in range(2)])
    found = [each.unitary_circuit().compute_unitary() for each in fg.to_perceval(qnode)(batch)]
    np.testing.assert_allclose(np.array(found), fg.unitary(qnode)(batch), atol=1e-13)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (lambda: fg.FockState([1], 1), "Sources that differ.*0.9"),
        (lambda: fg.FockSuperposition({(0,): 0.6, (1,): 0.8}, 1), "FockSuperposition beside"),
    ],
)
def test_sources_that_perceval_cannot_hold(second, message):
    def function():
        fg.FockState([1], 0, indistinguishability=0.9)
        second()
        return qml.probs()

    for run in (fg.to_perceval(node(function)), on_perceval(function)):
        with pytest.raises(fg.FockgradError, match=message):
            run()


@pytest.mark.parametrize("circuit", CIRCUITS)
def test_exact_values_and_gradients_match_our_simulator(circuit):
    ours, theirs = flat(node(measured(circuit), 3)), flat(on_perceval(measured(circuit), 3))
    np.testing.assert_allclose(theirs(X), ours(X), atol=1e-12)
    found = jacobian(theirs, X, "autograd")
    np.testing.assert_allclose(found, jacobian(ours, X, "autograd"), atol=1e-11)


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("method", ["best", "parameter-shift"])
def test_hom_in_every_framework(interface, method):
    qnode = on_perceval(coincidences, diff_method=method)
    assert jacobian(qnode, 0.3, interface) == pytest.approx(-1.864078, abs=1e-6)


def test_second_order_batches_the_transform_and_a_trainable_loss():
    qnode, angles = on_perceval(coincidences), np.array([0.1, 0.3, 0.6])
    assert fg.derivative(qnode, 2)(trainable(0.3)) == pytest.approx(-2.898862, abs=1e-6)
    assert fg.gpsr(qnode)(trainable(0.3)) == pytest.approx(-1.864078, abs=1e-6)
    found = jacobian(qnode, angles, "autograd")
    np.testing.assert_allclose(found, np.diag(-2 * np.sin(4 * angles)), atol=1e-12)

    def lossy(t, wires):
        hom(0.3)
        fg.Loss(t, wires)
        return qml.expval(fg.FockProjector([1, 1], [0, 1]))

    for wires, slope in (([0, 1], 2 * 0.8), ([0], 1)):
        found = qml.grad(on_perceval(lossy))(trainable(0.8), wires)
        assert found == pytest.approx(slope * np.cos(0.6) ** 2, abs=1e-12)


@pytest.mark.parametrize(
    "backend",
    [
        "Naive",
        "SLAP",
        "SLOS_LEGACY",
        pcvl.SLOSBackend(),
        pcvl.SLAPBackend,
        pcvl.SimulatedComputer("SLOS"),
        pcvl.Processor("Naive"),
        lambda: pcvl.Processor("SLOS", 3),
    ],
)
def test_ways_to_name_an_exact_back_end(backend):
    qnode = copy.deepcopy(on_perceval(measured(noisy), 3, backend=backend))
    np.testing.assert_allclose(flat(qnode)(X), flat(node(measured(noisy), 3))(X), atol=1e-12)


def test_a_device_with_a_named_back_end_can_be_pickled():
    device = pickle.loads(pickle.dumps(qml.device("fockgrad.perceval")))
    assert qml.QNode(coincidences, device)(0.3) == pytest.approx(0.681179, abs=1e-6)


def test_the_numbers_come_from_the_given_back_end():
    class Swapping(pcvl.NaiveBackend):
        def set_circuit(self, circuit):
            super().set_circuit(pcvl.Circuit(2).add(0, circuit).add(0, pcvl.PERM([1, 0])))

    def function():
        fg.FockState([1, 0], [0, 1])
        return qml.probs()

    for shots in (None, 10):
        assert on_perceval(function, shots=shots, backend=Swapping())().tolist() == [0, 1]


@pytest.mark.parametrize("backend", ["SLOS", SAMPLER])
@pytest.mark.parametrize("circuit", [ideal, noisy, channels, refilled])
def test_shots_count_attempts(circuit, backend):
    shots = 10_000
    probs, _, success = node(measured(circuit), 3)(X)
    found, _, rate = on_perceval(measured(circuit), 3, shots, backend=backend)(X)
    counts = found * rate * shots
    np.testing.assert_allclose(counts, counts.round(), atol=1e-6)
    assert (abs(counts - probs * success * shots) < 6 * np.sqrt(probs * success * shots) + 3).all()


@pytest.mark.parametrize("backend", ["SLOS", SAMPLER])
def test_a_sampled_heralded_gradient_under_loss(backend):
    def function(t):
        fg.FockState([1, 0, 0], range(3))
        fg.Beamsplitter(t, 0.0, [0, 1])
        fg.Beamsplitter(np.pi / 4, 0.0, [1, 2])
        fg.Loss(0.5, range(3))
        fg.Herald([0], 2)
        return qml.expval(fg.Number(0))

    found = jacobian(on_perceval(function, shots=10_000, backend=backend), 0.7, "autograd")
    assert found == pytest.approx(jacobian(node(function), 0.7, "autograd"), abs=0.04)


@pytest.mark.parametrize("backend", ["SLOS", SAMPLER, "SamplingStepper"])
def test_samples_counts_and_shot_vectors(backend):
    def function():
        hom(np.pi / 4)
        fg.PostSelect(0, 0)
        return qml.sample(), qml.counts(), fg.success_probability()

    results = on_perceval(function, shots=[60, 100], backend=backend, max_shots_per_call=40)()
    for shots, (samples, counts, success) in zip([60, 100], results, strict=True):
        assert counts == {(0, 2): len(samples)} and (samples == [0, 2]).all()
        assert 0 < len(samples) == round(success * shots) < shots


def test_a_seed_fixes_the_shots_of_an_exact_back_end():
    runs = [on_perceval(measured(ideal), 3, 500, seed=seed)(X)[0].tolist() for seed in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]


def test_training_reaches_the_same_optimum_on_both_devices():
    def function(x):
        fg.FockState([1, 1, 0], range(3), indistinguishability=0.9)
        fg.MZI(x[0], 0.0, [0, 1])
        fg.MZI(x[1], 0.0, [1, 2])
        fg.Loss(0.8, range(3))
        return qml.expval(-1.0 * fg.FockProjector([0, 0, 2], range(3)))

    optima = []
    for qnode in (node(function, 3, "adjoint"), on_perceval(function, 3)):
        x, optimiser = trainable([0.5, 1.0]), qml.GradientDescentOptimizer(0.28)
        for _ in range(20):
            x = optimiser.step(qnode, x)
        optima.append(x)
        # Bunching has probability (1 + V) / 4, and both photons must survive.
        assert qnode(x) == pytest.approx(-1.9 / 4 * 0.8**2, abs=1e-5)
    np.testing.assert_allclose(*optima, atol=1e-10)


def test_a_qubit_circuit_in_dual_rail():
    def function(x):
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        return qml.expval(qml.Z(1))

    found = jacobian(fg.dual_rail(on_perceval(function)), 0.4, "autograd")
    assert found == pytest.approx(-np.sin(0.4), abs=1e-10)
    with pytest.raises(fg.FockgradError, match="count successful runs"):
        fg.dual_rail(on_perceval(function, shots=10, backend=SAMPLER))(0.4)


def filtered():
    processor = pcvl.Processor("SLOS", 2)
    processor.min_detected_photons_filter(2)
    return processor


def mitigated():
    computer = pcvl.SimulatedComputer("SLOS")
    computer.mitigations = [pcvl.PhotonRecycling()]
    return computer


def with_noise():
    computer = pcvl.SimulatedComputer("SLOS")
    computer.noise = pcvl.NoiseModel(g2=0.1)
    return computer


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "sim:slos"}, "`backend` must be one of.*'sim:slos'.*RemoteComputer"),
        ({"backend": 3}, "`backend` must be one of"),
        ({"backend": pcvl.Processor("SLOS", pcvl.BS())}, "components.*from_perceval"),
        ({"backend": pcvl.Processor("SLOS", 2, pcvl.NoiseModel(transmittance=0.5))}, "fg.Loss"),
        ({"backend": with_noise}, "noise.*g2"),
        ({"backend": filtered}, "min_detected_photons"),
        ({"backend": mitigated}, "mitigations"),
        ({"max_shots_per_call": 0}, "`max_shots_per_call` must be a positive integer, but got 0"),
        ({"concurrent_jobs": 1.5}, "`concurrent_jobs`"),
        ({"timeout": -1}, "`timeout`"),
        ({"max_total_shots": 0.5}, "`max_total_shots` must be a positive integer, but got 0.5"),
        ({"journal": True}, "`journal` must be the path"),
        ({"journal": "no/such/folder/run.jsonl"}, "`journal` must be the path.*folder that exists"),
        ({"job_group": 3}, "`job_group`"),
        ({"noise": 1}, "Unknown option"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(fg.FockgradError, match=message):
        qml.device("fockgrad.perceval", **options)


def test_what_the_device_cannot_do():
    def state():
        hom(0.3)
        return qml.state()

    def impossible():
        hom(np.pi / 4)
        fg.Herald([1], 1)
        return qml.probs()

    adjoint = on_perceval(coincidences, diff_method="adjoint")
    for run, message in [
        (on_perceval(state), "counts photons"),
        (on_perceval(impossible), "impossible"),
        (lambda: on_perceval(coincidences, backend=SAMPLER)(0.3), "`shots` is None"),
        (lambda: on_perceval(measured(superposed), 3, 9, backend=SAMPLER)(X), "Superposition"),
        (lambda: on_perceval(measured(ideal), 3, backend="NaiveApprox")(X), "approximate"),
        (lambda: qml.grad(adjoint)(trainable(0.3)), "adjoint"),
    ]:
        with pytest.raises(fg.FockgradError, match=message):
            run()
