"""Writing a lowered circuit as a Perceval experiment, step by step."""

from collections.abc import Callable, Sequence
from itertools import product
from math import acos, pi, prod, sqrt
from typing import Any

import numpy as np

from ..errors import UnsupportedError
from ..extras import require
from ..lowering.lower import lower
from ..lowering.parameters import parameter_vectors
from ..lowering.record import check_qnode, record
from ..model.circuit import Circuit
from ..model.conditions import Condition, TotalCondition
from ..model.detectors import ClickDetector, Detector
from ..model.steps import COUPLER, LOSS, MATRIX, PHASE, SOURCE, Step


def _source_noise(circuit: Circuit) -> dict[str, float]:
    """The arguments of the one `NoiseModel` that describes every source."""
    kinds = {(source.indistinguishability, source.g2) for source in circuit.sources}
    found = [{"indistinguishability": visibility, "g2": g2} for visibility, g2 in sorted(kinds)]
    if circuit.superpositions and circuit.distinguishable:
        raise UnsupportedError(
            "A FockSuperposition beside a FockState with `indistinguishability` or `g2` cannot be "
            "carried over to Perceval, whose source makes Fock states only. Use 'fockgrad.fock'."
        )
    if len(found) > 1:
        listed = " and ".join(str({k: round(v, 12) for k, v in kind.items()}) for kind in found)
        raise UnsupportedError(
            f"Sources that differ, {listed}, cannot be carried over to Perceval, whose NoiseModel "
            "holds for all photons. Give every FockState the same `indistinguishability` and `g2`."
        )
    return found[0] if circuit.distinguishable else {}


def _detector(detector: Detector) -> Any:
    """Return Perceval's model of a detector that does not resolve photon number."""
    if isinstance(detector, ClickDetector):
        return require("perceval", "perceval").Detector.threshold()
    raise UnsupportedError(
        f"A {detector.name} cannot be carried over to Perceval. Use 'fockgrad.fock'."
    )


def _add(target: Any, modes: Sequence[int], component: Any) -> None:
    """Add `component` on any `modes`. Perceval's components sit on neighbours, in order."""
    first = min(modes)
    places = [mode - first for mode in modes]
    places += [k for k in range(max(places)) if k not in places]
    if places == sorted(places):
        target.add(first, component)
        return
    permutation = require("perceval", "perceval").PERM
    target.add(first, permutation(np.argsort(places).tolist()))
    target.add(first, component).add(first, permutation(places))


