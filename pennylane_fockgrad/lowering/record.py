"""Getting the tape of a QNode without running it, for the functions that inspect a circuit."""

from collections.abc import Mapping, Sequence

import pennylane as qml
from pennylane.tape import QuantumScript

from ..errors import FockgradError
from ..recording import unrecorded
from .shot_mode import with_postselect_mode


def check_qnode(owner: str, qnode: object) -> qml.QNode:
    """Return the QNode in `qnode`, which may be a `TorchLayer`."""
    qnode = getattr(qnode, "qnode", qnode)
    if not isinstance(qnode, qml.QNode):
        raise FockgradError(
            f"{owner}: `qnode` must be a QNode, but got {qnode!r}. Pass the decorated function "
            f"itself, then its arguments: `fg.{owner}(qnode)(*args)`."
        )
    if getattr(qnode.device, "takes_qubits", False):
        raise FockgradError(
            f"{owner}: `qnode` is on {qnode.device.name}, which keeps its optics to itself. Put "
            "the circuit on 'fockgrad.fock', and pass `fg.dual_rail(qnode)`."
        )
    return qnode


def is_transformed(device: qml.devices.Device) -> bool:
    """Say whether a transform, such as `qml.add_noise`, was applied to the device itself."""
    return hasattr(device, "original_device")


def record(qnode: qml.QNode, args: Sequence[object], kwargs: Mapping[str, object]) -> QuantumScript:
    """Return the one tape that `qnode` runs, after the user's transforms of it and its device."""
    with unrecorded():
        tapes, _ = qml.workflow.construct_batch(qnode, level="user")(*args, **kwargs)
        if is_transformed(qnode.device):
            tapes, _ = qnode.device.preprocess_transforms()(tapes)
    if len(tapes) != 1:
        raise FockgradError(
            f"`qnode` must run one circuit, but its transforms make {len(tapes)}. "
            "Pass the QNode without them, or under `fg.dual_rail` measure in one basis."
        )
    return with_postselect_mode(tapes[0], qnode.execute_kwargs["postselect_mode"])
