"""Extra modes that stand for all that a matrix leaves out: loss, and modes that nothing reads."""

import numpy as np

from .base import Vjp

# A probability of loss below this is rounding.
NEGLIGIBLE = 1e-14


def dilate(T: np.ndarray, rank: int) -> tuple[np.ndarray, Vjp]:
    """Return E, of `rank` rows, with E^dagger E = I - T^dagger T, and the vjp from E to T.

    Results that sum over the extra modes depend on E through G = E^dagger E alone, so that
    E_bar = 2 E G_bar. No eigenvector needs differentiating, and a row that is nearly zero still
    carries G_bar to full relative precision.
    """
    gram = np.eye(T.shape[2]) - T.conj().swapaxes(1, 2) @ T
    values, vectors = np.linalg.eigh(gram)
    kept = slice(T.shape[2] - rank, None)
    roots = np.sqrt(np.where(values > NEGLIGIBLE, values, 1e-60))[:, kept, None]
    basis = vectors[:, :, kept]
    rows = basis.conj().swapaxes(1, 2)

    def vjp(E_bar: np.ndarray) -> np.ndarray:
        half = basis @ (E_bar / (2 * roots))  # G_bar, seen from the range of G.
        gram_bar = half + half.conj().swapaxes(1, 2) - half @ basis @ rows
        return -2 * T @ gram_bar

    return roots * rows, vjp
