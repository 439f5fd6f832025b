"""`from_perceval`, against Perceval's own matrices and distributions."""

import itertools
import subprocess
import sys

import numpy as np
import oracle
import pennylane as qml
import pytest
from helpers import INTERFACES, distribution, jacobian, node, trainable
from scipy.stats import unitary_group

import pennylane_fockgrad as fg

pcvl = pytest.importorskip("perceval")
BS, PS, P = pcvl.BS, pcvl.PS, pcvl.P

U3 = unitary_group.rvs(3, random_state=3)


def imported(circuit, wires=None, n_wires=None):
    def function(parameters=None):
        fg.from_perceval(circuit, parameters, wires)
        return qml.probs()

    return node(function, n_wires)


def matrix(circuit, values=()):
    circuit = circuit.copy()
    for parameter, value in zip(circuit.get_parameters(), values, strict=True):
        parameter.set_value(float(value))
    return np.array(circuit.compute_unitary())


def test_importing_the_package_leaves_perceval_unloaded():
    code = "import sys, pennylane_fockgrad.devices.perceval; sys.exit('perceval' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("kind", [BS.Rx, BS.Ry, BS.H])
def test_beamsplitter_conventions(kind):
    angles = [0.7, 0.2, 1.9, 4.1, 2.6]
    for fixed in (kind(), kind(*angles), kind(-0.4)):
        np.testing.assert_allclose(fg.unitary(imported(fixed))(), matrix(fixed), atol=1e-14)
    symbolic = kind(*map(P, "abcde"))
    found = fg.unitary(imported(symbolic))(angles)
    np.testing.assert_allclose(found, matrix(kind(*angles)), atol=1e-14)


@pytest.mark.parametrize("kind", [BS.Rx, BS.Ry, BS.H])
@pytest.mark.parametrize("flip", ["h", "v"])
def test_inverted_beamsplitters(kind, flip):
    component = kind(P("t"), 0.3, 0.5)
    component.inverse(**{flip: True})
    found = fg.unitary(imported(component))([0.7])
    np.testing.assert_allclose(found, matrix(component, [0.7]), atol=1e-14)


def nested():
    a, b, c = P("a"), P("b"), P("c")
    innermost = pcvl.Circuit(2).add(0, BS.H(b)).add(1, PS(a))
    inner = pcvl.Circuit(3).add(1, innermost).add(0, pcvl.PERM([1, 2, 0])).add(0, pcvl.Barrier(3))
    angle = pcvl.Expression("sin(c)**2 + sqrt(b) / a + pi", {a, b, c})
    outer = pcvl.Circuit(4).add(0, BS.Ry(2 * a - c / 3)).add(1, inner).add(0, PS(angle))
    return outer.add(0, pcvl.Unitary(U3)).add(2, BS(BS.r_to_theta(c), phi_tr=-a))


VALUES = np.array([0.8, 0.3, 0.55])


def test_nested_circuits_expressions_and_every_form_of_parameters():
    circuit = nested()
    unitary, wanted = fg.unitary(imported(circuit)), matrix(circuit, VALUES)
    variables = circuit.get_parameters()
    by_name = {p.name: value for p, value in zip(variables, VALUES)}
    for form in (VALUES, VALUES.tolist(), by_name, dict(zip(variables, VALUES))):
        np.testing.assert_allclose(unitary(form), wanted, atol=1e-13)
    batch = unitary(np.stack([VALUES, VALUES / 2]))
    np.testing.assert_allclose(batch, [wanted, matrix(circuit, VALUES / 2)], atol=1e-13)
    assert not any(p.defined for p in variables)
    variables[0].set_value(by_name.pop(variables[0].name))
    np.testing.assert_allclose(unitary(by_name), wanted, atol=1e-13)


