"""Running stencils as PennyLane tapes: shifted copies of a tape, and sums of their results.

The user's tensors stay in the copies, so a framework can differentiate the sums again.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess, ShotsLike
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ...errors import FockgradError
from ...lowering.lower import Lowered, lower
from ...lowering.native import base_of, under_condition
from ...lowering.parameters import check_reflectivities
from ...ops.gates import Coupler
from ...recording import unrecorded
from ...tensors import (
    ResultTree,
    Tensor,
    framework_of,
    is_abstract,
    is_traced,
    shape_of,
    to_double,
    to_numpy,
)
from ..checks import check_scalar, check_shifted_means
from ..options import Options
from ..request import PlanRequest, known_parameters
from .chain_rule import ChainRule
from .scalar_tapes import plan_order
from .stencil import Stencil, Stencils

#: The results of one entry of the shot vector, by tape and then by measurement.
TapeResults = Sequence[Sequence[Tensor]]


def _points(stencil: Stencil, value: Tensor) -> list[Tensor | None]:
    """Return the parameter of each circuit in double precision, or None where it stays `value`."""
    nodes, (absolute,) = stencil.nodes[0, :, 0].tolist(), stencil.absolute
    if absolute:
        return nodes
    value = to_double(value)
    return [value + shift if shift else None for shift in nodes]


def _check_qualities(lowered: Lowered, indices: Sequence[int]) -> None:
    """Refuse a quality of a source whose rule is not one set of plain numbers."""
    qualities = [
        each
        for each in zip(lowered.circuit.parameters, lowered.values)
        if each[0].kind == "quality"
    ]
    unfit = {p.position for p, value in qualities if is_traced(value) or shape_of(value)}
    for parameter, _ in qualities:
        if parameter.start in indices and parameter.position in unfit:
            raise FockgradError(
                f"FockState: `{parameter.name}` is trainable, but its rule depends on the source's "
                "qualities, which on this tape are traced or a batch. Apply the transform to the "
                "QNode, use it as the `diff_method`, or leave this parameter out with `argnum`."
            )


class ShiftedTapes:
    """The tapes that differentiate one tape whose trainable parameters are scalars.

    Attributes:
        stencils: It makes the stencils to pass to `add`.
        tape_indices: For each of `stencils.indices`, its number among the tape's parameters.
        chain_rule: The way from the shifted tapes' measurements to the user's.
        tapes: The tapes to run, once `add` has made them.
    """

    def __init__(self, tape: QuantumScript, options: Options) -> None:
        self.tape, self.lowered = tape, lower(tape)
        self.parameters = known_parameters(self.lowered)
        tape_index = {p.start: k for k, p in enumerate(self.lowered.circuit.parameters)}
        if options.tolerance and any(map(is_traced, self.lowered.values)):
            # The sums may be differentiated again, and the bias has no bound on its own slope.
            options = replace(options, tolerance=None)
        self.stencils = Stencils(
            PlanRequest.of(self.lowered, plan_order(tape), list(tape.shots)),
            self.parameters,
            options,
            tensors={index: self.lowered.values[k] for index, k in tape_index.items()},
        )
        _check_qualities(self.lowered, self.stencils.indices)
        for parameter in self.lowered.circuit.parameters if self.lowered.circuit.embeddings else ():
            if not set(parameter.indices).isdisjoint(self.stencils.indices):
                check_scalar(parameter)
        self.tape_indices = [tape_index[index] for index in self.stencils.indices]
        check_reflectivities(self.lowered.circuit, self.parameters, self.stencils.indices)
        self.chain_rule = ChainRule(tape, self.lowered)
        self.tapes: list[QuantumScript] = []
        self._added: list[tuple[Stencil, list[int]]] = []  # With the positions of their tapes.
        self._unshifted: int | None = None

    def _append(
        self,
        operations: Sequence[Operator],
        measurements: Sequence[MeasurementProcess],
        shots: ShotsLike,
    ) -> int:
        self.tapes.append(QuantumScript(operations, measurements, shots=shots))
        return len(self.tapes) - 1

    def unshifted(self, extra: Sequence[MeasurementProcess] = ()) -> int:
        """Return the position of the one unshifted tape. `extra` counts at the first call only."""
        if self._unshifted is None:
            measurements = [*self.chain_rule.unshifted, *extra]
            self._unshifted = self._append(self.tape.operations, measurements, self.tape.shots)
        return self._unshifted

    def _shifted(self, tape_index: int, point: Tensor | None, shots: ShotsLike) -> int:
        if point is None and shots is None:
            return self.unshifted()
        info = self.tape.par_info[tape_index]
        operations, data = list(self.tape.operations), list(info["op"].data)
        if point is not None:
            data[info["p_idx"]] = point
        gate, inverted = base_of(info["op"])
        with unrecorded():
            if point is not None and isinstance(gate, Coupler):
                shifted = gate.at_angle(-point if inverted else point)
                operations[info["op_idx"]] = under_condition(info["op"], shifted)
            else:
                operations[info["op_idx"]] = qml.ops.functions.bind_new_parameters(info["op"], data)
        return self._append(operations, self.chain_rule.shifted, shots)

    def add(self, stencils: Iterable[Stencil]) -> None:
        """Make all the tapes of the gradient, given a stencil for each of `stencils.indices`."""
        for tape_index, stencil in zip(self.tape_indices, self.stencils.with_shots(stencils)):
            stencil.check_rounding()
            points = _points(stencil, self.lowered.values[tape_index])
            shots = [None] * len(points) if stencil.shots is None else stencil.shots[0].tolist()
            positions = [self._shifted(tape_index, *circuit) for circuit in zip(points, shots)]
            self._added.append((stencil, positions))

    def add_gradient(self) -> None:
        """Make all the tapes of the first derivatives."""
        self.add(self.stencils.derivatives())

    def add_unshifted_if_needed(self) -> None:
        """Add the unshifted tape, if `derivatives` needs it for the chain rule or for a shape."""
        if not self.chain_rule.linear or ("probs" in self.chain_rule.kinds and not self.tapes):
            self.unshifted()

    def by_shot_entry(self, results: Sequence[ResultTree]) -> list[TapeResults]:
        """Regroup what PennyLane returns for `tapes` by the entries of the shot vector."""
        partitioned = self.tape.shots.has_partitioned_shots
        entries = zip(*results) if partitioned else [results]
        if partitioned and not results:
            entries = [()] * self.tape.shots.num_copies
        return [
            [r if len(tape.measurements) > 1 else (r,) for r, tape in zip(entry, self.tapes)]
            for entry in entries
        ]

    def sums(self, results: TapeResults) -> list[list[Tensor]]:
        """Return each stencil's sums of each linear piece. One with no circuits has none."""
        self.chain_rule.check_variances(results)
        found = []
        for stencil, positions in self._added:
            columns = zip(*(self.chain_rule.split(results[position]) for position in positions))
            stacks = [qml.math.stack(column) for column in columns]
            weights = stencil.weights[0]
            if stacks:  # Torch warns of an array that is read-only, so it gets a copy.
                weights = qml.math.convert_like(weights * 1.0, stacks[0])
                if framework_of(weights) == "torch":
                    weights = qml.math.cast_like(weights, stacks[0])
            found.append([qml.math.tensordot(weights, stack, axes=1) for stack in stacks])
        return found

    def derivatives(self, results: TapeResults) -> list[list[Tensor]]:
        """Return each stencil's highest derivative of each of the user's measurements.

        Unless the chain rule is linear, a stencil's sums must be all the orders from 1 up. For a
        reflectivity, the order must be 1.
        """
        found = self._derivatives(results)
        for k, measurement in enumerate(self.lowered.measurements if results else ()):
            exact = not self.tape.shots and not any(is_abstract(each[k]) for each in results)
            if exact and measurement.kind in ("expval", "var"):
                largest = max(abs(to_numpy(each[k])).max() for each in results)
                own = [] if self._unshifted is None else [results[self._unshifted][k]]
                check_shifted_means(measurement, largest, [*own, *(row[k] for row in found)])
        return found

    def _derivatives(self, results: TapeResults) -> list[list[Tensor]]:
        rows, parameters = self._in_shifted_values(results), self.lowered.circuit.parameters
        for row, k in enumerate(self.tape_indices):
            if parameters[k].kind == "reflectivity":  # It is the squared cosine of what moved.
                slope = -qml.math.sin(2 * self.lowered.values[k])
                rows[row] = [derivative / slope for derivative in rows[row]]
        return rows

    def _in_shifted_values(self, results: TapeResults) -> list[list[Tensor]]:
        sums, zeros = self.sums(results), self.zeros(results)
        if self.chain_rule.linear or not any(sums):
            return [[piece[-1] for piece in pieces] or zeros for pieces in sums]
        order = max(len(pieces[0]) for pieces in sums if pieces)
        self.chain_rule.check(results[self.unshifted()], results, order)
        values = self.chain_rule.split(results[self.unshifted()])
        jets = [[[value, *piece] for value, piece in zip(values, pieces)] for pieces in sums]
        return [self.chain_rule.derivative(each) if each else zeros for each in jets]

    def zeros(self, results: TapeResults) -> list[Tensor]:
        """Return a zero in the shape of each of the user's measurements."""
        kinds = self.chain_rule.kinds
        if results:
            return [qml.math.zeros_like(value) for value in results[0][: len(kinds)]]
        sizes = (len(each.choices) or self.lowered.batch for each in self.lowered.measurements)
        return [np.zeros(size or ()) for size in sizes]
