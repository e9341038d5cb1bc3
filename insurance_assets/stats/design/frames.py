"""What users pass to an estimator (polars, pandas or arrays), checked and turned into codes."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from insurance_assets.errors import DataError, suggestion
from insurance_assets.stats.arrays import Index, Vector
from insurance_assets.stats.design.terms import MISSING, Columns, Factor, Feature, Number, Terms

# A numeric column of zeros and ones is a factor whose one term is named after the column.
INDICATOR = ("0", "")


def as_frame(table: Any, names: Sequence[str] | None = None) -> pl.DataFrame:
    """A polars frame. An array's columns take `names`, else x0, x1 and so on."""
    if isinstance(table, pl.LazyFrame):
        return table.collect()
    if isinstance(table, pl.DataFrame | dict):
        return pl.DataFrame(table)
    if hasattr(table, "iloc") and hasattr(table, "columns"):
        return pl.DataFrame([_from_pandas(str(name), column) for name, column in table.items()])
    array = np.asarray(table)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2:
        raise DataError(f"X must have rows and columns, but its shape is {array.shape}.")
    if names is not None and len(names) != array.shape[1]:
        raise DataError(f"X has {array.shape[1]} columns, but the fit had {len(names)}.")
    names = names or [f"x{j}" for j in range(array.shape[1])]
    columns = (c.tolist() if c.dtype == object else c for c in array.T)
    return pl.DataFrame(
        [pl.Series(n, c, strict=False) for n, c in zip(names, columns, strict=True)]
    )


def _from_pandas(name: str, column: Any) -> pl.Series:
    if column.dtype != "category":
        return pl.Series(name, column)
    labels = pl.Series(name, [str(level) for level in column.cat.categories] + [None], pl.String)
    return labels.cast(pl.Enum(labels.drop_nulls())).gather(column.cat.codes.to_numpy(dtype=int))


def as_floats(values: Any, name: str, rows: int) -> Vector:
    """One number for each row, with NaN where it is missing."""
    try:
        vector = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be numbers: {error}.") from error
    if vector.shape not in {(rows,), (rows, 1)}:
        raise DataError(f"{name} has shape {vector.shape}, but X has {rows:,} rows.")
    return vector.ravel()


def as_vector(values: Any, name: str, rows: int, *, minimum: float | None = None) -> Vector:
    """One finite number for each row."""
    vector = as_floats(values, name, rows)
    refuse_rows(~np.isfinite(vector), f"{name} is missing or infinite")
    if minimum is not None:
        refuse_rows(vector < minimum, f"{name} is below {minimum:g}")
    return vector


def refuse_rows(bad: NDArray[np.bool_], problem: str) -> None:
    if bad.any():
        raise DataError(
            f"{problem} on {bad.sum():,} of {len(bad):,} rows, first at position {bad.argmax()}. "
            "Correct those rows or leave them out."
        )


def as_clusters(groups: Any, rows: int) -> Index | None:
    """Customer labels as numbers from zero up."""
    if groups is None:
        return None
    labels = pl.Series(groups, strict=False)
    if len(labels) != rows:
        raise DataError(f"groups has {len(labels):,} values, but X has {rows:,} rows.")
    labels = labels.fill_nan(None) if labels.dtype.is_float() else labels
    refuse_rows(labels.is_null().to_numpy(), "groups is missing")
    if labels.n_unique() < 2:
        raise DataError("groups has one value only. Clustered errors need many customers.")
    return labels.rank("dense").to_numpy().astype(np.int64) - 1


def require_columns(frame: pl.DataFrame, names: Iterable[str]) -> None:
    for name in names:
        if name not in frame.columns:
            raise DataError(f"X has no column {name!r}.{suggestion(name, frame.columns)}")


