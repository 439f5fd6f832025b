"""Glynn's sum, with roots of unity in place of signs so that a repeated index is summed once.

    P(x) = prod_i y_i,    y_i = sum_v x_v M[v, i]
    coefficient of prod_v x_v^counts[v] in P = mean over x of P(x) prod_v x_v

Here `x_v` runs over the roots of unity of order `counts[v] + 1`. `P` is homogeneous, so the
variable with the smallest count can stay at 1. `M` is (B, V, n) and `counts` must be positive and
sorted in falling order. The first few variables vary across the SIMD lanes, and an odometer steps
through the others.

The sampler's cached code contains `sweep`: delete `__pycache__` after editing it.
"""

import math
from collections.abc import Iterable

import numpy as np

from ...errors import LimitError
from ..kernels.simd import LANES, at, fill_lanes, load, load_lanes, store, total
from ..kernels.threads import THREADS, kernel, spread

# What to compute: the coefficient, (B, 1, 1); the coefficient in P / y_i for every i, (B, 1, n),
# for counts that add up to n - 1; or the derivative of the coefficient by M, (B, V, n).
VALUE, MINORS, GRADIENT = range(3)

MAX_TERMS = 1 << 60

_BLOCK = 2 * LANES  # Doubles in one vector.
_TABLE = 96  # Most terms across the lanes, so that their table stays in the fastest cache.
_SMALLEST_PART = 1 << 20  # Sizes of the pieces of work, in factors multiplied.
_LARGEST_PART = 1 << 25
_WAVE = 128  # Parts whose results are held at once.


def terms(counts: Iterable[int]) -> int:
    """Return the number of terms in the sum, for counts in any order."""
    orders = [int(count) + 1 for count in counts if count]
    return math.prod(orders) // min(orders, default=1)


