"""The loading for cost above the large-loss cap, level by level."""

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.modelling.by_level import TERM_COLUMNS, ByLevel
from insurance_assets.modelling.spec import ModelSpec
from insurance_assets.modelling.terms import columns_of
from insurance_assets.pipeline import columns as col
from insurance_assets.stats.actuarial.large_losses import excess_loading
from insurance_assets.stats.design.terms import Terms

SCHEMA = pa.DataFrameSchema(
    {
        **TERM_COLUMNS,
        "loading": col.amount(
            "Total over capped cost, against the base level's; for a slope, a step."
        ),
    }
)


def loadings(
    spec: ModelSpec, terms: Terms, slopes: pl.DataFrame, rows: pl.DataFrame
) -> pl.DataFrame:
    """A row for each level of the factors in which large losses cluster; often there is none."""
    claimed = rows.filter(~pl.col("holdout"), pl.col("claim_amount") > 0)
    capped, excess = claimed["claim_amount"].to_numpy(), claimed["claim_excess"].to_numpy()
    if not (spec.is_cost and excess.any()):
        return pl.DataFrame(schema=col.dtypes(SCHEMA))
    free = Terms(tuple(f for f in terms.features if not (f.control or spec.constrains(f.name))))
    kept, coef = excess_loading(free, columns_of(free, claimed), capped, excess)
    layout = ByLevel.of(kept, slopes)
    effect = np.exp(layout.spread(kept.to_raw_units @ coef))
    return layout.keys.with_columns(loading=pl.Series(effect, dtype=pl.Float64))
