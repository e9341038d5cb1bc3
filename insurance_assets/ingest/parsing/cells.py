"""Typing the cells of a source's sheets, and finding the rows that are not data."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from insurance_assets.book import FILE, PROBLEM, ROW, VALUE, Dialect
from insurance_assets.errors import DataError
from insurance_assets.ingest import limits
from insurance_assets.ingest.parsing import words
from insurance_assets.ingest.parsing.dates import Dates, date_order, scan_dates
from insurance_assets.ingest.parsing.numbers import (
    Numbers,
    as_floats,
    decimal_mark,
    require_one_unit,
    scan_numbers,
)
from insurance_assets.ingest.parsing.trimmings import trimmings
from insurance_assets.ingest.sheet import HEADER, Kind, Request, Sheet

_MOSTLY = 0.9  # with fewer numbers than this, a column is one of labels, not one with slips
_GLANCE = 10_000  # enough values to tell what a column holds
_HUGE = 1e100  # some systems write infinity as the largest float, whose sums overflow
_NOUNS = {"number": "number", "either": "number", "date": "date", "flag": "yes or no"}

Scan = Numbers | Dates | pl.Series | None
"""What a first look at a column finds. One that leaves nothing in doubt is typed already."""


@dataclass(frozen=True)
class Typed:
    """A sheet's rows of data, each with its file, its row number and its first problem, if any.

    `skipped` counts the sheet's other lines, and `notes` says what they were.
    """

    table: pl.DataFrame
    whole: pl.DataFrame | None
    notes: Sequence[str]
    skipped: int


def type_sheets(sheets: Sequence[Sheet], request: Request) -> list[Typed]:
    """Type the sheets of one source together: one may settle what another leaves in doubt."""
    present = {name for sheet in sheets for name in sheet.cells.columns}
    request = replace(request, columns={n: k for n, k in request.columns.items() if n in present})
    sheets = [_with_every_column(sheet, request) for sheet in sheets]
    held = {
        name: held_kind([sheet.cells[name] for sheet in sheets], request.dialect)
        for name, kind in request.columns.items()
        if kind == "any"
    }
    request = replace(request, columns={**request.columns, **held})
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        scans = [_scan_sheet(sheet, request, pool) for sheet in sheets]
        # A column that is text in one file is text in all.
        kinds = {
            name: _settle_kind(kind, [s.cells[name] for s in sheets], [s[name] for s in scans])
            for name, kind in request.columns.items()
        }
        for name, kind in kinds.items():
            numbers = [scan for s in scans if isinstance(scan := s[name], Numbers)]
            if numbers and kind == "number":
                require_one_unit(name, numbers)
        return [_type_sheet(i, sheets, scans, kinds, request, pool) for i in range(len(sheets))]


def _with_every_column(sheet: Sheet, request: Request) -> Sheet:
    """An optional column that only other files have is empty here. No cell may be endless."""
    columns = []
    for name in request.columns:
        column = sheet.cells.get_column(name, default=None)
        if column is None:
            column = pl.Series(name, dtype=pl.String).extend_constant(None, len(sheet.rows))
        if len(long := _too_long(column)):
            raise limits.long_cell(f"{name!r} in row {sheet.rows[long[0]]} of {sheet.name}")
        columns.append(column)
    return replace(sheet, cells=pl.DataFrame(columns))


def _too_long(column: pl.Series) -> Sequence[int] | pl.Series:
    if isinstance(column.dtype, pl.Enum) and len(_too_long(column.dtype.categories)):
        column = words.as_text(column)
    if column.dtype != pl.String:
        return ()
    return (column.str.len_bytes() > limits.MAX_CELL_BYTES).arg_true()


def held_kind(columns: Sequence[pl.Series], dialect: Dialect) -> Kind:
    """What a column with no role holds, judged by its first values in each file."""
    heads = [words.as_text(column.drop_nulls().head(_GLANCE)) for column in columns]
    values = words.without_missing(pl.concat(heads), dialect).drop_nulls()
    if values.is_empty():
        return "either"
    if values.str.to_lowercase().is_in(["true", "false"]).all():
        return "flag"
    if scan_numbers(values, dialect).share_read >= _MOSTLY:
        return "either"
    dates = scan_dates(values, dialect)
    read = max(dates.values(order).count() for order in ("dmy", "mdy"))
    return "date" if read >= _MOSTLY * len(values) else "text"


def _scan_sheet(sheet: Sheet, request: Request, pool: ThreadPoolExecutor) -> dict[str, Scan]:
    def scan(name: str) -> Scan:
        column, kind = sheet.cells[name], request.columns[name]
        if kind == "text":
            return words.read_labels(column, request.dialect)
        if kind == "id":
            return words.read_ids(column, request.dialect)
        if name in request.yes:
            return words.is_among(column, request.yes[name])
        if kind == "flag":
            return words.read_flags(column)
        if kind == "date" and column.dtype not in (pl.Date, pl.Datetime):
            return scan_dates(column, request.dialect)
        if kind in ("number", "either") and not column.dtype.is_numeric():
            is_flag = column.dtype == pl.Boolean and kind == "number"
            return None if is_flag else scan_numbers(column, request.dialect)
        return None

    return dict(zip(request.columns, pool.map(scan, request.columns), strict=True))


def _settle_kind(kind: Kind, columns: Sequence[pl.Series], scans: Sequence[Scan]) -> Kind:
    if kind != "either":
        return kind
    for column, scan in zip(columns, scans, strict=True):
        if isinstance(scan, Numbers):
            is_code = words.as_text(column.head(200)).str.contains(r"^0\d+$").any()
            if is_code or scan.share_read < _MOSTLY:
                return "text"
    return "number"


def _type_sheet(
    index: int,
    sheets: Sequence[Sheet],
    scans: Sequence[dict[str, Scan]],
    kinds: dict[str, Kind],
    request: Request,
    pool: ThreadPoolExecutor,
) -> Typed:
    sheet, own, dialect = sheets[index], scans[index], request.dialect
    alike = [
        s for s, other in zip(scans, sheets, strict=True) if other.separator == sheet.separator
    ]

    def convert(name: str) -> pl.Series:
        column, kind, scan = sheet.cells[name], kinds[name], own[name]
        if isinstance(scan, pl.Series):
            return scan
        if kind == "text":
            return words.read_labels(column, dialect)
        if isinstance(scan, Dates):
            dates = [other for s in alike if isinstance(other := s[name], Dates)]
            return scan.values(date_order(name, scan, dates, sheet.name, request)).alias(name)
        if isinstance(scan, Numbers):
            _require_numbers(name, scan, sheet)
            beside = [s for n, s in own.items() if isinstance(s, Numbers) and kinds[n] == "number"]
            numbers = [other for s in alike if isinstance(other := s[name], Numbers)]
            column = scan.values(decimal_mark(name, scan, beside, numbers, sheet, request))
        return column.dt.date() if kind == "date" else as_floats(column, dialect).alias(name)

    typed = pl.DataFrame(list(pool.map(convert, kinds)))
    typed, problems = _problems(typed, sheet, kinds, request)
    file = pl.repeat(sheet.name, len(sheet.rows), dtype=pl.Enum([sheet.name]), eager=True)
    table = pl.DataFrame([file.alias(FILE), sheet.rows.alias(ROW), *typed, *problems])
    return _without(trimmings(sheet, typed, table[PROBLEM], request), table, sheet)


def _without(skipped: dict[str, np.ndarray], table: pl.DataFrame, sheet: Sheet) -> Typed:
    notes, whole = list(sheet.notes), sheet.whole
    for what, count in sheet.skipped.items():
        if count > (what == HEADER):
            notes.append(f"{sheet.name}: {count:,} {what} are not rows of their own.")
    keep = np.ones(table.height, bool)
    for what, positions in skipped.items():
        if len(positions := positions[keep[positions]]):
            keep[positions] = False
            first = sheet.rows[int(positions[0])]
            notes.append(f"{sheet.name}: skipped {len(positions):,} {what}, from row {first}.")
    if not keep.all():
        table, whole = table.filter(keep), None if whole is None else whole.filter(keep)
    for name in sheet.cells.columns:
        if table.height and not table[name].count():
            notes.append(f"{sheet.name}: the column {name!r} has no values.")
    return Typed(table, whole, notes, sum(sheet.skipped.values()) + int((~keep).sum()))


def _require_numbers(name: str, scan: Numbers, sheet: Sheet) -> None:
    """A few bad cells are rejected rows; a column with no numbers is a mistake in the book."""
    if scan.share_read == 0 and len(scan.codes) > 1:
        raise DataError(
            f"The column {name!r} of {sheet.name} should hold numbers, but has values such as "
            f"{scan.readings['text'].drop_nulls()[0][:60]!r}. Name another column; or, for a "
            'factor, make it "categorical" or list its order with levels = [...].'
        )


def _problems(
    typed: pl.DataFrame, sheet: Sheet, kinds: dict[str, Kind], request: Request
) -> tuple[pl.DataFrame, list[pl.Series]]:
    """The cells without infinities, and each row's first problem with the value that caused it."""
    schema = {"position": pl.Int64, PROBLEM: pl.String, VALUE: pl.String}
    faults = [list(sheet.faults), list(sheet.faults.values()), [None] * len(sheet.faults)]
    found = [pl.DataFrame(faults, schema, orient="col")]

    def record(positions: pl.Series, problem: str, raw: pl.Series) -> None:
        value = words.as_text(raw.gather(positions)).str.slice(0, 60)
        rows = pl.DataFrame({"position": positions.cast(pl.Int64), VALUE: value})
        found.append(rows.select("position", pl.lit(problem).alias(PROBLEM), VALUE))

    columns = []
    for column in typed:
        name, raw = column.name, sheet.cells[column.name]
        if kinds[name] in _NOUNS and column.null_count() > raw.null_count():
            lost = (column.is_null() & raw.is_not_null()).arg_true()
            text = words.without_missing(words.as_text(raw.gather(lost)), request.dialect)
            unknown = words.is_among(text, request.missing.get(name, ()))
            problem = f"unreadable {_NOUNS[kinds[name]]} in {name}"
            record(lost.filter(text.is_not_null() & ~unknown), problem, raw)
        if column.dtype == pl.Float64 and _has_infinities(column):
            infinite = ~column.is_between(-_HUGE, _HUGE)
            record(infinite.arg_true(), f"infinite {name}", raw)
            column = column.set(infinite.fill_null(False), None)
        columns.append(column)

    first = pl.concat(found).unique("position", keep="first").sort("position")
    problems = []
    for name in (PROBLEM, VALUE):
        dtype = pl.Enum(first[name].drop_nulls().unique().sort())
        spread = pl.Series(name, dtype=dtype).extend_constant(None, len(sheet.rows))
        problems.append(spread.scatter(first["position"], first[name].cast(dtype)))
    return pl.DataFrame(columns), problems


def _has_infinities(column: pl.Series) -> bool:
    ends = pl.Series([column.min(), column.max()], dtype=pl.Float64)
    return not ends.is_between(-_HUGE, _HUGE).all()
