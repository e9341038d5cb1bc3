"""Columns as a nuisance model sees them: every level of a factor, and a smooth curve for a number.

Nobody reads these models' coefficients, so no level is a base and a ridge settles what the data
cannot: repeated columns, thin levels and perfect separation.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl
from scipy.interpolate import CubicSpline

from insurance_assets.errors import DataError
from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.design.frames import codes_of, levels_of, numbers_of
from insurance_assets.stats.design.matrix import Coded, Design
from insurance_assets.stats.design.terms import MAX_TERMS

_BINS = 64
_KNOTS = (0.001, 0.1, 0.3, 0.5, 0.7, 0.9, 0.999)
_MOST_LEVELS = 500  # the rarer levels of a longer factor share the intercept

# Prior precisions, with 1 for a level. Slopes are nearly free: a price and a competitor's price
# are almost collinear, and what matters is their difference.
_INTERCEPT, _SLOPE, _BEND = 0.01, 0.01, 4.0


@dataclass(frozen=True)
class Curve:
    """An exact slope, and a natural spline's departures from it, evaluated on fine bins.

    A skewed number is first put on a log scale, and far outliers are pulled in.
    """

    knee: float | None  # log(x) if 0, asinh(x / knee) if above, x itself if None
    low: float
    high: float
    centre: float
    scale: float
    bends: Matrix  # a row for each bin, and a last one for missing values

    @classmethod
    def fit(cls, values: Vector) -> Self:
        """From values that are not all the same."""
        known = values[~np.isnan(values)]
        knee = 0.0 if known.min() > 0 else float(np.median(np.abs(known[known != 0])))
        squashed = _squash(known, knee)
        if _skew(known) > max(0.5, _skew(squashed)):
            return cls._on_scale(squashed, knee, has_missing=len(known) < len(values))
        return cls._on_scale(known, None, has_missing=len(known) < len(values))

    @classmethod
    def _on_scale(cls, x: Vector, knee: float | None, *, has_missing: bool) -> Self:
        knots = np.unique(np.quantile(x, _KNOTS))
        if len(knots) == 1:
            knots = np.array([x.min(), x.max()])
        low, high = knots[0], knots[-1]
        x = x.clip(low, high)
        codes = _bin(x, low, high)
        share = np.bincount(codes, minlength=_BINS) / len(x)
        middle = low + (np.arange(_BINS) + 0.5) * (high - low) / _BINS
        np.divide(np.bincount(codes, x, _BINS), share * len(x), out=middle, where=share > 0)

        # Take the line out of the spline, and give what is left unit variance in each direction.
        spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(middle)
        line = np.column_stack([np.ones(_BINS), (middle - x.mean()) / x.std()])
        root = np.sqrt(share)[:, None]
        spline -= line @ np.linalg.lstsq(root * line, root * spline)[0]
        _, sizes, directions = np.linalg.svd(root * spline, full_matrices=False)
        bends = np.pad(spline @ directions[sizes > 0.01].T / sizes[sizes > 0.01], ((0, 1), (0, 0)))
        if has_missing:
            bends = np.column_stack([bends, 2.0 * (np.arange(_BINS + 1) == _BINS)])
        return cls(knee, float(low), float(high), float(x.mean()), float(x.std()), bends)

    def blocks(self, values: Vector) -> tuple[Vector, Coded]:
        margin = (self.high - self.low) / 2
        x = _squash(values, self.knee).clip(self.low - margin, self.high + margin)
        slope = np.nan_to_num((x - self.centre) / self.scale, copy=False)
        return slope, Coded(_bin(x, self.low, self.high), self.bends)

    def tabulated(self, values: Vector) -> tuple[Coded] | None:
        """The same terms as one code, which is quicker, if the values are a few whole numbers."""
        least, span = values.min(), np.ptp(values)
        if not (span <= _BINS and np.array_equal(values, values.round())):
            return None
        slope, bent = self.blocks(least + np.arange(span + 1))
        contrast = np.column_stack([slope, bent.contrast[bent.codes]])
        return (Coded((values - least).astype(np.uint8), contrast),)

    @property
    def ridge(self) -> list[float]:
        return [_SLOPE] + [_BEND] * self.bends.shape[1]


def _squash(x: Vector, knee: float | None) -> Vector:
    if knee is None:
        return x
    return np.arcsinh(x / knee) if knee else np.log(np.maximum(x, np.finfo(float).tiny))


def _skew(x: Vector) -> float:
    z = (x - x.mean()) / x.std()
    return abs(float((z * z) @ z / len(z)))


def _bin(x: Vector, low: float, high: float) -> Index:
    position = ((x - low) * (_BINS / (high - low))).clip(0, _BINS - 1)
    return np.nan_to_num(position, nan=_BINS, copy=False).astype(np.uint8)


def quantile_cuts(values: np.ndarray, bins: int) -> Vector:
    """The upper ends of bins of equal size, or fewer where values repeat."""
    known = values[~np.isnan(values)]
    shares = np.arange(1, bins) / bins
    return np.unique(np.quantile(known, shares, method="lower")) if len(known) else known


def binned(values: np.ndarray, cuts: Vector | int) -> Index:
    """At the cuts, or into that many bins of equal size. Missing values have a last bin."""
    cuts = quantile_cuts(values, cuts) if isinstance(cuts, int) else cuts
    return (np.searchsorted(cuts, values) + np.isnan(values)).astype(np.uint8)


@dataclass(frozen=True)
class Predictors:
    """The additive model's design and ridge, and the same columns as plain numbers for trees."""

    design: Design
    ridge: Vector
    columns: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, frame: pl.DataFrame, rows: int) -> Self:
        blocks: list[Coded | Vector] = []
        columns: list[np.ndarray] = []
        ridge = [_INTERCEPT]
        for column in frame:
            if column.dtype.is_numeric():
                values = numbers_of(column)
                if np.fmin.reduce(values) < np.fmax.reduce(values):
                    curve = Curve.fit(values)
                    blocks += curve.tabulated(values) or curve.blocks(values)
                    ridge += curve.ridge
                    columns.append(values)
                    continue
            levels = levels_of(column)
            codes = codes_of(column, levels)
            if len(levels) > _MOST_LEVELS:
                place = np.argsort(np.argsort(-np.bincount(codes), kind="stable"))
                codes = np.minimum(place, _MOST_LEVELS)[codes]
            contrast = np.eye(min(len(levels), _MOST_LEVELS + 1))[:, :_MOST_LEVELS]
            blocks.append(Coded(codes, contrast))
            ridge += [1.0] * contrast.shape[1]
            columns.append(codes)
        if len(ridge) > 2 * MAX_TERMS:
            raise DataError(
                f"The factors and covariates have {len(ridge):,} terms between them and the limit "
                f"is {2 * MAX_TERMS:,}. Group the levels of the longest, or leave them out."
            )
        return cls(Design.of(rows, blocks), np.array(ridge), tuple(columns))

    def __len__(self) -> int:
        return len(self.design)

    def take(self, rows: Index) -> Self:
        columns = tuple(column[rows] for column in self.columns)
        return type(self)(self.design.take(rows), self.ridge, columns)

    def with_number(self, curve: Curve, values: Vector) -> Self:
        """One more column, which a caller can move to ask what the model would then predict."""
        extra = Design.of(len(self), curve.blocks(values))
        return self._beside(extra, curve.ridge, values)

    def with_factor(self, codes: Index, levels: int) -> Self:
        """The same for a treatment. Its levels are as free as a slope, so as not to shrink it."""
        extra = Design.of(len(self), [Coded(codes, np.eye(levels))])
        return self._beside(extra, [_SLOPE] * levels, codes)

    def with_terms(self, terms: list[Vector], ridge: list[float], column: Vector) -> Self:
        """One more column, which the additive model sees as these functions of it."""
        return self._beside(Design.of(len(self), terms), ridge, column)

    def with_interaction(self, other: Self, rows: Mask, ridge: float) -> Self:
        """Each of another's terms again, on some rows alone. Trees need no help to find these."""
        design, blocks = other.design, list[Coded | Vector]()
        for group, codes in zip(design.groups, design.codes.T, strict=True):
            own = np.where(rows, codes - group.levels.start, len(group.contrast))
            blocks.append(Coded(own, np.pad(group.contrast, ((0, 1), (0, 0)))))
        extra = Design.of(len(self), [*blocks, *(rows * design.dense.T)])
        order = np.concatenate([*(group.columns for group in design.groups), design.dense_columns])
        return type(self)(
            self.design.beside(extra.select(np.arange(extra.width) > 0)),
            np.append(self.ridge, ridge * other.ridge[order].clip(1)),
            self.columns,
        )

    def with_tree_column(self, values: Vector) -> Self:
        """A column that the trees see, and the additive model does not."""
        return type(self)(self.design, self.ridge, (*self.columns, values))

    def _beside(self, extra: Design, ridge: list[float], column: np.ndarray) -> Self:
        design = self.design.beside(extra.select(np.arange(extra.width) > 0))
        return type(self)(design, np.append(self.ridge, ridge), (*self.columns, column))
