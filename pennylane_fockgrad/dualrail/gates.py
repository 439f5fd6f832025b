"""Builds the optical circuit that performs a list of qubit gates.

Qubit k is one photon on wires 2k and 2k + 1, its two *rails*; logical 0 has the photon on the
first. A one-qubit gate is a Mach-Zehnder interferometer (MZI) and phases on those rails. CZ is
Knill's heralded gate, whose two ancilla wires are refilled for each use.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from math import acos, cos, pi, sin, sqrt

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..model.arrays import FloatArray
from ..ops.detection import Herald, HeraldBarrier, PostSelect
from ..ops.gates import MZI, Interferometer, PhaseEncoding, PhaseShifter
from ..ops.loss import Loss
from ..ops.rounding import nearest_unitary
from ..ops.states import FockState
from ..ops.validation import check_constant, check_fraction, check_unitary
from ..tensors import Tensor, is_abstract, shape_of, to_double, to_numpy
from .decompose import ROTATIONS, elementary, is_numpy_constant

HADAMARD = np.array([[1, 1], [1, -1]]) / sqrt(2)


@dataclass(frozen=True)
class Noise:
    """The imperfections that every photon has, ancillas included. `dual_rail` defines each."""

    transmission: float = 1.0
    indistinguishability: float = 1.0
    g2: float = 0.0

    @classmethod
    def checked(
        cls, owner: str, transmission: float, indistinguishability: float, g2: float
    ) -> "Noise":
        """Return the noise that a user's options describe. Errors name `owner` as the caller."""
        given = {
            "transmission": transmission,
            "indistinguishability": indistinguishability,
            "g2": g2,
        }
        numbers = {name: check_constant(owner, name, value) for name, value in given.items()}
        for name, number in numbers.items():
            check_fraction(owner, name, number, 0.5 if name == "g2" else 1.0)
        return cls(**{name: number.real for name, number in numbers.items()})

    @property
    def makes_mixed_state(self) -> bool:
        """Whether kept runs differ from the ideal circuit's. Loss alone only discards runs."""
        return self.indistinguishability < 1 or self.g2 > 0


@cache
def _knill_matrix() -> FloatArray:
    """Return the matrix of Knill's CZ, on the second rail of each qubit and the two ancillas."""
    first, second = acos(sqrt(1 / 3)), acos(sqrt((3 + sqrt(6)) / 6))
    matrix = np.diag([-1.0, 1.0, 1.0, -1.0])
    for pair, t in [([0, 2], first), ([1, 3], first), ([0, 1], -first), ([2, 3], second)]:
        matrix[pair] = np.array([[cos(t), sin(t)], [sin(t), -cos(t)]]) @ matrix[pair]
    return matrix


def _argument(value: Tensor) -> Tensor:
    """Return the phase of a complex number, in a form that every framework can differentiate."""
    return qml.math.arctan2(qml.math.imag(value), qml.math.real(value))


def _mzi_and_phases(U: Tensor, rails: list[int]) -> list[Operator]:
    """Return gates whose matrix is `U`. Their angles are smooth in it where no entry is 0."""
    a, b, c, d = U[..., 0, 0], U[..., 0, 1], U[..., 1, 0], U[..., 1, 1]
    theta = qml.math.arctan2(qml.math.abs(b), qml.math.abs(a))
    phases = [_argument(b) - theta, _argument(a * d - b * c) - _argument(a) - theta]
    return [
        MZI(theta, _argument(a) - _argument(b), rails),
        PhaseEncoding(qml.math.stack(phases, axis=-1), rails),
    ]


def _smooth_gates(U: Tensor, rails: list[int]) -> list[Operator]:
    """Return gates whose matrix is `U`, with angles that are smooth at every 2 x 2 unitary.

    Where an entry of `U` is small, a balanced MZI comes first, so that what remains has none.
    """
    U = U + 0j
    unbalanced = qml.math.abs(qml.math.abs(U[..., 0, 0]) ** 2 - 0.5) > 0.35
    theta = qml.math.cast_like(unbalanced, qml.math.real(qml.math.detach(U))) * (pi / 4)
    inverse_phase = qml.math.exp(-1j * theta)
    c, s = (
        (inverse_phase * qml.math.cos(theta))[..., None],
        (inverse_phase * qml.math.sin(theta))[..., None],
    )
    left, right = U[..., 0], U[..., 1]
    rest = qml.math.stack([left * c + right * s, right * c - left * s], axis=-1)
    return [MZI(theta, 0.0, rails), *_mzi_and_phases(rest, rails)]


