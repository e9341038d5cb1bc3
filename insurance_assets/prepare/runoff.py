"""The ledger's dated claims and cover as ages in days, counted back from the extract."""

from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import numpy as np
import polars as pl

from insurance_assets.prepare.cover import day, days
from insurance_assets.prepare.lazy import LazyTable
from insurance_assets.stats.actuarial.development import History, Increments, exposure_by_age
from insurance_assets.stats.arrays import Index, Vector

# Books are taken to close by period if this share of the bookings are on a period's last day.
_IN_BATCHES = 0.95
_PERIOD_MONTHS = (12, 3, 1)
_NIL = 1e-6  # what rounding leaves of movements that cancel


def ages(dates: pl.Series, as_at: date) -> Index:
    """Whole days before the extract."""
    return (day(as_at) - days(dates)).astype(np.int64)


def cover_ages(rows: pl.DataFrame, as_at: date) -> tuple[Index, Index]:
    """The ages of each row's last and first days of earned cover."""
    return np.maximum(ages(rows["end"], as_at) + 1, 0), np.maximum(ages(rows["start"], as_at), 0)


@dataclass(frozen=True)
class Runoff:
    """One peril's rows of the ledger, and of its details `claims` and `movements`."""

    as_at: date
    policies: pl.DataFrame
    claims: pl.DataFrame
    movements: pl.DataFrame

    @classmethod
    def of(
        cls,
        peril: str | None,
        as_at: date,
        ledger: LazyTable,
        claims: pl.DataFrame,
        movements: pl.DataFrame,
    ) -> "Runoff":
        """Claims without a date of loss or of report cannot be aged, and are passed over."""
        on_risk = ledger.filter(ledger["start"].is_not_null())
        if peril:
            on_risk = on_risk.filter(on_risk[f"covered.{peril}"])
            claims, movements = claims.filter(peril=peril), movements.filter(peril=peril)
        movements = movements.with_columns(pl.col("occurred").fill_null(pl.col("reported")))
        movements = movements.drop_nulls("reported")
        policies = on_risk.select("row", "start", "end", "exposure")
        return cls(as_at, policies, claims.join(movements, on="number", how="semi"), movements)

    @cached_property
    def size(self) -> int:
        """One more than the greatest age."""
        starts = pl.concat([self.policies["start"], self.movements["occurred"]])
        return int(ages(starts, self.as_at).max(initial=0)) + 1

    @cached_property
    def exposure(self) -> Vector:
        """Years of earned cover, by the age of the day."""
        spans = cover_ages(self.policies, self.as_at)
        return exposure_by_age(*spans, self.policies["exposure"].to_numpy(), self.size)

    @cached_property
    def clock(self) -> Index | None:
        """Each age's period, if bookings are dated at month, quarter or year ends.

        A loss late in a period then waits less than an early one, which ages in days would miss.
        """
        booked = self.movements["booked"].drop_nulls()
        on_the_last_day = booked == booked.dt.month_end()
        for months in _PERIOD_MONTHS:
            closing = (on_the_last_day & (booked.dt.month() % months == 0)).to_numpy()
            if len(booked) and closing.mean() >= _IN_BATCHES:
                tomorrow_and_before = np.datetime64(self.as_at) - np.arange(-1, self.size)
                period = tomorrow_and_before.astype("M8[M]").astype(np.int64) // months
                return period[0] - period[1:] - 1
        return None

    @cached_property
    def _numbered(self) -> pl.DataFrame:
        """A row for each claim, in an order that the file's does not affect."""
        return (
            self.movements.group_by("number")
            .agg(pl.col("occurred", "reported").first(), pl.col("amount").sum().round(4))
            .sort("occurred", "reported", "amount", "number")
            .with_row_index("place")
            .drop("amount")
        )

    @cached_property
    def modelled(self) -> pl.DataFrame:
        """The modelled claims with their dates, in the order of `history`."""
        return self.claims.join(self._numbered, on="number").sort("place")

    def history(self, cap: float | None = None) -> History:
        """Each claim's running total is held between 0 and the cap, as its final amount is."""
        every, claims = self._numbered, self.modelled
        total = pl.col("amount").cum_sum().clip(0, cap)
        moves = (
            self.movements.join(every["number", "place"], on="number")
            .sort("place", "booked", maintain_order=True)
            .with_columns(
                (running - running.shift(fill_value=0)).over("place").alias(name)
                for name, running in (("amount", total), ("stands", (total > _NIL).cast(float)))
            )
        )
        bookings = Increments(
            moves["place"].to_numpy(),
            ages(moves["reported"], self.as_at) - ages(moves["booked"], self.as_at),
            moves["amount"].to_numpy(),
            ages(every["reported"], self.as_at),
            self.clock,
        )
        since_loss = ages(claims["occurred"], self.as_at)
        delay = since_loss - ages(claims["reported"], self.as_at)
        reports = Increments(
            np.arange(claims.height), delay, np.ones(claims.height), since_loss, self.clock
        )
        stands = moves["stands"].to_numpy()
        standing = replace(bookings, amount=stands) if (stands < 0).any() else None
        return History(self.size, reports, bookings, claims["place"].to_numpy(), standing)
