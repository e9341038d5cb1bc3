"""Pricing a row from a table of relativities."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from insurance_assets.stats.arrays import Index, Vector


class Rows:
    """Rows coded as in `experience`. Several tables price them, so each column is unpacked once."""

    def __init__(self, rows: pl.DataFrame) -> None:
        self._rows = rows
        self._codes: dict[str, Index] = {}

    def __len__(self) -> int:
        return self._rows.height

    def values(self, factor: str) -> Vector:
        """A linear factor's units from its centre; NaN where it is missing."""
        return self._rows[f"value.{factor}"].to_numpy()

    def codes(self, factor: str) -> Index:
        """Each row's place among the levels of a factor, or the cells of a pair; −1 if unseen."""
        if factor not in self._codes:
            if f"factor.{factor}" in self._rows.columns:
                codes = self._rows[f"factor.{factor}"].to_physical().to_numpy()
                self._codes[factor] = np.nan_to_num(codes, nan=-1).astype(np.intp)
            else:
                self._codes[factor] = self._cells(factor)
        return self._codes[factor]

    def _cells(self, pair: str) -> Index:
        names = [n.removeprefix("factor.") for n in self._rows.columns if n.startswith("factor.")]
        a, b = next((a, b) for a in names for b in names if f"{a} × {b}" == pair)
        first, second = self.codes(a), self.codes(b)
        cells = first * len(enum_levels(self._rows[f"factor.{b}"])) + second
        return np.where((first < 0) | (second < 0), -1, cells)


@dataclass(frozen=True)
class Rating:
    """A base times one relativity for each factor. Controls are left out.

    `levels` has each factor's relativities, then a 1 for a level that was never seen. `slopes`
    has each linear factor's log relativity for a unit, and its relativity for a missing value.
    """

    base: float
    levels: Sequence[tuple[str, Vector]]
    slopes: Sequence[tuple[str, float, float]]

    @classmethod
    def of(cls, base: float, table: pl.DataFrame, column: str) -> Self:
        used = table.filter(~pl.col("control"), pl.col(column).ne(1).any().over("factor"))
        levels, slopes = [], []
        for own in used.partition_by("factor", maintain_order=True):
            name, values = own["factor"][0], np.append(own[column].to_numpy(), 1.0)
            if own["kind"][0] == "slope":
                slopes.append((name, np.log(values[0]), values[1]))
            else:
                levels.append((name, values))
        return cls(base, levels, slopes)

    def __call__(self, rows: Rows) -> Vector:
        product = np.full(len(rows), self.base)
        for name, relativities in self.levels:
            product *= relativities.take(rows.codes(name), mode="wrap")
        for name, slope, missing in self.slopes:
            values = rows.values(name)
            product *= np.where(np.isnan(values), missing, np.exp(slope * values))
        return product


def enum_levels(column: pl.Series) -> tuple[str, ...]:
    """All of a coded column's levels, in order, whether or not a row has them."""
    assert isinstance(column.dtype, pl.Enum)
    return tuple(column.dtype.categories)
