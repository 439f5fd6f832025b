"""Detectors, and the conditions that decide which runs are kept."""

from collections.abc import Sequence
from typing import Any

import pennylane as qml

from ..model.conditions import Condition, TotalCondition
from ..model.detectors import ClickDetector, Detector
from .base import Photonic
from .validation import check_counts, check_wires


class Detection(Photonic, qml.operation.Operation):
    """An operation that puts a detector on each of its wires, in place of a photon counter."""

    def detectors(self) -> Sequence[Detector]:
        """Return the detector of each wire."""
        raise NotImplementedError


class Threshold(Detection):
    """Click detectors: `wires` read min(n, 1) in every later herald and measurement.

    No gate may follow on these wires, until a `Herald` and a `FockState` have refilled them.

    Args:
        wires: The wires.
    """

    def __init__(self, wires: Any = None) -> None:
        super().__init__(wires=wires)

    def detectors(self) -> Sequence[Detector]:
        return [ClickDetector()] * len(self.wires)


class Conditioning(Photonic, qml.operation.Operation):
    """An operation that discards runs, and so changes the results on every wire."""

    def queue(self, context: Any = qml.QueuingManager) -> "Conditioning":
        # PennyLane's own gradient transforms give a zero to each gate with no path of shared wires
        # to a measurement. A barrier without wires is such a path.
        context.append(self)
        with qml.QueuingManager.stop_recording():
            barrier = qml.Barrier(wires=[], only_visual=True)
        context.append(barrier)
        return self


class Herald(Conditioning):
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


class PostSelection(Conditioning):
    """An operation that keeps runs by the final readings of its wires, which stay measured."""

    def condition(self, modes: tuple[int, ...]) -> Condition:
        """Return its test, given the mode of each wire."""
        raise NotImplementedError


class PostSelect(PostSelection):
    """Keep the runs whose final readings on `wires` add up to `total`. The wires stay measured.

    Args:
        total: The sum of the readings.
        wires: The wires.
    """

    def __init__(self, total: int, wires: Any = None) -> None:
        super().__init__(wires=wires, total=check_counts("PostSelect", "total", total, 1)[0])

    def condition(self, modes: tuple[int, ...]) -> Condition:
        return TotalCondition(modes, self.hyperparameters["total"])


class RepeatUntilSuccess(Conditioning):
    """Make shots count the kept runs instead of attempts, as qubit circuits expect."""

    def __init__(self, wires: Any = None) -> None:
        super().__init__(wires=wires)
