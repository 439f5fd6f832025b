"""Extra modes that stand for all that a matrix leaves out: loss, and modes that nothing reads."""

from collections.abc import Sequence

import numpy as np

from .base import Vjp

# No extra row is exactly zero, since the reverse pass reads a slope from it.
_LEAST_AMPLITUDE = 1e-100


def unseen_rows(T: np.ndarray, seen: Sequence[int]) -> np.ndarray:
    """Return the rows of `T` other than `seen`."""
    return np.delete(T, list(seen), axis=1)


def dilate(T: np.ndarray, seen: Sequence[int], rank: int) -> tuple[np.ndarray, Vjp]:
    """Return E, of `rank` rows, to stand for all rows but `seen`, and the vjp from E to those seen.

    `T` must come with its lost light. With V its seen rows, E^dagger E = I - V^dagger V, but E is
    made from the other rows, since that difference would cancel where little is lost.

    Results that sum over the extra modes depend on E through G = E^dagger E alone, so that
    E_bar = 2 E G_bar. No singular vector needs differentiating, and a row that is nearly zero still
    carries G_bar to full relative precision.
    """
    unseen = unseen_rows(T, seen)
    if (missing := rank - unseen.shape[1]) > 0:
        unseen = np.concatenate([unseen, np.zeros((len(T), missing, T.shape[2]))], axis=1)
    _, values, rows = np.linalg.svd(unseen, full_matrices=False)
    roots, rows = np.maximum(values[:, :rank, None], _LEAST_AMPLITUDE), rows[:, :rank]

    def vjp(E_bar: np.ndarray) -> np.ndarray:
        basis = rows.conj().swapaxes(1, 2)
        half = basis @ (E_bar / (2 * roots))  # G_bar, seen from the range of G.
        gram_bar = half + half.conj().swapaxes(1, 2) - half @ basis @ rows
        return -2 * T[:, list(seen)] @ gram_bar

    return roots * rows, vjp
