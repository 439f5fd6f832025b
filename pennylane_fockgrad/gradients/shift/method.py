"""GPSR as a gradient method: it prints its stencils as a plan, or runs them on a back end."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from ...errors import FockgradError
from ...model.arrays import FloatArray
from ...spectrum.frequencies import AngleSpectrum, Spectrum, unreduced_circuits
from ..base import JacobianMethod, OperatingPoint, PerQuantity
from ..checks import check_budget, check_measurements, check_shiftable
from ..options import Options
from ..plan import PlanEntry, ShiftPlan, describe_bias
from ..request import GradientRequest, PlanRequest
from ..tolerance.truncation import Truncation
from .on_rows import derivative_tensors
from .stencil import Stencil, Stencils
from .transform import gpsr


def _columns(
    spectrum: Spectrum, truncation: Truncation | None, stencil: Stencil, parameters: FloatArray
) -> tuple[tuple[int, ...], FloatArray, FloatArray, str]:
    """Return the frequencies, shifts, coefficients and reason of a stencil's first sample."""
    (index,), (absolute,), nodes = stencil.indices, stencil.absolute, stencil.nodes[0, :, 0]
    frequencies: tuple[int, ...] = ()
    if isinstance(spectrum, AngleSpectrum):
        frequencies = tuple(spectrum.spacing * k for k in range(1, spectrum.n_frequencies + 1))
    shifts = nodes - parameters[0, index] if absolute else nodes
    reason = spectrum.reason + (f"; {truncation.reason}" if truncation else "")
    if stencil.error_bound:
        reason += f"; {describe_bias(stencil.error_bound)}"
    return frequencies, shifts, stencil.weights[0, 0], reason


def coefficient_entry(number: int) -> PlanEntry:
    """Return the row of a trainable coefficient, which takes no circuit."""
    reason = "a coefficient: the unshifted circuit gives its slope"
    return PlanEntry(f"coefficient {number}", (), np.zeros(0), np.zeros(0), reason)


def _check(request: PlanRequest) -> None:
    check_measurements(request.measurements)
    for parameter in request.trainable:
        check_shiftable(parameter)


class Gpsr(JacobianMethod):
    """Differentiates to any order by shifting each gate parameter, as `fg.gpsr` describes."""

    names = ("gpsr", "parameter-shift")
    transform = gpsr
    option_names = Options.names()
    own_circuit = True

    def __init__(self, options: Mapping[str, object]) -> None:
        self.options = Options.parse(options)

    def check(self, request: GradientRequest) -> None:
        _check(request)
        budget = self.options.shots_per_parameter or self.options.shots_per_gradient
        check_budget(request.measurements, budget)
        if self.options.argnum is not None and request.trainable_varies:
            raise FockgradError(
                f"`argnum` is {list(self.options.argnum)}, but `jax.jit` stands between two "
                "derivatives in different arguments, so each would count other rows of the plan. "
                "Apply `jax.jit` to the whole, or differentiate in the same arguments."
            )

    def plan(self, request: PlanRequest, parameters: FloatArray) -> ShiftPlan:
        _check(request)
        stencils, labels = Stencils(request, parameters, self.options), request.labels()
        found = stencils.derivatives()
        with suppress(FockgradError):  # The plan is where a user learns what budget is enough.
            found = stencils.with_shots(found)
        entries, columns, truncations = [], {}, stencils.truncations
        for index, stencil in zip(stencils.indices, found):
            # The thousands of angles in a mesh share a few rules, each of which is laid out once.
            spectrum, truncation = stencils.spectra[index], truncations.get(index)
            key = spectrum, truncation, id(stencil.weights)
            if key not in columns:
                columns[key] = _columns(spectrum, truncation, stencil, parameters)
            entries.append(PlanEntry(labels[index], *columns[key], stencil=stencil))
        return ShiftPlan(
            (*entries, *map(coefficient_entry, stencils.coefficients)),
            unreduced_circuits(request.circuit, stencils.indices),
            self.options.allocation,
            _one_budget=self.options.shots_per_gradient is not None,
        )

    def jacobian(self, request: GradientRequest, point: OperatingPoint) -> PerQuantity:
        within = {index for axis in request.axes for index in axis}
        stencils = Stencils(request, point.parameters, self.options, within=within)
        return derivative_tensors(stencils, request, point)
