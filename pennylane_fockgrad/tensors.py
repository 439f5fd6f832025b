"""Questions about values that may belong to numpy, autograd, torch or JAX."""

import sys
from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import Box, getval

_PLAIN = (float, int, complex, np.ndarray, np.generic)


def is_traced(value: Any) -> bool:
    """Whether a framework is differentiating or tracing `value` right now."""
    if isinstance(value, _PLAIN):
        return False
    if isinstance(value, Box):
        return True
    if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):
        tangent = torch.autograd.forward_ad.unpack_dual(value).tangent
        return tangent is not None or bool(value.requires_grad and torch.is_grad_enabled())
    return bool((jax := sys.modules.get("jax")) and isinstance(value, jax.core.Tracer))


def is_abstract(value: Any) -> bool:
    """Whether `value` has no numbers yet, as under `jax.jit`."""
    return not isinstance(value, _PLAIN) and bool(qml.math.is_abstract(value))


def to_numpy(value: Any) -> np.ndarray:
    """Return the numbers in `value`, outside every framework."""
    if isinstance(value, _PLAIN):
        return np.asarray(value)
    if isinstance(value, Box):
        return np.asarray(getval(value))
    if isinstance(value, list | tuple):
        return np.array([to_numpy(item) for item in value])
    if hasattr(value, "detach"):
        return value.detach().cpu().resolve_conj().resolve_neg().numpy()
    if hasattr(value, "to_concrete_value"):
        return np.asarray(value.to_concrete_value())
    return np.asarray(value)


def shape_of(value: Any) -> tuple[int, ...]:
    """The shape of an array of any framework, or of a number."""
    return tuple(getattr(value, "shape", ()))


def as_tensor(value: Any) -> Any:
    """Turn nested lists into one array, keeping trainable entries trainable."""
    if not isinstance(value, list | tuple | range):
        return value
    items = [as_tensor(item) for item in value]
    if qml.math.get_interface(*items) == "numpy":
        return np.array(items)
    return qml.math.stack(items)
