"""Draws the symbols of a circuit's picture, at the positions that a `Layout` gives.

Each kind of symbol is one matplotlib artist, whose `gid` is its name in the legend. Gates are known
here only as steps, and detectors and conditions only by their interfaces, so a new one of any of
them needs no drawing code.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..gradients.plan import PlanEntry
from ..lowering.measurements import Measurement
from ..model.arrays import FloatArray
from ..model.detectors import Detector
from ..model.steps import COUPLER, HERALD, LOSS, MATRIX, PHASE, SOURCE, Step, StepKind
from .canvas import BLUE, FAINT, INK, ORANGE, PAPER, PURPLE, RED, matplotlib
from .feed_forward import MeasurementMark
from .layout import WIDTH, Layout, Point

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# The outlines of the markers that matplotlib lacks.
_ARC = np.linspace(-np.pi / 2, np.pi / 2, 17)
_DETECTOR = [(-0.8, 1), (-0.8, -1), *zip(np.cos(_ARC) - 0.1, np.sin(_ARC)), (-0.8, 1)]
_PHASE = [(-0.5, -1), (0.5, -1), (0.5, 1), (-0.5, 1), (-0.5, -1)]

# Neither is on the scale of the numbers of shifts.
_EDGE_COLOURS = {"source": "#f4a6b7", "detector": "#e69f00"}


class _DetectorSymbol(NamedTuple):
    """A detector's name in the legend, and its colours."""

    name: str
    face: str
    edge: str

    @classmethod
    def of(cls, detector: Detector, name: str, colour: str) -> _DetectorSymbol:
        """Return a solid symbol for a detector that counts photons, and else a hollow one."""
        return cls(name, colour if detector.resolves_number else PAPER, colour)


