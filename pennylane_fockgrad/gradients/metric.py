"""`fg.metric_tensor`: the Fubini-Study metric of the ideal state, from mode matrices alone.

Moving a parameter acts on the input as its source-edge generator H does. A Fock input has no spread
in the diagonal of H, and each other entry takes it to a Fock state of its own. So the covariance of
two generators is a short sum, which needs no circuit and no state vector.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Literal, NamedTuple

import autograd
import numpy as np
import pennylane as qml

from ..errors import FockgradError
from ..lowering.freeze import frozen_value
from ..lowering.lower import Lowered, lower
from ..lowering.parameters import check_reflectivities, parameter_vectors
from ..lowering.record import check_qnode, record
from ..model.arrays import FloatArray, IntArray
from ..model.circuit import Circuit
from ..model.features import (
    FOCK_SOURCES,
    LINEAR_OPTICS,
    OVERLAPS,
    READOUT,
    SOURCE_QUALITY,
    describe,
    features_of,
)
from ..ops.bases import unrotated
from ..tensors import ResultTree, Tensor, framework_of, is_traced, to_numpy, unwrap_single
from .edge.generators import source_columns, source_generators

Approximation = Literal["block-diag", "diag"] | None

#: The sources whose ideal state is a Fock state.
_SOURCES = FOCK_SOURCES | SOURCE_QUALITY | OVERLAPS


def gate_metric(circuit: Circuit, parameters: FloatArray, indices: Sequence[int]) -> FloatArray:
    """Return the metric in the parameter `indices`, at a batch of one parameter vector."""
    generators = source_generators(circuit, parameters, indices)
    photons = np.zeros(generators.left.shape[-1])
    photons[source_columns(circuit)] = circuit.photons
    hops = np.outer(photons, photons + 1)  # The squared norm once a photon goes from i to j.
    np.fill_diagonal(hops, 0)
    rows, columns = np.nonzero(hops)
    motions = generators.entries(rows, columns)[0] * np.sqrt(hops[rows, columns])
    return (motions @ motions.conj().T).real


def _layers(circuit: Circuit, indices: Sequence[int]) -> IntArray:
    """Count, for each of `indices`, the most of the others that light can have met before it."""
    met, wanted = [0] * len(circuit.wires), set(indices)
    layers: dict[int, int] = {}
    for step in circuit.steps:
        depth = max(met[mode] for mode in step.modes)
        if step.parameter_index in wanted:
            depth = max(depth, layers.setdefault(step.parameter_index, depth) + 1)
        for mode in step.modes:
            met[mode] = depth
    starts = {index: p.start for p in circuit.parameters for index in p.indices}  # Of matrices.
    return np.array([layers.get(index, layers.get(starts[index])) for index in indices])


class _Motion(NamedTuple):
    """A circuit, and the positions among its parameters of those that follow an argument."""

    lowered: Lowered
    moving: Sequence[int]

    @classmethod
    def of(cls, lowered: Lowered) -> "_Motion":
        circuit = lowered.circuit
        if lowered.batch is not None:
            raise FockgradError(
                f"metric_tensor: the circuit is a batch of {lowered.batch}, and each sample has a "
                "metric of its own. Call it on one sample at a time, and average the results."
            )
        if unknown := features_of(circuit, ()) - LINEAR_OPTICS - _SOURCES - READOUT:
            what = (
                "a `FockSuperposition` or `FockEmbedding`"
                if circuit.superpositions
                else describe(unknown)
            )
            raise FockgradError(
                f"metric_tensor: the circuit has {what}, but the metric is that of a Fock state in "
                "an interferometer. Use an optimizer that takes plain gradients."
            )
        # Under `jax.jit` the constants are read again at every call.
        values = tuple(v if is_traced(v) else frozen_value(v) for v in lowered.values)
        lowered = replace(lowered, values=values)
        return cls(lowered, [k for k, value in enumerate(lowered.values) if is_traced(value)])

    @property
    def values(self) -> list[Tensor]:
        return [self.lowered.values[k] for k in self.moving]

    def numbers(self, argument: Tensor) -> Tensor:
        """Return the moving entries of the parameter vector, in the argument's framework.

        A last 0 makes them depend on `argument`, even if no gate does.
        """
        parts = []
        for k, value in zip(self.moving, self.values):
            parameter = self.lowered.circuit.parameters[k]
            if not parameter.is_matrix:
                parts.append(value)
                continue
            real = qml.math.real(value + 0j)
            parts += [real, qml.math.imag(value + 0j)]
            if rest := parameter.size - 2 * prod(parameter.shape):  # A lossy one has more entries.
                parts.append(0 * qml.math.reshape(real, (-1,))[np.zeros(rest, int)])
        parts.append(0 * qml.math.sum(argument))
        return qml.math.concatenate([qml.math.reshape(part, (-1,)) for part in parts])

    def metric(
        self, approx: Approximation, jacobian: Tensor, values: Sequence[Tensor]
    ) -> FloatArray:
        """Return the metric in the argument, from the Jacobian of `numbers` at these `values`."""
        circuit, jacobian = self.lowered.circuit, to_numpy(jacobian)[:-1]
        owners = [(k, p) for k in self.moving for p in circuit.parameters[k].indices]
        used = jacobian.any(axis=tuple(range(1, jacobian.ndim)))
        indices = [index for (_, index), moves in zip(owners, used) if moves]
        for (k, _), moves in zip(owners, used):
            parameter = circuit.parameters[k]
            if moves and (parameter.transmissions or parameter.kind == "quality"):
                raise FockgradError(
                    f"metric_tensor: `{parameter.name}` of {parameter.gate} is trainable, but the "
                    "ideal state does not depend on noise, which a natural gradient never moves. "
                    "Mark it as not trainable, and fit it with another optimizer."
                )
        given = dict(enumerate(self.lowered.values)) | dict(zip(self.moving, values))
        parameters = parameter_vectors(circuit, list(given.values()), None)
        check_reflectivities(circuit, parameters, indices)
        metric, jacobian = gate_metric(circuit, parameters, indices), jacobian[used]
        if approx is not None:
            blocks = _layers(circuit, indices) if approx == "block-diag" else np.array(indices)
            metric = metric * (blocks[:, None] == blocks)
        return np.tensordot(jacobian, np.tensordot(metric, jacobian, 1), (0, 0))


def _in_argument(
    motion_at: Callable[[Tensor], _Motion], argument: Tensor, approx: Approximation
) -> Tensor:
    """Return the metric in one argument, as a tensor of its framework."""
    motions: list[_Motion] = []

    def numbers(value: Tensor) -> Tensor:
        motions.append(motion_at(value))
        return motions[-1].numbers(value)

    if framework_of(argument) == "jax":
        import jax

        with_values = jax.jacfwd(lambda value: (numbers(value), motions[-1].values), has_aux=True)
        given = with_values(argument)

        def on_host(*given: Tensor) -> FloatArray:
            return motions[-1].metric(approx, *given).astype(argument.dtype)

        if not any(map(is_traced, jax.tree.leaves(given))):
            return jax.numpy.asarray(on_host(*given))
        like = jax.ShapeDtypeStruct(2 * argument.shape, argument.dtype)
        return jax.pure_callback(on_host, like, *given, vmap_method="sequential")
    if framework_of(argument) == "torch":
        import torch

        jacobian = torch.autograd.functional.jacobian(numbers, argument)
        metric = motions[-1].metric(approx, jacobian, motions[-1].values)
        return torch.as_tensor(metric, dtype=argument.dtype, device=argument.device)
    jacobian = autograd.jacobian(numbers)(argument)
    return motions[-1].metric(approx, jacobian, motions[-1].values)


def _is_real_array(value: object) -> bool:
    return isinstance(value, float) or "float" in str(getattr(value, "dtype", ""))


def _trainable(args: Sequence[Tensor], argnums: int | Sequence[int] | None) -> list[int]:
    """Return the positions of the arguments that get a metric."""
    frameworks = set(map(framework_of, args))
    if "autograd" in frameworks:
        raise FockgradError(
            "`fg.metric_tensor` returns plain numbers, so it cannot be differentiated. Call it "
            "outside the cost function."
        )
    if argnums is not None:
        places = np.atleast_1d(argnums).tolist()
    elif "jax" in frameworks:
        places = [0]
    else:
        places = [k for k, arg in enumerate(args) if getattr(arg, "requires_grad", False)]
        places = places or [k for k, arg in enumerate(args) if _is_real_array(arg)]
    valid = [k for k, arg in enumerate(args) if _is_real_array(arg)]
    if not places or not all(isinstance(k, int) and k in valid for k in places):
        raise FockgradError(
            f"metric_tensor: the trainable arguments are those at {places}, but only those at "
            f"{valid} are real arrays. Pass the angles as a positional array of floats, and mark "
            "it with `requires_grad` or name it in `argnums`."
        )
    return places


def metric_tensor(
    qnode: qml.QNode, approx: Approximation = None, *, argnums: int | Sequence[int] | None = None
) -> Callable[..., ResultTree]:
    """Compute the Fubini-Study metric of a QNode's state in its arguments, and run no circuit.

    Pass the result as `metric_tensor_fn` to the `step` of `qml.QNGOptimizer` or
    `qml.MomentumQNGOptimizer`. With n_i photons entering mode i, and H^p the generator of parameter
    p at the sources, the metric is

        g_pq = Re sum over i != j of H^p[i, j] H^q[j, i] n_i (n_j + 1)

    It is that of the ideal interferometer: loss, imperfect sources, detectors, heralds and
    post-selection are left out. With them it is still a preconditioner, but no longer the metric of
    what is measured. It cannot be differentiated.

    Args:
        qnode: The QNode. Its input must be a Fock state, and it cannot be a batch.
        approx: None for the whole metric, which costs no more. "diag" keeps only the diagonal in
            the gates' parameters, and "block-diag" the entries within each layer of them.
        argnums: The positions of the trainable arguments. By default they are those marked with
            `requires_grad`, or else all the real ones; with JAX, the first.

    Returns:
        A function of the QNode's arguments. As for `qml.metric_tensor`, it gives an array of shape
        (*argument shape, *argument shape), or a tuple of them if several arguments are trainable.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock"))
        ... def coincidences(theta):  # Hong-Ou-Mandel: cos(2 theta)^2
        ...     fg.FockState([1, 1], wires=[0, 1])
        ...     fg.Beamsplitter(theta, 0.0, wires=[0, 1])
        ...     return qml.expval(fg.FockProjector([1, 1], wires=[0, 1]))
        >>> metric, theta = fg.metric_tensor(coincidences), qml.numpy.array(np.pi / 8)
        >>> print(metric(theta).round(6))
        4.0
        >>> after = qml.QNGOptimizer(0.1).step(coincidences, theta, metric_tensor_fn=metric)
        >>> print((after - theta).round(6))  # The slope is -2.
        0.05
    """
    if getattr(getattr(qnode, "device", None), "takes_qubits", False):
        raise FockgradError(
            f"metric_tensor: `qnode` is on {qnode.device.name}, whose qubits have another metric "
            "than its photons. Pass `qml.metric_tensor(qml.QNode(qnode.func, "
            "qml.device('default.qubit')))` as the `metric_tensor_fn`."
        )
    qnode = check_qnode("metric_tensor", qnode)
    if approx not in (None, "block-diag", "diag"):
        raise FockgradError(
            f"metric_tensor: `approx` must be None, 'block-diag' or 'diag', but got {approx!r}."
        )

    def wrapper(*args: Tensor, **kwargs: object) -> ResultTree:
        def motion_at(place: int, value: Tensor) -> _Motion:
            tape = record(qnode, (*args[:place], value, *args[place + 1 :]), kwargs)
            return _Motion.of(lower(unrotated(tape), qnode.device.wires))

        places = _trainable(args, argnums)
        if "jax" in map(framework_of, args):  # One framework must trace all the gates.
            args = tuple(
                qml.math.asarray(a, like="jax") if k in places else a for k, a in enumerate(args)
            )
        return unwrap_single([_in_argument(partial(motion_at, k), args[k], approx) for k in places])

    return wrapper
