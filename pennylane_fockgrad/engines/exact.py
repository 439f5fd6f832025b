"""Ways to compute a list of quantities for rows of parameters.

A plan cuts its work into picklable tasks, and collects their results into one array of shape
(rows, entries of the shot vector, width) for each quantity, and the logarithm of a scale that all
of a row's quantities must be multiplied by. The cuts and seeds of sampled work depend on the work
alone, so a seed gives the same results however the tasks are run.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from ..errors import LimitError
from ..model.circuit import Circuit
from ..model.quantities import Quantity, Samples
from ..readout import shots as drawing
from ..readout.exact import Linear, Patterns, width
from . import transfer
from .base import Cost, Solver
from .linear_maps import readers
from .sampler import clifford as sampler
from .staged.engine import Final, Staged

Task = Callable[[], Any]
Results = tuple[list[np.ndarray], np.ndarray]

TASK_TIME = 5e7
_TASK_MEMORY = 2**26
_SAMPLED_TASKS = 4


class Part(NamedTuple):
    """A solver, and a function that builds its map to each quantity it adds to, by position."""

    solver: Solver
    build: Callable[[], dict[int, Linear]]


def _chunks(count: int, cost: Cost, least: int) -> list[slice]:
    size = min(TASK_TIME / (cost.time + 1), _TASK_MEMORY / (cost.memory + 1), ceil(count / least))
    size = ceil(count / ceil(count / max(int(size), 1)))
    return [slice(start, start + size) for start in range(0, count, size)]


def _joined(chunks: Iterable[Sequence[np.ndarray]]) -> list[np.ndarray]:
    return [parts[0] if len(parts) == 1 else np.concatenate(parts) for parts in zip(*chunks)]


def _rng(seed: int, task: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(task,)))


class Plan:
    """`cost` is that of one row."""

    def __init__(
        self, circuit: Circuit, quantities: Sequence[Quantity], cost: Cost, name: str
    ) -> None:
        self.circuit, self.quantities, self.cost, self.name = circuit, quantities, cost, name
        self.solvers: list[Solver] = []

    @cached_property
    def output(self) -> float:
        """The bytes of one row's results."""
        return output_bytes(self.circuit, self.quantities)

    @property
    def resolution(self) -> float:
        """The least success probability that it can tell from 0."""
        return max((solver.resolution for solver in self.solvers), default=Solver.resolution)

    def total_time(self, count: int, shots: np.ndarray | None) -> float:
        """The predicted nanoseconds for `count` rows."""
        return count * self.cost.time

    def tasks(self, rows: np.ndarray, shots: Any, seed: int, least: int) -> list[Task]:
        """The work for `rows`, in at least `least` pieces where the results allow any cut."""
        raise NotImplementedError

    def collect(self, results: Sequence[Any], shots: Any, seed: int) -> Results:
        """The quantities, from the results of the tasks in order."""
        arrays = _joined(results)
        return arrays, np.zeros(len(arrays[0]))


def _check_total(solver: Solver, circuit: Circuit, values: np.ndarray) -> None:
    """Bunched photons are where rounding could grow; no such distribution goes out unchecked."""
    if solver.complete and max(circuit.photons, default=0) > 4:
        totals = (abs(values) ** 2 if np.iscomplexobj(values) else values).sum(axis=1)
        if not (error := abs(totals - 1).max()) < 1e-8:
            raise LimitError(
                f"With `occupations` {list(circuit.photons)}, rounding puts the total "
                f"probability off by {error:.0e}. Use fewer photons in each wire."
            )


def _evaluate(
    circuit: Circuit, parts: list[tuple[Solver, dict[int, Linear]]], rows: np.ndarray
) -> list[np.ndarray]:
    T, found = transfer.matrices(transfer.program_of(circuit), rows), dict[int, np.ndarray]()
    for solver, maps in parts:
        values, _ = solver.solve(T, False)
        _check_total(solver, circuit, values)
        for index, reader in maps.items():
            share = reader.read(values)
            found[index] = found[index] + share if index in found else share
    return [found[index][:, None] for index in range(len(found))]


