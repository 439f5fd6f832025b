"""The circuits of one gradient by edge shifts, worked out once for the plan, tapes and devices.

A `Scheme` sends each parameter to an edge or to its gate shifts. Its circuits are numbered: the
probes at the sources, those at the detectors, and then the gate shifts.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from ...errors import FockgradError
from ...model.arrays import FloatArray, IntArray
from ...model.circuit import Circuit
from ...spectrum.frequencies import AmplitudeForm, AngleSpectrum, LossPolynomial, QualityPolynomial
from ..request import PlanRequest
from ..shift.stencil import Stencil, Stencils
from ..shots import spend_gradient_budget
from .choice import Cones, Offer, Pair, choose
from .generators import detector_generators, source_generators
from .geometry import Geometry, geometries, loss_classes, with_full_matrices
from .network import ProbeNetwork, probed_circuit
from .options import EDGES, Edge, EdgeOptions
from .pair_rules import DetectorRules, PairRule, PairRules, SourceRules

#: About the most weights that are held at once. A larger batch is weighed in slices.
_MAX_WEIGHTS = 2_000_000


class Probes:
    """The probes at one edge, and the parameters that they differentiate.

    Attributes:
        geometry: The edge.
        rules: The rule of each probed pair.
        indices: The parameter indices that they differentiate.
        network: The beamsplitters that apply them.
        n_circuits: The number of probes.
    """

    def __init__(
        self,
        circuit: Circuit,
        geometry: Geometry,
        rules: Mapping[Pair, PairRule],
        indices: Sequence[int],
    ) -> None:
        self._circuit, self.geometry, self.rules, self.indices = circuit, geometry, rules, indices
        self.network = ProbeNetwork(list(rules))
        self.n_circuits = sum(len(rule.angles) for rule in rules.values())

    def settings(self) -> Iterator[FloatArray]:
        """Yield the network's angles for each probe, with shape (beamsplitters, 2)."""
        for pair, rule in self.rules.items():
            yield from self.network.settings(pair, rule.angles, rule.phases)

    def weights(self, parameters: FloatArray) -> FloatArray:
        """Return each probe's weight in each derivative, with shape (batch, indices, probes).

        That is the chain rule df/dp = sum over the pairs i < j of Re(H[j, i] z_ij).
        """
        if self.geometry.edge == "source":
            generators = source_generators(self._circuit, parameters, self.indices)
        else:
            dark = self.geometry.dark
            generators = detector_generators(self._circuit, parameters, self.indices, dark)
        first, second = np.array(list(self.rules)).T
        of_pairs = [rule.weights for rule in self.rules.values()]
        entries = np.repeat(generators.entries(second, first), list(map(len, of_pairs)), axis=2)
        return (entries * np.concatenate(of_pairs)).real

    def sliced_weights(self, parameters: FloatArray) -> Iterator[tuple[slice, FloatArray]]:
        """Yield slices of the batch that fit in memory, each with its `weights`."""
        size = max(_MAX_WEIGHTS // (len(self.indices) * self.n_circuits), 1)
        for start in range(0, len(parameters), size):
            samples = slice(start, start + size)
            yield samples, self.weights(parameters[samples])


def _offer(cones: Sequence[Cones], rules: PairRules) -> Offer:
    """Return the offer of an edge to groups of parameters with these cones."""
    pairs: set[Pair] = set()
    seen: list[int] = []
    for cone in sorted({c for each in cones for c in each or ()}, key=int.bit_count, reverse=True):
        if all(cone & ~larger for larger in seen):
            seen.append(cone)
            modes = [mode for mode in range(cone.bit_length()) if cone >> mode & 1]
            active = {mode for mode in modes if rules.active >> mode & 1}
            pairs.update(pair for pair in combinations(modes, 2) if not active.isdisjoint(pair))
    prices = {pair: price for pair in sorted(pairs) if (price := len(rules.rule(*pair).angles))}
    return Offer(tuple(cones), tuple(prices), tuple(prices.values()))


class Scheme:
    """Which circuits one gradient runs, and how they are weighed.

    Args:
        request: The circuit, and what is trainable in it.
        parameters: The parameter vectors, of shape (batch, n_parameters).
        options: The user's options.
        within: The only parameter indices that are needed, if not all.

    Attributes:
        request: The same, but with no zeros assumed in a trainable matrix.
        indices: The parameter indices to differentiate, in the order of the plan. A matrix goes by
            its first index.
        probes: The probes of each edge that has any.
        stencils: The gate shifts of each parameter that has any, by parameter index.
        probed: For each parameter that an edge differentiates, that edge and its number of pairs.
            With no pairs, its derivative is 0.
    """

    def __init__(
        self,
        request: PlanRequest,
        parameters: FloatArray,
        options: EdgeOptions,
        within: Collection[int] | None = None,
    ) -> None:
        self._parameters, self._options = parameters, options
        self._matrices = {p.start: p for p in request.trainable if p.kind == "matrix"}
        self._classes = loss_classes(request, parameters)
        if self._matrices:
            full = with_full_matrices(request.circuit, self._matrices, self._classes)
            request = replace(request, circuit=full)
        self.request = request
        self.indices = [
            index
            for index in request.select(options.argnum).indices
            if within is None or any(entry in within for entry in self._entries(index))
        ]
        scalars = set(self.indices).difference(self._matrices)
        gates = Stencils(request, parameters, options, within=scalars)
        self._spectra = gates.spectra
        self._geometries = geometries(request.circuit, self._classes)
        self._rules: dict[Edge, PairRules] = {
            "source": SourceRules(request, self._geometries["source"]),
            "detector": DetectorRules(request, self._geometries["detector"]),
        }
        stencils = {
            i: each for i, each in zip(gates.indices, gates.derivatives()) if each.n_circuits
        }
        self.probed: dict[int, tuple[Edge, int]] = {}
        self.probes = self._choose(stencils)
        self.stencils = {i: each for i, each in stencils.items() if i not in self.probed}
        for index in self.indices:
            if index in self._matrices and index not in self.probed:
                raise FockgradError(
                    f"{self._matrices[index].gate}: `U` is trainable, but has no gate shifts, and "
                    f"{self.fallback_reason(index)}. Train the angles from `fg.mesh_weights(U)`, "
                    "or use `diff_method='adjoint'`."
                )

    def _entries(self, index: int) -> Sequence[int]:
        """Return the parameter indices that one of `indices` stands for."""
        return self._matrices[index].indices if index in self._matrices else (index,)

    def _obstacle(self, edge: Edge, index: int) -> str | None:
        geometry, coherent = self._geometries[edge], self._rules[edge].coherent
        if any(cone & coherent for cone in geometry.cones.get(index, ())):
            return "the observable is not diagonal"
        return geometry.obstacle(index)

    def _choose(self, stencils: Mapping[int, Stencil]) -> list[Probes]:
        """Fill `probed` and return the probes, given the gate shifts that they compete with."""
        edges, groups = self._options.edges, defaultdict(list)
        for index in self.indices:
            is_angle = isinstance(self._spectra.get(index), AngleSpectrum)
            if index in self._matrices or (index in stencils and is_angle):
                cones = tuple(
                    None
                    if self._obstacle(edge, index)
                    else frozenset(self._geometries[edge].cones.get(index, ()))
                    for edge in edges
                )
                groups[cones].append(index)
        if not groups:
            return []
        costs = tuple(
            sum(stencils[index].n_circuits for index in group)
            if edges == EDGES and self._matrices.keys().isdisjoint(group)
            else None
            for group in groups.values()
        )
        offers = (_offer(cones, self._rules[edge]) for edge, cones in zip(edges, zip(*groups)))
        choice = choose(tuple(offers), costs)
        for group, taken, n_pairs in zip(groups.values(), choice.offers, choice.n_pairs):
            if taken is not None:
                self.probed.update(dict.fromkeys(group, (edges[taken], n_pairs)))
        return [self._probes(edge, pairs) for edge, pairs in zip(edges, choice.pairs) if pairs]

    def _probes(self, edge: Edge, pairs: Sequence[Pair]) -> Probes:
        served = [index for index, (taken, count) in self.probed.items() if taken == edge and count]
        return Probes(
            self.request.circuit,
            self._geometries[edge],
            {pair: self._rules[edge].rule(*pair) for pair in pairs},
            [entry for index in served for entry in self._entries(index)],
        )

    def fallback_reason(self, index: int) -> str:
        """Return why no edge differentiates the parameter at `index`, in words."""
        if isinstance(self._spectra.get(index), QualityPolynomial):
            return "no probe changes a source"
        if isinstance(self._spectra.get(index), LossPolynomial):
            return "no probe moves a transmission"
        if isinstance(self._spectra.get(index), AmplitudeForm):
            return "no probe moves an amplitude"
        reasons = {
            edge: self._obstacle(edge, index) or "probes would take no fewer circuits"
            for edge in self._options.edges
        }
        if len(reasons) > len(set(reasons.values())):
            return f"at both edges {reasons['source']}"
        return " and ".join(f"at the {edge} edge {reason}" for edge, reason in reasons.items())

    @property
    def n_circuits(self) -> int:
        """The number of all its circuits, for one sample."""
        return sum(each.n_circuits for each in self.probes) + sum(
            each.n_circuits for each in self.stencils.values()
        )

    def circuit(self) -> Circuit:
        """Return the one circuit that runs them all. The networks' angles end its parameters."""
        networks = {each.geometry.edge: tuple(each.network.beamsplitters) for each in self.probes}
        at_edges = (networks.get(edge, ()) for edge in EDGES)
        return probed_circuit(self.request.circuit, self._classes, *at_edges)

    def sizes(self) -> FloatArray:
        """Return the 2-norm of each circuit's weights, with shape (batch, circuits).

        Shots in that proportion give the least summed variance. They are all 1 under
        `allocation="uniform"`, and where `jax.jit` has no numbers yet.
        """
        batch = len(self._parameters)
        if self._options.allocation == "uniform" or not self.n_circuits:
            return np.ones((batch, self.n_circuits))
        parts = [
            np.vstack([np.linalg.norm(w, axis=1) for _, w in each.sliced_weights(self._parameters)])
            for each in self.probes
        ]
        for stencil in self.stencils.values():
            parts.append(np.broadcast_to(abs(stencil.weights[:, 0]), (batch, stencil.n_circuits)))
        return np.nan_to_num(np.hstack(parts), nan=1.0)

    def shots(self, *, shared: bool = False) -> IntArray | None:
        """Return the shots, of shape (batch, circuits, shot entries), or None for exact results.

        Without `shots_per_gradient`, the budget is the circuit's own shots for each circuit.

        Args:
            shared: Whether all samples must get the same shots. The first axis then has length 1.
        """
        shots = self.request.shots
        budgets = self._options.shots_per_gradient or [self.n_circuits * each for each in shots]
        if not budgets:
            return None
        sizes = self.sizes()
        sizes = np.linalg.norm(sizes, axis=0, keepdims=True) if shared else sizes
        return spend_gradient_budget(sizes, budgets, shots)
