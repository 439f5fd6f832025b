"""The few primitive steps that every operation expands into."""

from typing import NamedTuple

PHASE, COUPLER, MATRIX, LOSS, SOURCE, HERALD = range(6)


class Step(NamedTuple):
    """One primitive on `modes`. `x` is the flat vector of parameters.

    - `PHASE`: the angle `scale * x[slot] + offset`, where `scale` is whole and not 0.
    - `COUPLER`: [[1, i], [i, 1]] / sqrt 2, or its inverse when `scale` is -1.
    - `MATRIX`: the matrix whose real parts start at `x[slot]`, followed by its imaginary parts,
      or its inverse when `scale` is -1. `feeds[row]` lists the columns that may be non-zero.
    - `LOSS`: the power transmission `x[slot]`.
    - `SOURCE`, `HERALD`: source or herald number `slot` of a circuit.
    """

    kind: int
    modes: tuple[int, ...]
    slot: int = -1
    scale: float = 1.0
    offset: float = 0.0
    feeds: tuple[tuple[int, ...], ...] = ()

    def inverse(self) -> "Step":
        """The step that undoes this unitary one."""
        size = range(len(self.feeds))
        feeds = tuple(tuple(row for row in size if col in self.feeds[row]) for col in size)
        return self._replace(scale=-self.scale, offset=-self.offset, feeds=feeds)
