"""The device `fockgrad.dualrail`, which runs qubit circuits on simulated photons.

It is `fockgrad.fock` with one more transform in front, which encodes each qubit in two modes.
"""

import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript

from ..arguments import refuse_unknown_options
from ..dualrail.gates import Noise
from ..dualrail.transform import encode
from ..errors import FockgradError
from ..tensors import WiresLike
from .fock import FockDevice
from .options import Seed, Workers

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

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.dualrail", wires=2))
        ... def bell_pair():
        ...     qml.Hadamard(0)
        ...     qml.CNOT([0, 1])
        ...     return qml.probs()
        >>> bell_pair().round(6)
        array([0.5, 0. , 0. , 0.5])
    """

    name = "fockgrad.dualrail"
    takes_qubits = True

    def __init__(
        self,
        wires: WiresLike | None = None,
        seed: Seed = "global",
        engine: str = "auto",
        max_memory: float | str | None = None,
        executor: Workers = None,
        progress: bool = False,
        *,
        transmission: float = 1.0,
        indistinguishability: float = 1.0,
        g2: float = 0.0,
        max_work: float = 3600.0,
        shots: qml.measurements.ShotsLike = None,
        **unknown: object,
    ) -> None:
        options = ("wires", "seed", "engine", "max_memory", "max_work", "executor", "progress")
        noise_options = ("transmission", "indistinguishability", "g2")
        refuse_unknown_options(self.name, unknown, options + noise_options)
        self._noise = Noise.checked(self.name, transmission, indistinguishability, g2)
        super().__init__(
            wires, seed, engine, max_memory, executor, progress, max_work=max_work, shots=shots
        )

    def optical_wires(self, tape: QuantumScript) -> None:
        """Return None: the device's wires are qubits, and only the encoded tape has the modes."""
        return None

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        """Also refuse the shift rules of qubits, where imperfect sources make them wrong."""
        method = getattr(config, "gradient_method", None)
        qubit_rules = qml.gradients.param_shift, qml.gradients.hadamard_grad
        if self._noise.makes_mixed_state and any(method is rule for rule in qubit_rules):
            raise FockgradError(
                f"`diff_method` {method} assumes ideal qubits, and is wrong with "
                "`indistinguishability` below 1 or `g2` above 0. Use 'best' or 'gpsr'."
            )
        return super().setup_execution_config(config, circuit)

    def preprocess_transforms(
        self, execution_config: ExecutionConfig | None = None
    ) -> qml.CompilePipeline:
        """Encode each tape in photons, ahead of the transforms of `fockgrad.fock`."""
        pipeline = qml.CompilePipeline()
        pipeline.add_transform(_encode, self.wires, self._noise)
        return pipeline + super().preprocess_transforms(execution_config)
