"""The outcomes that label a distribution: by falling total, then falling lexicographic order."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np

from ..model import basis
from ..model.experiment import Experiment


class Outcomes:
    """The readings on `modes` that the circuit's structure allows, whatever its parameters."""

    def __init__(self, experiment: Experiment, modes: Sequence[int]) -> None:
        self.width = len(modes)
        whole = self.width == len(experiment.live) and experiment.pinned == experiment.heralds
        totals = experiment.totals(whole, sum(experiment.heralds.values()))
        most = max(totals, default=0)
        self.caps = [min(1, most) if mode in experiment.clicks else most for mode in modes]
        clicks = not experiment.clicks.isdisjoint(modes)
        if clicks and totals:
            totals = tuple(range(most, min(totals[-1], 1) - 1, -1))
        self.totals = totals
        # (columns, total, whether the columns are the whole group) of each post-selection
        self.groups = [
            ([modes.index(m) for m in group if m in modes], total, set(group) <= set(modes))
            for group, total in experiment.selections
            if not set(group).isdisjoint(modes)
        ]
        self.plain = not clicks and not self.groups

    @cached_property
    def estimate(self) -> float:
        """The number of outcomes without listing them; an upper bound under post-selection."""
        if self.plain:
            return sum(basis.size(self.width, total) for total in self.totals)
        free, ways, placed = set(range(self.width)), [], 0
        for columns, total, whole in self.groups:
            if free.issuperset(columns):
                free -= set(columns)
                sizes = basis.capped_sizes([min(self.caps[c], total) for c in columns])
                ways.append(float(sizes[total * whole : total + 1].sum()))
                placed += total * whole
        sizes = basis.capped_sizes([self.caps[column] for column in free])
        rest = [total - placed for total in self.totals if total >= placed]
        if not all(whole for _, _, whole in self.groups):
            rest = list(range(max(rest, default=-1) + 1))
        return prod(ways) * float(sum(sizes[total] for total in rest if total < len(sizes)))

    def __len__(self) -> int:
        return len(self.table) if self.groups else int(self.estimate)

    def _completable(self, start: np.ndarray) -> np.ndarray:
        kept = np.ones(len(start), dtype=bool)
        for columns, total, whole in self.groups:
            if start.shape[1] - 1 in columns:
                so_far = start[:, [c for c in columns if c < start.shape[1]]].sum(axis=1)
                room = sum(self.caps[c] for c in columns if c >= start.shape[1])
                kept &= (so_far <= total) & (so_far + room >= total * whole)
        return kept

    @cached_property
    def table(self) -> np.ndarray:
        """One outcome in each row."""
        if self.plain or not self.totals:
            return basis.graded(self.width, self.totals)
        table = basis.capped(self.caps, self.totals[-1], self.totals[0], self._completable)
        return table[np.isin(table.sum(axis=1), self.totals)]

    def index(self, readings: np.ndarray) -> np.ndarray:
        """The position of each row, or -1 for one that is no outcome."""
        if not self.plain:
            return basis.lookup(self.table, readings)
        totals = readings.sum(axis=1)
        starts = np.full(max(totals.max(initial=0), *self.totals, 0) + 1, -1)
        sizes = [int(basis.size(self.width, total)) for total in self.totals]
        starts[list(self.totals)] = np.cumsum([0, *sizes])[:-1]
        return np.where(starts[totals] < 0, -1, starts[totals] + basis.rank(readings))
