"""Unitary gates. `U[out, in]` is the amplitude for a photon to go from wire `in` to wire `out`."""

from math import pi
from typing import Any

import numpy as np
import pennylane as qml

from ..model.steps import COUPLER, MATRIX, PHASE, Step, feeds_of
from ..tensors import is_abstract, is_traced, to_numpy
from .base import Gate
from .validation import check_unitary


class PhaseShifter(Gate):
    """exp(i phi n): each photon on the wire gains the phase `phi`.

    Args:
        phi: The angle, or a batch of angles.
        wires: One wire.
    """

    num_wires = 1
    param_names = ("phi",)

    def __init__(self, phi: Any, wires: Any = None) -> None:
        super().__init__(phi, wires=wires)

    def steps(self) -> list[Step]:
        return [Step(PHASE, (0,), 0)]


class Coupler(Gate):
    """[[1, i], [i, 1]] / sqrt 2: a fixed 50:50 coupler.

    Args:
        wires: Two wires.
    """

    num_wires = 2

    def __init__(self, wires: Any = None) -> None:
        super().__init__(wires=wires)

    def steps(self) -> list[Step]:
        return [Step(COUPLER, (0, 1))]


class TwoModeGate(Gate):
    """A gate that is made of phase shifters and couplers."""

    num_wires = 2

    def decomposition(self) -> list[Any]:
        parts = []
        for step in self.steps():
            wires = [self.wires[mode] for mode in step.modes]
            if step.kind == MATRIX:
                parts.append(Interferometer(step.unitary(np.zeros(0)), wires))
            elif step.kind == PHASE and not step.driven:
                parts.append(PhaseShifter(step.offset, wires))
            elif step.kind == PHASE:
                parts.append(
                    PhaseShifter(step.scale * self.data[step.parameter_index] + step.offset, wires)
                )
            else:
                parts.append(Coupler(wires) if step.scale > 0 else qml.adjoint(Coupler(wires)))
        return parts


def mzi_steps(upper: int, lower: int, slot: int) -> list[Step]:
    """The steps of an MZI whose theta is at `slot` and whose phi follows it."""
    coupler = Step(COUPLER, (upper, lower))
    outer = Step(PHASE, (upper,), slot + 1, 1.0, pi)
    inner = Step(PHASE, (upper,), slot, 2.0, pi)
    return [outer, coupler, inner, coupler]


class MZI(TwoModeGate):
    """e^{i theta} [[e^{i phi} cos theta, sin theta], [-e^{i phi} sin theta, cos theta]].

    A Mach-Zehnder interferometer: the phase pi + phi on the first wire, a `Coupler`, the phase
    pi + 2 theta on the first wire, and a second `Coupler`.

    Args:
        theta: The mixing angle, or a batch.
        phi: The input phase, or a batch.
        wires: Two wires.
    """

    param_names = ("theta", "phi")

    def __init__(self, theta: Any, phi: Any, wires: Any = None) -> None:
        super().__init__(theta, phi, wires=wires)

    def steps(self) -> list[Step]:
        return mzi_steps(0, 1, 0)


class Beamsplitter(TwoModeGate):
    """[[cos theta, -e^{-i phi} sin theta], [e^{i phi} sin theta, cos theta]].

    This is Strawberry Fields' convention. Each angle drives two phases, so its gradient can take
    twice the circuits of an `MZI`'s.

    Args:
        theta: The mixing angle, or a batch.
        phi: The phase, or a batch.
        wires: Two wires.
    """

    param_names = ("theta", "phi")

    def __init__(self, theta: Any, phi: Any = 0.0, wires: Any = None) -> None:
        if wires is None and not isinstance(phi, float):  # Beamsplitter(theta, [0, 1])
            phi, wires = 0.0, phi
        super().__init__(theta, phi, wires=wires)

    def steps(self) -> list[Step]:
        return [
            Step(PHASE, (1,), 1, -1.0),
            Step(COUPLER, (0, 1)),
            Step(PHASE, (0,), 0),
            Step(PHASE, (1,), 0, -1.0),
            Step(COUPLER, (0, 1), scale=-1.0),
            Step(PHASE, (1,), 1),
        ]


class PhaseEncoding(Gate):
    """exp(i sum_k x_k n_k): a phase on each wire.

    Args:
        x: Shape (wires,), or (batch, wires).
        wires: The wires.
    """

    param_names = ("x",)
    grad_method = None

    def __init__(self, x: Any, wires: Any = None) -> None:
        super().__init__(x, wires=wires)
        self.check_shapes()

    @property
    def param_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((len(self.wires),),)

    def steps(self) -> list[Step]:
        return [Step(PHASE, (k,), k) for k in range(len(self.wires))]

    @staticmethod
    def compute_decomposition(x: Any, wires: Any) -> list[Gate]:
        return [PhaseShifter(x[..., k], [wire]) for k, wire in enumerate(wires)]


class Interferometer(Gate):
    """Any unitary: `U[out, in]` is the amplitude from `wires[in]` to `wires[out]`.

    Exact zeros of a fixed matrix narrow the light cones. Only `diff_method="adjoint"`
    differentiates the matrix; for GPSR, turn it into angles with `mesh_weights`.

    Args:
        U: Shape (wires, wires), or (batch, wires, wires).
        wires: The wires.
    """

    param_names = ("U",)
    grad_method = None

    def __init__(self, U: Any, wires: Any = None) -> None:
        super().__init__(U, wires=wires)
        self.check_shapes()
        if not is_abstract(self.data[0]):
            check_unitary(self.name, self.data[0])

    @property
    def param_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((len(self.wires),) * 2,)

    def support(self) -> np.ndarray:
        """Which entries may be non-zero."""
        size = len(self.wires)
        if is_traced(self.data[0]):
            return np.ones((size, size), dtype=bool)
        return (to_numpy(self.data[0]) != 0).reshape(-1, size, size).any(axis=0)

    def steps(self) -> list[Step]:
        feeds = feeds_of(self.support())
        return [Step(MATRIX, tuple(range(len(self.wires))), 0, feeds=feeds)]
