"""Columns that a book does not name and perhaps should. A name suggests one; its values decide."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from insurance_assets.errors import BookError, DataError
from insurance_assets.ingest.draft import names
from insurance_assets.ingest.draft.survey import NEARLY_ALL
from insurance_assets.ingest.parsing.dates import scan_dates
from insurance_assets.ingest.sheet import Kind, Request, column_key

_LONGEST_TERM = 3 * 366  # days; dates that are usually further apart are not those of cover
_YEAR = 365
_MATERIAL = 0.01  # the mean error in exposure; leap days and inclusive ends come to less

Read = Callable[[Request], pl.DataFrame]


def unnamed_terms(header: Sequence[str], request: Request, read: Read) -> dict[str, str]:
    """Columns that hold the end of cover, each with its start, unless a year is right for all.

    Parameters
    ----------
    header
        The name of every column of the source.
    request, read
        What the book asks of the source, and how to read it again with more columns.
    """
    starts, ends = (_called(pattern, header) for pattern in (names.START, names.END))
    pairs = [(start, end) for start, end in itertools.product(starts, ends) if start != end]
    wanted: dict[str, Kind] = dict.fromkeys([*starts, *ends], "text")
    if not pairs or (table := _read_with(wanted, request, read)) is None:
        return {}
    days = {}
    for name in wanted:
        dates = scan_dates(table[name], request.dialect)
        days[name] = dates.values(dates.likelier_order()).to_physical()
    return {end: start for start, end in pairs if _are_uneven_terms(days[end] - days[start])}


def repeated_claim_ids(
    header: Sequence[str], policy: Sequence[str], request: Request, read: Read
) -> dict[str, int]:
    """For each unread column named as a claim's id, the rows that repeat one on their policy."""
    used, found = set(map(column_key, request.columns)), {}
    for name in _called(names.CLAIM_ID, header):
        table = None if column_key(name) in used else _read_with({name: "id"}, request, read)
        if table is not None:
            ids = table.select(*policy, name).drop_nulls()
            found[name] = ids.height - ids.n_unique()
    return found


def _called(pattern: str, header: Sequence[str]) -> list[str]:
    return [name for name in header if re.search(pattern, names.plain(name))]


def _read_with(more: dict[str, Kind], request: Request, read: Read) -> pl.DataFrame | None:
    try:
        return read(replace(request, columns={**more, **request.columns}))
    except (BookError, DataError):  # a column that the book does not name cannot stop the run
        return None


def _are_uneven_terms(lengths: pl.Series) -> bool:
    days = lengths.drop_nulls().to_numpy()
    if not len(days) or np.mean(days >= 0) < NEARLY_ALL or np.median(days) > _LONGEST_TERM:
        return False
    return bool(np.mean(np.abs(days / _YEAR - 1)) > _MATERIAL)
