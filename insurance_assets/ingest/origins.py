"""Where a source's rows come from: files, a Delta table or a database, behind one interface."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import polars as pl

from insurance_assets.book import Book
from insurance_assets.book.urls import public_name
from insurance_assets.errors import BookError
from insurance_assets.ingest import limits
from insurance_assets.ingest.files import SourceFile, list_files
from insurance_assets.ingest.locations import expand, locate, reaching
from insurance_assets.ingest.queries import DATABASE_URL, SqliteFile, database_at, is_sqlite
from insurance_assets.ingest.readers.formats import read_sheets
from insurance_assets.ingest.readers.tables import frame_sheets
from insurance_assets.ingest.roles import SourceName, source_request
from insurance_assets.ingest.sheet import Content, Request, Sheet, column_key, needs_extra

_MOST_NAMED = 10


class Origin(Protocol):
    """One file, table or query. Its name holds no secret."""

    @property
    def name(self) -> str: ...

    def read(self, request: Request) -> Content:
        """Its cells, and the hash of what they were read from."""

    def sha256(self, request: Request) -> str:
        """The hash that `read` would give."""

    def stamp(self, request: Request) -> str:
        """Text that changes whenever the hash does, and is cheaper to find."""


def find_origins(
    path: str, folder: Path = Path(), query: str | None = None
) -> tuple[list[Origin], list[str]]:
    """What a path names, and a note of anything that is passed over."""
    expanded = expand(path)
    if DATABASE_URL.match(expanded) or (query and "://" in expanded):
        return [database_at(path, folder, query)], []
    with reaching(path):
        location = locate(expanded, folder)
        if "://" not in expanded and is_sqlite(location):
            return [SqliteFile(location, path, query)], []
        is_plain = not re.search(r"^https?://|\*", expanded)
        if is_plain and (location / "_delta_log").is_dir():
            origins: list[Origin] = [DeltaTable(location, path)]
            notes = []
        else:
            listing = list_files(path, folder)
            origins, notes = list(map(File, listing.files)), _passed_over(listing.passed_over)
    if query:
        raise BookError(f"query needs a database, and {public_name(path)} is not one. Remove it.")
    return origins, notes


def source_hashes(
    book: Book, source: SourceName, known: dict[str, str] | None = None
) -> dict[str, str]:
    """The SHA-256 of each file, table or query of a source, as a run would record it now.

    Parameters
    ----------
    known
        Hashes by stamp, from an earlier call. What has not changed since is not fetched again.
        It is rewritten in place, to be passed to the next call.
    """
    hashes, stamped = {}, {}
    for origin in _origins_of(book, source):
        request = source_request(book, source)
        stamp = "" if known is None else _digest(origin.stamp(request))[:32]
        hashes[origin.name] = stamped[stamp] = (known or {}).get(stamp) or origin.sha256(request)
    if known is not None:
        known.clear()
        known.update(stamped)
    return hashes


@dataclass(frozen=True)
class File:
    """A file, with a column for each folder such as ``year=2024`` above it."""

    file: SourceFile

    @property
    def name(self) -> str:
        return self.file.name

    def read(self, request: Request) -> Content:
        data, digest = self.file.read_hashed()
        keys = {column_key(key): value for key, value in self.file.partition.items()}
        given = {n: keys[column_key(n)] for n in request.columns if column_key(n) in keys}
        sheets = read_sheets(
            data, self.name, replace(request, optional={*request.optional, *given})
        )
        return Content([self._with_partition(s, given) for s in sheets], digest, len(data))

    def sha256(self, request: Request) -> str:
        return self.file.sha256()

    def stamp(self, request: Request) -> str:
        return self.file.stamp()

    def _with_partition(self, sheet: Sheet, given: dict[str, str | None]) -> Sheet:
        def widened(frame: pl.DataFrame, values: dict[str, str | None]) -> pl.DataFrame:
            count = len(sheet.rows)
            added = (
                pl.repeat(v, count, dtype=pl.String, eager=True).alias(n) for n, v in values.items()
            )
            return pl.DataFrame([*frame, *added])

        own = set(map(column_key, sheet.header))
        asked = {n: value for n, value in given.items() if column_key(n) not in own}
        every = {n: value for n, value in self.file.partition.items() if column_key(n) not in own}
        return replace(
            sheet,
            cells=widened(sheet.cells, asked),
            whole=None if sheet.whole is None else widened(sheet.whole, every),
            header=[*sheet.header, *every],
            constants=asked | every,
        )


@dataclass(frozen=True)
class DeltaTable:
    """A Delta table's current version. Its files never change, so its hash is that of its log."""

    location: Any = field(repr=False)
    path: str = field(repr=False)

    @property
    def name(self) -> str:
        return self.location.name or "table"

    def read(self, request: Request) -> Content:
        with reaching(self.path):
            table = self._open()
            files = pl.DataFrame(table.get_add_actions(flatten=True))
            limits.require_cells(int(files["num_records"].sum()), len(request.columns), self.name)
            sheets = frame_sheets(pl.scan_delta(table), self.name, request)
            size = int(files["size_bytes"].sum())
            return Content(sheets, self._digest(table), size, table.version())

    def sha256(self, request: Request) -> str:
        with reaching(self.path):
            return self._digest(self._open())

    stamp = sha256

    def _open(self) -> Any:
        try:
            import deltalake
        except ImportError:
            raise needs_extra(self.name, "a Delta table", "delta") from None
        return deltalake.DeltaTable(str(self.location))

    def _digest(self, table: Any) -> str:
        files = pl.DataFrame(table.get_add_actions(flatten=True))["path"].sort()
        return _digest(table.metadata().id, str(table.version()), *files)


def _passed_over(names: Sequence[str]) -> list[str]:
    listed = ", ".join(names[:_MOST_NAMED]) + ", ..." * (len(names) > _MOST_NAMED)
    return [f"Passed over {len(names):,} file(s) that are not data: {listed}."] * bool(names)


def _origins_of(book: Book, source: SourceName) -> list[Origin]:
    section = getattr(book, source)
    if section is None or section.path is None:
        return []
    return find_origins(section.path, book.folder, section.query)[0]


def _digest(*texts: str) -> str:
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()
