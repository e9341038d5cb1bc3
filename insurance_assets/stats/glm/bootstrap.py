"""Bootstrap errors of the debiased estimate, for pivot intervals."""

from dataclasses import replace
from typing import Literal

import numpy as np

from insurance_assets.progress import progress
from insurance_assets.stats.arrays import Matrix, Vector
from insurance_assets.stats.glm.correction import Correction
from insurance_assets.stats.glm.debias import Debiased
from insurance_assets.stats.glm.estimate import Inference
from insurance_assets.stats.glm.losses import glm_loss
from insurance_assets.stats.glm.pivot import THIN_CLAIMS
from insurance_assets.stats.glm.sandwich import MOST_LEVERAGE
from insurance_assets.stats.glm.solver import Solution, minimise

Scheme = Literal["pairs", "multiplier", "residual"]

_TOLERANCE = 1e-8  # of a refit, which then misses by far less than the draws differ


def bootstrap_inference(
    fit: Debiased, scheme: Scheme, draws: int, seed: int | None, confidence: float = 0.95
) -> Inference:
    """Basic bootstrap intervals and p-values (Davison and Hinkley 1997).

    A thin level keeps the fit's own, since resampling a few claims cannot show what others there
    might have been.

    Parameters
    ----------
    fit : Debiased
        The unpenalised fit.
    scheme : {"pairs", "multiplier", "residual"}
        What is resampled.
    draws : int
        How many times.
    seed : int or None
        For the draws.
    confidence : float
        The intervals' coverage.

    Returns
    -------
    Inference
    """
    estimate, own = fit.estimate, fit.estimate.inference(confidence)
    errors = bootstrap_errors(fit, scheme, draws, seed) @ estimate.terms.to_raw_units.T
    errors *= _unsampled(fit)
    kept = ~estimate.identified.estimated
    kept[estimate.identified.fitted] |= fit.at.thinness > 1 / THIN_CLAIMS
    low, high = np.quantile(errors, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
    beyond = np.minimum((errors >= own.coef).sum(axis=0), (errors <= own.coef).sum(axis=0))
    return replace(
        own,
        std_error=np.where(kept, own.std_error, errors.std(axis=0, ddof=1)),
        lower=np.where(kept, own.lower, own.coef - high),
        upper=np.where(kept, own.upper, own.coef - low),
        p_value=np.where(kept, own.p_value, np.minimum(2 * (beyond + 1) / (draws + 1), 1)),
    )


def _unsampled(fit: Debiased) -> Vector:
    """How far each error grows by doubt in the correction and offset, which draws hold fixed."""
    at, estimate = fit.at, fit.estimate
    known = replace(
        at.sample, correction=Correction(at.sample.correction.weight), offset_error=None
    )
    raw = estimate.terms.to_raw_units[:, estimate.identified.fitted] @ at.bread
    whole, sampled = (
        np.einsum("ij,ij->i", raw @ each.meat().matrix, raw)
        for each in (at, replace(at, sample=known))
    )
    return np.sqrt(np.divide(whole, sampled, out=np.ones(len(whole)), where=sampled > 0))


def bootstrap_errors(fit: Debiased, scheme: Scheme, draws: int, seed: int | None) -> Matrix:
    """Draws of b* − b, for every term.

    `pairs` resamples customers and refits. `multiplier` gives each customer's score a normal
    weight. `residual` resamples Pearson residuals. The responses that these imply are often
    negative on claims data, and clipping them would raise the mean, so they go into the
    estimating equation as they are.
    """
    at, rng = fit.at, np.random.default_rng(seed)
    sample, fitted = at.sample, fit.estimate.identified.fitted
    coef = fit.estimate.coef[fitted]
    customers = np.unique(sample.customers, return_inverse=True)[1]
    count = customers.max() + 1
    leverage = np.minimum(at.weight * at.design.quadratic(at.bread), MOST_LEVERAGE)
    score = at.score / np.sqrt(1 - leverage)
    spread = np.sqrt(at.weight * sample.correction.weight)
    residuals = score / spread - np.mean(score / spread)
    objective = sample.objective(at.design)

    def draw() -> Vector:
        if scheme == "multiplier":
            return at.bread @ at.design.rmatvec(score * rng.standard_normal(count)[customers])
        if scheme == "residual":
            return at.bread @ at.design.rmatvec(spread * rng.choice(residuals, len(sample)))
        times = np.bincount(rng.integers(count, size=count), minlength=count)[customers]
        loss = glm_loss(sample.y, sample.fit_weight * times, sample.power)
        resampled = replace(objective, loss=loss)
        start = Solution(coef, resampled.at(coef), at.gram)
        return minimise(resampled, start=start, tolerance=_TOLERANCE).coef - coef

    errors = np.zeros((draws, len(fitted)))
    errors[:, fitted] = [draw() for _ in progress(range(draws), "draw")]
    return errors
