"""Writing priced risks in the format that a file's name asks for."""

import os
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import polars as pl

from insurance_assets.errors import BookError
from insurance_assets.report.sheets import MOST_ROWS, to_xlsx
from insurance_assets.store.tables import defused


def writer_for(out: Path) -> Callable[[pl.DataFrame], None]:
    """A function that writes a table there, whole or not at all. A bad name fails at once."""
    suffix = out.suffix.lower()
    if suffix not in _WRITERS:
        raise BookError(f"Cannot write {out.name}. End its name with one of {', '.join(_WRITERS)}.")

    def write(table: pl.DataFrame) -> None:
        partial = out.with_name(f".{out.name}.{os.getpid()}")
        try:
            out.parent.mkdir(parents=True, exist_ok=True)
            try:
                _WRITERS[suffix](table, partial)
                partial.replace(out)
            finally:
                partial.unlink(missing_ok=True)
        except OSError as error:
            raise BookError(
                f"Cannot write {out}: {error.strerror or error}. Choose another --out."
            ) from None

    return write


def _write_text(table: pl.DataFrame, path: Path, separator: str) -> None:
    if nested := [
        name
        for name, dtype in table.schema.items()
        if dtype.is_nested() or dtype in (pl.Binary, pl.Duration)
    ]:
        raise BookError(f"A text file cannot hold the column {nested[0]!r}. Write a .parquet file.")
    defused(table).write_csv(path, separator=separator)


def _write_xlsx(table: pl.DataFrame, path: Path) -> None:
    if table.height > MOST_ROWS:
        raise BookError(
            f"A workbook holds {MOST_ROWS:,} rows at most. Write a .csv or .parquet file."
        )
    path.write_bytes(to_xlsx({"prices": table}, datetime.now(UTC)))


_WRITERS: dict[str, Callable[[pl.DataFrame, Path], object]] = {
    ".csv": lambda table, path: _write_text(table, path, ","),
    ".tsv": lambda table, path: _write_text(table, path, "\t"),
    ".parquet": lambda table, path: table.write_parquet(path),
    ".jsonl": lambda table, path: table.write_ndjson(path),
    ".xlsx": _write_xlsx,
}
