"""The distribution of photons whose internal states have any Gram matrix S.

Let photon i enter at source s_i, and give each mode k a variable x_k. The probability of a pattern
is the coefficient of its monomial in the permanent of the matrix

    M[i, j] = S[i, j] sum_k x_k conj(T[k, s_i]) T[k, s_j],

divided by the input's squared norm, which is that permanent at x = 1. One more variable collects
all the light that is lost or not read, so neither needs a mode, and no internal mode is ever made.
The permanent is expanded row by row, with one polynomial for each set of columns already used.

An imperfect source changes only a photon's own row. If it is not in its given state, it takes part
in no exchange, so the entries off the diagonal are scaled by that state's probability. A second
photon multiplies the row by a linear form, and a missing photon adds a constant to the diagonal.
"""

from functools import cached_property
from itertools import pairwise
from math import comb, inf, prod

import numpy as np

from ..model import basis
from ..model.arrays import ComplexArray, FloatArray, IntArray
from ..model.circuit import Circuit
from ..model.features import FOCK_SOURCES, LINEAR_OPTICS, OVERLAPS, READOUT, SOURCE_QUALITY
from .base import Cost, Solver, Vjp, embed
from .dilation import unseen_rows
from .kernels.polynomial import Moves, Node, Trace, capped_moves, sector_moves

_MOVE_OVERHEAD = 1.5e4  # Nanoseconds of Python for one move.
_MAX_PHOTONS = 40

#: A polynomial for each set of used columns, which is a bit mask.
_Minors = dict[int, Node]


def _permanent(matrix: ComplexArray) -> float:
    """Return the permanent of a Gram matrix, by the same expansion as the distribution's."""
    minors = {0: 1 + 0j}
    for row in matrix:
        before, minors = minors, {}
        for used, value in before.items():
            for j in np.flatnonzero(row).tolist():
                if not used >> j & 1:
                    minors[used | 1 << j] = minors.get(used | 1 << j, 0) + value * row[j]
    return sum(minors.values()).real


def squared_norm(circuit: Circuit) -> float:
    """Return the squared norm of the input as created, which is 1 unless photons share a wire."""
    overlaps, edges = np.array(circuit.overlaps), np.cumsum([0, *circuit.photons])
    return prod(_permanent(overlaps[start:end, start:end]) for start, end in pairwise(edges))


