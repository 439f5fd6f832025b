"""Where the probes of an edge stand, and which parameters they can reach.

Each mode has its own place at an edge. At the sources, that is behind its source and its input
loss, and before it first mixes with another mode. At the detectors it is the mirror image. The
*cone* of a phase is the set of modes at the edge that are joined to it. The edge reaches the phase
if every path between them meets the same losses, and every mode of the cone can be probed.

Only structure is used here, and which fixed transmissions are equal. Sets of modes are bit masks.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from typing import TypeAlias

import numpy as np

from ...model.arrays import FloatArray
from ...model.circuit import Circuit
from ...model.reach import advance, classify_loss, union
from ...model.steps import COUPLER, HERALD, LOSS, MATRIX, PHASE, SOURCE, Step, feeds_of
from ...spectrum.degree import mask_of
from ..request import PlanRequest
from .generators import source_columns
from .options import Edge

#: (parameter index, class) for each transmission. Those of one class are equal in every circuit.
LossClasses: TypeAlias = tuple[tuple[int, int], ...]

#: The classes of the losses that light has met, sorted.
Losses: TypeAlias = tuple[int, ...]

#: The class of a transmission that is fixed at 1.
_TRANSPARENT = -1

_FED = "a measurement lies between"


def loss_classes(request: PlanRequest, parameters: FloatArray) -> LossClasses:
    """Number the transmissions, alike where they are fixed, and equal in every sample."""
    numbers: dict[Hashable, int] = {}
    classes = []
    for parameter in request.circuit.parameters:
        for index in parameter.transmissions:
            values = parameters[:, index]
            fixed = parameter not in request.trainable and not np.isnan(values).any()
            number = numbers.setdefault(values.tobytes() if fixed else index, len(numbers))
            classes.append((index, _TRANSPARENT if fixed and (values == 1).all() else number))
    return tuple(classes)


def final_reach(steps: Iterable[Step], n_modes: int) -> list[int]:
    """Return the mask of the sources that can reach each mode behind `steps`."""
    reach = [0] * n_modes
    for step in steps:
        advance(reach, step)
    return reach


def with_steps(circuit: Circuit, steps: Sequence[Step], classes: LossClasses) -> Circuit:
    """Return `circuit` with other steps, and with the lit modes and the loss model they give."""
    n_modes = len(circuit.wires)
    return replace(
        circuit,
        steps=tuple(steps),
        lit=frozenset(mode for mode, mask in enumerate(final_reach(steps, n_modes)) if mask),
        loss_model=classify_loss(steps, n_modes, dict(classes)),
    )


def in_branches(circuit: Circuit, change: Callable[[Circuit], Circuit]) -> Circuit:
    """Return a circuit with feed-forward after a `change` to it and to each of its branches."""
    assert circuit.feed_forward is not None
    return replace(
        change(replace(circuit, feed_forward=None)),
        loss_model=circuit.loss_model,
        feed_forward=replace(circuit.feed_forward, branches=tuple(map(change, circuit.branches))),
    )


def with_full_matrices(circuit: Circuit, starts: Collection[int], classes: LossClasses) -> Circuit:
    """Return `circuit`, assuming no zeros in the matrices at `starts`, since those are to move."""
    if circuit.feed_forward:
        return in_branches(circuit, lambda each: with_full_matrices(each, starts, classes))
    steps = tuple(
        step._replace(feeds=feeds_of(np.ones((len(step.modes),) * 2)))
        if step.kind == MATRIX and step.parameter_index in starts
        else step
        for step in circuit.steps
    )
    return circuit if steps == circuit.steps else with_steps(circuit, steps, classes)


def _dark_steps(circuit: Circuit) -> frozenset[int]:
    """Return the positions of the driven steps that no light meets."""
    reach, dark = [0] * len(circuit.wires), []
    for position, step in enumerate(circuit.steps):
        if step.driven and not any(reach[mode] for mode in step.modes):
            dark.append(position)
        advance(reach, step)
    return frozenset(dark)


def _barriers(circuit: Circuit) -> list[int]:
    """Return the positions of the heralds that a source or a refill follows.

    Modes on the two sides of one do not exist at the same time, so no probe can join them.
    """
    last_source = max((k for k, step in enumerate(circuit.steps) if step.kind == SOURCE), default=0)
    return [
        position
        for position, step in enumerate(circuit.steps)
        if step.kind == HERALD
        and (
            position < last_source
            or circuit.wires[step.modes[0]] in circuit.wires[step.modes[0] + 1 :]
        )
    ]


class Geometry:
    """One edge of one circuit. It walks once through the steps, starting at that edge.

    Attributes:
        edge: Which edge it is.
        barrier: The position of the nearest herald that a source or a refill follows, if any.
        outside: The positions of the steps that stay between the probes and the edge: sources or
            heralds, and input or output losses.
        outer_losses: The losses among them, for each mode.
        dark: The positions of the driven steps that no light meets, and so have no effect.
        cones: The cones of the steps that each parameter drives, by parameter index. A matrix goes
            by its first index.
    """

    def __init__(self, circuit: Circuit, classes: LossClasses, edge: Edge) -> None:
        self.edge, self._circuit, self._classes = edge, circuit, dict(classes)
        n_modes, forwards = len(circuit.wires), edge == "source"
        barriers = _barriers(circuit)
        self.barrier = barriers[0 if forwards else -1] if barriers else None
        self.outside: set[int] = set()
        self.outer_losses: list[Losses] = [()] * n_modes
        self.dark = _dark_steps(circuit)
        self.cones: dict[int, set[int]] = defaultdict(set)
        self._unequal: set[int] = set()  # The parameters that lie behind unequal losses.
        self._closed: dict[str, int] = defaultdict(int)  # The modes with no probe, by the reason.
        self._unmixed = set(range(n_modes))
        self._cone = [1 << mode for mode in range(n_modes)]
        self._losses: list[Losses | None] = [()] * n_modes  # None where paths differ in them.
        # A tape can be cut at a `Loss`, but not within another lossy gate.
        self._movable = {i for p in circuit.parameters if p.gate == "Loss" for i in p.indices}
        if forwards:
            self._check_sources()
        walk = list(enumerate(circuit.steps))[:: 1 if forwards else -1]
        # Only the steps ahead of the first measurement are the same in every run.
        self._fed: set[int] = set()  # The parameters that a measurement cuts off from the edge.
        if circuit.feed_forward:
            shared = circuit.feed_forward.measurements[0].position if forwards else 0
            self._walk(walk[:shared])
            self._closed[_FED] = mask_of(list(self._unmixed))
            self._unmixed.clear()
            walk = walk[shared:]
            self._fed = {step.parameter_index for _, step in walk}
        self._walk(walk)

    def _walk(self, walk: Sequence[tuple[int, Step]]) -> None:
        for lossy, run in groupby(walk, key=lambda item: item[1].kind == LOSS):
            if lossy:
                self._pass_losses(list(run))
                continue
            for position, step in run:
                self._pass(position, step)

    def obstacle(self, index: int) -> str | None:
        """Return what keeps the probes from the parameter at `index`, in words, or None."""
        if index in self._fed:
            return _FED if self.edge == "source" else "no probe follows feed-forward"
        modes = union(self.cones.get(index, ()))
        closed = (reason for reason, mask in self._closed.items() if mask & modes)
        return next(closed, "unequal loss lies between" if index in self._unequal else None)

    def _check_sources(self) -> None:
        sources = self._circuit.sources
        for group in self._circuit.superpositions:
            self._closed["its input is superposed"] |= mask_of(
                [sources[k].mode for k in group.sources]
            )
        if source_columns(self._circuit) != [source.mode for source in sources]:
            self._closed["a source stands behind a gate"] = -1

    def _pass(self, position: int, step: Step) -> None:
        mode = step.modes[0]
        if step.kind in (COUPLER, MATRIX):
            self._mix(step if self.edge == "source" else step.inverse())
        if step.kind in (PHASE, MATRIX) and step.driven and position not in self.dark:
            self.cones[step.parameter_index].add(self._cone[mode])
            if self._losses[mode] is None:
                self._unequal.add(step.parameter_index)
        elif position == self.barrier:
            self._pass_barrier()
        elif step.kind == SOURCE and self.edge == "source" and mode in self._unmixed:
            self.outside.add(position)
            self.outer_losses[mode] = ()
            if self._losses[mode]:
                self._closed["a source stands behind a gate"] = -1
        elif step.kind == SOURCE:
            self._unmixed.discard(mode)  # A loss ahead of a source is no output loss.
        elif step.kind == HERALD and self.edge == "detector" and mode in self._unmixed:
            self.outside.add(position)

    def _pass_barrier(self) -> None:
        closed = mask_of(list(self._unmixed))
        if self.edge == "source":
            # A mode that is still dark may yet be prepared, and must stay so.
            inputs = mask_of([source.mode for source in self._circuit.sources])
            closed |= union(cone for cone in self._cone if not cone & inputs)
        self._closed["a detection lies between"] = closed
        self._unmixed.clear()

    def _mix(self, step: Step) -> None:
        self._unmixed.difference_update(step.modes)
        cones = [self._cone[mode] for mode in step.modes]
        losses = [self._losses[mode] for mode in step.modes]
        for mode, feeds in zip(step.modes, step.feeds or ((0, 1), (0, 1))):
            self._cone[mode] = union(cones[k] for k in feeds)
            met = {losses[k] for k in feeds}
            self._losses[mode] = met.pop() if len(met) == 1 else None

    def _pass_losses(self, run: Sequence[tuple[int, Step]]) -> None:
        """Pass adjacent losses. Equal ones stay together, since they may be a uniform layer."""
        inner = {
            self._classes[step.parameter_index]
            for _, step in run
            if step.modes[0] not in self._unmixed or step.parameter_index not in self._movable
        }
        for position, step in run:
            mode, number = step.modes[0], self._classes[step.parameter_index]
            added = () if number == _TRANSPARENT else (number,)
            if number not in inner:
                self.outside.add(position)
                self.outer_losses[mode] = tuple(sorted(self.outer_losses[mode] + added))
                continue
            if (before := self._losses[mode]) is not None:
                self._losses[mode] = tuple(sorted(before + added))
            if self.edge == "source" and self._circuit.loss_model == "none":
                # Such a probe could lose photons, and so have outcomes that the circuit lacks.
                self._closed["a probe would light a dark loss"] |= self._cone[mode]


@lru_cache(maxsize=32)
def geometries(circuit: Circuit, classes: LossClasses) -> Mapping[Edge, Geometry]:
    """Return the geometry of each edge."""
    return {
        "source": Geometry(circuit, classes, "source"),
        "detector": Geometry(circuit, classes, "detector"),
    }
