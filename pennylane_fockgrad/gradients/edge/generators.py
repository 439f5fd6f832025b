"""What each parameter's motion looks like from an edge of the circuit.

Let W be the mode matrix from the sources through the gate of parameter p, and V that from the gate
to the detectors. To first order, moving p by s is the same as inserting exp(i s H) at an edge. Its
*generator* H is -i W^-1 dW/dp at the sources, and -i (dV/dp) V^-1 at the detectors. These are the
generators of the lossless circuit; `geometry.py` says where they also hold with loss.
"""

from collections.abc import Container, Iterator, Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...model.arrays import ComplexArray, FloatArray, IntArray
from ...model.circuit import Circuit
from ...model.steps import COUPLER, MATRIX, PHASE, SOURCE, Step


class Generators(NamedTuple):
    """The generators of some parameters, each as a short sum of *terms* of rank one.

    A term is the Hermitian part of `coefficient * outer(conj(left), right)`. An angle has one term
    for each phase that it drives; there `left` equals `right`, and the coefficient is real. The
    real or imaginary part of a matrix entry has one term, for its motion projected on the
    unitaries.

    Attributes:
        n_parameters: The number of parameters.
        owners: Shape (terms,). The position of each term's parameter among those asked for.
        coefficients: Shape (terms,).
        left, right: Unit vectors, of shape (batch, terms, columns).
    """

    n_parameters: int
    owners: IntArray
    coefficients: ComplexArray
    left: ComplexArray
    right: ComplexArray

    def entries(self, rows: IntArray, columns: IntArray) -> ComplexArray:
        """Return H[rows[k], columns[k]] of each parameter, with shape (batch, parameters, k)."""
        left, right = self.left.conj() * self.coefficients[:, None] / 2, self.right
        terms = left[..., rows] * right[..., columns]
        terms += (left[..., columns] * right[..., rows]).conj()
        count = len(self.owners)
        sums = csr_array(
            (np.ones(count), (self.owners, np.arange(count))), shape=(self.n_parameters, count)
        )
        return np.stack([sums @ sample for sample in terms])


def source_columns(circuit: Circuit) -> list[int]:
    """Return the column of each source in `source_generators`. All other columns are vacuum.

    It is the source's mode. A source that enters a mode on which gates have already acted gets a
    column of its own, behind those of the modes.
    """
    touched: set[int] = set()
    columns, spare = [], len(circuit.wires)
    for step in circuit.steps:
        if step.kind in (PHASE, COUPLER, MATRIX):
            touched.update(step.modes)
        elif step.kind == SOURCE:
            late = step.modes[0] in touched
            columns.append(spare if late else step.modes[0])
            spare += late
    return columns


def _matrices(step: Step, parameters: FloatArray) -> ComplexArray:
    """Return the unitary of a matrix step, with shape (batch or 1, size, size)."""
    return np.array([step.unitary(x) for x in (parameters if step.driven else parameters[:1])])


def _matrix_terms(
    step: Step, outputs: ComplexArray, inputs: ComplexArray
) -> Iterator[tuple[int, complex, ComplexArray, ComplexArray]]:
    """Yield (parameter index, coefficient, left, right) for each real number of a matrix."""
    size, inverted = len(step.modes), step.scale < 0
    for entry, (row, column) in enumerate(np.ndindex(size, size)):
        vectors = (outputs[column], inputs[row]) if inverted else (outputs[row], inputs[column])
        yield step.parameter_index + entry, -1j, *vectors
        yield step.parameter_index + entry + size**2, -1 if inverted else 1, *vectors


def _generators(
    circuit: Circuit,
    parameters: FloatArray,
    indices: Sequence[int],
    backwards: bool,
    without: Container[int] = (),
) -> Generators:
    """Walk from one edge through the steps, and note the matrix's rows at each parameter."""
    columns = [] if backwards else source_columns(circuit)
    batch, width = len(parameters), max([len(circuit.wires), *(k + 1 for k in columns)])
    units = np.repeat(np.eye(width, dtype=complex)[:, None], batch, axis=1)
    rows, sign = list(units), -1 if backwards else 1  # Of W, or of the inverse of V.
    owner_of = {index: owner for owner, index in enumerate(indices)}
    terms: list[tuple[int, complex, ComplexArray, ComplexArray]] = []
    for position, step in list(enumerate(circuit.steps))[::sign]:
        mode, index = step.modes[0], step.parameter_index
        if step.kind == PHASE:
            angle = step.offset + (step.scale * parameters[:, index, None] if step.driven else 0)
            rows[mode] = rows[mode] * np.exp(1j * sign * angle)
            if position not in without:
                terms.append((index, step.scale, rows[mode], rows[mode]))
        elif step.kind == COUPLER:
            other, cross = step.modes[1], 1j * sign * step.scale
            first, second = rows[mode] * sqrt(0.5), rows[other] * sqrt(0.5)
            rows[mode], rows[other] = first + cross * second, second + cross * first
        elif step.kind == MATRIX:
            near = np.array([rows[k] for k in step.modes])
            matrices = _matrices(step.inverse() if backwards else step, parameters)
            far = (matrices @ near.swapaxes(0, 1)).swapaxes(0, 1)
            for k, row in zip(step.modes, far):
                rows[k] = row
            entries = range(index, index + 2 * len(near) ** 2) if step.driven else ()
            if position not in without and not owner_of.keys().isdisjoint(entries):
                terms += _matrix_terms(step, *((near, far) if backwards else (far, near)))
        elif step.kind == SOURCE and not backwards:
            rows[mode] = units[columns[step.ordinal]]
    terms = [term for term in terms if term[0] in owner_of]

    def stacked(vectors: list[ComplexArray]) -> ComplexArray:
        return np.array(vectors, complex).reshape(len(terms), batch, width).swapaxes(0, 1)

    return Generators(
        len(indices),
        np.array([owner_of[index] for index, *_ in terms], int),
        np.array([coefficient for _, coefficient, *_ in terms], complex),
        stacked([left for *_, left, _ in terms]),
        stacked([right for *_, right in terms]),
    )


def source_generators(
    circuit: Circuit, parameters: FloatArray, indices: Sequence[int]
) -> Generators:
    """Return the generators at the sources, leaving out loss and heralds.

    Args:
        circuit: The circuit.
        parameters: Its parameter vectors, of shape (batch, circuit.n_parameters).
        indices: Distinct parameter indices. A transmission has no terms, so its generator is 0.

    Returns:
        Generators whose columns are the modes. `source_columns` says where the photons enter.
    """
    return _generators(circuit, parameters, indices, backwards=False)


def detector_generators(
    circuit: Circuit, parameters: FloatArray, indices: Sequence[int], without: Container[int] = ()
) -> Generators:
    """Return the generators at the detectors, as `source_generators` does at the sources.

    The steps at the positions `without` give no terms.
    """
    return _generators(circuit, parameters, indices, backwards=True, without=without)
