"""Detectors with an efficiency, dark counts and pixels."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pennylane.operation import Operation

from ..errors import FockgradError
from ..model import detectors as models
from ..model.real_detectors import real_detector
from ..tensors import Tensor, WiresLike, is_traced, shape_of, to_numpy, whole_number
from . import labels
from .detection import Detection
from .validation import check_constant, check_fraction, check_wires

Setting = TypeVar("Setting")

#: The value of each option on an ideal photon counter, and its name in a drawing.
_OPTIONS = {"efficiency": (1.0, "η"), "dark_count": (0.0, "dark"), "pixels": (None, "pixels")}


def _probability(name: str, value: Tensor) -> float:
    number = check_constant("Detector", name, value)
    check_fraction("Detector", name, number)
    return number.real + 0.0  # Not -0.0, which would hash apart from 0.0.


def _pixels(name: str, value: Tensor) -> int | None:
    if value is None:
        return None
    count = None if isinstance(value, bool | np.bool_) else whole_number(value)
    if count is None or count < 1:
        raise FockgradError(
            f"Detector: `{name}` must be a whole number from 1 up, but got {value!r}. Pass 1 for a "
            "click detector, or None for one that resolves every number."
        )
    return count


def _per_wire(
    name: str, value: Tensor, n_wires: int, check: Callable[[str, Tensor], Setting]
) -> tuple[Setting, ...]:
    """Return an option's checked value for each wire."""
    listed = isinstance(value, list | tuple | range)
    if any(map(is_traced, value if listed else [value])):
        loss = " For a trainable efficiency, put an `fg.Loss` before the detector."
        raise FockgradError(
            f"Detector: `{name}` cannot be trained or traced, but got {value!r}. Pass plain "
            f"numbers.{loss * (name == 'efficiency')}"
        )
    if not listed and shape_of(value):
        value, listed = to_numpy(value).tolist(), True
    if not listed:
        return (check(name, value),) * n_wires
    if len(value) != n_wires or any(isinstance(entry, list | tuple) for entry in value):
        raise FockgradError(
            f"Detector: `{name}` must be one value, or one for each of its {n_wires} wire(s), but "
            f"got {value!r}. It cannot be a batch: call the QNode once for each value."
        )
    return tuple(check(name, entry) for entry in value)


class Detector(Detection, Operation):
    """Real detectors, which miss photons, fire by themselves, and may have few pixels.

    Each photon is first lost, or kept with probability `efficiency`. Then, with probability
    `dark_count`, one more photon is added. The reading is the number of photons, or with `pixels`
    the number of pixels that they hit. Every later herald and measurement sees that reading. No
    gate may follow on these wires, until a `Herald` and a `FockState` have refilled them.

    Each option is one value for all the wires, or a list with one for each wire. None of them is
    trainable; a `Loss` in front of the detector is a trainable efficiency.

    Args:
        wires: The wires.
        efficiency: The probability that a photon is detected.
        dark_count: The probability of one false photon in a run.
        pixels: The number of pixels, of which each photon hits one at random. With 1 it is a click
            detector, as `Threshold` is. None resolves every number.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=1))
        ... def circuit():
        ...     fg.FockState([2], wires=[0])
        ...     fg.Detector(wires=[0], efficiency=0.8, pixels=4)
        ...     return qml.probs()
        >>> print(circuit())  # It reads 2, 1 or 0.
        [0.48 0.48 0.04]
    """

    def __init__(
        self,
        wires: WiresLike = None,
        *,
        efficiency: ArrayLike = 1.0,
        dark_count: ArrayLike = 0.0,
        pixels: ArrayLike | Sequence[int | None] | None = None,
    ) -> None:
        wires = check_wires("Detector", wires)
        super().__init__(
            wires=wires,
            efficiency=_per_wire("efficiency", efficiency, len(wires), _probability),
            dark_count=_per_wire("dark_count", dark_count, len(wires), _probability),
            pixels=_per_wire("pixels", pixels, len(wires), _pixels),
        )

    def detectors(self) -> Sequence[models.Detector]:
        return list(map(real_detector, *(self.hyperparameters[name] for name in _OPTIONS)))

    def label_details(self) -> list[str]:
        details = []
        for name, (ideal, symbol) in _OPTIONS.items():
            values = self.hyperparameters[name]
            if len(set(values)) > 1:
                details.append(f"{symbol}=[{labels.per_wire(values, self.wires)}]")
            elif values[0] != ideal:
                details.append(f"{symbol}={labels.number(values[0])}")
        return details


class ImportedDetector(Detection, Operation):
    """A detector of Perceval's that `Detector` has no options for. `from_perceval` makes it.

    Args:
        wires: The wires.
        model: The detector on each of them.
    """

    def __init__(self, wires: WiresLike = None, *, model: models.Detector) -> None:
        super().__init__(wires=wires, model=model)

    def detectors(self) -> Sequence[models.Detector]:
        return [self.hyperparameters["model"]] * len(self.wires)

    def label_details(self) -> list[str]:
        return [self.hyperparameters["model"].name]
