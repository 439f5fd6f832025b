"""Sharing a budget of shots among the circuits of a gradient, and sizing that budget.

A derivative is a weighted sum of estimates. Its variance is least when each circuit gets shots in
proportion to the size of its weight.
"""

from collections.abc import Sequence
from math import ceil

import numpy as np

from ..errors import FockgradError
from ..model.arrays import FloatArray, IntArray
from ..tensors import Tensor, is_abstract, shape_of, to_numpy
from .options import Options


def _share(sizes: FloatArray, budget: int) -> IntArray:
    """Return whole shares, in proportion to `sizes` and at least 1, that add up to `budget`."""
    sizes = sizes + 1e-300
    floored = np.zeros(len(sizes), dtype=bool)
    while True:
        ideal = np.where(floored, 1.0, sizes / sizes[~floored].sum() * (budget - floored.sum()))
        if not (low := ideal < 1 - 1e-9).any():
            break
        floored |= low
    shares = np.floor(ideal + 1e-9).astype(np.int64)
    shares[np.argsort(shares - ideal, kind="stable")[: budget - shares.sum()]] += 1
    return shares


def _sizes(weights: Tensor, options: Options) -> FloatArray:
    """Return how much each circuit matters to each sample, with shape (samples, circuits)."""
    samples, sums, circuits = shape_of(weights)
    if options.allocation == "uniform" or is_abstract(weights):
        return np.ones((samples, circuits))
    sizes = np.abs(to_numpy(weights))
    if sums > 1:  # They count alike, whatever their scales.
        sizes = sizes / np.maximum(sizes.sum(axis=2, keepdims=True), 1e-300)
    return sizes.sum(axis=1)


def _budgets(n_circuits: int, shots: Sequence[int], options: Options) -> Sequence[int]:
    """Return the shots that one derivative spends in each entry of the shot vector."""
    budgets = options.shots_per_parameter
    if budgets is None:
        return [n_circuits * entry for entry in shots]
    if len(budgets) == 1:
        budgets = budgets * max(len(shots), 1)
    elif len(budgets) != len(shots):
        raise FockgradError(
            f"`shots_per_parameter` is {list(budgets)}, but the shot vector is {list(shots)}. "
            "Pass one budget, or one for each entry."
        )
    if min(budgets) < n_circuits:
        raise FockgradError(
            f"`shots_per_parameter` is {min(budgets)}, but a parameter needs {n_circuits} shifted "
            f"circuits with at least one shot each. Raise it to {n_circuits} or more."
        )
    return budgets


def allocate(
    weights: Sequence[Tensor], shots: Sequence[int], options: Options
) -> list[IntArray | None]:
    """Share out the shots of a whole gradient. Each of its stencils has a budget of its own.

    Each budget is spent exactly, and no circuit goes without, which would bias the estimate.

    Args:
        weights: Those of each stencil, of shape (samples, sums, circuits).
        shots: The entries of the user's shot vector.
        options: The user's options.

    Returns:
        For each stencil its shots, of shape (samples, circuits, shot entries). They are None if
        results are exact, or if it has no circuits.
    """
    if not shots and options.shots_per_parameter is None:
        return [None] * len(weights)

    def shares(stencil_weights: Tensor) -> IntArray | None:
        sizes = _sizes(stencil_weights, options)
        if not sizes.size:
            return None
        budgets = _budgets(sizes.shape[1], shots, options)
        return np.array([[_share(row, each) for each in budgets] for row in sizes]).swapaxes(1, 2)

    distinct = {id(each): each for each in weights}  # Angles with one spectrum share their weights.
    found = {key: shares(each) for key, each in distinct.items()}
    return [found[id(each)] for each in weights]


def check_accuracy(epsilon: float, sigma: float) -> None:
    """Refuse arguments of `shots_needed` that have no meaning."""
    for name, value, good in (("epsilon", epsilon, epsilon > 0), ("sigma", sigma, sigma >= 0)):
        if not good or not np.isfinite(value):
            raise FockgradError(f"`{name}` must be a positive number, but got {value}.")


def shots_needed(weights: FloatArray, allocation: str, epsilon: float, sigma: float) -> int:
    """Return the budget at which a derivative's root-mean-square error is `epsilon`."""
    weighted = allocation == "weighted"
    spread = np.abs(weights).sum() ** 2 if weighted else len(weights) * (weights**2).sum()
    return max(ceil(spread * (sigma / epsilon) ** 2 * (1 - 1e-12)), len(weights))
