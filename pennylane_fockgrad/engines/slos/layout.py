"""Index tables for adding a photon to a Fock state that is split into two halves of its modes.

A *sector* is the list of all patterns of `q` photons in one half, in falling lexicographic order.
The state of `k` photons is a list of *rows*: for each left pattern of `j <= k` photons, the whole
right sector of `k - j` photons. Below the top level the rows are ordered by `j` and then by their
place in the sector. At the top level they start at the entries of `place`, which puts the whole
state in falling lexicographic order.
"""

import math
import os
import threading
from typing import NamedTuple

import numpy as np

CACHE_BYTES = 1 << 27
CACHE_ENTRIES = 256

# Sizes of the pieces of work, in moves: one move is one complex multiply-add.
SMALLEST_PART = 1 << 17
LARGEST_PART = 1 << 22


class Half(NamedTuple):
    """The creation operators on the sectors of one half.

    Sector `q` holds the patterns numbered `first[q]` to `first[q + 1]`. With
    `e = modes * first[q] + i * size(q) + p`, a photon added in mode `i` takes the `p`th pattern of
    sector `q` to place `child[e]` of sector `q + 1`, with the factor `root[e] = sqrt(n_i + 1)`.
    """

    first: np.ndarray
    child: np.ndarray
    root: np.ndarray


class Layout(NamedTuple):
    """All that depends only on the numbers of modes and photons."""

    up: tuple[np.ndarray, ...]  # The tables that the forward kernel takes.
    down: tuple[np.ndarray, ...]  # The tables that the reverse kernel takes.
    size: int  # The number of amplitudes at the top level.
    scratch: int  # Room for four rows or tiles and two columns of T, and to align them.
    kept: np.ndarray  # Where each level starts when all are kept, and then their total size.
    reused: np.ndarray  # The same, when the levels take turns in two buffers.
    stages: tuple[tuple[int, int, int], ...]  # (first level, last level + 1, parts) of each call.
    moves: int
    nbytes: int


def sector_size(modes: int, photons: int) -> int:
    """Return the number of ways to put `photons` photons in `modes` modes."""
    return math.comb(modes + photons - 1, photons) if modes else int(photons == 0)


def left_modes(modes: int) -> int:
    """Return how many of the modes form the left half."""
    return modes // 2


def _half(modes: int, photons: int, all_modes: int) -> tuple[Half, np.ndarray]:
    """Return the tables of a half, and where its rows would end if it were the left one.

    Written as sorted lists of modes, the patterns form a tree: those of the next sector are those
    of this one, each extended in turn by every mode from its `last` one on.
    """
    mode = np.arange(modes)[:, None]
    last = np.zeros(1, np.int64)
    occupation = np.zeros((modes, 1), np.int32)
    sibling = np.zeros((modes, 1), np.int32)  # The pattern with its last photon moved to `mode`.
    ends = [np.array([sector_size(all_modes, photons)])]
    children, roots = [np.zeros(0, np.int32)], [np.zeros(0)]
    for q in range(photons):
        branches = modes - last
        shift = np.cumsum(branches) - branches - last
        child = np.where(mode >= last, shift + mode, shift[sibling] + last).astype(np.int32)
        children.append(child.ravel())
        roots.append(np.sqrt(occupation + 1.0).ravel())
        parent = np.repeat(np.arange(len(last)), branches)
        last = np.arange(len(parent)) - shift[parent]
        later = [sector_size(all_modes - i - 1, photons - q) for i in range(modes)]
        ends.append(ends[-1][parent] - np.array(later, np.int64)[last])
        if q + 1 < photons:
            sibling = child[:, parent]
            occupation = occupation[:, parent] + (mode == last)
    first = np.cumsum([0] + [len(end) for end in ends])
    return Half(first, np.concatenate(children), np.concatenate(roots)), np.concatenate(ends)


def _parents(half: Half, modes: int) -> tuple[np.ndarray, ...]:
    """Return the moves of `half` grouped by their target: (pointer, parent, mode, root)."""
    sizes = np.diff(half.first)[:-1]
    sector = np.repeat(np.arange(len(sizes)), modes * sizes)
    target = half.first[sector + 1] + half.child
    mode, parent = np.divmod(np.arange(len(sector)) - modes * half.first[sector], sizes[sector])
    order = np.argsort(target, kind="stable")
    pointer = np.cumsum(np.bincount(target + 1, minlength=half.first[-1] + 1))
    return pointer, parent[order].astype(np.int32), mode[order].astype(np.int32), half.root[order]


def _stages(moves: list[int]) -> tuple[tuple[int, int, int], ...]:
    """Join the small levels and split the large ones, whatever the number of threads."""
    stages: list[tuple[int, int, int]] = []
    joined = LARGEST_PART
    for level, work in enumerate(moves, start=1):
        parts = max(min(work // SMALLEST_PART, 16), work // LARGEST_PART, 1)
        if parts == 1 and joined < LARGEST_PART:
            stages[-1] = (stages[-1][0], level + 1, 1)
            joined += work
        else:
            stages.append((level, level + 1, parts))
            joined = work if parts == 1 else LARGEST_PART
    return tuple(stages)


def _build(modes: int, photons: int) -> Layout:
    split = left_modes(modes)
    left, ends = _half(split, photons, modes)
    right = left if 2 * split == modes else _half(modes - split, photons, modes)[0]
    lengths = np.diff(right.first)
    place = ends - np.repeat(lengths[::-1], np.diff(left.first))
    parents = _parents(left, split)
    sizes = [sector_size(modes, k) for k in range(photons + 1)]
    second = sizes[-2]
    reused = [second * ((photons - 1 - k) % 2) for k in range(photons)]
    moves = [modes * size for size in sizes[:-1]]
    return Layout(
        up=(left.first, *parents, *right, place),
        down=(*left, *right, place),
        size=sizes[-1],
        scratch=16 * int(max(lengths[-1] // 4 + 1, lengths[-2])) + 2 * modes + 4,
        kept=np.cumsum([0, *sizes[:-1]]),
        reused=np.array([*reused, sum(sizes[-3:-1])]),
        stages=_stages(moves),
        moves=sum(moves),
        nbytes=sum(table.nbytes for table in (*left, *right, *parents, place)),
    )


def _new_lock() -> None:
    global _lock
    _lock = threading.Lock()


_cache: dict[tuple[int, int], Layout] = {}
_lock: threading.Lock
_new_lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


def layout(modes: int, photons: int) -> Layout:
    """Return the tables for `photons >= 1` photons. The newest are kept, up to `CACHE_BYTES`."""
    found = _cache.get((modes, photons))
    if found is None:
        found = _build(modes, photons)
        if found.nbytes <= CACHE_BYTES:
            with _lock:
                _cache[modes, photons] = found
                held = sum(entry.nbytes for entry in _cache.values())
                while held > CACHE_BYTES or len(_cache) > CACHE_ENTRIES:
                    held -= _cache.pop(next(iter(_cache))).nbytes
    return found
