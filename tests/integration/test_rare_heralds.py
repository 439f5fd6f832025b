"""Rare heralds and extreme transmissions, against mpmath: right, or refused with the cause."""

from contextlib import suppress
from math import cos, pi

import jax
import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import hom, jacobian, node, trainable
from numpy.testing import assert_allclose
from precise import Reference, mp

import pennylane_fockgrad as fg
from pennylane_fockgrad.ops.detection import RepeatUntilSuccess

ENGINES = ["auto", "slos", "moments", "staged", "walrus"]
REFUSALS = fg.LimitError, jax.errors.JaxRuntimeError  # JAX wraps what its callbacks raise.
SMALL = [1e-2, 1e-4, 1e-6, 1e-9, 1e-13, 1e-22]


def splitter(*wires):
    return "Beamsplitter", list(wires)


def source(*arguments):
    return "FockState", list(range(len(arguments[0]))), *arguments


# Each has three wires, and parameters that make its conditions rare as e goes to 0.
FAMILIES = {
    "tap": (
        [source([1, 0, 0]), splitter(0, 1), ("Loss", [1]), splitter(1, 2), ("Herald", [0], [0])],
        lambda e: [e, 0.2, 0.5, 0.4, 0.1],
    ),
    "dip": (
        [source([1, 1, 0]), splitter(0, 1), splitter(1, 2), ("Herald", [0], [1])],
        lambda e: [pi / 4 + max(e, 1e-13), 0.0, 0.4, 0.3],
    ),
    "two dark ports": (
        [source([1, 0, 0]), ("MZI", [0, 1]), ("MZI", [0, 2]), ("PostSelect", [0], 0)],
        lambda e: [e, 0.3, 2 * e, 0.7],
    ),
    "uniform loss": (
        [
            source([1, 1, 0]),
            ("Loss", [0, 1, 2]),
            splitter(0, 1),
            splitter(1, 2),
            ("Herald", [0], [1]),
        ],
        lambda e: [e, 0.3, 0.0, 0.4, 0.1],
    ),
    "lost against the odds": (
        [
            source([1, 1, 0]),
            splitter(0, 1),
            ("Loss", [0]),
            ("Loss", [1]),
            splitter(1, 2),
            ("PostSelect", [0, 1, 2], 1),
        ],
        lambda e: [0.3, 0.1, 1 - max(e, 2e-16), 1 - 3 * max(e, 2e-16), 0.4, 0.2],
    ),
    "uniformly lost against the odds": (
        [
            source([1, 1, 0]),
            splitter(0, 1),
            splitter(1, 2),
            ("Loss", [0, 1, 2]),
            ("PostSelect", [0, 1, 2], 1),
        ],
        lambda e: [0.3, 0.1, 0.4, 0.2, 1 - max(e, 2e-16)],
    ),
    "noisy sources": (
        [
            source([1, 1, 0], 0.9, 0.02),
            splitter(0, 1),
            splitter(1, 2),
            ("Loss", [2]),
            ("Threshold", [2]),
            ("Herald", [2], [1]),
        ],
        lambda e: [0.5, 0.1, e, 0.2, 0.7],
    ),
    "two stages": (
        [
            source([1, 0, 0]),
            splitter(0, 1),
            ("Herald", [2], [0]),
            ("FockState", [2], [1]),
            splitter(1, 2),
            ("Loss", [0]),
            ("Herald", [0], [0]),
        ],
        lambda e: [e**0.5, 0.3, 0.6, 0.2, 1 - max(e, 2e-16)],
    ),
}


def setting(name, e, method="best", engine="auto", **options):
    """The QNode of the first wire's <n>, its reference, and its parameters."""
    ops, parameters = FAMILIES[name]
    place = 0 if any(op[:2] == ("Herald", [0]) for op in ops) else 1

    def circuit(x):
        oracle.queue(ops, x)
        return qml.expval(fg.Number(1))

    qnode = node(circuit, 3, method, device={"engine": engine}, **options)
    return qnode, reference(name, place), np.array(parameters(e))


REFERENCES = {}


def reference(name, place):
    new = Reference(3, FAMILIES[name][0], lambda readings: readings[place])
    return REFERENCES.setdefault(name, new)


def assert_slopes(found, expected):
    assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


def tap(t):
    fg.FockState([1, 0], wires=[0, 1])
    fg.Beamsplitter(t, 0.0, wires=[0, 1])
    fg.Loss(0.5, 1)
    fg.Herald([0], 0)
    return qml.expval(fg.Number(1))


def dip(t, measure=lambda: qml.expval(fg.Number(1))):
    fg.FockState([1, 1, 0], wires=range(3))
    fg.Beamsplitter(t, 0.0, wires=[0, 1])
    fg.Beamsplitter(0.4, 0.0, wires=[1, 2])
    fg.Herald([1], 0)
    return measure()


