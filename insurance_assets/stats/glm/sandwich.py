"""The one sandwich: Ω, the covariance of the score totals X′u, and Wald inference from it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from scipy.linalg import lapack

from insurance_assets.errors import FitError
from insurance_assets.stats.arrays import Index, Matrix, Vector
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.glm.arrowhead import WIDE, Blocked

# A level's own residuals get half the say in its variance once it has this many claims.
PRIOR_CLAIMS = 10.0
# A variance from 30 exponential claims is out by a half, and one from 100 by under a third.
_FLOORED_CLAIMS = (30.0, 100.0)
MOST_LEVERAGE = 0.9  # a row alone in its level has a leverage of one, and no residual to restore
_RIDGE = 1e-14  # on a unit diagonal: rounding error, which keeps a pivot from falling under zero
_FULL_RANK = 1e-8  # a reciprocal condition number far above any that rounding leaves of zero
_SINGULAR = (
    "The fit is singular. Look for factors that nearly repeat each other, and for extreme values "
    "in the response or the weights."
)


def solve(matrix: Matrix, target: Matrix) -> Matrix:
    """By Cholesky. LAPACK is called directly, as scipy's checks cost more than a small solve."""
    if len(matrix) > WIDE and target.ndim == 1:
        with _singular_as_fit_error():
            every = np.ones(len(matrix), bool)
            return _finite(Blocked.of(matrix).solve(every, target, np.zeros(len(matrix))))
    _, solution, failed = lapack.dposv(matrix, target)
    if failed:
        raise FitError(_SINGULAR)
    return _finite(solution)


def invert(matrix: Matrix) -> Matrix:
    """The inverse of a positive definite matrix, whatever the units of its terms."""
    if len(matrix) > WIDE:
        damped = matrix.copy()
        np.fill_diagonal(damped, np.diagonal(matrix) * (1 + _RIDGE))
        with _singular_as_fit_error():
            return _finite(Blocked.of(damped).factorised().inverse())
    scale = np.sqrt(np.outer(np.diagonal(matrix), np.diagonal(matrix)))
    identity = np.eye(len(matrix))
    return solve(matrix / scale + _RIDGE * identity, identity) / scale


@contextmanager
def _singular_as_fit_error() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise FitError(_SINGULAR) from error


def _finite(solution: Matrix) -> Matrix:
    if not np.isfinite(solution).all():
        raise FitError(_SINGULAR)
    return solution


def outer_scores(design: Design, score: Vector, clusters: Index | None = None) -> Matrix:
    """Ω with no small-sample correction. `clusters` are numbers from zero up."""
    return design.gram(score**2) if clusters is None else design.clustered_outer(score, clusters)


@dataclass(frozen=True)
class Meat:
    """The covariance of the score totals.

    Attributes
    ----------
    matrix : ndarray
        Ω.
    dispersion : float
        The single φ for which φX′WX comes closest to Ω.
    pooled : float
        The φ of all the rows together, to which a thin level adds little.
    """

    matrix: Matrix
    dispersion: float
    pooled: float


