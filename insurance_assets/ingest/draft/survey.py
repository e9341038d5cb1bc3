"""What each column of an unknown source looks like, as a basis for guessing its role."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from insurance_assets.book import Dialect
from insurance_assets.ingest.draft.names import plain
from insurance_assets.ingest.origins import find_origins
from insurance_assets.ingest.parsing import words
from insurance_assets.ingest.parsing.dates import scan_dates
from insurance_assets.ingest.parsing.numbers import as_floats, scan_numbers
from insurance_assets.ingest.parsing.trimmings import empty_rows, says_total
from insurance_assets.ingest.sheet import Request, Sheet, column_key, empty_file

MOSTLY = 0.9  # a column is what this share of it is; the rest may be words such as "unknown"
NEARLY_ALL = 0.98  # a rule holds if it holds this often: an extract has a few bad or repeated rows

_MAX_ROWS = 1_000_000  # enough to see a rare peril
_RUN_ROWS = 100  # rows are sampled in runs, so that a customer's stay together
_GLANCE = 1000  # enough cells to show a column's form
_FOOT_ROWS = 3  # a total, with a note or a count of rows under it
_MOST_SPELLINGS = 12  # of yes and no
_MOST_STATUSES = 12  # more than the states that a quote or a policy passes through
_MOST_COMPARED = 10_000  # past this many labels, a few spellings more or less decide nothing

Form = Literal["flag", "number", "date", "text"]


@dataclass(frozen=True, eq=False)
class Column:
    """A column of a source.

    Attributes
    ----------
    values
        Numbers for a flag or a number, dates for a date, and text otherwise.
    assumes
        The settings of the book without which it could be read in two ways.
    """

    name: str
    form: Form
    values: pl.Series
    text: pl.Series
    distinct: int
    assumes: dict[str, str] = field(default_factory=dict)

    def called(self, pattern: str) -> bool:
        """Whether the name matches one of the patterns in `names`."""
        return bool(re.search(pattern, plain(self.name)))

    @property
    def is_numeric(self) -> bool:
        return self.form in ("flag", "number")

    @cached_property
    def numbers(self) -> np.ndarray:
        """The values that are there."""
        return self.values.drop_nulls().to_numpy() if self.is_numeric else np.zeros(0)

    @cached_property
    def array(self) -> np.ndarray:
        """A number for every row: a date's is its day, and a missing one is NaN."""
        return self.values.to_physical().cast(pl.Float64).to_numpy()

    @cached_property
    def is_whole(self) -> bool:
        return self.is_numeric and bool(np.all(self.numbers == np.floor(self.numbers)))

    @property
    def is_unique(self) -> bool:
        """Whether nearly every row has its own value, as with an id."""
        fit = self.form == "text" or self.is_whole
        return fit and self.distinct >= NEARLY_ALL * self.text.count() and self.distinct > 2

    @property
    def may_be_status(self) -> bool:
        """Whether it has a few words, such as Sold, Live and Cancelled."""
        return self.form == "text" and self.distinct <= _MOST_STATUSES

    @cached_property
    def filled(self) -> np.ndarray:
        """The rows that hold something other than nothing, no or zero."""
        held = self.values != 0 if self.is_numeric else self.values.is_not_null()
        return held.fill_null(False).to_numpy()

    @cached_property
    def codes(self) -> np.ndarray:
        """Each row's place among the distinct values, in order and from 1; 0 if it is missing."""
        return self.values.rank("dense").fill_null(0).cast(pl.Int64).to_numpy()

    def values_on(self, rows: np.ndarray) -> list[str]:
        """The distinct texts of some rows, in order."""
        return self.text.filter(rows).drop_nulls().unique().sort().to_list()

    def pairs_with(self, other: "Column") -> int:
        """How many distinct pairs of values the two columns have."""
        return pl.Series(self.codes * (other.codes.max() + 1) + other.codes).n_unique()

    def settles(self, other: "Column") -> bool:
        """Whether each of its values goes with one value of the other."""
        return self.pairs_with(other) <= self.codes.max() + self.text.has_nulls()


