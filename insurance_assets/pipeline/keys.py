"""Matching one stored table's rows to another's."""

import polars as pl

from insurance_assets.errors import StoreError


def matched(table: pl.DataFrame, keys: pl.Series | pl.DataFrame) -> pl.DataFrame:
    """The table's row for each key, in the keys' order. Every key must have exactly one."""
    keys = keys.to_frame() if isinstance(keys, pl.Series) else keys
    if table.select(keys.columns).equals(keys):
        return table
    found = keys.join(table, on=keys.columns, maintain_order="left")
    if found.height != keys.height:
        raise StoreError(
            f"Two of this run's tables do not have the same rows by {', '.join(keys.columns)}. "
            "Materialise this asset together with everything upstream of it."
        )
    return found
