"""The simulator, `fockgrad.fock`."""

import copy
from dataclasses import replace
from typing import Any

from ..arguments import refuse_unknown_options
from ..engines.executors import check_executor
from ..engines.select import ENGINES
from ..engines.simulator import Settings, Simulator
from ..errors import FockgradError
from ..model.limits import limits
from .base import PhotonicDevice


class FockDevice(PhotonicDevice):
    """Simulates single photons in linear optics. Make one with `qml.device("fockgrad.fock")`.

    Args:
        wires: A number of wires, or their labels. By default, those that a circuit uses.
        seed: An integer, a numpy Generator, a JAX key, None for fresh entropy, or "global" to draw
            one from `numpy.random`.
        engine: "auto" picks by predicted cost. "slos", "permanent", "moments", "sampler" and
            "staged" force one. "walrus" takes every probability from thewalrus, as a slow
            cross-check.
        max_memory: Bytes, or a string such as "2 GB". By default, half of what this process may
            use.
        executor: A `concurrent.futures.Executor` or a Dask `distributed.Client` to spread shifted
            circuits, batches and shots over. A pickled device leaves it behind.
        progress: Whether to show a progress bar on long work.
        max_work: The predicted single-core seconds that one result or gradient may take.
    """

    name = "fockgrad.fock"

    def __init__(
        self,
        wires: Any = None,
        seed: Any = "global",
        engine: str = "auto",
        max_memory: float | str | None = None,
        executor: Any = None,
        progress: bool = False,
        *,
        max_work: float = 3600.0,
        shots: Any = None,
        **unknown: Any,
    ) -> None:
        refuse_unknown_options(
            self.name,
            unknown,
            ("wires", "seed", "engine", "max_memory", "max_work", "executor", "progress"),
            "There is no cutoff, and sources, loss and detectors are operations.",
        )
        if not isinstance(engine, str) or engine not in ENGINES:
            raise FockgradError(f"`engine` must be one of {tuple(ENGINES)}, but got {engine!r}.")
        check_executor(executor)
        super().__init__(wires, shots, seed)
        self._settings = Settings(engine, limits(max_memory, max_work), executor, bool(progress))

    def backend(self) -> Simulator:
        return Simulator(self._settings)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_settings": replace(self._settings, executor=None)}

    def __deepcopy__(self, memo: dict[int, Any]) -> "FockDevice":
        clone = memo[id(self)] = type(self).__new__(type(self))
        clone.__dict__.update(copy.deepcopy(self.__getstate__(), memo), _settings=self._settings)
        return clone
