"""Checking the options of a device."""

from typing import Any

import numpy as np

from ..errors import FockgradError
from ..tensors import is_abstract


def randomness(seed: Any) -> tuple[np.random.Generator, Any]:
    """The generator for `seed`, and the data of a JAX key that is still being traced."""
    if isinstance(seed, str) and seed == "global":
        seed = np.random.randint(2**31, size=4)
    elif type(seed).__module__.startswith("jax"):
        import jax

        is_key = jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
        data = jax.random.key_data(seed) if is_key else seed
        if is_abstract(data):
            return np.random.default_rng(0), data
        seed = np.ravel(data).tolist()
    try:
        return np.random.default_rng(seed), None
    except (TypeError, ValueError) as error:
        raise FockgradError(
            "`seed` must be a non-negative integer, a numpy Generator, a JAX key, None or "
            f"'global', but got {seed!r}."
        ) from error
