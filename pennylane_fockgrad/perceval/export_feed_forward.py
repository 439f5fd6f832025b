"""Writing a circuit with `fg.measure` as a Perceval experiment, with `FFCircuitProvider`s.

No component of Perceval's may span a mode that has been detected, so the measured modes come first,
in the order of their measurements. The steps from one measurement to the next then act on all the
later modes, as a circuit that is chosen by the readings of all the earlier ones.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from typing import TYPE_CHECKING

import numpy as np

from ..errors import LimitError, UnsupportedError
from ..extras import require
from ..lowering.branches import possible_readings
from ..model.arrays import FloatArray
from ..model.circuit import Circuit
from ..model.steps import LOSS, SOURCE
from .to_experiment import Exporter

if TYPE_CHECKING:
    import perceval as pcvl

#: The most combinations of readings that one provider may list.
_MAX_CONFIGURATIONS = 20_000


class FeedForwardExporter(Exporter):
    """Builds the exact Perceval experiments of a circuit with mid-circuit measurements."""

    def __init__(self, circuit: Circuit) -> None:
        super().__init__(circuit)
        assert circuit.feed_forward is not None
        self.feed_forward = circuit.feed_forward
        if any(circuit.steps[k].kind == SOURCE for k in self.feed_forward.guards):
            raise UnsupportedError(
                "A source under `qml.cond` cannot be carried over to Perceval, whose input is "
                "fixed. Emit its photons in every run, and switch them in with a conditional gate."
            )
        measured = self.feed_forward.modes
        self.modes = [*measured, *(mode for mode in self.modes if mode not in measured)]
        self.place = {mode: k for k, mode in enumerate(self.modes)}

    def _block(
        self, parameters: FloatArray, positions: Sequence[int], first: int
    ) -> "pcvl.Circuit | pcvl.Experiment":
        """Return the steps at `positions`, as a component on Perceval's modes from `first` on."""
        part, own = copy(self), set(self._steps)
        part._steps = [step for k in positions if (step := self.circuit.steps[k]) in own]
        part.place = {mode: k - first for mode, k in self.place.items()}
        part.n_modes = self.n_modes - first
        block = Exporter._optics(part, parameters, iter(part.angles(parameters)))
        return block if any(step.kind == LOSS for step in part._steps) else block.unitary_circuit()

    def _provider(
        self, parameters: FloatArray, positions: range, count: int
    ) -> "pcvl.FFCircuitProvider":
        """Return the steps at `positions`, as chosen by the first `count` readings."""
        guards, modes = self.feed_forward.guards, self.feed_forward.modes[:count]
        readings = possible_readings(self.circuit, self.feed_forward.measurements[:count])
        if len(readings) > _MAX_CONFIGURATIONS:
            raise LimitError(
                f"Perceval's feed-forward would have to list {len(readings)} combinations of "
                f"readings, and the limit is {_MAX_CONFIGURATIONS}. Measure fewer wires."
            )
        own = {guards[k] for k in positions if k in guards}
        holds = {guard: guard.values(modes, readings) != 0 for guard in own}
        always = np.ones(len(readings), bool)
        acts = np.transpose([holds[guards[k]] if k in guards else always for k in positions])
        rows, chosen, uses = np.unique(acts, axis=0, return_inverse=True, return_counts=True)
        blocks = [self._block(parameters, np.array(positions)[row].tolist(), count) for row in rows]
        default = int(uses.argmax())
        provider = require("perceval", "perceval").FFCircuitProvider(count, 0, blocks[default])
        for state, number in zip(readings.tolist(), chosen.ravel().tolist()):
            if number != default:
                provider.add_configuration(state, blocks[number])
        return provider

    def _optics(
        self, parameters: FloatArray, angles: Iterator["float | pcvl.Parameter"]
    ) -> "pcvl.Experiment":
        experiment = require("perceval", "perceval").Experiment(self.n_modes)
        edges = [0, *(each.position for each in self.feed_forward.measurements)]
        edges.append(len(self.circuit.steps))
        for count in range(min(len(edges) - 1, self.n_modes)):
            positions = range(edges[count], edges[count + 1])
            if any(k in self.feed_forward.guards for k in positions):
                for mode in self.modes[:count]:
                    self._add_detector(experiment, mode, self.circuit.detectors[mode])
                experiment.add(0, self._provider(parameters, positions, count))
            elif positions:
                experiment.add(count, self._block(parameters, positions, count))
        return experiment
