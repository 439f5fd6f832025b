"""Where each step of a circuit is drawn. x runs along the light, and y counts wires downwards."""

from collections.abc import Hashable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..model.circuit import Circuit
from ..model.reach import advance
from ..model.steps import COUPLER, HERALD, LOSS, MATRIX, PHASE, SOURCE

WIDTH = {PHASE: 0.6, COUPLER: 1.0, MATRIX: 2.4, LOSS: 1.1, SOURCE: 1.4, HERALD: 1.6}
_ALONG = np.linspace(0, 1, 11)
_BEND = np.sin(np.pi / 2 * np.minimum(1.15 * _ALONG, 1)) ** 2


class Guide(NamedTuple):
    """The waveguide of `mode` between two steps. -1 is the input, and len(steps) the output."""

    mode: int
    start: int
    end: int
    points: np.ndarray


def _columns(circuit: Circuit) -> Iterator[list[int]]:
    """Runs of steps that line up: those of one argument of a gate, or of one superposition."""
    argument = {slot: k for k, p in enumerate(circuit.parameters) for slot in p.indices}
    joint = {s: members for members, _ in circuit.superpositions for s in members}
    run: list[int] = []
    last: Hashable = None
    for index, step in enumerate(circuit.steps):
        key: Hashable = index
        if step.kind in (PHASE, LOSS):
            key = (step.kind, argument.get(step.parameter_index))
        elif step.kind == SOURCE and step.ordinal in joint:
            key = (SOURCE, joint[step.ordinal])
        if run and (key != last or any(circuit.steps[k].modes == step.modes for k in run)):
            yield run
            run = []
        run.append(index)
        last = key
    if run:
        yield run


class Layout:
    """Every step, as far left as the steps before it allow.

    Attributes:
        wires: The wire of each row.
        row: The row of each mode. A refilled wire has several modes in one row.
        x: The centre of each step.
        end: Where the final detectors stand.
        guides: All pieces of waveguide.
    """

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self.wires = list(dict.fromkeys(circuit.wires))
        self.row = [self.wires.index(wire) for wire in circuit.wires]
        self.x = np.zeros(len(circuit.steps))
        self.end = self._place()
        self.guides = list(self._guides())

    def rows(self, index: int) -> list[int]:
        """The rows that a step acts on."""
        return [self.row[mode] for mode in self.circuit.steps[index].modes]

    def _opens_coupler(self, index: int) -> bool:
        phase, *following = self.circuit.steps[index : index + 2]
        return any(step.kind == COUPLER and phase.modes[0] in step.modes for step in following)

    def _place(self) -> float:
        steps, lead = self.circuit.steps, WIDTH[SOURCE] / 2
        free, used, seen = np.full(len(self.wires), lead), set[int](), set[int]()
        newest = {row: mode for mode, row in enumerate(self.row)}
        final = []
        for run in _columns(self.circuit):
            step, rows = steps[run[0]], [row for index in run for row in self.rows(index)]
            if step.kind == SOURCE and used.isdisjoint(range(min(rows), max(rows) + 1)):
                continue
            if step.kind == HERALD and newest[rows[0]] == step.modes[0]:
                final += run
                continue
            solid = step.kind not in (PHASE, LOSS)
            if step.kind == PHASE:
                if (
                    len(run) == 1
                    and step.parameter_index not in seen
                    and self._opens_coupler(run[0])
                ):
                    rows, solid = self.rows(run[0] + 1), True  # The two stay together.
                seen.add(step.parameter_index)
            span = list(range(min(rows), max(rows) + 1)) if solid else rows
            left = free[span].max()
            self.x[run], free[span] = left + WIDTH[step.kind] / 2, left + WIDTH[step.kind]
            used.update(span)
        self.x[final] = end = max(float(free.max()) + lead, 3.0)
        return end

    def tip(self, index: int, mode: int) -> float:
        """The y of a mode at the centre of a coupler. Distant wires only lean to each other."""
        gap = sum(self.rows(index)) - 2 * self.row[mode]
        return self.row[mode] + np.sign(gap) * (0.44 if abs(gap) == 1 else 0.25)

    def _half(self, index: int, mode: int, side: int) -> np.ndarray:
        """The waveguide from the edge of a step, on `side` -1 or 1, to its centre."""
        x, y = self.x[index], self.row[mode]
        if self.circuit.steps[index].kind != COUPLER:
            return np.array([[x, y]])
        xs = x + side * (1 - _ALONG) * WIDTH[COUPLER] / 2
        return np.stack([xs, y + (self.tip(index, mode) - y) * _BEND], axis=1)

    def _guides(self) -> Iterator[Guide]:
        steps, count = self.circuit.steps, len(self.circuit.steps)
        stops: list[list[int]] = [[] for _ in self.row]
        for index, step in enumerate(steps):
            for mode in step.modes:
                stops[mode].append(index)
        opens = [0.0] * len(self.wires)
        for mode, (row, own) in enumerate(zip(self.row, stops)):
            fed = bool(own) and steps[own[0]].kind == SOURCE
            heralded = bool(own) and steps[own[-1]].kind == HERALD
            for start, end in pairwise([-1] * (not fed) + own + [count] * (not heralded)):
                left = self._half(start, mode, 1)[::-1] if start >= 0 else [[opens[row], row]]
                right = self._half(end, mode, -1) if end < count else [[self.end, row]]
                yield Guide(mode, start, end, np.concatenate([left, right]))
            if heralded:
                opens[row] = self.x[own[-1]] + WIDTH[HERALD] / 2

    def cone(self, slot: int, *, future: bool) -> list[Guide]:
        """The guides that lead to the phases or losses of `slot`, or away from them."""
        numbered = list(enumerate(self.circuit.steps))
        reach, inside = [0] * len(self.row), set[tuple[int, int]]()
        for index, step in numbered if future else reversed(numbered):
            if step.kind == SOURCE:
                reach[step.modes[0]] = 0
            elif step.kind in (PHASE, LOSS):
                reach[step.modes[0]] |= step.parameter_index == slot
            else:
                advance(reach, step if future else step.inverse())
            inside.update((mode, index) for mode in step.modes if reach[mode])
        return [g for g in self.guides if (g.mode, g.start if future else g.end) in inside]
