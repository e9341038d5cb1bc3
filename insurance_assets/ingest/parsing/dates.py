"""Dates as people write them. A time of day, and its zone, are dropped."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta

import polars as pl

from insurance_assets.book import Dialect
from insurance_assets.errors import DataError
from insurance_assets.ingest.parsing.words import as_text, distinct, without_missing
from insurance_assets.ingest.sheet import Request, without_accents

_MONTH_NAMES = (  # in English, French, German, Dutch, Spanish, Italian and Swedish
    "january janvier januar januari enero gennaio",
    "february fevrier februar februari febrero febbraio",
    "march mars marz mrz maart mrt marzo",
    "april avril abril aprile",
    "may mai mei mayo maggio maj",
    "june juin juni junio giugno",
    "july juillet juli julio luglio",
    "august aout augustus agosto augusti",
    "september septembre septiembre settembre",
    "october octobre oktober octubre ottobre",
    "november novembre noviembre",
    "december decembre dezember diciembre dicembre",
)
_MONTHS = {
    spelling: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for spelling in (name, name[:3], name[:4], name[:5])
    if spelling != "jui"  # June or July
}
_TIME = (
    r"(?i)(,?\s+|[T:])\d{1,2}:\d{2}(:\d{2}([.,]\d+)?)?\s*([AP]M)?\s*(Z|[A-Z]{3,4})?([+-][\d:]+)?$"
    r"|\s\d{1,2}\.\d{2}\.\d{2}(\.\d+)?\s*[AP]M$"
)
_ISO = re.compile(r"([0-9]{4})-([0-9]{2})-([0-9]{2})")
_SPREADSHEET_ORIGIN = date(1899, 12, 30)
# 1980 to 2099. SAS counts days from 1960, so its numbers for today fall short and are refused.
_SPREADSHEET_DAYS = range(29_221, 73_051)
_LAST_MILLISECOND = 4e12  # since 1970: the year 2096
_CENTURY_TURNS = 70  # a year of two digits is from 1970 to 2069
_FEWEST_SWAPPED = 5  # five dates all fall by the 12th by chance once in a hundred times


@dataclass(frozen=True)
class Dates:
    """A column's distinct values read day first and month first (columns "dmy" and "mdy")."""

    readings: pl.DataFrame
    codes: pl.Series

    def only_with(self, order: str) -> pl.Series:
        other = "mdy" if order == "dmy" else "dmy"
        found = self.readings[order].is_not_null() & self.readings[other].is_null()
        return self.readings["text"].filter(found)

    def settled(self) -> set[str]:
        return {order for order in ("dmy", "mdy") if len(self.only_with(order))}

    def values(self, order: str) -> pl.Series:
        return self.readings[order].gather(self.codes)

    def likelier_order(self) -> str:
        """The order in which more rows can be read. It is for guesses: a run asks for proof."""
        return max(("dmy", "mdy"), key=lambda order: self.values(order).count())


def scan_dates(column: pl.Series, dialect: Dialect) -> Dates:
    text = as_text(column)
    if text.head(1000).str.contains(":", literal=True).any():
        text = text.str.replace(_TIME, "")  # first, or every row would be a distinct value
    values, codes = distinct(text)
    values = without_missing(values, dialect).str.replace(_TIME, "")
    year_first = dialect.date_order == "ymd"
    readings = {
        order: pl.Series(
            [_parse(value, order, year_first) if value else None for value in values], dtype=pl.Date
        )
        for order in ("dmy", "mdy")
    }
    return Dates(pl.DataFrame({"text": values, **readings}), codes)


def date_order(
    name: str, column: Dates, elsewhere: Sequence[Dates], file: str, request: Request
) -> str:
    """The order to read a column in, given the same column in the source's other files."""
    where = f"The column {name!r} of {file}"
    _require_unconverted(column, where)
    if request.dialect.date_order:
        return "mdy" if request.dialect.date_order == "mdy" else "dmy"
    if example := _may_start_with_the_year(elsewhere):
        raise DataError(
            f"{where} has dates such as {example!r}, in which the year may come first or last. "
            + request.remedy('date_order = "ymd", "dmy" or "mdy"')
        )
    remedy = request.remedy('date_order = "dmy" or date_order = "mdy"')
    own = column.settled()
    if len(own) == 2:
        day, month = (column.only_with(order)[0] for order in ("dmy", "mdy"))
        raise DataError(
            f"{where} mixes day-first and month-first dates, as in {day!r} and {month!r}. {remedy}"
        )
    ambiguous = column.readings.filter(pl.col("dmy") != pl.col("mdy"))["text"]
    evidence = own or {order for other in elsewhere for order in other.settled()}
    if len(evidence) == 1:
        return evidence.pop()
    if ambiguous.is_empty():
        return "dmy"
    raise DataError(
        f"{where} has dates such as {ambiguous[0]!r}, and no row settles whether the day or the "
        f"month comes first. {remedy}"
    )


