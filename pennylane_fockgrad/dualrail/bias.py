"""Finds the pairs of wires on which a rotation changes the share of runs that is kept.

A result is conditional on a reading of 1 in every pair. So it depends on how its circuit rotates
such a pair, even if its observable leaves that pair alone.
"""

from collections.abc import Hashable, Sequence

from pennylane.operation import Operator

from ..lowering.native import native
from ..model.detectors import NUMBER_RESOLVING, Detector
from ..ops.detection import Detection
from ..ops.states import FockState, Preparation


def _most_photons(op: Operator) -> float:
    """Return an upper bound on the photons that an operation adds."""
    source = getattr(op, "base", op)  # It may stand under `qml.cond`.
    if not isinstance(source, Preparation):
        return 0
    settings = source.hyperparameters
    if not isinstance(source, FockState) or settings.get("g2") or "g2" in source.driven:
        return float("inf")
    return max(map(sum, settings.get("among") or [settings["occupations"]]))


def _are_fair(first: Detector, second: Detector, single: bool) -> bool:
    """Say whether the chance that two readings add up to 1 depends only on the photons' total."""
    means = first.binomial_moment(1), second.binomial_moment(1)
    if means[0] is not None and means[1] is not None:
        return means[0].get(1) == means[1].get(1)  # Counters need only equal efficiencies.
    return single and list(first.response(1)) == list(second.response(1))


def biased_pairs(operations: Sequence[Operator], pairs: Sequence[Sequence[Hashable]]) -> set[int]:
    """Return the index of each pair whose detectors are unequal, or may miscount its photons."""
    operations, found = native(operations), dict[Hashable, Detector]()
    for op in operations:
        if isinstance(op, Detection):
            found.update(zip(op.wires, op.detectors()))
    detectors = [[found.get(wire, NUMBER_RESOLVING) for wire in pair] for pair in pairs]
    dark = any(each.response(0)[0] < 1 for both in detectors for each in both)
    # Without a spare photon or a dark count, a kept run has just one photon in each pair.
    single = not dark and sum(map(_most_photons, operations)) <= len(pairs)
    return {k for k, (zero, one) in enumerate(detectors) if not _are_fair(zero, one, single)}
