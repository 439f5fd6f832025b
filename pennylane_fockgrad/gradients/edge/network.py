"""The beamsplitters that apply any probe of a gradient, so that all its circuits are one circuit.

The modes that probes join stand in a row. One sweep of beamsplitters runs down that row, and a
second one back. To probe a pair, the first sweep swaps the lower mode along until it is beside the
higher one, and applies the probe there. The second sweep swaps it home. So k modes take 2k - 3
beamsplitters, whose angles alone say which probe acts. With all angles at 0, none does.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ...model.arrays import FloatArray
from ...model.circuit import Circuit, Parameter
from ...model.steps import Step
from ...ops.gates import beamsplitter_steps
from .choice import Pair
from .geometry import LossClasses, geometries, in_branches, with_steps


class ProbeNetwork:
    """The beamsplitters that can apply the probe of each of some pairs.

    Attributes:
        beamsplitters: The two modes of each, in the order in which light meets them.
    """

    def __init__(self, pairs: Sequence[Pair]) -> None:
        rows = DisjointSet(sorted({mode for pair in pairs for mode in pair}))
        for pair in pairs:
            rows.merge(*pair)
        self.beamsplitters: list[Pair] = []
        self._down: dict[int, int] = {}  # Where each mode meets the next, in the first sweep.
        self._back: dict[int, int] = {}  # The beamsplitter that undoes each one of that sweep.
        for row in sorted(map(sorted, rows.subsets())):
            start, sweep = len(self.beamsplitters), list(pairwise(row))
            self.beamsplitters += sweep + sweep[-2::-1]
            self._down.update((mode, start + k) for k, mode in enumerate(row))
            last = len(self.beamsplitters) - 1
            self._back.update((start + k, last - k) for k in range(len(sweep) - 1))

    def settings(self, pair: Pair, angles: FloatArray, phases: FloatArray) -> FloatArray:
        """Return each beamsplitter's theta and phi for some probes: (probes, beamsplitters, 2)."""
        settings = np.zeros((len(angles), len(self.beamsplitters), 2))
        *swaps, probe = range(self._down[pair[0]], self._down[pair[1]])
        settings[:, swaps, 0] = np.pi / 2
        settings[:, [self._back[k] for k in swaps], 0] = -np.pi / 2
        settings[:, probe, 0], settings[:, probe, 1] = angles, phases + np.pi / 2
        return settings


@lru_cache(maxsize=32)
def probed_circuit(
    circuit: Circuit,
    classes: LossClasses,
    at_sources: tuple[Pair, ...],
    at_detectors: tuple[Pair, ...],
) -> Circuit:
    """Return `circuit` with these beamsplitters at its edges. Their angles follow its parameters.

    It is cached, since engines and jobs know a circuit by its identity.
    """
    if not (at_sources or at_detectors):
        return circuit
    geometry, start = geometries(circuit, classes), circuit.n_parameters
    before = geometry["source"].outside if at_sources else set()
    after = geometry["detector"].outside - before if at_detectors else set()

    def network(beamsplitters: Sequence[Pair], first: int) -> list[Step]:
        return [
            step
            for k, modes in enumerate(beamsplitters, first)
            for step in beamsplitter_steps(*modes, start + 2 * k)
        ]

    shape = len(at_sources) + len(at_detectors), 2
    angles = Parameter("Probe", -1, "angles", shape, start, "angle")

    def probed(own: Circuit) -> Circuit:
        steps = [
            *(own.steps[k] for k in sorted(before)),
            *network(at_sources, 0),
            *(step for k, step in enumerate(own.steps) if k not in before and k not in after),
            *network(at_detectors, len(at_sources)),
            *(own.steps[k] for k in sorted(after)),
        ]
        return with_steps(replace(own, parameters=(*own.parameters, angles)), steps, classes)

    # Branches have only source probes, and share all the steps that those pass.
    return in_branches(circuit, probed) if circuit.feed_forward else probed(circuit)
