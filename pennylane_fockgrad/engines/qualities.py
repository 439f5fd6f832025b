"""Running a solver on a batch in which the quality of the sources differs between vectors."""

from copy import copy

import numpy as np

from ..model.arrays import ComplexArray, FloatArray
from .base import Cost, Solver, Vjp


class _ByQuality(Solver):
    """A solver for one batch, which takes the vectors with equal qualities together."""

    def __init__(
        self, solver: Solver, parameters: FloatArray, indices: list[int], bar: FloatArray | None
    ) -> None:
        _, group = np.unique(parameters[:, indices], axis=0, return_inverse=True)
        order = np.argsort(group.ravel(), kind="stable")
        self.rows = np.split(order, np.cumsum(np.bincount(group.ravel()))[:-1])
        self.places = np.argsort(order)
        self.bar, self.bars = bar, [np.zeros_like(parameters[rows]) for rows in self.rows]
        self.copies = [
            copy(solver.at(parameters[rows], own)) for rows, own in zip(self.rows, self.bars)
        ]
        for each, rows in zip(self.copies, self.rows):
            each.sources = tuple(source.at(parameters[rows[0]]) for source in solver.sources)

    def cost(self, gradient: bool) -> Cost:
        return self.copies[0].cost(gradient)

    def magnitudes(self, T: ComplexArray, values: np.ndarray) -> FloatArray:
        found = [
            each.magnitudes(T[rows], values[rows]) for each, rows in zip(self.copies, self.rows)
        ]
        return np.concatenate(found)[self.places]

    def solve(self, T: ComplexArray, gradient: bool) -> tuple[np.ndarray, Vjp]:
        found = [each.solve(T[rows], gradient) for each, rows in zip(self.copies, self.rows)]

        def vjp(cotangent: np.ndarray) -> ComplexArray:
            parts = [own(cotangent[rows]) for (_, own), rows in zip(found, self.rows)]
            if self.bar is not None:
                self.bar += np.concatenate(self.bars)[self.places]
            return np.concatenate(parts)[self.places]

        return np.concatenate([values for values, _ in found])[self.places], vjp


def at_qualities(
    solver: Solver, parameters: FloatArray, parameters_bar: FloatArray | None = None
) -> Solver:
    """Do `Solver.at`, and give each of the parameter vectors the qualities that it holds."""
    indices = {i for source in solver.sources if source.drive for _, i in source.drive.indices}
    if not indices:
        return solver.at(parameters, parameters_bar)
    return _ByQuality(solver, parameters, sorted(indices), parameters_bar)
