"""The text that `qml.draw` and `qml.draw_mpl` show for an operation's settings.

An operation returns such pieces from `Photonic.label_details`. The text drawer repeats a label on
each of its wires, so long lists are cut short.
"""

from collections.abc import Hashable, Sequence
from itertools import pairwise
from numbers import Integral
from typing import SupportsInt, cast

from ..model.arrays import Superposition

#: The most values, and the most terms of a superposition, that a label lists in full.
_MAX_VALUES = 12
_MAX_TERMS = 3


def _in_drawn_order(wires: Sequence[Hashable]) -> bool:
    """Say whether a reader can tell which wire each entry of a list belongs to."""
    if not all(isinstance(wire, Integral) for wire in wires):
        return len(wires) == 1
    return all(a < b for a, b in pairwise(int(cast(SupportsInt, wire)) for wire in wires))


def number(value: object) -> str:
    """Return a setting as text, a float with up to six digits."""
    return f"{value:g}" if isinstance(value, float) else str(value)


def per_wire(values: Sequence[object], wires: Sequence[Hashable]) -> str:
    """Return one value for each wire, as "1,0", or as "b:1,a:0" unless the wires count upwards."""
    texts = list(map(number, values))
    if not _in_drawn_order(wires):
        texts = [f"{wire}:{text}" for wire, text in zip(wires, texts)]
    return ",".join(texts if len(texts) <= _MAX_VALUES else [*texts[: _MAX_VALUES - 2], "…"])


def batch(patterns: Sequence[Sequence[int]], wires: Sequence[Hashable]) -> str:
    """Return the first patterns of a batch, as "1,0;0,1"."""
    shown = [per_wire(pattern, wires) for pattern in patterns[:_MAX_TERMS]]
    return ";".join(shown + ["…"] * (len(patterns) > _MAX_TERMS))


def superposition(terms: Superposition, wires: Sequence[Hashable]) -> str:
    """Return the patterns of a superposition, without their amplitudes."""
    kets = [f"|{per_wire(pattern, wires)}⟩" for pattern, _ in reversed(terms[-_MAX_TERMS:])]
    return ",".join(kets + ["…"] * (len(terms) > _MAX_TERMS))
