"""The values of a `DiagonalObservable`, in a form that can be hashed.

Users give a function or a dict. PennyLane caches results by the hash of a tape, so each needs a
token that no different one shares.
"""

import uuid
import weakref
from collections.abc import Callable, Mapping

import numpy as np

from ..errors import FockgradError
from ..model.arrays import FloatArray, IntArray, Pattern
from ..tensors import Tensor, is_traced
from .validation import check_constant, check_counts

_NAME = "DiagonalObservable"
# Not `id`: a new function can take a dead one's address, and with it a cached result.
_tokens: weakref.WeakKeyDictionary[Callable[[Pattern], float], int] = weakref.WeakKeyDictionary()


def _real(value: Tensor) -> float:
    if type(value) in (float, int, np.float64) and value - value == 0:
        return value
    if is_traced(value):
        raise FockgradError(
            f"{_NAME}: `values` cannot be trained, but gave {value!r}. Return plain numbers, or "
            "train the weights in `qml.probs() @ values`, whose order `fg.outcomes` gives."
        )
    number = check_constant(_NAME, "values", value)
    if number.imag:
        raise FockgradError(
            f"{_NAME}: `values` must be real for a Hermitian observable, but got {value!r}. "
            "Measure its real and imaginary parts apart."
        )
    return number.real


class Table:
    """A real function of the occupation tuple, from a callable or a dict."""

    def __init__(
        self, values: Callable[[Pattern], float] | Mapping[Pattern, float], length: int
    ) -> None:
        self.function: Callable[[Pattern], float] | None = None
        self.entries: dict[Pattern, float] = {}
        if isinstance(values, Mapping):
            self.entries = {
                check_counts(_NAME, "values", key, length): _real(value)
                for key, value in values.items()
            }
            numbers = np.fromiter(self.entries.values(), float).tobytes()
            self.token = hash((tuple(self.entries), numbers))
        elif callable(values):
            self.function = values
            self.token = uuid.uuid4().int
            try:
                self.token = _tokens.setdefault(values, self.token)
            except TypeError:  # It cannot be hashed or weakly referenced; the fresh token stands.
                return
        else:
            raise FockgradError(
                f"{_NAME}: `values` must be a function of the occupation tuple or a dict from it, "
                f"but got {values!r}. For a vector, pass `dict(zip(outcomes, vector))`."
            )

    @property
    def volatile(self) -> bool:
        """Whether its values may differ at the next execution, as those of a function may."""
        return self.function is not None

    def __call__(self, readings: IntArray) -> FloatArray:
        """Return the value of each row of `readings`."""
        keys = map(tuple, readings.tolist())
        if self.function is None:
            return np.array([self.entries.get(key, 0.0) for key in keys], dtype=float)
        return np.array([_real(self.function(key)) for key in keys], dtype=float)

    def __hash__(self) -> int:
        return hash(self.token)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Table):
            return NotImplemented
        return self.function == other.function and self.entries == other.entries

    def __repr__(self) -> str:
        return f"Table({self.token})"

    def __deepcopy__(self, memo: dict[int, object]) -> "Table":
        return self
