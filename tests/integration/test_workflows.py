"""GPSR and the adjoint inside PennyLane's and the frameworks' own workflows."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pennylane as qml
import pytest
import scipy.optimize
import torch
from helpers import INTERFACES, coincidences, hom, jacobian, node, trainable, weights
from numpy.testing import assert_allclose

import pennylane_fockgrad as fg

W = weights(fg.RectangularMesh, 3)
X = np.random.default_rng(1).uniform(-1, 1, (2, 3))
METHODS = ["gpsr", "adjoint"]


def model(inputs, w):
    fg.FockState([1, 1, 0], range(3))
    fg.RectangularMesh(w, range(3))
    fg.PhaseEncoding(inputs, range(3))
    fg.TriangularMesh(w**2, range(3))
    return qml.probs()


def reference(inputs, w):
    """`model` for one sample, by the oracle."""
    ops = [("FockState", range(3), [1, 1, 0]), *(("MZI", [i, i + 1]) for i in (0, 1, 0))]
    ops += [("PhaseShifter", [i]) for i in range(3)] + [("MZI", [i, i + 1]) for i in (0, 1, 0)]
    joint = oracle.Oracle(3, ops, [*np.ravel(w), *inputs, *np.ravel(w**2)]).joint()
    return np.array([joint[pattern] for pattern in oracle.patterns(3, 2)])


def packed(function, batch):
    """`function` of one vector that holds a batch of inputs and the weights."""
    return lambda y: function(y[:-6].reshape(batch, 3), y[-6:].reshape(3, 2))


def batch_reference(inputs, w):
    return np.array([reference(sample, w) for sample in inputs])


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("method", [fg.gpsr, "parameter-shift", "adjoint"], ids=str)
@pytest.mark.parametrize("batch", [1, 2])
def test_trainable_batches_with_preprocessing_and_reused_weights(interface, method, batch):
    y = np.concatenate([X[:batch].ravel(), W.ravel()])
    found = jacobian(packed(node(model, 3, method), batch), y, interface)
    assert_allclose(found, oracle.jacobian(packed(batch_reference, batch), y), atol=1e-9)


@pytest.mark.parametrize("interface", INTERFACES)
def test_hessian_has_mixed_terms_where_the_gradient_vanishes(interface):
    def circuit(x):
        fg.FockState([1, 0], [0, 1])
        fg.Beamsplitter(x[0], wires=[0, 1])
        fg.PhaseShifter(x[1], 0)
        fg.Coupler([0, 1])
        return qml.expval(fg.Number(0) * x[2])

    def exact(x):
        return x[2] * (1 + jnp.sin(2 * x[0]) * jnp.sin(x[1])) / 2

    for x in ([0.0, 0.0, 1.5], [0.4, 0.9, 1.5]):
        found = jacobian(node(circuit, 2, "best", max_diff=2), x, interface, order=2)
        assert_allclose(found, jax.hessian(exact)(jnp.array(x)), atol=1e-12)


@pytest.mark.parametrize("interface", INTERFACES)
def test_hessian_of_a_loss_at_its_minimum(interface):
    qnode = node(coincidences, max_diff=2)
    found = jacobian(lambda x: (qnode(x) - np.cos(0.6) ** 2) ** 2, 0.3, interface, order=2)
    assert found == pytest.approx(8 * np.sin(1.2) ** 2, abs=1e-10)


def test_hessian_of_a_batched_mesh():
    y, c = np.concatenate([X.ravel(), W.ravel()]), np.arange(12.0).reshape(2, 6)
    first = qml.grad(lambda y: (packed(node(model, 3, "adjoint"), 2)(y) * c).sum())
    second = packed(node(model, 3, max_diff=2), 2)
    found = jacobian(lambda y: (second(y) * torch.tensor(c)).sum(), y, "torch", order=2)
    assert_allclose(found, oracle.jacobian(lambda y: first(trainable(y)), y), atol=1e-8)


@pytest.mark.parametrize("interface", INTERFACES)
def test_a_second_adjoint_derivative_is_an_error(interface):
    with pytest.raises(fg.FockgradError, match="max_diff=2"):
        jacobian(node(coincidences, diff_method="best"), 0.3, interface, order=2)


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("measure", [qml.expval, qml.var])
def test_trainable_coefficients(interface, method, measure):
    def circuit(x):
        hom(x[0])
        terms = [fg.Number(0), fg.Number(0) @ fg.Number(1), fg.Parity(1)]
        return measure(qml.Hamiltonian([x[1], x[2] ** 2, 0.5], terms))

    def exact(x):
        both = np.cos(2 * x[0]) ** 2
        chances = np.array([(1 - both) / 2, both, (1 - both) / 2])
        values = np.array([2 * x[1] + 0.5, x[1] + x[2] ** 2 - 0.5, 0.5])
        mean = chances @ values
        return mean if measure is qml.expval else chances @ values**2 - mean**2

    x, qnode = np.array([0.3, -0.7, 1.2]), node(circuit, 2, method)
    assert_allclose(jacobian(qnode, x, interface), oracle.jacobian(exact, x), atol=1e-10)
    only = jacobian(lambda c: qnode([0.3, c[0], c[1]]), x[1:], interface)
    assert_allclose(only, oracle.jacobian(exact, x)[1:], atol=1e-10)
    if interface == "autograd":
        assert_allclose(fg.gpsr(qnode)(trainable(x)), oracle.jacobian(exact, x), atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_torch_layer_between_linear_layers(method, dtype):
    torch.manual_seed(0)
    layer = qml.qnn.TorchLayer(node(model, 3, method), {"w": W.shape})
    net = torch.nn.Sequential(torch.nn.Linear(2, 3), layer, torch.nn.Linear(6, 1)).to(dtype)
    inputs = torch.randn(8, 2, dtype=dtype)
    targets = inputs[:, :1].sin()

    def loss():
        return ((net(inputs) - targets) ** 2).mean()

    optimizer, first = torch.optim.Adam(net.parameters(), 0.05), loss()
    first.backward()
    assert first.dtype == net[0].weight.grad.dtype == dtype
    with torch.no_grad():
        net[0].bias[0] += 0.01
        above = loss()
        net[0].bias[0] -= 0.02
        assert_allclose((above - loss()) / 0.02, net[0].bias.grad[0], atol=1e-4)
    for _ in range(40):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    assert loss() < first / 4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("jit", [False, True])
class TestJax:
    def test_vmap_inside_and_outside_grad(self, method, jit):
        qnode, wrap = node(model, 3, method), jax.jit if jit else (lambda f: f)
        mapped = jax.vmap(qnode, (0, None))
        assert_allclose(wrap(mapped)(X, W), batch_reference(X, W), atol=1e-12)
        expected = oracle.jacobian(lambda w: batch_reference(X, w)[:, 1], W)
        inside = jax.grad(lambda w: mapped(X, w)[:, 1].sum())
        outside = jax.vmap(jax.grad(lambda x, w: qnode(x, w)[1], 1), (0, None))
        assert_allclose(wrap(inside)(jnp.array(W)), expected.sum(axis=0), atol=1e-9)
        assert_allclose(wrap(outside)(X, jnp.array(W)), expected, atol=1e-9)

    def test_jacfwd(self, method, jit):
        function = jax.jacfwd(node(model, 3, method), 1)
        found = (jax.jit(function) if jit else function)(X[0], jnp.array(W))
        assert_allclose(found, oracle.jacobian(lambda w: reference(X[0], w), W), atol=1e-9)


@pytest.mark.parametrize("transform", [jax.jacobian, jax.jacfwd])
def test_jit_with_shots_draws_afresh(transform):
    function = jax.jit(transform(node(model, 3, "best", shots=20000)))
    first, second = (function(X[0], W) for _ in range(2))
    assert not np.array_equal(first, second)
    assert_allclose(first, oracle.jacobian(lambda x: reference(x, W), X[0]), atol=0.03)


def test_jit_shifts_only_what_is_differentiated():
    qnode = node(model, 3)
    with qml.Tracker(qnode.device) as tracker:
        jax.block_until_ready(jax.jit(jax.value_and_grad(lambda x, w: qnode(x, w)[0]))(X[0], W))
    plan = fg.shift_plan(qnode)(trainable(X[0]), W)
    assert tracker.totals["executions"] == 1 + plan.total_shifts


def test_jit_samples_and_a_traced_key():
    @jax.jit
    def draw(key):
        return node(lambda: (hom(0.4), qml.sample())[1], 2, shots=50, device={"seed": key})()

    first, again, other = (draw(jax.random.key(k)) for k in (1, 1, 2))
    assert first.shape == (50, 2)
    assert (first.sum(axis=1) == 2).all()
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    constant = jax.jit(node(lambda: (hom(0.4), qml.sample())[1], 2, shots=50, interface="jax"))
    assert not np.array_equal(constant(), constant())


def cost_circuit(w):
    fg.FockState([1, 1, 0], range(3))
    fg.RectangularMesh(w, range(3))
    return qml.expval(fg.Number(0) + fg.Number(1) @ fg.Number(2))


@pytest.mark.parametrize(
    "optimizer",
    [
        qml.GradientDescentOptimizer(0.15),
        qml.MomentumOptimizer(0.05, 0.7),
        qml.NesterovMomentumOptimizer(0.05, 0.7),
        qml.AdagradOptimizer(0.3),
        qml.RMSPropOptimizer(0.03),
        qml.AdamOptimizer(0.1),
        qml.SPSAOptimizer(maxiter=80, a=0.6),
    ],
    ids=lambda optimizer: type(optimizer).__name__,
)
def test_optimizers(optimizer):
    np.random.seed(0)
    cost, w = node(cost_circuit, 3), trainable(W)
    start = cost(w)
    for _ in range(80):
        w = optimizer.step(cost, w)
    assert cost(w) < 0.05 < start / 5


def test_rotosolve_with_spectra_from_the_plan():
    cost, w = node(cost_circuit, 3), trainable(W)
    entries = fg.shift_plan(cost)(w).entries
    spectra = {"w": {i: [0, *(e.frequencies or [1])] for i, e in zip(np.ndindex(w.shape), entries)}}
    optimizer = qml.RotosolveOptimizer()
    for _ in range(4):
        w = optimizer.step(cost, w, spectra=spectra)
    assert cost(w) < 0.01


def test_shot_adaptive():
    cost, x = node(lambda x: coincidences(x[0]), shots=10), trainable([0.3])
    optimizer = qml.ShotAdaptiveOptimizer(min_shots=10)
    for _ in range(15):
        x = optimizer.step(cost, x)
    assert x[0] == pytest.approx(np.pi / 4, abs=0.1)


def test_scipy_minimize():
    cost = node(cost_circuit, 3)

    def flat(y):
        return cost(y.reshape(W.shape))

    result = scipy.optimize.minimize(flat, W.ravel(), jac=lambda y: qml.grad(flat)(trainable(y)))
    assert result.fun < 1e-8


@pytest.mark.parametrize(
    "step",
    [
        lambda cost, w: qml.QNGOptimizer().step(cost, w),
        lambda cost, w: qml.MomentumQNGOptimizer().step(cost, w),
        lambda cost, w: qml.QNSPSAOptimizer().step(cost, w),
        lambda cost, w: qml.AdaptiveOptimizer().step(
            node(lambda: cost_circuit(W)), [qml.RX(0.0, 0)]
        ),
        lambda cost, w: qml.RotoselectOptimizer().step(
            node(lambda x, generators: (generators[0](x[0], 0), cost_circuit(W))[1]),
            [0.3],
            [qml.RX],
        ),
    ],
)
def test_optimizers_that_need_qubits_say_why(step):
    with pytest.raises(fg.FockgradError, match="qubit|not unitary"):
        step(node(cost_circuit, 3), trainable(W))


class TestDirectTransform:
    expected = oracle.jacobian(lambda w: reference(X[0], w), W)

    def test_on_a_tape(self):
        ops = [fg.FockState([1, 1, 0], range(3)), fg.RectangularMesh(W, range(3))]
        ops += [fg.PhaseEncoding(X[0], range(3)), fg.TriangularMesh(W**2, range(3))]
        tape = qml.tape.QuantumScript(
            ops, [qml.probs(), qml.expval(fg.Number(0))], trainable_params=[1]
        )
        tapes, finish = fg.gpsr(tape)
        assert all(type(op).__name__ in fg.__all__ for each in tapes for op in each.operations)
        probs, mean = finish(qml.device("fockgrad.fock").execute(tapes))
        expected = oracle.jacobian(lambda x: reference(x, W), X[0])
        assert_allclose(np.transpose(probs), expected, atol=1e-9)
        assert_allclose(mean, [2, 1, 1, 0, 0, 0] @ expected, atol=1e-9)

    @pytest.mark.parametrize(
        "convert", [trainable, jnp.array, lambda w: torch.tensor(w).requires_grad_()]
    )
    def test_on_a_qnode(self, convert):
        qnode = node(lambda w: model(X[0], w), 3)
        with qml.Tracker(qnode.device) as tracker:
            found = fg.gpsr(qnode)(convert(W))
        assert_allclose(qml.math.unwrap([found])[0], self.expected, atol=1e-9)
        shifted = tracker.totals["executions"] - (convert is jnp.array)  # JAX also runs the value.
        assert shifted == fg.shift_plan(qnode)(convert(W)).total_shifts

    def test_on_a_trainable_batch(self):
        by_input, by_weight = fg.gpsr(node(model, 3))(trainable(X), trainable(W))
        assert_allclose(by_input, oracle.jacobian(lambda x: batch_reference(x, W), X), atol=1e-9)
        assert_allclose(by_weight, oracle.jacobian(lambda w: batch_reference(X, w), W), atol=1e-9)

    @pytest.mark.parametrize("interface", ["autograd", "torch", "jax"])
    def test_argnums(self, interface):
        mark = {} if interface == "jax" else {"requires_grad": True}
        args = [qml.math.asarray(value, like=interface, **mark) for value in (X[0], W)]
        found = fg.gpsr(node(model, 3), argnums=1)(*args)
        assert_allclose(qml.math.unwrap([found])[0], self.expected, atol=1e-9)

    def test_is_itself_differentiable(self):
        found = qml.grad(fg.gpsr(node(coincidences)))(trainable(0.3))
        assert found == pytest.approx(-8 * np.cos(1.2), abs=1e-10)

    @pytest.mark.parametrize("interface", ["autograd", "torch", "jax"])
    def test_as_the_diff_method_of_another_device(self, interface):
        class Lab(qml.devices.Device):
            def preprocess_transforms(self, execution_config=None):
                return qml.CompilePipeline()

            def execute(self, circuits, execution_config=None):
                return qml.device("fockgrad.fock", wires=3).execute(circuits)

        y, qnode = (
            np.concatenate([X.ravel(), W.ravel()]),
            qml.QNode(model, Lab(), diff_method=fg.gpsr),
        )
        found = jacobian(lambda y: packed(qnode, 2)(y)[:, 1].sum(), y, interface)
        expected = oracle.jacobian(packed(batch_reference, 2), y)[:, 1].sum(axis=0)
        assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("interface", INTERFACES)
def test_finite_differences_on_meshes(interface):
    qnode = node(lambda w: model(X[0], w), 3, "finite-diff")
    assert_allclose(jacobian(qnode, W, interface), TestDirectTransform.expected, atol=1e-5)


def test_spsa_on_meshes():
    options = {"num_directions": 600, "sampler_rng": 3}
    found = qml.grad(node(cost_circuit, 3, "spsa", gradient_kwargs=options))(trainable(W))
    assert_allclose(found, qml.grad(node(cost_circuit, 3))(trainable(W)), atol=0.05)
    assert abs(found).max() > 0.25


def remote_herald(t):
    """The angle acts on the measured wire only through the herald."""
    fg.FockState([1, 0, 0], range(3))
    fg.Beamsplitter(np.pi / 4, wires=[0, 1])
    fg.Beamsplitter(t, wires=[1, 2])
    fg.Herald([0], 2)
    return qml.expval(fg.Number(0))


def test_finite_differences_see_through_a_herald():
    found = qml.grad(node(remote_herald, 3, "finite-diff"))(trainable(0.5))
    assert found == pytest.approx(np.sin(1.0) / (1 + np.cos(0.5) ** 2) ** 2, abs=1e-6)


@pytest.mark.parametrize(
    ("circuit", "x"),
    [
        (coincidences, 0.3),
        (cost_circuit, W),
        (remote_herald, 0.5),
        (lambda t: (hom(0.3), fg.Loss(t, 0), qml.expval(fg.Number(0)))[2], 0.5),
        (lambda t: (hom(0.3), qml.adjoint(fg.PhaseShifter(t, 0)), qml.var(fg.Number(0)))[2], 0.5),
    ],
)
def test_stock_parameter_shift_is_refused(circuit, x):
    with pytest.raises(fg.FockgradError, match="fg.gpsr"):
        qml.gradients.param_shift(node(circuit))(trainable(x))


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("measure", [qml.sample, qml.counts, qml.state])
def test_no_gpsr_gradient_of_draws_or_states(interface, measure):
    qnode = node(
        lambda x: (hom(x), (qml.expval(fg.Number(0)), measure()))[1],
        2,
        shots=None if measure is qml.state else 5,
    )
    with pytest.raises(fg.FockgradError, match=measure.__name__):
        jacobian(lambda x: qnode(x)[0], 0.3, interface)


def test_specs_and_draw():
    qnode = node(cost_circuit, 3)
    assert qml.specs(qnode)(W)["resources"].gate_types == {"FockState": 1, "RectangularMesh": 1}
    drawing = qml.draw(node(remote_herald, 3), level="device")(0.5)
    assert all(word in drawing for word in ("FockState", "Beamsplitter(0.50", "Herald", "<Number>"))


class TestCache:
    def test_tells_apart_all_that_changes_a_result(self):
        def circuit(V=1.0, g2=0.0, pattern=1, nudge=0.0, values=None, photons=1):
            fg.FockState([photons, 1, 0], range(3), indistinguishability=V, g2=g2)
            fg.RectangularMesh(W + nudge, range(3))
            fg.Herald([pattern], 2)
            return qml.expval(fg.DiagonalObservable(values or {(1,): -1}, 0))

        cached, plain = node(circuit, 3, cache={}), node(circuit, 3, cache=False)
        changes = [{}, {"V": 0.9}, {"g2": 0.1}, {"pattern": 0}, {"nudge": 1e-11}, {"photons": 2}]
        for change in [*changes, {"values": {(1,): -2}}]:
            assert cached(**change) == plain(**change)
        for k in range(2, 6):
            assert cached(values=lambda s, k=k: k * s[0]) == pytest.approx(-k * plain())
        with qml.Tracker(cached.device) as tracker:
            cached(V=0.9)
        assert not tracker.totals

    def test_follows_a_function_whose_values_change(self):
        scale = [1.0]
        observable = fg.DiagonalObservable(lambda s: scale[0] * s[0], 0)
        qnode = node(lambda: (hom(0.3), qml.expval(observable))[1], cache={})
        assert qnode() == pytest.approx(1)
        scale[0] = 3.0
        assert qnode() == pytest.approx(3)

    @pytest.mark.parametrize("interface", INTERFACES)
    def test_keeps_equal_tensors_apart(self, interface):
        qnode = node(coincidences, cache={})
        found = jacobian(lambda x: qnode(x[0]) + 2 * qnode(x[1]), [0.3, 0.3], interface)
        assert_allclose(found, -2 * np.sin(1.2) * np.array([1, 2]), atol=1e-12)
