"""Samples, against exact distributions built from permanents."""

import itertools
import math
from collections import Counter, defaultdict

import numpy as np
import pytest
from scipy.linalg import sqrtm
from scipy.stats import chi2, unitary_group
from thewalrus import perm

from pennylane_fockgrad.engines.kernels import threads as runtime
from pennylane_fockgrad.engines.permanent import glynn as permanent_sweep
from pennylane_fockgrad.engines.sampler import clifford as sampler
from pennylane_fockgrad.engines.slos import amplitudes as slos
from pennylane_fockgrad.errors import FockgradError, LimitError


def haar(m, seed=0):
    return unitary_group.rvs(m, random_state=seed)


def draw(T, photons, shots, purity=None, extra=None, seed=0):
    purity = np.ones(len(photons)) if purity is None else purity
    extra = np.zeros(len(photons)) if extra is None else extra
    return sampler.sample(T, photons, purity, extra, shots, np.random.default_rng(seed))


def patterns(m, n):
    for rows in itertools.combinations_with_replacement(range(m), n):
        yield tuple(rows.count(i) for i in range(m))


def interfering(T, photons):
    m, sources = T.shape
    full = np.vstack([T, sqrtm(np.eye(sources) * (1 + 1e-13) - T.conj().T @ T)])
    result = defaultdict(float)
    for pattern in patterns(m + sources, sum(photons)):
        matrix = np.repeat(np.repeat(full, pattern, axis=0), photons, axis=1)
        weight = abs(perm(matrix)) ** 2 if len(matrix) else 1
        result[pattern[:m]] += weight / math.prod(map(math.factorial, (*photons, *pattern)))
    return result


def with_walker(distribution, column, chance):
    result = defaultdict(float)
    for pattern, p in distribution.items():
        result[pattern] += p * (1 - chance * np.sum(abs(column) ** 2))
        for i, entry in enumerate(column):
            result[(*pattern[:i], pattern[i] + 1, *pattern[i + 1 :])] += (
                p * chance * abs(entry) ** 2
            )
    return result


def assert_follows(samples, distribution):
    seen = Counter(map(tuple, samples.tolist()))
    assert all(distribution.get(pattern, 0) > 1e-11 for pattern in seen)
    expected = np.array(list(distribution.values())) * len(samples)
    found = np.array([seen[pattern] for pattern in distribution])
    common = expected >= 5
    statistic = ((found - expected)[common] ** 2 / expected[common]).sum()
    statistic += (found - expected)[~common].sum() ** 2 / max(expected[~common].sum(), 1)
    assert chi2.sf(statistic, common.sum()) > 1e-4


def test_fourier_matrix_suppresses_outputs():
    T = np.fft.fft(np.eye(3)) / math.sqrt(3)
    expected = {(1, 1, 1): 1 / 3, (3, 0, 0): 2 / 9, (0, 3, 0): 2 / 9, (0, 0, 3): 2 / 9}
    assert_follows(draw(T, (1, 1, 1), 100_000), expected)


@pytest.mark.parametrize("photons", [(1, 1, 1, 1), (2, 1, 0), (3, 2), (2, 2, 1), (4,), (0, 1)])
def test_lossless_inputs(photons):
    T = haar(4)[:, : len(photons)]
    assert_follows(draw(T, photons, 100_000), interfering(T, photons))


@pytest.mark.parametrize(
    "T",
    [
        haar(3) * [0.9, 0.5, 1],
        haar(3) * [0.9, 0, 0.7],
        haar(3) * [[0.9], [0.5], [0.7]],
        haar(3, 1) @ np.diag([1, 1, 0.3]) @ haar(3),
        haar(3)[:1],
    ],
)
def test_loss(T):
    assert_follows(draw(T, (2, 1, 1), 100_000), interfering(T, (2, 1, 1)))


