"""Imports the sources of a Perceval experiment, which `from_perceval` puts before the gates.

Whatever has no exact counterpart among this package's operations is refused, never approximated.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

from pennylane.operation import Operator

from ..errors import UnsupportedError
from ..extras import require
from ..model.arrays import Pattern
from ..ops.loss import Loss
from ..ops.states import FockState, FockSuperposition

if TYPE_CHECKING:
    from perceval import Experiment, NoiseModel, SVDistribution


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
