"""The debiased rate at every base level, with an interval for all that went into it."""

from dataclasses import replace

import numpy as np
import polars as pl

from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.modelling.rates import Rates
from insurance_assets.stats.arrays import Vector, sum_by
from insurance_assets.stats.glm.debias import debias
from insurance_assets.stats.glm.estimate import Estimate
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.glm.sandwich import critical_value

HEADLINES = ("base_estimate", "base_lower", "base_upper")


def base_interval(frame: ModelFrame, sample: Sample, fit: Estimate) -> dict[str, float | None]:
    """At ultimate and the trend's date, with the large-loss loading and the market's controls.

    The fit's covariance holds the errors of development, trend and the correction. Where a base
    level has no claims there is no estimate.
    """
    if calendars := frame.detail("calendars")["factor"].to_list():
        # Beside these, the trend's error would not be independent of the other terms'.
        sample = replace(sample, terms=sample.terms.without(calendars))
        fit = debias(sample).estimate
    if not fit.identified.estimated[0]:
        return dict.fromkeys(HEADLINES)
    rows, controls = frame.training, ~fit.terms.penalised
    unpriced = fit.terms.from_raw_units[:, controls] @ fit.terms.to_raw_units[controls]
    eta, base = (sample.design.matvec(coef) for coef in (fit.coef, unpriced @ fit.coef))
    known = 0.0 if sample.known_offset is None else sample.known_offset
    market = sample.fit_weight * np.exp(eta - base + known)
    if "market_weight" in rows.columns:
        market = market * rows["market_weight"].to_numpy()
    parts = market * np.exp(base)
    gradient = unpriced.T @ sample.design.rmatvec(parts / parts.sum())
    loading, added = _large_losses(frame, sample, sample.fit_weight * sample.for_buyers(eta))
    margin = critical_value(0.95) * np.sqrt(gradient @ fit.covariance @ gradient + added)
    ends = loading * parts.sum() / market.sum() * np.exp(margin * np.array([0, -1, 1]))
    return dict(zip(HEADLINES, ends.tolist(), strict=True))


def _large_losses(frame: ModelFrame, sample: Sample, expected: Vector) -> tuple[float, float]:
    """The base levels' loading, and what the excess adds to the variance of the log of the cost."""
    excess = sample.correction.weight * frame.training["claim_excess"].to_numpy()
    if not (frame.spec.is_cost and excess.any()):
        return 1.0, 0.0
    capped, keys = sample.fit_weight * sample.y, frame.layout.keys
    by_level = keys.join(frame.detail("loadings"), keys.columns, "left", maintain_order="left")
    effects = by_level.select(pl.col("loading").log().fill_null(0)).to_series().to_numpy()
    relative = np.exp(Rates(frame.layout, effects, {}, {}).predictor(sample.columns, len(sample)))
    total, without = (
        np.sum(sum_by(sample.customers, cost / cost.sum() - expected / expected.sum()) ** 2)
        for cost in (capped + excess, capped)
    )
    return float((capped + excess).sum() / (capped @ relative)), float(max(total - without, 0))
