"""How much of a day's claims, and of a claim's cost, is known after each number of days.

An extract shows a delay only if the loss is old enough, so delays are right-truncated. Their
product-limit estimate in reverse time is a chain ladder whose periods are single days, and the
same formula develops amounts by their age since report.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from insurance_assets.stats.arrays import Index, Matrix, Vector, sum_by

DAYS_A_MONTH = 365.25 / 12

# At the oldest ages a factor rests on a claim or two, and one late claim would make it infinite.
# Ages count only while this many claims, or this share of a small book's, are old enough.
_FEWEST_CLAIMS, _FEWEST_SHARE = 30, 0.05
# Enough to know a standard error to 5%.
_REPLICATES = 200
# The error is a smooth curve in the date of loss; this many components hold nearly all of it.
COMPONENTS = 4
# Cover so recent that nothing is yet reported keeps a trace of weight, so that rates are defined.
LEAST_SHARE = 1e-4


@dataclass(frozen=True)
class Increments:
    """Amounts that became known some days after their claim's origin.

    Attributes
    ----------
    claim, age, amount
        For each increment: its claim, the days from the origin, and its signed amount.
    horizon : Index
        For each claim, the days from its origin to the extract.
    clock : Index, optional
        Where books are closed only monthly or less often, the period of each day before the
        extract: 0 for the last that is closed, and -1 after it. Ages then count periods.
    """

    claim: Index
    age: Index
    amount: Vector
    horizon: Index
    clock: Index | None = None

    @cached_property
    def oldest(self) -> int:
        """The greatest age that enough claims have reached."""
        needed = min(_FEWEST_CLAIMS, int(np.ceil(_FEWEST_SHARE * len(self.horizon))))
        return int(np.sort(self.horizon)[-needed])

    @cached_property
    def _leaves(self) -> Index:
        return self.horizon[self.claim] + 1

    @cached_property
    def _in_periods(self) -> "Increments":
        assert self.clock is not None
        period, origin = np.maximum(self.clock, 0), self.horizon[self.claim]
        age = period[origin] - period[origin - self.age]
        return Increments(self.claim, age, self.amount, period[self.horizon])

    def share(self, size: int, weight: Vector | None = None) -> Vector:
        """The share of the final amount that is known by each age from 0 to `size` - 1.

        With n(s) the amount at age s, and R(s) that at ages up to s on claims old enough to show
        s, it is the product over s > d of 1 - n(s)/R(s). `weight` is for each claim.
        """
        if self.clock is not None:
            return np.append(self._in_periods.share(size, weight), 0.0)[self.clock]
        amount = self.amount if weight is None else self.amount * weight[self.claim]
        new = sum_by(self.age, amount, size + 1)
        seen = np.cumsum(new - sum_by(self._leaves, amount, size + 1))
        usable = (seen > 1e-9 * np.abs(amount).sum()) & (np.arange(size + 1) <= self.oldest)
        earlier = np.maximum(1 - np.divide(new, seen, np.zeros(size + 1), where=usable), 0)
        return np.cumprod(np.where(earlier < 1e-9, 0, earlier)[:0:-1], dtype=np.float64)[::-1]


@dataclass(frozen=True)
class Pattern:
    """Shares of the ultimate, by days of age.

    Attributes
    ----------
    count, cost : Vector
        Reported by each day since the loss: of claims, and of their ultimate cost. Claims that
        stand now and will close at nil can take the first above 1.
    amount : Vector
        Of a claim's cost, booked by each day since its report.
    """

    count: Vector
    cost: Vector
    amount: Vector

    def to_ultimate(self, age: Index) -> Vector:
        """The factor for amounts on claims of these ages since report."""
        share = self.amount[age]
        return np.divide(1, share, np.ones(len(share)), where=share > 0)


@dataclass(frozen=True)
class History:
    """One peril's claims. A supplied share, by day, takes the place of its estimate.

    Attributes
    ----------
    size : int
        The number of days of age to cover, more than any horizon.
    reports : Increments
        An increment of 1 for each claim that is modelled, from its day of loss.
    bookings : Increments
        The movements, from the day of report. Claims that came to nothing are among them.
    modelled : Index
        For each claim of `reports`, its number in `bookings`.
    standing : Increments, optional
        As `bookings`: 1 when a claim gains a cost, and -1 when it falls to nil.
    """

    size: int
    reports: Increments
    bookings: Increments
    modelled: Index
    standing: Increments | None = None
    supplied_count: Vector | None = None
    supplied_amount: Vector | None = None
    tail: float = 1.0

    @cached_property
    def booked(self) -> Vector:
        """Each modelled claim's amount so far."""
        return sum_by(self.bookings.claim, self.bookings.amount)[self.modelled]

    @property
    def ages(self) -> Index:
        """Each modelled claim's days since report."""
        return self.bookings.horizon[self.modelled]

    def pattern(self, weight: Vector | None = None) -> Pattern:
        """The estimate, or with a random weight on each claim of `bookings`, a replicate of it."""
        amount = self.supplied_amount
        if amount is None:
            amount = self.bookings.share(self.size, weight)
        if (count := self.supplied_count) is not None:
            return Pattern(count, count, amount / self.tail)
        own = np.ones(len(self.modelled)) if weight is None else weight[self.modelled]
        count = self.reports.share(self.size, own)
        cost = self.booked * Pattern(count, count, amount).to_ultimate(self.ages)
        by_cost = self.reports.share(self.size, own * cost) if cost.any() else count
        if self.standing is not None:
            stands = self.standing.share(self.size, weight)
            lasting = Pattern(count, count, stands).to_ultimate(self.ages)
            arriving = np.diff(self.reports.share(self.size, own * lasting), prepend=0)
            count = np.convolve(arriving, stands)[: self.size]
        return Pattern(count, by_cost, amount / self.tail)

    def replicates(self, seed: int) -> list[Pattern]:
        """A Bayesian bootstrap of the claims, which keeps each claim's movements together."""
        rng, claims = np.random.default_rng(seed), len(self.bookings.horizon)
        return [self.pattern(rng.exponential(size=claims)) for _ in range(_REPLICATES)]


