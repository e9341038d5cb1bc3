"""Reading bytes as a source's files, with no book."""

import io
import sqlite3
from contextlib import closing

import polars as pl
import xlsxwriter
from upath import UPath

from insurance_assets.book import PROBLEM, ROW, Dialect
from insurance_assets.ingest.files import SourceFile
from insurance_assets.ingest.origins import File
from insurance_assets.ingest.sheet import Request
from insurance_assets.ingest.source import Reading, read_origins


def in_memory(name, content):
    location = UPath("memory://reading", name)
    location.write_bytes(content.encode() if isinstance(content, str) else content)
    return SourceFile(name, location)


def read(data, kinds, **dialect) -> Reading:
    """`data` is one file's content, or a list of several."""
    contents = data if isinstance(data, list) else [data]
    files = [in_memory(f"file{i}", content) for i, content in enumerate(contents, 1)]
    return accounted(read_origins(list(map(File, files)), Request(kinds, Dialect(**dialect))))


def accounted(reading):
    """Whatever a test reads, each line must be a row or a skipped line."""
    for _, lines, *parts in reading.lines.rows():
        assert lines == sum(parts)
    return reading


def column(cells, kind, separator=",", **dialect) -> Reading:
    """Read cells as the column `x` of a small file."""
    frame = pl.DataFrame({"n": range(len(cells)), "x": cells})
    return read(frame.write_csv(separator=separator), {"n": "id", "x": kind}, **dialect)


def values(cells, kind, separator=",", **dialect) -> list:
    reading = column(cells, kind, separator, **dialect)
    assert problems(reading) == {}
    return reading.table["x"].to_list()


def problems(reading) -> dict[int, str]:
    return dict(reading.table.select(ROW, PROBLEM).drop_nulls().rows())


def xlsx(**sheets):
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream) as book:
        for name, cells in sheets.items():
            sheet = book.add_worksheet(name)
            for r, row in enumerate(cells):
                for c, cell in enumerate(row):
                    if isinstance(cell, str) and cell.startswith("#"):
                        sheet.write_formula(r, c, "=1/0", None, cell)
                    else:
                        sheet.write(r, c, cell)
    return stream.getvalue()


def saved(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def write_sqlite(path, **tables):
    with closing(sqlite3.connect(path)) as connection, connection:
        for name, frame in tables.items():
            connection.execute(f"CREATE TABLE {name} ({', '.join(frame.columns)})")
            rows = frame.with_columns(pl.col(pl.Date).cast(pl.String)).rows()
            connection.executemany(
                f"INSERT INTO {name} VALUES ({','.join('?' * frame.width)})", rows
            )
