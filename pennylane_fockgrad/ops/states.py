"""Photon sources. Wires that are not prepared hold vacuum."""

from collections.abc import Mapping
from typing import Any

import pennylane as qml

from .base import Photonic
from .validation import (
    check_constant,
    check_counts,
    check_fraction,
    check_superposition,
    check_wires,
)


class FockState(Photonic, qml.operation.Operation):
    """|n_0, n_1, ...>: photons on wires that are still dark, or that a `Herald` has consumed.

    Args:
        occupations: The number of photons on each wire.
        wires: The wires.
        indistinguishability: The Hong-Ou-Mandel visibility V. A photon is in the common internal
            state with probability sqrt(V), and otherwise in one of its own.
        g2: The source's second-order correlation, up to 0.5. Each photon brings one more,
            distinguishable, with probability p, where g2 = 2p / (1 + p)^2.
    """

    def __init__(
        self,
        occupations: Any,
        wires: Any = None,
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


def _fraction(name: str, value: Any, top: float) -> float:
    if isinstance(value, float) and 0 <= value <= top:
        return float(value)
    number = check_constant("FockState", name, value)
    check_fraction("FockState", name, number, top)
    return number.real


class FockSuperposition(Photonic, qml.operation.Operation):
    """sum_s a_s |s>: a pure state of indistinguishable photons. Totals may differ.

    Args:
        amplitudes: `{occupations: amplitude}`, normalised.
        wires: The wires.
    """

    def __init__(self, amplitudes: Mapping[Any, complex], wires: Any = None) -> None:
        name = "FockSuperposition"
        wires = check_wires(name, wires)
        super().__init__(wires=wires, amplitudes=check_superposition(name, amplitudes, len(wires)))
