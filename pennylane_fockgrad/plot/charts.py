"""Charts of results: a distribution's bars, and one parameter's spectrum and curve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral
from reprlib import repr as brief
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..errors import FockgradError
from ..gradients.series import ConditionalCurve, FourierSeries
from ..model.arrays import FloatArray, Pattern
from ..tensors import Tensor, to_numpy
from .canvas import FAINT, INK, axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A count or a probability for each outcome. Qubit devices write outcomes as strings of bits.
Histogram: TypeAlias = Mapping[Pattern, Tensor] | Mapping[str, Tensor]

#: The position of one number in a QNode's result, or None if that is a scalar.
ResultIndex: TypeAlias = int | tuple[int, ...] | None


def _label_axes(ax: Axes, **labels: str) -> Axes:
    ax.set(**labels)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _bars(
    values: Tensor | Histogram, outcomes: Sequence[Sequence[int]] | None
) -> tuple[list[Sequence[int]], np.ndarray]:
    """Check the arguments of `distribution`, and return each bar's outcome and height."""
    if isinstance(values, Mapping) == (outcomes is not None):
        raise FockgradError(
            f"plot.distribution: got `values` {brief(values)} and `outcomes` {brief(outcomes)}. "
            "Pass a dict such as `qml.counts` gives, alone, or an array with "
            "`fg.outcomes(qnode)(*args)`."
        )
    if outcomes is None:
        keys: list = list(values)  # They are checked below.
        is_bits = all(isinstance(key, str) and key.isdigit() for key in keys)  # From qubits.
        outcomes = [tuple(map(int, key)) for key in keys] if is_bits else keys
        values = [to_numpy(value) for value in values.values()]
    if not np.iterable(outcomes) or not all(np.ndim(n) == 1 for n in outcomes):
        raise FockgradError(
            f"plot.distribution: `outcomes` must be occupation tuples, but got {brief(outcomes)}. "
            "Pass `fg.outcomes(qnode)(*args)`, or its entry for one measurement."
        )
    outcomes, heights = list(outcomes), to_numpy(values)
    if heights.shape != (len(outcomes),) or not outcomes:
        raise FockgradError(
            f"plot.distribution: `values` must hold one number for each of the {len(outcomes)} "
            f"outcomes, at least one, but has shape {heights.shape}. Pass one row of a batch."
        )
    if heights.dtype.kind not in "iuf" or not np.isfinite(heights).all():
        raise FockgradError(
            f"plot.distribution: `values` must be real and finite, but got {brief(heights)}. "
            "For a state, pass `abs(state) ** 2`."
        )
    return outcomes, heights


def distribution(
    values: Tensor | Histogram,
    outcomes: Sequence[Sequence[int]] | None = None,
    *,
    top: int | None = 40,
    ax: Axes | None = None,
) -> Axes:
    """Draw a bar for each outcome, labelled by its occupations.

    Args:
        values: The result of `qml.probs`, of shape (outcomes,), or a dict from outcomes to
            numbers, such as `qml.counts` gives.
        outcomes: The labels of an array, from `fg.outcomes`. Leave it out for a dict.
        top: The most bars to draw, or None for all. The largest are kept, in their order, and the
            axis says how much of the total they hold.
        ax: The axes to draw on. By default a new figure.

    Returns:
        The matplotlib axes.

    Examples:
        >>> ax = fg.plot.distribution({(2, 0): 48, (1, 1): 3, (0, 2): 49}, top=2)
        >>> [label.get_text() for label in ax.get_xticklabels()]
        ['|20⟩', '|02⟩']
        >>> ax.get_xlabel()
        'photons in each wire (largest 2 of 3: 97 % of the total)'
    """
    if top is not None and (not isinstance(top, Integral) or top < 1):
        raise FockgradError(
            f"plot.distribution: `top` must be a positive integer, but got {top!r}. "
            "Pass None to draw every outcome."
        )
    labels, heights = _bars(values, outcomes)
    sizes = np.abs(heights)
    kept = np.sort(np.argsort(-sizes.astype(float), kind="stable")[:top])
    separator = "," if any(n > 9 for k in kept for n in labels[k]) else ""
    names = [f"|{separator.join(map(str, labels[k]))}⟩" for k in kept]
    longest = max(map(len, names))
    upright = len(names) * (longest + 1) > 60
    size = min(max(0.2 * len(kept) + 1, 6), 30), 3.2 + 0.08 * longest * upright
    ax = axes("distribution", ax, size)
    ax.bar(range(len(kept)), heights[kept])
    ax.set_xticks(range(len(kept)), names, rotation=90 * upright, size=9)
    ax.set_xlim(-0.8, len(kept) - 0.2)
    caption = "photons in each wire"
    if len(kept) < len(labels):
        share = 100 * sizes[kept].sum() / (sizes.sum() or 1)
        caption += f" (largest {len(kept)} of {len(labels):,}: {share:.3g} % of the total)"
    counted = heights.dtype.kind in "iu"
    return _label_axes(ax, xlabel=caption, ylabel="counts" if counted else "probability")


