"""What is asked of a file, and its cells before they are typed."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

from insurance_assets.book import Dialect
from insurance_assets.errors import DataError

# "either" is a number or a text, whichever the column turns out to hold. "any" may also be a
# date, or true and false.
Kind = Literal["number", "text", "id", "flag", "date", "either", "any"]

# Why a line is not a row of its own.
TITLE, HEADER, CONTINUED = "line(s) above the header", "header line(s)", "line(s) inside a cell"


@dataclass(frozen=True)
class Request:
    """What to read.

    Attributes
    ----------
    columns
        What each column must hold.
    section
        The part of the book that messages point to.
    every_column
        Whether to keep the other columns too, as they are written.
    yes
        The flags whose values the book spells out, each with those that mean yes.
    missing
        The words that mean unknown in one column alone.
    optional
        The columns that a file may lack.
    factors
        The columns that describe a risk even if they hold numbers, so that no report sums them.
    """

    columns: Mapping[str, Kind]
    dialect: Dialect = field(default_factory=Dialect)
    section: str = "quotes"
    every_column: bool = False
    yes: Mapping[str, Sequence[str]] = field(default_factory=dict)
    missing: Mapping[str, Sequence[str]] = field(default_factory=dict)
    optional: Collection[str] = ()
    factors: Collection[str] = ()

    def remedy(self, setting: str) -> str:
        """The sentence that tells a user where to put a setting."""
        return f"Set {setting} under [{self.section}] in the book."


@dataclass(frozen=True)
class Sheet:
    """Cells as the file holds them: text, or typed where the format has types.

    Attributes
    ----------
    cells
        The requested columns, under the book's names.
    rows
        The numbers that a spreadsheet would show.
    header
        The name of every column.
    lines
        How many lines or records the file has, counted without the parser where that can be done.
    skipped
        How many of those are not rows, by the reason.
    whole
        Every column under the file's names, if that was asked for.
    faults
        What is wrong with a row as a whole, by its position.
    separator
        What stands between cells, if the file is text.
    constants
        The columns of `cells` and `whole` that come from the file's path and not its rows.
    """

    name: str
    cells: pl.DataFrame
    rows: pl.Series
    header: Sequence[str]
    lines: int
    skipped: Mapping[str, int] = field(default_factory=dict)
    whole: pl.DataFrame | None = None
    faults: Mapping[int, str] = field(default_factory=dict)
    separator: str | None = None
    notes: Sequence[str] = ()
    constants: Collection[str] = ()


@dataclass(frozen=True)
class Content:
    """What one file, table or query held when it was read."""

    sheets: Sequence[Sheet]
    sha256: str
    size: int
    version: int | None = None


def row_numbers(first: int, count: int) -> pl.Series:
    """Consecutive numbers for a sheet's rows."""
    return pl.int_range(first, first + count, dtype=pl.Int64, eager=True)


def tidy(text: str) -> str:
    """Text without stray or doubled spaces, and with accents in one form."""
    visible = text.replace("\ufeff", "").replace("\u200b", "")
    return " ".join(unicodedata.normalize("NFC", visible).split())


def fold(text: str) -> str:
    """What two spellings of one name have in common."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def without_accents(text: str) -> str:
    """Text in which é is e."""
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))


def column_key(name: str) -> str:
    """Headers are looser than levels: "Quote Id" is quote_id."""
    return re.sub(r"[ _]", "", fold(name))


def pick(frame: pl.DataFrame, positions: Mapping[str, int]) -> pl.DataFrame:
    """Columns by position, under new names. Selecting by name would read `^a$` as a pattern."""
    return pl.DataFrame([frame.to_series(i).alias(name) for name, i in positions.items()])


def empty_file(file: str) -> DataError:
    """The refusal of a file with nothing in it."""
    return DataError(f"{file} is empty: it has no rows of data. Check the extract.")


def needs_extra(file: str, what: str, extra: str) -> DataError:
    """The refusal of a format whose library is not installed."""
    return DataError(
        f"{file} is {what}, which needs the {extra} extra: pip install 'insurance-assets[{extra}]'."
    )
