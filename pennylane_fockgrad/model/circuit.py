"""The plain description of a circuit. It holds structure only; parameter values travel apart."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Literal, NamedTuple

import numpy as np

from ..ops.validation import Superposition
from .steps import Step


class Source(NamedTuple):
    """Photons that enter one mode."""

    mode: int
    photons: int  # In a superposition, the most that any term holds.
    purity: float = 1.0  # The probability that a photon is in the common internal state.
    extra: float = 0.0  # The probability that a photon brings a second one.

    @property
    def most(self) -> int:
        """The most photons it can emit."""
        return self.photons * (2 if self.extra else 1)


class Parameter(NamedTuple):
    """One argument of a gate: `size` slots of the flat vector, from `start`."""

    gate: str
    position: int  # Of the gate among the circuit's operations.
    name: str
    shape: tuple[int, ...]
    start: int
    kind: Literal["angle", "transmission", "matrix"]

    @property
    def size(self) -> int:
        """The number of slots. A matrix has its real parts, then its imaginary parts."""
        return prod(self.shape) * (2 if self.kind == "matrix" else 1)

    @property
    def slots(self) -> range:
        """Its slots."""
        return range(self.start, self.start + self.size)

    def labels(self) -> list[str]:
        """A name for each entry."""
        stem = f"{self.position}:{self.gate}.{self.name}"
        return [stem + str(list(index)) if index else stem for index in np.ndindex(self.shape)]


@dataclass(frozen=True, eq=False)
class Circuit:
    """Sources, primitive steps and detectors, on numbered modes.

    A mode is one life of a wire: refilling a heralded wire opens a new mode. So no step follows a
    detection, and every herald may as well be read at the end.

    `leak` says how loss acts: "uniform" and "per_source" loss commute back to the sources.
    """

    wires: tuple[Hashable, ...]  # The wire of each mode.
    live: dict[Hashable, int]  # The final mode of each wire that no herald has consumed.
    lit: frozenset[int]  # The modes that light can reach.
    steps: tuple[Step, ...]
    parameters: tuple[Parameter, ...]
    sources: tuple[Source, ...]
    superpositions: tuple[tuple[tuple[int, ...], Superposition], ...]  # (sources, terms)
    clicks: frozenset[int]
    heralds: tuple[tuple[int, int], ...]  # (mode, reading)
    selections: tuple[tuple[tuple[int, ...], int], ...]  # (modes, total)
    leak: Literal["none", "uniform", "per_source", "general"]
    until_success: bool

    @cached_property
    def n_slots(self) -> int:
        """The length of the flat vector of parameters."""
        return sum(parameter.size for parameter in self.parameters)

    @property
    def conditioned(self) -> bool:
        """Whether some runs may be discarded."""
        return bool(self.heralds or self.selections)

    @property
    def distinguishable(self) -> bool:
        """Whether a source may emit a photon outside the common internal state."""
        return any(source.purity < 1 or source.extra > 0 for source in self.sources)

    def photons(self, reach: int = -1, confined: int = 0) -> int:
        """The most photons from the sources in the mask `reach`, less the fewest of `confined`."""
        counts = {k: source.most for k, source in enumerate(self.sources) if reach >> k & 1}
        total = 0
        for members, terms in self.superpositions:
            for mask, pick, sign in ((reach, max, 1), (confined, min, -1)):
                total += sign * pick(
                    sum(n for k, n in zip(members, pattern) if mask >> k & 1)
                    for pattern, _ in terms
                )
            for k in members:
                counts.pop(k, None)
        return total + sum(n for k, n in counts.items() if not confined >> k & 1)
