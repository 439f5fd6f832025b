"""What a device must provide: something that runs rows of parameters through one circuit."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache

import numpy as np

from ..engines.base import Solver
from ..engines.exact import Results
from ..errors import FockgradError
from .circuit import Circuit
from .experiment import Experiment
from .quantities import Quantity


@lru_cache(maxsize=32)
def experiment_of(circuit: Circuit) -> Experiment:
    """The engines' view of `circuit`."""
    return Experiment(circuit)


class Backend:
    """Computes `quantities` of one circuit. It lives for one execution and its derivatives."""

    def __init__(self, circuit: Circuit, quantities: Sequence[Quantity]) -> None:
        self.circuit, self.quantities = circuit, tuple(quantities)
        self.experiment = experiment_of(circuit)

    def run(self, rows: np.ndarray, shots: np.ndarray | None, seed: int) -> Results:
        """Run one circuit for each row of `rows`, with the `shots` of shape (rows, entries).

        Returns an array of shape (rows, entries, width) for each quantity, and for each row the
        logarithm of a scale that its quantities are to be multiplied by.
        """
        raise NotImplementedError

    @contextmanager
    def expecting(self, count: int, shots: np.ndarray | None, memory: float = 0) -> Iterator[None]:
        """Surrounds the runs of one request: `count` circuits, whose results take `memory`."""
        yield

    def impossible(self, rows: np.ndarray, success: np.ndarray | None) -> np.ndarray:
        """Which rows cannot meet the heralds, given their exact scaled `success` if it is known."""
        return np.zeros(len(rows), bool) if success is None else success < Solver.resolution

    def adjoint_pays(self, slots: int, trains_loss: bool) -> bool:
        """Whether `pull_back` works here, and beats shifting that many `slots`."""
        return False

    def pull_back(self, rows: np.ndarray, bars: list[np.ndarray], trains_loss: bool) -> np.ndarray:
        """The cotangent of `rows`, from those of the exact, unscaled quantities."""
        raise FockgradError("`diff_method` 'adjoint' needs the device 'fockgrad.fock'. Use 'gpsr'.")
