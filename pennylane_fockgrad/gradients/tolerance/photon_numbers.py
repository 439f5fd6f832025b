"""Upper bounds on the chance of finding t photons in a mode inside a circuit.

The number N of photons in a mode has the *binomial moments* B_k, the means of C(N, k). They are
sums of positive terms, so floats hold them well. The probabilities are alternating sums of them,
which cancel. Each bound here therefore includes the most that rounding can have taken away.
"""

from collections.abc import Sequence
from math import comb, sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import binom

from ...model.arrays import FloatArray
from ...model.circuit import Circuit
from ...model.sources import Source
from ...model.steps import COUPLER, LOSS, MATRIX, PHASE, SOURCE

#: The highest moment that is used. Stopping here loosens the bounds, and never breaks them.
_MAX_MOMENT = 48

#: The modes whose bounds are worked out together, which limits the memory.
_CHUNK = 128


class Site(NamedTuple):
    """A mode, just before the step with this `position`."""

    position: int
    mode: int


class NumberBounds(NamedTuple):
    """Upper bounds on the photons N in some modes, with shape (modes, most photons + 1).

    Attributes:
        exactly: Entry t bounds the probability of N = t.
        at_least: Entry t bounds the probability of N >= t.
    """

    exactly: FloatArray
    at_least: FloatArray


def arrival_chances(circuit: Circuit, parameters: FloatArray, sites: Sequence[Site]) -> FloatArray:
    """Return the chance that a lone photon of each source is at each site, for one vector.

    The shape is (sites, sources). Heralds count as read at the end, so they change nothing here.
    """
    waiting: dict[int, list[int]] = {}
    for number, site in enumerate(sites):
        waiting.setdefault(site.position, []).append(number)
    amplitudes = np.zeros((len(circuit.wires), len(circuit.sources)), complex)
    found = np.zeros((len(sites), len(circuit.sources)), complex)
    for position, step in enumerate(circuit.steps[: max(waiting, default=-1) + 1]):
        for number in waiting.get(position, ()):
            found[number] = amplitudes[sites[number].mode]
        modes = list(step.modes)
        if step.kind in (PHASE, COUPLER, MATRIX):
            amplitudes[modes] = step.unitary(parameters) @ amplitudes[modes]
        elif step.kind == LOSS:
            amplitudes[modes] *= sqrt(parameters[step.parameter_index])
        elif step.kind == SOURCE:
            amplitudes[modes, step.ordinal] = 1
    return np.abs(found) ** 2


def _add_photons(table: FloatArray, count: int, alike: FloatArray, apart: FloatArray) -> FloatArray:
    """Return the table of `binomial_moments` once a source has added `count` photons.

    Each reaches the mode in the common internal state with the chance `alike`, and in a state of
    its own with the chance `apart`. Photons of different sources that are alike bunch, which the
    factor C(i, a) expresses.
    """
    height, width = table.shape[1:]
    total, orders = table.copy(), np.arange(height)
    for a in range(min(count + 1, height) if alike.any() else 1):
        for b in range(a == 0, min(count - a + 1, width)):
            chance = float(comb(count, a) * comb(count - a, b)) * alike**a * apart**b
            factors = np.outer(chance, binom(orders[a:], a))[..., None]
            total[:, a:, b:] += factors * table[:, : height - a, : width - b]
    return total


def binomial_moments(sources: Sequence[Source], chances: FloatArray, top: int) -> FloatArray:
    """Return B_0 to B_top for each row of `chances`, which has a column for each source."""
    # Entry [mode, i, d] is the mean of C(alike photons, i) C(distinguishable photons, d).
    width = 1 if all(source.ideal for source in sources) else top + 1
    table = np.zeros((len(chances), top + 1, width))
    table[:, 0, 0] = 1
    photons = 0
    for source, chance in zip(sources, chances.T):
        if not chance.any():
            continue
        photons += source.max_photons
        filled, alike = table[:, : photons + 1, : photons + 1], source.p_indistinguishable
        filled[:] = _add_photons(filled, source.photons, alike * chance, (1 - alike) * chance)
        if second := source.p_second_photon:
            filled[:] = _add_photons(filled, source.photons, 0 * chance, second * chance)
    moments = np.zeros((len(chances), top + 1))
    for apart in range(width):
        moments[:, apart:] += table[:, : top + 1 - apart, apart]
    return moments


def _bounds(sources: Sequence[Source], chances: FloatArray) -> NumberBounds:
    photons = sum(source.max_photons for source in sources)
    top = min(photons + 1, _MAX_MOMENT)
    moments, orders = binomial_moments(sources, chances, top), np.arange(top + 1)
    # Generously, the relative error of a moment and of a sum of up to `top` of them.
    rounding = 64 * (photons + top) * np.finfo(float).eps

    # Markov: C(N, k) is at least C(t, k) wherever N >= t.
    at_least = np.ones((len(chances), photons + 1))
    for k in orders[1:]:
        ratios = (1 + rounding) * moments[:, k, None] / binom(np.arange(k, photons + 1), k)
        at_least[:, k:] = np.minimum(at_least[:, k:], ratios)

    # Bonferroni: P(N = t) is the sum over k >= t of (-1)^(k - t) C(k, t) B_k, and every partial
    # sum that ends on a positive term is above it.
    exactly = at_least.copy()
    for t in orders[:-1]:
        signs = (-1.0) ** np.arange(top + 1 - t)
        sums = np.cumsum(moments[:, t:] * (binom(orders[t:], t) * (signs + rounding)), axis=1)
        exactly[:, t] = np.clip(sums[:, ::2].min(axis=1), 0, at_least[:, t])
    tails = np.cumsum(exactly[:, ::-1], axis=1)[:, ::-1]
    return NumberBounds(exactly, np.minimum(at_least, tails))


def number_bounds(sources: Sequence[Source], chances: FloatArray) -> NumberBounds:
    """Bound the photons in each of some modes, given their `arrival_chances`.

    The sources must emit Fock states. Their photons may be distinguishable, or bring a second one.
    """
    starts = range(0, len(chances), _CHUNK)
    parts = [_bounds(sources, chances[start : start + _CHUNK]) for start in starts]
    return NumberBounds(*map(np.vstack, zip(*parts)))
