"""Turns qubit measurements into photon counting behind one-qubit rotations.

Counting photons on the rails measures the computational basis. Every other basis takes a photonic
circuit of its own, a `MeasurementSetting`. `MeasurementGrouper` shares a tape's measurements among
few of them, and says how each result follows from theirs.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import TypeAlias

import numpy as np
import pennylane as qml
from pennylane.measurements import (
    CountsMP,
    DensityMatrixMP,
    ExpectationMP,
    MeasurementProcess,
    MutualInfoMP,
    ProbabilityMP,
    PurityMP,
    SampleMeasurement,
    StateMeasurement,
    VarianceMP,
    VnEntropyMP,
)
from pennylane.operation import Operator
from pennylane.pauli import PauliWord
from pennylane.tape import QuantumScript
from pennylane.typing import PostprocessingFn, ResultBatch

from ..errors import FockgradError, UnsupportedError
from ..model.arrays import Pattern
from ..ops.base import Photonic
from ..ops.measurements import SuccessProbability
from ..ops.observables import DiagonalObservable, Parity, parts_of
from ..recording import unrecorded
from ..tensors import ResultTree, Tensor, is_traced, to_numpy, unwrap_single
from . import paulis
from .decompose import is_numpy_constant
from .gates import HADAMARD

#: The 2 x 2 matrix in front of each qubit's detectors.
Rotations: TypeAlias = dict[Hashable, np.ndarray]

#: For each setting, the result of each of its photonic measurements.
SettingResults: TypeAlias = Sequence[Sequence[Tensor]]

#: A function that computes the result of one qubit measurement.
Extractor: TypeAlias = Callable[[SettingResults], ResultTree]

NO_ROTATION = np.eye(2)
PAULI_ROTATIONS = {"X": HADAMARD, "Y": HADAMARD @ np.diag([1, -1j]), "Z": NO_ROTATION}
_OF_DENSITY_MATRIX = (DensityMatrixMP, PurityMP, VnEntropyMP, MutualInfoMP)
_MOMENTS = (ExpectationMP, VarianceMP)


@dataclass
class MeasurementSetting:
    """One choice of basis, with the measurements made in it. Each is one photonic circuit.

    Attributes:
        rotations: The constant change of basis of each qubit that is measured.
        gates: Qubit gates that change the basis where constant one-qubit matrices cannot. A
            setting that has them is not shared.
        measurements: The photonic measurements.
        amplitudes: Whether it returns the simulated state, instead of counting photons.
    """

    rotations: Rotations = field(default_factory=dict)
    gates: Sequence[Operator] = ()
    measurements: list[MeasurementProcess] = field(default_factory=list)
    amplitudes: bool = False

    def try_merge(self, rotations: Rotations) -> bool:
        """Add `rotations` if they agree with this basis, and say whether they did."""
        known = [
            (self.rotations[qubit], rotations[qubit])
            for qubit in rotations
            if qubit in self.rotations
        ]
        if self.gates or self.amplitudes or not all(a is b or (a == b).all() for a, b in known):
            return False
        self.rotations.update(rotations)
        return True


def _refusal(measurement: MeasurementProcess, reason: str) -> UnsupportedError:
    return UnsupportedError(f"dual_rail: the `measurement` {measurement} is {reason}")


def _positions(wires: Sequence[Hashable]) -> qml.wires.Wires:
    return qml.wires.Wires(range(len(wires)))


def _on_positions(measurement: MeasurementProcess, wires: Sequence[Hashable]) -> MeasurementProcess:
    """Relabel each wire by its position in `wires`: PennyLane's entropies take no other labels."""
    return measurement.map_wires({wire: k for k, wire in enumerate(wires)})


def is_photonic(op: Operator) -> bool:
    """Say whether any part of `op` acts on optical modes."""
    return isinstance(op, Photonic) or any(map(is_photonic, parts_of(op)))


