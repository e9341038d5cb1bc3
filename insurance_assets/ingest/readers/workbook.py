"""Excel workbooks."""

import io
import re
import zipfile
import zlib
from collections import defaultdict
from typing import Any

import polars as pl

from insurance_assets.errors import BookError, DataError, suggestion
from insurance_assets.ingest.parsing.words import as_text
from insurance_assets.ingest.sheet import (
    HEAD_ROWS,
    Request,
    Sheet,
    distinct_names,
    empty_file,
    find_header,
    fold,
    match_columns,
    pick,
    row_numbers,
)

MAX_CELLS = 50_000_000
MAX_UNPACKED_BYTES = 2 << 30
ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)

_ERROR_CELL = "#ERROR"


def read_workbook(data: bytes, file: str, request: Request) -> Sheet:
    """Read the one sheet that has the requested columns."""
    import fastexcel

    try:
        if data.startswith(b"PK"):
            _check_size(data, file)
        reader = fastexcel.read_excel(data)
        name, text = _choose_sheet(reader, file, request)
        floats, flags = (_load(reader, name, dtype).to_polars() for dtype in ("float", "boolean"))
    except (BookError, DataError):
        raise
    except (fastexcel.FastExcelError, *ZIP_ERRORS) as error:
        cause = str(error).partition("\n")[0]
        raise DataError(
            f"{file} cannot be read as a workbook ({cause}). It may be damaged, locked with a "
            "password or a zip archive of several files: save the table again as xlsx or CSV."
        ) from None

    index, _ = find_header(_head(text), request)
    header = _head(text)[index]
    positions = match_columns(header, request, file)
    everything = {name: i for i, name in enumerate(distinct_names(header)) if header[i].strip()}

    def body(columns: dict[str, int]) -> pl.DataFrame:
        readings = (pick(frame.slice(index + 1), columns) for frame in (text, floats, flags))
        return pl.DataFrame([_column(a, b, c, request) for a, b, c in zip(*readings, strict=True)])

    return Sheet(
        file,
        cells=body(positions),
        rows=row_numbers(index + 2, text.height - index - 1),
        whole=body(everything) if request.every_column else None,
        header=list(everything),
    )


def _check_size(data: bytes, file: str) -> None:
    """Refuse before loading: a sheet takes memory for every cell in its range, empty or not."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        cells = 0
        for entry in archive.infolist():
            if entry.filename.startswith("xl/worksheets/") and entry.filename.endswith(".xml"):
                with archive.open(entry) as stream:
                    found = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', stream.read(4096))
                if found:
                    columns = sum(26**i * (c - 64) for i, c in enumerate(reversed(found[1])))
                    cells = max(cells, columns * int(found[2]))
        unpacked = sum(entry.file_size for entry in archive.infolist())
    if cells > MAX_CELLS or unpacked > MAX_UNPACKED_BYTES:
        raise DataError(
            f"{file} is too large a workbook: the limits are {MAX_CELLS:,} cells in a sheet's "
            f"range and {MAX_UNPACKED_BYTES >> 30} GiB unpacked. Save the table as CSV or Parquet."
        )


def _choose_sheet(reader: Any, file: str, request: Request) -> tuple[str, pl.DataFrame]:
    names = reader.sheet_names
    if (asked := request.dialect.sheet) is not None:
        names = [name for name in names if fold(name) == fold(asked)]
        if not names:
            raise BookError(
                f"{file} has no sheet {asked!r}.{suggestion(asked, reader.sheet_names)} "
                + request.remedy("sheet to one of its sheets")
            )
    sheets = {name: frame for name in names if (frame := _text(reader, name)).height}
    if not sheets:
        raise empty_file(file)
    matches = {name: find_header(_head(frame), request)[1][0] for name, frame in sheets.items()}
    complete = [name for name, count in matches.items() if count == len(request.columns) > 0]
    if len(complete) > 1:
        raise DataError(
            f"{file} has the book's columns on several sheets: {', '.join(map(repr, complete))}. "
            + request.remedy(f'sheet = "{complete[0]}", or another,')
        )
    best = max(sheets, key=lambda name: (matches[name], sheets[name].height))
    return best, sheets[best]


def _load(reader: Any, name: str, dtype: str) -> Any:
    return reader.load_sheet(name, header_row=None, skip_rows=0, dtypes=dtype)


def _text(reader: Any, name: str) -> pl.DataFrame:
    """Every cell as text. One such as #DIV/0! arrives empty, and must not pass for missing."""
    cells, failures = _load(reader, name, "string").to_arrow_with_errors()
    columns = pl.DataFrame(cells).get_columns()
    rows = defaultdict(list)
    for failure in failures.errors if failures else ():
        if "Error(NA)" not in failure.detail:
            row, column = failure.offset_position
            rows[column].append(row)
    for column, failed in rows.items():
        columns[column] = columns[column].scatter(failed, _ERROR_CELL)
    return pl.DataFrame(columns)


def _head(text: pl.DataFrame) -> list[list[str]]:
    return [[cell or "" for cell in row] for row in text.head(HEAD_ROWS).rows()]


def _column(text: pl.Series, floats: pl.Series, flags: pl.Series, request: Request) -> pl.Series:
    """One column from its three readings.

    Read as text, a number loses digits; read as a number, the text "007" loses its zeros. Only
    true numbers and flags can be read as flags, which tells the two apart.
    """
    is_number = flags.is_not_null() & ~text.is_in(["true", "false"]) & floats.is_not_null()
    if (is_number | text.is_null()).all():
        return floats
    written = as_text(floats)
    if request.columns.get(text.name) in ("number", "either"):
        # Or the number 1.234 could be taken for thousands, like the text beside it.
        written = written.str.replace(r"\.\d{3}$", "${0}0")
    written = written.str.replace(".", request.dialect.decimal or ".", literal=True)
    return written.zip_with(is_number.fill_null(False), text)
