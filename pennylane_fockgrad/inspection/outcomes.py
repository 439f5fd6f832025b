"""`outcomes`, which says what pattern of photons each entry of `probs` or `state` stands for.

The length of those results depends on the photons and the conditions, not only on the wires, so an
index cannot be decoded as a qubit's can.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeAlias

import numpy as np
import pennylane as qml

from ..errors import FockgradError
from ..lowering.lower import lower
from ..lowering.measurements import Measurement
from ..lowering.record import check_qnode, record
from ..model.arrays import Pattern
from ..model.circuit import Circuit
from ..model.limits import limits
from ..ops.bases import unrotated
from ..readout.outcomes import Outcomes, check_listing

#: The outcomes of one measurement, or None if it has none.
Labels: TypeAlias = list[Pattern] | None


def _labels(
    circuit: Circuit, measurement: Measurement, wires: Sequence[Hashable], max_memory: float
) -> Labels:
    """Return the outcomes of a measurement that names `wires`, or that names none."""
    if measurement.kind in ("expval", "var", "success") or measurement.polynomial:
        return None
    check_listing(circuit, measurement.modes, max_memory)
    table = Outcomes(circuit, measurement.modes).table
    heralded = {circuit.wires[mode]: count for mode, count in circuit.herald_readings.items()}
    for column, wire in enumerate(wires):
        if wire not in circuit.unheralded:
            table = np.insert(table, column, heralded[wire], axis=1)
    return list(map(tuple, table.tolist()))


def outcomes(qnode: qml.QNode) -> Callable[..., Labels | list[Labels]]:
    """List the outcomes that label the entries of a QNode's `probs` or `state`.

    An outcome is a tuple with the reading of each measured wire. Outcomes are ordered by falling
    total, and then in falling lexicographic order. They follow from the circuit's structure alone,
    so nothing is run, and some may have probability 0.

    Args:
        qnode: The QNode.

    Returns:
        A function of the QNode's arguments, which returns a list with the outcome of each entry.
        Several measurements give one such list for each, or None for a measurement that has no
        outcomes, such as a mean.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=2))
        ... def hong_ou_mandel():
        ...     fg.FockState([1, 1], wires=[0, 1])
        ...     fg.Coupler(wires=[0, 1])
        ...     return qml.probs()
        >>> fg.outcomes(hong_ou_mandel)()
        [(2, 0), (1, 1), (0, 2)]
        >>> hong_ou_mandel().round(6)
        array([0.5, 0. , 0.5])
    """
    qnode = check_qnode("outcomes", qnode)

    def wrapper(*args: object, **kwargs: object) -> Labels | list[Labels]:
        tape = unrotated(record(qnode, args, kwargs))
        lowered = lower(tape, qnode.device.wires)
        max_memory = getattr(qnode.device, "max_memory", None) or limits(None, 1).memory
        found = [
            _labels(lowered.circuit, measurement, each.wires if each.mv is None else (), max_memory)
            for measurement, each in zip(lowered.measurements, tape.measurements)
        ]
        if all(labels is None for labels in found):
            raise FockgradError(
                f"outcomes: `qnode` returns {tape.measurements}, which have no outcomes to label. "
                "Return `qml.probs` or `qml.state`."
            )
        return found[0] if len(found) == 1 else found

    return wrapper
