"""Rank on a comparison site, as an instrument.

Rank follows our price, and our price follows risk that the factors may miss. Its residual, given
the factors and the technical premium, is left with what competitors and loadings did.
"""

import re

import numpy as np
import polars as pl

from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.nuisance.learners import Learner
from insurance_assets.stats.nuisance.predictors import Predictors

RANK = re.compile(r"rank|position|(?<![a-z])(pos|place|placing)(?![a-z])", re.IGNORECASE)
"""Matches the name of a column that holds a rank."""


def rank_residual(rank: Vector, given: pl.DataFrame) -> Vector:
    """A rank, less its additive fit on smooth curves and levels. NaN stays NaN."""
    known, x = ~np.isnan(rank), Predictors.of(given, len(rank))
    if not known.any():
        return rank
    return rank - Learner("identity").fit(x, np.nan_to_num(rank), 1.0 * known).predict(x)
