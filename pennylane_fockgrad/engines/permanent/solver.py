"""Solvers with one value: a constant, and the probability of one outcome."""

import numpy as np

from ...model.circuit import Circuit
from ..base import Cost, Pullback, Solver, embed
from . import amplitude as permanent


class One(Solver):
    """The mean of the identity, where every run is kept."""

    name = "constant"

    def cost(self, gradient: bool) -> Cost:
        return Cost(0.0, 0.0)

    def solve(self, T: np.ndarray, gradient: bool) -> tuple[np.ndarray, Pullback]:
        return np.ones((len(T), 1)), lambda _: np.zeros(T.shape, complex)


class Outcome(Solver):
    """The probability of a pattern that places every photon: a squared permanent."""

    name = "permanent"

    def __init__(self, circuit: Circuit, pattern: dict[int, int]) -> None:
        self.rows = [mode for mode, count in pattern.items() if count]
        self.counts = circuit.photons, tuple(pattern[mode] for mode in self.rows)

    def cost(self, gradient: bool) -> Cost:
        time, memory = permanent.cost(*self.counts, gradient)
        return Cost(time + 4e4, memory)

    def solve(self, T: np.ndarray, gradient: bool) -> tuple[np.ndarray, Pullback]:
        amplitude = permanent.amplitude(T[:, self.rows], *self.counts)
        return abs(amplitude[:, None]) ** 2, lambda bar: self.pull_back(T, bar)

    def pull_back(self, T: np.ndarray, bar: np.ndarray) -> np.ndarray:
        amplitude, slopes = permanent.amplitude_gradient(T[:, self.rows], *self.counts)
        return embed(T, self.rows, (2 * bar[:, 0] * amplitude)[:, None, None] * slopes.conj())
