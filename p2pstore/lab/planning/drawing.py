"""Draws the cooperation graph: a panel for the links, and one for each higher level's cycles."""

import cmath
import math
import warnings
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch

from p2pstore.code.layout.cooperation import Cooperation
from p2pstore.lab.planning.layout import layout
from p2pstore.lab.planning.linking import graph_of
from p2pstore.lab.planning.weakness import weakest

_MAX_LABELS = 60
_WEAKEST_LABELS = 6
_LONGEST_LABEL = 20
# Okabe and Ito's colors, which color-blind readers can tell apart. The shapes differ as well.
_VERDICTS = {True: ("o", "#0072B2", "survives site loss"), False: ("s", "#D55E00", "loses data")}
_CYCLE_COLORS = ("#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#5D3A9B", "#8C6D31")
_STYLE = {
    # Names and titles are users' text, and never formulas.
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "p2pstore",
    "agg.path.chunksize": 2000,
}


def draw(cooperation: Cooperation, title: str, path: Path) -> None:
    """The suffix of `path`, .svg or .png, picks the format."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        kind = path.suffix[1:].lower()
        metadata = {"Date": None} if kind == "svg" else None
        figure = _Picture(cooperation).figure(title)
        figure.savefig(path, format=kind, dpi=120, metadata=metadata, bbox_inches="tight")


class _Picture:
    def __init__(self, cooperation: Cooperation) -> None:
        self._cooperation = cooperation
        names = list(cooperation.peers)
        place = {name: index for index, name in enumerate(names)}
        points = layout(graph_of(len(names), ((place[a], place[b]) for a, b in cooperation.links)))
        self._at: dict[str, complex] = dict(zip(names, points.tolist(), strict=True))
        self._hierarchy = {name: cooperation.hierarchy(name) for name in names}
        self._survives = {name: cooperation.survives_site_loss(name) for name in names}
        self._labelled = len(names) <= _MAX_LABELS
        self._dot = 11.0 if self._labelled else max(2.0, min(9.0, 150 / math.sqrt(len(names))))
        last = weakest(cooperation)
        self._weakest = last if 2 * len(last) <= len(names) else []
        width, height = np.ptp(points.real), np.ptp(points.imag)
        margin = (0.13 if len(names) <= 16 else 0.06) * max(width, height) or 1.0
        self._limits = {
            "xlim": (points.real.min() - margin, points.real.max() + margin),
            "ylim": (points.imag.min() - margin, points.imag.max() + margin),
        }
        self._shape = (height + 2 * margin) / (width + 2 * margin)

    def figure(self, title: str) -> Figure:
        count, levels = len(self._at), max(map(len, self._hierarchy.values())) - 1
        columns = 1 if self._shape < 0.8 and levels <= 3 else min(levels, 3 if levels != 4 else 2)
        rows = math.ceil(levels / columns)
        inches = min(11.0, 3.2 + math.sqrt(count)) / max(1.0, self._shape) ** 0.5
        wide, high = max(7.5, inches * columns), (inches * self._shape + 0.4) * rows + 1.3
        figure = Figure((wide, high))
        figure.subplots_adjust(0.01, 0.65 / high, 0.99, 1 - 1 / high, 0.02, 0.4 * rows / high)
        for level in range(1, levels + 1):
            axes = figure.add_subplot(rows, columns, level, aspect="equal", **self._limits)
            axes.set_axis_off()
            self._panel(axes, level)
        alike = len({own.k for own in self._cooperation.peers.values()}) == 1
        filled = "evenly filled" if alike else "filled in proportion to k"
        figure.suptitle(
            f"{title}\n{sum(self._survives.values()):,} of {count:,} peers survive site loss, "
            f"at {self._cooperation.overhead:.2f}× when {filled}",
            y=1 - 0.12 / high,
        )
        figure.legend(
            handles=self._legend(levels),
            loc="lower center",
            ncols=5,
            frameon=False,
            fontsize=9,
            title="Under each name: its hierarchy, d0 d1 …"
            if self._labelled or self._weakest
            else None,
            title_fontsize=9,
        )
        return figure

    def _panel(self, axes: Axes, level: int) -> None:
        links = self._cooperation.links
        thickness = max(0.15, min(1.3, 18 / math.sqrt(len(links) + 1)))
        self._lines(axes, links, "0.45" if level == 1 else "0.85", thickness)
        if level == 1:
            shown = list(self._at)
            axes.set_title(f"Level 1: {_counted(len(links), 'link')}", fontsize=11)
        else:
            shown = [name for name, own in self._hierarchy.items() if len(own) > level]
            cycles = self._cycles(axes, level, shown)
            axes.set_title(f"Level {level}: {_counted(cycles, 'cycle')}", fontsize=11)
            self._dots(axes, sorted(self._at.keys() - {*shown}), "o", "0.8", self._dot / 2)
        for verdict, (marker, color, _) in _VERDICTS.items():
            alike = [name for name in shown if self._survives[name] == verdict]
            self._dots(axes, alike, marker, color, self._dot)
        if level == 1:
            self._dots(axes, self._weakest, "o", "none", self._dot * 1.9, edge="black")
        weakest_few = self._apart(self._weakest) if level == 1 else []
        for name in self._at if self._labelled else weakest_few:
            self._label(axes, name, level)

    def _apart(self, names: Iterable[str]) -> list[str]:
        """The first few whose labels cannot cover each other."""
        left, right = self._limits["xlim"]
        chosen: list[str] = []
        for name in names:
            if all(abs(self._at[name] - self._at[other]) > (right - left) / 9 for other in chosen):
                chosen.append(name)
            if len(chosen) == _WEAKEST_LABELS:
                break
        return chosen

    def _cycles(self, axes: Axes, level: int, names: Iterable[str]) -> int:
        """An arrow from each peer to its partners at this level. Returns the number of cycles."""
        cooperation = self._cooperation
        number = {cycle: index for index, cycle in enumerate(cooperation.cycles)}
        seats = [(name, cycle) for name in names for cycle in cooperation.levels(name)[level]]
        arrows: dict[str, dict[tuple[str, str], None]] = {color: {} for color in _CYCLE_COLORS}
        for name, cycle in seats:
            color = _CYCLE_COLORS[number[cycle] % len(_CYCLE_COLORS)]
            arrows[color] |= {(name, partner): None for partner in cycle.partners(name)}
        for color, pairs in arrows.items():
            once = [(a, b) for a, b in pairs if a < b or (b, a) not in pairs]
            if not self._labelled:
                self._lines(axes, once, color, 0.6)
                continue
            for a, b in once:
                arrow = FancyArrowPatch(
                    (self._at[a].real, self._at[a].imag),
                    (self._at[b].real, self._at[b].imag),
                    arrowstyle="<|-|>" if (b, a) in pairs else "-|>",
                    connectionstyle="arc3,rad=0.15",
                    mutation_scale=11,
                    shrinkA=8,
                    shrinkB=8,
                    color=color,
                    zorder=2,
                )
                axes.add_artist(arrow)
        return len({cycle for _, cycle in seats})

    def _lines(
        self, axes: Axes, pairs: Iterable[tuple[str, str]], color: str, thickness: float
    ) -> None:
        """One line with gaps, which is far smaller and quicker than one for each pair."""
        gap = complex(math.nan, math.nan)
        ends = np.array([end for a, b in pairs for end in (self._at[a], self._at[b], gap)], complex)
        axes.plot(ends.real, ends.imag, color=color, linewidth=thickness, zorder=1)

    def _dots(
        self, axes: Axes, names: list[str], marker: str, color: str, size: float, edge: str = "none"
    ) -> None:
        points = np.array([self._at[name] for name in names], complex)
        axes.plot(points.real, points.imag, marker, mfc=color, mec=edge, ms=size, zorder=3)

    def _label(self, axes: Axes, name: str, level: int) -> None:
        """In the widest gap between the peer's links."""
        half, at = _LONGEST_LABEL // 2, self._at[name]
        text = name if len(name) <= _LONGEST_LABEL else f"{name[:half]}…{name[1 - half :]}"
        if level == 1:
            text += "\n" + " ".join(map(str, self._hierarchy[name]))
        angles = sorted(cmath.phase(self._at[n] - at) for n in self._cooperation.neighbors[name])
        gaps = pairwise([*angles, angles[0] + math.tau]) if angles else [(-math.pi, 0.0)]
        away = cmath.rect(1, sum(max(gaps, key=lambda gap: gap[1] - gap[0])) / 2)
        axes.annotate(
            text,
            (at.real, at.imag),
            (13 * away.real, 13 * away.imag),
            textcoords="offset points",
            ha=("right", "center", "left")[1 + round(away.real * 0.8)],
            va=("top", "center", "bottom")[1 + round(away.imag * 0.8)],
            multialignment="center",
            fontsize=7 if 16 < len(self._at) <= _MAX_LABELS else 9,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.8},
            zorder=4,
        )

    def _legend(self, levels: int) -> list[Artist]:
        entries: list[Artist] = [
            Line2D([], [], linestyle="", marker=marker, color=color, label=label)
            for marker, color, label in _VERDICTS.values()
        ]
        if self._weakest:
            entries.append(
                Line2D([], [], ls="", marker="o", mfc="none", mec="black", ms=11, label="weakest")
            )
        if levels > 1:
            label = "to its partners, a color for each cycle" if self._labelled else "partners"
            entries.append(Line2D([], [], color=_CYCLE_COLORS[0], label=label))
        return entries


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
