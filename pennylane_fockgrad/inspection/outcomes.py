"""The outcomes that label a QNode's results."""

from collections.abc import Callable
from typing import Any

from ..errors import FockgradError
from ..lowering.lower import lower
from ..lowering.record import check_qnode, record
from ..readout.outcomes import outcome_table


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
        for measurement in lowered.measurements:
            if measurement.kind in ("expval", "var", "success") or measurement.polynomial:
                found.append(None)
                continue
            found.append(
                list(map(tuple, outcome_table(lowered.circuit, measurement.modes).tolist()))
            )
        if all(labels is None for labels in found):
            raise FockgradError(
                f"outcomes: `qnode` returns {tape.measurements}, which have no outcomes to label. "
                "Return `qml.probs` or `qml.state`."
            )
        return found[0] if len(found) == 1 else found

    return wrapper
