"""Beamsplitter meshes, shallow meshes, uneven couplers, crossings and measured matrices."""

import copy
import pickle

import numpy as np
import oracle
import pennylane as qml
import perceval as pcvl
import pytest
from helpers import INTERFACES, distribution, jacobian, node, trainable
from scipy.stats import unitary_group

import pennylane_fockgrad as fg

METHODS = ["adjoint", "gpsr", "edge-shift"]


def matrix(apply, wires):
    def circuit():
        apply()
        return qml.probs()

    return fg.unitary(node(circuit, wires))()


def close(found, wanted, atol=1e-9):
    np.testing.assert_allclose(found, wanted, rtol=0, atol=atol)


# Meshes.


def loop(angles):
    n_wires = angles.shape[-1] + 1
    fg.FockState([1] * n_wires, range(n_wires))
    fg.BeamsplitterMesh(angles, range(n_wires), lengths=[1])


def test_the_first_bin_of_a_loop():
    found = distribution(node(lambda x: (loop(x), qml.probs(0))[1]), np.full(4, np.pi / 6))
    close([found[(n,)] for n in range(3)], [3 / 8, 1 / 4, 3 / 8])


def last_bin(angles):
    loop(angles)
    return qml.expval(fg.Parity(angles.shape[-1]))


def test_every_method_differentiates_a_loop():
    ops, x = [("FockState", [0, 1, 2], [1, 1, 1]), ("OneLoop", [0, 1, 2])], np.array([0.4, 1.1])
    wanted = oracle.jacobian(lambda y: oracle.moments(3, ops, y, ("Parity", [2], None))[1], x)
    for method in METHODS:
        close(jacobian(node(last_bin, 3, method), x, "autograd"), wanted)
    tape = qml.tape.make_qscript(last_bin)(x)
    for transform in fg.gpsr, fg.edge_shift:
        close(transform(node(last_bin, 3))(trainable(x)), wanted)
        tapes, combine = transform(tape)
        close(combine(qml.execute(tapes, qml.device("fockgrad.fock"))), wanted)
    close(fg.derivative(node(last_bin, 3))(x), wanted)
    close(node(last_bin, 3)(np.array([x, -x]))[0], node(last_bin, 3)(x))


def test_a_tolerance_shortens_the_rules_of_a_loop():
    plans = [
        fg.shift_plan(node(last_bin), **options)(np.full(31, np.pi / 6))
        for options in ({}, {"tolerance": 0.01})
    ]
    assert plans[1].total_shifts < 0.6 * plans[0].total_shifts
    x = trainable(np.linspace(0.3, 0.6, 6))
    short = node(last_bin, gradient_kwargs={"tolerance": 0.3})
    bounds = np.array([entry.error_bound for entry in fg.shift_plan(short)(x).entries])
    errors = abs(qml.grad(short)(x) - qml.grad(node(last_bin, diff_method="adjoint"))(x))
    assert bounds.any() and (errors <= bounds + 1e-12).all()


def test_pairs_are_positions_in_the_wires():
    mesh = fg.BeamsplitterMesh([0.1, 0.2], ["a", "b", "c"], pairs=np.array([[2, 0], [0, 1]]))
    assert [tuple(gate.wires) for gate in mesh.decomposition()] == [("c", "a"), ("a", "b")]
    whole = matrix(lambda: qml.apply(mesh), mesh.wires)
    close(whole, matrix(mesh.decomposition, mesh.wires))
    assert fg.BeamsplitterMesh.shape(4) == (5,)


@pytest.mark.parametrize("depth", [0, 1, 3, 7])
def test_depth_counts_layers(depth):
    shape = fg.RectangularMesh.shape(4, depth)
    x = np.random.default_rng(0).normal(size=shape)
    pairs = [pair for layer in range(depth) for pair in ([(0, 1), (2, 3)], [(1, 2)])[layer % 2]]
    assert shape == (len(pairs), 2)
    wanted = oracle.Oracle(4, [("MZI", pair) for pair in pairs], x.ravel()).U
    close(matrix(lambda: fg.RectangularMesh(x, range(4), depth=depth), 4), wanted)