@pytest.mark.parametrize("interface", INTERFACES)
def test_gradients_through_shared_parameters_and_expressions(interface):
    circuit = nested()

    def function(x):
        fg.FockState([1, 1, 0, 1], list("wxyz"))
        fg.from_perceval(circuit, x, wires=list("wxyz"))
        return qml.expval(fg.FockProjector([0, 2, 1, 0], list("wxyz")))

    def chance(x):
        return abs(oracle.amplitude(matrix(circuit, x), (1, 1, 0, 1), (0, 2, 1, 0))) ** 2

    found = jacobian(node(function), VALUES, interface)
    np.testing.assert_allclose(found, oracle.jacobian(chance, VALUES), atol=1e-9)


def test_a_generic_interferometer_and_a_trainable_loss():
    mesh = pcvl.GenericInterferometer(4, pcvl.catalog["mzi phase last"].generate)
    values = np.random.default_rng(0).uniform(0, 6, len(mesh.get_parameters()))
    np.testing.assert_allclose(fg.unitary(imported(mesh))(values), matrix(mesh, values), atol=1e-13)

    def function(loss):
        fg.FockState([2], 0)
        fg.from_perceval(pcvl.LC(P("loss")), loss)
        return qml.expval(fg.Number(0))

    assert node(function)(0.3) == pytest.approx(1.4)
    assert qml.grad(node(function))(trainable(0.3)) == pytest.approx(-2)


CNOT, CZ = np.eye(4)[[0, 1, 3, 2]], np.diag([1, 1, 1, -1])
RAILS = [(1 - a, a, 1 - b, b) for a, b in itertools.product((0, 1), repeat=2)]


@pytest.mark.parametrize("build", ["build_experiment", "build_processor"])
@pytest.mark.parametrize(
    ("name", "gate", "success", "times"),
    [
        ("postprocessed cnot", CNOT, 1 / 9, 1),
        ("postprocessed cz", CZ, 1 / 9, 1),
        ("heralded cz", CZ, 2 / 27, 1),
        ("heralded cnot", CNOT, 2 / 27, 1),
        ("heralded cz", np.eye(4), (2 / 27) ** 2, 2),
    ],
)
def test_catalogue_gates_give_their_truth_tables_and_phases(build, name, gate, success, times):
    item = getattr(pcvl.catalog[name], build)()

    def function(state):
        fg.FockState(state, range(4))
        for _ in range(times):
            fg.from_perceval(item)
        return qml.state(), fg.success_probability()

    qnode, columns = node(function, 6, None), []
    for state in RAILS:
        amplitudes, chance = qnode(state)
        labelled = dict(zip(fg.outcomes(qnode)(state)[0], amplitudes))
        columns.append([labelled[rails] for rails in RAILS])
        assert chance == pytest.approx(success, abs=1e-12)
    found = np.transpose(columns)
    np.testing.assert_allclose(found / found[0, 0], gate, atol=1e-12)
    assert abs(found[0, 0]) == pytest.approx(1)


def experiment(state=(1, 1, 1), least=0, select=None, detectors=(), herald=None, **noise):
    made = pcvl.Experiment(pcvl.Unitary(U3), noise=pcvl.NoiseModel(**noise))
    if herald is not None:
        made.add_herald(2, herald)
    for mode, detector in enumerate(detectors):
        made.add(mode, detector)
    if select:
        made.set_postselection(select)
    if state is not None:
        made.with_input(pcvl.FockState(list(state)) if isinstance(state, tuple) else state)
    made.min_detected_photons_filter(least)
    return made


CLICK = pcvl.Detector.threshold()
SUPERPOSED = pcvl.StateVector([1, 1, 0]) * 0.6 + pcvl.StateVector([0, 0, 2]) * 0.8j


