"""Photon loss, the one gate that is not unitary."""

from pennylane.operation import Operation
from pennylane.queuing import QueuingManager
from pennylane.wires import Wires

from ..arguments import warn_caller
from ..model.steps import LOSS, Step
from ..tensors import Tensor, WiresLike, is_abstract, shape_of
from .base import Gate
from .validation import check_fraction, check_tensor, check_wires


class Loss(Gate, Operation):
    """Loss, which each photon on `wires` survives with probability `transmission`.

    The transmission t is a power, not an amplitude: k of n photons survive with probability
    C(n, k) t^k (1 - t)^(n - k). It is trainable.

    Args:
        transmission: One number in [0, 1] for all the wires, or a vector with one for each wire.
            A batch has shape (batch, 1) or (batch, wires). A vector of any other length is a batch
            too, but on several wires it warns.
        wires: The lossy wires.
        per_wire: False makes a vector a batch whatever its length.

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

    # `qml.noise.insert` takes only classes with `num_wires == 1`. Were it an `int`, though,
    # `qml.noise.partial_wires` would hand a vector of transmissions whole to each wire.
    num_wires: float | None = 1.0

    def __init__(
        self, transmission: Tensor, wires: WiresLike = None, *, per_wire: bool = True
    ) -> None:
        self.num_wires = None
        if isinstance(wires, list | Wires) and not wires:
            self.num_wires = 0  # Every `qml.noise.wires_in` matches a `HeraldBarrier`.
        wires = check_wires("Loss", wires, self.num_wires)
        transmission = check_tensor("Loss", "transmission", transmission)
        shape = shape_of(transmission)
        if shape[1:] == (1,):
            transmission, per_wire = transmission[:, 0], False
        elif per_wire and len(shape) == 1 and shape[0] != len(wires):
            per_wire = False
            if len(wires) > 1 and shape[0]:
                warn_caller(
                    f"Loss: `transmission` of shape {shape} on {len(wires)} wires is taken as a "
                    f"batch, but {len(wires)} values would be taken as one for each wire. Pass a "
                    "batch with shape (batch, 1), such as `transmission[:, None]`."
                )
        # The setting carries the meaning of a vector into the copies that transforms make.
        settings = {} if per_wire or not shape else {"per_wire": False}
        super().__init__(transmission, wires=wires, **settings)
        self.check_shapes()
        if not is_abstract(self.data[0]):
            check_fraction(self.name, "transmission", self.data[0])

    def queue(self, context: type[QueuingManager] = QueuingManager) -> "Loss":
        return super().queue(context) if self.wires else self

    @property
    def per_wire(self) -> bool:
        """Whether each wire has a transmission of its own."""
        return bool(shape_of(self.data[0])) and not self.hyperparameters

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
        (values,) = self.data
        return [Loss(values[..., k], [wire], per_wire=False) for k, wire in enumerate(self.wires)]

    def steps(self) -> list[Step]:
        return [Step(LOSS, (k,), k * self.per_wire) for k in range(len(self.wires))]
