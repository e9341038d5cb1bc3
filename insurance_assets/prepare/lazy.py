"""A table with a row for every quote, which may be too large to hold whole."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl


@dataclass(frozen=True)
class LazyTable:
    """A column is read each time that it is asked for, so a caller holds only what it keeps.

    Attributes
    ----------
    source
        A stored table's scan, or a frame.
    kept
        Marks the source's rows that are in this table, unless all are.
    added
        Columns that join the source's, or replace them.
    """

    source: pl.DataFrame | pl.LazyFrame
    kept: pl.Series | None = None
    added: Mapping[str, pl.Series] = field(default_factory=dict)

    @cached_property
    def schema(self) -> dict[str, pl.DataType]:
        return {**self.source.collect_schema(), **{n: c.dtype for n, c in self.added.items()}}

    @property
    def columns(self) -> list[str]:
        return list(self.schema)

    @cached_property
    def height(self) -> int:
        if self.kept is not None:
            return int(self.kept.sum())
        return self.source.lazy().select(pl.len()).collect().item()

    def __getitem__(self, name: str) -> pl.Series:
        if name in self.added:
            return self.added[name]
        if isinstance(self.source, pl.DataFrame):
            column = self.source[name]
        else:  # by position, since a name such as ^a$ would be read as a pattern
            column = self.source.select(pl.nth(self.columns.index(name))).collect().to_series()
        return (column if self.kept is None else column.filter(self.kept)).rechunk()

    def select(self, *names: str) -> pl.DataFrame:
        """These columns, in memory."""
        return pl.DataFrame([self[name] for name in dict.fromkeys(names)])

    def named(self, *prefixes: str) -> list[str]:
        """The columns whose names start with any of these."""
        return [name for name in self.columns if name.startswith(prefixes)]

    def take(self, positions: np.ndarray) -> pl.DataFrame:
        """These rows, in memory. To take none reads nothing."""
        if not len(positions):
            return pl.DataFrame(schema=self.schema)
        return pl.DataFrame([self[name][positions] for name in self.columns])

    def filter(self, mask: np.ndarray | pl.Series) -> Self:
        """The rows where the mask is true."""
        mask = pl.Series(mask).fill_null(False)
        if mask.all():
            return self
        kept = mask
        if self.kept is not None:
            within = self.kept.to_numpy(writable=True)
            within[within.copy()] = mask.to_numpy()
            kept = pl.Series(within)
        return replace(self, kept=kept, added={n: c.filter(mask) for n, c in self.added.items()})

    def with_columns(self, columns: Iterable[pl.Series]) -> Self:
        return replace(self, added={**self.added, **{column.name: column for column in columns}})
