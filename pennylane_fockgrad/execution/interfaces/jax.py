"""A circuit function as a function of JAX: one callback for each order, however many circuits.

Each derivative tensor is a `custom_jvp` function whose rule contracts the next tensor with the
tangents, so derivatives nest to any order. Under a method that has only a reverse pass, the rule is
instead a linear primitive whose transpose is that pass.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ...errors import FockgradError
from ...gradients.adjoint import SECOND_ADJOINT
from ...gradients.base import VjpMethod
from ..evaluation import Evaluation
from ..function import Active, ArraySpec, Axes, CircuitFunction
from ..outputs import Outputs

Arrays: TypeAlias = Sequence[jax.Array]

#: A function of some primals and of the tangents or cotangents in which it is linear.
LinearMap: TypeAlias = Callable[[Arrays, Arrays], Arrays]


def convert(array: np.ndarray) -> jax.Array:
    """Return the array in JAX. Without `jax_enable_x64`, large integers become floats."""
    if array.dtype.kind == "i" and abs(array).max(initial=0) > jnp.iinfo(jnp.result_type(int)).max:
        array = array.astype(float)
    return jnp.asarray(array)


# A map `jvp` that is linear in all but its first `fixed` arguments, given with its transpose `vjp`.
# Reverse mode then runs the reverse pass, and forward mode still works.
_linear = Primitive("fockgrad_linear")
_linear.multiple_results = True


def _apply(*args: jax.Array, jvp: LinearMap, vjp: LinearMap, fixed: int) -> Arrays:
    return jvp(args[:fixed], args[fixed:])


def _shapes(
    *args: jax.core.ShapedArray, jvp: LinearMap, vjp: LinearMap, fixed: int
) -> list[jax.core.ShapedArray]:
    given = [jax.ShapeDtypeStruct(arg.shape, arg.dtype) for arg in args]
    results = jax.eval_shape(partial(_apply, jvp=jvp, vjp=vjp, fixed=fixed), *given)
    return [jax.core.ShapedArray(result.shape, result.dtype) for result in results]


def _transpose(
    cotangents: Arrays, *args: jax.Array, jvp: LinearMap, vjp: LinearMap, fixed: int
) -> list[jax.Array | None]:
    gradients = vjp(args[:fixed], [ad.instantiate_zeros(each) for each in cotangents])
    wanted = map(ad.is_undefined_primal, args[fixed:])
    return [None] * fixed + [g if needed else None for g, needed in zip(gradients, wanted)]


def _batch(
    args: Arrays, axes: Sequence[int | None], *, jvp: LinearMap, vjp: LinearMap, fixed: int
) -> tuple[Arrays, list[int]]:
    size = next(arg.shape[axis] for arg, axis in zip(args, axes) if axis is not None)
    args = [batching.bdim_at_front(arg, axis, size) for arg, axis in zip(args, axes)]
    results = _linear.bind(*args, jvp=jax.vmap(jvp), vjp=jax.vmap(vjp), fixed=fixed)
    return results, [0] * len(results)


def _refuse(*_: object, **__: object) -> NoReturn:
    raise FockgradError(SECOND_ADJOINT)


_linear.def_impl(_apply)
_linear.def_abstract_eval(_shapes)
ad.primitive_transposes[_linear] = _transpose
ad.primitive_jvps[_linear] = _refuse
batching.primitive_batchers[_linear] = _batch
mlir.register_lowering(_linear, mlir.lower_fun(_apply, multiple_results=True))


class _JaxFunction:
    """The derivatives of one circuit function. Each takes the device's key, then the values."""

    def __init__(self, function: CircuitFunction, rng: np.random.Generator, keyed: bool) -> None:
        self.function, self.rng = function, rng
        self.nonce = int(rng.integers(2**31)) if keyed else None
        self.known: Evaluation | None = None
        self.derivative = cache(self._derivative)

    def _evaluation(self, args: Arrays, order: int) -> Evaluation:
        key, *values = args
        if self.nonce is None:
            return Evaluation(self.function, values, self.rng)
        seed = [self.nonce, order, *np.ravel(key).tolist()]
        return Evaluation(self.function, values, np.random.default_rng(seed))

    def _on_host(
        self,
        work: Callable[..., Sequence[np.ndarray]],
        specs: Sequence[ArraySpec],
        order: int,
        args: Arrays,
        more: Arrays = (),
    ) -> Arrays:
        """Call `work(evaluation, *more)`: at once if the numbers are there, else as a callback."""
        dtypes = [jax.dtypes.canonicalize_dtype(spec.dtype) for spec in specs]
        if not any(isinstance(arg, jax.core.Tracer) for arg in (*args, *more)):
            self.known = self.known or self._evaluation(args, order)
            return list(map(jnp.asarray, work(self.known, *more), dtypes))

        def callback(args: Arrays, more: Arrays) -> list[np.ndarray]:
            return list(map(np.asarray, work(self._evaluation(args, order), *more), dtypes))

        structs = [jax.ShapeDtypeStruct(spec.shape, dtype) for spec, dtype in zip(specs, dtypes)]
        return jax.pure_callback(callback, structs, args, more, vmap_method="sequential")

    def _stacked(self, active: Active, tangents: Arrays) -> jax.Array:
        """Return the tangents of the operands as one array of shape (indices, batch)."""
        parts = []
        for k, tangent in zip(active, tangents):
            operand = self.function.operands[k]
            shape = (self.function.batch, len(operand.indices))
            parts.append(jnp.broadcast_to(tangent.reshape(shape[not operand.batched :]), shape).T)
        return jnp.concatenate(parts)

    def _reverse_pass(self, active: Active, primals: Arrays, tangents: Arrays) -> Arrays:
        """Return the quantities' tangents, as a linear map whose transpose is the method's vjp."""
        like = [ArraySpec(tangent.shape, tangent.dtype) for tangent in tangents]

        def jvp(args: Arrays, tangents: Arrays) -> Arrays:
            def work(evaluation: Evaluation, stacked: jax.Array) -> Sequence[np.ndarray]:
                return evaluation.jvp(active, np.asarray(stacked))

            stacked = self._stacked(active, tangents)
            return self._on_host(work, self.function.specs(), 1, args, [stacked])

        @jax.custom_jvp
        def vjp(args: Arrays, cotangents: Arrays) -> Arrays:
            def work(evaluation: Evaluation, *cotangents: jax.Array) -> Sequence[np.ndarray]:
                return evaluation.vjp(active, cotangents)

            return self._on_host(work, like, 1, args, cotangents)

        vjp.defjvp(_refuse)
        return _linear.bind(*primals, *tangents, jvp=jvp, vjp=vjp, fixed=len(primals))

    def _derivative(self, axes: Axes, due: Active = ()) -> Callable[..., Arrays]:
        @jax.custom_jvp
        def flat(*args: jax.Array) -> Arrays:
            specs = self.function.flat_specs(axes)
            work = partial(Evaluation.flat, axes=axes, due=due)
            return self._on_host(work, specs, len(axes), args)

        def rule(primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
            moving = {k: t for k, t in enumerate(tangents[1:]) if not isinstance(t, SymbolicZero)}
            active, given = tuple(moving), list(moving.values())
            method = self.function.method_for((active, *axes))
            announced = not axes and self.function.backend.budgeted  # So that it checks the whole.
            outputs = (self.derivative((), active) if announced else flat)(*primals)
            if isinstance(method, VjpMethod):
                changes = self._reverse_pass(active, primals, given)
            else:
                stacked = self._stacked(active, given)
                changes = [
                    jnp.einsum("p...bsl,pb->...bsl", tensor, stacked.astype(tensor.dtype))
                    for tensor in self.derivative((active, *axes))(*primals)
                ]
            if not axes:
                constant = jnp.zeros_like(Outputs.unpack(outputs).log_scale)
                changes = Outputs(changes, constant, None).pack()
            return outputs, list(changes)

        flat.defjvp(rule, symbolic_zeros=True)
        return flat


def _has_tangent(value: jax.Array) -> bool:
    """Say whether a differentiation shows in `value`. One outside a `jax.jit` does not."""
    while isinstance(value, jax.core.Tracer) and not hasattr(value, "tangent"):
        value = getattr(value, "val", None)  # Look beneath `jax.vmap`.
    return isinstance(value, jax.core.Tracer)


def call(function: CircuitFunction, rng: np.random.Generator, key: jax.Array | None) -> Arrays:
    """Return the function's packed outputs, differentiable in its values."""
    function.differentiated = [k for k, value in enumerate(function.values) if _has_tangent(value)]
    # Under jit this zero is traced, so that even a circuit with no traced value draws afresh.
    data = jax.lax.stop_gradient(jnp.add(0, 0)) if key is None else key
    return _JaxFunction(function, rng, key is not None).derivative(())(data, *function.values)
