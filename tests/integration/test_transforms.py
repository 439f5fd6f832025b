"""PennyLane's noise and compilation transforms give the right result, or a clear refusal."""

from functools import partial

import numpy as np
import pennylane as qml
import pytest
from helpers import coincidences, hom, node, trainable, weights
from numpy.testing import assert_allclose
from scipy.stats import unitary_group

import pennylane_fockgrad as fg

W = weights(fg.RectangularMesh, 3)
GATES = {
    "phase": lambda: fg.PhaseShifter(np.float32(0.7), 0),
    "coupler": lambda: fg.Coupler([0, 1]),
    "mzi": lambda: fg.MZI(0.4, 1.1, [0, 1]),
    "beamsplitter": lambda: fg.Beamsplitter(0.4, 1.1, [0, 1]),
    "encoding": lambda: fg.PhaseEncoding(np.array([3, 1], np.uint8), [0, 1]),
    "matrix": lambda: fg.Interferometer(unitary_group.rvs(2, random_state=1), [0, 1]),
    "mesh": lambda: fg.RectangularMesh(W, range(3)),
}


def photons(n_wires):
    return qml.expval(qml.sum(*map(fg.Number, range(n_wires))))


def lossy(condition, transmission=0.9):
    return qml.NoiseModel({condition: qml.noise.partial_wires(fg.Loss, transmission)})


def pair(theta):
    hom(theta)
    return photons(2)


@pytest.mark.parametrize("target", ["qnode", "tape", "device"])
@pytest.mark.parametrize(
    ("position", "before", "expected"),
    [
        ("start", False, 1.8),
        (fg.FockState, False, 1.8),
        ("end", False, 1.8),
        ("all", False, 1.8),
        ("all", True, 1.8),
        (fg.Beamsplitter, False, 1.8),
        ([fg.MZI, fg.Coupler, fg.PhaseShifter, fg.Interferometer, fg.PhaseEncoding], False, 2),
    ],
)
def test_insert(target, position, before, expected):
    insert = partial(qml.noise.insert, op=fg.Loss, op_args=0.9, position=position, before=before)
    device = qml.device("fockgrad.fock", wires=2)
    if target == "tape":
        (found,) = qml.execute(insert(qml.tape.make_qscript(pair)(0.3))[0], device)
    else:
        qnode = qml.QNode(pair, insert(device)) if target == "device" else insert(node(pair))
        found = qnode(0.3)
    assert found == pytest.approx(expected)


def test_inserted_loss_reaches_a_superposition_and_is_trainable():
    def circuit():
        fg.FockSuperposition({(2, 0): 0.6, (0, 1): 0.8}, [0, 1])
        fg.FockState([1], 2)
        return photons(3)

    slope = qml.grad(lambda t: qml.noise.insert(node(circuit), fg.Loss, t, "start")())
    assert slope(trainable(0.9)) == pytest.approx(2.36)


def test_a_source_is_a_position_only_where_that_is_right():
    def circuit(second=lambda: None):
        fg.FockState([1], 0)
        second()
        fg.Coupler([0, 1])
        return photons(2)

    def noisy(noise=lambda t, wires: fg.Loss(t, wires), **options):
        return qml.noise.insert(node(circuit), noise, 0.9, fg.FockState, **options)

    assert noisy()() == pytest.approx(0.9)
    assert noisy()(lambda: fg.FockState([1], 1)) == pytest.approx(1.8)
    for refused in (
        partial(noisy(), lambda: fg.FockSuperposition({(1,): 1}, 1)),
        partial(noisy(), lambda: (fg.PhaseShifter(0.1, 0), fg.FockState([1], 1))),
        noisy(before=True),
        noisy(lambda t, wires: fg.Loss(t, 0)),
    ):
        with pytest.raises(fg.UnsupportedError, match=r"op_eq\(fg.FockState\)"):
            refused()


def test_a_source_that_start_cannot_reach_warns():
    def circuit():
        fg.FockState([1], 0)
        fg.PhaseShifter(0.1, 0)
        fg.FockState([1], 1)
        return photons(2)

    for _ in range(2):
        with pytest.warns(UserWarning, match=r"wires \[1\] comes before their source"):
            qml.noise.insert(node(circuit), fg.Loss, 0.9, "start")()


@pytest.mark.parametrize("mesh", [fg.RectangularMesh, fg.TriangularMesh, fg.LoopMesh])
@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.filterwarnings("error::UserWarning")
def test_noise_reaches_the_mzis_of_a_mesh(mesh, inverted):
    def circuit(x, by_hand=False):
        fg.FockState([1, 1, 0], range(3))
        if not by_hand:
            (qml.adjoint(mesh) if inverted else mesh)(x, range(3))
        for k, wires in list(enumerate(mesh.pairs(3)))[:: -1 if inverted else 1] * by_hand:
            (qml.adjoint(fg.MZI) if inverted else fg.MZI)(*x[k], wires)
            fg.Loss(0.9, wires)
        return photons(3)

    qnode, x = node(circuit, 3), trainable(weights(mesh, 3))
    for noisy in (
        qml.add_noise(qnode, lossy(qml.noise.op_eq(fg.MZI))),
        qml.add_noise(qnode, lossy(qml.noise.op_in([fg.MZI]) & qml.noise.wires_in(range(3)))),
        qml.noise.insert(qnode, fg.Loss, 0.9),
        qml.noise.insert(qnode, fg.Loss, 0.9, fg.MZI),
    ):
        assert noisy(x) == pytest.approx(qnode(x, True))
    assert qnode(x, True) < 1.8
    assert_allclose(qml.grad(noisy)(x), qml.grad(qnode)(x, True), atol=1e-12)


