"""A user's columns as a searched tariff takes them: in fine steps, in groups, or by credibility."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import polars as pl
from scipy import spatial

from insurance_assets.errors import BookError, DataError, suggestion
from insurance_assets.stats.arrays import Index, Matrix, Vector, sum_by
from insurance_assets.stats.credibility.field import NEIGHBOURS, Credibility
from insurance_assets.stats.design import frames
from insurance_assets.stats.design.bands import Spread, band_labels, band_of, fine_edges

Place = str | Sequence[str] | None
"""What a credibility level leans on: its parent's column, two coordinates', or nothing."""


def named_levels(setting: str, name: str, given: Iterable[Any], levels: Sequence[str]) -> list[str]:
    """The levels that a setting names, as the column spells them."""
    spelt = pl.Series([str(value) for value in given], dtype=pl.String)
    found = frames.labels_among(spelt, tuple(levels)).to_list()
    for label in found:
        if label not in levels:
            raise BookError(
                f"{setting} names {label!r}, which is not a level of {name!r}."
                + suggestion(label, levels)
            )
    return found


@dataclass(frozen=True)
class Steps:
    """A number's fine bands. The outer ones are open, so any new value has one."""

    edges: Vector
    labels: Sequence[str]

    @classmethod
    def learn(cls, column: pl.Series, weight: Vector) -> Self:
        spread = Spread.of(frames.numbers_of(column), weight)
        edges = fine_edges(spread)
        return cls(edges, band_labels(spread, edges) or ["all"])

    def __call__(self, column: pl.Series) -> pl.Series:
        values = frames.numbers_of(column)
        bands = pl.Series(np.where(np.isnan(values), np.nan, band_of(values, self.edges)))
        labels = pl.Series(column.name, self.labels, pl.Enum(self.labels))
        return labels.gather(bands.fill_nan(None).cast(pl.UInt32))


@dataclass(frozen=True)
class Groups:
    """Each level's name once some are rated as one, in the levels' order."""

    names: Mapping[str, str]

    @classmethod
    def learn(cls, column: pl.Series, groups: Mapping[str, Collection], *, ordered: bool) -> Self:
        levels = frames.levels_of(column)
        grouped: dict[str, str] = {}
        for group, members in groups.items():
            for level in named_levels("level_groups", column.name, members, levels):
                if grouped.setdefault(level, group) != group:
                    raise BookError(f"level_groups names {level!r} of {column.name!r} twice.")
        names = {level: grouped.get(level, level) for level in levels}
        for group in groups if ordered else ():
            if np.any(np.diff(np.flatnonzero([n == group for n in names.values()])) > 1):
                raise BookError(
                    f"The group {group!r} of {column.name!r} must be of levels that are next to "
                    "each other."
                )
        return cls(names)

    def __call__(self, column: pl.Series) -> pl.Series:
        names = list(self.names.values())
        labels = pl.Series(column.name, names, pl.Enum(list(dict.fromkeys(names))))
        return labels.gather(frames.codes_of(column, tuple(self.names)))


@dataclass(frozen=True)
class Territory:
    """A credibility factor's levels, with their parents or sites. It holds no rows."""

    name: str
    place: Place
    levels: tuple[str, ...]
    parents: tuple[str, ...] = ()
    sites: Matrix | None = None

    @classmethod
    def learn(cls, frame: pl.DataFrame, name: str, place: Place) -> tuple[Self, Credibility]:
        levels = frames.levels_of(frame[name])
        codes = frames.codes_of(frame[name], levels).astype(np.intp)
        if place is None:
            return cls(name, place, levels), Credibility(codes, len(levels))
        if isinstance(place, str):
            parents, own = frames.levels_of(frame[place]), np.zeros(len(levels), np.intp)
            own[codes] = by_row = frames.codes_of(frame[place], parents)
            if (split := own[codes] != by_row).any():
                level = levels[codes[split.argmax()]]
                raise DataError(f"The level {level!r} of {name!r} is in more than one {place!r}.")
            return cls(name, place, levels, parents), Credibility(codes, len(levels), own)
        points = _points(frame, place)
        known = ~np.isnan(points).any(axis=1)
        counts = sum_by(codes, known.astype(float))
        totals = [sum_by(codes, np.where(known, axis, 0)) for axis in points.T]
        sites = np.transpose(totals / np.where(counts > 0, counts, np.nan))
        return cls(name, place, levels, (), sites), Credibility(codes, len(levels), sites=sites)

    def effects(self, frame: pl.DataFrame, fitted: Vector) -> Vector:
        """Each row's. A new level has its parent's, or its neighbours', or else none."""
        codes = _codes(frame[self.name], self.levels)
        new, effects = codes < 0, fitted[codes]
        effects[new] = 0
        if isinstance(self.place, str):
            parents = _codes(frame[self.place].filter(new), self.parents)
            effects[new] = np.where(parents < 0, 0, fitted[len(self.levels) + parents])
        elif self.place and self.sites is not None:
            points, placed = _points(frame, self.place), ~np.isnan(self.sites).any(axis=1)
            new &= ~np.isnan(points).any(axis=1)
            if new.any() and placed.any():
                ranks = range(1, min(NEIGHBOURS, placed.sum()) + 1)
                nearest = spatial.KDTree(self.sites[placed]).query(points[new], ranks)[1]
                effects[new] = fitted[placed][nearest].mean(axis=1)
        return effects


def companions(place: Place) -> list[str]:
    return [place] if isinstance(place, str) else list(place or ())


def _points(frame: pl.DataFrame, names: Sequence[str]) -> Matrix:
    return np.column_stack([frames.numbers_of(frame[name]) for name in names])


def _codes(column: pl.Series, levels: tuple[str, ...]) -> Index:
    """−1 for a value that is none of the levels."""
    coded = frames.labels_among(column, levels).cast(pl.Enum(levels), strict=False)
    return coded.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
