"""The kernels that add one photon to a Fock state, and their adjoint.

    new[pattern] = sum_i t_i sqrt(pattern[i]) old[pattern - e_i]

`layout.py` describes the rows and the tables. A photon in a left mode adds a multiple of one
whole row to another. A photon in a right mode moves entries within a row, alike in all rows of
equal length: so four rows at a time are interleaved into a tile, and moved as one vector.

Level `k` of matrix `b` starts at `states[b, base[k]]`. Each call takes the levels
`first <= k < stop`, and of each level the share `part` out of `parts`.
"""

import numpy as np

from ..kernels.simd import at, fill, gather, imag_times, load, real_times, store, total
from ..kernels.threads import kernel

# What `add_photons` leaves at the top level: a in `top`, |a|^2 in `real`, or 2 `real` a in `top`.
AMPLITUDES, PROBABILITIES, COTANGENT = range(3)


@kernel
def add_photons(
    T: np.ndarray,
    order: np.ndarray,
    scale: np.ndarray,
    split: int,
    left: np.ndarray,
    pointer: np.ndarray,
    parent: np.ndarray,
    parent_mode: np.ndarray,
    parent_root: np.ndarray,
    right: np.ndarray,
    child: np.ndarray,
    root: np.ndarray,
    place: np.ndarray,
    base: np.ndarray,
    states: np.ndarray,
    scratch: np.ndarray,
    top: np.ndarray,
    real: np.ndarray,
    goal: int,
    first: int,
    stop: int,
    part: int,
    parts: int,
) -> None:
    """Compute each level from the one below."""
    batch, m, sources = T.shape
    n, span = len(order), (scratch.size - 2 * m) // 16 * 4
    row = -(np.int64(scratch.ctypes.data) // 16) % 4  # Aligned to a cache line.
    old_tile, new_tile = row + span, row + 2 * span
    weights, factors = row + 4 * span, row + 4 * span + m
    for b in range(batch):
        for k in range(first, stop):
            column, factor = b * m * sources + at(order, k - 1), at(scale, k - 1)
            for i in range(m):
                store(scratch, weights + i, factor * load(T, column + i * sources, 1))
            target = states if k < n else scratch
            # Where the rows with j left photons start: in level k, in level k - 1, and for j - 1.
            new = b * states.shape[1] + at(base, k)
            same = fewer = b * states.shape[1] + at(base, k - 1)
            for j in range(k + 1 if split else 1):
                rows = at(left, j + 1) - at(left, j)
                length = at(right, k - j + 1) - at(right, k - j)
                shorter = at(right, k - j) - at(right, k - j - 1) if j < k else 0
                moves = (m - split) * (at(right, k - j) - shorter)
                begin, end = 0, rows
                if parts > 1:
                    turn, tiles = (part + j) % parts, (rows + 3) // 4
                    begin, end = tiles * turn // parts * 4, tiles * (turn + 1) // parts * 4
                for p in range(begin, end if end < rows else rows):
                    pattern, old = at(left, j) + p, same + p * shorter
                    tiled = shorter > 0 and p < rows & -4
                    if tiled and p & 3 == 0:
                        for r in range(shorter):
                            store(scratch, old_tile + 4 * r, gather(states, old + r, shorter, 4))
                        for r in range(length):
                            store(scratch, new_tile + 4 * r, fill(0j, 4))
                        for i in range(m - split):
                            t, e = at(scratch, weights + split + i), moves + i * shorter
                            for r in range(shorter):
                                to = new_tile + 4 * at(child, e + r)
                                xs = at(root, e + r) * load(scratch, old_tile + 4 * r, 4)
                                store(scratch, to, load(scratch, to, 4) + t * xs)
                    elif not tiled:
                        for r in range(length):
                            store(scratch, new_tile + r, fill(0j, 1))
                        for i in range(m - split if shorter else 0):
                            t, e = at(scratch, weights + split + i), moves + i * shorter
                            for r in range(shorter):
                                to = new_tile + at(child, e + r)
                                x = at(root, e + r) * load(states, old + r, 1)
                                store(scratch, to, load(scratch, to, 1) + t * x)

                    entry, parents = at(pointer, pattern), at(pointer, pattern + 1)
                    parents -= entry
                    for e in range(parents):
                        ts = load(scratch, weights + at(parent_mode, entry + e), 1)
                        store(scratch, factors + e, at(parent_root, entry + e) * ts)
                    lane, stride = (new_tile + (p & 3), 4) if tiled else (new_tile, 1)
                    to = new + p * length if k < n else row
                    if length >= 8:
                        for chunk in range(0, length, 8):
                            r = chunk if chunk + 8 < length else length - 8
                            ys = gather(scratch, lane + stride * r, stride, 8)
                            for e in range(parents):
                                old = fewer + at(parent, entry + e) * length + r
                                ys = ys + at(scratch, factors + e) * load(states, old, 8)
                            store(target, to + r, ys)
                    else:
                        for r in range(length):
                            y = load(scratch, lane + stride * r, 1)
                            for e in range(parents):
                                old = fewer + at(parent, entry + e) * length + r
                                y = y + at(scratch, factors + e) * load(states, old, 1)
                            store(target, to + r, y)

                    if k == n and goal == PROBABILITIES:
                        to = b * real.shape[1] + at(place, pattern)
                        for r in range(length):
                            a = at(scratch, row + r)
                            store(real, to + r, a.real * a.real + a.imag * a.imag)
                    elif k == n:
                        to = b * top.shape[1] + at(place, pattern)
                        for r in range(length):
                            weight = 2 * at(real, to + r) if goal == COTANGENT else 1.0
                            store(top, to + r, weight * load(scratch, row + r, 1))
                new += rows * length
                fewer = same
                same += rows * shorter


@kernel
def remove_photons(
    T: np.ndarray,
    order: np.ndarray,
    scale: np.ndarray,
    split: int,
    left: np.ndarray,
    left_child: np.ndarray,
    left_root: np.ndarray,
    right: np.ndarray,
    child: np.ndarray,
    root: np.ndarray,
    place: np.ndarray,
    base: np.ndarray,
    states: np.ndarray,
    scratch: np.ndarray,
    top: np.ndarray,
    T_bar: np.ndarray,
    first: int,
    stop: int,
    part: int,
    parts: int,
) -> None:
    """Undo `add_photons`: replace level `k - 1` by its cotangent, and add to `T_bar`."""
    batch, m, sources = T.shape
    n, span = len(order), (scratch.size - 2 * m) // 16 * 4
    row = -(np.int64(scratch.ctypes.data) // 16) % 4  # Aligned to a cache line.
    old_tile, bar_tile, new_tile = row + span, row + 2 * span, row + 3 * span
    zero, zeros = fill(0j, 1), fill(0j, 4)
    for b in range(batch):
        for k in range(stop - 1, first - 1, -1):
            column, factor = b * m * sources + at(order, k - 1), at(scale, k - 1)
            bar = top if k == n else states
            # Where the rows with j left photons start: in level k - 1, in level k, and for j + 1.
            old = b * states.shape[1] + at(base, k - 1)
            same = b * top.shape[1] if k == n else b * states.shape[1] + at(base, k)
            for j in range(k if split else 1):
                rows = at(left, j + 1) - at(left, j)
                length = at(right, k - j) - at(right, k - j - 1)
                longer = at(right, k - j + 1) - at(right, k - j)
                more = same if k == n else same + rows * longer
                begin, end = 0, rows
                if parts > 1:
                    turn, tiles = (part + j) % parts, (rows + 3) // 4
                    begin, end = tiles * turn // parts * 4, tiles * (turn + 1) // parts * 4
                for p in range(begin, end if end < rows else rows):
                    here, tiled = old + p * length, p < rows & -4
                    e = (m - split) * at(right, k - j - 1)
                    # The overlap sum(conj(x) g) is gathered as by_real - i by_imag.
                    if tiled and p & 3 == 0:
                        for r in range(length):
                            store(scratch, old_tile + 4 * r, gather(states, here + r, length, 4))
                            store(scratch, new_tile + 4 * r, zeros)
                        for q in range(p, p + 4):
                            to = same + (at(place, at(left, j) + q) if k == n else q * longer)
                            for r in range(longer):
                                store(scratch, bar_tile + 4 * r + q - p, load(bar, to + r, 1))
                        for i in range(split, m):
                            entry = column + i * sources
                            t = complex(factor * at(T, entry).real, -factor * at(T, entry).imag)
                            by_reals = by_imags = zeros
                            for r in range(length):
                                gs = load(scratch, bar_tile + 4 * at(child, e + r), 4)
                                gs, to = at(root, e + r) * gs, new_tile + 4 * r
                                xs = load(scratch, old_tile + 4 * r, 4)
                                store(scratch, to, load(scratch, to, 4) + t * gs)
                                by_reals = by_reals + real_times(xs, gs)
                                by_imags = by_imags + imag_times(xs, gs)
                            overlap = fill(total(by_reals - 1j * by_imags), 1)
                            store(T_bar, entry, load(T_bar, entry, 1) + factor * overlap)
                            e += length
                    if tiled:
                        lane = new_tile + (p & 3)
                        for r in range(0, length - 3, 4):
                            store(scratch, row + r, gather(scratch, lane + 4 * r, 4, 4))
                        for r in range(length & -4, length):
                            store(scratch, row + r, load(scratch, lane + 4 * r, 1))
                    else:
                        for r in range(length):
                            store(scratch, row + r, zero)
                        to = same + (at(place, at(left, j) + p) if k == n else p * longer)
                        for i in range(split, m):
                            entry = column + i * sources
                            t = complex(factor * at(T, entry).real, -factor * at(T, entry).imag)
                            by_real = by_imag = zero
                            for r in range(length):
                                g = at(root, e + r) * load(bar, to + at(child, e + r), 1)
                                x = load(states, here + r, 1)
                                store(scratch, row + r, load(scratch, row + r, 1) + t * g)
                                by_real = by_real + real_times(x, g)
                                by_imag = by_imag + imag_times(x, g)
                            overlap = by_real - 1j * by_imag
                            store(T_bar, entry, load(T_bar, entry, 1) + factor * overlap)
                            e += length

                    for i in range(split):
                        entry, e = column + i * sources, split * at(left, j) + i * rows + p
                        weight, to = factor * at(left_root, e), at(left_child, e)
                        t = complex(weight * at(T, entry).real, -weight * at(T, entry).imag)
                        to = more + (at(place, at(left, j + 1) + to) if k == n else to * length)
                        by_real = by_imag = zero
                        if length >= 4:
                            by_reals = by_imags = zeros
                            for r in range(0, length - 3, 4):
                                gs, xs = load(bar, to + r, 4), load(states, here + r, 4)
                                store(scratch, row + r, load(scratch, row + r, 4) + t * gs)
                                by_reals = by_reals + real_times(xs, gs)
                                by_imags = by_imags + imag_times(xs, gs)
                            by_real = fill(total(by_reals - 1j * by_imags), 1)
                        for r in range(length & -4, length):
                            g, x = load(bar, to + r, 1), load(states, here + r, 1)
                            store(scratch, row + r, load(scratch, row + r, 1) + t * g)
                            by_real = by_real + real_times(x, g)
                            by_imag = by_imag + imag_times(x, g)
                        overlap = by_real - 1j * by_imag
                        store(T_bar, entry, load(T_bar, entry, 1) + weight * overlap)

                    for r in range(0, length - 3, 4):
                        store(states, here + r, load(scratch, row + r, 4))
                    for r in range(length & -4, length):
                        store(states, here + r, load(scratch, row + r, 1))
                old += rows * length
                same = more
