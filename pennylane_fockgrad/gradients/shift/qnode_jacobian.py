"""A gradient transform such as `gpsr`, applied to a QNode in place of a tape.

The result is a QNode that returns the Jacobian in the QNode's own arguments. PennyLane's chain rule
makes it where that is right, and the user's framework makes it everywhere else.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pennylane as qml
from autograd import make_vjp
from pennylane.transforms.core import Transform

from ...errors import FockgradError
from ...lowering.record import is_transformed, record
from ...lowering.sources import may_train_source, trains_source
from ...lowering.trainable import record_trainable
from ...ops.bases import find_rotated
from ...tensors import ResultTree, Tensor, framework_of, is_traced
from ...torch_capture import uncompiled
from ..checks import check_limits
from ..options import Options, own_options

Function: TypeAlias = Callable[..., ResultTree]
Argnums: TypeAlias = int | Sequence[int] | None
TapeTest: TypeAlias = Callable[[qml.tape.QuantumScript], bool]


def _joint_jacobian(function: Function, args: Sequence[Tensor], places: list[int]) -> ResultTree:
    """Differentiate a vector in several arguments at once, so that `argnum` counts all their rows.

    `qml.jacobian` would run the function for one argument at a time.
    """
    vjp, value = make_vjp(function, tuple(places))(*args)
    rows = [vjp(unit) for unit in np.eye(len(value))]
    return tuple(qml.math.stack([row[k] for row in rows]) for k in range(len(places)))


def _autograd_jacobian(function: Function, args: Sequence[Tensor], argnums: Argnums) -> ResultTree:
    """Do as `qml.jacobian`, for a function that may return nested tuples."""
    structure = None
    shapes: list[tuple[int, ...]] = []

    def flat(*args: Tensor) -> Tensor:
        nonlocal structure, shapes
        leaves, structure = qml.pytrees.flatten(function(*args))
        shapes = [qml.math.shape(leaf) for leaf in leaves]
        return qml.math.concatenate([qml.math.reshape(leaf, (-1,)) for leaf in leaves])

    marked = [k for k, arg in enumerate(args) if qml.math.requires_grad(arg)]
    places = marked if argnums is None else np.atleast_1d(argnums).tolist()
    found = (
        _joint_jacobian(flat, args, places)
        if len(places) > 1
        else qml.jacobian(flat, argnums)(*args)
    )
    edges = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])

    def part(matrix: ResultTree, k: int) -> ResultTree:
        if isinstance(matrix, tuple):
            return tuple(part(each, k) for each in matrix)
        return matrix[edges[k] : edges[k + 1]].reshape(shapes[k] + matrix.shape[1:])

    return qml.pytrees.unflatten([part(found, k) for k in range(len(shapes))], structure)


def _torch_jacobian(function: Function, args: Sequence[Tensor], argnums: Argnums) -> ResultTree:
    import torch

    places = [k for k, arg in enumerate(args) if getattr(arg, "requires_grad", False)]
    places = places if argnums is None else np.atleast_1d(argnums).tolist()

    def of_trainable(*values: Tensor) -> ResultTree:
        return function(*(dict(enumerate(args)) | dict(zip(places, values))).values())

    inputs = args[places[0]] if len(places) == 1 else tuple(args[k] for k in places)
    return torch.autograd.functional.jacobian(of_trainable, inputs, create_graph=True)


def _jax_jacobian(function: Function, args: Sequence[Tensor], argnums: Argnums) -> ResultTree:
    import jax

    return jax.jacobian(function, 0 if argnums is None else argnums)(*args)


_JACOBIANS = {"autograd": _autograd_jacobian, "torch": _torch_jacobian, "jax": _jax_jacobian}


class _Recipe(NamedTuple):
    """The arguments of `transform_qnode`, from which a changed copy can be made."""

    transform: Transform
    qnode: qml.QNode
    args: Sequence[object]
    options: Mapping[str, object]
    options_type: type[Options]
    takes: TapeTest | None


class _JacobianQNode(qml.QNode):
    """Leaves the chain rule to the user's framework, where PennyLane's own would go wrong.

    PennyLane would feed derivatives to the post-processing of earlier transforms, which is right
    only if that is linear. It mixes up torch arguments unless all are trainable, and its search for
    JAX's trainable arguments fails from JAX 0.10 on. It also takes a constant from
    `pennylane.numpy` for trainable, which would make `argnum` count rows that the plan lacks.
    """

    _recipe: _Recipe
    _own_transforms: int  # The length of its pipeline when it was made.

    def _whole_recipe(self) -> _Recipe:
        """Return the recipe, with any transforms that were applied since moved onto its QNode."""
        qnode = self._recipe.qnode
        for later in self.compile_pipeline[self._own_transforms :]:
            qnode = later(qnode)
        return self._recipe._replace(qnode=qnode)

    @uncompiled
    def __call__(self, *args: Tensor, **kwargs: object) -> ResultTree:
        transform, qnode, _, options, _, takes = self._whole_recipe()
        frameworks = set(map(framework_of, args))
        framework = next((name for name in ("torch", "jax") if name in frameworks), "autograd")
        argnums, hybrid = cast(Argnums, options.get("argnums")), options.get("hybrid", True)
        marked = list(map(qml.math.requires_grad, args))
        rewritten = len(qnode.compile_pipeline) or getattr(qnode.device, "takes_qubits", False)
        rewritten = rewritten or is_transformed(qnode.device)
        unusual = framework == "jax" or (framework == "torch" and not all(marked))
        # Only a device can tell a first derivative, which a tolerance shortens, from a second.
        unusual |= bool(hybrid and options.get("tolerance") and any(map(is_traced, args)))
        if not (rewritten or unusual or argnums is not None):
            tape = record(qnode, args, kwargs)
            check_limits(qnode.device, tape)
            counts_rows = options.get("argnum") is not None and hybrid and any(marked)
            sources = hybrid and any(marked) and may_train_source(tape.operations)
            planned = record_trainable(qnode, args, kwargs) if counts_rows or sources else tape
            suits = takes is None or not hybrid or takes(tape)
            # The quality of a source is no parameter of the tape until it is traced.
            if sources and trains_source(planned.operations, planned.trainable_params):
                suits = False
            suits = suits and not (hybrid and find_rotated(tape) is not None)
            if suits and list(planned.trainable_params) == list(tape.trainable_params):
                # PennyLane notes the arguments on the QNode, where another thread would find them.
                return super().__copy__()(*args, **kwargs)
        name = transform.tape_transform.__name__
        if not hybrid:
            raise FockgradError(
                f"{name}: `hybrid` = False is not supported here. For the derivatives in the "
                "gates' own parameters, apply it to the tape, or use `fg.derivative`."
            )
        if framework != "jax" and argnums is None and not any(marked):
            raise FockgradError(
                f"{name}: none of the arguments {args} is trainable. Mark one with `requires_grad`."
            )
        qnode = qnode.update(diff_method=transform)
        qnode.gradient_kwargs = _ours(options)
        return _JACOBIANS[framework](partial(qnode, **kwargs), args, argnums)

    def update(self, **settings: object) -> qml.QNode:
        recipe = self._whole_recipe()
        return transform_qnode(*recipe._replace(qnode=recipe.qnode.update(**settings)))

    def update_shots(self, shots: qml.measurements.ShotsLike) -> qml.QNode:
        recipe = self._whole_recipe()
        return transform_qnode(*recipe._replace(qnode=recipe.qnode.update_shots(shots)))

    def __copy__(self) -> qml.QNode:
        clone = _JacobianQNode.__new__(_JacobianQNode)
        clone.__dict__.update(vars(super().__copy__()))
        return clone

    def __reduce__(self) -> tuple[object, ...]:
        """PennyLane's pipeline holds transforms that cannot be pickled, so it is made afresh."""
        return transform_qnode, tuple(self._whole_recipe())


