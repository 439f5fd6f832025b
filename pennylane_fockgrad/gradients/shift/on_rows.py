"""Derivative tensors of any order, mixed terms included, from rows of shifted parameters.

This is GPSR as our devices run it. Each row is one circuit, as each tape of `gpsr` is.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from ...spectrum.frequencies import LossPolynomial, Spectrum
from ..options import Options
from ..rules import angle_rule, transmission_rule
from ..shots import allocate

Arrays = tuple[np.ndarray, ...]

_CHUNK_NUMBERS = 4_000_000


class _Stencil(NamedTuple):
    slots: list[int]
    points: np.ndarray  # (circuits, batch, slots)
    weights: np.ndarray  # (circuits, batch)
    shots: np.ndarray | None  # (circuits, batch, entries of the shot vector)
    centre: np.ndarray | None  # (batch,): the weight of the unshifted circuit, if it is reused.


@dataclass
class Shifter:
    """Differentiates linear results at the parameters `rows`, of shape (batch, slots)."""

    rows: np.ndarray
    spectra: Mapping[int, Spectrum]  # Slots that it lacks get a derivative of 0.
    options: Options
    shots: Sequence[int]
    conditioned: bool

    def _rule(self, slot: int, order: int) -> tuple[np.ndarray, np.ndarray]:
        spectrum, value = self.spectra[slot], self.rows[:, slot]
        if isinstance(spectrum, LossPolynomial):
            points, weights = transmission_rule(spectrum, order, value, self.conditioned)
            return points.T, weights.T
        shifts, weights = angle_rule(spectrum, order, self.options.rule)
        return shifts[:, None] + value, weights[:, None]

    def _stencil(self, orders: Counter[int]) -> _Stencil:
        slots = list(orders)
        rules = [self._rule(slot, order) for slot, order in orders.items()]
        grid = np.indices([len(points) for points, _ in rules]).reshape(len(rules), -1)
        points = np.stack([rule[0][pick] for rule, pick in zip(rules, grid)], axis=-1)
        weights = np.ones((1, 1))
        for (_, factor), pick in zip(rules, grid):
            weights = weights * factor[pick]
        shares = [allocate(column, self.shots, self.options) for column in weights.T]
        weights = np.broadcast_to(weights, points.shape[:2])
        if shares[0] is not None:
            shots = np.stack(shares, axis=1)  # type: ignore[arg-type]
            shots = np.broadcast_to(shots, (*weights.shape, shots.shape[2]))
            return _Stencil(slots, points, weights, shots, None)
        moved = (points != self.rows[:, slots]).any(axis=(1, 2))
        centre = None if moved.all() else weights[~moved].sum(axis=0)
        return _Stencil(slots, points[moved], weights[moved], None, centre)

    def stencils(self, axes: Sequence[Sequence[int]]) -> list[tuple[_Stencil, list[tuple]]]:
        """Each distinct derivative that can be non-zero, with its places in the tensor."""
        live = [
            [(k, s) for k, s in enumerate(axis) if s in self.spectra and self.spectra[s].varies]
            for axis in axes
        ]
        places = defaultdict(list)
        for choice in product(*live):
            place, slots = zip(*choice)
            places[tuple(sorted(slots))].append(place)
        return [(self._stencil(Counter(slots)), where) for slots, where in places.items()]

    def _chunks(self, stencils: list, width: int) -> Iterator[list]:
        chunk, numbers = [], 0
        for item in stencils:
            chunk.append(item)
            numbers += item[0].weights.size * (self.rows.shape[1] + width)
            if numbers > _CHUNK_NUMBERS:
                yield chunk
                chunk, numbers = [], 0
        if chunk:
            yield chunk

    def fill(
        self,
        tensors: Arrays,
        stencils: list[tuple[_Stencil, list[tuple]]],
        run: Callable[[np.ndarray, np.ndarray | None], Arrays],
        unshifted: Callable[[], Arrays],
    ) -> None:
        """Write the derivatives into zeroed `tensors`, each of shape (*axes, batch, ...).

        `run` takes parameters of shape (circuits, batch, slots) and their shots, and returns one
        array of shape (circuits, batch, ...) for each tensor.
        """
        if not stencils:
            return
        width = sum(tensor[stencils[0][1][0]][0].size for tensor in tensors)
        for chunk in self._chunks(stencils, width):
            edges = np.cumsum([0] + [len(stencil.points) for stencil, _ in chunk])
            rows = np.repeat(self.rows[None], edges[-1], axis=0)
            for (stencil, _), start, end in zip(chunk, edges, edges[1:]):
                rows[start:end, :, stencil.slots] = stencil.points
            sampled = chunk[0][0].shots is not None
            results = run(rows, np.concatenate([s.shots for s, _ in chunk]) if sampled else None)
            for (stencil, places), start, end in zip(chunk, edges, edges[1:]):
                for k, (tensor, result) in enumerate(zip(tensors, results)):
                    value = np.einsum("cb,cb...->b...", stencil.weights, result[start:end])
                    if stencil.centre is not None:
                        value += np.einsum("b,b...->b...", stencil.centre, unshifted()[k])
                    for place in places:
                        tensor[place] = value