@pytest.mark.parametrize("level", ["top", "device", "gradient", 0])
def test_other_levels_see_whole_meshes(level):
    model = lossy(qml.noise.op_eq(fg.RectangularMesh))
    assert qml.add_noise(meshed(), model, level=level)() == pytest.approx(1.8)


def meshed(wrap=lambda gate: gate):
    return node(lambda: (hom(0.3), wrap(GATES["mesh"]()), photons(3))[2], 3)


@pytest.mark.parametrize("level", ["user", "top"])
@pytest.mark.parametrize(
    "condition",
    [
        qml.noise.op_eq(fg.RectangularMesh),
        qml.noise.op_in([fg.MZI, fg.RectangularMesh]),
        qml.noise.op_eq(fg.RectangularMesh) & qml.noise.wires_in(range(3)),
        qml.BooleanFn(lambda op: isinstance(op, fg.RectangularMesh)),
        qml.BooleanFn(lambda op: len(op.wires) == 3),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_mesh_stays_whole_for_a_condition_that_asks_for_it(condition, level):
    assert qml.add_noise(meshed(), lossy(condition), level=level)() == pytest.approx(1.8)


@pytest.mark.parametrize("condition", [qml.noise.op_eq, qml.noise.op_in])
def test_a_condition_that_cannot_reach_its_gate_warns(condition):
    mzis, whole = lossy(condition(fg.MZI)), lossy(condition(fg.RectangularMesh))
    with pytest.warns(UserWarning, match="inside the RectangularMesh.*`level` = 'device'"):
        qml.add_noise(meshed(), mzis, level="device")()
    with pytest.warns(UserWarning, match="another condition names it"):
        assert qml.add_noise(meshed(), mzis + whole)() == pytest.approx(1.8)
    with pytest.warns(UserWarning, match="under `qml.adjoint`"):
        qml.add_noise(meshed(qml.adjoint), whole)()


def test_noise_on_sources_and_measurements():
    model = lossy(qml.noise.op_eq(fg.FockState), [0.9, 0.5])
    assert qml.add_noise(node(pair), model)(0.3) == pytest.approx(1.4)
    readout = {qml.noise.meas_eq(qml.expval): qml.noise.partial_wires(fg.Loss, 0.9)}
    assert qml.add_noise(node(pair), qml.NoiseModel({}, readout))(0.3) == pytest.approx(1.8)


@pytest.mark.parametrize("detect", [lambda: fg.Herald([1], 1), lambda: fg.Threshold(1)])
def test_noise_and_detectors(detect):
    def circuit():
        fg.FockState([1, 1], [0, 1])
        fg.PhaseShifter(0.1, 0)
        detect()
        return qml.expval(fg.Number(0)), fg.success_probability()

    qnode, kind = node(circuit), type(detect())
    assert qml.add_noise(qnode, lossy(qml.noise.wires_in([0])))() == pytest.approx((0.9, 1))
    dephasing = {qml.noise.wires_in([0]): qml.noise.partial_wires(fg.PhaseShifter, 0.1)}
    if kind is fg.Herald:
        with pytest.raises(fg.WiresError, match="barrier.*op_in"):
            qml.add_noise(qnode, qml.NoiseModel(dephasing))()
    found = qml.noise.insert(qnode, fg.Loss, 0.9, kind, before=True)()
    assert found == pytest.approx((1, 0.9 if kind is fg.Herald else 1))
    for position in ("all", "end"):
        with pytest.raises(fg.WiresError, match="no light is left.*before=True"):
            qml.noise.insert(qnode, fg.Loss, 0.9, position)()


def test_the_noise_of_a_device_is_seen_by_everything():
    def crosstalk(_, **__):
        fg.Beamsplitter(0.4, 0.0, [1, 2])
        fg.Loss(0.5, range(3))

    def circuit(theta):
        fg.FockState([0, 1, 0], range(3))
        fg.MZI(theta, 0.0, [0, 1])
        return qml.probs(wires=[2])

    model = qml.NoiseModel({qml.noise.op_eq(fg.MZI): crosstalk})
    qnode = qml.QNode(circuit, qml.add_noise(qml.device("fockgrad.fock", wires=3), model))
    slope = -0.5 * np.sin(0.6) * np.sin(0.4) ** 2
    assert fg.gpsr(qnode)(trainable(0.3)) == pytest.approx([slope, -slope])
    assert np.linalg.norm(fg.unitary(qnode)(0.3), 2) == pytest.approx(0.5**0.5)
    with pytest.raises(fg.FockgradError, match="has transforms"):
        fg.derivative(qnode)(0.3)


def test_noisy_devices_can_share_a_cache():
    cache, device = {}, qml.device("fockgrad.fock", wires=2)
    for t in (0.9, 0.5):
        qnode = qml.QNode(pair, qml.noise.insert(device, fg.Loss, t), cache=cache)
        assert qnode(0.3) == pytest.approx(2 * t)


def test_zero_noise_extrapolation():
    def circuit():
        fg.FockState([1, 1], [0, 1])
        GATES["mzi"]()
        return photons(2)

    noisy = qml.noise.insert(qml.device("fockgrad.fock", wires=2), fg.Loss, 0.9, fg.MZI)
    qnode = qml.QNode(circuit, noisy)
    mitigated = qml.noise.mitigate_with_zne(
        qnode, [1, 3, 5], qml.noise.fold_global, qml.noise.exponential_extrapolate
    )
    assert (qnode(), mitigated()) == pytest.approx((1.8, 2))
    with pytest.raises(fg.UnsupportedError, match="mitigate_with_zne"):
        qml.noise.fold_global(qnode, 3)()


TRANSFORMS = [
    qml.compile,
    qml.transforms.merge_rotations,
    qml.transforms.commute_controlled,
    qml.transforms.undo_swaps,
    qml.transforms.remove_barrier,
    qml.transforms.combine_global_phases,
    qml.transforms.split_non_commuting,
    qml.simplify,
    partial(qml.map_wires, wire_map={0: 2, 2: 0}),
    partial(
        qml.transforms.decompose,
        stopping_condition=lambda op: not op.has_decomposition,
    ),
]


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_gate_and_its_adjoint(transform):
    def circuit(theta):
        hom(theta)
        for gate in GATES.values():
            qml.adjoint(gate)()
            gate()
        fg.PostSelect(2, range(3))
        return qml.expval(fg.FockProjector([1, 1], [0, 1])), fg.success_probability()

    qnode = transform(node(circuit, 3))
    assert qnode(0.3) == pytest.approx((0.681179, 1), abs=1e-6)
    assert qml.grad(lambda x: qnode(x)[0])(trainable(0.3)) == pytest.approx(-1.864078)


@pytest.mark.parametrize("name", GATES)
def test_eager_adjoints_and_decompositions(name):
    def matrix(apply):
        return fg.unitary(node(lambda: (apply(), qml.probs())[1], 3))()

    inverse = matrix(GATES[name]).conj().T
    assert_allclose(matrix(lambda: qml.adjoint(GATES[name](), lazy=False)), inverse, atol=1e-14)
    parts = qml.adjoint(GATES[name]()).decomposition()
    assert_allclose(matrix(lambda: list(map(qml.apply, parts))), inverse, atol=1e-14)


@pytest.mark.parametrize("name", ["phase", "coupler", "mzi", "beamsplitter"])
def test_cancel_inverses(name):
    def circuit(theta):
        hom(theta)
        GATES[name]()
        qml.adjoint(GATES[name])()
        return qml.probs()

    qnode = qml.transforms.cancel_inverses(node(circuit))
    assert len(qml.workflow.construct_tape(qnode)(0.3).operations) == 2
    assert qnode(0.3)[1] == pytest.approx(node(coincidences)(0.3))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [1, 2, 4])
@pytest.mark.parametrize("width", [1, 4])
@pytest.mark.parametrize(
    "transform",
    [
        lambda qnode: qnode,
        qml.transforms.broadcast_expand,
        partial(qml.batch_params, all_operations=True),
        qml.compile,
    ],
)
def test_a_batch_of_losses(size, width, transform):
    def circuit(t):
        fg.FockState([1] * 4, range(4))
        fg.Loss(t, range(4))
        return photons(4)

    t = np.linspace(0.2, 0.9, size * width).reshape(size, width)
    found = transform(node(circuit))(t)
    assert np.shape(found) == (size,)
    assert_allclose(found, 4 * t.mean(axis=1))
    slopes = np.eye(size)[:, :, None] * np.full(width, 4 / width)
    assert_allclose(qml.jacobian(transform(node(circuit)))(trainable(t)), slopes, atol=1e-10)
    assert_allclose(fg.gpsr(node(circuit))(trainable(t)), slopes, atol=1e-10)


def test_a_vector_of_losses():
    qnode = node(lambda t: (fg.FockState([1] * 4, range(4)), fg.Loss(t, range(4)), photons(4))[2])
    assert qnode(np.array([0.1, 0.2, 0.3, 0.4])) == pytest.approx(1)
    with pytest.warns(UserWarning, match=r"shape \(batch, 1\)") as caught:
        found = qml.transforms.broadcast_expand(qnode)(np.array([0.1, 0.2, 0.3]))
    assert [warning.filename for warning in caught] == [__file__]
    assert found == pytest.approx([0.4, 0.8, 1.2])
