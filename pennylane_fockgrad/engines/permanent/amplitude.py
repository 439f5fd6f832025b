"""One output amplitude, by Glynn's formula for the permanent.

    amplitude = perm(T[rows repeated by pattern, columns repeated by photons])
                / sqrt(prod photons! prod pattern!)

`T` is (B, m, S): a batch of amplitudes from source `s` to mode `i`, not necessarily unitary.

The sum runs over the rows or over the columns, whichever has fewer terms. An index repeated `k`
times takes `k + 1` points on a circle of radius `sqrt(k)`. That circle passes through the saddle
point of Cauchy's integral: if `T` is a contraction, no term exceeds
`sqrt(prod (k! / k^k) prod (l^l / l!))`, with `l` the counts of the other side. This bound is 1 for
equal counts and grows only as a power of them, so heavy bunching causes no cancellation.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import FockgradError, LimitError
from ..kernels.simd import dense
from .glynn import GRADIENT, VALUE, coefficient, terms

# A partial product of a contraction can reach exp(n / 2e), which must stay far from overflow.
MAX_PHOTONS = 3000


class _Sweep(NamedTuple):
    """How `T` becomes the matrix `M` of the sweep."""

    counts: np.ndarray  # (V,) the multiplicities on the summed side, falling.
    variables: np.ndarray  # (V, 1) their offsets in the flattened T.
    factors: np.ndarray  # (n,) the offsets of the other side, repeated.
    radii: np.ndarray  # (V, 1)
    shrink: np.ndarray  # (n,) 1 / sqrt(multiplicity) of each factor.
    norm: float


def amplitude(T: np.ndarray, photons: Sequence[int], pattern: Sequence[int]) -> np.ndarray:
    """Return the (B,) amplitudes to go from `photons` to `pattern`.

    Raises:
        LimitError: for more than `MAX_PHOTONS` photons or more than 2^60 terms.
    """
    T, sweep = _checked(T, photons, pattern)
    if sweep is None:
        return np.ones(len(T), np.complex128)
    return sweep.norm * coefficient(_matrix(T, sweep), sweep.counts, VALUE)[:, 0, 0]


def amplitude_gradient(
    T: np.ndarray, photons: Sequence[int], pattern: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (B,) amplitudes and their (B, m, S) holomorphic derivatives by `T`."""
    T, sweep = _checked(T, photons, pattern)
    if sweep is None:
        return np.ones(len(T), np.complex128), np.zeros(T.shape, np.complex128)
    M = _matrix(T, sweep)
    by_M = sweep.norm * coefficient(M, sweep.counts, GRADIENT)
    by_T = np.zeros((len(T), T.shape[1] * T.shape[2]), np.complex128)
    # The l copies of a factor have equal derivatives, so l / sqrt(l) times one is their sum.
    by_T[:, sweep.variables + sweep.factors] = by_M * (sweep.radii / sweep.shrink)
    # The amplitude is linear in each factor.
    return (M[:, :, 0] * by_M[:, :, 0]).sum(axis=1), by_T.reshape(T.shape)


def cost(photons: Sequence[int], pattern: Sequence[int], gradient: bool) -> tuple[float, float]:
    """Return the rough single-core nanoseconds and peak bytes for one matrix."""
    n = sum(photons)
    summed = min(photons, pattern, key=terms)
    count = float(min(terms(summed), 10**300))
    time = 1e4 + (count + 64) * n * (0.9 if gradient else 0.2)
    memory = 16.0 * n * (max(summed, default=0) + 128) + 48.0 * len(photons) * len(pattern)
    return min(time, 1e300), memory * (2 if gradient else 1)


def _checked(
    T: np.ndarray, photons: Sequence[int], pattern: Sequence[int]
) -> tuple[np.ndarray, _Sweep | None]:
    T = dense(T, np.complex128)
    if T.shape[1:] != (len(pattern), len(photons)):
        raise FockgradError(
            f"`T` must have the shape (batch, {len(pattern)}, {len(photons)}), but got {T.shape}."
        )
    return T, _sweep_of(tuple(photons), tuple(pattern))


@functools.lru_cache(maxsize=256)
def _sweep_of(photons: tuple[int, ...], pattern: tuple[int, ...]) -> _Sweep | None:
    """Return how to set up the sweep, or None for the vacuum."""
    n = sum(photons)
    if n != sum(pattern) or min((*photons, *pattern), default=0) < 0:
        raise FockgradError(
            "`photons` and `pattern` must be counts >= 0 with the same total, "
            f"but got {photons} and {pattern}."
        )
    if n > MAX_PHOTONS:
        raise LimitError(f"A permanent can take at most {MAX_PHOTONS} photons, but got {n}.")
    if n == 0:
        return None
    sides = [(np.array(photons, np.int64), 1), (np.array(pattern, np.int64), len(photons))]
    (summed, stride), (other, other_stride) = sides[
        :: 1 if terms(photons) <= terms(pattern) else -1
    ]
    variables = np.argsort(-summed, kind="stable")[: np.count_nonzero(summed)]
    factors = np.repeat(np.arange(len(other)), other)
    above = math.prod(map(math.factorial, summed.tolist())) * math.prod(
        k**k for k in other.tolist()
    )
    below = math.prod(map(math.factorial, other.tolist())) * math.prod(
        k**k for k in summed.tolist()
    )
    return _Sweep(
        counts=summed[variables],
        variables=stride * variables[:, None],
        factors=other_stride * factors,
        radii=np.sqrt(summed[variables, None]),
        shrink=other[factors] ** -0.5,
        norm=math.isqrt((above << 2200) // below) / (1 << 1100),  # Its square may underflow.
    )


def _matrix(T: np.ndarray, sweep: _Sweep) -> np.ndarray:
    M = T.reshape(len(T), T.shape[1] * T.shape[2]).take(sweep.variables + sweep.factors, axis=1)
    M *= sweep.radii * sweep.shrink
    return M
