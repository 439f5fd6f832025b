"""Shift rules: at which values of one parameter to run a circuit, and how to weigh the results.

Results are a short Fourier series in an angle, and a polynomial in a transmission, so a few values
fix every derivative exactly. `choose_rule` is the one place that decides which rule is used.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pennylane as qml
from numpy.polynomial import chebyshev

from ..errors import FockgradError
from ..model.arrays import ComplexArray, FloatArray, IntArray
from ..model.backend import LEAST_TRANSMISSION
from ..spectrum.frequencies import (
    AmplitudeForm,
    AngleSpectrum,
    LossPolynomial,
    QualityPolynomial,
    Spectrum,
)
from ..tensors import Tensor, is_abstract, shape_of, to_numpy
from .options import Options
from .qualities import QualityRules
from .request import PlanRequest
from .tolerance.truncation import Truncation


class Rule(NamedTuple):
    """Weighted sums of a result f over values of one parameter x: sum_k weights[k] f(point k).

    The first axis of each array has length 1 if all samples of a batch share the rule.

    Attributes:
        nodes: Shape (samples, circuits). They are shifts, which are added to x.
        weights: Shape (samples, sums, circuits).
        absolute: Whether the nodes are instead the values that x takes.
        error_bound: The most by which a sum can differ from the derivative, for an observable with
            values in [-1, 1]. It is 0 for an exact rule.
    """

    nodes: FloatArray
    weights: Tensor
    absolute: bool = False
    error_bound: float = 0.0


class RuleContext(NamedTuple):
    """Everything on which the choice of a rule may depend.

    Attributes:
        request: The circuit and its measurements.
        options: The user's options.
        spectra: The spectrum of each parameter that is differentiated, by parameter index.
        parameters: Shape (batch, n_parameters), with NaN where `jax.jit` has no numbers yet.
        tensors: The user's own scalars, by parameter index, where weights that depend on them are
            to stay differentiable.
        truncations: What a tolerance makes of each rule. Only first derivatives may have any.
    """

    request: PlanRequest
    options: Options
    spectra: Mapping[int, Spectrum]
    parameters: FloatArray
    tensors: Mapping[int, Tensor]
    truncations: Mapping[int, Truncation]


def choose_rule(context: RuleContext, index: int, orders: tuple[int, ...]) -> Rule:
    """Return the rule whose sums are the derivatives of these `orders` in parameter `index`."""
    spectrum = context.spectra[index]
    if isinstance(spectrum, QualityPolynomial) and spectrum.varies:
        rules = quality_rules(context, index)
        found = [rules.single(rules.name(index), spectrum.degree, order) for order in orders]
        return Rule(found[0][0], np.stack([sums for _, sums in found], axis=1), absolute=True)
    if isinstance(spectrum, AmplitudeForm):
        return _quadratic_rule(orders)
    if isinstance(spectrum, LossPolynomial):
        value = context.tensors.get(index, context.parameters[:, index])
        return _transmission_rule(spectrum, orders, value, context.request.circuit.conditioned)
    n_frequencies, error_bound = spectrum.n_frequencies, 0.0
    if (cut := context.truncations.get(index)) and cut.n_frequencies is not None:
        n_frequencies, error_bound = cut.n_frequencies, cut.error_bound
    if orders == (1,) and context.options.rule == "modified":
        rule = modified_rule(n_frequencies, spectrum.spacing)
    else:
        rule = _dirichlet_rule(n_frequencies, spectrum.spacing, orders)
    return rule._replace(error_bound=error_bound) if error_bound else rule


def quality_rules(context: RuleContext, index: int) -> QualityRules:
    """Return the rules of the source whose quality is the parameter `index`."""
    request, options = context.request, context.options
    sampled = bool(request.shots or options.shots_per_parameter or options.shots_per_gradient)
    return QualityRules.of(request.circuit, index, context.parameters, sampled)


def signed_frequencies(spectrum: AngleSpectrum) -> IntArray:
    """Return the 2R + 1 frequencies of an angle, from the most negative up."""
    return spectrum.spacing * np.arange(-spectrum.n_frequencies, spectrum.n_frequencies + 1)


def fourier_rule(spectrum: AngleSpectrum) -> Rule:
    """Return the rule whose sums are the Fourier coefficients of the result in the shift."""
    return _shared_rule(*_fourier_transform(spectrum))


def _shared_rule(shifts: FloatArray, weights: FloatArray | ComplexArray) -> Rule:
    """Return a rule for all samples. It is read-only, since caches and plans hand it out."""
    shifts.flags.writeable = weights.flags.writeable = False
    return Rule(shifts[None], weights[None])


def _fourier_transform(spectrum: AngleSpectrum) -> tuple[FloatArray, ComplexArray]:
    """Return 2R + 1 equidistant shifts, and the matrix from results there to coefficients."""
    steps = np.arange(-spectrum.n_frequencies, spectrum.n_frequencies + 1)
    shifts = 2 * np.pi * steps / (len(steps) * spectrum.spacing)
    return shifts, np.exp(-1j * np.outer(signed_frequencies(spectrum), shifts)) / len(steps)


@lru_cache(maxsize=1024)
def modified_rule(n_frequencies: int, spacing: int) -> Rule:
    """Return the first derivative from 2R shifts, with the least variance of any rule."""
    k = np.arange(2 * n_frequencies)
    shifts = (2 * k + 1) * np.pi / max(2 * n_frequencies, 1)
    weights = spacing * (-1.0) ** k / (4 * n_frequencies * np.sin(shifts / 2) ** 2)
    return _shared_rule(shifts / spacing, weights[None])


@lru_cache(maxsize=1024)
def _dirichlet_rule(n_frequencies: int, spacing: int, orders: tuple[int, ...]) -> Rule:
    """Return any derivatives from at most 2R + 1 shifts, weighted by the Dirichlet kernel's."""
    spectrum = AngleSpectrum(n_frequencies, spacing, "")
    shifts, transform = _fourier_transform(spectrum)
    sums = []
    for order in orders:
        row = ((1j * signed_frequencies(spectrum)) ** order @ transform).real
        sums.append((row + (-1) ** order * row[::-1]) / 2)  # Its symmetry, to the last bit.
    weights = np.array(sums)
    used = weights.any(axis=0)
    return _shared_rule(shifts[used], weights[:, used])


