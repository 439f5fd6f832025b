"""A circuit function as one differentiable primitive of each array framework.

Each module here is an `Interface`. Those of torch and JAX are imported only when they are needed,
since both frameworks are optional.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ...model.arrays import IntArray
from ...tensors import Tensor
from ..function import CircuitFunction
from . import autograd


class Interface(Protocol):
    """What a device needs of a framework."""

    def convert(self, array: np.ndarray, /) -> Tensor:
        """Return a constant array as the framework's tensor."""

    def call(
        self, function: CircuitFunction, rng: np.random.Generator, key: IntArray | None
    ) -> Sequence[Tensor]:
        """Return the function's packed outputs, differentiable in its values.

        `key` is the data of a JAX key that is still being traced, if the device has one.
        """


def interface_of(framework: str) -> Interface:
    """Return the interface of "torch", "jax" or "autograd"."""
    if framework == "torch":
        from . import torch

        return torch
    if framework == "jax":
        from . import jax

        return jax
    return autograd
