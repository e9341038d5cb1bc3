"""From risks as they are written to the codes and numbers that a tariff looks up."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from insurance_assets.errors import BookError, DataError, suggestion
from insurance_assets.ingest.parsing.words import FLAGS, MISSING, by_distinct, distinct, key, label
from insurance_assets.ingest.sheet import column_key, tidy
from insurance_assets.tariff.parts import ColumnType, Contents
from insurance_assets.tariff.tables import Factor

# The code of a label that is none of an open factor's levels.
NEW = -1

_UNSEEN = {"factor": pl.String, "level": pl.String, "rows": pl.Int64}


@dataclass(frozen=True)
class Coded:
    """Risks that are ready to price.

    Attributes
    ----------
    rows
        How many there are.
    values
        By factor: a label's place among the levels, or a number that is NaN where missing.
    covered
        By peril, for those that have a condition.
    unseen
        Each `factor` and `level` that the tariff has no price for, and its count of `rows`. In
        `values` they have the base level.
    """

    rows: int
    values: Mapping[str, np.ndarray]
    covered: Mapping[str, np.ndarray]
    unseen: pl.DataFrame

    def __getitem__(self, rows: slice | np.ndarray) -> "Coded":
        """A run of rows, or those that a mask marks."""
        values, covered = (
            {name: column[rows] for name, column in part.items()}
            for part in (self.values, self.covered)
        )
        count = len(range(self.rows)[rows]) if isinstance(rows, slice) else int(rows.sum())
        return Coded(count, values, covered, self.unseen)


def code(tariff: Contents, risks: pl.DataFrame) -> Coded:
    """Code risks that already have their derived columns."""
    values, unseen = {}, []
    for name, factor in tariff.factors.items():
        column = find(risks, name, optional=factor.optional)
        if factor.kind == "label":
            values[name], counts = _labels(column, factor, tariff.blanks)
        else:
            values[name], counts = _numbers(column, factor, tariff.blanks)
        unseen += [(name, level, rows) for level, rows in counts.items()]
    # A condition sees a factor's codes for unknown as missing. A derived column does not.
    tested = {name for sql in tariff.conditions.values() for name in tariff.operands[sql]}
    for name in tested & values.keys():
        if (factor := tariff.factors[name]).has_unknown_codes:
            unknown = pl.Series(is_unknown(values[name], factor))
            risks = risks.with_columns(pl.when(~unknown).then(find(risks, name)).alias(name))
    covered = {
        name: worked_out(tariff, risks, sql).fill_null(False).to_numpy()
        for name, sql in tariff.conditions.items()
    }
    listed = pl.DataFrame(unseen, _UNSEEN, orient="row").sort("factor", "level")
    return Coded(risks.height, values, covered, listed)


def with_derived(tariff: Contents, risks: pl.DataFrame) -> pl.DataFrame:
    """Add the derived columns, each of which may use those before it."""
    for name, sql in tariff.derived.items():
        risks = risks.with_columns(worked_out(tariff, risks, sql).alias(name))
    return risks


def worked_out(tariff: Contents, risks: pl.DataFrame, sql: str) -> pl.Series:
    """An expression's values. Numbers are finite or null, and a difference of dates is days."""
    types = tariff.operands[sql].items()
    operands = [_typed(find(risks, name), kind, tariff.blanks) for name, kind in types]
    try:
        values = risks.with_columns(operands).with_columns(_=pl.sql_expr(sql))["_"]
    except pl.exceptions.PolarsError as error:
        cause = str(error).partition("\n")[0]
        raise DataError(f"{sql!r} cannot be worked out: {cause}. Check the values.") from None
    values = values.dt.total_days() if values.dtype == pl.Duration else values
    if not values.dtype.is_numeric():
        return values
    return (numbers := values.cast(pl.Float64)).set(~numbers.is_finite().fill_null(True), None)


def is_unknown(coded: Any, factor: Factor) -> Any:
    """Whether a coded value, or each of an array of them, is a missing one."""
    return coded != coded if factor.kind == "number" else coded == factor.missing_place


