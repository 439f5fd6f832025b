"""A job as a primitive of autograd."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NoReturn

import numpy as np
import pennylane as qml
from autograd.extend import defvjp_argnums, primitive

from ...errors import FockgradError
from ..evaluation import Point
from ..function import SECOND_ADJOINT, Active, Axes, Job


@primitive
def _derivative(point: Point, axes: Axes, *values: Any) -> tuple[np.ndarray, ...]:
    return point.derivative(axes)


@primitive
def _adjoint(point: Point, active: Active, bars: Any, *values: Any) -> tuple[np.ndarray, ...]:
    return tuple(point.pull_back(active, bars[:-1]))


def _derivative_vjp(argnums: Sequence[int], _: Any, args: Any, __: Any) -> Any:
    point, axes, *values = args
    active = tuple(argnum - 2 for argnum in argnums)
    if point.job.uses_adjoint(active):
        return lambda bars: tuple(_adjoint(point, active, bars, *values))
    tensors = cache(lambda: _derivative(point, (active, *axes), *values))
    return lambda bars: point.job.contract(tensors(), bars, active)


def _refuse(*_: Any) -> NoReturn:
    raise FockgradError(SECOND_ADJOINT)


defvjp_argnums(_derivative, _derivative_vjp)
defvjp_argnums(_adjoint, _refuse)


def convert(array: np.ndarray) -> Any:
    """The array as PennyLane's autograd interface returns it."""
    return qml.numpy.array(array, copy=False)


def call(job: Job, rng: np.random.Generator, key: Any) -> Sequence[Any]:
    """The job's outputs, differentiable in its values."""
    return list(_derivative(Point(job, job.values, rng), (), *job.values))
