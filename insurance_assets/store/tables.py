"""The one way to turn a table into bytes and back."""

import io
import json
from collections.abc import Iterable
from typing import TYPE_CHECKING

from insurance_assets.store.files import Files

if TYPE_CHECKING:
    import polars as pl

_FORMULA = r"^(\s*[=+\-@]|[\t\r])"
_NUMBER = r"^[+-]?[0-9]+(\.[0-9]+)?$"


def to_parquet(table: "pl.DataFrame") -> bytes:
    """Equal tables give equal bytes, however they were chunked in memory."""
    buffer = io.BytesIO()
    table.rechunk().write_parquet(
        buffer, compression="zstd", compression_level=1, row_group_size=2**18, statistics=False
    )
    return buffer.getvalue()


def from_parquet(content: bytes) -> "pl.DataFrame":
    import polars as pl

    table = pl.read_parquet(content)
    # A column at a time, so that a large table is never in memory twice.
    return pl.DataFrame([table.drop_in_place(name).rechunk() for name in table.columns])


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
    """Reads tables. Those that one step after another takes as input are decoded only once.

    A table is kept only by being read, so a step sees the same frame whichever process runs it.
    """

    def __init__(self, files: Files) -> None:
        self._files = files
        self._kept: dict[str, pl.DataFrame | None] = {}

    def keep(self, paths: Iterable[str]) -> None:
        """Keep these tables once they are read, and let go of all others."""
        self._kept = {path: self._kept.get(path) for path in paths}

    def read(self, path: str) -> "pl.DataFrame":
        kept = self._kept
        table = kept.get(path)
        if table is None:
            table = from_parquet(self._files.read(path))
        if path in kept:
            kept[path] = table
        return table.clone()

    def columns(self, path: str) -> list[str]:
        import polars as pl

        return list(pl.read_parquet_schema(self._files.read(path)))

    def profile(self, path: str) -> "pl.DataFrame":
        """Each column's type and number of empty cells, which show nothing of any one row."""
        import polars as pl

        table = pl.scan_parquet(self._files.read(path))
        schema = table.collect_schema()
        return pl.DataFrame(
            {
                "column": schema.names(),
                "type": [str(dtype.base_type()) for dtype in schema.dtypes()],
                "empty": table.null_count().collect(engine="streaming").row(0),
            }
        )

    def head(self, path: str, rows: int) -> "pl.DataFrame":
        import polars as pl

        return pl.scan_parquet(self._files.read(path)).head(rows).collect()
