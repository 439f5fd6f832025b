"""Checks of what users pass to operations.

Each takes the `owner`, which is the operation's name, and raises an error that names it, the
argument, the value and the way out.
"""

from collections.abc import Mapping

import numpy as np
import pennylane as qml

from ..errors import FockgradError, WiresError
from ..model.arrays import Pattern, Superposition
from ..tensors import Tensor, WiresLike, is_abstract, is_traced, to_numpy


def check_wires(owner: str, wires: WiresLike, count: int | None = None) -> qml.wires.Wires:
    """Return `wires` as distinct labels, `count` of them if that is given."""
    if wires is None:
        raise WiresError(f"{owner}: `wires` is missing. Pass the wires it acts on.")
    try:
        labels = qml.wires.Wires(wires)
    except qml.exceptions.WireError as error:
        raise WiresError(
            f"{owner}: `wires` must be distinct labels, but got {wires!r}. Name each wire once."
        ) from error
    if len(labels) == 0 or count not in (None, len(labels)):
        raise WiresError(
            f"{owner}: `wires` must hold {count or 'at least 1'} label(s), but got "
            f"{labels.tolist()}."
        )
    return labels


def check_counts(owner: str, name: str, value: Tensor, length: int) -> Pattern:
    """Return `value` as `length` photon counts."""
    is_plain = type(value) in (list, tuple) and set(map(type, value)) == {int}
    if is_plain and len(value) == length and min(value) >= 0:
        return tuple(value)
    if is_abstract(value):
        raise FockgradError(
            f"{owner}: `{name}` fixes the circuit's structure, so it cannot be traced by jax.jit "
            "or jax.vmap. Pass a list, or mark the argument as static."
        )
    try:
        array = np.atleast_1d(to_numpy(value))
    except ValueError:
        array = np.array([None])
    whole = array.dtype.kind in "biuf" and np.isfinite(array).all() and not (array % 1.0).any()
    if not whole or (array < 0).any():
        raise FockgradError(
            f"{owner}: `{name}` must hold whole, non-negative photon counts, but got {value!r}. "
            "Pass integers, such as [1, 0, 1]."
        )
    if array.shape != (length,):
        raise FockgradError(
            f"{owner}: `{name}` must hold one count for each of its {length} wire(s), but got "
            f"{array.tolist()}. Change `{name}` or `wires` so that their lengths match."
        )
    return tuple(int(count) for count in array.tolist())


def check_constant(owner: str, name: str, value: Tensor) -> complex:
    """Return `value` as a finite number, refusing one whose gradient would be lost."""
    if is_traced(value):
        raise FockgradError(
            f"{owner}: `{name}` cannot be trained or traced, but got {value!r}. Pass a plain "
            "number. Gate angles, transmissions and coefficients of observables are trainable."
        )
    array = to_numpy(value)
    if array.size != 1 or array.dtype.kind not in "biufc" or not np.isfinite(array).all():
        raise FockgradError(f"{owner}: `{name}` must be a finite number, but got {value!r}.")
    return complex(array.item())


def check_fraction(owner: str, name: str, value: Tensor, top: float = 1.0) -> None:
    """Refuse a `value` with an entry outside [0, `top`]."""
    array = to_numpy(value).ravel()
    if array.dtype.kind not in "biufc" or array.imag.any():
        raise FockgradError(f"{owner}: `{name}` must be a real number, but got {value!r}.")
    array = array.real
    outside = array[~((array >= 0) & (array <= top))]
    if outside.size:
        bad = outside[0]
        percent = 1.5 < bad <= 100 * top
        hint = f"For {bad:g} %, pass {bad / 100:g}." if percent else "Clip it to that range."
        raise FockgradError(
            f"{owner}: `{name}` must be in [0, {top:g}], but got {bad:.12g}. {hint}"
        )


def check_superposition(
    owner: str, amplitudes: Mapping[Pattern, complex], length: int
) -> Superposition:
    """Return the non-zero terms of a normalised `{occupations: amplitude}`, sorted."""
    try:
        items = dict(amplitudes).items()
    except (TypeError, ValueError) as error:
        raise FockgradError(
            f"{owner}: `amplitudes` must be a dict such as {{(1, 0): 0.6, (0, 1): 0.8}}, but got "
            f"{amplitudes!r}."
        ) from error
    terms = {
        check_counts(owner, "occupations", key, length): check_constant(owner, "amplitude", value)
        for key, value in items
    }
    norm = float(np.linalg.norm(list(terms.values())))
    if abs(norm - 1) > 1e-6:
        shown = dict(amplitudes) if isinstance(amplitudes, Mapping) else terms
        raise FockgradError(
            f"{owner}: `amplitudes` must be normalised, but {shown} has norm {norm:.8g}. "
            "Divide each amplitude by the norm."
        )
    norm = 1.0 if abs(norm - 1) < 1e-15 else norm  # So that checking twice changes nothing.
    return tuple((key, terms[key] / norm) for key in sorted(terms) if terms[key])


def unitarity_error(matrix: np.ndarray) -> float:
    """Return the largest entry of |U^dagger U - I|, over a batch too."""
    columns = np.ascontiguousarray(matrix.swapaxes(-1, -2), dtype=complex)
    if 24 < matrix.shape[-1] < 200:
        # A matrix product would wake BLAS's threads, which then spin on the engines' cores.
        gram = np.vecdot(columns[..., :, None, :], columns[..., None, :, :])
    else:
        gram = columns.conj() @ columns.swapaxes(-1, -2)
    return float(np.abs(gram - np.eye(matrix.shape[-1])).max())


def check_unitary(owner: str, value: Tensor, tolerance: float | None = None) -> None:
    """Refuse a matrix further from unitary than its dtype explains."""
    matrix = to_numpy(value)
    if matrix.dtype.kind not in "biufc" or not np.isfinite(matrix).all():
        raise FockgradError(f"{owner}: `U` must hold finite numbers, but got {matrix!r}.")
    if tolerance is None:
        tolerance = 1e-5 if matrix.dtype in (np.float32, np.complex64) else 1e-7
    if (error := unitarity_error(matrix)) > tolerance:
        raise FockgradError(
            f"{owner}: `U` must be unitary, but U^dagger U is off the identity by {error:.1e} "
            f"(tolerance {tolerance:.0e}). Project it on the nearest unitary with "
            "`scipy.linalg.polar(U)[0]`, or use `Loss` for attenuation."
        )