def _may_start_with_the_year(columns: Sequence[Dates]) -> str | None:
    """A date such as 25-01-31, if such dates lie closer together when read year first."""
    readings = pl.concat(column.readings for column in columns)
    short = readings.filter(pl.col("text").str.contains(r"^\d\d\D\d\d?\D\d\d$"))
    year_first = pl.Series([_parse(text, "dmy", True) for text in short["text"]], dtype=pl.Date)
    year_last = short["dmy"].fill_null(short["mdy"])
    if year_first.count() < max(year_last.count(), 1):
        return None

    def span(dates: pl.Series) -> float:
        days = dates.drop_nulls().to_physical().to_numpy()
        return days.max() - days.min() if len(days) else float("inf")

    return short["text"][0] if span(year_first) <= span(year_last) else None


def _require_unconverted(column: Dates, where: str) -> None:
    """A spreadsheet set for the other order swaps the dates that it can, and leaves the rest."""
    read = column.readings.filter(pl.coalesce("dmy", "mdy").is_not_null())
    converted = read.filter(pl.col("text").str.contains(f"^{_ISO.pattern}$"))["dmy"]
    left = read.filter(pl.col("text").str.contains(r"^\d\d?\D\d\d?\D\d+$"))
    if (
        min(len(converted), left.height) >= _FEWEST_SWAPPED
        and (converted.dt.day() <= 12).all()
        and (left["dmy"].is_null() | left["mdy"].is_null()).all()
    ):
        raise DataError(
            f"{where} has text such as {left['text'][0]!r} beside dates that all fall by the 12th: "
            "a spreadsheet seems to have swapped their days and months. Export it again."
        )


def _parse(text: str, order: str, year_first: bool) -> date | None:
    if iso := _ISO.fullmatch(text):
        return _date(*iso.groups())
    if number := re.fullmatch(r"([0-9]{5,13})([.,][0-9]+)?", text):
        return _from_number(number[1])
    words = without_accents(text.lower())
    words = re.sub(r"(?<=\d)(st|nd|rd|th)\b|^(mon|tue|wed|thu|fri|sat|sun)[a-z]*", "", words)
    if not re.fullmatch(r"[a-z0-9 ,./-]{1,40}", words):
        return None
    parts = re.findall(r"[a-z]+|[0-9]+", words)
    if len(parts) == 2 and any(len(part) == 4 and part.isdigit() for part in parts):
        parts = [*sorted(parts, key=lambda p: not (len(p) == 4 and p.isdigit())), "1"]  # a month
    if len(parts) != 3:
        return None
    if parts[0].isdigit() and (len(parts[0]) == 4 or (year_first and len(parts[2]) < 4)):
        year, month, day = parts
    elif parts[0] in _MONTHS or (order == "mdy" and parts[1] not in _MONTHS):
        month, day, year = parts
    else:
        day, month, year = parts
    if len(year) == 2 and year.isdigit():
        year = ("20" if int(year) < _CENTURY_TURNS else "19") + year
    return _date(year, _MONTHS.get(month, month), day) if len(year) == 4 else None


def _from_number(digits: str) -> date | None:
    """20250131, a spreadsheet's day number, or the milliseconds since 1970 that JSON carries."""
    if len(digits) == 8:
        return _date(digits[:4], digits[4:6], digits[6:])
    if int(digits) in _SPREADSHEET_DAYS:
        return _SPREADSHEET_ORIGIN + timedelta(days=int(digits))
    if len(digits) == 13 and int(digits) < _LAST_MILLISECOND:
        return datetime.fromtimestamp(int(digits) // 1000, UTC).date()
    return None


def _date(year: str, month: str | int, day: str) -> date | None:
    try:
        return date(int(year), int(month), int(day)) if int(year) >= 1900 else None
    except (ValueError, OverflowError):
        return None
