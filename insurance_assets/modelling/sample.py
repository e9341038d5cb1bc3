"""Rows of a model frame, as the estimators take them."""

import numpy as np
import polars as pl

from insurance_assets.modelling.spec import ModelSpec
from insurance_assets.modelling.terms import columns_of
from insurance_assets.stats.design.terms import Terms
from insurance_assets.stats.glm.correction import Correction
from insurance_assets.stats.glm.sample import Sample


def sample_of(
    spec: ModelSpec, terms: Terms, rows: pl.DataFrame, power: float | None = None
) -> Sample:
    """With no correction for who bought."""
    compound = spec.family == "tweedie" and spec.has_counts
    offsets = [rows[name].to_numpy() for name in ("offset", "fixed") if name in rows.columns]
    errors = rows.select(r"^offset_error\.\d+$")
    return Sample(
        terms,
        columns_of(terms, rows),
        rows["y"].to_numpy(),
        rows["weight"].to_numpy(),
        power or spec.working_power,
        rows["customer"].to_numpy(),
        Correction(np.ones(rows.height)),
        rows["claim_count"].to_numpy() if compound else None,
        known_offset=np.sum(offsets, axis=0) if offsets else None,
        offset_error=errors.to_numpy() if errors.width else None,
    )
