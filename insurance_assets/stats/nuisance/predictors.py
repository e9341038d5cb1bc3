"""Columns as a nuisance model sees them: every level of a factor, and a smooth curve for a number.

Nobody reads these models' coefficients, so no level is a base and a ridge settles what the data
cannot: repeated columns, thin levels and perfect separation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import polars as pl
from scipy.interpolate import CubicSpline

from insurance_assets.errors import DataError
from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector, sum_by
from insurance_assets.stats.design.frames import codes_of, levels_of, numbers_of
from insurance_assets.stats.design.matrix import Coded, Design
from insurance_assets.stats.design.terms import MAX_TERMS
from insurance_assets.stats.tally import Tally, quantiles

_BINS = 64
_KNOTS = (0.001, 0.1, 0.3, 0.5, 0.7, 0.9, 0.999)
_SKEWED = 0.5  # with less skewness than this, a number stays on its own scale
_MOST_LEVELS = 500  # the rarer levels of a longer factor share the intercept

# Prior precisions, with 1 for a level. Slopes are nearly free: a price and a competitor's price
# are almost collinear, and what matters is their difference.
_INTERCEPT, _SLOPE, _BEND = 0.01, 0.01, 4.0

_Maker = Callable[[slice], Sequence[Coded | Vector]]
"""Gives a column's terms on a run of rows."""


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
    def fit(cls, values: np.ndarray) -> Self:
        """From values that are not all the same."""
        known = Tally.of(values)
        has_missing = known.rows < len(values)
        if (skew := _skew(known)) > _SKEWED:
            knee = 0.0 if known.values[0] > 0 else _median_size(known)
            squashed = replace(known, values=_squash(known.values, knee))
            if skew > _skew(squashed):
                return cls._on_scale(squashed, knee, has_missing=has_missing)
        return cls._on_scale(known, None, has_missing=has_missing)

    @classmethod
    def _on_scale(cls, x: Tally, knee: float | None, *, has_missing: bool) -> Self:
        knots = np.unique(x.quantiles(_KNOTS))
        if len(knots) == 1:
            knots = x.values[[0, -1]]
        low, high = knots[0], knots[-1]
        x = replace(x, values=x.values.clip(low, high))
        codes, centre, scale = _bin(x.values, low, high), x.mean(), np.sqrt(x.moment(2))
        rows = sum_by(codes, x.counts, _BINS)
        share = rows / x.rows
        middle = low + (np.arange(_BINS) + 0.5) * (high - low) / _BINS
        np.divide(sum_by(codes, x.counts * x.values, _BINS), rows, out=middle, where=rows > 0)

        # Take the line out of the spline, and give what is left unit variance in each direction.
        spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(middle)
        line = np.column_stack([np.ones(_BINS), (middle - centre) / scale])
        root = np.sqrt(share)[:, None]
        spline -= line @ np.linalg.lstsq(root * line, root * spline)[0]
        _, sizes, directions = np.linalg.svd(root * spline, full_matrices=False)
        bends = np.pad(spline @ directions[sizes > 0.01].T / sizes[sizes > 0.01], ((0, 1), (0, 0)))
        if has_missing:
            bends = np.column_stack([bends, 2.0 * (np.arange(_BINS + 1) == _BINS)])
        return cls(knee, float(low), float(high), centre, float(scale), bends)

    def blocks(self, values: np.ndarray) -> tuple[Vector, Coded]:
        margin = (self.high - self.low) / 2
        x = _squash(values.astype(float, copy=False), self.knee).clip(
            self.low - margin, self.high + margin
        )
        slope = np.nan_to_num((x - self.centre) / self.scale, copy=False)
        return slope, Coded(_bin(x, self.low, self.high), self.bends)

    def maker(self, values: np.ndarray) -> "_Maker":
        """A few whole numbers get the same terms as one code, which is quicker."""
        least, span = float(values.min()), float(np.ptp(values))
        if not (span <= _BINS and np.array_equal(values, values.round())):
            return lambda rows: self.blocks(values[rows])
        slope, bent = self.blocks(least + np.arange(span + 1))
        contrast = np.column_stack([slope, bent.contrast[bent.codes]])
        return lambda rows: [Coded((values[rows] - least).astype(np.uint8), contrast)]

    @property
    def ridge(self) -> list[float]:
        return [_SLOPE] + [_BEND] * self.bends.shape[1]


def _squash(x: Vector, knee: float | None) -> Vector:
    if knee is None:
        return x
    return np.arcsinh(x / knee) if knee else np.log(np.maximum(x, np.finfo(float).tiny))


def _skew(x: Tally) -> float:
    return abs(x.moment(3) / x.moment(2) ** 1.5)


def _median_size(x: Tally) -> float:
    """Of the values other than zero."""
    order = np.argsort(np.abs(x.values), kind="stable")
    order = order[x.values[order] != 0]
    return float(Tally(np.abs(x.values[order]), x.counts[order]).quantiles(0.5))


def _bin(x: Vector, low: float, high: float) -> Index:
    position = ((x - low) * (_BINS / (high - low))).clip(0, _BINS - 1)
    return np.nan_to_num(position, nan=_BINS, copy=False).astype(np.uint8)


def quantile_cuts(values: np.ndarray, bins: int) -> Vector:
    """The upper ends of bins of equal size, or fewer where values repeat."""
    return np.unique(quantiles(values, np.arange(1, bins) / bins, lower=True))


