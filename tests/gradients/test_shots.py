"""Shot budgets, and the statistics of sampled gradients."""

import numpy as np
import pennylane as qml
import pytest
from helpers import coincidences, hom, node, trainable
from numpy.testing import assert_allclose
from scipy.stats import unitary_group

import pennylane_fockgrad as fg

BEFORE, AFTER = unitary_group.rvs(4, size=2, random_state=5)
R = 4


def parity(x):
    fg.FockState([1, 1, 1, 1], range(4))
    fg.Interferometer(BEFORE, range(4))
    fg.PhaseShifter(x, 0)
    fg.Interferometer(AFTER, range(4))
    return qml.expval(fg.Parity([0, 1]))


DIRICHLET_NORM = sum(1 / np.sin(np.pi * mu / (2 * R + 1)) for mu in range(1, R + 1))
# N_tot times the variance, over sigma^2.
FORMULAS = {
    ("modified", "weighted"): R**2,
    ("modified", "uniform"): R * (2 * R**2 + 1) / 3,
    ("dirichlet", "weighted"): DIRICHLET_NORM**2,
    ("dirichlet", "uniform"): 2 * R**2 * (R + 1) / 3,
}


@pytest.mark.parametrize(("rule", "allocation"), list(FORMULAS))
def test_unbiased_with_the_variance_of_the_paper(rule, allocation):
    budget, repeats, x = 800, 4000, 0.4
    options = {"rule": rule, "allocation": allocation, "shots_per_parameter": budget}
    qnode, exact = node(parity, shots=1, gradient_kwargs=options), node(parity)
    estimates = qml.grad(lambda y: qnode(y).sum())(trainable(np.full(repeats, x)))
    plan = fg.shift_plan(qnode)(x)
    sigma_squared = 1 - exact(x + plan.entries[0].shifts) ** 2
    assert sigma_squared.min() > 0.85  # So the paper's constant sigma nearly holds.
    variance = sigma_squared.mean() * FORMULAS[rule, allocation] / budget
    assert estimates.var() == pytest.approx(variance, rel=0.1)
    assert estimates.mean() == pytest.approx(
        qml.grad(exact)(trainable(x)), abs=4 * np.sqrt(variance / repeats)
    )
    assert plan.shots_needed(0.1, 2.0) == pytest.approx(400 * FORMULAS[rule, allocation], abs=1)


def test_unbiased_over_seeds_at_the_smallest_budget():
    def estimate(seed):
        qnode = node(
            coincidences, shots=1, device={"seed": seed}, gradient_kwargs={"shots_per_parameter": 4}
        )
        return qml.grad(qnode)(trainable(0.3))

    estimates = np.array([estimate(seed) for seed in range(400)])
    assert estimates.mean() == pytest.approx(-2 * np.sin(1.2), abs=4 * estimates.std() / 20)


@pytest.mark.parametrize("direct", [False, True])
@pytest.mark.parametrize("budget", [None, 8, 9, 13, 101, 1000])
@pytest.mark.parametrize("allocation", ["weighted", "uniform"])
def test_the_budget_is_spent_exactly(direct, budget, allocation):
    qnode = node(
        parity, shots=50, gradient_kwargs={"shots_per_parameter": budget, "allocation": allocation}
    )
    with qml.Tracker(qnode.device) as tracker:
        (fg.gpsr if direct else qml.grad)(qnode)(trainable(0.4))
    spent = np.array(tracker.history["shots"][-2 * R :])
    assert tracker.totals["executions"] == 2 * R + (not direct)
    assert spent.sum() == (budget or 50 * 2 * R)
    assert spent.min() >= 1
    sizes = abs(fg.shift_plan(qnode)(0.4).entries[0].coefficients) ** (allocation == "weighted")
    if spent.sum() > 100:
        assert_allclose(spent, spent.sum() * sizes / sizes.sum(), atol=1)


