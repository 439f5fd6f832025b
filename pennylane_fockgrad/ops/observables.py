"""Observables. Combine them with `@`, `+`, `*`, `**`, `qml.dot` and `qml.Hamiltonian`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from .base import Photonic
from .diagonal_values import Table
from .normal_order import hermitian_words
from .validation import check_counts, check_superposition, check_wires


class Observable(Photonic):
    """A Hermitian operator on optical modes."""

    is_verified_hermitian = True


class Number(Observable):
    """n = a^dagger a: the photons on one wire, or its click behind a `Threshold`.

    Args:
        wire: One wire. `wires=` works too.
    """

    num_wires = 1

    def __init__(self, wire: Any = None, *, wires: Any = None) -> None:
        super().__init__(wires=wire if wires is None else wires)


class FockProjector(Observable):
    """|s><s|: the probability that `wires` read `pattern`, whatever the others read.

    Args:
        pattern: The reading on each wire.
        wires: The wires.
    """

    def __init__(self, pattern: Any, wires: Any = None) -> None:
        name = "FockProjector"
        wires = check_wires(name, wires)
        super().__init__(wires=wires, pattern=check_counts(name, "pattern", pattern, len(wires)))


class Parity(Observable):
    """(-1)^(sum of the readings on `wires`).

    Args:
        wires: The wires.
    """

    def __init__(self, wires: Any = None) -> None:
        super().__init__(wires=wires)


class DiagonalObservable(Observable):
    """sum_s values(s) |s><s|: any real function of the readings on `wires`.

    Args:
        values: A function of the occupation tuple, or a dict from it in which missing means 0.
        wires: The wires.
    """

    def __init__(
        self,
        values: Callable[[tuple[int, ...]], float] | Mapping[Any, float],
        wires: Any = None,
    ) -> None:
        wires = check_wires("DiagonalObservable", wires)
        table = values if isinstance(values, Table) else Table(values, len(wires))
        super().__init__(wires=wires, values=table)


class StateProjector(Observable):
    """|psi><psi|: the fidelity of `wires` with a pure state. Exact results only.

    Args:
        amplitudes: The state as `{occupations: amplitude}`, normalised.
        wires: The wires.
    """

    def __init__(self, amplitudes: Mapping[Any, complex], wires: Any = None) -> None:
        name = "StateProjector"
        wires = check_wires(name, wires)
        super().__init__(wires=wires, amplitudes=check_superposition(name, amplitudes, len(wires)))


class BoseObservable(Observable):
    """A Hermitian polynomial in creation and annihilation operators.

    Unless it is diagonal in photon number, it has exact results only.

    Args:
        sentence: A `qml.BoseWord` or `qml.BoseSentence`, in any order. Index k is `wires[k]`.
        wires: The wires.
    """

    def __init__(self, sentence: Any, wires: Any = None) -> None:
        wires = check_wires("BoseObservable", wires)
        super().__init__(wires=wires, sentence=hermitian_words(sentence, len(wires)))


def parts_of(observable: Any) -> Sequence[Any]:
    """The operators that a sum, product, multiple or power is made of; none for any other."""
    return getattr(observable, "operands", [observable.base] if hasattr(observable, "base") else [])
