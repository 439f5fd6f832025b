"""Simulation in extended precision, for the few results that double precision cannot resolve.

It is thousands of times slower than the engines, so `accuracy.py` calls it only where they are in
doubt. Parameters and matrices count as exactly the doubles that were given. The output state is a
polynomial in creation operators, which is multiplied out one photon at a time.

With over 500 digits, a difference quotient of step 2^-700 is the derivative to all 16 digits that
are kept, so there is no reverse pass.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import product
from math import comb, factorial, pi, prod
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from scipy import sparse

from ..model import basis
from ..model.arrays import FloatArray, Pattern
from ..model.circuit import Circuit
from ..model.features import (
    EMBEDDINGS,
    FOCK_SOURCES,
    LINEAR_OPTICS,
    OVERLAPS,
    READOUT,
    SOURCE_QUALITY,
    SUPERPOSITIONS,
    features_of,
)
from ..model.quantities import SUCCESS, Amplitudes, Quantity
from ..model.sources import Source
from ..model.steps import COUPLER, LOSS, MATRIX, PHASE, SOURCE, Step
from ..readout.exact import Patterns
from ..readout.exact import width as width_of
from ..readout.maps import AmplitudeMap, QuadraticMap, QuantityMap
from .branching import branch_places
from .linear_maps import response_cost
from .overlaps import squared_norm

if TYPE_CHECKING:
    from mpmath import MPContext

#: A real or complex number of mpmath, which makes its classes as it runs.
Number: TypeAlias = Any

#: The coefficient, or the probability, of each pattern.
Polynomial: TypeAlias = dict[Pattern, Number]

_KNOWS = LINEAR_OPTICS | FOCK_SOURCES | SOURCE_QUALITY | OVERLAPS | SUPERPOSITIONS | READOUT
_KNOWS |= EMBEDDINGS
_BITS, _STEP_BITS, _CHECK_BITS = 1900, 700, 360
_PRODUCT_TIME = 2e4  # Nanoseconds for one complex multiply-add.
_INPUT_ROUNDING = 4e-15  # What a few operations in double precision may have done to an angle.


@cache
def _context(bits: int) -> "MPContext":
    """Return numbers of our own, so that the user's `mpmath.mp` keeps its precision."""
    from mpmath import MPContext

    context = MPContext()
    context.prec = bits
    return context


def _times(
    polynomial: Polynomial, form: Sequence[Number], caps: Sequence[int], constant: Number = 0
) -> Polynomial:
    """Multiply by constant + sum_k form[k] x_k, dropping the powers of x_k beyond `caps[k]`."""
    result: Polynomial = defaultdict(int)
    entries = [(k, entry) for k, entry in enumerate(form) if entry]
    for pattern, value in polynomial.items():
        if constant:
            result[pattern] += value * constant
        for k, entry in entries:
            if pattern[k] < caps[k]:
                result[(*pattern[:k], pattern[k] + 1, *pattern[k + 1 :])] += value * entry
    return result


def _squared(number: Number) -> Number:
    return number.real**2 + number.imag**2


