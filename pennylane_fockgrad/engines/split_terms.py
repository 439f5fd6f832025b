"""Splitting means into terms, each of which only needs a cheap solver of its own."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from ..model.experiment import Experiment
from ..model.quantities import IDENTITY, Means, Quantity, Term
from ..readout.exact import Linear
from .base import Solver
from .exact import Part
from .moments import BinomialMoments, binomial_expansion
from .permanent.solver import One, Outcome

Entry = tuple[int, int, Hashable, float]  # (quantity, pair, which of the solver's values, weight)
Group = tuple[tuple[int, ...], tuple[tuple[int, int], ...]]  # (modes read, heralds)


def _pattern(experiment: Experiment, term: Term) -> dict[int, int] | None:
    """The occupations that a product of projectors and the heralds fix, if it is only that."""
    pattern = dict(experiment.heralds)
    for factor in term:
        if not factor.projects:
            return None
        for mode, count in zip(factor.modes, factor.pattern):
            if pattern.setdefault(mode, count) != count:
                return None
    return pattern


def _as_outcome(experiment: Experiment, term: Term) -> dict[int, int] | None:
    """The outcome whose probability the term is; an empty one if the term's mean must be 0."""
    pattern = _pattern(experiment, term)
    if pattern is None or experiment.distinguishable or experiment.superpositions:
        return None
    placed, photons = sum(pattern.values()), sum(experiment.photons)
    clicks = [count for mode, count in pattern.items() if count and mode in experiment.clicks]
    nowhere_else = experiment.leak == "none" and not clicks and not experiment.hidden(pattern)
    if placed > photons or max(clicks, default=0) > 1 or (placed < photons and nowhere_else):
        return {}
    if placed < photons or not photons:
        return None
    meets = all(sum(pattern.get(m, 0) for m in group) == n for group, n in experiment.selections)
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
    experiment: Experiment,
    quantities: dict[int, Quantity],
    allowed: Callable[[str], bool],
    herald_projectors: bool,
) -> tuple[list[Part], list[tuple[Experiment, dict[int, Quantity]]]]:
    """Give `Number` monomials to the moments and single outcomes to permanents.

    Returns those parts, and the rest of the diagonal `quantities` in groups that read the same
    modes of an experiment. With `herald_projectors`, a projector becomes the success of an
    experiment of its own, so that it prunes as a herald does.
    """
    constant: list[Entry] = []
    moments: dict[tuple[int, ...], list[Entry]] = defaultdict(list)
    outcomes: dict[tuple[tuple[int, int], ...], list[Entry]] = defaultdict(list)
    rest: dict[Group, dict[int, Any]] = defaultdict(dict)
    selected = {mode for modes, _ in experiment.selections for mode in modes}
    polynomial = allowed("moments") and not (experiment.conditioned or experiment.superpositions)
    for index, quantity in quantities.items():
        if not isinstance(quantity, Means):
            rest[quantity.modes, ()][index] = quantity
            continue
        constant.append((index, 0, (), 0.0))
        others: dict[Group, list[list[Any]]] = {}
        for pair, term, weight in quantity.terms():
            modes = [mode for factor in term for mode in factor.modes]
            outcome = _as_outcome(experiment, term) if allowed("permanent") else None
            if not term and not experiment.conditioned:
                constant.append((index, pair, (), weight))
            elif polynomial and all(f.counts for f in term) and experiment.clicks.isdisjoint(modes):
                powers = Counter(modes)
                expansions = [enumerate(binomial_expansion(p), 1) for p in powers.values()]
                for choice in product(*expansions):
                    orders, group = zip(*sorted(zip((k for k, _ in choice), powers)))
                    if sum(orders) <= experiment.emitted[0]:
                        scale = prod(float(c) for _, c in choice)
                        moments[orders].append((index, pair, group, weight * scale))
            elif outcome:
                outcomes[tuple(sorted(outcome.items()))].append((index, pair, (), weight))
            elif outcome is None:
                key: Group = tuple(sorted(set(modes))), ()
                prunes = herald_projectors and term and selected.isdisjoint(modes)
                if prunes and (pattern := _pattern(experiment, term)):
                    key, term = ((), tuple(sorted(pattern.items()))), ()
                others.setdefault(key, [[] for _ in quantity.pairs])[pair].append((term, weight))
        for key, operators in others.items():
            rest[key][index] = Means(tuple((tuple(terms), IDENTITY) for terms in operators))

    def keys(entries: list[Entry]) -> list[Hashable]:
        return list(dict.fromkeys(key for _, _, key, _ in entries))

    work: list[tuple[Solver, list[Entry]]] = [(One(), constant)] if constant else []
    work += [(BinomialMoments(experiment, np.array(keys(e)), k), e) for k, e in moments.items()]
    work += [(Outcome(experiment, dict(pattern)), e) for pattern, e in outcomes.items()]
    parts = [Part(solver, partial(_maps, e, keys(e), quantities)) for solver, e in work]
    return parts, [
        (experiment.heralding(dict(heralds)) if heralds else experiment, group)
        for (_, heralds), group in rest.items()
    ]