def _pull_back(
    circuit: Circuit,
    parts: list[tuple[Solver, dict[int, Linear]]],
    rows: np.ndarray,
    bars: list[np.ndarray],
) -> np.ndarray:
    T = transfer.matrices(transfer.program_of(circuit), rows)
    T_bar = np.zeros_like(T)
    for solver, maps in parts:
        values, pull_back = None, partial(solver.pull_back, T)
        if any(reader.needs_values for reader in maps.values()):
            values, pull_back = solver.solve(T, True)  # type: ignore[assignment]
        first, *rest = (reader.pull_back(values, bars[index]) for index, reader in maps.items())
        T_bar += pull_back(sum(rest, first))
    return transfer.pull_back(transfer.program_of(circuit), rows, T_bar)


class ExactPlan(Plan):
    """Exact quantities as sums over solvers, with a reverse pass."""

    def __init__(
        self, circuit: Circuit, quantities: Sequence[Quantity], cost: Cost, parts: list[Part]
    ) -> None:
        names = sorted({part.solver.name for part in parts} - {"constant"})
        super().__init__(circuit, quantities, cost, " and ".join(names) or "moments")
        self.parts, self.solvers = parts, [part.solver for part in parts]

    @cached_property
    def _built(self) -> list[tuple[Solver, dict[int, Linear]]]:
        return [(part.solver, part.build()) for part in self.parts]

    def tasks(self, rows: np.ndarray, shots: Any, seed: int, least: int) -> list[Task]:
        run = partial(_evaluate, self.circuit, self._built)
        return [partial(run, rows[chunk]) for chunk in _chunks(len(rows), self.cost, least)]

    def reverse_tasks(self, rows: np.ndarray, bars: list[np.ndarray], least: int) -> list[Task]:
        """Tasks that each give the cotangent of some rows, from `bars` of shape (rows, width)."""
        run = partial(_pull_back, self.circuit, self._built)
        return [
            partial(run, rows[chunk], [bar[chunk] for bar in bars])
            for chunk in _chunks(len(rows), self.cost, least)
        ]


def _draw_rows(
    circuit: Circuit, solver: Solver, reading: Any, rows: Any, shots: Any, seed: Any
) -> list[np.ndarray]:
    chances, _ = solver.solve(transfer.matrices(transfer.program_of(circuit), rows), False)
    _check_total(solver, circuit, chances)
    samples, maps, patterns = reading
    return drawing.estimate(samples, maps, patterns, chances, shots, _rng(*seed))


class DrawnPlan(Plan):
    """Shots drawn from one solver's exact distribution."""

    def __init__(
        self, circuit: Circuit, quantities: Sequence[Quantity], cost: Cost, solver: Solver
    ) -> None:
        super().__init__(circuit, quantities, cost, solver.name)
        self.solver, self.solvers = solver, [solver]

    @cached_property
    def _reading(self) -> tuple[Any, ...]:
        circuit, solver = self.circuit, self.solver
        samples = [q if isinstance(q, Samples) else None for q in self.quantities]
        linear = [q for q in self.quantities if not isinstance(q, Samples)]
        built = iter(readers(circuit, solver, linear))
        needs_table = any(samples) or circuit.until_success
        patterns = Patterns(circuit, solver.modes, solver.table()) if needs_table else None
        return samples, [None if q else next(built) for q in samples], patterns

    def tasks(self, rows: np.ndarray, shots: Any, seed: int, least: int) -> list[Task]:
        run = partial(_draw_rows, self.circuit, self.solver, self._reading)
        chunks = _chunks(len(rows), self.cost, _SAMPLED_TASKS)
        return [partial(run, rows[c], shots[c], (seed, k)) for k, c in enumerate(chunks)]


