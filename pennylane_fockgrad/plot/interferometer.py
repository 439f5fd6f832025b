"""`plot.circuit`, which draws a QNode as an interferometer.

This module lowers the QNode and asks for its shift plan. `layout` then places the steps, and
`symbols` draws them.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from difflib import get_close_matches
from numbers import Integral
from typing import TYPE_CHECKING

import pennylane as qml

from ..errors import FockgradError
from ..gradients.base import JacobianMethod
from ..gradients.method import planning_method
from ..gradients.plan import PlanEntry
from ..gradients.planning import plan_tape
from ..gradients.shift.scalar_tapes import native_tape
from ..lowering.lower import Lowered, lower
from ..lowering.record import check_qnode
from ..lowering.trainable import record_trainable
from ..ops.bases import unrotated
from .canvas import axes
from .layout import Layout
from .symbols import Painter

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_SHIFT_RULE = qml.measurements.SampleMP, qml.measurements.CountsMP, qml.measurements.StateMP


def _plan_entries(
    tape: qml.tape.QuantumScript,
    lowered: Lowered,
    wires: Sequence[Hashable] | None,
    method: JacobianMethod,
) -> tuple[PlanEntry, ...]:
    """Return the shift plan's entries, for as much of the circuit as it can differentiate."""
    if any(isinstance(each, _NO_SHIFT_RULE) for each in tape.measurements):
        return ()
    matrices = {k for k, p in enumerate(lowered.circuit.parameters) if p.is_matrix}
    if matrices.intersection(tape.trainable_params):
        with suppress(FockgradError):  # Only probes can serve a matrix, and others then share them.
            return plan_tape(tape, wires, method).entries
    kept = [index for index in tape.trainable_params if index not in matrices]
    return plan_tape(tape.copy(trainable_params=kept), wires, method).entries


def _chosen_label(cones: str | int, indices: dict[str, int], entries: tuple[PlanEntry, ...]) -> str:
    """Return the label that `cones` names. `indices` has the parameter index of each label."""
    label = cones
    if (
        isinstance(cones, Integral)
        and not isinstance(cones, bool)
        and 0 <= int(cones) < len(entries)
    ):
        label = entries[int(cones)].label
    if isinstance(label, str) and label in indices:
        return label
    near = get_close_matches(str(cones), indices, n=3) or list(indices)[:3]
    raise FockgradError(
        f"plot.circuit: `cones` must name an angle or a transmission, but got {cones!r}. Pass a "
        f"label, such as one of {near}, or the number of one of the {len(entries)} row(s) of "
        "`fg.shift_plan`, from 0."
    )


def _figure_size(layout: Layout) -> tuple[float, float]:
    """Return a width and a height in inches that keep the symbols legible."""
    length, rows = layout.end + 2 + 1.4 * len(layout.circuit.post_selections), len(layout.wires)
    unit = min(max(11 / length, 0.15), 0.34, 38 / length)
    pitch = min(max(1.7 * unit, 0.3), 0.55, 20 / rows)
    return max(unit * length + 1.3, 5.0), max(pitch * rows + 1.1, 2.4)


def circuit(
    qnode: qml.QNode,
    *,
    cones: str | int | None = None,
    shifts: bool = True,
    ax: Axes | None = None,
    **gpsr_options: object,
) -> Callable[..., Axes]:
    """Draw a QNode as an interferometer, with its sources, detectors and conditions.

    Every gate appears as the couplers, phases and matrices that it expands into. Nothing is run.

    Args:
        qnode: The QNode.
        cones: The parameter whose past and future light cones to show: its label in
            `shift_plan`, or its row number there.
        shifts: Whether to colour each trainable parameter by its number of shifted circuits, or
            by the edge whose probes serve it. Samples, counts and states have no shift rule, and
            so no colours.
        ax: The axes to draw on. By default a new figure, sized to fit.
        **gpsr_options: As for `shift_plan`.

    Returns:
        A function of the QNode's arguments, which draws the circuit and returns the matplotlib
        axes.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=2))
        ... def interferometer(phi):
        ...     fg.FockState([1, 1], wires=[0, 1])
        ...     fg.Coupler(wires=[0, 1])
        ...     fg.PhaseShifter(phi, wires=0)
        ...     fg.Coupler(wires=[0, 1])
        ...     return qml.probs()
        >>> ax = fg.plot.circuit(interferometer, cones=0)(0.3)
        >>> ax.get_title()
        '2:PhaseShifter.phi: 4 shifts'
    """
    qnode = check_qnode("plot.circuit", qnode)
    method = planning_method(qnode, gpsr_options)

    def wrapper(*args: object, **kwargs: object) -> Axes:
        tape, wires = native_tape(record_trainable(qnode, args, kwargs)), qnode.device.wires
        lowered = lower(unrotated(tape), wires)
        if not lowered.circuit.wires:
            raise FockgradError("plot.circuit: `qnode` has no wires. Add a FockState or a gate.")
        indices = {
            label: index
            for parameter in lowered.circuit.parameters
            if not parameter.is_matrix
            and parameter.kind not in ("quality", "amplitude", "occupation")
            for label, index in zip(parameter.labels(), parameter.indices)
        }
        planned = shifts or isinstance(cones, Integral)
        entries = _plan_entries(tape, lowered, wires, method) if planned else ()
        shown = {indices[e.label]: e for e in entries if shifts and e.label in indices}
        label = None if cones is None else _chosen_label(cones, indices, entries)

        layout = Layout(lowered.circuit)
        painter = Painter(axes("circuit", ax, _figure_size(layout)), layout)
        painter.sources()
        painter.waveguides()
        painter.matrices()
        painter.phases_and_losses(shown)
        painter.heralds()
        painter.controls()
        painter.outputs(lowered.measurements)
        painter.post_selections()
        if label is not None:
            painter.cones(indices[label])
            if entry := shown.get(indices[label]):
                label += f": {entry.reason}" if entry.edge else f": {len(entry.shifts)} shifts"
            painter.ax.set_title(label, size=10)
        painter.frame()
        return painter.ax

    return wrapper
