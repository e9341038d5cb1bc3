"""A design with corners beside its main effects, and a Hessian that grows with it.

The search adds a few corners at a time. Building the design and X′WX afresh for each would take
nine tenths of its time, so neither is: corners are looked up by their factors' own codes, and the
Hessian gains a column for each at the weights that it already has.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from insurance_assets.stats.arrays import Index, Mask, Matrix, Vector
from insurance_assets.stats.design.matrix import Design
from insurance_assets.stats.design.terms import Columns
from insurance_assets.stats.penalised.corners import Corner, Grid, Pair, add_cells, cell_sums

Corners = tuple[tuple[Pair, Corner], ...]

# The root mean square move in η past which a Hessian is replaced. Until then each Newton step
# still cuts the gain on offer about fiftyfold.
_STALE = 0.15


def by_pair(corners: Corners) -> dict[Pair, list[int]]:
    """The places of each pair's corners."""
    places: dict[Pair, list[int]] = {}
    for place, (pair, _) in enumerate(corners):
        places.setdefault(pair, []).append(place)
    return places


@dataclass(frozen=True)
class Crossed:
    """The main terms, and then a term for each corner. `codes` has the crossed factors'."""

    main: Design
    grids: Mapping[Pair, Grid]
    codes: Columns
    corners: Corners = ()

    @property
    def width(self) -> int:
        return self.main.width + len(self.corners)

    @cached_property
    def _tables(self) -> list[tuple[Pair, Index, Matrix, Matrix]]:
        """Each pair, its corners' columns, and their sides as corners × levels."""
        return [
            (
                pair,
                self.main.width + np.array(places),
                *self.grids[pair].sides([self.corners[k][1] for k in places]),
            )
            for pair, places in by_pair(self.corners).items()
        ]

    def cells(self, pair: Pair) -> tuple[Index, Index]:
        return self.codes[pair[0]], self.codes[pair[1]]

    def matvec(self, coef: Vector) -> Vector:
        """Xβ."""
        eta = self.main.matvec(coef[: self.main.width])
        for pair, columns, first, second in self._tables:
            add_cells(*self.cells(pair), (first.T * coef[columns]) @ second, eta)
        return eta

    def rmatvec(self, values: Vector) -> Vector:
        """X′v."""
        return self._sums(self.main, self.codes, values)

    def column(self, place: int, weight: Vector) -> Vector:
        """One corner's column of X′WX, from its own rows alone."""
        pair, corner = self.corners[place]
        rows = self.grids[pair].rows_in(corner, self.cells(pair))
        crossed = {name for pair, *_ in self._tables for name in pair}
        codes = {name: self.codes[name].take(rows) for name in crossed}
        return self._sums(self.main.take(rows), codes, weight.take(rows))

    def gram(self, weight: Vector) -> Matrix:
        """X′WX."""
        if not self.corners:
            return self.main.gram(weight)
        places = by_pair(self.corners)
        blocks = [
            self.grids[pair].block([self.corners[k][1] for k in own], self.cells(pair))
            for pair, own in places.items()
        ]
        tables = Design.of(len(weight), blocks)
        gram = self.main.beside(tables.select(np.arange(tables.width) > 0)).gram(weight)
        order = np.argsort(np.concatenate([range(-self.main.width, 0), *places.values()]))
        return gram[np.ix_(order, order)]

    def _sums(self, main: Design, codes: Columns, values: Vector) -> Vector:
        sums = np.empty(self.width)
        sums[: main.width] = main.rmatvec(values)
        for (a, b), columns, first, second in self._tables:
            cells = cell_sums(codes[a], codes[b], values, first.shape[1], second.shape[1])
            sums[columns] = np.einsum("ij,ij->i", first @ cells, second)
        return sums


@dataclass(frozen=True)
class Curvature:
    """X′WX, with the weights that the rows had at `eta`.

    All of its columns have the same weights, however old, which keeps it positive definite.
    """

    eta: Vector
    weight: Vector
    gram: Matrix

    def is_stale(self, eta: Vector) -> bool:
        return bool(self.weight @ (eta - self.eta) ** 2 > _STALE**2 * self.weight.sum())

    def select(self, keep: Mask) -> Self:
        return self if keep.all() else replace(self, gram=self.gram[np.ix_(keep, keep)])

    def extended(self, design: Crossed) -> Self:
        """For the same terms and then some more corners."""
        known = len(self.gram)
        gram = np.pad(self.gram, (0, design.width - known))
        for k in range(known, design.width):
            gram[k] = gram[:, k] = design.column(k - design.main.width, self.weight)
        return replace(self, gram=gram)
