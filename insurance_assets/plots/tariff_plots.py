"""A tariff's one-way tables as curves, its two-way tables as heat maps, and its territory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from insurance_assets.plots.style import ACCENT, FONT_SIZE, INK, PALE, figure, legend, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TICKS = 12  # labels that fit along a panel
_COLOURS = "RdBu_r"  # diverging, and safe for the commonest colour blindness
_OUTLINED = 10  # points²: a smaller dot would be all outline
_BARS = 0.3  # of a panel's height, so that the exposure stays under the curve


@dataclass(frozen=True)
class Curve:
    """A factor's relativity and exposure by level, and the observed one-way at some positions."""

    name: str
    labels: Sequence[str]
    relativity: np.ndarray
    exposure: np.ndarray
    positions: np.ndarray
    observed: np.ndarray
    ordered: bool


@dataclass(frozen=True)
class Grid:
    """A two-way table, with the falls in deviance that it brings."""

    factors: tuple[str, str]
    rows: Sequence[str]
    columns: Sequence[str]
    relativity: np.ndarray
    cv_gain: float
    holdout_gain: float | None


def curves(factors: Sequence[Curve], *, title: str) -> "Figure":
    """Each one-way table over what was observed, and the exposure."""
    drawn, axes = _panels(len(factors), 3, title, height=2.7, left=0.6)
    for ax, curve in zip(axes, factors, strict=True):
        size = len(curve.labels)
        places, edges = np.arange(size), np.arange(size + 1) - 0.5
        heights = _BARS * curve.exposure / (curve.exposure.max() or 1)
        floor = ax.get_xaxis_transform()
        ax.fill_between(
            edges, [*heights, 0], step="post", transform=floor, color=PALE, lw=0, label="exposure"
        )
        if curve.ordered:
            ax.stairs(curve.relativity, edges, baseline=None, color=INK, lw=1.5, label="tariff")
        else:
            ax.hlines(curve.relativity, places - 0.35, places + 0.35, INK, lw=1.5, label="tariff")
        ax.plot(
            curve.positions,
            curve.observed,
            "s",
            ms=4,
            color=ACCENT,
            mfc="none",
            label="observed one-way",
        )
        top = max(curve.relativity.max(), min(curve.observed.max(), 3 * curve.relativity.max()))
        ax.set(xlim=edges[[0, -1]], ylim=(0, 1.1 * top))
        ax.set_title(plain(curve.name), fontsize=FONT_SIZE + 1, loc="left")
        _label(ax.xaxis, curve.labels, rotation=45, ha="right")
    legend(drawn)
    return drawn


def heat_maps(grids: Sequence[Grid], *, title: str) -> "Figure":
    """Each found table, with its gain in cross-validation and on the hold-out."""
    drawn, axes = _panels(len(grids), 2, title, height=3.5, left=1.2)
    for ax, grid in zip(axes, grids, strict=True):
        shades = _shades(grid.relativity)
        _key(ax, ax.imshow(grid.relativity, aspect="auto", origin="lower", **shades))
        held = "" if grid.holdout_gain is None else f", {grid.holdout_gain:,.1f} on the hold-out"
        gains = f"Deviance gain: {grid.cv_gain:,.1f} in cross-validation{held}"
        ax.set_title(gains, fontsize=FONT_SIZE, loc="left", pad=10)
        ax.set(ylabel=plain(grid.factors[0]), xlabel=plain(grid.factors[1]))
        _label(ax.yaxis, grid.rows)
        _label(ax.xaxis, grid.columns, rotation=45, ha="right")
    return drawn


def maps(sites: pl.DataFrame, *, title: str) -> "Figure":
    """Each level at its site. `sites` has `table`, `x`, `y` and `relativity`."""
    factors = sites.partition_by("table", maintain_order=True)
    drawn, axes = _panels(len(factors), 2, title, height=5.0, left=0.7)
    for ax, own in zip(axes, factors, strict=True):
        x, y, relativity = own["x", "y", "relativity"].to_numpy().T
        area = np.clip(25_000 / own.height, 3, 80)  # points², so that the dots about fill the panel
        outline = {"edgecolors": INK, "lw": 0.2 * (area > _OUTLINED)}
        _key(ax, ax.scatter(x, y, area, relativity, **outline, **_shades(relativity)))
        ax.set_title(plain(own["table"][0]), fontsize=FONT_SIZE + 1, loc="left")
    return drawn


def _panels(
    count: int, across: int, title: str, *, height: float, left: float
) -> tuple["Figure", np.ndarray]:
    columns = min(count, across)
    rows = math.ceil(count / columns)
    size = max(7.0, 10.5 * columns / across), 0.6 + height * rows
    drawn, axes = figure(rows, columns, title=title, size=size, left=left, bottom=0.85, top=0.8)
    for spare in axes[count:]:
        spare.remove()
    return drawn, axes[:count]


def _label(axis: Any, labels: Sequence[str], **style: Any) -> None:
    shown = range(0, len(labels), math.ceil(len(labels) / _TICKS))
    axis.set_ticks(list(shown), [plain(labels[k], 12) for k in shown], **style)


def _shades(relativity: np.ndarray) -> dict[str, Any]:
    """A log scale with 1 at its middle."""
    from matplotlib.colors import LogNorm

    reach = max(relativity.max(), 1 / relativity.min(), 1.05)
    return {"cmap": _COLOURS, "norm": LogNorm(1 / reach, reach)}


def _key(ax: Any, shaded: Any) -> None:
    bar = ax.figure.colorbar(shaded, ax=ax, pad=0.02)
    ticks = np.geomspace(shaded.norm.vmin, shaded.norm.vmax, 5)
    bar.set_ticks(ticks, labels=[f"{tick:.2f}" for tick in ticks], fontsize=FONT_SIZE)
    bar.minorticks_off()
