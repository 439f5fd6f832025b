"""The one measurement that PennyLane lacks: the probability that a run is kept."""

import pennylane as qml


class SuccessProbability(qml.measurements.MeasurementProcess):
    """The probability that every herald and post-selection holds."""

    _shortname = "success_probability"
    numeric_type = float

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[()]:
        return ()


class ShiftedSuccessProbability(SuccessProbability):
    """The success probability of a shifted circuit, whose other results are 0 if no run is kept."""


class DividingSuccessProbability(SuccessProbability):
    """The success probability to divide by. With shots, its reciprocal is unbiased, and not it."""


def success_probability() -> SuccessProbability:
    """Measure the probability that every `Herald` and `PostSelect` holds.

    All other measurements are conditional on that event, so their product with this one is the
    unconditional mean. With shots, it is estimated from the share of runs that were kept. It is
    differentiable.

    Returns:
        A measurement for a QNode to return. Its result is a scalar, or has shape (batch,).

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=2))
        ... def circuit(theta):
        ...     fg.FockState([1, 0], wires=[0, 1])
        ...     fg.Beamsplitter(theta, 0.0, wires=[0, 1])
        ...     fg.Herald([0], wires=[1])
        ...     return fg.success_probability()
        >>> print(circuit(np.pi / 3))  # cos(theta)^2
        0.25
    """
    return SuccessProbability()
