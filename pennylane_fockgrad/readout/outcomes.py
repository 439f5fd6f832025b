"""The outcomes that label a distribution: by falling total, then falling lexicographic order."""

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from ..errors import LimitError
from ..model import basis
from ..model.arrays import BoolArray, IntArray
from ..model.circuit import Circuit
from ..model.conditions import Condition
from ..model.detectors import reading_bounds


class _Group(NamedTuple):
    """What a post-selection demands of the `columns` of an outcome that it reads."""

    columns: list[int]
    least: int  # Bounds on the sum of those columns.
    most: int
    whole: Condition | None  # The post-selection itself, if it reads no other mode.

    @classmethod
    def of(cls, selection: Condition, modes: Sequence[int]) -> "_Group":
        columns = [modes.index(mode) for mode in selection.modes if mode in modes]
        (least, most), whole = selection.total_range, len(columns) == len(selection.modes)
        return cls(columns, least * whole, int(min(most, 2**15)), selection if whole else None)


class Outcomes:
    """The readings on `modes` that the circuit's structure allows, whatever its parameters.

    Attributes:
        width: The number of modes.
        caps: The largest reading on each of them.
        totals: The sums that an outcome can have, from the largest down.
        plain: Whether the outcomes are the whole sectors of `totals`.
    """

    def __init__(self, circuit: Circuit, modes: Sequence[int]) -> None:
        self.width = len(modes)
        whole = self.width == len(circuit.output_modes) and len(circuit.number_heralds) == len(
            circuit.heralds
        )
        totals = circuit.totals(whole, circuit.heralded_photons)
        most = max(totals, default=0)
        self.caps = [most] * self.width
        counters = circuit.unresolved.isdisjoint(modes)
        if not counters:
            bounds = [reading_bounds(circuit.detectors[mode], most) for mode in modes]
            self.caps = [each.largest for each in bounds]
            if totals:
                largest = most + sum(each.excess for each in bounds)
                least = min(totals[-1], *(each.saturation for each in bounds))
                totals = tuple(range(largest, least - 1, -1))
        self.totals = totals
        self.groups = [
            _Group.of(selection, modes)
            for selection in circuit.post_selections
            if not set(selection.modes).isdisjoint(modes)
        ]
        self.plain = counters and not self.groups

    @cached_property
    def estimate(self) -> float:
        """The number of outcomes without listing them; an upper bound under post-selection."""
        if self.plain:
            return sum(basis.size(self.width, total) for total in self.totals)
        free, ways, placed = set(range(self.width)), [], 0
        for columns, least, most, _ in self.groups:
            if free.issuperset(columns):
                free -= set(columns)
                sizes = basis.capped_sizes([min(self.caps[c], most) for c in columns])
                ways.append(float(sizes[least : most + 1].sum()))
                placed += least
        sizes = basis.capped_sizes([self.caps[column] for column in free])
        rest = [total - placed for total in self.totals if total >= placed]
        if not all(group.whole and group.least == group.most for group in self.groups):
            rest = list(range(max(rest, default=-1) + 1))
        return prod(ways) * float(sum(sizes[total] for total in rest if total < len(sizes)))

    def __len__(self) -> int:
        return len(self.table) if self.groups else int(self.estimate)

    def _completable(self, start: IntArray) -> BoolArray:
        """Say which beginnings of outcomes may still meet the post-selections."""
        kept = np.ones(len(start), dtype=bool)
        for columns, least, most, whole in self.groups:
            if start.shape[1] - 1 in columns:
                so_far = start[:, [c for c in columns if c < start.shape[1]]].sum(axis=1)
                room = sum(self.caps[c] for c in columns if c >= start.shape[1])
                kept &= (so_far <= most) & (so_far + room >= least)
                if whole and max(columns) < start.shape[1]:
                    kept &= whole.accepts(start[:, columns])
        return kept

    @cached_property
    def table(self) -> IntArray:
        """One outcome in each row."""
        if self.plain or not self.totals:
            return basis.graded(self.width, self.totals)
        table = basis.capped(self.caps, self.totals[-1], self.totals[0], self._completable)
        return table[np.isin(table.sum(axis=1), self.totals)]

    def index(self, readings: IntArray) -> IntArray:
        """Return the position of each row, or -1 for one that is no outcome."""
        if not self.plain:
            return basis.lookup(self.table, readings)
        totals = readings.sum(axis=1)
        starts = np.full(max(totals.max(initial=0), *self.totals, 0) + 1, -1)
        sizes = [int(basis.size(self.width, total)) for total in self.totals]
        starts[list(self.totals)] = np.cumsum([0, *sizes])[:-1]
        return np.where(starts[totals] < 0, -1, starts[totals] + basis.rank(readings))


def check_listing(circuit: Circuit, modes: Sequence[int], max_memory: float) -> None:
    """Refuse to make tuples of the outcomes on `modes`, if they would take over `max_memory`."""
    listed = Outcomes(circuit, modes)
    if not (memory := listed.estimate * (80 + 20 * listed.width)) <= max_memory:
        raise LimitError(
            f"Listing {listed.estimate:.3g} outcomes needs about {memory / 1e9:.3g} GB of memory, "
            f"beyond `max_memory` = {max_memory / 1e9:.3g} GB. Measure fewer wires, use "
            "`qml.counts` without `all_outcomes`, or raise that limit on the device."
        )
