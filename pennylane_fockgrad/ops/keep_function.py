"""The `keep` function of a `PostSelect`, as a predicate that gives the answers of one moment."""

import uuid
from collections.abc import Callable
from functools import partial

import numpy as np

from ..errors import FockgradError
from ..model import basis
from ..model.arrays import BoolArray, IntArray, Pattern
from ..model.predicates import Predicate
from ..tensors import Tensor, is_abstract, to_numpy
from .frozen_function import FrozenFunction

#: Readings become Python tuples this many at a time.
_CHUNK = 2**16


class _FrozenKeep(FrozenFunction):
    subject = "PostSelect: `keep`"
    alternative = ""

    def ask(self, function: Callable[[Pattern], float], key: Pattern) -> float:
        try:
            answer: Tensor = function(key)
        except Exception as error:
            raise FockgradError(
                f"{self.subject} raised {error!r} for the readings {key}. It must take one tuple, "
                "with a reading for each of its wires, and answer for any that can occur."
            ) from error
        if type(answer) is bool:
            return answer
        array = None if is_abstract(answer) else to_numpy(answer)
        if array is None or array.size != 1 or array.dtype.kind not in "biu":
            raise FockgradError(
                f"{self.subject} must give a plain True or False, but gave {answer!r} for the "
                f"readings {key}. To weigh the outcomes, measure a `fg.DiagonalObservable`."
            )
        return bool(array.item())


class KeepFunction(Predicate):
    """A user's function of the tuple of readings, as it is now.

    Attributes:
        function: Its frozen form.
    """

    def __init__(self, function: Callable[[Pattern], bool]) -> None:
        self.function = _FrozenKeep(function)
        # Equal predicates share a cached circuit, with all its tables. So a function that reads
        # state beyond its snapshot must equal no earlier one.
        self._token = hash(self.function) if self.function.snapshot.complete else uuid.uuid4().int

    def holds(self, readings: IntArray) -> BoolArray:
        if not readings.size:
            return np.array(self.function.values([()] * len(readings)), bool)
        table, index = basis.distinct(readings)
        chunks = (table[start : start + _CHUNK].tolist() for start in range(0, len(table), _CHUNK))
        answers = (self.function.values(list(map(tuple, chunk))) for chunk in chunks)
        return np.concatenate(list(map(partial(np.array, dtype=bool), answers)))[index]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, KeepFunction) and self._token == other._token

    def __hash__(self) -> int:
        return hash(self._token)

    def __repr__(self) -> str:
        return f"KeepFunction({self._token})"

    def __deepcopy__(self, memo: dict[int, object]) -> "KeepFunction":
        return self
