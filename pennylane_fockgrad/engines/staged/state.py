"""The staged engine's state, and what sources, gates and detectors do to it."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from math import comb, log, sqrt

import numpy as np
from scipy import sparse

from ...errors import LimitError
from ...model import basis
from ...model.arrays import FloatArray, IntArray
from ...model.sources import Source
from ..slos.amplitudes import amplitudes
from .branches import ROUNDING, Branch, Check, distinct_patterns, merged, trimmed
from .schedule import Budget

UNLIMITED = 2**14

#: From numbers of photons on a heralded mode to the probability that each meets the herald.
Likelihood = Callable[[IntArray], FloatArray]


def _binomial(count: int, probability: float) -> list[tuple[int, float]]:
    terms = (
        comb(count, k) * probability**k * (1 - probability) ** (count - k) for k in range(count + 1)
    )
    return [(k, term) for k, term in enumerate(terms) if term]


def source_probabilities(source: Source, transmission: float) -> dict[tuple[int, int], float]:
    """Return the probability of each (common, distinguishable) count of surviving photons."""
    probabilities: dict[tuple[int, int], float] = defaultdict(float)
    for emitted, weight in _binomial(source.photons, source.p_emission):
        seconds = _binomial(emitted, source.p_second_photon * transmission)
        for left, survival in _binomial(emitted, transmission):
            for (common, alike), (more, chance) in product(
                _binomial(left, source.p_indistinguishable), seconds
            ):
                probabilities[common, left - common + more] += weight * survival * alike * chance
    return probabilities


class Passage:
    """A block's matrix, with a row for each way of being lost, and the detectors behind it.

    Attributes:
        survival: How likely the photons that the detectors need are to escape loss. It scales the
            state that they keep, and its rounding errors with it.
    """

    def __init__(
        self, matrix: np.ndarray, detected: list[int], least: np.ndarray, caps: np.ndarray
    ) -> None:
        self.matrix, self.detected, self.least, self.caps = matrix, detected, least, caps
        self.gone = [*detected, *range(matrix.shape[2], matrix.shape[1])]
        transmitted = (abs(matrix[0, detected]) ** 2).sum(axis=1)
        self.survival = max(float(np.prod(transmitted**least)), 1e-250)
        self._known: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}

    def outputs(self, photons: tuple[int, ...], check: Check) -> tuple[np.ndarray, np.ndarray]:
        """Return the patterns that `photons` can end in, and their amplitudes."""
        if photons not in self._known:
            check(basis.size(self.matrix.shape[1], sum(photons)))
            patterns = basis.sector(self.matrix.shape[1], sum(photons))
            values = amplitudes(self.matrix, photons)[0]
            fits = (patterns[:, self.detected] <= self.caps).all(axis=1)
            found = fits & (abs(values) > ROUNDING / 10 * sqrt(self.survival))
            self._known[photons] = patterns[found], values[found]
        return self._known[photons]


class State:
    """A normalised mixed state on `modes`, beside the counts of the `detectors` read so far."""

    def __init__(self, memory: float) -> None:
        self.memory, self.log_success = memory, 0.0
        self.modes: list[int] = []
        self.detectors: list[int] = []
        vacuum = np.zeros((1, 1, 0), np.int16)
        self.branches = [Branch(vacuum, np.ones((1, 1), complex), np.zeros((1, 0), np.int16))]

    def check(self, entries: float) -> None:
        """Refuse to work with that many amplitudes, if they would not fit in memory."""
        if 64 * entries > self.memory:
            raise LimitError(
                f"The state between heralds needs about {64 * entries / 1e9:.3g} GB, beyond "
                f"`max_memory` = {self.memory / 1e9:.3g} GB. Use fewer photons or less noise."
            )

    def columns(self, modes: Sequence[int]) -> list[int]:
        """Return the column of each mode, adding empty ones for new modes."""
        if new := [mode for mode in modes if mode not in self.modes]:
            self.modes += new
            self.branches = [b._replace(table=_widened(b.table, len(new))) for b in self.branches]
        return [self.modes.index(mode) for mode in modes]

    def superpose(
        self, modes: Sequence[int], terms: Sequence[tuple[Sequence[int], complex]]
    ) -> None:
        """Fire the sources of a superposition."""
        columns = self.columns(modes)
        for k, (table, vectors, seen) in enumerate(self.branches):
            self.check(len(terms) * vectors.size)
            table = np.repeat(table, len(terms), axis=0)
            table[:, 0, columns] = np.tile([counts for counts, _ in terms], (len(vectors), 1))
            self.branches[k] = Branch(table, np.kron(vectors, [[a] for _, a in terms]), seen)

    def emit(self, mode: int, probabilities: dict[tuple[int, int], float]) -> None:
        """Fire a source: a mixture over its common and its distinguishable photons."""
        (column,), branches = self.columns([mode]), []
        self.check(len(probabilities) * sum(branch.vectors.size for branch in self.branches))
        for (table, vectors, seen), (common, distinguishable) in product(
            self.branches, probabilities
        ):
            layers = table.shape[1]
            table = _widened(table, distinguishable, axis=1)
            table[:, 0, column], table[:, layers:, column] = common, 1
            branches.append(
                Branch(table, vectors * sqrt(probabilities[common, distinguishable]), seen)
            )
        self.branches = branches

    def keep(self, budgets: Sequence[Budget]) -> None:
        """Discard the runs that cannot meet the conditions ahead."""
        for modes, least, most in budgets:
            columns = [k for k, mode in enumerate(self.modes) if mode in modes]
            detectors = [k for k, mode in enumerate(self.detectors) if mode in modes]
            kept = []
            for branch in self.branches:
                totals = branch.table[:, :, columns].sum(axis=(1, 2))[:, None]
                if detectors:
                    totals = totals + branch.seen[:, detectors].sum(axis=1)
                fits = (totals >= least) & (totals <= most)
                if fits.all():
                    kept.append(branch)
                elif fits.any():
                    kept += trimmed(branch._replace(vectors=branch.vectors * fits), 0.0)
            self.branches = kept

    def normalise(self, resolution: float) -> float:
        """Move the state's weight into `log_success`, and return it. Up to `resolution` it is 0."""
        total = sum(np.vdot(branch.vectors, branch.vectors).real for branch in self.branches)
        if total <= resolution:
            self.branches = []
            return 0.0
        scaled = (branch._replace(vectors=branch.vectors / sqrt(total)) for branch in self.branches)
        floor = ROUNDING**2 if resolution else 0.0
        self.branches = [kept for branch in scaled for kept in trimmed(branch, floor)]
        self.log_success += log(total)
        return total

    def _through(
        self, branch: Branch, layer: int, columns: list[int], passage: Passage
    ) -> Iterator[Branch]:
        """Send one layer through a block. Detected and lost photons leave, and mix the state."""
        table, vectors, seen = branch
        inputs, which = basis.distinct(table[:, layer, columns])
        found = [passage.outputs(tuple(photons), self.check) for photons in inputs.tolist()]
        outputs, elements = map(np.concatenate, zip(*found))
        if not len(outputs):
            return
        source = np.repeat(np.arange(len(found)), [len(values) for _, values in found])
        records, record = basis.distinct(outputs[:, passage.gone])
        start, count = seen.shape[1] - len(passage.detected), len(passage.detected)
        self.check(len(records) * seen.size / 8)
        tally = seen[:, start:] + records[:, None, :count]
        to_come = layer - 1 + table[:, 0, columns].sum(axis=1).max() if layer else 0
        missing = np.maximum(passage.least - tally, 0).sum(axis=2)
        fits = (tally <= passage.caps).all(axis=2) & (missing <= to_come)  # (records, columns)
        leaving = np.where(fits.any(axis=1), records.sum(axis=1), -1)
        outputs[:, passage.detected] = 0
        for left in np.unique(leaving[leaving >= 0]):
            chosen = leaving == left
            entries = np.flatnonzero(chosen[record])
            lengths = np.bincount(source[entries], minlength=len(found))
            each = lengths[which]
            self.check(each.sum() * (1 + table[0].size / 8))
            origin = np.repeat(np.arange(len(table)), each)
            offsets = (np.cumsum(lengths) - lengths)[which] - (np.cumsum(each) - each)
            entries = entries[np.arange(len(origin)) + offsets[origin]]
            moved = table[origin]
            moved[:, layer, columns] = outputs[entries, : len(columns)]
            moved, place = distinct_patterns(
                np.delete(moved, layer, 1) if layer and left else moved
            )
            kinds = int(chosen.sum())
            self.check(len(moved) * kinds * len(seen))
            targets = place * kinds + (np.cumsum(chosen) - 1)[record[entries]]
            step = sparse.csc_array(
                (elements[entries], targets, np.append(0, np.cumsum(each))),
                shape=(len(moved) * kinds, len(table)),
            )
            result = (step @ vectors).reshape(len(moved), -1)
            kept = np.flatnonzero(fits[chosen].ravel() & result.any(axis=0))
            if len(kept):
                counted = seen[kept % len(seen)]
                counted[:, start:] = tally[chosen][kept // len(seen), kept % len(seen)]
                yield Branch(moved, result[:, kept], counted)

    def apply(
        self, modes: list[int], passage: Passage, heralds: Sequence[Likelihood | None]
    ) -> None:
        """Apply a block. Its first detectors are the `heralds`, and the rest are recorded."""
        columns, detected = self.columns(modes), [modes[k] for k in passage.detected]
        branches = [b._replace(seen=_widened(b.seen, len(detected))) for b in self.branches]
        for layer in reversed(range(max((b.table.shape[1] for b in branches), default=0))):
            waiting, branches = merged(branches, self.check), []
            while waiting:
                branch = waiting.pop()
                if layer < branch.table.shape[1]:
                    branches += self._through(branch, layer, columns, passage)
                else:
                    branches.append(branch)
        start = len(self.detectors)
        for column, likelihood in enumerate(heralds, start):
            if likelihood is not None:
                branches = [
                    b._replace(vectors=b.vectors * np.sqrt(likelihood(b.seen[:, column])))
                    for b in branches
                ]
        staying = [k for k, mode in enumerate(self.modes) if mode not in detected]
        recorded = [*range(start), *range(start + len(heralds), start + len(detected))]
        self.modes = [self.modes[k] for k in staying]
        self.detectors += detected[len(heralds) :]
        self.branches = [
            Branch(table[:, :, staying], vectors, seen[:, recorded])
            for table, vectors, seen in branches
        ]

    def compress(self) -> None:
        """Reduce the state to its rank."""
        self.branches = merged(self.branches, self.check, thorough=True)


def _widened(array: np.ndarray, count: int, axis: int = -1) -> np.ndarray:
    """Return a copy of `array` with `count` zeros more along `axis`."""
    shape = list(array.shape)
    shape[axis] = count
    return np.concatenate([array, np.zeros(shape, array.dtype)], axis=axis)