def has_local_eigenbasis(observable: Operator) -> bool:
    """Say whether `observable` is a constant that one-qubit gates are sure to diagonalise."""
    if not all(map(is_numpy_constant, observable.data)) or not observable.has_diagonalizing_gates:
        return False
    if isinstance(observable, qml.ops.Prod):
        return not observable.has_overlapping_wires and all(
            map(has_local_eigenbasis, observable.operands)
        )
    on_bits = observable.name == "Projector" and len(observable.data[0]) == len(observable.wires)
    return on_bits or (len(observable.wires) == 1 and observable.name == "Hadamard")


def _qubit_counts(
    measurement: CountsMP, tally: Mapping[Pattern, int], wires: qml.wires.Wires
) -> dict[Hashable, int]:
    """Return `measurement`, from how often each pattern of bits on `wires` occurred.

    PennyLane names the outcomes, but only from samples. Counts add up, so it gets one sample of
    each pattern for each binary digit of that pattern's count, and not one for each shot.
    """
    patterns = np.array(list(tally) or [(0,) * len(wires)])
    counts = np.array(list(tally.values()) or [0])
    total = Counter(dict.fromkeys(measurement.process_samples(patterns[:1], wires), 0))
    for digit in range(int(counts.max()).bit_length()):
        if (chosen := counts >> digit & 1 == 1).any():
            found = measurement.process_samples(patterns[chosen], wires)
            total.update({key: count << digit for key, count in found.items()})
    return dict(total if measurement.all_outcomes else sorted((+total).items()))


