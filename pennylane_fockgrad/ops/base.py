"""What our operations and observables have in common."""

from collections.abc import Hashable, Sequence
from math import prod
from typing import Any, ClassVar, NoReturn

import numpy as np
import pennylane as qml

from ..errors import FockgradError
from ..model.steps import MATRIX, Step
from ..tensors import as_tensor, is_abstract, shape_of, to_numpy
from .validation import check_unitary, check_wires


class Photonic(qml.operation.Operator):
    """An operator on optical modes, whose hash covers all that changes a result."""

    num_params = 0

    def __init__(self, *params: Any, wires: Any, **settings: Hashable) -> None:
        labels = check_wires(type(self).__name__, wires, self.num_wires)
        self.hyperparameters.update(settings)
        super().__init__(*params, wires=labels)

    def __hash__(self) -> int:
        # PennyLane hashes the printed form of arrays, which drops digits and entries.
        data = tuple(
            id(value) if is_abstract(value) else (shape_of(value), to_numpy(value).tobytes())
            for value in self.data
        )
        settings = tuple(self.hyperparameters.values())
        # repr as well, because Python gives -1 and -2 the same hash.
        return hash((self.name, self.wires, settings, repr(settings), data))

    @property
    def hash(self) -> int:
        """The hash that PennyLane's cache uses."""
        return hash(self)


class _NoGeneratorError(FockgradError, qml.exceptions.GeneratorUndefinedError):
    pass


class Gate(Photonic, qml.operation.Operation):
    """An optical element, defined by `steps`.

    Simulation, analysis, gradients, `unitary` and export all derive from that expansion.
    """

    param_names: ClassVar[tuple[str, ...]] = ()
    # With "A", a hand-applied `param_shift` asks for the frequencies and gets our error, instead
    # of falling back on finite differences. Array-valued gates say None, and are decomposed.
    grad_method: Any = "A"
    has_generator = False

    def __init__(self, *params: Any, wires: Any, **settings: Hashable) -> None:
        tensors = []
        for name, value in zip(self.param_names, params):
            try:
                tensors.append(as_tensor(value))
            except (ValueError, RuntimeError) as error:
                raise FockgradError(
                    f"{type(self).__name__}: `{name}` must be a rectangular array of numbers, but "
                    f"got {value!r}. Give every row the same length."
                ) from error
        super().__init__(*tensors, wires=wires, **settings)

    @property
    def num_params(self) -> int:  # type: ignore[override]
        """The number of parameters."""
        return len(self.param_names)

    @property
    def param_shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shape of each parameter without a batch axis."""
        return ((),) * len(self.param_names)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        """The number of axes of each parameter without a batch axis."""
        return tuple(len(shape) for shape in self.param_shapes)

    def steps(self) -> Sequence[Step]:
        """The expansion, with modes counting `wires` and slots counting the flat parameters."""
        raise NotImplementedError

    def check_shapes(self) -> None:
        """Refuse parameters that have neither their own shape nor a batch of it."""
        for name, value, wanted in zip(self.param_names, self.data, self.param_shapes):
            shape = shape_of(value)
            if shape != wanted and (shape[1:] != wanted or not shape or shape[0] == 0):
                batched = ", ".join(["batch", *map(str, wanted)])
                raise FockgradError(
                    f"{self.name}: `{name}` must have shape {wanted} on {len(self.wires)} "
                    f"wire(s), or ({batched}) for a non-empty batch, but got shape {shape}."
                )

    def generator(self) -> NoReturn:
        """Undefined: PennyLane's generators are operators on qubits."""
        raise _NoGeneratorError(
            f"{self.name} acts on optical modes, so it has no generator on qubits, which metric "
            "tensors and natural gradients need. Use an optimizer that takes plain gradients."
        )

    @property
    def parameter_frequencies(self) -> NoReturn:
        """Undefined: they depend on the photons in the circuit, not on the gate alone."""
        raise FockgradError(
            f"The frequencies of {self.name} depend on the photons that reach it, so PennyLane's "
            "qubit shift rules would be wrong. Use `fg.gpsr`; `fg.shift_plan` lists frequencies."
        )


def check_steps(gate: Gate, steps: Sequence[Step]) -> None:
    """Refuse an expansion on which the simulation or the shift rules would be wrong."""
    for step in steps:
        if step.matrix:
            check_unitary(gate.name, np.array(step.matrix), 1e-12)
    driven = [step for step in steps if step.driven]
    if any(step.kind == MATRIX for step in driven):
        return
    indices = set(range(sum(map(prod, gate.param_shapes))))
    if {step.parameter_index for step in driven} != indices or any(
        not step.scale or step.scale % 1 for step in driven
    ):
        raise FockgradError(
            f"{gate.name}: `steps` must use each of the parameter indices {sorted(indices)} and no "
            f"other, with whole, non-zero scales, but got {list(steps)}. Rescale the parameter, "
            "and make a constant phase with `Step.constant_phase`."
        )
