"""The pack's small charts, as inline SVG: sharp in print, and a millisecond each to make."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from markupsafe import Markup

from insurance_assets.plots.scales import curve_limits, limits, ticks, within
from insurance_assets.prepare.levels import MISSING
from insurance_assets.report.canvas import LEFT, PAGE_WIDTH, RIGHT, TOP, Canvas

BARS = 14  # the height of a strip of bars, in pixels
SHADES = 3  # colours on each side of a relativity of 1, as the style sheet has them
THIN = 0.2  # a level with less than this share of the mean volume does not set the scale
_MARKS = {"first": "M{} {}h0", "second": "M{} {}m-2 -2h4v4h-4z", "third": "M{} {}m0 -3l3 5h-6z"}
_MOST_MARKS = 30  # more would hide the line

Row = Mapping[str, Any]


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
    canvas = Canvas(title, width, 78, low, high)
    for tick, words in ticks(low, high, ratio=True, most=5).items():
        canvas.rule("grid" if tick else "one", tick, words)

    x, step = canvas.places(table.height), canvas.step(table.height)
    foot = TOP + canvas.height + BARS + 2
    canvas.bars(table["volume"].fill_null(0).to_numpy(), foot, BARS)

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

    return canvas.svg(canvas.name_levels(table["level"], foot, curve=curve))


def observed_chart(rows: Sequence[Row], title: str, width: int, *, ordered: bool) -> Markup:
    """Draw each `level`'s `observed` and `fitted` rates, over bars for its `volume`.

    Levels in order are joined. `lower` and `upper` are drawn around `observed` if they are there.
    """
    volume, observed, fitted, lower, upper = (
        np.array([row.get(name) for row in rows], float)
        for name in ("volume", "observed", "fitted", "lower", "upper")
    )
    # One large claim in a thin level must not flatten the rest, so that level runs off the top.
    typical = observed[volume >= THIN * volume.sum() / len(rows)]
    reach = np.sort(upper)[: 3 * len(rows) // 4 + 1]  # likewise the widest quarter of the intervals
    canvas = Canvas(title, width, 74, 0.0, _span(np.append(typical, [*fitted, *reach, 0.0]))[1])
    for tick, words in ticks(canvas.low, canvas.high, ratio=False, most=5).items():
        canvas.rule("grid", tick, words)
    x, foot = canvas.places(len(rows)), TOP + canvas.height
    canvas.bars(volume, foot, 0.4 * canvas.height, "bars pale")
    canvas.path("whisker", "M{} {}V{}", x, canvas.y(lower), canvas.y(upper))

    names = [row["level"] for row in rows]
    joined = np.array([ordered and name != MISSING for name in names])
    half = min(0.4 * canvas.step(len(rows)), 9)
    canvas.line("tariff", x[joined], canvas.y(fitted)[joined])
    canvas.path(
        "tariff", f"M{{}} {{}}h{2 * half:.1f}", (x - half)[~joined], canvas.y(fitted)[~joined]
    )
    beyond = observed > canvas.high
    canvas.path("dot" if half > 2 else "speck", "M{} {}h0", x[~beyond], canvas.y(observed)[~beyond])
    canvas.path("beyond", f"M{{}} {TOP - 3}l3 5h-6z", x[beyond])
    return canvas.svg(canvas.name_levels(names, foot, curve=False))


def map_chart(x: np.ndarray, y: np.ndarray, relativity: np.ndarray, title: str) -> Markup:
    """Draw a point for each place, coloured by its relativity, on equal scales."""
    side, effect = PAGE_WIDTH // 2, np.log(relativity)
    canvas = Canvas(title, side, side - 90, *_span(y))
    scale = min((side - LEFT - 70) / np.ptp(_span(x)), canvas.height / (canvas.high - canvas.low))
    across, down = LEFT + (x - x.min()) * scale, TOP + 4 + (y.max() - y) * scale
    reach = float(np.quantile(abs(effect), 0.98)) or 0.01
    shades = np.rint(np.clip(effect / reach, -1, 1) * SHADES)
    size = np.clip(0.55 * canvas.height / math.sqrt(len(x)), 2, 9)
    for shade in sorted(range(-SHADES, SHADES + 1), key=abs):
        own, key = shades == shade, TOP + 12.0 * (SHADES - shade) + 6
        canvas.path(f"site shade{shade}", "M{} {}h0", across[own], down[own], width=size)
        canvas.path(f"site shade{shade}", f"M{side - 46} {{}}h0", np.array([key]), width=8)
        canvas.text("start", side - 38, key + 3, f"{math.exp(shade * reach / SHADES):.2f}")
    return canvas.svg(max(down.max() + 10, TOP + 24 * SHADES + 14))


def line_chart(
    rows: Sequence[Row],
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
    canvas = Canvas(title, width, 96, *_span(np.concatenate([*values.values()])))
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
        if len(rows) <= _MOST_MARKS:
            canvas.path(f"{style} point", _MARKS[style], x, canvas.y(values[name]))
    return canvas.svg(foot + 30)


def _span(values: np.ndarray) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if known.size else (0.0, 0.0)
    margin = max(0.05 * (high - low), 0.005 * abs(high)) or 1.0
    return low - margin, high + margin
