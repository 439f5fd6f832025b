"""Keeping observables in a form that does not cancel.

Multiplied out, (n - 5)^16 is a sum of terms up to 1e18 that must add up to 0 at n = 5. Where that
can happen, a sum stays whole, as one factor. A trainable coefficient c then enters as its present
value c0, and as c - c0 outside the factor, which is 0 but carries every derivative.
"""

from collections import defaultdict
from collections.abc import Sequence
from math import inf, prod
from typing import TypeAlias

from ..errors import LimitError
from ..model.factors import Factor, SumFactor, TableFactor, Term, is_diagonal
from ..model.quantities import LARGE_COEFFICIENT
from ..tensors import Tensor, is_abstract, is_traced, to_numpy

#: A coefficient is a number, or a tensor of the user's framework while it is being trained.
Polynomial: TypeAlias = dict[Term, Tensor]

# The size that the terms of a product may reach. Under jit, no sum can be kept whole.
_MAX_GROWTH, _MAX_TRACED_GROWTH = 1e6, 1e11

# A constant this many times the rest of an observable is added to the result afterwards.
_DOMINANT = 100


def _magnitude(coefficient: Tensor, unknown: float = 1.0) -> float:
    if isinstance(coefficient, float):
        return abs(coefficient)
    return unknown if is_abstract(coefficient) else float(abs(to_numpy(coefficient)))


def _bound(polynomial: Polynomial, photons: int, table: float = 1.0) -> float:
    """Return roughly how large its terms can get, if a function of readings is `table` at most."""

    def of(factor: Factor) -> float:
        if isinstance(factor, SumFactor):
            return _bound(dict(factor.terms), photons, table)
        if isinstance(factor, TableFactor):
            return table
        return photons if factor.counts or not factor.diagonal else 1.0

    total, by_degree = 0.0, defaultdict[int, float](float)
    for term, coefficient in polynomial.items():
        size = _magnitude(coefficient, 1.0 if term else photons)
        size = size and prod(map(of, term), start=size)
        if all(factor.counts for factor in term):  # These share the photons.
            by_degree[len(term)] = max(by_degree[len(term)], size)
        else:
            total += size
    return total + sum(by_degree.values())


def _whole(polynomial: Polynomial) -> Polynomial:
    """Return a real, diagonal sum as one factor. Any other polynomial stays as it is."""
    if len(polynomial) < 2 or any(map(is_abstract, polynomial.values())):
        return polynomial
    numbers = {term: complex(to_numpy(coefficient)) for term, coefficient in polynomial.items()}
    if not all(is_diagonal(term) and not number.imag for term, number in numbers.items()):
        return polynomial
    modes = tuple(sorted({mode for term in polynomial for f in term for mode in f.modes}))
    factor = SumFactor(modes, tuple((term, number.real) for term, number in numbers.items()))
    changes = {term: c - numbers[term].real for term, c in polynomial.items() if is_traced(c)}
    return {(factor,): 1.0, **changes}


def _may_be_negative(polynomial: Polynomial) -> bool:
    return any(
        is_abstract(c) or not all(f.counts for f in term) or to_numpy(c).real < 0
        for term, c in polynomial.items()
    )


def safe_to_multiply(parts: Sequence[Polynomial], photons: int) -> Sequence[Polynomial]:
    """Return the factors of a product, with their sums kept whole if multiplying out could cancel.

    Raises:
        LimitError: if it could cancel badly, and `jax.jit` hides the coefficients.
    """
    sums = [part for part in parts if len(part) > 1]
    if len(sums) < 2:
        return parts
    scales = (min(max(map(_magnitude, part.values())), 1.0) or 1.0 for part in sums)
    growth = prod(_bound(part, photons) / scale for part, scale in zip(sums, scales))
    if growth <= _MAX_GROWTH or not any(map(_may_be_negative, sums)):
        return parts
    hidden = [part for part in sums if any(map(is_abstract, part.values()))]
    if len(hidden) > 1 and growth > _MAX_TRACED_GROWTH:
        raise LimitError(
            f"Under `jax.jit` and `jax.vmap`, an `observable` with traced coefficients is "
            f"multiplied out, and the terms of this one may reach {growth:.0e} and cancel. Call it "
            "outside them, or weigh `qml.probs` by its values outside the QNode."
        )
    return list(map(_whole, parts))


def split_offset(polynomial: Polynomial, photons: int, variance: bool) -> tuple[Polynomial, Tensor]:
    """Return the observable that an engine measures, and the constant that is left out of it.

    That is 0, unless a constant would swamp the digits of a variance or of a slope. One that the
    other terms could reach stays, since it may be what centres them.
    """
    offset: Tensor = 0.0
    if () in polynomial:
        constant, rest = polynomial[()], {term: c for term, c in polynomial.items() if term}
        reach = _bound(rest, photons, inf if variance else 1.0)
        if is_abstract(constant) or _magnitude(constant) > _DOMINANT * reach:
            polynomial, offset = {**polynomial, (): constant * 0}, constant
    if variance and any(map(is_traced, polynomial.values())):
        large = max(map(_magnitude, polynomial.values())) > LARGE_COEFFICIENT
        polynomial = _whole(polynomial) if large else polynomial
    return polynomial, offset
