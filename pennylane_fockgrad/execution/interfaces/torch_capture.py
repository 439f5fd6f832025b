"""Staying right while torch captures a graph, which cannot hold a circuit's run.

`torch.compile` can leave a call out of its graph. The tracers cannot, and would keep the numbers of
one run as constants, so they are refused. torch itself is never imported from here.
"""

import sys
from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

from ...tensors import refuse_torch_tracing

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def outside_torch_graphs(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make `function` run as plain Python under `torch.compile`, and refuse torch's tracers."""

    @cache
    def uncompiled() -> Callable[Arguments, Result]:
        return sys.modules["torch"].compiler.disable(function)

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if "torch" not in sys.modules:
            return function(*args, **kwargs)
        refuse_torch_tracing()
        return (uncompiled() if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    return wrapper
