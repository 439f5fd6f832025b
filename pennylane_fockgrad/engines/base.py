"""The interface of the exact algorithms."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from ..model.backend import RESOLUTION

Pullback = Callable[[np.ndarray], np.ndarray]


class Cost(NamedTuple):
    """Predicted single-core nanoseconds and peak bytes, for one circuit."""

    time: float
    memory: float


class Solver:
    """From transfer matrices to one vector of `size` numbers for each.

    The entries are unnormalised probabilities, or amplitudes, of the patterns in `table`, whose
    columns are `modes`. Nothing is allocated before `table` or `solve` is called.
    """

    name: ClassVar[str]
    resolution: ClassVar[float] = RESOLUTION  # The least success probability it can tell from 0.
    threaded: ClassVar[bool] = False  # Whether it spreads a batch over the threads by itself.
    complete = False  # Whether the probabilities add up to 1.
    modes: tuple[int, ...] = ()
    size: float = 1.0
    totals: tuple[int, ...] | None = None  # Set where `table` is just these sectors.

    @property
    def handicap(self) -> float:
        """The nanoseconds worth spending on a more precise solver instead."""
        return 0.0

    def check(self) -> None:
        """Raise `LimitError` if the result would be inaccurate."""

    def table(self) -> np.ndarray:
        """The pattern of each entry."""
        raise NotImplementedError

    def cost(self, gradient: bool) -> Cost:
        """The cost of `solve`, and of its pullback too with `gradient`."""
        raise NotImplementedError

    def solve(self, T: np.ndarray, gradient: bool) -> tuple[np.ndarray, Pullback]:
        """The vectors and, with `gradient`, the map from their cotangents to that of `T`."""
        raise NotImplementedError

    def pull_back(self, T: np.ndarray, bar: np.ndarray) -> np.ndarray:
        """The cotangent of `T`, for callers that do not need the vectors."""
        return self.solve(T, True)[1](bar)


def embed(T: np.ndarray, modes: list[int], bar: np.ndarray) -> np.ndarray:
    """The cotangent of `T`, from that of its rows `modes`."""
    T_bar = np.zeros(T.shape, complex)
    T_bar[:, modes] = bar
    return T_bar