def test_noise_reaches_the_beamsplitters_of_a_mesh():
    def circuit():
        fg.FockState([0, 1, 0], range(3))
        fg.BeamsplitterMesh(np.zeros(2), range(3), lengths=[1])
        return qml.expval(fg.Number(1))

    close(qml.noise.insert(node(circuit, 3), fg.Loss, 0.9, position=fg.Beamsplitter)(), 0.81)
    model = qml.NoiseModel(
        {qml.noise.op_eq(fg.Beamsplitter): qml.noise.partial_wires(fg.Loss, 0.9)}
    )
    close(qml.add_noise(node(circuit, 3), model)(), 0.81)
    with pytest.warns(
        UserWarning, match="Beamsplitters, but not those inside the BeamsplitterMesh"
    ):
        qml.add_noise(node(circuit, 3), model, level="top")()


# Couplers.


def two_couplers(r):
    """The photon stays with probability (2r - 1)^2."""
    fg.FockState([1, 0], [0, 1])
    fg.Coupler([0, 1], reflectivity=r)
    fg.Coupler([0, 1], reflectivity=r)
    return qml.expval(fg.Number(0))


def test_two_uneven_couplers():
    close(node(two_couplers)(0.45), 0.01)
    close(node(two_couplers)(np.array([0, 0.45, 0.5, 1])), [1, 0.01, 0, 1])
    assert fg.Coupler([0, 1]).num_params == 0
    assert fg.Coupler([0, 1], reflectivity=0.5).num_params == 1


@pytest.mark.parametrize(
    ("interface", "method"), [*zip(INTERFACES, [*METHODS, "best"]), ("autograd", "finite-diff")]
)
def test_slope_in_a_reflectivity(interface, method):
    found = jacobian(node(two_couplers, diff_method=method), 0.3, interface)
    close(found, 4 * (2 * 0.3 - 1), 1e-5 if method == "finite-diff" else 1e-9)


def test_curvature_and_batches_of_a_reflectivity():
    close(jacobian(node(two_couplers, max_diff=2), 0.3, "autograd", order=2), 8)
    close(qml.grad(fg.gpsr(node(two_couplers)))(trainable(0.3)), 8)
    close(jacobian(node(two_couplers), [0.3, 0.9], "autograd"), np.diag([-1.6, 3.2]))
    close(fg.metric_tensor(node(two_couplers))(trainable(0.3)), 1 / (0.3 * 0.7))


@pytest.mark.parametrize("lazy", [True, False])
def test_tapes_give_the_slope_in_the_reflectivity_itself(lazy):
    def circuit(x):
        fg.FockState([2, 1], [0, 1])
        fg.Coupler([0, 1], reflectivity=x[0])
        fg.PhaseShifter(x[1], 0)
        qml.adjoint(fg.Coupler([0, 1], reflectivity=x[2]), lazy=lazy)
        return qml.expval(fg.Parity(0))

    ops = [("FockState", [0, 1], [2, 1]), ("UnevenCoupler", [0, 1]), ("PhaseShifter", [0])]
    ops, x = [*ops, ("~UnevenCoupler", [0, 1])], np.array([0.3, 0.8, 0.6])
    wanted = oracle.jacobian(lambda y: oracle.moments(2, ops, y, ("Parity", [0], None))[1], x)
    for transform in fg.gpsr, fg.edge_shift:
        tapes, combine = transform(qml.tape.make_qscript(circuit)(x))
        close(combine(qml.execute(tapes, qml.device("fockgrad.fock"))), wanted)
        close(transform(node(circuit))(trainable(x)), wanted)
    close(fg.derivative(node(circuit))(x), wanted)
    entry = fg.shift_plan(node(circuit), tolerance=10)(x).entries[0]
    assert entry.label == "1:Coupler.mixing_angle" and not entry.error_bound
    for refusing in fg.fourier_series(node(circuit)), fg.derivative(node(circuit), 2):
        with pytest.raises(fg.FockgradError, match="`reflectivity` of a Coupler is trainable"):
            refusing(x)


