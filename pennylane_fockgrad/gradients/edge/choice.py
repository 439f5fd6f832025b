"""The mix of the two edges and gate shifts that takes the fewest circuits.

A parameter either pays for its own gate shifts, or needs all the pairs of its cones at one edge,
which it shares with other parameters. For one edge that is the project selection problem, which a
minimum cut solves exactly. The two edges take turns at it, each starting once, until neither gains.
No turn adds circuits, so the result never takes more than gate shifts alone.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from ...model.arrays import BoolArray, IntArray

#: Two modes, the lower one first.
Pair: TypeAlias = tuple[int, int]

#: A parameter's cones at one edge as bit masks, or None if that edge cannot reach it.
Cones: TypeAlias = frozenset[int] | None


class Offer(NamedTuple):
    """What one edge can do for some groups of parameters.

    Attributes:
        cones: Those of each group.
        pairs: The pairs whose slope can be other than 0.
        prices: The circuits that each of them takes.
    """

    cones: tuple[Cones, ...]
    pairs: tuple[Pair, ...]
    prices: tuple[int, ...]


class Choice(NamedTuple):
    """Who differentiates each group of parameters.

    Attributes:
        offers: For each group the position of its offer, or None for gate shifts.
        n_pairs: For each group the number of pairs that it uses.
        pairs: For each offer the pairs to probe.
    """

    offers: tuple[int | None, ...]
    n_pairs: tuple[int, ...]
    pairs: tuple[tuple[Pair, ...], ...]


class _Table:
    """An offer as arrays. `needs[group, pair]` says whether the group needs the pair."""

    def __init__(self, offer: Offer) -> None:
        first, second = np.array(offer.pairs, int).reshape(-1, 2).T
        modes = range(second.max(initial=0) + 1)
        rows: dict[Cones, BoolArray] = {}
        for cones in set(offer.cones):
            rows[cones] = np.zeros(len(first), bool)
            for cone in cones or ():
                inside = np.array([cone >> mode & 1 for mode in modes], bool)
                rows[cones] |= inside[first] & inside[second]
        shape = len(offer.cones), len(first)
        self.needs = np.array([rows[cones] for cones in offer.cones], bool).reshape(shape)
        self.reaches = np.array([cones is not None for cones in offer.cones], bool)
        self.prices = np.array(offer.prices, int)

    def covers(self, probed: BoolArray) -> BoolArray:
        """Say which groups need no pairs but those `probed`."""
        return self.reaches & ~self.needs[:, ~probed].any(axis=1)

    def best_pairs(self, savings: IntArray) -> BoolArray:
        """Return the pairs that gain most if each covered group saves so much. A tie takes none."""
        groups = np.flatnonzero(self.reaches & (savings > 0))
        n_groups, n_pairs = len(groups), len(self.prices)
        start, end = n_pairs + n_groups, n_pairs + n_groups + 1  # Pairs are the first nodes.
        group, pair = np.nonzero(self.needs[groups])
        tails = np.concatenate([np.full(n_groups, start), n_pairs + group, np.arange(n_pairs)])
        heads = np.concatenate([n_pairs + np.arange(n_groups), pair, np.full(n_pairs, end)])
        # A need holds more than can ever flow through its pair, so no least cut severs it.
        capacities = np.concatenate([savings[groups], self.prices[pair] + 1, self.prices])
        arcs = tails.astype(np.int32), heads.astype(np.int32)
        graph = csr_array((capacities.astype(np.int32), arcs), shape=(end + 1, end + 1))
        residual = (graph - maximum_flow(graph, start, end).flow) > 0
        reached = breadth_first_order(residual, start, return_predecessors=False)
        return np.isin(np.arange(n_pairs), reached)


def _take_turns(
    tables: Sequence[_Table], costs: IntArray, order: Sequence[int]
) -> tuple[int, list[BoolArray]]:
    """Return the circuits of the mix at which the turns end, and each edge's probed pairs."""
    probed = [np.zeros(len(table.prices), bool) for table in tables]

    def unpaid(edges: Sequence[int]) -> IntArray:
        return costs * ~np.any([costs < 0, *(tables[k].covers(probed[k]) for k in edges)], axis=0)

    least = None
    while True:
        for edge in order:
            probed[edge] = tables[edge].best_pairs(unpaid([k for k in order if k != edge]))
        total = int(unpaid(order).sum() + sum(tables[k].prices @ probed[k] for k in order))
        if least is not None and total >= least:
            return total, probed
        least = total


@lru_cache(maxsize=32)
def choose(offers: tuple[Offer, ...], costs: tuple[int | None, ...]) -> Choice:
    """Return the cheapest mix that is found.

    Args:
        offers: One for each edge that may be used.
        costs: The circuits that each group's gate shifts take. None sends it to an edge if any
            can reach it.
    """
    tables = list(map(_Table, offers))
    beyond = 1 + sum(sum(offer.prices) for offer in offers)
    capped = np.array([beyond if cost is None else min(cost, beyond) for cost in costs], int)
    edges = tuple(range(len(offers)))
    mixes = [_take_turns(tables, capped, order) for order in sorted({edges, edges[::-1]})]
    _, probed = min(mixes, key=lambda mix: mix[0])
    # A group that both edges cover takes the one at which it sums over fewer circuits.
    own = np.array(
        [np.where(t.covers(p), t.needs @ t.prices, beyond) for t, p in zip(tables, probed)]
    )
    taken = np.where(own.min(axis=0) < beyond, own.argmin(axis=0), -1)
    used = [table.needs & (taken == edge)[:, None] for edge, table in enumerate(tables)]
    return Choice(
        tuple(None if edge < 0 else edge for edge in taken.tolist()),
        tuple(np.sum([needs.sum(axis=1) for needs in used], axis=0).tolist()),
        tuple(
            tuple(offer.pairs[k] for k in np.flatnonzero(needs.any(axis=0)))
            for offer, needs in zip(offers, used)
        ),
    )