@lru_cache(maxsize=16)
def _quadratic_rule(orders: tuple[int, ...]) -> Rule:
    """Return the derivatives of a quadratic, by central differences, which are exact for it.

    For an amplitude, a step of 1 gives shots about their least variance.
    """
    differences = {1: [-0.5, 0.0, 0.5], 2: [1.0, -2.0, 1.0]}
    weights = np.array([differences.get(order, [0.0] * 3) for order in orders])
    used = weights.any(axis=0)
    return _shared_rule(np.array([-1.0, 0.0, 1.0])[used], weights[:, used])


def _chebyshev_series(z: Tensor, coefficients: FloatArray) -> Tensor:
    """Return sum_i T_i(z) coefficients[i], on a last axis, for `z` of any framework."""
    terms = [z * 0 + 1, z]
    while len(terms) < len(coefficients):
        terms.append(2 * z * terms[-1] - terms[-2])
    basis = qml.math.cast(qml.math.stack(terms[: len(coefficients)], axis=-1), "float64")
    return qml.math.tensordot(basis, qml.math.convert_like(coefficients, basis), axes=1)


def _root_chain_rule(order: int) -> dict[int, float]:
    """Return {j: a} with (d/dt)^order p(u) = sum_j a u^(j - 2 order) p^(j)(u), for u = sqrt(t)."""
    chain = {0: 1.0}
    for k in range(order):
        chain = {
            j: (chain.get(j, 0.0) * (j - 2 * k) + chain.get(j - 1, 0.0)) / 2
            for j in range(1, k + 2)
        }
    return chain


def _transmission_rule(
    spectrum: LossPolynomial, orders: Sequence[int], value: Tensor, conditioned: bool
) -> Rule:
    """Return derivatives in a transmission, from Chebyshev nodes that a lab can set.

    The result is a polynomial in t or sqrt(t), which the nodes interpolate. `value` is a scalar or
    has one entry for each sample, and the weights are differentiable in it.
    """
    root = spectrum.in_amplitude
    number = None if is_abstract(value) else to_numpy(value).astype(float)
    if not spectrum.varies:
        return Rule(np.zeros((1, 0)), np.zeros((1, len(orders), 0)), absolute=True)
    if root and (number is None or not number.all()):
        raise FockgradError(
            f"Loss: `transmission` is {'traced' if number is None else 0}, and here the result "
            "depends on its square root, whose slope at 0 is infinite. Start it above 0, or "
            "use `diff_method='gpsr'` on a value that stays above 0."
        )
    top = np.ones(shape_of(value))
    if conditioned and number is not None:
        # A success probability falls as a power of t. Distant nodes would drown it in rounding.
        # Near nodes magnify rounding by 1 / t, so a tiny t is served only if the success stays up.
        top = np.where(number >= LEAST_TRANSMISSION, np.minimum(2 * number, 1.0), 1.0)
    nodes = chebyshev.chebpts1(spectrum.degree + 1)
    inverse = np.linalg.inv(chebyshev.chebvander(nodes, spectrum.degree))
    variable, span = (qml.math.sqrt(value), np.sqrt(top)) if root else (value, top)
    points = (span[..., None] * (nodes + 1) / 2) ** (2 if root else 1)
    stretch = qml.math.convert_like(2 / span, variable)

    def weights(order: int) -> Tensor:
        total = 0
        for j, factor in (_root_chain_rule(order) if root else {order: 1.0}).items():
            scale = factor * stretch**j * (variable ** (j - 2 * order) if root else 1)
            series = _chebyshev_series(variable * stretch - 1, chebyshev.chebder(inverse, j))
            total = total + qml.math.expand_dims(scale, -1) * series
        return qml.math.reshape(total, (-1, len(nodes)))

    sums = qml.math.stack([weights(order) for order in orders], axis=1)
    return Rule(points.reshape(-1, len(nodes)), sums, absolute=True)
