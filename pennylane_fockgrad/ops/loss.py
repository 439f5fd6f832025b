"""Photon loss, the one gate that is not unitary."""

from ..model.steps import LOSS, Step
from ..tensors import Tensor, WiresLike, is_abstract, shape_of
from .base import Gate
from .validation import check_fraction


class Loss(Gate):
    """Loss, which each photon on `wires` survives with probability `transmission`.

    The transmission t is a power, not an amplitude: k of n photons survive with probability
    C(n, k) t^k (1 - t)^(n - k). It is trainable.

    Args:
        transmission: One number in [0, 1] for all the wires, or a vector with one for each wire.
            A vector of any other length, or shape (batch, wires), is a batch.
        wires: The lossy wires.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=1))
        ... def circuit():
        ...     fg.FockState([2], wires=[0])
        ...     fg.Loss(0.9, wires=[0])
        ...     return qml.probs()
        >>> print(circuit())  # Two photons are left, one, or none.
        [0.81 0.18 0.01]
    """

    param_names = ("transmission",)
    param_kind = "transmission"

    def __init__(self, transmission: Tensor, wires: WiresLike = None) -> None:
        super().__init__(transmission, wires=wires)
        self.check_shapes()
        if not is_abstract(self.data[0]):
            check_fraction(self.name, "transmission", self.data[0])

    @property
    def per_wire(self) -> bool:
        """Whether each wire has a transmission of its own."""
        shape = shape_of(self.data[0])
        return len(shape) > 1 or shape == (len(self.wires),)

    @property
    def param_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((len(self.wires),) if self.per_wire else (),)

    @property
    def grad_method(self) -> str | None:  # type: ignore[override]
        return None if self.per_wire else "A"

    @property
    def has_decomposition(self) -> bool:
        return self.per_wire

    def decomposition(self) -> list[Gate]:
        if not self.per_wire:
            return super().decomposition()
        return [Loss(self.data[0][..., k], [wire]) for k, wire in enumerate(self.wires)]

    def steps(self) -> list[Step]:
        return [Step(LOSS, (k,), k * self.per_wire) for k in range(len(self.wires))]
