"""Bootstrap errors of the debiased estimate, for pivot intervals."""

from dataclasses import replace
from typing import Literal

import numpy as np

from insurance_assets.stats.arrays import Matrix, Vector
from insurance_assets.stats.glm.debias import Debiased
from insurance_assets.stats.glm.losses import glm_loss
from insurance_assets.stats.glm.solver import Solution, minimise

Scheme = Literal["pairs", "multiplier", "residual"]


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
    leverage = np.minimum(at.weight * at.design.quadratic(at.bread), 0.9)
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
        return minimise(resampled, start=start, tolerance=1e-8).coef - coef

    errors = np.zeros((draws, len(fitted)))
    errors[:, fitted] = [draw() for _ in range(draws)]
    return errors
