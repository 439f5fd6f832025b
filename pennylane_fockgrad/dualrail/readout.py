"""Turns a photonic tape that measures `DualRail` observables into one tape for each basis.

Each pair of wires that any of them names is one qubit of the tape. Every circuit post-selects one
photon in all those pairs, and rotates some of them. A photonic measurement beside them shares a
circuit in which its own wires are not rotated.
"""

from collections.abc import Hashable, Iterable, Sequence
from functools import reduce
from typing import TYPE_CHECKING, TypeAlias, cast

import pennylane as qml
from pennylane.measurements import (
    CountsMP,
    ExpectationMP,
    MeasurementProcess,
    ProbabilityMP,
    SampleMP,
    VarianceMP,
)
from pennylane.operation import Operator
from pennylane.pauli import PauliWord
from pennylane.tape import QuantumScript

from ..arguments import warn_caller
from ..errors import FockgradError, UnsupportedError, WiresError
from ..lowering.native import is_labelled, native
from ..lowering.observables import collect
from ..lowering.powers import exponent_of
from ..ops.bases import Bases, BasisChange, rotated_parts
from ..ops.detection import PostSelect, PostSelection
from ..ops.measurements import SuccessProbability
from ..ops.observables import Parity, parts_of
from ..recording import unrecorded
from ..tensors import Tensor, is_abstract, to_double, to_numpy
from . import paulis
from .bias import biased_pairs
from .measurements import (
    NO_ROTATION,
    PAULI_ROTATIONS,
    Extractor,
    MeasurementGrouper,
    MeasurementSetting,
    Rotations,
    has_local_eigenbasis,
    postprocessing,
)

if TYPE_CHECKING:
    from .observable import DualRail

Pair: TypeAlias = tuple[Hashable, Hashable]

#: A Pauli word on the tape's qubits, times some photonic observables in order.
Term: TypeAlias = tuple[PauliWord, tuple[Operator, ...]]

#: An observable, as the coefficient of each of its terms.
Terms: TypeAlias = dict[Term, Tensor]

_ONE: Term = PauliWord({}), ()
_KINDS = (ExpectationMP, VarianceMP, ProbabilityMP, SampleMP, CountsMP)
_WAY_OUT = "Build the qubit observable first, and pass the whole of it to `fg.DualRail`."


def _leaves(measurement: MeasurementProcess) -> list["DualRail"]:
    return cast("list[DualRail]", list(rotated_parts(measurement.obs)))


def _pairs(tape: QuantumScript) -> list[Pair]:
    """Return the two wires of each of the tape's qubits."""
    leaves = (leaf for measurement in tape.measurements for leaf in _leaves(measurement))
    pairs = list(dict.fromkeys(pair for leaf in leaves for pair in leaf.pairs))
    owners: dict[Hashable, Pair] = {}
    for pair in pairs:
        for wire in pair:
            if owners.setdefault(wire, pair) != pair:
                raise WiresError(
                    f"DualRail: wire {wire!r} is in both of the `pairs` {owners[wire]} and {pair}. "
                    "In one QNode, give each wire one partner, and name the two in one order."
                )
    return pairs


def _product(left: Terms, right: Terms) -> Terms:
    return collect(
        ((word, mine + theirs), x * y * complex(phase))
        for (a, mine), x in left.items()
        for (b, theirs), y in right.items()
        for word, phase in (a @ b).items()
    )


def _real(terms: Terms, observable: Operator) -> Terms:
    known = [abs(to_numpy(c)) for c in terms.values() if not is_abstract(c)]
    imaginary = [abs(to_numpy(c).imag) for c in terms.values() if not is_abstract(c)]
    if any(c.ndim for c in known) or max(imaginary, default=0) > 1e-6 * max(known, default=0):
        raise FockgradError(
            f"The `observable` must be Hermitian, with real, scalar coefficients, but got "
            f"{observable}. Measure its Hermitian parts one by one."
        )
    return paulis.real_part(terms) or {_ONE: 0.0}


