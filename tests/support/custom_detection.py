"""Detectors and a post-selection that the package does not have, written as a user would."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

import numpy as np

from pennylane_fockgrad.model.conditions import Condition
from pennylane_fockgrad.model.detectors import Detector
from pennylane_fockgrad.ops.detection import Detection, PostSelection


@dataclass(frozen=True)
class Saturating(Detector):
    """It counts up to `top` photons."""

    top: int
    name = "saturating detector"
    defined_by = "response"
    deterministic = True

    @property
    def max_reading(self):
        return self.top

    def response(self, photons):
        return np.eye(min(photons, self.top) + 1)[-1]

    def photon_range(self, reading):
        return reading, inf if reading == self.top else reading


@dataclass(frozen=True)
class Pixels(Detector):
    """It reads how many of its pixels click, through a photon or a dark count."""

    pixels: int
    efficiency: float
    dark: float
    name = "pixel detector"
    defined_by = "response"

    @property
    def max_reading(self):
        return self.pixels

    def response(self, photons):
        lit = np.eye(self.pixels + 1)[0]
        fresh = self.efficiency * (1 - np.arange(self.pixels + 1) / self.pixels)
        for _ in range(photons):
            lit = lit * (1 - fresh) + np.roll(lit * fresh, 1)
        total = np.zeros(self.pixels + 1)
        for count, weight in enumerate(lit):
            darks = np.polynomial.polynomial.polypow(
                [1 - self.dark, self.dark], self.pixels - count
            )
            total[count : count + len(darks)] += weight * darks
        return total

    def photon_range(self, reading):
        return 0 if self.dark else reading, 0 if self.efficiency == 1 and not reading else inf


@dataclass(frozen=True)
class Predicate(Condition):
    """It keeps the readings for which `test` is true."""

    test: Callable
    label = "if"
    defined_by = "accepts"

    def accepts(self, readings):
        return np.array([self.test(*row) for row in readings.tolist()], bool)

    def describe(self, wires):
        return self.test.__name__


class Detect(Detection):
    def __init__(self, detector, wires):
        super().__init__(wires=wires, detector=detector)

    def detectors(self):
        return [self.hyperparameters["detector"]] * len(self.wires)


class KeepIf(PostSelection):
    def __init__(self, test, wires):
        super().__init__(wires=wires, test=test)

    def condition(self, modes):
        return Predicate(modes, self.hyperparameters["test"])
