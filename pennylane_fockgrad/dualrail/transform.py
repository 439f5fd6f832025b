"""`dual_rail`, the transform from a qubit tape to the photonic tapes that give its results.

The device `fockgrad.dualrail` applies the same `encode` to every tape that it is given.
"""

from collections.abc import Hashable, Iterable
from numbers import Integral
from typing import TypeAlias

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import PostprocessingFn, ResultBatch

from ..arguments import refuse_unknown_options
from ..errors import UnsupportedError, WiresError
from ..lowering.freeze import frozen_measurement
from ..ops.detection import RepeatUntilSuccess
from ..ops.validation import check_wires
from ..recording import unrecorded
from ..tensors import ResultTree
from ..torch_capture import uncompiled
from ..transforms import NamedTransform
from .decompose import has_array_parameter, is_trainable
from .gates import Noise, OpticsBuilder
from .measurements import NO_ROTATION, MeasurementGrouper, MeasurementSetting, postprocessing

#: What a PennyLane transform returns: tapes, and the function that combines their results.
TapesAndPostprocessing: TypeAlias = tuple[list[QuantumScript], PostprocessingFn]

#: The qubits in order, or their number. None stands for those that the circuit uses.
Qubits: TypeAlias = int | Iterable[Hashable] | None


def _qubits(tape: QuantumScript, wires: Qubits) -> list[Hashable]:
    """Return the labels of the qubits, in the order in which they get their rails."""
    used = tape.wires.tolist()
    if wires is None and used:
        return list(range(len(used))) if set(used) == set(range(len(used))) else used
    qubits = check_wires("dual_rail", range(wires) if isinstance(wires, Integral) else wires)
    if missing := [wire for wire in used if wire not in qubits]:
        raise WiresError(
            f"dual_rail: the circuit uses {missing}, which `wires` = {qubits} lacks. "
            "Add them to `wires`."
        )
    return qubits


def _deferred(tape: QuantumScript) -> QuantumScript:
    """Return the tape with its mid-circuit measurements moved to the end."""
    found = [op for op in tape.operations if isinstance(op, qml.ops.MidMeasure)]
    for op in found:
        if op.postselect is not None:
            raise UnsupportedError(
                f"dual_rail: `postselect` = {op.postselect} in `qml.measure` is not supported. "
                "Measure the wire with the others, and condition on it afterwards."
            )
    return qml.defer_measurements(tape)[0][0] if found else tape


def _keeps_batch(op: Operator) -> bool:
    """Say whether the decomposition of `op` carries its batch axis. Those of matrices do not."""
    if op.batch_size is None or not has_array_parameter(op):
        return True
    return op.name == "AngleEmbedding" or (op.name == "QubitUnitary" and len(op.wires) == 1)


def _photonic_tape(
    tape: QuantumScript, optics: OpticsBuilder, setting: MeasurementSetting
) -> QuantumScript:
    """Return the circuit in `optics`, followed by one setting's rotations and measurements."""
    optics = optics.copy()
    optics.apply(setting.gates)
    for qubit, matrix in setting.rotations.items():
        if matrix is not NO_ROTATION:
            optics.apply_matrix(qubit, matrix)
    operations = optics.finish(with_phase=setting.amplitudes)
    if setting.amplitudes:  # A run that loses a photon is never kept, so the state stays pure.
        operations = [op for op in operations if op.name != "Loss" or not optics.noise.transmission]
    if tape.shots:
        operations.append(RepeatUntilSuccess(0))
    result = QuantumScript(operations, setting.measurements, tape.shots)
    parameters = result.get_parameters(trainable_only=False)
    result.trainable_params = qml.math.get_trainable_indices(parameters)
    return result


def _encode_one(
    tape: QuantumScript, qubits: list[Hashable], noise: Noise
) -> TapesAndPostprocessing:
    """Encode a tape whose batch, if it has one, survives decomposition."""
    optics = OpticsBuilder(qubits, noise)
    optics.apply(tape.operations)
    trainable = any(is_trainable(v) for op in tape.operations for v in op.data)
    grouper = MeasurementGrouper(optics.rails, bool(tape.shots), noise.makes_mixed_state, trainable)
    extractors = [grouper.add(measurement) for measurement in tape.measurements]
    settings = grouper.settings or [MeasurementSetting()]
    postprocess = postprocessing(tape, settings, extractors)
    return [_photonic_tape(tape, optics, setting) for setting in settings], postprocess


@uncompiled
def encode(tape: QuantumScript, wires: Qubits, noise: Noise) -> TapesAndPostprocessing:
    """Return the photonic tapes of a qubit tape, and the way from their results to its own."""
    with unrecorded():
        tape = tape.copy(measurements=[frozen_measurement(each) for each in tape.measurements])
        qubits, tape = _qubits(tape, wires), _deferred(tape)
        qubits += [wire for wire in tape.wires if wire not in qubits]  # They hold measured bits.
        if all(map(_keeps_batch, tape.operations)):
            return _encode_one(tape, qubits, noise)
        samples, stack = qml.transforms.broadcast_expand(tape)
        parts = [_encode_one(sample, qubits, noise) for sample in samples]

    def postprocess(results: ResultBatch) -> ResultTree:
        supply = iter(results)
        return stack([combine([next(supply) for _ in tapes]) for tapes, combine in parts])

    return [each for tapes, _ in parts for each in tapes], postprocess


@NamedTransform
def dual_rail(
    tape: QuantumScript,
    wires: Qubits = None,
    *,
    transmission: float = 1.0,
    indistinguishability: float = 1.0,
    g2: float = 0.0,
    **unknown: object,
) -> TapesAndPostprocessing:
    """Run a qubit circuit on photons, with one photon on two wires for each qubit.

    Qubit number k is on wires 2k and 2k + 1, with |0> = |1, 0> and |1> = |0, 1>. One-qubit gates
    become MZIs and phases. CZ becomes Knill's heralded gate, which succeeds with probability 2/27,
    on two ancilla wires after the qubits' own. Every other gate goes through PennyLane's
    decompositions.

    A run is kept if every herald fires and each qubit ends as one photon. Results are conditional
    on that, and shots count kept runs. `fg.success_probability()` gives the share of runs that is
    kept.

    Args:
        tape: A QNode on a photonic device, a quantum function or a tape, with qubit gates.
        wires: The qubits in order, or their number. By default, those that the circuit uses.
        transmission: The probability that a photon gets from its source to a detector.
        indistinguishability: The Hong-Ou-Mandel visibility of the sources, as in `FockState`.
        g2: The second-order correlation of the sources, as in `FockState`.

    Returns:
        For a QNode or a quantum function, another one, whose results have the qubit circuit's
        shapes. For a tape, one photonic tape for each basis that is measured, and the function
        that combines their results.

    Examples:
        A Bell pair takes one CZ, so 2 runs in 27 are kept.

        >>> @fg.dual_rail
        ... @qml.qnode(qml.device("fockgrad.fock"))
        ... def bell():
        ...     qml.Hadamard(0)
        ...     qml.CNOT([0, 1])
        ...     return qml.probs(wires=[0, 1]), fg.success_probability()
        >>> probabilities, success = bell()
        >>> probabilities.round(6)
        array([0.5, 0. , 0. , 0.5])
        >>> print(round(27 * success, 6))
        2.0
    """
    options = ("wires", "transmission", "indistinguishability", "g2")
    refuse_unknown_options("dual_rail", unknown, options)
    return encode(tape, wires, Noise.checked("dual_rail", transmission, indistinguishability, g2))
