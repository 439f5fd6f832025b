"""The table of engines: unknown physics is refused, and one entry adds an engine or a solver."""

import pickle
from collections import namedtuple
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np
import pennylane as qml
import pytest
from helpers import coincidences, node, trainable, weights
from numpy.testing import assert_allclose

import pennylane_fockgrad as fg
from pennylane_fockgrad.engines import simulator
from pennylane_fockgrad.engines.base import Cost, Engine, Request, Solver
from pennylane_fockgrad.engines.select import ENGINES, EngineOption, choose
from pennylane_fockgrad.engines.slos.ideal import IdealSlos
from pennylane_fockgrad.errors import UnsupportedError
from pennylane_fockgrad.lowering.lower import lower
from pennylane_fockgrad.model.backend import RunResult
from pennylane_fockgrad.model.circuit import Circuit
from pennylane_fockgrad.model.conditions import TotalCondition
from pennylane_fockgrad.model.detectors import ClickDetector
from pennylane_fockgrad.model.factors import NumberFactor
from pennylane_fockgrad.model.limits import limits
from pennylane_fockgrad.model.quantities import IDENTITY, Distribution, Means
from pennylane_fockgrad.model.sources import Source
from pennylane_fockgrad.model.steps import Step


def request_of(*operations):
    circuit = lower(qml.tape.QuantumScript(operations)).circuit
    return Request(circuit, (Distribution((0, 1)),), limits(None, 3600))


PLAIN = request_of(fg.FockState([1, 1], [0, 1]), fg.Coupler([0, 1]))


def changed(**changes):
    return replace(PLAIN, circuit=replace(PLAIN.circuit, **changes))


class DeadTime(ClickDetector):
    """Its parent promises that `response` says all, but it does not."""


class Coincidence(TotalCondition):
    pass


class Quadrature(NumberFactor):
    pass


class Histogram(Distribution):
    pass


DEFAULTS = [*Source._field_defaults.values(), 0.0]


class Jittery(namedtuple("Jittery", [*Source._fields, "jitter"], defaults=DEFAULTS), Source):
    pass


@dataclass(frozen=True, eq=False)
class Warm(Circuit):
    temperature: float = 0.0


def warm(temperature):
    values = {field.name: getattr(PLAIN.circuit, field.name) for field in fields(Circuit)}
    return replace(PLAIN, circuit=Warm(**values, temperature=temperature))


UNKNOWN = {
    "step 17": changed(steps=(*PLAIN.circuit.steps, Step(17, (0,)))),
    "DeadTime": changed(detectors=(DeadTime(), ClickDetector())),
    "Coincidence": changed(post_selections=(Coincidence((0, 1), 2),)),
    "Jittery.jitter": changed(sources=(Source(0, 1), Jittery(1, 1, jitter=0.1))),
    "Warm.temperature": warm(300.0),
    "Quadrature": replace(PLAIN, quantities=(Means((((((Quadrature((0,)),), 1.0),), IDENTITY),)),)),
    "Histogram": replace(PLAIN, quantities=(Histogram((0, 1)),)),
}


@pytest.mark.parametrize("feature", UNKNOWN)
@pytest.mark.parametrize("engine", ENGINES)
def test_unknown_physics_is_refused(engine, feature):
    for kind in ({}, {"shots": 100}, {"gradient": True}):
        with pytest.raises(UnsupportedError, match=f"'{engine}' cannot.*not know.*{feature}"):
            choose(replace(UNKNOWN[feature], **kind), engine)


def test_a_new_field_counts_only_where_it_is_set():
    assert warm(300.0).features - warm(0.0).features == {"Warm.temperature"}


class Uniform(Engine):
    """It calls the three outcomes of two photons equally likely, so that its use shows."""

    name, cost = "uniform", Cost(1e9, 0)

    def tasks(self, parameters, shots, seed, pieces):
        return [partial(np.full, (len(parameters), 1, 3), 1 / 3)]

    def collect(self, results, shots, seed):
        return RunResult.of(self.request.quantities, results)


def test_an_engine_and_a_solver_know_nothing_by_default():
    assert not Uniform.supports(PLAIN)
    assert not Solver.supports(PLAIN)


def test_one_entry_adds_an_engine(monkeypatch):
    request = UNKNOWN["DeadTime"]
    monkeypatch.setattr(Uniform, "knows", request.features)
    monkeypatch.setitem(ENGINES, "uniform", EngineOption("a guess", engines=(Uniform,)))
    assert isinstance(choose(request, "auto"), Uniform)
    monkeypatch.setattr(Uniform, "competes", lambda request: False)
    assert isinstance(choose(request, "auto"), Uniform)  # No other can, so it is the last resort.
    monkeypatch.setattr(Uniform, "competes", lambda request: True)
    assert not isinstance(choose(PLAIN, "auto"), Uniform)  # It costs more than the others.
    with pytest.raises(fg.FockgradError, match="'slos' cannot.*not know `DeadTime`. Use engine="):
        choose(request, "slos")
    with pytest.raises(fg.FockgradError, match="'uniform' cannot.*adjoint.*a guess"):
        choose(replace(PLAIN, gradient=True), "uniform")
    with pytest.raises(fg.FockgradError, match="`engine` must be one of.*'uniform'"):
        qml.device("fockgrad.fock", engine="other")

    def circuit():
        fg.FockState([1, 1], [0, 1])
        return qml.probs()

    assert_allclose(node(circuit, device={"engine": "uniform"})(), [1 / 3] * 3)


def test_one_entry_adds_a_solver_with_shots_and_an_adjoint(monkeypatch):
    class Mine(IdealSlos):
        name = "mine"

    monkeypatch.setitem(ENGINES, "mine", EngineOption("ideal photons", solvers=(Mine,)))
    qnode = node(coincidences, 2, "adjoint", device={"engine": "mine"})
    assert_allclose(qml.grad(qnode)(trainable(0.3)), -2 * np.sin(1.2))
    drawn = node(coincidences, 2, shots=10_000, device={"engine": "mine"})(0.3)
    assert_allclose(drawn, np.cos(0.6) ** 2, atol=0.02)
    assert choose(PLAIN, "mine").name == "mine"


@pytest.mark.parametrize("room", [0, 2**60], ids=["large", "small"])
def test_an_engine_is_chosen_once(monkeypatch, room):
    chosen = []
    monkeypatch.setattr(simulator, "choose", lambda *args: chosen.append(args) or choose(*args))
    for name, value in {"_SMALL_ENGINE": room, "_small": {}, "_large": {}}.items():
        monkeypatch.setattr(simulator, name, value)
    qnode = node(coincidences, 2)
    assert_allclose([qnode(0.1), qnode(0.2)], np.cos([0.2, 0.4]) ** 2)
    assert len(chosen) == 1
    assert len(simulator._large) == (not room)


@pytest.mark.parametrize(
    ("engine", "shots"),
    [("slos", 0), ("slos", 10), ("moments", 0), ("sampler", 10), ("staged", 0), ("walrus", 0)],
)
def test_tasks_leave_the_steps_behind(engine, shots):
    mesh = fg.RectangularMesh(weights(fg.RectangularMesh, 4), range(4))
    request = request_of(fg.FockState([1, 1], [0, 1], indistinguishability=0.9), mesh)
    parameters = np.zeros((1, request.circuit.n_parameters))
    chosen = choose(replace(request, shots=shots), engine)
    tasks = chosen.tasks(parameters, np.array([[shots]]) if shots else None, 0, 1)
    assert b"StepKind" in pickle.dumps(request.circuit)
    assert b"StepKind" not in pickle.dumps(tasks)
