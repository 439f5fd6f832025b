"""The order in which the staged engine fires sources, applies gates and reads detectors.

Gates gather into blocks of connected modes. A block waits until a herald or the end needs it, and
a source until a block needs it, so that the state holds as few photons as it can.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from math import inf
from typing import NamedTuple

from ...model.circuit import Circuit
from ...model.steps import HERALD, LOSS, SOURCE, Step
from .. import transfer


class Emission(NamedTuple):
    """One Fock source, or the sources of one superposition."""

    sources: tuple[int, ...]
    modes: tuple[int, ...]
    terms: Sequence[tuple[Sequence[int], complex]]  # Empty for a Fock source.
    losses: list[int]  # The parameter indices of the losses that come before any gate.

    def limits(self, circuit: Circuit) -> list[tuple[int, int]]:
        """Return the fewest and the most photons that it puts in each mode."""
        if self.terms:
            return [(min(each), max(each)) for each in zip(*(counts for counts, _ in self.terms))]
        source = circuit.sources[self.sources[0]]
        return [(0 if self.losses else source.min_photons, source.max_photons)]


class Budget(NamedTuple):
    """Unless `modes` hold `least` to `most` photons in all, a later condition must fail."""

    modes: frozenset[int]
    least: float
    most: float


@dataclass
class Stage:
    """Sources, then gates on connected modes, then detectors among those modes."""

    modes: list[int]
    program: transfer.Program
    rank: int  # Of its loss.
    heralds: list[int]
    emissions: list[Emission] = field(default_factory=list)
    finished: list[int] = field(
        default_factory=list
    )  # Unheralded modes that no later stage touches.
    before: list[Budget] = field(default_factory=list)  # Once the sources have fired.
    after: list[Budget] = field(default_factory=list)
    room: float = inf  # The most photons that a kept run can leave on unfinished modes.

    @property
    def touched(self) -> list[int]:
        """Its modes, and the others that its sources fill."""
        return [*self.modes, *(mode for emission in self.emissions for mode in emission.modes)]


def _stage(steps: Sequence[Step], modes: list[int], heralds: list[int]) -> Stage:
    local = {mode: k for k, mode in enumerate(modes)}
    placed = [step._replace(modes=tuple(local[mode] for mode in step.modes)) for step in steps]
    start = [Step(SOURCE, (k,), ordinal=k) for k in range(len(modes))]
    rank = min(sum(step.kind == LOSS for step in steps), len(modes))
    program = transfer.compile_steps(start + placed, len(modes), len(modes))
    return Stage(modes, program._replace(keeps_loss=bool(rank)), rank, heralds)


class _Gatherer:
    """Turns steps into stages and emissions, in an order in which they can be applied."""

    def __init__(self, circuit: Circuit) -> None:
        self.events: list[Stage | Emission] = []
        self.pending: dict[int, tuple[set[int], list[Step]]] = {}
        self.fresh: dict[int, Emission] = {}  # Fock sources that no gate has touched yet.
        self.source_modes: dict[int, int] = {}
        self.groups = {s: group for group in circuit.superpositions for s in group[0]}

    def flush(self, mode: int, heralded: Sequence[int] = ()) -> Stage:
        modes, gathered = self.pending.get(mode, ({mode}, []))
        for member in modes:
            self.pending.pop(member, None)
        return _stage(gathered, sorted(modes), sorted(modes.intersection(heralded)))

    def heralds(self, waiting: list[int]) -> None:
        while waiting:
            self.events.append(stage := self.flush(waiting[0], waiting))
            waiting = [mode for mode in waiting if mode not in stage.modes]

    def source(self, source: int, mode: int) -> None:
        if mode in self.pending:
            self.events.append(self.flush(mode))
        self.source_modes[source] = mode
        members, terms = self.groups.get(source, ((source,), ()))
        if source == members[-1]:
            emission = Emission(members, tuple(self.source_modes[s] for s in members), terms, [])
            self.events.append(emission)
            if not terms:
                self.fresh[mode] = emission
            for member in emission.modes:  # So that some stage needs it.
                self.pending[member] = {member}, []

    def gate(self, step: Step) -> None:
        if step.kind == LOSS and step.modes[0] in self.fresh:
            self.fresh[step.modes[0]].losses.append(step.parameter_index)
            return
        groups = {id(g): g for m in step.modes if (g := self.pending.get(m))}.values()
        modes, gathered = max(groups, key=lambda group: len(group[1]), default=(set(), []))
        for other_modes, other_steps in groups:
            if other_steps is not gathered:
                modes |= other_modes
                gathered += other_steps
        modes.update(step.modes)
        gathered.append(step)
        self.pending.update(dict.fromkeys(modes, (modes, gathered)))
        for mode in step.modes:
            self.fresh.pop(mode, None)

    def finish(self) -> list[Stage | Emission]:
        while self.pending:
            self.events.append(self.flush(next(iter(self.pending))))
        return self.events


def _by_light_cone(stages: list[Stage]) -> list[Stage]:
    """Order the stages by the past cones of finished modes, so that few modes are open."""
    latest: dict[int, int] = {}
    parents = []
    for index, stage in enumerate(stages):
        parents.append({latest[mode] for mode in stage.touched if mode in latest})
        latest.update(dict.fromkeys(stage.touched, index))
    turns: dict[int, int] = {}
    for index, stage in reversed(list(enumerate(stages))):
        finishes = any(latest[mode] == index and mode not in stage.heralds for mode in stage.modes)
        if finishes or index not in turns:
            due = index if stage.heralds else max(parents[index], default=index)
            turns[index] = min(turns.get(index, due), due)
        turn = turns[index]
        for parent in parents[index]:
            turns[parent] = min(turns.get(parent, turn), turn)
    return [stages[index] for index in sorted(range(len(stages)), key=turns.__getitem__)]


def _final_budgets(circuit: Circuit) -> dict[int, Budget]:
    """Return the budget that holds each detected mode, from the conditions that do not overlap."""
    budgets: dict[int, Budget] = {}
    for condition in circuit.conditions:
        if budgets.keys().isdisjoint(condition.modes):
            budget = Budget(frozenset(condition.modes), *condition.photon_range(circuit.detectors))
            budgets.update(dict.fromkeys(condition.modes, budget))
    return budgets


def _add_budgets(stages: list[Stage], circuit: Circuit) -> None:
    """Walk back from the detectors. Modes that later gates connect share one budget."""
    budgets, first = _final_budgets(circuit), dict[int, Stage]()
    for stage in stages:
        for mode in stage.touched:
            first.setdefault(mode, stage)
    unfinished: set[int] = set()

    def holding(modes: Sequence[int] | set[int]) -> list[Budget]:
        return list({budgets.get(m) or Budget(frozenset([m]), 0, inf): 0 for m in modes})

    def store(budget: Budget) -> None:
        budgets.update(dict.fromkeys(budget.modes, budget))

    def binding(found: list[Budget]) -> list[Budget]:
        return [budget for budget in found if budget.least > 0 or budget.most < inf]

    for stage in reversed(stages):
        staying = [mode for mode in stage.modes if mode not in stage.heralds]
        stage.finished = [mode for mode in staying if mode not in unfinished]
        stage.after = binding(holding(staying))
        stage.room = sum(budget.most for budget in holding(unfinished))
        parts = holding(stage.modes)
        modes = frozenset().union(*(part.modes for part in parts))
        most = inf if stage.rank else sum(part.most for part in parts)
        store(Budget(modes, sum(part.least for part in parts), most))
        stage.before = binding(holding(stage.modes))
        for emission in stage.emissions:
            for mode, (fewest, top) in zip(emission.modes, emission.limits(circuit)):
                ((modes, least, most),) = holding([mode])
                store(Budget(modes, max(least - top, 0), most - fewest))
        new = {mode for mode in stage.modes if first[mode] is stage}
        for budget in holding(new):
            store(budget._replace(modes=budget.modes - new))
        unfinished = unfinished.union(stage.modes) - new


def schedule(circuit: Circuit) -> list[Stage]:
    """Return the stages, in the order in which to apply them."""
    gatherer = _Gatherer(circuit)
    for kind, run in groupby(circuit.steps, key=lambda step: step.kind):
        if kind == HERALD:
            gatherer.heralds([step.modes[0] for step in run])
            continue
        for step in run:
            if kind == SOURCE:
                gatherer.source(step.ordinal, step.modes[0])
            else:
                gatherer.gate(step)
    stages, waiting = [], dict[int, Emission]()
    for event in gatherer.finish():
        if isinstance(event, Emission):
            waiting.update(dict.fromkeys(event.modes, event))
            continue
        for mode in event.modes:
            if emission := waiting.get(mode):
                event.emissions.append(emission)
                for member in emission.modes:
                    del waiting[member]
        stages.append(event)
    stages = _by_light_cone(stages)
    _add_budgets(stages, circuit)
    return stages
