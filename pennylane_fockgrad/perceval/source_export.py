"""Writing the sources of a circuit as Perceval's `NoiseModel`, or as its tagged photons.

A `NoiseModel` holds for all photons alike, and gives every pair the same overlap. Other overlaps
need tags, each of which is one of a set of orthogonal internal states. Perceval applies no
`NoiseModel` to such an input.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product
from math import factorial, prod, sqrt
from typing import TYPE_CHECKING

import numpy as np

from ..errors import LimitError, UnsupportedError
from ..extras import require
from ..model.arrays import ComplexArray, FloatArray
from ..model.circuit import Circuit
from ..model.sources import Source

if TYPE_CHECKING:
    import perceval as pcvl

#: The most terms that a superposition of tagged states may have. Seven photons never need more.
_MAX_TERMS = 5040

#: An amplitude on a tag below this is rounding, and so is a squared one that would open a new tag.
_ROUNDING = 1e-13


def _common_overlap(circuit: Circuit) -> float | None:
    """Return the one overlap that all pairs of photons have, if a `NoiseModel` can give it."""
    overlaps = np.array(circuit.overlaps)
    values = set(overlaps[~np.eye(len(overlaps), dtype=bool)].tolist()) if overlaps.size else ()
    value, *others = values or [1.0]
    # Perceval mixes identical with distinguishable photons, which differs within one wire.
    fits = value in (0, 1) or (value.real > 0 and not value.imag and max(circuit.photons) == 1)
    return value.real if fits and not others else None


def _internal_states(overlaps: ComplexArray) -> ComplexArray:
    """Return columns with this Gram matrix, each on as few tags as its turn allows."""
    rest, rows = overlaps.copy(), []
    while (left := rest.diagonal().real).max() > _ROUNDING:
        pivot = int(left.argmax())
        rows.append(rest[pivot] / sqrt(left[pivot]))
        rest = rest - np.outer(rows[-1].conj(), rows[-1])
    return np.array(rows)


class SourceExport:
    """The sources of one circuit, in Perceval's terms. Making it refuses what Perceval lacks.

    Attributes:
        tagged: Whether the input is a state of tagged photons.
        bypasses_source: Whether the input is one that no `NoiseModel` acts on.
    """

    def __init__(self, circuit: Circuit) -> None:
        self._circuit, overlap = circuit, _common_overlap(circuit)
        self.tagged, self._overlap = overlap is None, 1.0 if overlap is None else overlap
        self.bypasses_source = self.tagged or bool(circuit.superpositions)
        if self.bypasses_source and not all(source.ideal for source in circuit.sources):
            what = "Unequal `overlaps` in" if self.tagged else "A FockSuperposition beside"
            raise UnsupportedError(
                f"{what} a FockState with `indistinguishability`, `g2` or `brightness` cannot be "
                "carried over to Perceval, whose source makes plain Fock states only. Use "
                "'fockgrad.fock'."
            )
        self._constant = None if circuit.driven_sources else self._noise_of(circuit.sources)

    def _noise_of(self, sources: Sequence[Source]) -> dict[str, float]:
        if self._overlap == 1 and all(source.ideal for source in sources):
            return {}
        kinds = {(s.indistinguishability * self._overlap**2, s.g2, s.p_emission) for s in sources}
        found = [
            {"indistinguishability": visibility, "g2": g2} | ({"brightness": b} if b < 1 else {})
            for visibility, g2, b in sorted(kinds)
        ]
        if len(found) > 1:
            listed = " and ".join(str({k: round(v, 12) for k, v in kind.items()}) for kind in found)
            raise UnsupportedError(
                f"Sources that differ, {listed}, cannot be carried over to Perceval, whose "
                "NoiseModel holds for all photons. Give every FockState the same "
                "`indistinguishability`, `g2` and `brightness`; to train them, use one FockState."
            )
        if found[0]["g2"] > 1:
            raise UnsupportedError(
                "A derivative in both `g2` and `brightness` runs sources with a `g2` above 1, "
                "which Perceval does not take. Use 'fockgrad.fock'."
            )
        return found[0]

    def noise(self, parameters: FloatArray) -> dict[str, float]:
        """Return the arguments of the one `NoiseModel` that describes every source."""
        if self._constant is not None:
            return self._constant
        return self._noise_of(self._circuit.sources_at(parameters))

    def tagged_state(self, place: Mapping[int, int], n_modes: int) -> "pcvl.StateVector":
        """Return the input with tags, given Perceval's mode for each of the circuit's."""
        pcvl, circuit = require("perceval", "perceval"), self._circuit
        modes = [place[source.mode] for source in circuit.sources for _ in range(source.photons)]
        states = _internal_states(np.array(circuit.overlaps)).T
        choices = [np.flatnonzero(abs(state) > _ROUNDING).tolist() for state in states]
        if (count := prod(map(len, choices))) > _MAX_TERMS:
            raise LimitError(
                f"These `overlaps` take {count} tagged states in Perceval, and the limit is "
                f"{_MAX_TERMS}. Use fewer photons, or 'fockgrad.fock'."
            )
        terms: dict[tuple[tuple[int, int], ...], complex] = defaultdict(complex)
        for tags in product(*choices):
            terms[tuple(sorted(zip(modes, tags)))] += prod(s[t] for s, t in zip(states, tags))
        vector = pcvl.StateVector()
        for photons, amplitude in terms.items():
            wires = ("".join(f"{{{t}}}" for m, t in photons if m == k) for k in range(n_modes))
            state = pcvl.NoisyFockState(f"|{','.join(wire or '0' for wire in wires)}>")
            bunching = sqrt(prod(factorial(photons.count(each)) for each in set(photons)))
            vector += pcvl.StateVector(state) * complex(amplitude * bunching)
        vector.normalize()
        return vector
