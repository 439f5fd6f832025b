"""The algebra of observables: matrices as sums of Pauli words, which photon counts can read."""

from collections.abc import Hashable, Iterator, Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.pauli import PauliWord

from ..errors import FockgradError, LimitError
from ..lowering.observables import collect
from ..tensors import is_abstract, is_traced, to_numpy
from .decompose import alike, is_plain

Sentence = dict[Any, Any]  # {PauliWord: coefficient}

MAX_WIRES = 6
_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def words_on(wires: Sequence[Hashable]) -> Iterator[Any]:
    """All the Pauli words on `wires`."""
    if len(wires) > MAX_WIRES:
        raise LimitError(
            f"dual_rail: reading a matrix on the `wires` {list(wires)} from photon counts takes "
            f"3^{len(wires)} circuits, and the limit is 3^{MAX_WIRES}. Measure fewer wires, or "
            "a sum of Pauli words."
        )
    return (PauliWord(dict(zip(wires, each))) for each in product("IXYZ", repeat=len(wires)))


def _by_wire(values: Any, table: np.ndarray, count: int) -> Any:
    """Apply the 4 x 4 `table` to each of the `count` base-4 digits of the last axis."""
    leading = tuple(qml.math.shape(values))[:-1]
    values, table = alike(values, table)
    for _ in range(count):
        digits = qml.math.transpose(qml.math.reshape(values, (-1, 4, 4 ** (count - 1))), (0, 2, 1))
        values = digits @ table
    return qml.math.reshape(values, (*leading, 4**count))


def _interleaving(count: int) -> np.ndarray:
    """The flat indices of a matrix, ordered by the (row, column) bits of each wire in turn."""
    axes = [axis for wire in range(count) for axis in (wire, wire + count)]
    return np.arange(4**count).reshape((2,) * 2 * count).transpose(axes).ravel()


def density_matrix(means: Any, count: int) -> Any:
    """The state of `count` qubits, from the mean of each of `words_on` them, on the last axis."""
    entries = _by_wire(means, _PAULIS.reshape(4, 4) / 2, count)
    shape = (*qml.math.shape(means)[:-1], 2**count, 2**count)
    return qml.math.reshape(entries[..., np.argsort(_interleaving(count))], shape)


def _dense(observable: Any) -> Any:
    return observable.matrix() if observable.has_matrix else observable.sparse_matrix().toarray()


def _of_matrix(observable: Any) -> Sentence:
    wires = observable.wires.tolist()
    words = list(words_on(wires))
    entries = qml.math.reshape(_dense(observable), (-1,))[_interleaving(len(wires))]
    weights = _by_wire(entries, _PAULIS.reshape(4, 4).conj().T / 2, len(wires))
    if not is_plain(weights):
        return {word: weights[k] for k, word in enumerate(words)}
    floor = 1e-15 * abs(weights).max()
    return {word: c for word, c in zip(words, to_numpy(weights)) if abs(c) > floor}


def moments(observable: Any, state: Any, qubits: Sequence[Hashable]) -> tuple[Any, Any]:
    """<O> and <O^2>, from the amplitudes of all the `qubits`."""
    axes = [qubits.index(wire) + 1 for wire in observable.wires]
    others = [axis for axis in range(len(qubits) + 1) if axis not in axes]
    tensor = qml.math.transpose(qml.math.reshape(state, (-1,) + (2,) * len(qubits)), others + axes)
    kets = qml.math.reshape(tensor, (-1, 2 ** len(axes)))
    if observable.has_sparse_matrix and not any(map(is_traced, (state, *observable.data))):
        images = (observable.sparse_matrix(observable.wires) @ to_numpy(kets).T).T
        kets, images = alike(kets, images)
    else:
        kets, matrix = alike(kets, _dense(observable))
        images = kets @ qml.math.transpose(matrix)

    def overlap(bras: Any) -> Any:
        products = qml.math.real(qml.math.conj(bras) * images)
        return qml.math.sum(qml.math.reshape(products, qml.math.shape(state)), axis=-1)

    return overlap(kets), overlap(images)


def times(left: Sentence, right: Sentence) -> Sentence:
    """The product of two sums."""
    return collect(
        (word, x * y * complex(phase))
        for a, x in left.items()
        for b, y in right.items()
        for word, phase in (a @ b).items()
    )


def real_part(sentence: Sentence) -> Sentence:
    """The Hermitian part, without the terms that are constant and 0."""
    parts = {word: qml.math.real(c) for word, c in sentence.items()}
    return {word: c for word, c in parts.items() if not is_plain(c) or c != 0}


def _expanded(observable: Any) -> Sentence:
    kinds = qml.ops.op_math
    if isinstance(observable, kinds.Sum):
        return collect(item for part in observable.operands for item in _expanded(part).items())
    if isinstance(observable, kinds.Prod):
        return reduce(times, map(_expanded, observable.operands))
    if isinstance(observable, kinds.SProd):
        return {word: observable.scalar * c for word, c in _expanded(observable.base).items()}
    if observable.pauli_rep is not None and not observable.data:
        return {word: complex(c) for word, c in observable.pauli_rep.items()}
    return _of_matrix(observable)


def sentence_of(observable: Any) -> Sentence:
    """A Hermitian `observable` with real coefficients, which stay trainable."""
    sentence = _expanded(observable)
    known = np.array([to_numpy(c) for c in sentence.values() if not is_abstract(c)])
    if known.ndim > 1 or abs(known.imag).max(initial=0) > 1e-6 * abs(known).max(initial=0):
        raise FockgradError(
            f"dual_rail: the `observable` must be Hermitian, with scalar coefficients, but got "
            f"{observable}. Measure its Hermitian parts one by one."
        )
    return real_part(sentence)
