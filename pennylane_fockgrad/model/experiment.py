"""What the engines know about a circuit."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np

from ..engines.transfer import compile_steps
from .steps import LOSS, Step


class Experiment:
    """Sources, steps and detectors on numbered modes, copied from a lowered circuit."""

    def __init__(self, circuit: Any) -> None:
        self.steps: Sequence[Step] = circuit.steps
        self.program = compile_steps(circuit.steps, len(circuit.wires), len(circuit.sources))
        self.live: tuple[int, ...] = tuple(circuit.live.values())
        self.lit: frozenset[int] = circuit.lit
        self.photons: tuple[int, ...] = tuple(source.photons for source in circuit.sources)
        self.purity = np.array([source.purity for source in circuit.sources])
        self.extra = np.array([source.extra for source in circuit.sources])
        self.superpositions: tuple[Any, ...] = circuit.superpositions
        self.clicks: frozenset[int] = circuit.clicks
        self.heralds: dict[int, int] = dict(circuit.heralds)
        self.selections: tuple[tuple[tuple[int, ...], int], ...] = circuit.selections
        self.leak: str = circuit.leak
        self.loss_sites = sum(step.kind == LOSS for step in circuit.steps)
        self.until_success: bool = circuit.until_success
        self.conditioned: bool = circuit.conditioned
        self.distinguishable: bool = circuit.distinguishable

    @cached_property
    def pinned(self) -> dict[int, int]:
        """The heralds that fix a photon number; a click only says "at least one"."""
        return {mode: n for mode, n in self.heralds.items() if not (n and mode in self.clicks)}

    def heralding(self, heralds: dict[int, int]) -> "Experiment":
        """The same experiment with more heralds. Its success is a projector's mean in this one."""
        result = copy(self)
        result.heralds, result.conditioned = self.heralds | heralds, True
        vars(result).pop("pinned", None)
        return result

    def __getstate__(self) -> dict[str, Any]:
        # Workers run the compiled program, and the steps are slow to send.
        return {name: value for name, value in vars(self).items() if name != "steps"}

    @cached_property
    def emitted(self) -> tuple[int, ...]:
        """The totals that the sources can emit, falling."""
        fixed = dict(enumerate(self.photons))
        totals = {0}
        for members, terms in self.superpositions:
            totals = {total + sum(pattern) for total in totals for pattern, _ in terms}
            fixed = {source: n for source, n in fixed.items() if source not in members}
        extras = sum(n for n, p in zip(self.photons, self.extra) if p)
        totals = {total + sum(fixed.values()) + k for total in totals for k in range(extras + 1)}
        return tuple(sorted(totals, reverse=True))

    def totals(self, whole: bool, taken: int = 0) -> tuple[int, ...]:
        """The photons that can be left on some modes, or on the `whole`, once `taken` are gone."""
        if whole and self.leak == "none":
            return tuple(total - taken for total in self.emitted if total >= taken)
        return tuple(range(self.emitted[0] - taken, -1, -1))

    @property
    def n_inputs(self) -> float:
        """The number of `inputs`."""
        return float(min(prod(len(terms) for _, terms in self.superpositions), 10**100))

    def inputs(self) -> Iterator[tuple[tuple[int, ...], complex]]:
        """The input as a superposition of (photons of each source, amplitude)."""
        for choice in product(*(terms for _, terms in self.superpositions)):
            photons = list(self.photons)
            for (members, _), (pattern, _) in zip(self.superpositions, choice):
                for source, count in zip(members, pattern):
                    photons[source] = count
            yield tuple(photons), prod((amplitude for _, amplitude in choice), start=1 + 0j)

    def watched(self, read: Iterable[int]) -> tuple[int, ...]:
        """The modes `read`, then the others that a condition reads, apart from the pinned ones."""
        selected = (mode for modes, _ in self.selections for mode in modes)
        clicked = (mode for mode in self.heralds if mode not in self.pinned)
        return tuple(dict.fromkeys([*read, *selected, *clicked]))

    def hidden(self, modes: Iterable[int]) -> list[int]:
        """The lit modes that are not among `modes`."""
        return sorted(self.lit.difference(modes))

    def readings(self, modes: Sequence[int], table: np.ndarray) -> np.ndarray:
        """What the detectors show for the occupations in `table`, whose columns are `modes`."""
        if self.clicks.isdisjoint(modes):
            return table
        return np.minimum(
            table, np.array([1 if m in self.clicks else 2**15 - 1 for m in modes], "h")
        )

    def kept(self, modes: Sequence[int], readings: np.ndarray) -> np.ndarray:
        """Which rows meet the conditions. A herald whose mode is absent has been met already."""
        kept = np.ones(len(readings), dtype=bool)
        for column, mode in enumerate(modes):
            if mode in self.heralds:
                kept &= readings[:, column] == self.heralds[mode]
        for group, total in self.selections:
            kept &= readings[:, [modes.index(mode) for mode in group]].sum(axis=1) == total
        return kept
