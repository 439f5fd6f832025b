"""The curve of a result against one parameter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from ..errors import FockgradError
from .checks import MAX_GAIN
from .shift.chain_rule import Pieces


def check_order(order: Any, least: int) -> int:
    """Return `order` as the order of a derivative."""
    if not isinstance(order, int | np.integer) or order < least:
        raise FockgradError(f"`order` must be an integer of at least {least}, but got {order!r}.")
    return int(order)


@dataclass(frozen=True, eq=False)
class FourierSeries:
    """f(x) = sum_k coefficients[k] exp(i frequencies[k] x), x being the gate's parameter itself.

    Call it with a number or an array of them.

    Attributes:
        label: The parameter, as in `shift_plan`.
        frequencies: From the most negative to the most positive.
        coefficients: Complex, with the result's own axes after the first.
        points: The values of x at which circuits ran.
    """

    label: str
    frequencies: np.ndarray
    coefficients: np.ndarray
    points: np.ndarray

    def __call__(self, x: Any) -> Any:
        waves = np.exp(1j * np.multiply.outer(np.asarray(x, dtype=float), self.frequencies))
        return np.tensordot(waves, self.coefficients, axes=1).real[()]

    def derivative(self, order: int = 1) -> "FourierSeries":
        """The series of the derivative of that order."""
        factors = (1j * self.frequencies) ** check_order(order, 0)
        return replace(self, coefficients=(self.coefficients.T * factors).T)


def variance_series(square: FourierSeries, mean: FourierSeries) -> FourierSeries:
    """<O^2> - <O>^2, from series on the same frequencies."""
    count = len(mean.frequencies)
    coefficients = np.zeros((2 * count - 1, *mean.coefficients.shape[1:]), dtype=complex)
    coefficients[count // 2 : count // 2 + count] = square.coefficients
    for k in range(count):
        coefficients[k : k + count] -= mean.coefficients[k] * mean.coefficients
    frequencies = np.unique(np.add.outer(mean.frequencies, mean.frequencies))
    return replace(square, frequencies=frequencies, coefficients=coefficients)


@dataclass(frozen=True, eq=False)
class ConditionalCurve:
    """A heralded result against one parameter. It is a ratio of two series, and so is not one."""

    _pieces: Pieces
    _series: Sequence[FourierSeries]
    _measurement: int
    _order: int = 0

    @property
    def numerator(self) -> FourierSeries:
        """The series of the result times the success probability; of <O^2>, for a variance."""
        return self._series[self._measurement]

    @property
    def denominator(self) -> FourierSeries:
        """The series of the success probability."""
        return self._series[-1]

    @property
    def label(self) -> str:
        """The parameter, as in `shift_plan`."""
        return self.numerator.label

    @property
    def points(self) -> np.ndarray:
        """The values at which circuits ran."""
        return self.numerator.points

    @property
    def frequencies(self) -> np.ndarray:
        """Those of the numerator and the denominator."""
        return self.numerator.frequencies

    @property
    def coefficients(self) -> NoReturn:
        """A ratio has no finite list of coefficients."""
        raise FockgradError(
            "A heralded result is a ratio, with no finite Fourier series. Use the coefficients of "
            "its `.numerator` and `.denominator`."
        )

    def __call__(self, x: Any) -> Any:
        floor = np.abs(self.denominator.coefficients).sum(axis=0) / MAX_GAIN
        if np.any(self.denominator(x) <= floor):
            raise FockgradError(
                f"The heralds have no measurable chance at some of `x` = {x}, so the curve is "
                "undefined there. Evaluate it where its `.denominator` is positive."
            )
        orders = range(self._order + 1)
        jets = [[series.derivative(k)(x) for k in orders] for series in self._series]
        return self._pieces.derivative(jets)[self._measurement]

    def derivative(self, order: int = 1) -> "ConditionalCurve":
        """The curve of the derivative of that order."""
        return replace(self, _order=self._order + check_order(order, 0))
