"""Guessing the claims' counts, costs and perils, where they are on the quotes' rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from insurance_assets.ingest.draft import names
from insurance_assets.ingest.draft.amounts import (
    Counts,
    cost_rank,
    count_rank,
    is_cost,
    is_count,
    is_named_cost,
    is_skewed,
    reserve_beside,
)
from insurance_assets.ingest.draft.cover import grows_with, time_on_risk
from insurance_assets.ingest.draft.perils import grouped, peril_name
from insurance_assets.ingest.draft.plan import Guess, Plan, Roles, in_sql
from insurance_assets.ingest.draft.survey import Column

_AGREES = 0.95  # counts and costs come from two systems, and differ on a few rows
_AS_CLOSE = 1.3  # a count on up to this many times the rows of the closest fits about as well


@dataclass(frozen=True)
class _Outcome:
    """A count with its cost. Either may be absent, and a cost may be in several parts."""

    count: Column | None
    costs: Sequence[Column] = ()

    @property
    def claims(self) -> np.ndarray:
        return np.nan_to_num(self.count.array) if self.count else 1.0 * self.costs[0].filled

    @property
    def is_named(self) -> bool:
        by_count = self.count is not None and count_rank(self.count) < Counts.UNKNOWN
        return by_count or any(map(is_named_cost, self.costs))


def guess_row_claims(plan: Plan) -> np.ndarray | None:
    """Name the counts and costs on the quotes' rows, and return which rows have a claim."""
    quotes = plan.quotes
    outcomes = _outcomes(quotes.free) or _counts_by_values(quotes)
    if not outcomes:
        return None
    largest = max(outcomes, key=lambda outcome: outcome.claims.sum())
    parts = [outcome for outcome in outcomes if outcome is not largest]
    rest = sum(part.claims for part in parts)
    is_total = bool(parts) and np.mean((rest <= largest.claims)[rest > 0]) >= _AGREES
    if not is_total:
        parts = outcomes
    groups = grouped({i: part.claims.sum() for i, part in enumerate(parts)})
    if is_total and (len(groups) < 2 or np.sum(rest) < _AGREES * largest.claims.sum()):
        parts, groups = [largest], [[0]]
    for group in groups:
        members = [parts[i] for i in group]
        stem = (members[0].count or members[0].costs[0]).name
        stem = re.sub(names.COUNT_WORDS, "", names.plain(stem)) if len(group) == 1 else "other"
        name = peril_name(stem, plan) if len(groups) > 1 else "total"
        keys = _keys(members, name, plan)
        is_named = all(member.is_named for member in members)
        if len(groups) > 1:
            claims = sum(member.claims.sum() for member in members)
            plan.perils[name] = Guess(keys, f"{claims:,.0f} claims", is_doubt=not is_named)
        else:
            why = "a count and a cost that go together" if len(keys) > 1 else "from its values"
            why = "from its name" if is_named else why
            quotes.keys |= {key: Guess(value, why, not is_named) for key, value in keys.items()}
    return np.asarray(sum(part.claims for part in parts)) > 0


def _keys(members: Sequence[_Outcome], name: str, plan: Plan) -> dict[str, str]:
    """The columns of one count and one cost; derived, where several have to be added up."""
    keys = {}
    for key, columns in {
        "claim_count": [member.count for member in members if member.count],
        "claim_amount": [cost for member in members for cost in member.costs],
    }.items():
        plan.quotes.take(*columns)
        if len(columns) == 1 and not _is_worded(columns[0]):
            keys[key] = columns[0].name
        elif columns:
            why = "its parts, added up" if len(columns) > 1 else "yes counts as one claim"
            keys[key] = plan.derive(f"{name}_{key}", " + ".join(map(_as_number, columns)), why)
    return keys


def _is_worded(column: Column) -> bool:
    return column.form == "flag" and not column.text.str.contains(r"^\d").all()


def _as_number(column: Column) -> str:
    """SQL for a column's value, or 0 where it has none."""
    if not _is_worded(column):
        return f"coalesce({in_sql(column)}, 0)"
    yes = ", ".join(f"'{word}'" for word in column.values_on(column.filled))
    return f"CASE WHEN {in_sql(column)} IN ({yes}) THEN 1 ELSE 0 END"


def _counts_by_values(quotes: Roles) -> list[_Outcome]:
    """With no cost and no name to go by, the count that is proportional to exposure."""
    if (exposure := time_on_risk(quotes)) is None:
        return []
    counts = [c for c in quotes.free if is_count(c) and c.form == "number"]
    rare = [c for c in counts if c.filled.mean() < 0.5]
    return [_Outcome(c) for c in rare if grows_with(np.nan_to_num(c.array), exposure)][:1]


def _outcomes(columns: Sequence[Column]) -> list[_Outcome]:
    """Each count with the cost that is there only where it is; else what names alone suggest."""
    counts = sorted(filter(is_count, columns), key=lambda c: (count_rank(c), -c.numbers.max()))
    costs = [c for c in columns if is_cost(c) and (is_named_cost(c) or is_skewed(c))]
    costs.sort(key=lambda c: (cost_rank(c), -c.numbers.sum()))
    paired: dict[Column, list[Column]] = {}
    for cost in costs:
        holders = [c for c in counts if c is not cost and _holds(c, cost)]
        if holders:
            fewest = min(holder.filled.sum() for holder in holders)
            # Of counts that fit about as closely, a true count is listed before a mere flag.
            best = next(c for c in holders if c.filled.sum() <= _AS_CLOSE * fewest)
            paired.setdefault(best, []).append(cost)
    found = [_Outcome(count, _whole_cost(own)) for count, own in paired.items()]
    if any(outcome.is_named for outcome in found):  # then a bare flag beside a sum is not a peril
        found = [o for o in found if o.is_named or (o.count and o.count.form != "flag")]
    named = [count for count in counts if count_rank(count) < Counts.ANY_CLAIM]
    has_cost = any(map(is_named_cost, costs))
    if found and (any(outcome.is_named for outcome in found) or not (named or has_cost)):
        return found
    total = named[0] if named and count_rank(named[0]) == Counts.ALL_CLAIMS else None
    if has_cost or total:
        parts = _whole_cost([c for c in costs if is_named_cost(c)]) if has_cost else []
        return [_Outcome(total, parts)]
    perils = [c for c in counts if c.called(names.PERIL_WORDS) and c.numbers.mean() < 0.5]
    named = named or (perils if any(c.form != "flag" for c in perils) else [])
    flags = [c for c in counts if count_rank(c) == Counts.ANY_CLAIM]
    return [_Outcome(count) for count in named or flags[:1]]


def _holds(count: Column, cost: Column) -> bool:
    """Whether a cost is there only where a count is, and on too many of those rows for chance."""
    inside = np.mean(count.filled[cost.filled])
    if count_rank(count) < Counts.UNKNOWN and is_named_cost(cost):
        return bool(inside >= _AGREES)
    covers = np.mean(cost.filled[count.filled])
    return bool(inside >= 0.99 and covers >= 0.5 and count.filled.mean() < 0.6)


def _whole_cost(costs: Sequence[Column]) -> list[Column]:
    """The likeliest cost, if it is on all the rows that any is; else those that are its parts."""
    anywhere = np.any([cost.filled for cost in costs], axis=0)
    if reserve := reserve_beside(costs[0], costs[1:]):
        return [costs[0], reserve]
    whole = next((c for c in costs if c.filled[anywhere].mean() >= _AGREES), None)
    return [whole] if whole else [c for c in costs if cost_rank(c) == cost_rank(costs[0])]
