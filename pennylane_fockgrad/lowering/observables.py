"""Expanding a PennyLane observable into a `Polynomial`: a sum of products of `model.factors`.

Its coefficients stay in the user's framework, so that they can be trained.
"""

from collections.abc import Hashable, Iterable, Sequence
from functools import reduce
from typing import TypeVar

import pennylane as qml
from pennylane.operation import Operator

from ..errors import FockgradError, LimitError, UnsupportedError
from ..model.circuit import Circuit
from ..model.factors import (
    LadderFactor,
    NumberFactor,
    ParityFactor,
    ProjectorFactor,
    StateFactor,
    TableFactor,
    Term,
    Words,
    multiply,
)
from ..ops import observables
from ..ops.bases import RotatedObservable
from ..ops.validation import check_constant
from ..recording import unrecorded
from ..tensors import Tensor, is_abstract, is_traced, shape_of, to_double, to_numpy
from . import cv_ops
from .build import modes_of_wires
from .cancellation import Polynomial, safe_to_multiply
from .freeze import frozen_table
from .hermitian import is_hermitian
from .native import is_labelled
from .powers import exponent_of, inverse

_MAX_PRODUCTS = 200_000

Key = TypeVar("Key", bound=Hashable)


def collect(terms: Iterable[tuple[Key, Tensor]]) -> dict[Key, Tensor]:
    """Add up the coefficients of equal terms."""
    total: dict[Key, Tensor] = {}
    for term, coefficient in terms:
        total[term] = total[term] + coefficient if term in total else coefficient
    return total


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    if len(left) * len(right) > _MAX_PRODUCTS:
        raise LimitError(
            f"Multiplying out the `observable` takes {len(left) * len(right)} products at once, "
            f"and the limit is {_MAX_PRODUCTS}. Write it as a `fg.DiagonalObservable`."
        )
    return collect((multiply(a, b), x * y) for a, x in left.items() for b, y in right.items())


def _product_of(parts: Sequence[Polynomial], circuit: Circuit) -> Polynomial:
    return reduce(_product, safe_to_multiply(parts, circuit.emitted[0]) or [{(): 1.0}])


def _scalar(value: Tensor) -> Tensor:
    if not is_traced(value):
        number = check_constant("An observable", "coefficient", value)
        return number if number.imag else number.real
    if shape_of(value):
        raise FockgradError(
            f"An observable's `coefficient` must be a scalar, but got shape {shape_of(value)}. "
            "Measure the terms apart, and weigh them outside the QNode."
        )
    if not is_abstract(value):
        check_constant("An observable", "coefficient", to_numpy(value))
    return to_double(value)


def _bose(modes: tuple[int, ...], words: Words, circuit: Circuit) -> Polynomial:
    """Write the diagonal words as polynomials in the counts, and the others as one factor."""
    terms: list[tuple[Term, Tensor]] = []
    for up, down, coefficient in words:
        if up == down:
            falling: list[Polynomial] = [
                {(NumberFactor((mode,)),): 1.0, (): -float(k)}
                for mode, power in zip(modes, up)
                for k in range(power)
            ]
            falling.append({(): coefficient.real})
            terms += _product_of(falling, circuit).items()
    if rest := tuple(word for word in words if word[0] != word[1]):
        terms.append(((LadderFactor(modes, rest),), 1.0))
    return collect(terms) or {(): 0.0}


def _leaf(op: observables.Observable, circuit: Circuit) -> Polynomial:
    if isinstance(op, RotatedObservable):
        raise UnsupportedError(
            f"{op} takes a circuit for each basis, but this function handles one circuit. "
            "Differentiate the QNode in your framework, or rotate the pairs with gates, "
            "`fg.PostSelect` one photon in each, and measure `fg.Parity` of their second wires."
        )
    modes = tuple(modes_of_wires(op.name, op.wires, circuit.unheralded, circuit.wires))
    settings = op.hyperparameters
    if isinstance(op, observables.Number):
        return {(NumberFactor(modes),): 1.0}
    if isinstance(op, observables.FockProjector):
        return {(ProjectorFactor(modes, settings["pattern"]),): 1.0}
    if isinstance(op, observables.Parity):
        return {(ParityFactor(modes),): 1.0}
    if isinstance(op, observables.DiagonalObservable):
        return {(TableFactor(modes, frozen_table(settings["values"], circuit, modes)),): 1.0}
    if isinstance(op, observables.BoseObservable):
        return _bose(modes, settings["sentence"], circuit)
    terms = settings["amplitudes"]
    return {
        (StateFactor(modes, terms) if len(terms) > 1 else ProjectorFactor(modes, terms[0][0]),): 1.0
    }


def _factors(op: Operator) -> list[Operator]:
    """Return the operands of nested products, so that their growth is judged as a whole."""
    if not isinstance(op, qml.ops.op_math.Prod):
        return [op]
    return [factor for operand in op.operands for factor in _factors(operand)]


def _expand(op: Operator, circuit: Circuit) -> Polynomial:
    math = qml.ops.op_math
    if isinstance(op, observables.Observable):
        return _leaf(op, circuit)
    if op.name == "Identity":
        return {(): 1.0}
    if isinstance(op, math.Sum):
        return collect(item for part in op.operands for item in _expand(part, circuit).items())
    if isinstance(op, math.Prod):
        return _product_of([_expand(part, circuit) for part in _factors(op)], circuit)
    if isinstance(op, math.SProd):
        return _product({(): _scalar(op.scalar)}, _expand(op.base, circuit))
    if isinstance(op, math.Pow):
        exponent = exponent_of(op, "For other functions of counts, use `fg.DiagonalObservable`.")
        base = _expand(op.base, circuit)
        base = inverse(base) if exponent < 0 else base
        return _product_of([base] * abs(exponent), circuit)
    if is_labelled(op):
        return _expand(op.base, circuit)
    if op.name in cv_ops.OBSERVABLES:
        with unrecorded():
            return _expand(cv_ops.OBSERVABLES[op.name](*op.data, wires=op.wires), circuit)
    raise cv_ops.refusal(op)


def expand(observable: Operator, circuit: Circuit) -> Polynomial:
    """Return a Hermitian `observable` as `{term: coefficient}`."""
    polynomial = _expand(observable, circuit)
    if not is_hermitian(polynomial, circuit.emitted[0]):
        raise FockgradError(
            f"The `observable` must be Hermitian, but got {observable}. Use real "
            "coefficients, and write a product that does not commute as A @ B + B @ A."
        )
    return polynomial
