"""Where the photons of a circuit come from, and how good they are."""

from math import sqrt
from typing import NamedTuple

from .arrays import Superposition


class Source(NamedTuple):
    """Photons that enter one mode.

    Attributes:
        mode: The mode that they enter.
        photons: How many there are. In a superposition, it is the most that any term holds.
        p_indistinguishable: The probability that a photon is in the common internal state.
            Otherwise it is distinguishable from every other photon.
        p_second_photon: The probability that a photon brings a second, distinguishable one.
    """

    mode: int
    photons: int
    p_indistinguishable: float = 1.0
    p_second_photon: float = 0.0

    @classmethod
    def from_quality(
        cls, mode: int, photons: int, indistinguishability: float, g2: float
    ) -> "Source":
        """Return the source with this Hong-Ou-Mandel visibility and second-order correlation."""
        second = g2 / (1 - g2 + sqrt(1 - 2 * g2))  # The small root of g2 = 2p / (1 + p)^2.
        return cls(mode, photons, sqrt(indistinguishability), second)

    @property
    def indistinguishability(self) -> float:
        """The Hong-Ou-Mandel visibility of two such sources."""
        return self.p_indistinguishable**2

    @property
    def g2(self) -> float:
        """The second-order correlation of its light."""
        return 2 * self.p_second_photon / (1 + self.p_second_photon) ** 2

    @property
    def ideal(self) -> bool:
        """Whether it emits exactly its photons, all in the common internal state."""
        return self.p_indistinguishable == 1 and not self.p_second_photon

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
