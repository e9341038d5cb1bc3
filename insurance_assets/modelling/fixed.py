"""Relativities that the book imposes: an offset, around which the rest of a model is fitted."""

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.errors import BookError, suggestion
from insurance_assets.modelling.by_level import TERM_COLUMNS
from insurance_assets.modelling.spec import ModelSpec
from insurance_assets.modelling.terms import enum_levels
from insurance_assets.pipeline import columns as col
from insurance_assets.stats.arrays import Vector

SCHEMA = pa.DataFrameSchema(
    {
        **TERM_COLUMNS,
        "relativity": col.amount("As the book gives it; 1 in a model of claim sizes."),
        "exposure": col.amount("Years, outside the hold-out."),
        "claim_count": col.amount("Claims, outside the hold-out."),
    }
)


def fixed_offset(spec: ModelSpec, rows: pl.DataFrame) -> Vector | None:
    logs = [np.log(values)[codes] for _, _, values, codes in _imposed(spec, rows)]
    return np.sum(logs, axis=0) if logs else None


def fixed_table(spec: ModelSpec, training: pl.DataFrame) -> pl.DataFrame:
    volumes = training["exposure"].to_numpy(), training["claim_count"].to_numpy()
    cells = []
    for name, levels, values, codes in _imposed(spec, training):
        sums = (np.bincount(codes, volume, len(levels)) for volume in volumes)
        cells += [(name, *cell) for cell in zip(levels, values, *sums, strict=True)]
    return pl.DataFrame(cells, col.dtypes(SCHEMA), orient="row")


def _imposed(
    spec: ModelSpec, rows: pl.DataFrame
) -> list[tuple[str, tuple[str, ...], Vector, np.ndarray]]:
    """Each fixed factor's name, levels, their relativities, and each row's level."""
    found = []
    for name, factor in spec.factors.items():
        if factor.fixed:
            column = rows[f"factor.{name}"]
            levels = enum_levels(column)
            values = np.array([_relativity(name, level, factor.fixed) for level in levels])
            values = np.ones(len(levels)) if spec.per_claim else values
            found.append((name, levels, values, column.to_physical().to_numpy()))
    return found


def _relativity(name: str, level: str, fixed: dict[str, float]) -> float:
    given = {key.strip().casefold(): value for key, value in fixed.items()}
    if level.casefold() not in given:
        raise BookError(
            f"[factors] {name}: fixed has no relativity for the level {level!r}, and needs one for "
            f"every level.{suggestion(level, fixed)} To set only some, use override."
        )
    return given[level.casefold()]
