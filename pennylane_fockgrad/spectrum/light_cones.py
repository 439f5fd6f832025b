"""The past and future light cones of each parameter."""

from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass

from ..model.circuit import Circuit
from ..model.reach import advance, elsewhere, union
from ..model.steps import COUPLER, HERALD, LOSS, MATRIX, PHASE, SOURCE, Step


@dataclass(slots=True)
class Cone:
    """What surrounds a common phase on `modes`, just before step number `index`.

    Outputs are numbered like modes; higher bits are the places where photons get lost.
    """

    index: int
    modes: tuple[int, ...]
    scale: float
    reach: int  # The sources that can be on these modes.
    confined: int  # Those of them that can be nowhere else.
    present: int  # The most photons that no herald has yet taken.
    future: int = 0  # The outputs that these modes feed.
    only: int = 0  # Those of them that no other light feeds.


def _joint_modes(steps: tuple[Step, ...], index: int) -> tuple[int, ...]:
    """The modes of the run of steps from `index` that one parameter drives."""
    first, end = steps[index], index + 1
    if index and (steps[index - 1].kind, steps[index - 1].parameter_index) == (
        first.kind,
        first.parameter_index,
    ):
        return ()
    while end < len(steps) and (steps[end].kind, steps[end].parameter_index) == (
        first.kind,
        first.parameter_index,
    ):
        end += 1
    return tuple(step.modes[0] for step in steps[index:end])


def _look_back(circuit: Circuit, slots: Container[int]) -> tuple[list[Cone], list[int]]:
    """The cones with their pasts, and the mask of lit modes before each step."""
    reach, cones, lit_before = [0] * len(circuit.wires), [], []
    lit = unmixed = present = 0
    for index, step in enumerate(circuit.steps):
        lit_before.append(lit)
        kind, modes = step.kind, step.modes
        if kind in (PHASE, LOSS):
            if step.parameter_index not in slots:
                continue
            if kind == PHASE:
                here = reach[modes[0]]
                cones.append(Cone(index, modes, step.scale, here, here & unmixed, present))
            joint = _joint_modes(circuit.steps, index)
            if len(joint) > (kind == PHASE):
                here = union(reach[mode] for mode in joint)
                cones.append(
                    Cone(index, joint, 0.0, here, here & ~elsewhere(reach, joint), present)
                )
            continue
        if kind == HERALD:
            present -= circuit.heralds[step.ordinal].photon_range(circuit.detectors)[0]
            continue
        if kind == SOURCE:
            unmixed |= 1 << step.ordinal
            present += circuit.sources[step.ordinal].max_photons
        elif kind == COUPLER:
            unmixed &= ~(reach[modes[0]] | reach[modes[1]])
        else:
            for column, rows in enumerate(step.inverse().feeds):
                unmixed &= ~reach[modes[column]] if len(rows) > 1 else -1
        advance(reach, step)
        for mode in modes:
            lit = lit | 1 << mode if reach[mode] else lit & ~(1 << mode)
    return cones, lit_before


def _fed_twice(future: list[int], lit: int) -> int:
    once = twice = 0
    for mode, outputs in enumerate(future):
        if lit >> mode & 1:
            once, twice = once | outputs, twice | once & outputs
    return twice


def light_cones(circuit: Circuit, slots: Container[int]) -> dict[int, list[Cone]]:
    """The cones of each slot, in order: one for each phase it drives, and a joint one, of scale 0,
    where it drives several modes at once or a loss."""
    cones, lit_before = _look_back(circuit, slots)
    future = [1 << mode for mode in range(len(circuit.wires))]
    loss_bit, later_sources = 1 << len(future), 0
    twice: int | None = None  # The outputs that two lit modes feed, where that is known.
    waiting = list(cones)
    for index in reversed(range(len(circuit.steps))):
        step, lit = circuit.steps[index], lit_before[index]
        if step.kind == COUPLER:
            first, second = step.modes
            future[first] = future[second] = future[first] | future[second]
            both_lit = lit >> first & lit >> second & 1
            twice = twice | future[first] if both_lit and twice is not None else None
        elif step.kind == MATRIX:
            advance(future, step.inverse())
            twice = None
        elif step.kind == SOURCE:
            later_sources |= future[step.modes[0]]
            twice = None
        elif step.kind == LOSS:
            future[step.modes[0]] |= loss_bit
            loss_bit <<= 1
        while waiting and waiting[-1].index == index:
            cone = waiting.pop()
            cone.future = union(future[mode] for mode in cone.modes)
            if len(cone.modes) == 1 and cone.reach:
                others = twice = _fed_twice(future, lit) if twice is None else twice
            else:
                lit_futures = [f * (lit >> mode & 1) for mode, f in enumerate(future)]
                others = elsewhere(lit_futures, cone.modes)
            cone.only = cone.future & ~(others | later_sources)
    by_slot = defaultdict(list)
    for cone in cones:
        by_slot[circuit.steps[cone.index].parameter_index].append(cone)
    return by_slot
