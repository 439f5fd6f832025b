"""Writing a circuit as a Perceval experiment, step by step.

Gates arrive as the phases, couplers and matrices that they are made of. Loss has three forms in
Perceval: the source's transmittance, a loss channel, or a beamsplitter to a spare mode. Which one
is used depends on the circuit, and on what is going to run it.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property
from math import acos, pi, prod, sqrt
from typing import TYPE_CHECKING, Literal

import numpy as np
import pennylane as qml

from ..extras import require
from ..lowering.lower import lower
from ..lowering.parameters import parameter_vectors
from ..lowering.record import check_qnode, record
from ..model.arrays import FloatArray
from ..model.circuit import Circuit
from ..model.detectors import Detector
from ..model.samples import by_input
from ..model.steps import COUPLER, LOSS, MATRIX, PHASE, SOURCE, Step
from ..ops.bases import unrotated
from .conditions import export_post_selections
from .detectors import efficiency_of, export_detector, is_modelled, without_noise
from .source_export import SourceExport

if TYPE_CHECKING:
    import perceval as pcvl

#: What runs an experiment. Samplers take no loss channel, and hardware takes no noise.
Target = Literal["exact", "sampler", "hardware"]


def _add(target: "pcvl.Circuit", modes: Sequence[int], component: "pcvl.ACircuit") -> None:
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

    Args:
        circuit: The circuit.
        target: What will run them.
        tap_sources: Whether uniform loss becomes a beamsplitter behind each source, which can be
            symbolic, and not the transmittance, which cannot.

    Attributes:
        modes: The circuit's mode for each of Perceval's: the wires in order, each with all its
            lives. Any spare modes follow them.
        lossy_source: Whether the loss is the source's transmittance.
        taps: The steps at which light leaves through a loss channel or to a spare mode.
        modelled: The modes on which a simulator counts photons, whose detectors are applied here.
    """

    def __init__(
        self, circuit: Circuit, target: Target = "exact", *, tap_sources: bool = False
    ) -> None:
        self.circuit, self.target, self._inputs = circuit, target, SourceExport(circuit)
        wires = circuit.wires
        self.modes = sorted(range(len(wires)), key=lambda mode: wires.index(wires[mode]))
        self.place = {mode: k for k, mode in enumerate(self.modes)}
        # Perceval's source model, and so its transmittance, does not apply to a state vector.
        self.uniform = circuit.loss_model == "uniform" and not self._inputs.bypasses_source
        self.lossy_source = self.uniform and not tap_sources
        lossless = self.lossy_source or circuit.loss_model == "none"
        tapped = None if lossless else SOURCE if self.uniform else LOSS
        self._steps = [  # Those that become components.
            step
            for step in circuit.steps
            if step.kind in (PHASE, COUPLER, MATRIX, tapped)
            and (step.kind != SOURCE or circuit.photons[step.ordinal])
        ]
        self.taps = [step for step in self._steps if step.kind == tapped]
        self.n_modes = len(self.modes) + len(self.taps) * (target != "exact")
        simulated = self.modes if target != "hardware" else []
        self.modelled = [mode for mode in simulated if is_modelled(circuit.detectors[mode])]

    def transmittance(self, parameters: FloatArray) -> float:
        """Return the share of the light that survives if that is the same on every path, or 1."""
        if not self.uniform:
            return 1.0
        power: dict[int, float] = {}  # Of each mode that carries light.
        for step in self.circuit.steps:
            if step.kind == SOURCE:
                power[step.modes[0]] = 1.0
            elif step.kind == LOSS and step.modes[0] in power:
                power[step.modes[0]] *= float(parameters[step.parameter_index])
            elif step.kind in (COUPLER, MATRIX):
                before = [power.pop(mode, None) for mode in step.modes]
                for mode, feeds in zip(step.modes, step.feeds or [(0, 1)] * 2):
                    if lit := [p for k in feeds if (p := before[k]) is not None]:
                        power[mode] = lit[0]
        return next(iter(power.values()), 1.0)

    def nonempty(self, parameters: FloatArray) -> float:
        """Return the probability that a photon ends on any of Perceval's modes, spare or not."""
        kept = self.transmittance(parameters) if self.lossy_source else 1.0
        if self.target == "hardware" and self.circuit.lit:  # Its detectors all lose alike.
            kept *= efficiency_of(self.circuit.detectors[min(self.circuit.lit)])
        return 1 - prod(
            (1 - s.p_emission + s.p_emission * (1 - kept) * (1 - kept * s.p_second_photon))
            ** s.photons
            for s in self.circuit.sources_at(parameters)
        )

    def noise(self, parameters: FloatArray) -> dict[str, float]:
        """Return the arguments of the experiment's `NoiseModel`, or nothing if it has none.

        A sampler always gets one, which replaces any noise that its platform has by default. On
        hardware the circuit's noise describes the machine, and is no setting to send.
        """
        source_noise = self._inputs.noise(parameters)
        noisy = source_noise or self.lossy_source
        if self.target == "hardware" or (self.target == "exact" and not noisy):
            return {}
        transmittance = self.transmittance(parameters) if self.lossy_source else 1.0
        return {"transmittance": transmittance, **source_noise}

    def input_state(
        self, parameters: FloatArray | None = None
    ) -> "pcvl.FockState | pcvl.StateVector":
        """Return the state that ideal sources emit. An embedding needs the `parameters`."""
        pcvl, sources = require("perceval", "perceval"), self.circuit.sources

        def state(photons: Sequence[int]) -> object:
            counts = [0] * self.n_modes
            for source, count in zip(sources, photons):
                counts[self.place[source.mode]] = count
            return pcvl.FockState(counts)

        if self._inputs.tagged:
            return self._inputs.tagged_state(self.place, self.n_modes)
        if not self.circuit.superpositions:
            return state(self.circuit.photons)
        vector = pcvl.StateVector()
        for photons, amplitude in self.circuit.inputs(parameters):
            if amplitude:
                vector += pcvl.StateVector(state(photons)) * amplitude
        return vector

    def _transmission(self, step: Step, parameters: FloatArray) -> float:
        if step.kind == SOURCE:
            return self.transmittance(parameters)
        return float(parameters[step.parameter_index])

    def angles(self, parameters: FloatArray) -> list[float]:
        """Return the angle of each phase and each tap, in order and within Perceval's ranges."""
        return [
            step.angle(parameters) % (2 * pi)
            if step.kind == PHASE
            else 2 * acos(sqrt(self._transmission(step, parameters)))
            for step in self._steps
            if step.kind not in (COUPLER, MATRIX)
        ]

    @cached_property
    def _layout(self) -> str:
        """The fixed part of `setup`. It is a string, whose hash is computed only once."""
        components = [
            (
                step.kind,
                [self.place[mode] for mode in step.modes],
                step.kind == COUPLER and step.scale,
            )
            for step in self._steps
        ]
        return repr((self.n_modes, components, [self.circuit.detectors[m] for m in self.modes]))

    def setup(self, parameters: FloatArray) -> Hashable:
        """Return a key that is equal for experiments that differ only in angles and input."""
        matrices = (s.unitary(parameters).tobytes() for s in self._steps if s.kind == MATRIX)
        return self._layout, tuple(self.noise(parameters).items()), *matrices

    def _optics(
        self, parameters: FloatArray, angles: Iterator["float | pcvl.Parameter"]
    ) -> "pcvl.Experiment":
        pcvl, spare = require("perceval", "perceval"), len(self.modes)
        experiment, block = pcvl.Experiment(self.n_modes), pcvl.Circuit(self.n_modes)
        for step in self._steps:
            modes = [self.place[mode] for mode in step.modes]
            if step.kind == COUPLER:
                _add(block, modes, pcvl.BS.Rx(step.scale * pi / 2))
            elif step.kind == MATRIX:
                _add(block, modes, pcvl.Unitary(step.unitary(parameters)))
            elif step.kind == PHASE:
                _add(block, modes, pcvl.PS(next(angles)))
            elif self.target != "exact":
                _add(block, [*modes, spare], pcvl.BS.Ry(next(angles)))
                spare += 1
            else:
                next(angles)  # A loss channel takes the transmission itself.
                if block.ncomponents():
                    experiment.add(0, block)
                    block = pcvl.Circuit(self.n_modes)
                experiment.add(modes[0], pcvl.LC(1 - self._transmission(step, parameters)))
        return experiment.add(0, block) if block.ncomponents() else experiment

    def _add_detector(self, experiment: "pcvl.Experiment", mode: int, detector: Detector) -> None:
        if experiment.detectors[self.place[mode]] is None:  # Feed-forward has placed its own.
            experiment.add(self.place[mode], export_detector(detector))

    def bare(
        self, parameters: FloatArray, angles: Sequence["float | pcvl.Parameter"] | None = None
    ) -> "pcvl.Experiment":
        """Return the experiment that keeps every run: it has no condition and no photon filter.

        Args:
            parameters: One parameter vector.
            angles: Numbers or symbols to use in place of `self.angles(parameters)`.
        """
        pcvl = require("perceval", "perceval")
        experiment = self._optics(parameters, iter(angles or self.angles(parameters)))
        for mode in self.circuit.unresolved.difference(self.modelled):
            if not (detector := without_noise(self.circuit.detectors[mode])).resolves_number:
                self._add_detector(experiment, mode, detector)
        if noise := self.noise(parameters):
            experiment.noise = pcvl.NoiseModel(**noise)
        experiment.with_input(self.input_state(parameters))
        experiment.min_detected_photons_filter(0)
        return experiment

    def conditioned(self, parameters: FloatArray) -> "pcvl.Experiment":
        """Return the experiment with all its detectors, heralds and post-selections."""
        pcvl, experiment = require("perceval", "perceval"), self.bare(parameters)
        for mode in self.modelled:
            self._add_detector(experiment, mode, self.circuit.detectors[mode])
        for mode, reading in self.circuit.herald_readings.items():
            experiment.add_herald(self.place[mode], reading, location=pcvl.PortLocation.OUTPUT)
        if self.circuit.post_selections:
            experiment.set_postselection(export_post_selections(self.circuit, self.place))
        return experiment


