"""What a credibility factor's levels are shrunk towards: each one's parent, or its site."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from insurance_assets.errors import DataError
from insurance_assets.prepare.labels import find_labels
from insurance_assets.prepare.levels import MISSING, Coding, encode, encode_labels


def parents_of(
    quotes: pl.DataFrame, name: str, companions: Sequence[str], coding: Coding
) -> tuple[pl.DataFrame, list[str]]:
    """Each level with the parent that most of its quotes have, and notes on any doubt."""
    (within,) = companions
    labels = find_labels(quotes[within], np.ones(quotes.height), pool=False)
    parent = encode_labels(quotes[within], labels.levels, labels.members).cast(pl.String)
    pairs = _levels(quotes, name, coding).with_columns(parent=parent)
    counts = (
        pairs.filter(pl.col("parent") != MISSING, pl.col("level") != MISSING)
        .group_by(pl.all())
        .len()
    )
    usual = counts.sort("len", "parent", descending=[True, False]).unique("level", keep="first")
    table = _for_each_level(coding, usual.drop("len"), name, companions)
    notes = _unplaced(table, name, f"no {within}")
    if torn := counts.filter(pl.col("level").is_duplicated())["level"].n_unique():
        notes.append(
            f"{name}: {torn:,} levels are in more than one {within}; each takes its commonest."
        )
    return table, notes


def sites_of(
    quotes: pl.DataFrame, name: str, companions: Sequence[str], coding: Coding
) -> tuple[pl.DataFrame, list[str]]:
    """Each level with its quotes' median coordinates, and a note on those that have none."""
    x, y = (quotes[column].cast(pl.Float64) for column in companions)
    placed = _levels(quotes, name, coding).with_columns(x=x, y=y).drop_nulls()
    medians = placed.filter(pl.col("level") != MISSING).group_by("level").median()
    table = _for_each_level(coding, medians, name, companions)
    return table, _unplaced(table, name, "no coordinates")


def _levels(quotes: pl.DataFrame, name: str, coding: Coding) -> pl.DataFrame:
    coded = encode(quotes.select(name), coding, with_bins=False)
    return coded.select(level=pl.col(f"factor.{name}").cast(pl.String))


def _for_each_level(
    coding: Coding, found: pl.DataFrame, name: str, companions: Sequence[str]
) -> pl.DataFrame:
    if found.is_empty():
        raise DataError(
            f"No quote has a value for {' and '.join(map(repr, companions))}, which {name!r} "
            "rests on. Fill the column, or remove the key."
        )
    return coding.levels.select("level").join(found, "level", "left", maintain_order="left")


def _unplaced(table: pl.DataFrame, name: str, lack: str) -> list[str]:
    count = table.filter(pl.col("level") != MISSING)[:, 1].null_count()
    return [f"{name}: {count:,} levels have {lack}, so are shrunk towards the mean."] * bool(count)
