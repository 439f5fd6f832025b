"""`from_perceval`, which turns a Perceval circuit or experiment into this package's operations.

This module translates the components. `parameters` supplies their angles, `sources_detectors` what
comes before them, and `detectors` and `conditions` what comes after.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import partial
from math import pi
from typing import TYPE_CHECKING

import numpy as np
from pennylane.operation import Operator

from ..errors import FockgradError, WiresError
from ..extras import require
from ..lowering.native import base_of
from ..ops.gates import Beamsplitter, Coupler, Interferometer, PhaseShifter
from ..ops.loss import Loss
from ..ops.measure import Measure
from ..ops.permute import Permute
from ..ops.validation import check_wires
from ..tensors import Tensor
from .conditions import import_conditions
from .detectors import import_detectors
from .import_feed_forward import configured, detectors_first
from .parameters import Binding, ParameterValues
from .sources_detectors import refusal, sources

if TYPE_CHECKING:
    from perceval import BS, AComponent, AProcessor, Experiment


def _is_constant(value: Tensor, number: float) -> bool:
    """Say whether `value` is a plain float equal to `number`, and so cannot be trained."""
    return isinstance(value, float) and value == number


def _beamsplitter(component: BS, binding: Binding, wires: Sequence[Hashable]) -> list[Operator]:
    """Return a `BS` of any convention as a beamsplitter between phases."""

    def angle(name: str) -> Tensor:
        # After `inverse`, `param` can be out of date: the matrix comes from these attributes.
        return binding.value(getattr(component, f"_{name}", component.param(name)))

    def phases(*angles: Tensor) -> list[Operator]:
        return [PhaseShifter(phi, [w]) for phi, w in zip(angles, wires) if not _is_constant(phi, 0)]

    theta, convention = angle("theta"), component.convention.name
    lower = angle("phi_bl") + pi if convention == "H" else angle("phi_bl")
    operations = phases(angle("phi_tl"), lower)
    if convention == "Rx" and _is_constant(theta, pi / 2):
        operations.append(Coupler(wires))
    else:
        operations.append(Beamsplitter(theta / 2, pi / 2 if convention == "Rx" else 0.0, wires))
    return operations + phases(angle("phi_tr"), angle("phi_br"))


def _component(
    component: AComponent, binding: Binding, wires: Sequence[Hashable]
) -> list[Operator]:
    """Return the operations of one component that holds no others."""
    pcvl = require("perceval", "perceval")
    what = f"{type(component).__name__} on wires {list(wires)}"
    if isinstance(component, pcvl.LC):
        return [Loss(1 - binding.value(component.param("loss")), wires)]
    if not isinstance(component, pcvl.ACircuit):
        raise refusal(what, "Give each time bin a wire of its own, as `fg.BeamsplitterMesh` does")
    if component.requires_polarization:
        raise refusal(what, "Give each polarisation a wire of its own")
    if isinstance(component, pcvl.Barrier):
        return []
    if isinstance(component, pcvl.BS):
        return _beamsplitter(component, binding, wires)
    if isinstance(component, pcvl.PS):
        if component.param("max_error"):
            raise refusal(f"the random `max_error` of {what}", "Add it to the angle yourself")
        return [PhaseShifter(binding.value(component.param("phi")), wires)]
    if isinstance(component, pcvl.PERM):
        return [Permute([wires[k] for k in np.argsort(component.perm_vector)], wires)]
    if component.get_parameters():
        raise refusal(f"the parametrised {what}", "Build it from BS and PS components")
    return [Interferometer(np.array(component.compute_unitary(), dtype=complex), wires)]


def _leaves(experiment: Experiment) -> Iterator[tuple[list[int], AComponent]]:
    """Yield each component with its modes, taking nested circuits apart."""
    pcvl = require("perceval", "perceval")
    for modes, component in experiment.components:
        if isinstance(component, pcvl.Circuit):
            yield from (([modes[k] for k in inner], leaf) for inner, leaf in component)
        else:
            yield list(modes), component


def _components(
    circuit: AComponent | Experiment, binding: Binding, wires: Sequence[Hashable]
) -> list[Operator]:
    """Return the operations of all the components, with a measurement for each that is read."""
    pcvl, operations = require("perceval", "perceval"), list[Operator]()
    measured: dict[int, Measure] = {}
    for modes, component in _leaves(_experiment(circuit)):
        if isinstance(component, pcvl.components.AFFConfigurator):
            for mode in modes:
                if mode not in measured:
                    measured[mode] = Measure([wires[mode]], consumes=False)
                    operations.append(measured[mode])
            # An `FFConfigurator` has given its circuits values, under names of its own.
            own = Binding([], None) if isinstance(component, pcvl.FFConfigurator) else binding
            targets = [wires[mode] for mode in component.config_modes(tuple(modes))]
            readings = [measured[mode].reading() for mode in modes]
            operations += configured(
                component, readings, partial(_components, binding=own, wires=targets)
            )
        elif not isinstance(component, pcvl.IDetector):  # `import_detectors` translates those.
            operations += _component(component, binding, [wires[mode] for mode in modes])
    return operations


def _experiment(circuit: AComponent | Experiment | AProcessor) -> Experiment:
    """Return the `Experiment` in `circuit`, or a new one around it."""
    pcvl = require("perceval", "perceval")
    if isinstance(circuit, pcvl.AProcessor):
        return circuit.experiment
    if isinstance(circuit, pcvl.Experiment):
        return circuit
    if isinstance(circuit, pcvl.AComponent):
        return pcvl.Experiment(circuit.m).add(0, circuit)
    raise FockgradError(
        "from_perceval: `circuit` must be a Perceval circuit, component, Experiment or Processor, "
        f"but got {circuit!r}. For a catalogue item, pass `item.build_experiment()`."
    )


def from_perceval(
    circuit: AComponent | Experiment | AProcessor,
    parameters: ParameterValues | None = None,
    wires: Iterable[Hashable] | None = None,
) -> list[Operator]:
    """Apply a Perceval circuit inside a QNode, as operations of this package.

    An `Experiment` or a `Processor` also brings its input, noise, detectors, feed-forward, heralds,
    post-selection and photon filter. If it has no input, only its heralded modes are prepared, so
    that it acts as a gate. Whatever has no counterpart here is an error that names it.

    Args:
        circuit: A Perceval `Circuit`, component, `Experiment` or `Processor`. It is not changed.
        parameters: Values for its symbolic parameters, trainable in any framework: a dict by name,
            or a list or array in the order of `get_parameters()` (for an experiment,
            `get_circuit_parameters()`). Shape (batch, parameters) is a batch. A parameter that a
            dict leaves out keeps the value it has in Perceval.
        wires: One for each mode, heralded modes included. By default 0, 1, 2, ...

    Returns:
        The operations, in order. Inside a QNode they have already been queued.

    Examples:
        >>> import perceval as pcvl
        >>> mzi = pcvl.Circuit(2) // pcvl.BS() // pcvl.PS(pcvl.P("phi")) // pcvl.BS()
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=2))
        ... def circuit(phi):
        ...     fg.FockState([1, 0], wires=[0, 1])
        ...     fg.from_perceval(mzi, {"phi": phi})
        ...     return qml.probs()
        >>> circuit(np.pi / 3).round(6)  # sin^2(phi / 2) and cos^2(phi / 2)
        array([0.25, 0.75])
    """
    experiment = _experiment(circuit)
    size = experiment.circuit_size
    labels = check_wires("from_perceval", range(size) if wires is None else wires)
    if len(labels) != size:
        raise WiresError(
            f"from_perceval: `wires` must hold {size} labels, but got {labels}. Pass one for each "
            "mode of the circuit, heralded modes included."
        )
    binding = Binding(list(experiment.get_circuit_parameters().values()), parameters)
    noise = getattr(circuit, "noise", None)
    operations = sources(experiment, noise, labels)
    operations += _components(experiment, binding, list(labels))
    lossy = any(isinstance(base_of(op)[0], Loss) for op in operations)
    after = import_detectors(experiment, labels)
    after += import_conditions(experiment, noise, labels, lossy)
    return detectors_first(operations, after) if experiment.has_feedforward else operations + after
