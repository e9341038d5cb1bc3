"""The levels of a text column: spellings merged, and rare values pooled if there are too many."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from insurance_assets.errors import DataError
from insurance_assets.ingest.files import natural_order
from insurance_assets.ingest.parsing.words import FLAGS, distinct, key, label
from insurance_assets.prepare.levels import MISSING, OTHER, is_yes_or_no

MAX_LEVELS = 1000


@dataclass(frozen=True)
class Labels:
    """Levels in order, and the level of each value that is not simply its own."""

    levels: list[str]
    spellings: dict[str, str]
    pooled: list[str]

    @property
    def members(self) -> dict[str, str]:
        return self.spellings | dict.fromkeys(self.pooled, OTHER)


def find_labels(
    column: pl.Series,
    weights: np.ndarray,
    order: Sequence[str] | None = None,
    familiar: Collection[str] = (),
) -> Labels:
    """Name each level as the book does, else as the last run did, else by its usual spelling."""
    values, coded = distinct(column)
    codes = coded.cast(pl.Int64).fill_null(len(values)).to_numpy()
    rows = np.bincount(codes, minlength=len(values) + 1)
    weight = np.bincount(codes, weights, len(values) + 1)
    seen = {value: code for code, value in enumerate(values) if rows[code]}

    groups = defaultdict(list)
    flags = order is None and is_yes_or_no(map(key, seen))
    for value in seen:
        groups[str(FLAGS[key(value)]) if flags else key(value)].append(value)
    listed = {key(level): label(level) for level in order or ()}
    names = {
        shared: listed.get(shared)
        or label(min(group, key=lambda v: (label(v) not in familiar, -rows[seen[v]], label(v))))
        for shared, group in groups.items()
    }
    shares = {shared: sum(weight[seen[v]] for v in group) for shared, group in groups.items()}
    rare = _rare(column.name, shares) if len(groups) > MAX_LEVELS else set()

    kept = [shared for shared in listed or sorted(groups, key=_in_order) if shared in groups]
    kept = [shared for shared in kept if shared not in rare]
    return Labels(
        [names[shared] for shared in kept] + [OTHER] * bool(rare) + [MISSING] * bool(rows[-1]),
        spellings={
            value: names[shared]
            for shared in kept
            for value in sorted(groups[shared])
            if len(groups[shared]) > 1 and value != names[shared]
        },
        pooled=sorted(names[shared] for shared in rare),
    )


def _rare(name: str, weights: dict[str, float]) -> set[str]:
    """The levels under a thousandth of the weight, so that at most MAX_LEVELS are left."""
    total = math.fsum(weights.values())
    rare = {k for k, weight in weights.items() if weight <= total / MAX_LEVELS or k == OTHER}
    if math.fsum(weights[k] for k in rare) >= total / 2:
        raise DataError(
            f"{name!r} has {len(weights):,} levels, and the limit is {MAX_LEVELS:,}. Pooling the "
            "rare ones would put over half of the book in one level. Group them in the extract, "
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
