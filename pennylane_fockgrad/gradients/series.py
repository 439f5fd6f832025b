"""The curve of a result against one parameter, as `fg.fourier_series` returns it.

A result that is linear in the state is a finite Fourier series in each angle, and so is a variance.
A heralded result is a ratio of two such series.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ..errors import FockgradError, LimitError
from ..model.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from .checks import SLOPE_TOLERANCE, shift_error
from .shift.chain_rule import ChainRule


def check_order(order: object, least: int) -> int:
    """Return `order` as the order of a derivative."""
    if not isinstance(order, int | np.integer) or order < least:
        raise FockgradError(f"`order` must be an integer of at least {least}, but got {order!r}.")
    return int(order)


@dataclass(frozen=True, eq=False)
class FourierSeries:
    """The whole curve of a result against one angle. Call it to get values, with no more circuits.

    The curve is f(x) = sum_k coefficients[k] exp(i frequencies[k] x), where x is the gate's
    parameter itself.

    Attributes:
        label: The parameter, as in `shift_plan`.
        frequencies: From the most negative to the most positive.
        coefficients: Complex, with shape (frequencies, *result shape).
        points: The values of x at which circuits ran.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock"))
        ... def photons(theta):
        ...     fg.FockState([1, 0], wires=[0, 1])
        ...     fg.Beamsplitter(theta, 0.0, wires=[0, 1])
        ...     return qml.expval(fg.Number(0))
        >>> (series,) = fg.fourier_series(photons)(0.3)  # cos(theta)^2
        >>> series.frequencies, series.coefficients.real.round(6)
        (array([-2,  0,  2]), array([0.25, 0.5 , 0.25]))
        >>> series([0, np.pi / 4]).round(6)
        array([1. , 0.5])
    """

    label: str
    frequencies: IntArray
    coefficients: ComplexArray
    points: FloatArray

    def __call__(self, x: ArrayLike) -> FloatArray:
        """Return the curve at a number or an array `x`, with shape (*x's shape, *result shape)."""
        waves = np.exp(1j * np.multiply.outer(np.asarray(x, dtype=float), self.frequencies))
        return np.tensordot(waves, self.coefficients, axes=1).real[()]

    def derivative(self, order: int = 1) -> "FourierSeries":
        """Differentiate the curve, which multiplies each coefficient by (i frequency)^order.

        Args:
            order: The order of the derivative, from 0.

        Returns:
            The series of that derivative, on the same frequencies.

        Examples:
            >>> @qml.qnode(qml.device("fockgrad.fock"))
            ... def photons(theta):
            ...     fg.FockState([1, 0], wires=[0, 1])
            ...     fg.Beamsplitter(theta, 0.0, wires=[0, 1])
            ...     return qml.expval(fg.Number(0))
            >>> (series,) = fg.fourier_series(photons)(0.3)  # cos(theta)^2
            >>> print(series.derivative(2)(0.0).round(6))
            -2.0
        """
        factors = (1j * self.frequencies) ** check_order(order, 0)
        return replace(self, coefficients=(self.coefficients.T * factors).T)


def variance_series(square: FourierSeries, mean: FourierSeries) -> FourierSeries:
    """Return the series of <O^2> - <O>^2, from series on the same frequencies."""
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

    _chain_rule: ChainRule
    _series: Sequence[FourierSeries]
    _measurement: int
    _order: int = 0

    @property
    def numerator(self) -> FourierSeries:
        """The series of the result times the success probability.

        For a variance the result is <O^2>, where O may have lost a large constant.
        """
        series, offset = self._series[self._measurement], self._offset
        if not offset:
            return series
        added = offset * self.denominator.coefficients
        return replace(series, coefficients=series.coefficients + added)

    @property
    def _offset(self) -> float:
        return self._chain_rule.offsets[self._measurement]

    @property
    def denominator(self) -> FourierSeries:
        """The series of the success probability."""
        return self._series[self._chain_rule.success_position]

    @property
    def label(self) -> str:
        """The parameter, as in `shift_plan`."""
        return self.numerator.label

    @property
    def points(self) -> FloatArray:
        """The values at which circuits ran."""
        return self.numerator.points

    @property
    def frequencies(self) -> IntArray:
        """Those of the numerator and the denominator."""
        return self.numerator.frequencies

    @property
    def coefficients(self) -> NoReturn:
        """A ratio has no finite list of coefficients."""
        raise FockgradError(
            "A heralded result is a ratio, with no finite Fourier series. Use the coefficients of "
            "its `.numerator` and `.denominator`."
        )

    def defined_at(self, x: ArrayLike) -> BoolArray:
        """Say at which of `x` the success probability stands clear of its rounding error."""
        success, largest = self.denominator(x), np.abs(self.denominator.coefficients).sum(axis=0)
        with np.errstate(all="ignore"):
            error = shift_error(largest / success, self._order + 1)
        return (success > 0) & (error <= SLOPE_TOLERANCE)

    def __call__(self, x: ArrayLike) -> FloatArray:
        """Return the curve at a number or an array `x`, with shape (*x's shape, *result shape)."""
        if not np.all(self.defined_at(x)):
            raise LimitError(
                f"The heralds have no measurable chance at some of `x` = {x!s}: it is lost in the "
                "rounding of their series, so the curve is undefined there. Evaluate it where its "
                "`.denominator` is larger, or call the QNode itself."
            )
        orders = range(self._order + 1)
        jets = [[series.derivative(k)(x) for k in orders] for series in self._series]
        value = self._chain_rule.derivative(jets)[self._measurement]
        return value if self._order else value + self._offset

    def derivative(self, order: int = 1) -> "ConditionalCurve":
        """Return the curve of the derivative of that order."""
        return replace(self, _order=self._order + check_order(order, 0))
