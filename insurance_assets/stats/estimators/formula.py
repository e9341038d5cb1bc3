"""The columns of a model given as names or as a formula."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import polars as pl

from insurance_assets.errors import BookError, DataError
from insurance_assets.stats.design import frames
from insurance_assets.stats.design.terms import MISSING


@dataclass(frozen=True)
class _Source:
    """A column that a formula reads, as the fit had it.

    formulaic goes by the dtype that it is given each time, so a zone fitted as text and predicted
    as an integer would be multiplied into every zone's term.
    """

    name: str
    dtype: pl.DataType
    levels: tuple[str, ...] = ()  # of text
    stand_in: float | None = None  # for a missing number, which also gets a term of its own

    @classmethod
    def learn(cls, column: pl.Series) -> Self:
        name, dtype = column.name, column.dtype
        if dtype.is_temporal():
            return cls(name, dtype)
        if dtype.is_numeric() or dtype == pl.Boolean:
            values = frames.numbers_of(column)
            known = np.sort(values[~np.isnan(values)])
            if not len(known):
                raise DataError(f"{name!r} is missing on every row.")
            middle = float(known[len(known) // 2])  # a value that occurs, so that C() knows it
            return cls(name, dtype, stand_in=middle if len(known) < len(values) else None)
        levels = frames.levels_of(column)
        declared = tuple(dtype.categories) if isinstance(dtype, pl.Enum) else levels
        is_plain = dtype == pl.String and MISSING not in levels
        categories = list(dict.fromkeys(declared + levels))
        return cls(name, dtype if is_plain else pl.Enum(categories), levels)

    def conform(self, column: pl.Series) -> list[pl.Series]:
        """The column as the fit had it, and then any term for its missing values."""
        if self.dtype.is_temporal():
            return [column]
        if self.levels:
            if self.dtype != pl.String:
                frames.codes_of(column, self.levels)  # refuses a level that the fit never saw
            return [frames.labels_among(column, self.levels).cast(self.dtype)]
        values = frames.numbers_of(column)
        missing = np.isnan(values)
        if self.stand_in is None:
            frames.refuse_rows(missing, f"{self.name!r}, complete in the fit, is missing")
            return [column.cast(pl.Boolean) if self.dtype == pl.Boolean else column]
        filled = pl.Series(self.name, np.where(missing, self.stand_in, values))
        return [filled, pl.Series(f"{self.name}[{MISSING}]", missing)]


@dataclass(frozen=True)
class Selector:
    """Picks named columns from a frame, or computes a formula's as the fit first did."""

    names: tuple[str, ...]
    spec: Any = None
    sources: tuple[_Source, ...] = ()

    @classmethod
    def learn(cls, frame: pl.DataFrame, wanted: str | Sequence[str] | None) -> Self:
        """For a list of columns, a formula, or by default every column."""
        if wanted is None:
            return cls(tuple(frame.columns))
        if not isinstance(wanted, str):
            return cls(tuple(wanted))
        if wanted in frame.columns:
            return cls((wanted,))
        formula = wanted.rpartition("~")[2]
        sources = tuple(_Source.learn(column) for column in frame if _reads(formula, column.name))
        bare = [source.name for source in sources if _stands_bare(formula, source.name)]
        frames.refuse_dates(frame.select(pl.selectors.by_name(bare)))
        spec = _materialise(formula, _conformed(frame, sources)[0]).model_spec
        if "Intercept" not in spec.column_names:
            raise BookError(f"The formula {wanted!r} has no intercept, and the model needs one.")
        return cls(tuple(name for name in spec.column_names if name != "Intercept"), spec, sources)

    def __call__(self, frame: pl.DataFrame) -> pl.DataFrame:
        if self.spec is None:
            frames.require_columns(frame, self.names)
            return frame.select(pl.selectors.by_name(self.names))
        frame, gaps = _conformed(frame, self.sources)
        matrix = np.asarray(_materialise(self.spec, frame), float)
        computed = dict(zip(self.spec.column_names, matrix.T, strict=True))
        return pl.DataFrame([*(pl.Series(name, computed[name]) for name in self.names), *gaps])


def _reads(formula: str, name: str) -> bool:
    """Whether the name stands in the formula, or the full stop that means every column does."""
    return bool(re.search(rf"(?<![\w.])({re.escape(name)}(?![\w(])|\.(?![\w.]))", formula))


def _stands_bare(formula: str, name: str) -> bool:
    """Whether the column is a term as it is, outside any call or braces, and not taken away."""
    computed = re.compile(r"\w\([^()]*\)|\{[^{}]*\}")
    while computed.search(formula):
        formula = computed.sub("_", formula)
    taken_away = re.search(rf"-\s*`?{re.escape(name)}(?!\w)", formula)
    return _reads(formula, name) and not taken_away


def _conformed(
    frame: pl.DataFrame, sources: Sequence[_Source]
) -> tuple[pl.DataFrame, list[pl.Series]]:
    frames.require_columns(frame, [source.name for source in sources])
    found = [source.conform(frame[source.name]) for source in sources]
    return frame.with_columns(own[0] for own in found), [gap for own in found for gap in own[1:]]


def _materialise(formula: Any, frame: pl.DataFrame) -> Any:
    try:
        import formulaic
        from formulaic.errors import DataMismatchWarning, FormulaicError
    except ImportError as error:
        raise ImportError(
            "Formulas need the extra: pip install 'insurance-assets[formula]'."
        ) from error
    try:
        with warnings.catch_warnings():
            # formulaic only warns of a level that it never saw, and prices it as the base.
            warnings.simplefilter("error", DataMismatchWarning)
            options = {"na_action": "raise"} if isinstance(formula, str) else {}
            return formulaic.model_matrix(formula, frame.to_pandas(), context={}, **options)
    except (FormulaicError, DataMismatchWarning, SyntaxError, TypeError, ValueError) as error:
        raise DataError(f"The formula cannot be computed: {error}") from error
