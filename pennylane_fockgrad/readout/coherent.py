"""The means of operators that are not diagonal in photon number, as quadratic forms."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..model import basis
from ..model.arrays import FloatArray, IntArray
from ..model.circuit import Circuit
from ..model.factors import Elements, Factor
from ..model.quantities import Means, Operator
from .maps import QuadraticMap
from .response import branch, random_modes, read_deterministic


def _kept_rows(
    circuit: Circuit, modes: Sequence[int], occupations: IntArray, read: Sequence[int]
) -> tuple[IntArray, IntArray, FloatArray]:
    """Return the origin, the entries and the amplitude of each reading that meets the conditions.

    A row holds the readings on `modes`, and then the photons that the detectors absorbed, which
    keep different occupations with the same reading from interfering. Factors that are not
    diagonal act only in front of counters, where the reading is the occupation.
    """
    absorbed = [k for k, mode in enumerate(modes) if mode in circuit.unresolved]
    rows = np.hstack([read_deterministic(circuit, modes, occupations), occupations[:, absorbed]])
    origin, probabilities = np.arange(len(rows)), np.ones(len(rows))
    for mode in random_modes(circuit, modes, read):
        index, rows, weights = branch(circuit.detectors[mode], rows, modes.index(mode))
        origin, probabilities = origin[index], probabilities[index] * weights
    kept = circuit.kept(modes, rows)
    return origin[kept], rows[kept], np.sqrt(probabilities[kept])


def apply_factor(factor: Factor, modes: Sequence[int], rows: IntArray) -> Elements:
    """Return where `factor` takes each of `rows`, whose columns are `modes`."""
    columns = [modes.index(mode) for mode in factor.modes]
    if factor.diagonal:
        return np.arange(len(rows)), rows, factor.values(rows[:, columns])
    index, changed, weight = map(np.concatenate, zip(*factor.matrix_elements(rows[:, columns])))
    rows = rows[index]
    rows[:, columns] = changed
    return index, rows, weight


def quadratic_map(
    circuit: Circuit, modes: Sequence[int], occupations: IntArray, means: Means
) -> QuadraticMap:
    """Return the map to `means` from the amplitudes of the rows of `occupations`."""
    start = _kept_rows(circuit, modes, occupations, means.modes)

    def elements(operator: Operator) -> tuple[np.ndarray, ...]:
        found = []
        for term, coefficient in operator:
            origin, rows, weight = start[0], start[1], start[2] * complex(coefficient)
            for factor in reversed(term):
                index, rows, values = apply_factor(factor, modes, rows)
                origin, weight = origin[index], weight[index] * values
            found.append((origin, rows, weight))
        return tuple(map(np.concatenate, zip(*found)))

    # An operator may lead out of the table, so all of them map into one larger space.
    operators = list(dict.fromkeys(operator for pair in means.pairs for operator in pair))
    found = list(map(elements, operators))
    space, place = basis.distinct(np.vstack([rows for _, rows, _ in found]))
    places = np.split(place, np.cumsum([len(origin) for origin, _, _ in found]))
    matrices = {
        operator: sparse.csr_array((weight, (target, origin)), (len(space), len(occupations)))
        for operator, (origin, _, weight), target in zip(operators, found, places)
    }
    products = [matrices[left].conj().T @ matrices[right] for left, right in means.pairs]
    return QuadraticMap([(M + M.conj().T) / 2 for M in products])
