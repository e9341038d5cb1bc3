"""Coding rows by a run's levels. Fitting and scoring share this, so they cannot disagree."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from insurance_assets.ingest.parsing.words import FLAGS, MISSING, distinct, key
from insurance_assets.prepare.lazy import LazyTable
from insurance_assets.stats.blocks import filled
from insurance_assets.stats.design.bands import band_of

OTHER = "(other)"


@dataclass(frozen=True)
class Coding:
    """The table of `factor_levels`, with its details `bins` and `members`."""

    levels: pl.DataFrame
    bins: pl.DataFrame
    members: pl.DataFrame


def encode(
    frame: pl.DataFrame | LazyTable, coding: Coding, *, with_bins: bool = True
) -> pl.DataFrame:
    """The `factor.`, `bin.` and `value.` columns for each factor that the frame has.

    With the bins comes `fine.` for a factor with groups: its levels before they were grouped.

    A value that the levels do not cover is null in `factor.`. So is a missing value, if the
    factor has no level for it.
    """
    columns = []
    for name in coding.levels["factor"].unique(maintain_order=True):
        if name not in frame.columns:
            continue
        levels, bins, members = (
            table.filter(pl.col("factor") == name)
            for table in (coding.levels, coding.bins, coding.members)
        )
        if bins.is_empty():
            known = dict(zip(members["value"], members["level"], strict=True))
            coded = encode_labels(frame[name], levels["level"].to_list(), known)
            columns.append(coded.alias(f"factor.{name}"))
            if with_bins and (grouped := members.filter(reason="group")["value"].to_list()):
                apart = {key(level): level for level in [*grouped, *levels["level"]]}
                others = {value: level for value, level in known.items() if key(value) not in apart}
                coded = encode_labels(frame[name], list(apart.values()), others)
                columns.append(coded.alias(f"fine.{name}"))
            continue
        numbers = frame[name].cast(pl.Float64).to_numpy()
        columns.append(_encode_numbers(numbers, levels).alias(f"factor.{name}"))
        if with_bins:
            columns.append(_encode_numbers(numbers, bins).alias(f"bin.{name}"))
        if levels["kind"][0] == "linear":
            columns.append(_linear_value(numbers, levels).alias(f"value.{name}"))
    return pl.DataFrame(columns)


def encode_labels(column: pl.Series, levels: Sequence[str], members: dict[str, str]) -> pl.Series:
    """An Enum of the levels. `members` maps pooled values and other spellings to their level."""
    place = {level: position for position, level in enumerate(levels)}
    by_key = {key(level): place[level] for level in levels if level != MISSING}
    by_key |= {key(value): place[level] for value, level in members.items()}
    if is_yes_or_no(by_key):
        answers = {FLAGS[word]: position for word, position in by_key.items()}
        by_key = {word: answers[answer] for word, answer in FLAGS.items()} | by_key
    values, codes = distinct(column)
    positions = [*(by_key.get(key(value)) for value in values), place.get(MISSING)]
    targets = pl.Series(levels, dtype=pl.Enum(levels)).gather(pl.Series(positions, dtype=pl.UInt32))
    return targets.gather(codes.cast(pl.UInt32).fill_null(len(values)))


def is_yes_or_no(keys: Iterable[str]) -> bool:
    """Whether these are all spellings of yes and no, and not codes that happen to look so."""
    found = set(keys)
    pairs = [{"y", "n"}, {"yes", "no"}, {"true", "false"}]
    if not found <= FLAGS.keys():
        return False
    return found == {"0", "1"} or (not found & {"t", "f", "j"} and any(p <= found for p in pairs))


def edges_of(levels: pl.DataFrame) -> np.ndarray:
    return levels["lower_edge"].drop_nulls().to_numpy()


def _encode_numbers(numbers: np.ndarray, levels: pl.DataFrame) -> pl.Series:
    names = levels["level"].to_list()
    bands = [name for name in names if name != MISSING] or [None]
    targets = pl.Series([*bands, MISSING if MISSING in names else None], dtype=pl.Enum(names))
    edges = edges_of(levels)

    def part(rows: slice) -> np.ndarray:
        return np.where(np.isnan(numbers[rows]), len(bands), band_of(numbers[rows], edges))

    return targets.gather(filled(part, len(numbers), np.uint32))


def _linear_value(numbers: np.ndarray, levels: pl.DataFrame) -> pl.Series:
    centre, unit, transform = levels.select("centre", "unit", "transform").row(0)
    shifted = np.log(numbers) - np.log(centre) if transform == "log" else numbers - centre
    return pl.Series(shifted / unit, nan_to_null=True)
