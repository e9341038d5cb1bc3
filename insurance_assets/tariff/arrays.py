"""Working out a calculation for many risks at once."""

import operator
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import Any

import numpy as np
import polars as pl

from insurance_assets.prepare.bands import band_of
from insurance_assets.tariff.coding import NEW, Coded
from insurance_assets.tariff.expression import (
    Call,
    Covered,
    Expression,
    Function,
    Interpolation,
    Lookup,
    Name,
    Number,
)
from insurance_assets.tariff.formula import Calculation, of_peril, units
from insurance_assets.tariff.parts import Contents
from insurance_assets.tariff.tables import Axis, NewLevels, Table

_ROWS_AT_ONCE = 2**15  # few enough for the intermediate arrays to stay in cache

_FUNCTIONS: dict[Function, Callable[..., Any]] = {
    "+": lambda *terms: reduce(operator.add, terms),
    "*": lambda *terms: reduce(operator.mul, terms),
    "-": np.subtract,
    "/": np.divide,
    "**": operator.pow,
    "exp": np.exp,
    "ln": np.log,
    "sqrt": np.sqrt,
    "min": np.minimum,
    "max": np.maximum,
    ">": np.greater,
    "if": np.where,
    "missing": np.isnan,
}


def evaluate(work: Calculation, risks: Coded, wanted: Sequence[str]) -> pl.DataFrame:
    """Some steps' values. A risk that is far outside the data can come to zero or infinity."""
    results = {name: np.empty(risks.rows) for name in wanted}

    @np.errstate(all="ignore")
    def fill(start: int) -> None:
        rows = slice(start, start + _ROWS_AT_ONCE)
        batch = _Batch(risks[rows])
        for name, expression in work.steps.items():
            batch.steps[name] = batch.value(expression)
        for name, column in results.items():
            column[rows] = batch.steps[name]

    with ThreadPoolExecutor(pl.thread_pool_size()) as threads:
        list(threads.map(fill, range(0, risks.rows, _ROWS_AT_ONCE)))
    return pl.DataFrame(results)


def units_from_centre(tariff: Contents, risks: Coded) -> pl.DataFrame:
    """A column for each linear factor that moves a price; null where it is missing."""
    steps = {slope.factor: units(slope) for rating in tariff.ratings for slope in rating.slopes}
    return evaluate(Calculation(steps), risks, list(steps)).fill_nan(None)


def unpriceable(tariff: Contents, risks: Coded, prices: pl.DataFrame) -> np.ndarray:
    """The places of the rows whose figures overflowed, or whose mean vanished."""
    bad = prices.select(pl.any_horizontal(~pl.all().is_finite())).to_series().to_numpy()
    for peril in tariff.perils:
        covered = risks.covered.get(peril.name or "", True)
        for response in peril.models:
            bad = bad | ((prices[of_peril(response, peril.name)].to_numpy() == 0) & covered)
    return np.flatnonzero(bad)


def among_neighbours(new: NewLevels, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The geometric mean of the nearest sites. Of two that are as near, the earlier counts."""
    sites = np.array([(site.x, site.y, site.value) for site in new.sites])
    points, back = np.unique(np.column_stack([x, y]), axis=0, return_inverse=True)
    means = np.empty(len(points))
    for place, point in enumerate(points):
        squares = np.square(sites[:, :2] - point).sum(axis=1)
        means[place] = np.log(sites[squares.argsort(kind="stable")[: new.neighbours], 2]).mean()
    return np.exp(means)[back]


class _Batch:
    """Several tables share an axis, so each is looked up once."""

    def __init__(self, risks: Coded) -> None:
        self.risks = risks
        self.steps: dict[str, Any] = {}
        self._positions: dict[Axis, np.ndarray] = {}

    def value(self, expression: Expression) -> Any:
        match expression:
            case Call(function, arguments):
                return _FUNCTIONS[function](*map(self.value, arguments))
            case Lookup(table):
                return self._look_up(table)
            case Name(name):
                return self.steps[name]
            case Number(factor):
                return self.risks.values[factor]
            case Covered(peril):
                return self.risks.covered[peril]
            case Interpolation():
                return self._interpolate(expression)
        return np.float64(expression)

    def _position(self, axis: Axis) -> np.ndarray:
        if axis not in self._positions:
            values = self.risks.values[axis.factor]
            if axis.edges is not None:
                bands = band_of(values, np.array(axis.edges))
                found = np.where(np.isnan(values), len(axis.labels) - 1, bands)
            else:
                found = np.array(axis.places).take(values) if axis.places else values
            self._positions[axis] = found.astype(np.intp, copy=False)
        return self._positions[axis]

    def _look_up(self, table: Table) -> np.ndarray:
        cells = self._position(table.axes[0])
        for axis in table.axes[1:]:
            cells = cells * len(axis.labels) + self._position(axis)
        values = np.array(table.values).take(cells, mode="wrap")
        if table.new_levels and (new := self.risks.values[table.axes[0].factor] == NEW).any():
            values[new] = self._for_new_levels(table.new_levels, new)
        return values

    def _for_new_levels(self, rule: NewLevels, rows: np.ndarray) -> np.ndarray:
        values = np.full(rows.sum(), rule.mean)
        if rule.coordinates:
            x, y = (self.risks.values[name][rows] for name in rule.coordinates)
            placed = ~np.isnan(x + y)
            values[placed] = among_neighbours(rule, x[placed], y[placed])
        if rule.parent:
            known = self.risks.values[rule.parent.axes[0].factor][rows] != NEW
            values[known] = self._look_up(rule.parent)[rows][known]
        return values

    def _interpolate(self, along: Interpolation) -> np.ndarray:
        """The steps are even, so no search is needed, and every batch gives the same."""
        curve, values = along.curve, np.array(along.curve.values)
        last = len(curve.values) - 1
        place = np.clip((self.steps[along.at.name] - curve.start) / curve.step, 0, last)
        below = np.minimum(np.nan_to_num(place).astype(np.intp), last - 1)
        return values[below] + (place - below) * np.diff(values)[below]
