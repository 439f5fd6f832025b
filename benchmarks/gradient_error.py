"""The summed squared error of one gradient at equal total shots, for five methods.

Prints two tables. Nothing is timed, so the machine need not be idle. A missed target gives exit
status 1.
"""

import sys
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pennylane as qml
from estimators import (
    EDGE,
    ESTIMATORS,
    GPSR,
    TEXTBOOK,
    Estimator,
    exact_gradient,
    mesh_qnode,
    random_weights,
)

import pennylane_fockgrad as fg

SEEDS = range(7)
TUNING_SEED = 100
BUDGETS = [10**4, 10**6, 10**8]
STEPS = 0.8 / 2.0 ** np.arange(0, 7.5, 0.5)


class Case(NamedTuple):
    """Rectangular meshes with a photon in every other wire."""

    modes: int
    meshes: int
    generic: bool = True  # Whether the observable has no structure. Otherwise it is n_0.
    repeats: int = 1  # How often each gradient is estimated.
    target: float | None = None  # How many times fewer shots than gpsr edge shifts must need.

    def __str__(self) -> str:
        meshes = "1 mesh" if self.meshes == 1 else f"{self.meshes} meshes"
        return f"m={self.modes}, {meshes}" + ("" if self.generic else ", ⟨n₀⟩")


CASES = [
    Case(4, 1, repeats=20),
    Case(8, 1, generic=False, repeats=8),
    Case(8, 1, repeats=8, target=5),
    Case(12, 2, target=25),
]


class Problem(NamedTuple):
    """One random circuit and observable, with its true gradient from the adjoint."""

    qnode: qml.QNode
    weights: np.ndarray
    gradient: np.ndarray
    rng: np.random.Generator

    @classmethod
    def draw(cls, case: Case, seed: int) -> "Problem":
        rng, wires = np.random.default_rng(seed), range(case.modes)
        observable = fg.Number(0)
        if case.generic:
            placements = combinations_with_replacement(wires, case.modes // 2)
            outcomes = (np.bincount(each, minlength=case.modes).tolist() for each in placements)
            values = {tuple(outcome): rng.uniform(-1, 1) for outcome in outcomes}
            observable = fg.DiagonalObservable(values, wires)
        qnode = mesh_qnode([1, 0] * (case.modes // 2), observable, seed)
        weights = random_weights(case.modes, case.meshes, rng)
        return cls(qnode, weights, exact_gradient(qnode, weights), rng)

    def error(self, estimator: Estimator, shots: int, step: float, repeats: int) -> float:
        """Return the mean, over `repeats` estimates, of the summed squared error."""
        arguments = self.qnode, self.weights, shots, step, self.rng
        errors = (estimator.estimate(*arguments) - self.gradient for _ in range(repeats))
        return float(np.mean([(error**2).sum() for error in errors]))


def best_step(case: Case, estimator: Estimator, shots: int) -> float:
    """Return the step with the least error on a circuit that is not among the measured ones."""
    problem, repeats = Problem.draw(case, TUNING_SEED), min(case.repeats, 2)
    return min(STEPS, key=lambda step: problem.error(estimator, shots, step, repeats))


def errors_of(case: Case, problems: list[Problem], estimator: Estimator) -> np.ndarray:
    """Return the summed squared errors, with shape (budgets, seeds)."""
    # The errors of edge shifts are correlated, so their sum scatters more between estimates.
    repeats = max(case.repeats, 8) if estimator is EDGE else case.repeats
    errors = []
    for shots in BUDGETS:
        step = best_step(case, estimator, shots) if estimator.has_step else 0.0
        errors.append([problem.error(estimator, shots, step, repeats) for problem in problems])
    return np.array(errors)


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def shot_ratios(errors: np.ndarray, edge_errors: np.ndarray) -> np.ndarray:
    """Return, for each seed, how many times the shots of edge shifts another rule needs.

    Both are unbiased, so their errors fall as 1 / shots, and that is the ratio of their errors.
    The smallest budget is left out, since whole shots cannot be shared well there.
    """
    scale = np.array(BUDGETS[1:], float)
    return (scale @ errors[1:]) / (scale @ edge_errors[1:])


def main() -> bool:
    print_row("Circuit", "Shots", *(each.name for each in ESTIMATORS), "Guessing 0")
    print("|---" * (len(ESTIMATORS) + 3) + "|")
    savings, met = [], True
    for case in CASES:
        problems = [Problem.draw(case, seed) for seed in SEEDS]
        errors = {each: errors_of(case, problems, each) for each in ESTIMATORS}
        size = np.median([(problem.gradient**2).sum() for problem in problems])
        for row, shots in enumerate(BUDGETS):
            medians = [np.median(errors[each][row]) for each in ESTIMATORS]
            cells = [f"**{m:.2g}**" if m == min(medians) else f"{m:.2g}" for m in medians]
            print_row(case, f"1e{np.log10(shots):.0f}", *cells, f"{size:.2g}")
        ratios = [shot_ratios(errors[other], errors[EDGE]) for other in (TEXTBOOK, GPSR)]
        missed = bool(np.median(ratios[1]) < (case.target or 0))
        cells = [f"{np.median(r):.1f}x ({r.min():.1f} to {r.max():.1f})" for r in ratios]
        savings.append([case, *cells, f"{case.target}x" * bool(case.target) + " MISSED" * missed])
        met &= not missed
    print()
    print_row("Circuit", "Fewer shots than 2n shifts", "Fewer shots than gpsr", "Target")
    print("|---" * 4 + "|")
    for cells in savings:
        print_row(*cells)
    return met


if __name__ == "__main__":
    sys.exit(not main())
