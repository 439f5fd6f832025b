"""Batches of inputs and of patterns, against the oracle and against one sample at a time."""

import copy
import pickle

import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import jacobian, node, trainable
from numpy.testing import assert_allclose
from scipy.stats import binom
from strategies import random_case

import pennylane_fockgrad as fg
from pennylane_fockgrad.lowering.lower import lower

INPUTS = [[1, 1], [0, 0], [1, 0], [1, 1]]
THETAS = np.array([0.3, 0.5, 0.7, 0.9])
PATTERNS = [[1, 1], [2, 0], [1, 0], [1, 1]]


def split(inputs, theta, measure=qml.probs, **options):
    fg.FockState(inputs, [0, 1], **options)
    fg.Beamsplitter(theta, 0.0, [0, 1])
    return measure()


def table(theta):
    """The probabilities of `INPUTS` at (2,0), (1,1), (0,2), (1,0), (0,1) and (0,0)."""
    t = np.broadcast_to(theta, 4)
    rows, bunched = np.zeros((4, 6)), np.sin(2 * t) ** 2 / 2
    for k in (0, 3):
        rows[k, :3] = bunched[k], 1 - 2 * bunched[k], bunched[k]
    rows[1, 5], rows[2, 3:5] = 1, (np.cos(t[2]) ** 2, np.sin(t[2]) ** 2)
    return rows


def projected(patterns=PATTERNS):
    return qml.expval(fg.FockProjector(patterns, [0, 1]))


@pytest.mark.parametrize("engine", ["auto", "slos", "moments", "staged", "walrus"])
def test_all_samples_share_one_list_of_outcomes(engine):
    qnode = node(split, 2, device={"engine": engine})
    assert fg.outcomes(qnode)(INPUTS, 0.3) == [(2, 0), (1, 1), (0, 2), (1, 0), (0, 1), (0, 0)]
    for theta in (0.3, THETAS):
        assert_allclose(qnode(INPUTS, theta), table(theta), atol=1e-13)


@pytest.mark.parametrize("engine", ["auto", "sampler", "staged"])
def test_shots_follow_each_input(engine):
    def measure():
        return qml.probs(), qml.counts(), qml.sample()

    qnode = node(split, 2, shots=2000, device={"engine": engine})
    probs, counts, samples = qnode(INPUTS, THETAS, measure)
    assert_allclose(probs, table(THETAS), atol=0.05)
    assert counts[1] == {(0, 0): 2000} and set(counts[2]) == {(1, 0), (0, 1)}
    assert (samples.sum(axis=2).T == [2, 0, 1, 2]).all()
    assert counts[0] != counts[3]


def test_states_and_single_outcomes():
    state = node(split, 2)(INPUTS, THETAS, qml.state)
    assert_allclose(abs(state) ** 2, table(THETAS), atol=1e-14)
    assert_allclose(state[2, 3:5], [np.cos(0.7), np.sin(0.7)], atol=1e-14)
    qnode = node(split, 2, device={"engine": "permanent"})
    found = qnode([[2, 0], [1, 1], [0, 2]], 0.3, lambda: projected([1, 1]))
    assert_allclose(found, table(0.3)[0, :3], atol=1e-14)


@pytest.mark.parametrize(
    ("interface", "method"), [("autograd", "gpsr"), ("torch", "best"), ("jax-jit", "best")]
)
def test_every_framework_gives_inputs_and_patterns(interface, method):
    def circuit(theta):
        return split(inputs, theta, lambda: (qml.probs(), projected(patterns)))

    inputs, patterns = (
        qml.math.asarray(np.array(each, float), like=interface.removesuffix("-jit"))
        for each in (INPUTS, PATTERNS)
    )
    qnode = node(circuit, 2, method)

    def joined(theta):
        probs, chosen = qnode(theta)
        return qml.math.concatenate([probs, chosen[:, None]], axis=1)

    def expected(theta):
        return np.column_stack([table(theta), table(theta)[range(4), [1, 0, 3, 1]]])

    assert_allclose(
        jacobian(joined, THETAS, interface), oracle.jacobian(expected, THETAS), atol=1e-10
    )