@pytest.mark.parametrize("purity", [(0.8, 0.6), (0.7, 0), (0, 0)])
def test_impure_sources_with_loss(purity):
    T, photons, extra = (haar(3) * [[0.9], [0.6], [1]])[:, :2], (2, 1), (0.1, 0.3)
    source = np.repeat([0, 1], photons)
    expected = defaultdict(float)
    for pure in map(np.array, itertools.product([False, True], repeat=3)):
        weight = np.where(pure, np.take(purity, source), 1 - np.take(purity, source)).prod()
        part = interfering(T, np.bincount(source[pure], minlength=2))
        for s, chance in [(s, 1) for s in source[~pure]] + [(s, extra[s]) for s in source]:
            part = with_walker(part, T[:, s], chance)
        for pattern, p in part.items():
            expected[pattern] += weight * p
    assert_follows(draw(T, photons, 200_000, purity, extra), expected)


@pytest.mark.parametrize(
    ("photons", "shots"), [((60, 60), 3000), ((12, 7, 9), 20_000), ((2,) * 6, 100_000)]
)
def test_heavy_bunching(photons, shots):
    T = haar(len(photons))
    expected = zip(patterns(len(T), sum(photons)), slos.probabilities(T[None], photons)[0])
    assert_follows(draw(T, photons, shots), dict(expected))


def test_twin_beams_leave_in_even_numbers():
    samples = draw(np.array([[1, 1j], [1j, 1]]) / math.sqrt(2), (500, 500), 2)
    assert (samples.sum(axis=1) == 1000).all()
    assert not (samples % 2).any()


def test_fourier_suppression_law_at_16_photons():
    samples = draw(np.fft.fft(np.eye(16)) / 4, (1,) * 16, 1000)
    assert (samples.sum(axis=1) == 16).all()
    assert not (samples @ np.arange(16) % 16).any()


@pytest.mark.parametrize("photons", [(1,) * 13, (6, 5, 1)])
def test_long_shots_are_finished_by_the_same_rule(monkeypatch, photons):
    T = haar(20)[:, : len(photons)] * np.linspace(0.9, 1, 20)[:, None]
    expected = draw(T, photons, 50)
    monkeypatch.setattr(sampler, "_work", lambda *_: (1e9, 20.0))
    assert np.array_equal(draw(T, photons, 50), expected)


def test_few_bunched_sources_in_many_modes():
    samples = draw(haar(80)[:, :2], (30, 30), 2)
    assert (samples.sum(axis=1) == 60).all()


def test_samples_do_not_depend_on_threads(monkeypatch):
    arguments = haar(12)[:, :8] * 0.95, (1,) * 8, 20_000, [0.9] * 8, [0.1] * 8
    threaded = draw(*arguments)
    monkeypatch.setattr(runtime, "THREADS", 1)
    monkeypatch.setattr(sampler, "THREADS", 1)
    assert np.array_equal(draw(*arguments), threaded)
    assert not np.array_equal(draw(*arguments, seed=1), threaded)
    assert len(sampler._place.signatures) == 1
    assert len(permanent_sweep.sweep.signatures) <= 1


def test_nothing_to_sample():
    assert draw(haar(2), (1, 1), 0).shape == (0, 2)
    assert draw(haar(2), (0, 0), 3).tolist() == [[0, 0]] * 3
    assert draw(np.zeros((2, 2)), (1, 1), 3).tolist() == [[0, 0]] * 3
    assert draw(haar(2), (1, 1), 1).dtype == np.int64


def test_bad_requests_are_refused():
    for T in (2 * haar(2), np.ones((2, 2)), np.full((2, 2), np.nan)):
        with pytest.raises(FockgradError, match="amplify"):
            draw(T, (1, 1), 1)
    with pytest.raises(FockgradError, match="shape"):
        draw(haar(2), (1, 1, 1), 1)
    with pytest.raises(LimitError, match="At most 3000"):
        draw(haar(2), (2000, 2000), 1)


def test_cost_is_finite_and_grows():
    times = [sampler.cost(2 * n + 1, (1,) * n, 100)[0] for n in (0, 6, 20, 70, 2000)]
    assert times == sorted(times)
    assert times[-1] <= 1e300
    assert sampler.cost(2, (100, 100), 1)[0] < 1e8
