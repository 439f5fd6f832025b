"""The solver for the probability of one outcome, which `split_terms` gives to projectors."""

import numpy as np

from ...model.circuit import Circuit
from ...model.features import FOCK_SOURCES, LINEAR_OPTICS, READOUT, SUPERPOSITIONS
from ..base import Cost, Solver, Vjp, embed
from .amplitude import amplitude, amplitude_gradient, cost


class OutcomeProbability(Solver):
    """The probability of a pattern that places every photon: a squared permanent."""

    name = "permanent"
    knows = LINEAR_OPTICS | FOCK_SOURCES | SUPERPOSITIONS | READOUT

    def __init__(self, circuit: Circuit, pattern: dict[int, int]) -> None:
        self.rows = [mode for mode, count in pattern.items() if count]
        self.counts = circuit.photons, tuple(pattern[mode] for mode in self.rows)

    def cost(self, gradient: bool) -> Cost:
        time, memory = cost(*self.counts, gradient)
        return Cost(time + 4e4, memory)

    def solve(self, T: np.ndarray, gradient: bool) -> tuple[np.ndarray, Vjp]:
        value = amplitude(T[:, self.rows], *self.counts)
        return abs(value[:, None]) ** 2, lambda cotangent: self.vjp(T, cotangent)

    def vjp(self, T: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
        value, slopes = amplitude_gradient(T[:, self.rows], *self.counts)
        return embed(T, self.rows, (2 * cotangent[:, 0] * value)[:, None, None] * slopes.conj())
