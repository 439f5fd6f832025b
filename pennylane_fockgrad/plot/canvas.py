"""The axes and the colours that all pictures share, and the late import of matplotlib."""

from __future__ import annotations

from types import ModuleType
from typing import TYPE_CHECKING

from ..errors import FockgradError
from ..extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

INK, FAINT, PAPER = "#37474f", "#b0bec5", "#ffffff"
BLUE, ORANGE, RED, PURPLE = "#0072b2", "#e69f00", "#d1342b", "#8e44ad"


def matplotlib(module: str) -> ModuleType:
    """Import a module of matplotlib, or raise an error that says how to install it."""
    return require(f"matplotlib.{module}", "plot")


def axes(owner: str, ax: Axes | None, size: tuple[float, float] = (6.0, 3.4)) -> Axes:
    """Return `ax`, or else the axes of a new figure of `size` inches."""
    if ax is None:
        return matplotlib("pyplot").subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, matplotlib("axes").Axes):
        raise FockgradError(
            f"plot.{owner}: `ax` must be one matplotlib Axes, but got {ax!r}. Pass one from "
            "`plt.subplots()`, or leave it out for a new figure."
        )
    return ax
