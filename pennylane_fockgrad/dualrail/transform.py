"""The transform from a qubit circuit to a photonic one."""

from collections.abc import Callable, Hashable, Sequence
from numbers import Integral
from typing import Any

import pennylane as qml

from ..arguments import refuse_unknown_options
from ..errors import UnsupportedError, WiresError
from ..ops.detection import RepeatUntilSuccess
from ..ops.validation import check_wires
from ..tensors import unwrap_single
from .decompose import is_trainable, takes_arrays
from .gates import Chip, Noise
from .measurements import AS_IS, Readouts, Setting

Batch = tuple[list[Any], Callable[[Sequence[Any]], Any]]


def _qubits(tape: Any, wires: Any) -> list[Hashable]:
    used = tape.wires.tolist()
    if wires is None and used:
        return list(range(len(used))) if set(used) == set(range(len(used))) else used
    qubits = check_wires("dual_rail", range(wires) if isinstance(wires, Integral) else wires)
    if missing := [wire for wire in used if wire not in qubits]:
        raise WiresError(
            f"dual_rail: the circuit uses {missing}, which `wires` = {qubits.tolist()} lacks. "
            "Add them to `wires`."
        )
    return qubits.tolist()


def _deferred(tape: Any) -> Any:
    """The tape with its mid-circuit measurements moved to the end."""
    found = [op for op in tape.operations if isinstance(op, qml.ops.MidMeasure)]
    for op in found:
        if op.postselect is not None:
            raise UnsupportedError(
                f"dual_rail: `postselect` = {op.postselect} in `qml.measure` is not supported. "
                "Measure the wire with the others, and condition on it afterwards."
            )
    return qml.defer_measurements(tape)[0][0] if found else tape


def _keeps_batch(op: Any) -> bool:
    """Whether a decomposition can be trusted to carry a batch: those of matrices cannot."""
    if op.batch_size is None or not takes_arrays(op):
        return True
    return op.name == "AngleEmbedding" or (op.name == "QubitUnitary" and len(op.wires) == 1)


def _photonic_tape(tape: Any, chip: Chip, setting: Setting) -> Any:
    chip = chip.copy()
    chip.apply(setting.gates)
    for qubit, matrix in setting.turns.items():
        if matrix is not AS_IS:
            chip.turn(qubit, matrix)
    operations = chip.finish(with_phase=setting.amplitudes)
    if setting.amplitudes:  # A run that loses a photon is never kept, so the state stays pure.
        operations = [op for op in operations if op.name != "Loss" or not chip.noise.transmission]
    if tape.shots:
        operations.append(RepeatUntilSuccess(0))
    result = qml.tape.QuantumScript(operations, setting.measurements, tape.shots)
    parameters = result.get_parameters(trainable_only=False)
    result.trainable_params = qml.math.get_trainable_indices(parameters)
    return result


def _encode_one(tape: Any, qubits: list[Hashable], noise: Noise) -> Batch:
    chip = Chip(qubits, noise)
    chip.apply(tape.operations)
    trainable = any(is_trainable(v) for op in tape.operations for v in op.data)
    readouts = Readouts(chip, bool(tape.shots), trainable)
    readers = [readouts.add(measurement) for measurement in tape.measurements]
    settings = readouts.settings or [Setting()]

    def entry(results: Sequence[Any]) -> Any:
        listed = [r if len(s.measurements) > 1 else (r,) for r, s in zip(results, settings)]
        return unwrap_single([reader(listed) for reader in readers])

    def postprocess(results: Sequence[Any]) -> Any:
        with qml.QueuingManager.stop_recording():
            partitioned = tape.shots.has_partitioned_shots
            return tuple(map(entry, zip(*results))) if partitioned else entry(results)

    return [_photonic_tape(tape, chip, setting) for setting in settings], postprocess


def encode(tape: Any, wires: Any, noise: Noise) -> Batch:
    """The photonic tapes of a qubit tape, and the way from their results to its own."""
    with qml.QueuingManager.stop_recording():
        qubits, tape = _qubits(tape, wires), _deferred(tape)
        qubits += [wire for wire in tape.wires if wire not in qubits]  # They hold measured bits.
        if all(map(_keeps_batch, tape.operations)):
            return _encode_one(tape, qubits, noise)
        samples, stack = qml.transforms.broadcast_expand(tape)
        parts = [_encode_one(sample, qubits, noise) for sample in samples]

    def postprocess(results: Sequence[Any]) -> Any:
        supply = iter(results)
        return stack([read([next(supply) for _ in tapes]) for tapes, read in parts])

    return [each for tapes, _ in parts for each in tapes], postprocess


@qml.transform
def dual_rail(
    tape: Any,
    wires: Any = None,
    *,
    transmission: float = 1.0,
    indistinguishability: float = 1.0,
    g2: float = 0.0,
    **unknown: Any,
) -> Batch:
    """|0> = |1, 0>, |1> = |0, 1>: run a qubit circuit on photons.

    Qubit number k is one photon on wires 2k and 2k + 1. One-qubit gates become MZIs and phases. CZ
    becomes Knill's heralded gate, which succeeds with probability 2/27, on two ancilla wires after
    the qubits' own. Every other gate goes through PennyLane's decompositions.

    A run is kept if every herald fires and each qubit ends as one photon. Results are conditional
    on that and have the qubit circuit's shapes, and shots count kept runs.
    `fg.success_probability()` gives the share of runs that is kept.

    Args:
        tape: A QNode on a photonic device, a quantum function or a tape, with qubit gates.
        wires: The qubits in order, or their number. By default, those that the circuit uses.
        transmission: The probability that a photon gets from its source to a detector.
        indistinguishability: The Hong-Ou-Mandel visibility of the sources, as in `FockState`.
        g2: The second-order correlation of the sources, as in `FockState`.
    """
    options = ("wires", "transmission", "indistinguishability", "g2")
    refuse_unknown_options("dual_rail", unknown, options)
    return encode(tape, wires, Noise.checked("dual_rail", transmission, indistinguishability, g2))
