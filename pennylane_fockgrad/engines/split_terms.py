"""Splitting means into terms, each of which only needs a cheap solver of its own."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from ..model.circuit import Circuit
from ..model.factors import ProjectorFactor
from ..model.quantities import IDENTITY, Means, Quantity, Term
from ..readout.exact import Linear
from .base import Solver
from .exact import Part
from .moments import BinomialMoments, binomial_expansion
from .permanent.solver import One, Outcome

Entry = tuple[int, int, Hashable, float]  # (quantity, pair, which of the solver's values, weight)
Group = tuple[tuple[int, ...], tuple[tuple[int, int], ...]]  # (modes read, heralds)


def _pattern(circuit: Circuit, term: Term) -> dict[int, int] | None:
    """The occupations that a product of projectors and the heralds fix, if it is only that."""
    pattern = dict(circuit.herald_readings)
    for factor in term:
        if not isinstance(factor, ProjectorFactor):
            return None
        for mode, count in zip(factor.modes, factor.pattern):
            if pattern.setdefault(mode, count) != count:
                return None
    return pattern


def _as_outcome(circuit: Circuit, term: Term) -> dict[int, int] | None:
    """The outcome whose probability the term is; an empty one if the term's mean must be 0."""
    pattern = _pattern(circuit, term)
    if pattern is None or circuit.distinguishable or circuit.superpositions:
        return None
    placed, photons = sum(pattern.values()), sum(circuit.photons)
    clicks = [count for mode, count in pattern.items() if count and mode in circuit.unresolved]
    nowhere_else = circuit.loss_model == "none" and not clicks and not circuit.traced_out(pattern)
    if placed > photons or max(clicks, default=0) > 1 or (placed < photons and nowhere_else):
        return {}
    if placed < photons or not photons:
        return None
    modes = circuit.post_selected
    meets = circuit.kept(modes, np.array([[pattern.get(mode, 0) for mode in modes]], int))[0]
    return pattern if meets else {}


def _maps(
    entries: list[Entry], keys: list[Hashable], quantities: dict[int, Any]
) -> dict[int, Linear]:
    position, by_quantity = {key: k for k, key in enumerate(keys)}, defaultdict(list)
    for quantity, pair, key, weight in entries:
        by_quantity[quantity].append((weight, position[key], pair))
    maps = {}
    for quantity, found in by_quantity.items():
        weights, *places = zip(*found)
        matrix = sparse.csr_array((weights, places), (len(keys), len(quantities[quantity].pairs)))
        maps[quantity] = Linear(matrix.toarray() if prod(matrix.shape) < 10_000 else matrix)
    return maps


def split_terms(
    circuit: Circuit,
    quantities: dict[int, Quantity],
    allowed: Callable[[str], bool],
    herald_projectors: bool,
) -> tuple[list[Part], list[tuple[Circuit, dict[int, Quantity]]]]:
    """Give `Number` monomials to the moments and single outcomes to permanents.

    Returns those parts, and the rest of the diagonal `quantities` in groups that read the same
    modes of an experiment. With `herald_projectors`, a projector becomes the success of an
    experiment of its own, so that it prunes as a herald does.
    """
    constant: list[Entry] = []
    moments: dict[tuple[int, ...], list[Entry]] = defaultdict(list)
    outcomes: dict[tuple[tuple[int, int], ...], list[Entry]] = defaultdict(list)
    rest: dict[Group, dict[int, Any]] = defaultdict(dict)
    selected = set(circuit.post_selected)
    polynomial = allowed("moments") and not (circuit.conditioned or circuit.superpositions)
    for index, quantity in quantities.items():
        if not isinstance(quantity, Means):
            rest[quantity.modes, ()][index] = quantity
            continue
        constant.append((index, 0, (), 0.0))
        others: dict[Group, list[list[Any]]] = {}
        for pair, term, weight in quantity.terms():
            modes = [mode for factor in term for mode in factor.modes]
            outcome = _as_outcome(circuit, term) if allowed("permanent") else None
            if not term and not circuit.conditioned:
                constant.append((index, pair, (), weight))
            elif (
                polynomial and all(f.counts for f in term) and circuit.unresolved.isdisjoint(modes)
            ):
                powers = Counter(modes)
                expansions = [enumerate(binomial_expansion(p), 1) for p in powers.values()]
                for choice in product(*expansions):
                    orders, group = zip(*sorted(zip((k for k, _ in choice), powers)))
                    if sum(orders) <= circuit.emitted[0]:
                        scale = prod(float(c) for _, c in choice)
                        moments[orders].append((index, pair, group, weight * scale))
            elif outcome:
                outcomes[tuple(sorted(outcome.items()))].append((index, pair, (), weight))
            elif outcome is None:
                key: Group = tuple(sorted(set(modes))), ()
                prunes = herald_projectors and term and selected.isdisjoint(modes)
                if prunes and (pattern := _pattern(circuit, term)):
                    key, term = ((), tuple(sorted(pattern.items()))), ()
                others.setdefault(key, [[] for _ in quantity.pairs])[pair].append((term, weight))
        for key, operators in others.items():
            rest[key][index] = Means(tuple((tuple(terms), IDENTITY) for terms in operators))

    def keys(entries: list[Entry]) -> list[Hashable]:
        return list(dict.fromkeys(key for _, _, key, _ in entries))

    work: list[tuple[Solver, list[Entry]]] = [(One(), constant)] if constant else []
    work += [(BinomialMoments(circuit, np.array(keys(e)), k), e) for k, e in moments.items()]
    work += [(Outcome(circuit, dict(pattern)), e) for pattern, e in outcomes.items()]
    parts = [Part(solver, partial(_maps, e, keys(e), quantities)) for solver, e in work]
    return parts, [
        (circuit.with_heralds(dict(heralds)) if heralds else circuit, group)
        for (_, heralds), group in rest.items()
    ]
