"""PennyLane's finite differences and SPSA, made safe for photonic circuits.

They stay PennyLane's transforms, and run through its own boundary. They only get tapes whose
parameters are scalars, and lose a validation that assumes qubits.
"""

import pennylane as qml
from pennylane.transforms.core import Transform

from ..lowering.lower import lower
from .checks import check_shiftable
from .shift.scalar_tapes import TransformedTapes, scalar_tapes


def _adapted(stock: Transform) -> Transform:
    def transform(tape: qml.tape.QuantumScript, **options: object) -> TransformedTapes:
        parameters = lower(tape).circuit.parameters
        for index in tape.trainable_params:
            if index < len(parameters):
                check_shiftable(parameters[index])
        # Its validation gives a zero, of a qubit's shape, to each gate with no path of shared
        # wires to a measurement, though a herald may carry its effect there.
        return stock.tape_transform(tape, **{**options, "validate_params": False})

    return qml.transform(transform, expand_transform=scalar_tapes, final_transform=True)


_ADAPTED = [
    (qml.gradients.finite_diff, _adapted(qml.gradients.finite_diff)),
    (qml.gradients.spsa_grad, _adapted(qml.gradients.spsa_grad)),
]


def adapted(method: Transform | str) -> Transform | str:
    """Return the transform to use in place of `method`, which may be `method` itself."""
    return next((ours for stock, ours in _ADAPTED if method is stock), method)
