"""A mixed state as a list of branches, and keeping that list small."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...model import basis

# Amplitudes below this share of the state are rounding. Left in, they could outgrow it over
# hundreds of heralds that favour them.
ROUNDING = 1e-14

Check = Callable[[float], None]  # Refuses an array of that many entries, if it is too large.


class Branch(NamedTuple):
    """Unnormalised pure states, one in each column of `vectors`, on the patterns of `table`.

    Layer 0 of a pattern holds the photons in the common internal state. Each further layer holds
    one distinguishable photon.
    """

    table: np.ndarray  # (patterns, layers, modes)
    vectors: np.ndarray  # (patterns, columns)
    seen: np.ndarray  # (columns, detectors): the photons that each detector has counted.


def distinct_patterns(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct patterns of `table`, and the position of each pattern among them."""
    flat, place = basis.distinct(table.reshape(len(table), -1))
    return flat.reshape(len(flat), *table.shape[1:]), place


def trimmed(branch: Branch, floor: float) -> list[Branch]:
    """Return the branch without patterns and columns of weight up to `floor`, if any is left."""
    heavy = abs(branch.vectors) ** 2 > floor
    rows, columns = heavy.any(axis=1), heavy.any(axis=0)
    if not rows.any():
        return []
    if rows.all() and columns.all():
        return [branch]
    return [Branch(branch.table[rows], branch.vectors[rows][:, columns], branch.seen[columns])]


def joined(branches: Sequence[Branch], check: Check) -> Branch:
    """Return the mixture of branches that have the same number of layers."""
    if len(branches) == 1:
        return branches[0]
    table, place = distinct_patterns(np.concatenate([branch.table for branch in branches]))
    seen = np.concatenate([branch.seen for branch in branches])
    check(len(table) * len(seen))
    vectors, row, column = np.zeros((len(table), len(seen)), complex), 0, 0
    for branch in branches:
        height, width = branch.vectors.shape
        vectors[place[row : row + height], column : column + width] = branch.vectors
        row, column = row + height, column + width
    return Branch(table, vectors, seen)


def _reduced(vectors: np.ndarray) -> np.ndarray:
    """Return columns that describe the same mixed state, as few as its rank."""
    if vectors.shape[1] == 1:
        return vectors
    used = vectors.any(axis=1)
    part = vectors[used]
    rows, columns = part.shape
    if rows <= 1:
        part = np.linalg.norm(part, axis=1, keepdims=True)
    elif columns <= min(rows, 32 + rows // 8):
        left, values, _ = np.linalg.svd(part, full_matrices=False)
        part = (left * values)[:, values > 100 * ROUNDING * values[0]]
    else:
        # Scaled to a unit diagonal, so that unlikely patterns keep their relative precision.
        norms = np.maximum(np.linalg.norm(part, axis=1, keepdims=True), 1e-150)
        part = part / norms
        factor, order, rank, _ = lapack.zpstrf(part @ part.conj().T, tol=ROUNDING, lower=True)
        part = norms * np.tril(factor[:, :rank])[np.argsort(order)]
    result = np.zeros((len(vectors), part.shape[1]), complex)
    result[used] = part
    return result


def _compressed(branch: Branch, thorough: bool) -> Branch:
    table, vectors, seen = branch
    allowed = 1 if thorough else 4 * len(table)
    if len(seen) <= allowed:
        return branch
    readings, which = basis.distinct(seen)
    if len(seen) <= len(readings) * allowed:
        return branch
    if len(table) == 1:
        weights = np.bincount(which, abs(vectors[0]) ** 2)
        return Branch(table, np.sqrt(weights)[None].astype(complex), readings)
    members = np.split(np.argsort(which), np.cumsum(np.bincount(which))[:-1])
    parts = [_reduced(vectors[:, columns]) for columns in members]
    return Branch(table, np.hstack(parts), np.repeat(readings, [p.shape[1] for p in parts], axis=0))


def merged(branches: Iterable[Branch], check: Check, *, thorough: bool = False) -> list[Branch]:
    """Return the same state, with one branch for each count of photons and of layers.

    Columns are reduced to the rank where that is sure to pay, or everywhere if `thorough`.
    """
    branches = list(branches)
    if len(branches) > 1:
        check(sum(branch.vectors.size for branch in branches))
        groups = defaultdict(list)
        for branch in branches:
            groups[branch.table.shape[1], int(branch.table[0].sum())].append(branch)
        return [_compressed(joined(group, check), thorough) for group in groups.values()]
    return [_compressed(branch, thorough) for branch in branches]
