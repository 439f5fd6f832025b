"""The adjoint method: a whole gradient from one reverse pass of a simulator.

It needs exact results and gives first derivatives only. In return its cost does not grow with the
number of parameters, and it alone can differentiate a matrix or `qml.state`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import FockgradError
from ..model.arrays import FloatArray
from .base import OperatingPoint, PerQuantity, VjpMethod
from .checks import check_measurements
from .request import GradientRequest
from .shift.method import Gpsr

SECOND_ADJOINT = (
    "The adjoint gives first derivatives only, but a second one was taken. Pass `max_diff=2` with "
    "`diff_method='best'`, or use `diff_method='gpsr'`."
)


def _shifted(request: GradientRequest, point: OperatingPoint, indices: list[int]) -> PerQuantity:
    """Return the Jacobian in `indices` by GPSR, for what a reverse pass cannot do."""
    return Gpsr({}).jacobian(replace(request, axes=[indices]), point)


class Adjoint(VjpMethod):
    """Differentiates with the back end's own reverse pass."""

    names = ("adjoint",)

    def check_shots(self, shots: Sequence[int]) -> None:
        if shots:
            raise FockgradError(
                f"`diff_method` 'adjoint' gives exact results only, but `shots` is {list(shots)}. "
                "Use 'gpsr', or set shots to None."
            )

    def check(self, request: GradientRequest) -> None:
        self.check_shots(request.shots)
        check_measurements(request.measurements, allow_state=True)
        if len(request.axes) > 1:
            raise FockgradError(SECOND_ADJOINT)

    def pays(self, request: GradientRequest) -> bool:
        """Say whether the adjoint beats shifts here, or does what they cannot."""
        if any(parameter.kind == "matrix" for parameter in request.trainable):
            return True
        if any(measurement.kind == "state" for measurement in request.measurements):
            return True
        (indices,) = request.axes
        return request.backend.adjoint_pays(
            request.circuit, request.quantities, len(indices), request.trains_loss
        )

    def vjp(
        self, request: GradientRequest, point: OperatingPoint, cotangents: Sequence[FloatArray]
    ) -> FloatArray:
        gradient = request.backend.vjp(
            request.circuit,
            request.quantities,
            point.parameters,
            point.unscaled(cotangents),
            trains_loss=request.trains_loss,
        )
        # The reverse pass works with sqrt(transmission), which has no slope at 0.
        (indices,) = request.axes
        losses = (p.indices for p in request.trainable if p.kind == "transmission")
        opaque = [i for loss in losses for i in loss if not point.parameters[:, i].all()]
        if opaque := [index for index in opaque if index in indices]:
            gradient[:, opaque] = sum(
                np.einsum("pbl,bl->bp", jacobian[:, :, 0], cotangent)
                for jacobian, cotangent in zip(_shifted(request, point, opaque), cotangents)
            )
        return gradient

    def jvp(
        self, request: GradientRequest, point: OperatingPoint, tangents: FloatArray
    ) -> PerQuantity:
        """Serve JAX's forward mode by shifting only the parameters that have a tangent."""
        Gpsr({}).check(request)
        (indices,), moving = request.axes, tangents.any(axis=1)
        jacobians = _shifted(request, point, np.array(indices, int)[moving].tolist())
        return tuple(np.einsum("pbsl,pb->bsl", each, tangents[moving]) for each in jacobians)
