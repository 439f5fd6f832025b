"""Decides where each step of a circuit is drawn. It is geometry only, with no matplotlib.

x runs along the light. y counts wires downwards, so that each wire is one row of the picture.
"""

from collections.abc import Hashable, Iterator
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from ..model.arrays import FloatArray
from ..model.circuit import Circuit
from ..model.reach import advance
from ..model.steps import COUPLER, HERALD, LOSS, MATRIX, PHASE, SOURCE
from .feed_forward import pictured

Point: TypeAlias = tuple[float, float]

#: The length that each kind of step takes up along x.
WIDTH = {PHASE: 0.6, COUPLER: 1.0, MATRIX: 2.4, LOSS: 1.1, SOURCE: 1.4, HERALD: 1.6}

# The S-bend by which a waveguide enters a coupler: its x and its y, each from 0 to 1.
_ALONG = np.linspace(0, 1, 11)
_BEND = np.sin(np.pi / 2 * np.minimum(1.15 * _ALONG, 1)) ** 2

_MARGIN = 0.5


class Waveguide(NamedTuple):
    """The piece of waveguide that carries one mode from one step to the next.

    Attributes:
        mode: The mode.
        start: The index of the step that it leaves, or -1 for the circuit's input.
        end: The index of the step that it enters, or the number of steps for the output.
        points: Its path, of shape (points, 2).
    """

    mode: int
    start: int
    end: int
    points: FloatArray


def _columns(circuit: Circuit) -> Iterator[list[int]]:
    """Yield the indices of consecutive steps that are drawn one above the other.

    Those are the phases or losses of one argument of a gate, constant phases, or the sources of one
    superposition. Any other step is a column of its own.
    """
    argument = {i: k for k, parameter in enumerate(circuit.parameters) for i in parameter.indices}
    superposed = {s: members for members, _ in circuit.superpositions for s in members}
    run: list[int] = []
    last: Hashable = None
    for index, step in enumerate(circuit.steps):
        key: Hashable = index
        if step.kind in (PHASE, LOSS):
            key = (step.kind, argument.get(step.parameter_index))
        elif step.kind == SOURCE and step.ordinal in superposed:
            key = (SOURCE, superposed[step.ordinal])
        if run and (key != last or any(circuit.steps[k].modes == step.modes for k in run)):
            yield run
            run = []
        run.append(index)
        last = key
    if run:
        yield run


