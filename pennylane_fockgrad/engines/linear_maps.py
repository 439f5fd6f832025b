"""The linear maps from a solver's vector to the quantities that were asked for."""

from collections.abc import Sequence
from functools import cache

from ..model.circuit import Circuit
from ..model.quantities import Amplitudes, Distribution, Quantity
from ..readout.exact import Linear, Parts, Patterns
from ..readout.outcomes import Outcomes
from .base import Solver


def is_direct(circuit: Circuit, solver: Solver, quantity: Quantity) -> bool:
    """Whether the solver's vector already is `quantity`, so that no table is needed."""
    if not isinstance(quantity, Distribution | Amplitudes) or solver.modes != quantity.modes:
        return False
    outcomes = Outcomes(circuit, quantity.modes)
    return outcomes.plain and outcomes.totals == solver.totals


def readers(circuit: Circuit, solver: Solver, quantities: Sequence[Quantity]) -> list[Linear]:
    """The map from the solver's vector to each quantity."""
    patterns = cache(lambda: Patterns(circuit, solver.modes, solver.table()))
    return [
        (Parts if isinstance(quantity, Amplitudes) else Linear)()
        if is_direct(circuit, solver, quantity)
        else patterns().reader(quantity)
        for quantity in quantities
    ]