def robust_meat(
    design: Design,
    score: Vector,
    weight: Vector,
    bread: Matrix,
    clusters: Index | None = None,
    *,
    log_scale: bool = True,
    sampling: Vector | None = None,
) -> Meat:
    """Ω from the residuals, corrected twice for thin levels. `bread` is G⁻¹, and `weight` W.

    Fitting shrinks a residual by its leverage h, so scores are divided by √(1 − h). And a level
    with few claims has too few residuals to give its own variance (with one it gives zero), so
    each row's share of Ω is blended with the pooled φW. The pooled share is kt/(1 + kt), where t
    is h or, on a log scale, the variance of the row's prediction: about one over its claims.

    `sampling` weights, which W includes, make a score's variance φWs. A row heavier than its
    neighbours then has its residual shrunk by nearly (1 − h)², and its level is thinner.
    """
    spread = design.quadratic(bread)
    leverage = weight * spread
    shared = leverage if clusters is None else np.bincount(clusters, leverage)[clusters]
    if clusters is not None:
        # A cluster's trace sums over directions, so it overstates a large cluster's pull.
        rows = np.bincount(clusters)
        shared = np.minimum(shared, np.maximum(leverage, rows[clusters] / len(score)) * 2)
    shared = np.minimum(shared, MOST_LEVERAGE)
    expected, variance, kept = weight, spread, 1 - shared
    if sampling is not None and np.ptp(sampling):
        expected = weight * sampling
        variance = design.quadratic(bread @ design.gram(expected) @ bread)
        neighbours = variance / np.maximum(spread * sampling, np.finfo(float).tiny)
        kept = np.maximum(1 - 2 * shared + shared * neighbours, kept**2)
    score = score / np.sqrt(kept)
    # `dispersion` gives each term an equal say, so a level of one claim, with no residual, drags
    # it down. `unit` gives each row a say by its weight.
    dispersion = unclustered = score**2 @ spread / leverage.sum()
    unit = score @ score / expected.sum()
    if clusters is not None:
        dispersion = np.sum(bread * outer_scores(design, score, clusters)) / leverage.sum()
        unit *= dispersion / unclustered if unclustered else 1.0  # the design effect
    thinness = np.maximum(leverage, unit * variance) if log_scale else leverage
    own = 1 / (1 + PRIOR_CLAIMS * thinness)
    pooled = (1 - own) * unit * expected
    if clusters is None:
        matrix = design.gram(own * score**2 + pooled)
    else:
        matrix = outer_scores(design, np.sqrt(own) * score, clusters) + design.gram(pooled)
    return Meat(matrix, float(dispersion), float(unit))


def shortfall(variance: Vector, pooled: Vector, thinness: Vector) -> Vector:
    """What each term's robust variance must gain so as not to fall under the pooled one.

    A level that happened to miss the large claims has both a low estimate and small residuals.
    `thinness` is about one over its claims. The floor is whole up to `_FLOORED_CLAIMS[0]`, and
    fades to nothing at `_FLOORED_CLAIMS[1]`, where a level may show that it is the steadier.
    """
    share = np.interp(thinness, 1 / np.array(_FLOORED_CLAIMS[::-1]), (0, 1))
    return share * np.maximum(pooled - variance, 0)


def with_nuisance(
    meat: Matrix, design: Design, score: Vector, clusters: Index, slope: Matrix, influence: Matrix
) -> Matrix:
    """Ω when the scores hold k parameters that were estimated from the same customers.

    `slope` (p × k) is the derivative of X′u in them, and `influence` (clusters × k) each
    cluster's share of their error.
    """
    shared = np.column_stack([design.rmatvec(score * share[clusters]) for share in influence.T])
    return meat + shared @ slope.T + slope @ shared.T + slope @ (influence.T @ influence) @ slope.T


def at_least(matrix: Matrix, floor: Matrix) -> Matrix:
    """The matrix, raised to a positive definite floor in each direction where it is below it."""
    ratios, directions = linalg.eigh(matrix, floor)
    below = ratios < 1
    lift = floor @ (directions[:, below] * np.sqrt(1 - ratios[below]))
    return matrix + lift @ lift.T


def critical_value(confidence: float) -> float:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence}.")
    return float(special.ndtri((1 + confidence) / 2))


def two_sided(coef: Vector, std_error: Vector) -> Vector:
    """The normal p-value of each coefficient against zero."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 * special.ndtr(-np.abs(coef / std_error))


def wald_test(coef: Vector, covariance: Matrix) -> tuple[float, int, float]:
    """The statistic, degrees of freedom and p-value for all the coefficients being zero."""
    scale = np.sqrt(np.diagonal(covariance))
    if not len(coef) or not scale.all():
        return np.nan, 0, np.nan
    z, correlation = coef / scale, covariance / np.outer(scale, scale)
    root, failed = lapack.dpotrf(correlation)
    if failed or not lapack.dpocon(root, np.linalg.norm(correlation, 1))[0] > _FULL_RANK:
        values, vectors = np.linalg.eigh(correlation)
        kept = np.abs(values) > len(z) * np.finfo(float).eps * np.abs(values).max()
        statistic, rank = (z @ vectors)[kept] ** 2 @ (1 / values[kept]), int(kept.sum())
    else:
        statistic, rank = z @ linalg.cho_solve((root, False), z, check_finite=False), len(z)
    return float(statistic), rank, float(special.chdtrc(rank, statistic))