class Layout:
    """The positions of a circuit's steps, each as far left as the steps before it allow.

    Attributes:
        wires: The wire of each row.
        row: The row of each mode. A refilled wire has several modes in one row.
        x: The centre of each step.
        end: Where the final detectors stand.
        waveguides: All pieces of waveguide.
        controls: The steps that depend on measurements. In `circuit`, those are heralds.
    """

    def __init__(self, circuit: Circuit) -> None:
        circuit, self.controls = pictured(circuit)
        self.circuit = circuit
        self.wires = list(dict.fromkeys(circuit.wires))
        self.row = [self.wires.index(wire) for wire in circuit.wires]
        self.x = np.zeros(len(circuit.steps))
        self.end = self._place()
        self.waveguides = list(self._waveguides())

    def rows(self, index: int) -> list[int]:
        """Return the rows that step number `index` acts on."""
        return [self.row[mode] for mode in self.circuit.steps[index].modes]

    def position(self, index: int) -> Point:
        """Return the centre of step number `index`, which acts on one mode."""
        return self.x[index], self.rows(index)[0]

    def _opens_coupler(self, index: int) -> bool:
        """Say whether the step after the phase at `index` is a coupler on the phase's mode."""
        phase, *following = self.circuit.steps[index : index + 2]
        return any(step.kind == COUPLER and phase.modes[0] in step.modes for step in following)

    def _place(self) -> float:
        """Fill in `x`, and return the x of the final detectors."""
        steps, lead = self.circuit.steps, WIDTH[SOURCE] / 2
        free = np.full(len(self.wires), lead)  # The x from which each row is empty.
        used: set[int] = set()  # The rows that hold a step.
        seen: set[int] = set()  # The parameter indices that have a phase in the picture.
        newest = {row: mode for mode, row in enumerate(self.row)}
        final = []  # The heralds whose wire is not refilled, which stand with the detectors.
        conditional = {k for control in self.controls for k in control.steps}
        awaited = {k for control in self.controls for k in control.measurements}
        margins = {k for each in self.controls for k in (each.steps[0], each.steps[-1] + 1)}
        for run in _columns(self.circuit):
            step, rows = steps[run[0]], [row for index in run for row in self.rows(index)]
            clear = conditional.isdisjoint(run) and used.isdisjoint(range(min(rows), max(rows) + 1))
            if not margins.isdisjoint(run):  # Conditional steps stand apart, in a box.
                free[:] = free.max() + _MARGIN
            if step.kind == SOURCE and clear:
                continue  # It stays at the input, x = 0.
            if step.kind == HERALD and newest[rows[0]] == step.modes[0] and run[0] not in awaited:
                final += run
                continue
            solid = step.kind not in (PHASE, LOSS)  # Whether it blocks the rows in between.
            if step.kind == PHASE:
                if (
                    len(run) == 1
                    and step.parameter_index not in seen
                    and self._opens_coupler(run[0])
                ):
                    rows, solid = self.rows(run[0] + 1), True  # The two stay together.
                if step.driven:
                    seen.add(step.parameter_index)
            span = list(range(min(rows), max(rows) + 1)) if solid else rows
            left = free[span].max()
            self.x[run], free[span] = left + WIDTH[step.kind] / 2, left + WIDTH[step.kind]
            used.update(span)
        self.x[final] = end = max(float(free.max()) + lead, 3.0)
        return end

    def coupler_y(self, index: int, mode: int) -> float:
        """Return a mode's y at the centre of a coupler. Distant wires only lean to each other."""
        gap = sum(self.rows(index)) - 2 * self.row[mode]
        return self.row[mode] + np.sign(gap) * (0.44 if abs(gap) == 1 else 0.25)

    def _half_path(self, index: int, mode: int, side: int) -> FloatArray:
        """Return the path from a step's left (`side` -1) or right (1) edge to its centre."""
        x, y = self.x[index], self.row[mode]
        if self.circuit.steps[index].kind != COUPLER:
            return np.array([[x, y]])
        xs = x + side * (1 - _ALONG) * WIDTH[COUPLER] / 2
        return np.stack([xs, y + (self.coupler_y(index, mode) - y) * _BEND], axis=1)

    def _waveguides(self) -> Iterator[Waveguide]:
        """Yield the pieces of each mode, from its source or input to its herald or output."""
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
                left = self._half_path(start, mode, 1)[::-1] if start >= 0 else [[opens[row], row]]
                right = self._half_path(end, mode, -1) if end < count else [[self.end, row]]
                yield Waveguide(mode, start, end, np.concatenate([left, right]))
            if heralded:
                opens[row] = self.x[own[-1]] + WIDTH[HERALD] / 2

    def cone(self, parameter_index: int, *, future: bool) -> list[Waveguide]:
        """Return the waveguides that lead to a parameter's phases or losses, or away from them."""
        numbered = list(enumerate(self.circuit.steps))
        reach, inside = [0] * len(self.row), set[tuple[int, int]]()
        steps = self.circuit.steps
        read = {
            k: [steps[m].modes[0] for m in c.measurements] for c in self.controls for k in c.steps
        }
        for index, step in numbered if future else reversed(numbered):
            # A reading carries the cone between its light and the steps that depend on it.
            near, far = (read.get(index, ()), step.modes)[:: 1 if future else -1]
            carried = any(reach[mode] for mode in near)
            if step.kind == SOURCE:
                reach[step.modes[0]] = 0
            elif step.kind in (PHASE, LOSS):
                reach[step.modes[0]] |= step.parameter_index == parameter_index
            else:
                advance(reach, step if future else step.inverse())
            for mode in far if carried else ():
                reach[mode] = 1
            inside.update((mode, index) for mode in step.modes if reach[mode])
        return [g for g in self.waveguides if (g.mode, g.start if future else g.end) in inside]
