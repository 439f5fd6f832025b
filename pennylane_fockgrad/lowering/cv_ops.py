"""PennyLane's own continuous-variable operators: those that we accept, and why we refuse the rest.

They are recognised by name. Newer PennyLane releases no longer have the classes, so none is
imported.
"""

from collections.abc import Callable

import pennylane as qml
from pennylane.operation import Operator

from ..errors import UnsupportedError
from ..ops.base import Photonic
from ..ops.gates import Beamsplitter, Interferometer, PhaseShifter
from ..ops.observables import FockProjector, Number, parts_of
from ..ops.states import FockState

OPERATIONS: dict[str, Callable[..., Operator]] = {
    "FockState": FockState,
    "Rotation": PhaseShifter,
    "Beamsplitter": Beamsplitter,
    "InterferometerUnitary": Interferometer,
}

OBSERVABLES: dict[str, Callable[..., Operator]] = {
    "NumberOperator": Number,
    "TensorN": lambda wires: qml.prod(*(Number([wire]) for wire in wires)),
    "FockStateProjector": FockProjector,
}

_NOT_CONSERVING = {
    "CatState",
    "CoherentState",
    "ControlledAddition",
    "ControlledPhase",
    "CubicPhase",
    "DisplacedSqueezedState",
    "Displacement",
    "DisplacementEmbedding",
    "GaussianState",
    "QuadraticPhase",
    "SqueezedState",
    "Squeezing",
    "SqueezingEmbedding",
    "ThermalState",
    "TwoModeSqueezing",
}
_NOT_LINEAR = {"Kerr", "CrossKerr"}
_CUT_OFF = {"FockStateVector", "FockDensityMatrix"}
_QUADRATURES = {"QuadX", "QuadP", "QuadOperator", "PolyXP"}


def _holds_optics(op: Operator) -> bool:
    return isinstance(op, Photonic) or any(map(_holds_optics, parts_of(op)))


def refusal(op: Operator) -> UnsupportedError:
    """Return the error for an operator that linear optics with single photons lacks."""
    if op.name in _NOT_CONSERVING:
        reason = (
            "it does not conserve photon number. Prepare photons with `fg.FockState` or "
            "`fg.FockSuperposition`, or use a Gaussian simulator"
        )
    elif op.name in _NOT_LINEAR:
        reason = "it is not linear optics. Get a nonlinearity from ancilla photons and `fg.Herald`"
    elif op.name in _CUT_OFF:
        reason = "it needs a cutoff. Use `fg.FockSuperposition`"
    elif op.name in _QUADRATURES:
        reason = "quadratures are not built in. Write it with `fg.BoseObservable`"
    elif op.name in OPERATIONS or isinstance(op, Photonic):
        reason = "it is an operation, not an observable. Measure `fg.Number` or `fg.FockProjector`"
    elif isinstance(op, qml.ops.MidMeasure | qml.ops.Conditional):
        reason = (
            "`qml.measure` reads a qubit. Count photons with `fg.measure`, whose value `qml.cond` "
            "takes, or keep the runs with one reading by `fg.Herald`"
        )
    elif isinstance(op, qml.operation.Channel):
        reason = (
            "it is noise on qubits. Use `fg.Loss`, or the `indistinguishability` and `g2` of "
            "`fg.FockState`"
        )
    elif isinstance(op, qml.ops.op_math.Controlled) and _holds_optics(op):
        reason = (
            "no mode can control a gate in linear optics. Get a nonlinearity from ancilla photons "
            "and `fg.Herald`"
        )
    elif _holds_optics(op):
        reason = "gates take only adjoints and whole powers, and observables only powers"
    else:
        reason = (
            "wires are optical modes here, not qubits. Use this package's gates and observables; "
            "for a qubit circuit, use `fg.dual_rail` or the device 'fockgrad.dualrail'; for a "
            "qubit observable on pairs of wires, use `fg.DualRail`"
        )
    return UnsupportedError(f"{op.name} on wires {op.wires.tolist()} is not supported: {reason}.")
