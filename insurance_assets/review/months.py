"""A book's claims against those that a tariff expects, by calendar month."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from insurance_assets.modelling.maturity import DAYS_A_YEAR
from insurance_assets.prepare.cover import dates, day, days
from insurance_assets.stats.actuarial.development import exposure_by_age
from insurance_assets.stats.arrays import Vector, sum_by


@dataclass(frozen=True)
class Daily:
    """Actual and expected totals for each day from `first`, which counts from 1970."""

    first: int
    actual: Vector
    expected: Vector

    @classmethod
    def of(cls, cover: pl.DataFrame, claims: pl.DataFrame, last: date) -> "Daily":
        """Each `expected` is spread from `start` to `end`, and each `actual` put on its `day`."""
        start, end, when = (
            days(c).astype(np.int64) for c in (cover["start"], cover["end"], claims["day"])
        )
        first = int(min(start.min(initial=day(last)), when.min(initial=day(last))))
        size, end = day(last) + 1 - first, np.maximum(end, start + 1)
        whole = max(int(end.max(initial=first)) - first, size)
        expected = exposure_by_age(
            start - first, end - 1 - first, cover["expected"].to_numpy(), whole
        )
        actual = sum_by(when - first, claims["actual"].to_numpy(), size)
        return cls(first, actual[:size], expected[:size])

    def months(
        self, fitted_to: date, reported: Vector | None, rate: float, to: date | None
    ) -> pl.DataFrame:
        """Totals by `month` and by whether it is `new`, that is, after `fitted_to`.

        `ultimate` is expected in the end, and `expected` by now. `reported` is the share known by
        each age in days. The tariff's rates are stated at `to`, and move by `rate` a year.
        """
        number = self.first + np.arange(len(self.actual))
        ultimate = self.expected * (1 + rate) ** ((number - day(to)) / DAYS_A_YEAR if to else 0)
        age = number[-1] - number
        share = 1 if reported is None else reported[np.minimum(age, len(reported) - 1)]
        by_day = pl.DataFrame(
            {
                "month": dates(number.astype(float)).dt.month_start(),
                "new": number > day(fitted_to),
                "actual": self.actual,
                "expected": ultimate * share,
                "ultimate": ultimate,
            }
        )
        totals = pl.col("actual", "expected", "ultimate").sum()
        return by_day.group_by("month", "new", maintain_order=True).agg(totals, days=pl.len())
