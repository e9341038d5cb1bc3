"""The pack's small charts, as inline SVG: sharp in print, and a millisecond each to make."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from markupsafe import Markup, escape

from insurance_assets.plots.scales import band_start, curve_limits, limits, ticks, within
from insurance_assets.prepare.levels import MISSING
from insurance_assets.report.wording import shortened

PAGE_WIDTH = 690
LEFT, RIGHT, TOP, BARS = 32, 8, 18, 14
CHARACTER, LINE = 4.9, 9.0  # the room that a label takes, in pixels
_MARKS = {"first": "M{} {}h0", "second": "M{} {}m-2 -2h4v4h-4z", "third": "M{} {}m0 -3l3 5h-6z"}


class _Canvas:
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

    def path(self, style: str, stroke: str, *coordinates: np.ndarray) -> None:
        """Repeat a stroke at every position whose coordinates are all known."""
        points = np.column_stack(coordinates)
        known = points[~np.isnan(points).any(axis=1)].round(1).tolist()
        if known:
            strokes = "".join(stroke.format(*point) for point in known)
            self.parts.append(f'<path class="{style}" d="M{strokes[1:]}"/>')

    def text(self, style: str, x: float, y: float, words: str, turn: int = 0) -> None:
        at = f'transform="translate({x:.1f} {y:.1f}) rotate({turn})"'
        self.parts.append(f'<text class="{style}" {at}>{escape(words)}</text>')

    def svg(self, height: float) -> Markup:
        return Markup(
            f'<svg viewBox="0 0 {self.width} {height:.0f}" width="{self.width}" role="img" '
            f'aria-label="{escape(self.title)}">{"".join(self.parts)}</svg>'
        )


def level_chart(table: pl.DataFrame, title: str, width: int, *, curve: bool = False) -> Markup:
    """Draw `level`, `volume` and the ratios `estimate`, `lower` and `upper`, on a log scale.

    `tariff` and `uncorrected` are marked if they are there. A curve joins its estimates.
    """
    logs = {
        name: np.log(table[name].to_numpy().clip(1e-300))
        for name in ("estimate", "lower", "upper", "tariff", "uncorrected")
        if name in table.columns
    }
    lower, upper = logs.pop("lower"), logs.pop("upper")
    low, high = (
        curve_limits(logs["estimate"], lower, upper, least=0.2)
        if curve
        else limits(np.concatenate([*logs.values()]), [lower, upper], least=0.2)
    )
    canvas = _Canvas(title, width, 78, low, high)
    for tick, words in ticks(low, high, ratio=True, most=5).items():
        canvas.rule("grid" if tick else "one", tick, words)

    step, foot = (width - LEFT - RIGHT) / table.height, TOP + canvas.height + BARS + 2
    x = LEFT + (np.arange(table.height) + 0.5) * step
    volume, bar = table["volume"].fill_null(0).to_numpy(), min(0.8 * step, 26)
    heights = BARS * volume / (volume.max() or 1)
    canvas.path("bars", f"M{{0}} {foot}v-{{1}}h{bar:.1f}v{{1}}z", x - bar / 2, heights)

    bottom = canvas.y(np.where(np.isnan(lower) & ~np.isnan(upper), low, lower))
    top, middle = canvas.y(upper), canvas.y(within(logs["estimate"], low, high))
    joined = (table["level"] != MISSING).to_numpy() & curve
    canvas.band(x[joined], top[joined], bottom[joined])
    canvas.line("curve", x[joined], middle[joined])
    if "tariff" in logs:
        half = min(0.45 * step, 7)
        canvas.path("tariff", f"M{{}} {{}}h{2 * half:.1f}", x - half, canvas.y(logs["tariff"]))
    canvas.path("whisker", "M{} {}V{}", x[~joined], bottom[~joined], top[~joined])
    canvas.path("dot" if step > 4 else "speck", "M{} {}h0", x[~joined], middle[~joined])
    if "uncorrected" in logs and step > 4:
        beside = x + min(0.3 * step, 6)
        canvas.path("cross", "M{} {}m-2 -2l4 4m0 -4l-4 4", beside, canvas.y(logs["uncorrected"]))

    names = [shortened(band_start(level) if curve else level, 16) for level in table["level"]]
    room = max(map(len, names)) * CHARACTER + 4
    flat = room <= step or (curve and room <= 50)
    every = math.ceil((room if flat else LINE) * (1.5 if curve else 1) / step)
    for at, name in list(zip(x, names, strict=True))[::every]:
        if flat:
            canvas.text("middle", at, foot + 10, name)
        else:
            canvas.text("end", at + 3, foot + 3, name, turn=-90)
    return canvas.svg(foot + (14 if flat else room + 6))


def line_chart(
    rows: Sequence[Mapping[str, Any]],
    across: str,
    series: Mapping[str, str],
    *,
    title: str,
    label: str,
    width: int = PAGE_WIDTH // 3,
    band: Sequence[str] = (),
    mark: float | None = None,
) -> Markup:
    """Draw columns against the column `across`, each as the "first", "second" or "third" series.

    `band` names the two columns to shade between, and `mark` is a place across to rule off.
    """
    values = {n: np.array([row[n] for row in rows], float) for n in (*series, *band)}
    along = np.append([row[across] for row in rows], [] if mark is None else [mark])
    canvas = _Canvas(title, width, 96, *_span(np.concatenate([*values.values()])))
    for tick, words in ticks(canvas.low, canvas.high, ratio=False).items():
        canvas.rule("grid", tick, words)

    ends, foot = _span(along), TOP + canvas.height
    x = np.interp(along, ends, (LEFT, width - RIGHT))
    for tick, words in ticks(*ends, ratio=False).items():
        at = np.interp(tick, ends, (LEFT, width - RIGHT))
        canvas.text("middle", float(at), foot + 11, words)
    canvas.text("middle", (LEFT + width - RIGHT) / 2, foot + 23, label)
    canvas.path("one", f"M{LEFT} {{}}H{width - RIGHT}", np.array([foot]))

    x, marked = x[: len(rows)], x[len(rows) :]
    if band:
        canvas.band(x, *(canvas.y(values[name]) for name in band))
    canvas.path("second line", f"M{{}} {TOP}V{foot}", marked)
    for name, style in series.items():
        canvas.line(f"{style} line", x, canvas.y(values[name]))
        canvas.path(f"{style} point", _MARKS[style], x, canvas.y(values[name]))
    return canvas.svg(foot + 30)


def _span(values: np.ndarray) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if known.size else (0.0, 0.0)
    margin = max(0.05 * (high - low), 0.005 * abs(high)) or 1.0
    return low - margin, high + margin
