"""Every amplitude from thewalrus, with nothing shared and nothing pruned: a slow cross-check."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import product
from math import comb, factorial, prod, sqrt
from operator import sub

import numpy as np

from ..model import basis
from ..model.circuit import Circuit
from ..model.features import FOCK_SOURCES, LINEAR_OPTICS, READOUT, SOURCE_QUALITY, SUPERPOSITIONS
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


def _failures(
    counts: Sequence[int], chances: Sequence[float]
) -> Iterator[tuple[tuple[int, ...], float]]:
    """Yield how many photons of each source miss their chance, and the probability of that."""
    pairs = list(zip(counts, chances))
    for failed in product(*(range(n + 1 if p < 1 else 1) for n, p in pairs)):
        terms = (comb(n, k) * p ** (n - k) * (1 - p) ** k for (n, p), k in zip(pairs, failed))
        yield failed, prod(terms)


class WalrusAmplitudes(Solver):
    """The amplitudes on the read, heralded and extra modes."""

    name = "walrus"
    knows = LINEAR_OPTICS | FOCK_SOURCES | SOURCE_QUALITY | SUPERPOSITIONS | READOUT
    coherent = True
    reversible = False
    complete = True
    reads_loss = True

    def __init__(self, circuit: Circuit, read: tuple[int, ...]) -> None:
        self.circuit, self.sources = circuit, circuit.sources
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
        mixed = sum(s.photons * ((s.p_indistinguishable < 1) + s.dim) for s in self.sources)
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

    def _interfering(self, matrix: np.ndarray, removed: Sequence[int]) -> Distribution:
        """Return the distribution of the photons that are left without the `removed`."""
        inputs = [(tuple(map(sub, n, removed)), a) for n, a in self.circuit.inputs()]
        result: Distribution = defaultdict(float)
        totals = sorted({sum(photons) for photons, _ in inputs})
        for pattern in basis.graded(len(matrix), totals).tolist():
            amplitude = sum(a * _amplitude(matrix, photons, pattern) for photons, a in inputs)
            result[tuple(pattern[: len(self.seen)])] += abs(amplitude) ** 2
        return result

    def _given_absent(self, matrix: np.ndarray, absent: Sequence[int]) -> Distribution:
        """Return the distribution if that many photons of each source are not emitted."""
        probabilities = abs(matrix[: len(self.seen)].T) ** 2
        unseen = (abs(matrix[len(self.seen) :]) ** 2).sum(axis=0)
        emitted = [source.photons - n for source, n in zip(self.sources, absent)]
        total: Distribution = defaultdict(float)
        for apart, weight in _failures(emitted, [s.p_indistinguishable for s in self.sources]):
            part = self._interfering(matrix, [a + b for a, b in zip(absent, apart)])
            for row, lost, count in zip(probabilities, unseen, apart):
                for _ in range(count):
                    part = _add_distinguishable(part, row, lost)
            for pattern, probability in part.items():
                total[pattern] += weight * probability
        for row, lost, source, count in zip(probabilities, unseen, self.sources, emitted):
            chance = source.p_second_photon
            for _ in range(count if chance else 0):
                total = _add_distinguishable(total, chance * row, 1 - chance + chance * lost)
        return total

    def _distribution(self, matrix: np.ndarray) -> Distribution:
        total: Distribution = defaultdict(float)
        for absent, weight in _failures(self.circuit.photons, [s.p_emission for s in self.sources]):
            for pattern, probability in self._given_absent(matrix, absent).items():
                total[pattern] += weight * probability
        return total

    def solve(self, T: np.ndarray, gradient: bool) -> tuple[np.ndarray, Vjp]:
        patterns = list(map(tuple, self.table().tolist()))
        found = map(self._distribution, self._matrices(T))
        return np.array([[each[s] for s in patterns] for each in found]), _no_gradient


def _no_gradient(cotangent: np.ndarray) -> np.ndarray:
    raise NotImplementedError("The walrus engine has no reverse pass.")
