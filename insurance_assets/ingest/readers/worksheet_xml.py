"""What a workbook's XML says that its reader does not: its true size, and its merged cells."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

from insurance_assets.ingest import limits

_FILLED_COLUMN = re.compile(rb"""\sr=["']([A-Za-z]+)\d+["'][^<>]*(?<!/)>\s*<(?!/)""")
_FILLED_ROW = re.compile(rb"""\sr=["'][A-Za-z]+(\d{1,18})\d*["'][^<>]*(?<!/)>\s*<(?!/)""")
_MERGE = re.compile(rb'mergeCell\s+ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
_STRINGS = re.compile(rb'uniqueCount="(\d{1,18})')
_LONGEST_TAG = 500  # bytes, with its attributes
_SAVE = "Save the table as CSV or Parquet."


class Merge(NamedTuple):
    """A cell merged downwards: its place among the columns in use, and its rows from 0."""

    column: int
    top: int
    bottom: int


def inspect_workbook(data: bytes, file: str) -> dict[str, list[Merge]]:
    """Refuse a workbook that is too large to load, and find each sheet's merged cells.

    A sheet takes memory for every cell in its range, empty or not. The range that it states may
    be wrong, so it is found from the cells themselves.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        most = min(limits.MAX_WORKBOOK_BYTES, limits.most_bytes())
        if sum(entry.file_size for entry in archive.infolist()) > most:
            raise limits.past_limit(f"{file}, unpacked,", limits.size(most), _SAVE)
        parts = [name for name in archive.namelist() if re.match(r"(?i)xl/.*\.(xml|rels)$", name)]
        merges = {part: _inspect_part(archive, part, file) for part in parts if _is_read(part)}
        if not any(merges.values()):
            return {}
        return {name: merges.get(part, []) for name, part in _sheet_parts(archive).items()}


def _is_read(part: str) -> bool:
    return not re.match(r"(?i)xl/(calcChain|pivot|drawings|charts|externalLinks)", part)


def _inspect_part(archive: zipfile.ZipFile, part: str, file: str) -> list[Merge]:
    letters, rows, merges = set(), 0, []
    for block in _blocks(archive, part, file):
        letters.update(_FILLED_COLUMN.findall(block))
        rows = max(rows, *map(int, set(_FILLED_ROW.findall(block))), 0)
        merges += _MERGE.findall(block) if b"mergeCell" in block else []
        # The reader sets room aside for as many strings as the workbook states.
        stated = _STRINGS.search(block, 0, 1000)
        if stated and int(stated[1]) > limits.MAX_SHEET_CELLS:
            raise limits.past_limit(file, f"{limits.MAX_SHEET_CELLS:,} texts", _SAVE)
    columns = [_column_number(column) for column in letters] or [0]
    width = max(columns) - min(columns) + 1
    if rows * width > limits.MAX_SHEET_CELLS:
        limit = f"{limits.MAX_SHEET_CELLS:,} cells in a sheet's range"
        raise limits.past_limit(file, limit, f"Delete any stray cell far from the table. {_SAVE}")
    limits.require_cells(rows, 2 * width, file)  # it is held as text and as numbers
    return [
        Merge(_column_number(column) - min(columns), int(top) - 1, int(bottom) - 1)
        for column, top, bottom in merges
        if top != bottom
    ]


def _blocks(archive: zipfile.ZipFile, part: str, file: str) -> Iterator[bytes]:
    """The XML in pieces that overlap, so that no tag is missed at a join."""
    tail = b""
    with archive.open(part) as stream:
        while block := stream.read(limits.MAX_CELL_BYTES):
            if len(block) == limits.MAX_CELL_BYTES and b"<" not in block:
                raise limits.long_cell(f"A cell of {file}")
            yield tail + block
            tail = block[-_LONGEST_TAG:]


def _column_number(letters: bytes) -> int:
    return sum(26**i * (code - 64) for i, code in enumerate(reversed(letters[:8].upper())))


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    return {
        sheet.get("name", ""): "xl/" + targets[link].removeprefix("/xl/")
        for sheet in sheets
        for attribute, link in sheet.items()
        if attribute.endswith("}id")
    }
