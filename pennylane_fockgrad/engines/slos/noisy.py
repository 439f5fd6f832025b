"""SLOS for any input, loss and herald.

The modes form three registers: number-heralded ones, capped at their pattern; traced-out ones,
which are summed over; and measured ones. A state is one dense block for each split of the photons
among them. Splits that leave the heralds too few photons are never made.

A photon that is lost at its source, or distinguishable, does not interfere: it is added to the
distribution, and not to the amplitudes. The mixture over which photons interfere is a tree. Its
branches share their amplitudes on the way down, and on the way back they are added up before each
distinguishable photon.
"""

import copy
from functools import cached_property
from math import inf, lgamma

import numpy as np

from ...errors import LimitError
from ...model import basis
from ...model.arrays import FloatArray
from ...model.circuit import Circuit
from ...model.features import (
    EMBEDDINGS,
    FOCK_SOURCES,
    LINEAR_OPTICS,
    READOUT,
    SOURCE_QUALITY,
    SUPERPOSITIONS,
)
from ..base import Cost, Solver, Vjp
from ..kernels.polynomial import Moves, capped_moves
from .noisy_pass import NoisyPass

_BLOCK_OVERHEAD = 1.2e4  # Nanoseconds of Python for one move on one block.
# The vectors that share that overhead under an embedding. Its many small blocks would otherwise
# look so slow that a batch is cut into single vectors, each of which pays in full.
_EMBEDDED_BATCH = 32
_LOG_AMPLIFICATION = 10.0  # Rounding errors may grow by e to this power, and stay under 1e-11.


