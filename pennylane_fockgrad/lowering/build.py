"""Building a `Circuit` from native operations, one at a time."""

from collections.abc import Hashable, Sequence
from math import sqrt
from typing import Any

from ..errors import FockgradError, HeraldError, LimitError
from ..model.circuit import Circuit, Parameter, Source
from ..model.reach import advance, classify_leak
from ..model.steps import HERALD, LOSS, PHASE, SOURCE, Step
from ..ops.base import Gate, check_steps
from ..ops.detection import Herald, PostSelect, RepeatUntilSuccess, Threshold
from ..ops.gates import Interferometer
from ..ops.loss import Loss
from ..ops.states import FockState, FockSuperposition
from ..ops.validation import WiresError
from .native import base_of

MAX_PHOTONS = 1000


class _Builder:
    def __init__(self, wires: Sequence[Hashable]) -> None:
        self.order = list(wires)
        self.wires = list(wires)
        self.live = {wire: mode for mode, wire in enumerate(wires)}
        self.reach = [0] * len(wires)
        self.steps: list[Step] = []
        self.parameters: list[Parameter] = []
        self.slots = 0
        self.sources: list[Source] = []
        self.superpositions: list[Any] = []
        self.click_wires: set[Hashable] = set()
        self.detected: set[int] = set()
        self.heralds: list[tuple[int, int]] = []
        self.clicked_heralds: set[int] = set()
        self.selections: list[Any] = []
        self.until_success = False
        self.present = 0

    def add(self, step: Step) -> None:
        self.steps.append(step)
        if step.kind != PHASE:
            advance(self.reach, step)

    def modes(self, op: Any) -> list[int]:
        return live_modes(op.name, op.wires, self.live, self.order)

    def gate(self, op: Gate, position: int, inverted: bool) -> None:
        op.check_shapes()
        modes = self.modes(op)
        if late := [self.wires[mode] for mode in modes if mode in self.detected]:
            raise WiresError(
                f"{op.name}: `wires` {late} are already detected by a Threshold. "
                "Move the Threshold after the last gate on them."
            )
        steps = [step.inverse() for step in reversed(op.steps())] if inverted else op.steps()
        check_steps(op, steps)
        for kind, local, slot, scale, offset, feeds in steps:
            placed = tuple([modes[k] for k in local])
            self.add(Step(kind, placed, slot + self.slots * (slot >= 0), scale, offset, feeds))
        special: dict[type, Any] = {Loss: "transmission", Interferometer: "matrix"}
        role: Any = next((name for cls, name in special.items() if isinstance(op, cls)), "angle")
        for name, shape in zip(op.param_names, op.param_shapes):
            self.parameters.append(Parameter(op.name, position, name, shape, self.slots, role))
            self.slots += self.parameters[-1].size

    def prepare(self, op: Any, counts: Sequence[int], purity: float, extra: float) -> list[int]:
        """Add a source for each wire with photons, and return their numbers."""
        for wire in op.wires:
            if wire not in self.live and wire in self.order:
                self.live[wire] = len(self.wires)
                self.wires.append(wire)
                self.reach.append(0)
        first = len(self.sources)
        for mode, count in zip(self.modes(op), counts):
            if self.reach[mode] or mode in self.detected:
                raise WiresError(
                    f"{op.name}: `wires` holds {self.wires[mode]!r}, which already carries light "
                    "or a detector. Prepare it before its gates, or free it with a Herald first."
                )
            if count:
                self.add(Step(SOURCE, (mode,), len(self.sources)))
                self.sources.append(Source(mode, count, purity, extra))
        self.present += sum(counts)
        if self.present > MAX_PHOTONS:
            raise LimitError(
                f"{op.name}: `occupations` {list(counts)} put {self.present} photons in the "
                f"circuit at once, and the limit is {MAX_PHOTONS}. Use fewer photons; light this "
                "bright is better served by a Gaussian simulator."
            )
        return list(range(first, len(self.sources)))

    def fock_state(self, op: FockState) -> None:
        settings = op.hyperparameters
        g2 = settings["g2"]
        extra = g2 / (1 - g2 + sqrt(1 - 2 * g2))  # The small root of g2 = 2p / (1 + p)^2.
        self.prepare(op, settings["occupations"], sqrt(settings["indistinguishability"]), extra)

    def superposition(self, op: FockSuperposition) -> None:
        terms = op.hyperparameters["amplitudes"]
        most = [max(column) for column in zip(*(pattern for pattern, _ in terms))]
        members = self.prepare(op, most, 1.0, 0.0)
        terms = tuple(
            (tuple(n for n, top in zip(pattern, most) if top), value) for pattern, value in terms
        )
        self.superpositions.append((tuple(members), terms))

    def herald(self, op: Herald) -> None:
        pattern = op.hyperparameters["pattern"]
        for wire, mode, count in zip(op.wires, self.modes(op), pattern):
            if wire in self.click_wires:
                self.clicked_heralds.add(mode)
                if count > 1:
                    raise HeraldError(
                        f"Herald: `pattern` {list(pattern)} is impossible, because wire {wire!r} "
                        "is behind a Threshold and reads 0 or 1. Herald a click with 1."
                    )
            self.add(Step(HERALD, (mode,), len(self.heralds)))
            self.heralds.append((mode, count))
            self.present -= count
            del self.live[wire]

    def operation(self, op: Any, position: int) -> None:
        op, inverted = base_of(op)
        if isinstance(op, Gate):
            self.gate(op, position, inverted)
        elif isinstance(op, FockState):
            self.fock_state(op)
        elif isinstance(op, FockSuperposition):
            self.superposition(op)
        elif isinstance(op, Threshold):
            self.detected.update(self.modes(op))
            self.click_wires.update(op.wires)
        elif isinstance(op, Herald):
            self.herald(op)
        elif isinstance(op, PostSelect):
            self.selections.append(op)
        elif isinstance(op, RepeatUntilSuccess):
            self.until_success = True
        else:
            raise FockgradError(f"{op.name} is not a gate, a source or a detector.")