class Painter:
    """Draws one layout on `ax`, with symbols as large as the axes leave room for.

    Each public method draws one part of the picture. Call `frame` last, since its legend lists
    what the others drew.
    """

    def __init__(self, ax: Axes, layout: Layout) -> None:
        self.ax, self.layout, self.circuit = ax, layout, layout.circuit
        self.legend: dict[str, Line2D] = {}
        width, height = ax.bbox.size * 72 / ax.figure.dpi
        pitch = height / (len(layout.wires) + 0.4)
        self.size = min(0.6 * pitch, 1.05 * width / (layout.end + 2), 17.0)  # In points.
        self.stroke = min(0.4 + self.size / 11, 1.7)

    def _steps(self, *kinds: StepKind) -> list[tuple[Step, Point]]:
        """Return each step of these one-mode kinds, with its position."""
        return [
            (step, self.layout.position(index))
            for index, step in enumerate(self.circuit.steps)
            if step.kind in kinds
        ]

    def _add_to_legend(self, name: str, **style: object) -> None:
        self.legend.setdefault(name, matplotlib("lines").Line2D([], [], label=name, **style))

    def _lines(
        self,
        name: str,
        lines: Sequence[Sequence[Point] | FloatArray],
        colour: str,
        bold: float,
        z: float,
    ) -> None:
        """Draw paths as one artist, `bold` times as thick as a waveguide, at the depth `z`."""
        if lines:
            style = {"colors": colour, "linewidths": bold * self.stroke, "capstyle": "round"}
            kind = matplotlib("collections").LineCollection
            self.ax.add_collection(kind(lines, gid=name, zorder=z, **style))

    def _marks(
        self,
        name: str,
        points: Sequence[Point],
        marker: str | Sequence[Point],
        face: str,
        edge: str,
        scale: float,
    ) -> None:
        """Draw a marker at each point as one artist, and add it to the legend."""
        if points:
            style = {"facecolors": face, "edgecolors": edge, "linewidths": 0.7 * self.stroke}
            area = (scale * self.size) ** 2
            self.ax.scatter(*zip(*points), area, marker=marker, gid=name, zorder=5, **style)
            self._add_to_legend(name, marker=marker, mfc=face, mec=edge, ms=8, ls="")

    def _text(self, point: Point, text: str, colour: str, scale: float, **style: object) -> None:
        style |= {"ha": "center", "va": "center_baseline", "zorder": 6}
        self.ax.text(*point, text, color=colour, size=scale * self.size, **style)

    def waveguides(self) -> None:
        """Draw the waveguides, and a link for each coupler between distant wires."""
        layout, links = self.layout, []
        self._lines("waveguide", [guide.points for guide in layout.waveguides], INK, 1, 2)
        for index, step in enumerate(self.circuit.steps):
            if step.kind == COUPLER and np.ptp(layout.rows(index)) > 1:
                links.append(
                    [(layout.x[index], layout.coupler_y(index, mode)) for mode in step.modes]
                )
        if links:
            self._lines("distant coupler", links, "#78909c", 0.8, 1.5)
            self.ax.scatter(*np.reshape(links, (-1, 2)).T, (0.25 * self.size) ** 2, INK, lw=0)
            self._add_to_legend(
                "distant coupler", color="#78909c", marker="o", ms=3, mfc=INK, mec=INK
            )

    def _crossing(self, index: int, half: float) -> None:
        """Draw a permutation as waveguides that cross, over the straight ones."""
        x, rows = self.layout.x[index], self.layout.rows(index)
        columns = self.circuit.steps[index].unitary(np.zeros(0)).real.argmax(axis=1)
        covers = [[(x - half, y), (x + half, y)] for y in rows]
        along = np.linspace(-1, 1, 21)
        bend = (1 + np.sin(np.pi / 2 * np.clip(1.25 * along, -1, 1))) / 2
        paths = [
            np.column_stack([x + 1.15 * half * along, rows[column] + (row - rows[column]) * bend])
            for row, column in zip(rows, columns)
        ]
        self._lines("cover", covers, PAPER, 3, 3)
        self._lines("crossing", paths, INK, 1, 4)

    def matrices(self) -> None:
        """Draw a box for each matrix step. Wires that it leaves alone pass in front of it."""
        for index, step in enumerate(self.circuit.steps):
            if step.kind != MATRIX:
                continue
            x, rows, half = self.layout.x[index], self.layout.rows(index), 0.35 * WIDTH[MATRIX]
            corner, height = (x - half, min(rows) - 0.38), np.ptp(rows) + 0.76
            if step.is_permutation:
                self._crossing(index, half)
                continue
            style = {"fc": "#eceff1", "ec": INK, "lw": 0.8 * self.stroke, "gid": "matrix"}
            box = matplotlib("patches").Rectangle(corner, 2 * half, height, zorder=3, **style)
            self.ax.add_patch(box)
            passing = [row for row in range(min(rows), max(rows)) if row not in rows]
            self._lines("bypass", [[(x - half, y), (x + half, y)] for y in passing], INK, 1, 4)
            y = min(rows) if passing else float(np.mean(rows))
            self._text((x, y), "$U$" if step.scale > 0 else r"$U^\dagger$", INK, 0.85)

    def phases_and_losses(self, entries: Mapping[int, PlanEntry]) -> None:
        """Draw the phases and losses, coloured by their shifted circuits or their probes' edge.

        Args:
            entries: The plan's row for each trainable parameter index. Other steps, the constant
                phases among them, are left white.
        """
        shifts = {index: len(entry.shifts) for index, entry in entries.items() if not entry.edge}
        counts, coloured = sorted({0, *shifts.values()}), None
        for kind, name, marker, scale in ((PHASE, "phase", _PHASE, 0.9), (LOSS, "loss", "v", 0.75)):
            steps = [(step.parameter_index, point) for step, point in self._steps(kind)]
            fixed = [point for index, point in steps if index not in entries]
            self._marks(
                f"fixed {name}" if entries else name, fixed, marker, PAPER, INK, 0.8 * scale
            )
            for edge, colour in _EDGE_COLOURS.items():
                probed = [point for i, point in steps if i in entries and entries[i].edge == edge]
                self._marks(f"probed at the {edge}s", probed, marker, colour, INK, scale)
            if trained := [(*point, shifts[index]) for index, point in steps if index in shifts]:
                x, y, values = zip(*trained)
                style = {"marker": marker, "edgecolors": INK, "linewidths": 0.4 * self.stroke}
                style |= {"cmap": "viridis", "vmin": 0, "vmax": max(counts[-1], 2), "zorder": 5}
                area = (scale * self.size) ** 2
                coloured = self.ax.scatter(x, y, area, values, gid=f"trainable {name}", **style)
                self._add_to_legend(
                    f"trainable {name}", marker=marker, mfc="#21918c", mec=INK, ls=""
                )
        if coloured is not None:
            bar = self.ax.figure.colorbar(coloured, ax=self.ax, pad=0.015, shrink=0.85, aspect=22)
            bar.set_label("shifts")
            spaced = matplotlib("ticker").MaxNLocator(6, integer=True)
            bar.set_ticks(counts if len(counts) < 10 else spaced)

    def sources(self) -> None:
        """Draw a disc for each source. Those of one superposition are tied together."""
        points = {step.ordinal: point for step, point in self._steps(SOURCE)}
        superposed: set[int] = set()
        for members, _ in self.circuit.superpositions:
            superposed.update(members)
            self._lines("superposition", [[points[k] for k in members]], PURPLE, 1.2, 1.5)
        fewest = {
            k: min(column)
            for batch in self.circuit.input_batches
            for k, column in zip(batch.sources, zip(*batch.patterns))
        }
        kinds: dict[tuple[str, str], list[Point]] = {}
        for k, source in enumerate(self.circuit.sources):
            kind, text = ("photons", RED), str(source.photons)
            if k in superposed:
                kind, text = ("superposed photons", PURPLE), r"$\psi$"
            elif fewest.get(k, source.photons) < source.photons:
                kind, text = ("photons that vary by sample", "#b0762a"), "$n$"
            elif not source.ideal or self.circuit.overlaps:
                kind = ("imperfect photons", "#c77c72")
            kinds.setdefault(kind, []).append(points[k])
            self._text(points[k], text, PAPER, 0.68, weight="bold")
        for (name, colour), found in kinds.items():
            self._marks(name, found, "o", colour, colour, 1)

    def _detector_marks(self, placed: Sequence[tuple[_DetectorSymbol, Point]]) -> None:
        for symbol in dict.fromkeys(symbol for symbol, _ in placed):
            points = [point for other, point in placed if other == symbol]
            self._marks(symbol.name, points, _DETECTOR, symbol.face, symbol.edge, 1)

    def heralds(self) -> None:
        """Draw the detector of each herald, with the reading that it must show."""
        placed = []
        for step, point in self._steps(HERALD):
            herald = self.circuit.heralds[step.ordinal]
            detector = self.circuit.detectors[herald.mode]
            symbol, scale = _DetectorSymbol.of(detector, detector.herald_name, BLUE), 0.68
            if isinstance(herald, MeasurementMark):
                symbol, scale = _DetectorSymbol.of(detector, f"measured {detector.name}", RED), 0.45
            placed.append((symbol, point))
            ink = symbol.edge if symbol.face == PAPER else PAPER
            self._text(point, herald.label, ink, scale, weight="bold")
        self._detector_marks(placed)

    def controls(self) -> None:
        """Draw a box around conditional steps, its condition, and a line from each measurement."""
        layout, lines = self.layout, []
        style = {"color": RED, "lw": 0.7 * self.stroke, "ls": "--"}
        for steps, measurements, text in layout.controls:
            halves = np.array([WIDTH[self.circuit.steps[k].kind] / 2 + 0.15 for k in steps])
            left, right = (layout.x[steps] - halves).min(), (layout.x[steps] + halves).max()
            rows = [row for k in steps for row in layout.rows(k)]
            top, bottom, middle = min(rows) - 0.42, max(rows) + 0.42, (left + right) / 2
            box = matplotlib("patches").Rectangle((left, top), right - left, bottom - top)
            box.set(fill=False, gid="conditional", **style)
            self.ax.add_patch(box)
            shown = text if len(text) <= 28 else f"{text[:27]}…"
            self._text((middle, bottom + 0.17), shown, RED, 0.45)
            for x, y in map(layout.position, measurements):
                edge = [(left, y)] if top < y < bottom else [(middle, y), (middle, top)]
                edge = [(right, y), (right, bottom)] if y > bottom else edge
                lines.append([(x, y), *edge])
            self._add_to_legend("feed-forward", **style)
        self._lines("feed-forward", lines, RED, 0.5, 1)

    def outputs(self, measurements: Sequence[Measurement]) -> None:
        """Draw the end of each wire: its detector, or an arrow if its state is what is measured.

        A photon counter that nothing uses is left out, since every wire has one by default.
        """
        circuit, end, row = self.circuit, self.layout.end, self.layout.row
        coherent = {mode for each in measurements if not each.diagonal for mode in each.modes}
        counted = {mode for each in measurements for mode in each.modes} - coherent
        counted.update(circuit.post_selected)
        placed: list[tuple[_DetectorSymbol, Point]] = []
        for mode in circuit.output_modes:
            detector = circuit.detectors[mode]
            if mode in counted or not detector.resolves_number:
                placed.append((_DetectorSymbol.of(detector, detector.name, INK), (end, row[mode])))
        self._detector_marks(placed)
        states = [(end, row[mode]) for mode in sorted(coherent - counted)]
        self._marks("output state", states, ">", FAINT, INK, 0.7)

    def post_selections(self) -> None:
        """Draw a bracket on the wires of each post-selection, with the condition's label."""
        for k, selection in enumerate(self.circuit.post_selections):
            x = self.layout.end + 1.2 + 1.4 * k
            rows = [self.layout.row[mode] for mode in selection.modes]
            teeth = [[(x - 0.35, y), (x, y)] for y in rows]
            self._lines("post-selection", [[(x, min(rows)), (x, max(rows))], *teeth], BLUE, 1, 2)
            middle = (x + 0.5, (min(rows) + max(rows)) / 2)
            self._text(middle, selection.label, BLUE, 0.7, rotation=90, rotation_mode="anchor")
            self._add_to_legend("post-selection", color=BLUE)

    def cones(self, parameter_index: int) -> None:
        """Highlight the past and future light cones of one parameter, and ring its steps."""
        for name, colour in (("past cone", "#ffd98e"), ("future cone", "#a9dcf7")):
            guides = self.layout.cone(parameter_index, future=name == "future cone")
            self._lines(name, [g.points for g in guides], colour, 0.62 * self.size / self.stroke, 1)
            self._add_to_legend(name, color=colour, lw=6)
        steps = self._steps(PHASE, LOSS)
        points = [point for step, point in steps if step.parameter_index == parameter_index]
        style = {"facecolors": "none", "edgecolors": ORANGE, "linewidths": 1.3 * self.stroke}
        if points:  # A global phase has no steps.
            self.ax.scatter(*zip(*points), (1.5 * self.size) ** 2, gid="chosen", zorder=7, **style)

    def frame(self) -> None:
        """Name the wires, and explain the symbols that were used."""
        ax, wires = self.ax, self.layout.wires
        right = self.layout.end + 0.8 + 1.4 * len(self.circuit.post_selections)
        ax.set(xlim=(-0.8, right), ylim=(len(wires) - 0.35, -0.65), xticks=[])
        ax.set_yticks(range(len(wires)), map(str, wires), size=min(10, 1.1 * self.size))
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)
        if self.legend:
            fit = max(int(ax.bbox.width / ax.figure.dpi / 1.3), 1)
            style = {"frameon": False, "fontsize": 8.5, "columnspacing": 1.2, "handlelength": 1.2}
            place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 0}
            ax.legend(handles=list(self.legend.values()), ncols=fit, **place, **style)
