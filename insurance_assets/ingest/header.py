"""Finding a table's header among its first rows, and the book's columns in it."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from insurance_assets.errors import BookError, DataError, suggestion
from insurance_assets.ingest.limits import require_columns
from insurance_assets.ingest.sheet import Request, column_key, empty_file, fold, tidy

HEAD_ROWS = 200  # searched for the header: more than any report's titles and notes take
_FULL = 0.7  # the share of its cells that a header fills, and a title does not
_LONGEST_NAME = 1000  # a longer cell is not a name, and is not worth normalising
_LONGEST_SHOWN = 80  # of a name that a message suggests
_NUMBER = re.compile(r"\W*\d[\d\W]*")

Rows = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Header:
    """Where a header is.

    Attributes
    ----------
    names
        A name for each column. Those of a header on two rows are put together.
    start, end
        The positions of its first row, and of the first row after it.
    matches
        How many of the requested names it holds.
    regularity
        How many rows have the usual number of cells, and that number, to choose a separator.
    """

    names: Sequence[str]
    start: int
    end: int
    matches: int = 0
    regularity: tuple[int, int] = (0, 0)


def find_header(rows: Rows, request: Request) -> Header:
    """The first row, or pair of rows, that holds most of the requested names.

    Where none holds any, it is the first that is about as full as the rows of the table.
    """
    rows = [[cell[:_LONGEST_NAME] for cell in row] for row in rows]
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        return Header([], 0, 1)
    widths = Counter(len(row) for row, count in zip(rows, filled, strict=True) if count)
    width, agreeing = max(widths.items(), key=lambda item: (item[1], item[0]))
    regularity = (agreeing, width) if width > 1 else (0, 0)
    wanted = {column_key(name) for name in request.columns}

    def count(names: Sequence[str]) -> int:
        return len(wanted.intersection(map(column_key, names)))

    matches = []
    for row in rows:
        matches.append(count(row))
        if matches[-1] == len(wanted):
            break
    full = next(i for i, n in enumerate(filled) if n > _FULL * min(max(filled), width))
    best = matches.index(max(matches)) if max(matches) else full
    header = Header(rows[best], best, best + 1, max(matches), regularity)
    for start in range(max(best - 1, 0), min(best + 1, len(rows) - 1)):
        names = _combined(rows[start], rows[start + 1], wanted)
        gains = count(names) > header.matches
        if gains or (count(names) == header.matches and _interlock(rows[start : start + 3])):
            header = Header(names, start, start + 2, count(names), regularity)
    return header


def _combined(upper: Sequence[str], lower: Sequence[str], wanted: Collection[str]) -> list[str]:
    """Each column's name from two rows. A heading spans the blank cells to its right."""
    names, heading = [], ""
    for top, bottom in itertools.zip_longest(upper, lower, fillvalue=""):
        top, bottom = tidy(top), tidy(bottom)
        heading = top if top and bottom else "" if top else heading
        both = f"{heading} {bottom}".strip() if bottom and bottom != top else top
        names.append(next((n for n in (both, bottom, top) if column_key(n) in wanted), both))
    return names


def _interlock(rows: Rows) -> bool:
    """Whether each of two rows of words fills gaps in the other, above a row with numbers."""
    if len(rows) < 3 or len({len(row) for row in rows}) > 1:
        return False
    has_numbers = [any(_NUMBER.fullmatch(cell) for cell in row) for row in rows]
    gaps = {(bool(a.strip()), bool(b.strip())) for a, b in zip(rows[0], rows[1], strict=True)}
    return has_numbers == [False, False, True] and {(True, False), (False, True)} <= gaps


def match_columns(header: Sequence[str], request: Request, file: str) -> dict[str, int]:
    """The position in the header of each requested column, whatever its case and spacing."""
    require_columns(len(header), file)
    if not any(cell.strip() for cell in header):
        raise empty_file(file)
    positions, absent = {}, []
    for name in request.columns:
        found: list[int] = []
        for spelling in (str, fold, column_key):
            found = found or [i for i, c in enumerate(header) if spelling(c) == spelling(name)]
        if len(found) > 1:
            raise DataError(
                f"{file} has {len(found)} columns called {name!r}. Rename all but one of them."
            )
        if found:
            positions[name] = found[0]
        elif name not in request.optional:
            absent.append(name)
    if absent:
        spare = [
            tidy(c)[:_LONGEST_SHOWN] for i, c in enumerate(header) if i not in positions.values()
        ]
        spare = [cell for cell in spare if cell]
        causes = (f"{file} has no column {name!r}.{suggestion(name, spare)}" for name in absent)
        raise BookError(" ".join(causes) + " Correct the name in the book, or the file's header.")
    return positions


def distinct_names(header: Sequence[str]) -> list[str]:
    """The header as column names: blank and repeated ones are numbered."""
    names: dict[str, None] = {}
    for position, cell in enumerate(header, 1):
        name = tidy(cell) or f"column_{position}"
        while name in names:
            name = f"{name}_{position}"
        names[name] = None
    return list(names)
