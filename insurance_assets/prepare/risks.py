"""Reading new risks with ingestion's readers."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from insurance_assets.book import FILE, PROBLEM, ROW, VALUE, Book
from insurance_assets.book.urls import public_name
from insurance_assets.errors import DataError
from insurance_assets.ingest.risks import read_risk_tables
from insurance_assets.ingest.sheet import empty_file


@dataclass(frozen=True)
class Risks:
    """`table` has every column as written, and `typed` those that the tariff reads."""

    table: pl.DataFrame
    typed: pl.DataFrame
    notes: Sequence[str]


def read_risks(
    path: str, book: Book, needed: Sequence[str], optional: Sequence[str], query: str | None = None
) -> Risks:
    """Read the columns that a tariff needs, and those that it uses where a file has them."""
    parts = read_risk_tables(path, book, needed, optional, query)
    if not any(part.table.height for part in parts):
        raise empty_file(public_name(path))
    for part in parts:
        _require_readable(part.table)
    typed = [part.table.drop(FILE, ROW, PROBLEM, VALUE) for part in parts]
    if len(typed) > 1:  # each file has an Enum of its own
        typed = [table.cast({pl.selectors.enum(): pl.String}) for table in typed]
    return Risks(
        pl.concat([part.whole for part in parts if part.whole is not None], how="diagonal_relaxed"),
        pl.concat(typed, how="diagonal_relaxed"),
        [note for part in parts for note in part.notes],
    )


def _require_readable(table: pl.DataFrame) -> None:
    bad = table.filter(pl.col(PROBLEM).is_not_null())
    if bad.height:
        file, row, problem, value = bad.select(FILE, ROW, PROBLEM, VALUE).row(0)
        raise DataError(
            f"{bad.height:,} row(s) of {file} cannot be priced. The first is row {row}: {problem}"
            f"{f' ({value!r})' if value else ''}. Correct them, or remove them."
        )
