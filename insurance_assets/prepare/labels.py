"""The levels of a text column: spellings merged, and rare values pooled if there are too many."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from insurance_assets.errors import BookError, DataError
from insurance_assets.ingest.files import natural_order
from insurance_assets.ingest.parsing.words import FLAGS, distinct, key, label
from insurance_assets.prepare.levels import MISSING, OTHER, is_yes_or_no
from insurance_assets.stats.arrays import sum_by

MAX_LEVELS = 1000  # each is a term, and the estimators hold matrices of terms × terms
MAX_CREDIBILITY_LEVELS = 50_000  # these are sparse, but each is still a row of the tariff


@dataclass(frozen=True)
class Labels:
    """Levels in order, and the level of each value that is not simply its own."""

    levels: list[str]
    spellings: dict[str, str]
    pooled: list[str]
    grouped: dict[str, str] = field(default_factory=dict)

    @property
    def members(self) -> dict[str, str]:
        return self.spellings | dict.fromkeys(self.pooled, OTHER) | self.grouped


def find_labels(
    column: pl.Series,
    weights: np.ndarray | None = None,
    order: Sequence[str] | None = None,
    familiar: Collection[str] = (),
    *,
    merge: Mapping[str, Sequence[str]] | None = None,
    pool: bool = True,
) -> Labels:
    """Name each level as the book does, else as the last run did, else by its usual spelling.

    `merge` has the book's groups. Unless rare levels are to `pool`, all are kept.
    """
    values, coded = distinct(column)
    codes = coded.cast(pl.UInt32).fill_null(len(values)).to_numpy()
    rows = sum_by(codes, None, len(values) + 1).astype(int)
    weight = rows if weights is None else sum_by(codes, weights, len(values) + 1)
    seen = {value: code for code, value in enumerate(values) if rows[code]}

    grouped = {label(v): label(name) for name, own in (merge or {}).items() for v in own}
    group_of = {key(value): name for value, name in grouped.items()}
    groups = defaultdict(list)
    flags = order is None and not merge and is_yes_or_no(map(key, seen))
    for value in seen:
        shared = key(group_of.get(key(value), value))
        groups[str(FLAGS[shared]) if flags else shared].append(value)
    in_order = (group_of.get(key(level), label(level)) for level in order or ())
    listed = {key(level): level for level in in_order}
    chosen = {key(name): name for name in grouped.values()}
    if empty := [name for shared, name in chosen.items() if shared not in groups]:
        raise BookError(
            f"No quote is in the group {empty[0]!r} of {column.name!r}. Correct its levels in the "
            f"book; the column has such values as {', '.join(map(repr, list(seen)[:5]))}."
        )
    names = {
        shared: listed.get(shared)
        or chosen.get(shared)
        or label(min(group, key=lambda v: (label(v) not in familiar, -rows[seen[v]], label(v))))
        for shared, group in groups.items()
    }
    shares = {shared: sum(weight[seen[v]] for v in group) for shared, group in groups.items()}
    if not pool and len(groups) > MAX_CREDIBILITY_LEVELS:
        raise DataError(
            f"{column.name!r} has {len(groups):,} levels, and the limit for credibility is "
            f"{MAX_CREDIBILITY_LEVELS:,}. Use a coarser code, such as the start of a postcode."
        )
    rare = (
        _rare(column.name, shares) - chosen.keys() if pool and len(groups) > MAX_LEVELS else set()
    )

    kept = [shared for shared in listed or sorted(groups, key=_in_order) if shared in groups]
    kept = [shared for shared in kept if shared not in rare]
    return Labels(
        [names[shared] for shared in kept] + [OTHER] * bool(rare) + [MISSING] * bool(rows[-1]),
        spellings={
            value: names[shared]
            for shared in kept
            for value in sorted(groups[shared])
            if len(groups[shared]) > 1 and value != names[shared] and key(value) not in group_of
        },
        pooled=sorted(names[shared] for shared in rare),
        grouped=grouped,
    )


def _rare(name: str, weights: dict[str, float]) -> set[str]:
    """The levels under a thousandth of the weight, so that at most MAX_LEVELS are left."""
    total = math.fsum(weights.values())
    rare = {k for k, weight in weights.items() if weight <= total / MAX_LEVELS or k == OTHER}
    if math.fsum(weights[k] for k in rare) >= total / 2:
        raise DataError(
            f"{name!r} has {len(weights):,} levels, and the limit is {MAX_LEVELS:,}. Pooling the "
            "rare ones would put over half of the book in one level. Make it a credibility factor, "
            'make a number "ordered", or leave the column out.'
        )
    return rare


def _in_order(text: str) -> tuple[float, list[tuple[str, int]], str]:
    """Numbers by size, then words in natural order."""
    try:
        number = float(text)
    except ValueError:
        number = math.inf
    return number if math.isfinite(number) else math.inf, natural_order(text), text
