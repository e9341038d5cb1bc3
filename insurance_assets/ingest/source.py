"""Reading a book's quotes or claims into one typed table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from insurance_assets.book import FILE, Book
from insurance_assets.errors import DataError
from insurance_assets.ingest.files import SourceFile, find_files
from insurance_assets.ingest.parsing.cells import Typed, type_sheets
from insurance_assets.ingest.readers.formats import frame_sheet, read_sheet
from insurance_assets.ingest.roles import SourceName, column_kinds, factor_kinds
from insurance_assets.ingest.sheet import Request, Sheet, empty_file

__all__ = ["Reading", "factor_kinds", "read_files", "read_frame", "read_source"]

_FILES = {"file": pl.String, "sha256": pl.String, "bytes": pl.Int64, "rows": pl.Int64}


@dataclass(frozen=True)
class Reading:
    """A source's typed rows, and the files that they came from, hashed as they were read."""

    table: pl.DataFrame
    files: pl.DataFrame
    notes: Sequence[str]
    header: Sequence[str]


def source_request(book: Book, source: SourceName) -> Request:
    """What the book asks of a source."""
    request = Request(column_kinds(book, source), getattr(book, source), source)
    if source == "claims":
        return request
    quotes = book.quotes
    flag = quotes.bound or quotes.lapsed
    return replace(
        request,
        yes={flag: quotes.yes} if flag and quotes.yes else {},
        missing={name: factor.missing for name, factor in book.factors.items() if factor.missing},
    )


def read_source(book: Book, source: SourceName, request: Request | None = None) -> Reading:
    """Read a source from the files that the book names."""
    files = find_files(getattr(book, source).path, book.folder)
    return read_files(files, request or source_request(book, source))


def read_frame(frame: Any, name: str, request: Request) -> Reading:
    """Type an upstream asset's frame, as a file's cells are typed."""
    sheet = frame_sheet(frame, name, request)
    (typed,) = type_sheets([sheet], request)
    return Reading(_stack([typed], name), pl.DataFrame(schema=_FILES), typed.notes, sheet.header)


def read_files(files: Sequence[SourceFile], request: Request) -> Reading:
    """Read files as one table. Each may have its own format, dialect and order of columns."""
    sheets, hashes, sizes = zip(*(_read_file(file, request) for file in files), strict=True)
    parts = type_sheets(sheets, request)
    names = [file.name for file in files]
    record = pl.DataFrame(
        [names, list(hashes), list(sizes), [part.table.height for part in parts]],
        _FILES,
        orient="col",
    )
    for name, digest, _, rows in record.rows():
        if rows and name != (first := names[hashes.index(digest)]):
            raise DataError(
                f"{name} is a copy of {first}, so its rows would count twice. Remove it, or "
                + f"narrow path under [{request.section}] in the book."
            )
    notes = [note for part in parts for note in part.notes]
    header = list(dict.fromkeys(name for sheet in sheets for name in sheet.header))
    return Reading(_stack(parts, " and ".join(names[:3])), record, notes, header)


def _read_file(file: SourceFile, request: Request) -> tuple[Sheet, str, int]:
    data, digest = file.read_hashed()
    return read_sheet(data, file.name, request), digest, len(data)


def _stack(parts: Sequence[Typed], name: str) -> pl.DataFrame:
    if not any(part.table.height for part in parts):
        raise empty_file(name)
    if len(parts) == 1:
        return parts[0].table
    columns = []
    for pieces in zip(*(part.table for part in parts), strict=True):
        if isinstance(pieces[0].dtype, pl.Enum):
            values = [v for p in pieces if isinstance(p.dtype, pl.Enum) for v in p.dtype.categories]
            shared = pl.Enum(values if pieces[0].name == FILE else sorted(set(values)))
            pieces = tuple(piece.cast(pl.String).cast(shared) for piece in pieces)
        columns.append(pl.concat(pieces))
    return pl.DataFrame(columns)