@pytest.mark.parametrize("seed", range(12))
def test_random_circuits_match_the_oracle(seed):
    extras = [set(), {"loss", "source"}, {"source", "click"}, {"refill", "loss"}][seed % 4]
    case, rng = random_case(seed, 3, 5, extras), np.random.default_rng(seed)
    (_, wires, counts, *noise), *rest = case.ops
    inputs = [counts, *(rng.multinomial(n, [1 / 3] * 3).tolist() for n in (2, 1))]

    def ops(occupations):
        return [("FockState", wires, occupations, *noise), *rest]

    def circuit(x):
        oracle.queue(ops(inputs), x)
        return qml.probs()

    def expected(x):
        joints = [oracle.Oracle(3, ops(each), x).joint() for each in inputs]
        return np.array([[j.get(s, 0) for s in listed] / np.sum(list(j.values())) for j in joints])

    if min(sum(oracle.Oracle(3, ops(each), case.x).joint().values()) for each in inputs) < 1e-20:
        with pytest.raises(fg.HeraldError):
            node(circuit, 3)(case.x)
        return
    listed = fg.outcomes(node(circuit, 3))(case.x)
    assert_allclose(node(circuit, 3)(case.x), expected(case.x), atol=1e-11)
    assert_allclose(expected(case.x).sum(axis=1), 1)
    weights, direction = rng.normal(size=(3, len(listed))), np.cos(np.arange(len(case.x))) / 3
    slope = oracle.slope(
        lambda t: (weights * expected(case.x + t[0] * direction)).sum(), np.zeros(1), 0, 1e-3
    )
    for method, options in ("adjoint", {}), ("gpsr", {}), ("edge-shift", {"edge": "source"}):
        qnode = node(circuit, 3, method, gradient_kwargs=options)
        gradient = qml.grad(lambda x, qnode=qnode: (weights * qnode(x)).sum())(trainable(case.x))
        assert gradient @ direction == pytest.approx(slope, abs=1e-8)


@pytest.mark.parametrize(
    ("inputs", "circuits"), [([[1, 1], [1, 0], [0, 1]], 8), ([[1, 1], [0, 0]], 4)]
)
def test_sources_are_swapped_only_if_they_agree_in_every_sample(inputs, circuits):
    qnode = node(lambda t: split(inputs, t), 2, "edge-shift", gradient_kwargs={"edge": "source"})
    assert fg.shift_plan(qnode)(0.3).total_shifts == circuits
    assert_allclose(qml.jacobian(qnode)(trainable(0.3)), oracle.jacobian(qnode, 0.3), atol=1e-10)


@pytest.mark.parametrize("engine", ["slos", "moments"])
def test_inputs_combine_with_trainable_qualities(engine):
    def circuit(x, inputs):
        fg.FockState(inputs, [0, 1], indistinguishability=x[0], g2=x[1], brightness=x[2])
        fg.Beamsplitter(x[3], 0.0, [0, 1])
        fg.Coupler([0, 1], reflectivity=0.3)
        return qml.expval(fg.Parity([0]))

    def one_by_one(x):
        return np.array([node(circuit, 2)(x, each) for each in INPUTS])

    x = np.array([0.8, 0.1, 0.7, 0.3])
    qnode = node(lambda x: circuit(x, INPUTS), 2, "best", device={"engine": engine})
    assert_allclose(qnode(x), one_by_one(x), atol=1e-13)
    expected = [qml.grad(node(circuit, 2), 0)(trainable(x), each) for each in INPUTS]
    for found in (qml.jacobian(qnode), fg.gpsr(qnode), fg.edge_shift(qnode)):
        assert_allclose(found(trainable(x)), expected, atol=1e-9)


