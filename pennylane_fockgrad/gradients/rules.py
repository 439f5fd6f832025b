"""Shift rules: where to evaluate a circuit, and how to weigh the results."""

from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml
from numpy.polynomial import chebyshev

from ..errors import FockgradError
from ..spectrum.frequencies import AngleSpectrum, LossPolynomial
from ..tensors import is_abstract, shape_of, to_numpy


def dirichlet_shifts(spectrum: AngleSpectrum) -> np.ndarray:
    """The 2R + 1 equidistant shifts that determine the whole curve."""
    steps = np.arange(-spectrum.n_frequencies, spectrum.n_frequencies + 1)
    return 2 * np.pi * steps / (len(steps) * spectrum.spacing)


def fourier_weights(spectrum: AngleSpectrum) -> tuple[np.ndarray, np.ndarray]:
    """The signed frequencies, and the matrix from values at `dirichlet_shifts` to coefficients."""
    frequencies = spectrum.spacing * np.arange(-spectrum.n_frequencies, spectrum.n_frequencies + 1)
    phases = np.outer(frequencies, dirichlet_shifts(spectrum))
    return frequencies, np.exp(-1j * phases) / len(frequencies)


def dirichlet_weights(spectrum: AngleSpectrum, order: int) -> np.ndarray:
    """D^(order)(-shift) at each of the `dirichlet_shifts`."""
    frequencies, matrix = fourier_weights(spectrum)
    weights = ((1j * frequencies) ** order @ matrix).real
    return (weights + (-1) ** order * weights[::-1]) / 2  # Its symmetry, to the last bit.


@lru_cache(maxsize=1024)
def _angle_rule(count: int, spacing: int, order: int, rule: str) -> tuple[np.ndarray, np.ndarray]:
    spectrum = AngleSpectrum(count, spacing, "")
    if order == 1 and rule == "modified":
        index = np.arange(2 * count)
        shifts = (2 * index + 1) * np.pi / max(2 * count, 1)
        weights = spacing * (-1.0) ** index / (4 * count * np.sin(shifts / 2) ** 2)
        shifts = shifts / spacing
    else:
        weights = dirichlet_weights(spectrum, order)
        shifts, weights = dirichlet_shifts(spectrum)[weights != 0], weights[weights != 0]
    shifts.flags.writeable = weights.flags.writeable = False
    return shifts, weights


def angle_rule(spectrum: AngleSpectrum, order: int, rule: str) -> tuple[np.ndarray, np.ndarray]:
    """Shifts and weights with f^(order)(x) = sum_k weights[k] f(x + shifts[k]).

    The "modified" rule exists at first order only; the Dirichlet rule serves all others.
    """
    return _angle_rule(spectrum.n_frequencies, spectrum.spacing, order, rule)


def _chebyshev_series(z: Any, coefficients: np.ndarray) -> Any:
    """sum_i T_i(z) coefficients[i], on a last axis, for `z` of any framework."""
    terms = [z * 0 + 1, z]
    while len(terms) < len(coefficients):
        terms.append(2 * z * terms[-1] - terms[-2])
    basis = qml.math.cast(qml.math.stack(terms[: len(coefficients)], axis=-1), "float64")
    return qml.math.tensordot(basis, qml.math.convert_like(coefficients, basis), axes=1)


def transmission_rule(
    spectrum: LossPolynomial, order: int, value: Any, conditioned: bool
) -> tuple[np.ndarray, Any]:
    """Transmissions and weights with f^(order)(value) = sum_k weights[k] f(transmissions[k]).

    The result is a polynomial in t or sqrt(t), interpolated at Chebyshev nodes that a lab can
    set. Both arrays have the shape of `value` and one more axis. The weights are differentiable.
    """
    root = spectrum.in_amplitude
    number = None if is_abstract(value) else to_numpy(value).astype(float)
    if spectrum.degree == 0:
        return (np.zeros((*shape_of(value), 0)),) * 2
    if root and (number is None or not number.all()):
        raise FockgradError(
            f"Loss: `transmission` is {'traced' if number is None else 0}, and here the result "
            "depends on its square root, whose slope at 0 is infinite. Start it above 0, or "
            "use `diff_method='gpsr'` on a value that stays above 0."
        )
    top = np.ones(shape_of(value))
    if conditioned and number is not None:
        # A success probability falls as a power of t. Distant nodes would drown it in rounding.
        top = np.where(number > 0, np.minimum(2 * number, 1.0), 1.0)
    nodes = chebyshev.chebpts1(spectrum.degree + 1)
    inverse = np.linalg.inv(chebyshev.chebvander(nodes, spectrum.degree))
    variable, span = (qml.math.sqrt(value), np.sqrt(top)) if root else (value, top)
    points = (span[..., None] * (nodes + 1) / 2) ** (2 if root else 1)

    chain = {order: 1.0}  # {j: a}: the derivative is sum_j a u^(j - 2 order) p^(j)(u), u = sqrt(t).
    if root:
        chain = {0: 1.0}
        for k in range(order):
            chain = {
                j: (chain.get(j, 0.0) * (j - 2 * k) + chain.get(j - 1, 0.0)) / 2
                for j in range(1, k + 2)
            }
    stretch = qml.math.convert_like(2 / span, variable)
    weights = 0
    for j, factor in chain.items():
        factor = factor * stretch**j * (variable ** (j - 2 * order) if root else 1)
        series = _chebyshev_series(variable * stretch - 1, chebyshev.chebder(inverse, j))
        weights = weights + qml.math.expand_dims(factor, -1) * series
    return points, weights
