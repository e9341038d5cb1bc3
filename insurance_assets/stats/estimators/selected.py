"""Arguments shared by the estimators of outcomes that are seen on some rows only."""

from typing import Any

import numpy as np
import polars as pl

from insurance_assets.errors import DataError
from insurance_assets.stats.arrays import Mask, Vector
from insurance_assets.stats.design.frames import refuse_rows
from insurance_assets.stats.estimators.inputs import as_floats, as_frame, as_vector


def as_seen(y: Any, bound: Any, rows: int) -> Mask:
    """The rows with an outcome: those flagged `bound` if it is given, else those where y is."""
    if bound is None:
        seen = ~np.isnan(as_floats(y, "y", rows))
    else:
        flag = as_vector(bound, "bound", rows)
        refuse_rows(~np.isin(flag, (0, 1)), "bound is not 0 or 1")
        seen = flag == 1
    if not seen.any():
        raise DataError("No row has an outcome. Check y and bound.")
    return seen


def where_seen(values: Any, name: str, seen: Mask, *, minimum: float | None = None) -> Vector:
    """A number for each row that is seen. The others may hold anything, and become zero."""
    kept = np.where(seen, as_floats(values, name, len(seen)), 0)
    return as_vector(kept, name, len(seen), minimum=minimum)


def as_columns(values: Any, name: str, rows: int) -> pl.DataFrame:
    """A frame, a series or an array, whose columns are then called name0, name1 and so on."""
    if isinstance(values, pl.Series) or hasattr(values, "to_frame"):
        frame = as_frame(values.to_frame())
    else:
        frame = as_frame(values)
        if not (hasattr(values, "columns") or isinstance(values, dict)):
            frame.columns = [f"{name.removesuffix('s')}{j}" for j in range(frame.width)]
    if frame.height != rows:
        raise DataError(f"{name} has {frame.height:,} rows, but X has {rows:,}.")
    return frame


def with_instruments(frame: pl.DataFrame, instruments: Any) -> pl.DataFrame:
    """X and the instruments, side by side."""
    extra = as_columns(instruments, "instruments", frame.height)
    if shared := [name for name in extra.columns if name in frame.columns]:
        raise DataError(
            f"{shared[0]!r} is in both X and the instruments. An instrument must not affect the "
            "outcome, so leave it out of X."
        )
    return frame.hstack(extra)
