"""A file's cells before they are typed, and how its header is found."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

from insurance_assets.book import Dialect
from insurance_assets.errors import BookError, DataError, suggestion

# "either" is a number or a text, whichever the column turns out to hold. "any" may also be a
# date, or true and false.
Kind = Literal["number", "text", "id", "flag", "date", "either", "any"]

HEAD_ROWS = 200


@dataclass(frozen=True)
class Request:
    """What to read. `section` is the part of the book that messages point to.

    `yes` has the flags whose values the book spells out, each with those that mean yes. `missing`
    has the words that mean unknown in one column alone.
    """

    columns: Mapping[str, Kind]
    dialect: Dialect = field(default_factory=Dialect)
    section: str = "quotes"
    every_column: bool = False
    yes: Mapping[str, Sequence[str]] = field(default_factory=dict)
    missing: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def remedy(self, setting: str) -> str:
        return f"Set {setting} under [{self.section}] in the book."


@dataclass(frozen=True)
class Sheet:
    """Cells as the file holds them: text, or typed where the format has types.

    `cells` has the requested columns under the book's names, and `whole` has every column under
    the file's names, if that was asked for. `rows` are the numbers that a spreadsheet would show.
    `faults` says what is wrong with a row as a whole, by its position. `separator` is what
    stands between cells, if the file is text.
    """

    name: str
    cells: pl.DataFrame
    rows: pl.Series
    whole: pl.DataFrame | None = None
    faults: Mapping[int, str] = field(default_factory=dict)
    separator: str | None = None
    notes: Sequence[str] = ()
    header: Sequence[str] = ()


def row_numbers(first: int, count: int) -> pl.Series:
    return pl.int_range(first, first + count, dtype=pl.Int64, eager=True)


def tidy(text: str) -> str:
    """Text without stray or doubled spaces, and with accents in one form."""
    visible = text.replace("\ufeff", "").replace("\u200b", "")
    return " ".join(unicodedata.normalize("NFC", visible).split())


def fold(text: str) -> str:
    """What two spellings of one name have in common."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def column_key(name: str) -> str:
    """Headers are looser than levels: "Quote Id" is quote_id."""
    return re.sub(r"[ _]", "", fold(name))


def find_header(rows: Sequence[Sequence[str]], request: Request) -> tuple[int, tuple[int, int]]:
    """The header's position among a file's first rows, and a score to compare readings by.

    It is the first row that holds most of the requested names. Where no row holds any, it is the
    first that is about as full as the rows of the table, which titles are not.
    """
    wanted = {column_key(name) for name in request.columns}
    matches = []
    for row in rows:
        matches.append(len(wanted & set(map(column_key, row))))
        if matches[-1] == len(wanted):
            break
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        return 0, (0, 0)
    widths = Counter(len(row) for row, count in zip(rows, filled, strict=True) if count)
    width, agreeing = max(widths.items(), key=lambda item: (item[1], item[0]))
    regularity = agreeing * 1000 + width if width > 1 else 0
    if max(matches):
        return matches.index(max(matches)), (max(matches), regularity)
    full = min(max(filled), width)
    return next(i for i, count in enumerate(filled) if count > 0.7 * full), (0, regularity)


def match_columns(header: Sequence[str], request: Request, file: str) -> dict[str, int]:
    """The position in the header of each requested column, whatever its case and spacing."""
    if not any(cell.strip() for cell in header):
        raise empty_file(file)
    positions, absent = {}, []
    for name in request.columns:
        found: list[int] = []
        for spelling in (str, fold, column_key):
            found = found or [i for i, c in enumerate(header) if spelling(c) == spelling(name)]
        if len(found) > 1:
            raise DataError(
                f"{file} has {len(found)} columns called {name!r}. Rename all but one of them."
            )
        if found:
            positions[name] = found[0]
        else:
            absent.append(name)
    if absent:
        spare = [tidy(c)[:80] for i, c in enumerate(header) if i not in positions.values()]
        spare = [cell for cell in spare if cell]
        causes = (f"{file} has no column {name!r}.{suggestion(name, spare)}" for name in absent)
        raise BookError(" ".join(causes) + " Correct the name in the book, or the file's header.")
    return positions


def distinct_names(header: Sequence[str]) -> list[str]:
    """The header as column names: blank and repeated ones are numbered."""
    names: list[str] = []
    for position, cell in enumerate(header, 1):
        name = tidy(cell) or f"column_{position}"
        while name in names:
            name = f"{name}_{position}"
        names.append(name)
    return names


def pick(frame: pl.DataFrame, positions: Mapping[str, int]) -> pl.DataFrame:
    """Columns by position, under new names. Selecting by name would read `^a$` as a pattern."""
    return pl.DataFrame([frame.to_series(i).alias(name) for name, i in positions.items()])


def empty_file(file: str) -> DataError:
    return DataError(f"{file} is empty: it has no rows of data. Check the extract.")
