"""Log relativities as the rows of a tariff, with neighbouring cells merged where they are equal."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Self

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.modelling.by_level import ratio
from insurance_assets.pipeline import columns as col
from insurance_assets.stats.arrays import Index, Matrix, Vector, sum_by
from insurance_assets.stats.design.bands import range_labels
from insurance_assets.stats.design.terms import MISSING, paired

SOURCES = ("fitted", "found", "monotone", "fixed", "override", "groups", "credibility")
SCHEMA = pa.DataFrameSchema(
    {
        "table": col.text("The rating factor, or a pair of them."),
        "level": col.text("The level, band or cell; for a slope, the step that it is for."),
        "kind": col.text("A level, a slope, or a pair's cell.", "level", "slope", "cell"),
        "relativity": col.amount("What the price is multiplied by."),
        "fitted": col.amount("The relativity before any override."),
        "source": col.text("Where the relativity comes from.", *SOURCES),
        "exposure": col.amount("Years, outside the hold-out."),
    }
)
AXES = pa.DataFrameSchema(
    {
        "table": col.text("A table whose bands are not those of `factor_levels`."),
        "factor": col.text("The factor along this axis."),
        "band": col.text("The band's label."),
        "lower_edge": col.number("The least number in the band.", nullable=True),
        "level": col.text("For a factor of labels, a level in the band.", nullable=True),
    }
)
_REST = "(the rest)"
_DECIMALS = 10  # of a log relativity: closer cells differ by rounding alone
_NAMED = 3  # levels in a band's label, past which it is too long to read


@dataclass(frozen=True)
class Axis:
    """A factor's levels, merged into bands. `places` has each level's band."""

    levels: pl.DataFrame
    places: Index
    labels: Sequence[str]

    @classmethod
    def merging(cls, levels: pl.DataFrame, values: Matrix) -> Self:
        """Levels with equal rows of `values`; if they are ordered, only neighbours.

        `levels` has a factor's rows of `factor_levels`, or of its bins.
        """
        names, values = levels["level"].to_list(), values.round(_DECIMALS) + 0.0
        if levels["kind"][0] != "ordered":
            keys = [row.tobytes() for row in values]
            order = {key: place for place, key in enumerate(dict.fromkeys(keys))}
            places = np.array([order[key] for key in keys])
            return cls(levels, places, _group_labels(_members(names, places)))
        starts = np.append(True, np.diff(values, axis=0).any(axis=1)) | (np.array(names) == MISSING)
        places, edges = np.cumsum(starts) - 1, levels["lower_edge"].to_numpy()
        if np.isnan(edges).all():
            spans = [dict.fromkeys((own[0], own[-1])) for own in _members(names, places)]
            return cls(levels, places, [" to ".join(ends) for ends in spans])
        # Only bands of numbers that need not be whole are named "a to <b".
        whole = not (np.any(edges % 1 > 0) or any(" to <" in name or "." in name for name in names))
        labels = range_labels(edges[starts & ~np.isnan(edges)], whole=whole)
        return cls(levels, places, labels + [MISSING] * (MISSING in names))

    @property
    def firsts(self) -> Index:
        """A level of each band."""
        return np.unique(self.places, return_index=True)[1]

    def described(self, table: str, *, numeric: bool) -> pl.DataFrame:
        """Rows of AXES."""
        order = self.firsts if numeric else np.argsort(self.places, kind="stable")
        return self.levels[order].select(
            pl.lit(table).alias("table"),
            "factor",
            pl.Series("band", self.labels).gather(self.places[order]),
            "lower_edge",
            pl.lit(None, pl.String).alias("level") if numeric else "level",
        )


def _members(names: Sequence[str], places: Index) -> list[list[str]]:
    return [list(compress(names, places == band)) for band in range(places.max() + 1)]


def _group_labels(groups: Sequence[Sequence[str]]) -> list[str]:
    largest = max(groups, key=len)
    return [
        _REST
        if own is largest and len(own) > _NAMED
        else ", ".join(own[:_NAMED]) + f" and {len(own) - _NAMED} more" * (len(own) > _NAMED)
        for own in groups
    ]


def one_way(
    table: str,
    labels: Sequence[str],
    effects: Vector,
    exposure: Vector,
    source: str,
    kind: str = "level",
) -> pl.DataFrame:
    """Rows of SCHEMA, from log relativities that nothing overrides."""
    rows = pl.DataFrame({"level": labels, "relativity": ratio(effects), "exposure": exposure})
    named = {"table": table, "kind": kind, "source": source}
    rows = rows.with_columns(fitted="relativity", **{k: pl.lit(v) for k, v in named.items()})
    return rows.select(list(SCHEMA.columns))


def two_way(
    name: str,
    first: Axis,
    second: Axis,
    table: Matrix,
    codes: tuple[Index, Index],
    exposure: Vector,
) -> pl.DataFrame:
    """A found table's cells, row by row. `codes` and `exposure` are the buyers'."""
    labels = [paired(a, b) for a in first.labels for b in second.labels]
    places = first.places[codes[0]] * len(second.labels) + second.places[codes[1]]
    effects = table[np.ix_(first.firsts, second.firsts)].ravel()
    return one_way(name, labels, effects, sum_by(places, exposure, len(labels)), "found", "cell")
