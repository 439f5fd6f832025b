"""One tape as a function of its live parameters: their layout, and how to differentiate."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from ..errors import FockgradError
from ..gradients.checks import check_measurements, check_shiftable
from ..gradients.options import Options
from ..lowering.lower import Lowered
from ..lowering.parameters import is_batched, parameter_vectors
from ..model.backend import Backend
from ..model.quantities import Samples
from ..readout.exact import width
from ..tensors import is_traced, shape_of, to_numpy
from .results import quantities_of

Active = tuple[int, ...]  # Positions among the operands.
Axes = tuple[Active, ...]  # The operands of each differentiation, the latest first.

SECOND_ADJOINT = (
    "The adjoint gives first derivatives only, but a second one was taken. Pass `max_diff=2` with "
    "`diff_method='best'`, or use `diff_method='gpsr'`."
)


@dataclass(frozen=True)
class Method:
    """How the user asked to differentiate: "best", "gpsr", "adjoint", or None for not at all."""

    name: str | None
    options: Options


class Operand(NamedTuple):
    """A live parameter, or the real or imaginary part of a live matrix."""

    parameter: int
    slots: range
    shape: tuple[int, ...]
    batched: bool


class Job:
    """`values` are the framework's tensors for the `operands`."""

    def __init__(
        self, lowered: Lowered, shots: Sequence[int], backend: Backend, method: Method, tracker: Any
    ) -> None:
        self.lowered, self.shots, self.backend = lowered, shots, backend
        self.method, self.tracker = method, tracker
        self.quantities = quantities_of(lowered, shots)
        self.circuit, self.batch = lowered.circuit, lowered.batch or 1
        kinds = {measurement.kind for measurement in lowered.measurements} - {"success"}
        shifted = any(measurement.shifted for measurement in lowered.measurements)
        # Whether its results need a kept run, and whether they are then exact ratios.
        self.needs_success = self.circuit.conditioned and bool(kinds) and not shifted
        self.normalises = self.needs_success and not shots
        self.last: tuple[np.ndarray, np.ndarray] | None = None  # Rows, and their log scale.
        self.operands: list[Operand] = []
        self.values: list[Any] = []
        self.fixed = list(lowered.values)
        for index, (parameter, value) in enumerate(zip(self.circuit.parameters, lowered.values)):
            if is_traced(value):
                self.fixed[index] = None
                parts = [value]
                if parameter.kind == "matrix":
                    parts = [qml.math.real(value + 0j), qml.math.imag(value + 0j)]
                size, batched = parameter.size // len(parts), is_batched(parameter, value)
                for k, part in enumerate(parts):
                    slots = parameter.indices[k * size : (k + 1) * size]
                    self.operands.append(Operand(index, slots, shape_of(value), batched))
                    self.values.append(part)

    def rows(self, values: Sequence[Any]) -> np.ndarray:
        """The flat parameters, with these values for the operands."""
        given = list(self.fixed)
        for operand, value in zip(self.operands, map(to_numpy, values)):
            real = given[operand.parameter]
            given[operand.parameter] = value if real is None else real + 1j * value
        return parameter_vectors(self.circuit, given, self.lowered.batch)

    def shot_rows(self) -> np.ndarray | None:
        """The shots of each sample of the batch."""
        return np.tile(np.array(self.shots, np.int64), (self.batch, 1)) if self.shots else None

    def slots(self, active: Active) -> list[int]:
        """The slots of some operands."""
        return [slot for k in active for slot in self.operands[k].slots]

    @cached_property
    def _widths(self) -> list[int]:
        with self.backend.expecting(
            self.circuit, self.quantities, self.batch, self.shot_rows()
        ):  # Refuses before it lists.
            return [int(width(self.circuit, q)) for q in self.quantities]

    def shapes(self, axes: Axes) -> list[tuple[tuple[int, ...], type]]:
        """The shape and type of each array of `Point.derivative`."""
        leading = (*(len(self.slots(active)) for active in axes), self.batch)
        kinds = [int if isinstance(q, Samples) else float for q in self.quantities]
        shapes = [(*leading, max(len(self.shots), 1), size) for size in self._widths]
        return [*zip(shapes, kinds), *([] if axes else [(leading, float)])]

    def _parameters(self, active: Active) -> list[Any]:
        return [self.circuit.parameters[self.operands[k].parameter] for k in active]

    def trains_loss(self, active: Active) -> bool:
        """Whether a transmission is among some operands."""
        return any(parameter.kind == "transmission" for parameter in self._parameters(active))

    def uses_adjoint(self, active: Active) -> bool:
        """Choose the method for a derivative in `active`, refusing one that has none."""
        name = self.method.name
        if name is None:
            raise FockgradError(
                "`diff_method` is None, but a gradient was taken. Pass 'best' or 'gpsr'."
            )
        check_measurements(self.lowered.measurements, allow_state=name != "gpsr")
        if name == "best" and not self.shots:
            kinds = {
                item.kind for item in self._parameters(active) + list(self.lowered.measurements)
            }
            if kinds & {"state", "matrix"}:  # Only the adjoint can do these.
                return True
            if self.backend.adjoint_pays(
                self.circuit, self.quantities, len(self.slots(active)), self.trains_loss(active)
            ):
                return True
        if name != "adjoint":
            self.check_shiftable(active)
        return name == "adjoint"

    def check_shiftable(self, active: Active) -> None:
        """Refuse a derivative that GPSR cannot take."""
        check_measurements(self.lowered.measurements)
        for parameter in self._parameters(active):
            check_shiftable(parameter)

    def to_operands(self, gradient: Any, active: Active) -> list[Any]:
        """Split `gradient`, of shape (slots, batch), into the shapes of the operands."""
        parts, start, summed = [], 0, gradient.sum(1)
        for operand in (self.operands[k] for k in active):
            end = start + len(operand.slots)
            part = gradient[start:end].T if operand.batched else summed[start:end]
            parts.append(part.reshape(operand.shape))
            start = end
        return parts

    def contract(self, tensors: Sequence[Any], bars: Sequence[Any], active: Active) -> list[Any]:
        """The operands' cotangents, from derivative tensors and cotangents one order down."""
        total = 0
        for tensor, bar in zip(tensors, bars):
            shape = (prod(bar.shape[:-3]), self.batch, prod(bar.shape[-2:]))
            tensor = tensor.reshape(tensor.shape[0], *shape)
            total = total + qml.math.einsum("pabl,abl->pb", tensor, bar.reshape(shape))
        return self.to_operands(total, active)
