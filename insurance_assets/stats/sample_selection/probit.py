"""The probit for buying: the first stage of the control function, and of Heckman's two steps."""

from dataclasses import dataclass

import numpy as np

from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.glm.identify import independent
from insurance_assets.stats.glm.losses import ProbitLoss
from insurance_assets.stats.glm.sandwich import invert, outer_scores, wald_test
from insurance_assets.stats.glm.solver import BlockObjective, Penalty, minimise
from insurance_assets.stats.sample_selection.periods import LEAST_DF, measure_shocks

# Keeps a segment that never binds, or always does, at a finite index. It weighs less than a row.
_RIDGE = 0.01
_TOLERANCE = 1e-11  # of the log-likelihood, which leaves coefficients right to about six places


@dataclass(frozen=True)
class FirstStage:
    """A fitted probit.

    Attributes
    ----------
    coef, covariance
        With zeros for aliased terms.
    f_statistic
        The instruments' strength: NaN without any, and 0 if they say nothing of their own.
    period_df
        The degrees of freedom left among review periods, if there are any.
    """

    coef: Vector
    covariance: Matrix
    f_statistic: float
    period_df: float = np.inf

    @property
    def aliased(self) -> Mask:
        return np.diagonal(self.covariance) == 0

    def test(self, terms: Mask) -> tuple[float, int, float]:
        """Wald's statistic, degrees of freedom and p-value for these terms being zero."""
        tested = terms & ~self.aliased
        return wald_test(self.coef[tested], self.covariance[np.ix_(tested, tested)])


def fit_first_stage(
    design: Design,
    bound: Mask,
    instruments: Mask,
    clusters: Index | None = None,
    *,
    periods: Index | None = None,
    ridge: float = _RIDGE,
    robust: bool = True,
    start: Vector | None = None,
) -> FirstStage:
    """Fit the probit.

    Parameters
    ----------
    design, bound
        The terms of each chance to buy, and whether it was taken.
    instruments
        Marks their terms. Where one repeats other terms, it is the one found aliased.
    clusters
        Each row's customer.
    periods
        Each row's review period. The covariance, and so F, then allows for a shock in each.
    ridge
        The penalty on all but the intercept.
    robust
        Whether the covariance is the sandwich, or the inverse of the information.
    start
        The coefficients of a fit nearby.
    """
    last = np.argsort(instruments, kind="stable")
    keep = np.empty(design.width, bool)
    keep[last] = independent(design.gram(np.ones(len(design), bool))[np.ix_(last, last)])
    used, loss = design.select(keep), ProbitLoss(bound)
    penalty = np.diag(np.where(np.arange(used.width) > 0, ridge, 0.0))
    start = None if start is None else start[keep]
    solution = minimise(BlockObjective(used, loss), Penalty(quadratic=penalty), start, _TOLERANCE)
    score, weight = loss.score_and_curvature(used.matvec(solution.point.coef))
    own = bread = invert(used.gram(weight) + penalty)
    if robust:
        own = bread @ (outer_scores(used, score, clusters) + penalty) @ bread
    df = np.inf
    if periods is not None:
        shocks = measure_shocks(used, score, weight, bread, periods, int(periods.max()) + 1)
        own, df = own + shocks.influence.T @ shocks.influence, shocks.df

    coef, covariance = np.zeros(design.width), np.zeros((design.width, design.width))
    coef[keep], covariance[np.ix_(keep, keep)] = solution.coef, own
    statistic, rank, _ = FirstStage(coef, covariance, np.nan).test(instruments)
    strength = statistic / rank if rank and df >= LEAST_DF else 0.0
    return FirstStage(coef, covariance, strength if instruments.any() else np.nan, df)
