"""Count the circuits of one gradient by three methods, then train with the cheapest."""

import numpy as np
import pennylane as qml
from tqdm import trange

import pennylane_fockgrad as fg

STEPS = 120
COLUMNS = 80
WIRES = range(8)
METHODS = {
    "textbook, 2n shifts each": {"diff_method": fg.gpsr, "gradient_kwargs": {"reductions": ()}},
    "fg.gpsr": {"diff_method": fg.gpsr},
    "fg.edge_shift": {"diff_method": fg.edge_shift},
}
device = qml.device("fockgrad.fock", wires=WIRES)


def miss(weights: np.ndarray) -> qml.measurements.ExpectationMP:
    """The chance that the four photons do not end up on the last four wires, one on each."""
    fg.FockState([1, 0] * 4, wires=WIRES)
    fg.RectangularMesh(weights, wires=WIRES)
    return qml.expval(1 - fg.FockProjector([0] * 4 + [1] * 4, wires=WIRES))


def compare(qnodes: dict[str, qml.QNode], weights: np.ndarray) -> None:
    print("Shifted circuits for one gradient, as the device counted them:")
    gradients = []
    for name, qnode in qnodes.items():
        with qml.Tracker(device) as tracker:
            gradients.append(qml.grad(qnode)(weights))
        print(f"  {name:<26}{tracker.totals['executions'] - 1:4}")  # One is the unshifted circuit.
    print(f"The three gradients differ by at most {np.ptp(gradients, axis=0).max():.0e}.")


def train(qnode: qml.QNode, weights: np.ndarray) -> None:
    optimizer, losses = qml.AdamOptimizer(0.1), []
    for step in (bar := trange(STEPS, desc="training", leave=False)):
        weights, loss = optimizer.step_and_cost(qnode, weights)
        losses.append(loss)
        bar.set_postfix(loss=f"{loss:.4f}", refresh=False)
        if step % 30 == 0:
            bar.write(f"  step {step:3}  loss {loss:.6f}")
    print(f"The loss fell from {losses[0]:.4f} to {losses[-1]:.6f}.")


def main() -> None:
    qnodes = {name: qml.QNode(miss, device, **settings) for name, settings in METHODS.items()}
    start = np.random.default_rng(0).uniform(0, np.pi, fg.RectangularMesh.shape(len(WIRES)))
    weights = qml.numpy.array(start, requires_grad=True)
    print("The plan of fg.gpsr, for 4 photons in a mesh on 8 wires:")
    for line in fg.shift_plan(qnodes["fg.gpsr"])(weights).table(max_rows=3).splitlines():
        print(line if len(line) <= COLUMNS else line.partition(": ")[0])  # Just the bound's name.
    print()
    compare(qnodes, weights)
    print(f"\nTraining for {STEPS} steps with fg.edge_shift:")
    train(qnodes["fg.edge_shift"], weights)


if __name__ == "__main__":
    main()
