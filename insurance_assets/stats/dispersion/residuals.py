"""Residuals scaled by each row's dispersion, so that all have about unit variance."""

from typing import Literal

import numpy as np
from scipy import special

from insurance_assets.stats.arrays import Vector
from insurance_assets.stats.dispersion import predictive
from insurance_assets.stats.glm.losses import unit_deviance

Kind = Literal["pearson", "deviance", "quantile"]

_LEAST_TAIL = 1e-15  # about the least that can be told from one: eight standard deviations


def residuals(
    kind: Kind,
    family: predictive.Family,
    y: Vector,
    mean: Vector,
    dispersion: Vector,
    weight: Vector,
    power: float,
    seed: int | None,
) -> Vector:
    """Of rates. A quantile residual at a point mass is drawn from within it (Dunn and Smyth)."""
    if kind == "quantile":
        top = bottom = predictive.cdf(family, y, mean, dispersion, weight, power)
        if power == 1:
            bottom = predictive.cdf(family, y - 1 / weight, mean, dispersion, weight, power)
        elif family == "tweedie":
            bottom = np.where(y > 0, top, 0)
        chance = bottom + np.random.default_rng(seed).random(len(y)) * (top - bottom)
        return special.ndtri(np.clip(chance, _LEAST_TAIL, 1 - _LEAST_TAIL))
    if family == "negative_binomial":
        count, expected, size = y * weight, mean * weight, 1 / dispersion
        variance = expected * (1 + dispersion * expected) / weight**2
        deviance = 2 * (
            special.rel_entr(count, expected) - special.rel_entr(count + size, expected + size)
        )
    else:
        variance = dispersion * mean**power / weight
        deviance = weight * unit_deviance(y, mean, power) / dispersion
    if kind == "pearson":
        return (y - mean) / np.sqrt(variance)
    return np.sign(y - mean) * np.sqrt(np.maximum(deviance, 0))
