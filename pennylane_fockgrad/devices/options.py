"""The types of options that devices share, and what they make of those of a QNode."""

import warnings
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
from pennylane.devices import ExecutionConfig

from ..errors import FockgradError, UnsupportedError
from ..tensors import Tensor, framework_of, is_abstract

if TYPE_CHECKING:
    import concurrent.futures

    import distributed
    import jax

#: Where circuits run. None runs them in this process.
Workers: TypeAlias = "concurrent.futures.Executor | distributed.Client | None"

#: What fixes a device's draws. None asks for fresh entropy, and "global" for `numpy.random`'s.
Seed: TypeAlias = "int | np.ndarray | np.random.Generator | jax.Array | Literal['global'] | None"

_DEFAULT_EXECUTOR = ExecutionConfig().executor_backend


def check_config(config: ExecutionConfig) -> None:
    """Refuse the options of a QNode that would spoil its results, and warn of one with no use."""
    if config.interface.value.startswith("tf"):
        raise UnsupportedError(
            f"`interface` is {config.interface.value!r}, but TensorFlow would get no gradients. "
            "Use autograd, torch or JAX."
        )
    if config.executor_backend is not _DEFAULT_EXECUTOR:
        warnings.warn(
            f"`executor_backend` = {config.executor_backend!r} is not used. To spread the work, "
            "give the device an `executor`, such as a `concurrent.futures.ProcessPoolExecutor`.",
            stacklevel=2,
        )


def postselect_mode(config: ExecutionConfig | None) -> str | None:
    """Return the `postselect_mode` that the user gave, before PennyLane rewrote it for JAX."""
    if config is None:
        return None
    return config.device_options.get("postselect_mode", config.mcm_config.postselect_mode)


def randomness(seed: Seed) -> tuple[np.random.Generator, Tensor | None]:
    """Return the generator for `seed`, and the data of a JAX key that is still being traced."""
    entropy: Tensor = seed
    if isinstance(seed, str) and seed == "global":
        entropy = np.random.randint(2**31, size=4)
    elif framework_of(seed) == "jax":
        import jax

        is_key = jax.dtypes.issubdtype(entropy.dtype, jax.dtypes.prng_key)
        data = jax.random.key_data(entropy) if is_key else entropy
        if is_abstract(data):
            return np.random.default_rng(0), data
        entropy = np.ravel(data).tolist()
    try:
        return np.random.default_rng(entropy), None
    except (TypeError, ValueError) as error:
        raise FockgradError(
            "`seed` must be a non-negative integer, a numpy Generator, a JAX key, None or "
            f"'global', but got {seed!r}."
        ) from error
