"""The coefficient table that every estimator's `summary()` returns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.design.terms import Terms
from insurance_assets.stats.glm.estimate import Estimate, Inference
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


def estimate_table(estimate: Estimate, found: Inference) -> pl.DataFrame:
    """The same columns from an estimate's own inference, with each term's status."""
    names = [term.name for term in estimate.terms]
    return (
        coefficient_table(names, found.coef, found.std_error)
        .with_columns(
            ci_lower=found.lower,
            ci_upper=found.upper,
            pvalue=found.p_value,
            status=pl.Series(estimate.status.tolist()),
        )
        .fill_nan(None)
    )


def relativity_table(terms: Terms, summary: pl.DataFrame) -> pl.DataFrame:
    """A summary's terms as multipliers, without the intercept."""
    return summary.select(
        factor=pl.Series([term.factor for term in terms]),
        level=pl.Series([term.level or "per unit" for term in terms]),
        relativity=pl.col("coef").exp(),
        lower=pl.col("ci_lower").exp(),
        upper=pl.col("ci_upper").exp(),
        pvalue="pvalue",
        status="status",
    )[1:]


def without_rows(estimate: Estimate) -> Estimate:
    """The estimate, less its record of which rows were used."""
    return replace(estimate, identified=replace(estimate.identified, rows=np.empty(0, bool)))
