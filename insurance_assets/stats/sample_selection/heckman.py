"""Heckman's two steps (1979): a probit, then least squares with the inverse Mills ratio m(a).

With δ = m(m + a) on a diagonal Δ, X holding m as its last column, and V the covariance of the
probit on Z, the coefficients' covariance is

    (X′X)⁻¹ [σ² X′(I − ρ²Δ)X + β_m² (X′ΔZ) V (Z′ΔX)] (X′X)⁻¹.

With weights or customers, the first term in the bracket is the sandwich's Ω instead.
"""

from dataclasses import dataclass

import numpy as np

from insurance_assets.errors import DataError
from insurance_assets.stats.arrays import Index, Matrix, Vector
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.glm.identify import independent
from insurance_assets.stats.glm.losses import mills
from insurance_assets.stats.glm.sandwich import invert, outer_scores


@dataclass(frozen=True)
class SecondStep:
    """The last coefficient is the Mills ratio's, ρσ. Aliased terms are NaN."""

    coef: Vector
    covariance: Matrix
    sigma: float
    rho: float

    @property
    def std_error(self) -> Vector:
        return np.where(np.isnan(self.coef), np.nan, np.sqrt(np.diagonal(self.covariance)))


def second_step(
    design: Design,
    y: Vector,
    probit: Design,
    index: Vector,
    probit_covariance: Matrix,
    weight: Vector | None = None,
    clusters: Index | None = None,
) -> SecondStep:
    """All on the rows where y is seen: `probit` is the first step's design, and `index` its a."""
    robust = weight is not None or clusters is not None
    weight = np.ones(len(y)) if weight is None else weight
    ratio = mills(index)
    shrinkage = ratio * (ratio + index)
    design = design.with_column(ratio)
    keep = independent(design.gram(weight))
    if not keep[-1] or len(y) <= keep.sum():
        raise DataError(
            "Heckman's correction cannot be told apart from the other terms. It needs more rows "
            "with an outcome than terms, and an instrument that varies among them."
        )
    design = design.select(keep)
    bread = invert(design.gram(weight))
    coef = bread @ design.rmatvec(weight * y)
    residual = y - design.matvec(coef)

    # Selection has narrowed the residuals by β_m²δ.
    variance = np.average(residual**2 + coef[-1] ** 2 * shrinkage, weights=weight)
    if robust:
        meat = outer_scores(design, weight * residual, clusters) * len(y) / (len(y) - design.width)
    else:
        meat = design.gram(np.maximum(variance - coef[-1] ** 2 * shrinkage, 0))
    slope = coef[-1] * design.cross(probit, weight * shrinkage)

    full, covariance = np.full(len(keep), np.nan), np.zeros((len(keep), len(keep)))
    full[keep] = coef
    covariance[np.ix_(keep, keep)] = bread @ (meat + slope @ probit_covariance @ slope.T) @ bread
    sigma = float(np.sqrt(variance))
    return SecondStep(full, covariance, sigma, float(coef[-1] / sigma))
