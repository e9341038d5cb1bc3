"""The margins of a pivot table, and the rows that SQL's ROLLUP and CUBE add."""

import numpy as np
import polars as pl

from insurance_assets.errors import DataError

# A report may round its totals: to four or five figures, or to pence.
ROUNDING, HALF_A_PENNY = 1e-4, 0.005

_MOST_PATTERNS = 64  # a CUBE of six columns
_MOST_KEYS = 62  # a pattern is the bits of one integer
_FEWEST_ROWS = 3  # a sum of one or two rows is too easily a coincidence
_MOST_REPEATS = 8  # a CUBE of three columns counts each row this often


def margin_rows(keys: pl.DataFrame, measures: pl.DataFrame, file: str) -> np.ndarray:
    """The positions of rows that sum the others over some of the keys.

    A row with missing values looks the same, so rows count as margins only as a full set: one for
    each group of the remaining keys, and each the sum of its group.

    Parameters
    ----------
    keys
        What describes each row; null where it is empty or has a word such as "All".
    measures
        The numbers that a report might sum.
    """
    gappy = [column.name for column in keys if column.has_nulls()][:_MOST_KEYS]
    if not gappy or not measures.width:
        return np.array([], int)
    gaps = [keys[name].is_null().to_numpy().astype(np.int64) for name in gappy]
    pattern = np.sum([gap << place for place, gap in enumerate(gaps)], axis=0)
    marked = np.flatnonzero(pattern)
    values = np.nan_to_num(measures.to_numpy())
    patterns, which = np.unique(pattern[marked], return_inverse=True)
    if len(patterns) > _MOST_PATTERNS or len(values) - len(marked) < _FEWEST_ROWS:
        return np.array([], int)
    sums = np.array([values[marked[which == i]].sum(axis=0) for i in range(len(patterns))])
    # Every full set of margins adds up to the grand total, and so do the rows of data.
    grand = sums[-1]
    is_full = _agree(sums, grand).any(axis=1)
    is_data = ~np.isin(pattern, patterns[is_full])
    total = values[is_data].sum(axis=0)
    found = []
    for bits in patterns[is_full]:
        rows = np.flatnonzero(pattern == bits)
        kept = [n for n in keys.columns if n not in gappy or not bits >> gappy.index(n) & 1]
        for column in np.flatnonzero(_agree(total, grand)):
            if _sums_its_group([keys[name] for name in kept], values[:, column], rows, is_data):
                found += rows.tolist()
                break
    if patterns[-1] == (1 << keys.width) - 1 and (which == len(patterns) - 1).sum() == 1:
        _require_all_margins_seen(values[is_data], grand, file)
    return np.array(sorted(found), int)


def _sums_its_group(
    keys: list[pl.Series], values: np.ndarray, rows: np.ndarray, is_data: np.ndarray
) -> bool:
    hashes = pl.DataFrame(keys).hash_rows().to_numpy() if keys else np.zeros(len(values))
    groups, group_of = np.unique(hashes[is_data], return_inverse=True)
    order = np.argsort(hashes[rows])
    if not np.array_equal(groups, hashes[rows][order]) or is_data.sum() < len(groups) + 2:
        return False
    sums = np.bincount(group_of, values[is_data])
    return bool(np.allclose(sums, values[rows][order], ROUNDING, HALF_A_PENNY))


def _require_all_margins_seen(data: np.ndarray, grand: np.ndarray, file: str) -> None:
    """Rows that add up to twice the grand total hold subtotals, marked in an unread column."""
    stated = grand != 0
    if stated.sum() < 2 or not (np.abs(grand) > np.abs(data).max(axis=0))[stated].all():
        return
    for times in range(2, _MOST_REPEATS + 1):
        if _agree(data.sum(axis=0), times * grand)[stated].all():
            raise DataError(
                f"The rows of {file} add up to {times} times its totals row, so it holds subtotals "
                "over a column that the book does not name. Name it as a factor, or export the "
                "table without subtotals."
            )


def _agree(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (b != 0) & (np.abs(a - b) <= ROUNDING * np.abs(b))
