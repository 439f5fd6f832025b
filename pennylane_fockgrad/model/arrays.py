"""Names for the numpy arrays and the photon patterns that all layers pass around."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.floating]
ComplexArray: TypeAlias = NDArray[np.complexfloating]
IntArray: TypeAlias = NDArray[np.signedinteger]
BoolArray: TypeAlias = NDArray[np.bool_]

#: The number of photons, or the reading of a detector, on each of some modes.
Pattern: TypeAlias = tuple[int, ...]

#: A pure state of identical photons, as (occupations, amplitude) for each of its terms.
Superposition: TypeAlias = tuple[tuple[Pattern, complex], ...]