def coefficient(M: np.ndarray, counts: np.ndarray, goal: int) -> np.ndarray:
    """Return what `goal` names, on all threads. The order of summation is always the same."""
    batch, variables, n = M.shape
    count = terms(counts.tolist())
    if count > MAX_TERMS:
        raise LimitError(f"A permanent of {n} photons with more than 2^60 terms is out of reach.")
    shape = (variables if goal == GRADIENT else 1, 1 if goal == VALUE else n)
    work = (count + 4 * LANES) * n * (1 if goal == VALUE else 4)
    parts = max(min(work // _SMALLEST_PART, 16), work // _LARGEST_PART)
    parts = max(min(parts, count // max(_TABLE, int(counts[0]) + 1)), 1)

    def run(task: tuple[int, int, int]) -> np.ndarray:
        start, stop, part = task
        out = np.zeros((stop - start, *shape), np.complex128)
        sweep(M[start:stop], stop - start, counts, variables, n, goal, part, parts, out)
        return out

    if parts == 1:
        work *= batch
        slices = min(max(min(work // _SMALLEST_PART, 2 * THREADS), work // _LARGEST_PART), batch)
        if slices < 2:
            return run((0, batch, 0)) / count
        tasks = [(batch * i // slices, batch * (i + 1) // slices, 0) for i in range(slices)]
        return np.concatenate(spread(run, tasks)) / count
    result = np.zeros((batch, *shape), np.complex128)
    for wave in range(0, batch * parts, _WAVE):
        indices = range(wave, min(wave + _WAVE, batch * parts))
        tasks = [(i // parts, i // parts + 1, i % parts) for i in indices]
        for task, out in zip(tasks, spread(run, tasks)):
            result[task[0]] += out[0]
    return result / count


@kernel
def sweep(
    M: np.ndarray,
    batch: int,
    counts: np.ndarray,
    variables: int,
    n: int,
    goal: int,
    part: int,
    parts: int,
    out: np.ndarray,
) -> None:
    """Write one share of the sum (not the mean) to the zeroed `out`. Arrays are indexed flat."""
    fixed, even = variables - 1, n + n % 2
    zero, one = fill_lanes(0j), fill_lanes(1 + 0j)

    # `slots` lists the low variables, which vary across the lanes, and then the odometer's.
    integers = np.empty(3 * variables, np.int64)
    slots, first_root, digits = 0, variables, 2 * variables
    inner = outer = 1
    lows = highs = roots = 0
    for v in range(fixed):
        order = at(counts, v) + 1
        if inner == 1 or inner * order <= _TABLE:
            store(integers, slots + lows, v)
            inner, lows = inner * order, lows + 1
        else:
            store(integers, slots + fixed - 1 - highs, v)
            outer, highs = outer * order, highs + 1
        store(integers, first_root + v, roots)
        roots += order
    high_slots = slots + lows
    blocks = (inner + LANES - 1) // LANES
    start = outer // parts * part + (part if part < outer % parts else outer % parts)
    steps = outer // parts + (part < outer % parts)

    # Row d of `partial` holds what the digits from d on add to y, and then their phase.
    width = even + 2
    numbers = np.empty(roots + (highs + 1) * width, np.complex128)
    partial = roots
    for v in range(fixed):
        order = at(counts, v) + 1
        for j in range(order):
            root = complex(1.0 - 2 * j, 0.0)
            if order > 2:
                angle = 2 * math.pi * (j if 2 * j < order else j - order) / order
                root = complex(math.cos(angle), math.sin(angle))
            store(numbers, at(integers, first_root + v) + j, root)

    row, plane = even * _BLOCK, blocks * _BLOCK
    size = (lows + 1) * plane + (highs + 1) * _BLOCK + (2 + blocks * (1 + (goal == GRADIENT))) * row
    lanes = np.empty(size + LANES, np.float64)
    phases = -int(np.int64(lanes.ctypes.data) // 8) % LANES  # Aligned to a cache line.
    points = phases + plane  # [low variable, block]: x
    sums = points + lows * plane  # [digit]: the terms so far, carried with the digits for accuracy
    saved = (
        sums + (highs + 1) * _BLOCK
    )  # [i]: for each pair of factors, its product and all before it
    minors = saved + row  # [i]: the sum over the blocks of P / y_i
    table = minors + row  # [block, i]: what the low variables add to y
    lane_minors = table + blocks * row  # [block, i]: the sum over the odometer of P / y_i

    for t in range(blocks * LANES):
        place = phases + t // LANES * _BLOCK + t % LANES
        store(lanes, place, 1.0 if t < inner else 0.0)
        store(lanes, place + LANES, 0.0)
    period = 1
    for d in range(lows):
        v = at(integers, slots + d)
        j = held = 0
        for t in range(blocks * LANES):
            place = points + d * plane + t // LANES * _BLOCK + t % LANES
            root = at(numbers, at(integers, first_root + v) + j)
            store(lanes, place, root.real)
            store(lanes, place + LANES, root.imag)
            held += 1
            if held == period:
                j, held = (j + 1 if j < at(counts, v) else 0), 0
        period *= at(counts, v) + 1
    for d in range(lows):
        for k in range(0, plane, _BLOCK):
            x = load_lanes(lanes, points + d * plane + k)
            store(lanes, phases + k, load_lanes(lanes, phases + k) * x)

    for b in range(batch):
        matrix = b * variables * n
        for k in range(blocks):
            for i in range(even):
                y = zero
                for d in range(lows if i < n else 0):
                    entry = at(M, matrix + at(integers, slots + d) * n + i)
                    y = y + fill_lanes(entry) * load_lanes(lanes, points + d * plane + k * _BLOCK)
                store(lanes, table + k * row + i * _BLOCK, y)
                if goal == GRADIENT:
                    store(lanes, lane_minors + k * row + i * _BLOCK, zero)
        for i in range(even):
            store(lanes, minors + i * _BLOCK, zero)
        for d in range(highs + 1):
            store(lanes, sums + d * _BLOCK, zero)
            for i in range(width):
                entry = at(M, matrix + fixed * n + i) if i < n else 1 + 0j
                store(numbers, partial + d * width + i, entry)
        rest = start
        for d in range(highs):
            order = at(counts, at(integers, high_slots + d)) + 1
            store(integers, digits + d, rest % order)
            rest //= order

        changed = highs
        for step in range(steps):
            for d in range(changed - 1, -1, -1):
                v, here = at(integers, high_slots + d), partial + d * width
                root = at(numbers, at(integers, first_root + v) + at(integers, digits + d))
                for i in range(0, n - 1, 2):
                    moved = root * load(M, matrix + v * n + i, 2)
                    store(numbers, here + i, load(numbers, here + width + i, 2) + moved)
                if n < even:
                    entry = root * at(M, matrix + v * n + n - 1)
                    store(numbers, here + n - 1, at(numbers, here + width + n - 1) + entry)
                store(numbers, here + even, root * at(numbers, here + width + even))
            outer_phase = fill_lanes(at(numbers, partial + even))

            if goal == VALUE:
                products = zero
                for k in range(blocks):
                    product, low = load_lanes(lanes, phases + k * _BLOCK), table + k * row
                    for i in range(0, even, 2):
                        y = load_lanes(lanes, low) + fill_lanes(at(numbers, partial + i))
                        z = load_lanes(lanes, low + _BLOCK)
                        product = product * (y * (z + fill_lanes(at(numbers, partial + i + 1))))
                        low += 2 * _BLOCK
                    products = products + product
                store(lanes, sums, load_lanes(lanes, sums) + outer_phase * products)
            else:
                for k in range(blocks):
                    before = outer_phase * load_lanes(lanes, phases + k * _BLOCK)
                    after, low = one, table + k * row
                    for i in range(0, even, 2):
                        u, w = i * _BLOCK, (i + 1) * _BLOCK
                        y = load_lanes(lanes, low + u) + fill_lanes(at(numbers, partial + i))
                        z = load_lanes(lanes, low + w) + fill_lanes(at(numbers, partial + i + 1))
                        pair = y * z
                        store(lanes, saved + u, before)
                        store(lanes, saved + w, pair)
                        before = before * pair
                    for i in range(even - 2, -1, -2):
                        u, w = i * _BLOCK, (i + 1) * _BLOCK
                        y = load_lanes(lanes, low + u) + fill_lanes(at(numbers, partial + i))
                        z = load_lanes(lanes, low + w) + fill_lanes(at(numbers, partial + i + 1))
                        others = load_lanes(lanes, saved + u) * after
                        after = after * load_lanes(lanes, saved + w)
                        y, z = others * z, others * y
                        store(lanes, minors + u, load_lanes(lanes, minors + u) + y)
                        store(lanes, minors + w, load_lanes(lanes, minors + w) + z)
                        if goal == GRADIENT:
                            to = lane_minors + k * row
                            store(lanes, to + u, load_lanes(lanes, to + u) + y)
                            store(lanes, to + w, load_lanes(lanes, to + w) + z)

            if goal == GRADIENT or (goal == MINORS and step == steps - 1):
                # Row 0 of `partial` is rebuilt at the next step, so it can hold the minors.
                for i in range(n):
                    minor = total(load_lanes(lanes, minors + i * _BLOCK))
                    store(lanes, minors + i * _BLOCK, zero)
                    store(numbers, partial + i, minor)
                    to = i + (matrix + fixed * n if goal == GRADIENT else b * n)
                    store(out, to, at(out, to) + minor)
                for d in range(highs if goal == GRADIENT else 0):
                    v = at(integers, high_slots + d)
                    root = at(numbers, at(integers, first_root + v) + at(integers, digits + d))
                    to = matrix + v * n
                    for i in range(n):
                        moved = root * load(numbers, partial + i, 1)
                        store(out, to + i, load(out, to + i, 1) + moved)

            changed = 0
            for d in range(highs):
                changed, digit = d + 1, at(integers, digits + d)
                if digit < at(counts, at(integers, high_slots + d)):
                    store(integers, digits + d, digit + 1)
                    break
                store(integers, digits + d, 0)
                to = sums + changed * _BLOCK
                store(lanes, to, load_lanes(lanes, to) + load_lanes(lanes, to - _BLOCK))
                store(lanes, to - _BLOCK, zero)

        for d in range(highs + 1 if goal == VALUE else 0):
            store(out, b, at(out, b) + total(load_lanes(lanes, sums + d * _BLOCK)))
        for d in range(lows if goal == GRADIENT else 0):
            for i in range(n):
                y = zero
                for k in range(blocks):
                    x = load_lanes(lanes, points + d * plane + k * _BLOCK)
                    y = y + x * load_lanes(lanes, lane_minors + k * row + i * _BLOCK)
                store(out, matrix + at(integers, slots + d) * n + i, total(y))
