"""`FockEmbedding`, the source whose amplitudes are data."""

from collections import Counter

import numpy as np
from numpy.typing import ArrayLike

from ..errors import FockgradError
from ..tensors import Tensor, WiresLike, shape_of
from . import labels
from .pattern_lists import check_patterns
from .states import Preparation
from .validation import check_tensor, check_wires


class FockEmbedding(Preparation):
    """Amplitude encoding: a source of indistinguishable photons, with features as amplitudes.

    It prepares sum_k x_k |s_k> / |x|, for the features x and the patterns s_k. The features may be
    real or complex, batched and trainable. New features reuse the circuit's structure, so prefer
    this to `FockSuperposition` in a training loop. Derivatives are those of the normalised state.

    Args:
        features: The amplitudes, of shape (patterns,) or (batch, patterns).
        patterns: Distinct occupations, of shape (patterns, wires). Their totals may differ.
        wires: Wires that are still dark, or that a `Herald` has consumed.
        normalize: Whether the features may have any norm but 0. Otherwise it must be 1, up to
            rounding.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=2))
        ... def circuit(features):
        ...     fg.FockEmbedding(features, [(2, 0), (0, 2)], wires=[0, 1], normalize=True)
        ...     return qml.probs()
        >>> print(circuit(np.array([[3.0, 4.0], [1.0, 1.0]])))
        [[0.36 0.   0.64]
         [0.5  0.   0.5 ]]
    """

    num_params = 1
    ndim_params = (1,)

    def __init__(
        self,
        features: Tensor,
        patterns: ArrayLike,
        wires: WiresLike = None,
        *,
        normalize: bool = False,
    ) -> None:
        name = "FockEmbedding"
        wires = check_wires(name, wires)
        listed = check_patterns(name, "patterns", patterns, len(wires))
        if len(set(listed)) < len(listed):
            ((pattern, count),) = Counter(listed).most_common(1)
            raise FockgradError(
                f"{name}: `patterns` must be distinct, but lists {pattern} {count} times. Give "
                "each feature a pattern of its own."
            )
        if not isinstance(normalize, bool | np.bool_):
            raise FockgradError(f"{name}: `normalize` must be True or False, not {normalize!r}.")
        features = check_tensor(name, "features", features)
        shape, count = shape_of(features), len(listed)
        if len(shape) not in (1, 2) or shape[-1] != count or not shape[0]:
            raise FockgradError(
                f"{name}: `features` must have shape ({count},) for its {count} `patterns`, or "
                f"(batch, {count}) for a non-empty batch, but got shape {shape}. Pad the features "
                "with zeros, or list one pattern for each."
            )
        super().__init__(features, wires=wires, patterns=listed, normalize=bool(normalize))

    def value_structure(self) -> bool:
        """Return whether the features are complex, which doubles their entries."""
        return "complex" in str(self.data[0].dtype)

    def label_details(self) -> list[str]:
        terms = tuple((pattern, 1.0) for pattern in reversed(self.hyperparameters["patterns"]))
        return [labels.superposition(terms, self.wires)]