def survey(path: str, section: str, query: str | None = None) -> list[Column]:
    """The columns that all of a source's files have, from up to a million of its rows."""
    request, frames, separator = Request({}, section=section, every_column=True), [], None
    origins, _ = find_origins(path, query=query)
    for origin in origins:
        for sheet in origin.read(request).sheets:
            rows, separator = _data_rows(sheet), sheet.separator
            frames.append(_thinned(rows, _MAX_ROWS // len(origins)))
    if not (frames := [frame for frame in frames if frame.height]):
        raise empty_file(origins[0].name)
    by_key = [{column_key(column.name): column for column in frame} for frame in frames]
    columns = []
    for key, first in by_key[0].items():
        pieces = [frame[key] for frame in by_key if key in frame]
        if len(pieces) == len(frames) and not (first.dtype.is_nested() or first.dtype == pl.Binary):
            same = len({piece.dtype for piece in pieces}) == 1
            columns.append(pl.concat(pieces if same else list(map(words.as_text, pieces))))
    decimal = _usual_decimal(columns, separator)
    return [_describe(column, decimal, separator) for column in columns]


def _thinned(rows: pl.DataFrame, most: int) -> pl.DataFrame:
    """Runs of rows from all through a file, which may be sorted by year or by outcome."""
    if rows.height <= most:
        return rows
    run = np.arange(rows.height) // _RUN_ROWS
    return rows.filter(run % -(-rows.height // max(most, 1)) == 0)


def _data_rows(sheet: Sheet) -> pl.DataFrame:
    whole = sheet.whole
    assert whole is not None
    keep = np.ones(whole.height, bool)
    keep[[*empty_rows(sheet), *sheet.faults]] = False
    whole = whole.filter(keep)
    texts = [column for column in whole if column.dtype == pl.String]
    keep = np.ones(whole.height, bool)
    for position in range(max(whole.height - _FOOT_ROWS, 1), whole.height):
        is_labelled = any(says_total(column[position : position + 1])[0] for column in texts)
        keep[position] = not (is_labelled and None in whole.row(position))
    return whole.filter(keep)


def _usual_decimal(columns: Sequence[pl.Series], separator: str | None) -> str:
    heads = [column.head(_GLANCE) for column in columns if column.dtype == pl.String]
    scans = [scan for head in heads if (scan := scan_numbers(head, Dialect())).share_read == 1]
    marks = {mark for scan in scans for mark in scan.settled()}
    return marks.pop() if len(marks) == 1 else "," if separator == ";" else "."


def _describe(raw: pl.Series, decimal: str, separator: str | None) -> Column:
    dialect = Dialect()
    text = words.by_distinct(
        raw,
        lambda values: words.without_missing(values, dialect).str.replace(r"^(\d+)\.0$", "${1}"),
    )
    distinct, sample = text.drop_nulls().n_unique(), text.drop_nulls().head(_GLANCE)

    def as_form(form: Form, values: pl.Series, **assumes: str) -> Column:
        return Column(raw.name, form, values, text, distinct, assumes)

    if distinct <= _MOST_SPELLINGS:
        flags = words.read_flags(text)
        slips = text.filter(flags.is_null()).drop_nulls()
        # One stray word is a slip, but a lone 2 makes it a count.
        if flags.count() > len(slips) <= 1 and not slips.str.contains(r"^\d").any():
            return as_form("flag", flags.cast(pl.Float64))
    if _holds_dates(sample, raw.name):
        dates = scan_dates(text, dialect)
        order = dates.likelier_order()
        in_doubt = not dates.settled() and (dates.values("dmy") != dates.values("mdy")).any()
        return as_form("date", dates.values(order), **({"date_order": order} if in_doubt else {}))
    if raw.dtype.is_numeric():
        return as_form("number", as_floats(raw, dialect))
    if not sample.str.contains(r"^0\d+$").any() and scan_numbers(sample, dialect).share_read > 0:
        scan = scan_numbers(text, dialect)
        settled = scan.settled()
        mark = next(iter(settled)) if len(settled) == 1 else decimal
        is_usual = separator == "," and not scan.ambiguous.str.contains(",").any()
        in_doubt = not (settled or scan.ambiguous.is_empty() or is_usual)
        if (numbers := scan.values(mark)).count() >= MOSTLY * text.count() > 0:
            return as_form("number", numbers, **({"decimal": mark} if in_doubt else {}))
    labels = words.read_labels(raw, dialect).drop_nulls().unique()
    if len(labels) < _MOST_COMPARED:
        distinct = len({words.key(value) for value in labels})
    return as_form("text", text)


def _holds_dates(sample: pl.Series, name: str) -> bool:
    dates = scan_dates(sample, Dialect())
    read = dates.values(dates.likelier_order()).count()
    if not read >= MOSTLY * len(sample) > 0:
        return False
    bare = sample.str.contains(r"^[\d.,]+$").all() and not sample.str.contains(r"\..*\.").any()
    compact = sample.str.contains(r"^(19|20)\d{6}$").all() and read == len(sample) > 100
    return not bare or compact or bool(re.search("date|datum|(^|_)dt(_|$)|_on$", plain(name)))
