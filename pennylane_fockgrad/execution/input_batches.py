"""Running a batch of inputs on a back end that knows only ordinary circuits.

The parameter vectors that share an input run together, as that input's circuit. All the inputs go
to the back end in one call, so a remote platform gets one job. Each input's distributions are then
spread over the outcomes of the whole batch.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..model.arrays import BoolArray, FloatArray, IntArray
from ..model.backend import Accuracy, Backend, RunRequest, RunResult, VjpRequest
from ..model.circuit import Circuit
from ..model.quantities import Amplitudes, Distribution, Quantity
from ..model.samples import brightest, by_input
from ..readout.exact import width
from ..readout.outcomes import Outcomes


@lru_cache(maxsize=256)
def _places(whole: Circuit, sample: Circuit, quantity: Quantity) -> IntArray | slice:
    """Return where the entries of a sample's distribution or state lie among the whole batch's."""
    mine, all_ = Outcomes(sample, quantity.modes), Outcomes(whole, quantity.modes)
    if mine.totals == all_.totals and mine.caps == all_.caps:
        return slice(None)
    places = all_.index(mine.table)
    assert (places >= 0).all()
    if isinstance(quantity, Amplitudes):  # Real and imaginary parts take turns.
        return np.column_stack([2 * places, 2 * places + 1]).ravel()
    return places


class _Part(NamedTuple):
    """One input's circuit, its rows among the parameter vectors, and its entries of quantities."""

    circuit: Circuit
    rows: IntArray
    columns: list[IntArray | slice]

    def of(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return its share of an array for each quantity of the whole batch."""
        return [array[self.rows][..., own] for array, own in zip(arrays, self.columns)]


def _parts(circuit: Circuit, quantities: Sequence[Quantity], parameters: FloatArray) -> list[_Part]:
    def columns(sample: Circuit, quantity: Quantity) -> IntArray | slice:
        listed = isinstance(quantity, Distribution | Amplitudes) and sample is not circuit
        return _places(circuit, sample, quantity) if listed else slice(None)

    return [
        _Part(sample, rows, [columns(sample, quantity) for quantity in quantities])
        for sample, rows in by_input(circuit, parameters)
    ]


def _in_order(rows: Sequence[IntArray], arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Join one array for each input, in the order of the parameter vectors."""
    return np.concatenate(arrays)[np.argsort(np.concatenate(rows))]


def _joined(
    circuit: Circuit,
    quantities: Sequence[Quantity],
    parts: Sequence[_Part],
    results: Sequence[RunResult],
) -> RunResult:
    """Return the result of the whole batch. Where only some know their error, it has NaNs."""
    rows, values = [part.rows for part in parts], []
    for k, quantity in enumerate(quantities):
        first = results[0].values[k]
        shape = sum(map(len, rows)), first.shape[1], int(width(circuit, quantity))
        values.append(np.zeros(shape, first.dtype))
        for part, result in zip(parts, results):
            entries = np.arange(shape[2])[part.columns[k]]
            values[k][np.ix_(part.rows, np.arange(shape[1]), entries)] = result.values[k]
    joint = RunResult.of(quantities, values, _in_order(rows, [r.log_scale for r in results]))
    if all(result.error is None for result in results):
        return joint
    errors = [r.log_scale * np.nan if r.error is None else r.error for r in results]
    return joint._replace(error=_in_order(rows, errors))


class InputBatches(Backend):
    """Adds batches of inputs to the back end `inner`. `Backend` describes each method."""

    def __init__(self, inner: Backend) -> None:
        self._inner = inner
        self.queued, self.budgeted = inner.queued, inner.budgeted
        self.steady_success = inner.steady_success
        self._ran: dict[Circuit, set[Circuit]] = {}  # The inputs of each batch, as far as they ran.

    def run(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        parameters: FloatArray,
        *,
        shots: IntArray | None,
        seed: int,
    ) -> RunResult:
        return self.run_together([RunRequest(circuit, quantities, parameters, shots, seed)])[0]

    def run_together(self, requests: Sequence[RunRequest]) -> list[RunResult]:
        split, asked = [], []
        for circuit, quantities, parameters, shots, seed in requests:
            with self.expecting(circuit, quantities, len(parameters), shots):
                split.append(_parts(circuit, quantities, parameters))
            self._ran.setdefault(circuit, set()).update(part.circuit for part in split[-1])
            for k, (sample, rows, _) in enumerate(split[-1]):
                own = None if shots is None else shots[rows]
                asked.append(RunRequest(sample, quantities, parameters[rows], own, seed + k))
        results = iter(self._inner.run_together(asked))
        return [
            _joined(request.circuit, request.quantities, parts, [next(results) for _ in parts])
            for request, parts in zip(requests, split)
        ]

    @contextmanager
    def expecting(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        count: int,
        shots: IntArray | None,
        memory: float = 0,
    ) -> Iterator[None]:
        entries = 1 if shots is None else shots.shape[1]
        listed = sum(width(circuit, quantity, exact=False) for quantity in quantities)
        memory = memory or 16 * count * entries * listed
        with self._inner.expecting(brightest(circuit), quantities, count, shots, memory):
            yield

    def check_budget(self, shots: int, what: str) -> None:
        self._inner.check_budget(shots, what)

    @staticmethod
    def _each(
        circuit: Circuit,
        parameters: FloatArray,
        answer: Callable[..., np.ndarray],
        *more: FloatArray,
    ) -> np.ndarray:
        """Return `answer(circuit, parameters, *more)`, asking for one input at a time."""
        parts = by_input(circuit, parameters)
        found = [answer(own, *(a[rows] for a in (parameters, *more))) for own, rows in parts]
        return _in_order([rows for _, rows in parts], found)

    def visible_shares(self, circuit: Circuit, parameters: FloatArray) -> FloatArray:
        return self._each(circuit, parameters, self._inner.visible_shares)

    def kept_shares(
        self, circuit: Circuit, parameters: FloatArray, success: FloatArray
    ) -> FloatArray:
        return self._each(circuit, parameters, self._inner.kept_shares, success)

    def impossible(self, circuit: Circuit, parameters: FloatArray) -> BoolArray:
        return self._each(circuit, parameters, self._inner.impossible)

    def refine(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        parameters: FloatArray,
        result: RunResult,
        accuracy: Accuracy,
    ) -> RunResult:
        parts, found = _parts(circuit, quantities, parameters), []
        for part in parts:
            rows, wanted = part.rows, accuracy._replace(patience=accuracy.patience / len(parts))
            own = RunResult.of(quantities, part.of(result.values), result.log_scale[rows])
            if result.error is not None and not np.isnan(result.error[rows]).all():
                own = own._replace(error=result.error[rows])
            if accuracy.log_reference is not None:
                wanted = wanted._replace(log_reference=accuracy.log_reference[rows])
            found.append(
                self._inner.refine(part.circuit, quantities, parameters[rows], own, wanted)
            )
        return _joined(circuit, quantities, parts, found)

    def adjoint_pays(
        self, circuit: Circuit, quantities: tuple[Quantity, ...], n_trained: int, trains_loss: bool
    ) -> bool:
        return self._inner.adjoint_pays(brightest(circuit), quantities, n_trained, trains_loss)

    def vjp(
        self,
        circuit: Circuit,
        quantities: tuple[Quantity, ...],
        parameters: FloatArray,
        cotangents: Sequence[FloatArray],
        *,
        trains_loss: bool,
    ) -> FloatArray:
        parts, vjp = _parts(circuit, quantities, parameters), self._inner.vjp
        found = [
            vjp(
                p.circuit, quantities, parameters[p.rows], p.of(cotangents), trains_loss=trains_loss
            )
            for p in parts
        ]
        return _in_order([part.rows for part in parts], found)

    def vjp_noise(
        self, circuit: Circuit, quantities: tuple[Quantity, ...], trains_loss: bool
    ) -> float:
        samples = {brightest(circuit), *self._ran.get(circuit, ())}
        return max(self._inner.vjp_noise(sample, quantities, trains_loss) for sample in samples)

    def checked_vjp(self, request: VjpRequest) -> tuple[FloatArray, FloatArray]:
        parts = _parts(request.circuit, request.quantities, request.parameters)
        accuracy = request.accuracy._replace(patience=request.accuracy.patience / len(parts))
        found = [
            self._inner.checked_vjp(
                request._replace(
                    circuit=part.circuit,
                    parameters=request.parameters[part.rows],
                    values=part.of(request.values),
                    cotangents=part.of(request.cotangents),
                    log_scale=request.log_scale[part.rows],
                    accuracy=accuracy,
                )
            )
            for part in parts
        ]
        slopes, errors = (_in_order([part.rows for part in parts], each) for each in zip(*found))
        return slopes, errors
