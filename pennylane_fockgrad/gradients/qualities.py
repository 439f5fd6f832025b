"""Derivatives in the qualities of a source, by interpolation between other values of them.

A photon is emitted with probability b, is in the common state with probability v, and brings a
second one with probability p. A result is linear in each of these for each photon, and so a
polynomial in them of degree n. The qualities are V = v^2, the brightness b, and g2, with
g2 b = 2p / (1 + p)^2. So p moves with both of the last two. For either one, call it x, put
u = x (1 + p)^2, which is proportional to p. A result is then a polynomial of degree n in the u of
g2, and one of degree 2n in the u of the brightness, divided by (1 + p)^(2n).

Each function returns nodes, of shape (samples, circuits), and the weights of one derivative.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
from autograd.differential_operators import deriv
from numpy.polynomial import chebyshev

from ..errors import FockgradError
from ..model.arrays import FloatArray
from ..model.circuit import Circuit
from ..model.sources import MAX_QUALITY, Drive, second_photon

#: Exact results are interpolated from 0 to twice the value, but at least to this. Distant nodes
#: would drown a rare outcome in rounding, and close ones would drown the slope of a common one.
_LEAST_SPAN = {"g2": 0.05, "brightness": 1e-6}


def _nodes(degree: int) -> FloatArray:
    """Return the Chebyshev nodes of a polynomial on [0, 1]."""
    return (chebyshev.chebpts1(degree + 1) + 1) / 2


def _cardinal(degree: int) -> FloatArray:
    """Return, as columns, the Chebyshev series that are 1 at one node and 0 at the others."""
    return np.linalg.inv(chebyshev.chebvander(2 * _nodes(degree) - 1, degree))


def _series(t: FloatArray, coefficients: FloatArray) -> FloatArray:
    """Evaluate columns of Chebyshev series on [0, 1] at a column `t`, which autograd may trace."""
    terms = [0 * t + 1, 2 * t - 1]
    while len(terms) < len(coefficients):
        terms.append(2 * terms[1] * terms[-1] - terms[-2])
    return anp.dot(anp.concatenate(terms[: len(coefficients)], axis=1), coefficients)


def _derived(
    function: Callable[..., FloatArray], order: int, argument: int = 0
) -> Callable[..., FloatArray]:
    for _ in range(order):
        function = deriv(function, argument)
    return function


class QualityRules(NamedTuple):
    """The rules for the qualities of one `FockState`.

    Attributes:
        drive: Where its qualities come from.
        alone: Whether it is the only source of photons that can interfere.
        parameters: The parameter vectors.
        narrow: The qualities whose nodes stay near their value. Shots want them far apart.
    """

    drive: Drive
    alone: bool
    parameters: FloatArray
    narrow: tuple[str, ...]

    @classmethod
    def of(
        cls, circuit: Circuit, index: int, parameters: FloatArray, sampled: bool
    ) -> "QualityRules":
        """Return the rules of the source that has the parameter at `index`."""
        drives = (source.drive for source in circuit.sources if source.drive)
        drive = next(each for each in drives if index in dict(each.indices).values())
        alone = all(s.drive == drive or not s.p_indistinguishable for s in circuit.sources)
        narrow = ("brightness",) * circuit.conditioned if sampled else ("g2", "brightness")
        return cls(drive, alone, parameters, narrow)

    def name(self, index: int) -> str:
        """Return the name of the quality at a parameter index."""
        return next(name for name, own in self.drive.indices if own == index)

    def _value(self, name: str) -> FloatArray:
        return self.drive.values(name, self.parameters)[:, None]

    def _span(self, name: str) -> FloatArray:
        value, top = self._value(name), MAX_QUALITY[name]
        if name not in self.narrow:
            return np.full(value.shape, top)
        return np.clip(2 * value, _LEAST_SPAN[name], top)

    def _check_finite(self) -> None:
        if (self._value("g2") * self._value("brightness") == 0.5).any():
            raise FockgradError(
                "FockState: `g2` is 0.5 and `brightness` is 1, where the chance of a second photon "
                "has an infinite slope in both. Keep `g2` below 0.5."
            )

    def single(self, name: str, degree: int, order: int) -> tuple[FloatArray, FloatArray]:
        """Return the rule of a derivative in one quality."""
        if name == "indistinguishability":
            return self._visibility(degree, order)
        self._check_finite()
        other = self._value("brightness" if name == "g2" else "g2")
        # A g2 that is a parameter may be 0 in some samples only, or be unknown as yet.
        power = 2 * degree if name == "brightness" and self.drive.constants.g2 else 0
        degree, span = max(degree, power), self._span(name)
        top = span * (1 + second_photon(span, other)) ** 2
        growth = 1 + other * top * _nodes(degree) / 2  # This is 1 + p at the nodes.

        def weights(x: FloatArray) -> FloatArray:
            own = 1 + second_photon(x, other)
            return _series(x * own**2 / top, _cardinal(degree)) * (growth / own) ** power

        return top * _nodes(degree) / growth**2, _derived(weights, order)(self._value(name))

    def _visibility(self, degree: int, order: int) -> tuple[FloatArray, FloatArray]:
        value, cardinal = self._value("indistinguishability"), _cardinal(degree)
        nodes = np.tile(_nodes(degree) ** 2, (len(value), 1))
        if self.alone and order == 1:
            # One photon in the common state has none to interfere with. So no result has a term
            # linear in v, and its slope in v can be divided by 2v as a polynomial.
            slopes = chebyshev.chebder(cardinal, scl=2).T
            quotients = [chebyshev.chebdiv(slope, [1, 1])[0] for slope in slopes]
            at = 2 * np.sqrt(value[:, 0]) - 1
            return nodes, np.transpose([chebyshev.chebval(at, each) for each in quotients])
        if not value.all():
            raise FockgradError(
                "FockState: `indistinguishability` is 0, and here the result depends on its square "
                "root, so that this derivative can be infinite. Start it above 0."
            )
        return nodes, _derived(lambda x: _series(x**0.5, cardinal), order)(value)

    def joint(self, degree: int, orders: Mapping[str, int]) -> tuple[FloatArray, FloatArray]:
        """Return the rule of a derivative in both g2 and the brightness, on a grid in p and b.

        Its nodes have a last axis for those two qualities.
        """
        self._check_finite()
        g2, brightness = self._value("g2"), self._value("brightness")
        b_top, cardinal = self._span("brightness"), _cardinal(degree)
        p_top = second_photon(self._span("g2"), b_top)
        first, second = np.indices((degree + 1, degree + 1)).reshape(2, -1)
        p, b = p_top * _nodes(degree)[first], b_top * _nodes(degree)[second]

        def weights(g2: FloatArray, brightness: FloatArray) -> FloatArray:
            along_p = _series(second_photon(g2, brightness) / p_top, cardinal[:, first])
            return along_p * _series(brightness / b_top, cardinal[:, second])

        derivative = _derived(_derived(weights, orders["g2"], 0), orders["brightness"], 1)
        return np.stack([2 * p / (1 + p) ** 2 / b, b], axis=2), derivative(g2, brightness)
