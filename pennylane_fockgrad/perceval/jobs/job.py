"""Packing circuits into as few jobs as a platform allows, and reading a job's reply.

A job is one symbolic Perceval experiment with a list of *iterations*. An iteration gives the
experiment's angles, its input and a number of shots. So all the shifted circuits of a gradient fit
into one job. A matrix or a noise model cannot be symbolic, so each one takes a job of its own.
"""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import isfinite, prod
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...extras import require
from ...model.arrays import BoolArray, FloatArray, IntArray, Pattern
from ..to_experiment import Exporter

if TYPE_CHECKING:
    import perceval as pcvl

#: A job's digest sees numbers to this many decimals, so that rounding errors do not change it.
_DECIMALS = 9


class Counts(NamedTuple):
    """What the detectors showed for one circuit.

    Attributes:
        readings: One row for each distinct outcome, in lexicographic order.
        counts: How often each occurred.
        performance: The platform's estimate of the share of attempts that it saw, if it gave one.
    """

    readings: IntArray
    counts: IntArray
    performance: float | None = None

    @classmethod
    def of(cls, seen: Mapping[Pattern, int], n_modes: int, performance: float | None) -> "Counts":
        """Return the counts in `seen`, in an order that does not depend on the platform's."""
        outcomes = sorted(outcome for outcome, count in seen.items() if count)
        readings = np.array(outcomes, np.int16).reshape(len(outcomes), n_modes)
        return cls(readings, np.array([seen[o] for o in outcomes], np.int64), performance)

    @property
    def total(self) -> int:
        """The number of runs."""
        return int(self.counts.sum())

    def only(self, outcomes: BoolArray) -> "Counts":
        """Return the runs that gave the chosen `outcomes`."""
        return Counts(self.readings[outcomes], self.counts[outcomes], self.performance)

    def joined(self, other: "Counts") -> "Counts":
        """Return the runs of both, with the performance of the first."""
        seen: Counter[Pattern] = Counter()
        for each in (self, other):
            seen.update(dict(zip(map(tuple, each.readings.tolist()), each.counts.tolist())))
        return Counts.of(seen, self.readings.shape[1], self.performance)


class Iteration(NamedTuple):
    """The circuit of `exporter` at one parameter vector, and the shots to take of it."""

    exporter: Exporter
    parameters: FloatArray
    shots: int


class BadReply(Exception):
    """A job finished, but its reply is of no use. The message completes "The job ..."."""


def _performance(entry: Mapping[str, Any]) -> float | None:
    """Return `global_perf`, which older platforms give as two factors."""
    names = ["global_perf"] if "global_perf" in entry else ["physical_perf", "logical_perf"]
    value = prod(float(entry[n]) if isinstance(entry.get(n), Real) else 0.0 for n in names)
    return value if isfinite(value) and value > 0 else None


def _rounded(values: Any) -> list[Any]:
    return (np.round(np.asarray(values, float), _DECIMALS) + 0.0).tolist()


