"""CSV and its relatives. Polars parses the cells; this finds the dialect and checks each row.

Polars pads a short row and, when reading only some columns, trims a long one, in silence. Either
can mean that cells have slipped into the wrong columns, so the cells of each row are counted here.
"""

import csv
import io
import itertools
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from insurance_assets.errors import DataError
from insurance_assets.ingest import limits
from insurance_assets.ingest.header import (
    HEAD_ROWS,
    Header,
    distinct_names,
    find_header,
    match_columns,
)
from insurance_assets.ingest.parsing.numbers import looks_grouped
from insurance_assets.ingest.readers import quoting
from insurance_assets.ingest.sheet import (
    CONTINUED,
    HEADER,
    TITLE,
    Request,
    Sheet,
    pick,
    row_numbers,
)

_SEPARATORS = ",;\t|"
_HEAD_BYTES = 1 << 20  # enough for the header, and a sample of rows to learn the dialect from
# Where fewer columns than this share are wanted, skipping the rest repays counting the cells.
_MOST_COLUMNS = 0.8
_PLAIN_NUMBER = re.compile(r"(-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?)?")
_DECIMAL_POINT = re.compile(r"-?(0\.\d+|\d+\.(\d{1,2}|\d{4,}))")


@dataclass(frozen=True)
class _Layout:
    separator: str
    header: Header
    sample: list[list[str]]
    title_lines: int
    head_lines: int
    body_offset: int

    @cached_property
    def widths(self) -> tuple[int, int]:
        """The least and most cells in a sound row: a separator may end the header or the rows."""
        names = self.header.names
        named = max(i for i, cell in enumerate(names, 1) if cell.strip())
        usual = Counter(len(row) for row in self.sample if row).most_common(1)
        width = usual[0][0] if usual else named
        rows = [row for row in self.sample if len(row) == width]
        if any(cell.strip() for row in rows for cell in row[len(names) :]):
            width = named
        return named, max(width, len(names))

    @cached_property
    def numeric(self) -> list[int]:
        """The columns in which most of the sample starts with a digit."""
        rows = [row for row in self.sample if len(row) >= self.widths[0]]
        starts = ([row[i][:1].isdigit() for row in rows] for i in range(self.widths[0]))
        return [i for i, digits in enumerate(starts) if 2 * sum(digits) > len(digits)]

    def is_row(self, line: str) -> bool:
        """Whether a line from inside a quoted cell has the shape of a row."""
        closed = re.sub(r'(?<![^,;\t|])"[^"]+"(?![^,;\t|\r])', "0", line.replace('""', ""))
        cells = closed.replace('"', "").split(self.separator)
        fits = self.widths[0] <= len(cells) <= self.widths[1]
        words = sum(cells[i].strip()[:1].isalpha() for i in self.numeric) if fits else 0
        return fits and len(cells) > 1 and 2 * words < max(len(self.numeric), 1)


def read_delimited(data: bytes, file: str, request: Request) -> Sheet:
    """Read UTF-8 text with a separator between cells."""
    if re.search(rb"\r[^\n]", data[:_HEAD_BYTES]):
        data = quoting.plain_line_ends(data)
    limits.require_short_lines(data, file)
    if (nul := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, nul) + 1
        raise DataError(
            f"{file} is damaged or is not a table: it holds a NUL byte at line {line}. "
            "Copy it again, or save it as CSV or Parquet."
        )
    layout = _find_layout(data, request)
    positions = match_columns(layout.header.names, request, file)
    limits.require_columns(layout.widths[1], file)
    start, separator = layout.body_offset, layout.separator
    header_lines = data[:start].decode().split("\n")[layout.title_lines :]
    if sum(bool(re.search(r"\d", line)) and layout.is_row(line) for line in header_lines[1:]) > 1:
        raise _swallowed(file, layout.title_lines + 1, layout.head_lines)
    if quoting.is_regular(data, start, separator):
        try:
            sheet = _parse(data, layout, positions, file, request)
        except pl.exceptions.PolarsError:
            pass
        else:
            if not sheet.faults or b"\r" not in data:  # or a lone one may end a line
                return sheet
    data = data[:start] + quoting.regularised(data[start:], separator, layout.head_lines + 1, file)
    try:
        return _parse(data, layout, positions, file, request)
    except pl.exceptions.PolarsError as error:
        cause = str(error).splitlines()[0]
        raise DataError(f"{file} cannot be read as CSV ({cause}). Export it again.") from None


def _find_layout(data: bytes, request: Request) -> _Layout:
    end = data.find(b"\n", _HEAD_BYTES) + 1 or len(data)
    head = data[:end].decode()
    lines = list(itertools.islice(io.StringIO(head, newline="\n"), 5 * HEAD_ROWS))
    declared = re.match(r'"?sep=([ -~\t])"?\r?\n', head)
    layouts = []
    for separator in request.dialect.separator or (declared[1] if declared else _SEPARATORS):
        layouts.append(_layout(lines, separator, request))
        if layouts[-1].header.matches == len(request.columns) > 1:
            break
    return max(layouts, key=lambda layout: (layout.header.matches, layout.header.regularity))


