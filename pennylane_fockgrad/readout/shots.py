"""Finite shots from a known distribution."""

from collections.abc import Sequence
from math import exp

import numpy as np

from ..model.basis import distinct
from ..model.quantities import Quantity, Samples
from .exact import Linear, Patterns


def _success_ratio(log_success: float, shots: int, rng: np.random.Generator) -> float:
    """The observed over the true success rate, when runs are repeated until `shots` are kept."""
    if log_success < -20:
        return shots / rng.gamma(shots)
    success = min(exp(log_success), 1.0)
    return shots / (shots + rng.negative_binomial(shots, success)) / success


def _draw(
    chances: np.ndarray, shots: np.ndarray, ordered: bool, rng: np.random.Generator
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Counts of shape (circuits, entries, patterns), and the draws in order if those are needed.

    What `chances` lacks to 1 is a discarded run, and is drawn as the index past the last.
    """
    size = chances.shape[1]
    if not ordered and size < 4 * shots.max():
        rest = np.maximum(1 - chances.sum(axis=1, keepdims=True), 0)
        chances = np.hstack([chances, rest * (rest > 1e-10)])
        chances /= chances.sum(axis=1, keepdims=True)
        return rng.multinomial(shots, chances[:, None])[..., :size], []
    counts, draws = np.empty((*shots.shape, size)), []
    for row, entries in enumerate(shots):
        edges = np.cumsum(chances[row])
        top = edges[-1] if size and edges[-1] > 1 - 1e-10 else 1.0
        for entry, count in enumerate(entries):
            draws.append(np.searchsorted(edges, top * rng.random(count), side="right"))
            counts[row, entry] = np.bincount(draws[-1], minlength=size + 1)[:size]
    return counts, draws


def padded(quantity: Samples, readings: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The readings of the runs in order, as `Samples` lays them out."""
    result = np.full((quantity.shots, max(len(quantity.modes), 1)), -1, np.int64)
    result[: len(readings)][kept] = readings[kept] if quantity.modes else 0
    return result.ravel()


def estimate(
    quantities: Sequence[Quantity],
    readers: Sequence[Linear | None],
    patterns: Patterns | None,
    chances: np.ndarray,
    shots: np.ndarray,
    rng: np.random.Generator,
    log_scale: float = 0.0,
) -> list[np.ndarray]:
    """Each quantity, of shape (circuits, entries, width), from one set of draws.

    `chances` times exp(`log_scale`) are the probabilities. If shots count kept runs, the results
    share that scale. `patterns` is needed only for that case and for samples.
    """
    attempts = shots.astype(float)
    if patterns is not None and patterns.circuit.until_success:
        chances = chances * patterns.kept
        success = chances.sum(axis=1)
        for row, entry in zip(*np.nonzero(shots * (success[:, None] > 0))):
            log_success = log_scale + np.log(success[row])
            attempts[row, entry] /= success[row] * _success_ratio(
                log_success, shots[row, entry], rng
            )
        chances = chances / np.maximum(success, 1e-300)[:, None]
    else:
        chances = chances * exp(log_scale)
    counts, draws = _draw(chances, shots, any(isinstance(q, Samples) for q in quantities), rng)
    flat, results = counts.reshape(shots.size, -1).astype(float), []
    for quantity, reader in zip(quantities, readers):
        if reader is not None:
            results.append(reader.read(flat).reshape(*shots.shape, -1) / attempts[..., None])
        elif isinstance(quantity, Samples) and patterns is not None:
            readings = patterns.readings[:, patterns.columns(quantity.modes)]
            readings = np.vstack([readings, np.zeros((1, readings.shape[1]), readings.dtype)])
            kept = np.append(patterns.kept, False)
            rows = [padded(quantity, readings[draw], kept[draw]) for draw in draws]
            results.append(np.reshape(rows, (*shots.shape, -1)))
    return results


def read_runs(
    quantities: Sequence[Quantity], runs: Patterns, weights: np.ndarray | None = None
) -> list[np.ndarray]:
    """Each quantity, from the occupations of every run. A run counts for its weight, or 1."""
    if not all(isinstance(quantity, Samples) for quantity in quantities):
        table, index = distinct(runs.table)
        seen, counts = Patterns(runs.circuit, runs.modes, table), np.bincount(index, weights)
    return [
        padded(quantity, runs.readings[:, runs.columns(quantity.modes)], runs.kept)
        if isinstance(quantity, Samples)
        else seen.reader(quantity).read(counts[None])[0] / len(runs.table)
        for quantity in quantities
    ]
