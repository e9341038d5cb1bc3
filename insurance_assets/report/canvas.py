"""Drawing a small plot as SVG. Its colours and strokes are the pack's style sheet's."""

import math
from collections.abc import Iterable

import numpy as np
from markupsafe import Markup, escape

from insurance_assets.plots.scales import band_start
from insurance_assets.report.wording import shortened

PAGE_WIDTH = 690  # pixels between the margins of A4
LEFT, RIGHT, TOP = 32, 8, 18  # room for the ticks' labels and the title
CHARACTER, LINE = 5.4, 9.0  # the room that a label takes


class Canvas:
    """A titled plot of a given height, for values from `low` to `high`."""

    def __init__(self, title: str, width: int, height: int, low: float, high: float) -> None:
        self.title, self.width, self.height, self.low, self.high = title, width, height, low, high
        self.parts: list[str] = []
        self.text("title", LEFT, 10, title)

    def y(self, values: np.ndarray) -> np.ndarray:
        depth = (self.high - np.clip(values, self.low, self.high)) / (self.high - self.low)
        return TOP + self.height * depth

    def rule(self, style: str, value: float, label: str) -> None:
        y = self.y(np.array([value]))
        self.path(style, f"M{LEFT} {{}}H{self.width - RIGHT}", y)
        self.text("end", LEFT - 3, y[0] + 3, label)

    def band(self, x: np.ndarray, top: np.ndarray, bottom: np.ndarray) -> None:
        self.path("band", "L{} {}", np.append(x, x[::-1]), np.append(top, bottom[::-1]))

    def line(self, style: str, x: np.ndarray, y: np.ndarray) -> None:
        """Join the points, with a break wherever one is unknown."""
        for piece in np.ma.clump_unmasked(np.ma.masked_invalid(y)) if len(y) else ():
            self.path(style, "L{} {}", x[piece], y[piece])

    def path(self, style: str, stroke: str, *coordinates: np.ndarray, width: float = 0) -> None:
        """Repeat a stroke at every position whose coordinates are all known."""
        points = np.column_stack(coordinates)
        known = points[~np.isnan(points).any(axis=1)].round(1).tolist()
        if known:
            strokes = "".join(stroke.format(*point) for point in known)
            thick = f' stroke-width="{width:.1f}"' if width else ""
            self.parts.append(f'<path class="{style}"{thick} d="M{strokes[1:]}"/>')

    def text(self, style: str, x: float, y: float, words: str, turn: int = 0) -> None:
        at = f'transform="translate({x:.1f} {y:.1f}) rotate({turn})"'
        self.parts.append(f'<text class="{style}" {at}>{escape(words)}</text>')

    def step(self, levels: int) -> float:
        return (self.width - LEFT - RIGHT) / levels

    def places(self, levels: int) -> np.ndarray:
        return LEFT + (np.arange(levels) + 0.5) * self.step(levels)

    def bars(self, volume: np.ndarray, foot: float, tallest: float, style: str = "bars") -> None:
        bar, heights = min(0.8 * self.step(len(volume)), 26), tallest * volume / (volume.max() or 1)
        stroke = f"M{{0}} {foot}v-{{1}}h{bar:.1f}v{{1}}z"
        self.path(style, stroke, self.places(len(volume)) - bar / 2, heights)

    def name_levels(self, levels: Iterable[str], foot: float, *, curve: bool) -> float:
        """Name as many levels as there is room for, and give the height down to their end."""
        names = [shortened(band_start(level) if curve else level, 18) for level in levels]
        room, step = max(map(len, names)) * CHARACTER + 4, self.step(len(names))
        flat = room <= step or (curve and room <= 50)
        every = math.ceil((room if flat else LINE) * (1.5 if curve else 1) / step)
        for at, name in list(zip(self.places(len(names)), names, strict=True))[::every]:
            if flat:
                inside = min(at, self.width - len(name) * CHARACTER / 2)
                self.text("middle", inside, foot + 10, name)
            else:
                self.text("end", at + 3, foot + 3, name, turn=-90)
        return foot + (14 if flat else room + 6)

    def svg(self, height: float) -> Markup:
        return Markup(
            f'<svg viewBox="0 0 {self.width} {height:.0f}" width="{self.width}" role="img" '
            f'aria-label="{escape(self.title)}">{"".join(self.parts)}</svg>'
        )
