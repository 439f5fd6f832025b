"""The back end that runs our own engines."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, cast

import numpy as np

from ..errors import FockgradError, LimitError
from ..model.backend import Backend
from ..model.circuit import Circuit
from ..model.quantities import SUCCESS, Quantity
from . import transfer
from .exact import ExactPlan, Plan, Results, Task
from .executors import run_locally, run_remotely
from .kernels.threads import THREADS
from .select import Limits, Request, choose

_SMALL_PLAN = 2**23
_REMOTE_TASKS = 16


@dataclass(frozen=True)
class Settings:
    """The options of a simulating device."""

    engine: str
    limits: Limits
    executor: Any
    progress: bool


@lru_cache(maxsize=64)
def _small_plan(request: Request) -> Plan | None:
    plan = choose(request)
    return plan if plan.cost.memory < _SMALL_PLAN else None


@lru_cache(maxsize=2)
def _large_plan(request: Request) -> Plan:
    return choose(request)


class Simulator(Backend):
    """Chooses a plan for each kind of run, and runs its tasks."""

    def __init__(
        self, circuit: Circuit, quantities: Sequence[Quantity], settings: Settings
    ) -> None:
        super().__init__(circuit, quantities)
        self.settings = settings
        self._request = Request(self.experiment, self.quantities, settings.engine, settings.limits)
        self._plans: dict[tuple[int, bool, bool], Plan] = {}
        self._bar: Any = None

    def _plan(self, shots: Any = None, gradient: bool = False, trains_loss: bool = False) -> Plan:
        usual = 0 if shots is None else 1 << int(shots.sum() // len(shots) - 1).bit_length()
        key = usual, gradient, trains_loss
        if key not in self._plans:
            request = replace(
                self._request, shots=usual, gradient=gradient, trains_loss=trains_loss
            )
            fresh = any(f.volatile for quantity in self.quantities for f in quantity.factors)
            self._plans[key] = (
                choose(request) if fresh else _small_plan(request) or _large_plan(request)
            )
        return self._plans[key]

    @contextmanager
    def expecting(self, count: int, shots: np.ndarray | None, memory: float = 0) -> Iterator[None]:
        plan = self._plan(shots)
        with self._request_of(plan, count, shots, memory):
            yield

    @contextmanager
    def _request_of(self, plan: Plan, count: int, shots: Any, memory: float) -> Iterator[None]:
        if count > 1 or shots is not None or memory:
            what = f"Running {count} circuit(s) with the {plan.name} engine"
            self.settings.limits.check(plan.total_time(count, shots), memory, what)
        if not self.settings.progress or self._bar is not None:
            yield
            return
        from tqdm.auto import tqdm

        layout = "{l_bar}{bar}| {n:.0f}/{total} circuits [{elapsed}<{remaining}]"
        try:
            with tqdm(total=count, desc=plan.name, delay=0.2, bar_format=layout) as self._bar:
                yield
        finally:
            self._bar = None

    def _pieces(self, plan: Plan, count: int) -> int:
        if self.settings.executor is not None:
            return _REMOTE_TASKS
        threaded = all(solver.threaded for solver in plan.solvers)
        return THREADS if count * plan.cost.time > 4e6 and not threaded else 1

    def _execute(self, plan: Plan, tasks: list[Task], count: int, shots: Any) -> list[Any]:
        def done() -> None:
            if bar := self._bar:
                bar.update(min(count / len(tasks), bar.total - bar.n))

        if self.settings.executor is not None:
            return run_remotely(tasks, self.settings.executor, done)
        # Long tasks go one by one: their kernels use the threads, and Ctrl-C gets through.
        short = plan.total_time(count, shots) < 1e9 * len(tasks)
        threads = short and THREADS * plan.cost.memory < self.settings.limits.memory / 2
        return run_locally(tasks, threads, done)

    def run(self, rows: np.ndarray, shots: np.ndarray | None, seed: int) -> Results:
        plan, count = self._plan(shots), len(rows)
        entries = count * (1 if shots is None else shots.shape[1])
        memory = 2 * entries * plan.output if entries > 1 else 0
        with self._request_of(plan, count, shots, memory):
            tasks = plan.tasks(rows, shots, seed, self._pieces(plan, count))
            return plan.collect(self._execute(plan, tasks, count, shots), shots, seed)

    def impossible(self, rows: np.ndarray, success: np.ndarray | None) -> np.ndarray:
        if success is None:
            exact = Simulator(self.circuit, [SUCCESS], replace(self.settings, engine="auto"))
            with suppress(LimitError):
                if exact._plan().cost.time * len(rows) < 1e10:
                    return exact.impossible(rows, exact.run(rows, None, 0)[0][0].ravel())
            return super().impossible(rows, None)
        floor = self._plan().resolution
        if (success > floor).all():
            return np.zeros(len(rows), dtype=bool)
        # Loss scales a success probability and its rounding error alike.
        T = transfer.matrices(self.experiment.program, rows)
        survival = (abs(T) ** 2).sum(axis=1).max(axis=1, initial=0)
        needed = max(
            [sum(self.experiment.heralds.values())] + [n for _, n in self.circuit.selections]
        )
        return success <= floor * survival**needed

    def adjoint_pays(self, slots: int, trains_loss: bool) -> bool:
        try:
            reverse = self._plan(None, True, trains_loss)
        except FockgradError:
            return False
        forward = self._plan()
        return forward.name != "staged" or reverse.cost.time < 4 * slots * forward.cost.time

    def pull_back(self, rows: np.ndarray, bars: list[np.ndarray], trains_loss: bool) -> np.ndarray:
        plan, count = cast(ExactPlan, self._plan(None, True, trains_loss)), len(rows)
        with self._request_of(plan, count, None, 0):
            tasks = plan.reverse_tasks(rows, bars, self._pieces(plan, count))
            return np.concatenate(self._execute(plan, tasks, count, None))
