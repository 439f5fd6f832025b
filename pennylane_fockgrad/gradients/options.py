"""The options of GPSR: as a user writes them, and as the code holds them once they are checked."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from math import inf
from numbers import Integral, Real
from typing import Literal, Self, TypedDict

import pennylane as qml

from ..errors import FockgradError
from ..spectrum.frequencies import REDUCTIONS


class ShiftOptions(TypedDict, total=False):
    """The keyword arguments that `gpsr` describes."""

    argnum: int | Sequence[int] | None
    rule: Literal["modified", "dirichlet"]
    allocation: Literal["weighted", "uniform"]
    shots_per_parameter: int | Sequence[int] | None
    shots_per_gradient: int | Sequence[int] | None
    reductions: str | Sequence[str] | None
    tolerance: float | None


def _one_of(name: str, value: object, allowed: Sequence[str]) -> str:
    if value not in allowed:
        raise FockgradError(f"`{name}` must be one of {tuple(allowed)}, but got {value!r}.")
    return str(value)


def _items(value: object) -> list[object]:
    """Return the items of an option that may be one value or several."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _integers(name: str, value: object, least: int) -> tuple[int, ...] | None:
    if value is None:
        return None
    integers = []
    for item in _items(value) or ([value] if least else []):  # Only `argnum` may be empty.
        whole = int(item) if isinstance(item, float) and item.is_integer() else item
        if not isinstance(whole, Integral) or int(whole) < least:
            raise FockgradError(
                f"`{name}` must be an integer from {least} up, or a list of them, but got "
                f"{value!r}."
            )
        integers.append(int(whole))
    return tuple(integers)


def _tolerance(value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < inf:
        raise FockgradError(
            f"`tolerance` must be a finite number from 0 up, such as 0.01, but got {value!r}. "
            "Leave it out for exact derivatives."
        )
    return float(value) or None


@dataclass(frozen=True)
class Options:
    """`ShiftOptions`, checked and with their defaults filled in."""

    argnum: tuple[int, ...] | None = None
    rule: str = "modified"
    allocation: str = "weighted"
    shots_per_parameter: tuple[int, ...] | None = None
    shots_per_gradient: tuple[int, ...] | None = None
    reductions: tuple[str, ...] = REDUCTIONS
    tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.shots_per_parameter is not None and self.shots_per_gradient is not None:
            raise FockgradError(
                f"`shots_per_parameter` is {list(self.shots_per_parameter)} and "
                f"`shots_per_gradient` is {list(self.shots_per_gradient)}, but a gradient can "
                "follow only one budget. Set the other to None."
            )

    @classmethod
    def names(cls) -> tuple[str, ...]:
        """Return the names of the options."""
        return tuple(field.name for field in fields(cls))

    @classmethod
    def parse(cls, given: Mapping[str, object]) -> Self:
        """Return the options that these keyword arguments give, or refuse them."""
        if not given:
            return cls()
        if unknown := [name for name in given if name not in cls.names()]:
            raise FockgradError(
                f"Unknown GPSR option(s) {unknown}. The options are {list(cls.names())}."
            )
        allocation = given.get("allocation", cls.allocation)
        reductions = given.get("reductions")
        reductions = REDUCTIONS if reductions is None else _items(reductions or ())
        return cls(
            argnum=_integers("argnum", given.get("argnum"), 0),
            rule=_one_of("rule", given.get("rule", cls.rule), ("modified", "dirichlet")),
            allocation=_one_of("allocation", allocation, ("weighted", "uniform")),
            shots_per_parameter=_integers(
                "shots_per_parameter", given.get("shots_per_parameter"), 1
            ),
            shots_per_gradient=_integers("shots_per_gradient", given.get("shots_per_gradient"), 1),
            reductions=tuple(_one_of("reductions", each, REDUCTIONS) for each in reductions),
            tolerance=_tolerance(given.get("tolerance")),
        )


def own_options(qnode: qml.QNode, names: Collection[str]) -> dict[str, object]:
    """Return those of a QNode's `gradient_kwargs` that have these `names`."""
    return {name: value for name, value in qnode.gradient_kwargs.items() if name in names}


def qnode_options(qnode: qml.QNode, given: Mapping[str, object]) -> Options:
    """Return the QNode's own GPSR options, overridden by those `given`."""
    return Options.parse({**own_options(qnode, Options.names()), **given})
