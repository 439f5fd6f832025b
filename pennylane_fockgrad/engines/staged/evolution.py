"""A sparse state carried from herald to herald, for long chains of heralded gates.

The state is renormalised at every stage, and the logarithm of the success probability is kept
apart. Runs that hold too few or too many photons for the conditions ahead are discarded at once.
"""

from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np

from ...model import basis
from ...model.arrays import FloatArray
from ...model.backend import RESOLUTION
from ...model.circuit import Circuit
from .. import transfer
from ..dilation import dilate
from .branches import joined
from .schedule import Emission, Stage, schedule
from .state import UNLIMITED, Likelihood, Passage, State, source_probabilities


class FinalState(NamedTuple):
    """The normalised state of the runs that may yet be kept. It is empty if there are none.

    With distinguishable photons, which can only be counted, just its diagonal has a meaning.
    """

    table: np.ndarray  # (patterns, 1, unheralded modes)
    vectors: np.ndarray  # (patterns, rank)
    log_success: float
    rarity: float = 1.0  # The least share of the state that a stage kept, apart from loss.


class Evolution:
    """Takes the state through the stages of one circuit, within `memory` bytes."""

    def __init__(self, circuit: Circuit, memory: float) -> None:
        self.circuit, self.memory = circuit.without_steps, memory
        self.stages = schedule(circuit)

    def run(self, parameters: FloatArray) -> FinalState:
        """Return the final state for one parameter vector."""
        state, rarity = State(self.memory), 1.0
        for members, terms in self.circuit.superpositions:
            if not members:  # The vacuum, with a phase.
                state.superpose([], terms)
        for stage in self.stages:
            for emission in stage.emissions:
                self._fire(state, emission, parameters)
            if len(state.branches) > 1 or any(emission.losses for emission in stage.emissions):
                state.keep(stage.before)
                state.normalise(resolution=0.0)  # Counting photons involves no cancellation.
            passage = self._passage(stage, parameters)
            state.apply(stage.modes, passage, self._likelihoods(stage))
            state.keep(stage.after)
            kept = state.normalise(RESOLUTION * passage.survival)
            rarity = min(rarity, kept / passage.survival)
            if not state.branches:
                empty = np.zeros((0, 1, len(self.circuit.output_modes)), np.int16)
                return FinalState(empty, np.zeros((0, 1), complex), 0.0)
            state.compress()
        return self._final(state)._replace(rarity=rarity)

    def _fire(self, state: State, emission: Emission, parameters: FloatArray) -> None:
        if emission.terms:
            state.superpose(emission.modes, emission.terms)
            return
        source = self.circuit.sources[emission.sources[0]].at(parameters)
        transmission = prod(parameters[index] for index in emission.losses)
        state.emit(emission.modes[0], source_probabilities(source, transmission))

    def _likelihoods(self, stage: Stage) -> list[Likelihood | None]:
        """Return how likely each herald is to be met, or None where the photon range settles it."""
        circuit = self.circuit
        return [
            None
            if mode in circuit.number_heralds
            else partial(circuit.detectors[mode].likelihood, circuit.herald_readings[mode])
            for mode in stage.heralds
        ]

    def _passage(self, stage: Stage, parameters: FloatArray) -> Passage:
        circuit, T = self.circuit, transfer.matrices(stage.program, parameters[None])
        matrix, width = T, len(stage.modes)
        if stage.rank:
            matrix = np.concatenate([T[:, :width], dilate(T, range(width), stage.rank)[0]], axis=1)
        # Distinguishable photons can only be counted, so they are counted as early as possible.
        counted = stage.finished if circuit.distinguishable else []
        ranges = [
            circuit.detectors[m].photon_range(circuit.herald_readings[m]) for m in stage.heralds
        ]
        least = [fewest for fewest, _ in ranges] + [0] * len(counted)
        caps = [int(min(most, UNLIMITED)) for _, most in ranges]
        for mode in counted:
            limits = (budget.most for budget in stage.after if mode in budget.modes)
            caps.append(int(min([UNLIMITED, *limits])))
        detected = [stage.modes.index(mode) for mode in (*stage.heralds, *counted)]
        return Passage(matrix, detected, np.array(least, np.int16), np.array(caps, np.int16))

    def _final(self, state: State) -> FinalState:
        unheralded = self.circuit.output_modes
        if not self.circuit.distinguishable:
            columns = state.columns(unheralded)
            table, vectors, _ = joined(state.branches, state.check)
            return FinalState(table[:, :, columns], vectors, state.log_success)
        seen, place = basis.distinct(np.concatenate([branch.seen for branch in state.branches]))
        weights = [(abs(branch.vectors) ** 2).sum(axis=0) for branch in state.branches]
        table = np.zeros((len(seen), 1, len(unheralded)), np.int16)
        table[:, 0, [unheralded.index(mode) for mode in state.detectors]] = seen
        roots = np.sqrt(np.bincount(place, np.concatenate(weights)))
        return FinalState(table, roots[:, None].astype(complex), state.log_success)