class _Pass:
    """One run at one parameter vector. With `rng`, each input is moved by its own rounding."""

    def __init__(
        self, circuit: Circuit, seen: Sequence[int], bits: int, rng: np.random.Generator | None
    ) -> None:
        self.circuit, self.seen, self.context, self.rng = circuit, seen, _context(bits), rng
        self._inputs: list[tuple[Pattern, Number]] = []  # `matrix` reads them off the parameters.
        self._angles: dict[int, Number] = {}  # A parameter moves alike in all of its steps.
        self.caps = [circuit.number_heralds.get(mode, circuit.emitted[0]) for mode in seen]
        self.caps += [circuit.emitted[0]] * len(circuit.photons)

    def _given(self, value: Number) -> Number:
        number = self.context.convert(value)
        if self.rng is None:
            return number
        move = self.rng.uniform(0.5, 1) * self.rng.choice([-1, 1])
        return number + number * float(move * _INPUT_ROUNDING)

    def _angle(self, step: Step, x: Sequence[Number]) -> Number:
        twelfths = round(step.offset * 12 / pi)  # Gates mean pi itself, where they write `pi`.
        exact = abs(step.offset - twelfths * pi / 12) <= 3e-16 * abs(step.offset)
        offset = self.context.pi * twelfths / 12 if exact else self._given(step.offset)
        if step.driven and step.parameter_index not in self._angles:
            self._angles[step.parameter_index] = self._given(x[step.parameter_index])
        return offset + (step.scale * self._angles[step.parameter_index] if step.driven else 0)

    def _unitary(self, step: Step, x: Sequence[Number]) -> np.ndarray:
        context, size, start = self.context, len(step.modes), step.parameter_index
        if step.kind == COUPLER:
            entries = [context.sqrt(0.5) * entry for entry in (1, 1j, 1j, 1)]
        elif step.driven:
            parts = x[start : start + size**2], x[start + size**2 : start + 2 * size**2]
            entries = [self._given(context.mpc(*pair)) for pair in zip(*parts)]
        else:
            entries = [self._given(entry) for row in step.matrix for entry in row]
        matrix = np.array(entries, object).reshape(size, size)
        return matrix if step.scale > 0 else matrix.conj().T

    def matrix(self, x: Sequence[Number]) -> np.ndarray:
        """Return the seen rows of the transfer matrix, then one at most for each source."""
        context, circuit, lost = self.context, self.circuit, []
        self._inputs = list(circuit.inputs(np.array(x, object)))
        T = np.zeros((len(circuit.wires), len(circuit.photons)), object)
        for step in circuit.steps:
            mode = step.modes[0]
            if step.kind == PHASE:
                T[mode] = T[mode] * context.expj(self._angle(step, x))
            elif step.kind in (COUPLER, MATRIX):
                T[list(step.modes)] = self._unitary(step, x) @ T[list(step.modes)]
            elif step.kind == SOURCE:
                T[mode, step.ordinal] = context.one
            elif step.kind == LOSS:
                lost.append(T[mode] * context.sqrt(1 - x[step.parameter_index]))
                T[mode] = T[mode] * context.sqrt(x[step.parameter_index])
        unseen = self._triangle([*lost, *(T[mode] for mode in circuit.traced_out(self.seen))])
        return np.vstack([T[list(self.seen)], *unseen])

    def _triangle(self, rows: list[np.ndarray]) -> list[np.ndarray]:
        """Mix modes that nothing reads, by rotations, until at most one for each source is lit."""
        pivots: dict[int, np.ndarray] = {}
        for row in rows:
            for column in range(len(row)):
                if not row[column]:
                    continue
                if column not in pivots:
                    pivots[column] = row
                    break
                pivot = pivots[column]
                norm = self.context.sqrt(_squared(pivot[column]) + _squared(row[column]))
                a, b = pivot[column] / norm, row[column] / norm
                pivots[column] = pivot * a.conjugate() + row * b.conjugate()
                row = row * a - pivot * b
        return list(pivots.values())

    def amplitudes(self, T: np.ndarray, without: Sequence[int]) -> Polynomial:
        """Return the state of the photons that interfere, which are all but `without`."""
        state: Polynomial = defaultdict(int)
        for photons, amplitude in self._inputs:
            counts = [n - k for n, k in zip(photons, without)]
            norm = self.context.sqrt(prod(map(factorial, counts)))
            term = {(0,) * len(T): self._given(amplitude) / norm}
            for source in np.repeat(np.arange(len(counts)), counts):
                term = _times(term, T[:, source].tolist(), self.caps)
            for pattern, value in term.items():
                state[pattern] += value
        root = cache(self.context.sqrt)
        return {s: value * root(prod(map(factorial, s))) for s, value in state.items()}

    def _failures(
        self, counts: Sequence[int], chances: Iterable[float]
    ) -> Iterator[tuple[Pattern, Number]]:
        """Yield how many photons of each source miss their chance, with the probability of that."""
        pairs = list(zip(counts, map(self.context.convert, chances)))
        for failed in product(*(range(n + 1 if p < 1 else 1) for n, p in pairs)):
            terms = (comb(n, k) * p ** (n - k) * (1 - p) ** k for (n, p), k in zip(pairs, failed))
            yield failed, prod(terms)

    def _add(self, before: Polynomial, column: np.ndarray, probability: float) -> Polynomial:
        """Add, with this probability, a distinguishable photon of amplitudes `column`."""
        chance, width = self.context.convert(probability), len(self.seen)
        form = [chance * _squared(entry) for entry in column]
        return _times(before, form[:width], self.caps, 1 - chance + sum(form[width:]))

    def _mixed(self, T: np.ndarray, sources: Sequence[Source], absent: Pattern) -> Polynomial:
        """Return the distribution of the first photons, of which the `absent` are not emitted."""
        emitted, total = (
            np.subtract(self.circuit.photons, absent),
            defaultdict[Pattern, Number](int),
        )
        for apart, weight in self._failures(
            emitted.tolist(), (s.p_indistinguishable for s in sources)
        ):
            part: Polynomial = defaultdict(int)
            for pattern, amplitude in self.amplitudes(T, np.add(absent, apart).tolist()).items():
                part[pattern[: len(self.seen)]] += weight * _squared(amplitude)
            for source in np.repeat(np.arange(len(sources)), apart).tolist():
                part = self._add(part, T[:, source], 1)
            for pattern, probability in part.items():
                total[pattern] += probability
        return total

    def _overlapping(self, T: np.ndarray, sources: Sequence[Source], absent: Pattern) -> Polynomial:
        """Do as `_mixed` for photons with a Gram matrix, by the permanent of `overlaps.py`."""
        width, origins = len(self.seen), np.repeat(np.arange(len(sources)), self.circuit.photons)
        photons = [i for i, origin in enumerate(origins) if not absent[origin]]
        minors: dict[int, Polynomial] = {0: {(0,) * width: 1}}
        for i in photons:
            before, minors = minors, defaultdict(lambda: defaultdict(int))
            for j in photons:
                overlap = self.circuit.overlaps[i][j]
                weight = (
                    self.context.convert(overlap) if overlap in (0, 1) else self._given(overlap)
                )
                weight *= 1 if i == j else sources[origins[i]].p_indistinguishable
                form = [weight * a.conjugate() * b for a, b in T[:, origins[[i, j]]]]
                for used in (used for used in before if not used >> j & 1):
                    raised = _times(before[used], form[:width], self.caps, sum(form[width:]))
                    for pattern, value in raised.items():
                        minors[used | 1 << j][pattern] += value
        norm = 1.0 if any(absent) else squared_norm(self.circuit)
        return {s: value.real / norm for each in minors.values() for s, value in each.items()}

    def probabilities(self, T: np.ndarray, sources: Sequence[Source]) -> Polynomial:
        """Return the distribution of the photons on the seen modes."""
        first = self._overlapping if self.circuit.overlaps else self._mixed
        total: Polynomial = defaultdict(int)
        for absent, weight in self._failures(self.circuit.photons, (s.p_emission for s in sources)):
            part = first(T, sources, absent)
            for column, source, missing in zip(T.T, sources, absent):
                for _ in range(source.photons - missing if source.p_second_photon else 0):
                    part = self._add(part, column, source.p_second_photon)
            for pattern, probability in part.items():
                total[pattern] += weight * probability
        return total


