"""The chain ladder on a run-off triangle, with Mack's standard error.

Mack, T. (1993). Distribution-free calculation of the standard error of chain ladder reserve
estimates. ASTIN Bulletin 23(2), 213-225.
"""

from dataclasses import dataclass

import numpy as np

from insurance_assets.stats.arrays import Index, Matrix, Vector


@dataclass(frozen=True)
class ChainLadder:
    """A fitted chain ladder.

    Attributes
    ----------
    factors : Vector
        The volume-weighted factor from each age to the next.
    latest, ultimate : Vector
        Each origin period's last known total, and its total at the oldest age.
    std_errors : Vector
        Each origin period's root mean squared error of prediction.
    std_error : float
        That of their sum.
    """

    factors: Vector
    latest: Vector
    ultimate: Vector
    std_errors: Vector
    std_error: float

    @property
    def reserve(self) -> float:
        """What is still to come, over all origin periods."""
        return float(self.ultimate.sum() - self.latest.sum())


def triangle(origin: Index, period: Index, values: Vector, size: int) -> Matrix:
    """Cumulative totals by origin and age, NaN in the future.

    Parameters
    ----------
    origin, period : Index
        For each value, the period that it belongs to and the one in which it became known,
        from 0 to `size` - 1.
    values : Vector
    size : int
        The number of periods.
    """
    cells = np.zeros((size, size))
    np.add.at(cells, (origin, period - origin), values)
    ages = np.arange(size)
    return np.where(ages[:, None] + ages < size, cells.cumsum(axis=1), np.nan)


def chain_ladder(cumulative: Matrix) -> ChainLadder:
    """Develop a triangle to its oldest age.

    Parameters
    ----------
    cumulative : Matrix
        A row for each origin period and a column for each age, NaN where it is not yet known.
    """
    known = ~np.isnan(cumulative)
    paired = known[:, 1:]
    before, after = (np.where(paired, c, 0.0) for c in (cumulative[:, :-1], cumulative[:, 1:]))
    volume = before.sum(axis=0)
    usable = (volume > 0) & (after.sum(axis=0) > 0)
    volume = np.where(usable, volume, np.inf)
    factors = np.where(usable, after.sum(axis=0) / volume, 1.0)

    full = cumulative.copy()
    for age, factor in enumerate(factors):
        full[:, age + 1] = np.where(paired[:, age], full[:, age + 1], full[:, age] * factor)
    latest, ultimate = full[np.arange(len(full)), known.sum(axis=1) - 1], full[:, -1]

    relative = _variances(before, after, factors) / factors**2
    ahead = np.where(paired, 0.0, np.maximum(ultimate, 0)[:, None])
    to_ultimate = np.cumprod(factors[::-1])[::-1]
    process = ahead @ (relative * to_ultimate)
    own = process + ahead**2 @ (relative / volume)
    total = process.sum() + ahead.sum(axis=0) ** 2 @ (relative / volume)
    return ChainLadder(factors, latest, ultimate, np.sqrt(own), float(np.sqrt(total)))


def _variances(before: Matrix, after: Matrix, factors: Vector) -> Vector:
    """σ² at each age. Where one origin alone shows it, Mack's rule carries on the fall."""
    seen = before > 0
    squares = np.where(seen, (after - before * factors) ** 2 / np.where(seen, before, 1), 0)
    spare = seen.sum(axis=0) - 1
    variances = squares.sum(axis=0) / np.maximum(spare, 1)
    for age in np.flatnonzero(spare < 1):
        if age >= 2 and (older := variances[age - 2]) > 0:
            variances[age] = min(variances[age - 1] ** 2 / older, older, variances[age - 1])
    return variances
