"""The past and the future light cone of each parameter.

The past cone is the sources whose photons can reach a step, and the future cone is the outputs that
its light can reach. One pass forward through the steps finds the first, and one pass back the
second. Sets of sources and of outputs are bit masks.
"""

from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass
from operator import attrgetter

from ..model.circuit import Circuit
from ..model.reach import advance, elsewhere, union
from ..model.steps import COUPLER, HERALD, LOSS, MATRIX, PHASE, SOURCE, Step


@dataclass(slots=True)
class Cone:
    """What surrounds a common phase on some modes.

    Outputs are numbered like modes, and higher bits are the places where photons get lost.

    Attributes:
        position: The number of the step that it stands just before.
        modes: The modes.
        scale: The multiple of the parameter that the phase is, or 0 for a joint cone.
        reach: The sources whose photons can be on these modes.
        confined: Those of them that can be nowhere else.
        present: The most photons that no herald has yet taken.
        future: The outputs that these modes feed.
        only: Those of them that no other light feeds.
    """

    position: int
    modes: tuple[int, ...]
    scale: float
    reach: int
    confined: int
    present: int
    future: int = 0
    only: int = 0


_driver = attrgetter("kind", "parameter_index")  # Of a step.


def _joint_modes(steps: tuple[Step, ...], position: int) -> tuple[int, ...]:
    """Return the modes of the run of steps that one parameter drives, if it starts here."""
    driver, end = _driver(steps[position]), position + 1
    if position and _driver(steps[position - 1]) == driver:
        return ()
    while end < len(steps) and _driver(steps[end]) == driver:
        end += 1
    return tuple([step.modes[0] for step in steps[position:end]])


def _look_back(circuit: Circuit, indices: Container[int]) -> tuple[list[Cone], list[int]]:
    """Return the cones with their pasts, and the mask of lit modes before each step."""
    reach, cones, lit_before = [0] * len(circuit.wires), [], []
    lit = unmixed = present = 0
    for position, step in enumerate(circuit.steps):
        lit_before.append(lit)
        kind, modes = step.kind, step.modes
        if kind in (PHASE, LOSS):
            if step.parameter_index not in indices:
                continue
            if kind == PHASE:
                here = reach[modes[0]]
                cones.append(Cone(position, modes, step.scale, here, here & unmixed, present))
            joint = _joint_modes(circuit.steps, position)
            if len(joint) > (kind == PHASE):
                here = union(reach[mode] for mode in joint)
                cones.append(
                    Cone(position, joint, 0.0, here, here & ~elsewhere(reach, joint), present)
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
    """Return the outputs that at least two of the `lit` modes feed."""
    once = twice = 0
    for mode, outputs in enumerate(future):
        if lit >> mode & 1:
            once, twice = once | outputs, twice | once & outputs
    return twice


def light_cones(circuit: Circuit, indices: Container[int]) -> dict[int, list[Cone]]:
    """Return the cones of each of the parameter `indices`, in the order of the steps.

    A parameter has one cone for each phase that it drives. Where it drives a loss, or several modes
    at once, it also has a joint cone on all those modes.
    """
    cones, lit_before = _look_back(circuit, indices)
    future = [1 << mode for mode in range(len(circuit.wires))]
    loss_bit, later_sources = 1 << len(future), 0
    twice: int | None = None  # The outputs that two lit modes feed, where that is known.
    waiting = list(cones)
    for position in reversed(range(len(circuit.steps))):
        step, lit = circuit.steps[position], lit_before[position]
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
        while waiting and waiting[-1].position == position:
            cone = waiting.pop()
            cone.future = union(future[mode] for mode in cone.modes)
            if len(cone.modes) == 1 and cone.reach:
                others = twice = _fed_twice(future, lit) if twice is None else twice
            else:
                lit_futures = [f * (lit >> mode & 1) for mode, f in enumerate(future)]
                others = elsewhere(lit_futures, cone.modes)
            cone.only = cone.future & ~(others | later_sources)
    by_parameter = defaultdict(list)
    for cone in cones:
        by_parameter[circuit.steps[cone.position].parameter_index].append(cone)
    return by_parameter
