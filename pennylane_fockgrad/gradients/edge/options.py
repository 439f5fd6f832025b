"""The options of edge shifts: as a user writes them, and as the code holds them once checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self, TypedDict

from ...errors import FockgradError
from ..options import Options

Edge = Literal["source", "detector"]

EDGES: tuple[Edge, ...] = ("source", "detector")


class EdgeShiftOptions(TypedDict, total=False):
    """The keyword arguments that `edge_shift` describes."""

    edge: Literal["auto", "source", "detector"]
    argnum: int | Sequence[int] | None
    shots_per_gradient: int | Sequence[int] | None
    allocation: Literal["weighted", "uniform"]
    rule: Literal["modified", "dirichlet"]
    reductions: str | Sequence[str] | None


def gate_options(given: Mapping[str, object]) -> dict[str, object]:
    """Return those of the user's options that `gpsr` takes too."""
    return {name: value for name, value in given.items() if name != "edge"}


@dataclass(frozen=True)
class EdgeOptions(Options):
    """`EdgeShiftOptions`, checked and with their defaults filled in.

    Attributes:
        edges: The edges that may be probed.
    """

    edges: tuple[Edge, ...] = EDGES

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return tuple(EdgeShiftOptions.__annotations__)

    @classmethod
    def parse(cls, given: Mapping[str, object]) -> Self:
        if unknown := [name for name in given if name not in cls.names()]:
            raise FockgradError(
                f"`edge_shift` does not take the option(s) {unknown}. Its options are "
                f"{list(cls.names())}; for a budget or a tolerance per parameter, use `gpsr`."
            )
        edge, allowed = given.get("edge", "auto"), ("auto", *EDGES)
        if not isinstance(edge, str) or edge not in allowed:
            raise FockgradError(f"`edge` must be one of {allowed}, but got {edge!r}.")
        edges = tuple(each for each in EDGES if edge in ("auto", each))
        return replace(super().parse(gate_options(given)), edges=edges)
