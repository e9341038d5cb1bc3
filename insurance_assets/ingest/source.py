"""Reading a book's quotes or claims into one typed table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import polars as pl

from insurance_assets.book import FILE, PROBLEM, Book
from insurance_assets.errors import DataError
from insurance_assets.ingest.origins import Content, Origin, find_origins
from insurance_assets.ingest.parsing.cells import Typed, type_sheets
from insurance_assets.ingest.parsing.words import by_distinct
from insurance_assets.ingest.readers.tables import frame_sheets
from insurance_assets.ingest.roles import SourceName, source_request
from insurance_assets.ingest.sheet import Request, Sheet, empty_file

_FILES = {"file": pl.String, "sha256": pl.String, "bytes": pl.Int64, "rows": pl.Int64}
_FILES |= {"version": pl.Int64}
_LINES = {"file": pl.String} | dict.fromkeys(["lines", "rows", "unreadable", "skipped"], pl.Int64)


@dataclass(frozen=True)
class Reading:
    """A source's typed rows, and the account of how they were read.

    Attributes
    ----------
    files
        Each file, table or query, hashed as it was read.
    lines
        For each file: its lines, and how many are rows, unreadable rows and skipped.
    header
        Every column of the source, whether it was read or not.
    """

    table: pl.DataFrame
    files: pl.DataFrame
    lines: pl.DataFrame
    notes: Sequence[str]
    header: Sequence[str]


def read_source(book: Book, source: SourceName, request: Request | None = None) -> Reading:
    """Read a source from the files, table or database that the book names."""
    section = getattr(book, source)
    origins, notes = find_origins(section.path, book.folder, section.query)
    reading = read_origins(origins, request or source_request(book, source))
    return replace(reading, notes=[*notes, *reading.notes])


def read_frame(supplied: Any, name: str, request: Request) -> Reading:
    """Type an upstream asset's frame, or its partitions' frames, as a file's cells are typed."""
    return _reading(frame_sheets(supplied, name, request), request, name)


def read_origins(origins: Sequence[Origin], request: Request) -> Reading:
    """Read files as one table. Each may have its own format, dialect and order of columns."""
    contents = {origin.name: origin.read(request) for origin in origins}
    sheets = [sheet for content in contents.values() for sheet in content.sheets]
    reading = _reading(sheets, request, " and ".join(list(contents)[:3]))
    rows = dict(reading.lines.select("file", pl.col("rows") + pl.col("unreadable")).rows())
    files = [
        (name, c.sha256, c.size, sum(rows[sheet.name] for sheet in c.sheets), c.version)
        for name, c in contents.items()
    ]
    _require_no_copies({name: contents[name] for name, _, _, n, _ in files if n}, request)
    return replace(reading, files=pl.DataFrame(files, _FILES, orient="row"))


def _reading(sheets: Sequence[Sheet], request: Request, name: str) -> Reading:
    parts = type_sheets(sheets, request)
    lines = [
        (sheet.name, sheet.lines, part.table.height - bad, bad, part.skipped)
        for sheet, part in zip(sheets, parts, strict=True)
        for bad in [part.table[PROBLEM].count()]
    ]
    return Reading(
        table=_stack(parts, name),
        files=pl.DataFrame(schema=_FILES),
        lines=pl.DataFrame(lines, _LINES, orient="row"),
        notes=[note for part in parts for note in part.notes],
        header=list(dict.fromkeys(column for sheet in sheets for column in sheet.header)),
    )


def _require_no_copies(contents: dict[str, Content], request: Request) -> None:
    """The same bytes in two partitions are two sets of rows."""
    seen: dict[tuple[str, ...], str] = {}
    for name, content in contents.items():
        partition = [folder for folder in name.split("/")[:-1] if "=" in folder]
        if (first := seen.setdefault((content.sha256, *partition), name)) != name:
            raise DataError(
                f"{name} is a copy of {first}, so its rows would count twice. Remove it, or "
                f"narrow path under [{request.section}] in the book."
            )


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
            pieces = tuple(by_distinct(p, partial(pl.Series.cast, dtype=shared)) for p in pieces)
        columns.append(pl.concat(pieces))
    return pl.DataFrame(columns)
