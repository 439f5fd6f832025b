"""Shifted copies of a tape, and weighted sums of their results."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from ...lowering.lower import lower
from ...spectrum.frequencies import Spectrum, spectra
from ...tensors import is_abstract, to_numpy
from ..checks import check_measurements, check_shiftable
from ..options import Options
from ..shots import allocate
from .chain_rule import Pieces

Sums = list[Any]  # For each piece, its weighted sums along a first axis.


class Probe(NamedTuple):
    """Values to give the parameter number `parameter`; None leaves it as it is."""

    parameter: int
    points: Sequence[Any]
    weights: Any  # Shape (sums, points).


def shifted_points(value: Any, shifts: np.ndarray) -> list[Any]:
    """`value` plus each shift, in double precision."""
    if qml.math.get_interface(value) != "jax" and str(getattr(value, "dtype", "")).endswith("32"):
        value = qml.math.cast(value, "float64")
    return [value + shift if shift else None for shift in shifts.tolist()]


class Survey:
    """The circuits that probe a tape whose trainable parameters are scalars."""

    def __init__(self, tape: Any, options: Options) -> None:
        self.tape, self.options, self.lowered = tape, options, lower(tape)
        check_measurements(self.lowered.measurements)
        self.pieces = Pieces(tape, self.lowered)
        self.circuits: list[Any] = []
        self._probes: list[tuple[Probe, list[int]]] = []
        self._unshifted: int | None = None
        parameters = self.lowered.circuit.parameters
        trainable = tape.trainable_params
        self.chosen = [trainable[k] for k in options.chosen(len(trainable))]
        gates = [index for index in self.chosen if index < len(parameters)]
        for index in gates:
            check_shiftable(parameters[index])
        slots = [parameters[index].start for index in gates]
        found = spectra(self.lowered.circuit, self.lowered.measurements, slots, options.reductions)
        self.spectra: dict[int, Spectrum] = dict(zip(gates, found.values()))

    def _add(self, operations: Sequence[Any], measurements: Sequence[Any], shots: Any) -> int:
        self.circuits.append(qml.tape.QuantumScript(operations, measurements, shots=shots))
        return len(self.circuits) - 1

    def unshifted(self, extra: Sequence[Any] = ()) -> int:
        """The position of the one unshifted circuit. `extra` counts at the first call only."""
        if self._unshifted is None:
            measurements = [*self.pieces.unshifted, *extra]
            self._unshifted = self._add(self.tape.operations, measurements, self.tape.shots)
        return self._unshifted

    def probe(self, probe: Probe) -> None:
        """Add the circuits of one probe."""
        shots = None
        if len(probe.points):
            sizes = np.ones(len(probe.points))
            if not is_abstract(probe.weights):
                rows = np.abs(to_numpy(probe.weights))
                sizes = (rows / np.maximum(rows.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
            shots = allocate(sizes, list(self.tape.shots), self.options)
        info, positions = self.tape.par_info[probe.parameter], []
        for k, point in enumerate(probe.points):
            if point is None and shots is None:
                positions.append(self.unshifted())
                continue
            operations, data = list(self.tape.operations), list(info["op"].data)
            if point is not None:
                data[info["p_idx"]] = point
            with qml.QueuingManager.stop_recording():
                operations[info["op_idx"]] = qml.ops.functions.bind_new_parameters(info["op"], data)
            share = None if shots is None else shots[k].tolist()
            positions.append(self._add(operations, self.pieces.shifted, share))
        self._probes.append((probe, positions))

    def by_shot_entry(self, results: Sequence[Any]) -> list[list[Sequence[Any]]]:
        """The results as [entry of the shot vector][circuit][measurement]."""
        partitioned = self.tape.shots.has_partitioned_shots
        entries = zip(*results) if partitioned else [results]
        if partitioned and not results:
            entries = [()] * self.tape.shots.num_copies
        return [
            [r if len(c.measurements) > 1 else (r,) for r, c in zip(entry, self.circuits)]
            for entry in entries
        ]

    def sums(self, results: Sequence[Sequence[Any]]) -> dict[int, Sums]:
        """The weighted sums of each probe that has points, by its parameter's number."""
        found = {}
        for probe, positions in self._probes:
            columns = zip(*(self.pieces.split(results[position]) for position in positions))
            stacks = [qml.math.stack(column) for column in columns]
            if stacks:
                weights = qml.math.convert_like(probe.weights, stacks[0])
                if qml.math.get_interface(weights) == "torch":
                    weights = qml.math.cast_like(weights, stacks[0])
                found[probe.parameter] = [qml.math.tensordot(weights, s, axes=1) for s in stacks]
        return found

    def derivatives(self, results: Sequence[Sequence[Any]]) -> dict[int, list[Any]]:
        """Each measurement's derivative, for probes whose sums are the orders 1, 2, ..."""
        sums = self.sums(results)
        if self.pieces.linear or not sums:
            return {index: [piece[-1] for piece in pieces] for index, pieces in sums.items()}
        self.pieces.check(results[self.unshifted()], results)
        centre = self.pieces.split(results[self.unshifted()])
        return {
            index: self.pieces.derivative([[c, *piece] for c, piece in zip(centre, pieces)])
            for index, pieces in sums.items()
        }

    def finish(self) -> None:
        """Add the unshifted circuit, if the chain rule or the shape of a zero needs it."""
        if not self.pieces.linear or ("probs" in self.pieces.kinds and not self.circuits):
            self.unshifted()

    def zeros(self, results: Sequence[Sequence[Any]]) -> list[Any]:
        """A zero for each measurement."""
        if results:
            return [qml.math.zeros_like(value) for value in results[0][: len(self.pieces.kinds)]]
        return [np.zeros(self.lowered.batch or ()) for _ in self.pieces.kinds]
