"""The whole output of a Fock input, built one photon at a time (Heurtel et al.'s SLOS).

    |out> = prod_s (sum_i T[i, s] a_i^dagger)^photons[s] / sqrt(photons[s]!) |0>

`T` is (B, m, S): a batch of amplitudes from source `s` to mode `i`, not necessarily unitary. For
`n` photons the result lists all D = C(n + m - 1, n) patterns in falling lexicographic order, such
as (2, 0), (1, 1), (0, 2). The cotangent of a complex `z` is dL/dRe(z) + i dL/dIm(z).

Every intermediate state is a normalised Fock state, so no factorial is ever formed.
`layout.py` describes how the states are stored.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ...errors import FockgradError
from ...model import basis
from ..kernels.simd import dense
from ..kernels.threads import THREADS, spread
from .kernels import AMPLITUDES, COTANGENT, PROBABILITIES, add_photons, remove_photons
from .layout import LARGEST_PART, SMALLEST_PART, Layout, layout, left_modes
from .parallel import KernelArguments, relay

# Amplitudes that one call of a kernel may keep for a batch, so that they stay in the CPU's cache.
_CACHED = 1 << 14
# Matrices with more amplitudes than this go one at a time, to bound the memory.
_LARGE = 1 << 20
# Moves up to which one compiled call makes a whole state. Beyond, Ctrl-C needs a look in between.
_RELAYED = 1 << 27
_KEPT_BYTES = 1 << 24, 1 << 28
_spare: dict[str, np.ndarray] = {}

_NO_COMPLEX = np.empty((0, 0), np.complex128)
_NO_REAL = np.empty((0, 0))


def photon_order(photons: Sequence[int]) -> np.ndarray:
    """Return the source of each photon, in an order in which it is stable to add them.

    The sources take turns in proportion to their counts. The photons still to come then amplify no
    state much more than the one that is there, so they do not amplify its rounding errors.
    """
    turns = [((i + 0.5) / count, s) for s, count in enumerate(photons) for i in range(count)]
    return np.array([source for _, source in sorted(turns)], np.int64)


def amplitudes(T: np.ndarray, photons: Sequence[int]) -> np.ndarray:
    """Return the (B, D) complex amplitudes of all output patterns."""
    return _output(T, photons, AMPLITUDES)


def probabilities(T: np.ndarray, photons: Sequence[int]) -> np.ndarray:
    """Return the (B, D) probabilities of all output patterns."""
    return _output(T, photons, PROBABILITIES)


def amplitudes_vjp(T: np.ndarray, photons: Sequence[int], a_bar: np.ndarray) -> np.ndarray:
    """Return the (B, m, S) cotangent of `T`, given the (B, D) cotangent of `amplitudes`."""
    return _vjp(T, photons, dense(a_bar, np.complex128), AMPLITUDES)


def probabilities_vjp(T: np.ndarray, photons: Sequence[int], p_bar: np.ndarray) -> np.ndarray:
    """Return the (B, m, S) cotangent of `T`, given the (B, D) cotangent of `probabilities`."""
    return _vjp(T, photons, dense(p_bar, np.float64), COTANGENT)


def cost(m: int, n: int, gradient: bool) -> tuple[float, float]:
    """Return the rough single-core nanoseconds and peak bytes for one matrix.

    They are those of `probabilities`, or with `gradient` of `probabilities_vjp`.
    """
    split = left_modes(m)
    top, below = basis.size(m, n), basis.size(m + 1, n - 1)
    rows = basis.size(split + 2, n)
    tables = 80 * split * basis.size(split + 1, n - 1) + 30 * m * basis.size(m - split + 1, n - 1)
    tables += 256 * basis.size(m - split, n - 1) + 64 * basis.size(m - split, n)
    time = 1e4 + 0.6 * m * below + 2 * top + 15 * rows
    if gradient:
        time, memory = 2.8 * time, 24 * top + 16 * below
    else:
        memory = 8 * top + 16 * (basis.size(m, n - 1) + basis.size(m, n - 2))
    return min(time, 1e300), min(memory + tables, 1e300)


@functools.lru_cache(maxsize=128)
def _steps(photons: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the source of each photon, and the factor that keeps the state normalised."""
    order = photon_order(photons)
    scale = np.empty(len(order))
    for source, count in enumerate(photons):
        scale[order == source] = np.arange(1, count + 1) ** -0.5
    return order, scale


def _checked(T: np.ndarray, photons: Sequence[int]) -> np.ndarray:
    T = dense(T, np.complex128)
    if T.ndim != 3 or T.shape[1] < 1 or T.shape[2] != len(photons) or min(photons, default=0) < 0:
        raise FockgradError(
            "`T` must have the shape (batch, modes, sources) and `photons` one count >= 0 for "
            f"each source, but got {T.shape} and {tuple(photons)}."
        )
    return T


