"""`gpsr` applied to a QNode."""

from functools import partial
from typing import Any

import numpy as np
import pennylane as qml

from ...errors import FockgradError
from ...lowering.record import record
from ..checks import check_limits
from ..options import Options, own_options


def _autograd_jacobian(function: Any, args: Any, argnums: Any) -> Any:
    """`qml.jacobian`, for a function that may return nested tuples."""
    layout: list[Any] = []

    def flat(*args: Any) -> Any:
        leaves, structure = qml.pytrees.flatten(function(*args))
        layout[:] = structure, [qml.math.shape(leaf) for leaf in leaves]
        return qml.math.concatenate([qml.math.reshape(leaf, (-1,)) for leaf in leaves])

    found = qml.jacobian(flat, argnums)(*args)
    structure, shapes = layout
    edges = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])

    def part(matrix: Any, k: int) -> Any:
        if isinstance(matrix, tuple):
            return tuple(part(each, k) for each in matrix)
        return matrix[edges[k] : edges[k + 1]].reshape(shapes[k] + matrix.shape[1:])

    return qml.pytrees.unflatten([part(found, k) for k in range(len(shapes))], structure)


def _torch_jacobian(function: Any, args: Any, argnums: Any) -> Any:
    import torch

    places = [k for k, arg in enumerate(args) if getattr(arg, "requires_grad", False)]
    places = places if argnums is None else np.atleast_1d(argnums).tolist()

    def of_trainable(*values: Any) -> Any:
        return function(*(dict(enumerate(args)) | dict(zip(places, values))).values())

    inputs = args[places[0]] if len(places) == 1 else tuple(args[k] for k in places)
    return torch.autograd.functional.jacobian(of_trainable, inputs, create_graph=True)


def _jax_jacobian(function: Any, args: Any, argnums: Any) -> Any:
    import jax

    return jax.jacobian(function, 0 if argnums is None else argnums)(*args)


_JACOBIANS = {"autograd": _autograd_jacobian, "torch": _torch_jacobian, "jax": _jax_jacobian}


class _JacobianQNode(qml.QNode):
    """Leaves the chain rule to the user's framework, where PennyLane's own would go wrong.

    PennyLane would feed derivatives to the post-processing of earlier transforms, which is right
    only if that is linear. It mixes up torch arguments unless all are trainable, and its search for
    JAX's trainable arguments fails from JAX 0.10 on.
    """

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        gpsr, qnode, _, options = self._recipe
        argnums, interface = options.get("argnums"), qml.math.get_interface(*args)
        marked = list(map(qml.math.requires_grad, args))
        rewritten = len(qnode.compile_pipeline) or getattr(qnode.device, "takes_qubits", False)
        unusual = interface == "jax" or (interface == "torch" and not all(marked))
        if not (rewritten or unusual or argnums is not None):
            check_limits(qnode.device, record(qnode, args, kwargs))
            return super().__call__(*args, **kwargs)
        if not options.get("hybrid", True):
            raise FockgradError(
                "gpsr: `hybrid` = False is not supported here. For the derivatives in the gates' "
                "own parameters, apply it to the tape, or use `fg.derivative`."
            )
        if interface != "jax" and argnums is None and not any(marked):
            raise FockgradError(
                f"gpsr: none of the arguments {args} is trainable. Mark one with `requires_grad`."
            )
        qnode = qnode.update(diff_method=gpsr)
        qnode.gradient_kwargs = _ours(options)
        jacobian = _JACOBIANS.get(interface, _autograd_jacobian)
        return jacobian(partial(qnode, **kwargs), args, argnums)

    def update(self, **settings: Any) -> Any:
        gpsr, qnode, *rest = self._recipe
        return transform_qnode(gpsr, qnode.update(**settings), *rest)

    def update_shots(self, shots: Any) -> Any:
        gpsr, qnode, *rest = self._recipe
        return transform_qnode(gpsr, qnode.update_shots(shots), *rest)


def _ours(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in ("argnums", "hybrid")}


def transform_qnode(gpsr: Any, qnode: Any, args: Any, options: dict[str, Any]) -> Any:
    """A QNode that returns the Jacobian of `qnode` in its arguments."""
    options = own_options(qnode) | options
    Options.parse(_ours(options))
    result = _JacobianQNode.__new__(_JacobianQNode)
    transformed = gpsr.default_qnode_transform(qnode, args, options)
    result.__dict__.update(vars(transformed), _recipe=(gpsr, qnode, args, options))
    return result
