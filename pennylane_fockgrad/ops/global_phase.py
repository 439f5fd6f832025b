"""Our own form of `qml.GlobalPhase`, which lowering puts in its place."""

from ..model.steps import Step
from ..tensors import Tensor, WiresLike, to_double
from .base import Gate


class GlobalPhase(Gate):
    """The factor exp(-i phi) on the whole state.

    It has no wires and no steps, so its angle reaches no engine. It is a parameter all the same,
    because it may carry the batch axis or be trained, and `qml.state` is multiplied by the factor.
    """

    param_names = ("phi",)
    num_wires = 0

    def __init__(self, phi: Tensor, wires: WiresLike = ()) -> None:
        super().__init__(phi, wires=wires)

    def steps(self) -> list[Step]:
        return []

    def adjoint(self) -> "GlobalPhase":
        return GlobalPhase(-to_double(self.data[0]))
