"""Rows that a report adds to a table and that are not data: empty rows, headers and totals."""

from dataclasses import replace

import numpy as np
import polars as pl

from insurance_assets.book import Dialect
from insurance_assets.errors import DataError
from insurance_assets.ingest.parsing.margins import HALF_A_PENNY, ROUNDING, margin_rows
from insurance_assets.ingest.parsing.words import as_text, by_distinct, without_missing
from insurance_assets.ingest.sheet import Request, Sheet, column_key

_WORD = (
    r"((grand|sub|overall|sous)[ -]?)?(totals?|totaal|totale|totalt|totaux|sum|summa|somme"
    r"|(zwischen)?summe|gesamt(summe|ergebnis)?|ergebnis)"
)
_TOTAL = rf"(?i)^\W*{_WORD}\b.{{0,30}}$|\s{_WORD}\W*$|^\W*(all|alle|tous|ensemble|overall)\W*$"
_FOOT_ROWS = 10  # a total may have notes and a signature under it
_MOST_SUSPECTS = 10_000  # each is compared with all before it; more are data with gaps
_MOST_OFF = 0.02  # of a total, however small it is


def trimmings(
    sheet: Sheet, typed: pl.DataFrame, problems: pl.Series, request: Request
) -> dict[str, np.ndarray]:
    """The positions of the rows that are not data, by what they are."""

    def own(frame: pl.DataFrame) -> pl.DataFrame:
        return pl.DataFrame([column for column in frame if column.name not in sheet.constants])

    whole = None if sheet.whole is None else own(sheet.whole)
    sheet, typed = replace(sheet, cells=own(sheet.cells), whole=whole), own(typed)
    if not typed.width:
        return {}
    empty = empty_rows(sheet)
    return {
        "empty row(s)": empty,
        "repeated header(s)": repeated_headers(sheet, problems),
        "row(s) of units or labels under the header": _second_header(sheet, typed),
        "totals row(s)": np.union1d(
            totals_rows(sheet, typed), _margins(sheet, typed, empty, request)
        ),
    }


def _second_header(sheet: Sheet, typed: pl.DataFrame) -> np.ndarray:
    """The first row, if it has words in several columns of numbers or dates, and no value."""
    names = [column.name for column in typed if column.dtype in (pl.Float64, pl.Date, pl.Boolean)]
    if typed.height < 2 or 0 in sheet.faults or any(typed[name][0] is not None for name in names):
        return np.array([], int)
    first = pl.Series([as_text(column.head(1))[0] for column in sheet.cells], dtype=pl.String)
    words = without_missing(first, Dialect()).is_not_null()
    worded = sum(words[sheet.cells.columns.index(name)] for name in names)
    is_label = worded >= 2 or not words.any()  # dashes stand under columns that have no unit
    return np.array([0] if is_label and not first.str.contains(r"\d").any() else [], int)


def _margins(sheet: Sheet, typed: pl.DataFrame, empty: np.ndarray, request: Request) -> np.ndarray:
    keys, measures = [], []
    for column in typed:
        if column.dtype == pl.Float64 and column.name not in request.factors:
            measures.append(column)
        elif isinstance(column.dtype, pl.Enum) and len(totals := _labelled(column)):
            keys.append(column.to_physical().scatter(totals, None))
        elif request.columns[column.name] == "id":
            return np.array([], int)  # a table with a row for each policy has no margins
        else:
            keys.append(column)
    if not (keys and measures):
        return np.array([], int)
    rows = np.delete(np.arange(typed.height), empty)
    frames = (pl.DataFrame(c)[rows] if len(empty) else pl.DataFrame(c) for c in (keys, measures))
    return rows[margin_rows(next(frames), next(frames), sheet.name)]


def empty_rows(sheet: Sheet) -> np.ndarray:
    """The positions of rows with nothing in any column that was read."""
    columns = sorted(sheet.cells if sheet.whole is None else sheet.whole, key=_cost_of_looking)
    positions = None
    for column in columns:
        cells = column if positions is None else column.gather(positions)
        blank = cells.is_null()
        if cells.dtype == pl.String:
            blank |= cells.str.strip_chars() == ""
        elif isinstance(cells.dtype, pl.Enum):
            blank |= by_distinct(cells, lambda values: values.str.strip_chars() == "")
        positions = blank.arg_true() if positions is None else positions.filter(blank)
        if positions.is_empty():
            break
    found = np.array([], int) if positions is None else positions.to_numpy()
    return found[~np.isin(found, list(sheet.faults))]


def _cost_of_looking(column: pl.Series) -> tuple[bool, int]:
    return column.dtype in (pl.String, pl.Enum), column.null_count()


