"""Qubit measurements as photon counting behind one-qubit rotations."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pennylane as qml
from pennylane import measurements as kinds

from ..errors import FockgradError, UnsupportedError
from ..ops.base import Photonic
from ..ops.measurements import SuccessProbability
from ..ops.observables import DiagonalObservable, Parity, parts_of
from ..tensors import is_traced, to_numpy
from . import paulis
from .decompose import is_plain
from .gates import HADAMARD, Chip

Turns = dict[Hashable, np.ndarray]  # The matrix in front of each qubit's detectors.
Reader = Callable[[Sequence[Sequence[Any]]], Any]  # From the results of every setting.

AS_IS = np.eye(2)
_TURNS = {"X": HADAMARD, "Y": HADAMARD @ np.diag([1, -1j]), "Z": AS_IS}
_MATRICES = (kinds.DensityMatrixMP, kinds.PurityMP, kinds.VnEntropyMP, kinds.MutualInfoMP)
_MOMENTS = (kinds.ExpectationMP, kinds.VarianceMP)


@dataclass
class Setting:
    """One photonic circuit: what precedes the detectors, and what is measured there."""

    turns: Turns = field(default_factory=dict)
    gates: Sequence[Any] = ()  # Qubit gates that entangle, and so cost more heralds.
    measurements: list[Any] = field(default_factory=list)
    amplitudes: bool = False

    def admit(self, turns: Turns) -> bool:
        """Take on `turns`, unless they clash with those that it has."""
        known = [(self.turns[qubit], turns[qubit]) for qubit in turns if qubit in self.turns]
        if self.gates or self.amplitudes or not all(a is b or (a == b).all() for a, b in known):
            return False
        self.turns.update(turns)
        return True


def _refusal(measurement: Any, reason: str) -> UnsupportedError:
    return UnsupportedError(f"dual_rail: the `measurement` {measurement} is {reason}")


def _range(wires: Sequence[Hashable]) -> Any:
    return qml.wires.Wires(range(len(wires)))


def _numbered(measurement: Any, wires: Sequence[Hashable]) -> Any:
    """The measurement on positions in `wires`: PennyLane's entropies take no other labels."""
    return measurement.map_wires({wire: k for k, wire in enumerate(wires)})


def _is_photonic(op: Any) -> bool:
    return isinstance(op, Photonic) or any(map(_is_photonic, parts_of(op)))


def _local(observable: Any) -> bool:
    """Whether it is a constant that one-qubit gates are sure to diagonalise."""
    if not all(map(is_plain, observable.data)) or not observable.has_diagonalizing_gates:
        return False
    if isinstance(observable, qml.ops.Prod):
        return not observable.has_overlapping_wires and all(map(_local, observable.operands))
    on_bits = observable.name == "Projector" and len(observable.data[0]) == len(observable.wires)
    return on_bits or (len(observable.wires) == 1 and observable.name == "Hadamard")


