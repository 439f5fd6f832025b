"""A job as a function of JAX: one callback for each order, however many circuits that takes."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ...errors import FockgradError
from ..evaluation import Point
from ..function import SECOND_ADJOINT, Active, Axes, Job

convert = jnp.asarray

# A map that is linear in all but its first `fixed` arguments, given with its transpose. Reverse
# mode then runs the adjoint, and forward mode still works.
_linear = Primitive("fockgrad_linear")
_linear.multiple_results = True


def _apply(*args: Any, push: Any, pull: Any, fixed: int) -> Any:
    return push(args[:fixed], args[fixed:])


def _shapes(*args: Any, **options: Any) -> list[Any]:
    given = [jax.ShapeDtypeStruct(arg.shape, arg.dtype) for arg in args]
    results = jax.eval_shape(partial(_apply, **options), *given)
    return [jax.core.ShapedArray(result.shape, result.dtype) for result in results]


def _transpose(bars: Any, *args: Any, push: Any, pull: Any, fixed: int) -> list[Any]:
    gradients = pull(args[:fixed], [ad.instantiate_zeros(bar) for bar in bars])
    wanted = map(ad.is_undefined_primal, args[fixed:])
    return [None] * fixed + [g if needed else None for g, needed in zip(gradients, wanted)]


def _batch(args: Any, axes: Any, *, push: Any, pull: Any, fixed: int) -> tuple[Any, list[int]]:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes) if axis is not None)
    args = [batching.bdim_at_front(arg, axis, size) for arg, axis in zip(args, axes)]
    results = _linear.bind(*args, push=jax.vmap(push), pull=jax.vmap(pull), fixed=fixed)
    return results, [0] * len(results)


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise FockgradError(SECOND_ADJOINT)


_linear.def_impl(_apply)
_linear.def_abstract_eval(_shapes)
ad.primitive_transposes[_linear] = _transpose
ad.primitive_jvps[_linear] = _refuse
batching.primitive_batchers[_linear] = _batch
mlir.register_lowering(_linear, mlir.lower_fun(_apply, multiple_results=True))


class _Function:
    """Its arguments are the data of the device's key, then the job's values."""

    def __init__(self, job: Job, rng: np.random.Generator, keyed: bool) -> None:
        self.job, self.rng = job, rng
        self.nonce = int(rng.integers(2**31)) if keyed else None
        self.known: Point | None = None
        self.order = cache(self._order)

    def _point(self, args: Sequence[Any], depth: int) -> Point:
        key, *values = args
        if self.nonce is None:
            return Point(self.job, values, self.rng)
        seed = [self.nonce, depth, *np.ravel(key).tolist()]
        return Point(self.job, values, np.random.default_rng(seed))

    def _host(
        self, work: Callable[..., Any], shapes: Any, depth: int, args: Any, more: Any = ()
    ) -> list[Any]:
        """work(point, *more): at once if the numbers are there, and otherwise as a callback."""
        dtypes = [jax.dtypes.canonicalize_dtype(dtype) for _, dtype in shapes]
        if not any(isinstance(arg, jax.core.Tracer) for arg in (*args, *more)):
            self.known = self.known or self._point(args, depth)
            return list(map(jnp.asarray, work(self.known, *more), dtypes))

        def callback(args: Any, more: Any) -> list[np.ndarray]:
            return list(map(np.asarray, work(self._point(args, depth), *more), dtypes))

        structs = [jax.ShapeDtypeStruct(shape, dtype) for (shape, _), dtype in zip(shapes, dtypes)]
        return jax.pure_callback(callback, structs, args, more, vmap_method="sequential")

    def _stacked(self, active: Active, tangents: Sequence[Any]) -> Any:
        """The tangents of the operands, with shape (slots, batch)."""
        parts = []
        for k, tangent in zip(active, tangents):
            operand = self.job.operands[k]
            shape = (self.job.batch, len(operand.slots))
            parts.append(jnp.broadcast_to(tangent.reshape(shape[not operand.batched :]), shape).T)
        return jnp.concatenate(parts)

    def _adjoint(self, active: Active, primals: Sequence[Any], tangents: Sequence[Any]) -> Any:
        like = [(tangent.shape, tangent.dtype) for tangent in tangents]

        def push(args: Any, tangents: Any) -> list[Any]:
            def work(point: Point, stacked: Any) -> Any:
                return point.push_forward(active, np.asarray(stacked))

            stacked = self._stacked(active, tangents)
            return self._host(work, self.job.shapes(())[:-1], 1, args, [stacked])

        @jax.custom_jvp
        def pull(args: Any, bars: Any) -> list[Any]:
            return self._host(
                lambda point, *bars: point.pull_back(active, bars), like, 1, args, bars
            )

        pull.defjvp(_refuse)
        return _linear.bind(*primals, *tangents, push=push, pull=pull, fixed=len(primals))

    def _order(self, axes: Axes) -> Any:
        @jax.custom_jvp
        def function(*args: Any) -> list[Any]:
            shapes = self.job.shapes(axes)
            return self._host(lambda point: point.derivative(axes), shapes, len(axes), args)

        def jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
            moving = {k: t for k, t in enumerate(tangents[1:]) if not isinstance(t, SymbolicZero)}
            active, given = tuple(moving), list(moving.values())
            adjoint = self.job.uses_adjoint(active)
            outputs = function(*primals)
            if adjoint:
                changes = self._adjoint(active, primals, given)
            else:
                stacked, tensors = (
                    self._stacked(active, given),
                    self.order((active, *axes))(*primals),
                )
                changes = [
                    jnp.einsum("p...bsl,pb->...bsl", t, stacked.astype(t.dtype)) for t in tensors
                ]
            return outputs, [*changes, *map(jnp.zeros_like, outputs[len(changes) :])]

        function.defjvp(jvp, symbolic_zeros=True)
        return function


def call(job: Job, rng: np.random.Generator, key: Any) -> Sequence[Any]:
    """The job's outputs, differentiable in its values."""
    # Under jit this zero is traced, so that even a circuit with no live value draws afresh.
    data = jax.lax.stop_gradient(jnp.add(0, 0)) if key is None else key
    return _Function(job, rng, key is not None).order(())(data, *job.values)
