"""`DualRail`, a qubit observable on pairs of the user's own wires.

An instance holds a constant. Trainable coefficients are moved out into an ordinary sum of Pauli
words, where PennyLane and the frameworks already know how to find, copy and trace them.
"""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from scipy.sparse import issparse

from ..errors import FockgradError, WiresError
from ..ops.bases import Bases, RotatedObservable
from ..ops.validation import check_wires
from ..recording import unrecorded
from ..tensors import Tensor, WiresLike, is_abstract, to_numpy
from . import paulis, readout
from .decompose import is_trainable
from .measurements import is_photonic

#: The wires of logical 0 and of logical 1 for each qubit: in order, or by the qubit's label.
Pairs: TypeAlias = Sequence[Sequence[Hashable]] | Mapping[Hashable, Sequence[Hashable]]


@dataclass(frozen=True)
class _Constant:
    """A private copy of a qubit observable, which is compared by every digit of its numbers."""

    operator: Operator = field(compare=False, repr=False)
    key: tuple[Hashable, ...]

    @classmethod
    def of(cls, observable: Operator) -> "_Constant":
        def plain(leaf: Tensor) -> Tensor:
            return leaf.copy() if issparse(leaf) else to_numpy(leaf).copy()

        leaves, structure = qml.pytrees.flatten(observable)
        leaves = list(map(plain, leaves))
        arrays = [leaf.toarray() if issparse(leaf) else leaf for leaf in leaves]
        key = repr(structure), *((a.shape, a.dtype.str, a.tobytes()) for a in arrays)
        return cls(qml.pytrees.unflatten(leaves, copy.deepcopy(structure)), key)


def _checked(observable: object, pairs: Pairs) -> tuple[Operator, list[Hashable]]:
    """Return the observable on the qubits 0, 1, ..., and the two wires of each in turn."""
    if not isinstance(observable, Operator) or is_photonic(observable):
        raise FockgradError(
            f"DualRail: `observable` must act on qubits, like `qml.Z(0)`, but got {observable!r}."
        )
    try:
        items = pairs.items() if isinstance(pairs, Mapping) else enumerate(pairs)
        rails = {qubit: (zero, one) for qubit, (zero, one) in items}
    except (TypeError, ValueError):
        rails = {}
    if not rails:
        raise WiresError(
            f"DualRail: `pairs` must hold two wires for each qubit, but got {pairs!r}. Pass a list "
            "such as [(0, 1), (2, 3)], or a dict from each qubit's label to its pair."
        )
    if missing := [qubit for qubit in observable.wires if qubit not in rails]:
        raise WiresError(
            f"DualRail: `observable` acts on the qubits {missing}, but `pairs` has only "
            f"{list(rails)}. Add their pairs; a list numbers the qubits from 0."
        )
    wires = check_wires("DualRail", [wire for pair in rails.values() for wire in pair])
    return observable.map_wires({qubit: k for k, qubit in enumerate(rails)}), wires


def _is_variable(observable: Operator) -> bool:
    return any(is_trainable(value) or is_abstract(value) for value in observable.data)


class DualRail(RotatedObservable):
    """A qubit observable on pairs of wires, conditional on one photon being read in each pair.

    A photon in a pair's first wire is |0>, and in its second |1>. It is measured as a lab would:
    by a rotation on each pair just before its detectors, with one circuit for each group of Pauli
    words that agree on every qubit. So it works with shots, imperfect sources, loss and detectors.

    The condition acts like a `PostSelect(1, pair)` on each of `pairs`. It holds for all that the
    QNode returns, and `success_probability` includes it.

    Args:
        observable: A Hermitian operator on qubits: Pauli words, their sums, matrices or projectors.
            If it has trainable numbers, the result is a sum with one `DualRail` for each word.
        pairs: The two wires of the qubits 0, 1, ..., or a dict from each qubit's label to its pair.
        wires: For PennyLane's own copies only.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=2))
        ... def circuit(theta):
        ...     fg.FockState([1, 0], wires=[0, 1])
        ...     fg.Beamsplitter(theta, 0.0, wires=[0, 1])
        ...     fg.Loss(0.8, wires=[0, 1])
        ...     return qml.expval(fg.DualRail(qml.X(0), [(0, 1)])), fg.success_probability()
        >>> print(*circuit(np.pi / 12))  # sin(2 theta)
        0.5 0.8
    """

    has_diagonalizing_gates = True  # `qml.probs(op=...)` asks, but never calls for them.

    def __new__(
        cls, observable: object = None, pairs: Pairs = (), *, wires: WiresLike = None
    ) -> Operator:
        if not (isinstance(observable, Operator) and _is_variable(observable)):
            return super().__new__(cls)
        qml.QueuingManager.remove(observable)
        with unrecorded():
            numbered, rails = _checked(observable, pairs)
            terms = [
                qml.s_prod(weight, cls(_Constant.of(word.operation([0])), wires=rails))
                for word, weight in paulis.pauli_sum_of(numbered).items()
            ]
        return qml.sum(*terms)

    def __init__(self, observable: Operator, pairs: Pairs = (), *, wires: WiresLike = None) -> None:
        if not isinstance(observable, _Constant):
            with unrecorded():
                numbered, wires = _checked(observable, pairs)
                constant = _Constant.of(numbered)
            qml.QueuingManager.remove(observable)
            observable = constant
        super().__init__(wires=wires, observable=observable)

    @property
    def pairs(self) -> list[readout.Pair]:
        """The two wires of each qubit."""
        return list(zip(self.wires.labels[::2], self.wires.labels[1::2]))

    @property
    def observable(self) -> Operator:
        """The qubit observable, whose wires are positions in `pairs`."""
        return self.hyperparameters["observable"].operator

    def __repr__(self) -> str:
        return f"DualRail({self.observable}, pairs={self.pairs})"

    def label_details(self) -> list[str]:
        words = list(self.observable.pauli_rep or [])
        if len(words) != 1:
            return [self.observable.label()]
        (word,) = words
        return ["".join(word[qubit] for qubit in range(len(self.pairs)))]

    @staticmethod
    def split(tape: QuantumScript) -> Bases:
        return readout.split(tape)

    @staticmethod
    def unrotated(tape: QuantumScript) -> QuantumScript:
        return readout.unrotated(tape)