def live_modes(
    owner: str, wires: Sequence[Hashable], live: dict[Hashable, int], known: Sequence[Hashable]
) -> list[int]:
    """Return the mode of each wire, refusing unknown and consumed wires."""
    for wire in wires:
        if wire in live:
            continue
        if wire in known:
            raise WiresError(
                f"{owner}: `wires` holds {wire!r}, which a Herald has consumed. Leave it out, "
                "refill it with a FockState, or use PostSelect, which keeps its wires."
            )
        raise WiresError(
            f"{owner}: `wires` holds {wire!r}, which is not among the device's wires "
            f"{list(dict.fromkeys(known))}. Use one of those, or give the device more."
        )
    return [live[wire] for wire in wires]


def build(
    operations: Sequence[Any], wires: Sequence[Hashable], equal_losses: Sequence[int]
) -> Circuit:
    """Lower native `operations`. `equal_losses` numbers the transmissions, alike where equal."""
    state = _Builder(wires)
    for position, op in enumerate(operations):
        state.operation(op, position)
    loss_slots = dict.fromkeys(step.slot for step in state.steps if step.kind == LOSS)
    live = {wire: state.live[wire] for wire in wires if wire in state.live}
    clicks = {mode for wire, mode in live.items() if wire in state.click_wires}
    return Circuit(
        wires=tuple(state.wires),
        live=live,
        lit=frozenset(mode for mode, mask in enumerate(state.reach) if mask),
        steps=tuple(state.steps),
        parameters=tuple(state.parameters),
        sources=tuple(state.sources),
        superpositions=tuple(state.superpositions),
        clicks=frozenset(clicks | state.clicked_heralds),
        heralds=tuple(state.heralds),
        selections=tuple(
            (tuple(state.modes(op)), op.hyperparameters["total"]) for op in state.selections
        ),
        leak=classify_leak(state.steps, len(state.wires), dict(zip(loss_slots, equal_losses))),
        until_success=state.until_success,
    )
