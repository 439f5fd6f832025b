"""A job as a function of torch."""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import torch

from ...errors import FockgradError
from ...tensors import to_numpy
from ..evaluation import Point
from ..function import SECOND_ADJOINT, Active, Axes, Job


def convert(array: Any, device: Any = None) -> Any:
    """The array as a tensor."""
    return torch.as_tensor(array, device=device)


def _like(gradients: Sequence[Any], values: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(
        torch.as_tensor(gradient, dtype=value.dtype, device=value.device)
        for gradient, value in zip(gradients, values)
    )


class _Adjoint(torch.autograd.Function):
    """Its inputs are the values and the cotangents, so that a second derivative reaches it."""

    @staticmethod
    def forward(ctx: Any, point: Point, active: Active, *tensors: Any) -> tuple[Any, ...]:
        return _like(point.pull_back(active, tensors[len(active) :]), tensors)

    @staticmethod
    def backward(ctx: Any, *_: Any) -> NoReturn:
        raise FockgradError(SECOND_ADJOINT)


class _Derivative(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, point: Point, axes: Axes, *values: Any) -> tuple[Any, ...]:
        ctx.point, ctx.axes, ctx.values = point, axes, values
        return tuple(convert(array, values[0].device) for array in point.derivative(axes))

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> NoReturn:
        raise FockgradError("torch's forward mode is not supported. Use its reverse mode, or JAX.")

    @staticmethod
    def backward(ctx: Any, *bars: Any) -> tuple[Any, ...]:
        point, values = ctx.point, ctx.values
        active = tuple(range(len(values)))
        axes = (active, *ctx.axes)
        if point.job.uses_adjoint(active):
            return None, None, *_Adjoint.apply(point, active, *values, *bars[:-1])
        if torch.is_grad_enabled():  # A higher derivative may follow.
            tensors = _Derivative.apply(point, axes, *values)
        else:
            tensors, bars = point.derivative(axes), tuple(map(to_numpy, bars))
        return None, None, *_like(point.job.contract(tensors, bars, active), values)


def call(job: Job, rng: np.random.Generator, key: Any) -> Sequence[Any]:
    """The job's outputs, differentiable in its values."""
    return _Derivative.apply(Point(job, job.values, rng), (), *job.values)
