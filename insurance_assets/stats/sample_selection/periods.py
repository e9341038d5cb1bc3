"""Inference when an instrument is set for a period, and each period has a shock of its own.

A loading that changes each quarter is twelve observations in three years, however many quotes
there are (Moulton's problem). With R a period's total score and n its total working weight, a
shock of variance τ² gives, after a fit,

    E Σ R²/n = φ tr(A) + τ² tr(ANA),   A = I − N^(−1/2) C′G⁻¹C N^(−1/2),

where C holds X′W by period. tr(A) is the degrees of freedom left among periods: their number less
three, for an intercept, a trend and the instrument.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from insurance_assets.stats.arrays import Index, Matrix, Vector, sum_by
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.glm.correction import totals_by

LEAST_DF = 0.9
"""With less than one degree of freedom, allowing for rounding, no shock can be measured."""


@dataclass(frozen=True)
class Shocks:
    """What period shocks do to a fit.

    Attributes
    ----------
    spread
        τ, widened so that a normal interval is as wide as Student's on `df`. Never below zero, so
        no error falls under the one that ignores periods.
    df
        The degrees of freedom left among periods.
    influence
        Periods × terms: the error that a shock of that size puts in each coefficient.
    """

    spread: float
    df: float
    influence: Matrix


def measure_shocks(
    design: Design, score: Vector, weight: Vector, bread: Matrix, periods: Index, count: int
) -> Shocks:
    """By the method of moments, from a fit's scores u, working weights W and G⁻¹."""
    totals = totals_by(design, weight, periods, count)
    size = sum_by(periods, weight, count)
    used = size > 0
    root = np.sqrt(size[used])
    scaled = totals[:, used] / root
    left = np.eye(used.sum()) - scaled.T @ bread @ scaled
    df = float(np.trace(left))
    between = np.sum((sum_by(periods, score, count)[used] / root) ** 2)
    student = (stdtrit(max(df, 1), 0.975) / ndtri(0.975)) ** 2
    excess = student * between - df * (score @ score) / weight.sum()
    spread = np.sqrt(max(excess, 0) / np.sum((left * root) ** 2)) if df >= LEAST_DF else 0.0
    return Shocks(float(spread), df, spread * (bread @ totals).T)
