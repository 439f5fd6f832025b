"""Between the user's measurements and the linear quantities that a back end computes.

The way back is written in the user's own framework, which so applies the quotient rule to heralded
values, and the chain rule to variances and trainable coefficients, at any order.
"""

from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pennylane as qml

from ..errors import FockgradError
from ..lowering.lower import Lowered
from ..lowering.measurements import Measurement
from ..model.basis import distinct
from ..model.quantities import IDENTITY, SUCCESS, Amplitudes, Distribution, Means, Quantity, Samples
from ..readout.outcomes import outcome_table
from ..tensors import is_abstract, is_traced, to_numpy, unwrap_single


def _trains_coefficients(measurement: Measurement) -> bool:
    return any(map(is_traced, measurement.polynomial.values()))


def _means(measurement: Measurement) -> Means:
    """<O>, then <O^2> for a variance; term by term where the coefficients are trainable."""
    if _trains_coefficients(measurement):
        if any("complex" in qml.math.get_dtype_name(c) for c in measurement.polynomial.values()):
            raise FockgradError(
                "An observable with a trainable `coefficient` must have real ones only, but got "
                f"{list(measurement.polynomial.values())}. Put the phases in a "
                "`fg.BoseObservable`."
            )
        operators: list[Any] = [((term, 1.0),) for term in measurement.polynomial]
    else:
        operators = [tuple(measurement.polynomial.items())]
    pairs = [(operator, IDENTITY) for operator in operators]
    if measurement.kind == "var":
        pairs += [(left, right) for left in operators for right in operators]
    return Means(tuple(pairs))


def _quantity(measurement: Measurement, shots: Sequence[int]) -> Quantity:
    if shots and not measurement.diagonal:
        what = (
            "`qml.state`" if measurement.kind == "state" else "An observable that is not diagonal"
        )
        raise FockgradError(
            f"{what} cannot be estimated with `shots` = {list(shots)}: detectors count photons. "
            "Rotate it into photon numbers with gates, as a lab would, or set shots to None."
        )
    if measurement.kind in ("sample", "counts"):
        if not shots:
            raise FockgradError(
                f"`qml.{measurement.kind}` needs `shots`, but got None. "
                "Use `qml.set_shots(qnode, n)`."
            )
        return Samples(measurement.modes, max(shots))
    if measurement.kind in ("expval", "var"):
        return _means(measurement)
    return (Amplitudes if measurement.kind == "state" else Distribution)(measurement.modes)


def quantities_of(lowered: Lowered, shots: Sequence[int]) -> tuple[Quantity, ...]:
    """One for each measurement but the success probability, which comes last if it is needed."""
    measurements = [
        measurement for measurement in lowered.measurements if measurement.kind != "success"
    ]
    success = lowered.circuit.conditioned or len(measurements) < len(lowered.measurements)
    return (*(_quantity(measurement, shots) for measurement in measurements), *[SUCCESS] * success)


def _moments(measurement: Measurement, means: Any) -> Any:
    if not _trains_coefficients(measurement):
        mean, square = means[..., 0], means[..., -1]
    else:
        given = list(measurement.polynomial.values())
        like = next(filter(is_traced, given))
        means = (
            means
            if is_traced(means)
            else qml.math.asarray(means, like=qml.math.get_interface(like))
        )
        one = qml.math.ones_like(means[0, 0, 0])
        weights = qml.math.stack([one * c for c in given])
        mean = qml.math.sum(means[..., : len(given)] * weights, axis=-1)
        if measurement.kind == "var":
            products = qml.math.reshape(weights[:, None] * weights, (-1,))
            square = qml.math.sum(means[..., len(given) :] * products, axis=-1)
    return square - mean**2 if measurement.kind == "var" else mean