class NoisySlos(Solver):
    """The distribution on the measured modes, jointly with the heralds' success."""

    name = "slos"
    knows = LINEAR_OPTICS | FOCK_SOURCES | SOURCE_QUALITY | SUPERPOSITIONS | EMBEDDINGS | READOUT
    reads_loss = True
    parameters: FloatArray  # The copies that `at` makes have these two.
    parameters_bar: FloatArray | None

    def __init__(self, circuit: Circuit, read: tuple[int, ...], full_rank: bool) -> None:
        """Lay out the registers. `full_rank` keeps a loss mode for every source, for its slope."""
        self.circuit, self.measured = circuit, circuit.measured(read)
        self.sources = circuit.sources
        self.caps = list(circuit.number_heralds.values())
        self.seen = [*circuit.number_heralds, *self.measured]
        self.traced_out = circuit.traced_out(self.seen)
        sources, loss_model = len(circuit.photons), circuit.loss_model
        phases_matter = self.coherent or bool(circuit.superpositions)
        self.dilated = loss_model == "general" or (phases_matter and loss_model != "none")
        self.dilated |= len(self.traced_out) > sources
        self.source_loss = loss_model != "none" and not self.dilated
        rank = sources if full_rank else min(sources, len(self.traced_out) + circuit.loss_sites)
        self.widths = (
            len(self.caps),
            rank if self.dilated else len(self.traced_out),
            len(self.measured),
        )
        self.taken, self.complete = sum(self.caps), not self.caps
        self.spare = circuit.emitted[0] - self.taken
        self.noisy = [
            s
            for s, source in enumerate(self.sources)
            if self.source_loss or source.p_indistinguishable < 1 or source.dim
        ]
        self.modes = self.measured
        self.totals = circuit.totals(not self.traced_out, self.taken)
        self.splits = [(self.taken, 0, total) for total in self.totals]
        self.size = self._size()

    @classmethod
    def on_modes(cls, circuit: Circuit, read: tuple[int, ...], trains_loss: bool) -> Solver | None:
        return cls(circuit, read, full_rank=trains_loss)

    def at(self, parameters: FloatArray, parameters_bar: FloatArray | None = None) -> Solver:
        if not self.circuit.embeddings:
            return self
        solver = copy.copy(self)
        solver.herald_moves = self.herald_moves  # So that they are worked out only once.
        solver.parameters, solver.parameters_bar = parameters, parameters_bar
        return solver

    def _size(self) -> float:
        return sum(
            basis.size(self.widths[1], traced_out) * basis.size(self.widths[2], measured)
            for _, traced_out, measured in self.splits
        )

    def table(self) -> np.ndarray:
        return basis.graded(len(self.modes), [split[2] for split in self.splits])

    @cached_property
    def herald_moves(self) -> list[Moves]:
        """The moves of the heralded register, by the photons in it."""
        return [capped_moves(self.caps, photons) for photons in range(self.taken)]

    @property
    def handicap(self) -> float:
        # Imperfect sources add their photons one source after another, which amplifies rounding.
        photons = self.circuit.photons
        groups = [photons[s] for s in self.noisy if photons[s] > 2]
        groups.append(sum(n for s, n in enumerate(photons) if n > 2 and s not in self.noisy))
        growth = (lgamma(sum(groups) + 1) - sum(lgamma(n + 1) for n in groups)) / 2
        return 1e15 if growth > _LOG_AMPLIFICATION else 0.0

    def check(self) -> None:
        if self.handicap:
            raise LimitError(
                f"`occupations` {list(self.circuit.photons)} are too bunched to simulate "
                "accurately with imperfect sources or unequal input loss; the limit is about "
                "15 photons in each of two wires. Use fewer photons, or ideal "
                "sources with uniform loss."
            )

    def _layers(self, traced_out: int) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each number of photons, a state's entries and the work of adding one more.

        Work is counted as (products, blocks).
        """
        heralded, width = basis.capped_sizes(self.caps), traced_out + self.widths[2]
        spare = np.arange(max(self.spare, 0) + 1)
        entries = np.convolve(heralded, [min(basis.size(width, int(n)), 1e100) for n in spare])
        blocks = np.convolve(heralded > 0, spare * bool(traced_out) + 1) * np.count_nonzero(
            self.widths
        )
        return entries, np.column_stack([entries * (width + len(self.caps)), blocks])

    def _work(self) -> np.ndarray:
        """Return the (products, blocks) of one pass."""
        circuit, (entries, adding) = self.circuit, self._layers(self.widths[1])
        classical = np.cumsum(self._layers(0)[1], axis=0)
        waiting = sum(circuit.photons[s] for s in self.noisy)
        ideal, last = sum(circuit.photons) - waiting, len(adding) - 1
        layers = adding[:ideal]
        copies = np.full(len(layers), circuit.n_inputs)
        if circuit.embeddings:  # Terms share a state if the photons still to come are the same.
            ways = basis.capped_sizes(circuit.photons)
            totals = {total - waiting for total in circuit.emitted}
            rest = (
                [n - held for n in totals if 0 < n - held < len(ways)]
                for held in range(len(layers))
            )
            copies = np.minimum(copies, [ways[each].sum() for each in rest])
        work = copies @ layers
        branches = np.zeros(ideal + 1)  # How many branches hold each number of photons.
        branches[ideal] = 1
        # The second photons of a dim source join each branch, and not only the final result.
        early = sum(source.max_photons - source.photons for source in self.sources if source.dim)
        for source in self.noisy:
            count = circuit.photons[source]
            waiting -= count
            branches = np.convolve(branches, np.ones(count + 1))
            held = np.clip(np.arange(len(branches)) - 1, 0, last)
            each = (
                adding[held]
                + (1 + 3 * bool(early)) * classical[np.minimum(held + waiting + early, last)]
            )
            each[:, 0] += 1.5 * entries[np.minimum(held + 1, last)]
            work += branches * count / (count + 1) @ each
        return work + (circuit.emitted[0] - sum(circuit.photons)) * classical[-1]

    def cost(self, gradient: bool) -> Cost:
        if len(self.noisy) > 50 or len(self.caps) > 100:
            return Cost(inf, inf)
        products, blocks = self._work()
        sharing = _EMBEDDED_BATCH if self.circuit.embeddings else 1
        time = 2 * products + _BLOCK_OVERHEAD * blocks / sharing + 3e4
        moves = sum(width * basis.size(width + 1, self.spare - 1) for width in self.widths[1:])
        memory = 14 * (moves + basis.capped_sizes(self.caps).sum() * len(self.caps))
        memory += 40 * self._layers(self.widths[1])[0].sum() + 16 * self.size * (
            1 + len(self.noisy)
        )
        if gradient:  # The reverse pass keeps every block.
            return Cost(3 * time, memory + 8 * products + 1e3 * blocks)
        return Cost(time, memory)

    def solve(self, T: np.ndarray, gradient: bool) -> tuple[np.ndarray, Vjp]:
        run = NoisyPass(self, T, gradient)
        state = run.ideal_photons()
        if not self.coherent:
            state = run.second_photons(run.mix(state, 0))
        dtype = complex if self.coherent else float
        nodes = [run.block(state, split, dtype) for split in self.splits]
        parts = [node.value.reshape(len(T), -1) for node in nodes]

        def vjp(cotangent: np.ndarray) -> np.ndarray:
            edges = np.cumsum([part.shape[1] for part in parts])
            for node, piece in zip(nodes, np.split(cotangent, edges, axis=1)):
                node.cotangent()[...] += piece.reshape(node.value.shape)
            return run.reverse()

        return np.hstack([np.zeros((len(T), 0), dtype), *parts]), vjp


class NoisySlosAmplitudes(NoisySlos):
    """The amplitudes on the measured and traced-out modes, for identical photons."""

    coherent = True

    def __init__(self, circuit: Circuit, read: tuple[int, ...], full_rank: bool) -> None:
        super().__init__(circuit, read, full_rank)
        self.modes = (*range(-self.widths[1], 0), *self.measured)
        self.totals = None if self.widths[1] else self.totals
        self.splits = [
            (self.taken, traced_out, total - self.taken - traced_out)
            for total in circuit.emitted
            for traced_out in range(total - self.taken + 1)
            if self.widths[1] or not traced_out
        ]
        self.size = self._size()

    def table(self) -> np.ndarray:
        blocks = [np.zeros((0, len(self.modes)), np.int16)]
        for split in self.splits:
            outer, inner = (basis.sector(*pair) for pair in zip(self.widths[1:], split[1:]))
            left, right = np.repeat(outer, len(inner), axis=0), np.tile(inner, (len(outer), 1))
            blocks.append(np.hstack([left, right]))
        return np.vstack(blocks)
