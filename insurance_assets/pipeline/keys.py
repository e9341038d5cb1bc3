"""Matching one stored table's rows to another's."""

import numpy as np
import polars as pl

from insurance_assets.errors import StoreError
from insurance_assets.prepare.lazy import LazyTable


def matched(table: pl.DataFrame, keys: pl.Series | pl.DataFrame) -> pl.DataFrame:
    """The table's row for each key, in the keys' order. Every key must have exactly one."""
    keys = keys.to_frame() if isinstance(keys, pl.Series) else keys
    if table.select(keys.columns).equals(keys):
        return table
    if (
        keys.width == 1
        and (places := _places(table[keys.columns[0]], keys.to_series())) is not None
    ):
        return table[places]
    found = keys.join(table, on=keys.columns, maintain_order="left")
    if found.height != keys.height:
        raise StoreError(
            f"Two of this run's tables do not have the same rows by {', '.join(keys.columns)}. "
            "Materialise this asset together with everything upstream of it."
        )
    return found


def looked_up(table: LazyTable, rows: pl.Series, *names: str) -> pl.DataFrame:
    """Some columns of a table with a row for every quote, for each of these keys `row`."""
    known = table["row"]
    if known.equals(rows):
        return table.select(*names)
    places = matched(known.to_frame().with_row_index("place"), rows.alias("row"))["place"]
    return pl.DataFrame([table[name].gather(places) for name in names])


def _places(known: pl.Series, keys: pl.Series) -> np.ndarray | None:
    """Where each key is, if they are whole numbers in rising order. It saves a join's table."""
    if not (len(known) and known.dtype.is_integer()) or known.has_nulls() or keys.has_nulls():
        return None
    numbers, wanted = known.to_numpy(), keys.to_numpy()
    if not (numbers[1:] > numbers[:-1]).all():
        return None
    places = np.searchsorted(numbers, wanted).clip(max=len(numbers) - 1)
    return places if np.array_equal(numbers[places], wanted) else None
