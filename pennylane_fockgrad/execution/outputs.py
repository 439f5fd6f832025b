"""The outputs of a circuit function by name, and as the flat tuple that frameworks pass around."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..tensors import Tensor


class Outputs(NamedTuple):
    """The linear quantities of one tape, in numpy or in the user's framework.

    Attributes:
        values: An array of shape (batch, shot entries, size) for each quantity.
        log_scale: Shape (batch,). Probabilities are to be multiplied by the exponential of this.
            It counts as a constant, so it has no derivative.
        success_position: Which of `values` is the success probability, if any is.
    """

    values: Sequence[Tensor]
    log_scale: Tensor
    success_position: int | None

    @property
    def success(self) -> Tensor | None:
        """The scaled success probability, of shape (batch, shot entries, 1), if it was needed."""
        return None if self.success_position is None else self.values[self.success_position]

    def map(self, change: Callable[[Tensor], Tensor]) -> "Outputs":
        """Return the outputs with `change` applied to each array."""
        values = tuple(map(change, self.values))
        return Outputs(values, change(self.log_scale), self.success_position)

    def pack(self) -> tuple[Tensor, ...]:
        """Return the arrays as one flat tuple, which a framework's primitive can return."""
        return (*self.values, self.log_scale)

    @classmethod
    def unpack(cls, flat: Sequence[Tensor], success_position: int | None = None) -> "Outputs":
        """Undo `pack`, on the outputs themselves or on their cotangents."""
        *values, log_scale = flat
        return cls(values, log_scale, success_position)
