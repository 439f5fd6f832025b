"""The refusals that gradient methods share: what has no derivative, or no shift rule."""

from collections.abc import Iterable, Sequence

import pennylane as qml

from ..errors import FockgradError, LimitError
from ..lowering.measurements import Measurement
from ..model.arrays import FloatArray
from ..model.circuit import Parameter

#: A weighted sum of results cannot resolve a success probability this many times below its terms.
MAX_GAIN = 1e9


def check_measurements(measurements: Iterable[Measurement], *, allow_state: bool = False) -> None:
    """Refuse measurements that are not expectations."""
    for measurement in measurements:
        if measurement.kind in ("sample", "counts"):
            raise FockgradError(
                f"`qml.{measurement.kind}` has no gradient: its values are random draws. "
                "Differentiate `qml.expval`, `qml.var` or `qml.probs`, with shots if you like."
            )
        if measurement.kind == "state" and not allow_state:
            raise FockgradError(
                "GPSR cannot differentiate `qml.state`, which no lab can read. Use "
                "`diff_method='adjoint'`, or measure `qml.probs` or `fg.StateProjector`."
            )


def check_budget(measurements: Iterable[Measurement], budget: Sequence[int] | None) -> None:
    """Refuse a `budget` of shots for what photon counting cannot measure, as an exact QNode may."""
    if budget and not all(measurement.diagonal for measurement in measurements):
        raise FockgradError(
            "An observable that is not diagonal cannot be estimated with a budget of "
            f"{list(budget)} shots: detectors count photons. Rotate it into photon numbers with "
            "gates, as a lab would, or leave the budget out."
        )


def check_shiftable(parameter: Parameter) -> None:
    """Refuse a trainable matrix."""
    if parameter.kind == "matrix":
        raise FockgradError(
            f"{parameter.gate}: `U` is trainable, but only angles can be shifted. Train "
            "the angles from `fg.mesh_weights(U)`, use `diff_method='adjoint'` or 'edge-shift' "
            "for a first derivative, or make `U` a constant (a plain numpy array)."
        )


def check_rounding(shifted: FloatArray, unshifted: FloatArray) -> None:
    """Refuse a ratio whose success probability drowns in the rounding of the shifted ones."""
    if (shifted > MAX_GAIN * unshifted).any():
        raise LimitError(
            f"The heralds are {(shifted / unshifted).max():.0e} times likelier in a shifted "
            f"circuit than at these parameters, and beyond {MAX_GAIN:.0e} rounding swamps the "
            "shift rule. Use `diff_method='adjoint'`, or fix the angles that decide them."
        )


def check_limits(device: qml.devices.Device, tape: qml.tape.QuantumScript) -> None:
    """Let one of our own devices refuse what it could not run even once."""
    if hasattr(device, "check_limits"):
        device.check_limits(tape)