@pytest.mark.parametrize("end", [0, 1])
def test_no_slope_at_the_ends_of_a_reflectivity(end):
    slopes = [qml.grad(node(two_couplers, diff_method=method)) for method in METHODS]
    for slope in (*slopes, fg.gpsr(node(two_couplers))):
        with pytest.raises(fg.FockgradError, match=f"`reflectivity` is {end} and is diff"):
            slope(trainable(end))


# Crossings.


def test_permute_goes_as_pennylanes_and_against_percevals():
    wires, order, bits = ["a", "b", "c", "d"], ["c", "a", "d", "b"], [1, 1, 0, 0]

    @qml.qnode(qml.device("default.qubit", wires=wires))
    def qubits():
        qml.BasisState(np.array(bits), wires)
        qml.Permute(order, wires)
        return [qml.expval(qml.Projector([1], wire)) for wire in wires]

    ours = matrix(lambda: fg.Permute(order, wires), wires)
    close(ours @ bits, qubits())
    perm = pcvl.PERM([2, 0, 3, 1])
    close(ours.T, np.array(perm.compute_unitary()))
    close(ours.T, matrix(lambda: fg.from_perceval(perm, wires=wires), wires))
    close(ours.T, matrix(lambda: qml.adjoint(fg.Permute(order, wires), lazy=False), wires))
    moved = fg.Permute(order, wires).map_wires(dict(zip(wires, range(4))))
    close(ours, matrix(lambda: qml.apply(moved), 4))


# Measured matrices.


def with_singular_values(values, seed=0):
    left, right = (unitary_group.rvs(3, random_state=seed + k) for k in range(2))
    return (left * values) @ right


def chip(T, phi=0.4, **source):
    fg.FockState([1, 1, 0, 1], range(4), **source)
    fg.MZI(0.5, 0.2, [2, 3])
    fg.TransferMatrix(T, range(3))
    fg.MZI(phi, 0.3, [2, 3])
    fg.Herald([1], [3])


def parity(T, phi=0.4, **source):
    chip(T, phi, **source)
    return qml.expval(fg.Parity([0, 2]))


def exact_parity(T, phi=0.4):
    """From the generating function perm(1 + M^dagger (Z - 1) M), a polynomial in T."""
    M = np.eye(4, dtype=complex)[:, [0, 1, 3]]
    M[2:] = oracle.mzi(0.5, 0.2) @ M[2:]
    M[:3] = T @ M[:3]
    M[2:] = oracle.mzi(phi, 0.3) @ M[2:]

    def heralded(z):
        grams = [np.eye(3) + M.conj().T * (np.array([z, 1, z, 1j**k]) - 1) @ M for k in range(4)]
        return sum(oracle.perm(gram) / 1j**k for k, gram in enumerate(grams)).real

    return heralded(-1) / heralded(1)


@pytest.mark.parametrize("engine", ["auto", "slos"])
@pytest.mark.parametrize(
    "values", [(0.9, 0.6, 0.3), (0.8, 0.8, 0.8), (1, 1, 1), (1, 0.5, 0), (0.7, 0, 0), (0, 0, 0)]
)
def test_the_adjoint_differentiates_a_matrix_at_any_singular_values(values, engine):
    T = with_singular_values(values)
    x, qnode = np.array([T.real, T.imag]), node(parity, 4, "best", device={"engine": engine})
    close(qnode(T), exact_parity(T))
    wanted = oracle.jacobian(lambda y: exact_parity(y[0] + 1j * y[1]), x)
    close(jacobian(lambda y: qnode(y[0] + 1j * y[1]), x, "autograd"), wanted)


