"""Staying right while torch captures a graph, which cannot hold a circuit's run.

`torch.compile` can leave a call out of its graph. The tracers cannot, and would keep the numbers of
one run as constants, so they are refused. torch itself is never imported from here.
"""

import sys
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from .errors import FockgradError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def refuse_torch_tracing() -> None:
    """Refuse to leave torch while it traces, since it would keep what we compute as a constant."""
    torch = sys.modules.get("torch")
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")
    if torch is not None and (
        torch.jit.is_tracing()
        or torch.compiler.is_exporting()
        or (proxies and not torch.compiler.is_compiling() and proxies.get_proxy_mode())
    ):
        raise FockgradError(
            "A photonic circuit cannot be captured by `torch.jit.trace`, `torch.export` or "
            "`make_fx`, whose graph would repeat this one result for every input. Use "
            "`torch.compile`, or save the model with `torch.save`."
        )


def uncompiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make `function` run as plain Python under `torch.compile`, which rewrites numpy as torch."""
    disabled = None

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        nonlocal disabled
        if "torch._dynamo" not in sys.modules:
            return function(*args, **kwargs)
        if disabled is None:
            disabled = sys.modules["torch"].compiler.disable(function)
        return disabled(*args, **kwargs)

    return wrapper
