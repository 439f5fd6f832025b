"""Every amplitude from thewalrus, with nothing shared and nothing pruned: a slow cross-check."""

from collections import defaultdict
from itertools import product
from math import comb, factorial, prod, sqrt
from operator import sub

import numpy as np

from ..model import basis
from ..model.circuit import Circuit
from ..model.features import FOCK_SOURCES, LINEAR_OPTICS, READOUT, SUPERPOSITIONS
from .base import Cost, Solver, Vjp
from .dilation import dilate

Distribution = dict[tuple[int, ...], float]


def _amplitude(matrix: np.ndarray, photons: tuple[int, ...], pattern: list[int]) -> complex:
    from thewalrus import perm

    if sum(photons) != sum(pattern):
        return 0.0
    block = np.repeat(np.repeat(matrix, pattern, axis=0), photons, axis=1)
    norm = sqrt(prod(map(factorial, (*photons, *pattern))))
    return (perm(np.ascontiguousarray(block)) if len(block) else 1.0) / norm


def _add_distinguishable(
    before: Distribution, probabilities: np.ndarray, unseen: float
) -> Distribution:
    after: Distribution = defaultdict(float)
    for pattern, weight in before.items():
        after[pattern] += weight * unseen
        for k, probability in enumerate(probabilities):
            after[(*pattern[:k], pattern[k] + 1, *pattern[k + 1 :])] += weight * probability
    return after


class WalrusAmplitudes(Solver):
    """The amplitudes on the read, heralded and extra modes."""

    name = "walrus"
    knows = LINEAR_OPTICS | FOCK_SOURCES | SUPERPOSITIONS | READOUT
    coherent = True
    reversible = False
    complete = True
    reads_loss = True

    def __init__(self, circuit: Circuit, read: tuple[int, ...]) -> None:
        self.circuit = circuit
        self.seen = [*circuit.measured(read), *circuit.number_heralds]
        unseen = len(circuit.traced_out(self.seen)) + circuit.loss_sites
        self.rank = min(unseen, len(circuit.photons))
        self.modes = (*self.seen, *range(-self.rank, 0))
        self.size = sum(basis.size(len(self.modes), total) for total in circuit.emitted)

    @classmethod
    def on_modes(cls, circuit: Circuit, read: tuple[int, ...], trains_loss: bool) -> Solver | None:
        return cls(circuit, read)

    def table(self) -> np.ndarray:
        return basis.graded(len(self.modes), self.circuit.emitted)

    def cost(self, gradient: bool) -> Cost:
        circuit, n = self.circuit, sum(self.circuit.photons)
        mixed = sum(
            count for count, v in zip(circuit.photons, circuit.p_indistinguishable) if v < 1
        )
        patterns = basis.size(len(self.seen) + self.rank + 1, circuit.emitted[0])
        each = circuit.n_inputs * (1e4 + n * 2.0 ** min(n, 300)) * 1.5 ** min(mixed, 300)
        return Cost(min(patterns, 1e100) * each, 200 * patterns)

    def _matrices(self, T: np.ndarray) -> np.ndarray:
        return np.concatenate([T[:, self.seen], dilate(T, self.seen, self.rank)[0]], axis=1)

    def solve(self, T: np.ndarray, gradient: bool) -> tuple[np.ndarray, Vjp]:
        inputs, patterns = list(self.circuit.inputs()), self.table().tolist()
        values = [
            [sum(a * _amplitude(matrix, photons, s) for photons, a in inputs) for s in patterns]
            for matrix in self._matrices(T)
        ]
        return np.array(values, complex), _no_gradient


class Walrus(WalrusAmplitudes):
    """The distribution on the read and heralded modes."""

    coherent = False

    def __init__(self, circuit: Circuit, read: tuple[int, ...]) -> None:
        super().__init__(circuit, read)
        self.modes = tuple(self.seen)
        self.totals = circuit.totals(not circuit.traced_out(self.seen))
        self.size = sum(basis.size(len(self.modes), total) for total in self.totals)

    def table(self) -> np.ndarray:
        return basis.graded(len(self.modes), self.totals or ())

    def _interfering(self, matrix: np.ndarray, distinguishable: tuple[int, ...]) -> Distribution:
        """Return the distribution of the photons that are left without the `distinguishable`."""
        inputs = [(tuple(map(sub, n, distinguishable)), a) for n, a in self.circuit.inputs()]
        result: Distribution = defaultdict(float)
        totals = sorted({sum(photons) for photons, _ in inputs})
        for pattern in basis.graded(len(matrix), totals).tolist():
            amplitude = sum(a * _amplitude(matrix, photons, pattern) for photons, a in inputs)
            result[tuple(pattern[: len(self.seen)])] += abs(amplitude) ** 2
        return result

    def _distribution(self, matrix: np.ndarray) -> Distribution:
        circuit, probabilities = self.circuit, abs(matrix[: len(self.seen)].T) ** 2
        unseen = (abs(matrix[len(self.seen) :]) ** 2).sum(axis=0)
        sources = list(zip(circuit.photons, circuit.p_indistinguishable))
        total: Distribution = defaultdict(float)
        for distinguishable in product(*(range(n + 1 if v < 1 else 1) for n, v in sources)):
            weight = prod(
                comb(n, k) * v ** (n - k) * (1 - v) ** k
                for (n, v), k in zip(sources, distinguishable)
            )
            part = self._interfering(matrix, distinguishable)
            for source in np.repeat(
                np.arange(len(distinguishable)), np.array(distinguishable, int)
            ).tolist():
                part = _add_distinguishable(part, probabilities[source], unseen[source])
            for pattern, probability in part.items():
                total[pattern] += weight * probability
        for source, (n, p_second_photon) in enumerate(
            zip(circuit.photons, circuit.p_second_photon)
        ):
            for _ in range(n if p_second_photon else 0):
                missed = 1 - p_second_photon + p_second_photon * unseen[source]
                total = _add_distinguishable(total, p_second_photon * probabilities[source], missed)
        return total

    def solve(self, T: np.ndarray, gradient: bool) -> tuple[np.ndarray, Vjp]:
        patterns = list(map(tuple, self.table().tolist()))
        found = map(self._distribution, self._matrices(T))
        return np.array([[each[s] for s in patterns] for each in found]), _no_gradient


def _no_gradient(cotangent: np.ndarray) -> np.ndarray:
    raise NotImplementedError("The walrus engine has no reverse pass.")
