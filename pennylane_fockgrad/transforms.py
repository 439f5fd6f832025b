"""The class of our public transforms, which survive being copied and pickled with a QNode."""

from pennylane.transforms.core import Transform


class NamedTransform(Transform):
    """A PennyLane transform that, like a function, is copied and pickled by its name alone.

    PennyLane's own cannot be pickled, and its deep copy is another object, which no device would
    recognise as a `diff_method`. Use this in place of `qml.transform` on a module's function.
    """

    def __reduce__(self) -> str:
        return str(self.tape_transform.__qualname__)
