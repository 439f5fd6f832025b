"""The package's exceptions. Each message names the argument, its value and the way out."""

from pennylane.exceptions import DeviceError, WireError


class FockgradError(ValueError):
    """The input is bad, or the request has no right answer.

    It is a `ValueError`, and the base of all this package's errors. The message names the argument,
    its value and the way out.

    Examples:
        >>> try:
        ...     fg.Loss(80, wires=0)
        ... except fg.FockgradError as error:
        ...     print(error)
        Loss: `transmission` must be in [0, 1], but got 80. For 80 %, pass 0.8.
    """


class HeraldError(FockgradError):
    """A conditional result is undefined, because no run meets the heralds and post-selections.

    Such a result is P(outcome and success) / P(success), and here P(success) is 0. Measured alone,
    `success_probability` has no such problem.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=2))
        ... def circuit():
        ...     fg.FockState([1, 1], wires=[0, 1])
        ...     fg.Coupler(wires=[0, 1])  # The photons always leave together.
        ...     fg.Herald([1], wires=[0])
        ...     return qml.probs()
        >>> try:
        ...     circuit()
        ... except fg.HeraldError:
        ...     print("No run is kept.")
        No run is kept.
    """


class LimitError(FockgradError):
    """A request needs more memory, work or precision than the device may use.

    The devices predict memory and work before they start, and compare them with their options
    `max_memory` and `max_work`.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=40, max_memory="1 GB"))
        ... def circuit():
        ...     fg.FockState([1, 0] * 20, wires=range(40))
        ...     fg.RectangularMesh(np.ones(fg.RectangularMesh.shape(40)), wires=range(40))
        ...     return qml.probs()
        >>> try:
        ...     circuit()
        ... except fg.LimitError as error:
        ...     print("max_memory" in str(error))
        True
    """


class WiresError(FockgradError, WireError):
    """The wires are unknown, repeated, or used in an impossible order.

    It is also PennyLane's `WireError`.

    Examples:
        >>> try:
        ...     fg.Coupler(wires=[0, 1, 2])
        ... except fg.WiresError as error:
        ...     print(error)
        Coupler: `wires` must hold 2 label(s), but got [0, 1, 2].
    """


class UnsupportedError(FockgradError, DeviceError):
    """An operation or a measurement lies outside linear optics, or outside what a device offers.

    It is also PennyLane's `DeviceError`.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=1))
        ... def circuit():
        ...     qml.Hadamard(0)
        ...     return qml.probs()
        >>> try:
        ...     circuit()
        ... except fg.UnsupportedError as error:
        ...     print(error)
        Hadamard on wires [0] is not supported: wires are optical modes here, not qubits...
    """
