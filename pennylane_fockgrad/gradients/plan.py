"""The shifts that a gradient takes, and why."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np

from ..lowering.lower import lower
from ..lowering.record import check_qnode
from ..lowering.trainable import record_trainable
from ..spectrum.frequencies import LossPolynomial, Spectrum, spectra, unreduced_circuits
from ..tensors import is_abstract, to_numpy
from .checks import check_measurements, check_shiftable
from .options import Options, own_options
from .rules import angle_rule, transmission_rule
from .shift.scalar_tapes import native_tape
from .shots import check_accuracy, shots_needed

_NONE = np.zeros(0)


@dataclass(frozen=True, eq=False)
class PlanEntry:
    """The rule for one trainable scalar x: f'(x) = sum_k coefficients[k] f(x + shifts[k]).

    Attributes:
        label: The gate's position in the circuit, its name and the parameter's.
        frequencies: The positive frequencies that the results can have in x. A transmission and
            a coefficient of an observable have none.
        shifts: What is added to x, one circuit each.
        coefficients: The weight of each circuit.
        reason: The bound that decided, in words.
    """

    label: str
    frequencies: tuple[int, ...]
    shifts: np.ndarray
    coefficients: np.ndarray
    reason: str


@dataclass(frozen=True, eq=False, repr=False)
class ShiftPlan:
    """The circuits of one GPSR gradient. It prints as a table.

    A batch repeats the plan for each sample. With heralds or a variance, the chain rule also uses
    the unshifted circuit.

    Attributes:
        entries: A `PlanEntry` for each trainable scalar, in the circuit's order.
        baseline_shifts: The number of shifted circuits with no reduction.
    """

    entries: tuple[PlanEntry, ...]
    baseline_shifts: int
    _allocation: str = field(default="weighted")

    @property
    def total_shifts(self) -> int:
        """The number of shifted circuits."""
        return sum(len(entry.shifts) for entry in self.entries)

    def shots_needed(self, epsilon: float, sigma: float) -> int:
        """The shots, over all parameters, for a root-mean-square error `epsilon` in each.

        Args:
            epsilon: The error allowed in each derivative.
            sigma: The standard deviation of one shot's value. With heralds, both refer to the
                unnormalised value, which counts a discarded run as 0.
        """
        check_accuracy(epsilon, sigma)
        return sum(
            shots_needed(entry.coefficients, self._allocation, epsilon, sigma)
            for entry in self.entries
        )

    def _rows(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = [("parameter", "frequencies", "shifts", "why")]
        for entry in self.entries:
            shown = list(map(str, entry.frequencies))
            shown = [*shown[:2], "...", shown[-1]] if len(shown) > 4 else shown
            rows.append(
                (entry.label, ", ".join(shown) or "-", str(len(entry.shifts)), entry.reason)
            )
        return rows

    def _summary(self) -> str:
        return (
            f"{self.total_shifts} shifted circuits for {len(self.entries)} parameter(s); "
            f"{self.baseline_shifts} with no reduction"
        )

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = [
            f"{label:<{widths[0]}}  {frequencies:<{widths[1]}}  {shifts:>{widths[2]}}  {why}"
            for label, frequencies, shifts, why in rows
        ]
        return "\n".join([*lines, self._summary()])

    def _repr_html_(self) -> str:
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for tag, row in zip(["th"] + ["td"] * len(self.entries), self._rows())
        )
        return f"<table><caption>{self._summary()}</caption>{rows}</table>"


def _entry(label: str, spectrum: Spectrum, value: Any, rule: str, conditioned: bool) -> PlanEntry:
    if isinstance(spectrum, LossPolynomial):
        points, weights = transmission_rule(spectrum, 1, value, conditioned)
        return PlanEntry(label, (), points - value, weights, spectrum.reason)
    top = spectrum.spacing * spectrum.n_frequencies
    frequencies = tuple(range(spectrum.spacing, top + 1, spectrum.spacing))
    return PlanEntry(label, frequencies, *angle_rule(spectrum, 1, rule), spectrum.reason)


def plan_tape(tape: Any, wires: Sequence[Hashable] | None, options: Options) -> ShiftPlan:
    """The plan for the trainable parameters of `tape`."""
    tape = native_tape(tape)
    lowered = lower(tape, wires)
    circuit = lowered.circuit
    check_measurements(lowered.measurements)
    scalars: list[tuple[str, int | None, Any]] = []  # (label, slot, value in the first sample)
    for index in tape.trainable_params:
        if index >= len(circuit.parameters):
            scalars.append((f"coefficient {index - len(circuit.parameters)}", None, None))
            continue
        parameter, value = circuit.parameters[index], lowered.values[index]
        check_shiftable(parameter)
        first = [0.5] * parameter.size if is_abstract(value) else to_numpy(value).ravel().tolist()
        scalars += zip(parameter.labels(), parameter.indices, first)
    scalars = [scalars[index] for index in options.chosen(len(scalars))]
    slots = [slot for _, slot, _ in scalars if slot is not None]
    found = spectra(circuit, lowered.measurements, slots, options.reductions)
    entries = tuple(
        PlanEntry(label, (), _NONE, _NONE, "a coefficient: the unshifted circuit gives its slope")
        if slot is None
        else _entry(label, found[slot], value, options.rule, circuit.conditioned)
        for label, slot, value in scalars
    )
    return ShiftPlan(entries, unreduced_circuits(circuit, slots), options.allocation)


def qnode_options(qnode: Any, given: dict[str, Any]) -> Options:
    """The QNode's own GPSR options, overridden by those `given`."""
    return Options.parse(own_options(qnode) | given)


def shift_plan(qnode: Any, **gpsr_options: Any) -> Callable[..., ShiftPlan]:
    """Return a function of the QNode's arguments that gives its `ShiftPlan`. Nothing is run.

    The plan covers the parameters that come from trainable arguments. Where no argument is marked
    as trainable, as with JAX and plain numpy, every real positional argument counts.

    Args:
        qnode: The QNode.
        **gpsr_options: As for `gpsr`. The QNode's `gradient_kwargs` are the defaults.
    """
    qnode = check_qnode("shift_plan", qnode)
    options = qnode_options(qnode, gpsr_options)

    def wrapper(*args: Any, **kwargs: Any) -> ShiftPlan:
        return plan_tape(record_trainable(qnode, args, kwargs), qnode.device.wires, options)

    return wrapper
