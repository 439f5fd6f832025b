"""A gradient's plan as the user sees it: the circuits that each parameter takes, and why."""

from dataclasses import dataclass, field
from html import escape

from ..model.arrays import FloatArray
from .cost import GradientCost
from .shift.stencil import Stencil
from .shots import check_accuracy, shots_needed


@dataclass(frozen=True, eq=False)
class PlanEntry:
    """One row of a `ShiftPlan`: the rule that differentiates one trainable scalar x.

    The derivative is f'(x) = sum_k coefficients[k] f(x + shifts[k]).

    Attributes:
        label: The gate's position in the circuit, its name and the parameter's.
        frequencies: The positive frequencies that the results can have in x. A transmission and
            a coefficient of an observable have none.
        shifts: What is added to x, with shape (circuits,).
        coefficients: The weight of each circuit, with shape (circuits,).
        reason: The bound that decided, in words.
        stencil: The internal object that this row shows and a device runs. A coefficient of an
            observable has none.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock"))
        ... def coincidences(theta):
        ...     fg.FockState([1, 1], wires=[0, 1])
        ...     fg.Beamsplitter(theta, 0.0, wires=[0, 1])
        ...     return qml.expval(fg.FockProjector([1, 1], wires=[0, 1]))
        >>> (entry,) = fg.shift_plan(coincidences)(0.3).entries
        >>> entry.label, entry.frequencies
        ('1:Beamsplitter.theta', (2, 4))
        >>> slope = entry.coefficients @ coincidences(0.3 + entry.shifts)
        >>> print(slope.round(6), (-2 * np.sin(4 * 0.3)).round(6))
        -1.864078 -1.864078
    """

    label: str
    frequencies: tuple[int, ...]
    shifts: FloatArray
    coefficients: FloatArray
    reason: str
    stencil: Stencil | None = field(default=None, repr=False, kw_only=True)


@dataclass(frozen=True, eq=False, repr=False)
class ShiftPlan:
    """The circuits that one gradient runs, as `shift_plan` returns them. It prints as a table.

    A batch repeats the plan for each sample. With heralds or a variance, the chain rule also uses
    the unshifted circuit.

    Attributes:
        entries: A `PlanEntry` for each trainable scalar, in the circuit's order.
        baseline_shifts: The number of shifted circuits with no reduction.
        cost: The circuits, shots and kept runs of the whole gradient, if the QNode has shots.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock"))
        ... def photons(weights):
        ...     fg.FockState([1, 0, 1, 0], wires=range(4))
        ...     fg.RectangularMesh(weights, wires=range(4))
        ...     return qml.expval(fg.Number(0))
        >>> plan = fg.shift_plan(photons)(np.ones((6, 2)))
        >>> len(plan.entries), plan.total_shifts, plan.baseline_shifts
        (12, 12, 48)
    """

    entries: tuple[PlanEntry, ...]
    baseline_shifts: int
    _allocation: str = field(default="weighted")
    cost: GradientCost | None = field(default=None, kw_only=True)

    @property
    def total_shifts(self) -> int:
        """The number of shifted circuits, summed over the entries.

        Examples:
            >>> @qml.qnode(qml.device("fockgrad.fock"))
            ... def photons(theta):
            ...     fg.FockState([1, 0], wires=[0, 1])
            ...     fg.Beamsplitter(theta, 0.0, wires=[0, 1])
            ...     return qml.expval(fg.Number(0))
            >>> fg.shift_plan(photons)(0.3).total_shifts
            2
        """
        return sum(len(entry.shifts) for entry in self.entries)

    def shots_needed(self, epsilon: float, sigma: float) -> int:
        """Count the shots that give each derivative a root-mean-square error of `epsilon`.

        A parameter with coefficients c takes (sigma / epsilon)^2 (sum_k |c_k|)^2 shots. Under
        `allocation="uniform"`, K circuits take (sigma / epsilon)^2 K sum_k c_k^2.

        Args:
            epsilon: The error allowed in each derivative.
            sigma: The standard deviation of one shot's value. With heralds, both refer to the
                unnormalised value, which counts a discarded run as 0.

        Returns:
            The shots of the whole gradient, with at least one for each circuit.

        Examples:
            >>> @qml.qnode(qml.device("fockgrad.fock"))
            ... def photons(theta):
            ...     fg.FockState([1, 0], wires=[0, 1])
            ...     fg.Beamsplitter(theta, 0.0, wires=[0, 1])
            ...     return qml.expval(fg.Number(0))
            >>> fg.shift_plan(photons)(0.3).shots_needed(epsilon=0.01, sigma=0.5)
            10000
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
        ) + ("" if self.cost is None else f"\n{self.cost!r}")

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
        return f"<table><caption>{escape(self._summary())}</caption>{rows}</table>"
