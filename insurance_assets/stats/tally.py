"""Quantiles and moments of long columns. One sort is quicker than selecting a few quantiles."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from insurance_assets.stats import blocks
from insurance_assets.stats.arrays import Index, Vector, sum_by

_COUNTABLE = np.uint8, np.uint16


@dataclass(frozen=True)
class Tally:
    """A column's distinct values in order, without NaN, and how many rows have each."""

    values: Vector
    counts: Vector

    @classmethod
    def of(cls, column: np.ndarray) -> Self:
        if column.dtype in _COUNTABLE:
            counts = sum_by(column)
            return cls(np.flatnonzero(counts).astype(float), counts[counts > 0])
        ordered = _sorted(column)
        ends = np.flatnonzero(np.append(ordered[1:] != ordered[:-1], len(ordered) > 0))
        values = ordered if len(ends) == len(ordered) else ordered[ends]
        counts = ends.astype(float)
        counts[1:] -= ends[:-1]
        counts[:1] += 1
        return cls(values.astype(float, copy=False), counts)

    @property
    def rows(self) -> int:
        return int(self.counts.sum())

    def mean(self) -> float:
        return float(self.counts @ self.values / self.rows)

    def moment(self, power: int) -> float:
        """About the mean."""
        centred = [self.values - self.mean()] * power
        return float(np.einsum("i" + ",i" * power + "->", self.counts, *centred) / self.rows)

    def quantiles(self, shares: ArrayLike, *, lower: bool = False) -> Vector:
        ends = np.cumsum(self.counts)
        return _at(
            lambda k: self.values[np.searchsorted(ends, k, "right")], self.rows, shares, lower
        )


def quantiles(column: np.ndarray, shares: ArrayLike, *, lower: bool = False) -> Vector:
    """As `numpy.nanquantile` gives them: interpolated or, with `lower`, values that occur.

    A column with no values has none.
    """
    if column.dtype in _COUNTABLE:
        return Tally.of(column).quantiles(shares, lower=lower)
    ordered = _sorted(column)
    return _at(ordered.take, len(ordered), shares, lower)


def binned(column: np.ndarray, cuts: Vector) -> Index:
    """Each value's bin, where `cuts` are the bins' upper ends. Missing values have a last bin."""
    if column.dtype == np.uint8:
        return np.searchsorted(cuts, np.arange(256)).astype(np.uint8)[column]

    def part(rows: slice) -> Index:
        return np.searchsorted(cuts, column[rows]) + np.isnan(column[rows])

    return blocks.filled(part, len(column), np.uint8)


def _sorted(column: np.ndarray) -> np.ndarray:
    ordered = np.sort(column)
    return ordered[: np.searchsorted(ordered, np.nan)] if column.dtype.kind == "f" else ordered


def _at(ranked: Callable[[Index], Vector], rows: int, shares: ArrayLike, lower: bool) -> Vector:
    if not rows:
        return np.empty(0)
    place = np.asarray(shares) * (rows - 1)
    below, above = (ranked(k.astype(np.intp)) for k in (np.floor(place), np.ceil(place)))
    return below if lower else below + (above - below) * (place % 1)
