"""Quotation marks in delimited text: counting cells around them, and catching stray ones."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from insurance_assets.errors import DataError
from insurance_assets.ingest.limits import BLOCK_BYTES, MAX_LINE_BYTES

_QUOTE, _NEWLINE = b'"\n'


@dataclass(frozen=True)
class Records:
    """For each record of a body: its cells (0 for a blank line), and its last line from 0."""

    cells: np.ndarray
    last_line: np.ndarray

    @property
    def continued(self) -> int:
        """The lines that start inside a quoted cell."""
        return int(self.last_line[-1]) + 1 - len(self.cells) if len(self.cells) else 0


@contextmanager
def long_cells() -> Iterator[None]:
    """Let Python's parser take any cell that a line can hold. Its limit is the process's."""
    before = csv.field_size_limit(MAX_LINE_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def plain_line_ends(data: bytes) -> bytes:
    """Text whose lines all end in a line feed alone."""
    return re.sub(rb"\r++\n?", lambda m: b"\n" * (1 if m[0][-1] == _NEWLINE else len(m[0])), data)


def is_regular(data: bytes, start: int, separator: str) -> bool:
    """Whether every mark opens a cell, closes one or is doubled, which polars takes on trust."""
    if data.find(b'"', start) < 0:
        return True
    text, inside = np.frombuffer(data, np.uint8), 0
    borders = np.zeros(256, bool)
    borders[list(b'"\r\n' + separator.encode())] = True
    for offset in range(start, len(data), BLOCK_BYTES):
        marks = offset + np.flatnonzero(text[offset : offset + BLOCK_BYTES] == _QUOTE)
        outer = np.r_[marks[inside::2] - 1, marks[1 - inside :: 2] + 1]
        if not borders[text.take(outer, mode="clip")].all():
            return False
        inside = (inside + len(marks)) % 2
    return not inside


def count_cells(data: bytes, start: int, separator: str) -> Records:
    """Count each record's cells without parsing them. The quoting must be regular."""
    blanks = b" \t\r".replace(separator.encode(), b"")
    others = bytes(set(range(256)) - {ord(separator), _QUOTE, _NEWLINE})
    marks = np.frombuffer(
        b"".join(
            data[offset : offset + BLOCK_BYTES].translate(None, others)
            for offset in range(start, len(data), BLOCK_BYTES)
        )
        + (b"" if data.endswith(b"\n") or start == len(data) else b"\n"),
        np.uint8,
    )
    line_ends = np.flatnonzero(marks == _NEWLINE)
    last_line = np.arange(len(line_ends))
    if (quoted := marks == _QUOTE).any():
        outside = ~(np.logical_xor.accumulate(quoted) | quoted)
        last_line = np.flatnonzero(outside[line_ends])
        line_ends = np.flatnonzero(marks[outside] == _NEWLINE)
    cells = np.diff(line_ends, prepend=-1)
    if len(single := np.flatnonzero(cells == 1)):
        ends = _line_ends(data, start)
        begin, end = ends[last_line[single]] + 1, ends[last_line[single] + 1]
        cells[single[begin == end]] = 0
        for i in np.flatnonzero(begin < end):
            cells[single[i]] = bool(data[begin[i] : end[i]].strip(blanks))
    return Records(cells, last_line)


def swallowed_rows(
    data: bytes, start: int, records: Records, is_row: Callable[[str], bool]
) -> tuple[int, int] | None:
    """The first and last lines, from 0, of a record that is rows joined by two stray marks.

    Of a record that truly spans lines, at most one line can pass for a row by itself.
    """
    ends = _line_ends(data, start)
    first_line = np.r_[0, records.last_line[:-1] + 1]
    for record in np.flatnonzero(records.last_line > first_line):
        first, last = int(first_line[record]), int(records.last_line[record])
        lines = data[ends[first] + 1 : ends[last + 1]].decode().split("\n")
        if sum(map(is_row, lines)) >= 2:
            return first, last
    return None


def regularised(body: bytes, separator: str, first_line: int, file: str) -> bytes:
    """The same lines with regular quoting. Python's parser allows 5" in a cell; polars does not."""
    body = plain_line_ends(body)
    try:
        return _rewritten(body, separator, first_line, file)
    except DataError:
        # MySQL and Spark write a mark inside a cell as \". A cell may also end in a backslash.
        escaped = rb'\\"(?!' + re.escape(separator.encode()) + rb"|\n|\Z)"
        if not re.search(escaped, body):
            raise
        return _rewritten(re.sub(escaped, b'""', body), separator, first_line, file)


def _rewritten(body: bytes, separator: str, first_line: int, file: str) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    reader = csv.reader(
        io.TextIOWrapper(io.BytesIO(body), "utf-8", newline=""),
        delimiter=separator,
        skipinitialspace=separator != " ",
        strict=True,
    )
    line = first_line
    try:
        with long_cells():
            for row in reader:
                writer.writerow(row)
                line = first_line + reader.line_num
    except csv.Error:
        raise DataError(
            f"{file} has a quotation mark at line {line} that does not close at the end of its "
            'cell. Close it, and write a mark inside a quoted cell twice ("").'
        ) from None
    return text.getvalue().encode()


def _line_ends(data: bytes, start: int) -> np.ndarray:
    body = np.frombuffer(data, np.uint8)[start:]
    return start + np.r_[-1, np.flatnonzero(body == _NEWLINE), len(body)]
