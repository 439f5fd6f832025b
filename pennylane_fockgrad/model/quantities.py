"""What a run can be asked for. Each is unnormalised: a discarded run counts as 0.

So every quantity is linear in the state, which is what shift rules need. An operator is a sum of
(term, coefficient), and a term is a product of the factors in `factors.py`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .arrays import FloatArray
from .factors import Factor, SumFactor, Term

Operator = tuple[tuple[Term, complex], ...]

IDENTITY: Operator = (((), 1.0),)

#: Terms with coefficients beyond this lose too many digits if their products cancel.
LARGE_COEFFICIENT = 1e3


class _OfOutcomes:
    """A quantity that holds no operator."""

    pairs: ClassVar[tuple[tuple[Operator, Operator], ...]] = ()
    factors: ClassVar[tuple[Factor, ...]] = ()
    n_terms = 1
    may_cancel = False


@dataclass(frozen=True)
class Distribution(_OfOutcomes):
    """The probability of each outcome on `modes`."""

    modes: tuple[int, ...]
    diagonal = True


@dataclass(frozen=True)
class Tally(Distribution):
    """How many kept runs gave each outcome on `modes`. It needs no row for each shot."""


@dataclass(frozen=True)
class Amplitudes(_OfOutcomes):
    """The real and imaginary part of each outcome's amplitude, in turn."""

    modes: tuple[int, ...]
    diagonal = False


@dataclass(frozen=True)
class Samples(_OfOutcomes):
    """The readings of `shots` runs, flattened; -1 where a run was discarded or not made.

    With no modes, one column still says which were kept.
    """

    modes: tuple[int, ...]
    shots: int
    diagonal = True


@dataclass(frozen=True)
class Means:
    """Re <A B> for each pair (A, B) of operators."""

    pairs: tuple[tuple[Operator, Operator], ...]

    @property
    def factors(self) -> Iterator[Factor]:
        """The factors of all the terms."""
        operators = {id(operator): operator for pair in self.pairs for operator in pair}
        return (factor for each in operators.values() for term, _ in each for factor in term)

    @property
    def modes(self) -> tuple[int, ...]:
        """The modes that any factor reads."""
        return tuple(sorted({mode for factor in self.factors for mode in factor.modes}))

    @property
    def diagonal(self) -> bool:
        """Whether photon counting can measure them all."""
        return all(factor.diagonal for factor in self.factors)

    @property
    def n_terms(self) -> int:
        """The number of terms, once the products are multiplied out."""
        return sum(len(left) * len(right) for left, right in self.pairs)

    @property
    def may_cancel(self) -> bool:
        """Whether multiplying out its products could cost many digits."""
        squared = {id(left): left for left, right in self.pairs if right != IDENTITY}
        for operator in squared.values():
            weights = [coefficient.real for _, coefficient in operator]
            if min(weights) < 0 < max(weights) and max(map(abs, weights)) > LARGE_COEFFICIENT:
                return True
        return any(isinstance(factor, SumFactor) for factor in self.factors)

    def terms(self) -> Iterator[tuple[int, Term, float]]:
        """Yield (pair, term, coefficient) of diagonal operators, with products multiplied out."""
        for index, (left, right) in enumerate(self.pairs):
            for first, x in left:
                for second, y in right:
                    yield index, first + second, (x * y).real


Quantity = Distribution | Amplitudes | Samples | Means

SUCCESS = Means(((IDENTITY, IDENTITY),))


def scaling_power(quantity: Quantity) -> float:
    """Return the power of a probability that `quantity` scales as: 1, or 1/2 for amplitudes."""
    return 0.5 if isinstance(quantity, Amplitudes) else 1.0


def rescaled(
    quantities: Sequence[Quantity], arrays: Sequence[FloatArray], logs: FloatArray
) -> tuple[FloatArray, ...]:
    """Multiply the probabilities behind each quantity by exp(`logs`), along the first axis."""
    pairs = zip(quantities, arrays)
    return tuple((array.T * np.exp(scaling_power(each) * logs)).T for each, array in pairs)
