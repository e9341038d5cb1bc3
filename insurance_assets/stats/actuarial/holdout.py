"""Measures of a prediction on rows that it was not fitted to.

Rows have a weight w (exposure, or claim count for severity), a rate y and a predicted rate μ.
Rows with the same rank are pooled, so no measure depends on the order of the rows.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from insurance_assets.stats.glm.losses import unit_deviance
from insurance_assets.stats.glm.sandwich import critical_value


def mean_deviance(y: np.ndarray, mean: np.ndarray, weight: np.ndarray, power: float) -> float:
    return float(np.average(unit_deviance(y, mean, power), weights=weight))


def deviance_difference(
    y: np.ndarray,
    mean: np.ndarray,
    rival: np.ndarray,
    weight: np.ndarray,
    power: float,
    customers: np.ndarray,
) -> tuple[float, float, float]:
    """One model's mean deviance less another's on the same rows, and its 95% interval.

    The difference is paired, so most of the claims' noise cancels. Customers are the clusters.
    """
    gap = unit_deviance(y, mean, power) - unit_deviance(y, rival, power)
    difference = float(np.average(gap, weights=weight))
    by_customer = np.bincount(customers, weight * (gap - difference))
    margin = float(critical_value(0.95) * np.linalg.norm(by_customer) / weight.sum())
    return difference, difference - margin, difference + margin


@dataclass(frozen=True)
class Ranking:
    """Rows in order of a score: each row's rank, and the cumulative weight after each rank."""

    rank: np.ndarray
    weight: np.ndarray
    cumulative_weight: np.ndarray

    @classmethod
    def by(cls, score: np.ndarray, weight: np.ndarray) -> Self:
        """Rank by a positive score. Scores that differ only by rounding error are tied."""
        rank = np.unique(np.log(score).round(10), return_inverse=True)[1]
        return cls(rank, weight, _running_total(rank, weight))

    def gini(self, y: np.ndarray) -> float:
        """Twice the area between the diagonal and the Lorenz curve of wy against w."""
        outcome = _running_total(self.rank, self.weight * y)
        area = np.trapezoid(outcome / outcome[-1], self.cumulative_weight)
        return float(1 - 2 * area / self.cumulative_weight[-1])

    def band_means(self, y: np.ndarray, bands: int) -> np.ndarray:
        """The mean of y in bands of exactly equal weight: a rank on an edge is shared."""
        edges = np.linspace(0, self.cumulative_weight[-1], bands + 1)
        outcome = _running_total(self.rank, self.weight * y)
        return np.diff(np.interp(edges, self.cumulative_weight, outcome)) / np.diff(edges)


def _running_total(rank: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.concatenate([[0.0], np.bincount(rank, values).cumsum()])


@dataclass(frozen=True)
class Totals:
    """Actual and expected totals by group, and the lump that they come in.

    A total of claims is skewed, so it is taken as a Poisson number of lumps, with the lump chosen
    to give the total its variance. A normal interval would often call a quiet group too low.
    """

    actual: np.ndarray
    expected: np.ndarray
    lump: np.ndarray

    def interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """For actual over expected: the exact Poisson interval, in lumps."""
        count, tail, scale = self.actual / self.lump, (1 - level) / 2, self.lump / self.expected
        lower = np.where(count > 0, special.gammaincinv(count, tail), 0.0)
        return lower * scale, special.gammaincinv(count + 1, 1 - tail) * scale

    def surprise(self) -> np.ndarray:
        """The gap between actual and expected, as the normal deviate that is just as unlikely."""
        count, mean = self.actual / self.lump, self.expected / self.lump
        more = np.where(count > 0, special.gammainc(count, mean), 1.0)
        tail = np.minimum(more, special.gammaincc(count + 1, mean))
        return np.abs(special.ndtri(tail.clip(1e-300, 0.5)))


def covered(below: np.ndarray, up_to: np.ndarray, level: float) -> np.ndarray:
    """How far each outcome lies in its central prediction interval, from 0 to 1.

    `below` is P(Y < y) and `up_to` is P(Y ≤ y). An outcome with mass of its own, such as no
    claim, counts by the share of that mass inside the interval. A right model then averages
    `level` exactly, where whole outcomes would cover too much.
    """
    low, high = (1 - level) / 2, (1 + level) / 2
    mass = up_to - below
    inside = np.clip(up_to, low, high) - np.clip(below, low, high)
    continuous = ((low <= up_to) & (up_to <= high)).astype(float)
    return np.divide(inside, mass, out=continuous, where=mass > 1e-12)
