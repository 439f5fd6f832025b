"""Qubit gates as optics. Qubit k is one photon on wires 2k and 2k + 1; logical 0 is the first."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from math import acos, cos, pi, sin, sqrt
from typing import Any

import numpy as np
import pennylane as qml

from ..ops.detection import Herald, PostSelect
from ..ops.gates import MZI, Interferometer, PhaseEncoding, PhaseShifter
from ..ops.loss import Loss
from ..ops.states import FockState
from ..ops.validation import check_constant, check_fraction, check_unitary
from ..tensors import is_abstract, shape_of, to_numpy
from .decompose import ROTATIONS, elementary, is_plain

HADAMARD = np.array([[1, 1], [1, -1]]) / sqrt(2)


@dataclass(frozen=True)
class Noise:
    """What happens to every photon, ancillas included."""

    transmission: float = 1.0
    indistinguishability: float = 1.0
    g2: float = 0.0

    @classmethod
    def checked(cls, owner: str, transmission: Any, indistinguishability: Any, g2: Any) -> "Noise":
        """The noise that a user's options describe."""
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
    def mixes(self) -> bool:
        """Whether kept runs differ from the ideal circuit's. Loss alone only discards runs."""
        return self.indistinguishability < 1 or self.g2 > 0


@cache
def _knill_matrix() -> np.ndarray:
    """Knill's CZ, on the second rail of each qubit and then the two ancillas."""
    first, second = acos(sqrt(1 / 3)), acos(sqrt((3 + sqrt(6)) / 6))
    matrix = np.diag([-1.0, 1.0, 1.0, -1.0])
    for pair, t in [([0, 2], first), ([1, 3], first), ([0, 1], -first), ([2, 3], second)]:
        matrix[pair] = np.array([[cos(t), sin(t)], [sin(t), -cos(t)]]) @ matrix[pair]
    return matrix


def _argument(value: Any) -> Any:
    return qml.math.arctan2(qml.math.imag(value), qml.math.real(value))


def _mzi_and_phases(U: Any, rails: list[int]) -> list[Any]:
    """Gates whose matrix is `U`. Their angles are smooth in it, where it has no zero."""
    a, b, c, d = U[..., 0, 0], U[..., 0, 1], U[..., 1, 0], U[..., 1, 1]
    theta = qml.math.arctan2(qml.math.abs(b), qml.math.abs(a))
    phases = [_argument(b) - theta, _argument(a * d - b * c) - _argument(a) - theta]
    return [
        MZI(theta, _argument(a) - _argument(b), rails),
        PhaseEncoding(qml.math.stack(phases, axis=-1), rails),
    ]


def _smooth_gates(U: Any, rails: list[int]) -> list[Any]:
    """The same for any `U`: where an entry is small, a balanced MZI takes a share first."""
    U = U + 0j
    lopsided = qml.math.abs(qml.math.abs(U[..., 0, 0]) ** 2 - 0.5) > 0.35
    theta = qml.math.cast_like(lopsided, qml.math.real(qml.math.detach(U))) * (pi / 4)
    undo = qml.math.exp(-1j * theta)
    c, s = (undo * qml.math.cos(theta))[..., None], (undo * qml.math.sin(theta))[..., None]
    left, right = U[..., 0], U[..., 1]
    rest = qml.math.stack([left * c + right * s, right * c - left * s], axis=-1)
    return [MZI(theta, 0.0, rails), *_mzi_and_phases(rest, rails)]