@pytest.mark.parametrize("interface", INTERFACES[1:])
def test_a_batch_of_matrices_in_each_framework(interface):
    T = np.array([with_singular_values(values) for values in ((0.9, 0.9, 0), (1, 0.4, 0.2))])
    x, qnode = np.array([T.real, T.imag]), node(parity, 4, "adjoint")
    wanted = oracle.jacobian(lambda y: sum(map(exact_parity, y[0] + 1j * y[1])), x)
    close(jacobian(lambda y: qnode(y[0] + 1j * y[1]).sum(), x, interface), wanted)


@pytest.mark.parametrize("t", [0.0, 0.6, 1.0])
def test_a_matrix_on_one_wire(t):
    def circuit(T, interfering):
        fg.FockState([1, 0], [0, 1])
        if interfering:
            fg.Coupler([0, 1])
        fg.TransferMatrix(T, [0])
        fg.Coupler([0, 1])
        return qml.expval(fg.FockProjector([1, 0], [0, 1]))

    slope = qml.grad(node(circuit, diff_method="best"))
    close(slope(trainable([[t]]), interfering=False), t)  # Of t^2 / 2.
    close(slope(trainable([[t]]), interfering=True), (t - 1) / 2)  # Of (t - 1)^2 / 4.


@pytest.mark.parametrize("values", [(1, 1, 1), (1, 0.5, 0)])
@pytest.mark.parametrize("engine", ["moments", "permanent"])
def test_the_other_reverse_passes_differentiate_a_matrix(engine, values):
    def circuit(x):
        fg.FockState([1, 1, 0], range(3))
        fg.TransferMatrix(x[0] + 1j * x[1], range(3))
        if engine == "moments":
            return qml.expval(fg.Number(1) @ fg.Number(2))
        return qml.expval(fg.FockProjector([0, 1, 1], range(3)))

    def both(x):
        return abs(oracle.perm((x[0] + 1j * x[1])[1:, :2])) ** 2

    T = with_singular_values(values)
    x, qnode = np.array([T.real, T.imag]), node(circuit, 3, "adjoint", device={"engine": engine})
    close(jacobian(qnode, x, "autograd"), oracle.jacobian(both, x))


def test_a_trainable_matrix_with_imperfect_sources():
    T, direction = with_singular_values((0.8, 0.8, 0)), with_singular_values((1, 0.5, 0.7), 5)
    qnode = node(lambda s: parity(T + s * direction, indistinguishability=0.8, g2=0.05), 4, "best")
    close(qml.grad(qnode)(trainable(0.0)), oracle.slope(qnode, np.array(0.0), ()))


def test_shifts_pass_a_fixed_matrix_and_refuse_a_trainable_one():
    T = with_singular_values((0.9, 0.6, 0.3))
    wanted = oracle.slope(lambda phi: exact_parity(T, phi), np.array(0.4), ())
    for method in METHODS[1:]:
        close(qml.grad(node(parity, 4, method))(T, trainable(0.4)), wanted)
        with pytest.raises(fg.FockgradError, match="`T` is trainable"):
            qml.grad(node(parity, 4, method))(trainable(T.real))
    with pytest.raises(fg.FockgradError, match="`T` of TransferMatrix is trainable"):
        fg.metric_tensor(node(parity, 4))(trainable(T.real))
    close(node(parity, 4, shots=40_000)(T), exact_parity(T), 0.04)


def test_no_gradient_in_a_matrix_behind_a_rare_herald():
    def circuit(T):
        fg.FockState([1, 1], [0, 1])
        fg.TransferMatrix(T, [0, 1])
        fg.Herald([1], [1])
        return qml.expval(fg.Number(0))

    qnode, T = node(circuit, 2, "best"), np.diag([0.5, 1e-5])
    close(qnode(T), 0.25)
    with pytest.raises(fg.LimitError, match="no extended precision"):
        qml.grad(qnode)(trainable(T))


