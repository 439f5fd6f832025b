"""The chain rule from the results of shifted tapes to the derivatives that the user asked for.

Shift rules hold only for *pieces* that are linear in the state. A heralded value is a ratio of two,
and a variance is <O^2> - <O>^2. A *jet* is the list (f, f', f'', ...) of a quantity's derivatives.
"""

from collections.abc import Sequence
from math import comb

import numpy as np
import pennylane as qml

from ...errors import HeraldError
from ...lowering.lower import Lowered
from ...model.backend import ROUNDING
from ...ops.measurements import DividingSuccessProbability, ShiftedSuccessProbability
from ...recording import unrecorded
from ...tensors import Tensor, is_abstract, to_numpy
from ..checks import check_rounding, check_variance

Jet = list[Tensor]


def aligned(scalars: Tensor, like: Tensor) -> Tensor:
    """Return `scalars` with the trailing axes that make it broadcast against `like`."""
    missing = qml.math.ndim(like) - qml.math.ndim(scalars)
    return qml.math.reshape(scalars, (*qml.math.shape(scalars), *(1,) * missing))


def _quotient(top: Jet, bottom: Jet) -> Jet:
    bottom = [aligned(value, top[0]) for value in bottom]
    divisor = qml.math.where(bottom[0] == 0, bottom[0] + 1, bottom[0])
    jet: Jet = []
    for k, value in enumerate(top):
        jet.append((value - sum(comb(k, j) * jet[j] * bottom[k - j] for j in range(k))) / divisor)
    return jet


def _less(
    process: qml.measurements.MeasurementProcess, offset: float
) -> qml.measurements.MeasurementProcess:
    """Return the measurement of its observable less `offset`."""
    if not offset:
        return process
    constant = qml.s_prod(-offset, qml.Identity(process.obs.wires))
    return type(process)(obs=qml.sum(process.obs, constant))


class ChainRule:
    """The measurements of a tape's shifted copies, and the way back to the user's.

    Attributes:
        kinds: The kind of each of the user's measurements.
        conditioned: Whether results are divided by the success probability.
        linear: Whether the user's measurements are the pieces, so that no chain rule is needed.
        shifted, unshifted: What such copies measure: the user's measurements, then the mean that
            belongs to each variance, then the success probability if results are conditioned.
        success_position: Where that success probability is among them, and among the pieces.
        offsets: The large constant that the pieces leave out of each of the user's results.
    """

    def __init__(self, tape: qml.tape.QuantumScript, lowered: Lowered) -> None:
        self.kinds = [measurement.kind for measurement in lowered.measurements]
        self.conditioned = lowered.circuit.conditioned and set(self.kinds) != {"success"}
        self.linear = not self.conditioned and "var" not in self.kinds
        self._already_shifted = any(measurement.shifted for measurement in lowered.measurements)
        self._sampled = bool(tape.shots)
        constants = [
            0.0 if is_abstract(each.offset) else float(to_numpy(each.offset).real)
            for each in lowered.measurements
        ]
        self.offsets = [c * (kind == "expval") for c, kind in zip(constants, self.kinds)]
        with unrecorded():
            own = list(map(_less, tape.measurements, constants))
            variances = [m for m, kind in zip(own, self.kinds) if kind == "var"]
            means = [qml.expval(m.obs if m.mv is None else m.mv) for m in variances]
            self.unshifted = [*own, *means]
            self.shifted = list(self.unshifted)
            self.success_position = len(self.shifted)
            if self.conditioned:
                self.unshifted.append(DividingSuccessProbability())
                self.shifted.append(ShiftedSuccessProbability())

    def split(self, results: Sequence[Tensor]) -> list[Tensor]:
        """Return the pieces, from the results of one circuit: one for each of its measurements."""
        pieces = list(results[: len(self.shifted)])
        means = iter(pieces[len(self.kinds) :])
        for index, kind in enumerate(self.kinds):
            if kind == "var":
                pieces[index] = pieces[index] + next(means) ** 2
        if not self.conditioned:
            return pieces
        success = pieces[self.success_position]
        kinds = self.kinds + ["expval"] * (len(pieces) - len(self.kinds) - 1) + ["success"]
        return [
            piece if kind == "success" else piece * aligned(success, piece)
            for piece, kind in zip(pieces, kinds)
        ]

    def derivative(self, jets: Sequence[Jet]) -> list[Tensor]:
        """Return the highest derivative of each of the user's measurements, from the jets."""
        order, means, derivatives = len(jets[0]) - 1, iter(jets[len(self.kinds) :]), []
        for kind, jet in zip(self.kinds, jets):
            value = (jet if kind == "success" else self._conditional(jet, jets))[-1]
            if kind == "var":
                mean = self._conditional(next(means), jets)
                value = value - sum(
                    comb(order, j) * mean[j] * mean[order - j] for j in range(order + 1)
                )
            derivatives.append(value)
        return derivatives

    def _conditional(self, jet: Jet, jets: Sequence[Jet]) -> Jet:
        return _quotient(jet, jets[self.success_position]) if self.conditioned else jet

    def check_variances(self, results: Sequence[Sequence[Tensor]]) -> None:
        """Refuse a variance whose piece <O^2> would round it away, given all the results."""
        positions = [k for k, kind in enumerate(self.kinds) if kind == "var"]
        if not positions or any(is_abstract(result[0]) for result in results):
            return
        for mean, variance in enumerate(positions if results else (), len(self.kinds)):
            columns = (np.array([to_numpy(each[k]) for each in results]) for k in (mean, variance))
            check_variance(*columns, sampled=self._sampled)

    def check(
        self, unshifted: Sequence[Tensor], results: Sequence[Sequence[Tensor]], order: int = 1
    ) -> None:
        """Refuse to divide by a success probability that is too small, given all the results."""
        if not self.conditioned or self._already_shifted or is_abstract(unshifted[0]):
            return
        index = self.success_position
        success = to_numpy(unshifted[index])
        if not (success > 1e-300).all():
            raise HeraldError(
                f"The success probability is {success.min():.3g} here, too small to divide by. "
                "Differentiate the QNode with `diff_method='gpsr'`, which rescales it."
            )
        shifted = np.array([to_numpy(result[index]) for result in results], dtype=float)
        # A shifted circuit that is itself rare comes with fewer digits.
        noise = np.clip(ROUNDING / 10 / np.sqrt(np.maximum(shifted, 1e-6)), ROUNDING, None)
        check_rounding(shifted / success, order, noise)
