"""The figures of a tariff that was searched for, or that the book has a hand in."""

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from insurance_assets.modelling.search import codes_of
from insurance_assets.modelling.tariff import FittedTariff
from insurance_assets.plots import tariff_plots
from insurance_assets.stats.arrays import sum_by
from insurance_assets.stats.design.terms import Factor, paired

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def figures(tariff: FittedTariff, details: dict[str, pl.DataFrame]) -> dict[str, "Figure"]:
    title, drawn = tariff.frame.spec.title, {}
    if not tariff.found and details["constraints"].is_empty():
        return {}  # the forest plot of the relativities shows all of a plain tariff
    priced = [f for f in tariff.fit.terms.features if isinstance(f, Factor) and not f.control]
    if priced:
        curves = [_curve(tariff, f) for f in priced]
        drawn["curves"] = tariff_plots.curves(curves, title=f"{title}: one-way tables")
    grids = []
    for pair, table in tariff.fitted.tables.items():
        first, second = tariff.axes(pair)
        gains = details["tables"].filter(table=paired(*pair))["cv_gain", "holdout_gain"].row(0)
        values = np.exp(table[np.ix_(first.firsts, second.firsts)])
        grids.append(tariff_plots.Grid(pair, first.labels, second.labels, values, *gains))
    if grids:
        drawn["tables"] = tariff_plots.heat_maps(grids, title=f"{title}: two-way tables")
    levels = details["credibility"].rename({"factor": "table"})
    if details["sites"].height:
        sites = details["sites"].join(levels, ["table", "level"], maintain_order="left")
        drawn["map"] = tariff_plots.maps(sites, title=f"{title}: territory")
    return drawn


def _curve(tariff: FittedTariff, f: Factor) -> tariff_plots.Curve:
    """The observed one-way is on the bands, and scaled to the same mean as the tariff's curve."""
    sample, size = tariff.sample, len(f.levels)
    relativity = np.exp(tariff.loaded(tariff.imposed).own(f.name))
    codes, bands = sample.columns[f.name], codes_of(tariff.frame.training, f"factor.{f.name}")
    weight = sample.fit_weight * sample.for_buyers(np.zeros(len(sample)))
    actual, volume = sum_by(bands, sample.fit_weight * sample.y), sum_by(bands, weight)
    seen, scale = volume > 0, weight @ relativity[codes] / actual.sum()
    return tariff_plots.Curve(
        f.name,
        f.levels,
        relativity,
        sum_by(tariff.covered_columns[f.name], tariff.exposure, size),
        sum_by(bands, weight * codes)[seen] / volume[seen],
        scale * actual[seen] / volume[seen],
        f.ordered,
    )