def _check_series(owner: str, series: object) -> None:
    if not isinstance(series, FourierSeries | ConditionalCurve):
        raise FockgradError(
            f"plot.{owner}: `series` must be one parameter's series, but got {brief(series)}. "
            "Pass one entry of the list `fg.fourier_series(qnode)(*args)`."
        )


def _pick(owner: str, values: np.ndarray, index: ResultIndex) -> np.ndarray:
    """Return the column of `values` that belongs to one number of the QNode's result."""
    where = () if index is None else index if isinstance(index, tuple) else (index,)
    shape = values.shape[1:]
    if len(where) != len(shape) or not all(
        isinstance(k, Integral) and -size <= int(k) < size for k, size in zip(where, shape)
    ):
        way = "Pass an integer for each axis." if shape else "Leave it out."
        raise FockgradError(
            f"plot.{owner}: `index` must pick one number of a result of shape {shape}, but got "
            f"{index!r}. {way}"
        )
    return np.moveaxis(values, 0, -1)[where]


def spectrum(
    series: FourierSeries | ConditionalCurve, *, index: ResultIndex = None, ax: Axes | None = None
) -> Axes:
    """Draw the size of each Fourier coefficient against its frequency.

    For the series f(x) = sum_w c_w exp(i w x), the bar at w has height |c_w|.

    Args:
        series: One entry of `fourier_series`. For a heralded result, its `.numerator` or its
            `.denominator`.
        index: Which number to draw, where the result is an array.
        ax: The axes to draw on. By default a new figure.

    Returns:
        The matplotlib axes.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=2))
        ... def coincidences(theta):  # cos^2(2 theta)
        ...     fg.FockState([1, 1], wires=[0, 1])
        ...     fg.Beamsplitter(theta, 0.0, wires=[0, 1])
        ...     return qml.expval(fg.FockProjector([1, 1], wires=[0, 1]))
        >>> (series,) = fg.fourier_series(coincidences)(0.3)
        >>> ax = fg.plot.spectrum(series)
        >>> ax.get_xticks()
        array([-4, -2,  0,  2,  4])
        >>> np.round([bar.get_height() for bar in ax.patches], 6)
        array([0.25, 0.  , 0.5 , 0.  , 0.25])
    """
    _check_series("spectrum", series)
    sizes = np.abs(_pick("spectrum", series.coefficients, index))
    ax = axes("spectrum", ax)
    ax.bar(series.frequencies, sizes, width=0.7)
    if len(sizes) < 18:
        ax.set_xticks(series.frequencies)
    else:
        ax.locator_params(axis="x", integer=True)
    ax.update_datalim([(-1.5, 0), (1.5, 0)], updatey=False)
    return _label_axes(ax, xlabel=r"frequency $\omega$", ylabel=r"$|c_\omega|$", title=series.label)


def _values_with_gaps(
    series: FourierSeries | ConditionalCurve, x: FloatArray, index: ResultIndex
) -> FloatArray:
    """Return the curve at `x`, with NaN where the success probability is too small to divide by."""
    defined = np.ones(len(x), dtype=bool)
    if isinstance(series, ConditionalCurve):
        defined &= series.defined_at(x).reshape(len(x), -1).all(axis=1)
    values = np.full(len(x), np.nan)
    values[defined] = _pick("curve", series(x[defined]), index)
    return values


def curve(
    series: FourierSeries | ConditionalCurve, *, index: ResultIndex = None, ax: Axes | None = None
) -> Axes:
    """Draw one period of a result against one parameter, with the points at which circuits ran.

    The period is centred on the parameter's value, which a dotted line marks. A heralded curve has
    a gap where its herald cannot succeed.

    Args:
        series: One entry of `fourier_series`, or a derivative of it.
        index: Which number to draw, where the result is an array.
        ax: The axes to draw on. By default a new figure.

    Returns:
        The matplotlib axes.

    Examples:
        >>> @qml.qnode(qml.device("fockgrad.fock", wires=2))
        ... def coincidences(theta):  # cos^2(2 theta)
        ...     fg.FockState([1, 1], wires=[0, 1])
        ...     fg.Beamsplitter(theta, 0.0, wires=[0, 1])
        ...     return qml.expval(fg.FockProjector([1, 1], wires=[0, 1]))
        >>> (series,) = fg.fourier_series(coincidences)(0.3)
        >>> ax = fg.plot.curve(series)
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['rebuilt curve', '5 shift points']
    """
    _check_series("curve", series)
    points = np.asarray(series.points, dtype=float)
    centre, spacing = points[len(points) // 2], np.gcd.reduce(series.frequencies) or 1
    x = centre + np.linspace(-np.pi, np.pi, 401 + 20 * len(points)) / spacing
    y, marks = _values_with_gaps(series, x, index), _values_with_gaps(series, points, index)
    ax = axes("curve", ax)
    ax.axvline(centre, color=FAINT, ls=":")
    (line,) = ax.plot(x, y, gid="curve", label="rebuilt curve")
    name = f"{len(points)} shift points" if len(points) > 1 else "no shifts"
    ax.plot(points, marks, "o", mfc=line.get_color(), mec=INK, gid="shift points", label=name)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    return _label_axes(ax, xlabel=series.label, ylabel="result")
