"""The components of an additive model: a factor's occupied bins, or a pair's occupied cells."""

from dataclasses import dataclass

import numpy as np

from insurance_assets.errors import DataError
from insurance_assets.stats.arrays import Index, Matrix, Vector, sum_by
from insurance_assets.stats.boulevard.leaves import Cuts, Levels, Rectangles, Trees
from insurance_assets.stats.design.terms import MISSING, Columns, Factor, paired

_PAIR_BINS = 8  # for each side of a pair: finer cells hold too few claims to show a shape
MAX_CELLS = 1_000  # each is a term in a dense solve, whose time grows with their cube


@dataclass(frozen=True)
class Component:
    """`lookup` maps the codes of its one or two factors to its bins, and to −1 where none fits."""

    name: str
    factors: tuple[str, ...]
    levels: tuple[str, ...]
    lookup: Index
    exposure: Vector
    trees: Trees

    def codes(self, columns: Columns) -> Index:
        return self.lookup[tuple(columns[name] for name in self.factors)]

    def centring(self) -> Matrix:
        return np.eye(len(self.levels)) - self.exposure / self.exposure.sum()


def single(factor: Factor, codes: Index, weight: Vector) -> Component:
    """An empty bin of an ordered factor takes the effect of its nearest neighbour."""
    exposure = sum_by(codes, weight, len(factor.levels))
    occupied = np.flatnonzero(exposure)
    levels = tuple(factor.levels[k] for k in occupied)
    lookup = np.full(len(factor.levels), -1, np.int16)
    trees: Trees = Levels(len(levels))
    if factor.ordered:
        trees = Cuts(len(levels), levels[-1] == MISSING)
        ranked = np.arange(len(factor.levels) - (factor.levels[-1] == MISSING))
        known = occupied[occupied < len(ranked)]
        if len(known):
            lookup[ranked] = np.abs(ranked[:, None] - known).argmin(axis=1)
    lookup[occupied] = np.arange(len(occupied))
    return Component(factor.name, (factor.name,), levels, lookup, exposure[occupied], trees)


@dataclass(frozen=True)
class Pair:
    """A pair's component, with the coarse band of each of its two factors' bins."""

    component: Component
    bands: tuple[Index, Index]

    def additive_part(self) -> tuple[Matrix, Matrix, Matrix]:
        """Maps from the cells' effects to what belongs to each factor's bins, and to the rest."""
        trees = self.component.trees
        assert isinstance(trees, Rectangles)
        row, column = np.divmod(trees.cells, trees.second.size)
        margins = np.hstack([np.eye(trees.first.size)[row], np.eye(trees.second.size)[column]])
        root = np.sqrt(self.component.exposure)
        shares = np.linalg.pinv(margins * root[:, None]) * root
        rest = np.eye(len(row)) - margins @ shares
        return shares[self.bands[0]], shares[trees.first.size + self.bands[1]], rest


def most_cells(*factors: Factor) -> int:
    """No pair of these factors has a larger grid."""
    sizes = [min(len(f.levels), _PAIR_BINS + 1) if f.ordered else len(f.levels) for f in factors]
    return int(np.prod(sizes))


def pair(first: Component, second: Component, columns: Columns, weight: Vector) -> Pair:
    (band_a, labels_a, trees_a), (band_b, labels_b, trees_b) = _coarsen(first), _coarsen(second)
    name, size = paired(first.name, second.name), len(labels_a) * len(labels_b)
    if size > MAX_CELLS:
        raise DataError(f"{name} has {size:,} cells and the limit is {MAX_CELLS:,}. Group levels.")
    grid = band_a[first.lookup][:, None] * len(labels_b) + band_b[second.lookup]
    exposure = sum_by(grid[columns[first.name], columns[second.name]], weight, size)
    cells = np.flatnonzero(exposure)
    position = np.where(exposure > 0, np.cumsum(exposure > 0) - 1, -1)
    lookup = np.where((first.lookup >= 0)[:, None] & (second.lookup >= 0), position[grid], -1)
    labels = [paired(a, b) for a in labels_a for b in labels_b]
    levels, trees = tuple(labels[c] for c in cells), Rectangles(trees_a, trees_b, cells)
    component = Component(name, (first.name, second.name), levels, lookup, exposure[cells], trees)
    return Pair(component, (band_a, band_b))


def _coarsen(component: Component) -> tuple[Index, list[str], Cuts | Levels]:
    """An ordered factor's bins in a few bands of about equal exposure."""
    levels, trees = component.levels, component.trees
    if not isinstance(trees, Cuts):
        return np.arange(len(levels)), list(levels), Levels(len(levels))
    band = np.arange(len(levels))
    if len(levels) > _PAIR_BINS:
        middle = (np.cumsum(component.exposure) - component.exposure / 2) / component.exposure.sum()
        band = (middle * _PAIR_BINS).astype(int)
        band[-1] += _PAIR_BINS * trees.has_missing
        band = np.unique(band, return_inverse=True)[1]
    members = [np.flatnonzero(band == b) for b in range(band.max() + 1)]
    labels = [
        levels[m[0]] if len(m) == 1 else f"{levels[m[0]]} to {levels[m[-1]]}" for m in members
    ]
    return band, labels, Cuts(len(labels), trees.has_missing)
