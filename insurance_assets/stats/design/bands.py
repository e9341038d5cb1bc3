"""Cutting a number into bands of about equal weight, at round edges.

A band runs from its lower edge up to, and not including, the next. The outer bands are open.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

_QUICKER_TO_COUNT = 40  # edges: a search mispredicts a branch at each of its steps
# Ages and bonus classes keep a step at every value, and a curve of 48 steps looks continuous.
_FINE_BANDS, _FINE_VALUES = 48, 128
# Risk changes fastest at the extremes, where equal bands are widest.
_TAIL_SHARES = (0.002, 0.005, 0.01)
_LEEWAY, _TAIL_LEEWAY = 0.25, 0.2  # of a band, and of a tail: how far an edge may move to be round


@dataclass(frozen=True)
class Spread:
    """A column's distinct values in order, and the training weight on each (which may be 0)."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, numbers: np.ndarray, weights: np.ndarray) -> "Spread":
        """From each row's number (NaN if it is missing) and weight."""
        values = np.unique(numbers[~np.isnan(numbers)])
        counted = np.flatnonzero((weights > 0) & ~np.isnan(numbers))
        places = np.searchsorted(values, numbers[counted])
        # Rounded, so that the order of a sum cannot settle a tie between two edges.
        return cls(
            values,
            np.bincount(places, weights[counted], len(values)).astype(np.float32).astype(float),
        )

    @property
    def weighted(self) -> "Spread":
        return Spread(self.values[self.weights > 0], self.weights[self.weights > 0])

    def quantile(self, share: float) -> float:
        cumulative = np.cumsum(self.weights)
        return float(self.values[np.searchsorted(cumulative, share * cumulative[-1])])

    def shares(self, edges: np.ndarray) -> np.ndarray:
        totals = np.bincount(band_of(self.values, edges), self.weights, len(edges) + 1)
        return totals / (totals.sum() or 1)


def band_of(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    if len(edges) > _QUICKER_TO_COUNT:
        return np.searchsorted(edges, values, side="right")
    above = np.zeros(len(values), np.uint8)
    for edge in edges:
        above += values < edge
    return len(edges) - above.astype(np.intp)


def choose_edges(spread: Spread, bands: int, each_value_up_to: int) -> np.ndarray:
    """Edges for about `bands` bands, or for a band a value if there are few values."""
    values, weights = spread.weighted.values, spread.weighted.weights
    if len(values) <= each_value_up_to:
        return values[1:]
    # A value with more than a band's weight counts as just one band, so that a heavy tie does not
    # use up the cuts that the other values need.
    heaviest = np.sort(weights)[::-1][:bands]
    rest = weights.sum() - np.cumsum(heaviest) + heaviest
    ceiling = float(np.min(rest / (bands - np.arange(bands))))
    position = np.cumsum(np.minimum(weights, ceiling))[:-1] / ceiling
    edges = set()
    for target in range(1, bands):
        nearest = int(np.argmin(np.abs(position - target)))
        first = min(nearest, int(np.searchsorted(position, target - _LEEWAY)))
        last = max(nearest, int(np.searchsorted(position, target + _LEEWAY)) - 1)
        edges.add(_roundest(values[first], values[last + 1], values[nearest + 1]))
    ordered = np.array(sorted(edges))
    _, distinct = np.unique(np.searchsorted(values, ordered), return_index=True)
    return ordered[distinct]


def fine_edges(spread: Spread) -> np.ndarray:
    """Edges at which a tariff may step: every value, or many quantiles and more in each tail."""
    edges, spread = choose_edges(spread, _FINE_BANDS, _FINE_VALUES), spread.weighted
    values = spread.values
    if len(values) <= _FINE_VALUES:
        return edges
    below = np.cumsum(spread.weights)[:-1] / spread.weights.sum()
    extra = []
    for share in _TAIL_SHARES:
        near = share * (1 + _TAIL_LEEWAY * np.array([-1, 0, 1]))
        for ends in (near, 1 - near[::-1]):
            first, ideal, last = np.minimum(np.searchsorted(below, ends), len(below) - 1)
            extra.append(_roundest(values[first], values[last + 1], values[ideal + 1]))
    edges = np.union1d(edges, extra)
    return edges[np.unique(np.searchsorted(values, edges), return_index=True)[1]]


def nested(fine: np.ndarray, coarse: np.ndarray, spread: Spread) -> np.ndarray:
    """The coarse edges, and those of the fine ones that part the data anywhere else."""
    values = spread.weighted.values
    repeats = np.isin(np.searchsorted(values, fine), np.searchsorted(values, coarse))
    return np.union1d(coarse, fine[~repeats])


def _roundest(above: float, up_to: float, ideal: float) -> float:
    """The number in (above, up_to] with fewest digits, and of those the nearest to the ideal."""
    start = math.floor(math.log10(max(abs(above), abs(up_to))))
    for exponent in range(start, max(start - 15, -300), -1):
        for multiple in (10, 5):
            step = multiple * 10.0 ** (exponent - 1)
            around = (math.floor(ideal / step) + shift for shift in (0, 1))
            candidates = (float(f"{n * multiple}e{exponent - 1}") for n in around)
            if inside := [c for c in candidates if above < c <= up_to]:
                return min(inside, key=lambda candidate: abs(candidate - ideal))
    return float(ideal)


def band_labels(spread: Spread, edges: np.ndarray) -> list[str]:
    """Names such as "<25", "25–29" and "30+"; or the values, where each band has just one."""
    values = spread.values
    if not len(values):
        return []
    if np.array_equal(values[1:], edges):
        return [number_label(value) for value in values]
    return range_labels(edges, whole=bool(np.all(values % 1 == 0) and np.all(edges % 1 == 0)))


def range_labels(edges: np.ndarray, *, whole: bool) -> list[str]:
    """Each band by its ends. A band of `whole` numbers ends at the last that it holds."""
    if not len(edges):
        return ["all"]

    def between(lower: float, upper: float) -> str:
        if not whole:
            return f"{number_label(lower)} to <{number_label(upper)}"
        ends = dict.fromkeys([number_label(lower), number_label(upper - 1)])
        return (" to " if lower < 0 else "–").join(ends)

    inner = [between(lower, upper) for lower, upper in pairwise(edges)]
    return [f"<{number_label(edges[0])}", *inner, f"{number_label(edges[-1])}+"]


def number_label(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")
