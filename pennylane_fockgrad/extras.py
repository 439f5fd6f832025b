"""Optional dependencies, which are imported only when a feature first needs them."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install the `extra` that provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.split('.')[0]}, which could not be imported. Install it with "
            f"`pip install 'pennylane-fockgrad[{extra}]'`, or in a clone with "
            f"`pip install '.[{extra}]'`."
        ) from error
