"""Edge shifts as a gradient method: it prints its scheme as a plan, or runs it on a back end.

Every probe and every gate shift is one parameter vector of the same circuit, so a gradient is one
request, and on a remote platform one job.
"""

from collections.abc import Iterator, Mapping
from itertools import islice
from math import prod

import numpy as np

from ...model.arrays import FloatArray, IntArray
from ...model.circuit import Circuit
from ..base import JacobianMethod, OperatingPoint, PerQuantity, VjpMethod
from ..checks import check_budget, check_measurements
from ..plan import ShiftPlan
from ..request import GradientRequest, PlanRequest
from ..shift.method import Gpsr
from ..shift.on_rows import MAX_CHUNK_NUMBERS
from .options import EdgeOptions, gate_options
from .plan import edge_plan
from .scheme import Scheme
from .transform import edge_shift


def _vectors(scheme: Scheme, circuit: Circuit, parameters: FloatArray) -> Iterator[FloatArray]:
    """Yield the parameter vectors of each of the scheme's circuits, for the whole batch."""
    start = parameters.shape[1]
    unprobed = np.pad(parameters, ((0, 0), (0, circuit.n_parameters - start)))
    for probes in scheme.probes:
        angles = slice(start, start := start + 2 * len(probes.network.beamsplitters))
        for setting in probes.settings():
            vectors = unprobed.copy()
            vectors[:, angles] = setting.ravel()
            yield vectors
    for index, stencil in scheme.stencils.items():
        for values in stencil.points(parameters)[..., 0].T:
            vectors = unprobed.copy()
            vectors[:, index] = values
            yield vectors


def _results(
    request: GradientRequest,
    point: OperatingPoint,
    scheme: Scheme,
    circuit: Circuit,
    shots: IntArray | None,
) -> Iterator[PerQuantity]:
    """Yield the quantities of each of the scheme's circuits, which run in a few large calls."""
    numbers = len(point.parameters) * circuit.n_parameters + sum(map(prod, point.shapes()))
    size = scheme.n_circuits if request.backend.queued else max(MAX_CHUNK_NUMBERS // numbers, 1)
    vectors = _vectors(scheme, circuit, point.parameters)
    for start in range(0, scheme.n_circuits, size):
        chunk = np.array(list(islice(vectors, size)))
        if shots is not None:
            yield from zip(*point.run(circuit, chunk, shots[start : start + size]))
            continue
        # A transmission's rule may hold its own value. As in `gpsr`, exact results are reused.
        own, angles = np.split(chunk, [point.parameters.shape[1]], axis=2)
        moved = (own != point.parameters).any(axis=(1, 2)) | angles.any(axis=(1, 2))
        ran = zip(*(point.run(circuit, chunk[moved], None) if moved.any() else ()))
        yield from (next(ran) if flag else point.unshifted() for flag in moved)


def _derivatives(
    scheme: Scheme, parameters: FloatArray, results: Iterator[PerQuantity]
) -> Iterator[tuple[int, slice, PerQuantity]]:
    """Yield (a parameter index, some samples, the derivative of each quantity there)."""
    for probes in scheme.probes:
        stacks = [np.stack(each, axis=1) for each in zip(*islice(results, probes.n_circuits))]
        for samples, weights in probes.sliced_weights(parameters):
            sums = [np.einsum("bpc,bcsl->pbsl", weights, s[samples], optimize=True) for s in stacks]
            for index, *values in zip(probes.indices, *sums):
                yield index, samples, tuple(values)
    for index, stencil in scheme.stencils.items():
        weights, own = stencil.weights[:, 0].T, zip(*islice(results, stencil.n_circuits))
        yield index, slice(None), tuple(np.einsum("cb,cb...->b...", weights, each) for each in own)


class EdgeShift(JacobianMethod):
    """Differentiates by probes at the circuit's edges, as `fg.edge_shift` describes."""

    names = ("edge-shift",)
    transform = edge_shift
    option_names = EdgeOptions.names()

    def __init__(self, options: Mapping[str, object]) -> None:
        self.options, self._gate_options = EdgeOptions.parse(options), gate_options(options)

    def check(self, request: GradientRequest) -> None:
        check_measurements(request.measurements)
        check_budget(request.measurements, self.options.shots_per_gradient)
        if len(request.axes) > 1 or request.trainable_varies:
            Gpsr(self._gate_options).check(request)

    def resolve(self, request: GradientRequest) -> JacobianMethod | VjpMethod:
        self.check(request)
        return self if len(request.axes) == 1 else Gpsr(self._gate_options)

    def plan(self, request: PlanRequest, parameters: FloatArray) -> ShiftPlan:
        scheme = Scheme(request, parameters, self.options)
        return edge_plan(scheme, parameters, self.options, self._gate_options)

    def jacobian(self, request: GradientRequest, point: OperatingPoint) -> PerQuantity:
        (axis,) = request.axes
        rows = {index: row for row, index in enumerate(axis)}
        scheme = Scheme(request, point.parameters, self.options, within=rows)
        if not scheme.n_circuits:
            return tuple(np.zeros((len(axis), *shape)) for shape in point.shapes())
        for stencil in scheme.stencils.values() if not request.shots else ():
            stencil.check_rounding()
        circuit, count = scheme.circuit(), scheme.n_circuits * len(point.parameters)
        shots = None if (shares := scheme.shots()) is None else shares.swapaxes(0, 1)
        held = len(axis) + 2 * sum(probes.n_circuits for probes in scheme.probes)
        with request.backend.expecting(
            circuit,
            request.quantities,
            count,
            None if shots is None else shots.reshape(count, -1),
            8.0 * held * sum(map(prod, point.shapes())),
        ):
            tensors = tuple(np.zeros((len(axis), *shape)) for shape in point.shapes())
            results = _results(request, point, scheme, circuit, shots)
            for index, samples, values in _derivatives(scheme, point.parameters, results):
                # JAX may ask for the real parts of a matrix alone.
                for tensor, value in zip(tensors, values) if index in rows else ():
                    tensor[rows[index], samples] = value
        return tensors
