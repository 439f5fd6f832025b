"""Detectors, and the conditions that decide which runs are kept."""

from typing import Any

import pennylane as qml

from .base import Photonic
from .validation import check_counts, check_wires


class Threshold(Photonic, qml.operation.Operation):
    """Click detectors: `wires` read min(n, 1) in every later herald and measurement.

    No gate may follow on these wires, until a `Herald` and a `FockState` have refilled them.

    Args:
        wires: The wires.
    """

    def __init__(self, wires: Any = None) -> None:
        super().__init__(wires=wires)


class Condition(Photonic, qml.operation.Operation):
    """An operation that discards runs, and so changes the results on every wire."""

    def queue(self, context: Any = qml.QueuingManager) -> "Condition":
        # PennyLane's own gradient transforms give a zero to each gate with no path of shared wires
        # to a measurement. A barrier without wires is such a path.
        context.append(self)
        with qml.QueuingManager.stop_recording():
            barrier = qml.Barrier(wires=[], only_visual=True)
        context.append(barrier)
        return self


class Herald(Condition):
    """Keep the runs in which `wires` read `pattern`.

    The wires are consumed: they leave the default measured wires, unless a later `FockState`
    refills them. Measurements are conditional on the herald, and shots count attempts.

    Args:
        pattern: The reading on each wire.
        wires: The wires.
    """

    def __init__(self, pattern: Any, wires: Any = None) -> None:
        wires = check_wires("Herald", wires)
        super().__init__(
            wires=wires, pattern=check_counts("Herald", "pattern", pattern, len(wires))
        )


class PostSelect(Condition):
    """Keep the runs whose final readings on `wires` add up to `total`. The wires stay measured.

    Args:
        total: The sum of the readings.
        wires: The wires.
    """

    def __init__(self, total: int, wires: Any = None) -> None:
        super().__init__(wires=wires, total=check_counts("PostSelect", "total", total, 1)[0])


class RepeatUntilSuccess(Condition):
    """Make shots count the kept runs instead of attempts, as qubit circuits expect."""

    def __init__(self, wires: Any = None) -> None:
        super().__init__(wires=wires)
