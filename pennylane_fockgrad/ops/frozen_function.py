"""A user's function of readings, held to the values that it had at one moment.

Its values cannot be listed in advance: there may be too many outcomes, and a shifted circuit shows
new ones long after the call. So late values come from a `Snapshot`. State that no snapshot can
hold, such as a class attribute or a file, is caught by asking again for values that are known.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from itertools import islice
from math import isclose

import numpy as np

from ..errors import FockgradError
from ..model.arrays import Pattern
from ..tensors import Tensor, is_traced
from .snapshot import Snapshot
from .validation import check_constant

NAME = "DiagonalObservable"

#: The most values that are remembered.
_MAX_KNOWN = 2**16

#: How many of them are asked for again, after a complete snapshot and after any other.
_CHECKS = {True: 8, False: 256}

#: How often a value that has changed is asked for again, to learn whether it is random.
_REPEATS = 64


def real_value(value: Tensor) -> float:
    """Return one of the observable's values as a real number, or refuse it."""
    if type(value) in (float, int, np.float64) and value - value == 0:
        return value
    if is_traced(value):
        raise FockgradError(
            f"{NAME}: `values` cannot be trained, but gave {value!r}. Return plain numbers, or "
            "train the weights in `qml.probs() @ values`, whose order `fg.outcomes` gives."
        )
    number = check_constant(NAME, "values", value)
    if number.imag:
        raise FockgradError(
            f"{NAME}: `values` must be real for a Hermitian observable, but got {value!r}. "
            "Measure its real and imaginary parts apart."
        )
    return number.real


class FrozenFunction:
    """A real function of readings, which gives the values of the moment it was made, or refuses.

    Attributes:
        subject: What messages call the function.
        alternative: The end of their advice, if something else can be passed in its place.
    """

    subject = f"{NAME}: `values`"
    alternative = ", or pass a dict"

    def __init__(self, function: Callable[[Pattern], float]) -> None:
        self.snapshot = Snapshot(function)
        self._original: Callable[[Pattern], float] | None = function
        self._copy: Callable[[Pattern], float] | None = None
        self._known: dict[Pattern, float] = {}

    def ask(self, function: Callable[[Pattern], float], key: Pattern) -> float:
        """Return the checked value that the function, or its copy, gives for `key`."""
        return real_value(function(key))

    def _function(self) -> Callable[[Pattern], float]:
        """Return the user's own function at first, so that its logs and caches fill, if it can."""
        original, self._original = self._original, None
        if original is not None and Snapshot(original).token == self.snapshot.token:
            return original
        if self._copy is None:
            try:
                self._copy = self.snapshot.restore()
            except Exception as error:
                raise FockgradError(
                    f"{self.subject} is needed after the call, but an object that it reads could "
                    f"not be copied ({error!r}). Let it read plain data{self.alternative}."
                ) from error
        return self._copy

    def _check(self, function: Callable[[Pattern], float]) -> None:
        known = list(self._known.items())
        for key, before in known[:: len(known) // _CHECKS[self.snapshot.complete] + 1]:
            if not isclose(now := self.ask(function, key), before, rel_tol=1e-9):
                if any(self.ask(function, key) != now for _ in range(_REPEATS)):
                    return  # A random function has no values of one moment to keep to.
                raise FockgradError(
                    f"{self.subject} gave {before!r} for {key}, but gives {now!r} now that new "
                    "outcomes need it. It reads state that is not copied, such as a large array or "
                    "an attribute of a class or a module. Bind what it needs as a default "
                    f"argument, as in `lambda s, k=config.k: s[k]`{self.alternative}."
                )

    def values(self, keys: Sequence[Pattern]) -> list[float]:
        """Return the value of each of `keys`."""
        known, found = self._known, {}
        if missing := [key for key in keys if key not in known]:
            function = self._function()
            self._check(function)
            found = {key: self.ask(function, key) for key in missing}
            known.update(islice(found.items(), max(_MAX_KNOWN - len(known), 0)))
        return [found[key] if key in found else known[key] for key in keys]

    @property
    def needs_values(self) -> bool:
        """Whether its state could still change unnoticed, until it is told to `remember` some."""
        return not (self.snapshot.complete or self._known)

    def remember(self, keys: Iterable[Pattern]) -> None:
        """Learn the values of `keys`, which need not occur, so the function may fail on any."""
        function = self._function()
        with np.errstate(all="ignore"):
            for key in keys:
                with suppress(Exception):
                    self._known[key] = self.ask(function, key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FrozenFunction) and self.snapshot.token == other.snapshot.token

    def __hash__(self) -> int:
        return self.snapshot.token

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_original": None, "_copy": None}

    def __deepcopy__(self, memo: dict[int, object]) -> "FrozenFunction":
        return self
