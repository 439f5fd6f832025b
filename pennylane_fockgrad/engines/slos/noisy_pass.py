"""The arithmetic of `NoisySlos`, forward and in reverse. `noisy.py` gives the method."""

from functools import cache
from math import comb, sqrt
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from ...model import basis
from ..base import embed
from ..dilation import dilate, unseen_rows
from ..kernels.polynomial import Node, Trace, sector_moves
from .amplitudes import photon_order
from .embedded import Photon, horner_order, input_amplitudes, input_vjp

if TYPE_CHECKING:
    from .noisy import NoisySlos

Split = tuple[int, ...]  # The photons in the heralded, traced-out and measured registers.
State = dict[Split, Node]


class NoisyPass:
    """One pass over a batch of matrices."""

    def __init__(self, solver: "NoisySlos", T: np.ndarray, gradient: bool) -> None:
        self.solver, self.circuit, self.T = solver, solver.circuit, T
        self.trace = Trace(gradient)
        self.moves = cache(sector_moves)  # The shared cache takes no large table.
        seen, cut = T[:, solver.seen], solver.widths[0]
        if solver.dilated:
            traced_out, self.traced_out_vjp = dilate(T, solver.seen, solver.widths[1])
        else:
            traced_out = T[:, solver.traced_out]
        self.columns = [
            self._by_source(part) for part in (seen[:, :cut], traced_out, seen[:, cut:])
        ]
        probabilities = abs(seen) ** 2
        registers = probabilities[:, :cut], probabilities[:, :0], probabilities[:, cut:]
        self.probabilities = [self._by_source(part) for part in registers]
        # How likely a distinguishable photon is to go unseen, and any to be lost at its source.
        self.unseen, self.lost = (
            self._by_source((abs(rows) ** 2).sum(axis=1, keepdims=True))
            for rows in (unseen_rows(T, solver.seen), T[:, len(self.circuit.wires) :])
        )
        self.roots = np.sqrt(np.arange(self.circuit.emitted[0] + 2))
        self.heralded = basis.capped_sizes(solver.caps)

    def _by_source(self, array: np.ndarray) -> Node:
        value = np.ascontiguousarray(array.transpose(2, 0, 1))
        return Node(value, np.zeros_like(value))

    @staticmethod
    def _of(node: Node, source: int) -> Node:
        return Node(node.value[source], node.cotangent()[source])

    def block(self, state: State, split: Split, dtype: DTypeLike) -> Node:
        """Return the block of `split`, made of zeros if it is new."""
        if split not in state:
            sizes = map(basis.size, self.solver.widths[1:], split[1:])
            shape = (len(self.T), int(self.heralded[split[0]]), *map(int, sizes))
            state[split] = Node(np.zeros(shape, dtype))
        return state[split]

    def _raise(
        self,
        old: State,
        forms: list[Node],
        source: int,
        weights: np.ndarray,
        onto: State | None = None,
    ) -> State:
        solver, new = self.solver, State() if onto is None else onto
        for axis, forms_of_axis in enumerate(forms):
            form = self._of(forms_of_axis, source)
            for split, node in old.items() if form.value.size else ():
                full = split[0] == solver.taken if axis == 0 else sum(split[1:]) >= solver.spare
                if full:
                    continue
                moves = (
                    self.moves(solver.widths[axis], split[axis])
                    if axis
                    else solver.herald_moves[split[0]]
                )
                higher = (*split[:axis], split[axis] + 1, *split[axis + 1 :])
                target = self.block(new, higher, node.value.dtype)
                inner = node.value[(0,) * (axis + 2)].size
                self.trace.move(target, node, form, moves, weights, inner)
        return new

    def _add(self, new: State, old: State, scale: float, factor: Node | None = None) -> None:
        for split, node in old.items() if scale else ():
            self.trace.add(self.block(new, split, node.value.dtype), node, scale, factor)

    def _photon(self, state: State, source: int, already: int, onto: State | None = None) -> State:
        return self._raise(state, self.columns, source, self.roots / sqrt(already + 1), onto)

    def _add_distinguishable(self, old: State, source: int, probability: float) -> State:
        """Add one distinguishable photon from `source`, and weigh the result by `probability`."""
        if not probability:
            return {}
        new = self._raise(old, self.probabilities, source, np.full(len(self.roots), probability))
        if self.unseen.value[source].any() or self.trace.recording:
            self._add(new, old, probability, self._of(self.unseen, source))
        return new

    def _embedded_photons(self) -> State:
        """Do `ideal_photons` for amplitudes that are parameters. `embedded.py` gives the method."""
        amplitudes = input_amplitudes(self.circuit, self.solver.parameters)
        self.inputs = self._by_source(amplitudes[:, None])
        # `sums[k]` still lacks the photons `path[:k]`.
        sums, path = [State()], list[Photon]()
        for photons, term in [*horner_order(self.circuit, tuple(self.solver.noisy)), ((), -1)]:
            while tuple(path) != photons[: len(path)]:
                self._photon(sums.pop(), *path.pop(), onto=sums[-1])
            if term >= 0:
                sums += [State() for _ in photons[len(path) :]]
                path, own = list(photons), self._of(self.inputs, term)
                shape = len(self.T), 1, 1, 1
                sums[-1][0, 0, 0] = Node(own.value.reshape(shape), own.cotangent().reshape(shape))
        return sums[0]

    def ideal_photons(self) -> State:
        """Return the amplitudes of the photons that always interfere."""
        if self.circuit.embeddings:
            return self._embedded_photons()
        total = State()
        for photons, amplitude in self.circuit.inputs():
            counts = [0 if s in self.solver.noisy else n for s, n in enumerate(photons)]
            state: State = {(0, 0, 0): Node(np.full((len(self.T), 1, 1, 1), amplitude))}
            added = [0] * len(counts)
            for source in photon_order(tuple(counts)):
                state = self._photon(state, source, added[source])
                added[source] += 1
            if not self.circuit.superpositions:
                return state
            self._add(total, state, 1.0)
        return total

    def _distribution(self, state: State) -> State:
        result = State()
        for (heralded, _, measured), node in state.items():
            target = self.block(result, (heralded, 0, measured), float)
            target.value += (node.value.real**2 + node.value.imag**2).sum(axis=2, keepdims=True)

            def undo(node: Node = node, target: Node = target) -> None:
                node.cotangent()[...] += 2 * target.cotangent() * node.value

            self.trace.record(undo)
        return result

    def mix(self, state: State, depth: int) -> State:
        """Return the distribution once the imperfect sources from number `depth` on have fired."""
        if depth == len(self.solver.noisy) or not state:
            return self._distribution(state)
        source = self.solver.noisy[depth]
        own, result = self.solver.sources[source], State()
        p_interferes = own.p_emission * own.p_indistinguishable
        for k in range(own.photons + 1):  # k photons interfere. Horner's rule adds the others.
            if k:
                state = self._photon(state, source, k - 1) if p_interferes else {}
                result = self._add_bystander(result, source)
            branch = self.mix(state, depth + 1)
            for _ in range(k * own.dim):
                branch = self._add_second(branch, source)
            self._add(result, branch, comb(own.photons, k) * p_interferes**k)
        return result

    def _add_bystander(self, old: State, source: int) -> State:
        """Add a photon that does not interfere: it is distinguishable, lost or never emitted."""
        own = self.solver.sources[source]
        p_common = own.p_emission * own.p_indistinguishable
        new = self._add_distinguishable(old, source, own.p_emission * (1 - own.p_indistinguishable))
        if self.solver.source_loss:
            self._add(new, old, p_common, self._of(self.lost, source))
        if own.dim:
            new = self._add_second(new, source)
            self._add(new, old, 1 - own.p_emission)
        return new

    def _add_second(self, old: State, source: int) -> State:
        """Add the second photon that an emitted one may bring."""
        if not (probability := self.solver.sources[source].p_second_photon):
            return old
        new = self._add_distinguishable(old, source, probability)
        self._add(new, old, 1 - probability)
        return new

    def second_photons(self, result: State) -> State:
        """Return the distribution with the second photons of the sources that always emit."""
        for source, own in enumerate(self.solver.sources):
            for _ in range(own.photons if own.p_second_photon and not own.dim else 0):
                result = self._add_second(result, source)
        return result

    def reverse(self) -> np.ndarray:
        """Return the cotangent of T, once the last nodes have theirs."""
        self.trace.reverse()
        solver, T = self.solver, self.T
        if self.circuit.embeddings and solver.parameters_bar is not None:
            inputs_bar = self.inputs.cotangent()[..., 0].T
            solver.parameters_bar += input_vjp(self.circuit, solver.parameters, inputs_bar)

        def joined(*nodes: Node) -> np.ndarray:
            return np.concatenate([node.cotangent() for node in nodes], axis=2).transpose(1, 2, 0)

        seen_bar = joined(self.columns[0], self.columns[2])
        seen_bar += 2 * (joined(*self.probabilities) - joined(self.unseen)) * T[:, solver.seen]
        if solver.dilated:
            return embed(T, solver.seen, seen_bar + self.traced_out_vjp(joined(self.columns[1])))
        T_bar = embed(T, solver.seen, seen_bar) - 2 * joined(self.lost) * T
        T_bar[:, solver.traced_out] += joined(self.columns[1])
        return T_bar