def test_a_rounded_unitary_is_a_transfer_matrix():
    typed = unitary_group.rvs(3, random_state=1).round(3)
    assert np.linalg.norm(typed, 2) > 1
    close(node(parity, 4)(typed), exact_parity(typed), 5e-3)


@pytest.mark.parametrize("seed", range(3))
def test_perceval_agrees(seed):
    rng = np.random.default_rng(seed)
    T, angles = with_singular_values(rng.random(3), seed), rng.normal(size=3)
    order, r = rng.permutation(3), rng.random()

    def circuit():
        fg.FockState([1, 1, 0], range(3), indistinguishability=0.9)
        fg.BeamsplitterMesh(angles, range(3))
        fg.Permute(order, range(3))
        fg.TransferMatrix(T, range(3))
        fg.Coupler([2, 0], reflectivity=r)
        return qml.probs()

    ours, experiment = distribution(node(circuit, 3)), fg.to_perceval(node(circuit, 3))()
    theirs = pcvl.Processor("SLOS", experiment).probs(precision=0)["results"]
    close([theirs.get(pcvl.FockState(list(key)), 0) for key in ours], list(ours.values()), 1e-10)
    back = node(lambda: (fg.from_perceval(experiment), qml.probs())[1], 3)
    close(back(), list(ours.values()), 1e-10)


# All of them.


@pytest.mark.parametrize(
    "gate",
    [
        fg.Coupler([0, 1], reflectivity=0.5, inverse=True),
        fg.Permute(["b", "a"], ["a", "b"]),
        fg.TransferMatrix(np.eye(2) / 2, [0, 1]),
        fg.BeamsplitterMesh([0.1], [0, 1]),
        fg.RectangularMesh([[0.1, 0.2]], range(3), depth=1),
    ],
    ids=lambda gate: gate.name,
)
def test_copies_are_equal(gate):
    for other in (
        copy.deepcopy(gate),
        pickle.loads(pickle.dumps(gate)),
        qml.pytrees.unflatten(*qml.pytrees.flatten(gate)),
        qml.ops.functions.bind_new_parameters(gate, gate.data),
    ):
        assert hash(other) == hash(gate) and other.steps() == gate.steps()


@pytest.mark.parametrize(
    ("apply", "message"),
    [
        (lambda: fg.Coupler([0, 1], reflectivity=45), "For 45 %, pass 0.45"),
        (lambda: fg.Coupler([0, 1], reflectivity=[[0.5]]), "must have shape"),
        (lambda: fg.Permute([1, 0], [2, 3]), "their labels, not their positions"),
        (lambda: fg.Permute([0, 0], [0, 1]), "each of the `wires`"),
        (lambda: fg.TransferMatrix([[0.8, 0.8], [0, 0]], [0, 1]), "above 1, but has 1.13"),
        (lambda: fg.TransferMatrix([[1.0004]], [0]), "above 1"),
        (lambda: fg.TransferMatrix([[np.nan]], [0]), "finite"),
        (lambda: qml.adjoint(fg.TransferMatrix([[0.5]], [0])), "has no adjoint"),
        (lambda: fg.BeamsplitterMesh([0.1], [0, 1], pairs=[(0, 2)]), "positions in `wires`"),
        (lambda: fg.BeamsplitterMesh([0.1], [0, 1], pairs=[0, 1]), "positions in `wires`"),
        (lambda: fg.BeamsplitterMesh([0.1], [0, 1], lengths=[1], pairs=[(0, 1)]), "one of the two"),
        (lambda: fg.BeamsplitterMesh([0.1], [0, 1], lengths=[2]), "BeamsplitterMesh: `lengths`"),
        (lambda: fg.RectangularMesh(np.zeros((1, 2)), [0, 1], depth=-1), "`depth`"),
    ],
)
def test_bad_values(apply, message):
    with pytest.raises(fg.FockgradError, match=message):
        matrix(apply, 4)
