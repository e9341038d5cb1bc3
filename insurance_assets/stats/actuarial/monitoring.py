"""Whether monthly claim counts have moved away from what a model expects.

The statistic is the likelihood-ratio CUSUM of Page (1954) for Poisson counts, with the head start
of Lucas and Crosier (1982), since a new model may be wrong from its first day. Its limit is found
by simulating stable books, so that it allows for every month that is looked at, and for the error
in the model's own level, which does not average out as the months add up.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from insurance_assets.stats.arrays import Index, Matrix, Vector

SHIFT = 1.1
"""The change that the CUSUM is quickest to find: a rise by this factor, or the matching fall."""
MONTHS = 24
"""The chance of a false alarm is held over this many months, or all of them if there are more."""
# A rise costs money and a fall does not, so a rise has most of the chance of a false alarm.
FALSE_RISE, FALSE_FALL = 0.05, 0.01

_BOOKS = 5_000  # enough that 50 of them lie beyond the rarer limit
# A pattern in the past is believed only on strong evidence: allowing for it costs power.
_EVIDENCE = 0.01
_FEWEST_CLAIMS = 5  # a month that expects fewer is too far from normal to judge a pattern by
_FEWEST_MONTHS = 6


@dataclass(frozen=True)
class Noise:
    """How a stable book's months vary beyond Poisson.

    Attributes
    ----------
    season : Vector
        The factor for each calendar month, January first.
    shock : float
        The relative standard deviation that is common to one month's claims.
    """

    season: Vector
    shock: float


@dataclass(frozen=True)
class Chart:
    """Each month's CUSUM over its limit, so that 1 is an alarm.

    Attributes
    ----------
    rise, fall : Vector
    """

    rise: Vector
    fall: Vector


def past_noise(actual: Vector, expected: Vector, month: Index) -> Noise:
    """Seasons and shocks, from the months that a model was fitted on.

    Parameters
    ----------
    actual, expected : Vector
        Claims in each month.
    month : Index
        Each one's number, counted from any January.
    """
    usable, flat = expected >= _FEWEST_CLAIMS, np.ones(12)
    actual, expected, month = actual[usable], expected[usable], month[usable]
    if len(month) < _FEWEST_MONTHS:
        return Noise(flat, 0.0)
    ratio, root, time = actual / expected, np.sqrt(expected), month - month.mean()

    def fitted(design: Matrix) -> tuple[Vector, float, int]:
        slopes, _, rank, _ = np.linalg.lstsq(design * root[:, None], ratio * root)
        pearson = expected @ (ratio - design @ slopes) ** 2 * expected.sum() / max(actual.sum(), 1)
        return slopes.astype(float), float(pearson), len(ratio) - int(rank)

    _, pearson, freedom = fitted(np.c_[np.ones(len(time)), time])
    if special.chdtrc(freedom, pearson) > _EVIDENCE:
        return Noise(flat, 0.0)
    seen = np.bincount(month % 12, minlength=12)
    if seen.min() >= 2:
        slopes, left, spare = fitted(np.c_[np.eye(12)[month % 12], time])
        dispersion = max(left / spare, 1)
        if special.fdtrc(11, spare, max(pearson - left, 0) / 11 / dispersion) < _EVIDENCE:
            excess = dispersion - 1 + dispersion / seen.mean()  # the factors have errors too
            season = np.maximum(slopes[:12] / slopes[:12].mean(), 0)
            return Noise(season, float(np.sqrt(excess / expected.mean())))
    return Noise(flat, float(np.sqrt((pearson / freedom - 1) / expected.mean())))


def baseline(actual: float, expected: float, fitted_on: float) -> tuple[float, float]:
    """The actual over expected that counts as no change, and its relative standard error.

    A model misses its own past by a little: some rows were held out, and some claims were still
    unreported. That is no drift, so it is allowed for, but only up to half of `SHIFT`.

    Parameters
    ----------
    actual, expected : float
        The claims of the months that the model was fitted on, as far as the data still has them.
    fitted_on : float
        The claims that it was fitted to.
    """
    if not expected or actual < max(fitted_on, 1):
        return 1.0, max(fitted_on, 1) ** -0.5
    return float(np.clip(actual / expected, SHIFT**-0.5, SHIFT**0.5)), actual**-0.5


def chart(
    actual: Vector,
    expected: Vector,
    *,
    typical: float,
    level_error: float,
    shock: float = 0.0,
    charts: int = 1,
) -> Chart:
    """The CUSUMs of some consecutive months.

    Parameters
    ----------
    actual, expected : Vector
        The claims reported so far, and those expected to have been.
    typical : float
        The claims expected of a whole month, fully reported. Months to come are taken as such.
    level_error : float
        The relative standard error of the model's overall level.
    shock : float
        As in `Noise`.
    charts : int
        How many charts share the chance of a false alarm.
    """
    rng = np.random.default_rng(0)  # the limit is a quantile, and must be the same each time
    means = np.r_[expected, np.full(max(MONTHS - len(expected), 0), typical)]
    noise = level_error * rng.standard_normal((_BOOKS, 1))
    noise = noise + shock * rng.standard_normal((_BOOKS, len(means)))
    stable = rng.poisson(means * np.exp(noise - (level_error**2 + shock**2) / 2))

    def scaled(shift: float, chance: float) -> Vector:
        limit = np.quantile(cusum(stable, means, shift).max(axis=1), 1 - chance / charts)
        return cusum(actual[None], expected, shift)[0] / max(limit, np.log(SHIFT))

    return Chart(scaled(SHIFT, FALSE_RISE), scaled(1 / SHIFT, FALSE_FALL))


def cusum(actual: Matrix, expected: Vector, shift: float) -> Matrix:
    """The highest limit that each row's CUSUM exceeds, if it starts at half of that limit.

    S(t) = max(0, S(t-1) + A(t) log(shift) - E(t) (shift - 1)). From S(0) = h / 2, this is the
    greater of its value from 0 and h / 2 + W(t), where W is the plain sum of the steps.
    """
    walk = np.cumsum(actual * np.log(shift) - expected * (shift - 1), axis=1)
    return np.maximum(walk - np.minimum(np.minimum.accumulate(walk, axis=1), 0), 2 * walk)


def ratio_interval(actual: Vector, expected: Vector, size: float = 1.0) -> tuple[Vector, Vector]:
    """Garwood's 95% interval for actual over expected.

    For a cost, `size` is the claims' mean square over their mean: the total is then taken as that
    many times a Poisson count, which gives it the variance of a compound Poisson sum.
    """
    events = actual / size
    lower = np.where(events > 0, special.gammaincinv(np.maximum(events, 1e-12), 0.025), 0)
    return lower * size / expected, special.gammaincinv(events + 1, 0.975) * size / expected