def test_the_plan_counts_what_runs():
    def circuit(theta, phi):
        fg.FockState([[1, 0], [0, 1], [1, 0]], [0, 1])
        fg.MZI(theta, phi, [0, 1])
        fg.Loss(0.5, [0, 1])
        fg.PostSelect(1, [0, 1])
        return projected([[1, 0], [1, 0], [0, 1]])

    qnode, angles = node(circuit, 2, shots=1000), (trainable(0.3), trainable(0.4))
    plan = fg.shift_plan(qnode)(*angles)
    assert [len(entry.shifts) for entry in plan.entries] == [2, 0]
    with qml.Tracker(qnode.device) as tracker:
        qml.jacobian(qnode, 0)(*angles)
    assert plan.cost.circuits == tracker.totals["executions"] == 9
    assert plan.cost.kept_runs == pytest.approx(4500)
    exact = fg.shift_plan(node(lambda t: split(INPUTS, t)), tolerance=0.5)(0.3)
    assert "kept exact" in exact.entries[0].reason


@pytest.mark.parametrize("transform", [fg.gpsr, fg.edge_shift])
@pytest.mark.parametrize("theta", [0.3, THETAS])
def test_tape_transforms_keep_the_outcomes_and_the_patterns(transform, theta):
    qnode = node(lambda t: split(INPUTS, t, lambda: (qml.probs(), projected())), 2)
    probs, chosen = transform(qnode)(trainable(theta))
    expected = oracle.jacobian(table, theta)
    assert_allclose(probs, expected, atol=1e-10)
    assert_allclose(chosen, expected[range(4), [1, 0, 3, 1]], atol=1e-10)


@pytest.mark.parametrize(("inputs", "theta"), [(INPUTS, 0.3), ([1, 1], THETAS)])
def test_broadcast_expand_warns_that_it_leaves_the_patterns_whole(inputs, theta):
    qnode = node(lambda t: split(inputs, t, projected), 2)
    with pytest.warns(UserWarning, match="every sample now measures every pattern"):
        found = qml.transforms.broadcast_expand(qnode)(theta)
    assert_allclose(np.diag(found), qnode(theta), atol=1e-14)


def test_other_transforms_and_tools():
    qnode, slopes = node(lambda t: split(INPUTS, t), 2), oracle.jacobian(table, 0.3)
    assert_allclose(qml.transforms.broadcast_expand(qnode)(THETAS), table(THETAS), atol=1e-14)
    assert_allclose(fg.derivative(qnode)(0.3)[0], slopes, atol=1e-10)
    assert_allclose(fg.fourier_series(qnode)(0.3)[0](0.9), table(0.9), atol=1e-12)
    numeric = qml.jacobian(qnode.update(diff_method="finite-diff"))(trainable(0.3))
    assert_allclose(numeric, slopes, atol=1e-5)
    tapes, join = fg.gpsr(qml.tape.make_qscript(split)(INPUTS, 0.3))
    assert_allclose(join(qnode.device.execute(tapes))[0], slopes, atol=1e-10)
    lossy = qml.noise.insert(qnode, fg.Loss, 0.5, position="start")
    assert lossy(0.3)[:, -1] == pytest.approx([0.25, 1, 0.5, 0.25])
    assert fg.unitary(qnode)(0.3).shape == (4, 2, 2)
    with pytest.raises(fg.FockgradError, match="batch of 4"):
        fg.metric_tensor(qnode)(0.3)


