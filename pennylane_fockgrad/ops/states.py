"""The sources, which put photons on wires. A wire that no source prepares holds vacuum."""

from collections.abc import Mapping
from typing import NoReturn

import pennylane as qml
from numpy.typing import ArrayLike

from ..errors import UnsupportedError
from ..model.arrays import Pattern
from ..tensors import WiresLike
from . import labels
from .base import Photonic
from .validation import (
    check_constant,
    check_counts,
    check_fraction,
    check_superposition,
    check_wires,
)


class Preparation(Photonic, qml.operation.StatePrepBase):
    """A source. PennyLane's transforms put noise after leading ones, and never fold them."""

    def state_vector(self, wire_order: WiresLike = None) -> NoReturn:
        """Undefined: PennyLane's state vectors are those of qubits."""
        raise UnsupportedError(
            f"{self.name} prepares photons, so it has no state vector on qubits. Run the circuit "
            "on 'fockgrad.fock', and measure `qml.state`."
        )


class FockState(Preparation):
    """A source of a definite number of photons on each wire.

    It prepares |n_0, n_1, ...> on wires that are still dark, or that a `Herald` has consumed.

    Args:
        occupations: The number of photons on each wire, of shape (wires,).
        wires: The wires.
        indistinguishability: The Hong-Ou-Mandel visibility V. A photon is in the common internal
            state with probability sqrt(V), and otherwise in one of its own.
        g2: The source's second-order correlation, up to 0.5. Each photon brings one more,
            distinguishable, with probability p, where g2 = 2p / (1 + p)^2.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=2))
        ... def circuit():
        ...     fg.FockState([1, 1], wires=[0, 1], indistinguishability=0.9)
        ...     fg.Coupler(wires=[0, 1])
        ...     return qml.probs()
        >>> print(circuit())  # The coincidence (1, 1) has probability (1 - V) / 2.
        [0.475 0.05  0.475]
    """

    def __init__(
        self,
        occupations: ArrayLike,
        wires: WiresLike = None,
        *,
        indistinguishability: float = 1.0,
        g2: float = 0.0,
    ) -> None:
        name = "FockState"
        wires = check_wires(name, wires)
        super().__init__(
            wires=wires,
            occupations=check_counts(name, "occupations", occupations, len(wires)),
            indistinguishability=_fraction("indistinguishability", indistinguishability, 1.0),
            g2=_fraction("g2", g2, 0.5),
        )

    def label_details(self) -> list[str]:
        return [labels.per_wire(self.hyperparameters["occupations"], self.wires)]


def _fraction(name: str, value: object, top: float) -> float:
    if isinstance(value, float) and 0 <= value <= top:
        return float(value)
    number = check_constant("FockState", name, value)
    check_fraction("FockState", name, number, top)
    return number.real


class FockSuperposition(Preparation):
    """A source of any pure state of indistinguishable photons.

    It prepares sum_s a_s |s>, whose terms may hold different numbers of photons.

    Args:
        amplitudes: The normalised state, as `{occupations s: amplitude a_s}`. Amplitudes that were
            rounded to three or more decimals are normalised.
        wires: Wires that are still dark, or that a `Herald` has consumed.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=2))
        ... def circuit():
        ...     fg.FockSuperposition({(2, 0): 0.6, (0, 2): 0.8j}, wires=[0, 1])
        ...     return qml.probs()
        >>> print(circuit())
        [0.36 0.   0.64]
    """

    def __init__(self, amplitudes: Mapping[Pattern, complex], wires: WiresLike = None) -> None:
        name = "FockSuperposition"
        wires = check_wires(name, wires)
        super().__init__(wires=wires, amplitudes=check_superposition(name, amplitudes, len(wires)))

    def label_details(self) -> list[str]:
        return [labels.superposition(self.hyperparameters["amplitudes"], self.wires)]
