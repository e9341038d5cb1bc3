"""Reading new risks with ingestion's readers, and coding them by a stored run's levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from insurance_assets.book import FILE, PROBLEM, ROW, VALUE, Book, Dialect
from insurance_assets.errors import BookError, DataError
from insurance_assets.ingest.files import find_files
from insurance_assets.ingest.parsing.cells import Typed, type_sheets
from insurance_assets.ingest.parsing.words import as_text, label
from insurance_assets.ingest.readers.formats import read_sheet
from insurance_assets.ingest.sheet import Request, empty_file
from insurance_assets.ingest.source import factor_kinds
from insurance_assets.prepare.levels import MISSING, Coding, encode

_UNSEEN = {"factor": pl.String, "level": pl.String, "rows": pl.Int64}


@dataclass(frozen=True)
class Risks:
    """`table` has every column as written, and `coded` the same rows by the run's levels.

    A level that the run never saw is null in `coded`, and is named and counted in `unseen`.
    """

    table: pl.DataFrame
    coded: pl.DataFrame
    unseen: pl.DataFrame
    notes: Sequence[str]


def read_risks(path: str | Path, book: Book, coding: Coding) -> Risks:
    """Read the tariff's factors. Controls are not priced, so their columns are not needed."""
    parts = _read(str(path), book)
    if not any(part.table.height for part in parts):
        raise empty_file(str(path))
    for part in parts:
        _require_readable(part.table, book)
    coded = [encode(part.table, coding, with_bins=False) for part in parts]
    unseen = [_unseen(part.table, rows) for part, rows in zip(parts, coded, strict=True)]
    return Risks(
        pl.concat([part.whole for part in parts if part.whole is not None], how="diagonal_relaxed"),
        pl.concat(coded),
        pl.concat(unseen).group_by("factor", "level").sum().sort("factor", "level"),
        [note for part in parts for note in part.notes],
    )


def _read(path: str, book: Book) -> list[Typed]:
    """The file need not be written as the quotes were: the book settles only what is in doubt."""
    kinds = {n: kind for n, kind in factor_kinds(book).items() if not book.factors[n].control}
    files = [(file.read(), file.name) for file in find_files(path)]

    def read(dialect: Dialect) -> list[Typed]:
        request = Request(kinds, dialect, every_column=True)
        return type_sheets([read_sheet(data, name, request) for data, name in files], request)

    try:
        return read(Dialect(missing=book.quotes.missing))
    except (BookError, DataError) as detected:
        try:
            return read(book.quotes)
        except (BookError, DataError):
            raise detected from None


def _require_readable(table: pl.DataFrame, book: Book) -> None:
    bad = table.filter(pl.col(PROBLEM).is_not_null())
    if bad.height:
        file, row, problem, value = bad.select(FILE, ROW, PROBLEM, VALUE).row(0)
        raise DataError(
            f"{bad.height:,} row(s) of {file} cannot be priced. The first is row {row}: {problem}"
            f"{f' ({value!r})' if value else ''}. Correct them, or remove them."
        )
    for name, factor in book.factors.items():
        if factor.transform == "log" and name in table.columns:
            bad = table.filter(table[name] <= 0)
            if bad.height:
                raise DataError(
                    f"{bad.height:,} row(s) of {bad[FILE][0]} have a {name} of zero or less, which "
                    f"has no log. The first is row {bad[ROW][0]}. Correct them, or remove them."
                )


def _unseen(table: pl.DataFrame, coded: pl.DataFrame) -> pl.DataFrame:
    rows = []
    for column in coded:
        if column.name.startswith("factor.") and column.has_nulls():
            name = column.name.removeprefix("factor.")
            counts = as_text(table[name].filter(column.is_null())).alias("value").value_counts()
            rows += [(name, MISSING if v is None else label(v), n) for v, n in counts.rows()]
    return pl.DataFrame(rows, _UNSEEN, orient="row")
