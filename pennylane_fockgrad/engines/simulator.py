"""The back end that runs our own engines."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, cast

import numpy as np

from ..errors import FockgradError, LimitError
from ..model.backend import Backend, RunResult
from ..model.circuit import Circuit
from ..model.limits import Limits
from ..model.quantities import SUCCESS, Quantity
from . import transfer
from .exact import ExactPlan, Plan, Task
from .executors import run_locally, run_remotely
from .kernels.threads import THREADS
from .select import Request, choose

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

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._plans: dict[Request, Plan] = {}
        self._bar: Any = None

    def _plan(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        shots: Any = None,
        gradient: bool = False,
        trains_loss: bool = False,
    ) -> Plan:
        usual = 0 if shots is None else 1 << int(shots.sum() // len(shots) - 1).bit_length()
        engine, limits = self.settings.engine, self.settings.limits
        request = Request(circuit, quantities, engine, limits, usual, gradient, trains_loss)
        if (plan := self._plans.get(request)) is None:
            fresh = any(f.volatile for quantity in quantities for f in quantity.factors)
            plan = choose(request) if fresh else _small_plan(request) or _large_plan(request)
            self._plans[request] = plan
        return plan

    @contextmanager
    def expecting(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        count: int,
        shots: np.ndarray | None,
        memory: float = 0,
    ) -> Iterator[None]:
        with self._request_of(self._plan(circuit, quantities, shots), count, shots, memory):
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

    def run(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        parameters: np.ndarray,
        *,
        shots: np.ndarray | None,
        seed: int,
    ) -> RunResult:
        plan, count = self._plan(circuit, quantities, shots), len(parameters)
        entries = count * (1 if shots is None else shots.shape[1])
        memory = 2 * entries * plan.output if entries > 1 else 0
        with self._request_of(plan, count, shots, memory):
            tasks = plan.tasks(parameters, shots, seed, self._pieces(plan, count))
            results = self._execute(plan, tasks, count, shots)
            return RunResult.of(quantities, *plan.collect(results, shots, seed))

    def impossible(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        parameters: np.ndarray,
        success: np.ndarray | None,
    ) -> np.ndarray:
        if success is None:
            exact = Simulator(replace(self.settings, engine="auto"))
            with suppress(LimitError):
                if exact._plan(circuit, (SUCCESS,)).cost.time * len(parameters) < 1e10:
                    (values,) = exact.run(
                        circuit, (SUCCESS,), parameters, shots=None, seed=0
                    ).values
                    return exact.impossible(circuit, (SUCCESS,), parameters, values.ravel())
            return super().impossible(circuit, quantities, parameters, None)
        floor = self._plan(circuit, quantities).resolution
        if (success > floor).all():
            return np.zeros(len(parameters), dtype=bool)
        # Loss scales a success probability and its rounding error alike.
        T = transfer.matrices(transfer.program_of(circuit), parameters)
        survival = (abs(T) ** 2).sum(axis=1).max(axis=1, initial=0)
        selected = (each.photon_range(circuit.detectors)[0] for each in circuit.post_selections)
        return success <= floor * survival ** max([circuit.heralded_photons, *selected])

    def adjoint_pays(
        self, circuit: Circuit, quantities: tuple[Quantity, ...], n_trained: int, trains_loss: bool
    ) -> bool:
        try:
            reverse = self._plan(circuit, quantities, None, True, trains_loss)
        except FockgradError:
            return False
        forward = self._plan(circuit, quantities)
        return forward.name != "staged" or reverse.cost.time < 4 * n_trained * forward.cost.time

    def vjp(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        parameters: np.ndarray,
        cotangents: Sequence[np.ndarray],
        *,
        trains_loss: bool,
    ) -> np.ndarray:
        plan = cast(ExactPlan, self._plan(circuit, quantities, None, True, trains_loss))
        count = len(parameters)
        with self._request_of(plan, count, None, 0):
            tasks = plan.reverse_tasks(parameters, list(cotangents), self._pieces(plan, count))
            return np.concatenate(self._execute(plan, tasks, count, None))
