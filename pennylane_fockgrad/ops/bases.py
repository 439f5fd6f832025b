"""Observables that are measured behind a change of basis, and the gate that makes that change.

A tape with such an observable is no single circuit: it takes one for each basis. The layers that
run and differentiate tapes know only this interface, and `dualrail/` implements it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..model.steps import Step
from ..tensors import ResultTree, WiresLike
from .base import Gate
from .observables import Observable, parts_of


class Bases(NamedTuple):
    """The circuits that measure one tape.

    Attributes:
        tapes: One for each basis. Each starts with all the operations of the user's tape, and adds
            no parameter to a gate.
        combine: The way from their results to that of the user's tape.
        linear: Whether that is linear, so that it combines derivatives too.
    """

    tapes: list[QuantumScript]
    combine: Callable[[Sequence[ResultTree]], ResultTree]
    linear: bool = True


class RotatedObservable(Observable):
    """An observable that takes rotations and conditions of its own, ahead of the detectors."""

    @staticmethod
    def split(tape: QuantumScript) -> Bases:
        """Return the circuits that measure `tape`, which holds an observable of this class."""
        raise NotImplementedError

    @staticmethod
    def unrotated(tape: QuantumScript) -> QuantumScript:
        """Return `tape` with the conditions but no rotation, and one stand-in for each measurement.

        It is for describing the circuit. Its results are not those of `tape`.
        """
        raise NotImplementedError


class BasisChange(Gate):
    """A fixed unitary that stands just before the detectors of its wires, wherever it is listed."""

    def __init__(self, wires: WiresLike = None, *, entries: ArrayLike) -> None:
        super().__init__(wires=wires, entries=tuple(map(tuple, np.asarray(entries).tolist())))
        self.name = "DualRail"  # Errors name what the user wrote.

    def steps(self) -> list[Step]:
        return [Step.constant_matrix(range(len(self.wires)), self.hyperparameters["entries"])]


def rotated_parts(observable: Operator | None) -> Iterator[RotatedObservable]:
    """Yield the rotated observables in `observable`, which may be one itself."""
    if isinstance(observable, RotatedObservable):
        yield observable
    elif observable is not None and not isinstance(observable, Observable):
        for part in parts_of(observable):
            yield from rotated_parts(part)


def find_rotated(tape: QuantumScript) -> RotatedObservable | None:
    """Return the first rotated observable that `tape` measures, if there is any."""
    for measurement in tape.measurements:
        for part in rotated_parts(measurement.obs):
            return part
    return None


def split_bases(tape: QuantumScript) -> Bases:
    """Return the circuits that measure any tape. Most tapes are their own one circuit."""
    found = find_rotated(tape)
    return Bases([tape], lambda results: results[0]) if found is None else found.split(tape)


def unrotated(tape: QuantumScript) -> QuantumScript:
    """Return one circuit that describes any tape, as `RotatedObservable.unrotated` does."""
    found = find_rotated(tape)
    return tape if found is None else found.unrotated(tape)
