"""A new gradient method needs only its class and a line in the table."""

from dataclasses import replace

import numpy as np
import pennylane as qml
import pytest
from helpers import INTERFACES, coincidences, jacobian, node, trainable
from numpy.testing import assert_allclose

import pennylane_fockgrad as fg
from pennylane_fockgrad.gradients import method
from pennylane_fockgrad.gradients.base import JacobianMethod
from pennylane_fockgrad.gradients.plan import PlanEntry
from pennylane_fockgrad.model.steps import PHASE, Step


class QuarterWave(JacobianMethod):
    """Differentiates one photon by putting a phase of +-pi/2 behind each trainable phase."""

    names = ("quarter-wave",)
    transform = qml.transform(lambda tape: ([tape], lambda results: results[0]))

    def __init__(self, options):
        super().__init__(options)
        self.gpsr = method.Gpsr({})

    def check(self, request):
        if request.circuit.max_photons() > 1:
            raise fg.FockgradError("'quarter-wave' takes one photon.")

    def resolve(self, request):
        return super().resolve(request) if len(request.axes) == 1 else self.gpsr.resolve(request)

    def plan(self, request, parameters):
        shifts, coefficients = np.array([1, -1]) * np.pi / 2, np.array([0.5, -0.5])
        labels = request.labels().values()
        entries = [PlanEntry(label, (1,), shifts, coefficients, "a plate") for label in labels]
        return fg.ShiftPlan(tuple(entries), 2 * len(entries))

    def jacobian(self, request, point):
        (indices,), steps = request.axes, request.circuit.steps
        tensors = tuple(np.zeros((len(indices), *shape)) for shape in point.shapes())
        for k, step in enumerate(steps):
            if step.kind == PHASE and step.parameter_index in indices:
                for sign in (1, -1):
                    plate = Step.constant_phase(step.modes[0], sign * np.pi / 2)
                    circuit = replace(request.circuit, steps=(*steps[:k], plate, *steps[k:]))
                    results = point.run(circuit, point.parameters[None], None)
                    for tensor, (result,) in zip(tensors, results):
                        tensor[indices.index(step.parameter_index)] += (
                            sign * step.scale * result / 2
                        )
        return tensors


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setattr(method, "METHODS", [*method.METHODS, QuarterWave])


def heralded(x):
    """Given no photon on wire 2, it is on wire 0 with probability 2 s / (1 + s), s = sin(x/2)^2."""
    fg.FockState([1, 0, 0], wires=range(3))
    fg.Coupler(wires=[0, 1])
    fg.PhaseShifter(x, wires=0)
    fg.Coupler(wires=[0, 1])
    fg.Coupler(wires=[1, 2])
    fg.Herald([0], wires=[2])
    return qml.expval(fg.Number(0))


def slope(x):
    return np.sin(x) / (1 + np.sin(x / 2) ** 2) ** 2


@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("diff_method", ["quarter-wave", QuarterWave.transform], ids=["name", "fn"])
def test_a_new_method_runs_its_own_circuits_in_every_framework(interface, diff_method, mocker):
    qnode, x = node(heralded, diff_method=diff_method), np.array([0.7, 1.9])
    runs = mocker.spy(type(qnode.device.backend()), "run")
    assert_allclose(jacobian(qnode, x, interface), np.diag(slope(x)), atol=1e-12)
    users, *others = sorted(len(call.args[1].steps) for call in runs.call_args_list)
    assert others.count(users + 1) == 2


@pytest.mark.parametrize("interface", INTERFACES)
def test_a_new_method_can_hand_second_derivatives_to_gpsr(interface):
    found = jacobian(node(heralded, diff_method="quarter-wave", max_diff=2), 0.7, interface, 2)
    assert_allclose(found, (slope(0.7 + 1e-5) - slope(0.7 - 1e-5)) / 2e-5, atol=1e-8)


def test_the_plan_is_that_of_the_qnodes_method_and_the_tracker_counts_it():
    qnode, x = node(heralded, diff_method="quarter-wave"), trainable(0.7)
    plan = fg.shift_plan(qnode)(x)
    assert [entry.reason for entry in plan.entries] == ["a plate"]
    with qml.Tracker(qnode.device) as tracker:
        qml.grad(qnode)(x)
    assert tracker.totals["executions"] == 1 + plan.total_shifts


@pytest.mark.parametrize("diff_method", ["adjoint", "best", "finite-diff", None])
def test_a_method_with_no_plan_shows_that_of_gpsr(diff_method):
    qnode = node(coincidences, diff_method=diff_method)
    assert fg.shift_plan(qnode, rule="dirichlet")(0.3).total_shifts == 4


def test_a_new_method_refuses_in_its_own_words():
    with pytest.raises(fg.FockgradError, match="takes one photon"):
        qml.grad(node(coincidences, diff_method="quarter-wave"))(trainable(0.3))
    with pytest.raises(fg.FockgradError, match="no meaning for 'quarter-wave'"):
        node(heralded, diff_method="quarter-wave", gradient_kwargs={"rule": "modified"})(0.3)
