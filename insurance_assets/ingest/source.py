"""Reading a book's quotes or claims into one typed table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import polars as pl

from insurance_assets.book import FILE, Book
from insurance_assets.errors import DataError
from insurance_assets.ingest.files import SourceFile, find_files
from insurance_assets.ingest.parsing.cells import Typed, type_sheets
from insurance_assets.ingest.readers.formats import frame_sheet, read_sheet
from insurance_assets.ingest.sheet import Kind, Request, Sheet, empty_file

SourceName = Literal["quotes", "claims"]

_FILES = {"file": pl.String, "sha256": pl.String, "bytes": pl.Int64, "rows": pl.Int64}


@dataclass(frozen=True)
class Reading:
    """A source's typed rows, and the files that they came from, hashed as they were read."""

    table: pl.DataFrame
    files: pl.DataFrame
    notes: Sequence[str]


def column_kinds(book: Book, source: SourceName) -> dict[str, Kind]:
    """The columns that the book names in a source. One with two roles takes the stricter type."""
    roles: list[tuple[Kind, Sequence[str | None]]]
    if source == "claims":
        assert book.claims is not None
        claims = book.claims
        roles = [("id", claims.id), ("date", [claims.date]), ("number", [claims.amount])]
    else:
        quotes, selection = book.quotes, book.selection
        roles = [
            ("id", [*quotes.id, quotes.customer]),
            ("date", [quotes.date]),
            ("flag", [quotes.bound, quotes.lapsed, quotes.renewal]),
            ("number", [quotes.exposure, quotes.price, quotes.claim_count, quotes.claim_amount]),
            *((kind, [name]) for name, kind in factor_kinds(book).items()),
            ("either", [*selection.instruments, *selection.covariates]),
        ]
    strictness = ["either", "text", "id", "number", "flag", "date"]
    kinds: dict[str, Kind] = {}
    for kind, names in roles:
        for name in filter(None, names):
            kinds[name] = max(kind, kinds.get(name, kind), key=strictness.index)
    return kinds


def factor_kinds(book: Book) -> dict[str, Kind]:
    return {name: "number" if f.is_numeric else "text" for name, f in book.factors.items()}


def _request(book: Book, source: SourceName) -> Request:
    quotes = book.quotes
    flag = quotes.bound or quotes.lapsed
    yes = {flag: quotes.yes} if source == "quotes" and flag and quotes.yes else {}
    return Request(column_kinds(book, source), getattr(book, source), source, yes=yes)


def read_source(book: Book, source: SourceName) -> Reading:
    """Read a source from the files that the book names."""
    return read_files(find_files(getattr(book, source).path, book.folder), _request(book, source))


def read_frame(book: Book, source: SourceName, frame: Any, name: str) -> Reading:
    """Type an upstream asset's frame, as a file's cells are typed."""
    request = _request(book, source)
    (typed,) = type_sheets([frame_sheet(frame, name, request)], request)
    return Reading(_stack([typed], name), pl.DataFrame(schema=_FILES), typed.notes)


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
    return Reading(_stack(parts, " and ".join(names[:3])), record, notes)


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
