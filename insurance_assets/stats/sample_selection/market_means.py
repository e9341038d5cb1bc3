"""The market's mean, from buyers alone, if selection is on what was observed.

The target is the rate for a year of cover, averaged over all quotes. With π the propensity and ē
the exposure expected of a buyer like this one, each of a buyer's years stands for r = 1/(πē)
quotes. With e the exposure, Y the total and g the predicted rate:

    naive   ΣY / Σe
    ipw     ΣrY / Σre
    aipw    mean(g) + Σr(Y − eg) / Σre,   right if either π or g is.

Severity is cost over frequency, so it is averaged over the market's claims.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import stdtrit

from insurance_assets.stats.arrays import Index, Vector, sum_by
from insurance_assets.stats.blocks import elementwise
from insurance_assets.stats.nuisance.learners import Learner
from insurance_assets.stats.nuisance.predictors import Predictors
from insurance_assets.stats.sample_selection.bounds import GAMMAS, Unseen, strata_of

ESTIMATORS = ("naive", "ipw", "aipw")


@dataclass(frozen=True)
class Estimate:
    """A mean for each segment, and the share of its error that is due to each customer in it."""

    value: Vector
    influence: Vector
    segment: Index

    @cached_property
    def _moments(self) -> tuple[Vector, Vector]:
        """The sums of the shares' squares, and of their fourth powers."""
        squares = np.square(self.influence)
        second = sum_by(self.segment, squares, len(self.value))
        return second, sum_by(self.segment, np.square(squares, out=squares), len(self.value))

    @property
    def std_error(self) -> Vector:
        return np.sqrt(self._moments[0])

    def interval(self, confidence: float = 0.95) -> tuple[Vector, Vector]:
        """Symmetric on the log scale, as claims are skewed. NaN where the mean is not above zero.

        A few large claims can make up most of the variance, which is then itself uncertain. So the
        quantile is Student's, with Satterthwaite's degrees of freedom.
        """
        second, fourth = self._moments
        critical = stdtrit(2 * second**2 * _reciprocal(fourth), (1 + confidence) / 2)
        margin = np.nan_to_num(critical) * np.sqrt(second) * _reciprocal(self.value)
        spread = np.exp(np.minimum(margin, 50))
        return self.value / spread, self.value * spread

    def __truediv__(self, other: Self) -> Self:
        inverse = _reciprocal(other.value)
        ratio = self.value * inverse
        influence = _of_ratio(self.influence, other.influence, self.segment, ratio, inverse)
        return type(self)(ratio, influence, self.segment)


def _of_ratio(
    above: Vector, below: Vector, segment: Index, ratio: Vector, inverse: Vector
) -> Vector:
    """The delta method: each cell's share of a ratio's error, given one over its denominator."""
    return elementwise(
        lambda a, b, own: (a - ratio.take(own) * b) * inverse.take(own), above, below, segment
    )


@dataclass(frozen=True)
class Segments:
    """Rows grouped into cells: a cell is one customer's rows within one segment."""

    cell: Index
    segment: Index
    count: int

    @classmethod
    def whole(cls, customers: Index) -> Self:
        return cls(customers, np.zeros(customers.max() + 1, np.uint8), 1)

    @classmethod
    def of(cls, customers: Index, codes: Index, count: int) -> Self:
        # Most customers stay in one segment, and only the rows of those who move need sorting.
        usual = np.zeros(customers.max() + 1, codes.dtype)
        usual[customers] = codes
        moved = np.flatnonzero(usual[customers] != codes)
        keys, position = np.unique(
            customers[moved].astype(np.intp) * count + codes[moved], return_inverse=True
        )
        cell = customers.astype(np.intp)
        cell[moved] = len(usual) + position
        return cls(cell, np.concatenate([usual, (keys % count).astype(codes.dtype)]), count)

    def among(self, rows: Index) -> tuple["Segments", Index]:
        """The segments of some rows alone, and which of the cells they occupy."""
        occupied = np.zeros(len(self.segment), bool)
        occupied[self.cell[rows]] = True
        used, cell = (
            np.flatnonzero(occupied),
            np.cumsum(occupied, dtype=np.int32)[self.cell[rows]] - 1,
        )
        return Segments(cell, self.segment[used], self.count), used

    def ratio(self, total: Vector, weight: Vector | None) -> Estimate:
        """Σtotal / Σweight in each segment; NaN where there is no weight."""
        above = sum_by(self.cell, total, len(self.segment))
        below = self._rows if weight is None else sum_by(self.cell, weight, len(self.segment))
        inverse = _reciprocal(sum_by(self.segment, below, self.count))
        value = sum_by(self.segment, above, self.count) * inverse
        influence = _of_ratio(above, below, self.segment, value, inverse)
        return Estimate(value, influence, self.segment)

    @cached_property
    def _rows(self) -> Vector:
        return sum_by(self.cell, None, len(self.segment))


