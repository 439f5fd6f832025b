"""Meshes of two-wire gates, each of which is one gate with one array of angles.

A mesh is defined by the pairs of wires that its gates join. It has one row (theta, phi) for each
MZI, or one angle for each real beamsplitter, in the order in which light meets them.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import lru_cache
from numbers import Integral
from typing import cast

from ..errors import FockgradError
from ..model.steps import Step
from ..tensors import Tensor, WiresLike, whole_number
from .base import Gate
from .gates import MZI, Beamsplitter, mzi_steps, rotation_steps
from .noise_transforms import Template
from .validation import check_wires

#: The two positions in `wires` that each MZI joins.
Pairs = list[tuple[int, int]]


@lru_cache(maxsize=256, typed=True)
def _n_mzis(pairs: Callable[..., Pairs], n_wires: int, **settings: Hashable) -> int:
    return len(pairs(n_wires, **settings))


class Mesh(Template):
    """A gate made of one `MZI` on each pair of wires that `pairs` lists."""

    param_names = ("weights",)
    grad_method = None
    part = MZI

    def __init__(self, weights: Tensor, wires: WiresLike = None, **settings: Hashable) -> None:
        super().__init__(weights, wires=wires, **settings)
        self.check_shapes()

    @staticmethod
    def pairs(n_wires: int, **settings: Hashable) -> Pairs:
        """Return the positions in `wires` that each MZI joins, in the order applied."""
        raise NotImplementedError

    @classmethod
    def shape(cls, n_wires: int) -> tuple[int, int]:
        """Return the shape of `weights` for a mesh on `n_wires` wires.

        Args:
            n_wires: The number m of wires.

        Returns:
            (MZIs, 2). A triangular mesh has m (m - 1) / 2 MZIs.

        Examples:
            >>> fg.TriangularMesh.shape(5)  # Ten MZIs, each with (theta, phi).
            (10, 2)
        """
        return _n_mzis(cls.pairs, n_wires), 2

    @property
    def param_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((_n_mzis(self.pairs, len(self.wires), **self.hyperparameters), 2),)

    def steps(self) -> list[Step]:
        pairs = self.pairs(len(self.wires), **self.hyperparameters)
        return [step for k, pair in enumerate(pairs) for step in mzi_steps(*pair, 2 * k)]

    @classmethod
    def compute_decomposition(
        cls, weights: Tensor, wires: WiresLike, **settings: Hashable
    ) -> list[Gate]:
        return [
            MZI(weights[..., k, 0], weights[..., k, 1], [wires[upper], wires[lower]])
            for k, (upper, lower) in enumerate(cls.pairs(len(wires), **settings))
        ]


def _depth_setting(depth: object) -> dict[str, int]:
    if depth is None:
        return {}
    layers = None if isinstance(depth, bool) else whole_number(depth)
    if layers is None or layers < 0:
        raise FockgradError(
            f"RectangularMesh: `depth` must be a whole number of layers, but got {depth!r}. "
            "Leave it out for as many layers as wires."
        )
    return {"depth": layers}


class RectangularMesh(Mesh):
    """A Clements mesh: m layers of Mach-Zehnder interferometers, in a brick pattern on m wires.

    Even layers join the wires (0, 1), (2, 3), ..., and odd layers join (1, 2), (3, 4), ...
    Followed by a `PhaseEncoding` it makes any unitary, and `mesh_weights` finds the angles.

    Args:
        weights: One row (theta, phi) for each `MZI`, layer by layer. The shape is
            `RectangularMesh.shape(m, depth)`, after a batch axis if there is one.
        wires: The m wires.
        depth: The number of layers, by default m. Beyond m, the pattern goes on.

    Examples:
        >>> mesh = fg.RectangularMesh(np.zeros(fg.RectangularMesh.shape(4)), wires=range(4))
        >>> [tuple(mzi.wires) for mzi in mesh.decomposition()]
        [(0, 1), (2, 3), (1, 2), (0, 1), (2, 3), (1, 2)]
    """

    def __init__(self, weights: Tensor, wires: WiresLike = None, depth: int | None = None) -> None:
        super().__init__(weights, wires, **_depth_setting(depth))

    @staticmethod
    def pairs(n_wires: int, **settings: Hashable) -> Pairs:
        layers = range(cast(int, settings.get("depth", n_wires)))
        return [(i, i + 1) for layer in layers for i in range(layer % 2, n_wires - 1, 2)]

    @classmethod
    def shape(cls, n_wires: int, depth: int | None = None) -> tuple[int, int]:
        """Return the shape of `weights` for `depth` layers on `n_wires` wires.

        Args:
            n_wires: The number m of wires.
            depth: The number of layers, by default m.

        Returns:
            (MZIs, 2). The whole mesh has m (m - 1) / 2 MZIs.

        Examples:
            >>> fg.RectangularMesh.shape(4)  # Six MZIs, each with (theta, phi).
            (6, 2)
            >>> fg.RectangularMesh.shape(4, depth=2)
            (3, 2)
        """
        return _n_mzis(cls.pairs, n_wires, **_depth_setting(depth)), 2


class TriangularMesh(Mesh):
    """A Reck mesh: m - 1 diagonals of Mach-Zehnder interferometers, in a triangle on m wires.

    Diagonal d, from 1 up, joins the wires (d - 1, d), then (d - 2, d - 1), and so on down to
    (0, 1). It has as many MZIs as a `RectangularMesh`, in about twice the depth.

    Args:
        weights: One row (theta, phi) for each `MZI`, diagonal by diagonal. The shape is
            `TriangularMesh.shape(m)` = (m (m - 1) / 2, 2), after a batch axis if there is one.
        wires: The m wires.

    Examples:
        >>> mesh = fg.TriangularMesh(np.zeros(fg.TriangularMesh.shape(4)), wires=range(4))
        >>> [tuple(mzi.wires) for mzi in mesh.decomposition()]
        [(0, 1), (1, 2), (0, 1), (2, 3), (1, 2), (0, 1)]
    """

    def __init__(self, weights: Tensor, wires: WiresLike = None) -> None:
        super().__init__(weights, wires)

    @staticmethod
    def pairs(n_wires: int, **settings: Hashable) -> Pairs:
        return [(i, i + 1) for d in range(1, n_wires) for i in reversed(range(d))]


def _check_lengths(owner: str, lengths: object) -> tuple[int, ...] | None:
    if lengths is None:
        return None
    items: list[Tensor] = list(lengths) if isinstance(lengths, Iterable) else [lengths]
    if not all(isinstance(length, Integral) and int(length) > 0 for length in items):
        raise FockgradError(
            f"{owner}: `lengths` must hold positive integers, but got {lengths!r}. "
            "Pass the delay of each loop, such as (1, 2, 4)."
        )
    return tuple(int(length) for length in items)


def _loop_pairs(owner: str, n_wires: int, lengths: Sequence[int] | None) -> Pairs:
    if lengths is None:
        lengths = [1 << k for k in range(int(n_wires - 1).bit_length())]
    if any(length >= n_wires for length in lengths):
        raise FockgradError(
            f"{owner}: `lengths` must be below the {n_wires} wires, but got {lengths}. "
            "Drop the longer loops or add wires."
        )
    return [(i, i + length) for length in lengths for i in range(n_wires - length)]


class LoopMesh(Mesh):
    """A time-bin interferometer: m pulses, one for each wire, pass through delay loops in turn.

    A loop of length L is m - L MZIs, on the wires (0, L), (1, L + 1), ..., (m - L - 1, m - 1).

    Args:
        weights: One row (theta, phi) for each `MZI`, loop by loop. The shape is
            `LoopMesh.shape(m, lengths)`, after a batch axis if there is one.
        wires: The m wires.
        lengths: The delay of each loop, below m. By default they are 1, 2, 4, ...

    Examples:
        >>> mesh = fg.LoopMesh(np.zeros(fg.LoopMesh.shape(4)), wires=range(4))
        >>> [tuple(mzi.wires) for mzi in mesh.decomposition()]
        [(0, 1), (1, 2), (2, 3), (0, 2), (1, 3)]
    """

    def __init__(
        self, weights: Tensor, wires: WiresLike = None, lengths: Sequence[int] | None = None
    ) -> None:
        super().__init__(weights, wires, lengths=_check_lengths("LoopMesh", lengths))

    @staticmethod
    def pairs(n_wires: int, **settings: Hashable) -> Pairs:
        lengths = cast("Sequence[int] | None", settings.get("lengths"))
        return _loop_pairs("LoopMesh", n_wires, lengths)

    @classmethod
    def shape(cls, n_wires: int, lengths: Sequence[int] | None = None) -> tuple[int, int]:
        """Return the shape of `weights` for these loops on `n_wires` wires.

        Args:
            n_wires: The number m of wires.
            lengths: The delay L of each loop, below m. By default they are 1, 2, 4, ...

        Returns:
            (MZIs, 2), where each loop has m - L MZIs.

        Examples:
            >>> fg.LoopMesh.shape(8, lengths=[1, 3])
            (12, 2)
        """
        return _n_mzis(cls.pairs, n_wires, lengths=_check_lengths("LoopMesh", lengths)), 2


def _check_pairs(pairs: Tensor, n_wires: int) -> tuple[tuple[int, int], ...]:
    try:
        found = [(whole_number(upper), whole_number(lower)) for upper, lower in pairs]
    except (TypeError, ValueError):
        found = [(None, None)]
    if not all(a != b and a in range(n_wires) and b in range(n_wires) for a, b in found):
        raise FockgradError(
            f"BeamsplitterMesh: each of `pairs` must hold two different positions in `wires`, from "
            f"0 to {n_wires - 1}, but got {pairs!r}. Pass a list such as [(0, 1), (1, 2)]."
        )
    return tuple(cast(Pairs, found))


def _beamsplitter_pairs(
    n_wires: int, lengths: object, pairs: object
) -> tuple[tuple[int, int], ...]:
    owner = "BeamsplitterMesh"
    if pairs is None:
        return tuple(_loop_pairs(owner, n_wires, _check_lengths(owner, lengths)))
    if lengths is not None:
        raise FockgradError(
            f"{owner}: `lengths` = {lengths!r} and `pairs` both say where the beamsplitters are. "
            "Pass one of the two."
        )
    return _check_pairs(pairs, n_wires)


class BeamsplitterMesh(Template):
    """Real beamsplitters with one angle each: by default, those of a time-bin machine.

    Each is a `Beamsplitter` at phi = 0, and they join the same wires as the MZIs of a `LoopMesh`.
    That mesh at phi = 0 is another machine, since an MZI has a phase of its own.

    Args:
        angles: One mixing angle for each beamsplitter, in the order in which light meets them. The
            shape is `BeamsplitterMesh.shape(m, ...)`, after a batch axis if there is one.
        wires: The m wires.
        lengths: The delay of each loop, below m. By default they are 1, 2, 4, ...
        pairs: Instead of loops, the two positions in `wires` that each beamsplitter joins.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=4))
        ... def first_bin(angles):
        ...     fg.FockState([1, 1, 1, 1], wires=range(4))
        ...     fg.BeamsplitterMesh(angles, wires=range(4), lengths=[1])
        ...     return qml.probs(wires=[0])
        >>> print(first_bin(np.full(3, np.pi / 6))[-3:])  # Two photons, one, or none.
        [0.375 0.25  0.375]
    """

    param_names = ("angles",)
    grad_method = None
    part = Beamsplitter

    def __init__(
        self,
        angles: Tensor,
        wires: WiresLike = None,
        *,
        lengths: Sequence[int] | None = None,
        pairs: Sequence[Sequence[int]] | None = None,
    ) -> None:
        wires = check_wires("BeamsplitterMesh", wires)
        super().__init__(angles, wires=wires, pairs=_beamsplitter_pairs(len(wires), lengths, pairs))
        self.check_shapes()

    @staticmethod
    def shape(
        n_wires: int,
        lengths: Sequence[int] | None = None,
        pairs: Sequence[Sequence[int]] | None = None,
    ) -> tuple[int]:
        """Return the shape of `angles` on `n_wires` wires, for these `lengths` or `pairs`.

        Returns:
            (beamsplitters,), where a loop of length L on m wires has m - L of them.

        Examples:
            >>> fg.BeamsplitterMesh.shape(8, lengths=[1, 3])
            (12,)
        """
        return (len(_beamsplitter_pairs(n_wires, lengths, pairs)),)

    @property
    def param_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((len(self.hyperparameters["pairs"]),),)

    def steps(self) -> list[Step]:
        pairs = self.hyperparameters["pairs"]
        return [step for k, (a, b) in enumerate(pairs) for step in rotation_steps(a, b, k)]

    @staticmethod
    def compute_decomposition(angles: Tensor, wires: WiresLike, pairs: Pairs) -> list[Gate]:
        return [
            Beamsplitter(angles[..., k], 0.0, [wires[upper], wires[lower]])
            for k, (upper, lower) in enumerate(pairs)
        ]