@pytest.mark.parametrize(
    "made",
    [
        experiment(indistinguishability=0.8, g2=0.05, transmittance=0.7, detectors=[CLICK]),
        experiment(brightness=0.6, transmittance=0.7, indistinguishability=0.9),
        experiment(brightness=0.6, g2=0.1, transmittance=0.7, indistinguishability=0.9),
        experiment(pcvl.NoisyFockState("|{1}{0},{3},{1}>"), transmittance=0.5, detectors=[CLICK]),
        experiment((1, 1), herald=1, g2=0.1, detectors=[CLICK] * 3),
        experiment((1, 1), herald=1, least=2, transmittance=0.5),
        experiment((1, 1), herald=1, select="[0,2]==2"),
        experiment(least=3, detectors=[CLICK] * 3),
        experiment(least=2),
        experiment(least=2, select="[0,1]==2 & [2]<1", transmittance=0.5),
        experiment(select="[0]>0", detectors=[CLICK]),
        experiment(detectors=[pcvl.Detector(3, 1, 0.7), pcvl.Detector(wire_efficiency=0.6)]),
        experiment(SUPERPOSED, transmittance=0.5),
        experiment().add(1, pcvl.LC(0.3)).add([2, 0], BS.H(0.4)),
    ],
)
def test_experiments_give_perceval_s_distribution(made):
    result = pcvl.Processor("SLOS_LEGACY", made).probs(precision=0)
    wanted = {tuple(state): p for state, p in result["results"].items()}
    found = distribution(imported(made))
    assert max(abs(found.get(s, 0) - wanted.get(s, 0)) for s in {*found, *wanted}) < 1e-12
    success = node(lambda: fg.from_perceval(made) and fg.success_probability())()
    assert success == pytest.approx(result["global_perf"], abs=1e-12)


def test_the_noise_of_a_processor():
    processor = pcvl.Processor("SLOS", BS())
    processor.noise = pcvl.NoiseModel(indistinguishability=0.9)
    processor.with_input(pcvl.FockState([1, 1]))
    assert distribution(imported(processor))[1, 1] == pytest.approx(0.05)


def feed_forward():
    made = pcvl.Experiment(3).add(0, pcvl.Detector.pnr())
    inner = pcvl.Experiment(2).add(0, pcvl.Detector.threshold())
    return made.add(0, pcvl.FFCircuitProvider(1, 0, inner))


TAGGED = [pcvl.StateVector(pcvl.NoisyFockState(s)) for s in ("|{0},{1},0>", "|{0},0,{1}>")]
MIXED = pcvl.SVDistribution({pcvl.StateVector([1, 0, 0]): 0.5, pcvl.StateVector([0, 1, 0]): 0.5})


@pytest.mark.parametrize(
    ("circuit", "message"),
    [
        (pcvl.Circuit(2).add(1, pcvl.HWP(0.2)), r"HWP on wires \[1\].*polarisation"),
        (pcvl.PBS(), "PBS"),
        (pcvl.Experiment(1).add(0, pcvl.TD(1)), "TD.*time bin"),
        (PS(0.1, max_error=0.2), "max_error"),
        (feed_forward(), "feed-forward"),
        (experiment(phase_error=0.1), "phase_error"),
        (experiment(phase_imprecision=0.1), "phase_imprecision"),
        (experiment(g2=0.1, g2_distinguishable=False), "g2_distinguishable"),
        (experiment(None, indistinguishability=0.5), "no input.*with_input"),
        (experiment(MIXED), "mixed"),
        (experiment(TAGGED[0] + TAGGED[1]), "tagged"),
        (np.eye(2), "`circuit` must be a Perceval"),
    ],
)
def test_what_cannot_be_carried_over_is_named(circuit, message):
    with pytest.raises(fg.FockgradError, match=message):
        fg.from_perceval(circuit)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, r"no value for \['a', 'b'\]"),
        ({"parameters": {"a": 1.0}}, r"no value for \['b'\]"),
        ({"parameters": {"a": 1.0, "b": 1.0, "z": 1.0}}, r"names \['z'\]"),
        ({"parameters": [1.0]}, "but got 1 values"),
        ({"parameters": np.ones((2, 3))}, r"shape \(2, 3\)"),
        ({"parameters": [1.0, 2.0], "wires": [0, 1, 2]}, "`wires` must hold 2"),
        ({"parameters": [1.0, 2.0], "wires": [0, 0]}, "distinct"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(fg.FockgradError, match=message):
        fg.from_perceval(BS(P("a"), P("b")), **arguments)


def test_an_unknown_function_is_named():
    with pytest.raises(fg.FockgradError, match=r"floor\(a\)"):
        fg.from_perceval(PS(pcvl.Expression("floor(a)", {P("a")})), [0.3])
