"""Multiplying a polynomial by a linear form, with a record for the reverse pass.

Adding a photon to a state, adding a distinguishable one to a distribution, and a step of the
moments' generating function are all this one operation, on different index tables.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...model import basis
from .threads import kernel


class Moves(NamedTuple):
    """Move k takes entry j to `target[j, k]` (-1: nowhere), times `weights[level[j, k]]`."""

    target: np.ndarray
    level: np.ndarray
    size: int  # Of the space that they lead to.


class Node:
    """An array with a batch axis first, and its cotangent once there is one."""

    __slots__ = ("accumulated", "value")

    def __init__(self, value: np.ndarray, accumulated: np.ndarray | None = None) -> None:
        self.value, self.accumulated = value, accumulated

    def cotangent(self) -> np.ndarray:
        """Return the cotangent, to add to."""
        if self.accumulated is None:
            self.accumulated = np.zeros_like(self.value)
        return self.accumulated


def moves_of(target: np.ndarray, level: np.ndarray, size: int) -> Moves:
    """Return moves in the one layout that the kernels are compiled for."""
    return Moves(np.array(target, np.int32, order="C"), np.array(level, np.uint16, order="C"), size)


STAY = moves_of(np.zeros((1, 1)), np.zeros((1, 1)), 1)


@basis.cache_by_size(lambda modes, photons: 6 * modes * basis.size(modes, photons))
def sector_moves(modes: int, photons: int) -> Moves:
    """Return the moves that add a photon to each mode. The level is the new occupation."""
    level = basis.sector(modes, photons) + 1
    return moves_of(basis.raised(modes, photons), level, int(basis.size(modes, photons + 1)))


def capped_moves(caps: Sequence[int], photons: int) -> Moves:
    """Return the moves of `sector_moves` among the patterns within `caps`."""
    before, after = (basis.capped(caps, n, n) for n in (photons, photons + 1))
    steps = np.eye(len(caps), dtype=np.int16)
    target = basis.lookup(after, (before[:, None] + steps).reshape(-1, len(caps)))
    return moves_of(target.reshape(before.shape), before + 1, len(after))


@kernel
def _push(
    target: np.ndarray,
    level: np.ndarray,
    weights: np.ndarray,
    form: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
) -> None:
    for b in range(old.shape[0]):
        for outer in range(old.shape[1]):
            source, sink = old[b, outer], new[b, outer]
            for j in range(old.shape[2]):
                for k in range(target.shape[1]):
                    to = target[j, k]
                    if to >= 0:
                        factor = form[b, k] * weights[level[j, k]]
                        if old.shape[3] == 1:
                            sink[to, 0] += factor * source[j, 0]
                        else:
                            for inner in range(old.shape[3]):
                                sink[to, inner] += factor * source[j, inner]


@kernel
def _pull(
    target: np.ndarray,
    level: np.ndarray,
    weights: np.ndarray,
    form: np.ndarray,
    old: np.ndarray,
    new_bar: np.ndarray,
    form_bar: np.ndarray,
    old_bar: np.ndarray,
) -> None:
    for b in range(old.shape[0]):
        for outer in range(old.shape[1]):
            source, sink_bar, source_bar = old[b, outer], new_bar[b, outer], old_bar[b, outer]
            for j in range(old.shape[2]):
                for k in range(target.shape[1]):
                    to = target[j, k]
                    if to >= 0:
                        weight, factor = weights[level[j, k]], form[b, k].conjugate()
                        total = 0 * factor
                        for inner in range(old.shape[3]):
                            cotangent = weight * sink_bar[to, inner]
                            source_bar[j, inner] += factor * cotangent
                            total += source[j, inner].conjugate() * cotangent
                        form_bar[b, k] += total


class Trace:
    """Runs moves, and remembers them if a reverse pass will follow.

    A node must receive all its contributions before anything reads it.
    """

    def __init__(self, recording: bool) -> None:
        self.recording = recording
        self._undo: list[Callable[[], None]] = []

    def record(self, undo: Callable[[], None]) -> None:
        """Remember a step of the reverse pass."""
        if self.recording:
            self._undo.append(undo)

    def move(
        self, new: Node, old: Node, form: Node, moves: Moves, weights: np.ndarray, inner: int = 1
    ) -> None:
        """Add sum_k form[:, k] move_k(old) to `new`, on the axis with `inner` entries after it."""
        batch = len(old.value)
        before, after = (batch, -1, len(moves.target), inner), (batch, -1, moves.size, inner)
        arguments = (moves.target, moves.level, weights, form.value, old.value.reshape(before))
        _push(*arguments, new.value.reshape(after))

        def undo() -> None:
            if new.accumulated is not None:
                cotangents = (
                    new.accumulated.reshape(after),
                    form.cotangent(),
                    old.cotangent().reshape(before),
                )
                _pull(*arguments, *cotangents)

        self.record(undo)

    def add(self, new: Node, old: Node, scale: float, factor: Node | None = None) -> None:
        """Add scale * factor[:, 0] * old to `new`."""
        factor = factor or Node(np.ones((len(old.value), 1), old.value.dtype))
        self.move(new, old, factor, STAY, np.array([scale], float), old.value[0].size)

    def reverse(self) -> None:
        """Carry the cotangents from the last nodes to the first."""
        while self._undo:
            self._undo.pop()()
