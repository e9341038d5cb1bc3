"""Positive definite systems with many terms, most of which are the levels of a few factors.

No row is in two levels of a factor, so the factor's block of X′WX is diagonal, and the matrix is
a block arrowhead. Eliminating that block leaves a small Schur complement in the other terms.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.design.kernels import compiled

WIDE = 200
"""Up to this many terms, a dense Cholesky takes less time than looking for a structure."""

_SHORTEST_BLOCK = 50  # a shorter one costs less among the dense terms than apart from them
# Of conjugate gradients: a residual near rounding error, which takes about twenty iterations
# unless one factor nearly repeats another.
_RESIDUAL, _MOST_ITERATIONS = 1e-11, 100


@dataclass(frozen=True)
class Arrowhead:
    """The factorisation of [[D, B′], [B, C]], with D diagonal.

    Attributes
    ----------
    shaft, head : ndarray of int
        The terms of D, and those of C.
    root : ndarray
        The square roots of D's diagonal.
    border : ndarray
        B over those roots.
    schur : ndarray
        The lower Cholesky factor of C − BD⁻¹B′.
    """

    shaft: Index
    head: Index
    root: Vector
    border: Matrix
    schur: Matrix

    @classmethod
    def of(cls, matrix: Matrix, shaft: Index, head: Index) -> Self:
        """Raises `LinAlgError` unless the matrix is positive definite on these terms."""
        diagonal, rows = np.diagonal(matrix)[shaft], matrix.take(head, 0)
        if not np.all(diagonal > 0):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        root = np.sqrt(diagonal)
        border = rows.take(shaft, 1) / root
        schur = np.linalg.cholesky(rows.take(head, 1) - border @ border.T)
        return cls(shaft, head, root, border, schur.astype(float, copy=False))

    def solve(self, target: Vector) -> Vector:
        """The solution on its own terms, and zero on any others."""
        solution, scaled = np.zeros(len(target)), target[self.shaft] / self.root
        reduced = target[self.head] - self.border @ scaled
        solution[self.head] = linalg.cho_solve((self.schur.T, False), reduced, check_finite=False)
        solution[self.shaft] = (scaled - solution[self.head] @ self.border) / self.root
        return solution

    def inverse(self) -> Matrix:
        """Of a matrix that has no other terms."""
        head = linalg.lapack.dpotri(self.schur.T)[0] if len(self.head) else self.schur
        head = head + np.triu(head, 1).T
        if not len(self.shaft):
            return np.ascontiguousarray(head.T)
        border = self.border / -self.root
        across = head @ border
        shaft = border.T @ across
        np.fill_diagonal(shaft, np.diagonal(shaft) + self.root**-2)
        order = np.argsort(np.concatenate([self.shaft, self.head]))
        return np.block([[shaft, across.T], [across, head]]).take(order, 0).take(order, 1)


@dataclass(frozen=True)
class Blocked:
    """A symmetric matrix, with the runs of terms on which it is diagonal, longest first."""

    matrix: Matrix
    blocks: tuple[slice, ...]

    @classmethod
    def of(cls, matrix: Matrix) -> Self:
        starts = _run_starts(np.ascontiguousarray(matrix))
        lengths = np.diff(starts)
        longest = np.argsort(-lengths, kind="stable")[: np.sum(lengths >= _SHORTEST_BLOCK)]
        return cls(matrix, tuple(slice(starts[k], starts[k + 1]) for k in longest))

    def factorised(self, terms: Mask | None = None) -> Arrowhead:
        """On some terms, or all, with the longest block eliminated."""
        terms = np.ones(len(self.matrix), bool) if terms is None else terms
        in_shaft = self._block == 0
        shaft, head = np.flatnonzero(terms & in_shaft), np.flatnonzero(terms & ~in_shaft)
        return Arrowhead.of(self.matrix, shaft, head)

    def matvec(self, values: Vector) -> Vector:
        """The product, without reading the zeros."""
        dense, rows = self._dense_rows
        out = np.diagonal(self.matrix) * values + values[dense] @ rows
        out[dense] = rows @ values
        for first, second in combinations(self.blocks, 2):
            tile = self.matrix[first, second]
            out[first] += tile @ values[second]
            out[second] += values[first] @ tile
        return out

    def solve(self, terms: Mask, target: Vector, start: Vector) -> Vector:
        """The solution on some terms, with zero on the rest.

        Further blocks would make the Schur complement large. They go to conjugate gradients,
        preconditioned by their diagonals and by the arrowhead of the others.
        """
        further = terms & (self._block > 0)
        if further.sum() > WIDE:
            arrowhead, shape = self.factorised(terms & ~further), self.matrix.shape
            jacobi = further / np.diagonal(self.matrix)
            solution, unfinished = cg(
                LinearOperator(shape, lambda x: terms * self.matvec(x), dtype=float),
                terms * target,
                terms * start,
                rtol=_RESIDUAL,
                maxiter=_MOST_ITERATIONS,
                M=LinearOperator(shape, lambda x: arrowhead.solve(x) + jacobi * x, dtype=float),
            )
            if not unfinished:
                return solution
        return self.factorised(terms).solve(target)

    @cached_property
    def _block(self) -> Index:
        """Each term's block, or −1."""
        block = np.full(len(self.matrix), -1)
        for k, run in enumerate(self.blocks):
            block[run] = k
        return block

    @cached_property
    def _dense_rows(self) -> tuple[Index, Matrix]:
        dense = np.flatnonzero(self._block < 0)
        return dense, self.matrix.take(dense, 0)


@compiled
def _run_starts(matrix: Matrix) -> Index:
    """Where each run of terms that are orthogonal to each other starts, and where the last ends."""
    starts, runs = np.zeros(len(matrix) + 1, np.intp), 0
    for j in range(len(matrix)):
        crossed = 0
        for entry in matrix[j, starts[runs] : j]:
            crossed += entry != 0
        if crossed:
            runs += 1
            starts[runs] = j
    starts[runs + 1] = len(matrix)
    return starts[: runs + 2]
