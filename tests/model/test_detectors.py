"""What is worked out from a detector's response."""

from math import inf

import numpy as np
import pytest
from custom_detection import Pixels, Saturating
from numpy.testing import assert_allclose

from pennylane_fockgrad.errors import FockgradError
from pennylane_fockgrad.model.conditions import TotalCondition
from pennylane_fockgrad.model.detectors import (
    NUMBER_RESOLVING,
    ClickDetector,
    reading_bounds,
    response_matrix,
)


class Afterpulsing(ClickDetector):
    """One photon or more reads 1, or sometimes 3."""

    max_reading = 3

    def response(self, photons):
        return np.array([0, 0.9, 0, 0.1] if photons else [1.0])

    def photon_range(self, reading):
        return (1, inf) if reading else (0, 0)


def test_two_photons_on_two_pixels():
    assert_allclose(
        response_matrix(Pixels(2, 1.0, 0.0), 2), [[1, 0, 0], [0, 1, 0], [0, 0.5, 0.5]], atol=1e-15
    )


@pytest.mark.parametrize(
    ("detector", "bounds"),
    [
        (NUMBER_RESOLVING, (4, 0, 4, 1)),
        (ClickDetector(), (1, 0, 1, 1)),
        (Saturating(2), (2, 0, 2, 1)),
        (Pixels(3, 1.0, 0.0), (3, 0, 1, 3)),
        (Pixels(2, 0.8, 0.1), (2, 2, 0, 3)),
    ],
)
def test_reading_bounds(detector, bounds):
    assert reading_bounds(detector, 4) == bounds


def test_a_reading_fixes_the_photons_only_if_it_is_certain():
    assert [Saturating(2).exact_photons(reading) for reading in range(4)] == [0, 1, None, None]
    assert Pixels(2, 1.0, 0.0).exact_photons(0) == 0
    assert Pixels(2, 1.0, 0.1).exact_photons(0) is None  # The vacuum may read more.


def test_a_total_bounds_the_photons_unless_a_detector_overcounts():
    detectors = [NUMBER_RESOLVING, ClickDetector(), Pixels(2, 0.8, 0.1), Afterpulsing()]
    ranges = [TotalCondition((0, mode), 2).photon_range(detectors) for mode in range(1, 4)]
    assert ranges == [(2, inf), (0, inf), (0, inf)]


def test_a_new_response_does_not_inherit_shortcuts():
    assert ClickDetector.deterministic
    assert not Afterpulsing.deterministic


def test_a_response_must_be_a_distribution():
    class Leaky(ClickDetector):
        def response(self, photons):
            return np.array([0, 0.8] if photons else [1.0])

    with pytest.raises(FockgradError, match=r"`response`.*1 photon.*\[0.0, 0.8\]"):
        response_matrix(Leaky(), 2)


@pytest.mark.parametrize(
    ("name", "value"),
    [("max_reading", 1), ("deterministic", True), ("photon_range", ClickDetector.photon_range)],
)
def test_shortcuts_must_agree_with_the_response(name, value):
    detector = type("Wrong", (Afterpulsing,), {name: value})()
    with pytest.raises(FockgradError, match=f"contradicts its `{name}`"):
        response_matrix(detector, 2)