class _Grouper(MeasurementGrouper):
    """Shares the measurements of a photonic tape among few circuits, with these qubits."""

    def __init__(self, pairs: list[Pair], shots: bool) -> None:
        super().__init__(dict(enumerate(pairs)), shots, mixed=True)
        self._qubit_of = {wire: qubit for qubit, pair in enumerate(pairs) for wire in pair}
        self.linear = True
        self._asked: list[tuple[int, set[Hashable]]] = []

    def _setting_for(self, rotations: Rotations) -> int:
        index = super()._setting_for(rotations)
        if rotations:
            self._asked.append((index, set(rotations)))
        return index

    def rotated_for_others(self) -> set[Hashable]:
        """Return the qubits that a word leaves alone, but that its circuit rotates."""
        return {
            qubit
            for index, own in self._asked
            for qubit, matrix in self.settings[index].rotations.items()
            if qubit not in own and matrix is not NO_ROTATION
        }

    def _on_qubits(self, leaf: "DualRail") -> Operator:
        qubits = [self._qubit_of[zero] for zero, _ in leaf.pairs]
        return leaf.observable.map_wires(dict(enumerate(qubits)))

    def _unrotated(self, wires: Iterable[Hashable]) -> Rotations:
        return {self._qubit_of[wire]: NO_ROTATION for wire in wires if wire in self._qubit_of}

    def _terms(self, op: Operator) -> Terms:
        """Multiply out an observable, so that no photonic factor holds a trainable number."""
        leaf = next(rotated_parts(op), None)
        inverse = isinstance(op, qml.ops.op_math.Pow) and exponent_of(op, _WAY_OUT) < 0
        if leaf is None and (inverse or not parts_of(op)):
            return {(_ONE[0], () if op.name == "Identity" else (op,)): 1.0}
        if leaf is op:
            words = paulis.pauli_sum_of(self._on_qubits(cast("DualRail", leaf)))
            return {(word, ()): weight for word, weight in words.items()}
        parts = list(map(self._terms, parts_of(op)))
        if isinstance(op, qml.ops.Sum) or is_labelled(op):
            return collect(item for part in parts for item in part.items())
        if isinstance(op, qml.ops.SProd):
            return {term: to_double(op.scalar) * weight for term, weight in parts[0].items()}
        if isinstance(op, qml.ops.Prod):
            return reduce(_product, parts)
        if isinstance(op, qml.ops.op_math.Pow) and not inverse:
            return reduce(_product, parts * exponent_of(op, _WAY_OUT), {_ONE: 1.0})
        raise UnsupportedError(f"The `observable` {op} is not supported. {_WAY_OUT}")

    def _rotations(self, term: Term) -> Rotations:
        word, factors = term
        still = self._unrotated(wire for factor in factors for wire in factor.wires)
        if both := [self.rails[qubit] for qubit in still if word[qubit] in "XY"]:
            raise UnsupportedError(
                f"DualRail: a product needs the `pairs` {both} both rotated, for a Pauli word, and "
                f"not, for {list(factors)}. Write that factor as a qubit observable too."
            )
        return still | {qubit: PAULI_ROTATIONS[letter] for qubit, letter in word.items()}

    def _photonic(self, terms: Terms) -> Operator:
        """Return what measures `terms` behind their rotations."""
        parts = []
        for (word, factors), weight in terms.items():
            ones = [self.rails[qubit][1] for qubit in word]
            every = [Parity(ones), *factors] if ones else [*factors] or [self._identity()]
            parts.append(qml.s_prod(weight, qml.prod(*every) if len(every) > 1 else every[0]))
        return qml.sum(*parts) if len(parts) > 1 else parts[0]

    def _common_setting(self, terms: Terms) -> int | None:
        """Return the index of one setting that measures all `terms`, if they share a basis."""
        basis = MeasurementSetting()
        if all(basis.try_merge(self._rotations(term)) for term in terms):
            return self._setting_for(basis.rotations)
        return None

    def _mean_of(self, terms: Terms) -> Extractor:
        groups: dict[int, Terms] = {}
        for term in sorted(terms, key=lambda term: len(term[0]), reverse=True):
            groups.setdefault(self._setting_for(self._rotations(term)), {})[term] = terms[term]
        return self._mean({index: self._photonic(group) for index, group in groups.items()})

    def _in_eigenbasis(self, measurement: MeasurementProcess, observable: Operator) -> Extractor:
        """Measure one qubit observable, which rotations of single pairs must diagonalise."""
        whole = observable if observable.has_diagonalizing_gates else None
        if whole is None or any(len(gate.wires) > 1 for gate in whole.diagonalizing_gates()):
            raise _no_common_basis(measurement)
        return super().add(_with_observable(measurement, observable))

    def add(self, measurement: MeasurementProcess) -> Extractor:
        if isinstance(measurement, SuccessProbability):
            return super().add(measurement)
        observable = measurement.obs
        if not (leaves := _leaves(measurement)):
            wires = measurement.wires or self._qubit_of  # No wires stand for all.
            return self._request(self._setting_for(self._unrotated(wires)), measurement)
        if not isinstance(measurement, _KINDS):
            raise UnsupportedError(
                f"The measurement {measurement} is not supported. Use expval, var, probs, sample "
                "or counts of a `fg.DualRail`."
            )
        alone = self._on_qubits(observable) if leaves[0] is observable else None
        probs = isinstance(measurement, ProbabilityMP)
        if alone is not None and (probs or (not alone.pauli_rep and has_local_eigenbasis(alone))):
            return self._in_eigenbasis(measurement, alone)
        if probs:
            raise _no_common_basis(measurement)
        terms = _real(self._terms(observable), observable)
        if isinstance(measurement, ExpectationMP):
            return self._mean_of(terms)
        if (index := self._common_setting(terms)) is not None:
            return self._request(index, _with_observable(measurement, self._photonic(terms)))
        if isinstance(measurement, VarianceMP):
            self.linear = False
            mean = self._mean_of(terms)
            square = self._mean_of(paulis.real_part(_product(terms, terms)))
            return lambda results: square(results) - mean(results) ** 2
        if alone is None:
            raise _no_common_basis(measurement)
        return self._in_eigenbasis(measurement, alone)


