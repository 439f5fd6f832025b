"""Drawing feed-forward: a detector for each measurement, and a line to what depends on it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

from ..model.circuit import Circuit
from ..model.conditions import HeraldCondition
from ..model.steps import HERALD, Step


@dataclass(frozen=True)
class MeasurementMark(HeraldCondition):
    """Stands for a measurement in a picture, where it ends its mode as a herald does."""

    name: str

    @property
    def label(self) -> str:
        return self.name


class Control(NamedTuple):
    """Adjacent `steps` that act if `text` holds, and the steps of the `measurements` in that."""

    steps: list[int]
    measurements: list[int]
    text: str


def pictured(circuit: Circuit) -> tuple[Circuit, list[Control]]:
    """Return `circuit` with a step for each measurement, and its conditional steps."""
    if (feed_forward := circuit.feed_forward) is None:
        return circuit, []
    names: dict[Hashable, str] = {mode: f"m{k}" for k, mode in enumerate(feed_forward.modes)}
    heralds = list(circuit.heralds)
    entries = [(k, step, feed_forward.guards.get(k)) for k, step in enumerate(circuit.steps)]
    for mode, position in feed_forward.measurements:
        if mode not in circuit.herald_readings:
            entries.append((position - 1, Step(HERALD, (mode,), ordinal=len(heralds)), None))
            heralds.append(MeasurementMark((mode,), 0, names[mode]))
    entries.sort(key=lambda entry: entry[0])
    steps = tuple(step for _, step, _ in entries)
    ends: dict[Hashable, int] = {s.modes[0]: k for k, s in enumerate(steps) if s.kind == HERALD}
    controls = []
    for guard, run in groupby(range(len(steps)), key=lambda k: entries[k][2]):
        if guard is not None:
            sources = [ends[mode] for mode in guard.reads()]
            controls.append(Control(list(run), sources, guard.text(names)))
    outputs = {wire: mode for wire, mode in circuit.unheralded.items() if mode not in names}
    shown = replace(
        circuit, steps=steps, heralds=tuple(heralds), unheralded=outputs, feed_forward=None
    )
    return shown, controls
