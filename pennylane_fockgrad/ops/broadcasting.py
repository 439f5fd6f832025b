"""A warning for `qml.transforms.broadcast_expand`, which splits gates but no observable.

The transform never touches a measurement, so the operations that it splits look up the call stack.
"""

from collections.abc import Sequence

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters

from ..arguments import arguments_of, warn_caller
from ..tensors import Tensor
from .base import Photonic
from .observables import pattern_batches


def warn_if_patterns_stay_whole() -> None:
    """Warn if a `broadcast_expand` that is under way parts the samples from their patterns."""
    arguments = arguments_of(qml.transforms.broadcast_expand)
    if arguments and any(any(pattern_batches(m.obs)) for m in arguments["tape"].measurements):
        warn_caller(
            "`broadcast_expand` splits the circuit's batch but not that of a FockProjector, so "
            "every sample now measures every pattern, on a second axis. Leave the transform out "
            "for each sample to measure its own pattern: the device takes batches as they are."
        )


@bind_new_parameters.register
def _bind(op: Photonic, params: Sequence[Tensor]) -> Operator:
    warn_if_patterns_stay_whole()
    return bind_new_parameters.dispatch(Operator)(op, params)
