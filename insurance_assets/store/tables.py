"""The one way to turn a table into bytes and back."""

import io
import json
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from insurance_assets.store.files import Files

if TYPE_CHECKING:
    import polars as pl

_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_NUMBER = r"^[+-]?[0-9]+(\.[0-9]+)?$"

LARGE_ROWS = 1_000_000
"""From here on a table is written straight to the disk, and can be read a column at a time."""


def to_parquet(table: "pl.DataFrame") -> bytes:
    """Equal tables give equal bytes, however they were chunked in memory."""
    _write(table.clone(), buffer := io.BytesIO())
    return buffer.getvalue()


def _write(table: "pl.DataFrame", file: BinaryIO) -> None:
    for place in range(table.width):  # in place, so that the table is never in memory twice
        table.replace_column(place, table.to_series(place).rechunk())
    # No minimum or maximum: they would be some person's values.
    counts = {"null_count": True, "min": False, "max": False, "distinct_count": False}
    table.write_parquet(
        file, compression="zstd", compression_level=1, row_group_size=2**18, statistics=counts
    )


def from_parquet(source: bytes | Path) -> "pl.DataFrame":
    import polars as pl

    table = _scan(source).collect()
    # A column at a time, so that a large table is never in memory twice.
    return pl.DataFrame([table.drop_in_place(name).rechunk() for name in table.columns])


def _scan(source: bytes | Path) -> "pl.LazyFrame":
    import polars as pl

    return pl.scan_parquet(source, glob=False, hive_partitioning=False)


def _stated_nulls(source: bytes | Path, columns: int) -> list[int] | None:
    """Each column's empty cells, if the file's footer gives them all."""
    import pyarrow.parquet as pq

    footer = pq.read_metadata(io.BytesIO(source) if isinstance(source, bytes) else source)
    groups = [footer.row_group(k) for k in range(footer.num_row_groups)]
    stated = [[group.column(j).statistics for group in groups] for j in range(footer.num_columns)]
    if len(stated) != columns or not all(s and s.has_null_count for own in stated for s in own):
        return None
    return [sum(s.null_count for s in own) for own in stated]


def to_csv(table: "pl.DataFrame") -> str:
    """A cell that holds a list is written as JSON."""
    import polars as pl

    nested = [column for column in table if column.dtype.is_nested()]
    as_text = (pl.Series(c.name, [json.dumps(v) for v in c.to_list()], pl.String) for c in nested)
    return defused(table.with_columns(as_text)).write_csv()


def defused(table: "pl.DataFrame") -> "pl.DataFrame":
    """A table with an apostrophe before any text that a spreadsheet would run as a formula."""
    import polars as pl

    def risky(text: pl.Series) -> pl.Series:
        return text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)

    def safe(column: pl.Series) -> pl.Series:
        if column.dtype not in (pl.String, pl.Enum, pl.Categorical):
            return column
        values = column.dtype.categories if isinstance(column.dtype, pl.Enum) else column
        values = values.cast(pl.String)
        # Looking at first bytes alone is ten times quicker, and clears nearly every column.
        first = values.cast(pl.Binary).bin.get(0, null_on_oob=True).unique().drop_nulls()
        if bytes(first.to_list()).isalnum() or not risky(values).any():
            return column
        text = column.cast(pl.String)
        return pl.select(pl.when(risky(text)).then("'" + text).otherwise(text)).to_series()

    names = safe(pl.Series(table.columns, dtype=pl.String))
    return pl.DataFrame(dict(zip(names, map(safe, table), strict=True)))


class Tables:
    """Writes and reads tables. Those that one step after another takes in are decoded only once.

    A table is kept only by being read, so a step sees the same frame whichever process runs it.
    """

    def __init__(self, files: Files) -> None:
        self._files = files
        self._kept: dict[str, pl.DataFrame | None] = {}

    def put(self, table: "pl.DataFrame") -> str:
        """Store a table. Returns its path."""
        if table.height < LARGE_ROWS:
            return self._files.put(to_parquet(table), ".parquet")
        return self._files.put_large(partial(_write, table), ".parquet")

    def keep(self, paths: Iterable[str]) -> None:
        """Keep these tables once they are read, and let go of all others."""
        self._kept = {path: self._kept.get(path) for path in paths}

    def read(self, path: str) -> "pl.DataFrame":
        kept = self._kept
        table = kept.get(path)
        if table is None:
            table = from_parquet(self._files.source(path))
        if path in kept:
            kept[path] = table
        return table.clone()

    def scan(self, path: str) -> "pl.LazyFrame":
        return _scan(self._files.source(path))

    def columns(self, path: str) -> list[str]:
        return self.scan(path).collect_schema().names()

    def profile(self, path: str) -> "pl.DataFrame":
        """Each column's type and number of empty cells, which show nothing of any one row."""
        import polars as pl

        table = _scan(source := self._files.source(path))
        schema = table.collect_schema()
        is_flat = not any(dtype.is_nested() for dtype in schema.dtypes())
        stated = _stated_nulls(source, len(schema)) if is_flat else None
        return pl.DataFrame(
            {
                "column": schema.names(),
                "type": [str(dtype.base_type()) for dtype in schema.dtypes()],
                "empty": stated or table.null_count().collect(engine="streaming").row(0),
            }
        )

    def head(self, path: str, rows: int) -> "pl.DataFrame":
        return self.scan(path).head(rows).collect()
