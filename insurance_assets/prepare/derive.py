"""A book's SQL and its codes for unknown, applied to typed rows, in fitting and in scoring."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from insurance_assets.book import Book
from insurance_assets.book.sources import columns_in
from insurance_assets.errors import BookError
from insurance_assets.ingest.operands import as_kind, sql_operands
from insurance_assets.ingest.parsing.words import is_among
from insurance_assets.ingest.roles import quote_kinds
from insurance_assets.prepare.lazy import LazyTable


def prepared(book: Book, quotes: LazyTable) -> LazyTable:
    """The quotes with their derived columns, and with each factor's unknown values made null."""
    quotes = add_derived(quotes, book.derived)
    kinds = quote_kinds(book)
    quotes = quotes.with_columns(as_kind(quotes[n], kinds.get(n, "any")) for n in book.derived)
    return quotes.with_columns(
        blank_unknown(quotes[name], factor.missing, factor.range)
        for name, factor in book.factors.items()
        if factor.missing or factor.range
    )


def add_derived(frame: LazyTable, derived: Mapping[str, str]) -> LazyTable:
    """Add each column in turn. Numbers are floats, and null where they are not finite."""
    for name, sql in derived.items():
        column = _evaluate(frame, sql)
        if isinstance(column.dtype, pl.Duration):  # a difference of dates is days, as in SQL
            column = column.dt.total_days()
        if column.dtype.is_numeric():
            column = column.cast(pl.Float64)
            column = column.set(~column.is_finite().fill_null(True), None)
        frame = frame.with_columns([column.alias(name)])
    return frame


def holds(frame: LazyTable, sql: str) -> np.ndarray:
    """Where a SQL condition is true. As in SQL, an unknown is not."""
    result = _evaluate(frame, sql)
    if result.dtype != pl.Boolean:
        raise BookError(
            f"{sql!r} gives {result.dtype}, where true or false is needed. "
            'Write a comparison, such as "has_theft = 1".'
        )
    return result.fill_null(False).to_numpy(writable=True)


def blank_unknown(
    column: pl.Series, missing: Sequence[str] | None, limits: tuple[float, float] | None
) -> pl.Series:
    """Null for the values that mean unknown, and for numbers outside the limits."""
    value = pl.col(column.name)
    if column.dtype.is_numeric():
        codes = pl.Series(missing or (), dtype=pl.String).cast(pl.Float64, strict=False)
        unknown = value.cast(pl.Float64).is_in(codes.drop_nulls().to_list())
    else:
        unknown = pl.lit(is_among(column, missing or ()))
    if limits:
        number = value if column.dtype.is_numeric() else value.cast(pl.String)
        unknown |= ~number.cast(pl.Float64, strict=False).is_between(*limits).fill_null(True)
    return column.to_frame().select(pl.when(~unknown).then(value)).to_series()


def _evaluate(frame: LazyTable, sql: str) -> pl.Series:
    used = [name for name in columns_in(sql) if name in frame.columns]
    place = pl.repeat(None, frame.height, eager=True)  # so that a constant fills every row
    rows = sql_operands(pl.DataFrame({"": place} | {name: frame[name] for name in used}), sql)
    try:
        return rows.with_columns(pl.sql_expr(sql).alias(""))[""]
    except pl.exceptions.PolarsError as error:
        types = ", ".join(f"{name} is {rows[name].dtype}" for name in used)
        raise BookError(
            f"The SQL {sql!r} cannot be worked out: {str(error).splitlines()[0].rstrip('.')}. "
            f"{f'In the data, {types}. ' * bool(types)}Correct it in the book."
        ) from None