@dataclass(frozen=True, eq=False)
class Job:
    """Iterations that share one experiment.

    Attributes:
        iterations: What to run.
        origins: The position of each among the iterations that were asked for. One that is too
            large for a job is cut, so a position can occur in several jobs.
        min_photons: The photon filter.
    """

    iterations: tuple[Iteration, ...]
    origins: tuple[int, ...]
    min_photons: int

    @property
    def shots(self) -> int:
        """The shots of all the iterations."""
        return sum(iteration.shots for iteration in self.iterations)

    @cached_property
    def _angles(self) -> FloatArray:
        return np.array([each.exporter.angles(each.parameters) for each in self.iterations])

    @cached_property
    def _symbols(self) -> dict[int, str]:
        """The name of each angle that differs between iterations, by its position."""
        varied = (self._angles != self._angles[0]).any(axis=0)
        return {position: f"x{position}" for position in np.flatnonzero(varied).tolist()}

    @cached_property
    def experiment(self) -> "pcvl.Experiment":
        """The experiment, with a symbol for each angle that varies.

        Every symbol occurs once and alone, so that no expression has to be serialised.
        """
        pcvl, first = require("perceval", "perceval"), self.iterations[0]
        angles = self._angles[0].tolist()
        for position, name in self._symbols.items():
            angles[position] = pcvl.Parameter(name)
        experiment = first.exporter.bare(first.parameters, angles)
        experiment.min_detected_photons_filter(self.min_photons)
        return experiment

    @cached_property
    def inputs(self) -> dict[Exporter, "pcvl.FockState"]:
        """The input state of each circuit in the job."""
        exporters = dict.fromkeys(iteration.exporter for iteration in self.iterations)
        return {exporter: exporter.input_state() for exporter in exporters}

    def computation(self, command: "pcvl.Command") -> "pcvl.Computation | pcvl.ComputationIterator":
        """Return the job in Perceval's terms."""
        pcvl, most = require("perceval", "perceval"), max(each.shots for each in self.iterations)
        computation = pcvl.Computation(command, self.experiment)
        computation.add_params(max_samples=most, max_shots=most)
        if len(self.iterations) == 1:
            return computation
        iterator = pcvl.ComputationIterator(computation)
        varies_input = len(set(map(str, self.inputs.values()))) > 1
        shared: dict[float, float] = {}  # A payload stores an object once, however often it occurs.
        for iteration, angles in zip(self.iterations, self._angles.tolist()):
            settings: dict[str, object] = dict.fromkeys(
                ("max_samples", "max_shots"), iteration.shots
            )
            if self._symbols:
                settings["circuit_params"] = {
                    name: shared.setdefault(angles[position], angles[position])
                    for position, name in self._symbols.items()
                }
            if varies_input:
                settings["input_state"] = self.inputs[iteration.exporter]
            # `add_iteration` would search the whole circuit for each name.
            iterator.iterations.append(settings)
        return iterator

    def digest(self, platform: str) -> str:
        """Return a fingerprint of all that decides the job's statistics on `platform`.

        Journals store it, so it must stay the same from one release to the next.
        """
        pcvl, first = require("perceval", "perceval"), self.iterations[0]
        components = []
        for modes, part in self.experiment.unitary_circuit():
            fixed = isinstance(part, pcvl.Unitary) or (isinstance(part, pcvl.BS) and part.defined)
            matrix = np.array(part.compute_unitary() if fixed else [], complex)
            components.append(
                [list(modes), type(part).__name__, _rounded(matrix.ravel().view(float))]
            )
        description = {
            "platform": platform,
            "filter": self.min_photons,
            "components": components,
            "detectors": [
                None if each is None else [each.max_detections, *_rounded([each.efficiency])]
                for each in self.experiment.detectors
            ],
            "noise": {
                name: _rounded([value])
                for name, value in first.exporter.noise(first.parameters).items()
            },
            "inputs": [str(self.inputs[each.exporter]) for each in self.iterations],
            "angles": _rounded(self._angles),
            "shots": [each.shots for each in self.iterations],
        }
        return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()

    def read(self, reply: Mapping[str, Any]) -> list[Counts]:
        """Return the counts of each iteration, from the dictionary that Perceval gives."""
        entries = reply.get("results_list") or [reply]
        found = [self._counts(entry) for entry in entries]
        if len(found) != len(self.iterations):
            raise BadReply(f"gave {len(found)} results for {len(self.iterations)} circuits")
        return found

    def _counts(self, entry: object) -> Counts:
        pcvl, size = require("perceval", "perceval"), self.experiment.circuit_size
        entry = entry if isinstance(entry, Mapping) else {}
        found = entry.get("results")
        if not isinstance(found, pcvl.BSCount | pcvl.BSSamples):
            raise BadReply(f"gave {found!r}, not samples")
        tally = found if isinstance(found, pcvl.BSCount) else Counter(found)
        seen = {tuple(state): count for state, count in tally.items()}
        if other := {len(outcome) for outcome in seen} - {size}:
            raise BadReply(f"gave readings of {other.pop()} modes, not {size}")
        return Counts.of(seen, size, _performance(entry))

    def check(self, results: Sequence[Counts]) -> None:
        """Refuse results that lack more than one sample in a hundred, and more than one."""
        for iteration, counts in zip(self.iterations, results, strict=True):
            if iteration.shots - counts.total > max(1, iteration.shots // 100):
                raise BadReply(
                    f"gave {counts.total} samples for {iteration.shots} `shots`. If the platform "
                    "filtered out the rest, an estimate from these would be biased. If it limits "
                    "a job's size or time, lower `max_shots_per_call`"
                )


def _filled(
    group: Sequence[tuple[int, Iteration]], max_shots: float
) -> Iterator[list[tuple[int, Iteration]]]:
    """Cut a list of iterations into lists of `max_shots`, and one of the rest."""
    pieces, room = [], max_shots
    for origin, iteration in group:
        left = iteration.shots
        while left:
            taken = int(min(left, room))
            pieces.append((origin, iteration._replace(shots=taken)))
            left, room = left - taken, room - taken
            if not room:
                yield pieces
                pieces, room = [], max_shots
    if pieces:
        yield pieces


def pack(iterations: Sequence[Iteration], max_shots: float, min_photons: int) -> list[Job]:
    """Return the fewest jobs that hold `iterations`, with at most `max_shots` in each."""
    groups: dict[Hashable, list[tuple[int, Iteration]]] = defaultdict(list)
    for origin, iteration in enumerate(iterations):
        groups[iteration.exporter.setup(iteration.parameters)].append((origin, iteration))
    return [
        Job(tuple(piece for _, piece in pieces), tuple(k for k, _ in pieces), min_photons)
        for group in groups.values()
        for pieces in _filled(group, max_shots)
    ]
