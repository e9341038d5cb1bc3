"""The most that a source may hold. Each limit is checked before the memory is spent."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from insurance_assets.errors import DataError

MIB = 1 << 20
BLOCK_BYTES = 4 * MIB  # read or scanned at a time: few calls, and no large temporary arrays

MAX_CELL_BYTES = MIB  # 32 times what a spreadsheet's cell can hold
MAX_LINE_BYTES = 8 * MIB  # room for the widest table, at 400 bytes a cell
MAX_COLUMNS = 20_000  # a spreadsheet has 16,384
MAX_SHEET_CELLS = 50_000_000  # a full-length sheet of 47 columns
MAX_WORKBOOK_BYTES = 2048 * MIB  # unpacked; about what that many cells take as XML

# Tables pack to between a fifth and a fiftieth. A small file may be as repetitive as it likes.
MAX_PACKING_RATIO = 250
ANY_RATIO_BYTES = 128 * MIB

_CELL_BYTES = 16  # a short text, or a number before and after it is typed
_ROW_BYTES = 48  # a row's number, file and problem, and the arrays that count or type its cells
_CONTROL_GROUPS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_MEMORY = 16_384 * MIB  # where the system does not say
_LESS = "Leave columns or rows out of the extract, or use a machine with more memory."


def past_limit(what: str, limit: str, remedy: str) -> DataError:
    """The one wording of every refusal for size."""
    return DataError(f"{what} is past the limit of {limit}. {remedy}")


def size(count: int) -> str:
    """A number of bytes, as a message gives it."""
    return f"{count // MIB:,} MiB"


def memory() -> int:
    """The bytes that this process may use: the machine's, or less in a container."""
    return min(_memory_limits(), default=_ASSUMED_MEMORY)


def most_bytes() -> int:
    """The largest content to hold. Its cells need as much again, and the models the rest."""
    return memory() // 3


def require_bytes(count: int, what: str) -> None:
    """Refuse content that would not fit in memory."""
    if count > most_bytes():
        raise past_limit(what, f"{size(most_bytes())}, a third of the memory here", _LESS)


def require_cells(rows: int, columns: int, file: str, typed_bytes: int | None = None) -> None:
    """Refuse a table that would not fit in memory once it is typed.

    A format that has types can say how many bytes a row's cells will take.
    """
    most = memory() * 3 // 4 // (_ROW_BYTES + (typed_bytes or _CELL_BYTES * columns))
    if rows > most:
        limit = f"{most:,} rows of {columns:,} columns that the memory here can hold"
        raise past_limit(f"{file}, with {rows:,} rows,", limit, _LESS)


def require_columns(count: int, file: str) -> None:
    """Refuse a table that is wider than any real one."""
    if count > MAX_COLUMNS:
        what = f"{file}, with {count:,} columns,"
        raise past_limit(what, f"{MAX_COLUMNS:,} columns", "Check its line ends.")


def require_short_lines(data: bytes, file: str) -> None:
    """Refuse text with a line longer than any row."""
    start = 0
    while start + MAX_LINE_BYTES < len(data):
        end = data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if end < 0:
            line = data.count(b"\n", 0, start) + 1
            limit = f"{size(MAX_LINE_BYTES)} in a line"
            raise past_limit(f"Line {line} of {file}", limit, "Check its line ends.")
        start = end + 1


def long_cell(where: str) -> DataError:
    """The refusal of a cell that is longer than any value."""
    return past_limit(where, f"{size(MAX_CELL_BYTES)} in a cell", "Shorten it, or leave it out.")


def _memory_limits() -> Iterator[int]:
    with suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for path in _CONTROL_GROUPS:
        with suppress(OSError, ValueError):
            yield int(Path(path).read_text())
    with suppress(ImportError):
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield cap