def _ours(options: Mapping[str, object]) -> dict[str, object]:
    """Return the options without the two that PennyLane gives every gradient transform."""
    return {name: value for name, value in options.items() if name not in ("argnums", "hybrid")}


def transform_qnode(
    transform: Transform,
    qnode: qml.QNode,
    args: Sequence[object],
    options: Mapping[str, object],
    options_type: type[Options] = Options,
    takes: TapeTest | None = None,
) -> qml.QNode:
    """Return a QNode that gives the Jacobian of `qnode` in its arguments.

    Args:
        transform: The gradient transform, which the table of methods must know.
        qnode: The user's QNode, whose `gradient_kwargs` are the default options.
        args, options: The arguments that the user gave the transform.
        options_type: The class that checks the transform's options.
        takes: Says whether the transform is at its best on a tape. If not, the framework
            differentiates the QNode, with the transform as its `diff_method`.
    """
    options = {**own_options(qnode, options_type.names()), **options}
    options_type.parse(_ours(options))
    result = _JacobianQNode.__new__(_JacobianQNode)
    transformed = transform.default_qnode_transform(qnode, args, options)
    recipe = _Recipe(transform, qnode, args, options, options_type, takes)
    result.__dict__.update(vars(transformed), _recipe=recipe)
    result._own_transforms = len(result.compile_pipeline)
    return result
