"""When each quote's cover ran, how much of it is earned, and which terms overlap."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from insurance_assets.book import Book
from insurance_assets.prepare.lazy import LazyTable

DAYS_A_YEAR = 365

_PER_YEAR = {None: 1, "years": 1, "months": 12, "days": DAYS_A_YEAR}
# An aggregated cell's exposure is not a length of time, and must not overflow the calendar.
_LONGEST_TERM = 100 * DAYS_A_YEAR


def days(dates: pl.Series) -> np.ndarray:
    """Days since 1970, as floats so that a missing date is NaN."""
    return dates.to_physical().cast(pl.Float64).to_numpy(writable=True)


def day(when: date) -> int:
    return (when - date(1970, 1, 1)).days


def dates(numbers: np.ndarray) -> pl.Series:
    """The inverse of `days`."""
    return pl.Series(numbers, dtype=pl.Float64).fill_nan(None).cast(pl.Int32).cast(pl.Date)


def written_exposure(book: Book, quotes: LazyTable, bound: np.ndarray) -> np.ndarray:
    """Years on each row: from its column, else from its dates, else one for each policy."""
    section = book.quotes
    if section.exposure:
        years = quotes[section.exposure].fill_null(0).to_numpy()
        return years / _PER_YEAR[section.exposure_unit]
    if section.start and section.end:
        length = days(quotes[section.end]) + section.end_inclusive - days(quotes[section.start])
        return np.nan_to_num(length) / DAYS_A_YEAR
    return bound * float(bool(book.responses))


@dataclass(frozen=True)
class Cover:
    """Each row's first day of cover, and the first day not covered."""

    start: np.ndarray
    end: np.ndarray
    has_end: bool

    @classmethod
    def of(cls, book: Book, quotes: LazyTable, exposure: np.ndarray) -> "Cover | None":
        """Without an end, a row is one risk, covered from its date for as long as its exposure."""
        section = book.quotes
        if not (first := section.start or section.date):
            return None
        start = days(quotes[first])
        if section.end:
            return cls(start, days(quotes[section.end]) + section.end_inclusive, True)
        length = np.clip(np.round(exposure * DAYS_A_YEAR), exposure > 0, _LONGEST_TERM)
        return cls(start, start + length, False)

    def unearned(self, exposure: np.ndarray, last: date) -> np.ndarray:
        """The exposure that lies after a day."""
        elapsed = np.maximum(day(last) + 1 - np.nan_to_num(self.start, nan=day(last)), 0)
        if not self.has_end:
            return np.maximum(exposure - elapsed / DAYS_A_YEAR, 0)
        return exposure * np.maximum(1 - elapsed / np.fmax(self.end - self.start, 1), 0)

    def overlapping(self, ids: pl.DataFrame, among: np.ndarray) -> np.ndarray:
        """The rows that share a day of cover with another of the same id."""
        terms = (
            ids.with_columns(start=self.start, end=self.end)
            .with_row_index("position")
            .filter(among)
            .sort("start")
        )
        start, end = pl.col("start"), pl.col("end")
        # In this order, a term can only meet the latest end before it, or the next start.
        clash = (start < end.cum_max().shift()) | (end > start.shift(-1))
        found = np.zeros(len(among), bool)
        found[terms.filter(clash.over(ids.columns))["position"].to_numpy()] = True
        return found
