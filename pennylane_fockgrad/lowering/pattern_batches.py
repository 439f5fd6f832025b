"""Measurements whose observable holds a `FockProjector` with a batch of patterns.

Such a measurement stands for one ordinary measurement for each distinct pattern. They all belong to
the same run of the circuit.
"""

import copy
from collections.abc import Hashable, Mapping, Sequence

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator

from ..errors import FockgradError
from ..model.arrays import Pattern
from ..model.circuit import Circuit
from ..ops.observables import FockProjector, Observable, pattern_batches
from ..recording import unrecorded
from .measurements import Measurement, lower_measurement


def _is_batch(op: object) -> bool:
    return isinstance(op, FockProjector) and op.is_batch


@unrecorded()
def _sample(process: MeasurementProcess, index: int) -> MeasurementProcess:
    def pick(leaf: Operator) -> Operator:
        if not _is_batch(leaf):
            return leaf
        return FockProjector(leaf.hyperparameters["pattern"][index], leaf.wires.tolist())

    process = copy.copy(process)
    if _is_batch(process.obs):
        process.obs = pick(process.obs)
    else:
        leaves, tree = qml.pytrees.flatten(process.obs, lambda part: isinstance(part, Observable))
        process.obs = qml.pytrees.unflatten(list(map(pick, leaves)), tree)
    return process


def measurement_of_sample(process: MeasurementProcess, index: int, size: int) -> MeasurementProcess:
    """Return what sample number `index` measures, in a batch of that `size`."""
    batches = list(pattern_batches(process.obs))
    _check_sizes([size, *map(len, batches)])
    return _sample(process, index) if batches else process


def _check_sizes(sizes: Sequence[int]) -> None:
    if len(set(sizes)) > 1:
        raise FockgradError(
            f"FockProjector: a batch of `pattern`s must be as long as the circuit's other batches, "
            f"but the lengths are {sorted(set(sizes))}. Make them equal; for every pattern in "
            "every sample, measure `qml.probs`."
        )


def lower_with_batches(
    process: MeasurementProcess,
    circuit: Circuit,
    read: Mapping[Hashable, int],
    batch: int | None,
) -> Measurement:
    """Do `lower_measurement`, also with batches of patterns. The circuit has this `batch`."""
    if not (batches := list(pattern_batches(process.obs))):
        return lower_measurement(process, circuit, read)
    _check_sizes([*map(len, batches), batch or len(batches[0])])
    numbers: dict[tuple[Pattern, ...], int] = {}
    variants: list[Measurement] = []
    choices = []
    for index, patterns in enumerate(zip(*batches)):
        if patterns not in numbers:
            numbers[patterns] = len(variants)
            variants.append(lower_measurement(_sample(process, index), circuit, read))
        choices.append(numbers[patterns])
    return Measurement(
        variants[0].kind,
        variants[0].modes,
        {term: value for each in variants for term, value in each.polynomial.items()},
        variants[0].all_outcomes,
        variants=tuple(variants),
        choices=tuple(choices),
    )
