"""CSV and its relatives. Polars parses the cells; this finds the dialect and checks each row.

Polars pads a short row and, when reading only some columns, trims a long one, in silence. Either
can mean that cells have slipped into the wrong columns, so the cells of each row are counted here.
"""

import csv
import io
import itertools
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl

from insurance_assets.errors import DataError
from insurance_assets.ingest.parsing.numbers import looks_grouped
from insurance_assets.ingest.sheet import (
    HEAD_ROWS,
    Request,
    Sheet,
    distinct_names,
    find_header,
    match_columns,
    pick,
    row_numbers,
)

_SEPARATORS = ",;\t|"
_HEAD_BYTES = 1 << 20
_BLOCK_BYTES = 1 << 24
_PLAIN_NUMBER = re.compile(r"(-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?)?")
_DECIMAL_POINT = re.compile(r"-?(0\.\d+|\d+\.(\d{1,2}|\d{4,}))")


@dataclass(frozen=True)
class _Layout:
    separator: str
    header_row: int
    header: list[str]
    sample: list[list[str]]
    body_offset: int

    @property
    def widths(self) -> tuple[int, int]:
        """The least and most cells in a sound row: a separator may end the header or the rows."""
        named = max(i for i, cell in enumerate(self.header, 1) if cell.strip())
        usual = Counter(len(row) for row in self.sample if row).most_common(1)
        width = usual[0][0] if usual else named
        rows = [row for row in self.sample if len(row) == width]
        if any(cell.strip() for row in rows for cell in row[len(self.header) :]):
            width = named
        return named, max(width, len(self.header))


def read_delimited(data: bytes, file: str, request: Request) -> Sheet:
    """Read UTF-8 text with a separator between cells."""
    if b"\0" in data:
        raise DataError(
            f"{file} is damaged or is not a table: it holds NUL bytes. "
            "Give CSV, TSV, xlsx, Parquet or JSON Lines."
        )
    data = data.removesuffix(b"\x1a")  # the end-of-file mark of old Windows tools
    if re.search(rb"\r[^\n]", data[:_HEAD_BYTES]):
        data = _with_plain_line_ends(data)
    layout = _find_layout(data, file, request)
    positions = match_columns(layout.header, request, file)
    padded_quotes = f'{layout.separator} "'.encode() in data[:_HEAD_BYTES]
    if not padded_quotes:
        try:
            sheet = _parse(data, layout, positions, file, request)
        except pl.exceptions.PolarsError:
            pass
        else:
            if not sheet.faults or (b'"' not in data and b"\r" not in data):
                return sheet
    data = _rewritten(data, layout, file)
    try:
        return _parse(data, _find_layout(data, file, request), positions, file, request)
    except pl.exceptions.PolarsError as error:
        cause = str(error).splitlines()[0]
        raise DataError(f"{file} cannot be read as CSV ({cause}). Export it again.") from None


def _with_plain_line_ends(data: bytes) -> bytes:
    return re.sub(rb"\r+\n|\r", b"\n", data)


def _find_layout(data: bytes, file: str, request: Request) -> _Layout:
    head = data[:_HEAD_BYTES].decode(errors="ignore")
    lines = list(itertools.islice(io.StringIO(head, newline="\n"), 5 * HEAD_ROWS))
    declared = re.match(r'"?sep=([ -~\t])"?\r?\n', head)
    best: tuple[tuple[int, int], _Layout] | None = None
    for separator in request.dialect.separator or (declared[1] if declared else _SEPARATORS):
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
        rows, ends = [], []
        try:
            for row in itertools.islice(reader, HEAD_ROWS):
                rows.append(row)
                ends.append(reader.line_num)
        except csv.Error:
            pass  # the rows so far will do; reading the body names the line
        if not rows:
            rows, ends = [[]], [0]
        index, score = find_header(rows, request)
        if best is None or score > best[0]:
            offset = len("".join(lines[: ends[index]]).encode())
            best = score, _Layout(separator, index + 1, rows[index], rows[index + 1 :], offset)
        if score[0] == len(request.columns) > 1:
            break
    assert best is not None
    return best[1]


