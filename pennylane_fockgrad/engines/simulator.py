"""The back end that simulates: it picks an engine for each request, and runs its tasks."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..errors import FockgradError, LimitError
from ..model.arrays import BoolArray, FloatArray, IntArray
from ..model.backend import Backend, RunResult
from ..model.circuit import Circuit
from ..model.limits import Limits
from ..model.quantities import SUCCESS, Quantity
from . import transfer
from .base import AnyEngine, Request, Result, Task
from .executors import Executor, run_locally, run_remotely
from .kernels.threads import THREADS
from .select import AUTO, choose

if TYPE_CHECKING:
    from tqdm.auto import tqdm

_SMALL_ENGINE = 2**23  # Bytes.
_REMOTE_TASKS = 16


@dataclass(frozen=True)
class Settings:
    """The options of a simulating device. `engine` is a key of `select.ENGINES`."""

    engine: str
    limits: Limits
    executor: Executor | None
    progress: bool


# Engines hold their tables, so many small ones are kept between executions, but few large ones.
_small: dict[tuple[Request, str], AnyEngine] = {}
_large: dict[tuple[Request, str], AnyEngine] = {}


def _shared_engine(request: Request, option: str) -> AnyEngine:
    """Return the engine for `request`, which is chosen only if no recent execution chose it."""
    key = request, option
    engine = _small.get(key) or _large.get(key)
    if engine is None:
        engine = choose(request, option)
        kept, room = (_small, 64) if engine.cost.memory < _SMALL_ENGINE else (_large, 2)
        kept[key] = engine
        for oldest in list(kept)[:-room]:
            kept.pop(oldest, None)  # Another thread may have been first.
    return engine


class Simulator(Backend):
    """Chooses an engine for each kind of run, and runs its tasks."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._engines: dict[Request, AnyEngine] = {}
        self._bar: tqdm | None = None

    def _engine(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        shots: IntArray | None = None,
        gradient: bool = False,
        trains_loss: bool = False,
    ) -> AnyEngine:
        usual = 0 if shots is None else 1 << int(shots.sum() // len(shots) - 1).bit_length()
        request = Request(circuit, quantities, self.settings.limits, usual, gradient, trains_loss)
        if (engine := self._engines.get(request)) is None:
            volatile = any(f.volatile for quantity in quantities for f in quantity.factors)
            engine = (choose if volatile else _shared_engine)(request, self.settings.engine)
            self._engines[request] = engine
        return engine

    @contextmanager
    def expecting(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        count: int,
        shots: IntArray | None,
        memory: float = 0,
    ) -> Iterator[None]:
        with self._request_of(self._engine(circuit, quantities, shots), count, shots, memory):
            yield

    @contextmanager
    def _request_of(
        self, engine: AnyEngine, count: int, shots: IntArray | None, memory: float
    ) -> Iterator[None]:
        if count > 1 or shots is not None or memory:
            what = f"Running {count} circuit(s) with the {engine.name} engine"
            time = engine.total_time(count, shots)
            self.settings.limits.check(time, memory, what, sampled=shots is not None)
        if not self.settings.progress or self._bar is not None:
            yield
            return
        from tqdm.auto import tqdm

        layout = "{l_bar}{bar}| {n:.0f}/{total} circuits [{elapsed}<{remaining}]"
        try:
            with tqdm(total=count, desc=engine.name, delay=0.2, bar_format=layout) as self._bar:
                yield
        finally:
            self._bar = None

    def _pieces(self, engine: AnyEngine, count: int) -> int:
        if self.settings.executor is not None:
            return _REMOTE_TASKS
        return THREADS if count * engine.cost.time > 4e6 and not engine.threaded else 1

    def _execute(
        self, engine: AnyEngine, tasks: list[Task[Result]], count: int, shots: IntArray | None
    ) -> list[Result]:
        def done() -> None:
            if bar := self._bar:
                bar.update(min(count / len(tasks), bar.total - bar.n))

        if self.settings.executor is not None:
            return run_remotely(tasks, self.settings.executor, done)
        # Long tasks go one by one: their kernels use the threads, and Ctrl-C gets through.
        short = engine.total_time(count, shots) < 1e9 * len(tasks)
        threads = short and THREADS * engine.cost.memory < self.settings.limits.memory / 2
        return run_locally(tasks, threads, done)

    def run(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        parameters: FloatArray,
        *,
        shots: IntArray | None,
        seed: int,
    ) -> RunResult:
        engine, count = self._engine(circuit, quantities, shots), len(parameters)
        entries = count * (1 if shots is None else shots.shape[1])
        memory = 2 * entries * engine.request.output_bytes if entries > 1 else 0
        with self._request_of(engine, count, shots, memory):
            tasks = engine.tasks(parameters, shots, seed, self._pieces(engine, count))
            results = self._execute(engine, tasks, count, shots)
            return engine.collect(results, shots, seed)

    def impossible(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        parameters: FloatArray,
        success: FloatArray | None,
    ) -> BoolArray:
        if success is None:
            exact = Simulator(replace(self.settings, engine=AUTO))
            with suppress(LimitError):
                if exact._engine(circuit, (SUCCESS,)).cost.time * len(parameters) < 1e10:
                    (values,) = exact.run(
                        circuit, (SUCCESS,), parameters, shots=None, seed=0
                    ).values
                    return exact.impossible(circuit, (SUCCESS,), parameters, values.ravel())
            return super().impossible(circuit, quantities, parameters, None)
        floor = self._engine(circuit, quantities).resolution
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
            reverse = self._engine(circuit, quantities, None, True, trains_loss)
        except FockgradError:
            return False
        forward = self._engine(circuit, quantities)
        # The engine that runs forward may be far cheaper than any that has a reverse pass.
        return forward.reversible or reverse.cost.time < 4 * n_trained * forward.cost.time

    def vjp(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        parameters: FloatArray,
        cotangents: Sequence[FloatArray],
        *,
        trains_loss: bool,
    ) -> FloatArray:
        engine = self._engine(circuit, quantities, None, True, trains_loss)
        count = len(parameters)
        with self._request_of(engine, count, None, 0):
            tasks = engine.vjp_tasks(parameters, cotangents, self._pieces(engine, count))
            return np.concatenate(self._execute(engine, tasks, count, None))
