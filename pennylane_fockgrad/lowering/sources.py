"""What lowering needs to know of a `FockState`: its qualities, and the limits of its overlaps."""

import warnings
from collections.abc import Iterable, Sequence

from pennylane.operation import Operator

from ..errors import UnsupportedError
from ..model.circuit import Circuit, Parameter
from ..model.sources import GENERIC_QUALITY, Drive, Overlaps, Quality, Source
from ..ops.states import FockState
from ..tensors import Tensor, is_abstract, is_traced, to_numpy
from .native import base_of, native


def source_of(op: FockState, start: int) -> Source:
    """Return a source of `op`, with no mode or photons yet. Its parameters begin at `start`."""
    given = {name: value for name, value in op.hyperparameters.items() if name in Quality._fields}
    quality = Quality(**given, **{name: GENERIC_QUALITY[name] for name in op.driven})
    indices = tuple((name, start + k) for k, name in enumerate(op.driven))
    source = Source.from_quality(0, 0, *quality)
    return source._replace(drive=Drive(quality, indices)) if indices else source


def parameters_of(op: FockState, position: int, start: int) -> list[Parameter]:
    """Return the parameters of the operation at `position`, which begin at `start`."""
    return [
        Parameter(op.name, position, name, (), start + k, "quality")
        for k, name in enumerate(op.driven)
    ]


def overlaps_of(operations: Iterable[Operator], sources: Sequence[Source]) -> Overlaps:
    """Return the Gram matrix of all the photons, or nothing if no operation gives one."""
    found = (op for op in operations if isinstance(op, FockState))
    op = next((op for op in found if "overlaps" in op.hyperparameters), None)
    if op is None:
        return ()
    overlaps, photons = op.hyperparameters["overlaps"], sum(s.photons for s in sources)
    if len(overlaps) < photons:
        raise UnsupportedError(
            f"{op.name}: `overlaps` on wires {op.wires.tolist()} describes {len(overlaps)} of the "
            f"circuit's {photons} photons, and says nothing of how they overlap with the others. "
            "Prepare all the photons in one FockState, with a wire of its own for each ancilla."
        )
    if any(s.photons > 1 and (s.dim or s.p_indistinguishable < 1) for s in sources):
        raise UnsupportedError(
            f"{op.name}: `overlaps` with `occupations` {list(op.hyperparameters['occupations'])} "
            "cannot be combined with `indistinguishability` or `brightness`, because photons that "
            "share a wire then form one state. Scale the overlaps, or use `fg.Loss`."
        )
    return overlaps


def trains_source(operations: Sequence[Operator], trainable: Iterable[int]) -> bool:
    """Say whether a quality of a source is among the `trainable` parameters of `operations`."""
    owners = [op for op in operations for _ in op.data]
    found = native(owners[index] for index in trainable if index < len(owners))
    return any(isinstance(op, FockState) and op.driven for op, _ in map(base_of, found))


def may_train_source(operations: Sequence[Operator]) -> bool:
    """Say whether a quality of a source is a parameter, or could become one in a gradient."""
    found = map(base_of, native(operations))
    return any(isinstance(op, FockState) and (op.driven or op.marked) for op, _ in found)


def warn_of_more_outcomes(circuit: Circuit, values: Sequence[Tensor]) -> None:
    """Warn where `qml.probs` is longer under a gradient than for the same values without one."""
    for parameter, value in zip(circuit.parameters, values):
        if parameter.kind != "quality" or not is_traced(value) or is_abstract(value):
            continue
        number, lossless = to_numpy(value), circuit.loss_model == "none"
        widens = parameter.name == "g2" or (parameter.name == "brightness" and lossless)
        if widens and not number.ndim and number == getattr(Quality(), parameter.name):
            warnings.warn(
                f"FockState: `{parameter.name}` is trained at {number:g}, so `qml.probs` also "
                "lists the outcomes of other values, which it does not for that constant. Take the "
                "list from `fg.outcomes` at another value, or start the fit there.",
                stacklevel=2,
            )
