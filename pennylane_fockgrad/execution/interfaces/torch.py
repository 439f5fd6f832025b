"""A circuit function as a `torch.autograd.Function`.

The backward pass of each derivative tensor contracts the next tensor with the cotangents. That is
itself this function, so derivatives nest to any order.
"""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import torch
from torch.autograd.function import FunctionCtx

from ...errors import FockgradError
from ...gradients.adjoint import SECOND_ADJOINT
from ...gradients.base import VjpMethod
from ...model.arrays import IntArray
from ...tensors import Tensor, to_numpy
from ...torch_capture import uncompiled
from ..evaluation import Evaluation
from ..function import Active, Axes, CircuitFunction
from ..outputs import Outputs


def convert(array: np.ndarray, device: torch.device | None = None) -> torch.Tensor:
    """Return the array as a tensor."""
    return torch.as_tensor(array, device=device)


def _like(gradients: Sequence[Tensor], values: Sequence[torch.Tensor]) -> tuple[torch.Tensor, ...]:
    return tuple(
        torch.as_tensor(gradient, dtype=value.dtype, device=value.device)
        for gradient, value in zip(gradients, values)
    )


class _ReversePass(torch.autograd.Function):
    """Its inputs are the values and the cotangents, so that a second derivative reaches it."""

    @staticmethod
    def forward(
        ctx: FunctionCtx, evaluation: Evaluation, active: Active, *tensors: torch.Tensor
    ) -> tuple[torch.Tensor, ...]:
        values, cotangents = tensors[: len(active)], tensors[len(active) :]
        return _like(evaluation.vjp(active, cotangents), values)

    @staticmethod
    def backward(ctx: FunctionCtx, *_: torch.Tensor) -> NoReturn:
        raise FockgradError(SECOND_ADJOINT)


class _Derivative(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: FunctionCtx, evaluation: Evaluation, axes: Axes, *values: torch.Tensor
    ) -> tuple[torch.Tensor, ...]:
        ctx.evaluation, ctx.axes, ctx.values = evaluation, axes, values
        # The user may change a result in place, and the backward pass still needs the original.
        arrays = evaluation.flat(axes) if axes else map(np.copy, evaluation.outputs().pack())
        return tuple(convert(array, values[0].device) for array in arrays)

    @staticmethod
    def jvp(ctx: FunctionCtx, *_: torch.Tensor) -> NoReturn:
        raise FockgradError("torch's forward mode is not supported. Use its reverse mode, or JAX.")

    @staticmethod
    @uncompiled
    def backward(ctx: FunctionCtx, *cotangents: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        evaluation, values = ctx.evaluation, ctx.values
        active = tuple(range(len(values)))
        function, axes = evaluation.function, (active, *ctx.axes)
        if isinstance(function.method_for(axes), VjpMethod):
            of_quantities = Outputs.unpack(cotangents).values
            return None, None, *_ReversePass.apply(evaluation, active, *values, *of_quantities)
        if torch.is_grad_enabled():  # A higher derivative may follow.
            tensors = _Derivative.apply(evaluation, axes, *values)
        else:
            tensors, cotangents = evaluation.flat(axes), tuple(map(to_numpy, cotangents))
        return None, None, *_like(function.contract(tensors, cotangents, active), values)


def call(
    function: CircuitFunction, rng: np.random.Generator, key: IntArray | None
) -> Sequence[torch.Tensor]:
    """Return the function's packed outputs, differentiable in its values."""
    evaluation = Evaluation(function, function.values, rng)
    # Inside `forward`, a trainable tensor in an observable's function would go unnoticed. No
    # gradient is known to be due, since `backward` may never be called.
    evaluation.flat((), due=())
    # A change in place rewrites the history of a tensor, which a second derivative follows.
    values = [value if value.is_leaf else value.clone() for value in function.values]
    return _Derivative.apply(evaluation, (), *values)
