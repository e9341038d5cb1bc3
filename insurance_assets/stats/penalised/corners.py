"""Two-way tables as sums of corners, 1(a ∈ A)·1(b ∈ B).

A side is the levels at or above a cut, or one level, or the complement of either. One
cross-tabulation of the scores by a pair of factors gives the score of every corner of that pair.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.design.kernels import compiled
from insurance_assets.stats.design.matrix import Coded
from insurance_assets.stats.design.terms import MISSING, Factor

Pair = tuple[str, str]
Corner = tuple[int, int]
"""A side of each of a pair's factors, by its row in `Sides.members`."""

# Neighbouring cuts give nearly the same test, so an ordered factor counts as this many at most.
_DISTINCT_CUTS = 8
# Expected claims in each quarter of a first corner: with fewer, its test is far from normal.
_FEWEST_CLAIMS = 20


@dataclass(frozen=True)
class Sides:
    """The ways to split a factor in two. `direction` is 1 or −1 if the factor is monotone."""

    factor: Factor
    direction: int = 0

    @cached_property
    def _cuts(self) -> int:
        f = self.factor
        return len(f.levels) - (f.levels[-1] == MISSING) - 1 if f.ordered else 0

    @cached_property
    def splits(self) -> Matrix:
        """Splits × levels: the cuts, then the single levels."""
        size = len(self.factor.levels)
        single = np.eye(size)[self._cuts + 1 if self.factor.ordered else int(size == 2) :]
        above = np.arange(size) > np.arange(self._cuts)[:, None]
        return np.vstack([above & (np.arange(size) <= self._cuts), single])

    @cached_property
    def members(self) -> Matrix:
        """Sides × levels: the splits, then their complements."""
        return np.vstack([self.splits, 1 - self.splits])

    @cached_property
    def signs(self) -> Vector:
        """The sign that a corner with each side must have to keep the factor monotone, or 0."""
        upper = self.direction * (np.arange(len(self.splits)) < self._cuts).astype(float)
        return np.concatenate([upper, -upper])

    @property
    def tests(self) -> int:
        """About how many independent tests its splits amount to."""
        return len(self.splits) - max(self._cuts - _DISTINCT_CUTS, 0)


@dataclass(frozen=True)
class Grid:
    """All the corners of a pair of factors."""

    first: Sides
    second: Sides

    @property
    def pair(self) -> Pair:
        return self.first.factor.name, self.second.factor.name

    def sign(self, corner: Corner) -> float:
        return float(np.sign(self.first.signs[corner[0]] + self.second.signs[corner[1]]))

    def sums(self, codes: tuple[Index, Index], values: Vector) -> Matrix:
        """The total of the values in every corner."""
        first, second = self.first.splits, self.second.splits
        cells = cell_sums(*codes, values, first.shape[1], second.shape[1])
        both = first @ cells @ second.T
        upper = np.hstack([both, (first @ cells.sum(1))[:, None] - both])
        columns = second @ cells.sum(0)
        return np.vstack([upper, np.append(columns, cells.sum() - columns) - upper])

    def best(self, scores: Matrix, held: Sequence[Corner]) -> tuple[Corner, float]:
        """The new corner whose score is largest in a direction that it may take, and that score."""
        size = np.abs(scores)
        if self.first.direction or self.second.direction:
            size[(self.first.signs[:, None] * scores < 0) | (self.second.signs * scores < 0)] = 0
        for corner in held:
            size[corner] = 0
        i, j = np.unravel_index(size.argmax(), size.shape)
        return (int(i), int(j)), float(size[i, j])

    def evidence(self, scores: Matrix, weights: Matrix, squares: Matrix, one_claim: float) -> float:
        """The largest z for an interaction between a split of each factor.

        It is the difference in differences of actual over expected among the four quarters, so
        main effects that the penalty has shrunk do not count. A quarter's variance is the larger
        of its own residuals' and the pooled one.
        """
        u, w, v = (
            table.reshape(2, len(self.first.splits), 2, -1).transpose(0, 2, 1, 3).reshape(4, -1)
            for table in (scores, weights, squares)
        )
        pooled = v[:, 0].sum() / w[:, 0].sum()
        usable = w.min(axis=0) >= _FEWEST_CLAIMS * one_claim
        u, w, v = u[:, usable], w[:, usable], v[:, usable]
        ratio = np.maximum(1 + u / w, 1 / _FEWEST_CLAIMS)
        variance = np.maximum(v / ratio**2, pooled * w) / w**2
        contrast = np.array([1, -1, -1, 1]) @ np.log(ratio)
        return float(np.abs(contrast / np.sqrt(variance.sum(axis=0) + 1e-300)).max(initial=0))

    def sides(self, corners: Sequence[Corner]) -> tuple[Matrix, Matrix]:
        """For each factor, corners × levels."""
        i, j = np.array(corners).T
        return self.first.members[i], self.second.members[j]

    def rows_in(self, corner: Corner, codes: tuple[Index, Index]) -> Index:
        first, second = self.sides([corner])
        return _rows_in(*codes, first.T @ second > 0)

    def block(self, corners: Sequence[Corner], codes: tuple[Index, Index]) -> Coded:
        """The corners as terms, on a code for each set of cells that they do not tell apart."""
        (first, rows), (second, columns) = (_distinct(side.T > 0) for side in self.sides(corners))
        contrast, cells = _distinct((first[:, None] & second).reshape(-1, len(corners)))
        lookup = cells.reshape(len(first), -1)[np.ix_(rows, columns)].astype(np.uint16)
        return Coded(lookup[codes], contrast.astype(float))

    def table(self, corners: Sequence[Corner], coef: Vector) -> Matrix:
        """The log relativity of each pair of levels."""
        table = np.zeros((len(self.first.factor.levels), len(self.second.factor.levels)))
        for (i, j), value in zip(corners, coef, strict=True):  # in turn: like cells stay equal
            table += value * np.outer(self.first.members[i], self.second.members[j])
        return table


def _distinct(rows: Mask) -> tuple[Mask, Index]:
    """The distinct rows, and which of them each row is. As bytes they sort many times faster."""
    packed = np.ascontiguousarray(np.packbits(rows, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    return rows[firsts], places


@compiled
def _rows_in(first: Index, second: Index, inside: Mask) -> Index:
    rows, count = np.empty(len(first) + 1, np.intp), 0
    for i in range(len(first)):
        rows[count] = i  # kept only if the count moves on: a branch would be mispredicted
        count += inside[first[i], second[i]]
    return rows[:count]


@compiled
def add_cells(first: Index, second: Index, table: Matrix, out: Vector) -> None:
    """Add each row's cell of the table to `out`."""
    for i in range(len(out)):
        out[i] += table[first[i], second[i]]


@compiled
def cell_sums(first: Index, second: Index, values: Vector, rows: int, columns: int) -> Matrix:
    sums = np.zeros((rows, columns))
    for i in range(len(values)):
        sums[first[i], second[i]] += values[i]
    return sums
