"""Meshes of MZIs. `weights` has one row (theta, phi) for each MZI, in the order applied."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from numbers import Integral
from typing import Any

from ..errors import FockgradError
from ..model.steps import Step
from .base import Gate
from .gates import MZI, mzi_steps

Pairs = list[tuple[int, int]]


@lru_cache(maxsize=256)
def _count(pairs: Callable[..., Pairs], n_wires: int, **settings: Any) -> int:
    return len(pairs(n_wires, **settings))


class Mesh(Gate):
    """MZIs on the pairs of wires that `pairs` lists."""

    param_names = ("weights",)
    grad_method = None

    def __init__(self, weights: Any, wires: Any = None, **settings: Any) -> None:
        super().__init__(weights, wires=wires, **settings)
        self.check_shapes()

    @staticmethod
    def pairs(n_wires: int, **settings: Any) -> Pairs:
        """The positions in `wires` that each MZI joins, in the order applied."""
        raise NotImplementedError

    @classmethod
    def shape(cls, n_wires: int) -> tuple[int, int]:
        """The shape of `weights` on `n_wires` wires."""
        return _count(cls.pairs, n_wires), 2

    @property
    def param_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((_count(self.pairs, len(self.wires), **self.hyperparameters), 2),)

    def steps(self) -> list[Step]:
        pairs = self.pairs(len(self.wires), **self.hyperparameters)
        return [step for k, pair in enumerate(pairs) for step in mzi_steps(*pair, 2 * k)]

    @classmethod
    def compute_decomposition(cls, weights: Any, wires: Any, **settings: Any) -> list[Gate]:
        return [
            MZI(weights[..., k, 0], weights[..., k, 1], [wires[upper], wires[lower]])
            for k, (upper, lower) in enumerate(cls.pairs(len(wires), **settings))
        ]


class RectangularMesh(Mesh):
    """MZIs on (i, i+1): for layer in 0..m-1, for i in range(layer % 2, m-1, 2).

    Args:
        weights: Shape `RectangularMesh.shape(m)` = (m(m-1)/2, 2), or a batch of that.
        wires: The m wires.
    """

    def __init__(self, weights: Any, wires: Any = None) -> None:
        super().__init__(weights, wires)

    @staticmethod
    def pairs(n_wires: int, **settings: Any) -> Pairs:
        return [(i, i + 1) for layer in range(n_wires) for i in range(layer % 2, n_wires - 1, 2)]


class TriangularMesh(Mesh):
    """MZIs on (i, i+1): for d in 1..m-1, for i from d-1 down to 0.

    Args:
        weights: Shape `TriangularMesh.shape(m)` = (m(m-1)/2, 2), or a batch of that.
        wires: The m wires.
    """

    def __init__(self, weights: Any, wires: Any = None) -> None:
        super().__init__(weights, wires)

    @staticmethod
    def pairs(n_wires: int, **settings: Any) -> Pairs:
        return [(i, i + 1) for d in range(1, n_wires) for i in reversed(range(d))]


def _check_lengths(lengths: Any) -> tuple[int, ...] | None:
    if lengths is None:
        return None
    items = list(lengths) if hasattr(lengths, "__iter__") else [lengths]
    if not all(isinstance(length, Integral) and int(length) > 0 for length in items):
        raise FockgradError(
            f"LoopMesh: `lengths` must hold positive integers, but got {lengths!r}. "
            "Pass the delay of each loop, such as (1, 2, 4)."
        )
    return tuple(map(int, items))


class LoopMesh(Mesh):
    """MZIs on (i, i+L): for L in `lengths`, for i in range(m-L). Time bins in delay loops.

    Args:
        weights: Shape `LoopMesh.shape(m, lengths)`, or a batch of that.
        wires: The m wires.
        lengths: The delay of each loop, below m. By default 1, 2, 4, ...
    """

    def __init__(
        self, weights: Any, wires: Any = None, lengths: Sequence[int] | None = None
    ) -> None:
        super().__init__(weights, wires, lengths=_check_lengths(lengths))

    @staticmethod
    def pairs(n_wires: int, **settings: Any) -> Pairs:
        lengths = settings.get("lengths")
        if lengths is None:
            lengths = [1 << k for k in range(int(n_wires - 1).bit_length())]
        if any(length >= n_wires for length in lengths):
            raise FockgradError(
                f"LoopMesh: `lengths` must be below the {n_wires} wires, but got {lengths}. "
                "Drop the longer loops or add wires."
            )
        return [(i, i + length) for length in lengths for i in range(n_wires - length)]

    @classmethod
    def shape(cls, n_wires: int, lengths: Sequence[int] | None = None) -> tuple[int, int]:
        """The shape of `weights` on `n_wires` wires."""
        return _count(cls.pairs, n_wires, lengths=_check_lengths(lengths)), 2
