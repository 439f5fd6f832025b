"""A gradient transform on a tape that is measured in several bases.

Each basis is a circuit with its own shifts. A device needs none of this, since it runs each as a
tape of its own, and the user's framework combines their derivatives.
"""

from collections.abc import Callable, Sequence
from itertools import islice

from pennylane.tape import QuantumScript

from ...errors import UnsupportedError
from ...ops.bases import split_bases
from ...tensors import ResultTree
from .scalar_tapes import TransformedTapes, with_plan_order_of


def gradient_by_basis(
    tape: QuantumScript, gradient: Callable[[QuantumScript], TransformedTapes]
) -> TransformedTapes:
    """Apply a `gradient` transform to each basis of `tape`, and combine the Jacobians."""
    bases, n_parameters = split_bases(tape), len(tape.trainable_params)
    if not bases.linear or len(bases.tapes[0].trainable_params) < n_parameters:
        raise UnsupportedError(
            "The tape measures a `fg.DualRail` with a trainable coefficient, or a variance that "
            "takes several bases, and a tape's own Jacobian has no chain rule for those. Apply the "
            "transform to the QNode, or pass it as `diff_method`."
        )
    parts = [gradient(with_plan_order_of(tape, each)) for each in bases.tapes]

    def column(jacobian: ResultTree, k: int) -> ResultTree:
        """Return the derivatives in one parameter, nested like a result."""
        inner = isinstance(jacobian[0], tuple)
        return tuple(column(each, k) for each in jacobian) if inner else jacobian[k]

    def by_parameter(columns: Sequence[ResultTree]) -> ResultTree:
        inner = isinstance(columns[0], tuple)
        return tuple(map(by_parameter, zip(*columns))) if inner else tuple(columns)

    def combine(results: Sequence[ResultTree]) -> ResultTree:
        supply = iter(results)
        jacobians = [finish(tuple(islice(supply, len(tapes)))) for tapes, finish in parts]
        if n_parameters <= 1:
            return bases.combine(jacobians)
        return by_parameter(
            [bases.combine([column(each, k) for each in jacobians]) for k in range(n_parameters)]
        )

    return [each for tapes, _ in parts for each in tapes], combine
