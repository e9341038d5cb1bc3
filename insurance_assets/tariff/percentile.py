"""The table from which a year's 99.5th percentile is read."""

from collections.abc import Iterable, Sequence

import numpy as np

from insurance_assets.tariff.parts import Percentile, Peril
from insurance_assets.tariff.tables import Curve

_LEVEL = 0.995
# With fewer claims expected than this, the percentile is a year without a claim.
_FEWEST_CLAIMS = float(-np.log(_LEVEL))
# The log of the expected claims beyond that number: from almost none to tens of millions, in
# steps that keep the interpolation within 1e-4.
_START, _STOP, _STEP = -24.0, 18.0, 1 / 64
# The shapes of a claim's Gamma distribution for which the Tweedie's series can be summed.
_SHAPES = (0.02, 50)


def tabulate(perils: Sequence[Peril]) -> Percentile:
    """Work the table out for some perils' total cost."""
    from insurance_assets.stats.dispersion.predictive import quantile

    power = _total_power(perils)
    dispersion = 1 / ((2 - power) * (_FEWEST_CLAIMS + np.exp(np.arange(_START, _STOP, _STEP))))
    over_mean = quantile("tweedie", _LEVEL, 1.0, dispersion, power=power)
    return from_values(perils, np.log(np.maximum(over_mean, 1e-300)))


def from_values(perils: Sequence[Peril], values: Iterable[float]) -> Percentile:
    """A table that has been worked out already."""
    curve = Curve(start=_START, step=_STEP, values=tuple(values))
    return Percentile(power=_total_power(perils), fewest_claims=_FEWEST_CLAIMS, curve=curve)


def _total_power(perils: Sequence[Peril]) -> float:
    """The power that gives the base risk's total its skewness.

    A Tweedie's third cumulant is power × variance² / mean, and cumulants of perils add.
    """
    mean, variance, power = np.array([_base_risk(peril) for peril in perils]).T
    if len(perils) == 1:
        return float(power[0])
    matched = np.sum(power * variance**2 / mean) * mean.sum() / variance.sum() ** 2
    return float(np.clip(matched, _power_of(_SHAPES[1]), _power_of(_SHAPES[0])))


def _base_risk(peril: Peril) -> tuple[float, float, float]:
    """Mean, variance and power: the Tweedie model's, else of a Poisson number of Gamma claims."""
    if cost := peril.models.get("pure_premium"):
        return cost.mean.base, cost.dispersion.base * cost.mean.base**cost.power, cost.power
    count, size = peril.models["frequency"], peril.models["severity"]
    mean = count.mean.base * size.mean.base
    variance = mean * size.mean.base * (count.dispersion.base + size.dispersion.base)
    return mean, variance, _power_of(float(np.clip(1 / size.dispersion.base, *_SHAPES)))


def _power_of(shape: float) -> float:
    return (shape + 2) / (shape + 1)