class Chip:
    """The optics of a qubit circuit, gate by gate. Constant one-qubit gates share one MZI."""

    def __init__(self, qubits: Sequence[Hashable], noise: Noise) -> None:
        self.rails = {qubit: [2 * k, 2 * k + 1] for k, qubit in enumerate(qubits)}
        self.ancillas, self.noise = [2 * len(qubits), 2 * len(qubits) + 1], noise
        self.operations = self._sources([1, 0] * len(qubits), range(2 * len(qubits)))
        self._waiting: dict[Hashable, np.ndarray] = {}
        self._phases: list[tuple[float, Any]] = []  # The global phase, as (weight, angle).
        self._knill: dict[tuple[Hashable, ...], list[Any]] = {}

    def _sources(self, occupations: list[int], wires: Sequence[int]) -> list[Any]:
        noise = self.noise
        visibility, lit = noise.indistinguishability, [w for w, n in zip(wires, occupations) if n]
        state = FockState(occupations, wires, indistinguishability=visibility, g2=noise.g2)
        return [state, Loss(noise.transmission, lit)] if noise.transmission < 1 else [state]

    def copy(self) -> "Chip":
        """A chip that can be continued apart from this one."""
        clone = object.__new__(Chip)
        vars(clone).update(
            vars(self),
            operations=list(self.operations),
            _waiting=dict(self._waiting),
            _phases=list(self._phases),
        )
        return clone

    def turn(self, qubit: Hashable, matrix: np.ndarray) -> None:
        """Apply a constant matrix to one qubit."""
        self._waiting[qubit] = matrix @ self._waiting[qubit] if qubit in self._waiting else matrix

    def _settled(self, qubit: Hashable) -> list[int]:
        """The rails of `qubit`, with its constant gates applied."""
        if qubit in self._waiting:
            self.operations += _mzi_and_phases(self._waiting.pop(qubit) + 0j, self.rails[qubit])
        return self.rails[qubit]

    def _rotation(self, op: Any) -> None:
        """One phase or one MZI. What that adds to both rails comes off the global phase."""
        (angle,), (qubit,) = op.data, op.wires
        weight = {"RX": 0.5, "RY": 0.5, "RZ": -0.5, "PhaseShift": 0.0}[op.name]
        self._phases.append((weight, angle))
        if is_plain(angle) and not np.iscomplexobj(angle) and np.isfinite(angle).all():
            angle = to_numpy(angle).astype(float)
            phase = np.exp(-1j * weight * angle)[..., None, None]
            self.turn(qubit, phase * type(op).compute_matrix(angle))
            return
        rails = self._settled(qubit)
        if op.name == "RX":
            self.operations += [MZI(angle / -2, -pi / 2, rails), PhaseShifter(pi / 2, rails[0])]
        elif op.name == "RY":
            self.operations.append(MZI(angle / -2, 0.0, rails))
        else:
            self.operations.append(PhaseShifter(angle, rails[1]))

    def _cz(self, *qubits: Hashable) -> None:
        rails = [self._settled(qubit)[1] for qubit in qubits]
        if qubits not in self._knill:
            self._knill[qubits] = [
                *self._sources([1, 1], self.ancillas),
                Interferometer(_knill_matrix(), rails + self.ancillas),
                Herald([1, 1], self.ancillas),
            ]
        self.operations += self._knill[qubits]

    def apply(self, operations: Iterable[Any]) -> None:
        """Append qubit gates."""
        for op in elementary(operations):
            if op.name == "GlobalPhase":
                self._phases.append((-1.0, op.data[0]))
            elif op.name in ROTATIONS:
                self._rotation(op)
            elif op.name == "CZ":
                self._cz(*op.wires)
            elif op.name == "CNOT":
                self.turn(op.wires[1], HADAMARD)
                self._cz(*op.wires)
                self.turn(op.wires[1], HADAMARD)
            else:
                self._matrix(op)

    def _matrix(self, op: Any) -> None:
        matrix, (qubit,) = op.matrix(), op.wires
        if not is_abstract(matrix):
            check_unitary(op.name, matrix, 1e-5)
        if is_plain(matrix):
            self.turn(qubit, to_numpy(matrix))
        else:
            rails = self._settled(qubit)
            self.operations += _smooth_gates(matrix, rails)

    def finish(self, *, with_phase: bool) -> list[Any]:
        """All the operations, with the condition that each qubit ends as one photon."""
        pairs = [self._settled(qubit) for qubit in self.rails]
        plain = [w * to_numpy(angle) for w, angle in self._phases if is_plain(angle)]
        for phase in (sum(plain), *(w * a for w, a in self._phases if w and not is_plain(a))):
            if with_phase or (shape_of(phase) and not self._batched()):
                self.operations += [PhaseShifter(phase, rail) for rail in pairs[0]]
        # The barrier tells PennyLane's own gradient transforms that every gate can matter.
        ending = [*(PostSelect(1, pair) for pair in pairs), qml.Barrier(wires=[], only_visual=True)]
        return self.operations + ending

    def _batched(self) -> bool:
        return any(op.batch_size for op in self.operations)