def error_components(
    pattern: Pattern, replicates: list[Pattern], exposure: Vector
) -> tuple[Matrix, Matrix]:
    """Independent standard errors of the count and cost shares, as [age, component].

    An error in the amounts' factors scales developed cost, which a model cannot tell from the
    opposite error in the share of cost reported. It is folded into that share, over the ages
    that a day's claims have reached. `exposure`, by age, says which ages matter.
    """
    size, arriving = len(exposure), np.diff(pattern.cost, prepend=0)
    inverse = pattern.to_ultimate(np.arange(size))
    changes = []
    for other in replicates:
        booked = np.convolve(arriving, (other.amount - pattern.amount) * inverse)[:size]
        changes.append(np.r_[other.count - pattern.count, other.cost - pattern.cost + booked])
    scaled = np.array(changes) / np.sqrt(len(replicates))
    mixes = np.linalg.svd(scaled * np.sqrt(np.tile(exposure, 2)), full_matrices=False)[0]
    components = scaled.T @ mixes[:, :COMPONENTS]
    components *= np.where(components.sum(axis=0) < 0, -1, 1)  # an SVD's signs are arbitrary
    return components[:size], components[size:]


def mean_over(by_age: Vector | Matrix, youngest: Index, oldest: Index) -> Vector | Matrix:
    """The mean of a curve, or of each column, from each `youngest` age to its `oldest`."""
    totals = np.insert(np.cumsum(by_age, axis=0), 0, 0, axis=0)
    return ((totals[oldest + 1] - totals[youngest]).T / (oldest + 1 - youngest)).T


def exposure_by_age(youngest: Index, oldest: Index, exposure: Vector, size: int) -> Vector:
    """Each row's exposure spread evenly over its days, and summed by their age."""
    daily = exposure / (oldest + 1 - youngest)
    steps = sum_by(youngest, daily, size + 1) - sum_by(oldest + 1, daily, size + 1)
    return np.maximum(np.cumsum(steps)[:size], 0)


def daily_shares(monthly: tuple[float, ...], size: int) -> Vector:
    """Shares at month ends, joined by straight lines from 0, and to 1 a month after the last."""
    ends = np.arange(len(monthly) + 2) * DAYS_A_MONTH
    return np.interp(np.arange(size) + 0.5, ends, [0, *monthly, 1])


def daily_factors(monthly: tuple[float, ...], size: int) -> Vector:
    """The factor of the month that each age is in; 1 after the last."""
    month = (np.arange(size) / DAYS_A_MONTH).astype(int)
    return np.array([*monthly, 1.0])[np.minimum(month, len(monthly))]
