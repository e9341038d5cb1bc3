"""A database as the origin of a source."""

import hashlib
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

import polars as pl

from insurance_assets.book.urls import public_name, split_secrets
from insurance_assets.errors import BookError
from insurance_assets.ingest.files import SourceFile
from insurance_assets.ingest.locations import expand, reaching
from insurance_assets.ingest.readers import database
from insurance_assets.ingest.sheet import Content, Request, Sheet

DATABASE_URL = re.compile(
    r"(\w+\+\w+|sqlite|postgres(ql)?|mysql|mariadb|mssql|oracle|snowflake)://"
)
_SERVER_REMEDY = "Check the URL, the password and the query."


class _Query(ABC):
    """A query's result is hashed as the cells that were fetched, in their order."""

    @abstractmethod
    def fetch(self, request: Request) -> Sheet:
        """The requested columns of the result."""

    def read(self, request: Request) -> Content:
        sheet = self.fetch(request)
        digest, size = hashlib.sha256(), 0
        for rows in sheet.cells.iter_slices():
            text = rows.with_columns(pl.col(pl.Binary).bin.encode("hex")).write_ndjson().encode()
            digest.update(text)
            size += len(text)
        return Content([sheet], digest.hexdigest(), size)

    def sha256(self, request: Request) -> str:
        return self.read(request).sha256


@dataclass(frozen=True)
class SqliteFile(_Query):
    """A SQLite database on this machine."""

    location: Path
    path: str
    query: str | None

    @property
    def name(self) -> str:
        return self.location.name

    def fetch(self, request: Request) -> Sheet:
        with reaching(self.path, "Check the file and the query."):
            return database.read_sqlite(self.location, self.name, self.query, request)

    def stamp(self, request: Request) -> str:
        # Recent commits may be in the write-ahead log alone, which even a reader touches.
        log = Path(f"{self.location}-wal")
        recent = (log.stat().st_size, log.stat().st_mtime_ns) if log.exists() else (0, 0)
        stamp = SourceFile(self.name, self.location, self.path).stamp()
        return f"{stamp} {recent if recent[0] else ''} {self.query} {list(request.columns)}"


@dataclass(frozen=True)
class Server(_Query):
    """A database that is reached by a URL in SQLAlchemy's form."""

    name: str
    path: str = field(repr=False)
    query: str

    @property
    def url(self) -> str:
        """With the password escaped, or what follows an @ in it would be taken for the host."""
        url = expand(self.path)
        for secret in split_secrets(url)[1]:
            url = url.replace(f":{secret}@", f":{quote(secret, safe='%')}@", 1)
        return url

    @property
    def is_postgres(self) -> bool:
        return expand(self.path).startswith("postgres")

    def fetch(self, request: Request) -> Sheet:
        read = database.read_postgres if self.is_postgres else database.read_other
        with reaching(self.path, _SERVER_REMEDY):
            return read(self.url, self.name, self.query, request)

    def stamp(self, request: Request) -> str:
        if not self.is_postgres:
            return self.sha256(request)
        with reaching(self.path, _SERVER_REMEDY):
            checksum = database.postgres_checksum(self.url, self.name, self.query)
        return f"{checksum} {list(request.columns)}"


def database_at(path: str, folder: Path, query: str | None) -> SqliteFile | Server:
    """The database that a URL names."""
    scheme, _, rest = public_name(expand(path)).partition("://")
    if scheme.startswith("sqlite"):
        location = folder / Path(rest.removeprefix("/")).expanduser()
        if not location.is_file():
            raise BookError(
                f"There is no database at {location}. Three slashes start a path beside the "
                "book, as in sqlite:///q.db, and four an absolute one."
            )
        return SqliteFile(location, path, query)
    if not query:
        raise BookError(
            f"{public_name(path)} is a database, so it needs a query, such as "
            '"SELECT * FROM quotes". Give it as query beside the path, or with --query.'
        )
    return Server(rest.rpartition("@")[2].partition("/")[2] or scheme, path, query)


def is_sqlite(location: Path) -> bool:
    """Whether a path is a SQLite file, whatever it is called."""
    if not location.is_file():
        return False
    with location.open("rb") as stream:
        return stream.read(len(database.SQLITE_START)) == database.SQLITE_START
