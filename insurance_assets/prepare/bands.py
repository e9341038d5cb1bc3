"""Cutting a number into bands of about equal weight, at round edges.

A band runs from its lower edge up to, and not including, the next. The outer bands are open.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

_QUICKER_TO_COUNT = 40  # edges: a search mispredicts a branch at each of its steps


@dataclass(frozen=True)
class Spread:
    """A column's distinct values in order, and the training weight on each (which may be 0)."""

    values: np.ndarray
    weights: np.ndarray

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
        first = min(nearest, int(np.searchsorted(position, target - 0.25)))
        last = max(nearest, int(np.searchsorted(position, target + 0.25)) - 1)
        edges.add(_roundest(values[first], values[last + 1], values[nearest + 1]))
    ordered = np.array(sorted(edges))
    _, distinct = np.unique(np.searchsorted(values, ordered), return_index=True)
    return ordered[distinct]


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
    if not len(edges):
        return ["all"]
    whole = bool(np.all(values % 1 == 0) and np.all(edges % 1 == 0))

    def between(lower: float, upper: float) -> str:
        if not whole:
            return f"{number_label(lower)} to <{number_label(upper)}"
        ends = dict.fromkeys([number_label(lower), number_label(upper - 1)])
        return (" to " if lower < 0 else "–").join(ends)

    inner = [between(lower, upper) for lower, upper in pairwise(edges)]
    return [f"<{number_label(edges[0])}", *inner, f"{number_label(edges[-1])}+"]


def number_label(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")


def centre_and_unit(spread: Spread, log: bool) -> tuple[float, float]:
    """A round value near the median, and a step of the factor that gives a readable relativity."""
    spread = spread.weighted
    if not len(spread.values):
        return 1.0, 1.0
    median = spread.quantile(0.5)
    if log:
        return float(f"{median:.2g}"), 1.0
    if len(spread.values) == 1:
        return median, 1.0
    scale = np.abs(spread.values).max()  # so that squares neither overflow nor vanish
    scaled = spread.values / scale
    mean = np.average(scaled, weights=spread.weights)
    sd = scale * math.sqrt(np.average((scaled - mean) ** 2, weights=spread.weights))
    width = min(sd, spread.quantile(0.75) - spread.quantile(0.25) or sd)
    centre = round(median, -math.floor(math.log10(width / 3)))
    return centre, 1.0 if 0.1 <= sd < 100 else float(f"1e{math.floor(math.log10(sd))}")
