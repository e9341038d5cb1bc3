"""Bühlmann and Straub's (1970) model, with its variances estimated by moments."""

from dataclasses import dataclass

import numpy as np

from insurance_assets.stats.arrays import Index, Vector, sum_by


@dataclass(frozen=True)
class Moments:
    """The structure of a portfolio, and each level's experience.

    Attributes
    ----------
    within : float
        The variance of an observation of unit weight about its level's mean.
    between : float
        The variance of the levels' true means. It is unbiased, so it can be negative.
    weights, means : ndarray
        Each level's total weight and weighted mean.
    """

    within: float
    between: float
    weights: Vector
    means: Vector

    @property
    def credibility(self) -> Vector:
        """Z = w/(w + within/between)."""
        signal = self.weights * max(self.between, 0)
        return signal / (signal + self.within)

    @property
    def premiums(self) -> Vector:
        """Each level's mean, moved 1 − Z of the way to the credibility-weighted mean of all."""
        z = self.credibility
        collective = np.average(self.means, weights=z if z.any() else self.weights)
        return z * self.means + (1 - z) * collective


def buhlmann_straub(codes: Index, ratios: Vector, weights: Vector, size: int = 0) -> Moments:
    """Estimate the variances within and between levels.

    Parameters
    ----------
    codes, ratios, weights : ndarray
        Each observation's level, value and positive weight.
    size : int, optional
        The number of levels, if the last have no observation.

    Returns
    -------
    Moments
        If no level has two observations, all of the variance counts as within.
    """
    totals = sum_by(codes, weights, size)
    seen, total = totals > 0, totals.sum()
    means = sum_by(codes, weights * ratios, size) / np.where(seen, totals, 1)
    levels = int(seen.sum())
    spread = totals @ (means - totals @ means / total) ** 2
    if len(codes) == levels:
        return Moments(float(spread / max(levels - 1, 1)), 0.0, totals, means)
    within = weights @ (ratios - means[codes]) ** 2 / (len(codes) - levels)
    between = (
        (spread - (levels - 1) * within) / (total - totals @ totals / total) if levels > 1 else 0
    )
    return Moments(float(within), float(between), totals, means)