@dataclass(frozen=True)
class Predictors:
    """The additive model's design and ridge, and the same columns as plain numbers for trees.

    `curves` has the positions of the columns that came as numbers, and not as levels.
    """

    design: Design
    ridge: Vector
    columns: tuple[np.ndarray, ...]
    curves: frozenset[int] = frozenset()

    @classmethod
    def of(cls, frame: pl.DataFrame, rows: int) -> Self:
        makers: list[_Maker] = []
        columns: list[np.ndarray] = []
        ridge, curves = [_INTERCEPT], set()
        for column in frame:
            if column.dtype.is_numeric():
                is_byte = column.dtype == pl.UInt8 and not column.has_nulls()
                values = column.to_numpy() if is_byte else numbers_of(column)
                if np.fmin.reduce(values) < np.fmax.reduce(values):
                    curve = Curve.fit(values)
                    makers.append(curve.maker(values))
                    ridge += curve.ridge
                    curves.add(len(columns))
                    columns.append(values)
                    continue
            levels = levels_of(column)
            codes = codes_of(column, levels)
            if len(levels) > _MOST_LEVELS:
                place = np.argsort(np.argsort(-sum_by(codes), kind="stable"))
                codes = np.minimum(place, _MOST_LEVELS).astype(np.uint16)[codes]
            contrast = np.eye(min(len(levels), _MOST_LEVELS + 1))[:, :_MOST_LEVELS]
            makers.append(partial(_levels, codes, contrast))
            ridge += [1.0] * contrast.shape[1]
            columns.append(codes)
        if len(ridge) > 2 * MAX_TERMS:
            raise DataError(
                f"The factors and covariates have {len(ridge):,} terms between them and the limit "
                f"is {2 * MAX_TERMS:,}. Group the levels of the longest, or leave them out."
            )

        def part(run: slice) -> Design:
            return Design.of(run.stop - run.start, [b for make in makers for b in make(run)])

        return cls(Design.stacked(rows, part), np.array(ridge), tuple(columns), frozenset(curves))

    def __len__(self) -> int:
        return len(self.design)

    def take(self, rows: Index | slice) -> Self:
        columns = tuple(column[rows] for column in self.columns)
        return replace(self, design=self.design.take(rows), columns=columns)

    def with_numbers(self, *numbers: tuple[Curve, Vector]) -> Self:
        """More columns, each with its curve."""

        def part(run: slice) -> Design:
            design = self.design.take(run)
            for curve, values in numbers:
                design = design.beside(_terms(len(design), curve.blocks(values[run])))
            return design

        return replace(
            self,
            design=Design.stacked(len(self), part),
            ridge=np.concatenate([self.ridge, *(curve.ridge for curve, _ in numbers)]),
            columns=(*self.columns, *(values for _, values in numbers)),
        )

    def with_last_moved(self, curve: Curve, values: Vector) -> Self:
        """With other values of the last number, to ask what a model would then predict."""
        moved = _terms(len(self), curve.blocks(values))
        design = self.design.without_last(moved).beside(moved)
        return replace(self, design=design, columns=(*self.columns[:-1], values))

    def with_factor(self, codes: Index, levels: int) -> Self:
        """A treatment. Its levels are as free as a slope, so as not to shrink it."""
        return self._beside([Coded(codes, np.eye(levels))], [_SLOPE] * levels, codes)

    def with_terms(self, terms: list[Vector], ridge: list[float], column: Vector) -> Self:
        """One more column, which the additive model sees as these functions of it."""
        return self._beside(terms, ridge, column)

    def with_interaction(self, other: Self, rows: Mask, ridge: float) -> Self:
        """Each of another's terms again, on some rows alone. Trees need no help to find these."""
        design, blocks = other.design, list[Coded | Vector]()
        for group, codes in zip(design.groups, design.codes.T, strict=True):
            own = np.where(rows, codes - group.levels.start, len(group.contrast))
            blocks.append(Coded(own, np.pad(group.contrast, ((0, 1), (0, 0)))))
        extra = _terms(len(self), [*blocks, *(rows * design.dense.T)])
        order = np.concatenate([*(group.columns for group in design.groups), design.dense_columns])
        ridges = np.append(self.ridge, ridge * other.ridge[order].clip(1))
        return replace(self, design=self.design.beside(extra), ridge=ridges)

    def with_tree_column(self, values: Vector) -> Self:
        """A column that the trees see, and the additive model does not."""
        return replace(self, columns=(*self.columns, values))

    def without_columns(self) -> Self:
        """For additive models alone, which need only the design."""
        return replace(self, columns=(), curves=frozenset())

    def _beside(
        self, blocks: Sequence[Coded | Vector], ridge: list[float], column: np.ndarray
    ) -> Self:
        return replace(
            self,
            design=self.design.beside(_terms(len(self), blocks)),
            ridge=np.append(self.ridge, ridge),
            columns=(*self.columns, column),
        )


def _levels(codes: Index, contrast: Matrix, rows: slice) -> list[Coded]:
    return [Coded(codes[rows], contrast)]


def _terms(rows: int, blocks: Sequence[Coded | Vector]) -> Design:
    """Without an intercept."""
    design = Design.of(rows, blocks)
    return design.select(np.arange(design.width) > 0)
