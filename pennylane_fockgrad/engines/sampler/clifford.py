"""Exact boson sampling, by algorithm B of Clifford and Clifford.

The photons enter in a random order. With the first `k - 1` of them placed in the modes `r`,

    P(photon k leaves in mode i)  is proportional to  |sum_l T[i, l] perm(T[r, first k but l])|^2,

and one sweep of Glynn's sum gives all `k` minors. This holds for bunched inputs too, as long as
the columns of different sources are orthonormal. `T` is (m, S), the amplitude from source `s` to
mode `i`, and a contraction. What it lacks is loss, which is moved to the sources where it can be
and otherwise sent to extra modes.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ...errors import FockgradError, LimitError
from ..kernels.simd import at, dense, fill, load, store
from ..kernels.threads import THREADS, kernel, spread
from ..permanent.amplitude import MAX_PHOTONS, amplitude_gradient
from ..permanent.glynn import MINORS, coefficient, sweep, terms

# Up to this many photons, Laplace's expansion gives the minors sooner than a sweep is set up.
_FEW = 7
_SIZES = np.array([subset.bit_count() for subset in range(1 << _FEW)])

_DRAWS = 1 << 19  # Random numbers and counts held at once, beside the result.
_SMALLEST_TASK = 1 << 18  # Sizes of the pieces of work, in factors multiplied.
_LARGEST_TASK = 1 << 26


def sample(
    T: np.ndarray,
    photons: Sequence[int],
    p_indistinguishable: Sequence[float] | np.ndarray,
    p_second_photon: Sequence[float] | np.ndarray,
    shots: int,
    rng: np.random.Generator,
    p_emission: Sequence[float] | float = 1.0,
) -> np.ndarray:
    """Return (shots, m) photon counts. Lost photons do not appear.

    Args:
        T: The (m, S) transfer matrix, with `T^dagger T <= I`.
        photons: The number of photons from each source.
        p_indistinguishable: For each source, the probability that a photon is in the common
            internal state. Otherwise it is distinguishable from all other photons.
        p_second_photon: For each source, the probability that a photon brings a second,
            distinguishable one.
        shots: The number of samples.
        rng: The source of all randomness. The samples do not depend on the number of threads.
        p_emission: For each source, the probability that a photon is emitted at all.

    Raises:
        LimitError: if more than `MAX_PHOTONS` photons from several sources can interfere.
    """
    T = np.asarray(T, np.complex128)
    counts, p_indistinguishable, p_second_photon = (
        np.asarray(photons, np.int64),
        np.asarray(p_indistinguishable),
        np.asarray(p_second_photon),
    )
    if (
        T.ndim != 2
        or not T.shape[1:] == counts.shape == p_indistinguishable.shape == p_second_photon.shape
    ):
        raise FockgradError(
            "`T` must have the shape (modes, sources), and `photons`, `p_indistinguishable` and "
            f"`p_second_photon` one entry for each source, but got {T.shape}, {counts.shape}, "
            f"{p_indistinguishable.shape} and {p_second_photon.shape}."
        )
    m = len(T)
    out = np.zeros((shots, m), np.int64)
    lit = np.flatnonzero(counts)
    bright = np.repeat(np.broadcast_to(p_emission, counts.shape), counts)
    if len(lit) == 0:
        return out
    T, counts, p_indistinguishable, p_second_photon = (
        T[:, lit],
        counts[lit],
        p_indistinguishable[lit],
        p_second_photon[lit],
    )
    columns, kept = _isometry(T)
    if np.count_nonzero(p_indistinguishable) < 2:  # The photons of one source leave independently.
        p_indistinguishable = np.zeros(len(lit))
    common = tuple(counts[p_indistinguishable > 0].tolist())
    if sum(common) > MAX_PHOTONS:  # The sums are scaled as a permanent's, with the same range.
        raise LimitError(
            f"At most {MAX_PHOTONS} photons can interfere in a sample, but got {sum(common)}."
        )
    source = np.repeat(np.arange(len(lit)), counts)
    pure, alive, doubled = (
        p_indistinguishable[source],
        (p_indistinguishable * kept)[source],
        p_second_photon[source],
    )

    block = max(_DRAWS // (4 * len(source) + columns.shape[1]), 1)
    for start in range(0, shots, block):
        some = out[start : start + block]
        shape = (len(some), len(source))
        fate = rng.random(shape) if alive.min() < 1 else np.zeros(shape)
        emitted = rng.random(shape) < bright if bright.min() < 1 else True
        if common:
            interfering = np.where(emitted & (fate < alive), source, -1)
            some += _interfere(columns, interfering, common, rng)[:, :m]
        if pure.min() < 1:
            _add_distinguishable(T, source, emitted & (fate >= pure), rng, some)
        if doubled.any():
            _add_distinguishable(T, source, emitted & (rng.random(shape) < doubled), rng, some)
    return out


def cost(m: int, photons: Sequence[int], shots: int) -> tuple[float, float]:
    """Return the rough single-core nanoseconds and peak bytes, for pure photons and no loss.

    The time is that of outputs spread evenly over the modes, which bunch least and cost most.
    """
    n = sum(photons)
    time, memory = 1e5 + shots * (80.0 * n + 2.0 * m), 8.0 * shots * m + 32.0 * (_DRAWS + n)
    if sum(count > 0 for count in photons) > 1:
        work, limit = _work(m, tuple(photons))
        if work > limit:
            work = min(work, limit + 1e5 * n + float(min(terms(photons), 10**290)) * n * n)
        time += shots * 0.5 * work
        memory += 16.0 * n * (n + 2 * m)
    return min(time, 1e300), memory


def _isometry(T: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal columns, as (S, modes), and how likely each source's photon is to enter.

    Modes past those of `T` collect the loss that cannot be moved to the sources.
    """
    gram = T.conj().T @ T
    kept = gram.diagonal().real
    diagonal = abs(gram - np.diag(kept)).max() <= 1e-14
    values = kept
    if not diagonal and np.isfinite(gram).all():
        values, vectors = np.linalg.eigh(gram)
    if not values.max() <= 1 + 1e-8:
        raise FockgradError(
            f"`T` must not amplify light, but its largest singular value is {values.max() ** 0.5}."
        )
    if not diagonal:
        kept = np.full(len(kept), values[-1])
        lossy = values < values[-1] * (1 - 1e-14)
        T = np.vstack([T, (vectors[:, lossy].conj() * np.sqrt(values[-1] - values[lossy])).T])
    columns = T / np.sqrt(np.where(kept > 0, kept, 1))
    return dense(columns.T, np.complex128), np.where(kept > 1 - 1e-14, 1, kept)