def learn_terms(
    frame: pl.DataFrame,
    weight: Vector | None = None,
    *,
    claims: Vector | None = None,
    categorical: Collection[str] = (),
    ordered: Collection[str] = (),
    controls: Collection[str] = (),
    interactions: Sequence[tuple[str, str]] = (),
) -> Terms:
    """Text and flags become factors, and numbers slopes.

    A factor's base is the level with the most weight, among those with `claims` if any are given.
    """
    interacting = {name for pair in interactions for name in pair}
    require_columns(frame, [*categorical, *ordered, *controls, *interacting])
    weight = np.ones(frame.height) if weight is None else weight
    features: list[Feature] = []
    for column in frame:
        name, control = column.name, column.name in controls
        if name in categorical or name in ordered or not _is_numeric(column):
            factor = Factor(name, levels_of(column), 0, name in ordered, control)
            codes = codes_of(column, factor.levels)
            size = np.bincount(codes, weight, len(factor.levels))
            if claims is not None:
                size *= np.bincount(codes, claims, len(factor.levels)) > 0
            features.append(replace(factor, base=int(size.argmax())))
        elif np.isin(values := numbers_of(column), (0, 1)).all():
            features.append(Factor(name, INDICATOR, control=control))
        else:
            number = Number.fit(name, values, weight, control=control)
            features.append(replace(number, centre=0.0) if name in interacting else number)
    return Terms(tuple(features), tuple((a, b) for a, b in interactions))


def encode(terms: Terms, frame: pl.DataFrame) -> Columns:
    """The frame's columns as the terms need them. A level that the fit never saw is refused."""
    require_columns(frame, [f.name for f in terms.features])
    columns: dict[str, NDArray[Any]] = {}
    for f in terms.features:
        if isinstance(f, Number):
            columns[f.name] = numbers_of(frame[f.name])
            if not f.has_missing:
                refuse_rows(
                    np.isnan(columns[f.name]), f"{f.name!r}, complete in the fit, is missing"
                )
        elif f.levels == INDICATOR:
            values = numbers_of(frame[f.name])
            refuse_rows(~np.isin(values, (0, 1)), f"{f.name!r}, a flag in the fit, is not 0 or 1")
            columns[f.name] = values.astype(np.uint8)
        else:
            columns[f.name] = codes_of(frame[f.name], f.levels)
    return columns


def _is_numeric(column: pl.Series) -> bool:
    return column.dtype.is_numeric() or column.dtype == pl.Boolean


def numbers_of(column: pl.Series) -> Vector:
    if not (_is_numeric(column) or column.dtype == pl.Null):
        raise DataError(f"{column.name!r} must be numbers, but is {column.dtype}.")
    values = column.cast(pl.Float64).to_numpy()
    refuse_rows(np.isinf(values), f"{column.name!r} is infinite")
    return values


def _labels(column: pl.Series) -> pl.Series:
    if column.dtype.is_float():
        return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0").fill_null(MISSING)
    return column.cast(pl.String).fill_null(MISSING)


def levels_of(column: pl.Series) -> tuple[str, ...]:
    """The levels present, in the column's own order, with missing last."""
    if isinstance(column.dtype, pl.Enum) and not column.has_nulls():
        seen = np.flatnonzero(np.bincount(column.to_physical().to_numpy()))
        present = np.array(column.dtype.categories.to_list(), object)[seen].tolist()
    else:
        present = (
            _labels(column.unique().sort(nulls_last=True)).unique(maintain_order=True).to_list()
        )
    return tuple(sorted(present, key=lambda level: level == MISSING))


def codes_of(column: pl.Series, levels: tuple[str, ...]) -> Index:
    dtype = column.dtype
    if isinstance(dtype, pl.Enum) and tuple(dtype.categories) == levels and not column.has_nulls():
        return column.to_physical().to_numpy()
    labels = _labels(column)
    coded = labels.cast(pl.Enum(levels), strict=False)
    if coded.has_nulls():
        unseen = labels.filter(coded.is_null())
        named = ", ".join(map(repr, unseen.unique().sort().head(5)))
        raise DataError(
            f"{column.name!r} has levels that the fit never saw, on {len(unseen):,} rows: {named}. "
            "Map them to known levels, or refit."
        )
    return coded.to_physical().to_numpy()
