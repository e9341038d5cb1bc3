"""A model matrix X that is never formed.

A factor is a column of integer codes and a small contrast matrix with a row for each level, so
Xβ, X′v and X′WX come from level sums and cross-tabulations whatever the coding. Small factors
share one code, which shortens every pass over the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl
from scipy import sparse

from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.design import kernels

# Two joined codes of this size have a cross-tabulation that still fits a core's cache.
_JOINED_LEVELS = 300
# A sparse product takes some ten times as long for each entry, and has a cost for each call.
_SPARSE_SHARE, _SPARSE_SIZE = 0.1, 30_000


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
        dense = np.column_stack(numbers).astype(float) if numbers else np.empty((rows, 0))
        return cls(codes, tuple(groups), dense, np.array(dense_columns, int), width)

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def _size(self) -> int:
        return self.groups[-1].levels.stop

    def take(self, rows: Index | Mask) -> Self:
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
        dense = np.ascontiguousarray(self.dense[:, kept])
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
            np.hstack([self.dense, other.dense]),
            np.concatenate([self.dense_columns, other.dense_columns + self.width]),
            self.width + other.width,
        )

    def first_alike(self) -> Index:
        """For each row, the first that has the same terms."""
        terms = pl.DataFrame([*self.codes.T, *self.dense.T], orient="col")
        first = terms.with_row_index().select(pl.first("index").over(terms.columns))
        return first.to_series().to_numpy().astype(np.intp)

    def matvec(self, coef: Vector) -> Vector:
        """Xβ."""
        slopes = coef[self.dense_columns]
        # BLAS is several times slower than a plain product on a single column.
        out = self.dense[:, 0] * slopes[0] if len(slopes) == 1 else self.dense @ slopes
        kernels.gather(self.codes, self._to_levels(coef), out)
        return out

    def rmatvec(self, values: Vector) -> Vector:
        """X′v."""
        out = self._to_terms(kernels.level_sums(self.codes, values, self._size))
        out[self.dense_columns] = values @ self.dense
        return out

    def gram(self, weight: Vector) -> Matrix:
        """X′WX."""
        table, mixed = kernels.cross_tabulate(self.codes, self.dense, weight, self._size)
        table[np.diag_indices_from(table)] /= 2
        half = self._to_terms(self._to_terms(table).T)
        half[:, self.dense_columns] = self._to_terms(mixed)
        out = half + half.T
        out[np.ix_(self.dense_columns, self.dense_columns)] = (self.dense.T * weight) @ self.dense
        return out

    def cross(self, other: Self, weight: Vector) -> Matrix:
        """X′WZ, with Z the other design."""
        return self.beside(other).gram(weight)[: self.width, self.width :]

    def quadratic(self, matrix: Matrix) -> Vector:
        """x′Ax for every row x, with A symmetric."""
        by_level = self._to_levels(matrix)
        inner = matrix[np.ix_(self.dense_columns, self.dense_columns)]
        out = np.einsum("ij,ij->i", self.dense @ inner, self.dense)
        mixed = np.ascontiguousarray(by_level[:, self.dense_columns])
        kernels.gather_pairs(self.codes, self.dense, self._to_levels(by_level.T), mixed, out)
        return out

    def clustered_outer(self, score: Vector, clusters: Index) -> Matrix:
        """Σ ss′ over clusters, with s the cluster's sum of x × score."""
        order = np.argsort(clusters, kind="stable")
        starts = np.flatnonzero(np.diff(clusters[order], prepend=-1, append=-1))
        table = kernels.cluster_outer(self.codes, self.dense, score, order, starts, self._size)
        for _ in range(2):
            reduced = self._to_terms(table[: self._size])
            reduced[self.dense_columns] = table[self._size :]
            table = reduced.T
        return table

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
