"""The levels that a book names: a factor's base, and those whose relativities it imposes."""

from itertools import pairwise

import numpy as np
import polars as pl

from insurance_assets.book import Factor
from insurance_assets.errors import BookError, DataError, suggestion
from insurance_assets.ingest.parsing.words import key
from insurance_assets.prepare.levels import MISSING, OTHER, edges_of
from insurance_assets.stats.design.bands import band_of


def choose_base(
    factor: Factor,
    levels: pl.DataFrame,
    members: pl.DataFrame,
    *,
    weight: np.ndarray,
    usable: np.ndarray,
    lacking: str,
    earlier: str | None,
) -> int:
    """The book's choice, else the reference run's, else the level with most weight.

    Every relativity is a ratio to the base, so it must be `usable`: it has claims to fit on.
    Left to itself, it is not a level that the book overrides.
    """
    names = levels["level"].to_list()
    if factor.kind == "linear":
        return int(band_of(levels["centre"].to_numpy()[:1], edges_of(levels))[0])
    if factor.base is not None:
        base = _named(factor, "base", factor.base, levels, members)
        if not usable[base]:
            raise DataError(
                f"The base of {levels['factor'][0]!r}, {names[base]!r}, has no {lacking} outside "
                "the hold-out, so nothing can be measured against it. Choose another base, or "
                "remove the key."
            )
        return base
    if earlier in names and usable[names.index(earlier)]:
        return names.index(earlier)
    moved = {place for place, value in _overrides(factor, levels, members).items() if value != 1}

    def merit(i: int) -> tuple[bool, bool, bool, float]:
        return usable[i], i not in moved, names[i] not in (MISSING, OTHER), round(weight[i], 6)

    return max(range(len(names)), key=merit)


def imposed_levels(
    factor: Factor, levels: pl.DataFrame, members: pl.DataFrame, base: int
) -> dict[str, float]:
    """The overrides by level, once all that is imposed is known to be possible."""
    name, names = levels["factor"][0], levels["level"].to_list()
    overrides = _overrides(factor, levels, members)
    if overrides.get(base, 1) != 1:
        raise BookError(
            f"The override of {name!r} gives its base, {names[base]!r}, {overrides[base]:g}, but "
            "an override is relative to the base. Choose another base, or use fixed."
        )
    fixed = {key(level): value for level, value in (factor.fixed or {}).items()}
    imposed = {i: fixed[key(n)] for i, n in enumerate(names) if key(n) in fixed}
    imposed = imposed or {base: 1.0} | overrides
    ranked = sorted((i, value) for i, value in imposed.items() if names[i] != MISSING)
    for (i, low), (k, high) in pairwise(ranked):
        if (high - low) * factor.direction < 0:
            raise BookError(
                f"{name!r} is monotone {factor.monotone}, but "
                f"{'fixed' if fixed else 'override'} has it go from {low:g} at {names[i]!r} to "
                f"{high:g} at {names[k]!r}. Change one or the other."
            )
    return {names[place]: value for place, value in overrides.items()}


def _overrides(factor: Factor, levels: pl.DataFrame, members: pl.DataFrame) -> dict[int, float]:
    found: dict[int, float] = {}
    ungrouped = members.filter(pl.col("reason") == "spelling")
    for level, value in (factor.override or {}).items():
        place = _named(factor, "override", level, levels, ungrouped)
        if found.setdefault(place, value) != value:
            raise BookError(
                f"The override of {levels['factor'][0]!r} gives {levels['level'][place]!r} two "
                "relativities. Remove one, or give edges that part them."
            )
    return found


def _named(
    factor: Factor, setting: str, given: str, levels: pl.DataFrame, members: pl.DataFrame
) -> int:
    """The level called `given`, or for a number the band that holds it."""
    names = levels["level"].to_list()
    known = dict(zip(members["value"], members["level"], strict=True)) | {n: n for n in names}
    by_key = {key(value).replace("–", "-"): level for value, level in known.items()}
    if level := by_key.get(key(given).replace("–", "-")):
        return names.index(level)
    number = pl.Series([given]).cast(pl.Float64, strict=False)
    if factor.is_numeric and number.is_finite().fill_null(False)[0]:
        return int(band_of(number.to_numpy(), edges_of(levels))[0])
    raise BookError(
        f"The {setting} of {levels['factor'][0]!r}, {given!r}, is not one of its levels."
        f"{suggestion(given, names)} Correct {setting} in the book."
    )
