"""Checking the options of a device."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from ..engines.select import Limits
from ..errors import FockgradError
from ..tensors import is_abstract

_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def _container_limits() -> list[int]:
    """The memory limits of this process's control group and its parents, on Linux."""
    root, groups, limits = Path("/sys/fs/cgroup"), [Path()], []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            path = Path(line.split(":", 2)[2].lstrip("/"))
            groups += [path, *path.parents]
    for group in set(groups):
        for file in (
            root / group / "memory.max",
            root / "memory" / group / "memory.limit_in_bytes",
        ):
            with suppress(OSError, ValueError):
                limits.append(int(file.read_text()))
    return limits


def usable_memory() -> int:
    """The bytes that this process may use: the machine's, or less under a container or ulimit."""
    limits = [psutil.virtual_memory().total, *_container_limits()]
    with suppress(ImportError):
        import resource

        address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
        if address_space != resource.RLIM_INFINITY:
            limits.append(max(address_space - psutil.Process().memory_info().vms, 2**24))
    return min(limits)


def _positive(name: str, value: Any, example: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not value > 0:
        raise FockgradError(f"`{name}` must be positive, such as {example}, but got {value!r}.")
    return float(value)


def limits(max_memory: Any, max_work: Any) -> Limits:
    """The limits that the options `max_memory` and `max_work` give."""
    if max_memory is None:
        max_memory = usable_memory() / 2
    elif isinstance(max_memory, str):
        match = re.fullmatch(r"(\d+(?:\.\d*)?)\s*([kmgt]?)(i?)b", max_memory.strip().lower())
        if match:
            max_memory = float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2]]
    return Limits(
        _positive("max_memory", max_memory, "2e9 bytes or '2 GB'"),
        _positive("max_work", max_work, "3600 core-seconds"),
    )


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
