"""The columns of a model given as names or as a formula."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import polars as pl

from insurance_assets.errors import DataError
from insurance_assets.stats.design import frames


@dataclass(frozen=True)
class Selector:
    """Picks named columns from a frame, or computes a formula's as the fit first did."""

    names: tuple[str, ...]
    spec: Any = None

    @classmethod
    def learn(cls, frame: pl.DataFrame, wanted: str | Sequence[str] | None) -> Self:
        if wanted is None:
            return cls(tuple(frame.columns))
        if not isinstance(wanted, str):
            return cls(tuple(wanted))
        if wanted in frame.columns:
            return cls((wanted,))
        spec = _materialise(wanted.rpartition("~")[2], frame).model_spec
        if "Intercept" not in spec.column_names:
            raise ValueError(f"The formula {wanted!r} has no intercept, and the model needs one.")
        return cls(tuple(name for name in spec.column_names if name != "Intercept"), spec)

    def __call__(self, frame: pl.DataFrame) -> pl.DataFrame:
        if self.spec is not None:
            matrix = np.asarray(_materialise(self.spec, frame), float)
            frame = pl.DataFrame(matrix, schema=list(self.spec.column_names), orient="row")
        frames.require_columns(frame, self.names)
        return frame.select(pl.selectors.by_name(self.names))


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
    except (FormulaicError, DataMismatchWarning, ValueError) as error:
        raise DataError(f"The formula cannot be computed: {error}") from error
