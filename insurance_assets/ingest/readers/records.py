"""JSON Lines, or one array of objects. Numbers stay as written, so no digit is lost."""

import io
import itertools
import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import polars as pl

from insurance_assets.errors import DataError
from insurance_assets.ingest import limits
from insurance_assets.ingest.readers.tables import table_sheet
from insurance_assets.ingest.sheet import Request, Sheet, empty_file

# An array of objects, or an object on the first line or under a one-line title.
JSON_START = re.compile(rb'\s*+(\[\s*|[^\n,;\t|]{1,200}\n)?\{\s*["}]')
_BATCH = 100_000  # records held as Python objects at a time
_OBJECT_GROWTH = 4  # about how much larger Python's objects are than their text


def read_json(data: bytes, file: str, request: Request) -> Sheet:
    """Read records. A line that is not an object is a row with a fault."""
    is_array = bool(re.match(rb"\s*\[", data))
    if b"\n" not in data:
        data = data.replace(b"\r", b"\n")  # old Mac line ends; JSON's own text holds neither
    lines = data.count(b"\n") + (not data.endswith(b"\n"))
    if is_array:
        limits.require_bytes(_OBJECT_GROWTH * len(data), f"{file}, parsed,")
    else:
        limits.require_short_lines(data, file)
        limits.require_cells(lines, len(request.columns), file)
    records = enumerate(_records(data, file, request.dialect.decimal or ".", is_array))
    batches = []
    seen: set[str] = set()
    faults: dict[int, str] = {}
    while batch := list(itertools.islice(records, _BATCH)):
        faults |= {i: "not a JSON object" for i, record in batch if not isinstance(record, dict)}
        rows = [record if isinstance(record, dict) else {} for _, record in batch]
        keys = dict.fromkeys(key for row in rows for key in row)
        seen.update(keys)
        limits.require_columns(len(seen), file)
        limits.require_cells(batch[-1][0], len(seen), file)
        try:
            columns = [pl.Series(k, [_cell(r.get(k)) for r in rows], pl.String) for k in keys]
        except UnicodeError:
            raise DataError(f"{file} has a broken \\u escape. Export it again.") from None
        batches.append(pl.DataFrame(columns or [pl.Series("", [None] * len(rows), pl.String)]))
    if not batches:
        raise empty_file(file)
    whole = pl.concat(batches, how="diagonal")
    sheet = table_sheet(file, whole.columns, whole.to_series, request)
    return replace(sheet, lines=whole.height if is_array else lines, faults=faults, separator=",")


def _records(data: bytes, file: str, decimal: str, is_array: bool) -> Iterator[Any]:
    decoder = json.JSONDecoder(parse_float=lambda text: text.replace(".", decimal), parse_int=str)
    if is_array:
        try:
            yield from decoder.decode(data.decode())
        except (ValueError, RecursionError) as error:
            raise DataError(f"{file} is not valid JSON ({error}). Export it again.") from None
        return
    for line in io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="\n"):
        try:
            yield decoder.decode(line.strip().removesuffix(",")) if line.strip() else {}
        except (ValueError, RecursionError):
            yield None


def _cell(value: Any) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value)
