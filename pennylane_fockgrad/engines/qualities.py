"""Running a solver on a batch in which the quality of the sources differs between vectors."""

from copy import copy

import numpy as np

from ..model.arrays import ComplexArray, FloatArray
from .base import Cost, Solver, Vjp


class _ByQuality(Solver):
    """A solver for one batch, which takes the vectors with equal qualities together."""

    def __init__(self, solver: Solver, parameters: FloatArray, indices: list[int]) -> None:
        _, group = np.unique(parameters[:, indices], axis=0, return_inverse=True)
        order = np.argsort(group.ravel(), kind="stable")
        self.rows = np.split(order, np.cumsum(np.bincount(group.ravel()))[:-1])
        self.places = np.argsort(order)
        self.copies = [copy(solver) for _ in self.rows]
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
            return np.concatenate(parts)[self.places]

        return np.concatenate([values for values, _ in found])[self.places], vjp


def at_qualities(solver: Solver, parameters: FloatArray) -> Solver:
    """Return what solves these parameter vectors, with the qualities that each of them holds."""
    indices = {i for source in solver.sources if source.drive for _, i in source.drive.indices}
    return _ByQuality(solver, parameters, sorted(indices)) if indices else solver
