"""The result of a query. SQLite needs nothing, PostgreSQL has ADBC, and SQLAlchemy has the rest."""

import sqlite3
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa

from insurance_assets.errors import BookError, DataError
from insurance_assets.ingest import limits
from insurance_assets.ingest.header import match_columns
from insurance_assets.ingest.readers.tables import from_arrow, table_sheet, wanted_columns
from insurance_assets.ingest.sheet import Request, Sheet, column_key, fold, needs_extra

SQLITE_START = b"SQLite format 3\0"
_BATCH = 50_000  # rows held as Python objects at a time


def read_sqlite(path: Path, name: str, query: str | None, request: Request) -> Sheet:
    """Run a query on a SQLite file, opened read-only; or read the one table that fits."""
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as connection:
        query = query or f"SELECT * FROM {_quoted(_table(connection, name, request))}"
        header = _names(connection.execute(f"SELECT * FROM {_nested(query)} LIMIT 0"))
        wanted = wanted_columns(header, request, name)
        columns = _fetched(connection.execute(_narrowed(query, header, wanted)), wanted, name)
    return _sheet(name, header, columns, request)


def read_sqlite_bytes(data: bytes, file: str, request: Request) -> Sheet:
    """Read a SQLite file that was compressed, remote or one of several."""
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "copy.db")).write_bytes(data)
        try:
            return read_sqlite(copy, file, None, request)
        except sqlite3.Error as error:
            raise DataError(f"{file} is a damaged SQLite file ({error}). Copy it again.") from None


def read_postgres(url: str, name: str, query: str, request: Request) -> Sheet:
    """Fetch the requested columns of a query, in a transaction that cannot write."""
    with _postgres(url, name) as cursor:
        cursor.execute(f"SELECT * FROM {_nested(query)} LIMIT 0")
        header = cursor.fetch_arrow_table().column_names
        wanted = wanted_columns(header, request, name)
        cursor.execute(_narrowed(query, header, wanted))
        reader, batches, size = cursor.fetch_record_batch(), [], 0
        for batch in reader:
            batches.append(batch)
            limits.require_bytes(size := size + batch.nbytes, f"The result from {name}")
        table = pa.Table.from_batches(batches, reader.schema)
    kinds = {i: request.columns[n] for n, i in match_columns(header, request, name).items()}
    columns = {}
    for position, field, cells in zip(wanted, table.schema, table.columns, strict=True):
        # NUMERIC arrives as text. An id keeps those digits; any other is surely a number.
        is_numeric = (field.metadata or {}).get(b"ADBC:postgresql:typname") == b"numeric"
        as_number = is_numeric and kinds.get(position) not in ("id", "text")
        columns[position] = from_arrow(cells).cast(pl.Float64) if as_number else from_arrow(cells)
    return _sheet(name, header, columns, request)


def postgres_checksum(url: str, name: str, query: str) -> str:
    """A checksum of a query's rows, worked out by the server so that none is fetched."""
    row = "('x' || left(md5(ROW(result.*)::text), 15))::bit(60)::bigint"
    with _postgres(url, name) as cursor:
        cursor.execute(f"SELECT count(*), sum({row})::text FROM {_nested(query)}")
        return str(cursor.fetchone())


def read_other(url: str, name: str, query: str, request: Request) -> Sheet:
    """Run a query as written, through the SQLAlchemy driver that the URL names."""
    import sqlalchemy

    engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    with engine.connect() as connection:  # rolled back on leaving
        result = connection.execution_options(no_parameters=True).exec_driver_sql(query)
        header = list(result.keys())
        wanted = wanted_columns(header, request, name)
        columns = _fetched(result, wanted, name, picks=wanted)
    return _sheet(name, header, columns, request)


@contextmanager
def _postgres(url: str, name: str) -> Iterator[Any]:
    from sqlalchemy import make_url

    try:
        from adbc_driver_postgresql import dbapi
    except ImportError:
        raise needs_extra(name, "a PostgreSQL database", "postgres") from None
    address = make_url(url).set(drivername="postgresql").render_as_string(hide_password=False)
    with dbapi.connect(address) as connection, connection.cursor() as cursor:
        cursor.execute("SET TRANSACTION READ ONLY")
        yield cursor


def _table(connection: sqlite3.Connection, name: str, request: Request) -> str:
    listed = "SELECT name FROM sqlite_master WHERE type IN ('table', 'view') ORDER BY name"
    tables = [table for (table,) in connection.execute(listed) if not table.startswith("sqlite_")]
    needed = {column_key(column) for column in request.columns if column not in request.optional}

    def fits(table: str) -> bool:
        header = _names(connection.execute(f"SELECT * FROM {_quoted(table)} LIMIT 0"))
        return needed <= set(map(column_key, header))

    asked = fold(request.dialect.sheet or request.section)
    fitting = [table for table in tables if fits(table)]
    for choice in (tables, fitting, [table for table in fitting if fold(table) == asked]):
        if len(choice) == 1:
            return choice[0]
    raise BookError(
        f"{name} is a SQLite database, and which table to read is not plain from "
        f"{', '.join(tables) or 'an empty one'}. " + request.remedy('query = "SELECT * FROM ..."')
    )


def _fetched(
    cursor: Any, wanted: Sequence[int], name: str, picks: Sequence[int] | None = None
) -> dict[int, pl.Series]:
    """A cursor's rows as columns. `picks` are their places in a row, if it has others too."""
    batches, count = [], 0
    while rows := cursor.fetchmany(_BATCH):
        limits.require_cells(count := count + len(rows), len(wanted), name)
        places = zip(wanted, picks or range(len(wanted)), strict=True)
        batches.append(pl.DataFrame({str(i): _series([row[p] for row in rows]) for i, p in places}))
    if not batches:
        return {position: pl.Series(dtype=pl.String) for position in wanted}
    return dict(zip(wanted, pl.concat(batches, how="vertical_relaxed"), strict=True))


def _series(values: list[Any]) -> pl.Series:
    try:
        return from_arrow(pa.array(values))
    except (pa.ArrowException, OverflowError):  # SQLite lets a column mix numbers and text
        return pl.Series([None if value is None else str(value) for value in values])


def _sheet(name: str, header: list[str], columns: dict[int, pl.Series], request: Request) -> Sheet:
    # A database writes a number with a decimal point, as a file with commas does.
    return replace(table_sheet(name, header, columns.__getitem__, request), separator=",")


def _names(cursor: Any) -> list[str]:
    return [column[0] for column in cursor.description]


def _nested(query: str) -> str:
    return f"({query.strip().rstrip(';')}\n) AS result"  # it may end in a comment


def _narrowed(query: str, header: Sequence[str], wanted: Sequence[int]) -> str:
    names = "*" if len(wanted) == len(header) else ", ".join(_quoted(header[i]) for i in wanted)
    return f"SELECT {names} FROM {_nested(query)}"


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
