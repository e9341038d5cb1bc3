"""Reading risks to be priced, with the settings of the book that the tariff came from."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import polars as pl

from insurance_assets.book import Book, Dialect
from insurance_assets.errors import BookError, DataError
from insurance_assets.ingest.origins import Origin, find_origins
from insurance_assets.ingest.parsing.cells import Typed, type_sheets
from insurance_assets.ingest.parsing.dates import scan_dates
from insurance_assets.ingest.parsing.numbers import scan_numbers
from insurance_assets.ingest.roles import kinds_behind, source_request
from insurance_assets.ingest.sheet import Request, Sheet

_GLANCE = 5000  # enough rows to show how a file writes its numbers and dates


def read_risk_tables(
    path: str,
    book: Book,
    needed: Iterable[str],
    optional: Iterable[str] = (),
    query: str | None = None,
) -> list[Typed]:
    """Read the columns of the quotes that pricing uses, and keep every other as written.

    The book's settings for its quotes apply, each unless the file contradicts it.

    Parameters
    ----------
    path, query
        As for a source, but relative to the working folder.
    needed, optional
        Names of columns of the quotes. For a derived one, those that it is made from are read.
        An optional one that no file has is left out.
    """
    required, others = kinds_behind(book, needed), kinds_behind(book, optional)
    request = replace(
        source_request(book, "quotes"),
        columns=others | required,
        optional=others.keys() - required.keys(),
        every_column=True,
    )
    origins, notes = find_origins(path, query=query)
    sheets = _read(origins, request)
    if changes := _contradictions(sheets, request.dialect):
        request = replace(request, dialect=request.dialect.model_copy(update=changes))
        sheets = _read(origins, request)  # a number in JSON or a workbook follows the decimal mark
        notes.append(f"The risks contradict the book's {' and '.join(changes)}, so it is not used.")
    first, *rest = type_sheets(sheets, request)
    return [replace(first, notes=[*notes, *first.notes]), *rest]


def _read(origins: Sequence[Origin], request: Request) -> list[Sheet]:
    return [sheet for origin in origins for sheet in _read_one(origin, request)]


def _read_one(origin: Origin, request: Request) -> Sequence[Sheet]:
    """A file that cannot be read with the book's sheet, separator or encoding has its own."""
    dialect = request.dialect
    for key in ("sheet", "separator", "encoding"):
        if getattr(dialect, key) is not None:
            try:
                return origin.read(replace(request, dialect=dialect)).sheets
            except (BookError, DataError):
                dialect = dialect.model_copy(update={key: None})
    return origin.read(replace(request, dialect=dialect)).sheets


def _contradictions(sheets: Sequence[Sheet], dialect: Dialect) -> dict[str, str | None]:
    """The settings that some value rules out and none bears out, with what to use instead."""
    frames = [sheet.whole.head(_GLANCE) for sheet in sheets if sheet.whole is not None]
    texts = [column for frame in frames for column in frame if column.dtype == pl.String]
    changes: dict[str, str | None] = {}
    if dialect.decimal:
        numbers = [scan for c in texts if (scan := scan_numbers(c, dialect)).share_read == 1]
        marks = {mark for scan in numbers for mark in scan.settled()}
        if marks - {dialect.decimal}:
            changes["decimal"] = None if dialect.decimal in marks else marks.pop()
    if dialect.date_order in ("dmy", "mdy"):
        orders = {order for column in texts for order in scan_dates(column, dialect).settled()}
        if orders and dialect.date_order not in orders:
            changes["date_order"] = orders.pop()
    return changes
