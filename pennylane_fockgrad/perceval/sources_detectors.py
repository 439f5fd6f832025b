"""What a Perceval experiment holds around its components: sources, detectors and conditions."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

from ..errors import UnsupportedError
from ..extras import require
from ..ops.detection import Herald, PostSelect, Threshold
from ..ops.loss import Loss
from ..ops.states import FockState, FockSuperposition

_CONDITION = re.compile(r"\[([\d,]+)\](==|<=|>=|!=|<|>)(\d+)")

Selection = tuple[list[int], int]  # (modes, total)


def refusal(what: str, way_out: str) -> UnsupportedError:
    """The error for a part of a Perceval circuit that has no counterpart here."""
    return UnsupportedError(f"from_perceval: {what} cannot be carried over. {way_out}.")


def _check_noise(noise: Any, has_input: bool) -> None:
    for name in ("phase_error", "phase_imprecision"):
        if value := getattr(noise, name):
            raise refusal(f"the noise `{name}` = {value}", "Add it to the angles yourself")
    if noise.g2 and not noise.g2_distinguishable:
        raise refusal("`g2_distinguishable` = False", "Extra photons are distinguishable here")
    if noise.g2 and noise.brightness < 1:
        raise refusal(
            f"`brightness` = {noise.brightness} together with `g2` = {noise.g2}",
            "Use `transmittance`, which loses each photon on its own",
        )
    if not has_input and (noise.g2 or noise.indistinguishability < 1):
        raise refusal(
            f"the source noise {noise} of an experiment with no input",
            "Call `with_input` first, or drop the noise and give it to your `fg.FockState`",
        )


def _amplitudes(distribution: Any) -> dict[tuple[int, ...], complex]:
    pcvl = require("perceval", "perceval")
    if isinstance(distribution, pcvl.SVDistribution) and len(distribution) == 1:
        (vector,) = distribution.keys()
        if all(isinstance(state, pcvl.FockState) for state, _ in vector):
            return {tuple(state): complex(amplitude) for state, amplitude in vector}
    raise refusal(
        f"the mixed, tagged or polarised input {distribution}",
        "Use a Fock state with a `NoiseModel`, or one `StateVector`",
    )


def sources(experiment: Any, noise: Any, wires: Sequence[Hashable]) -> list[Any]:
    """The input if there is one, or else the photons of the heralded modes."""
    pcvl = require("perceval", "perceval")
    state, noise = experiment.input_state, noise or pcvl.NoiseModel()
    _check_noise(noise, state is not None)
    if state is not None and not isinstance(state, pcvl.FockState):
        return [FockSuperposition(_amplitudes(state), wires)]  # Perceval's source is bypassed too.
    counts = experiment.in_heralds if state is None else dict(enumerate(state))
    operations: list[Any] = []
    if counts:
        quality = {"indistinguishability": noise.indistinguishability, "g2": noise.g2}
        operations.append(FockState(list(counts.values()), [wires[m] for m in counts], **quality))
    if (transmission := noise.brightness * noise.transmittance) < 1:
        operations.append(Loss(float(transmission), wires))
    return operations


def _detectors(experiment: Any, wires: Sequence[Hashable]) -> tuple[list[Any], set[int]]:
    pcvl = require("perceval", "perceval")
    operations: list[Any] = []
    clicks = set()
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
            clicks.add(mode)
    if clicks:
        operations.append(Threshold([wires[mode] for mode in sorted(clicks)]))
    return operations, clicks


def _selections(experiment: Any, clicks: set[int]) -> list[Selection]:
    """The post-selection as fixed totals on modes without a herald."""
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
        elif len(modes) == 1 and modes[0] in clicks and test in ((">", 0), (">=", 1), ("!=", 0)):
            test = "==", 1
        total = test[1] - sum(heralds.get(mode, 0) for mode in modes)
        modes = [mode for mode in modes if mode not in heralds]
        if test[0] != "==" or total < 0 or (total and not modes):
            raise error
        if modes:
            found.append((modes, total))
    return found


def _photon_filter(
    experiment: Any, before: Sequence[Any], given: list[Selection]
) -> list[Selection]:
    """The selection that `min_detected_photons_filter` adds, after the operations `before`."""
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
        if least <= min(totals) and not any(isinstance(op, Loss | Threshold) for op in before):
            return []
        if least == max(totals) and not settings.get("g2"):
            return [([m for m in range(experiment.circuit_size) if m not in heralds], least)]
    raise refusal(
        f"`min_detected_photons_filter({least})`, a lower bound on the photons,",
        "Set it to 0, and fix the total with `fg.PostSelect`",
    )


def detection(experiment: Any, before: Sequence[Any], wires: Sequence[Hashable]) -> list[Any]:
    """Detectors, heralds, post-selection and the photon filter, after the operations `before`."""
    operations, clicks = _detectors(experiment, wires)
    selections = _selections(experiment, clicks)
    selections += _photon_filter(experiment, [*before, *operations], selections)
    if heralds := experiment.heralds:
        operations.append(Herald(list(heralds.values()), [wires[mode] for mode in heralds]))
    return operations + [PostSelect(n, [wires[m] for m in modes]) for modes, n in selections]
