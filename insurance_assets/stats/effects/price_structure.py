"""The steps and two-way tables in a tariff, found from the prices that it quoted.

Whatever a smooth, additive model of the price leaves out would pass for a price test, and pull the
price's estimated effect towards zero. So its residuals are totalled in fine bins of each number,
and in the cells of each pair of columns, and the clearest patterns become terms of the model.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from insurance_assets.stats.arrays import Index, Vector, sum_by
from insurance_assets.stats.design.crosstab import Crosstab
from insurance_assets.stats.nuisance.learners import Learner
from insurance_assets.stats.nuisance.predictors import Predictors, quantile_cuts
from insurance_assets.stats.tally import binned

_FINE, _COARSE = 200, 10  # bins of a number: alone, and in a pair
_ROWS_A_BIN = 100  # fewer would show little but noise
_MOST_CROSSED, _MOST_CELLS = 60, 600  # levels and cells: past any table that a tariff would have
_MOST_TERMS = 2_000  # the model is refitted in each round, and then in each fold
_ROUNDS = 6  # each adds every pattern that shares no column, so a few find all that matter
_LEAST_GAIN = 20.0  # in χ², beyond twice the number of cells
_LEAST_SHARE = 1e-3  # of the residual variance


@dataclass(frozen=True)
class _Pattern:
    gain: float
    columns: tuple[int, ...]


def with_structure(x: Predictors, price: Vector) -> tuple[Predictors, Vector]:
    """The predictors with the terms found, and the price as the smooth model had it."""
    bins = int(np.clip(len(x) // _ROWS_A_BIN, _COARSE, _FINE))
    fine, coarse = {}, dict(enumerate(x.columns))
    for j in sorted(x.curves):
        fine[j], coarse[j] = (
            binned(coarse[j], quantile_cuts(coarse[j], k)) for k in (bins, _COARSE)
        )
    coarse = {j: codes for j, codes in coarse.items() if codes.max() < _MOST_CROSSED}
    pairs = Crosstab.of(len(x), {j: (codes, int(codes.max()) + 1) for j, codes in coarse.items()})

    learner, found = Learner("identity"), set()
    smooth = learner.fit(x, price).predict(x)
    patterns = _patterns(fine, pairs, price - smooth)
    for turn in range(_ROUNDS):
        if turn:
            patterns = _patterns(fine, pairs, price - learner.fit(x, price).predict(x))
        used = set[int]()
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
    return x, smooth


def _cells(first: Index, second: Index) -> Index:
    return first.astype(np.uint16) * (int(second.max()) + 1) + second


def _patterns(fine: dict[int, Index], pairs: Crosstab[int], residual: Vector) -> list[_Pattern]:
    moments = residual, residual**2
    found = [_Pattern(_gain(*(sum_by(c, m) for m in moments)), (j,)) for j, c in fine.items()]
    totals, squares = map(pairs.design.gram, moments)
    for a, b in combinations(pairs.spans, 2):
        cells = pairs.spans[a], pairs.spans[b]
        if totals[cells].size <= _MOST_CELLS:
            found.append(_Pattern(_gain(totals[cells], squares[cells]), (a, b)))
    return found


def _gain(totals: np.ndarray, squares: np.ndarray) -> float:
    """χ² for the cells' means being zero, each by its own spread, less Akaike's penalty."""
    filled = squares > 0
    return float(np.sum(totals[filled] ** 2 / squares[filled]) - 2 * filled.sum())
