"""Converts between matrices on qubits and sums of Pauli words.

Photon counting behind one-qubit rotations measures a Pauli word. So an observable is measured
through its expansion in such words, and a density matrix is rebuilt from their means. Coefficients
stay in the user's framework, and so can be trained.
"""

from collections.abc import Hashable, Iterator, Sequence
from functools import reduce
from itertools import product
from typing import TypeAlias

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliWord

from ..errors import FockgradError, LimitError
from ..lowering.observables import collect
from ..model.arrays import ComplexArray, IntArray
from ..tensors import Tensor, is_abstract, is_traced, to_numpy
from .decompose import is_numpy_constant, to_common_complex

#: An operator, as the coefficient of each of its Pauli words.
PauliSum: TypeAlias = dict[PauliWord, Tensor]

MAX_WIRES = 6
_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def words_on(wires: Sequence[Hashable]) -> Iterator[PauliWord]:
    """Return all the Pauli words on `wires`, in the lexicographic order of I, X, Y, Z."""
    if len(wires) > MAX_WIRES:
        raise LimitError(
            f"dual_rail: reading a matrix on the `wires` {list(wires)} from photon counts takes "
            f"3^{len(wires)} circuits, and the limit is 3^{MAX_WIRES}. Measure fewer wires, or "
            "a sum of Pauli words."
        )
    return (PauliWord(dict(zip(wires, each))) for each in product("IXYZ", repeat=len(wires)))


def _by_wire(values: Tensor, table: ComplexArray, n_qubits: int) -> Tensor:
    """Apply the 4 x 4 `table` to each qubit's base-4 digit of the index on the last axis."""
    leading = tuple(qml.math.shape(values))[:-1]
    values, table = to_common_complex(values, table)
    for _ in range(n_qubits):
        digits = qml.math.transpose(
            qml.math.reshape(values, (-1, 4, 4 ** (n_qubits - 1))), (0, 2, 1)
        )
        values = digits @ table
    return qml.math.reshape(values, (*leading, 4**n_qubits))


def _interleaving(n_qubits: int) -> IntArray:
    """Return a matrix's flat indices, ordered by the (row, column) bits of each wire in turn."""
    axes = [axis for wire in range(n_qubits) for axis in (wire, wire + n_qubits)]
    return np.arange(4**n_qubits).reshape((2,) * 2 * n_qubits).transpose(axes).ravel()


def density_matrix(means: Tensor, n_qubits: int) -> Tensor:
    """Return the state sum_P <P> P / 2^n of n qubits, from the means of all the Pauli words P.

    The last axis of `means` follows `words_on`. Any axes before it are kept.
    """
    entries = _by_wire(means, _PAULIS.reshape(4, 4) / 2, n_qubits)
    shape = (*qml.math.shape(means)[:-1], 2**n_qubits, 2**n_qubits)
    return qml.math.reshape(entries[..., np.argsort(_interleaving(n_qubits))], shape)


def _dense(observable: Operator) -> Tensor:
    return observable.matrix() if observable.has_matrix else observable.sparse_matrix().toarray()


def _of_matrix(observable: Operator) -> PauliSum:
    """Expand an observable through its matrix, dropping constant terms that are only rounding."""
    wires = observable.wires.tolist()
    words = list(words_on(wires))
    entries = qml.math.reshape(_dense(observable), (-1,))[_interleaving(len(wires))]
    weights = _by_wire(entries, _PAULIS.reshape(4, 4).conj().T / 2, len(wires))
    if not is_numpy_constant(weights):
        return {word: weights[k] for k, word in enumerate(words)}
    floor = 1e-15 * abs(weights).max()
    return {word: c for word, c in zip(words, to_numpy(weights)) if abs(c) > floor}


def moments(
    observable: Operator, state: Tensor, qubits: Sequence[Hashable]
) -> tuple[Tensor, Tensor]:
    """Return <O> and <O^2> for the observable O, from the amplitudes of all the `qubits`."""
    axes = [qubits.index(wire) + 1 for wire in observable.wires]
    others = [axis for axis in range(len(qubits) + 1) if axis not in axes]
    tensor = qml.math.transpose(qml.math.reshape(state, (-1,) + (2,) * len(qubits)), others + axes)
    kets = qml.math.reshape(tensor, (-1, 2 ** len(axes)))
    if observable.has_sparse_matrix and not any(map(is_traced, (state, *observable.data))):
        images = (observable.sparse_matrix(observable.wires) @ to_numpy(kets).T).T
        kets, images = to_common_complex(kets, images)
    else:
        kets, matrix = to_common_complex(kets, _dense(observable))
        images = kets @ qml.math.transpose(matrix)

    def overlap(bras: Tensor) -> Tensor:
        products = qml.math.real(qml.math.conj(bras) * images)
        return qml.math.sum(qml.math.reshape(products, qml.math.shape(state)), axis=-1)

    return overlap(kets), overlap(images)


def multiply(left: PauliSum, right: PauliSum) -> PauliSum:
    """Return the operator product of two sums."""
    return collect(
        (word, x * y * complex(phase))
        for a, x in left.items()
        for b, y in right.items()
        for word, phase in (a @ b).items()
    )


def real_part(terms: PauliSum) -> PauliSum:
    """Return the Hermitian part, without the terms that are constant and 0."""
    parts = {word: qml.math.real(c) for word, c in terms.items()}
    return {word: c for word, c in parts.items() if not is_numpy_constant(c) or c != 0}


def _expanded(observable: Operator) -> PauliSum:
    """Expand sums and products term by term, so that no matrix is larger than it must be."""
    kinds = qml.ops.op_math
    if isinstance(observable, kinds.Sum):
        return collect(item for part in observable.operands for item in _expanded(part).items())
    if isinstance(observable, kinds.Prod):
        return reduce(multiply, map(_expanded, observable.operands))
    if isinstance(observable, kinds.SProd):
        return {word: observable.scalar * c for word, c in _expanded(observable.base).items()}
    if observable.pauli_rep is not None and not observable.data:
        return {word: complex(c) for word, c in observable.pauli_rep.items()}
    return _of_matrix(observable)


def pauli_sum_of(observable: Operator) -> PauliSum:
    """Return a Hermitian `observable` as Pauli words with real coefficients."""
    terms = _expanded(observable)
    known = np.array([to_numpy(c) for c in terms.values() if not is_abstract(c)])
    if known.ndim > 1 or abs(known.imag).max(initial=0) > 1e-6 * abs(known).max(initial=0):
        raise FockgradError(
            f"dual_rail: the `observable` must be Hermitian, with scalar coefficients, but got "
            f"{observable}. Measure its Hermitian parts one by one."
        )
    return real_part(terms)
