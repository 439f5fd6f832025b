"""Centring the operators of a variance, where <O^2> - <O>^2 would cancel.

Taking a constant from an operator changes no variance, and none of its derivatives. So once a first
run has found a large mean, the circuit and all its shifted copies measure the operator less that.
"""

from math import isqrt

import numpy as np

from ..gradients.checks import VALUE_TOLERANCE, check_variance
from ..model.arrays import FloatArray
from ..model.backend import ROUNDING
from ..model.quantities import IDENTITY, Means, Quantity
from .function import CircuitFunction
from .outputs import Outputs
from .results import variant_slices


def _moments(values: FloatArray, success: FloatArray | None) -> tuple[FloatArray, FloatArray]:
    """Return the means and the variances of the operators, each of shape (runs, operators)."""
    if success is not None:
        values = values / np.where(success > 0, success, 1.0)
    values = values.reshape(-1, values.shape[-1])
    count = isqrt(values.shape[1])  # The means, and then a square of products.
    means = values[:, :count]
    return means, values[:, count :: count + 1] - means**2


def centred(function: CircuitFunction, outputs: Outputs) -> tuple[Quantity, ...]:
    """Return the quantities to measure instead, or the function's own if their variances hold."""
    quantities = list(function.quantities)
    for position in function.variance_positions:
        if function.means[position].variants:  # Each would need a centre of its own.
            continue
        means, variances = _moments(outputs.values[position], outputs.success)
        spoilt = ROUNDING * means**2 > VALUE_TOLERANCE * np.maximum(variances, 1)
        if spoilt.any():
            centres = means[spoilt.argmax(axis=0), range(means.shape[1])] * spoilt.any(axis=0)
            operators = [
                (*operator, ((), -centre)) if centre else operator
                for (operator, _), centre in zip(quantities[position].pairs, centres.tolist())
            ]
            products = [(left, right) for left in operators for right in operators]
            quantities[position] = Means((*((each, IDENTITY) for each in operators), *products))
    return tuple(quantities)


def check_variances(function: CircuitFunction, outputs: Outputs) -> None:
    """Refuse a variance that still drowns in the rounding of its squared mean."""
    for position in function.variance_positions:
        for part in variant_slices(function.means[position]):
            means, variances = _moments(outputs.values[position][..., part], outputs.success)
            for mean, variance in zip(means.T, variances.T):
                check_variance(mean, variance, sampled=bool(function.shots))