def find(risks: pl.DataFrame, name: str, *, optional: bool = False) -> pl.Series:
    """A column, however its header is spelt."""
    if name in risks.columns:
        return risks[name]
    for header in risks.columns:
        if column_key(header) == column_key(name):
            return risks[header].alias(name)
    if optional:
        return pl.repeat(None, risks.height, dtype=pl.String, eager=True).alias(name)
    raise BookError(f"The tariff needs a value for {name!r}.{suggestion(name, risks.columns)}")


def place_of(value: str | None, factor: Factor, blanks: tuple[str, ...]) -> int | None:
    """A label's place among a factor's levels, or None if it has no price."""
    blank = value is None or tidy(value) in blanks
    place = factor.missing_place if value is None or blank else factor.places.get(key(value))
    return NEW if place is None and factor.open else place


def describe_unseen(unseen: pl.DataFrame, shown: int = 10) -> str:
    """The commonest unseen levels, in words."""
    commonest = unseen.sort("rows", descending=True, maintain_order=True).head(shown)
    parts = [
        f"{factor} {'missing' if level == MISSING else f'= {level!r}'} "
        f"({rows:,} row{'s' * (rows != 1)})"
        for factor, level, rows in commonest.rows()
    ]
    if unseen.height > shown:
        parts.append(f"and {unseen.height - shown:,} more")
    return ", ".join(parts)


def _labels(
    column: pl.Series, factor: Factor, blanks: tuple[str, ...]
) -> tuple[np.ndarray, dict[str, int]]:
    written, codes = distinct(column)
    values = [*written, None]
    positions = codes.cast(pl.UInt32).fill_null(len(written)).to_numpy()
    places = [place_of(value, factor, blanks) for value in values]
    unseen: dict[str, int] = {}
    if unknown := [position for position, place in enumerate(places) if place is None]:
        counts, base = np.bincount(positions, minlength=len(values)), str(factor.base)
        for position in unknown:
            value, places[position] = values[position], factor.levels.index(base)
            name = MISSING if value is None or tidy(value) in blanks else label(value)
            if counts[position]:
                unseen[name] = unseen.get(name, 0) + int(counts[position])
    smallest = np.min_scalar_type(-len(factor.levels) - 1)
    return np.array(places, smallest).take(positions), unseen


def _numbers(
    column: pl.Series, factor: Factor, blanks: tuple[str, ...]
) -> tuple[np.ndarray, dict[str, int]]:
    numbers = _typed(column, "number", (*blanks, *factor.missing)).to_numpy()
    if factor.has_unknown_codes:
        least, most = factor.range or (-np.inf, np.inf)
        unknown = np.isin(numbers, factor.missing_numbers) | (numbers < least) | (numbers > most)
        numbers = np.where(unknown, np.nan, numbers)
    impossible = np.isinf(numbers) | (numbers <= 0) if factor.positive else np.isinf(numbers)
    if impossible.any():
        first = int(impossible.argmax())
        raise DataError(
            f"{impossible.sum():,} row(s) have a {column.name} that cannot be priced: it must be "
            f"{'above zero, to have a log' if factor.positive else 'finite'}. The first is row "
            f"{first + 1:,}, with {numbers[first]:g}. Correct them, or remove them."
        )
    if factor.allows_missing or not (blank := np.isnan(numbers)).any():
        return numbers, {}
    return np.where(blank, float(factor.base or 0), numbers), {MISSING: int(blank.sum())}


def _typed(column: pl.Series, kind: ColumnType, blanks: tuple[str, ...]) -> pl.Series:
    """A plain cast. Files, with their dialects, are typed by the readers before they come here."""

    def convert(values: pl.Series) -> pl.Series:
        kept = [None if tidy(value) in blanks else label(value) for value in values]
        text = pl.Series(kept, dtype=pl.String)
        if kind == "flag":
            return text.str.to_lowercase().replace_strict(FLAGS, return_dtype=pl.Boolean)
        if kind == "date":
            return text.str.head(10).str.to_date("%Y-%m-%d")
        return text.cast(pl.Float64).fill_nan(None) if kind == "number" else text

    try:
        if kind == "number" and (column.dtype.is_numeric() or column.dtype == pl.Boolean):
            return column.cast(pl.Float64).fill_nan(None)
        return by_distinct(column, convert)
    except pl.exceptions.PolarsError:
        raise DataError(
            f"{column.name!r} has a value that is not a {kind}. Correct it, or leave it empty."
        ) from None
