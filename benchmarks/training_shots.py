"""The loss against the shots spent, when five gradient methods train a chip with a noisy source.

The task is a spin glass. The parity of each of six wires is a spin, and two meshes are trained to
lower the mean energy. Prints a table and draws the manual's figure. Nothing is timed.
"""

from itertools import combinations, product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pennylane as qml
from estimators import ESTIMATORS, Estimator, mesh_qnode, random_weights

import pennylane_fockgrad as fg

MODES, MESHES = 6, 2
SOURCE = {"indistinguishability": 0.9, "g2": 0.02}
SHOTS_PER_UPDATE, UPDATES = 6000, 30
SEEDS, TUNING_SEEDS = range(7), (100, 101)
LEARNING_RATES, STEPS = (0.03, 0.08), (0.05, 0.15, 0.45)
FIGURE = Path(__file__).resolve().parents[1] / "docs" / "figures" / "training_shots.png"


def spin_glass() -> qml.operation.Operator:
    """Return the energy, scaled so that the best spins that three photons can make have -1."""
    pairs = list(combinations(range(MODES), 2))
    couplings = np.random.default_rng(0).normal(size=len(pairs))
    lowest = min(
        couplings @ [spins[i] * spins[j] for i, j in pairs]
        for spins in product([1, -1], repeat=MODES)
        if spins.count(-1) in (1, 3)
    )
    return qml.dot((couplings / -lowest).tolist(), [fg.Parity(pair) for pair in pairs])


def train(estimator: Estimator, seed: int, learning_rate: float, step: float) -> list[float]:
    """Return the exact loss at the start and after each update. Only gradients spend shots."""
    rng = np.random.default_rng(seed)
    qnode = mesh_qnode([1, 0] * (MODES // 2), spin_glass(), seed, **SOURCE)
    weights = qml.numpy.array(random_weights(MODES, MESHES, rng), requires_grad=True)
    optimizer, losses = qml.AdamOptimizer(learning_rate), [float(qnode(weights))]
    for _ in range(UPDATES):
        gradient = estimator.estimate(qnode, weights.numpy(), SHOTS_PER_UPDATE, step, rng)
        (weights,) = optimizer.apply_grad([gradient], [weights])
        losses.append(float(qnode(weights)))
    return losses


def tuned(estimator: Estimator) -> tuple[float, float]:
    """Return the learning rate and step with the lowest mean loss, from other starting points."""
    settings = product(LEARNING_RATES, STEPS if estimator.has_step else [0.0])
    return min(
        settings, key=lambda each: np.mean([train(estimator, s, *each) for s in TUNING_SEEDS])
    )


def main() -> None:
    shots = SHOTS_PER_UPDATE * np.arange(UPDATES + 1)
    figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    print("| Method | Learning rate | Step | Final loss |")
    print("|---" * 4 + "|")
    for estimator in ESTIMATORS:
        learning_rate, step = tuned(estimator)
        losses = [train(estimator, seed, learning_rate, step) for seed in SEEDS]
        low, median, high = np.percentile(losses, [25, 50, 75], axis=0)
        (line,) = ax.plot(shots, median, label=estimator.name)
        ax.fill_between(shots, low, high, color=line.get_color(), alpha=0.12, lw=0)
        cells = [estimator.name, learning_rate, step or "", f"{median[-1]:.2f}"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    ax.axhline(-1, color="grey", ls=":", label="Best spins of three photons")
    ax.set(xlabel="total shots spent", ylabel="loss (mean energy)", xlim=(0, shots[-1]))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    figure.savefig(FIGURE, dpi=110)


if __name__ == "__main__":
    main()
