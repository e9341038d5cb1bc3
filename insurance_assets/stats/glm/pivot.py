"""Intervals and p-values for log relativities that respect the skew of a thin level.

A relativity compares two means, and its model variance v splits between them as v₁ + v₀. For
Gamma claims, the estimated over the true relativity is exactly F(2/v₁, 2/v₀). For counts and
Tweedie costs the pivot is the likelihood ratio of the same two-sample problem, with Bartlett's
correction. Either is stretched by the reported error over √v, and tends to the normal as v falls.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from insurance_assets.stats.arrays import Mask, Matrix, Vector
from insurance_assets.stats.glm.losses import unit_deviance
from insurance_assets.stats.glm.sample import Linearised
from insurance_assets.stats.threads import fold_threads

THIN_CLAIMS = 30
"""A level with fewer claims is thin: its own residuals cannot tell how uncertain it is."""

_NORMAL_VARIANCE = 1 / 400  # below it, skew moves an end by under a sixteenth of an error
_LEAST_SHARE = 1e-6  # of the variance, for either mean, so that degrees of freedom stay finite
_FURTHEST = 200.0  # log relativity past which an end is unbounded; its cube is still a float
_BISECTIONS = 45  # of that range, which leaves an end exact to eleven places


@dataclass(frozen=True)
class Pivot:
    """The distribution of the errors of some log relativities.

    Attributes
    ----------
    positions : ndarray of bool
        The terms that it covers. The others are taken as normal.
    level, base : ndarray
        For each of those, the model variances v₁ and v₀ of the two log means.
    power : float
        The family's variance power.
    residual_df : int
        The degrees of freedom of the pooled dispersion.
    """

    positions: Mask
    level: Vector
    base: Vector
    power: float
    residual_df: int

    @classmethod
    def of(cls, at: Linearised, fitted: Mask, dispersion: float) -> Self | None:
        """Split each level's variance so that the estimate has its third cumulant.

        With influence a = XG⁻¹e, that is Σa³Wφ², and in two samples it is v₁² − v₀².

        Parameters
        ----------
        at : Linearised
            The unpenalised fit.
        fitted : ndarray of bool
            Which of the sample's terms are in that fit.
        dispersion : float
            The pooled φ.

        Returns
        -------
        Pivot or None
            None unless the fit is of claims on a log scale.
        """
        sample = at.sample
        if sample.link != "log" or sample.power < 1:
            return None
        variance = np.zeros(len(fitted))
        variance[fitted] = at.model_variance(dispersion)
        compares_means = np.array([t.kind != "slope" and t.scale == 1 for t in sample.terms])
        compares_means &= np.count_nonzero(sample.terms.to_raw_units, axis=1) == 1
        positions = compares_means & (variance > _NORMAL_VARIANCE)
        weight = at.weight * (dispersion * sample.correction.weight) ** 2

        def third_cumulant(row: Vector) -> float:
            influence = at.design.matvec(row)
            return float((influence * influence * influence) @ weight)

        with fold_threads(len(sample)) as pool:
            third = np.fromiter(pool.map(third_cumulant, at.bread[positions[fitted]]), float)
        total = variance[positions]
        share = np.clip((1 + third / total**2) / 2, _LEAST_SHARE, 1 - _LEAST_SHARE)
        residual_df = len(sample) - at.design.width
        return cls(positions, share * total, (1 - share) * total, sample.power, residual_df)

    def interval(self, coef: Vector, std_error: Vector, confidence: float) -> tuple[Vector, Vector]:
        """The two ends, for the terms that it covers."""
        z = special.stdtrit(self.residual_df, (1 + confidence) / 2)
        lower, upper = coef - self._stretch(std_error) * self._errors_at(np.array([[z], [-z]]))
        return lower, upper

    def p_value(self, coef: Vector, std_error: Vector) -> Vector:
        """Twice the smaller tail at no effect, so it agrees with the interval."""
        error = np.clip(coef / self._stretch(std_error), -_FURTHEST, _FURTHEST)
        z = _normal_score(error, self.level, self.base, self.power)
        return 2 * special.stdtr(self.residual_df, -np.abs(z))

    def _stretch(self, std_error: Vector) -> Vector:
        return std_error / np.sqrt(self.level + self.base)

    def _errors_at(self, z: Matrix) -> Matrix:
        """For each row's normal score, the errors (estimate less truth) that have it."""
        error = np.zeros((len(z), len(self.level)))
        for step in _FURTHEST / 2.0 ** np.arange(1, _BISECTIONS):
            error += step * np.sign(z - _normal_score(error, self.level, self.base, self.power))
        return error


def _normal_score(error: Vector, level: Vector, base: Vector, power: float) -> Vector:
    """The standard normal value that is as extreme as an error in a log relativity."""
    ratio = np.exp(error)
    if power >= 2:
        below = special.fdtr(2 / level, 2 / base, ratio)
        above = special.fdtrc(2 / level, 2 / base, ratio)
        return np.where(below < above, special.ndtri(below), -special.ndtri(above))
    # Were there no error, the level would show `ratio` where its base shows one.
    weight = ratio ** (power - 2) / level
    common = (weight * ratio + 1 / base) / (weight + 1 / base)
    deviance = weight * unit_deviance(ratio, common, power)
    deviance += unit_deviance(np.ones_like(ratio), common, power) / base
    total = level + base
    bartlett = 1 + power * (3 - power) / 12 * (total - level * base / total)
    return np.sign(error) * np.sqrt(np.maximum(deviance, 0) / bartlett)