def test_a_tapped_photon_is_still_lost_half_the_time():
    qnode = node(tap, diff_method="best")
    assert qnode(1e-7) == pytest.approx(0.5, abs=1e-12)
    assert qml.grad(qnode)(trainable(1e-5)) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("interface", ["autograd", "torch", "jax", "jax-jit"])
@pytest.mark.parametrize("method", ["best", "adjoint"])
def test_a_slope_beside_the_dip_is_zero(method, interface):
    slope = jacobian(node(dip, diff_method=method), pi / 4 + 1e-8, interface)
    assert slope == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_herald_of_one_in_a_trillion_is_possible(engine):
    measure = lambda: (qml.expval(fg.Number(1)), fg.success_probability())  # noqa: E731
    mean, success = node(dip, device={"engine": engine})(pi / 4 + 5e-7, measure)
    assert mean == pytest.approx(cos(0.4) ** 2, abs=1e-9)
    assert success == pytest.approx(float(mp.cos(2 * mp.mpf(pi / 4 + 5e-7)) ** 2), rel=1e-8, abs=0)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", FAMILIES)
def test_values_are_right(name, engine):
    for e in SMALL:
        qnode, expected, x = setting(name, e, engine=engine)
        assert qnode(x) == pytest.approx(expected.value(x), abs=1e-8), e


@pytest.mark.parametrize("name", FAMILIES)
def test_the_adjoint_is_right(name):
    for e in SMALL:
        for engine in "auto", "moments":
            qnode, expected, x = setting(name, e, "adjoint", engine)
            assert_slopes(qml.grad(qnode)(trainable(x)), expected.gradient(x))


SHIFTING = {
    "device": lambda qnode, x: qml.grad(qnode)(trainable(x)),
    "tapes": lambda qnode, x: fg.gpsr(qnode)(trainable(x)),
    "edges": lambda qnode, x: qml.grad(qnode.update(diff_method=fg.edge_shift))(trainable(x)),
    "edge tapes": lambda qnode, x: fg.edge_shift(qnode)(trainable(x)),
    "derivative": lambda qnode, x: fg.derivative(qnode)(x),
    "forward": lambda qnode, x: jax.jacfwd(qnode.update(diff_method="adjoint"))(jax.numpy.array(x)),
}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(
    ("route", "engine"), [(route, "auto") for route in SHIFTING if route != "forward"]
)
def test_shift_rules_are_right_or_refused(name, route, engine):
    for e in SMALL[:4]:
        qnode, expected, x = setting(name, e, "gpsr", engine)
        try:
            found = SHIFTING[route](qnode, x)
        except REFUSALS as error:
            assert e < 1e-3 and "rounding" in str(error) and "adjoint" in str(error)
        else:
            assert_slopes(found, expected.gradient(x))


@pytest.mark.parametrize("name", ["dip", "two stages"])
@pytest.mark.parametrize(("route", "engine"), [("forward", "auto"), ("device", "staged")])
def test_so_are_forward_mode_and_the_staged_engine(name, route, engine):
    test_shift_rules_are_right_or_refused(name, route, engine)


@pytest.mark.parametrize("name", ["tap", "dip", "uniform loss", "lost against the odds"])
def test_second_derivatives_are_right_or_refused(name):
    for e in 3e-2, 3e-3, 3e-4, 1e-5, 1e-9:
        qnode, expected, x = setting(name, e, "gpsr", max_diff=2)
        hessian = qml.jacobian(qml.grad(qnode))
        for route in fg.derivative(qnode, 2), lambda x, h=hessian: np.diag(h(trainable(x))):
            with suppress(*[fg.LimitError] * (e < 1e-2)):
                assert_slopes(route(x), expected.gradient(x, 2))


@pytest.mark.parametrize("route", [qml.grad, fg.gpsr, fg.derivative])
@pytest.mark.parametrize("e", [1e-6, 1e-10, 1e-13])
def test_shift_rules_work_behind_a_rare_herald_that_they_do_not_shift(route, e):
    def circuit(theta):
        fg.FockState([1, 1, 0], wires=range(3))
        fg.Beamsplitter(theta, 0.0, wires=[1, 2])
        fg.Beamsplitter(pi / 4 + e, 0.0, wires=[0, 1])
        fg.Herald([1], 0)
        fg.PostSelect(0, [2])
        return qml.expval(fg.Number(1))

    assert_slopes(route(node(circuit))(trainable(0.4)), 0)