def _apply(each: QuantityMap, values: np.ndarray) -> np.ndarray:
    """Apply one of the readout's maps to a vector of mpmath's numbers."""
    if isinstance(each, QuadraticMap):
        terms = (
            values[M.row].conj() * values[M.col] * M.data.astype(object)
            for M in map(sparse.coo_array, each.matrices)
        )
        return np.array([sum(term).real for term in terms], object)
    for M in map(sparse.coo_array, each.matrices):
        terms_of_sums, values = values[M.row] * M.data.astype(object), np.zeros(M.shape[1], object)
        np.add.at(values, M.col, terms_of_sums)
    if isinstance(each, AmplitudeMap):
        return np.array([part for value in values for part in (value.real, value.imag)], object)
    return values


class Extended:
    """Exact quantities of a circuit in extended precision. `SUCCESS` may be among them.

    Attributes:
        time: The predicted nanoseconds of one run; infinite if it does not know all the physics.
    """

    def __init__(self, circuit: Circuit, quantities: tuple[Quantity, ...]) -> None:
        self.circuit, self.quantities = circuit, quantities
        read = [mode for quantity in quantities for mode in quantity.modes]
        self._seen = [*circuit.measured(read), *circuit.number_heralds]
        self._known_maps: dict[tuple[Pattern, ...], list[QuantityMap]] = {}
        known = features_of(circuit, quantities) <= _KNOWS
        self.time = _PRODUCT_TIME * self._products() if known else np.inf
        self._branches: list[Extended] = []
        if circuit.feed_forward:
            self._branches = [Extended(branch, quantities) for branch in circuit.branches]
            self.time = sum(branch.time for branch in self._branches)

    def _products(self) -> float:
        circuit, sources = self.circuit, len(self.circuit.photons)
        unseen = len(circuit.traced_out(self._seen)) + circuit.loss_sites
        heralds, photons = list(circuit.number_heralds.values()), circuit.emitted[0]
        free = len(self._seen) - len(heralds) + min(unseen, sources)
        if photons > 60:
            return np.inf
        heralded = basis.capped_sizes(heralds)[: photons + 1]
        size = sum(ways * basis.size(free + 1, photons - k) for k, ways in enumerate(heralded))
        mixture = prod(
            (s.photons + 1) ** ((s.p_indistinguishable < 1) + s.dim) for s in circuit.sources
        )
        mixture = 4 ** len(circuit.overlaps) if circuit.overlaps else mixture
        states = circuit.n_inputs * mixture**0.7 * size * (photons + 2)
        gates = sum(len(step.modes) ** 2 for step in circuit.steps) * (sources + 2)
        readout = response_cost(circuit, self._seen, size, self.quantities).time
        readout += size * sum(len(quantity.pairs) for quantity in self.quantities) / 4
        return float(states + gates + 2 * unseen * sources**2 + readout)

    def _run(
        self, x: Sequence[Number], bits: int = _BITS, rng: np.random.Generator | None = None
    ) -> list[np.ndarray]:
        if self._branches:
            return self._run_branches(x, bits, rng)
        run, quantities = _Pass(self.circuit, self._seen, bits, rng), self.quantities
        T = run.matrix([run.context.convert(value) for value in x])
        sources = self.circuit.sources_at(np.array(x, float))
        coherent = not all(quantity.diagonal for quantity in quantities)
        state = run.amplitudes(T, [0] * T.shape[1]) if coherent else run.probabilities(T, sources)
        width = len(T) if coherent else len(self._seen)
        state = state or {(0,) * width: 0}
        if (key := tuple(state)) not in self._known_maps:
            modes = [*self._seen, *range(len(self._seen) - width, 0)]
            table = np.array(key, np.int16).reshape(len(key), width)
            patterns = Patterns(self.circuit, modes, table, quantities)
            self._known_maps[key] = [patterns.map_to(quantity) for quantity in quantities]
        values = np.array(list(state.values()), object)
        probabilities = np.array(list(map(_squared, values)), object) if coherent else values
        return [
            _apply(each, probabilities if quantity.diagonal else values)
            for quantity, each in zip(quantities, self._known_maps[key])
        ]

    def _run_branches(
        self, x: Sequence[Number], bits: int, rng: np.random.Generator | None
    ) -> list[np.ndarray]:
        totals = [np.zeros(int(width_of(self.circuit, q)), object) for q in self.quantities]
        for branch in self._branches:
            for total, quantity, values in zip(totals, self.quantities, branch._run(x, bits, rng)):
                places = branch_places(self.circuit, branch.circuit, quantity)
                total[places[places >= 0]] += values[places >= 0]
        return totals

    def _divided(self, values: Sequence[np.ndarray], scale: Number) -> list[np.ndarray]:
        root = _context(_BITS).sqrt(scale)
        divisors = (root if isinstance(q, Amplitudes) else scale for q in self.quantities)
        return [array / divisor for array, divisor in zip(values, divisors)]

    def _success(self, values: Sequence[np.ndarray]) -> Number:
        return values[self.quantities.index(SUCCESS)][0]

    def conditional(self, parameters: FloatArray) -> tuple[list[FloatArray], float] | None:
        """Return the quantities over the success probability, and the logarithm of that.

        It returns None where the conditions are impossible. They count as such if the rounding of
        the inputs decides their probability, as that of pi / 4 does for two photons that bunch.
        """
        values = self._run(parameters.tolist())
        success = self._success(values)
        moved = self._success(self._run(parameters.tolist(), _CHECK_BITS, np.random.default_rng(0)))
        if not abs(success - moved) < success / 2:
            return None
        arrays = [array.astype(float) for array in self._divided(values, success)]
        return arrays, float(_context(_BITS).log(success))

    def gradient(
        self,
        parameters: FloatArray,
        indices: Sequence[int],
        cotangents: Sequence[FloatArray],
        log_scale: float,
        success_weight: float | None,
    ) -> FloatArray:
        """Return the slopes in `indices` of the quantities, weighted by `cotangents` and summed.

        The quantities are divided by exp(`log_scale`). With a `success_weight`, they are divided by
        the success probability instead, and its logarithm is added with that weight.
        """
        context = _context(_BITS)

        def total(x: Sequence[Number]) -> Number:
            values = self._run(x)
            scale = context.exp(log_scale) if success_weight is None else self._success(values)
            pairs = zip(self._divided(values, scale), cotangents)
            weighted = sum(array @ cotangent.astype(object) for array, cotangent in pairs)
            return weighted + context.log(scale) * (success_weight or 0)

        start = [context.convert(value) for value in parameters.tolist()]
        here, slopes, transmissions = total(start), [], set(self.circuit.transmission_indices)
        for index in indices:
            # The step points inwards from a transmission of 1, and is small beside a tiny one.
            step = context.ldexp((index in transmissions and -start[index]) or 1, -_STEP_BITS)
            moved = [*start[:index], start[index] + step, *start[index + 1 :]]
            slopes.append(float((total(moved) - here) / step))
        return np.array(slopes)
