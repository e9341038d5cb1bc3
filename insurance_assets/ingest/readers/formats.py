"""Telling a file's format from its first bytes, and the formats that need little help."""

import gzip
import io
import itertools
import json
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import polars as pl

from insurance_assets.errors import DataError
from insurance_assets.ingest.readers.delimited import read_delimited
from insurance_assets.ingest.readers.encoding import to_utf8
from insurance_assets.ingest.readers.workbook import ZIP_ERRORS, read_workbook
from insurance_assets.ingest.sheet import Request, Sheet, match_columns, pick, row_numbers

# An array of objects, or an object on the first line or under a one-line title.
_JSON = re.compile(rb'\s*(\[\s*|[^\n,;\t|]{1,200}\n)?\{\s*["}]')
_JSON_BATCH = 100_000


def read_sheet(data: bytes, file: str, request: Request) -> Sheet:
    """The cells of a file in any format that is read. Its name plays no part."""
    data = _unpacked(data, file)
    if data.startswith(b"PAR1"):
        return _read_parquet(data, file, request)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(data, file, request)
    data, notes = to_utf8(data, file, request)
    reader = _read_json if _JSON.match(data) else read_delimited
    sheet = reader(data, file, request)
    return replace(sheet, notes=[*notes, *sheet.notes])


def _unpacked(data: bytes, file: str) -> bytes:
    """The content of a gzip file, or of a zip archive of one file. A workbook is one of many."""
    try:
        if data.startswith(b"\x1f\x8b"):
            return gzip.decompress(data)
        if data.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                names = [n for n in archive.namelist() if not re.search("^__MACOSX/|/$", n)]
                return archive.read(names[0]) if len(names) == 1 else data
    except ZIP_ERRORS as error:
        raise DataError(f"{file} is damaged or locked ({error}). Copy it again.") from None
    return data


def frame_sheet(frame: Any, name: str, request: Request) -> Sheet:
    """The cells of a polars, pandas or Arrow table."""
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if type(frame).__module__.startswith("pyarrow"):
        frame = pl.DataFrame(frame)
    if isinstance(frame, pl.DataFrame):
        header = frame.columns
        cells = pick(frame, match_columns(header, request, name))
    elif hasattr(frame, "iloc"):
        frame = frame.reset_index(drop=not any(frame.index.names))
        header = [str(column) for column in frame.columns]
        positions = match_columns(header, request, name)
        cells = pl.DataFrame(
            [_from_pandas(frame.iloc[:, i]).alias(n) for n, i in positions.items()]
        )
    else:
        raise DataError(f"{name} is a {type(frame).__name__}. Supply a polars or pandas frame.")
    return Sheet(name, cells, row_numbers(1, cells.height), header=header)


def _from_pandas(column: Any) -> pl.Series:
    # An object column may mix types, which Arrow refuses.
    return pl.Series(column.astype("string") if column.dtype == object else column)


def _read_parquet(data: bytes, file: str, request: Request) -> Sheet:
    import pyarrow as pa
    import pyarrow.parquet as pq

    # Arrow's reader raises on a damaged file where polars' may panic or abort.
    try:
        parquet = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
        header = parquet.schema_arrow.names
        positions = match_columns(header, request, file)
        columns = {}
        for name in header if request.every_column else {header[i] for i in positions.values()}:
            column = parquet.read([name]).column(name)
            column.validate(full=True)
            if len(column) != parquet.metadata.num_rows:
                raise pa.ArrowInvalid(f"column {name!r} is cut short")
            columns[name] = pl.Series(name, column)
    except (pa.ArrowException, OSError, UnicodeError, KeyError, pl.exceptions.PolarsError) as error:
        cause = str(error).partition("\n")[0]
        raise DataError(f"{file} is a damaged Parquet file ({cause}). Copy it again.") from None
    return Sheet(
        file,
        cells=pl.DataFrame([columns[header[i]].alias(name) for name, i in positions.items()]),
        rows=row_numbers(1, parquet.metadata.num_rows),
        whole=pl.DataFrame(columns) if request.every_column else None,
        header=header,
    )


def _read_json(data: bytes, file: str, request: Request) -> Sheet:
    """JSON Lines, or one array of objects. Numbers stay as written, so no digit is lost."""
    records = enumerate(_json_records(data, file, request.dialect.decimal or "."))
    batches = []
    faults: dict[int, str] = {}
    while batch := list(itertools.islice(records, _JSON_BATCH)):
        faults |= {i: "not a JSON object" for i, record in batch if not isinstance(record, dict)}
        rows = [record if isinstance(record, dict) else {} for _, record in batch]
        keys = dict.fromkeys(key for row in rows for key in row)
        try:
            columns = [pl.Series(k, [_cell(r.get(k)) for r in rows], pl.String) for k in keys]
        except UnicodeError:
            raise DataError(f"{file} has a broken \\u escape. Export it again.") from None
        batches.append(pl.DataFrame(columns or [pl.Series("", [None] * len(rows), pl.String)]))
    whole = pl.concat(batches, how="diagonal")
    cells = pick(whole, match_columns(whole.columns, request, file))
    rows_read = row_numbers(1, whole.height)
    return Sheet(
        file,
        cells,
        rows_read,
        whole if request.every_column else None,
        faults,
        ",",
        header=whole.columns,
    )


def _json_records(data: bytes, file: str, decimal: str) -> Iterator[Any]:
    decoder = json.JSONDecoder(parse_float=lambda text: text.replace(".", decimal), parse_int=str)
    if re.match(rb"\s*\[", data):
        try:
            yield from decoder.decode(data.decode())
        except (ValueError, RecursionError) as error:
            raise DataError(f"{file} is not valid JSON ({error}). Export it again.") from None
        return
    for line in io.TextIOWrapper(io.BytesIO(data), "utf-8"):
        try:
            yield decoder.decode(line.rstrip().removesuffix(",")) if line.strip() else {}
        except (ValueError, RecursionError):
            yield None


def _cell(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value)
