"""What makes a mesh a template to PennyLane's noise transforms, which then reach its MZIs.

`qml.noise.insert`, and `qml.add_noise` at its default level, open an operation only if
`qml.templates` has its name. At other levels it stays whole. A noise condition that names the other
form would match nothing, and the comparison of the two classes is the only place to notice that.
"""

import inspect
import warnings

import pennylane as qml

from .base import Gate
from .gates import MZI


class MeshType(type(Gate)):  # type: ignore[misc]
    """The class of mesh classes."""

    def __init__(cls, name: str, *args: object, **options: object) -> None:
        super().__init__(name, *args, **options)
        if not hasattr(qml.templates, name):
            setattr(qml.templates, name, cls)

    def __eq__(cls, other: object) -> bool:
        frame = inspect.currentframe()
        caller = frame.f_back.f_globals.get("__name__") if frame and frame.f_back else None
        if other is MZI and caller == qml.noise.op_eq.__module__:
            warnings.warn(
                f"A noise condition compared {cls.__name__} with MZI, and they do not match. "
                "`qml.add_noise` sees a mesh as its MZIs at the default `level`, and whole at "
                f"any other. Name `fg.MZI` at the default, or `fg.{cls.__name__}` with "
                "`level='top'`.",
                stacklevel=2,
            )
        return cls is other

    __hash__ = type.__hash__