class OpticsBuilder:
    """Collects the optics of a qubit circuit, gate by gate.

    Constant one-qubit gates are multiplied together and held back until something else acts on
    their qubit, so that a run of them costs one MZI.

    Attributes:
        rails: The two wires of each qubit.
        ancillas: The two wires that every CZ uses.
        noise: The imperfections of the photons.
        operations: The photonic operations so far, without the gates that are held back.
    """

    def __init__(self, qubits: Sequence[Hashable], noise: Noise) -> None:
        self.rails = {qubit: [2 * k, 2 * k + 1] for k, qubit in enumerate(qubits)}
        self.ancillas, self.noise = [2 * len(qubits), 2 * len(qubits) + 1], noise
        self.operations = self._sources([1, 0] * len(qubits), range(2 * len(qubits)))
        self._pending: dict[Hashable, np.ndarray] = {}
        self._global_phase: list[tuple[float, Tensor]] = []  # A sum of weight * angle.
        self._cz_cache: dict[tuple[Hashable, ...], list[Operator]] = {}

    def _sources(self, occupations: list[int], wires: Sequence[int]) -> list[Operator]:
        """Return the operations that put noisy photons on `wires`."""
        noise = self.noise
        visibility, lit = noise.indistinguishability, [w for w, n in zip(wires, occupations) if n]
        state = FockState(occupations, wires, indistinguishability=visibility, g2=noise.g2)
        return [state, Loss(noise.transmission, lit)] if noise.transmission < 1 else [state]

    def copy(self) -> "OpticsBuilder":
        """Return a builder that can be continued without changing this one."""
        clone = object.__new__(OpticsBuilder)
        vars(clone).update(
            vars(self),
            operations=list(self.operations),
            _pending=dict(self._pending),
            _global_phase=list(self._global_phase),
        )
        return clone

    def apply_matrix(self, qubit: Hashable, matrix: np.ndarray) -> None:
        """Apply a constant matrix to one qubit."""
        self._pending[qubit] = matrix @ self._pending[qubit] if qubit in self._pending else matrix

    def _flush(self, qubit: Hashable) -> list[int]:
        """Emit the constant gates that are held back on `qubit`, and return its rails."""
        if qubit in self._pending:
            self.operations += _mzi_and_phases(self._pending.pop(qubit) + 0j, self.rails[qubit])
        return self.rails[qubit]

    def _apply_rotation(self, op: Operator) -> None:
        """Apply one of `ROTATIONS` as one phase or one MZI.

        The optics differ from the gate by a phase on both rails, which the global phase makes up.
        """
        (angle,), (qubit,) = op.data, op.wires
        weight = {"RX": 0.5, "RY": 0.5, "RZ": -0.5, "PhaseShift": 0.0}[op.name]
        self._global_phase.append((weight, angle))
        if is_numpy_constant(angle) and not np.iscomplexobj(angle) and np.isfinite(angle).all():
            angle = to_numpy(angle).astype(float)
            phase = np.exp(-1j * weight * angle)[..., None, None]
            self.apply_matrix(qubit, phase * type(op).compute_matrix(angle))
            return
        rails = self._flush(qubit)
        if op.name == "RX":
            self.operations += [MZI(angle / -2, -pi / 2, rails), PhaseShifter(pi / 2, rails[0])]
        elif op.name == "RY":
            self.operations.append(MZI(angle / -2, 0.0, rails))
        else:
            self.operations.append(PhaseShifter(angle, rails[1]))

    def _apply_cz(self, *qubits: Hashable) -> None:
        """Apply Knill's CZ: fill the ancillas, interfere, and herald one photon on each."""
        rails = [self._flush(qubit)[1] for qubit in qubits]
        if qubits not in self._cz_cache:
            self._cz_cache[qubits] = [
                *self._sources([1, 1], self.ancillas),
                Interferometer(_knill_matrix(), rails + self.ancillas),
                Herald([1, 1], self.ancillas),
            ]
        self.operations += self._cz_cache[qubits]

    def apply(self, operations: Iterable[Operator]) -> None:
        """Append any qubit gates, decomposing them as needed."""
        for op in elementary(operations):
            if op.name == "GlobalPhase":
                self._global_phase.append((-1.0, op.data[0]))
            elif op.name in ROTATIONS:
                self._apply_rotation(op)
            elif op.name == "CZ":
                self._apply_cz(*op.wires)
            elif op.name == "CNOT":
                self.apply_matrix(op.wires[1], HADAMARD)
                self._apply_cz(*op.wires)
                self.apply_matrix(op.wires[1], HADAMARD)
            else:
                self._apply_unitary(op)

    def _apply_unitary(self, op: Operator) -> None:
        """Apply a one-qubit gate that is known by its matrix, which may be traced."""
        matrix, (qubit,) = op.matrix(), op.wires
        if is_numpy_constant(matrix):
            self.apply_matrix(qubit, nearest_unitary(op.name, matrix, 1e-5))
        else:
            if not is_abstract(matrix):
                check_unitary(op.name, matrix, 1e-5)
            rails = self._flush(qubit)
            self.operations += _smooth_gates(matrix, rails)

    def finish(self, *, with_phase: bool) -> list[Operator]:
        """Return all the operations, with the condition that each qubit ends as one photon.

        Args:
            with_phase: Whether to apply the global phase, which only amplitudes show. It is also
                applied if it alone carries the batch axis.
        """
        pairs = [self._flush(qubit) for qubit in self.rails]
        constants = [
            w * to_double(to_numpy(angle))
            for w, angle in self._global_phase
            if is_numpy_constant(angle)
        ]
        for phase in (
            sum(constants),
            *(w * a for w, a in self._global_phase if w and not is_numpy_constant(a)),
        ):
            if with_phase or (shape_of(phase) and not self._batched()):
                self.operations += [PhaseShifter(phase, rail) for rail in pairs[0]]
        ending = [*(PostSelect(1, pair) for pair in pairs), HeraldBarrier()]
        return self.operations + ending

    def _batched(self) -> bool:
        return any(op.batch_size for op in self.operations)
