"""The transfer matrix of a circuit at given parameters, and its reverse pass.

T[mode, source] is the amplitude for a photon to go from a source to an output mode.

Loss scales a row by sqrt(transmission), so T is a contraction and I - T^dagger T is what is lost.
That difference cancels where little is lost, so T can come with a row for each loss instead.
Cotangents follow z_bar = dL/dRe z + i dL/dIm z in every engine.
"""

from collections.abc import Sequence
from functools import lru_cache
from math import cos, sin, sqrt
from typing import NamedTuple

import numpy as np

from ..model.circuit import Circuit
from ..model.steps import COUPLER, LOSS, MATRIX, PHASE, SOURCE, Step
from .kernels.threads import kernel

# Factors a few roundings away from 1, which a perturbed program takes in turn.
_NOISE = 1 + 5e-16 * np.random.default_rng(0).normal(size=2 * 4099).view(complex)


class Program(NamedTuple):
    """Steps as arrays. The modes of a matrix are `lists[first : first + second]`."""

    codes: np.ndarray  # Rows (kind, first, second, index).
    numbers: np.ndarray  # Rows (scale, offset).
    lists: np.ndarray
    constants: np.ndarray  # What constant steps read. Kernels see it before the parameters.
    shape: tuple[int, int]
    keeps_loss: bool = False  # Whether T has a row for each loss, after those of the modes.
    perturbed: int = 0  # Unless it is 0, it picks the noise that shows what rounding can do.

    @property
    def cost(self) -> float:
        """Rough nanoseconds for one matrix."""
        squares = (self.codes[self.codes[:, 0] == MATRIX, 2] ** 2).sum()
        return float((len(self.codes) + squares) * (15 + 1.5 * self.shape[1]))


def compile_steps(steps: Sequence[Step], modes: int, sources: int) -> Program:
    """Pack `steps` for the kernels."""
    constants: list[float] = []
    starts = {}
    for position, step in enumerate(steps):
        if step.kind in (PHASE, MATRIX) and not step.driven:
            starts[position] = len(constants)
            matrix = np.ravel(step.matrix)
            constants += [*matrix.real, *matrix.imag] if step.kind == MATRIX else [0.0]
    codes = []
    lists: list[int] = []
    for position, step in enumerate(steps):
        index = starts.get(position, len(constants) + step.parameter_index)
        if step.kind == MATRIX:
            codes.append((int(MATRIX), len(lists), len(step.modes), index))
            lists += step.modes
        else:
            index = step.ordinal if step.kind == SOURCE else index
            codes.append((int(step.kind), step.modes[0], step.modes[-1], index))
    return Program(
        np.array(codes, np.int64).reshape(-1, 4),
        np.array([(step.scale, step.offset) for step in steps], float).reshape(-1, 2),
        np.array(lists, np.int64),
        np.array(constants, float),
        (modes, sources),
    )


@lru_cache(maxsize=32)
def program_of(circuit: Circuit) -> Program:
    """Return the packed steps of a whole circuit."""
    return compile_steps(circuit.steps, len(circuit.wires), len(circuit.sources))


@kernel
def _couple(T: np.ndarray, first: int, second: int, sign: float) -> None:
    half = sqrt(0.5)
    for s in range(T.shape[1]):
        a, b = T[first, s], T[second, s]
        T[first, s] = complex(half * (a.real - sign * b.imag), half * (a.imag + sign * b.real))
        T[second, s] = complex(half * (b.real - sign * a.imag), half * (b.imag + sign * a.real))


@kernel
def _multiply(
    T: np.ndarray, modes: np.ndarray, x: np.ndarray, index: int, sign: float, work: np.ndarray
) -> None:
    """Apply the matrix at `x[index]`, or its inverse, to the rows `modes`."""
    size = len(modes)
    for row in range(size):
        for s in range(T.shape[1]):
            work[row, s] = T[modes[row], s]
            T[modes[row], s] = 0
    for row in range(size):
        for column in range(size):
            at = index + (row * size + column if sign > 0 else column * size + row)
            entry = complex(x[at], sign * x[at + size * size])
            for s in range(T.shape[1]):
                T[modes[row], s] += entry * work[column, s]


