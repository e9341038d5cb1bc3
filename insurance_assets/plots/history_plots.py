"""Development patterns and trends, a row of panels for each peril."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from insurance_assets.plots.style import FONT_SIZE, INK, PALE, figure, legend, plain, series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEASURES = {
    "count": ("Share reported", "Months since the loss"),
    "amount": ("Share of a claim's cost booked", "Months since its report"),
}


def development_curves(table: pl.DataFrame) -> "Figure":
    """Plot `share` by `age` for each `peril` and `measure`, with its error and `share_by_cost`."""
    panels = table.partition_by("peril", "measure", maintain_order=True)
    drawn, axes = figure(len(panels) // 2, 2, title="Development to ultimate", top=0.85)
    for ax, rows in zip(axes, panels, strict=True):
        age, share, spread = rows["age"], rows["share"], 1.96 * rows["std_error"]
        ax.fill_between(age, share - spread, share + spread, color=PALE, lw=0, label="95% interval")
        ax.plot(age, share, color=INK, label="share")
        if rows["share_by_cost"].is_not_null().any():
            style = series(1) | {"marker": ""}
            ax.plot(age, rows["share_by_cost"], **style, label="weighted by cost")
        up, along = _MEASURES[rows["measure"][0]]
        ax.set(
            xlabel=along, ylabel=up, ylim=(0, 1.05 * np.max((share + spread).to_numpy(), initial=1))
        )
        ax.set_title(plain(rows["peril"][0] or ""), fontsize=FONT_SIZE + 1, loc="left")
    legend(drawn)
    return drawn


def trend_lines(periods: pl.DataFrame) -> "Figure":
    """Plot `observed`, `std_error` and `fitted` by `period`, for each `peril` and `response`."""
    panels, across = (
        periods.partition_by("peril", "response", maintain_order=True),
        periods["response"].n_unique(),
    )
    title = "Trend, net of mix and season"
    drawn, axes = figure(-(-len(panels) // across), across, title=title, top=0.85)
    for ax, rows in zip(axes, panels, strict=False):
        year = rows["period"].dt.year() + rows["period"].dt.quarter() / 4 - 1 / 8
        spread = 1.96 * rows["std_error"]
        ends = (rows["observed"] - spread).clip(0), rows["observed"] + spread
        ax.vlines(year, *ends, color=PALE, lw=2, label="95% interval")
        ax.plot(year, rows["observed"], **series(0) | {"linestyle": ""}, label="observed")
        ax.plot(year, rows["fitted"], **series(1) | {"marker": ""}, label="trend")
        ax.ticklabel_format(useOffset=False)
        ax.set(xlabel="Quarter of loss", ylabel="Against the date priced for")
        name = " ".join(filter(None, rows["peril", "response"].row(0))).replace("_", " ")
        ax.set_title(plain(name), fontsize=FONT_SIZE + 1, loc="left")
    legend(drawn)
    return drawn
