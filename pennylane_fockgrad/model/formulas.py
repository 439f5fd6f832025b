"""Formulas in the readings of mid-circuit measurements, such as `(m0 == 1) & (m1 < 2)`.

A formula is a small tree of plain data, so that it can be hashed, pickled and printed, and applied
to whole tables of readings. True counts as 1 and false as 0, and any value but 0 counts as true.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..errors import FockgradError
from .arrays import FloatArray, IntArray

_OPERATORS: dict[str, Callable[..., np.ndarray]] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "^": np.logical_xor,
    "~": np.logical_not,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": np.power,
}


@dataclass(frozen=True)
class Formula:
    """An `operator` applied to `operands`, or else a leaf: one reading, or a constant.

    Attributes:
        operator: Python's symbol for it, "reading" or "constant".
        operands: What it is applied to.
        key: Which reading it is. That is a token in a tape, and a mode in a circuit.
        constant: The value of a constant.
    """

    operator: str
    operands: tuple["Formula", ...] = ()
    key: Hashable = None
    constant: float = 0.0

    def reads(self) -> tuple[Hashable, ...]:
        """Return the key of each reading in it, once."""
        if self.operator == "reading":
            return (self.key,)
        return tuple(dict.fromkeys(key for each in self.operands for key in each.reads()))

    def substituted(self, leaf: Callable[[Hashable], "Formula"]) -> "Formula":
        """Return the formula with `leaf(key)` in place of each reading."""
        if self.operator == "reading":
            return leaf(self.key)
        operands = tuple(each.substituted(leaf) for each in self.operands)
        return Formula(self.operator, operands, constant=self.constant)

    def values(self, keys: Sequence[Hashable], readings: IntArray) -> FloatArray:
        """Return its value in each row of `readings`, whose columns belong to `keys`."""
        if self.operator == "reading":
            return readings[:, keys.index(self.key)].astype(float)
        if self.operator == "constant":
            return np.full(len(readings), self.constant)
        operands = [each.values(keys, readings) for each in self.operands]
        with np.errstate(all="ignore"):
            values = _OPERATORS[self.operator](*operands).astype(float)
        if (undefined := np.flatnonzero(~np.isfinite(values))).size:
            shown = f" {self.operator} ".join(f"{each[undefined[0]]:g}" for each in operands)
            raise FockgradError(
                f"A value from `fg.measure` is {shown} at the readings "
                f"{readings[undefined[0]].tolist()}, which is not a finite number. Write it so "
                "that it is defined at every reading, such as `1 / (m + 1)`."
            )
        return values

    def text(self, names: Mapping[Hashable, str]) -> str:
        """Return it as Python would write it, given the name of each reading."""
        if not self.operands:
            return names[self.key] if self.operator == "reading" else f"{self.constant:g}"
        parts = [f"({e.text(names)})" if e.operands[1:] else e.text(names) for e in self.operands]
        return f" {self.operator} ".join(parts) if parts[1:] else self.operator + parts[0]


@dataclass(frozen=True)
class FormulaValues:
    """A formula as the `DiagonalValues` of a factor on the modes that it reads, in their order."""

    formula: Formula
    volatile: ClassVar[bool] = False

    def __call__(self, readings: IntArray) -> FloatArray:
        return self.formula.values(self.formula.reads(), readings)
