"""The options of GPSR, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

from ..errors import FockgradError
from ..spectrum.frequencies import REDUCTIONS


def _choose(name: str, value: Any, allowed: Sequence[str]) -> None:
    if value not in allowed:
        raise FockgradError(f"`{name}` must be one of {tuple(allowed)}, but got {value!r}.")


def _integers(name: str, value: Any, least: int) -> tuple[int, ...] | None:
    if value is None:
        return None
    items = list(value) if hasattr(value, "__iter__") else [value]
    items = [int(item) if isinstance(item, float) and item.is_integer() else item for item in items]
    if not all(isinstance(item, Integral) and int(item) >= least for item in items):
        raise FockgradError(
            f"`{name}` must be an integer from {least} up, or a list of them, but got {value!r}."
        )
    return tuple(map(int, items))


@dataclass(frozen=True)
class Options:
    """See `gpsr`."""

    argnum: tuple[int, ...] | None = None
    rule: str = "modified"
    allocation: str = "weighted"
    shots_per_parameter: tuple[int, ...] | None = None
    reductions: tuple[str, ...] = REDUCTIONS

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> "Options":
        """Check keyword arguments."""
        names = [field.name for field in fields(cls)]
        if unknown := [name for name in given if name not in names]:
            raise FockgradError(f"Unknown GPSR option(s) {unknown}. The options are {names}.")
        reductions = given.get("reductions", REDUCTIONS) or ()
        options = cls(
            _integers("argnum", given.get("argnum"), 0),
            given.get("rule", cls.rule),
            given.get("allocation", cls.allocation),
            _integers("shots_per_parameter", given.get("shots_per_parameter"), 1),
            (reductions,) if isinstance(reductions, str) else tuple(reductions),
        )
        _choose("rule", options.rule, ("modified", "dirichlet"))
        _choose("allocation", options.allocation, ("weighted", "uniform"))
        for reduction in options.reductions:
            _choose("reductions", reduction, REDUCTIONS)
        return options

    def chosen(self, count: int) -> Sequence[int]:
        """Which of `count` trainable scalars to differentiate."""
        if self.argnum is None:
            return range(count)
        if any(index >= count for index in self.argnum):
            raise FockgradError(
                f"`argnum` is {list(self.argnum)}, but there are {count} trainable scalar(s). "
                "It counts the rows of `fg.shift_plan`, from 0."
            )
        return sorted(set(self.argnum))


def own_options(qnode: Any) -> dict[str, Any]:
    """The GPSR options among a QNode's `gradient_kwargs`. They are our functions' defaults."""
    return {k: v for k, v in qnode.gradient_kwargs.items() if k in Options.__dataclass_fields__}
