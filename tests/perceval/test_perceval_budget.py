"""The plan's figures, `max_total_shots` and the progress bar."""

import copy
import pickle

import jax
import numpy as np
import pennylane as qml
import pytest
from helpers import INTERFACES, coincidences, hom, jacobian, node, trainable
from lab import WEIGHTS, clicks, remote

import pennylane_fockgrad as fg

pytest.importorskip("perceval")


def kept_by(server, keeps):
    results = (each for job in server.jobs for each in job.result.get("results_list", [job.result]))
    return [sum(n for state, n in each["results"].items() if keeps(state)) for each in results]


@pytest.mark.parametrize("qpu", [True, False])
def test_the_plan_says_what_the_platform_then_sees(serve, qpu):
    server = serve(qpu=qpu)
    qnode = remote(clicks, server, 10**7)
    plan = fg.shift_plan(qnode)(WEIGHTS)
    assert "65 circuits and 650000000 shots; expect 6" in repr(plan) and not server.jobs
    qml.grad(qnode)(trainable(WEIGHTS))
    kept = kept_by(server, lambda state: state.n == 2)
    assert (plan.cost.circuits, plan.cost.shots) == (65, sum(sum(job.shots) for job in server.jobs))
    assert plan.cost.kept_runs == pytest.approx(sum(kept), rel=2e-3)
    assert plan.cost.fewest_kept_runs == pytest.approx(min(kept), rel=0.05)


def test_the_plan_counts_batches_shot_vectors_and_budgets():
    angles = np.array([0.1, 0.2, 0.3])
    qnode = node(coincidences, shots=[10, 20], gradient_kwargs={"shots_per_parameter": 100})
    with qml.Tracker(qnode.device) as tracker:
        qml.grad(lambda x: qnode(x)[0].sum())(trainable(angles))
    cost = fg.shift_plan(qnode)(angles).cost
    assert (cost.circuits, cost.shots) == (tracker.totals["executions"], tracker.totals["shots"])
    assert cost.kept_runs == cost.shots == 3 * (30 + 200)
    assert "Raise it to 4" in repr(fg.shift_plan(qnode, shots_per_parameter=3)(angles))
    assert fg.shift_plan(node(coincidences))(0.3).cost is None


def selected(theta):
    hom(theta)
    fg.PostSelect(1, 0)
    return qml.expval(fg.Number(1)), fg.success_probability()


@pytest.mark.parametrize("interface", [*INTERFACES, "jit inside", "transform"])
def test_a_gradient_is_paid_for_whole_or_not_at_all(serve, interface):
    server = serve()
    left = 99 if interface == "torch" else 499  # Torch would pay for a value that fits.
    qnode = remote(selected, server, 100, max_total_shots=1000 + left)
    function = jax.jit(qnode) if interface == "jit inside" else qnode

    def gradient():
        if interface == "transform":
            return fg.gpsr(qnode)(trainable(0.3))
        return jacobian(lambda x: sum(function(x)), 0.3, interface.replace("jit inside", "jax"))

    gradient(), gradient()
    with pytest.raises(Exception, match=f"more shots.*`max_total_shots` = .* leaves {left}:"):
        gradient()
    assert sum(sum(job.shots) for job in server.jobs) == 1000


def test_a_value_may_spend_what_a_gradient_could_not(serve):
    server = serve()
    jitted = jax.jit(remote(coincidences, server, 100, max_total_shots=600))
    jax.value_and_grad(jitted)(0.3)
    assert jitted(0.0) == 1 and sum(sum(job.shots) for job in server.jobs) == 600


def test_torch_pays_for_a_value_alone_and_then_refuses_its_gradient(serve):
    import torch

    server = serve()
    qnode = remote(coincidences, server, 100, max_total_shots=499)
    value = qnode(torch.tensor(0.0, requires_grad=True))
    with pytest.raises(fg.LimitError, match="400 more shots.*leaves 399"):
        value.backward()
    assert value == 1 and len(server.jobs) == 1


@pytest.mark.parametrize("backend", ["remote", "SLOS", "CliffordClifford2017"])
def test_copies_share_the_budget(serve, backend):
    qnode = remote(
        coincidences, serve() if backend == "remote" else backend, 100, max_total_shots=3e2
    )
    with pytest.raises(fg.LimitError, match="gradient with its value needs 500"):
        jacobian(qnode, 0.3, "autograd")
    for each in (qnode, copy.deepcopy(qnode), copy.copy(qnode)):
        each(0.3)
    with pytest.raises(fg.LimitError, match="leaves 0: 300 are spent"):
        qnode(0.3)


def test_a_pickle_remembers_what_was_spent():
    qnode = remote(coincidences, "SLOS", 100, max_total_shots=150)
    qnode(0.3)
    with pytest.raises(fg.LimitError, match="leaves 50"):
        pickle.loads(pickle.dumps(qnode))(0.3)


@pytest.mark.parametrize("progress", [True, False])
def test_progress(serve, capsys, progress):
    jacobian(remote(coincidences, serve(), progress=progress), 0.3, "autograd")
    assert ("4/4 circuits" in capsys.readouterr().err) == progress


@pytest.mark.parametrize("budget", [64, 63])
def test_further_attempts_are_announced_and_keep_to_the_budget(serve, budget):
    def never_kept():
        hom(1e-4)
        fg.PostSelect(2, 0)
        return qml.expval(fg.Number(0))

    server = serve()
    qnode = remote(never_kept, server, 2, max_total_shots=budget)
    error = "None of the `shots`" if budget == 64 else "max_total_shots"
    with (
        qml.Tracker(qnode.device) as tracker,
        pytest.warns(UserWarning, match="go on to 64 in a further job"),
        pytest.raises(fg.FockgradError, match=error),
    ):
        qnode()
    spent = sum(sum(job.shots) for job in server.jobs)
    assert spent == tracker.totals["shots"] == (64 if budget == 64 else 2)
