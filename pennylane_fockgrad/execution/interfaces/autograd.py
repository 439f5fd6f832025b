"""A circuit function as a primitive of autograd, PennyLane's default framework.

The vjp of each derivative tensor is the next tensor, contracted with the cotangents. That is itself
this primitive, so derivatives nest to any order.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NoReturn

import numpy as np
import pennylane as qml
from autograd.extend import defvjp_argnums, primitive

from ...errors import FockgradError
from ...gradients.adjoint import SECOND_ADJOINT
from ...gradients.base import VjpMethod
from ...model.arrays import IntArray
from ...tensors import Tensor
from ..evaluation import Evaluation
from ..function import Active, Axes, CircuitFunction
from ..outputs import Outputs


@primitive
def _derivative(evaluation: Evaluation, axes: Axes, *values: Tensor) -> tuple[np.ndarray, ...]:
    return evaluation.flat(axes)


@primitive
def _reverse_pass(
    evaluation: Evaluation, active: Active, cotangents: Sequence[Tensor], *values: Tensor
) -> tuple[np.ndarray, ...]:
    """It takes the values too, so that a second derivative reaches it and is refused."""
    return tuple(evaluation.vjp(active, Outputs.unpack(cotangents).values))


def _derivative_vjp(
    argnums: Sequence[int], _: object, args: tuple[Tensor, ...], __: object
) -> Callable[[Sequence[Tensor]], Sequence[Tensor]]:
    evaluation, lower_axes, *values = args
    active = tuple(argnum - 2 for argnum in argnums)
    function, axes = evaluation.function, (active, *lower_axes)
    if isinstance(function.method_for(axes), VjpMethod):
        return lambda cotangents: tuple(_reverse_pass(evaluation, active, cotangents, *values))
    tensors = cache(lambda: _derivative(evaluation, axes, *values))
    return lambda cotangents: function.contract(tensors(), cotangents, active)


def _refuse(*_: object) -> NoReturn:
    raise FockgradError(SECOND_ADJOINT)


defvjp_argnums(_derivative, _derivative_vjp)
defvjp_argnums(_reverse_pass, _refuse)


def convert(array: np.ndarray) -> qml.numpy.tensor:
    """Return the array as PennyLane's autograd interface does."""
    return qml.numpy.array(array, copy=False)


def call(
    function: CircuitFunction, rng: np.random.Generator, key: IntArray | None
) -> Sequence[Tensor]:
    """Return the function's packed outputs, differentiable in its values."""
    return list(_derivative(Evaluation(function, function.values, rng), (), *function.values))
