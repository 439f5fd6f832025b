"""Imports Perceval's feed-forward configurators, as measurements and gates under `qml.cond`.

Perceval keeps a detected mode in its results, and lets heralds and post-selections read it. So
these measurements, unlike `fg.measure`, do not consume their wires.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import and_, or_
from typing import TYPE_CHECKING

import pennylane as qml
from pennylane.operation import Operator

from ..extras import require
from ..ops.loss import Loss
from ..ops.measure import Measure, Reading
from .sources_detectors import refusal

if TYPE_CHECKING:
    from perceval import ACircuit, Experiment
    from perceval.components import AFFConfigurator


def _joined(join: Callable[[Reading, Reading], Reading], values: Sequence[Reading]) -> Reading:
    """Join `values` as a balanced tree, since a chain of hundreds would be too deep to hash."""
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    return join(_joined(join, values[:half]), _joined(join, values[half:]))


def _check_plain(circuit: ACircuit | Experiment) -> None:
    """Refuse a configured experiment that does more than apply its components."""
    if not isinstance(circuit, require("perceval", "perceval").Experiment):
        return
    detects = circuit.has_feedforward or any(each is not None for each in circuit.detectors)
    if detects or circuit.heralds or circuit.in_heralds or circuit.post_select_fn.has_condition:
        raise refusal(
            f"the configured experiment {circuit.name!r}, which has detectors or conditions,",
            "Move them, and any feed-forward in it, to the outer experiment",
        )


def configured(
    configurator: AFFConfigurator,
    readings: Sequence[Reading],
    translate: Callable[[ACircuit | Experiment], list[Operator]],
) -> list[Operator]:
    """Return the conditional operations of a configurator.

    Args:
        configurator: An `FFCircuitProvider` or an `FFConfigurator`.
        readings: The value of each mode that it reads.
        translate: Gives the operations of one of its circuits.
    """
    pcvl = require("perceval", "perceval")
    if isinstance(configurator, pcvl.FFCircuitProvider):
        states = list(configurator.circuit_map)
    elif isinstance(configurator, pcvl.FFConfigurator):
        states = list(configurator._configs)  # It has no public list of them.
    else:
        raise refusal(
            f"the feed-forward {type(configurator).__name__}",
            "Use an FFCircuitProvider or an FFConfigurator",
        )
    tests = [_joined(and_, [m == n for m, n in zip(readings, state)]) for state in states]
    otherwise = ~_joined(or_, tests) if tests else readings[0] >= 0
    circuits = [*map(configurator.configure, states), configurator.default_circuit]
    operations: list[Operator] = []
    for test, circuit in zip([*tests, otherwise], circuits):
        _check_plain(circuit)
        operations += [qml.ops.Conditional(test, op) for op in translate(circuit)]
    return operations


def detectors_first(operations: list[Operator], detection: list[Operator]) -> list[Operator]:
    """Join and queue the two lists, with each detector's loss ahead of its wire's measurement."""
    start = next(k for k, op in enumerate(operations) if isinstance(op, Measure))
    rest: list[Operator] = []
    for op in operations[start:]:
        if isinstance(op, Measure):
            rest += [
                each for each in detection if isinstance(each, Loss) and each.wires == op.wires
            ]
        rest.append(op)
    moved = set(map(id, rest))
    rest += [op for op in detection if id(op) not in moved]
    for op in rest:
        qml.QueuingManager.remove(op)
        op.queue()
    return operations[:start] + rest
