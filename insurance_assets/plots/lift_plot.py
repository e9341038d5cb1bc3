"""Lift and double lift on the hold-out."""

from typing import TYPE_CHECKING

import polars as pl

from insurance_assets.plots.style import figure, legend, series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ACROSS = 3  # panels that stay legible on a page


def lift_plot(name: str, lift: pl.DataFrame, double_lift: pl.DataFrame) -> "Figure":
    rivals = double_lift.partition_by("against", maintain_order=True)
    panels = 1 + len(rivals)
    across = 2 if panels == 4 else min(panels, _ACROSS)
    down = -(-panels // across)
    drawn, axes = figure(
        down, across, title=f"Lift and double lift: {name}", size=(9.0, 0.3 + 2.6 * down), top=0.65
    )
    axes[0].plot(lift["band"], lift["actual"], label="actual", **series(0))
    axes[0].plot(lift["band"], lift["expected"], label="tariff", **series(1))
    axes[0].set(xlabel="Tenths, by the tariff", ylabel=name.capitalize())
    for ax, bands in zip(axes[1:], rivals, strict=False):
        ax.plot(bands["band"], bands["actual"], **series(0))
        ax.plot(bands["band"], bands["tariff"], **series(1))
        ax.plot(bands["band"], bands["rival"], label="the rival", **series(2))
        ax.set_xlabel(f"Tenths, by tariff ÷ {bands['against'][0]}")
    for index, ax in enumerate(axes):
        ax.set_xticks([1, 4, 7, 10])
        ax.set_visible(index < panels)
    legend(drawn)
    return drawn
