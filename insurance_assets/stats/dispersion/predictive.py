"""The distribution of one row's rate, given its mean, dispersion and prior weight.

Counts with dispersion above one follow the negative binomial of the same mean and variance.
"""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from insurance_assets.stats.arrays import Index, Mask, Vector

Family = Literal["gaussian", "poisson", "negative_binomial", "tweedie", "gamma", "inverse_gaussian"]

_ROUNDING = 1e-9  # of a count that was held as a rate, and of a quantile's log
_LEAST_EXCESS = 1e-8  # of the variance over the mean: the negative binomial is then Poisson
# Counts are summed from this many standard deviations under their mean until their chance is
# this small. Each end leaves out about 1e-12.
_LOWEST_COUNT, _LEAST_CHANCE = 7, 1e-13
_TINY = 1e-300  # keeps a log, or a quotient, finite
_BRACKET, _LONGEST_STEP = 50, 2  # in log x: far past any error of the guess, and short of a plateau
_MAX_STEPS = 200  # bisection alone would need forty


def cdf(
    family: Family,
    y: ArrayLike,
    mean: ArrayLike,
    dispersion: ArrayLike,
    weight: ArrayLike = 1.0,
    power: float = 1.5,
) -> Vector:
    """P(rate ≤ y)."""
    y, mean, dispersion, weight = _rows(y, mean, dispersion, weight)
    if family == "tweedie":
        expected, shape, scale = compound(mean, dispersion / weight, power)
        return _compound_cdf(np.maximum(y, 0) / scale, expected, shape)[0] * (y >= 0)
    # These two are in every run, and importing scipy.stats takes longer than computing them.
    if family == "gamma":
        return special.gammainc(
            weight / dispersion, np.maximum(y, 0) * weight / (mean * dispersion)
        )
    if family in ("poisson", "negative_binomial"):
        count = np.floor(y * weight + _ROUNDING)
        size, chance = _negative_binomial(family, mean * weight, dispersion)
        return special.betainc(size, np.maximum(count, 0) + 1, chance) * (count >= 0)
    return _distribution(family, mean, dispersion, weight).cdf(y)


def quantile(
    family: Family,
    q: ArrayLike,
    mean: ArrayLike,
    dispersion: ArrayLike,
    weight: ArrayLike = 1.0,
    power: float = 1.5,
) -> Vector:
    """The least rate whose cdf reaches q. A row's answer does not depend on the other rows."""
    q, mean, dispersion, weight = _rows(q, mean, dispersion, weight)
    if family == "tweedie":
        expected, shape, scale = compound(mean, dispersion / weight, power)
        return _compound_quantile(q, expected, shape) * scale
    value = _distribution(family, mean, dispersion, weight).ppf(q)
    return value / weight if family in ("poisson", "negative_binomial") else value


def compound(mean: Vector, dispersion: Vector, power: float) -> tuple[Vector, float, Vector]:
    """A Tweedie as a Poisson number of Gamma claims: their expected count, shape and scale."""
    expected = mean ** (2 - power) / (dispersion * (2 - power))
    shape = (2 - power) / (power - 1)
    return expected, shape, mean / (expected * shape)


def _rows(*values: ArrayLike) -> list[Vector]:
    return list(np.broadcast_arrays(*(np.atleast_1d(np.asarray(v, float)) for v in values)))


def _distribution(family: Family, mean: Vector, dispersion: Vector, weight: Vector) -> Any:
    """Of the rate; for counts, of the total."""
    from scipy import stats

    if family == "gaussian":
        return stats.norm(mean, np.sqrt(dispersion / weight))
    if family == "gamma":
        return stats.gamma(weight / dispersion, scale=mean * dispersion / weight)
    if family == "inverse_gaussian":
        return stats.invgauss(mean * dispersion / weight, scale=weight / dispersion)
    return stats.nbinom(*_negative_binomial(family, mean * weight, dispersion))


def _negative_binomial(family: Family, total: Vector, dispersion: Vector) -> tuple[Vector, Vector]:
    excess = np.maximum(
        dispersion - 1 if family == "poisson" else dispersion * total, _LEAST_EXCESS
    )
    return total / excess, 1 / (1 + excess)


def _compound_cdf(x: Vector, expected: Vector, shape: float) -> tuple[Vector, Vector]:
    """The cdf and x times the density, at x in units of the Gamma scale, summed over counts."""
    spread = _LOWEST_COUNT * np.sqrt(expected)
    count = np.maximum(np.floor(expected - spread), 1)
    # Past a few hundred claims the terms are smooth in the count, so a coarser sum is as exact.
    stride = np.maximum(np.floor(np.sqrt(expected * min(1, 1 / shape)) / 4), 1)
    total, density = np.exp(-expected), np.zeros_like(x)
    rows = np.arange(len(x))
    while len(rows):
        n, at, mean = count[rows], x[rows], expected[rows]
        chance = stride[rows] * np.exp(special.xlogy(n, mean) - mean - special.gammaln(n + 1))
        total[rows] += chance * special.gammainc(n * shape, at)
        density[rows] += chance * np.exp(
            special.xlogy(n * shape, at) - at - special.gammaln(n * shape)
        )
        count[rows] += stride[rows]
        rows = rows[(n < mean) | (chance > _LEAST_CHANCE)]
    return np.minimum(total, 1), density


def _compound_quantile(q: Vector, expected: Vector, shape: float) -> Vector:
    """Newton's method on log x, kept inside a bracket, from the Gamma with the same moments."""
    result = np.zeros_like(expected)
    rows: Index = np.flatnonzero(q > np.exp(-expected))
    q, expected = q[rows], expected[rows]
    claimed = -np.expm1(-expected)
    mean = expected * shape / claimed
    variance = mean * (shape + 1 + expected * shape) - mean**2
    guess = special.gammaincinv(mean**2 / variance, 1 - (1 - q) / claimed) * variance / mean
    log_x = np.log(np.maximum(guess, _TINY))
    low, high = np.full(len(rows), np.log(_TINY)), log_x + _BRACKET
    for _ in range(_MAX_STEPS):
        value, slope = _compound_cdf(np.exp(log_x), expected, shape)
        low, high = np.where(value < q, log_x, low), np.where(value < q, high, log_x)
        step = np.clip((q - value) / np.maximum(slope, _TINY), -_LONGEST_STEP, _LONGEST_STEP)
        inside = (low <= log_x + step) & (log_x + step <= high)
        step = np.where(inside, step, (low + high) / 2 - log_x)
        log_x = log_x + step
        result[rows] = np.exp(log_x)
        going: Mask = np.abs(step) > _ROUNDING
        if not going.any():
            break
        rows = rows[going]
        q, expected, log_x, low, high = (a[going] for a in (q, expected, log_x, low, high))
    return result
