"""What each measurement reads."""

from dataclasses import dataclass, field
from typing import Any

import pennylane as qml

from ..errors import FockgradError
from ..model.circuit import Circuit
from ..model.factors import is_diagonal
from ..ops.measurements import ShiftedSuccessProbability, SuccessProbability
from ..ops.validation import UnsupportedError
from .build import live_modes
from .observables import Polynomial, expand

_KINDS = (
    (qml.measurements.ExpectationMP, "expval"),
    (qml.measurements.VarianceMP, "var"),
    (qml.measurements.ProbabilityMP, "probs"),
    (qml.measurements.SampleMP, "sample"),
    (qml.measurements.CountsMP, "counts"),
    (SuccessProbability, "success"),
)


@dataclass(frozen=True)
class Readout:
    """A measurement of `kind` on `modes`, of the observable `polynomial` if it has one."""

    kind: str
    modes: tuple[int, ...] = ()
    polynomial: Polynomial = field(default_factory=dict)
    all_outcomes: bool = False  # Whether `counts` lists outcomes that were not seen.
    dtype: Any = None  # The type that the user asked samples to have.
    shifted: bool = False  # Whether having no successful run is acceptable.

    @property
    def diagonal(self) -> bool:
        """Whether photon counting can measure it."""
        return self.kind != "state" and all(map(is_diagonal, self.polynomial))


def _check_pure(circuit: Circuit) -> None:
    clicks = circuit.clicks - {mode for mode, reading in circuit.heralds if reading == 0}
    causes = {
        "Loss": circuit.leak != "none",
        "an imperfect source": circuit.distinguishable,
        "a Threshold detector": bool(clicks),
    }
    if found := [cause for cause, present in causes.items() if present]:
        raise FockgradError(
            f"`qml.state` needs a pure state, but {' and '.join(found)} leaves a mixed one. "
            "Measure `qml.probs`"
            + ("." if circuit.distinguishable else ", or the fidelity with `fg.StateProjector`.")
        )


def _check_coherent(readout: Readout, circuit: Circuit, observable: Any) -> None:
    coherent = {m for term in readout.polynomial for f in term if not f.diagonal for m in f.modes}
    if detected := coherent & circuit.clicks:
        wires = [circuit.wires[mode] for mode in sorted(detected)]
        raise FockgradError(
            f"{observable} is not diagonal in photon number, but wires {wires} are already "
            "detected by a Threshold. Leave them out of the Threshold."
        )
    if circuit.distinguishable:
        raise FockgradError(
            f"{observable} is not diagonal in photon number, so with `indistinguishability` below "
            "1 or `g2` above 0 its value depends on internal states that it does not name. "
            "Rotate with gates and count photons, as a lab would."
        )


def lower_measurement(measurement: Any, circuit: Circuit) -> Readout:
    """Describe one measurement at the end of `circuit`."""
    kind = next((name for cls, name in _KINDS if isinstance(measurement, cls)), None)
    observable = measurement.obs
    if type(measurement) is qml.measurements.StateMP:
        _check_pure(circuit)
        return Readout("state", tuple(circuit.live.values()))
    needs_observable = kind in ("expval", "var")
    if kind is None or (observable is None if needs_observable else observable and kind == "probs"):
        raise UnsupportedError(
            f"The measurement {measurement} is not supported. Use expval or var of an observable; "
            "probs, sample or counts of wires; state; or `fg.success_probability`."
        )
    if kind == "success":
        return Readout(kind, shifted=isinstance(measurement, ShiftedSuccessProbability))
    all_outcomes = getattr(measurement, "all_outcomes", False)
    if observable is None:
        wires = measurement.wires or list(circuit.live)
        modes = live_modes(f"qml.{kind}", wires, circuit.live, circuit.wires)
        asked = kind == "sample" and measurement.numeric_type is not int
        dtype = measurement.numeric_type if asked else None
        return Readout(kind, tuple(modes), all_outcomes=all_outcomes, dtype=dtype)
    polynomial = expand(observable, circuit)
    modes = sorted({mode for term in polynomial for factor in term for mode in factor.modes})
    readout = Readout(kind, tuple(modes), polynomial, all_outcomes)
    if not readout.diagonal:
        _check_coherent(readout, circuit, observable)
    return readout
