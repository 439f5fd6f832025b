"""The one place that picks an engine, by predicted cost and before anything is allocated."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from ..errors import FockgradError
from ..model.circuit import Circuit
from ..model.limits import Limits
from ..model.quantities import Means, Quantity
from ..readout.exact import Linear
from ..readout.outcomes import Outcomes
from . import transfer
from .base import Cost, Solver
from .exact import DrawnPlan, ExactPlan, Part, Plan, SamplerPlan, StagedPlan, output_bytes
from .linear_maps import is_direct, readers
from .moments import MomentMarginal
from .sampler import clifford as sampler
from .slos.ideal import Dense, DenseAmplitudes, Thinned
from .slos.noisy import Mixture, MixtureAmplitudes
from .split_terms import split_terms
from .staged.engine import Staged
from .walrus import Walrus, WalrusAmplitudes

ENGINES = {
    "auto": "anything",
    "slos": "anything that fits in memory",
    "permanent": "the exact mean of a projector that places every photon of an ideal source",
    "moments": "Number polynomials and few-wire marginals of Fock inputs",
    "sampler": "shots on Fock inputs, counting attempts",
    "staged": "anything but the adjoint",
    "walrus": "anything but the adjoint",
}

_TERM_TIME = 1e3  # What it is worth to not multiply out and sort one more term.


@dataclass(frozen=True)
class Request:
    """`shots` is the usual number for one row, or 0 for exact results."""

    circuit: Circuit
    quantities: tuple[Quantity, ...]
    engine: str
    limits: Limits
    shots: int = 0
    gradient: bool = False
    trains_loss: bool = False

    def allows(self, engine: str) -> bool:
        """Whether `engine` may be used. Permanents leave a herald's success to the others."""
        helper = self.engine == "permanent" and engine == "slos"
        return self.engine == engine or helper or (self.engine == "auto" and engine != "walrus")


class _Option(NamedTuple):
    """`score` is the time plus a handicap for lower precision."""

    score: float
    cost: Cost
    parts: list[Part]


def _total(options: Sequence[_Option]) -> _Option:
    time, memory = (sum(values) for values in zip(Cost(0, 0), *(o.cost for o in options)))
    parts = [part for option in options for part in option.parts]
    return _Option(sum(option.score for option in options), Cost(time, memory), parts)


def _solvers(request: Request, read: tuple[int, ...], diagonal: bool) -> Iterator[Solver]:
    circuit = request.circuit
    if request.allows("walrus") and not request.gradient:
        yield (Walrus if diagonal else WalrusAmplitudes)(circuit, read)
    if request.allows("slos"):
        if Dense.applies(circuit):
            yield (Dense if diagonal else DenseAmplitudes)(circuit, read)
        if diagonal and Dense.applies(circuit, "uniform"):
            yield Thinned(circuit, read)
        yield (Mixture if diagonal else MixtureAmplitudes)(circuit, read, request.trains_loss)
    if request.allows("moments") and diagonal and not circuit.superpositions:
        yield MomentMarginal(circuit, read)


def _build(circuit: Circuit, solver: Solver, group: dict[int, Quantity]) -> dict[int, Linear]:
    return dict(zip(group, readers(circuit, solver, list(group.values()))))


def _option(request: Request, solver: Solver, group: dict[int, Quantity]) -> _Option:
    time, memory = solver.cost(request.gradient)
    for quantity in group.values():
        if not is_direct(request.circuit, solver, quantity):  # Its table, and the map from it.
            columns = len(quantity.pairs) if isinstance(quantity, Means) else 1
            terms = sum(len(a) + len(b) for a, b in quantity.pairs)
            each = len(solver.modes) + terms
            time += solver.size * (columns + each)
            memory += solver.size * (8 * columns + 8 * len(solver.modes) + 32)
            memory += solver.size * (not quantity.diagonal) * terms * (8 * len(solver.modes) + 64)
    part = Part(solver, partial(_build, request.circuit, solver, group))
    return _Option(time + solver.handicap, Cost(time, memory), [part])


def _best(request: Request, options: Sequence[_Option]) -> _Option | None:
    """The cheapest that fits in memory, or else the smallest."""

    def order(option: _Option) -> tuple[float, float]:
        return max(option.cost.memory, request.limits.memory), option.score

    return min(options, key=order, default=None)


