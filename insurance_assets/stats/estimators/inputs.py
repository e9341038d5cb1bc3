"""What users pass to an estimator (polars, pandas, arrays or sparse matrices), checked."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import polars as pl
from scipy import sparse
from sklearn.exceptions import DataConversionWarning

from insurance_assets.errors import DataError, InferenceWarning
from insurance_assets.stats.arrays import Index, Vector
from insurance_assets.stats.design.frames import refuse_rows

_YEAR = timedelta(days=365.25)


class CellTypeError(DataError, TypeError):
    """A cell is neither text nor a number. scikit-learn expects a `TypeError` for that."""


def warn(*messages: str) -> None:
    """Give each message as an `InferenceWarning`."""
    for message in messages:
        warnings.warn(message, InferenceWarning, stacklevel=3)


def as_frame(table: Any, names: Sequence[str] | None = None, owner: str = "") -> pl.DataFrame:
    """Any table as a polars frame, with durations in years.

    Parameters
    ----------
    table : frame, dict of columns, array or sparse matrix
    names : sequence of str, optional
        For columns that have none; by default x0, x1 and so on.
    owner : str
        The estimator that was fitted on `names`, for an error's message.

    Returns
    -------
    polars.DataFrame
    """
    if isinstance(table, pl.LazyFrame):
        table = table.collect()
    if isinstance(table, pl.DataFrame):
        columns = table.get_columns()
    elif sparse.issparse(table):  # of which one kind is a dict
        columns = _unnamed_columns(table, names, owner)
    elif isinstance(table, dict) or (hasattr(table, "iloc") and hasattr(table, "columns")):
        columns = [as_series(str(name), column) for name, column in table.items()]
    else:
        columns = _unnamed_columns(table, names, owner)
    if repeated := [name for name, n in Counter(c.name for c in columns).items() if n > 1]:
        raise DataError(f"More than one column is called {repeated[0]!r}. Rename them.")
    if len(lengths := {len(column) for column in columns}) > 1:
        raise DataError(f"The columns differ in length: {sorted(lengths)}.")
    return pl.DataFrame([_in_years(c) if c.dtype == pl.Duration else c for c in columns])


def _unnamed_columns(table: Any, names: Sequence[str] | None, owner: str) -> list[pl.Series]:
    if not sparse.issparse(table):
        # In a list of rows, one column of text would make text of the numbers too.
        table = np.array(table, object) if isinstance(table, list) else np.asanyarray(table)
    table = table.reshape(-1, 1) if table.ndim == 1 else table
    if table.ndim != 2:
        raise DataError(f"X must have rows and columns, but its shape is {table.shape}.")
    width = table.shape[1]
    if names is not None and len(names) != width:
        raise DataError(
            f"X has {width} features, but {owner} is expecting {len(names)} features as input. "
            "Reshape your data to the columns of the fit."
        )
    columns = _densified(table) if sparse.issparse(table) else table.T
    names = names or [f"x{j}" for j in range(width)]
    return [as_series(name, column) for name, column in zip(names, columns, strict=True)]


def _densified(matrix: Any) -> Iterator[Any]:
    """A column at a time, and a flag in a byte a row: most sparse columns are one-hot."""
    by_column = sparse.csc_array(matrix)
    for j in range(by_column.shape[1]):
        column = by_column[:, [j]].toarray().ravel()
        yield column.astype(np.uint8) if ((column == 0) | (column == 1)).all() else column


def as_series(name: str, values: Any) -> pl.Series:
    """One column. A pandas category keeps its order, and any mark for missing becomes null."""
    if isinstance(values, pl.Series):
        return values.alias(name)
    dtype = getattr(values, "dtype", None)
    if str(dtype) == "category":
        coded = getattr(values, "array", values)
        labels = pl.Series(name, [*map(str, coded.categories), None], pl.String)
        levels = labels.drop_nulls().unique(maintain_order=True)
        return labels.cast(pl.Enum(levels)).gather(coded.codes.astype(int))
    if getattr(dtype, "kind", "") == "c":
        raise DataError(f"Complex data not supported, and {name!r} is complex.")
    if np.ma.isMaskedArray(values):
        return as_series(name, values.data).scatter(np.flatnonzero(values.mask), None)
    if getattr(dtype, "kind", "") == "m":
        seconds = np.asarray(values).astype("timedelta64[us]")  # polars takes no days or years
        return pl.Series(name, seconds)
    if str(dtype).startswith("period"):
        values, dtype = values.astype(str), None
    if str(dtype) == "object" or isinstance(values, list | tuple):
        return _from_objects(name, values)
    try:
        return pl.Series(name, values if hasattr(values, "iloc") else np.asarray(values))
    except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise DataError(f"{name!r} cannot be read as a column: {error}.") from error


def _from_objects(name: str, values: Any) -> pl.Series:
    kinds = set(map(type, values))
    if nested := [k for k in kinds if issubclass(k, dict | list | tuple | set | np.ndarray)]:
        raise CellTypeError(
            f"{name!r} holds a {nested[0].__name__}, but each cell of an argument must be a "
            "string or a number."
        )
    marks = {kind for kind in kinds if kind.__name__ in ("NAType", "NaTType")}  # pandas's
    cells = [None if type(cell) in marks or cell != cell else cell for cell in values]
    column = pl.Series(name, cells, strict=False)
    if column.dtype == pl.Object or column.null_count() > cells.count(None):
        return pl.Series(name, [None if cell is None else str(cell) for cell in cells], pl.String)
    return column


def _in_years(durations: pl.Series) -> pl.Series:
    return durations.dt.total_microseconds() / (_YEAR / timedelta(microseconds=1))


def _one_column(values: Any, name: str, rows: int) -> pl.Series:
    if sparse.issparse(values):
        values = values.toarray()
    elif not hasattr(values, "shape") and not isinstance(values, list | tuple):
        values = np.asarray(list(values) if isinstance(values, Iterator) else values)
    shape = values.shape if hasattr(values, "shape") else np.array(values, object).shape
    if shape == (rows,):
        return as_series(name, values)
    if shape != (rows, 1):
        raise DataError(f"{name} has shape {shape}, but X has {rows:,} rows.")
    if name == "y":
        message = "A column-vector y was passed when a 1d array was expected."
        warnings.warn(message, DataConversionWarning, stacklevel=2)
    if hasattr(values, "columns"):
        return as_series(name, values[values.columns[0]])
    return as_series(name, np.array(values, object if isinstance(values, list) else None)[:, 0])


def as_floats(values: Any, name: str, rows: int) -> Vector:
    """One number for each row, with NaN where it is missing. An exposure may be a duration."""
    if values is None:
        raise DataError(f"{name} should be a 1d array, with a value for each row, but is None.")
    column = _one_column(values, name, rows)
    if column.dtype == pl.Duration and name == "exposure":
        column = _in_years(column)
    if column.dtype.is_temporal():
        raise DataError(f"{name} must be numbers, but is {column.dtype.base_type()}.")
    if column.dtype in (pl.Enum, pl.Categorical):
        column = column.cast(pl.String)  # else the codes would pass for the values
    try:
        return column.cast(pl.Float64).to_numpy(writable=True)
    except pl.exceptions.PolarsError as error:
        raise DataError(f"{name} must be numbers, but is {column.dtype}.") from error


def as_vector(values: Any, name: str, rows: int, *, minimum: float | None = None) -> Vector:
    """One finite number for each row, and none under `minimum`."""
    vector = as_floats(values, name, rows)
    refuse_rows(~np.isfinite(vector), f"{name} is missing or infinite")
    if minimum is not None:
        refuse_rows(vector < minimum, f"{name} is below {minimum:g}")
    return vector


def weights_of(values: Any, name: str, rows: int) -> Vector:
    """Each row's exposure or sampling weight: one, unless given."""
    return np.ones(rows) if values is None else as_vector(values, name, rows, minimum=0)


