"""Each quote's chance of binding."""

from typing import Literal

import numpy as np
import polars as pl

from insurance_assets.stats.arrays import Index, Mask, Vector
from insurance_assets.stats.nuisance.learners import Learner
from insurance_assets.stats.nuisance.predictors import Predictors
from insurance_assets.stats.sample_selection.overlap import effective_size
from insurance_assets.stats.tally import quantiles

LEARNERS = {
    "logit": Learner("logit"),
    "probit": Learner("probit"),
    "boosted": Learner("logit", boosted=True),
}

LEAST_EFFECTIVE_SHARE = 0.2
"""Weights that leave less of the buyers' information than this are too uneven to trust."""


def fit_propensity(
    frame: pl.DataFrame, bound: Mask, folds: Index, model: Literal["logit", "probit", "boosted"]
) -> Vector:
    """P(bound | the frame's columns), cross-fitted."""
    if bound.all() or not bound.any():
        return bound.astype(float)
    return LEARNERS[model].cross_fit(Predictors.of(frame, len(bound)), bound, folds)


def propensity_floor(propensity: Vector, quantile: float) -> float:
    """The clip. However many quotes cannot bind, no buyer stands for more than the whole book."""
    return max(float(quantiles(propensity, quantile)), 1 / len(propensity))


def weights_for_fits(weight: Vector, factors: pl.DataFrame, bound: Mask) -> Vector:
    """The weights themselves or, if they are too uneven, each over the usual one for its factors.

    A model of the factors needs buyers to match the market only within each combination of them.
    Giving up the market's mix of those combinations leaves far fewer heavy rows.
    """
    if effective_size(weight[bound]) >= LEAST_EFFECTIVE_SHARE * bound.sum():
        return weight
    x = Predictors.of(factors, len(weight))
    return weight / Learner("log").fit(x.take(np.flatnonzero(bound)), weight[bound]).predict(x)
