"""Gives Perceval's symbolic parameters the values that a user passes to `from_perceval`.

Perceval's own parameters hold only floats. Here the values stay in the user's framework, and
expressions of them are evaluated there too, so that an imported circuit can be trained.
"""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING, TypeAlias

import pennylane as qml

from ..errors import FockgradError, UnsupportedError
from ..tensors import Tensor, as_tensor, shape_of, to_double

if TYPE_CHECKING:
    import perceval as pcvl
    import sympy

#: Values for a circuit's parameters: a dict by name or by `Parameter`, or one for each in order.
ParameterValues: TypeAlias = "Mapping[str | pcvl.Parameter, Tensor] | list[Tensor] | Tensor"

# The name in `qml.math` of each sympy function that can be carried over.
_FUNCTIONS = {name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log")}
_FUNCTIONS |= {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "Abs": "abs"}


def _by_name(
    variables: Sequence[pcvl.Parameter], given: ParameterValues | None
) -> dict[str, Tensor]:
    """Return the `given` values by parameter name, whichever form they came in."""
    names = [variable.name for variable in variables]
    if given is None:
        return {}
    if isinstance(given, Mapping):
        values: dict[str, Tensor] = {
            k.name if hasattr(k, "name") else k: to_double(as_tensor(v)) for k, v in given.items()
        }
        if unknown := [name for name in values if name not in names]:
            raise FockgradError(
                f"from_perceval: `parameters` names {unknown}, which the circuit lacks. "
                f"Its parameters are {names}."
            )
        return values
    if isinstance(given, list | tuple):
        items, found = [to_double(as_tensor(v)) for v in given], f"{len(given)} values"
    else:
        shape = shape_of(given)
        found = f"shape {shape}" if shape else repr(given)
        if len(shape) in (1, 2):
            items = [given[..., k] for k in range(shape[-1])]
        else:
            items = [] if shape or isinstance(given, str) else [given]
    if len(items) != len(names):
        raise FockgradError(
            f"from_perceval: `parameters` must hold one value for each of {names}, but got "
            f"{found}. Pass a dict by name, or shape ({len(names)},) or (batch, {len(names)})."
        )
    return dict(zip(names, items))


def _evaluate(expression: sympy.Expr, values: Mapping[str, Tensor]) -> Tensor:
    """Evaluate a sympy expression in the framework of `values`."""
    if expression.is_Symbol:
        return values[expression.name]
    if not expression.free_symbols and expression.is_real:
        return int(expression) if expression.is_Integer else float(expression)
    name = type(expression).__name__
    if name not in ("Add", "Mul", "Pow", *_FUNCTIONS):
        raise UnsupportedError(
            f"from_perceval: the expression `{expression}` cannot be carried over. Arithmetic and "
            f"{', '.join(_FUNCTIONS)} can. Give it a parameter of its own, and compute its value."
        )
    arguments = [_evaluate(argument, values) for argument in expression.args]
    if name == "Pow":
        return (1.0 * arguments[0]) ** arguments[1]
    if name in _FUNCTIONS:
        return getattr(qml.math, _FUNCTIONS[name])(*arguments)
    return reduce(operator.add if name == "Add" else operator.mul, arguments)


class Binding:
    """The user's values for a circuit's symbolic parameters.

    Args:
        variables: The circuit's parameters, in Perceval's order.
        given: The user's values. A parameter that they leave out keeps its value in Perceval.
    """

    def __init__(self, variables: Sequence[pcvl.Parameter], given: ParameterValues | None) -> None:
        self.values = _by_name(variables, given)
        if missing := [v.name for v in variables if v.name not in self.values and not v.defined]:
            raise FockgradError(
                f"from_perceval: `parameters` has no value for {missing}. Pass a dict by name, or "
                f"a sequence in the order {[variable.name for variable in variables]}."
            )

    def value(self, parameter: pcvl.Parameter) -> Tensor:
        """Return the value of a Perceval `Parameter` or `Expression`."""
        if parameter.fixed:
            return float(parameter)
        if not hasattr(parameter, "parameters"):
            name = parameter.name
            return self.values[name] if name in self.values else float(parameter)
        values = {
            part.name: self.values[part.name] if part.name in self.values else float(part)
            for part in parameter.parameters
        }
        return _evaluate(parameter.spv, values)