def offset_of(offset: Any, rows: int) -> Vector:
    """Each row's offset: zero, unless given."""
    return np.zeros(rows) if offset is None else as_vector(offset, "offset", rows)


def as_clusters(groups: Any, rows: int) -> Index | None:
    """Customer labels as numbers from zero up."""
    if groups is None:
        return None
    labels = _one_column(groups, "groups", rows)
    labels = labels.fill_nan(None) if labels.dtype.is_float() else labels
    refuse_rows(labels.is_null().to_numpy(), "groups is missing")
    if labels.n_unique() < 2:
        raise DataError("groups has one value only. Clustered errors need many customers.")
    return labels.rank("dense").to_numpy().astype(np.int64) - 1


def require_aligned(**arguments: Any) -> None:
    """Refuse pandas arguments that hold the same rows in another order.

    Rows are paired by position. Indexes with different labels cannot show that to be wrong, and
    get a warning, unless one of them is only a count of the rows.
    """
    indexes = [
        (name, part.index)
        for name, value in arguments.items()
        for part in (value.values() if type(value) is dict else [value])
        if hasattr(part, "iloc")
    ]
    for k, (name, index) in enumerate(indexes):
        for earlier, other in indexes[:k]:
            if len(index) != len(other) or index.equals(other):
                continue
            if Counter(index) == Counter(other):
                raise DataError(
                    f"The indexes of {earlier} and {name} are in different orders, and rows are "
                    f"paired by position. Use {name}.loc[{earlier}.index], or pass arrays."
                )
            if not any(np.array_equal(each, np.arange(len(each))) for each in (index, other)):
                warn(f"The indexes of {earlier} and {name} differ. Rows are paired by position.")


def has_own_order(table: Any, column: pl.Series) -> bool:
    """Whether a column of a user's table has a better order than the alphabet's."""
    if column.dtype != pl.Enum:
        return column.dtype not in (pl.String, pl.Categorical)
    given = table.get(column.name) if hasattr(table, "iloc") else None
    if given is None or given.cat.ordered:
        return True
    levels = list(given.cat.categories)
    return not all(isinstance(level, str) for level in levels) or levels != sorted(levels)