def to_perceval(qnode: qml.QNode) -> Callable[..., "pcvl.Experiment | list[pcvl.Experiment]"]:
    """Export the circuit of a QNode as a Perceval `Experiment`. Nothing is run.

    The experiment holds the input, noise, components, detectors, heralds and post-selection, with
    numbers for all parameters and a photon filter of 0. Its modes are the device's wires in order;
    a wire that is refilled after a herald takes one mode for each use. The modes that `fg.measure`
    reads come before all the others, in the order of their measurements.

    Args:
        qnode: The QNode. Its measurements are left out.

    Returns:
        A function of the QNode's arguments that gives the experiment, or a list of them for a
        batch.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=2))
        ... def circuit(theta):
        ...     fg.FockState([1, 1], wires=[0, 1])
        ...     fg.Beamsplitter(theta, 0.0, wires=[0, 1])
        ...     return qml.probs()
        >>> experiment = fg.to_perceval(circuit)(0.3)
        >>> print(experiment.input_state)
        |1,1>
        >>> np.allclose(experiment.unitary_circuit().compute_unitary(), fg.unitary(circuit)(0.3))
        True
    """
    from .export_feed_forward import FeedForwardExporter  # It extends this module's class.

    qnode = check_qnode("to_perceval", qnode)

    def wrapper(*args: object, **kwargs: object) -> "pcvl.Experiment | list[pcvl.Experiment]":
        lowered = lower(unrotated(record(qnode, args, kwargs)), qnode.device.wires)
        kind = FeedForwardExporter if lowered.circuit.feed_forward else Exporter
        vectors = parameter_vectors(lowered.circuit, lowered.values, lowered.batch)
        exporters: dict[int, Exporter] = {}
        for circuit, rows in by_input(lowered.circuit, vectors):
            exporters |= dict.fromkeys(rows.tolist(), kind(circuit))
        experiments = [exporters[k].conditioned(vector) for k, vector in enumerate(vectors)]
        return experiments if lowered.batch else experiments[0]

    return wrapper
