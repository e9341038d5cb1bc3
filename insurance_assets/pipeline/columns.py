"""Columns for the stages' schemas. Numbers must be finite, which pandera's ranges do not ask."""

from typing import Any

import pandera.polars as pa
import polars as pl

_FINITE = pa.Check(
    lambda data: data.lazyframe.select(pl.col(data.key).is_finite().fill_null(True)),
    name="finite",
)


def number(description: str, *checks: pa.Check, nullable: bool = False) -> pa.Column:
    return pa.Column(pl.Float64, [_FINITE, *checks], nullable=nullable, description=description)


def amount(description: str, *, nullable: bool = False) -> pa.Column:
    """A number that cannot be negative."""
    return number(description, pa.Check.ge(0), nullable=nullable)


def probability(description: str, *, nullable: bool = False) -> pa.Column:
    return number(description, pa.Check.in_range(0, 1), nullable=nullable)


def count(description: str, *, nullable: bool = False) -> pa.Column:
    return pa.Column(pl.Int64, pa.Check.ge(0), nullable=nullable, description=description)


def flag(description: str, *, nullable: bool = False) -> pa.Column:
    return pa.Column(pl.Boolean, nullable=nullable, description=description)


def text(description: str, *allowed: str, nullable: bool = False) -> pa.Column:
    checks: list[Any] = [pa.Check.isin(allowed)] if allowed else []
    return pa.Column(pl.String, checks, nullable=nullable, description=description)


def row_key() -> pa.Column:
    return count("The quote's key: its `row` in experience.")


def numbers(description: str) -> pa.Column:
    """A vector in each cell, such as a row of a matrix."""
    return pa.Column(pl.List(pl.Float64), description=description)


def dtypes(schema: pa.DataFrameSchema) -> dict[str, Any]:
    """The schema's types, to make a table from rows of which there may be none."""
    return {name: column.dtype.type for name, column in schema.columns.items()}