def _reciprocal(values: np.ndarray) -> Vector:
    return np.divide(1, values, out=np.full(len(values), np.nan), where=values > 0)


@dataclass(frozen=True)
class Buyers:
    """The rows that bound, with their e, π and r, and for each outcome their Y and everyone's g."""

    rows: Index
    exposure: Vector
    propensity: Vector
    weight: Vector
    totals: Mapping[str, Vector]
    predicted: Mapping[str, Vector]

    @classmethod
    def fit(
        cls,
        x: Predictors,
        rows: Index,
        exposure: Vector,
        totals: Mapping[str, Vector],
        propensity: Vector,
        folds: Index,
    ) -> Self:
        """Cross-fit ē and each g. `totals` has "frequency", "pure_premium" or both.

        `x` and `folds` are every quote's, and the rest are of the buyers' `rows` alone.
        """
        learner = Learner("log")
        usual = learner.cross_fit(x.take(rows), exposure, folds[rows])
        predicted = {
            name: learner.cross_fit(x, total / exposure, folds, exposure, rows)
            for name, total in totals.items()
        }
        return cls(rows, exposure, propensity, 1 / (propensity * usual), totals, predicted)

    def means(self, segments: Segments) -> dict[tuple[str, str], Estimate]:
        """By response and estimator. A segment without a buyer has none."""
        bought, cells = segments.among(self.rows)
        years = self.weight * self.exposure
        found = {}
        for name, total in self.totals.items():
            found[name, "naive"] = bought.ratio(total, self.exposure)
            found[name, "ipw"] = bought.ratio(self.weight * total, years)
            model = segments.ratio(self.predicted[name], None)
            missed = bought.ratio(
                self.weight * total - years * self.predicted[name][self.rows], years
            )
            model.influence[cells] += missed.influence
            found[name, "aipw"] = Estimate(
                model.value + missed.value, model.influence, model.segment
            )
        if len(self.totals) == 2:
            for how in ESTIMATORS:
                found["severity", how] = found["pure_premium", how] / found["frequency", how]
        return found

    def bounds(
        self, response: str, centre: Estimate, market: Segments
    ) -> Iterator[tuple[Estimate, Estimate]]:
        """For each Γ, the least and greatest mean of the whole market, about its AIPW estimate.

        Severity's are for non-buyers' claims being larger or smaller, with their number held.
        """
        if response == "severity":
            size, total = self.totals["frequency"], self.totals["pure_premium"]
            predicted = self.predicted["pure_premium"] / self.predicted["frequency"]
        else:
            size, total, predicted = self.exposure, self.totals[response], self.predicted[response]
        used = np.flatnonzero(size)
        rows, share = self.rows[used], (self.weight * size)[used] / (self.weight @ size)
        unseen = Unseen.of(
            total[used] / size[used],
            share * (1 - self.propensity[used]),
            strata_of(predicted[rows]),
        )

        def moved(by: Vector) -> Estimate:
            own = sum_by(market.cell[rows], by - share * by.sum(), len(market.segment))
            return Estimate(centre.value + by.sum(), centre.influence + own, centre.segment)

        for gamma in GAMMAS:
            down, up = unseen.reach(gamma)
            yield moved(down), moved(up)
