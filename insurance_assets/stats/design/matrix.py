"""A model matrix X that is never formed.

A factor is a column of integer codes and a small contrast matrix with a row for each level, so
Xβ, X′v and X′WX come from level sums and cross-tabulations whatever the coding. Small factors
share one code, which shortens every pass over the rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl
from scipy import sparse

from insurance_assets.stats import blocks as by_block
from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.design import kernels

# Two joined codes of this size have a cross-tabulation that still fits a core's cache.
_JOINED_LEVELS = 300
# A sparse product takes some ten times as long for each entry, and has a cost for each call.
_SPARSE_SHARE, _SPARSE_SIZE = 0.1, 30_000
# From this many rows on, codes are joined up to that size, so parts of a design have one layout.
_ROWS_FOR_JOINING = 4 * _JOINED_LEVELS**2
_MOST_TABLES = 8  # each run of rows is cross-tabulated into a table of its own, on one thread


@dataclass(frozen=True)
class Coded:
    """Terms that are a function of one code: row i is `contrast[codes[i]]`."""

    codes: Index
    contrast: Matrix


@dataclass(frozen=True)
class _Group:
    levels: slice
    columns: Index
    contrast: Matrix

    @cached_property
    def operator(self) -> Matrix | sparse.csr_array:
        """The contrast, in the form that multiplies fastest."""
        size = self.contrast.size
        if size > _SPARSE_SIZE and np.count_nonzero(self.contrast) < _SPARSE_SHARE * size:
            return sparse.csr_array(self.contrast)
        return self.contrast


@dataclass(frozen=True)
class Design:
    codes: Index
    groups: tuple[_Group, ...]
    dense: Matrix
    dense_columns: Index
    width: int

    @classmethod
    def of(cls, rows: int, blocks: Sequence[Coded | Vector]) -> Self:
        """An intercept, then each block's terms in order. A plain vector is one numeric term."""
        coded = [(Coded(np.zeros(rows, np.uint16), np.ones((1, 1))), np.array([0]))]
        numbers, dense_columns, width = [], [], 1
        for block in blocks:
            if isinstance(block, Coded):
                count = block.contrast.shape[1]
                coded.append((block, np.arange(width, width + count)))
                width += count
            else:
                numbers.append(block)
                dense_columns.append(width)
                width += 1
        bundles = _bundle(coded, limit=min(_JOINED_LEVELS, int(np.sqrt(rows) / 2)))
        codes = np.empty((rows, len(bundles)), np.uint16)
        groups, start = [], 0
        for g, (block, columns) in enumerate(bundles):
            codes[:, g] = block.codes + np.uint16(start)
            levels = slice(start, start + len(block.contrast))
            groups.append(_Group(levels, columns, block.contrast))
            start = levels.stop
        dense = np.stack(numbers, axis=1, dtype=float) if numbers else np.empty((rows, 0))
        return cls(codes, tuple(groups), dense, np.array(dense_columns, int), width)

    @classmethod
    def stacked(cls, rows: int, part: Callable[[slice], Self]) -> Self:
        """From the design of each run of rows, whose makings then need not all be in memory."""
        first, *rest = by_block.split(rows, rows // _ROWS_FOR_JOINING)
        head = part(first)
        if not rest:
            return head
        codes = np.empty((rows, head.codes.shape[1]), np.uint16)
        dense = np.empty((rows, head.dense.shape[1]))

        def fill(run: slice) -> None:
            own = head if run == first else part(run)
            codes[run], dense[run] = own.codes, own.dense

        list(by_block.each(fill, [first, *rest]))
        return replace(head, codes=codes, dense=dense)

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def _size(self) -> int:
        return self.groups[-1].levels.stop

    def take(self, rows: Index | Mask | slice) -> Self:
        if isinstance(rows, slice):
            return replace(self, codes=self.codes[rows], dense=self.dense[rows])
        index = np.flatnonzero(rows) if rows.dtype == bool else rows
        return replace(self, codes=self.codes.take(index, 0), dense=self.dense.take(index, 0))

    def select(self, keep: Mask) -> Self:
        """The same rows with only some of the terms."""
        if keep.all():
            return self
        position = np.cumsum(keep) - 1
        groups = tuple(
            _Group(g.levels, position[g.columns[keep[g.columns]]], g.contrast[:, keep[g.columns]])
            for g in self.groups
        )
        kept = keep[self.dense_columns]
        dense = self.dense if kept.all() else self.dense.compress(kept, 1)
        return type(self)(
            self.codes, groups, dense, position[self.dense_columns[kept]], int(keep.sum())
        )

    def with_column(self, values: Vector | Index) -> Self:
        """This design with one more numeric term at the end."""
        return replace(
            self,
            dense=np.column_stack([self.dense, values]),
            dense_columns=np.append(self.dense_columns, self.width),
            width=self.width + 1,
        )

    def beside(self, other: Self) -> Self:
        """This design's terms and then another's, on the same rows."""
        moved = tuple(
            _Group(
                slice(g.levels.start + self._size, g.levels.stop + self._size),
                g.columns + self.width,
                g.contrast,
            )
            for g in other.groups
        )
        return type(self)(
            np.hstack([self.codes, other.codes + np.uint16(self._size)]),
            self.groups + moved,
            np.hstack([self.dense, other.dense]) if other.dense_columns.size else self.dense,
            np.concatenate([self.dense_columns, other.dense_columns + self.width]),
            self.width + other.width,
        )

    def without_last(self, other: Self) -> Self:
        """What `other` was put beside. It shares this design's memory, and serves only for that."""
        groups, numbers = len(self.groups) - len(other.groups), -other.dense.shape[1] or None
        return type(self)(
            self.codes[:, :groups],
            self.groups[:groups],
            self.dense[:, :numbers],
            self.dense_columns[:numbers],
            self.width - other.width,
        )

    def first_alike(self) -> Index:
        """For each row, the first that has the same terms."""
        terms = pl.DataFrame([*self.codes.T, *self.dense.T], orient="col")
        first = terms.with_row_index().select(pl.first("index").over(terms.columns))
        return first.to_series().to_numpy().astype(np.intp)

    def matvec(self, coef: Vector) -> Vector:
        """Xβ."""
        return by_block.filled(self._multiplier(coef), len(self))

    def rmatvec(self, values: Vector) -> Vector:
        """X′v."""
        sums = by_block.summed(lambda rows: self._sums(rows, values[rows]), self._blocks)
        return self._from_sums(sums)

    def through(
        self, coef: Vector, function: Callable[[slice, Vector], tuple[float, Vector]]
    ) -> tuple[float, Vector]:
        """Σf and X′u, where `function` gives f and u from some rows' Xβ. Neither is ever whole."""
        multiply = self._multiplier(coef)

        def part(rows: slice) -> tuple[float, Vector]:
            value, score = function(rows, multiply(rows))
            return value, self._sums(rows, score)

        value, sums = by_block.summed(part, self._blocks)
        return value, self._from_sums(sums)

    def gram(self, weight: Vector | Mask) -> Matrix:
        """X′WX."""
        table, mixed, inner = self._tabulate(self.codes[:0], self.dense, weight, self._size)
        table[np.diag_indices_from(table)] /= 2
        half = self._to_terms(self._to_terms(table).T)
        half[:, self.dense_columns] = self._to_terms(mixed)
        out = half + half.T
        out[np.ix_(self.dense_columns, self.dense_columns)] = inner
        return out

    def cross(self, other: Self, weight: Vector) -> Matrix:
        """X′WZ, with Z the other design."""
        table, mixed, inner = self._tabulate(other.codes, other.dense, weight, other._size)
        out = self._to_terms(other._to_terms(table.T).T)
        out[:, other.dense_columns] = self._to_terms(mixed)
        if self.dense_columns.size:
            no_codes = np.empty((len(self), 0), np.uint16)
            back = other._tabulate(no_codes, self.dense, weight, 0)[1]
            out[self.dense_columns] = other._to_terms(back).T
            out[np.ix_(self.dense_columns, other.dense_columns)] = inner
        return out

    def quadratic(self, matrix: Matrix) -> Vector:
        """x′Ax for every row x, with A symmetric."""
        by_level = self._to_levels(matrix)
        inner = matrix[np.ix_(self.dense_columns, self.dense_columns)]
        table = self._to_levels(by_level.T)
        mixed = np.ascontiguousarray(by_level[:, self.dense_columns])

        def part(rows: slice) -> Vector:
            dense = self.dense[rows]
            out = np.einsum("ij,ij->i", dense @ inner, dense)
            kernels.gather_pairs(self.codes[rows], dense, table, mixed, out)
            return out

        return by_block.filled(part, len(self))

    def clustered_outer(self, score: Vector, clusters: Index) -> Matrix:
        """Σ ss′ over clusters, numbered from zero, with s the cluster's sum of x × score."""
        order, starts = kernels.grouped(clusters)

        def part(run: slice) -> Matrix:
            own = starts[run.start : run.stop + 1]
            return kernels.cluster_outer(self.codes, self.dense, score, order, own, self._size)

        table = by_block.summed(part, by_block.split(len(starts) - 1, len(self._runs(self._size))))
        table[np.diag_indices_from(table)] /= 2
        for _ in range(2):
            reduced = self._to_terms(table[: self._size])
            reduced[self.dense_columns] = table[self._size :]
            table = reduced.T
        return table + table.T

    @property
    def _blocks(self) -> list[slice]:
        return by_block.blocks(len(self))

    def _runs(self, columns: int) -> list[slice]:
        """Each has enough rows to be worth the clearing and adding of a table of its own."""
        least = max(by_block.ROWS, self._size * columns // 8)
        return by_block.split(len(self), min(len(self) // least, _MOST_TABLES))

    def _multiplier(self, coef: Vector) -> Callable[[slice], Vector]:
        slopes, effects = coef[self.dense_columns], self._to_levels(coef)

        def multiply(rows: slice) -> Vector:
            dense = self.dense[rows]
            # BLAS is several times slower than a plain product on a single column.
            out = dense[:, 0] * slopes[0] if len(slopes) == 1 else dense @ slopes
            kernels.gather(self.codes[rows], effects, out)
            return out

        return multiply

    def _sums(self, rows: slice, values: Vector) -> Vector:
        """Some rows' values, totalled by level and then times each dense column."""
        by_level = kernels.level_sums(self.codes[rows], values, self._size)
        return np.concatenate([by_level, values @ self.dense[rows]])

    def _from_sums(self, sums: Vector) -> Vector:
        out = self._to_terms(sums[: self._size])
        out[self.dense_columns] = sums[self._size :]
        return out

    def _tabulate(
        self, codes: Index, dense: Matrix, weight: Vector | Mask, size: int
    ) -> tuple[Matrix, Matrix, Matrix]:
        """Weighted totals: by level × the `codes`, by level × `dense`, and our dense × that."""

        def part(run: slice) -> tuple[Matrix, Matrix, Matrix]:
            table, mixed = np.zeros((self._size, size)), np.zeros((self._size, dense.shape[1]))
            inner = np.zeros((self.dense.shape[1], dense.shape[1]))
            for start in range(run.start, run.stop, by_block.ROWS):
                rows = slice(start, min(start + by_block.ROWS, run.stop))
                own = np.require(weight[rows], float, ["C", "W"])
                kernels.cross_tabulate(
                    self.codes[rows], codes[rows], dense[rows], own, table, mixed
                )
                inner += (self.dense[rows].T * own) @ dense[rows]
            return table, mixed, inner

        return by_block.summed(part, self._runs(size))

    def _to_levels(self, by_term: Matrix) -> Matrix:
        return np.concatenate([g.operator @ by_term[g.columns] for g in self.groups])

    def _to_terms(self, by_level: Matrix) -> Matrix:
        out = np.zeros((self.width, *by_level.shape[1:]))
        for g in self.groups:
            out[g.columns] = g.operator.T @ by_level[g.levels]
        return out


def _bundle(blocks: list[tuple[Coded, Index]], limit: int) -> list[tuple[Coded, Index]]:
    """Join blocks, largest first, into as few codes as have at most `limit` levels each."""
    bundles: list[tuple[Coded, Index]] = []
    limit = min(limit, _JOINED_LEVELS**2 // max(len(block.contrast) for block, _ in blocks))
    for block, columns in sorted(blocks, key=lambda item: -len(item[0].contrast)):
        size = len(block.contrast)
        for b, (held, held_columns) in enumerate(bundles):
            if size == 1 or size * len(held.contrast) <= limit:
                contrast = np.hstack(
                    [
                        np.repeat(held.contrast, size, axis=0),
                        np.tile(block.contrast, (len(held.contrast), 1)),
                    ]
                )
                codes = held.codes * np.uint16(size) + block.codes.astype(np.uint16)
                bundles[b] = Coded(codes, contrast), np.concatenate([held_columns, columns])
                break
        else:
            bundles.append((Coded(block.codes.astype(np.uint16), block.contrast), columns))
    return bundles
