"""Several threads adding photons to one state, without returning to Python between levels.

Waking a thread costs as much as a whole level of a state of medium size. So each thread enters one
kernel, claims pieces from a shared counter, and spins until the level below is done. Pieces are
claimed in order, so a thread only ever waits for pieces that another is working on.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from ..kernels.simd import Lowering
from ..kernels.threads import THREADS, kernel, spread
from .kernels import add_photons

#: The arguments of `add_photons` that all the pieces of one state share.
KernelArguments: TypeAlias = tuple[np.ndarray | int, ...]


@intrinsic
def _fetch_and_add(_: object, array: types.Array, amount: types.Integer) -> Lowering:
    """Add to `array[0]` atomically, and return what it was."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: list[ir.Value]
    ) -> ir.Value:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", data, arguments[1], "seq_cst")

    return types.int64(array, types.int64), generate


@kernel
def _take_pieces(
    pieces: np.ndarray, claimed: np.ndarray, done: np.ndarray, shared: KernelArguments
) -> None:
    index = _fetch_and_add(claimed, 1)
    while index < len(pieces):
        first, stop, part, parts = pieces[index]
        while _fetch_and_add(done, 0) < index - part:
            pass
        arguments = shared + (first, stop, part, parts)  # noqa: RUF005 (numba cannot unpack it)
        add_photons(*arguments)
        _fetch_and_add(done, 1)
        index = _fetch_and_add(claimed, 1)


def relay(
    pieces: list[tuple[int, int, int, int]], arguments: Callable[[], KernelArguments]
) -> None:
    """Run `add_photons(*arguments(), *piece)` for each piece; `arguments` once a thread."""
    table, claimed, done = np.array(pieces, np.int64), np.zeros(1, np.int64), np.zeros(1, np.int64)
    threads = min(THREADS, int(table[:, 3].max()))
    spread(lambda _: _take_pieces(table, claimed, done, arguments()), range(threads))