def repeated_headers(sheet: Sheet, problems: pl.Series) -> np.ndarray:
    """The positions of headers among the rows, as where files were joined end to end."""
    names = [column_key(name) for name in sheet.cells.columns]
    suspects = problems.is_not_null().arg_true().head(_MOST_SUSPECTS)
    found = []
    for position, row in zip(suspects, sheet.cells[suspects].iter_rows(), strict=True):
        cells = [column_key(cell) if isinstance(cell, str) else None for cell in row]
        if cells == names:
            found.append(position)
        elif sum(cell in names for cell in cells) > max(1, len(names) / 2):
            raise DataError(
                f"{sheet.name} has a second header at row {sheet.rows[position]}, with its columns "
                "in another order. Save each part as a file, and name them with a glob in path."
            )
    return np.array(found, int)


def totals_rows(sheet: Sheet, typed: pl.DataFrame) -> np.ndarray:
    """The positions of totals and subtotals.

    A totals row has a word such as "Total", or describes no risk. But "Total loss" may be a cover
    and a policy may have missing values, so its numbers must also be the sums of other rows.
    """
    numbers = [column for column in typed if column.dtype == pl.Float64]
    labels = [column for column in typed if isinstance(column.dtype, pl.Enum)]
    undescribed = _undescribed(typed)
    found = _at_the_foot(sheet, typed, numbers, undescribed)
    for suspects in (undescribed, *map(_labelled, labels)):
        found |= _subtotals(numbers, suspects)
    return np.array(sorted(found), int)


def says_total(column: pl.Series) -> pl.Series:
    """Whether each cell has a word such as "Total"."""
    if isinstance(column.dtype, pl.Enum):
        return by_distinct(column, lambda values: values.str.contains(_TOTAL))
    return as_text(column).str.contains(_TOTAL)


def _labelled(column: pl.Series) -> np.ndarray:
    assert isinstance(column.dtype, pl.Enum)
    if not column.dtype.categories.str.contains(_TOTAL).any():
        return np.array([], int)
    return says_total(column).arg_true().to_numpy()


def _undescribed(typed: pl.DataFrame) -> np.ndarray:
    """The rows whose ids, labels and dates are all empty, but for a word such as "Total"."""
    descriptive = [column for column in typed if column.dtype not in (pl.Float64, pl.Boolean)]
    positions = None
    for column in sorted(descriptive, key=lambda c: (c.dtype != pl.Date, *_cost_of_looking(c))):
        cells = column if positions is None else column.gather(positions)
        blank = cells.is_null() if cells.dtype == pl.Date else says_total(cells).fill_null(True)
        positions = blank.arg_true() if positions is None else positions.filter(blank)
    return np.arange(typed.height) if positions is None else positions.to_numpy()


def _at_the_foot(
    sheet: Sheet, typed: pl.DataFrame, numbers: list[pl.Series], undescribed: np.ndarray
) -> set[int]:
    """Here two signs of three will do: a word that no other row has, empty cells, and a sum."""
    raw = sheet.cells if sheet.whole is None else sheet.whole
    found = set()
    for position in undescribed[undescribed >= max(raw.height - _FOOT_ROWS, 1)].tolist():
        labelled = any(
            says_total(column[position : position + 1])[0]
            and (column == column[position]).sum() == 1
            for column in raw
            if column.dtype in (pl.String, pl.Enum)
        )
        gaps = any(column[position] is None for column in typed)
        sums = sum(_is_sum_above(column, position) for column in numbers)
        if labelled + gaps + sums >= 2:
            found.add(position)
    return found


def _is_sum_above(column: pl.Series, position: int) -> bool:
    above, cell = column.head(position).drop_nulls().to_numpy(), column[position]
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(cell and np.count_nonzero(above) > 2 and _agree(above.sum(), cell))


def _subtotals(numbers: list[pl.Series], suspects: np.ndarray) -> set[int]:
    """All the suspects, if in one column each is the sum back to an earlier one, or of all rows."""
    if not (numbers and 0 < len(suspects) <= _MOST_SUSPECTS):
        return set()
    columns = [column.fill_null(0).to_numpy(writable=True) for column in numbers]
    suspects = suspects[np.any([values[suspects] != 0 for values in columns], axis=0)]
    for values in columns:
        stated = values[suspects]
        values[suspects] = 0
        with np.errstate(over="ignore", invalid="ignore"):
            running = np.cumsum(values)
            starts = np.r_[0, running[suspects]]
            all_sums = all(
                _agree(np.r_[starts[i + 1] - starts[: i + 1], running[-1]], cell).any()
                for i, cell in enumerate(stated)
            )
        # A sum of one or two rows is too easily a coincidence.
        if all_sums and len(stated) and np.abs(stated).max() > np.sort(np.abs(values))[-2:].sum():
            return set(suspects.tolist())
    return set()


def _agree(total: np.ndarray, cell: float) -> np.ndarray:
    """A report may round its totals to pence, but in a column of tiny numbers that is no match."""
    return np.abs(total - cell) <= ROUNDING * abs(cell) + min(HALF_A_PENNY, _MOST_OFF * abs(cell))
