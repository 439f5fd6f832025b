"""From whatever names a Perceval back end to a platform that returns raw results.

Shift rules follow from the circuit alone. So a back end that would add noise, a photon filter or
error mitigation of its own is refused here, before it can change a result unseen.
"""

import copy
import re
import threading
from collections.abc import Mapping
from math import inf
from numbers import Number
from typing import TYPE_CHECKING

from ..errors import FockgradError
from ..extras import require
from .jobs.connection import Connection, computer_on, first_contact, reconnect
from .to_experiment import Target

if TYPE_CHECKING:
    import perceval as pcvl

#: The names of a remote platform's own parameters that change which runs it reports.
_PHYSICS = re.compile(
    "min_detected|filter|post_?select|herald|threshold|mitigat|noise|^hom$|g2|transmit|brightness"
    "|indistinguish|phase_(error|imprecision)",
    re.IGNORECASE,
)


class Platform:
    """A Perceval `Computer`, and what it can do.

    Attributes:
        name: Perceval's name for it.
        remote: Whether it takes jobs through a communication layer.
    """

    remote = False

    def __init__(self, computer: "pcvl.AComputer", backend_name: str | None = None) -> None:
        self._computer, self._backend_name, self.name = computer, backend_name, computer.name

    def __reduce__(self) -> tuple[object, ...]:
        # Perceval's local back ends cannot be pickled, but one can be made again from its name.
        if self._backend_name:
            return platform_of, (self._backend_name,)
        return Platform, (self._computer,)

    @property
    def computer(self) -> "pcvl.AComputer":
        """The computer. It is not the user's own object, which is left as it is."""
        return self._computer

    @property
    def label(self) -> str:
        """What messages call it."""
        return f"Perceval's `backend` {self.name!r}"

    @property
    def min_photons(self) -> int:
        """The photon filter of its jobs.

        Only a local simulator reports the runs in which nothing arrives: serialisation turns a
        filter of 0 into "not set". A filter above 1 is never needed, since conditions are applied
        to the counts, and with one platforms disagree on how many samples a shot gives.
        """
        return int(
            not isinstance(self._computer, require("perceval", "perceval").SimulatedComputer)
        )

    @property
    def target(self) -> Target:
        """Whether it gives exact probabilities, samples a simulation, or is hardware."""
        # Of the local back ends, only those that compute amplitudes take state vectors.
        kinds = self.computer.specs.constraints.get("accepted_state_kinds", ())
        if not self.min_photons and "SV" in kinds:
            return "exact"
        return "hardware" if self.computer.type.name == "PHYSICAL" else "sampler"

    @property
    def resolves_number(self) -> bool:
        """Whether its detectors count photons, as far as its specifications tell."""
        specs = self.computer.specs
        if (architecture := specs.architecture) is None:
            return bool(specs.get("detector") != "threshold")
        return bool(architecture.detection_type.name == "PNR")

    @property
    def only_clicks(self) -> bool:
        """Whether all its detectors are click detectors, as far as its specifications tell."""
        if (architecture := self.computer.specs.architecture) is None:
            return not self.resolves_number
        return all(each is not None and each.max_detections == 1 for each in architecture.detectors)

    def limit(self, constraint: str) -> float:
        """Return one of its constraints, such as "max_mode_count", or infinity if it has none."""
        return self.computer.specs.constraints.get(constraint) or inf


class RemotePlatform(Platform):
    """A remote platform. A pickle holds its address but no token, and connects when it is used.

    Attributes:
        parameters: The platform's own parameters, which go with every job.
    """

    remote = True

    def __init__(
        self,
        name: str,
        address: str | None,
        parameters: Mapping[str, object],
        timeout: float | None,
        computer: "pcvl.RemoteComputer | None" = None,
    ) -> None:
        self.name, self.parameters, self._computer = name, dict(parameters), computer
        self._address, self._timeout, self._lock = address, timeout, threading.Lock()

    def __reduce__(self) -> tuple[object, ...]:
        address = self._address if self._computer is None else Connection(self._computer).address()
        return RemotePlatform, (self.name, address, self.parameters, self._timeout)

    @property
    def computer(self) -> "pcvl.RemoteComputer":
        with self._lock:
            if self._computer is None:
                self._computer = reconnect(self.name, self._address, self._timeout)
        return self._computer


def _check_noiseless(noise: "pcvl.NoiseModel | None") -> None:
    if noise is not None and noise != require("perceval", "perceval").NoiseModel():
        raise FockgradError(
            f"`backend` has the noise {noise}, which the shift rules cannot see. Put it in the "
            "circuit instead: `fg.FockState(..., indistinguishability=, g2=)` and `fg.Loss`."
        )


def _check_empty(processor: "pcvl.AProcessor") -> None:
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


def _computer(backend: object, timeout: float | None) -> "pcvl.AComputer":
    pcvl = require("perceval", "perceval")
    if isinstance(backend, pcvl.ISession):
        backend = first_contact(backend, backend.build_remote_processor, timeout)
    if isinstance(backend, pcvl.AProcessor):
        _check_empty(backend)
    if isinstance(backend, pcvl.RemoteProcessor):
        handler = backend.get_rpc_handler()
        computer = first_contact(backend, lambda: computer_on(handler), timeout)
        computer.parameters = backend.parameters
        return computer
    if isinstance(backend, pcvl.Processor):
        return pcvl.SimulatedComputer(backend.backend)
    if isinstance(backend, pcvl.AComputer):
        return copy.copy(backend)
    if isinstance(backend, pcvl.ABackend) or (
        isinstance(backend, str) and backend in pcvl.BACKEND_LIST
    ):
        return pcvl.SimulatedComputer(backend)
    # Anything longer or richer than a platform's name may hold a token.
    plain = isinstance(backend, Number | None) or (isinstance(backend, str) and len(backend) < 20)
    shown = repr(backend) if plain else f"a {type(backend).__name__}"
    raise FockgradError(
        f"`backend` must be one of {list(pcvl.BACKEND_LIST)}, or a Perceval back end, Computer, "
        f"processor or session, but got {shown}. For a remote platform, pass its "
        "`RemoteComputer` or `RemoteProcessor`."
    )


def platform_of(backend: object, timeout: float | None = None) -> Platform:
    """Return the platform behind the device's `backend` option, connecting within `timeout`."""
    pcvl = require("perceval", "perceval")
    computer = _computer(backend() if callable(backend) else backend, timeout)
    if computer.mitigations:
        raise FockgradError(
            f"`backend` has the `mitigations` {computer.mitigations}, but shift rules hold for raw "
            "counts only. Set `computer.mitigations = []`."
        )
    computer.mitigations = []
    if not isinstance(computer, pcvl.RemoteComputer):
        if computer.type.name != "PHYSICAL":
            _check_noiseless(computer.noise)
        return Platform(computer, backend if isinstance(backend, str) else None)
    # `computer.noise` would also give the platform's measured noise, which is no setting.
    _check_noiseless(computer.prepare_payload(None).get("noise"))
    if found := [k for k, value in computer.parameters.items() if value and _PHYSICS.search(k)]:
        raise FockgradError(
            f"`backend` has the `parameters` {found}, which would filter or change the runs unseen "
            "by the shift rules. Remove them, and write conditions and noise in the circuit, with "
            "`fg.PostSelect`, `fg.Threshold`, `fg.Loss` and the options of `fg.FockState`."
        )
    # What is left of those is 0 or False, which could still replace the job's own filter or noise.
    parameters = {k: value for k, value in computer.parameters.items() if not _PHYSICS.search(k)}
    return RemotePlatform(computer.name, None, parameters, timeout, computer)
