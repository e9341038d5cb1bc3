"""The forest plot: an estimate and its interval for each level of each factor."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from insurance_assets.plots.scales import limits, segments, ticks
from insurance_assets.plots.style import GREY, GRID, INK, figure, legend, plain, series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LINE_INCHES = 0.165
LINES_IN_A_COLUMN = 48
MOST_LABELS = 240
CONDENSED_LINES = 10
LABEL_LENGTH = 30
_REMARKS = {"not_estimable": "not estimable", "aliased": "aliased"}


@dataclass(frozen=True)
class _Layout:
    """Where each row of the table goes: in which column, and on which line of it."""

    column: np.ndarray
    line: np.ndarray
    labelled: np.ndarray
    headings: list[tuple[int, int, str]]

    @property
    def columns(self) -> int:
        return int(self.column.max(initial=0)) + 1


def forest(
    table: pl.DataFrame,
    *,
    title: str,
    estimate: str = "relativity",
    compare: Mapping[str, str] | None = None,
    ratio: bool = True,
    axis_label: str | None = None,
) -> "Figure":
    """Plot each level's estimate with its interval.

    A factor with too many levels to label is drawn condensed, in order of its estimates.

    Parameters
    ----------
    table
        Has `factor`, `level`, the estimate, `lower`, `upper` and, optionally, `status`.
    title, axis_label
        The figure's text.
    estimate
        The column of estimates.
    compare
        Maps a legend label to another column of estimates.
    ratio
        Whether the axis is a log one around 1, rather than a linear one around 0.
    """
    from insurance_assets.plots.labels import label_columns, label_rows

    compare = compare or {}

    def on_axis(name: str) -> np.ndarray:
        values = table[name].cast(pl.Float64)
        return (values.log() if ratio else values).to_numpy()

    centre, lower, upper = on_axis(estimate), on_axis("lower"), on_axis("upper")
    others = {label: on_axis(name) for label, name in compare.items()}
    low, high = limits(
        np.concatenate([centre, *others.values()]), [lower, upper], least=0.1 if ratio else 0.0
    )
    # A one-sided interval runs to the edge.
    lower = np.where(np.isnan(lower) & ~np.isnan(upper), low, lower).clip(low, high)
    upper = np.where(np.isnan(upper) & ~np.isnan(lower), high, upper).clip(low, high)

    layout = _lay_out(table["factor"].cast(pl.String).to_numpy(), centre)
    labels = np.array([plain(level, LABEL_LENGTH) for level in table["level"]], dtype=object)
    status = table.get_column("status", default=pl.Series([""] * table.height)).to_numpy()
    lines = max(math.ceil(layout.line.max(initial=0)) + 1, 4)
    left = 0.45 + 0.068 * max(map(len, labels[layout.labelled]), default=0)
    drawn, axes = figure(
        1,
        layout.columns,
        title=title,
        size=(max(7.0, layout.columns * (left + 3.3)), 1.2 + lines * LINE_INCHES),
        left=left,
        top=0.65,
        ticks=False,
    )
    scale = ticks(low, high, ratio=ratio)
    for column, ax in enumerate(axes):
        here = layout.column == column
        ax.set(xlim=(low, high), ylim=(lines - 0.3, -0.7))
        ax.set_xlabel(axis_label or ("Relativity" if ratio else "Estimate"), labelpad=17)
        ax.spines["left"].set_visible(False)
        ax.vlines([*scale, 0], -1, lines, [*[GRID] * len(scale), GREY], linewidth=0.8, zorder=1)
        label_columns(ax, list(scale), scale.values())
        for rows, size in ((here & layout.labelled, 1.0), (here & ~layout.labelled, 0.3)):
            if not rows.any():
                continue
            y = layout.line[rows]
            ax.plot(segments(lower[rows], upper[rows]), segments(y, y), color=INK, lw=size**2)
            marks = {"estimate, with its interval": centre, **others}
            for index, (label, values) in enumerate(marks.items()):
                style = series(index) | {"linestyle": "none", "markersize": 4 * size}
                ax.plot(values[rows], y, label=label if size == 1 else None, **style)
        rows = here & layout.labelled
        label_rows(ax, layout.line[rows], labels[rows])
        rows &= np.isin(status, list(_REMARKS))
        label_rows(ax, layout.line[rows], (_REMARKS[s] for s in status[rows]), x=1, colour=GREY)
        margin = (left - 0.15) / (ax.get_position().width * drawn.get_figwidth())
        names = {line: name for at, line, name in layout.headings if at == column}
        label_rows(ax, list(names), names.values(), x=-margin, side="right", colour=INK, bold=True)
    legend(drawn)
    return drawn


def _lay_out(factors: np.ndarray, estimates: np.ndarray) -> _Layout:
    blocks = {name: np.flatnonzero(factors == name) for name in dict.fromkeys(factors)}
    condensed: set[str] = set()
    for name in sorted(blocks, key=lambda name: -len(blocks[name])):
        labels = sum(len(rows) for other, rows in blocks.items() if other not in condensed)
        if labels > MOST_LABELS and len(blocks[name]) > CONDENSED_LINES:
            condensed.add(name)
    total = sum(1 + (CONDENSED_LINES if n in condensed else len(r)) for n, r in blocks.items())
    columns = int(np.clip(math.ceil(total / LINES_IN_A_COLUMN), 1, 3))
    depth = math.ceil(total / columns) + 1

    column, line = np.zeros(len(factors), dtype=int), np.zeros(len(factors))
    labelled = np.ones(len(factors), dtype=bool)
    headings = []
    at_column = at_line = 0
    for name, rows in blocks.items():
        if at_line >= depth - 2 and at_column < columns - 1:
            at_column, at_line = at_column + 1, 0
        if name in condensed:
            headings.append(
                (at_column, at_line, f"{plain(name, 24)}: {len(rows):,} levels, sorted")
            )
            rows = rows[np.argsort(estimates[rows], kind="stable")]
            column[rows], labelled[rows] = at_column, False
            line[rows] = at_line + np.linspace(1, CONDENSED_LINES, len(rows))
            at_line += 1 + CONDENSED_LINES
            continue
        headings.append((at_column, at_line, plain(name)))
        at_line += 1
        for row in rows:
            if at_line >= depth and at_column < columns - 1:
                at_column, at_line = at_column + 1, 1
                headings.append((at_column, 0, f"{plain(name, 30)}, continued"))
            column[row], line[row] = at_column, at_line
            at_line += 1
    return _Layout(column, line, labelled, headings)
