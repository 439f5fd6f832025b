"""PennyLane's `postselect_mode`, which decides whether shots count attempts or kept runs.

The choice is written into the tape, so that it reaches shifted copies, plans and PennyLane's cache.
"""

from pennylane.tape import QuantumScript

from ..ops.detection import RepeatUntilSuccess
from ..recording import unrecorded


def with_postselect_mode(tape: QuantumScript, mode: str | None) -> QuantumScript:
    """Return a tape whose shots count kept runs for "fill-shots", and attempts for "hw-like".

    Any other mode leaves the tape's own meaning, which is kept runs after `dual_rail`. A tape
    without shots is marked too, since `gradient_kwargs` may give shots to its gradient.
    """
    if mode not in ("fill-shots", "hw-like") or not tape.wires:
        return tape
    operations = [op for op in tape.operations if not isinstance(op, RepeatUntilSuccess)]
    if (len(operations) < len(tape.operations)) == (mode == "fill-shots"):
        return tape
    if mode == "fill-shots":
        with unrecorded():
            operations.append(RepeatUntilSuccess(tape.wires[:1]))
    return tape.copy(operations=operations, trainable_params=tape.trainable_params)