def test_each_sample_keeps_its_digits_behind_a_rare_herald():
    def circuit(x):
        fg.FockState([[2, 0, 0], [1, 0, 1], [3, 0, 0]], range(3))
        fg.Beamsplitter(x[0], 0.0, [0, 2])
        fg.Herald([1], [2])
        fg.Beamsplitter(x[1], 0.0, [0, 1])
        return qml.probs(0), fg.success_probability()

    def expected(theta):
        return [binom.pmf([2, 1, 0], n, np.cos(theta) ** 2) for n in (1, 1, 2)]

    x, qnode = trainable([1e-11, 0.3]), node(circuit, 3, "adjoint")
    probs, success = qnode(x)
    assert_allclose(probs, expected(0.3), atol=1e-12)
    assert_allclose(success, [2e-22, 1, 3e-22], rtol=1e-9)
    slopes = qml.jacobian(lambda y: qnode(y)[0])(x)[..., 1]
    assert_allclose(slopes, oracle.jacobian(lambda t: np.array(expected(t)), 0.3), atol=1e-9)


def test_a_torch_layer_takes_inputs():
    import torch

    def circuit(inputs, theta):
        return split(inputs, theta, among=[[1, 1], [1, 0], [0, 0]])

    layer = qml.qnn.TorchLayer(node(circuit, 2), {"theta": ()}, lambda t: t.data.fill_(0.3))
    inputs = torch.tensor(INPUTS)
    assert_allclose(layer(inputs.double()).detach(), table(0.3), atol=1e-7)
    assert_allclose(layer(inputs[2].float()).detach(), table(0.3)[2], atol=1e-7)
    layer(inputs.double())[2, 3].backward()
    assert layer.theta.grad == pytest.approx(-np.sin(0.6), abs=1e-6)
    with pytest.raises(fg.FockgradError, match=r"inputs.double\(\)"):
        layer(inputs)
    assert_allclose(node(split, 2)(inputs, 0.3), table(0.3), atol=1e-14)


def test_a_shuffle_reuses_the_circuit_but_not_the_cache():
    first, second = (qml.tape.make_qscript(split)(each, 0.3) for each in (INPUTS, INPUTS[::-1]))
    assert lower(first).circuit is lower(second).circuit
    found = qml.execute([first, second], qml.device("fockgrad.fock"), cache=True)
    assert_allclose(found, [table(0.3), table(0.3)[::-1]], atol=1e-14)
    for op in (first[0], fg.FockProjector(PATTERNS, [0, 1])):
        for clone in (copy.copy(op), copy.deepcopy(op), pickle.loads(pickle.dumps(op))):
            assert hash(clone) == hash(op) != hash(second[0])
    inputs = np.array(INPUTS)
    op = fg.FockState(inputs, [0, 1])
    inputs[0] = 0
    assert hash(op) == hash(first[0])


def test_a_batch_of_patterns_is_one_circuit():
    qnode = node(lambda t: split([1, 1], t, projected), 2)
    with qml.Tracker(qnode.device) as tracker:
        found = qml.jacobian(qnode)(trainable(0.3))
    assert tracker.totals["executions"] == 1 + fg.shift_plan(qnode)(0.3).total_shifts == 5
    expected = oracle.jacobian(table, 0.3)[0, [1, 0, 3, 1]]
    for slopes in (found, fg.gpsr(qnode)(trainable(0.3)), fg.derivative(qnode)(0.3)[0]):
        assert_allclose(slopes, expected, atol=1e-10)


@pytest.mark.parametrize("kind", [qml.expval, qml.var])
@pytest.mark.parametrize("theta", [0.3, THETAS])
def test_patterns_combine_with_other_observables_and_heralds(kind, theta):
    def circuit(x, patterns, theta):
        fg.FockState([1, 1, 1], range(3))
        fg.Beamsplitter(theta + x[0], 0.0, [0, 1])
        fg.Coupler([1, 2])
        fg.Herald([1], [2])
        terms = [fg.FockProjector(each, [0, 1]) for each in (patterns, [1, 1])]
        return kind(qml.dot([x[1], 0.5, 2.0], [*terms, terms[0] @ fg.Number(0)]))

    def one_by_one(x):
        thetas = np.broadcast_to(theta, 4)
        return np.array([node(circuit, 3)(x, each, t) for each, t in zip(PATTERNS, thetas)])

    x, qnode = np.array([0.2, -1.5]), node(lambda x: circuit(x, PATTERNS, theta), 3)
    assert_allclose(qnode(x), one_by_one(x), atol=1e-13)
    expected = oracle.jacobian(one_by_one, x)
    for found in (qml.jacobian(qnode), fg.gpsr(qnode), fg.edge_shift(qnode)):
        assert_allclose(found(trainable(x)), expected, atol=1e-9)