class OverlapSlos(Solver):
    """The distribution on the measured and heralded modes, up to each herald's photons."""

    name = "slos"
    knows = LINEAR_OPTICS | FOCK_SOURCES | SOURCE_QUALITY | OVERLAPS | READOUT
    noise = 1e-14  # Probabilities cancel here, and not amplitudes.
    expands = True
    reads_loss = True

    def __init__(self, circuit: Circuit, read: tuple[int, ...]) -> None:
        self.circuit, self.sources = circuit, circuit.sources
        self.overlaps = np.array(circuit.overlaps)
        self.origins = np.repeat(np.arange(len(circuit.sources)), circuit.photons)
        measured, self.degree = circuit.measured(read), circuit.emitted[0]
        self.modes = (*measured, *circuit.number_heralds)
        self.doubled = self.degree > len(self.origins)
        whole = circuit.loss_model == "none" and not circuit.traced_out(self.modes)
        self.unseen = not whole or len(circuit.emitted) > 1
        self.pruned = bool(circuit.number_heralds)
        self.caps = [self.degree] * len(measured) + list(circuit.number_heralds.values())
        self.caps += [self.degree] * self.unseen
        self.sizes = np.pad(basis.capped_sizes(self.caps), (0, self.degree))[: self.degree + 1]
        self.size = float(self.sizes[-1])

    @classmethod
    def on_modes(cls, circuit: Circuit, read: tuple[int, ...], trains_loss: bool) -> Solver | None:
        return cls(circuit, read) if circuit.overlaps else None

    def table(self) -> IntArray:
        if self.pruned:
            return basis.capped(self.caps, self.degree, self.degree)[:, : len(self.modes)]
        return basis.sector(len(self.caps), self.degree)[:, : len(self.modes)]

    def cost(self, gradient: bool) -> Cost:
        n, step, width = len(self.origins), 1 + self.doubled, len(self.caps)
        if n > _MAX_PHOTONS:
            return Cost(inf, inf)
        time, entries = 0.0, []
        for k in range(n):
            moves = comb(n, k) * (n - k + 1 + self.doubled)
            time += moves * (_MOVE_OVERHEAD + 4 * width * self.sizes[step * (k + 1) - 1])
            entries.append(comb(n, k + 1) * (step * 16 * self.sizes[step * (k + 1)] + 1e3 * n))
        tables = (6 + 40 * self.pruned) * width * self.sizes[:-1].sum()
        if gradient:  # The reverse pass keeps every polynomial, and its cotangent.
            return Cost(3 * time, tables + 2 * sum(entries))
        return Cost(time, tables + 2 * max(entries))

    @cached_property
    def _moves(self) -> list[Moves]:
        """The moves that multiply a polynomial of each degree by a linear form."""
        if self.pruned:
            return [capped_moves(self.caps, degree) for degree in range(self.degree)]
        return [sector_moves(len(self.caps), degree) for degree in range(self.degree)]

    @cached_property
    def _norm(self) -> float:
        return squared_norm(self.circuit)

    def _forms(self, T: ComplexArray) -> ComplexArray:
        """Return the coefficients of M, of shape (photons, photons, batch, variables)."""
        columns = T[:, :, self.origins]
        seen, unseen = columns[:, list(self.modes)], unseen_rows(columns, self.modes)
        forms = np.einsum("bki,bkj->ijbk", seen.conj(), seen)
        if self.unseen:
            rest = np.einsum("bki,bkj->ijb", unseen.conj(), unseen)
            forms = np.concatenate([forms, rest[..., None]], axis=3)
        return np.ascontiguousarray(self.overlaps[..., None, None] * forms)

    def _expand(self, forms: ComplexArray, forms_bar: ComplexArray, trace: Trace) -> Node:
        """Return the permanent of `forms`, whose cotangent a reverse pass adds to `forms_bar`."""
        batch, ones = forms.shape[2], np.ones(self.degree + 1)
        absent = Node(np.zeros(forms.shape[2:], complex))
        absent.value[:, -1] = 1

        def add(new: _Minors, key: int, old: Node, form: Node, degree: int, scale: float) -> None:
            moves = self._moves[degree]
            if key not in new:
                new[key] = Node(np.zeros((batch, moves.size), complex))
            trace.move(new[key], old, form, moves, scale * ones)

        def add_second(old: _Minors, i: int, degree: int, chance: float) -> _Minors:
            new: _Minors = {}
            for used, node in old.items():
                add(new, used, node, Node(forms[i, i], forms_bar[i, i]), degree, chance)
                add(new, used, node, absent, degree, 1 - chance)
            return new

        minors = {0: Node(np.ones((batch, 1), complex))}
        for i, origin in enumerate(self.origins.tolist()):
            source, degree = self.sources[origin], i * (1 + self.doubled)
            before, minors, missing = minors, {}, _Minors()
            for used, node in before.items():
                for j in np.flatnonzero(self.overlaps[i]).tolist():
                    if not used >> j & 1:
                        chance = source.p_emission * (1 if i == j else source.p_indistinguishable)
                        form = Node(forms[i, j], forms_bar[i, j])
                        add(minors, used | 1 << j, node, form, degree, chance)
                if source.dim and not used >> i & 1:
                    target = missing if self.doubled else minors
                    add(target, used | 1 << i, node, absent, degree, 1 - source.p_emission)
            if self.doubled:
                minors = add_second(minors, i, degree + 1, source.p_second_photon)
                for used, node in missing.items():
                    add(minors, used, node, absent, degree + 1, 1.0)
        return minors[(1 << len(self.origins)) - 1]

    def magnitudes(self, T: ComplexArray, values: np.ndarray) -> FloatArray:
        if not self.size:
            return values
        forms = abs(self._forms(T)) + 0j
        return self._expand(forms, forms, Trace(False)).value.real / self._norm

    def solve(self, T: ComplexArray, gradient: bool) -> tuple[np.ndarray, Vjp]:
        if not self.size:  # The heralds take too few photons, and those can be nowhere else.
            return np.zeros((len(T), 0)), lambda _: np.zeros(T.shape, complex)
        rows, forms, trace = list(self.modes), self._forms(T), Trace(gradient)
        forms_bar = np.zeros_like(forms)
        permanent = self._expand(forms, forms_bar, trace)

        def vjp(cotangent: np.ndarray) -> ComplexArray:
            permanent.cotangent()[...] = cotangent / self._norm
            trace.reverse()
            bar, columns = (
                self.overlaps.conj()[..., None, None] * forms_bar,
                T[:, rows][:, :, self.origins],
            )
            # The unseen light's form is a constant, less the sum of the others.
            bar = bar[..., :-1] - bar[..., -1:] if self.unseen else bar
            columns_bar = np.einsum("ijbk,bki->bkj", bar + bar.swapaxes(0, 1).conj(), columns)
            return embed(T, rows, columns_bar @ np.eye(len(self.sources))[self.origins])

        return np.maximum(permanent.value.real / self._norm, 0), vjp