def test_a_curve_is_right_or_refused():
    (curve,) = fg.fourier_series(node(dip))(0.3)
    for e in np.logspace(-1, -12, 23):
        for order, expected in enumerate([cos(0.4) ** 2, 0, 0]):
            with suppress(*[fg.LimitError] * bool(e < 1e-2)):
                assert_slopes(curve.derivative(order)(pi / 4 + e), expected)
    with pytest.raises(fg.LimitError, match="rounding.*denominator"):
        curve(pi / 4 + 1e-7)


@pytest.mark.parametrize("e", [1e-5, 1e-9, 1e-13])
def test_the_success_probability_keeps_its_digits_and_its_slope(e):
    t = mp.mpf(pi / 4 + e)
    alone = node(lambda t: dip(t, fg.success_probability), diff_method="best")
    both = node(dip, diff_method="best")

    def cost(t):
        mean, success = both(t, lambda: (qml.expval(fg.Number(1)), fg.success_probability()))
        return mean + qml.math.log(success)

    assert alone(float(t)) == pytest.approx(float(mp.cos(2 * t) ** 2), rel=1e-8, abs=0)
    for function in cost, lambda t: qml.math.log(alone(t)):
        assert_slopes(qml.grad(function)(trainable(float(t))), float(-4 * mp.tan(2 * t)))


@pytest.mark.parametrize("engine", ["auto", "staged", "walrus"])
def test_states_and_coherences_behind_a_rare_herald(engine):
    hop = qml.BoseWord({(0, 0): "+", (1, 1): "-"})
    hopping = fg.BoseObservable(hop + hop.adjoint(), [1, 2])
    qnode = node(dip, device={"engine": engine})
    state, mean = qnode(pi / 4 - 1e-12, lambda: (qml.state(), qml.expval(hopping)))
    assert_allclose(state, [cos(0.4), np.sin(0.4)], atol=1e-9)
    assert mean == pytest.approx(np.sin(0.8), abs=1e-9)


@pytest.mark.parametrize("e", [1e-7, 1e-12])
def test_a_permanent_behind_a_rare_herald(e):
    measure = lambda: qml.expval(fg.FockProjector([1, 0], [1, 2]))  # noqa: E731
    qnode = node(lambda t: dip(t, measure), diff_method="adjoint", device={"engine": "permanent"})
    assert qnode(pi / 4 + e) == pytest.approx(cos(0.4) ** 2, abs=1e-9)
    assert_slopes(qml.grad(qnode)(trainable(pi / 4 + e)), 0)


def test_each_sample_of_a_batch_gets_the_precision_that_it_needs():
    qnode, angles = node(dip, diff_method="best"), pi / 4 + np.array([0.2, 1e-12, 1e-5])
    assert_allclose(qnode(angles), cos(0.4) ** 2, atol=1e-9)
    assert_slopes(qml.jacobian(qnode)(trainable(angles)), np.zeros((3, 3)))


@pytest.mark.parametrize("engine", ["auto", "slos", "moments", "staged"])
@pytest.mark.parametrize("t", [1e-3, 1e-7, 1e-11, 1e-20])
def test_kept_shots_are_right_or_refused(engine, t):
    qnode = node(lambda: (RepeatUntilSuccess([0]), tap(t))[1], 2, shots=4000)
    qnode = qnode.update(device=qml.device("fockgrad.fock", wires=2, seed=1, engine=engine))
    with suppress(*[fg.LimitError] * (t < 1e-15 or (engine == "moments" and t < 1e-5))):
        assert qnode() == pytest.approx(0.5, abs=0.04)


def test_what_extended_precision_cannot_afford_is_refused():
    qnode = node(dip, diff_method="adjoint", device={"max_work": 1e-3})
    with pytest.raises(fg.LimitError, match="about 4e-24.*Rounding.*extended precision"):
        qnode(pi / 4 + 1e-12)
    with pytest.raises(fg.LimitError, match="rounding swamps the gradient.*extended precision"):
        qml.grad(qnode)(trainable(pi / 4 + 3e-6))
    with pytest.raises(fg.HeraldError, match="impossible"):
        qnode(pi / 4)


@pytest.mark.parametrize("method", ["adjoint", "gpsr"])
@pytest.mark.parametrize("t", [1e-3, 1e-9, 1e-20])
def test_rarity_through_loss_needs_no_extended_precision(method, t):
    def circuit(theta):
        hom(theta)
        fg.Loss(t, [0])
        fg.Loss(t, [1])
        fg.PostSelect(2, [0, 1])
        return qml.expval(fg.FockProjector([1, 1], [0, 1]))

    qnode = node(circuit, diff_method=method, device={"max_work": 2e-3})
    assert qml.grad(qnode)(trainable(0.3)) == pytest.approx(-2 * np.sin(1.2), abs=1e-12)


