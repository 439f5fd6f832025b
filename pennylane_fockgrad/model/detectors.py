"""Detectors: what the photons on a mode make its detector read.

A *reading* is a detector's output. Heralds, post-selections and measurements all see readings, and
never the photons themselves. The analysis, the engines and the pictures know a detector only
through the interface of `Detector`, so a new model is one class here.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import inf
from typing import ClassVar

import numpy as np

from .arrays import FloatArray, IntArray


@dataclass(frozen=True)
class Detector(ABC):
    """The detector on one mode. Subclasses are frozen dataclasses, so that equal ones hash alike.

    Attributes:
        name: What to call it in the key of a picture.
        resolves_number: Whether the reading always is the photon number. Only then does a
            polynomial in the readings keep its degree, which shortens shift rules.
        deterministic: Whether each photon number gives just one reading.
    """

    name: ClassVar[str]
    resolves_number: ClassVar[bool] = False
    deterministic: ClassVar[bool] = False

    @property
    def herald_name(self) -> str:
        """What to call it in the key of a picture, where it heralds."""
        return f"heralding {self.name}"

    @property
    @abstractmethod
    def max_reading(self) -> float:
        """The largest reading that any light can give, or infinity."""

    @abstractmethod
    def response(self, photons: int) -> FloatArray:
        """Return the probability of each reading, from 0 up, when `photons` arrive."""

    @abstractmethod
    def photon_range(self, reading: int) -> tuple[int, float]:
        """Return the fewest and the most photons that can give `reading`."""

    def exact_photons(self, reading: int) -> int | None:
        """Return n if the detector shows `reading` when n photons arrive, and only then."""
        least, most = self.photon_range(reading)
        certain = least == most and (self.deterministic or self.response(least)[reading] == 1)
        return least if certain else None

    def read(self, photons: IntArray) -> IntArray:
        """Return the reading of a deterministic detector for each entry of `photons`."""
        readings = [self.response(n).argmax() for n in range(int(photons.max(initial=0)) + 1)]
        return np.array(readings, photons.dtype)[photons]


@dataclass(frozen=True)
class NumberResolvingDetector(Detector):
    """An ideal photon counter, which every mode has unless the circuit gives it another."""

    name = "photon counter"
    herald_name = "herald"
    resolves_number = True
    deterministic = True

    @property
    def max_reading(self) -> float:
        return inf

    def response(self, photons: int) -> FloatArray:
        return np.eye(1, photons + 1, photons)[0]

    def photon_range(self, reading: int) -> tuple[int, float]:
        return reading, reading


@dataclass(frozen=True)
class ClickDetector(Detector):
    """A threshold detector, which reads 1 for any number of photons above 0."""

    name = "click detector"
    herald_name = "click herald"
    deterministic = True

    @property
    def max_reading(self) -> float:
        return 1

    def response(self, photons: int) -> FloatArray:
        return np.array([0.0, 1.0] if photons else [1.0])

    def photon_range(self, reading: int) -> tuple[int, float]:
        return (reading, inf) if reading else (0, 0)

    def read(self, photons: IntArray) -> IntArray:
        return np.minimum(photons, 1)


NUMBER_RESOLVING = NumberResolvingDetector()