@kernel
def _forward(
    codes: np.ndarray,
    numbers: np.ndarray,
    lists: np.ndarray,
    parameters: np.ndarray,
    out: np.ndarray,
    work: np.ndarray,
    before_loss: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Fill the zeroed `out`. Keep the rows that loss acts on, if `before_loss` has room."""
    for b in range(len(parameters)):
        T, x, site, drawn = out[b], parameters[b], 0, 0
        for k in range(len(codes)):
            kind, first, second, index = codes[k, 0], codes[k, 1], codes[k, 2], codes[k, 3]
            if kind == PHASE:
                angle = numbers[k, 0] * x[index] + numbers[k, 1]
                factor = complex(cos(angle), sin(angle))
                for s in range(T.shape[1]):
                    T[first, s] *= factor
            elif kind == COUPLER:
                _couple(T, first, second, numbers[k, 0])
            elif kind == MATRIX:
                _multiply(T, lists[first : first + second], x, index, numbers[k, 0], work)
            elif kind == SOURCE:
                T[first, index] = 1
            elif kind == LOSS:
                for s in range(T.shape[1]):
                    if before_loss.shape[1]:
                        before_loss[b, site, s] = T[first, s]
                    T[first, s] *= sqrt(x[index])
                site += 1
            if len(noise):
                for j in range(second if kind == MATRIX else 1 + (first != second)):
                    row = lists[first + j] if kind == MATRIX else (second if j else first)
                    for s in range(T.shape[1]):
                        T[row, s] *= noise[drawn % len(noise)]
                        drawn += 1


@kernel
def _backward(
    codes: np.ndarray,
    numbers: np.ndarray,
    lists: np.ndarray,
    parameters: np.ndarray,
    out: np.ndarray,
    work: np.ndarray,
    before_loss: np.ndarray,
    out_bar: np.ndarray,
    parameters_bar: np.ndarray,
) -> None:
    """Undo the steps on `out` and `out_bar` together, so that no intermediate needs storing."""
    for b in range(len(parameters)):
        T, cotangent, x, site = out[b], out_bar[b], parameters[b], before_loss.shape[1]
        for k in range(len(codes) - 1, -1, -1):
            kind, first, second, index = codes[k, 0], codes[k, 1], codes[k, 2], codes[k, 3]
            scale, total = numbers[k, 0], 0.0
            if kind == PHASE:
                angle = scale * x[index] + numbers[k, 1]
                factor = complex(cos(angle), -sin(angle))
                for s in range(T.shape[1]):
                    total += (cotangent[first, s] * T[first, s].conjugate()).imag
                    T[first, s] *= factor
                    cotangent[first, s] *= factor
                parameters_bar[b, index] += scale * total
            elif kind == COUPLER:
                _couple(T, first, second, -scale)
                _couple(cotangent, first, second, -scale)
            elif kind == MATRIX:
                modes = lists[first : first + second]
                _multiply(T, modes, x, index, -scale, work)
                for row in range(second):
                    for column in range(second):
                        entry = 0j
                        for s in range(T.shape[1]):
                            entry += cotangent[modes[row], s] * T[modes[column], s].conjugate()
                        at = index + (row * second + column if scale > 0 else column * second + row)
                        parameters_bar[b, at] += entry.real
                        parameters_bar[b, at + second * second] += scale * entry.imag
                _multiply(cotangent, modes, x, index, -scale, work)
            elif kind == SOURCE:
                T[first, index] = 0
            elif kind == LOSS:
                site -= 1
                for s in range(T.shape[1]):
                    T[first, s] = before_loss[b, site, s]
                    total += (cotangent[first, s] * T[first, s].conjugate()).real
                    cotangent[first, s] *= sqrt(x[index])
                if x[index] > 0:  # At 0 the caller takes this derivative from the shift rule.
                    parameters_bar[b, index] += total / (2 * sqrt(x[index]))


def _run(program: Program, parameters: np.ndarray, sites: int) -> tuple[np.ndarray, ...]:
    if len(program.constants):
        parameters = np.hstack([np.tile(program.constants, (len(parameters), 1)), parameters])
    arguments = (
        *program[:3],
        np.require(parameters, float, ["C", "W"]),
        np.zeros((len(parameters), *program.shape), complex),
        np.empty(program.shape, complex),
        np.empty((len(parameters), sites, program.shape[1]), complex),
    )
    _forward(*arguments, _NOISE[1009 * program.perturbed :] if program.perturbed else _NOISE[:0])
    return arguments


def matrices(program: Program, parameters: np.ndarray) -> np.ndarray:
    """Return T, of shape (vectors, modes, sources), for each parameter vector.

    If the program `keeps_loss`, the amplitudes lost at each site follow as further rows.
    """
    if not program.keeps_loss:
        return _run(program, parameters, 0)[4]
    indices = program.codes[program.codes[:, 0] == LOSS, 3]
    *_, x, T, _, before_loss = _run(program, parameters, len(indices))
    return np.concatenate([T, before_loss * np.sqrt(1 - x[:, indices, None])], axis=1)


def vjp(program: Program, parameters: np.ndarray, T_bar: np.ndarray) -> np.ndarray:
    """Return the cotangent of `parameters`, given that of `matrices`.

    Solvers put all of it on the rows of the modes, from which what is lost follows.
    """
    T_bar = T_bar[:, : program.shape[0]]
    parameters_bar = np.zeros((len(parameters), len(program.constants) + parameters.shape[1]))
    sites = int((program.codes[:, 0] == LOSS).sum())
    _backward(
        *_run(program, parameters, sites), np.array(T_bar, complex, order="C"), parameters_bar
    )
    return parameters_bar[:, len(program.constants) :]