def _layout(lines: list[str], separator: str, request: Request) -> _Layout:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
    rows, ends = [], [0]
    with quoting.long_cells(), suppress(csv.Error):  # reading the body names the line
        for row in itertools.islice(reader, HEAD_ROWS):
            rows.append(row[: limits.MAX_COLUMNS + 1])
            ends.append(reader.line_num)
    header = find_header(rows, request)
    head_lines = ends[min(header.end, len(rows))]
    offset = len("".join(lines[:head_lines]).encode())
    return _Layout(separator, header, rows[header.end :], ends[header.start], head_lines, offset)


def _parse(
    data: bytes, layout: _Layout, positions: dict[str, int], file: str, request: Request
) -> Sheet:
    least, most = layout.widths
    whole_rows = request.every_column or len(set(positions.values())) >= _MOST_COLUMNS * most
    wanted = list(range(most)) if whole_rows else sorted(set(positions.values())) or [0]
    lines = _count_lines(data)
    limits.require_cells(lines, len(wanted), file)
    numbers = set() if request.every_column else _plain_numbers(layout, positions, request)
    try:
        frame, counted = _cells(data, layout, wanted, numbers, strict=whole_rows), not whole_rows
    except pl.exceptions.PolarsError:
        frame, counted = _cells(data, layout, wanted, set(), strict=False), True

    faults, continued = {}, 0
    spans_lines = lines != layout.head_lines + frame.height
    if counted or spans_lines or frame.to_series(least - 1).has_nulls():
        records = quoting.count_cells(data, layout.body_offset, layout.separator)
        if len(records.cells) != frame.height:
            raise pl.exceptions.ComputeError("quotation marks are out of step")
        if (continued := records.continued) and (
            span := quoting.swallowed_rows(data, layout.body_offset, records, layout.is_row)
        ):
            raise _swallowed(file, *(layout.head_lines + 1 + line for line in span))
        long = np.flatnonzero(records.cells > most)
        short = np.flatnonzero((records.cells < least) & (records.cells > 0))
        faults = dict.fromkeys(long.tolist(), "more cells than the header")
        faults |= dict.fromkeys(short.tolist(), "fewer cells than the header")
    names, head = distinct_names(layout.header.names[:least]), layout.head_lines
    return Sheet(
        file,
        cells=pick(frame, {name: wanted.index(i) for name, i in positions.items()}),
        rows=row_numbers(layout.header.end + 1, frame.height),
        header=names,
        lines=lines,
        skipped={
            TITLE: layout.title_lines,
            HEADER: head - layout.title_lines,
            CONTINUED: continued,
        },
        whole=pick(frame, {n: i for i, n in enumerate(names)}) if request.every_column else None,
        faults=faults,
        separator=layout.separator,
    )


def _count_lines(data: bytes) -> int:
    text = np.frombuffer(data, np.uint8)
    blocks = (text[start : start + limits.MIB] for start in range(0, len(text), limits.MIB))
    return sum(int(np.count_nonzero(b == ord("\n"))) for b in blocks) + (not data.endswith(b"\n"))


def _swallowed(file: str, first: int, last: int) -> DataError:
    return DataError(
        f"{file} has a quotation mark at line {first} that closes only at line {last}, so the "
        "rows between them would vanish into one cell. Remove the two marks, or write each "
        'twice inside a quoted cell ("6"" wheels").'
    )


def _plain_numbers(layout: _Layout, positions: dict[str, int], request: Request) -> set[int]:
    """The columns that polars may parse as floats: none, unless a point is surely decimal."""
    samples = {
        name: [row[position] for row in layout.sample if position < len(row)]
        for name, position in positions.items()
        if request.columns[name] in ("number", "either")
    }
    plain = {name for name, cells in samples.items() if all(map(_PLAIN_NUMBER.fullmatch, cells))}
    plain -= {name for name in plain if looks_grouped(samples[name])}
    cells = [cell for sample in samples.values() for cell in sample]
    shown = layout.separator == "," or any(map(_DECIMAL_POINT.fullmatch, cells))
    commas = any(re.search(r"\d,\d", cell) for cell in cells)
    decimal = request.dialect.decimal or ("." if shown and not commas else None)
    others = {position for name, position in positions.items() if name not in plain}
    return {positions[name] for name in plain} - others if decimal == "." else set()


def _cells(
    data: bytes, layout: _Layout, wanted: list[int], numbers: set[int], *, strict: bool
) -> pl.DataFrame:
    width = layout.widths[1]
    schema = {str(i): pl.Float64() if i in numbers else pl.String() for i in range(width)}
    # Polars is given a header of ours wherever it might not find the end of the file's own.
    names = layout.header.names
    if layout.head_lines > 1 or len(names) != width or '"' in "".join(names):
        data = layout.separator.join(schema).encode() + b"\n" + data[layout.body_offset :]
    return pl.read_csv(
        data,
        separator=layout.separator,
        new_columns=list(schema),
        schema_overrides=list(schema.values()),
        infer_schema=False,
        columns=None if len(wanted) == width else wanted,
        truncate_ragged_lines=not strict,
    )