def _parse(
    data: bytes, layout: _Layout, positions: dict[str, int], file: str, request: Request
) -> Sheet:
    least, most = layout.widths
    # Skipping the columns that are not needed saves more time than counting cells then costs.
    whole_rows = request.every_column or len(set(positions.values())) >= 0.8 * most
    wanted = list(range(most)) if whole_rows else sorted(set(positions.values()))
    numbers = set() if request.every_column else _plain_numbers(layout, positions, request)
    try:
        frame, counted = _cells(data, layout, wanted, numbers, strict=whole_rows), not whole_rows
    except pl.exceptions.PolarsError:
        frame, counted = _cells(data, layout, wanted, set(), strict=False), True

    faults = {}
    if counted or frame.to_series(least - 1).has_nulls():
        widths = _cell_counts(data, layout)
        if len(widths) != frame.height:
            raise pl.exceptions.ComputeError("quotation marks are out of step")
        faults = dict.fromkeys(np.flatnonzero(widths > most).tolist(), "more cells than the header")
        short = np.flatnonzero((widths < least) & (widths > 0))
        faults |= dict.fromkeys(short.tolist(), "fewer cells than the header")
    names = distinct_names(layout.header[:least])
    return Sheet(
        file,
        cells=pick(frame, {name: wanted.index(i) for name, i in positions.items()}),
        rows=row_numbers(layout.header_row + 1, frame.height),
        whole=pick(frame, {n: i for i, n in enumerate(names)}) if request.every_column else None,
        faults=faults,
        separator=layout.separator,
        notes=_joined_lines(data, layout, frame.height, file),
        header=names,
    )


def _joined_lines(data: bytes, layout: _Layout, rows: int, file: str) -> list[str]:
    """Two stray quotation marks in one column make the rows between them into a single cell."""
    if data.find(b'"', layout.body_offset) < 0:
        return []
    joined = data.count(b"\n", layout.body_offset) + (not data.endswith(b"\n")) - rows
    note = f"{file}: {joined:,} line(s) are inside quoted cells, and are not rows of their own."
    return [note] if joined else []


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
    if layout.header_row > 1 or len(layout.header) != width or '"' in "".join(layout.header):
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


def _cell_counts(data: bytes, layout: _Layout) -> np.ndarray:
    """The number of cells in each row of the body; 0 for a line with nothing on it."""
    separator, quote, newline = ord(layout.separator), ord('"'), ord("\n")
    blanks = b" \t\r".replace(layout.separator.encode(), b"")
    others = bytes(set(range(256)) - {separator, quote, newline})
    marks = np.frombuffer(
        b"".join(
            data[start : start + _BLOCK_BYTES].translate(None, others)
            for start in range(layout.body_offset, len(data), _BLOCK_BYTES)
        )
        + (b"" if data.endswith(b"\n") or layout.body_offset == len(data) else b"\n"),
        np.uint8,
    )
    line_ends = np.flatnonzero(marks == newline)
    last_line = np.arange(len(line_ends))
    if (quoted := marks == quote).any():
        outside = ~(np.logical_xor.accumulate(quoted) | quoted)
        last_line = np.flatnonzero(outside[line_ends])
        line_ends = np.flatnonzero(marks[outside] == newline)
    counts = np.diff(line_ends, prepend=-1)
    if len(single := np.flatnonzero(counts == 1)):
        body = np.frombuffer(data, np.uint8)[layout.body_offset :]
        ends = layout.body_offset + np.r_[-1, np.flatnonzero(body == newline), len(body)]
        for row, line in zip(single, last_line[single], strict=True):
            counts[row] = bool(data[ends[line] + 1 : ends[line + 1]].strip(blanks))
    return counts


def _rewritten(data: bytes, layout: _Layout, file: str) -> bytes:
    """The same rows with regular quoting. Python's parser allows 5" in a cell; polars does not."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter=layout.separator, lineterminator="\n")
    writer.writerows([[]] * (layout.header_row - 1) + [layout.header])
    body = _with_plain_line_ends(data[layout.body_offset :])
    reader = csv.reader(
        io.TextIOWrapper(io.BytesIO(body), "utf-8", newline=""),
        delimiter=layout.separator,
        skipinitialspace=layout.separator != " ",
        strict=True,
    )
    line = layout.header_row + 1
    try:
        for row in reader:
            writer.writerow(row)
            line = layout.header_row + reader.line_num + 1
    except csv.Error:
        raise DataError(
            f"{file} has a quotation mark at line {line} that does not close at the end of its "
            'cell. Close it, and write a mark inside a quoted cell twice ("").'
        ) from None
    return text.getvalue().encode()