def test_a_success_probability_may_underflow():
    def circuit(theta):
        hom(theta)
        fg.Loss(1e-200, [0, 1])
        fg.PostSelect(2, [0, 1])
        return qml.expval(fg.FockProjector([1, 1], [0, 1]))

    qnode = node(circuit, diff_method="best")
    assert qnode(0.3) == pytest.approx(cos(0.6) ** 2)
    assert qml.grad(qnode)(trainable(0.3)) == pytest.approx(-2 * np.sin(1.2))


EXTREME = [0.0, 1e-305, 1e-40, 1e-20, 1e-16, 1e-12, 1e-8, 1e-4, 1 - 1e-8, 1 - 1e-15, 1 - 1e-16, 1.0]

LOSSY = {
    "uniform": [source([1, 1]), ("MZI", [0, 1]), ("Loss", [0, 1])],
    "one output": [source([1, 1]), ("MZI", [0, 1]), ("Loss", [0])],
    "one arm": [source([1, 1]), ("MZI", [0, 1]), ("Loss", [0]), ("Coupler", [0, 1])],
    "heralded": [source([1, 1, 1]), ("MZI", [0, 2]), ("Loss", [0]), ("Herald", [2], [1])],
}


def lossy(name, method):
    ops = LOSSY[name]

    def circuit(t):
        oracle.queue(ops, [0.3, 0.0, t])
        return qml.expval(fg.Parity([0, 1] if name == "uniform" else [0]))

    width = 2 if name == "uniform" else 1
    expected = Reference(len(ops[0][1]), ops, lambda readings: (-1) ** sum(readings[:width]))
    return node(circuit, diff_method=method), expected


def test_the_slope_of_parity_in_the_dark():
    qnode, _ = lossy("uniform", "adjoint")
    assert qml.grad(qnode)(trainable(1e-16)) == pytest.approx(-4, abs=1e-9)


@pytest.mark.parametrize("name", LOSSY)
@pytest.mark.parametrize("route", ["adjoint", *SHIFTING])
def test_slopes_in_extreme_transmissions(name, route):
    qnode, expected = lossy(name, "adjoint" if route == "adjoint" else "gpsr")
    for t in EXTREME[:: 4 if route == "forward" else 1]:
        if name == "one arm" and t < 1e-100:  # The result depends on the square root.
            continue
        sign = -1 if t == 1 else 1
        slope = sign * expected.slope([0.3, 0.0, t], [0, 0, sign])
        with suppress(*REFUSALS * (name == "one arm" and t < 1e-12 and route != "adjoint")):
            assert_slopes(SHIFTING.get(route, SHIFTING["device"])(qnode, t), slope)


@pytest.mark.parametrize("engine", ["auto", "slos", "walrus"])
@pytest.mark.parametrize("name", ["uniform", "one output"])
def test_unlikely_losses_and_survivals_keep_their_digits(name, engine):
    def circuit(t):
        oracle.queue(LOSSY[name], [0.3, 0.0, t])
        return qml.probs()

    qnode, expected = node(circuit, device={"engine": engine}), lossy(name, "best")[1]
    for t in EXTREME[2:-1]:
        joint = expected.joint((0.3, 0.0, t))
        listed = [float(joint[outcome]) for outcome in fg.outcomes(qnode)(t)]
        assert_allclose(qnode(t), listed, rtol=1e-9, atol=0)


@pytest.mark.parametrize("power", range(21, 53, 4))
def test_a_power_of_two_is_not_taken_for_rounding(power):
    def circuit():
        fg.FockState([1, 1], wires=[0, 1])
        fg.Loss(1 - 2.0**-power, [0])
        fg.Herald([0], [0])
        return qml.expval(fg.Number(1)), fg.success_probability()

    found = node(circuit, device={"max_work": 1e-3})()
    assert_allclose(found, [1, 2.0**-power], rtol=1e-12)


def test_hundreds_of_lossy_heralds_are_not_in_doubt():
    @qml.qnode(qml.device("fockgrad.dualrail", wires=2, transmission=1e-3))
    def circuit(x):
        qml.RY(x, 0)
        for _ in range(101):
            qml.CNOT([0, 1])
        return qml.expval(qml.Z(1))

    assert qml.grad(circuit)(trainable(1.0)) == pytest.approx(-np.sin(1.0), abs=1e-10)


def test_what_perceval_drops_is_not_called_impossible():
    qnode = qml.QNode(dip, qml.device("fockgrad.perceval", wires=3))
    assert qnode(pi / 4 + 1e-5) == pytest.approx(cos(0.4) ** 2, abs=1e-9)
    with pytest.raises(fg.LimitError, match="too small to tell from 0.*fockgrad.fock"):
        qnode(pi / 4 + 1e-9)
    with pytest.raises(fg.HeraldError, match="impossible"):
        qnode(pi / 4)