class MeasurementGrouper:
    """Shares the measurements of one qubit tape among few photonic circuits.

    Call `add` for each measurement. Then run one circuit for each of `settings`, and pass their
    results to the functions that `add` returned.

    Args:
        rails: The two wires of each qubit.
        shots: Whether the tape has finite shots.
        mixed: Whether the photons may be in a mixed state, which has no amplitudes.
        trainable: Whether any of its gates has a trainable parameter.
    """

    def __init__(
        self,
        rails: Mapping[Hashable, Sequence[Hashable]],
        shots: bool,
        mixed: bool,
        trainable: bool = False,
    ) -> None:
        self.rails, self.mixed, self.shots = rails, mixed, shots
        self.settings: list[MeasurementSetting] = []
        # Amplitudes take one circuit where counts take 3^wires, but have no shift rule.
        self._max_tomography_wires = np.inf if self.mixed or shots else 4 if trainable else 1

    def _setting_for(self, rotations: Rotations) -> int:
        """Return the index of the first setting that can take `rotations`, or of a new one."""
        for index, setting in enumerate(self.settings):
            if setting.try_merge(rotations):
                return index
        self.settings.append(MeasurementSetting(dict(rotations)))
        return len(self.settings) - 1

    def _request(self, index: int, measurement: MeasurementProcess) -> Extractor:
        """Add a photonic measurement to a setting, and return the way to its result."""
        position = len(self.settings[index].measurements)
        self.settings[index].measurements.append(measurement)
        return lambda results: results[index][position]

    def _wires(self, measurement: MeasurementProcess) -> list[Hashable]:
        return measurement.wires.tolist() or list(self.rails)

    def _identity(self) -> Operator:
        """Return the photonic identity, on a wire that the circuit has."""
        return qml.Identity([next(iter(self.rails.values()))[0]])

    def _eigenbasis(self, measurement: MeasurementProcess) -> int:
        """Return the index of a setting in which the measured bits label the eigenvalues."""
        gates = [] if measurement.obs is None else measurement.obs.diagonalizing_gates()
        if any(len(gate.wires) > 1 or not all(map(is_numpy_constant, gate.data)) for gate in gates):
            self.settings.append(MeasurementSetting(gates=gates))
            return len(self.settings) - 1
        rotations = dict.fromkeys(self._wires(measurement), NO_ROTATION)
        for gate in gates:
            rotations[gate.wires[0]] = to_numpy(gate.matrix()) @ rotations[gate.wires[0]]
        return self._setting_for(rotations)

    def _parity(self, word: PauliWord) -> tuple[int, Operator]:
        """Return the index of a setting for a Pauli word, and its photonic observable there."""
        index = self._setting_for(
            {qubit: PAULI_ROTATIONS[letter] for qubit, letter in word.items()}
        )
        ones = [self.rails[qubit][1] for qubit in word]
        return index, Parity(ones) if ones else self._identity()

    def _grouped(self, terms: paulis.PauliSum) -> dict[int, Operator]:
        """Split a sum into photonic observables, by the index of the setting that measures each."""
        groups: dict[int, list[Operator]] = {}
        for word in sorted(terms, key=len, reverse=True):
            index, parity = self._parity(word)
            groups.setdefault(index, []).append(qml.s_prod(terms[word], parity))
        if not groups:
            return {self._setting_for({}): qml.s_prod(0.0, self._identity())}
        return {k: qml.sum(*parts) if len(parts) > 1 else parts[0] for k, parts in groups.items()}

    def _mean(self, groups: dict[int, Operator]) -> Extractor:
        """Measure the mean of a sum whose parts are in different settings."""
        first, *rest = (self._request(index, qml.expval(part)) for index, part in groups.items())
        return lambda results: sum((extractor(results) for extractor in rest), first(results))

    def _moment(self, measurement: MeasurementProcess) -> Extractor:
        """Measure a mean or a variance: in its eigenbasis, from amplitudes, or by Pauli words."""
        observable, wires = measurement.obs, self._wires(measurement)
        variance = isinstance(measurement, VarianceMP)
        if observable is None or (
            observable.pauli_rep is None and has_local_eigenbasis(observable)
        ):
            patterns = (sum(each, ()) for each in product([(1, 0), (0, 1)], repeat=len(wires)))
            eigenvalues = to_numpy(measurement.eigvals()).tolist()
            values: dict[Pattern, float] = dict(zip(patterns, eigenvalues))
            rails = [rail for qubit in wires for rail in self.rails[qubit]]
            groups = {self._eigenbasis(measurement): DiagonalObservable(values, rails)}
        elif self._widest_matrix(observable) > max(self._max_tomography_wires, 3):
            return self._from_amplitudes(measurement)
        else:
            terms = paulis.pauli_sum_of(observable)
            groups = self._grouped(terms)
        if not variance:
            return self._mean(groups)
        if len(groups) == 1:
            return self._request(next(iter(groups)), qml.var(*groups.values()))
        mean = self._mean(groups)
        square = self._mean(self._grouped(paulis.real_part(paulis.multiply(terms, terms))))
        return lambda results: square(results) - mean(results) ** 2

    def _widest_matrix(self, observable: Operator) -> int:
        """Return the most wires of any term that must be expanded through its matrix."""
        if observable.pauli_rep is not None:
            return 0
        if isinstance(observable, qml.ops.SProd):
            return self._widest_matrix(observable.base)
        if isinstance(observable, qml.ops.Sum):
            return max(map(self._widest_matrix, observable.operands))
        return len(observable.wires)

    def _from_amplitudes(self, measurement: MeasurementProcess) -> Extractor:
        """Compute a measurement from the simulated state, which must be pure."""
        if self.mixed:
            raise FockgradError(
                f"dual_rail: the `measurement` {measurement} needs a pure state, but "
                "`indistinguishability` below 1 or `g2` above 0 leaves a mixed one. Measure "
                "`qml.density_matrix` or `qml.probs`."
            )
        index = next((k for k, setting in enumerate(self.settings) if setting.amplitudes), None)
        if index is None:
            index = len(self.settings)
            self.settings.append(MeasurementSetting(measurements=[qml.state()], amplitudes=True))
        order = list(self.rails)

        def extract(results: SettingResults) -> ResultTree:
            state = results[index][0]
            if isinstance(measurement, _MOMENTS):
                mean, square = paulis.moments(measurement.obs, state, order)
                return square - mean**2 if isinstance(measurement, VarianceMP) else mean
            return _on_positions(measurement, order).process_state(state, _positions(order))

        return extract

    def _from_tomography(self, measurement: MeasurementProcess) -> Extractor:
        """Compute a function of a density matrix from the means of all its Pauli words."""
        wires = self._wires(measurement)
        words = list(paulis.words_on(wires))
        placed = {word: self._parity(word) for word in sorted(words, key=len, reverse=True)}
        extractors = [self._request(placed[word][0], qml.expval(placed[word][1])) for word in words]

        def extract(results: SettingResults) -> ResultTree:
            means = qml.math.stack([extractor(results) for extractor in extractors], axis=-1)
            matrix = paulis.density_matrix(means, len(wires))
            if isinstance(measurement, DensityMatrixMP):
                return matrix
            return _on_positions(measurement, wires).process_density_matrix(
                matrix, _positions(wires)
            )

        return extract

    def _from_samples(self, measurement: MeasurementProcess) -> Extractor:
        """Compute a measurement from sampled bits. A qubit's bit is its second rail's reading."""
        if not self.shots:
            raise _refusal(measurement, "made of samples, but `shots` is None. Set shots.")
        wires = self._wires(measurement)
        ones = [self.rails[qubit][1] for qubit in wires]
        counted = type(measurement) is CountsMP
        photonic = qml.counts(wires=ones) if counted else qml.sample(wires=ones)
        bits, order = self._request(self._eigenbasis(measurement), photonic), qml.wires.Wires(wires)

        def process(found: ResultTree) -> ResultTree:
            if isinstance(found, tuple):  # A batch whose results differ in length.
                return (list if counted else tuple)(map(process, found))
            if isinstance(found, dict):
                return _qubit_counts(measurement, found, order)
            if is_traced(found):
                return measurement.process_samples(found, order)
            value = measurement.process_samples(to_numpy(found), order)
            return qml.math.convert_like(value, found) if isinstance(value, np.ndarray) else value

        return lambda results: process(bits(results))

    def add(self, measurement: MeasurementProcess) -> Extractor:
        """Make room for one qubit measurement, and return the function that gives its result."""
        if isinstance(measurement, SuccessProbability):
            return self._request(self._setting_for({}), measurement)
        if measurement.obs is not None and is_photonic(measurement.obs):
            raise _refusal(measurement, "photonic. Measure qubit observables, such as `qml.Z`.")
        if isinstance(measurement, _MOMENTS):
            return self._moment(measurement)
        if isinstance(measurement, ProbabilityMP):
            rails = [rail for qubit in self._wires(measurement) for rail in self.rails[qubit]]
            return self._request(self._eigenbasis(measurement), qml.probs(wires=rails))
        of_state = isinstance(measurement, StateMeasurement)
        if isinstance(measurement, SampleMeasurement) and (self.shots or not of_state):
            return self._from_samples(measurement)
        if not of_state:
            raise _refusal(
                measurement,
                "not supported. Use expval, var, probs, sample, counts, the state or a function "
                "of it, or `fg.success_probability`.",
            )
        if self.shots:
            raise _refusal(measurement, "not accepted with finite shots. Set `shots` to None.")
        if (
            isinstance(measurement, _OF_DENSITY_MATRIX)
            and len(measurement.wires) <= self._max_tomography_wires
        ):
            return self._from_tomography(measurement)
        return self._from_amplitudes(measurement)


def postprocessing(
    tape: QuantumScript, settings: Sequence[MeasurementSetting], extractors: Sequence[Extractor]
) -> PostprocessingFn:
    """Return the function from the result of each setting's circuit to that of `tape`."""

    def one_shot_entry(results: ResultBatch) -> ResultTree:
        listed = [r if len(s.measurements) > 1 else (r,) for r, s in zip(results, settings)]
        return unwrap_single([extract(listed) for extract in extractors])

    def postprocess(results: ResultBatch) -> ResultTree:
        with unrecorded():
            partitioned = tape.shots.has_partitioned_shots
            return (
                tuple(map(one_shot_entry, zip(*results)))
                if partitioned
                else one_shot_entry(results)
            )

    return postprocess
