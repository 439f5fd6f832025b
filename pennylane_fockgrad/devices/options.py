"""The types of options that devices share, and the way from `seed` to random numbers."""

from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from ..errors import FockgradError
from ..tensors import Tensor, framework_of, is_abstract

if TYPE_CHECKING:
    import concurrent.futures

    import distributed
    import jax

#: Where circuits run. None runs them in this process.
Workers: TypeAlias = "concurrent.futures.Executor | distributed.Client | None"

#: What fixes a device's draws. None asks for fresh entropy, and "global" for `numpy.random`'s.
Seed: TypeAlias = "int | np.ndarray | np.random.Generator | jax.Array | Literal['global'] | None"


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
