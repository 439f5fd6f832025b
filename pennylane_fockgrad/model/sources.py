"""Where the photons of a circuit come from, and how good they are."""

from math import sqrt
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from .arrays import FloatArray, Superposition

#: The Gram matrix of the internal states of all the photons, in the order of their sources.
Overlaps: TypeAlias = tuple[tuple[complex, ...], ...]

_Real = TypeVar("_Real", float, FloatArray)


class Quality(NamedTuple):
    """How good a source is, in the numbers that a lab quotes. The defaults are ideal."""

    indistinguishability: float = 1.0
    g2: float = 0.0
    brightness: float = 1.0


#: The largest value of each quality. The least is 0.
MAX_QUALITY = Quality(1.0, 0.5, 1.0)._asdict()

#: Values at which every imperfection shows, for a quality whose own value is not known yet.
GENERIC_QUALITY = Quality(0.5, 0.25, 0.5)._asdict()


def second_photon(g2: _Real, brightness: _Real) -> _Real:
    """Return the chance p that an emitted photon brings a second one.

    It is the small root of g2 * brightness = 2p / (1 + p)^2.
    """
    product = g2 * brightness
    return product / (1 - product + (1 - 2 * product) ** 0.5)


class Drive(NamedTuple):
    """The qualities of a source of which some are parameters of the circuit.

    Attributes:
        constants: The values of the others.
        indices: The name and the parameter index of each of those that are.
    """

    constants: Quality
    indices: tuple[tuple[str, int], ...]

    def values(self, name: str, parameters: FloatArray) -> FloatArray:
        """Return one quality at a parameter vector, or at each of several."""
        if (index := dict(self.indices).get(name)) is not None:
            return parameters[..., index]
        return np.full(parameters.shape[:-1], getattr(self.constants, name))


class Source(NamedTuple):
    """Photons that enter one mode. Each of them meets the three probabilities on its own.

    Attributes:
        mode: The mode that they enter.
        photons: How many there are. In a superposition, it is the most that any term holds.
        p_indistinguishable: The probability that a photon is in the common internal state.
            Otherwise it is distinguishable from every other photon.
        p_second_photon: The probability that an emitted photon brings a second, distinguishable
            one.
        p_emission: The probability that a photon is emitted at all.
        drive: Where its qualities come from, if some are parameters. The probabilities then only
            say which imperfections are possible, and `at` gives their values.
    """

    mode: int
    photons: int
    p_indistinguishable: float = 1.0
    p_second_photon: float = 0.0
    p_emission: float = 1.0
    drive: Drive | None = None

    @classmethod
    def from_quality(
        cls,
        mode: int,
        photons: int,
        indistinguishability: float,
        g2: float,
        brightness: float = 1.0,
    ) -> "Source":
        """Return the source with this visibility, second-order correlation and brightness."""
        # Rounding must not take a product at the end of its range beyond that.
        second = second_photon(min(g2 * brightness, 0.5), 1.0)
        return cls(mode, photons, sqrt(indistinguishability), second, brightness)

    def at(self, parameters: FloatArray) -> "Source":
        """Return the source with the probabilities that it has at one parameter vector."""
        if self.drive is None:
            return self
        values = (float(self.drive.values(name, parameters)) for name in Quality._fields)
        return self.from_quality(self.mode, self.photons, *values)

    @property
    def indistinguishability(self) -> float:
        """The Hong-Ou-Mandel visibility of two such sources."""
        return self.p_indistinguishable**2

    @property
    def g2(self) -> float:
        """The second-order correlation of its light."""
        return 2 * self.p_second_photon / (1 + self.p_second_photon) ** 2 / (self.p_emission or 1)

    @property
    def dim(self) -> bool:
        """Whether it may fail to emit a photon."""
        return self.p_emission < 1

    @property
    def ideal(self) -> bool:
        """Whether it emits exactly its photons, all in the common internal state."""
        return self.p_indistinguishable == 1 and not self.p_second_photon and not self.dim

    @property
    def min_photons(self) -> int:
        """The fewest photons that it can emit, unless it is part of a superposition."""
        return 0 if self.dim else self.photons

    @property
    def max_photons(self) -> int:
        """The most photons that it can emit."""
        return self.photons * (2 if self.p_second_photon else 1)


class SourceSuperposition(NamedTuple):
    """Sources that emit one pure state together.

    Attributes:
        sources: Their positions among the circuit's sources.
        terms: The state, with one occupation for each of `sources` in every term.
    """

    sources: tuple[int, ...]
    terms: Superposition
