"""Shapes: a panel for each factor, with its intervals, and exposure as bars along the foot."""

import math
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from insurance_assets.plots.scales import band_start, curve_limits, limits, segments, ticks, within
from insurance_assets.plots.style import GREY, GRID, INK, PALE, figure, legend, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MISSING = "(missing)"
SLANTED_LABELS, UPRIGHT_LABELS = 12, 24
BAR_SHARE = 0.18


def shapes(table: pl.DataFrame, *, title: str, ratio: bool = True) -> "Figure":
    """Plot each factor's effect, with its interval, over its exposure.

    Parameters
    ----------
    table
        Has `factor`, `level`, `effect`, `lower`, `upper` and `exposure`. `kind` and a
        simultaneous band (`band_lower`, `band_upper`) are used if they are there.
    title
        The figure's title.
    ratio
        Whether effects are on the log scale, so that the axis is labelled with relativities.
    """
    panels = table.partition_by("factor", maintain_order=True)
    columns = int(np.clip(math.ceil(math.sqrt(len(panels))), 1, 3))
    rows = max(math.ceil(len(panels) / columns), 1)
    drawn, axes = figure(
        rows,
        columns,
        title=title,
        size=(max(7.0, 3.8 * columns), 0.6 + (2.7 if rows > 1 else 3.4) * rows),
        left=0.7,
        bottom=0.75,
        top=0.85,
        ticks=False,
    )
    for ax, panel in zip(axes, panels, strict=False):
        _panel(ax, panel, ratio)
    for ax in axes[::columns]:
        ax.set_ylabel("Relativity" if ratio else "Effect", labelpad=30)
    for ax in axes[len(panels) :]:
        ax.remove()
    legend(drawn)
    return drawn


def _panel(ax: "Axes", panel: pl.DataFrame, ratio: bool) -> None:
    from insurance_assets.plots.labels import label_rows

    effect, lower, upper, exposure = (
        panel[name].cast(pl.Float64).to_numpy() for name in ("effect", "lower", "upper", "exposure")
    )
    levels = panel["level"].cast(pl.String).to_numpy()
    x = np.arange(panel.height, dtype=float)
    ordered = "kind" not in panel.columns or panel["kind"][0] != "categorical"
    curve = (levels != MISSING) & (ordered and panel.height > 2)
    scale = 1.0 if (~curve).sum() <= 60 else 0.4

    least = 0.1 if ratio else 0.0
    low, high = (
        curve_limits(effect, lower, upper, least)
        if curve.any()
        else limits(effect, [lower, upper], least)
    )
    foot = low - (high - low) * BAR_SHARE
    ax.set(xlim=(-0.6, panel.height - 0.4), ylim=(foot, high))
    effect, lower, upper = within(effect, low, high), lower.clip(low), upper.clip(low)
    bars = foot + (low - foot) * exposure / (exposure.max() or 1.0)
    sides, floor = (x[:, None] + [-0.4, -0.4, 0.4, 0.4]).ravel(), np.full_like(x, foot)
    outline = np.column_stack([floor, bars, bars, floor]).ravel()
    ax.fill_between(sides, foot, outline, color="#aab3bd", linewidth=0, label="exposure")
    marks = ticks(low, high, ratio=ratio, most=5)
    ax.hlines([*marks, 0], -1, panel.height, [*[GRID] * len(marks), GREY], lw=0.6, zorder=0)
    if curve.any():
        ax.fill_between(x[curve], lower[curve], upper[curve], color=PALE, lw=0, label="interval")
        ax.plot(x[curve], effect[curve], color=INK, linewidth=1.4, label="estimate")
    if not curve.all():
        at = x[~curve]
        ax.plot(segments(at, at), segments(lower[~curve], upper[~curve]), color=INK, lw=scale)
        ax.plot(at, effect[~curve], "o", color=INK, markersize=3.5 * scale)
    for name in ("band_lower", "band_upper") if curve.any() and "band_lower" in panel else ():
        band = within(panel[name].cast(pl.Float64).to_numpy()[curve], low, high)
        ax.plot(x[curve], band, "--", color=GREY, linewidth=0.7, label="simultaneous band")

    name, above = plain(panel["factor"][0], 34), high + 0.07 * (high - foot)
    label_rows(ax, [above], [name], side="right", colour=INK, bold=True)
    label_rows(ax, list(marks), marks.values())
    if curve.any():
        _label_levels(ax, [band_start(level) for level in levels], most=6)
    else:
        _label_levels(ax, list(levels), most=UPRIGHT_LABELS)


def _label_levels(ax: "Axes", levels: list[str], most: int) -> None:
    """Label evenly spaced levels, and slant long labels."""
    from insurance_assets.plots.labels import label_columns

    step = 1 if len(levels) <= SLANTED_LABELS else math.ceil(len(levels) / most)
    shown = np.arange(0, len(levels), step)
    labels = [plain(levels[place], 13) for place in shown]
    if (max(map(len, labels)) + 1) * len(labels) <= 42:
        label_columns(ax, shown, labels)
    elif len(labels) <= SLANTED_LABELS:
        label_columns(ax, shown, labels, "slanted")
    else:
        label_columns(ax, shown, [plain(levels[place], 11) for place in shown], "upright")
