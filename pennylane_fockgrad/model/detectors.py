"""Detectors: what the photons on a mode make its detector read.

A *reading* is a detector's output. Heralds, post-selections and measurements all see readings, and
never the photons themselves. The analysis, the engines and the pictures know a detector only
through the interface of `Detector`, so a new model is one class in `real_detectors.py`. It gives
`response`, `photon_range` and `max_reading`, and sets `defined_by = "response"`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from math import inf
from typing import ClassVar, NamedTuple

import numpy as np

from ..errors import FockgradError
from .arrays import FloatArray, IntArray


@dataclass(frozen=True)
class Detector(ABC):
    """The detector on one mode. Subclasses are frozen dataclasses, so that equal ones hash alike.

    Attributes:
        name: What to call it in the key of a picture.
        resolves_number: Whether the reading always is the photon number.
        deterministic: Whether each photon number gives just one reading. It only saves time.
        defined_by: "response", to promise that `response` says all there is to the detector: it
            has no memory, and no effect on other modes. Every engine can then simulate it. Each
            class must set this itself, or the engines decline it as unknown physics.
    """

    name: ClassVar[str]
    resolves_number: ClassVar[bool] = False
    deterministic: ClassVar[bool] = False
    defined_by: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        # A class with a response of its own must not inherit the shortcuts of its parent's.
        if "response" in vars(cls):
            for shortcut in ("resolves_number", "deterministic", "read", "binomial_moment"):
                if shortcut not in vars(cls):
                    setattr(cls, shortcut, vars(Detector)[shortcut])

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

    def binomial_moment(self, order: int) -> dict[int, float] | None:
        """Return the mean of C(reading, `order`) for n photons, as `{k: the weight of C(n, k)}`.

        No k exceeds `order`, which is at least 1. It is None unless every order has such a form.
        """
        return {order: 1.0} if self.resolves_number else None

    @property
    def keeps_degree(self) -> bool:
        """Whether the mean of a polynomial in the reading is one of that degree in the photons."""
        return self.binomial_moment(1) is not None

    def exact_photons(self, reading: int) -> int | None:
        """Return n if the detector shows `reading` when n photons arrive, and only then."""
        if self.resolves_number:
            return reading
        least, most = self.photon_range(reading)
        certain = least == most and self.likelihood(reading, np.array([least]))[0] == 1
        return least if certain else None

    def likelihood(self, reading: int, photons: IntArray) -> FloatArray:
        """Return the probability of `reading` for each entry of `photons`."""
        matrix = response_matrix(self, int(photons.max(initial=0)))
        return matrix[photons, reading] if reading < matrix.shape[1] else np.zeros(photons.shape)

    def read(self, photons: IntArray) -> IntArray:
        """Return the reading of a deterministic detector for each entry of `photons`."""
        readings = response_matrix(self, int(photons.max(initial=0))).argmax(axis=1)
        return readings.astype(photons.dtype)[photons]


@dataclass(frozen=True)
class NumberResolvingDetector(Detector):
    """An ideal photon counter, which every mode has unless the circuit gives it another."""

    name = "photon counter"
    defined_by = "response"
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
    defined_by = "response"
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


@lru_cache(maxsize=256)
def response_matrix(detector: Detector, photons: int) -> FloatArray:
    """Return the read-only P[n, reading] of `detector`, for n from 0 to `photons`."""
    responses = [np.asarray(detector.response(n), float) for n in range(photons + 1)]
    matrix = np.zeros((len(responses), max(map(len, responses))))
    for n, response in enumerate(responses):
        if not (abs(response.sum() - 1) < 1e-9 and response.min() >= 0):
            raise FockgradError(
                f"The `response` of {detector} to {n} photon(s) must be probabilities that add up "
                f"to 1, but got {response.tolist()}. Count a missed photon as a lower reading."
            )
        matrix[n, : len(response)] = response
    _check_shortcuts(detector, matrix)
    matrix.flags.writeable = False
    return matrix


def _check_shortcuts(detector: Detector, matrix: FloatArray) -> None:
    """Refuse a detector whose bounds would cut off readings that its response can give."""
    for reading in np.flatnonzero(matrix.any(axis=0)).tolist():
        photons, (least, most) = np.flatnonzero(matrix[:, reading]), detector.photon_range(reading)
        wrong = {
            "max_reading": reading > detector.max_reading,
            "photon_range": photons[0] < least or photons[-1] > most,
            "deterministic": detector.deterministic and matrix[photons, reading].min() < 1 - 1e-9,
        }
        if names := [f"`{name}`" for name, contradicted in wrong.items() if contradicted]:
            raise FockgradError(
                f"The `response` of {detector} can read {reading} for {photons.tolist()} photons, "
                f"which contradicts its {' and '.join(names)}. Make them agree."
            )


class ReadingBounds(NamedTuple):
    """What a detector can read, when at most some number of photons arrive.

    Attributes:
        largest: The largest reading.
        excess: The most by which a reading can exceed the photons, as dark counts make it.
        saturation: With n photons, it reads at least min(n, saturation).
        branches: The most readings that one photon number can give.
    """

    largest: int
    excess: int
    saturation: int
    branches: int


@lru_cache(maxsize=256)
def reading_bounds(detector: Detector, photons: int) -> ReadingBounds:
    """Return the bounds on what `detector` reads, when at most `photons` arrive."""
    if detector.resolves_number:
        return ReadingBounds(photons, 0, photons, 1)
    arrived, readings = np.nonzero(response_matrix(detector, photons))
    return ReadingBounds(
        largest=int(readings.max()),
        excess=int((readings - arrived).max(initial=0)),
        saturation=int(readings[readings < arrived].min(initial=photons)),
        branches=int(np.bincount(arrived).max()),
    )