def test_each_entry_of_a_shot_vector_has_its_own_budget():
    qnode = node(parity, shots=[10, 20], gradient_kwargs={"shots_per_parameter": [100, 300]})
    tapes, _ = fg.gpsr(
        qml.workflow.construct_tape(qnode)(trainable(0.4)), shots_per_parameter=[100, 300]
    )
    assert np.sum([list(tape.shots) for tape in tapes], axis=0).tolist() == [100, 300]
    with qml.Tracker(qnode.device) as tracker:
        qml.grad(lambda x: sum(qnode(x)))(trainable(0.4))
    assert tracker.totals["shots"] == 30 + 400


@pytest.mark.parametrize("transform", [fg.gpsr, qml.grad])
def test_too_small_a_budget(transform):
    qnode = node(parity, shots=50, gradient_kwargs={"shots_per_parameter": 7})
    with pytest.raises(fg.FockgradError, match="`shots_per_parameter` is 7.*Raise it to 8"):
        transform(qnode)(trainable(0.4))


@pytest.mark.parametrize("engine", ["slos", "sampler", "staged"])
def test_equal_circuits_draw_independent_samples(engine):
    qnode = node(
        lambda x: (hom(x), qml.sample())[1], 2, shots=[300, 300], device={"engine": engine}
    )
    draws = np.reshape(qnode(np.full(9, 0.4)), (18, -1))
    assert len(np.unique(draws, axis=0)) == 18


def test_sampled_hessian():
    qnode = node(coincidences, shots=200_000, max_diff=2)
    assert qml.grad(qml.grad(qnode))(trainable(0.3)) == pytest.approx(-8 * np.cos(1.2), abs=0.05)
    assert fg.derivative(qnode, 2)(0.3) == pytest.approx([-8 * np.cos(1.2)], abs=0.05)


def heralded(t, measure):
    fg.FockState([1, 0, 0], range(3))
    fg.Beamsplitter(t, wires=[0, 1])
    fg.Beamsplitter(np.pi / 4, wires=[1, 2])
    fg.Herald([0], 2)
    return measure()


@pytest.mark.parametrize("engine", ["slos", "sampler", "staged"])
class TestHeralds:
    def test_shots_count_attempts(self, engine):
        qnode = node(heralded, 3, shots=4000, device={"engine": engine})
        samples, counts, success = qnode(
            np.pi / 4, lambda: (qml.sample(), qml.counts(), fg.success_probability())
        )
        assert samples.shape == (round(4000 * success), 2)
        assert sum(counts.values()) == len(samples)
        assert success == pytest.approx(0.75, abs=0.03)

    def test_gradient(self, engine):
        qnode = node(
            lambda t: heralded(t, lambda: qml.expval(fg.Number(0))),
            3,
            shots=50_000,
            device={"engine": engine},
        )
        assert qml.grad(qnode)(trainable(np.pi / 4)) == pytest.approx(-8 / 9, abs=0.03)

    def test_a_rare_herald_is_not_called_impossible(self, engine):
        def circuit(measure):
            hom(np.pi / 4 + 1e-6)
            fg.Herald([1], 1)
            return measure()

        qnode = node(circuit, 2, shots=10, device={"engine": engine})
        assert qnode(qml.counts) == {}
        assert qnode(qml.sample).shape == (0, 1)
        with pytest.raises(fg.HeraldError, match="None of the `shots`"):
            qnode(qml.probs)


def test_observables_that_are_not_diagonal_are_refused():
    observable = fg.StateProjector({(2, 0): 0.6, (0, 2): 0.8}, [0, 1])
    with pytest.raises(fg.FockgradError, match="not diagonal.*detectors count photons"):
        node(lambda: (hom(0.3), qml.expval(observable))[1], shots=10)()


def test_a_diagonal_bose_observable_works_with_shots():
    pairs = fg.BoseObservable(
        qml.BoseWord({(0, 0): "+", (1, 0): "+", (2, 0): "-", (3, 0): "-"}), [0]
    )
    found = node(lambda: (hom(np.pi / 4), qml.expval(pairs))[1], shots=20000)()
    assert found == pytest.approx(1, abs=0.03)
