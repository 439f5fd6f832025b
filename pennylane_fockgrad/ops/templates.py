"""What makes a mesh a template to PennyLane's noise transforms, which then reach its parts.

`qml.noise.insert`, and `qml.add_noise` at its default level, open an operation only if
`qml.templates` has its name. At other levels it stays whole. A noise condition that names the other
form would match nothing, and the comparison of the two classes is the only place to notice that.
"""

import inspect
import warnings

import pennylane as qml

from .base import Gate


class MeshType(type(Gate)):  # type: ignore[misc]
    """The class of mesh classes. Each names the class of the gates in it as its `part`."""

    part: type[Gate]

    def __init__(cls, name: str, *args: object, **options: object) -> None:
        super().__init__(name, *args, **options)
        if not hasattr(qml.templates, name):
            setattr(qml.templates, name, cls)

    def __eq__(cls, other: object) -> bool:
        frame = inspect.currentframe()
        caller = frame.f_back.f_globals.get("__name__") if frame and frame.f_back else None
        if caller == qml.noise.op_eq.__module__ and other is cls.part:
            part = cls.part.__name__
            warnings.warn(
                f"A noise condition compared {cls.__name__} with {part}, and they do not match. "
                f"`qml.add_noise` sees a mesh as its {part}s at the default `level`, and whole at "
                f"any other. Name `fg.{part}` at the default, or `fg.{cls.__name__}` with "
                "`level='top'`.",
                stacklevel=2,
            )
        return cls is other

    __hash__ = type.__hash__
