"""Experience as a model must see it for its rates to be at ultimate, and at the trend's date.

Neither needs a term in the model. Late reports shorten exposure, development raises amounts, and
trend is an offset; the errors of all three travel with that offset.
"""

from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.book.history import development_of, developments, trend_of, trends
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.stage import Inputs
from insurance_assets.prepare.cover import day
from insurance_assets.prepare.runoff import cover_ages
from insurance_assets.stats.actuarial.development import LEAST_SHARE, mean_over
from insurance_assets.stats.arrays import Matrix, Vector

DAYS_A_YEAR = 365.25
"""Of the calendar, for trend. A year of exposure is 365 days."""

CALENDARS = pa.DataFrameSchema({"factor": col.text("A control that follows the date.")})


@dataclass(frozen=True)
class Adjusted:
    """Effective exposure, developed cost, and the trend's log offset.

    Each column of `offset_error` is an independent standard error in the log of a row's mean.
    """

    exposure: Vector
    amount: Vector
    excess: Vector
    offset: Vector | None = None
    offset_error: Matrix | None = None


def adjustment_inputs(book: Book, *, trended: bool = True) -> tuple[str, ...]:
    """The assets that a `Maturity` reads."""
    return ("development",) * bool(developments(book)) + ("trend",) * bool(trended and trends(book))


def of_peril(table: pl.DataFrame, peril: str | None) -> pl.DataFrame:
    """A peril's rows, of a table that has a column for it if the book has perils."""
    return table.filter(peril=peril) if peril else table


@dataclass(frozen=True)
class Maturity:
    """What time has still to do to one response of one peril.

    Its methods take rows of `experience` that have exposure, or parts of such rows.
    """

    inputs: Inputs
    peril: str | None
    response: str

    @property
    def is_developed(self) -> bool:
        return development_of(self.inputs.book, self.peril) is not None

    def adjust(self, rows: pl.DataFrame, *, trended: bool = True) -> Adjusted:
        """For whole rows."""
        exposure, error = self.exposure(rows)
        adjusted = Adjusted(exposure, *self._cost(rows), offset_error=error)
        if not (trended and trend_of(self.inputs.book, self.peril)):
            return adjusted

        fit = self._slope
        years, offset = self._trend(rows, fit["slope"])
        # An error in development also moves the slope that was fitted after it.
        errors = [] if error is None else list(error.T + np.outer(fit["shifts"], years))
        errors += [fit["std_error"] * years] * bool(fit["std_error"])
        errors += [np.full(rows.height, fit["level_error"])] * bool(fit["level_error"])
        return replace(
            adjusted, offset=offset, offset_error=np.column_stack(errors) if errors else None
        )

    def calendars(self) -> pl.DataFrame:
        """The controls that say when a row is, and that an estimated trend was fitted without."""
        names = self._slope["without"] if trend_of(self.inputs.book, self.peril) else []
        return pl.DataFrame({"factor": names}, col.dtypes(CALENDARS))

    def exposure(self, rows: pl.DataFrame) -> tuple[Vector, Matrix | None]:
        """Years, each day counting for the share of it that is reported; and the errors."""
        exposure = rows["exposure"].to_numpy()
        if not self.is_developed:
            return exposure, None
        spans = cover_ages(rows, self._as_at)
        shares = {name: mean_over(self._share(name), *spans) for name in ("count", "cost")}
        errors = {
            name: mean_over(self._errors(name), *spans) / by[:, None] for name, by in shares.items()
        }
        measure = "cost" if self.response == "pure_premium" else "count"
        error = errors["cost"] - errors["count"] if self.response == "severity" else errors[measure]
        return exposure * shares[measure], error if error.size else None

    def years(self, rows: pl.DataFrame) -> Vector:
        """The mean date of the losses that each row can show, in years after the trend's date."""
        return self._over_cover(rows, 0.0)[0]

    def years_after(self, days: Vector) -> Vector:
        """From days since 1970 to years after the trend's date."""
        trend = trend_of(self.inputs.book, self.peril)
        assert trend is not None
        assert trend.to is not None
        return (days - day(trend.to)) / DAYS_A_YEAR

    def developed_claims(self) -> pl.DataFrame:
        """Each claim's `row`, `number`, and its `amount` and `excess` at ultimate."""
        claims = of_peril(self.inputs.table("development", "claims"), self.peril)
        # The claims that have come in are smaller than a day's claims will be, if late ones are
        # larger. Scaled so, frequency times severity is still pure premium.
        scale = pl.col("late_loading") if self.response == "severity" else 1.0
        return claims.select("row", "number", pl.col("amount", "excess") * scale)

    def _cost(self, rows: pl.DataFrame) -> tuple[Vector, Vector]:
        suffix = f".{self.peril}" if self.peril else ""
        cost = rows.select(amount=f"claim_amount{suffix}", excess=f"claim_excess{suffix}")
        if self.is_developed:
            totals = self.developed_claims().group_by("row").agg(pl.sum("amount", "excess"))
            cost = (
                rows.select("row").join(totals, "row", "left", maintain_order="left").fill_null(0)
            )
        return cost["amount"].to_numpy(), cost["excess"].to_numpy()

    def _trend(self, rows: pl.DataFrame, slope: float) -> tuple[Vector, Vector]:
        """Each row's time and log offset. Claim sizes go by their own dates, if they have any."""
        years, offset = self._over_cover(rows, slope)
        if self.response != "severity":
            return years, offset
        losses = of_peril(self.inputs.table("trend", "losses"), self.peril)
        amount, when = pl.col("amount"), pl.col("years")
        own = losses.group_by("row").agg(
            years=when.mean(), offset=(amount.sum() / amount.dot((-slope * when).exp())).log()
        )
        own = rows.select("row").join(own, "row", "left", maintain_order="left")
        dated = own["years"].is_not_null().to_numpy()
        return np.where(dated, own["years"], years), np.where(dated, own["offset"], offset)

    def _over_cover(self, rows: pl.DataFrame, slope: float) -> tuple[Vector, Vector]:
        """The mean time, and the log of the mean of exp(slope × time), over the days reported."""
        last = self._as_at if self.is_developed else rows.select(pl.max("end")).item()
        spans = cover_ages(rows, last)
        share = np.ones(spans[1].max() + 1)
        if self.is_developed:
            share = self._share("cost" if self.response == "pure_premium" else "count")
        years = self.years_after(day(last) - np.arange(len(share), dtype=float))
        weight, time, level = (
            mean_over(share * curve, *spans) for curve in (1, years, np.exp(slope * years))
        )
        return time / weight, np.log(level / weight)

    def _share(self, measure: str) -> Vector:
        return np.maximum(self._daily[measure].to_numpy(), LEAST_SHARE)

    def _errors(self, measure: str) -> Matrix:
        errors = self._daily[f"{measure}_error"]
        return errors.explode().drop_nulls().to_numpy().reshape(len(errors), len(errors[0]))

    @cached_property
    def _slope(self) -> dict:
        slopes = of_peril(self.inputs.table("trend", "slopes"), self.peril)
        return slopes.filter(response=self.response).row(0, named=True)

    @cached_property
    def _daily(self) -> pl.DataFrame:
        return of_peril(self.inputs.table("development", "daily"), self.peril).sort("days")

    @cached_property
    def _as_at(self) -> date:
        return date.fromisoformat(self.inputs.headlines("development")["as_at"])