def _add_distinguishable(
    T: np.ndarray, source: np.ndarray, alone: np.ndarray, rng: np.random.Generator, out: np.ndarray
) -> None:
    """Add to `out` the photons marked in `alone`, (shots, n), which interfere with no other."""
    photon, shot = np.nonzero(alone.T)
    draws, mode = rng.random(len(shot)), np.empty(len(shot), np.int64)
    ends = np.searchsorted(source[photon], np.arange(T.shape[1] + 1))
    for s, cumulative in enumerate(np.cumsum(abs(T.T) ** 2, axis=1)):
        some = slice(ends[s], ends[s + 1])
        mode[some] = np.searchsorted(cumulative, draws[some], side="right")
    arrived = mode < len(T)
    np.add.at(out.reshape(-1), shot[arrived] * len(T) + mode[arrived], 1)


@functools.lru_cache(maxsize=128)
def _work(modes: int, photons: tuple[int, ...]) -> tuple[float, float]:
    """Return the most work that a shot can take, and how much of it `_place` should do.

    Past that limit a shot is better served by `_finish`, which has a higher cost for each photon
    but splits a sum across threads, and sums over the sources if they are more bunched.
    """
    n, work = sum(photons), 0.0
    stride = max(n // 64, 1)
    for k in range(n, 0, -stride):
        each, more = divmod(k - 1, modes)
        log = more * math.log(each + 2) + (modes - more) * math.log(each + 1)
        count = math.exp(min(log, 650.0)) / (each + 1 if each else 2)
        work += stride * (k * (count + 4 * modes + 32) + (400 if k > _FEW else 0))
    return work, float(min(_LARGEST_TASK, n * (_SMALLEST_TASK + n * terms(photons))))


def _interfere(
    columns: np.ndarray, queue: np.ndarray, photons: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """Return (shots, modes) counts. `queue` is (shots, n): each photon's source, -1 if absent."""
    shots, modes = len(queue), columns.shape[1]
    draws = rng.random((shots, 2, queue.shape[1]))
    out, waiting = np.zeros((shots, modes), np.int64), np.empty(shots, np.int64)
    work, limit = _work(modes, photons)
    work = shots * min(work, limit)
    count = int(min(max(min(work / _SMALLEST_TASK, 8 * THREADS), work / _LARGEST_TASK, 1), shots))

    def run(task: int) -> None:
        some = slice(shots * task // count, shots * (task + 1) // count)
        _place(columns, queue[some], draws[some], limit, out[some], waiting[some], MINORS, 0, 1)

    spread(run, range(count))
    for shot in np.flatnonzero(waiting):
        _finish(columns, queue[shot, : out[shot].sum() + waiting[shot]], draws[shot, 1], out[shot])
    return out


def _finish(columns: np.ndarray, queue: np.ndarray, draws: np.ndarray, out: np.ndarray) -> None:
    """Place the photons of one shot that `_place` left waiting."""
    for k in range(out.sum(), len(queue)):
        entered = np.bincount(queue[: k + 1], minlength=len(columns))
        rows = np.argsort(-out, kind="stable")[: np.count_nonzero(out)]
        if 2 * terms(entered) < terms(out):
            # The minors are the derivatives by the row of one more output photon.
            T = np.vstack([columns.T[rows], np.zeros(len(columns))])
            by_T = amplitude_gradient(T[None], entered.tolist(), [*out[rows].tolist(), 1])
            amplitudes = by_T[1][0, -1] @ columns
        else:
            scaled = columns[queue[: k + 1]] / np.sqrt(entered[queue[: k + 1], None])
            M = dense((scaled[:, rows] * np.sqrt(out[rows])).T[None], np.complex128)
            amplitudes = coefficient(M, out[rows], MINORS)[0, 0] @ scaled
        cumulative = np.cumsum(abs(amplitudes) ** 2)
        out[np.searchsorted(cumulative[:-1], draws[k] * cumulative[-1], side="right")] += 1


@kernel
def _place(
    columns: np.ndarray,
    queue: np.ndarray,
    draws: np.ndarray,
    limit: float,
    out: np.ndarray,
    waiting: np.ndarray,
    goal: int,
    part: int,
    parts: int,
) -> None:
    """Shuffle each shot's `queue`, and place its photons until their work would pass `limit`.

    The last three arguments go to `sweep`. As constants they would compile it a second time.
    """
    sources, modes = columns.shape
    shots, most = queue.shape
    M = np.empty((1, modes if modes < most else most, most), np.complex128)
    minors = np.empty((1, 1, most), np.complex128)
    amplitudes = np.empty(modes, np.complex128)
    cumulative, shrink = np.empty(modes, np.float64), np.empty(most, np.float64)
    entered = np.empty(sources, np.int64)
    # The occupied modes and their counts, in falling order of the counts.
    rows, counts = np.empty(most, np.int64), np.empty(most, np.int64)
    # For each subset of the first photons, its permanent with as many of the first outputs.
    subsets, history = np.empty(1 << _FEW, np.complex128), np.empty(most, np.int64)
    store(subsets, 0, 1 + 0j)

    for shot in range(shots):
        line, n = shot * most, 0
        for k in range(most):
            source = at(queue, line + k)
            if source >= 0:
                other = np.int64(at(draws, 2 * line + k) * (n + 1))
                store(queue, line + n, at(queue, line + other))
                store(queue, line + other, source)
                n += 1
        for source in range(sources):
            store(entered, source, 0)

        placed, occupied, work = 0, np.int64(0), 0.0
        for k in range(1, n + 1):
            count = 1.0
            for v in range(occupied - 1):
                count *= at(counts, v) + 1
            work += count * k
            if work > limit:
                break
            source = at(queue, line + k - 1)
            store(entered, source, at(entered, source) + 1)
            if k <= _FEW:
                full = (1 << k) - 1
                for subset in range(full >> 1 | 1, full):
                    value, mode = fill(0j, 1), at(history, at(_SIZES, subset) - 1)
                    for photon in range(k):
                        if subset >> photon & 1:
                            entry = load(columns, at(queue, line + photon) * modes + mode, 1)
                            value = value + at(subsets, subset ^ (1 << photon)) * entry
                    store(subsets, subset, value)
                for photon in range(k):
                    store(minors, photon, at(subsets, full ^ (1 << photon)))
            else:
                for photon in range(k):
                    store(shrink, photon, 1 / math.sqrt(at(entered, at(queue, line + photon))))
                    store(minors, photon, 0j)
                for v in range(occupied):
                    radius = math.sqrt(at(counts, v))
                    for photon in range(k):
                        entry = load(columns, at(queue, line + photon) * modes + at(rows, v), 1)
                        store(M, v * k + photon, radius * at(shrink, photon) * entry)
                sweep(M, parts, counts, occupied, k, goal, part, parts, minors)
                for photon in range(k):
                    store(minors, photon, at(shrink, photon) * load(minors, photon, 1))

            for i in range(modes):
                store(amplitudes, i, fill(0j, 1))
            for photon in range(k):
                minor, column = at(minors, photon), at(queue, line + photon) * modes
                for i in range(modes):
                    moved = minor * load(columns, column + i, 1)
                    store(amplitudes, i, load(amplitudes, i, 1) + moved)
            weight = 0.0
            for i in range(modes):
                a = at(amplitudes, i)
                weight += a.real * a.real + a.imag * a.imag
                store(cumulative, i, weight)
            threshold, mode = weight * at(draws, 2 * line + most + k - 1), 0
            for i in range(modes - 1):
                mode += at(cumulative, i) <= threshold

            # Raising the first of the rows with this count keeps the counts in order.
            before = at(out, shot * modes + mode)
            store(out, shot * modes + mode, before + 1)
            if before == 0:
                store(rows, occupied, mode)
                store(counts, occupied, 0)
                occupied += 1
            v = 0
            while at(counts, v) > before:
                v += 1
            for u in range(v, occupied):
                if at(rows, u) == mode:
                    store(rows, u, at(rows, v))
            store(rows, v, mode)
            store(counts, v, before + 1)
            store(history, k - 1, mode)
            placed = k
        store(waiting, shot, n - placed)
