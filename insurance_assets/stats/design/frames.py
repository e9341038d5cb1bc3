"""A polars frame's columns as terms and codes."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from insurance_assets.errors import DataError, suggestion
from insurance_assets.stats.arrays import Index, Vector
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.design.terms import MISSING, Columns, Factor, Feature, Number, Terms

# A numeric column of zeros and ones is a factor whose one term is named after the column.
INDICATOR = ("0", "")


def refuse_rows(bad: NDArray[np.bool_], problem: str) -> None:
    """Raise a `DataError` that counts the bad rows, if there are any."""
    if bad.any():
        raise DataError(
            f"{problem} on {bad.sum():,} of {len(bad):,} rows, first at position {bad.argmax()}. "
            "Correct those rows or leave them out."
        )


def require_columns(frame: pl.DataFrame, names: Iterable[str]) -> None:
    """Raise a `DataError` for the first name that the frame lacks."""
    for name in names:
        if name not in frame.columns:
            raise DataError(f"X has no column {name!r}.{suggestion(name, frame.columns)}")


def refuse_dates(frame: pl.DataFrame, factors: Collection[str] = ()) -> None:
    """A date would become a level for each day, which only those named as `factors` may."""
    for name, dtype in frame.schema.items():
        if dtype.is_temporal() and name not in factors:
            raise DataError(
                f"{name!r} is a {dtype.base_type()}, and would get a level for each value. "
                "Turn it into a number, such as an age or a year, or leave it out."
            )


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
    refuse_dates(frame, [*categorical, *ordered])
    weight = np.ones(frame.height) if weight is None else weight
    features: list[Feature] = []
    for column in frame:
        name, control = column.name, column.name in controls
        if name in categorical or name in ordered or not is_numeric(column):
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


def design_for(terms: Terms, frame: pl.DataFrame) -> Design:
    """The design of new rows. A number that was only ever 0 or 1 in the fit is still a slope."""
    require_columns(frame, [f.name for f in terms.features])

    def outgrown(f: Feature) -> bool:
        was_flag = isinstance(f, Factor) and f.levels == INDICATOR
        return was_flag and not np.isin(numbers_of(frame[f.name]), (0, 1)).all()

    features = tuple(Number(f.name) if outgrown(f) else f for f in terms.features)
    terms = replace(terms, features=features)
    return terms.design(encode(terms, frame), frame.height)


def is_numeric(column: pl.Series) -> bool:
    """Whether the column holds numbers or flags."""
    return column.dtype.is_numeric() or column.dtype == pl.Boolean


def numbers_of(column: pl.Series) -> Vector:
    """The column's values, with NaN where they are missing."""
    if not (is_numeric(column) or column.dtype == pl.Null):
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


def labels_among(column: pl.Series, levels: tuple[str, ...]) -> pl.Series:
    """The column as text, spelt as the levels: 3 and 3.0 are one level, and True and true."""
    labels = _labels(column)
    strangers = set(labels.unique()) - set(levels)
    if not strangers:
        return labels
    known = {_plain(level): level for level in reversed(levels)}
    return labels.replace({label: known.get(_plain(label), label) for label in strangers})


def _plain(label: str) -> str:
    return {"True": "true", "False": "false"}.get(label) or re.sub(r"^(-?\d+)\.0+$", r"\1", label)


def codes_of(column: pl.Series, levels: tuple[str, ...]) -> Index:
    """Each row's position among the levels. A value that is none of them is refused."""
    dtype = column.dtype
    if isinstance(dtype, pl.Enum) and tuple(dtype.categories) == levels and not column.has_nulls():
        return column.to_physical().to_numpy()
    labels = labels_among(column, levels)
    coded = labels.cast(pl.Enum(levels), strict=False)
    if coded.has_nulls():
        unseen = labels.filter(coded.is_null())
        named = ", ".join(map(repr, unseen.unique().sort().head(5)))
        raise DataError(
            f"{column.name!r} has levels that the fit never saw, on {len(unseen):,} rows: {named}. "
            "Map them to known levels, or refit."
        )
    return coded.to_physical().to_numpy()
