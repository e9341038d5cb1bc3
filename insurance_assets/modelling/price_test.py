"""For a book with no strong instrument: how large a price test would measure θ."""

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.modelling.market import Market
from insurance_assets.modelling.spec import specs
from insurance_assets.pipeline import columns as col
from insurance_assets.stats.glm.sandwich import critical_value
from insurance_assets.stats.sample_selection.sizing import theta_error

SCHEMA = pa.DataFrameSchema(
    {
        "model": col.text("The model whose theta would be measured."),
        "price_change": col.amount("Half of the quotes are this much dearer, and half cheaper."),
        "elasticity": col.number("The assumed slope of log conversion in log price."),
        "std_error": col.amount("Of theta, had the test run on all of this book's quotes."),
        "quotes_needed": col.amount("For a 95% interval of theta ± 0.1."),
    }
)

_PRECISION = 0.1  # in θ: at a conversion of 30%, about a tenth of the market's mean
_CHANGES = (0.025, 0.05, 0.1, 0.15)
_ELASTICITIES = (-2.0, -4.0, -8.0)  # wide, since it is the test that would measure it
_ENOUGH_EPISODES = 5_000  # to average over: the assumed elasticity is far rougher


def price_test_sizes(market: Market) -> pl.DataFrame:
    """For each model that is stated for a year of cover."""
    index, rows = market.buying.index, []
    index = index[:: max(len(index) // _ENOUGH_EPISODES, 1)]
    for spec in (spec for spec in specs(market.inputs.book) if not spec.per_claim):
        sample = market.outcome(spec).sample
        total = sample.y * sample.weight
        if not (
            squares := np.sum((total - sample.weight * total.sum() / sample.weight.sum()) ** 2)
        ):
            continue
        for change in _CHANGES:
            for elasticity in _ELASTICITIES:
                error = theta_error(index, total.sum() ** 2 / squares, change, elasticity)
                needed = len(market.buying.log) * (critical_value(0.95) * error / _PRECISION) ** 2
                rows.append((spec.key, change, elasticity, error, float(f"{needed:.2g}")))
    table = pl.DataFrame(rows, col.dtypes(SCHEMA), orient="row")
    return table.filter(pl.col("quotes_needed").is_finite())


def advice(sizes: pl.DataFrame, quotes: int) -> list[str]:
    """One of the table's rows, in words."""
    usual = sizes.filter(price_change=_CHANGES[2], elasticity=_ELASTICITIES[1]).head(1)
    return [
        f"A price test would give an instrument. With half of the quotes {change:.0%} dearer at "
        f"random and the other half cheaper by the same ratio, and a conversion elasticity of "
        f"{elasticity:.0f}, "
        f"measuring theta for {model.replace('_', ' ')} to ±{_PRECISION} would take about "
        f"{needed:,.0f} quotes; this book has {quotes:,}. The table price_test has other sizes."
        for model, change, elasticity, _, needed in usual.rows()
    ]
