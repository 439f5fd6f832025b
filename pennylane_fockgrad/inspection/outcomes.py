"""The outcomes that label a QNode's results."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..devices.options import limits
from ..errors import FockgradError
from ..lowering.lower import lower
from ..lowering.record import check_qnode, record
from ..model.backend import experiment_of
from ..model.circuit import Circuit
from ..readout.outcomes import Outcomes


def outcome_table(circuit: Circuit, modes: tuple[int, ...]) -> np.ndarray:
    """The outcomes on `modes`, if there is room to make tuples of them."""
    listed = Outcomes(experiment_of(circuit), modes)
    memory = listed.estimate * (80 + 20 * listed.width)
    limits(None, 1).check(0, memory, f"Listing {listed.estimate:.3g} outcomes")
    return listed.table


def outcomes(qnode: Any) -> Callable[..., Any]:
    """Return a function of the QNode's arguments that lists the labels of its `probs` or `state`.

    The labels are occupation tuples, by falling total and then in falling lexicographic order.
    They follow from the circuit's structure alone. Several measurements give a list with one such
    list for each, or None where a measurement is not a distribution or a state.
    """
    qnode = check_qnode("outcomes", qnode)

    def wrapper(*args: Any, **kwargs: Any) -> Any:
        tape = record(qnode, args, kwargs)
        lowered = lower(tape, qnode.device.wires)
        found: list[Any] = []
        for readout in lowered.readouts:
            if readout.kind in ("expval", "var", "success") or readout.polynomial:
                found.append(None)
                continue
            found.append(list(map(tuple, outcome_table(lowered.circuit, readout.modes).tolist())))
        if all(labels is None for labels in found):
            raise FockgradError(
                f"outcomes: `qnode` returns {tape.measurements}, which have no outcomes to label. "
                "Return `qml.probs` or `qml.state`."
            )
        return found[0] if len(found) == 1 else found

    return wrapper
