"""Whole powers of gates and observables: the check of the exponent, and inverses of observables."""

from collections.abc import Mapping
from dataclasses import dataclass

from pennylane.operation import Operator

from ..errors import FockgradError, UnsupportedError
from ..model.arrays import FloatArray, IntArray
from ..model.factors import TableFactor, Term, eigenvalues, is_diagonal
from ..tensors import Tensor, is_traced, whole_number


def exponent_of(power: Operator, way_out: str) -> int:
    """Return the exponent of a `qml.pow`, or refuse one that is not a fixed whole number."""
    exponent = whole_number(power.z)
    if exponent is None:
        raise UnsupportedError(
            f"The `exponent` of {power.base.name} is {power.z!r}, but only fixed, whole powers are "
            f"supported. {way_out}"
        )
    return exponent


@dataclass(frozen=True)
class Reciprocal:
    """The values of the inverse of a diagonal operator on `modes`."""

    operator: tuple[tuple[Term, float], ...]
    modes: tuple[int, ...]

    @property
    def volatile(self) -> bool:
        return any(factor.volatile for term, _ in self.operator for factor in term)

    def __call__(self, readings: IntArray) -> FloatArray:
        values = eigenvalues(self.operator, self.modes, readings)
        if not values.all():
            raise FockgradError(
                "An observable has a negative `exponent`, but is 0 at the readings "
                f"{readings[values == 0][0].tolist()}, so it has no inverse. Add a constant to it, "
                "or give every value with `fg.DiagonalObservable`."
            )
        return 1 / values


def inverse(polynomial: Mapping[Term, Tensor]) -> dict[Term, Tensor]:
    """Return the inverse of a diagonal observable with fixed, real coefficients."""
    fixed = not any(is_traced(c) or c.imag for c in polynomial.values())
    if not fixed or not all(map(is_diagonal, polynomial)):
        raise UnsupportedError(
            "A negative `exponent` needs an observable that is diagonal in photon number, with "
            "fixed, real coefficients. Move a trainable coefficient outside the power, or weigh "
            "`qml.probs` outside the QNode."
        )
    modes = tuple(sorted({m for term in polynomial for factor in term for m in factor.modes}))
    if not modes:
        if not polynomial[()]:
            raise FockgradError("An observable that is 0 has no negative `exponent`. Drop it.")
        return {(): 1 / polynomial[()].real}
    operator = tuple((term, coefficient.real) for term, coefficient in polynomial.items())
    return {(TableFactor(modes, Reciprocal(operator, modes)),): 1.0}
