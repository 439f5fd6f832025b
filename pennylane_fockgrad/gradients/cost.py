"""What a gradient costs in circuits and shots, found by a rehearsal that runs nothing.

The gradient method goes through its own motions, at an operating point that only takes notes. So
the count holds for any method, whatever circuits it runs.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from ..errors import FockgradError
from ..model.arrays import FloatArray, IntArray
from ..model.backend import Backend, RunResult
from ..model.circuit import Circuit
from ..model.quantities import SUCCESS, Quantity
from .request import GradientRequest, PlanRequest

if TYPE_CHECKING:
    from .base import JacobianMethod, PerQuantity

#: Gives the share of shots that is kept, for each parameter vector of a circuit.
KeptShares: TypeAlias = Callable[[Circuit, FloatArray], FloatArray]

#: Kept runs are not estimated for more parameter vectors than hold this many numbers.
_MAX_NOTED_NUMBERS = 10**7


class _Run(NamedTuple):
    circuit: Circuit
    parameters: FloatArray | None  # (vectors, n_parameters), unless there were too many.
    shots: IntArray  # (vectors,), summed over the shot vector.


class _NoBackend(Backend):
    """Accepts any request. Only the operating point would call `run`."""

    def run(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        parameters: FloatArray,
        *,
        shots: IntArray | None,
        seed: int,
    ) -> RunResult:
        raise AssertionError("A rehearsal runs nothing.")


class _Rehearsal:
    """An `OperatingPoint` that notes each run, starting with the unshifted circuit's."""

    def __init__(self, request: PlanRequest, parameters: FloatArray) -> None:
        self.parameters, self._shape = parameters, (len(parameters), len(request.shots), 1)
        self.runs = [
            _Run(request.circuit, parameters, np.full(len(parameters), sum(request.shots)))
        ]
        self._numbers = 0

    def shapes(self) -> Sequence[tuple[int, ...]]:
        return [self._shape]

    def unshifted(self) -> "PerQuantity":
        return (np.ones(self._shape),)

    def run(
        self, circuit: Circuit, parameters: FloatArray, shots: IntArray | None
    ) -> "PerQuantity":
        totals = np.asarray(shots).sum(axis=-1).ravel()
        self._numbers += parameters.size
        noted = parameters.reshape(len(totals), -1) if self._numbers < _MAX_NOTED_NUMBERS else None
        self.runs.append(_Run(circuit, noted, totals))
        return (np.ones((len(parameters), *self._shape)),)

    def log_scale(self) -> FloatArray:
        return np.zeros(len(self.parameters))


class GradientCost:
    """The circuits and shots of one gradient, with the unshifted circuit and the whole batch.

    It is the `cost` of a `ShiftPlan`. Each figure is worked out when it is first read.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock"), shots=1000)
        ... def photons(theta):
        ...     fg.FockState([1, 0], wires=[0, 1])
        ...     fg.Beamsplitter(theta, 0.0, wires=[0, 1])
        ...     fg.Loss(0.2, wires=[0, 1])
        ...     fg.PostSelect(1, wires=[0, 1])
        ...     return qml.expval(fg.Number(0))
        >>> cost = fg.shift_plan(photons)(0.3).cost
        >>> cost.circuits, cost.shots, round(cost.kept_runs), round(cost.fewest_kept_runs)
        (3, 3000, 600, 200)
    """

    def __init__(
        self,
        method: "JacobianMethod",
        request: PlanRequest,
        parameters: FloatArray,
        kept_shares: KeptShares | None = None,
    ) -> None:
        self._method, self._request = method, request
        self._parameters, self._kept_shares = parameters, kept_shares
        self._others: Sequence[GradientCost] = ()

    def joined(self, others: Sequence["GradientCost"]) -> "GradientCost":
        """Return the cost of this gradient together with `others` on the same device."""
        whole = GradientCost(self._method, self._request, self._parameters, self._kept_shares)
        whole._others = (*self._others, *others)
        return whole

    @cached_property
    def _runs(self) -> list[_Run]:
        request = self._request
        if not isinstance(request, GradientRequest):
            given = {field.name: getattr(request, field.name) for field in fields(request)}
            axes = [[index for parameter in request.trainable for index in parameter.indices]]
            request = GradientRequest(**given, axes=axes, quantities=(), backend=_NoBackend())
        point = _Rehearsal(request, self._parameters)
        self._method.jacobian(replace(request, quantities=(SUCCESS,), backend=_NoBackend()), point)
        return point.runs + [run for other in self._others for run in other._runs]

    @property
    def circuits(self) -> int:
        """The number of circuits."""
        return sum(len(run.shots) for run in self._runs)

    @property
    def shots(self) -> int:
        """The shots of all the circuits."""
        return sum(int(run.shots.sum()) for run in self._runs)

    @cached_property
    def _kept(self) -> FloatArray | None:
        found = []
        for circuit, parameters, shots in self._runs:
            if not circuit.conditioned:
                found.append(shots.astype(float))
            elif self._kept_shares is None or parameters is None or np.isnan(parameters).any():
                return None
            else:
                try:
                    found.append(shots * self._kept_shares(circuit, parameters))
                except FockgradError:
                    return None
        return np.concatenate(found)

    @property
    def kept_runs(self) -> float | None:
        """The shots that are expected to meet the conditions, by a simulation of each circuit.

        It is None if that would take more than a few seconds, or the device would refuse them.
        """
        return None if self._kept is None else float(self._kept.sum())

    @property
    def fewest_kept_runs(self) -> float | None:
        """The same for the circuit that keeps the fewest."""
        return None if self._kept is None else float(self._kept.min())

    def __repr__(self) -> str:
        try:
            text = (
                f"A gradient with its value takes {self.circuits} circuits and {self.shots} shots"
            )
        except FockgradError as error:  # The plan is where a user learns what budget is enough.
            return f"A gradient cannot be taken with these shots: {error}"
        if not self._request.circuit.conditioned:
            return f"{text}; every run is kept"
        if self._kept is None:
            return f"{text}; the kept runs could not be estimated"
        total, fewest = (
            f"{n:.0f}" if n >= 10 else f"{n:.2g}" for n in (self._kept.sum(), self._kept.min())
        )
        return f"{text}; expect {total} kept runs, and {fewest} in the poorest circuit"