def test_patterns_share_their_shots():
    def measure():
        projector = fg.FockProjector([[2, 0], [1, 1], [0, 2]], [0, 1])
        return qml.sample(projector), qml.counts(projector), qml.expval(projector)

    for samples, counts, means in node(split, 2, shots=(50, 70))([1, 1], 0.3, measure):
        assert (samples.sum(axis=0) == 1).all()
        assert [each[1] for each in counts] == samples.sum(axis=1).tolist()
        assert_allclose(means, samples.mean(axis=1))


@pytest.mark.parametrize(
    ("circuit", "message"),
    [
        (lambda: split(INPUTS, np.zeros(3)), "[Bb]atch"),
        (lambda: split(INPUTS, 0.3, lambda: projected(PATTERNS[:3])), r"lengths are \[3, 4\]"),
        (lambda: split([[1, 0], [1]], 0.3), "one count for each"),
        (lambda: split([[1, 0], [0.5, 0]], 0.3), "whole"),
        (lambda: split(np.zeros((0, 2)), 0.3), "non-empty"),
        (lambda: split(np.zeros((2, 2, 2)), 0.3), "one count for each"),
        (lambda: split([[1, 1]], 0.3, overlaps=np.eye(2)), "one input at a time"),
        (lambda: split(INPUTS, 0.3, among=[[1, 1], [1, 0]]), r"\(0, 0\), which `among` lacks"),
    ],
)
def test_bad_input_is_a_clear_error(circuit, message):
    with pytest.raises(ValueError, match=message):
        node(circuit)()


def test_too_large_a_batch_is_refused_before_it_runs():
    def circuit():
        fg.FockState([[1] * 20, [1] + [0] * 19], range(20))
        fg.Interferometer(np.fft.fft(np.eye(20), norm="ortho"), range(20))
        return qml.probs()

    with pytest.raises(fg.LimitError, match="20 photons"):
        node(circuit)()


def test_they_are_drawn():
    qnode = node(lambda t: split(INPUTS, t, projected), 2)
    assert all(text in qml.draw(qnode)(0.3) for text in ("1,1;0,0;1,0;…", "1,1;2,0;1,0;…"))
    ax = fg.plot.circuit(qnode, shifts=True)(0.3)
    assert sum(text.get_text() == "$n$" for text in ax.texts) == 2


@pytest.mark.parametrize("engine", ["auto", "staged"])
def test_inputs_combine_with_real_detectors_and_bounds(engine):
    def circuit(theta, inputs):
        fg.FockState(inputs, range(3))
        fg.Beamsplitter(theta, 0.0, [0, 1])
        fg.Coupler([1, 2])
        fg.Detector([0, 1], efficiency=0.8, dark_count=0.1, pixels=[2, None])
        fg.PostSelect(wires=[0, 2], at_least=1)
        return qml.probs()

    inputs, qnode = [[2, 1, 0], [0, 0, 0], [0, 1, 0]], node(circuit, 3, device={"engine": engine})
    listed = fg.outcomes(qnode)(0.3, inputs)
    slopes = qml.jacobian(qnode, 0)(trainable(0.3), inputs)
    for probs, slope, each in zip(qnode(0.3, inputs), slopes, inputs):
        places = [listed.index(outcome) for outcome in fg.outcomes(qnode)(0.3, each)]
        assert probs.sum() == pytest.approx(1)
        assert_allclose(probs[places], qnode(0.3, each), atol=1e-13)
        assert_allclose(slope[places], qml.jacobian(qnode, 0)(trainable(0.3), each), atol=1e-12)
