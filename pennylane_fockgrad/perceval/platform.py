"""From whatever names a Perceval back end to a `Computer` that returns raw results."""

import copy
from dataclasses import dataclass
from typing import Any

from ..errors import FockgradError
from ..extras import require


@dataclass(frozen=True)
class Platform:
    """A Perceval `Computer`, and whether it gives exact probabilities."""

    computer: Any
    exact: bool
    name: str | None = None  # The local back end's, if that is all the user gave.

    def __reduce__(self) -> tuple[Any, ...]:
        # Perceval's local back ends cannot be pickled, but one can be made again from its name.
        return (computer_of, (self.name,)) if self.name else (Platform, (self.computer, self.exact))


def _check_noiseless(noise: Any) -> None:
    if noise is not None and noise != require("perceval", "perceval").NoiseModel():
        raise FockgradError(
            f"`backend` has the noise {noise}, which the shift rules cannot see. Put it in the "
            "circuit instead: `fg.FockState(..., indistinguishability=, g2=)` and `fg.Loss`."
        )


def _check_empty(processor: Any) -> None:
    experiment = processor.experiment
    parts = {
        "components": experiment.components,
        "an input": experiment.input_state is not None,
        "heralds": experiment.heralds,
        "detectors": any(detector is not None for detector in experiment.detectors),
        "a post-selection": experiment.post_select_fn.has_condition,
        "a min_detected_photons filter": experiment.min_photons_filter,
    }
    if found := [name for name, present in parts.items() if present]:
        raise FockgradError(
            f"`backend` is a processor with {', '.join(found)}, which the QNode's circuit would "
            "replace. Pass an empty one, and queue the rest with `fg.from_perceval(processor)`."
        )
    _check_noiseless(processor.noise)


def _resolve(backend: Any) -> Any:
    pcvl = require("perceval", "perceval")
    if isinstance(backend, pcvl.ISession):
        backend = backend.build_remote_processor()
    if isinstance(backend, pcvl.AProcessor):
        _check_empty(backend)
        compatibility = require("perceval.algorithm.processor_compatibility", "perceval")
        return compatibility.computer_from_processor(backend)
    if isinstance(backend, pcvl.AComputer):
        return copy.copy(backend)
    if isinstance(backend, pcvl.ABackend) or (
        isinstance(backend, str) and backend in pcvl.BACKEND_LIST
    ):
        return pcvl.SimulatedComputer(backend)
    raise FockgradError(
        f"`backend` must be one of {list(pcvl.BACKEND_LIST)}, or a Perceval back end, Computer, "
        f"processor or session, but got {backend!r}. For a remote platform, pass its "
        "`RemoteComputer` or `RemoteProcessor`."
    )


def computer_of(backend: Any) -> Platform:
    """The platform behind the device's `backend` option. The user's object is left as it is."""
    pcvl = require("perceval", "perceval")
    computer = _resolve(backend() if callable(backend) else backend)
    if computer.mitigations:
        raise FockgradError(
            f"`backend` has the `mitigations` {computer.mitigations}, but shift rules hold for raw "
            "counts only. Set `computer.mitigations = []`."
        )
    computer.mitigations = []  # With None, a remote platform applies its default ones.
    if computer.is_remote:
        return Platform(computer, exact=False)
    _check_noiseless(computer.noise)
    # Of the local back ends, only those that compute amplitudes take state vectors.
    kinds = computer.specs.constraints.get("accepted_state_kinds", ())
    exact = isinstance(computer, pcvl.SimulatedComputer) and "SV" in kinds
    return Platform(computer, exact, backend if isinstance(backend, str) else None)
