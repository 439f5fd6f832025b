"""A crossing of wires, which moves photons and mixes none."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from pennylane.operation import Operation

from ..errors import WiresError
from ..model.steps import Step
from ..tensors import WiresLike
from .base import Gate
from .labels import per_wire
from .validation import check_wires, plain_labels


class _Positions(tuple[int, ...]):
    """A permutation as positions in `wires`, which holds for a copy of the gate on other wires."""

    __slots__ = ()


def _positions(permutation: object, wires: Sequence[Hashable]) -> _Positions:
    if isinstance(permutation, _Positions) and len(permutation) == len(wires):
        return permutation
    labels = plain_labels("Permute", permutation) if isinstance(permutation, Iterable) else ()
    if len(labels) != len(wires) or not all(wire in labels for wire in wires):
        raise WiresError(
            f"Permute: `permutation` must list each of the `wires` {list(wires)} once, but got "
            f"{permutation!r}. Give it their labels, not their positions, in the new order."
        )
    return _Positions(wires.index(label) for label in labels)


class Permute(Gate, Operation):
    """A crossing of wires, after which `wires[k]` carries the light of the wire `permutation[k]`.

    That is the direction of `qml.Permute`. Perceval's `PERM` lists where each mode goes instead,
    so on the wires 0, 1, 2, ..., `PERM(p)` is `Permute(np.argsort(p), wires)`.

    Args:
        permutation: The labels of `wires`, in their new order.
        wires: The wires.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=3), shots=1)
        ... def circuit():
        ...     fg.FockState([5, 6, 7], wires=[0, 1, 2])
        ...     fg.Permute([1, 2, 0], wires=[0, 1, 2])
        ...     return qml.sample()
        >>> print(circuit())
        [[6 7 5]]
    """

    def __init__(self, permutation: Iterable[Hashable], wires: WiresLike = None) -> None:
        wires = check_wires("Permute", wires)
        super().__init__(wires=wires, permutation=_positions(permutation, wires))

    def label_details(self) -> list[str]:
        origins = [self.wires[k] for k in self.hyperparameters["permutation"]]
        return [per_wire(origins, self.wires)]

    def steps(self) -> list[Step]:
        rows = np.eye(len(self.wires))[list(self.hyperparameters["permutation"])]
        return [Step.constant_matrix(range(len(rows)), rows)]

    def adjoint(self) -> "Permute":
        inverse = np.argsort(self.hyperparameters["permutation"]).tolist()
        return Permute(_Positions(inverse), self.wires)
