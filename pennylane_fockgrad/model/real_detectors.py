"""Detectors that miss photons, fire by themselves, or count only up to a limit."""

from dataclasses import dataclass
from functools import lru_cache
from math import inf

import numpy as np

from .arrays import FloatArray
from .detectors import NUMBER_RESOLVING, ClickDetector, Detector


def _after_photon(readings: FloatArray, chance: float, pixels: int | None) -> FloatArray:
    """Return the distribution of the reading after one more photon, which comes with `chance`.

    It adds 1 unless its pixel has been hit before. Every term is positive, so small probabilities
    keep their relative precision.
    """
    free = 1.0 if pixels is None else 1 - np.arange(len(readings)) / pixels
    after = np.append(readings * (1 - chance * free), 0.0)
    after[1:] += readings * chance * free
    return after if pixels is None else after[: pixels + 1]


@lru_cache(maxsize=256)
def _without_dark_counts(efficiency: float, pixels: int | None, most: int) -> list[FloatArray]:
    """Return the distribution of the reading for each number of photons up to `most`."""
    found: list[FloatArray] = [np.ones(1)]
    for _ in range(most):
        found.append(_after_photon(found[-1], efficiency, pixels))
    return found


def _table_size(photons: int) -> int:
    """Round up, so that a few cached tables serve every number of photons."""
    return 1 << max(photons, 4).bit_length()


@dataclass(frozen=True)
class RealDetector(Detector):
    """Loss, then perhaps one more photon, and then a count of the photons or of the pixels hit.

    Attributes:
        efficiency: The probability that a photon is not lost.
        dark_count: The probability of the extra photon, which is never lost.
        pixels: The number of pixels, of which each photon hits one at random, or None.
        cap: The reading that stands for all higher ones too, or None.
    """

    efficiency: float = 1.0
    dark_count: float = 0.0
    pixels: int | None = None
    cap: int | None = None
    defined_by = "response"

    @property
    def name(self) -> str:  # type: ignore[override]
        """What to call it in the key of a picture."""
        if self.max_reading == inf:
            return "imperfect counter"
        if self.max_reading == 1:
            return "imperfect click detector"
        return f"{self.pixels}-pixel detector" if self.pixels else f"counter up to {self.cap}"

    @property
    def max_reading(self) -> float:
        return self.cap or self.pixels or inf

    def response(self, photons: int) -> FloatArray:
        found = _without_dark_counts(self.efficiency, self.pixels, _table_size(photons))[photons]
        if self.dark_count:
            found = _after_photon(found, self.dark_count, self.pixels)
        if self.cap is not None and len(found) > self.cap:
            return np.append(found[: self.cap], found[self.cap :].sum())
        return found.copy()

    def photon_range(self, reading: int) -> tuple[int, float]:
        least = max(reading - bool(self.dark_count), 0)
        misses_none = not reading or (self.pixels is None and reading < self.max_reading)
        return least, reading if self.efficiency == 1 and misses_none else inf

    def binomial_moment(self, order: int) -> dict[int, float] | None:
        if self.max_reading < inf:
            return None
        # The `order` counts are all surviving photons, or else one of them is the dark count.
        fewer = self.efficiency ** (order - 1)
        weights = {order: self.efficiency * fewer, order - 1: self.dark_count * fewer}
        return {k: weight for k, weight in weights.items() if weight}


def real_detector(
    efficiency: float, dark_count: float, pixels: int | None, cap: int | None = None
) -> Detector:
    """Return the simplest model of a `RealDetector`, so that equal physics compares equal."""
    if cap in (1, pixels):
        pixels, cap = cap, None
    if efficiency == 1 and not dark_count and cap is None and pixels in (None, 1):
        return ClickDetector() if pixels else NUMBER_RESOLVING
    return RealDetector(efficiency, dark_count, pixels, cap)


@lru_cache(maxsize=64)
def _tree_responses(layers: int, reflectivity: float, most: int) -> list[FloatArray]:
    """Return the distribution of a splitter tree's clicks for each number of photons."""
    if not layers:
        return [ClickDetector().response(photons) for photons in range(most + 1)]
    half = _tree_responses(layers - 1, reflectivity, most)
    found = []
    for photons, splits in enumerate(_without_dark_counts(reflectivity, None, most)):
        clicks = np.zeros(min(photons, 2**layers) + 1)
        for reflected, chance in enumerate(splits):
            both = np.convolve(half[reflected], half[photons - reflected])
            clicks[: len(both)] += chance * both
        found.append(clicks)
    return found


@dataclass(frozen=True)
class SplitterTree(Detector):
    """A tree of equal beamsplitters, with a click detector at each end. It reads their clicks.

    Attributes:
        layers: The depth of the tree, which has 2^layers ends.
        reflectivity: The share of the light that each beamsplitter sends one way.
    """

    layers: int
    reflectivity: float
    name = "splitter tree"
    defined_by = "response"

    @property
    def max_reading(self) -> float:
        return 1 << self.layers

    def response(self, photons: int) -> FloatArray:
        return _tree_responses(self.layers, self.reflectivity, _table_size(photons))[photons].copy()

    def photon_range(self, reading: int) -> tuple[int, float]:
        return (reading, inf) if reading else (0, 0)
