"""The symbols of a circuit's picture. Each kind is one artist, found by its `gid`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..lowering.measurements import Measurement
from ..model.steps import COUPLER, HERALD, LOSS, MATRIX, PHASE, SOURCE
from .canvas import BLUE, FAINT, INK, ORANGE, PAPER, PURPLE, RED, matplotlib
from .layout import WIDTH, Layout

Point = tuple[float, float]

_ARC = np.linspace(-np.pi / 2, np.pi / 2, 17)
_DETECTOR = [(-0.8, 1), (-0.8, -1), *zip(np.cos(_ARC) - 0.1, np.sin(_ARC)), (-0.8, 1)]
_PHASE = [(-0.5, -1), (0.5, -1), (0.5, 1), (-0.5, 1), (-0.5, -1)]


class Painter:
    """Draws one layout on `ax`, with symbols as large as the axes leave room for."""

    def __init__(self, ax: Any, layout: Layout) -> None:
        self.ax, self.layout, self.circuit = ax, layout, layout.circuit
        self.key: dict[str, Any] = {}
        width, height = ax.bbox.size * 72 / ax.figure.dpi
        pitch = height / (len(layout.wires) + 0.4)
        self.size = min(0.6 * pitch, 1.05 * width / (layout.end + 2), 17.0)  # In points.
        self.stroke = min(0.4 + self.size / 11, 1.7)

    def places(self, kind: int) -> list[tuple[int, Point]]:
        """Return (parameter index or ordinal, position) for each one-mode step of a kind."""
        return [
            (
                step.parameter_index if step.ordinal < 0 else step.ordinal,
                (self.layout.x[index], self.layout.row[step.modes[0]]),
            )
            for index, step in enumerate(self.circuit.steps)
            if step.kind == kind
        ]

    def _explain(self, name: str, **style: Any) -> None:
        self.key.setdefault(name, matplotlib("lines").Line2D([], [], label=name, **style))

    def _lines(self, name: str, lines: Sequence[Any], colour: str, bold: float, z: float) -> None:
        if lines:
            style = {"colors": colour, "linewidths": bold * self.stroke, "capstyle": "round"}
            kind = matplotlib("collections").LineCollection
            self.ax.add_collection(kind(lines, gid=name, zorder=z, **style))

    def _marks(
        self, name: str, points: Sequence[Point], marker: Any, face: str, edge: str, scale: float
    ) -> None:
        if points:
            style = {"facecolors": face, "edgecolors": edge, "linewidths": 0.7 * self.stroke}
            area = (scale * self.size) ** 2
            self.ax.scatter(*zip(*points), area, marker=marker, gid=name, zorder=5, **style)
            self._explain(name, marker=marker, mfc=face, mec=edge, ms=8, ls="")

    def _text(self, point: Point, text: str, colour: str, scale: float, **style: Any) -> None:
        style |= {"ha": "center", "va": "center_baseline", "zorder": 6}
        self.ax.text(*point, text, color=colour, size=scale * self.size, **style)

    def waveguides(self) -> None:
        """The guides, and a link for each coupler between distant wires."""
        layout, links = self.layout, []
        self._lines("waveguide", [guide.points for guide in layout.guides], INK, 1, 2)
        for index, step in enumerate(self.circuit.steps):
            if step.kind == COUPLER and np.ptp(layout.rows(index)) > 1:
                links.append([(layout.x[index], layout.tip(index, mode)) for mode in step.modes])
        if links:
            self._lines("distant coupler", links, "#78909c", 0.8, 1.5)
            self.ax.scatter(*np.reshape(links, (-1, 2)).T, (0.25 * self.size) ** 2, INK, lw=0)
            self._explain("distant coupler", color="#78909c", marker="o", ms=3, mfc=INK, mec=INK)

    def blocks(self) -> None:
        """A box for each matrix. Wires that it leaves alone pass in front of it."""
        for index, step in enumerate(self.circuit.steps):
            if step.kind != MATRIX:
                continue
            x, rows, half = self.layout.x[index], self.layout.rows(index), 0.35 * WIDTH[MATRIX]
            corner, height = (x - half, min(rows) - 0.38), np.ptp(rows) + 0.76
            style = {"fc": "#eceff1", "ec": INK, "lw": 0.8 * self.stroke, "gid": "matrix"}
            box = matplotlib("patches").Rectangle(corner, 2 * half, height, zorder=3, **style)
            self.ax.add_patch(box)
            passing = [row for row in range(min(rows), max(rows)) if row not in rows]
            self._lines("bypass", [[(x - half, y), (x + half, y)] for y in passing], INK, 1, 4)
            y = min(rows) if passing else float(np.mean(rows))
            self._text((x, y), "$U$" if step.scale > 0 else r"$U^\dagger$", INK, 0.85)

    def parameters(self, shifts: Mapping[int, int]) -> None:
        """Phases and losses. Those with a count in `shifts` are coloured by it."""
        counts, coloured = sorted({0, *shifts.values()}), None
        for kind, name, marker, scale in ((PHASE, "phase", _PHASE, 0.9), (LOSS, "loss", "v", 0.75)):
            places = self.places(kind)
            fixed = [point for slot, point in places if slot not in shifts]
            self._marks(f"fixed {name}" if shifts else name, fixed, marker, PAPER, INK, 0.8 * scale)
            if trained := [(*point, shifts[slot]) for slot, point in places if slot in shifts]:
                x, y, values = zip(*trained)
                style = {"marker": marker, "edgecolors": INK, "linewidths": 0.4 * self.stroke}
                style |= {"cmap": "viridis", "vmin": 0, "vmax": max(counts[-1], 2), "zorder": 5}
                area = (scale * self.size) ** 2
                coloured = self.ax.scatter(x, y, area, values, gid=f"trainable {name}", **style)
                self._explain(f"trainable {name}", marker=marker, mfc="#21918c", mec=INK, ls="")
        if coloured is not None:
            bar = self.ax.figure.colorbar(coloured, ax=self.ax, pad=0.015, shrink=0.85, aspect=22)
            bar.set_label("shifts")
            spaced = matplotlib("ticker").MaxNLocator(6, integer=True)
            bar.set_ticks(counts if len(counts) < 10 else spaced)

    def sources(self) -> None:
        """A disc for each source. Those of one superposition are tied together."""
        points, joint = dict(self.places(SOURCE)), set[int]()
        for members, _ in self.circuit.superpositions:
            joint.update(members)
            self._lines("superposition", [[points[k] for k in members]], PURPLE, 1.2, 1.5)
        kinds: dict[tuple[str, str], list[Point]] = {}
        for k, source in enumerate(self.circuit.sources):
            kind, text = ("photons", RED), str(source.photons)
            if k in joint:
                kind, text = ("superposed photons", PURPLE), r"$\psi$"
            elif not source.ideal:
                kind = ("imperfect photons", "#c77c72")
            kinds.setdefault(kind, []).append(points[k])
            self._text(points[k], text, PAPER, 0.68, weight="bold")
        for (name, colour), found in kinds.items():
            self._marks(name, found, "o", colour, colour, 1)

    def detectors(self, measurements: Sequence[Measurement]) -> None:
        """Heralds with their readings, and the end of each wire that is read."""
        circuit, end, row = self.circuit, self.layout.end, self.layout.row
        kinds: dict[tuple[str, str, str], list[Point]] = {}
        for slot, point in self.places(HERALD):
            herald = circuit.heralds[slot]
            click = herald.mode in circuit.unresolved
            kind = (
                (circuit.detectors[herald.mode].name.replace("detector", "herald"), PAPER, BLUE)
                if click
                else ("herald", BLUE, BLUE)
            )
            kinds.setdefault(kind, []).append(point)
            self._text(point, herald.label, BLUE if click else PAPER, 0.68, weight="bold")
        coherent = {
            mode
            for measurement in measurements
            if not measurement.diagonal
            for mode in measurement.modes
        }
        counted = {mode for measurement in measurements for mode in measurement.modes} - coherent
        counted.update(circuit.post_selected)
        for mode in circuit.output_modes:
            if mode in circuit.unresolved:
                kinds.setdefault((circuit.detectors[mode].name, PAPER, INK), []).append(
                    (end, row[mode])
                )
            elif mode in counted:
                kinds.setdefault(("photon counter", INK, INK), []).append((end, row[mode]))
        for (name, face, edge), points in kinds.items():
            self._marks(name, points, _DETECTOR, face, edge, 1)
        states = [(end, row[mode]) for mode in sorted(coherent - counted)]
        self._marks("output state", states, ">", FAINT, INK, 0.7)

    def selections(self) -> None:
        """A bracket, with its total, on the wires of each post-selection."""
        for k, selection in enumerate(self.circuit.post_selections):
            x, rows = (
                self.layout.end + 1.2 + 1.4 * k,
                [self.layout.row[mode] for mode in selection.modes],
            )
            teeth = [[(x - 0.35, y), (x, y)] for y in rows]
            self._lines("post-selection", [[(x, min(rows)), (x, max(rows))], *teeth], BLUE, 1, 2)
            middle = (x + 0.5, (min(rows) + max(rows)) / 2)
            self._text(middle, selection.label, BLUE, 0.7, rotation=90, rotation_mode="anchor")
            self._explain("post-selection", color=BLUE)

    def cones(self, slot: int) -> None:
        """Light up the guides before and after one parameter, and ring it."""
        for name, colour in (("past cone", "#ffd98e"), ("future cone", "#a9dcf7")):
            guides = self.layout.cone(slot, future=name == "future cone")
            self._lines(name, [g.points for g in guides], colour, 0.62 * self.size / self.stroke, 1)
            self._explain(name, color=colour, lw=6)
        points = [point for s, point in self.places(PHASE) + self.places(LOSS) if s == slot]
        style = {"facecolors": "none", "edgecolors": ORANGE, "linewidths": 1.3 * self.stroke}
        self.ax.scatter(*zip(*points), (1.5 * self.size) ** 2, gid="chosen", zorder=7, **style)

    def frame(self) -> None:
        """Name the wires, and explain the symbols that were used."""
        ax, wires = self.ax, self.layout.wires
        right = self.layout.end + 0.8 + 1.4 * len(self.circuit.post_selections)
        ax.set(xlim=(-0.8, right), ylim=(len(wires) - 0.35, -0.65), xticks=[])
        ax.set_yticks(range(len(wires)), map(str, wires), size=min(10, 1.1 * self.size))
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)
        if self.key:
            fit = max(int(ax.bbox.width / ax.figure.dpi / 1.3), 1)
            style = {"frameon": False, "fontsize": 8.5, "columnspacing": 1.2, "handlelength": 1.2}
            place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 0}
            ax.legend(handles=list(self.key.values()), ncols=fit, **place, **style)