def _sample(circuit: Circuit, modes: list[int], row: Any, shots: int, seed: Any) -> Any:
    T = transfer.matrices(transfer.program_of(circuit), row[None])[0]
    noise = circuit.p_indistinguishable, circuit.p_second_photon
    samples = sampler.sample(T, circuit.photons, *noise, shots, _rng(*seed))
    return samples[:, modes].astype(np.int16)


class SamplerPlan(Plan):
    """Shots from the boson sampler. `cost` is that of one shot."""

    @cached_property
    def _modes(self) -> list[int]:
        read = (mode for quantity in self.quantities for mode in quantity.modes)
        return [*self.circuit.measured(read), *self.circuit.number_heralds]

    def total_time(self, count: int, shots: np.ndarray | None) -> float:
        return self.cost.time * (count if shots is None else float(shots.sum()))

    def _cuts(self, total: int) -> list[int]:
        size = min(4 * TASK_TIME / self.cost.time, 1e5, max(ceil(total / _SAMPLED_TASKS), 256))
        pieces = ceil(total / max(int(size), 1))
        return np.diff(np.linspace(0, total, pieces + 1).round().astype(int)).tolist()

    def tasks(self, rows: np.ndarray, shots: Any, seed: int, least: int) -> list[Task]:
        run = partial(_sample, self.circuit, self._modes)
        work = [(row, cut) for row, each in zip(rows, shots) for cut in self._cuts(each.sum())]
        return [partial(run, row, cut, (seed, k)) for k, (row, cut) in enumerate(work)]

    def _read(self, samples: np.ndarray) -> list[np.ndarray]:
        return drawing.read_runs(self.quantities, Patterns(self.circuit, self._modes, samples))

    def collect(self, results: Sequence[Any], shots: Any, seed: int) -> Results:
        groups = np.split(np.concatenate(results), np.cumsum(shots)[:-1])
        arrays = [np.reshape(each, (*shots.shape, -1)) for each in zip(*map(self._read, groups))]
        return arrays, np.zeros(len(shots))


class StagedPlan(Plan):
    """Exact or sampled quantities from the state that the staged engine leaves."""

    def __init__(
        self, circuit: Circuit, quantities: Sequence[Quantity], cost: Cost, engine: Staged
    ) -> None:
        super().__init__(circuit, quantities, cost, engine.name)
        self.engine = engine

    def tasks(self, rows: np.ndarray, shots: Any, seed: int, least: int) -> list[Task]:
        return [partial(self.engine.run, row) for row in rows]

    def _read(self, final: Final, shots: Any, rng: np.random.Generator) -> list[np.ndarray]:
        circuit = self.circuit
        patterns = Patterns(circuit, circuit.output_modes, final.table.sum(axis=1, dtype=np.int16))
        maps = [None if isinstance(q, Samples) else patterns.reader(q) for q in self.quantities]
        chances = (abs(final.vectors) ** 2).sum(axis=1)[None]
        if shots is not None:
            arguments = maps, patterns, chances, shots[None], rng, final.log_success
            return drawing.estimate(self.quantities, *arguments)
        return [
            reader.read(chances if quantity.diagonal else final.vectors.T).sum(axis=0)[None, None]
            for quantity, reader in zip(self.quantities, maps)
            if reader is not None
        ]

    def collect(self, results: Sequence[Any], shots: Any, seed: int) -> Results:
        arrays = _joined(
            self._read(final, None if shots is None else shots[k], _rng(seed, k))
            for k, final in enumerate(results)
        )
        scaled = shots is None or self.circuit.until_success
        return arrays, np.array([final.log_success * scaled for final in results])


def output_bytes(circuit: Circuit, quantities: Sequence[Quantity]) -> float:
    """The memory of one row's results."""
    return 8 * sum(width(circuit, quantity, exact=False) for quantity in quantities)
