"""Deciding whether a multiplied-out observable is Hermitian.

Every factor is, so the adjoint of a term is the same factors in reverse. Terms are first matched
with their adjoints by their form. What is left over may still vanish, as it does for a hopping term
times the total photon number, so it is then applied to every state that the circuit can hold.
"""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ..model import basis
from ..model.factors import Factor, Term, commutes, is_diagonal
from ..readout.coherent import apply_factor
from ..tensors import Tensor, is_abstract, to_numpy

_TOLERANCE = 1e-10
_MAX_ELEMENTS = 2_000_000


def _swap_freely(first: Factor, second: Factor) -> bool:
    return is_diagonal((first, second)) or set(first.modes).isdisjoint(second.modes)


def _normal_form(term: Term, rank: dict[Factor, int]) -> Term:
    """Return the first in `rank` of all the orders into which commuting factors can be swapped."""
    rest, ordered = list(term), []
    while rest:
        movable = [f for k, f in enumerate(rest) if all(_swap_freely(f, g) for g in rest[:k])]
        ordered.append(min(movable, key=lambda factor: rank.setdefault(factor, len(rank))))
        rest.remove(ordered[-1])
    return tuple(ordered)


def _unmatched(polynomial: Mapping[Term, Tensor]) -> dict[Term, complex]:
    """Return the terms of O - O^dagger that do not cancel by their form."""
    rank: dict[Factor, int] = {}
    totals: dict[Term, complex] = defaultdict(complex)
    sizes: dict[Term, float] = defaultdict(float)
    unknown = set()
    for term, coefficient in polynomial.items():
        if type(coefficient) is float and commutes(term):
            continue
        own, reverse = _normal_form(term, rank), _normal_form(term[::-1], rank)
        if is_abstract(coefficient):
            unknown |= {own, reverse}
            continue
        value = complex(to_numpy(coefficient))
        for key, part in ((own, value), (reverse, -value.conjugate())):
            totals[key] += part
            sizes[key] += abs(part)
    return {
        term: total
        for term, total in totals.items()
        if abs(total) > _TOLERANCE * sizes[term] and term not in unknown
    }


def _vanishes(operator: Mapping[Term, complex], photons: int) -> bool:
    """Say whether `operator` is known to give 0 on every state of up to so many photons."""
    modes = sorted({mode for term in operator for factor in term for mode in factor.modes})
    if not modes or basis.size(len(modes) + 1, photons) * len(operator) > _MAX_ELEMENTS:
        return False
    states = basis.graded(len(modes), range(photons + 1)).astype(np.int64)
    places, weights = [], []
    for term, coefficient in operator.items():
        origin, rows, weight = np.arange(len(states)), states, np.full(len(states), coefficient)
        for factor in reversed(term):
            index, rows, values = apply_factor(factor, modes, rows)
            origin, weight = origin[index], weight[index] * values
        places.append(np.column_stack([origin, rows]))
        weights.append(weight)
    _, element = np.unique(np.vstack(places), axis=0, return_inverse=True)
    element, weight = element.ravel(), np.concatenate(weights)
    totals = np.hypot(np.bincount(element, weight.real), np.bincount(element, weight.imag))
    return bool((totals <= _TOLERANCE * np.bincount(element, abs(weight))).all())


def is_hermitian(polynomial: Mapping[Term, Tensor], photons: int) -> bool:
    """Say whether `polynomial` is Hermitian, as far as its coefficients have numbers yet."""
    unmatched = _unmatched(polynomial)
    return not unmatched or _vanishes(unmatched, photons)
