"""From a solver's vector to the quantities that were asked for, and back for cotangents."""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..model import basis
from ..model.circuit import Circuit
from ..model.quantities import Amplitudes, Means, Operator, Quantity, Samples, eigenvalues
from .outcomes import Outcomes


def width(circuit: Circuit, quantity: Quantity, *, exact: bool = True) -> float:
    """The number of entries of `quantity`. Without `exact`, a bound that lists nothing."""
    if isinstance(quantity, Means):
        return len(quantity.pairs)
    if isinstance(quantity, Samples):
        return quantity.shots * max(len(quantity.modes), 1)
    outcomes = Outcomes(circuit, quantity.modes)
    count = len(outcomes) if exact else outcomes.estimate
    return count * (2 if isinstance(quantity, Amplitudes) else 1)


def _product(rows: np.ndarray, matrix: Any) -> np.ndarray:
    """rows @ matrix. A thin one avoids BLAS, whose threads would spin on the engines' cores."""
    thin = isinstance(matrix, np.ndarray) and min(matrix.shape) <= 4
    return np.einsum("bd,dk->bk", rows, matrix) if thin else rows @ matrix


class Linear:
    """values @ matrix; with no matrix, the values themselves."""

    needs_values = False

    def __init__(self, matrix: Any = None) -> None:
        self.matrix = matrix

    def read(self, values: np.ndarray) -> np.ndarray:
        """The quantity, for each row of `values`."""
        return values if self.matrix is None else _product(values, self.matrix)

    def pull_back(self, values: Any, bar: np.ndarray) -> np.ndarray:
        """The cotangent of `values`."""
        return bar if self.matrix is None else _product(bar, self.matrix.T)


class Parts(Linear):
    """The same for amplitudes, with real and imaginary parts in turn."""

    def read(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(super().read(values)).view(float)

    def pull_back(self, values: Any, bar: np.ndarray) -> np.ndarray:
        return super().pull_back(values, np.ascontiguousarray(bar).view(complex))


class Quadratic(Linear):
    """<psi| M |psi> for each of some Hermitian matrices."""

    needs_values = True

    def read(self, values: np.ndarray) -> np.ndarray:
        means = [np.einsum("bd,db->b", values.conj(), M @ values.T).real for M in self.matrix]
        return np.stack(means, axis=1)

    def pull_back(self, values: Any, bar: np.ndarray) -> np.ndarray:
        return sum(2 * (M @ values.T).T * bar[:, [k]] for k, M in enumerate(self.matrix))  # type: ignore[return-value]


class Patterns:
    """A list of occupations of `modes`, as the detectors see it."""

    def __init__(self, circuit: Circuit, modes: Sequence[int], table: np.ndarray) -> None:
        self.circuit, self.modes, self.table = circuit, list(modes), table

    @cached_property
    def readings(self) -> np.ndarray:
        """The table behind the detectors."""
        return self.circuit.readings(self.modes, self.table)

    @cached_property
    def kept(self) -> np.ndarray:
        """Which rows meet the conditions."""
        return self.circuit.kept(self.modes, self.readings)

    def columns(self, modes: Sequence[int]) -> list[int]:
        """Where `modes` are in the table."""
        return [self.modes.index(mode) for mode in modes]

    def _selection(self, modes: Sequence[int]) -> sparse.csr_array:
        outcomes, rows = Outcomes(self.circuit, modes), np.flatnonzero(self.kept)
        index = outcomes.index(self.readings[:, self.columns(modes)][rows])
        places = rows[index >= 0], index[index >= 0]
        return sparse.csr_array((np.ones(len(places[0])), places), (len(self.table), len(outcomes)))

    def _eigenvalues(self, means: Means) -> np.ndarray:
        readings = self.readings[self.kept]

        @cache
        def of(operator: Operator) -> np.ndarray:
            return eigenvalues(operator, self.modes, readings)

        matrix = np.zeros((len(self.table), len(means.pairs)))
        for index, (left, right) in enumerate(means.pairs):
            matrix[self.kept, index] = of(left) * of(right)
        return matrix

    def _apply(self, factor: Any, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(which row, the occupations it goes to, the matrix element)"""
        columns = self.columns(factor.modes)
        if factor.diagonal:
            readings = self.circuit.readings(factor.modes, rows[:, columns])
            return np.arange(len(rows)), rows, factor.values(readings)
        index, changed, weight = map(np.concatenate, zip(*factor.matrix_elements(rows[:, columns])))
        rows = rows[index]
        rows[:, columns] = changed
        return index, rows, weight

    def _operators(self, operators: Sequence[Operator]) -> list[sparse.csr_array]:
        """Each operator from the kept rows into one larger space, as it may leave the table."""
        found = []
        for operator in operators:
            elements = []
            for term, coefficient in operator:
                origin = np.flatnonzero(self.kept)
                rows, weight = self.table[origin], np.full(len(origin), complex(coefficient))
                for factor in reversed(term):
                    index, rows, values = self._apply(factor, rows)
                    origin, weight = origin[index], weight[index] * values
                elements.append((origin, rows, weight))
            found.append(tuple(map(np.concatenate, zip(*elements))))
        space, place = basis.distinct(np.vstack([rows for _, rows, _ in found]))
        places = np.split(place, np.cumsum([len(origin) for origin, _, _ in found]))
        return [
            sparse.csr_array((weight, (target, origin)), (len(space), len(self.table)))
            for (origin, _, weight), target in zip(found, places)
        ]

    def _quadratic(self, means: Means) -> Quadratic:
        operators = list(dict.fromkeys(operator for pair in means.pairs for operator in pair))
        matrices = dict(zip(operators, self._operators(operators)))
        products = [matrices[left].conj().T @ matrices[right] for left, right in means.pairs]
        return Quadratic([(M + M.conj().T) / 2 for M in products])

    def reader(self, quantity: Quantity) -> Linear:
        """The map to `quantity` from probabilities of the rows, or from amplitudes if it needs."""
        if isinstance(quantity, Means):
            if quantity.diagonal:
                return Linear(self._eigenvalues(quantity))
            return self._quadratic(quantity)
        kind = Parts if isinstance(quantity, Amplitudes) else Linear
        return kind(self._selection(quantity.modes))
