"""A QNode drawn as an interferometer."""

from collections.abc import Callable
from difflib import get_close_matches
from numbers import Integral
from typing import Any

from ..errors import FockgradError
from ..gradients.options import Options
from ..gradients.plan import PlanEntry, plan_tape, qnode_options
from ..gradients.shift.scalar_tapes import native_tape
from ..lowering.lower import Lowered, lower
from ..lowering.record import check_qnode
from ..lowering.trainable import record_trainable
from .canvas import axes
from .layout import Layout
from .symbols import Painter


def _entries(tape: Any, lowered: Lowered, wires: Any, options: Options) -> tuple[PlanEntry, ...]:
    """The plan, for as much of the circuit as GPSR can differentiate."""
    if any(
        measurement.kind in ("sample", "counts", "state") for measurement in lowered.measurements
    ):
        return ()
    matrices = {k for k, p in enumerate(lowered.circuit.parameters) if p.kind == "matrix"}
    kept = [index for index in tape.trainable_params if index not in matrices]
    return plan_tape(tape.copy(trainable_params=kept), wires, options).entries


def _chosen(cones: Any, slots: dict[str, int], entries: tuple[PlanEntry, ...]) -> str:
    """The label of the parameter that `cones` names."""
    label = cones
    if (
        isinstance(cones, Integral)
        and not isinstance(cones, bool)
        and 0 <= int(cones) < len(entries)
    ):
        label = entries[int(cones)].label
    if isinstance(label, str) and label in slots:
        return label
    near = get_close_matches(str(cones), slots, n=3) or list(slots)[:3]
    raise FockgradError(
        f"plot.circuit: `cones` must name an angle or a transmission, but got {cones!r}. Pass a "
        f"label, such as one of {near}, or the number of one of the {len(entries)} row(s) of "
        "`fg.shift_plan`, from 0."
    )


def _figure_size(layout: Layout) -> tuple[float, float]:
    length, rows = layout.end + 2 + 1.4 * len(layout.circuit.post_selections), len(layout.wires)
    unit = min(max(11 / length, 0.15), 0.34, 38 / length)
    pitch = min(max(1.7 * unit, 0.3), 0.55, 20 / rows)
    return max(unit * length + 1.3, 5.0), max(pitch * rows + 1.1, 2.4)


def circuit(
    qnode: Any,
    *,
    cones: str | int | None = None,
    shifts: bool = True,
    ax: Any = None,
    **gpsr_options: Any,
) -> Callable[..., Any]:
    """Return a function of the QNode's arguments that draws it and returns the axes.

    Every gate appears as the couplers and phases that it expands into. Nothing is run.

    Args:
        qnode: The QNode.
        cones: The parameter whose past and future light cones to show: its label in
            `shift_plan`, or its row number there.
        shifts: Whether to colour each trainable parameter by its number of shifted circuits.
            Samples, counts and states have no shift rule, and so no colours.
        ax: The axes to draw on. By default a new figure, sized to fit.
        **gpsr_options: As for `shift_plan`.
    """
    qnode = check_qnode("plot.circuit", qnode)
    options = qnode_options(qnode, gpsr_options)

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        tape, wires = native_tape(record_trainable(qnode, args, kwargs)), qnode.device.wires
        lowered = lower(tape, wires)
        if not lowered.circuit.wires:
            raise FockgradError("plot.circuit: `qnode` has no wires. Add a FockState or a gate.")
        slots = {
            label: slot
            for parameter in lowered.circuit.parameters
            if parameter.kind != "matrix"
            for label, slot in zip(parameter.labels(), parameter.indices)
        }
        planned = shifts or isinstance(cones, Integral)
        entries = _entries(tape, lowered, wires, options) if planned else ()
        counts = {slots[e.label]: len(e.shifts) for e in entries if shifts and e.label in slots}
        label = None if cones is None else _chosen(cones, slots, entries)

        layout = Layout(lowered.circuit)
        painter = Painter(axes("circuit", ax, _figure_size(layout)), layout)
        painter.sources()
        painter.waveguides()
        painter.blocks()
        painter.parameters(counts)
        painter.detectors(lowered.measurements)
        painter.selections()
        if label is not None:
            painter.cones(slots[label])
            cost = f": {counts[slots[label]]} shifts" if slots[label] in counts else ""
            painter.ax.set_title(label + cost, size=10)
        painter.frame()
        return painter.ax

    return wrapper
