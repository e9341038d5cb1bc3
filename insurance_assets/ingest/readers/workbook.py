"""Excel workbooks."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from insurance_assets.errors import BookError, DataError, suggestion
from insurance_assets.ingest.header import (
    HEAD_ROWS,
    Header,
    distinct_names,
    find_header,
    match_columns,
)
from insurance_assets.ingest.parsing.words import as_text
from insurance_assets.ingest.readers.packing import ZIP_ERRORS, ZIP_START
from insurance_assets.ingest.readers.worksheet_xml import Merge, inspect_workbook
from insurance_assets.ingest.sheet import (
    HEADER,
    TITLE,
    Request,
    Sheet,
    empty_file,
    fold,
    pick,
    row_numbers,
)

WORKBOOK_STARTS = ZIP_START, b"\xd0\xcf\x11\xe0"  # xlsx, and the older xls

_ERROR_CELL = "#ERROR"
_FULL_SHEET = (65_535, 65_536, 1_048_575, 1_048_576)  # where an export starts another
_SEQUEL = r"[\W\d_]+|\b(cont(inued|d)?|part|page|suite|teil|fortsetzung|vervolg)\b"
_REVISION = r"(?<![a-z])(v|version|rev)\W?\d"


@dataclass(frozen=True)
class _Tab:
    name: str
    text: pl.DataFrame
    header: Header

    @property
    def body(self) -> pl.DataFrame:
        return self.text.slice(self.header.end)


def read_workbook(data: bytes, file: str, request: Request) -> list[Sheet]:
    """Read the sheet that has the requested columns, and any that continue it."""
    import fastexcel

    try:
        merges = inspect_workbook(data, file) if data.startswith(ZIP_START) else {}
        reader = fastexcel.read_excel(data)
        tabs = [_tab(reader, name, request) for name in _candidates(reader, file, request)]
        chosen = _choose([tab for tab in tabs if tab.text.height], file, request)
        sheets = [_sheet(reader, tab, merges.get(tab.name, ()), file, request) for tab in chosen]
    except (BookError, DataError):
        raise
    except (fastexcel.FastExcelError, *ZIP_ERRORS, KeyError, SyntaxError) as error:
        cause = str(error).partition("\n")[0]
        raise DataError(
            f"{file} cannot be read as a workbook ({cause}). It may be damaged, locked with a "
            "password or another kind of document: save the table again as xlsx or CSV."
        ) from None
    read = [tab.name for tab in chosen]
    others = [tab.name for tab in tabs if tab.text.height and tab.name not in read]
    notes = [f"{file}: read the sheets {_listed(read)} as one table."] * (len(read) > 1)
    if others and request.dialect.sheet is None:
        notes.append(f"{file}: passed over the sheet(s) {_listed(others)}.")
    sequels = (replace(s, name=f"{file} [{n}]") for s, n in zip(sheets[1:], read[1:], strict=True))
    return [replace(sheets[0], notes=notes), *sequels]


def _candidates(reader: Any, file: str, request: Request) -> list[str]:
    """Every sheet; or the one that the book names, and those that might continue it."""
    names, asked = reader.sheet_names, request.dialect.sheet
    if asked is None:
        return names
    if fold(asked) not in map(fold, names):
        raise BookError(
            f"{file} has no sheet {asked!r}.{suggestion(asked, names)} "
            + request.remedy("sheet to one of its sheets")
        )
    return names[list(map(fold, names)).index(fold(asked)) :]


def _tab(reader: Any, name: str, request: Request) -> _Tab:
    text = _text(reader, name)
    head = [[cell or "" for cell in row] for row in text.head(HEAD_ROWS).rows()]
    return _Tab(name, text, find_header(head, request))


def _choose(tabs: list[_Tab], file: str, request: Request) -> list[_Tab]:
    if not tabs:
        raise empty_file(file)
    if request.dialect.sheet is not None:
        first, rivals = tabs[0], []
        if fold(first.name) != fold(request.dialect.sheet):
            raise empty_file(file)
    else:
        best = max(
            tabs,
            key=lambda t: (
                t.header.matches,
                _shapes(t.text[t.header.start]).count("word"),
                t.text.height,
            ),
        )
        complete = best.header.matches >= len(set(request.columns) - set(request.optional))
        if request.columns:
            rivals = [t for t in tabs if complete and t.header.matches == best.header.matches]
        else:
            rivals = [t for t in tabs if t.header.names == best.header.names]
        first = rivals[0] if rivals else best
    chosen = [first]
    for tab in tabs[[t.name for t in tabs].index(first.name) + 1 :]:
        if any(tab is rival for rival in rivals):
            if not _is_sequel(chosen[-1], tab):
                raise DataError(
                    f"{file} has the book's columns on several sheets: "
                    f"{_listed([rival.name for rival in rivals])}. "
                    + request.remedy(f'sheet = "{first.name}", or another,')
                )
            chosen.append(tab)
        elif _has_only_more_rows(first, tab):
            chosen.append(replace(tab, header=Header(first.header.names, 0, 0)))
        elif request.dialect.sheet is not None:
            break
    return chosen


def _is_sequel(before: _Tab, tab: _Tab) -> bool:
    """Whether a sheet with the same columns holds more rows, and not another version of them."""
    stems = {re.sub(_SEQUEL, "", re.sub("_", " ", fold(t.name))) for t in (before, tab)}
    named_so = (len(stems) == 1 or "" in stems) and not re.search(_REVISION, fold(tab.name))
    repeated = tab.body.hash_rows().is_in(before.body.hash_rows().implode()).sum()
    return before.text.height in _FULL_SHEET or (named_so and 2 * repeated <= tab.body.height)


def _has_only_more_rows(first: _Tab, tab: _Tab) -> bool:
    """Whether a sheet starts with no header, and has numbers and words where the table does."""
    if tab.header.matches or tab.text.width != first.text.width:
        return False
    above, below = _shapes(first.body.tail(HEAD_ROWS)), _shapes(tab.text.head(HEAD_ROWS))
    pairs = [*zip(above, below, strict=True), *zip(above, _shapes(tab.text[0]), strict=True)]
    return ("number", "number") in pairs[-len(above) :] and all(
        a == b or "empty" in (a, b) for a, b in pairs
    )


def _shapes(text: pl.DataFrame) -> list[str]:
    """Whether each column holds mostly numbers and dates, or words, or nothing."""
    numbers = (column.str.contains(r"^\W*\d").sum() for column in text)
    return [
        "empty" if not column.count() else "number" if 2 * count > column.count() else "word"
        for column, count in zip(text, numbers, strict=True)
    ]


def _sheet(reader: Any, tab: _Tab, merges: Sequence[Merge], file: str, request: Request) -> Sheet:
    header = tab.header
    others = (_load(reader, tab.name, dtype).to_polars() for dtype in ("float", "boolean"))
    readings = [_unmerged(frame, merges, header.end) for frame in (tab.text, *others)]
    names = distinct_names(header.names)
    everything = {name: i for i, name in enumerate(names) if header.names[i].strip()}

    def body(columns: dict[str, int]) -> pl.DataFrame:
        picked = (pick(frame.slice(header.end), columns) for frame in readings)
        return pl.DataFrame([_column(a, b, c, request) for a, b, c in zip(*picked, strict=True)])

    return Sheet(
        file,
        cells=body(match_columns(header.names, request, file)),
        rows=row_numbers(header.end + 1, tab.body.height),
        header=list(everything),
        lines=tab.text.height,
        skipped={TITLE: header.start, HEADER: header.end - header.start},
        whole=body(everything) if request.every_column else None,
    )


def _unmerged(frame: pl.DataFrame, merges: Sequence[Merge], first_row: int) -> pl.DataFrame:
    """A cell merged down several rows of the body belongs to each of them."""
    columns = frame.get_columns()
    sources: dict[int, Any] = {}
    for position, top, bottom in merges:
        if first_row <= top < frame.height and 0 <= position < frame.width:
            if position not in sources:
                sources[position] = np.arange(frame.height)
            sources[position][top : bottom + 1] = top
    for position, rows in sources.items():
        columns[position] = columns[position].gather(rows)
    return pl.DataFrame(columns)


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names))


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
