"""Single amplitudes, against thewalrus, the SLOS engine and closed forms."""

import itertools
import math

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import unitary_group
from thewalrus import perm

from pennylane_fockgrad.engines.kernels import threads as runtime
from pennylane_fockgrad.engines.permanent import amplitude as permanent
from pennylane_fockgrad.engines.permanent import glynn as permanent_sweep
from pennylane_fockgrad.engines.slos import amplitudes as slos
from pennylane_fockgrad.errors import FockgradError, LimitError

CASES = [
    ((1,), (0, 1)),
    ((3,), (3,)),
    ((1, 1), (1, 1)),
    ((2, 0, 1), (1, 1, 0, 1)),
    ((1, 1, 1, 1), (0, 3, 1)),
    ((2, 2, 2), (3, 1, 2)),
    ((5,), (1, 2, 2)),
    ((1,) * 9, (1,) * 9),
    ((1,) * 12, (1, 0) * 12),
    ((2, 1, 3, 2, 1, 2, 1, 1), (1,) * 13),
]


def gaussian(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / math.sqrt(2 * shape[-1])


def reference(T, photons, pattern):
    matrix = np.repeat(np.repeat(T, pattern, axis=0), photons, axis=1)
    value = perm(matrix) if len(matrix) else 1
    return value / math.sqrt(math.prod(map(math.factorial, (*photons, *pattern))))


def reference_gradient(T, photons, pattern):
    result = np.zeros(T.shape, complex)
    for i, s in itertools.product(np.flatnonzero(pattern), np.flatnonzero(photons)):
        fewer_in, fewer_out = list(photons), list(pattern)
        fewer_in[s] -= 1
        fewer_out[i] -= 1
        result[i, s] = math.sqrt(photons[s] * pattern[i]) * reference(T, fewer_in, fewer_out)
    return result


@pytest.mark.parametrize(("photons", "pattern"), CASES)
def test_value_and_gradient_match_thewalrus(photons, pattern):
    T = gaussian(0, 3, len(pattern), len(photons))
    T[1] = np.sign(T[1].real) * (T[1].imag > 0) / 4  # Entries and row sums that are exactly zero.
    T[2, -1] = 0
    values, gradients = permanent.amplitude_gradient(T, photons, pattern)
    expected = [reference(matrix, photons, pattern) for matrix in T]
    assert np.allclose(permanent.amplitude(T, photons, pattern), expected, rtol=1e-12, atol=1e-14)
    assert np.allclose(values, expected, rtol=1e-12, atol=1e-14)
    expected = [reference_gradient(matrix, photons, pattern) for matrix in T]
    assert np.allclose(gradients, expected, rtol=1e-12, atol=1e-14)


def test_vacuum_and_empty_batch():
    T = gaussian(0, 2, 3, 2)
    assert permanent.amplitude(T, (0, 0), (0, 0, 0)).tolist() == [1, 1]
    values, gradients = permanent.amplitude_gradient(T, (0, 0), (0, 0, 0))
    assert values.tolist() == [1, 1]
    assert gradients.shape == T.shape
    assert not gradients.any()
    assert permanent.amplitude_gradient(T[:0], (1, 1), (1, 0, 1))[1].shape == (0, 3, 2)


def closed_forms(n):
    u, v = np.exp(1j * np.random.default_rng(0).normal(size=(2, n)))
    blocks = [unitary_group.rvs(n // 2, random_state=seed) for seed in (0, 1)]
    derangements = sum((-1) ** k * math.factorial(n) // math.factorial(k) for k in range(n + 1))
    return {
        "ones": (np.ones((n, n)), math.factorial(n)),
        "rank one": (np.outer(u, v), math.factorial(n) * u.prod() * v.prod()),
        "derangements": (1 - np.eye(n), derangements),
        "blocks": (block_diag(*blocks), perm(blocks[0]) * perm(blocks[1])),
    }


@pytest.mark.parametrize("name", ["ones", "rank one", "derangements", "blocks"])
def test_closed_forms_at_26_photons(name):
    matrix, expected = closed_forms(26)[name]
    found = permanent.amplitude(matrix[None], (1,) * 26, (1,) * 26)[0]
    assert abs(found / complex(expected) - 1) < 1e-12


def test_gradient_of_a_sum_in_many_parts():
    value, gradient = permanent.amplitude_gradient(np.ones((1, 21, 21)), (1,) * 21, (1,) * 21)
    assert abs(value[0] / float(math.factorial(21)) - 1) < 1e-12
    assert abs(gradient / float(math.factorial(20)) - 1).max() < 1e-12


@pytest.mark.parametrize(
    "photons", [(100, 100), (1500, 1500), (999, 1), (30, 30, 30), (70, 2, 9, 9)]
)
def test_heavy_bunching_matches_slos(photons):
    m, n = len(photons), sum(photons)
    T = unitary_group.rvs(m, random_state=m)[None]
    expected = slos.amplitudes(T, photons)
    patterns = [p for p in itertools.product(range(n, -1, -1), repeat=m - 1) if sum(p) <= n]
    for index in [0, abs(expected).argmax(), len(patterns) // 2, len(patterns) // 3]:
        pattern = (*patterns[index], n - sum(patterns[index]))
        value, gradient = permanent.amplitude_gradient(T, photons, pattern)
        assert abs(value[0] - expected[0, index]) < 1e-12
        assert abs(permanent.amplitude(T, photons, pattern)[0] - expected[0, index]) < 1e-12
    a_bar = np.arange(len(patterns))[None] == index
    assert abs(gradient.conj() - slos.amplitudes_vjp(T, photons, a_bar)).max() < 1e-12 * n


def test_many_single_photons_into_one_mode():
    T = np.full((1, 1, 70), 70**-0.5)
    expected = math.sqrt(math.factorial(70) / 70**70)
    assert abs(permanent.amplitude(T, (1,) * 70, (70,))[0] / expected - 1) < 1e-12


@pytest.mark.parametrize(("batch", "n"), [(2, 19), (301, 11)])
def test_results_do_not_depend_on_threads(monkeypatch, batch, n):
    T, ones = gaussian(0, batch, n, n), (1,) * n

    def run():
        results = permanent.amplitude(T, ones, ones), *permanent.amplitude_gradient(T, ones, ones)
        return [result.tobytes() for result in results]

    threaded = run()
    monkeypatch.setattr(runtime, "THREADS", 1)
    monkeypatch.setattr(permanent_sweep, "THREADS", 1)
    assert run() == threaded


def test_any_array_uses_one_signature():
    permanent.amplitude(np.broadcast_to(1, (2, 2, 2)), (1, 1), (1, 1))
    permanent.amplitude_gradient(gaussian(0, 3, 3, 3).T, (1, 1, 0), (0, 1, 1))
    assert len(permanent_sweep.sweep.signatures) == 1


def test_bad_requests_are_refused():
    with pytest.raises(FockgradError, match="same total"):
        permanent.amplitude(np.ones((1, 2, 2)), (1, 1), (1, 2))
    with pytest.raises(FockgradError, match="shape"):
        permanent.amplitude(np.ones((1, 2, 3)), (1, 1), (1, 1))
    with pytest.raises(LimitError, match="at most 3000"):
        permanent.amplitude(np.ones((1, 1, 1)), (3001,), (3001,))
    with pytest.raises(LimitError, match="terms"):
        permanent.amplitude(np.eye(70)[None], (1,) * 70, (1,) * 70)


def test_cost_follows_the_cheaper_side():
    times = [permanent.cost((1,) * n, (1,) * n, False)[0] for n in (0, 24, 70, 2000)]
    assert times == sorted(times)
    assert times[-1] == 1e300
    assert permanent.cost((1,) * 70, (35, 35), True)[0] < 1e6