def _joint(request: Request, group: dict[int, Quantity]) -> _Option | None:
    """One solver for a group of quantities that are all diagonal, or all not."""
    ordered = sorted(group.values(), key=lambda q: (isinstance(q, Means), -len(q.modes)))
    read = tuple(dict.fromkeys(mode for quantity in ordered for mode in quantity.modes))
    solvers = _solvers(request, read, ordered[0].diagonal)
    return _best(request, [_option(request, solver, group) for solver in solvers])


def _termwise(request: Request, group: dict[int, Quantity], heralding: bool) -> _Option | None:
    parts, rest = split_terms(request.circuit, group, request.allows, heralding)
    options = [_joint(replace(request, circuit=circuit), each) for circuit, each in rest]
    for part in parts:
        cost = part.solver.cost(request.gradient)
        options.append(_Option(cost.time, cost, [part]))
    return None if None in options else _total([option for option in options if option])


def _diagonal(request: Request, group: dict[int, Quantity]) -> _Option | None:
    joint = None if request.engine == "permanent" else _joint(request, group)
    terms = sum(quantity.n_terms for quantity in group.values())
    fits = joint and joint.cost.memory <= request.limits.memory
    if terms > 2e6 or (joint and fits and joint.score < terms * _TERM_TIME):
        return joint
    options = [joint, _termwise(request, group, False)]
    if any(factor.projects for quantity in group.values() for factor in quantity.factors):
        options.append(_termwise(request, group, True))
    return _best(request, [option for option in options if option])


def _plans(request: Request) -> Iterator[tuple[float, Plan]]:
    """Each plan that applies, with its score for one row."""
    circuit, quantities = request.circuit, request.quantities
    output = output_bytes(circuit, quantities)
    rows = 16 * len(circuit.wires) * len(circuit.sources)
    base = _Option(
        0.0, Cost(transfer.program_of(circuit).cost * (1 + 3 * request.gradient), rows), []
    )
    everything = dict(enumerate(quantities))
    if request.shots:
        if request.engine != "permanent" and (option := _joint(request, everything)):
            solver, (time, memory) = option.parts[0].solver, _total([base, option]).cost
            drawing = 60.0 * min(request.shots, solver.size) + output
            cost = Cost(time + drawing, memory + output + 24 * solver.size)
            yield option.score + drawing, DrawnPlan(circuit, quantities, cost, solver)
        if request.allows("sampler") and not (circuit.superpositions or circuit.until_success):
            time, memory = sampler.cost(len(circuit.wires), circuit.photons, request.shots)
            time += 3e5 + 100 * request.shots + output
            cost = Cost(time / request.shots, memory + 2 * output)
            yield time, SamplerPlan(circuit, quantities, cost, "sampler")
    else:
        diagonal = {k: q for k, q in everything.items() if q.diagonal}
        coherent = {k: q for k, q in everything.items() if not q.diagonal}
        options = [_diagonal(request, diagonal)] if diagonal else []
        options += [_joint(request, coherent)] if coherent else []
        if None not in options:
            score, (time, memory), parts = _total([base, *filter(None, options)])
            plan = ExactPlan(circuit, quantities, Cost(time, max(memory, output)), parts)
            if request.engine != "permanent" or "permanent" in plan.name:
                yield score, plan
    suits = request.engine == "staged" or circuit.conditioned
    if request.allows("staged") and suits and not request.gradient:
        engine = Staged(circuit, request.limits.memory)
        time, memory = engine.cost(Outcomes(circuit, circuit.output_modes).estimate)
        cost = Cost(time + output, memory + output)
        yield cost.time, StagedPlan(circuit, quantities, cost, engine)


def choose(request: Request) -> Plan:
    """The cheapest plan within the limits."""
    limits, circuit = request.limits, request.circuit
    plans = sorted(_plans(request), key=lambda item: item[0])
    if not plans:
        need = "the adjoint of this" if request.gradient else "this"
        raise FockgradError(
            f"`engine` {request.engine!r} cannot compute {need} request: it does "
            f"{ENGINES[request.engine]}. Use engine='auto'."
        )
    _, plan = min(plans, key=lambda item: max(item[1].cost.memory, limits.memory))
    what = f"Simulating {circuit.emitted[0]} photons in {len(circuit.wires)} modes"
    shots = request.shots if isinstance(plan, SamplerPlan) else 1
    limits.check(plan.total_time(shots, None), plan.cost.memory, what)
    for solver in plan.solvers:
        solver.check()
    return plan
