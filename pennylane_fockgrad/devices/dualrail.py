"""Qubit circuits on simulated photons, `fockgrad.dualrail`."""

from typing import Any

import pennylane as qml

from ..arguments import refuse_unknown_options
from ..dualrail.gates import Noise
from ..dualrail.transform import encode
from ..errors import FockgradError
from .fock import FockDevice

_encode = qml.transform(encode)


class DualRailDevice(FockDevice):
    """A qubit device that runs `fg.dual_rail` of each circuit on the engines of `fockgrad.fock`.

    Make one with `qml.device("fockgrad.dualrail", wires=q)`. Results are conditional on success,
    and shots count kept runs.

    Args:
        wires: A number of qubits, or their labels. By default, those that a circuit uses.
        seed, engine, max_memory, executor, progress, max_work: As for `fockgrad.fock`.
        transmission: The probability that a photon gets from its source to a detector.
        indistinguishability: The Hong-Ou-Mandel visibility of the sources, as in `FockState`.
        g2: The second-order correlation of the sources, as in `FockState`.
    """

    name = "fockgrad.dualrail"
    takes_qubits = True

    def __init__(
        self,
        wires: Any = None,
        seed: Any = "global",
        engine: str = "auto",
        max_memory: float | str | None = None,
        executor: Any = None,
        progress: bool = False,
        *,
        transmission: float = 1.0,
        indistinguishability: float = 1.0,
        g2: float = 0.0,
        max_work: float = 3600.0,
        shots: Any = None,
        **unknown: Any,
    ) -> None:
        options = ("wires", "seed", "engine", "max_memory", "max_work", "executor", "progress")
        noise_options = ("transmission", "indistinguishability", "g2")
        refuse_unknown_options(self.name, unknown, options + noise_options)
        self._noise = Noise.checked(self.name, transmission, indistinguishability, g2)
        super().__init__(
            wires, seed, engine, max_memory, executor, progress, max_work=max_work, shots=shots
        )

    def optical_wires(self, tape: Any) -> None:
        return None

    def setup_execution_config(self, config: Any = None, circuit: Any = None) -> Any:
        method = getattr(config, "gradient_method", None)
        qubit_rules = qml.gradients.param_shift, qml.gradients.hadamard_grad
        if self._noise.makes_mixed_state and any(method is rule for rule in qubit_rules):
            raise FockgradError(
                f"`diff_method` {method} assumes ideal qubits, and is wrong with "
                "`indistinguishability` below 1 or `g2` above 0. Use 'best' or 'gpsr'."
            )
        return super().setup_execution_config(config, circuit)

    def preprocess_transforms(self, execution_config: Any = None) -> Any:
        pipeline = qml.CompilePipeline()
        pipeline.add_transform(_encode, self.wires, self._noise)
        return pipeline + super().preprocess_transforms(execution_config)
