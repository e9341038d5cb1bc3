"""Typed columns as SQL expects them, and SQL's results as the book expects them."""

import polars as pl

from insurance_assets.book import Dialect
from insurance_assets.errors import BookError
from insurance_assets.ingest.parsing import words
from insurance_assets.ingest.parsing.dates import scan_dates
from insurance_assets.ingest.parsing.numbers import as_floats, scan_numbers
from insurance_assets.ingest.roles import sql_kinds
from insurance_assets.ingest.sheet import Kind, tidy


def sql_operands(table: pl.DataFrame, sql: str) -> pl.DataFrame:
    """The table, with the columns that an expression uses in types that it can work on.

    A categorical factor is stored as labels, yet `zone = 1` and `zone = '1'` must both work.
    """
    operands = []
    for name, kind in sql_kinds([sql]).items():
        if name in table.columns and isinstance(table[name].dtype, pl.Enum | pl.String):
            convert = _labels if kind == "text" else _values
            operands.append(words.by_distinct(table[name], convert))
    return table.with_columns(operands)


def as_kind(column: pl.Series, kind: Kind) -> pl.Series:
    """A derived column, typed as it would be had a file held it."""
    is_number = column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null)
    if kind == "id":
        return words.read_ids(column, Dialect())
    if kind == "flag":
        return words.read_flags(column)
    if kind == "date":
        return scan_dates(column, Dialect()).values("dmy").alias(column.name)
    if kind == "number" and not is_number:
        raise BookError(
            f"[derived] {column.name} must give a number, but gives {column.dtype}. Correct it."
        )
    if kind == "number" or (kind == "either" and is_number):
        return as_floats(column, Dialect())
    return column if kind == "any" else words.read_labels(column, Dialect())


def _labels(values: pl.Series) -> pl.Series:
    return pl.Series([words.label(value) for value in values], dtype=pl.String)


def _values(values: pl.Series) -> pl.Series:
    lower = values.str.strip_chars().str.to_lowercase()
    if lower.is_in(["true", "false"]).all():
        return lower == "true"
    numbers = scan_numbers(values, Dialect())
    if numbers.share_read == 1 and not values.str.contains(r"^0\d").any():
        return numbers.values("," if numbers.settled() == {","} else ".")
    return pl.Series([tidy(value) for value in values], dtype=pl.String)
