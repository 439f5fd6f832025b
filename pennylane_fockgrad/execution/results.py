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
from ..gradients.shift.scalar_tapes import single
from ..inspection.outcomes import outcome_table
from ..lowering.lower import Lowered
from ..lowering.measurements import Readout
from ..model.basis import distinct
from ..model.quantities import IDENTITY, SUCCESS, Amplitudes, Distribution, Means, Quantity, Samples
from ..tensors import is_abstract, is_live, to_numpy


def _trains_coefficients(readout: Readout) -> bool:
    return any(map(is_live, readout.polynomial.values()))


def _means(readout: Readout) -> Means:
    """<O>, then <O^2> for a variance; term by term where the coefficients are trainable."""
    if _trains_coefficients(readout):
        if any("complex" in qml.math.get_dtype_name(c) for c in readout.polynomial.values()):
            raise FockgradError(
                "An observable with a trainable `coefficient` must have real ones only, but got "
                f"{list(readout.polynomial.values())}. Put the phases in a `fg.BoseObservable`."
            )
        operators: list[Any] = [((term, 1.0),) for term in readout.polynomial]
    else:
        operators = [tuple(readout.polynomial.items())]
    pairs = [(operator, IDENTITY) for operator in operators]
    if readout.kind == "var":
        pairs += [(left, right) for left in operators for right in operators]
    return Means(tuple(pairs))


def _quantity(readout: Readout, shots: Sequence[int]) -> Quantity:
    if shots and not readout.diagonal:
        what = "`qml.state`" if readout.kind == "state" else "An observable that is not diagonal"
        raise FockgradError(
            f"{what} cannot be estimated with `shots` = {list(shots)}: detectors count photons. "
            "Rotate it into photon numbers with gates, as a lab would, or set shots to None."
        )
    if readout.kind in ("sample", "counts"):
        if not shots:
            raise FockgradError(
                f"`qml.{readout.kind}` needs `shots`, but got None. Use `qml.set_shots(qnode, n)`."
            )
        return Samples(readout.modes, max(shots))
    if readout.kind in ("expval", "var"):
        return _means(readout)
    return (Amplitudes if readout.kind == "state" else Distribution)(readout.modes)


def quantities_of(lowered: Lowered, shots: Sequence[int]) -> tuple[Quantity, ...]:
    """One for each measurement but the success probability, which comes last if it is needed."""
    readouts = [readout for readout in lowered.readouts if readout.kind != "success"]
    success = lowered.circuit.conditioned or len(readouts) < len(lowered.readouts)
    return (*(_quantity(readout, shots) for readout in readouts), *[SUCCESS] * success)


def _moments(readout: Readout, means: Any) -> Any:
    if not _trains_coefficients(readout):
        mean, square = means[..., 0], means[..., -1]
    else:
        given = list(readout.polynomial.values())
        like = next(filter(is_live, given))
        means = (
            means if is_live(means) else qml.math.asarray(means, like=qml.math.get_interface(like))
        )
        one = qml.math.ones_like(means[0, 0, 0])
        weights = qml.math.stack([one * c for c in given])
        mean = qml.math.sum(means[..., : len(given)] * weights, axis=-1)
        if readout.kind == "var":
            products = qml.math.reshape(weights[:, None] * weights, (-1,))
            square = qml.math.sum(means[..., len(given) :] * products, axis=-1)
    return square - mean**2 if readout.kind == "var" else mean


def _eigenvalues(readout: Readout, readings: np.ndarray) -> np.ndarray:
    total = np.zeros(len(readings))
    for term, coefficient in readout.polynomial.items():
        values = [f.values(readings[:, [readout.modes.index(m) for m in f.modes]]) for f in term]
        total += reduce(np.multiply, values, to_numpy(coefficient).real)
    whole = all(float(to_numpy(c).real).is_integer() for c in readout.polynomial.values())
    return total.astype(np.int64) if whole and not (total % 1).any() else total


def _counts(readout: Readout, lowered: Lowered, samples: np.ndarray) -> dict[Any, int]:
    def keys(readings: np.ndarray) -> list[Any]:
        if readout.polynomial:
            return _eigenvalues(readout, readings).tolist()
        return list(map(tuple, readings.tolist()))

    seen: Counter[Any] = Counter()
    rows, index = distinct(samples)
    for key, count in zip(keys(rows), np.bincount(index).tolist()):
        seen[key] += count
    if readout.all_outcomes:
        listed = keys(outcome_table(lowered.circuit, readout.modes))
        return {key: seen[key] for key in listed}
    order = sorted(seen) if readout.polynomial else sorted(seen, key=lambda s: (sum(s), s))[::-1]
    return {key: seen[key] for key in order}


def _draws(readout: Readout, lowered: Lowered, flat: Any, shots: int, convert: Any) -> Any:
    """Samples or counts of one entry of the shot vector, from `flat` of shape (batch, width)."""
    circuit, batched = lowered.circuit, lowered.batch is not None
    ragged = circuit.conditioned and not circuit.until_success
    width = len(readout.modes)
    samples = flat.reshape(len(flat), -1, max(width, 1))[:, :shots]

    def typed(values: Any) -> Any:
        return values if readout.dtype is None else qml.math.cast(values, readout.dtype)

    if readout.kind == "sample" and not readout.polynomial and not ragged:
        return typed((samples if batched else samples[0])[..., :width])
    if is_abstract(flat):
        raise FockgradError(
            f"This `qml.{readout.kind}` cannot be traced by jax.jit or jax.vmap: only samples of "
            "wires, without heralds, can. Call it outside them, or measure `qml.probs`."
        )
    rows = [each[each[:, 0] >= 0, :width] for each in to_numpy(samples)]
    if readout.kind == "counts":
        results: list[Any] = [_counts(readout, lowered, each) for each in rows]
    else:
        results = [
            _eigenvalues(readout, each) if readout.polynomial else typed(each) for each in rows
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
    for readout in lowered.readouts:
        if readout.kind == "success":
            value = success[..., 0] * qml.math.exp(log_scale)[:, None]
        elif readout.kind in ("sample", "counts"):
            flat = next(supply)
            columns.append(
                [_draws(readout, lowered, flat[:, k], n, convert) for k, n in enumerate(shots)]
            )
            continue
        else:
            value = next(supply)
            if conditioned:
                value = value / (qml.math.sqrt(divisor) if readout.kind == "state" else divisor)
            if readout.kind == "state":
                value = value[..., ::2] + 1j * value[..., 1::2]
            elif readout.kind != "probs":
                value = _moments(readout, value)
        columns.append([value[sample, k] for k in range(max(len(shots), 1))])
    return single([single(row) for row in zip(*columns)])
