"""The coefficient table that every estimator's `summary()` returns."""

from collections.abc import Sequence

import polars as pl

from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.glm.sandwich import critical_value, two_sided


def coefficient_table(
    names: Sequence[str], coef: Vector, std_error: Vector, confidence: float = 0.95
) -> pl.DataFrame:
    """Normal intervals and p-values. What was not estimated is null."""
    margin = critical_value(confidence) * std_error
    return pl.DataFrame(
        {
            "feature": pl.Series(names, dtype=pl.String),
            "coef": coef,
            "std_error": std_error,
            "ci_lower": coef - margin,
            "ci_upper": coef + margin,
            "pvalue": two_sided(coef, std_error),
        }
    ).fill_nan(None)
