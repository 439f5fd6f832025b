"""Heralds, post-selections and the photon filter, from Perceval's to ours and back.

Perceval applies all three to the detectors' readings. Its filter is a lower bound on their sum over
the modes that have no herald.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import TYPE_CHECKING

import numpy as np
from pennylane.operation import Operator

from ..errors import HeraldError, UnsupportedError
from ..extras import require
from ..model.circuit import Circuit
from ..model.conditions import BoundsCondition, Condition, PredicateCondition, TotalCondition
from ..model.predicates import Between, Expression, Junction, Not
from ..ops.detection import Herald, PostSelect
from ..readout.outcomes import Outcomes
from .expressions import parse, write

if TYPE_CHECKING:
    from perceval import Experiment, NoiseModel

#: A function is exported if it has at most this many outcomes to try, and keeps or rejects at most
#: `_MAX_LISTED` of them.
_MAX_TRIED = 100_000
_MAX_LISTED = 1000


def _conjuncts(expression: Expression) -> Iterator[Expression]:
    """Yield parts that must all hold. Apart, their bounds let the engines skip more states."""
    if isinstance(expression, Junction) and expression.operator == "&":
        for part in expression.parts:
            yield from _conjuncts(part)
    else:
        yield expression


def _selections(experiment: Experiment) -> Iterator[tuple[list[int], Expression]]:
    """Yield the post-selection as tests of unheralded modes, each with the modes that it reads."""
    selection, heralds = experiment.post_select_fn, experiment.heralds
    for part in _conjuncts(parse(str(selection))) if selection.has_condition else ():
        if part.columns[-1] >= experiment.circuit_size:
            raise UnsupportedError(
                f"from_perceval: the post-selection `{selection}` reads mode {part.columns[-1]}, "
                f"but the experiment has {experiment.circuit_size} modes. Take that mode out."
            )
        modes = [mode for mode in part.columns if mode not in heralds]
        test = part.rewritten({mode: column for column, mode in enumerate(modes)}, heralds)
        empty = isinstance(test, Between) and test.most < test.least
        if empty or not (modes or test.holds(np.zeros((1, 0), int))[0]):
            raise HeraldError(
                f"from_perceval: no run can meet the post-selection `{selection}`, given the "
                f"heralds {heralds}. Change one of the two."
            )
        if modes and test != Between(tuple(range(len(modes)))):
            yield modes, test


def _photon_filter(experiment: Experiment, noise: NoiseModel, lossy: bool) -> int:
    """Return the fewest detections that a Perceval `Computer` keeps, or 0 if every run has them."""
    pcvl, state = require("perceval", "perceval"), experiment.input_state
    least, heralded = experiment.min_photons_filter, sum(experiment.heralds.values())
    if state is None:
        return least or 0
    from_source = isinstance(state, pcvl.BasicState)  # Any other input bypasses the source's noise.
    dim = from_source and noise.brightness * noise.transmittance < 1
    if least is None:
        # It then asks for every photon of a perfect source, and runs no other input.
        perfect = from_source and not (dim or noise.g2 or noise.indistinguishability < 1)
        least = state.n - heralded if perfect else 0
    counted = all(each is None or each.type.name == "PNR" for each in experiment.detectors)
    photons = state.n if from_source else min(min(vector.n) for vector, _ in state.items())
    return 0 if counted and not (dim or lossy) and least <= photons - heralded else least


def _assured(selections: Sequence[tuple[list[int], Expression]]) -> int:
    """Return a number of detections that every run has which meets `selections`."""
    assured, used = 0, set[int]()
    for modes, test in selections:
        if isinstance(test, Between) and used.isdisjoint(modes):
            assured, used = assured + test.least, used | set(modes)
    return assured


def _post_select(test: Expression, wires: Sequence[Hashable]) -> PostSelect:
    if not isinstance(test, Between):
        return PostSelect(wires=wires, keep=test)
    if test.least == test.most:
        return PostSelect(test.least, wires)
    most = None if test.most == inf else int(test.most)
    return PostSelect(wires=wires, at_least=test.least or None, at_most=most)


def import_conditions(
    experiment: Experiment, noise: NoiseModel | None, wires: Sequence[Hashable], lossy: bool
) -> list[Operator]:
    """Return the operations for an experiment's heralds, post-selection and photon filter.

    `lossy` says whether a photon can be lost on its way to the detectors.
    """
    selections, heralds = list(_selections(experiment)), experiment.heralds
    least = _photon_filter(experiment, noise or require("perceval", "perceval").NoiseModel(), lossy)
    if least > _assured(selections) and experiment.min_photons_filter is None:
        warnings.warn(
            "from_perceval: the experiment has no `min_detected_photons_filter`, so every run is "
            "kept, as by `Processor.probs`. A Perceval `Computer` would keep only those with "
            f"{least} detections. Set the filter to 0 or to {least}, to say which you mean.",
            stacklevel=3,
        )
    elif least > _assured(selections):
        modes = [mode for mode in range(experiment.circuit_size) if mode not in heralds]
        if not modes:
            raise HeraldError(
                f"from_perceval: no run can meet `min_detected_photons_filter({least})`, since it "
                "counts the modes without a herald, and there are none. Set it to 0."
            )
        selections.append((modes, Between(tuple(range(len(modes))), least)))
    operations: list[Operator] = []
    if heralds:
        operations.append(Herald(list(heralds.values()), [wires[mode] for mode in heralds]))
    return operations + [_post_select(test, [wires[m] for m in ms]) for ms, test in selections]


def _listed(circuit: Circuit, selection: Condition) -> Expression | None:
    """Return a list of the outcomes that `selection` keeps or rejects, unless it is too long."""
    outcomes = Outcomes(replace(circuit, post_selections=()), selection.modes)
    if outcomes.estimate > _MAX_TRIED:
        return None
    kept = selection.accepts(outcomes.table)
    inverted = 2 * kept.sum() > len(kept)
    patterns = outcomes.table[kept != inverted].tolist()
    if len(patterns) > _MAX_LISTED:
        return None
    each = tuple(
        Junction("&", tuple(Between((column,), n, n) for column, n in enumerate(pattern)))
        for pattern in patterns
    )
    among = Junction("|", each) if each else Between((), 1)
    return Not(among) if inverted else among


def _expression(circuit: Circuit, selection: Condition) -> Expression | None:
    if isinstance(selection, TotalCondition | BoundsCondition):
        return Between(tuple(range(len(selection.modes))), *selection.total_range)
    if not isinstance(selection, PredicateCondition):
        return None
    return selection.test if isinstance(selection.test, Expression) else _listed(circuit, selection)


def export_post_selections(circuit: Circuit, place: Mapping[int, int]) -> str:
    """Return the post-selections in Perceval's syntax. `place` has its mode for each of ours."""
    texts = []
    for selection in circuit.post_selections:
        if (expression := _expression(circuit, selection)) is None:
            raise UnsupportedError(
                f"The post-selection of {selection.describe(circuit.wires)} cannot be carried "
                f"over to Perceval, as bounds or as a list of up to {_MAX_LISTED} outcomes. Leave "
                "it out, and apply it to Perceval's results."
            )
        texts.append(write(expression, [place[mode] for mode in selection.modes]))
    return " & ".join(texts)