def _no_common_basis(measurement: MeasurementProcess) -> UnsupportedError:
    return UnsupportedError(
        f"DualRail: {measurement} needs the eigenbasis of one constant observable, which rotations "
        "of single pairs must reach. Measure its Pauli words one by one, or its expval or var."
    )


def _with_observable(measurement: MeasurementProcess, observable: Operator) -> MeasurementProcess:
    changed = measurement.map_wires({})  # A copy with all its options.
    changed.obs = observable
    return changed


def _check_selections(tape: QuantumScript, rotated: Iterable[Sequence[Hashable]]) -> None:
    """Refuse a post-selection on one wire of a pair, whose meaning a rotation would change."""
    for op in native(tape.operations):
        for zero, one in rotated if isinstance(op, PostSelection) else ():
            if (zero in op.wires) != (one in op.wires):
                raise WiresError(
                    f"{op.name}: `wires` holds one wire of the pair {(zero, one)}, which a "
                    "DualRail rotates before its detectors. Post-select both wires, or neither."
                )


def _warn_of_bias(tape: QuantumScript, pairs: list[Pair], rotated: set[Hashable]) -> None:
    if rotated and (qubits := biased_pairs(tape.operations, pairs) & rotated):
        warn_caller(
            f"DualRail: the detectors of the `pairs` {[pairs[k] for k in sorted(qubits)]} are "
            "unequal or may miscount, so a rotation there changes which runs are kept. A word that "
            "leaves them alone shares a circuit with one that rotates them, and its value may "
            "depend on that. Measure it in a QNode of its own."
        )


def _conditioned(tape: QuantumScript, pairs: Iterable[Pair]) -> list[Operator]:
    """Return what ends each circuit. The identity keeps the wires that only others measure."""
    return [qml.Identity(tape.wires), *(PostSelect(1, list(pair)) for pair in pairs)]


@unrecorded()
def split(tape: QuantumScript) -> Bases:
    """Return a tape for each basis that `tape` measures, and the way back from their results."""
    pairs = _pairs(tape)
    grouper = _Grouper(pairs, bool(tape.shots))
    extractors = [grouper.add(measurement) for measurement in tape.measurements]
    _warn_of_bias(tape, pairs, grouper.rotated_for_others())
    tapes, ending = [], _conditioned(tape, pairs)
    n_gates = sum(len(op.data) for op in tape.operations)
    trainable = [index for index in tape.trainable_params if index < n_gates]
    for setting in grouper.settings:
        rotations = {
            grouper.rails[qubit]: matrix
            for qubit, matrix in setting.rotations.items()
            if matrix is not NO_ROTATION
        }
        _check_selections(tape, rotations)
        changes = [BasisChange(list(pair), entries=matrix) for pair, matrix in rotations.items()]
        operations = [*tape.operations, ending[0], *changes, *ending[1:]]
        tapes.append(QuantumScript(operations, setting.measurements, tape.shots, trainable))
    return Bases(tapes, postprocessing(tape, grouper.settings, extractors), grouper.linear)


@unrecorded()
def unrotated(tape: QuantumScript) -> QuantumScript:
    """Return `tape` with its conditions, and photon counting in place of each `DualRail`."""

    def stand_in(measurement: MeasurementProcess) -> MeasurementProcess:
        leaves = _leaves(measurement)
        if leaves and leaves[0] is measurement.obs and isinstance(measurement, ProbabilityMP):
            pairs = [leaves[0].pairs[qubit] for qubit in leaves[0].observable.wires]
            return qml.probs(wires=[wire for pair in pairs for wire in pair])
        return qml.expval(Parity(measurement.wires)) if leaves else measurement

    operations = [*tape.operations, *_conditioned(tape, _pairs(tape))]
    return QuantumScript(operations, map(stand_in, tape.measurements), tape.shots)
