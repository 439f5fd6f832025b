"""Imports what surrounds a Perceval experiment's components: sources, detectors and conditions.

`from_perceval` puts `sources` before the gates and `detection` after them. Whatever has no exact
counterpart among this package's operations is refused, never approximated.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from pennylane.operation import Operator

from ..errors import UnsupportedError
from ..extras import require
from ..model.arrays import Pattern
from ..ops.detection import Herald, PostSelect, Threshold
from ..ops.loss import Loss
from ..ops.states import FockState, FockSuperposition

if TYPE_CHECKING:
    from perceval import Experiment, NoiseModel, SVDistribution

# One term of a printed `PostSelect`, such as "[0,1]==1": its modes, comparison and number.
_CONDITION = re.compile(r"\[([\d,]+)\](==|<=|>=|!=|<|>)(\d+)")


class _FixedTotal(NamedTuple):
    """The condition that the readings of `modes` add up to `total`."""

    modes: list[int]
    total: int


def refusal(what: str, way_out: str) -> UnsupportedError:
    """Return the error for a part of a Perceval circuit that has no counterpart here."""
    return UnsupportedError(f"from_perceval: {what} cannot be carried over. {way_out}.")


def _check_noise(noise: NoiseModel, has_input: bool) -> None:
    """Refuse the kinds of noise that `FockState` and `Loss` cannot express."""
    for name in ("phase_error", "phase_imprecision"):
        if value := getattr(noise, name):
            raise refusal(f"the noise `{name}` = {value}", "Add it to the angles yourself")
    if noise.g2 and not noise.g2_distinguishable:
        raise refusal("`g2_distinguishable` = False", "Extra photons are distinguishable here")
    if not has_input and (noise.g2 or noise.indistinguishability < 1):
        raise refusal(
            f"the source noise {noise} of an experiment with no input",
            "Call `with_input` first, or drop the noise and give it to your `fg.FockState`",
        )


def _amplitudes(distribution: SVDistribution) -> dict[Pattern, complex]:
    """Return the amplitude of each pattern in a pure input of identical photons."""
    pcvl = require("perceval", "perceval")
    if isinstance(distribution, pcvl.SVDistribution) and len(distribution) == 1:
        (vector,) = distribution.keys()
        if all(isinstance(state, pcvl.FockState) for state, _ in vector):
            return {tuple(state): complex(amplitude) for state, amplitude in vector}
    raise refusal(
        f"the mixed, polarised, or superposed and tagged input {distribution}",
        "Use a Fock state with a `NoiseModel` or with tags, or one `StateVector` without tags",
    )


def _tagged(distribution: SVDistribution, wires: Sequence[Hashable]) -> FockState | None:
    """Return the source of an input that is one state of tagged photons, or else None."""
    pcvl = require("perceval", "perceval")
    if not isinstance(distribution, pcvl.SVDistribution) or len(distribution) > 1:
        return None
    state, *others = (state for vector in distribution.keys() for state, _ in vector)  # noqa: SIM118
    if others or not isinstance(state, pcvl.NoisyFockState):
        return None
    groups = list(state.separate_state())  # One Fock state for each tag.
    tags = [k for mode in range(state.m) for k, own in enumerate(groups) for _ in range(own[mode])]
    counts = [sum(own[mode] for own in groups) for mode in range(state.m)]
    overlaps = [[float(a == b) for a in tags] for b in tags]
    return FockState(counts, wires, overlaps=overlaps if len(groups) > 1 else None)


def sources(
    experiment: Experiment, noise: NoiseModel | None, wires: Sequence[Hashable]
) -> list[Operator]:
    """Return the operations that prepare the input, or with no input the heralded modes."""
    pcvl = require("perceval", "perceval")
    state, noise = experiment.input_state, noise or pcvl.NoiseModel()
    _check_noise(noise, state is not None)
    if state is not None and not isinstance(state, pcvl.FockState):
        # Perceval's source is bypassed too.
        return [_tagged(state, wires) or FockSuperposition(_amplitudes(state), wires)]
    counts = experiment.in_heralds if state is None else dict(enumerate(state))
    operations: list[Operator] = []
    # Without second photons a dim source is a loss, which keeps more of the circuit coherent.
    brightness, kept = (noise.brightness, 1.0) if noise.g2 else (1.0, noise.brightness)
    if counts:
        quality = {
            "indistinguishability": noise.indistinguishability,
            "g2": noise.g2,
            "brightness": brightness,
        }
        operations.append(FockState(list(counts.values()), [wires[m] for m in counts], **quality))
    if (transmission := kept * noise.transmittance) < 1:
        operations.append(Loss(float(transmission), wires))
    return operations


def _detectors(
    experiment: Experiment, wires: Sequence[Hashable]
) -> tuple[list[Operator], set[int]]:
    """Return the detectors as operations, and the modes that have a threshold detector."""
    pcvl = require("perceval", "perceval")
    operations: list[Operator] = []
    threshold_modes = set()
    for mode, detector in enumerate(experiment.detectors):
        if detector is None:
            continue
        if not isinstance(detector, pcvl.Detector) or detector.max_detections not in (None, 1):
            raise refusal(
                f"the detector {detector.name} on mode {mode}, which counts up to "
                f"{detector.max_detections},",
                "Use `Detector.pnr()` or `Detector.threshold()`, behind beamsplitters if you like",
            )
        if detector.efficiency < 1:
            operations.append(Loss(float(detector.efficiency), [wires[mode]]))
        if detector.max_detections == 1:
            threshold_modes.add(mode)
    if threshold_modes:
        operations.append(Threshold([wires[mode] for mode in sorted(threshold_modes)]))
    return operations, threshold_modes


def _selections(experiment: Experiment, threshold_modes: set[int]) -> list[_FixedTotal]:
    """Return the post-selection as fixed totals on modes without a herald."""
    text, heralds, found = str(experiment.post_select_fn), experiment.heralds, []
    error = refusal(
        f"the post-selection `{text}`",
        "Conditions that fix a total, joined by &, can. For others, call `clear_postselection()` "
        "and weigh the outcomes with `fg.DiagonalObservable`",
    )
    for condition in filter(None, re.sub(r"[()\s]", "", text).split("&")):
        if (match := _CONDITION.fullmatch(condition)) is None:
            raise error
        modes, test = list(map(int, match[1].split(","))), (match[2], int(match[3]))
        if test in (("<", 1), ("<=", 0)):
            test = "==", 0
        elif (
            len(modes) == 1
            and modes[0] in threshold_modes
            and test in ((">", 0), (">=", 1), ("!=", 0))
        ):
            test = "==", 1
        total = test[1] - sum(heralds.get(mode, 0) for mode in modes)
        modes = [mode for mode in modes if mode not in heralds]
        if test[0] != "==" or total < 0 or (total and not modes):
            raise error
        if modes:
            found.append(_FixedTotal(modes, total))
    return found


def _photon_filter(
    experiment: Experiment, before: Sequence[Operator], given: list[_FixedTotal]
) -> list[_FixedTotal]:
    """Return the condition that `min_detected_photons_filter` adds to those `given`.

    The filter is a lower bound. It can be carried over if it always holds after the operations
    `before`, or if it asks for every photon, and so fixes the total.
    """
    least, heralds = experiment.min_photons_filter or 0, experiment.heralds
    assured, used = 0, set[int]()
    for modes, total in given:
        if used.isdisjoint(modes):
            assured, used = assured + total, used | set(modes)
    if least <= assured:
        return []
    if experiment.input_state is not None:
        settings = before[0].hyperparameters
        terms = settings.get("amplitudes") or [(settings["occupations"], 1)]
        totals = [sum(pattern) - sum(heralds.values()) for pattern, _ in terms]
        loses = "brightness" in settings or any(isinstance(op, Loss | Threshold) for op in before)
        if least <= min(totals) and not loses:
            return []
        if least == max(totals) and not settings.get("g2"):
            unheralded = [m for m in range(experiment.circuit_size) if m not in heralds]
            return [_FixedTotal(unheralded, least)]
    raise refusal(
        f"`min_detected_photons_filter({least})`, a lower bound on the photons,",
        "Set it to 0, and fix the total with `fg.PostSelect`",
    )


def detection(
    experiment: Experiment, before: Sequence[Operator], wires: Sequence[Hashable]
) -> list[Operator]:
    """Return the detectors, heralds and post-selections that follow the operations `before`."""
    operations, threshold_modes = _detectors(experiment, wires)
    selections = _selections(experiment, threshold_modes)
    selections += _photon_filter(experiment, [*before, *operations], selections)
    if heralds := experiment.heralds:
        operations.append(Herald(list(heralds.values()), [wires[mode] for mode in heralds]))
    return operations + [PostSelect(n, [wires[m] for m in modes]) for modes, n in selections]
