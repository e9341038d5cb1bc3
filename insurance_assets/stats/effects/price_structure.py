"""The steps and two-way tables in a tariff, found from the prices that it quoted.

Whatever a smooth, additive model of the price leaves out would pass for a price test, and pull the
price's estimated effect towards zero. So its residuals are totalled in fine bins of each number,
and in the cells of each pair of columns, and the clearest patterns become terms of the model.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from insurance_assets.stats.arrays import Index, Vector
from insurance_assets.stats.design.matrix import Coded, Design
from insurance_assets.stats.nuisance.learners import Learner
from insurance_assets.stats.nuisance.predictors import Predictors, binned

_FINE, _COARSE = 200, 10
_ROWS_A_BIN = 100
_MOST_CROSSED, _MOST_CELLS, _MOST_TERMS = 60, 600, 2_000
_ROUNDS = 6
_LEAST_GAIN = 20.0  # in χ², beyond twice the number of cells
_LEAST_SHARE = 1e-3  # of the residual variance


@dataclass(frozen=True)
class _Pattern:
    gain: float
    columns: tuple[int, ...]


def with_structure(x: Predictors, price: Vector) -> tuple[Predictors, Vector]:
    """The predictors with the terms found, and the price as the smooth model had it."""
    bins = int(np.clip(len(x) // _ROWS_A_BIN, _COARSE, _FINE))
    fine = {j: binned(c, bins) for j, c in enumerate(x.columns) if c.dtype.kind == "f"}
    coarse = {j: binned(c, _COARSE) if j in fine else c for j, c in enumerate(x.columns)}
    coarse = {j: codes for j, codes in coarse.items() if codes.max() < _MOST_CROSSED}

    learner, found = Learner("identity"), set()
    smooth = fitted = learner.fit(x, price).predict(x)
    for _ in range(_ROUNDS):
        residual, used = price - fitted, set[int]()
        patterns = [*_steps(fine, residual), *_tables(coarse, residual)]
        for pattern in sorted(patterns, key=lambda pattern: -pattern.gain):
            if pattern.gain < max(_LEAST_GAIN, _LEAST_SHARE * len(x)):
                break
            # One missing term shows in every pattern that shares a column with it.
            if pattern.columns in found or not used.isdisjoint(pattern.columns):
                continue
            first, *second = pattern.columns
            codes = _cells(coarse[first], coarse[second[0]]) if second else fine[first]
            levels = int(codes.max()) + 1
            if x.design.width + levels <= _MOST_TERMS:
                x = x.with_factor(codes, levels)
                found.add(pattern.columns)
                used.update(pattern.columns)
        if not used:
            break
        fitted = learner.fit(x, price).predict(x)
    return x, smooth


def _cells(first: Index, second: Index) -> Index:
    return first.astype(np.uint16) * (int(second.max()) + 1) + second


def _steps(fine: dict[int, Index], residual: Vector) -> Iterator[_Pattern]:
    squares = residual**2
    for j, codes in fine.items():
        totals = (np.bincount(codes, weight) for weight in (residual, squares))
        yield _Pattern(_gain(*totals), (j,))


def _tables(coarse: dict[int, Index], residual: Vector) -> Iterator[_Pattern]:
    """With a column of X for each level, X′WX holds the total weight of every pair of levels."""
    blocks = [Coded(codes, np.eye(int(codes.max()) + 1)) for codes in coarse.values()]
    design = Design.of(len(residual), blocks)
    totals, squares = design.gram(residual), design.gram(residual**2)
    edges = np.cumsum([1, *(len(block.contrast) for block in blocks)])
    spans = {j: slice(edges[i], edges[i + 1]) for i, j in enumerate(coarse)}
    for a, b in combinations(coarse, 2):
        cells = spans[a], spans[b]
        if totals[cells].size <= _MOST_CELLS:
            yield _Pattern(_gain(totals[cells], squares[cells]), (a, b))


def _gain(totals: np.ndarray, squares: np.ndarray) -> float:
    """χ² for the cells' means being zero, each by its own spread, less Akaike's penalty."""
    filled = squares > 0
    return float(np.sum(totals[filled] ** 2 / squares[filled]) - 2 * filled.sum())
