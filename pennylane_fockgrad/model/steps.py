"""The few primitive steps that every operation expands into.

Engines, light cones, pictures and export all work on steps, so a new gate needs no code in any of
them. A step holds structure only. The values of its parameters travel apart, in a *parameter
vector*: one flat array of all the real numbers of a circuit.
"""

from collections.abc import Sequence
from enum import IntEnum
from math import sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .arrays import ComplexArray, FloatArray


class StepKind(IntEnum):
    """What a step does. The kinds are integers, so that compiled kernels can compare them."""

    PHASE = 0
    COUPLER = 1
    MATRIX = 2
    LOSS = 3
    SOURCE = 4
    HERALD = 5


PHASE, COUPLER, MATRIX, LOSS, SOURCE, HERALD = StepKind

#: The `parameter_index` of a step that no parameter drives.
CONSTANT = -1


class Step(NamedTuple):
    """One primitive on `modes`. With x the parameter vector and i the `parameter_index`, it is:

    - `PHASE`: the angle `scale * x[i] + offset`, where `scale` is whole and not 0. A constant
      phase is `offset` alone.
    - `COUPLER`: [[1, i], [i, 1]] / sqrt 2, or its inverse when `scale` is -1.
    - `MATRIX`: a unitary, or its inverse when `scale` is -1. It is the constant `matrix`, or else
      its real parts start at `x[i]` and its imaginary parts follow them. `feeds[row]` lists the
      columns that may be non-zero.
    - `LOSS`: the power transmission `x[i]`.
    - `SOURCE`, `HERALD`: the circuit's source or herald number `ordinal`.
    """

    kind: StepKind
    modes: tuple[int, ...]
    parameter_index: int = CONSTANT
    scale: float = 1.0
    offset: float = 0.0
    feeds: tuple[tuple[int, ...], ...] = ()
    matrix: tuple[tuple[complex, ...], ...] = ()
    ordinal: int = -1

    @classmethod
    def constant_phase(cls, mode: int, angle: float) -> "Step":
        """Return the step that gives each photon on `mode` a fixed phase."""
        return cls(PHASE, (mode,), offset=angle)

    @classmethod
    def constant_matrix(cls, modes: Sequence[int], matrix: ArrayLike) -> "Step":
        """Return the step that applies a fixed unitary `matrix[out, in]` to `modes`."""
        entries = np.asarray(matrix, dtype=complex)
        return cls(
            MATRIX,
            tuple(modes),
            feeds=feeds_of(entries != 0),
            matrix=tuple(map(tuple, entries.tolist())),
        )

    @property
    def driven(self) -> bool:
        """Whether a parameter sets this step."""
        return self.parameter_index != CONSTANT

    @property
    def is_permutation(self) -> bool:
        """Whether it is a constant matrix that only moves light between modes."""
        return bool(self.matrix) and all(entry in (0, 1) for row in self.matrix for entry in row)

    def inverse(self) -> "Step":
        """Return the step that undoes this unitary one."""
        size = range(len(self.feeds))
        feeds = tuple(tuple(row for row in size if col in self.feeds[row]) for col in size)
        return self._replace(scale=-self.scale, offset=-self.offset, feeds=feeds)

    def angle(self, parameters: FloatArray) -> float:
        """Return the angle of a phase at one parameter vector."""
        if not self.driven:
            return self.offset
        return float(self.scale * parameters[self.parameter_index] + self.offset)

    def unitary(self, parameters: FloatArray) -> ComplexArray:
        """Return the matrix of a phase, a coupler or a matrix on its own modes."""
        if self.kind == PHASE:
            return np.array([[np.exp(1j * self.angle(parameters))]])
        if self.kind == COUPLER:
            matrix = np.array([[1, 1j], [1j, 1]]) * sqrt(0.5)
        elif self.driven:
            size, start = len(self.modes), self.parameter_index
            real, imaginary = parameters[start : start + 2 * size**2].reshape(2, size, size)
            matrix = real + 1j * imaginary
        else:
            matrix = np.array(self.matrix)
        return matrix if self.scale > 0 else matrix.conj().T


def feeds_of(support: ArrayLike) -> tuple[tuple[int, ...], ...]:
    """Return the `feeds` of a matrix step, given which entries may be non-zero."""
    return tuple(tuple(np.flatnonzero(row).tolist()) for row in np.asarray(support))
