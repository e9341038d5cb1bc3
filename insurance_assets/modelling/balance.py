"""The base rate: balanced on the training buyers as they were, then stated for the market."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.modelling.spec import ModelSpec
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.keys import matched
from insurance_assets.pipeline.stage import Check, Finding, Inputs
from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.glm.sample import Sample

BALANCES = Check("balances", "In each model, prices reproduce the training buyers' claims.")
SCHEMA = pa.DataFrameSchema(
    {
        "row": col.row_key(),
        "actual": col.amount("A training buyer's claims, or their developed cost with the excess."),
        "weight": col.amount("Effective years, or claims."),
        "sampling_weight": col.amount("The weight for who bought."),
        "buying": col.amount("What such a buyer costs, over the market."),
        "controls": col.amount("The effect of the buyer's controls, over the market's average."),
        "trend": col.amount("Cost at the buyer's own dates, over that at the trend's."),
    }
)
"""The detail `balance` of a tariff. The product of all but `actual` turns a price into a total."""

# Balancing is exact, so anything over rounding error is a fault.
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class BaseRate:
    """`log_scale` is what the capped fit's linear predictor lacked to balance."""

    log_scale: float
    base_rate: float
    large_loss_loading: float
    table: pl.DataFrame

    def headlines(self) -> dict[str, float]:
        return {
            "base_rate": self.base_rate,
            "fitted_rate": self.base_rate / self.large_loss_loading,
            "large_loss_loading": self.large_loss_loading,
        }


def base_rate(
    frame: ModelFrame, sample: Sample, eta: Vector, priced: Vector, loaded: Vector | None = None
) -> BaseRate:
    """For a fit of capped cost whose linear predictor on the training rows is `eta`.

    `priced` is the part of `eta` that the rating tables give: no intercept, and no controls.
    `loaded` is the same with the large-loss loadings in the tables. None has the sample's offset.
    """
    rows = frame.training
    fixed, trend = (_column(rows, name, 0.0) for name in ("fixed", "offset"))
    buying = sample.correction.offset()
    buying = np.zeros(len(sample)) if buying is None else buying
    tables = np.exp((priced if loaded is None else loaded) + fixed)
    controls = np.exp(eta - priced)
    market = _column(rows, "market_weight", 1.0) * sample.fit_weight * np.exp(trend) * tables
    controls /= market @ controls / market.sum()

    capped = sample.y * sample.weight
    actual = capped + rows["claim_excess"].to_numpy() * frame.spec.is_cost
    total, capped_total = (sample.correction.weight @ amount for amount in (actual, capped))
    expected = sample.fit_weight @ (tables * controls * np.exp(trend + buying))
    table = rows.select(
        "row",
        "weight",
        "sampling_weight",
        actual=actual,
        buying=np.exp(buying),
        controls=controls,
        trend=np.exp(trend),
    )
    log_scale = np.log(capped_total / (sample.fit_weight @ sample.for_buyers(eta)))
    return BaseRate(float(log_scale), float(total / expected), float(total / capped_total), table)


def _column(rows: pl.DataFrame, name: str, absent: float) -> Vector:
    return rows[name].to_numpy() if name in rows.columns else np.full(rows.height, absent)


def balances(inputs: Inputs, specs: Sequence[ModelSpec], prices: pl.DataFrame) -> Finding:
    """Take the prices that the finished tariff gives back to the rows that it was fitted on."""
    ratios = {}
    for spec in specs:
        rows = inputs.table(spec.asset("tariff"), "balance")
        price = matched(prices.select("row", spec.column(spec.response)), rows["row"])[:, 1]
        weight = pl.col("sampling_weight")
        expected = (
            weight * pl.col("weight") * pl.col("buying") * pl.col("controls") * pl.col("trend")
        )
        ratio = (expected * price).sum() / (weight * pl.col("actual")).sum()
        ratios[spec.name] = rows.select(ratio).item()
    worst = max(ratios, key=lambda name: abs(ratios[name] - 1))
    gap = abs(ratios[worst] - 1)
    message = f"On the training rows, expected {worst} is {ratios[worst]:.2%} of actual."
    if gap > _TOLERANCE:
        message += " The prices are not the fitted tariff's: run the book again from its sources."
    return BALANCES.at_most(gap, _TOLERANCE, message).staking(gap)
