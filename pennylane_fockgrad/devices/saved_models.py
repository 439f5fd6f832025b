"""The module paths that version 0.1.0 wrote into a pickled device, QNode or torch model.

Pickle finds a class by the path of its module, so each one that has moved keeps its old path here.
"""

import sys
from types import ModuleType
from typing import Any

from ..dualrail.gates import Noise
from ..engines.simulator import Settings
from ..model.limits import Limits
from ..ops.diagonal_values import Table
from .perceval import PercevalDevice


class _SavedRunner:
    """Turns into the runner of a new device with the saved options, which its state names."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        runner = PercevalDevice(backend=state.pop("platform"), seed=0, **state)._runner
        vars(self).update(vars(runner))
        self.__class__ = type(runner)  # type: ignore[assignment]


def _saved_backend(backend: object, *_: object) -> object:
    return backend


_MOVED: dict[str, dict[str, object]] = {
    "devices.perceval_computer": {"computer_of": _saved_backend, "Platform": _saved_backend},
    "devices.perceval_jobs": {"Runner": _SavedRunner},
    "devices.simulator": {"Settings": Settings},
    "engines.choose": {"Limits": Limits},
    "interop.dual_rail_gates": {"Noise": Noise},
    "ops.table": {"Table": Table},
}


def register_moved_modules() -> None:
    """Let pickle find the classes of version 0.1.0."""
    for path, names in _MOVED.items():
        module = ModuleType(f"pennylane_fockgrad.{path}")
        vars(module).update(names)
        sys.modules[module.__name__] = module
