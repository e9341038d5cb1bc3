"""What the claims show of the control function's assumptions: score tests of what it leaves out.

For further columns Z, the score is Z′u, less what the fitted terms X would absorb. Its variance is
taken both from the residuals and from the model, and the larger p-value stands: with skewed claims
each is too small on one side.
"""

from collections.abc import Sequence

import numpy as np

from insurance_assets.stats.arrays import Index, Matrix, Vector
from insurance_assets.stats.design.matrix import Coded, Design
from insurance_assets.stats.design.terms import Factor
from insurance_assets.stats.glm.sandwich import wald_test
from insurance_assets.stats.sample_selection.buying import Buying
from insurance_assets.stats.sample_selection.control_function import ThetaEstimate
from insurance_assets.stats.sample_selection.log_checks import Evidence

FEWEST_CLAIMS = 30
"""A segment with fewer cannot have a θ of its own, nor a test of one that is near normal."""

THETA_LEVEL = 0.025
"""Of `theta_constant`. A θ that it misses biases a relativity by many standard errors, and its
search pays Bonferroni's price for every factor, so it has more than the other checks' 1%."""

_MOST_LEVELS = 30  # of a factor that are tested, largest first: more only thins the test's power


def theta_constant(estimates: Sequence[ThetaEstimate], factors: Sequence[Factor]) -> Evidence:
    """Whether θ differs across the levels of any factor, or either side of a cut in an ordered one.

    The columns are 1[level]·m(a + θ). `subject` is the factor with the most evidence.
    """
    found: list[tuple[float, str]] = []
    for estimate in estimates:
        sample = estimate.at.sample
        splits = {
            f.name: _splits(f, sample.columns[f.name], sample.y)
            for f in factors
            if f.name in sample.columns
        }
        splits = {name: split for name, split in splits.items() if split.shape[1]}
        if not splits:
            continue
        blocks = [Coded(sample.columns[name], split) for name, split in splits.items()]
        scores = _Scores(
            estimate, Design.of(len(sample), blocks), estimate.fitted.theta_columns()[0]
        )
        stop = 1
        for f in (f for f in factors if f.name in splits):
            own = np.arange(stop, stop := stop + splits[f.name].shape[1])
            p_value = scores.p_value(own)
            if f.ordered and len(own) > 1:
                p_value = 2 * min(p_value, len(own) * min(scores.p_value(j[None]) for j in own))
            found.append((p_value, f.name))
    return _strongest(found, len(estimates))


def _splits(factor: Factor, codes: Index, y: Vector) -> Matrix:
    """Levels × columns: each level with enough claims, or all levels from each cut upwards."""
    claims = np.bincount(codes[y > 0], minlength=len(factor.levels))
    large = np.argsort(-claims, kind="stable")[:_MOST_LEVELS]
    large = large[claims[large] >= FEWEST_CLAIMS]
    if factor.ordered:
        return (np.arange(len(claims))[:, None] >= np.sort(large)[1:]).astype(float)
    return np.eye(len(claims))[:, large[1:]]


def instruments_agree(estimates: Sequence[ThetaEstimate], buying: Buying) -> Evidence:
    """Sargan's test: whether an instrument explains claims once θ has had its say.

    One instrument is needed for θ: the price test, else the first. Each other one is tested.
    """
    usable = ~buying.first.aliased
    names = [f.name for f in buying.log.instruments if (buying.terms_of(f.name) & usable).any()]
    trusted = buying.log.price_test if buying.log.price_test in names else names[0]
    found = []
    for name in (name for name in names if name != trusted):
        for estimate in estimates:
            extra = estimate.fitted.first_stage.select(buying.terms_of(name))
            scores = _Scores(estimate, extra, np.ones(len(extra)))
            found.append((scores.p_value(np.arange(extra.width)), name))
    return _strongest(found, len(estimates))


def _strongest(found: Sequence[tuple[float, str]], responses: int) -> Evidence:
    """Frequency and severity each have the whole level, since a fault in one need not be shared."""
    if not found:
        return Evidence()
    p_value, subject = min(found)
    return Evidence(min(p_value * max(len(found) / min(responses, 2), 1), 1.0), subject=subject)


class _Scores:
    """The efficient scores of the columns `extra` × `scale`, and their two covariances."""

    def __init__(self, estimate: ThetaEstimate, extra: Design, scale: Vector) -> None:
        at, design = estimate.at, estimate.at.design
        cross = design.cross(extra, at.weight * scale)
        absorbed = at.bread @ cross
        self.score = extra.rmatvec(at.score * scale) - absorbed.T @ design.rmatvec(at.score)

        squares, whole = at.score**2, extra.gram(at.weight * scale**2)
        model = whole - cross.T @ absorbed
        self.free = np.diagonal(model) > 1e-7 * np.diagonal(whole)  # the rest repeat fitted terms
        mixed = absorbed.T @ design.cross(extra, squares * scale)
        robust = extra.gram(squares * scale**2) - mixed - mixed.T
        robust += absorbed.T @ design.gram(squares) @ absorbed
        by_customer = np.bincount(at.sample.customers, at.score)
        design_effect = max(by_customer @ by_customer / squares.sum(), 1)
        self.covariances = [
            design_effect * c for c in (robust, model * squares.sum() / at.weight.sum())
        ]

        if own := estimate.fitted.periods:
            shocks = own.totals(extra, at.weight * scale)
            shocks = own.spread * (shocks - absorbed.T @ own.totals(design, at.weight))
            self.covariances = [c + shocks @ shocks.T for c in self.covariances]

    def p_value(self, columns: Index) -> float:
        columns = columns[self.free[columns]]
        tests = (
            wald_test(self.score[columns], c[np.ix_(columns, columns)]) for c in self.covariances
        )
        return max(float(np.nan_to_num(p_value, nan=1.0)) for _, _, p_value in tests)