def _over_batch(function: Callable[[range], None], batch: int, tables: Layout) -> None:
    """Call `function` on slices of the batch. No matrix's result depends on how it is sliced."""
    work = batch * tables.moves
    if tables.size > _LARGE:
        for b in range(batch):
            function(range(b, b + 1))
    elif work < 2 * SMALLEST_PART:
        function(range(batch))
    else:
        count = min(max(min(2 * THREADS, work // SMALLEST_PART), work // LARGEST_PART), batch)
        spread(
            function, [range(batch * i // count, batch * (i + 1) // count) for i in range(count)]
        )


def _climb(
    T: np.ndarray,
    steps: tuple[np.ndarray, np.ndarray],
    tables: Layout,
    base: np.ndarray,
    states: np.ndarray,
    top: np.ndarray,
    real: np.ndarray,
    goal: int,
    levels: int,
) -> None:
    """Compute the states of 1 to `levels` photons."""
    split = left_modes(T.shape[1])

    def arguments() -> KernelArguments:
        scratch = np.empty((1, tables.scratch), np.complex128)
        return T, *steps, split, *tables.up, base, states, scratch, top, real, goal

    states[:, base[0]] = 1
    stages = [
        [(first, min(stop, levels + 1), part, parts) for part in range(parts)]
        for first, stop, parts in tables.stages
        if first <= levels
    ]
    if tables.moves < _RELAYED and any(len(stage) > 1 for stage in stages):
        relay([piece for stage in stages for piece in stage], arguments)
        return
    for stage in stages:
        spread(lambda piece: add_photons(*arguments(), *piece), stage)


@contextmanager
def _workspace(rows: int, columns: int) -> Iterator[np.ndarray]:
    """An array to work in. The last large one is kept: fresh pages can cost more than the work."""
    kept = _KEPT_BYTES[0] < 16 * rows * columns < _KEPT_BYTES[1]
    array = _spare.pop("array", None) if kept else None
    if array is None or array.shape != (rows, columns):
        array = np.empty((rows, columns), np.complex128)
    yield array
    if kept:
        _spare["array"] = array


def _output(T: np.ndarray, photons: Sequence[int], goal: int) -> np.ndarray:
    T = _checked(T, photons)
    steps, n = _steps(tuple(photons)), sum(photons)
    dtype = np.complex128 if goal == AMPLITUDES else np.float64
    if n == 0:
        return np.ones((len(T), 1), dtype)
    tables = layout(T.shape[1], n)
    out = np.empty((len(T), tables.size), dtype)
    held = int(tables.reused[-1])

    def run(batch: range) -> None:
        chunk = max(min(_CACHED // held, len(batch)), 1)
        with _workspace(chunk, held) as states:
            for start in batch[::chunk]:
                some = slice(start, min(start + chunk, batch.stop))
                top = out[some] if goal == AMPLITUDES else _NO_COMPLEX
                real = _NO_REAL if goal == AMPLITUDES else out[some]
                _climb(T[some], steps, tables, tables.reused, states, top, real, goal, n)

    _over_batch(run, len(T), tables)
    return out


def _vjp(T: np.ndarray, photons: Sequence[int], cotangent: np.ndarray, goal: int) -> np.ndarray:
    T = _checked(T, photons)
    steps, n = _steps(tuple(photons)), sum(photons)
    T_bar = np.zeros(T.shape, np.complex128)
    if n == 0:
        return T_bar
    tables, split = layout(T.shape[1], n), left_modes(T.shape[1])
    if cotangent.shape != (len(T), tables.size):
        raise FockgradError(
            f"The cotangent must have the shape {(len(T), tables.size)}, but got {cotangent.shape}."
        )
    held = int(tables.kept[-1])

    def descend(T: np.ndarray, states: np.ndarray, top: np.ndarray, T_bar: np.ndarray) -> None:
        def run(task: tuple[int, int, int, int]) -> np.ndarray:
            scratch = np.empty((1, tables.scratch), np.complex128)
            share = np.zeros(T.shape, np.complex128)
            remove_photons(
                T, *steps, split, *tables.down, tables.kept, states, scratch, top, share, *task
            )
            return share

        for first, stop, parts in reversed(tables.stages):
            for share in spread(run, [(first, stop, part, parts) for part in range(parts)]):
                T_bar += share

    def run(batch: range) -> None:
        chunk = max(min(2 * _CACHED // (held + tables.size), len(batch)), 1)
        states = np.empty((chunk, held), np.complex128)
        top = np.empty((chunk, tables.size if goal == COTANGENT else 0), np.complex128)
        for start in batch[::chunk]:
            some = slice(start, min(start + chunk, batch.stop))
            if goal == COTANGENT:
                _climb(T[some], steps, tables, tables.kept, states, top, cotangent[some], goal, n)
            else:
                _climb(T[some], steps, tables, tables.kept, states, top, _NO_REAL, goal, n - 1)
            descend(T[some], states, top if goal == COTANGENT else cotangent[some], T_bar[some])

    _over_batch(run, len(T), tables)
    return T_bar
