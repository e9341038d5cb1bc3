"""Totals in the cells of every pair of factors, from one pass over the rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Generic, Self, TypeVar

import numpy as np

from insurance_assets.stats.arrays import Index
from insurance_assets.stats.design.matrix import Coded, Design

Name = TypeVar("Name")


@dataclass(frozen=True)
class Crosstab(Generic[Name]):
    """With a column of X for each level, X′WX holds the total weight of every pair of levels.

    `spans` has each factor's rows, and columns, in `design.gram(weight)`.
    """

    design: Design
    spans: Mapping[Name, slice]

    @classmethod
    def of(cls, rows: int, factors: Mapping[Name, tuple[Index, int]]) -> Self:
        """From each factor's codes, and its number of levels."""

        def part(run: slice) -> Design:
            coded = [Coded(codes[run], np.eye(size)) for codes, size in factors.values()]
            return Design.of(run.stop - run.start, coded)

        edges = np.cumsum([1, *(size for _, size in factors.values())])
        spans = {name: slice(*ends) for name, ends in zip(factors, pairwise(edges), strict=True)}
        return cls(Design.stacked(rows, part), spans)