class Exporter:
    """Builds the Perceval experiments of one circuit.

    Perceval's mode k is the circuit's mode `modes[k]`: the wires in order, each with all its lives.
    """

    def __init__(self, circuit: Circuit) -> None:
        self.circuit, self.source_noise = circuit, _source_noise(circuit)
        wires = circuit.wires
        self.modes = sorted(range(len(wires)), key=lambda mode: wires.index(wires[mode]))
        self.place = {mode: k for k, mode in enumerate(self.modes)}
        # Perceval's source model, and so its transmittance, does not apply to a state vector.
        self.lossy_source = circuit.loss_model == "uniform" and not circuit.superpositions
        self.channels = [s for s in circuit.steps if s.kind == LOSS and not self.lossy_source]

    def transmittance(self, row: np.ndarray) -> float:
        """The share of the light that survives, where that is the same on every path."""
        if not self.lossy_source:
            return 1.0
        power: dict[int, float] = {}  # Of each mode that carries light.
        for step in self.circuit.steps:
            if step.kind == SOURCE:
                power[step.modes[0]] = 1.0
            elif step.kind == LOSS and step.modes[0] in power:
                power[step.modes[0]] *= float(row[step.parameter_index])
            elif step.kind in (COUPLER, MATRIX):
                before = [power.pop(mode, None) for mode in step.modes]
                for mode, feeds in zip(step.modes, step.feeds or [(0, 1)] * 2):
                    if lit := [p for k in feeds if (p := before[k]) is not None]:
                        power[mode] = lit[0]
        return next(iter(power.values()), 1.0)

    def _input(self, size: int) -> Any:
        pcvl, sources = require("perceval", "perceval"), self.circuit.sources

        def state(changed: dict[int, int]) -> Any:
            counts = [0] * size
            for k, source in enumerate(sources):
                counts[self.place[source.mode]] = changed.get(k, source.photons)
            return pcvl.FockState(counts)

        if not (groups := self.circuit.superpositions):
            return state({})
        vector = pcvl.StateVector()
        for choice in product(*(terms for _, terms in groups)):
            counts = {k: n for (ks, _), (ns, _) in zip(groups, choice) for k, n in zip(ks, ns)}
            vector += pcvl.StateVector(state(counts)) * prod(value for _, value in choice)
        return vector

    @staticmethod
    def _unitary(step: Step, row: np.ndarray) -> Any:
        pcvl = require("perceval", "perceval")
        if step.kind == PHASE:
            return pcvl.PS(step.angle(row) % (2 * pi))
        if step.kind == COUPLER:
            return pcvl.BS.Rx(step.scale * pi / 2)
        return pcvl.Unitary(step.unitary(row))

    def _optics(self, row: np.ndarray, unitary: bool) -> Any:
        pcvl, spare = require("perceval", "perceval"), len(self.modes)
        size = spare + len(self.channels) * unitary
        experiment, block = pcvl.Experiment(size), pcvl.Circuit(size)
        for step in self.circuit.steps:
            modes = [self.place[mode] for mode in step.modes]
            if step.kind in (PHASE, COUPLER, MATRIX):
                _add(block, modes, self._unitary(step, row))
            elif step.kind == LOSS and self.channels and unitary:
                _add(block, [*modes, spare], pcvl.BS.Ry(2 * acos(sqrt(row[step.parameter_index]))))
                spare += 1
            elif step.kind == LOSS and self.channels:
                if block.ncomponents():
                    experiment.add(0, block)
                    block = pcvl.Circuit(size)
                experiment.add(modes[0], pcvl.LC(1 - float(row[step.parameter_index])))
        return experiment.add(0, block) if block.ncomponents() else experiment

    def bare(self, row: np.ndarray, *, unitary: bool = False) -> Any:
        """The experiment at the parameters `row`, keeping every run: no condition, no filter.

        With `unitary`, each loss channel is a beamsplitter to a further mode, after the others.
        """
        pcvl, experiment = require("perceval", "perceval"), self._optics(row, unitary)
        for mode in self.circuit.unresolved:
            experiment.add(self.place[mode], _detector(self.circuit.detectors[mode]))
        if self.source_noise or self.lossy_source:
            transmittance = self.transmittance(row)
            experiment.noise = pcvl.NoiseModel(transmittance=transmittance, **self.source_noise)
        experiment.with_input(self._input(experiment.circuit_size))
        experiment.min_detected_photons_filter(0)
        return experiment

    def conditioned(self, row: np.ndarray) -> Any:
        """The experiment with its heralds and post-selection."""
        pcvl, experiment = require("perceval", "perceval"), self.bare(row)
        for mode, reading in self.circuit.herald_readings.items():
            experiment.add_herald(self.place[mode], reading, location=pcvl.PortLocation.OUTPUT)
        if selections := self.circuit.post_selections:
            experiment.set_postselection(" & ".join(map(self._expression, selections)))
        return experiment

    def _expression(self, selection: Condition) -> str:
        """Return a post-selection in Perceval's syntax."""
        if isinstance(selection, TotalCondition):
            return f"{sorted(self.place[mode] for mode in selection.modes)} == {selection.total}"
        raise UnsupportedError(
            f"The post-selection of {selection.describe(self.circuit.wires)} cannot be carried "
            "over to Perceval. Leave it out, and apply it to Perceval's results."
        )


def to_perceval(qnode: Any) -> Callable[..., Any]:
    """Return a function of the QNode's arguments that gives its circuit as a Perceval `Experiment`.

    The experiment holds the input, noise, components, detectors, heralds and post-selection, with
    numbers for all parameters and a photon filter of 0. Its modes are the device's wires in order;
    a wire that is refilled after a herald takes one mode for each use. A batch gives a list.
    """
    qnode = check_qnode("to_perceval", qnode)

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        lowered = lower(record(qnode, args, kwargs), qnode.device.wires)
        exporter = Exporter(lowered.circuit)
        rows = parameter_vectors(lowered.circuit, lowered.values, lowered.batch)
        experiments = [exporter.conditioned(row) for row in rows]
        return experiments if lowered.batch else experiments[0]

    return wrapper