def _eigenvalues(measurement: Measurement, readings: np.ndarray) -> np.ndarray:
    total = np.zeros(len(readings))
    for term, coefficient in measurement.polynomial.items():
        values = [
            f.values(readings[:, [measurement.modes.index(m) for m in f.modes]]) for f in term
        ]
        total += reduce(np.multiply, values, to_numpy(coefficient).real)
    whole = all(float(to_numpy(c).real).is_integer() for c in measurement.polynomial.values())
    return total.astype(np.int64) if whole and not (total % 1).any() else total


def _counts(measurement: Measurement, lowered: Lowered, samples: np.ndarray) -> dict[Any, int]:
    def keys(readings: np.ndarray) -> list[Any]:
        if measurement.polynomial:
            return _eigenvalues(measurement, readings).tolist()
        return list(map(tuple, readings.tolist()))

    seen: Counter[Any] = Counter()
    rows, index = distinct(samples)
    for key, count in zip(keys(rows), np.bincount(index).tolist()):
        seen[key] += count
    if measurement.all_outcomes:
        listed = keys(outcome_table(lowered.circuit, measurement.modes))
        return {key: seen[key] for key in listed}
    order = (
        sorted(seen) if measurement.polynomial else sorted(seen, key=lambda s: (sum(s), s))[::-1]
    )
    return {key: seen[key] for key in order}


def _draws(measurement: Measurement, lowered: Lowered, flat: Any, shots: int, convert: Any) -> Any:
    """Samples or counts of one entry of the shot vector, from `flat` of shape (batch, width)."""
    circuit, batched = lowered.circuit, lowered.batch is not None
    ragged = circuit.conditioned and not circuit.until_success
    width = len(measurement.modes)
    samples = flat.reshape(len(flat), -1, max(width, 1))[:, :shots]

    def typed(values: Any) -> Any:
        return values if measurement.dtype is None else qml.math.cast(values, measurement.dtype)

    if measurement.kind == "sample" and not measurement.polynomial and not ragged:
        return typed((samples if batched else samples[0])[..., :width])
    if is_abstract(flat):
        raise FockgradError(
            f"This `qml.{measurement.kind}` cannot be traced by jax.jit or jax.vmap: only samples "
            "of wires, without heralds, can. Call it outside them, or measure `qml.probs`."
        )
    rows = [each[each[:, 0] >= 0, :width] for each in to_numpy(samples)]
    if measurement.kind == "counts":
        results: list[Any] = [_counts(measurement, lowered, each) for each in rows]
    else:
        results = [
            _eigenvalues(measurement, each) if measurement.polynomial else typed(each)
            for each in rows
        ]
        if batched and not ragged:
            return convert(np.stack(results))
        results = list(map(convert, results))
    return tuple(results) if batched else results[0]


def assemble(lowered: Lowered, shots: Sequence[int], outputs: Sequence[Any], convert: Any) -> Any:
    """The tape's result, from each quantity of shape (batch, entries, width) and the log scale."""
    *arrays, log_scale = outputs
    success = divisor = arrays[-1]
    conditioned = lowered.circuit.conditioned
    if conditioned:
        divisor = qml.math.where(success == 0, qml.math.ones_like(success), success)
    supply, columns = iter(arrays), []
    sample = slice(None) if lowered.batch else 0
    for measurement in lowered.measurements:
        if measurement.kind == "success":
            value = success[..., 0] * qml.math.exp(log_scale)[:, None]
        elif measurement.kind in ("sample", "counts"):
            flat = next(supply)
            columns.append(
                [_draws(measurement, lowered, flat[:, k], n, convert) for k, n in enumerate(shots)]
            )
            continue
        else:
            value = next(supply)
            if conditioned:
                value = value / (qml.math.sqrt(divisor) if measurement.kind == "state" else divisor)
            if measurement.kind == "state":
                value = value[..., ::2] + 1j * value[..., 1::2]
            elif measurement.kind != "probs":
                value = _moments(measurement, value)
        columns.append([value[sample, k] for k in range(max(len(shots), 1))])
    return unwrap_single([unwrap_single(row) for row in zip(*columns)])
