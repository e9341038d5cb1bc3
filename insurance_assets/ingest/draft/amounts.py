"""Whether a column looks like a count of claims or their cost, and how plainly it is named."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from insurance_assets.ingest.draft import names
from insurance_assets.ingest.draft.survey import Column

_LARGEST_COUNT = 50  # a column named as a cost, with a median above this, is money
_SMALLEST_COST = 100  # whole numbers that never reach this are not money


class Counts(IntEnum):
    """What a column's name says that it counts, the plainest first."""

    ALL_CLAIMS = 0
    SOME_CLAIMS = 1
    ANY_CLAIM = 2  # a flag
    UNKNOWN = 3


def is_count(column: Column) -> bool:
    """Whether it could count this period's claims."""
    if not (column.is_whole and column.filled.any()) or column.called(names.PAST):
        return False
    is_small = (
        np.median(column.numbers[column.numbers != 0]) < _LARGEST_COUNT
        or not is_named_cost(column)
        or column.called("^claims$")
    )
    return bool(np.mean(column.numbers >= 0) > 0.99 and is_small)


def count_rank(column: Column) -> Counts:
    """What it counts, by its name."""
    if column.called(names.CLAIM_FLAG):
        return Counts.ANY_CLAIM
    if column.called(names.CLAIM_COUNT):
        return Counts.ALL_CLAIMS
    is_some = column.called(names.SOME_COUNT) and not is_named_cost(column)
    return Counts.SOME_CLAIMS if is_some else Counts.UNKNOWN


def is_cost(column: Column) -> bool:
    """Whether it could be the cost of this period's claims."""
    if column.form != "number" or column.called(f"{names.PAST}|{names.PRICE}|{names.AVERAGE}"):
        return False
    if not column.filled.any():
        return False
    return bool(not column.is_whole or column.numbers.max() >= _SMALLEST_COST)


def cost_rank(column: Column) -> int:
    """Its name's place among the names of costs, the likeliest first."""
    return next((i for i, name in enumerate(names.COSTS) if column.called(name)), len(names.COSTS))


def is_named_cost(cost: Column) -> bool:
    """Whether its name is that of a cost."""
    return cost_rank(cost) < len(names.COSTS)


def is_skewed(column: Column) -> bool:
    """Whether its values vary as the sizes of claims do, and ages and terms do not."""
    positive = column.numbers[column.numbers > 0]
    return column.distinct > 20 and len(positive) > 0 and positive.std() > 0.5 * positive.mean()


def reserve_beside(cost: Column, columns: Sequence[Column]) -> Column | None:
    """What is still to be paid, if `cost` is only what has been."""
    if not cost.called(names.PAID):
        return None
    return next((c for c in columns if is_cost(c) and c.called(names.RESERVE)), None)
