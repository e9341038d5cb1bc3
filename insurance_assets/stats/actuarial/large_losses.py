"""Large losses: where to cap them, how heavy their tail is, and who should pay for the excess."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from insurance_assets.stats.arrays import Matrix, Vector
from insurance_assets.stats.design.terms import Columns, Factor, Feature, Terms
from insurance_assets.stats.glm.losses import glm_loss
from insurance_assets.stats.glm.solver import Objective, Penalty, minimise

# With fewer claims, a cap would leave too little to model and the excess too little to pool.
_FEWEST_CLAIMS = 20
# The cap leaves this multiple of √n claims above it. On lognormal and Pareto books the tariff's
# error falls until about here, and is then level; a lower cap would only hide more real severity.
_OVER_THE_CAP = 2.0
_MOST_CAPPED = 0.1  # of the claims, in a small book
# A factor spreads the excess only by what its χ² has beyond its mean and this many deviations.
_DOUBT = 2.0
# Of the prior's strength: enough to settle a level with no claims, too little to move any other.
_VAGUE = 1e-6


def automatic_cap(amounts: Vector) -> float | None:
    """The cap that about 2√n of n claims exceed, to two figures; None if there are few claims.

    The share that is capped falls as a book grows, so the bias of pooling falls with the noise.
    """
    amounts = amounts[amounts > 0]
    if len(amounts) < _FEWEST_CLAIMS:
        return None
    over = int(min(_OVER_THE_CAP * np.sqrt(len(amounts)), _MOST_CAPPED * len(amounts)))
    cap = float(f"{np.partition(amounts, -over - 1)[-over - 1]:.2g}")
    # Where nearly all claims are one fixed sum, such a cap would leave no severity to model.
    return cap if amounts.min() < cap < amounts.max() else None


def tail_index(amounts: Vector) -> float:
    """Hill's (1975) estimate of the Pareto shape, from the largest √n claims; NaN if few.

    Below 2 the variance is infinite, and an interval for the mean is too short.
    """
    amounts = np.sort(amounts[amounts > 0])
    if len(amounts) < _FEWEST_CLAIMS:
        return np.nan
    top = np.log(amounts[-int(np.sqrt(len(amounts))) - 1 :])
    spread = np.mean(top[1:] - top[0])
    return float(1 / spread) if spread else np.inf


def excess_loading(
    terms: Terms, columns: Columns, capped: Vector, excess: Vector
) -> tuple[Terms, Vector]:
    """The log of total over capped cost, as the terms that move it and their coefficients.

    Rows are policies with a claim. A segment's excess is its rate of large losses for a unit of
    capped cost, shrunk towards the book's, times the pooled mean excess: how large they were is
    never held against a segment. The loading 1 + excess/capped is then fitted by a product of
    tables, so that the tariff stays one.
    """
    large, rows = (excess > 0).astype(float), len(capped)
    expected = capped * large.sum() / capped.sum()
    variances = {f.name: _between(f, columns[f.name], large, expected) for f in terms.features}
    kept = replace(terms, features=tuple(f for f in terms.features if variances[f.name] > 0))
    design = kept.design(columns, rows)
    prior = linalg.block_diag(0.0, *(_centred(f) / variances[f.name] for f in kept.features))

    def poisson(rate: Vector, ridge: Matrix) -> Vector:
        objective = Objective(design, glm_loss(rate, expected, 1.0))
        return minimise(objective, Penalty(quadratic=ridge)).coef

    relative = np.exp(design.matvec(poisson(large / expected, prior)))
    return kept, poisson(1 + relative * excess.sum() / capped.sum(), _VAGUE * prior)


def _between(feature: Feature, column: Vector, large: Vector, expected: Vector) -> float:
    """The variance of a feature's effects on the rate of large losses, by moments."""
    if not isinstance(feature, Factor):
        x = feature.standardise(column)
        x = x - np.average(x, weights=expected)
        information = expected @ x**2
        if not information > 0:
            return 0.0
        return float(((x @ large) ** 2 / information - 1 - _DOUBT * np.sqrt(2)) / information)
    actual, mean = (np.bincount(column, values) for values in (large, expected))
    actual, mean = actual[mean > 0], mean[mean > 0]
    if len(mean) < 2:
        return 0.0
    # Taking out a count's own noise keeps one large loss in a thin level from counting at all.
    beyond = np.sum(((actual - mean) ** 2 - actual) / mean) + 1
    volume = mean.sum() - mean @ mean / mean.sum()
    return float((beyond - _DOUBT * np.sqrt(2 * (len(mean) - 1))) / volume)


def _centred(feature: Feature) -> Matrix:
    """The sum of squares of a feature's effects about their mean, in its terms."""
    if isinstance(feature, Factor):
        return np.eye(len(feature.levels) - 1) - 1 / len(feature.levels)
    return np.eye(1 + feature.has_missing)