class Readouts:
    """Shares a tape's measurements among few `settings`."""

    def __init__(self, chip: Chip, shots: bool, trainable: bool) -> None:
        self.rails, self.mixed, self.shots = chip.rails, chip.noise.mixes, shots
        self.settings: list[Setting] = []
        # Amplitudes take one circuit where counts take 3^wires, but have no shift rule.
        self._counted_wires = np.inf if self.mixed or shots else 4 if trainable else 1

    def _place(self, turns: Turns) -> int:
        for index, setting in enumerate(self.settings):
            if setting.admit(turns):
                return index
        self.settings.append(Setting(dict(turns)))
        return len(self.settings) - 1

    def _ask(self, index: int, measurement: Any) -> Reader:
        position = len(self.settings[index].measurements)
        self.settings[index].measurements.append(measurement)
        return lambda results: results[index][position]

    def _wires(self, measurement: Any) -> list[Hashable]:
        return measurement.wires.tolist() or list(self.rails)

    def _eigenbasis(self, measurement: Any) -> int:
        """The setting in which the bits on the measurement's wires label its eigenvalues."""
        gates = [] if measurement.obs is None else measurement.obs.diagonalizing_gates()
        if any(len(gate.wires) > 1 or not all(map(is_plain, gate.data)) for gate in gates):
            self.settings.append(Setting(gates=gates))
            return len(self.settings) - 1
        turns = dict.fromkeys(self._wires(measurement), AS_IS)
        for gate in gates:
            turns[gate.wires[0]] = to_numpy(gate.matrix()) @ turns[gate.wires[0]]
        return self._place(turns)

    def _parity(self, word: Any) -> tuple[int, Any]:
        """The setting that reads a Pauli word, and the word as a photonic observable there."""
        index = self._place({qubit: _TURNS[letter] for qubit, letter in word.items()})
        ones = [self.rails[qubit][1] for qubit in word]
        return index, Parity(ones) if ones else qml.Identity(0)

    def _grouped(self, sentence: paulis.Sentence) -> dict[int, Any]:
        """The share of a sum that each setting reads."""
        groups: dict[int, list[Any]] = {}
        for word in sorted(sentence, key=len, reverse=True):
            index, parity = self._parity(word)
            groups.setdefault(index, []).append(qml.s_prod(sentence[word], parity))
        if not groups:
            return {self._place({}): qml.s_prod(0.0, qml.Identity(0))}
        return {k: qml.sum(*terms) if len(terms) > 1 else terms[0] for k, terms in groups.items()}

    def _mean(self, groups: dict[int, Any]) -> Reader:
        first, *rest = (self._ask(index, qml.expval(part)) for index, part in groups.items())
        return lambda results: sum((reader(results) for reader in rest), first(results))

    def _moment(self, measurement: Any) -> Reader:
        observable, wires = measurement.obs, self._wires(measurement)
        variance = isinstance(measurement, kinds.VarianceMP)
        if observable is None or (observable.pauli_rep is None and _local(observable)):
            patterns = (sum(each, ()) for each in product([(1, 0), (0, 1)], repeat=len(wires)))
            values: Any = dict(zip(patterns, to_numpy(measurement.eigvals()).tolist()))
            rails = [rail for qubit in wires for rail in self.rails[qubit]]
            groups = {self._eigenbasis(measurement): DiagonalObservable(values, rails)}
        elif self._widest_matrix(observable) > max(self._counted_wires, 3):
            return self._from_amplitudes(measurement)
        else:
            sentence = paulis.sentence_of(observable)
            groups = self._grouped(sentence)
        if not variance:
            return self._mean(groups)
        if len(groups) == 1:
            return self._ask(next(iter(groups)), qml.var(*groups.values()))
        mean = self._mean(groups)
        square = self._mean(self._grouped(paulis.real_part(paulis.times(sentence, sentence))))
        return lambda results: square(results) - mean(results) ** 2

    def _widest_matrix(self, observable: Any) -> int:
        if observable.pauli_rep is not None:
            return 0
        if isinstance(observable, qml.ops.SProd):
            return self._widest_matrix(observable.base)
        if isinstance(observable, qml.ops.Sum):
            return max(map(self._widest_matrix, observable.operands))
        return len(observable.wires)

    def _from_amplitudes(self, measurement: Any) -> Reader:
        if self.mixed:
            raise FockgradError(
                f"dual_rail: the `measurement` {measurement} needs a pure state, but "
                "`indistinguishability` below 1 or `g2` above 0 leaves a mixed one. Measure "
                "`qml.density_matrix` or `qml.probs`."
            )
        index = next((k for k, setting in enumerate(self.settings) if setting.amplitudes), None)
        if index is None:
            index = len(self.settings)
            self.settings.append(Setting(measurements=[qml.state()], amplitudes=True))
        order = list(self.rails)

        def read(results: Sequence[Sequence[Any]]) -> Any:
            state = results[index][0]
            if isinstance(measurement, _MOMENTS):
                mean, square = paulis.moments(measurement.obs, state, order)
                return square - mean**2 if isinstance(measurement, kinds.VarianceMP) else mean
            return _numbered(measurement, order).process_state(state, _range(order))

        return read

    def _from_tomography(self, measurement: Any) -> Reader:
        wires = self._wires(measurement)
        words = list(paulis.words_on(wires))
        placed = {word: self._parity(word) for word in sorted(words, key=len, reverse=True)}
        readers = [self._ask(placed[word][0], qml.expval(placed[word][1])) for word in words]

        def read(results: Sequence[Sequence[Any]]) -> Any:
            means = qml.math.stack([reader(results) for reader in readers], axis=-1)
            matrix = paulis.density_matrix(means, len(wires))
            if isinstance(measurement, kinds.DensityMatrixMP):
                return matrix
            return _numbered(measurement, wires).process_density_matrix(matrix, _range(wires))

        return read

    def _from_samples(self, measurement: Any) -> Reader:
        if not self.shots:
            raise _refusal(measurement, "made of samples, but `shots` is None. Set shots.")
        wires = self._wires(measurement)
        ones = [self.rails[qubit][1] for qubit in wires]
        bits = self._ask(self._eigenbasis(measurement), qml.sample(wires=ones))

        def read(results: Sequence[Sequence[Any]]) -> Any:
            found = bits(results)
            if is_traced(found):
                return measurement.process_samples(found, qml.wires.Wires(wires))
            value = measurement.process_samples(to_numpy(found), qml.wires.Wires(wires))
            return qml.math.convert_like(value, found) if isinstance(value, np.ndarray) else value

        return read

    def add(self, measurement: Any) -> Reader:
        """Plan one measurement, and return the function that reads its result."""
        if isinstance(measurement, SuccessProbability):
            return self._ask(self._place({}), measurement)
        if measurement.obs is not None and _is_photonic(measurement.obs):
            raise _refusal(measurement, "photonic. Measure qubit observables, such as `qml.Z`.")
        if isinstance(measurement, _MOMENTS):
            return self._moment(measurement)
        if isinstance(measurement, kinds.ProbabilityMP):
            rails = [rail for qubit in self._wires(measurement) for rail in self.rails[qubit]]
            return self._ask(self._eigenbasis(measurement), qml.probs(wires=rails))
        of_state = isinstance(measurement, kinds.StateMeasurement)
        if isinstance(measurement, kinds.SampleMeasurement) and (self.shots or not of_state):
            return self._from_samples(measurement)
        if not of_state:
            raise _refusal(
                measurement,
                "not supported. Use expval, var, probs, sample, counts, the state or a function "
                "of it, or `fg.success_probability`.",
            )
        if self.shots:
            raise _refusal(measurement, "not accepted with finite shots. Set `shots` to None.")
        if isinstance(measurement, _MATRICES) and len(measurement.wires) <= self._counted_wires:
            return self._from_tomography(measurement)
        return self._from_amplitudes(measurement)
