"""What each column of an unknown file looks like, as a basis for guessing its role."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from insurance_assets.book import Dialect
from insurance_assets.ingest.origins import find_origins
from insurance_assets.ingest.parsing import words
from insurance_assets.ingest.parsing.dates import scan_dates
from insurance_assets.ingest.parsing.numbers import as_floats, scan_numbers
from insurance_assets.ingest.parsing.trimmings import empty_rows
from insurance_assets.ingest.sheet import Request, empty_file

_MAX_ROWS = 1_000_000
_MOSTLY = 0.9


@dataclass(frozen=True)
class Column:
    """`values` are numbers for a flag or a number, and text otherwise."""

    name: str
    form: Literal["flag", "number", "date", "text"]
    values: pl.Series
    text: pl.Series
    distinct: int

    def called(self, pattern: str) -> bool:
        """Whether the name matches, once ClaimNb or "Claim Nb" is written claim_nb."""
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[a-z]{2})", "_", self.name)
        return bool(re.search(pattern, re.sub(r"[\W_]+", "_", spaced).strip("_").lower()))

    @property
    def numbers(self) -> np.ndarray:
        return self.values.drop_nulls().to_numpy() if self.is_numeric else np.zeros(0)

    @property
    def is_numeric(self) -> bool:
        return self.form in ("flag", "number")

    @property
    def is_whole(self) -> bool:
        return self.is_numeric and bool(np.all(self.numbers == np.floor(self.numbers)))

    @property
    def is_unique(self) -> bool:
        """Whether nearly every row has its own value, as with an id."""
        fit = self.form == "text" or self.is_whole
        return fit and self.distinct >= 0.98 * self.text.count() and self.distinct > 2

    @property
    def filled(self) -> np.ndarray:
        """The rows that hold something other than nothing, no or zero."""
        held = self.values != 0 if self.is_numeric else self.values.is_not_null()
        return held.fill_null(False).to_numpy()


def survey(path: str, section: str) -> list[Column]:
    """The columns of the first file at a path."""
    file = find_origins(path)[0][0]
    sheet = file.read(Request({}, section=section, every_column=True)).sheets[0]
    assert sheet.whole is not None
    keep = np.ones(sheet.whole.height, bool)
    keep[[*empty_rows(sheet), *sheet.faults]] = False
    if not keep.any():
        raise empty_file(file.name)
    rows = sheet.whole.filter(keep).head(_MAX_ROWS)
    return [_describe(column) for column in rows if not column.dtype.is_nested()]


def _describe(raw: pl.Series) -> Column:
    dialect = Dialect()
    text = words.without_missing(words.as_text(raw), dialect).str.replace(r"^(\d+)\.0$", "${1}")
    column = Column(raw.name, "text", text, text, text.drop_nulls().n_unique())

    def mostly(values: pl.Series, of: pl.Series = text) -> bool:
        return values.count() >= _MOSTLY * of.count() > 0

    def as_form(form: Literal["flag", "number", "date"], values: pl.Series) -> Column:
        return Column(raw.name, form, values, text, column.distinct)

    sample = text.drop_nulls().head(1000)
    if column.distinct <= 12 and (flags := words.read_flags(text)).count() >= text.count() - 1 > 0:
        return as_form("flag", flags.cast(pl.Float64))
    dates = scan_dates(sample, dialect)
    if any(mostly(dates.values(order), sample) for order in ("dmy", "mdy")):
        plain = sample.str.contains(r"^[\d.,]+$").all() and not sample.str.contains(r"\..*\.").any()
        if not plain or column.called(r"date|_dt$|_on$"):
            return as_form("date", text)
    if raw.dtype.is_numeric():
        return as_form("number", as_floats(raw, dialect))
    if not sample.str.contains(r"^0\d+$").any() and scan_numbers(sample, dialect).share_read > 0:
        scan = scan_numbers(text, dialect)
        if mostly(numbers := scan.values("," if scan.settled() == {","} else ".")):
            return as_form("number", numbers)
    labels = words.read_labels(raw, dialect).drop_nulls().unique()
    return Column(raw.name, "text", text, text, len({words.key(value) for value in labels}))
