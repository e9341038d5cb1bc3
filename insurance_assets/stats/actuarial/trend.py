"""A yearly trend, fitted with the rating factors so that a change of mix is not taken for it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from insurance_assets.stats.arrays import Index, Vector, sum_by
from insurance_assets.stats.design.terms import Factor, Feature, Number, Terms
from insurance_assets.stats.glm.debias import fit_unpenalised
from insurance_assets.stats.glm.sample import Linearised, Sample

_TIME, _SEASON = "(time)", "(season)"
_QUARTERS = 4
# A season can be told from the trend once it has been seen twice.
_FEWEST_FOR_SEASONS = 2 * _QUARTERS
# A factor that explains more of the dates' variance than this is itself a calendar.
_CALENDAR = 0.5


@dataclass(frozen=True)
class TrendFit:
    """A slope in time on the log scale, and how each quarter lies against it.

    Attributes
    ----------
    slope, std_error : float
        For a year. The error is the claims' and the quarters' own; 0 for a slope that is given.
    shifts : Vector
        How far the slope moves with each column of the sample's `offset_error`.
    level_error : float
        The error that the quarters' shocks put in the log of the mean over them all.
    quarters : Index
        Those that have rows.
    years, ratio, ratio_error : Vector
        For each: its mean time, its actual over fitted, and the standard error of that.
    p_value : float
        Of the test that the quarters differ from the line by chance alone.
    """

    slope: float
    std_error: float
    shifts: Vector
    level_error: float
    quarters: Index
    years: Vector
    ratio: Vector
    ratio_error: Vector
    p_value: float

    def times(self, factor: float) -> "TrendFit":
        """With the slope and its errors multiplied."""
        slope, error, shifts = factor * self.slope, factor * self.std_error, factor * self.shifts
        return replace(self, slope=slope, std_error=error, shifts=shifts)


def fit_trend(
    sample: Sample, years: Vector, quarter: Index, slope: float | None = None
) -> TrendFit | None:
    """Add time and the seasons to a model, and fit it with no penalty.

    Whole quarters can be good or bad, as with the weather. The variance of such shocks is
    DerSimonian and Laird's moment estimate, and widens the slope's error.

    Parameters
    ----------
    sample : Sample
        With a log link.
    years : Vector
        Each row's time.
    quarter : Index
        Each row's calendar quarter, counted from the first quarter of any year.
    slope : float, optional
        Imposed, and only compared with the quarters.

    Returns
    -------
    TrendFit or None
        None if the other terms leave nothing of time to estimate a slope from.
    """
    errors, time = sample.offset_error, Number.fit(_TIME, years, sample.weight)
    added: list[Feature] = []
    if np.ptp(quarter) + 1 >= _FEWEST_FOR_SEASONS:
        added.append(Factor(_SEASON, tuple(map(str, range(_QUARTERS)))))
    known = np.zeros(len(sample)) if sample.known_offset is None else sample.known_offset
    sample = replace(
        sample,
        terms=Terms(
            (*sample.terms.features, *added, *[time] * (slope is None)), sample.terms.interactions
        ),
        columns={**sample.columns, _TIME: years, _SEASON: quarter % _QUARTERS},
        known_offset=known + (slope or 0.0) * years,
        offset_error=None,
    )
    identified, coef, at = fit_unpenalised(sample)
    meat, rows = at.meat(), identified.rows
    quarters, code = np.unique(quarter[rows], return_inverse=True)
    information = sum_by(code, at.weight)
    residual = sum_by(code, at.score) / information
    variance = meat.pooled * sum_by(code, at.weight * at.sample.correction.weight) / information**2
    spare = len(quarters) - 1 - (slope is None) - (_QUARTERS - 1) * len(added)
    shock, p_value = _between_quarters(residual, variance, spare)

    error, pull = 0.0, np.zeros(len(at.weight))
    if slope is None:
        term = sample.terms.by_factor[_TIME][0]
        if not identified.estimated[term] or _TIME in sum(identified.aliases.values(), ()):
            return None
        place = np.count_nonzero(identified.fitted[:term])
        slope, direction = coef[place] / time.scale, at.bread[place] / time.scale
        pull = _pull(at, direction)
        error = np.sqrt(
            direction @ meat.matrix @ direction + shock * np.sum(sum_by(code, pull) ** 2)
        )
    return TrendFit(
        slope=float(slope),
        std_error=float(error),
        shifts=np.empty(0) if errors is None else -pull @ errors[rows],
        level_error=float(np.sqrt(shock) * np.linalg.norm(information) / information.sum()),
        quarters=quarters,
        years=sum_by(code, at.weight * years[rows]) / information,
        ratio=1 + residual,
        ratio_error=np.sqrt(variance),
        p_value=p_value,
    )


def _pull(at: Linearised, direction: Vector) -> Vector:
    """How far a coefficient moves when each row's log mean does. `direction` is its row of G⁻¹."""
    return at.weight * at.design.matvec(direction)


def _between_quarters(residual: Vector, variance: Vector, spare: int) -> tuple[float, float]:
    """The variance of the shocks, and the p-value of Cochran's Q for there being none."""
    if spare < 1 or not np.all(variance > np.finfo(float).eps):
        return 0.0, 1.0
    precision = 1 / variance
    statistic = precision @ residual**2
    scale = (
        (precision.sum() - precision @ precision / precision.sum()) * spare / (len(variance) - 1)
    )
    return max(float((statistic - spare) / scale), 0.0), float(special.chdtrc(spare, statistic))


def is_calendar(feature: Feature, column: np.ndarray, years: Vector, weight: Vector) -> bool:
    """Whether a feature, such as the year of cover, mostly says when a row is."""
    design = Terms((feature,)).design({feature.name: column}, len(years))
    centred = years - np.average(years, weights=weight)
    totals = design.rmatvec(weight * centred)
    explained = totals @ np.linalg.pinv(design.gram(weight), hermitian=True) @ totals
    return bool(explained > _CALENDAR * (weight @ centred**2))
