"""Guessing the claims' counts, costs, dates and perils, on the quotes or in their own file."""

import keyword
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from insurance_assets.ingest.draft import names
from insurance_assets.ingest.draft.cover import grows_with, time_on_risk
from insurance_assets.ingest.draft.plan import Guess, Plan, Roles, in_sql
from insurance_assets.ingest.draft.survey import Column

_FEWEST_CLAIMS = 200  # a peril with fewer cannot carry models of its own
_MOST_PERILS = 30
_NEARLY_ALL = 0.95

_Peril = TypeVar("_Peril")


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
        return bool(self.count and _count_rank(self.count) < 3) or any(map(_is_named, self.costs))


def guess_claims_file(plan: Plan) -> None:
    """The amount, dates and peril of a file with a row for each claim or movement."""
    claims, quotes = plan.claims, plan.quotes
    assert claims is not None
    claims.seek("amount", lambda c: c.form == "number", *names.COSTS, names.ANY_COST)
    claims.seek("amount", lambda c: c.form == "number" and _is_skewed(c), "")
    claims.seek("amount", lambda c: c.form == "number" and not c.is_whole, "")
    _guess_reserve(claims)
    claims.seek("date", _is_date, names.REPORTED)
    if "claim" in claims.keys:
        claims.seek("booked", _is_date, names.BOOKED)
    claims.seek("occurred", _is_date, names.OCCURRED)
    policy = quotes.columns.get("id")
    dates = [column for column in claims.free if _is_date(column)]
    needs_term = policy and not policy.is_unique and "second_id" not in quotes.columns
    if needs_term and dates and "occurred" not in claims.keys:
        earliest = min(dates, key=lambda column: np.nanmean(column.array))
        claims.give("occurred", earliest, "the earliest date; it finds the term", is_doubt=True)
    claims.seek("date", lambda c: _is_date(c) and not c.called(f"{names.END}|clos|settle"), "")
    quotes.seek("claim_count", lambda c: _is_count(c) and _count_rank(c) == 0, ".")
    _guess_peril_column(plan, claims)


def _guess_reserve(claims: Roles) -> None:
    amount, claim = claims.columns.get("amount"), claims.columns.get("claim")
    if not (amount and (reserve := _reserve_beside(amount, claims.free))):
        return
    if claim is None or claim.is_unique or reserve.numbers.min() < 0:
        claims.give("reserve", reserve, f"{amount.name} is only what has been paid")
    else:  # among movements, one that never falls is a balance, which must not be summed
        why = f"it leaves out {reserve.name}, so open claims are too small without [development]"
        claims.keys["amount"] = Guess(amount.name, why, is_doubt=True)


def _guess_peril_column(plan: Plan, claims: Roles) -> None:
    for column in claims.free:
        if (
            column.form == "text"
            and column.distinct <= _MOST_PERILS
            and not column.text.has_nulls()
        ):
            perilous = sum(
                bool(re.search(names.PERIL_WORDS, names.plain(v))) for v in column.text.unique()
            )
            if (
                not (column.called(names.PERIL) and not column.called(names.MOVEMENT))
                and perilous < 2
            ):
                continue
            claim = claims.columns.get("claim")
            sizes = {
                value: (claim.text.filter(column.text == value).n_unique() if claim else count)
                for value, count in column.text.value_counts().rows()
            }
            if len(groups := _grouped(dict(sorted(sizes.items())))) > 1:
                claims.give("peril", column, "from its name and values")
                for group in groups:
                    why = f"{sum(sizes[value] for value in group):,} claims"
                    name = _peril_name(group[0] if len(group) == 1 else "other", plan)
                    plan.perils[name] = Guess(group, why)
                return


def guess_row_claims(plan: Plan) -> np.ndarray | None:
    """Name the counts and costs on the quotes' rows, and return which rows have a claim."""
    quotes = plan.quotes
    outcomes = _outcomes(quotes.free) or _counts_by_values(quotes)
    if not outcomes:
        return None
    largest = max(outcomes, key=lambda outcome: outcome.claims.sum())
    parts = [outcome for outcome in outcomes if outcome is not largest]
    rest = sum(part.claims for part in parts)
    is_total = bool(parts) and np.mean((rest <= largest.claims)[rest > 0]) >= _NEARLY_ALL
    if not is_total:
        parts = outcomes
    groups = _grouped({i: part.claims.sum() for i, part in enumerate(parts)})
    if is_total and (len(groups) < 2 or np.sum(rest) < _NEARLY_ALL * largest.claims.sum()):
        parts, groups = [largest], [[0]]
    for group in groups:
        members = [parts[i] for i in group]
        stem = (members[0].count or members[0].costs[0]).name
        stem = re.sub(names.COUNT_WORDS, "", names.plain(stem)) if len(group) == 1 else "other"
        name = _peril_name(stem, plan) if len(groups) > 1 else "total"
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
    yes = ", ".join(f"'{word}'" for word in column.text.filter(column.filled).unique().sort())
    return f"CASE WHEN {in_sql(column)} IN ({yes}) THEN 1 ELSE 0 END"


def _counts_by_values(quotes: Roles) -> list[_Outcome]:
    """With no cost and no name to go by, the count that is proportional to exposure."""
    if (exposure := time_on_risk(quotes)) is None:
        return []
    counts = [c for c in quotes.free if _is_count(c) and c.form == "number"]
    rare = [c for c in counts if c.filled.mean() < 0.5]
    return [_Outcome(c) for c in rare if grows_with(np.nan_to_num(c.array), exposure)][:1]


def _reserve_beside(cost: Column, columns: Sequence[Column]) -> Column | None:
    """What is still to be paid, if `cost` is only what has been."""
    if not cost.called(names.PAID):
        return None
    return next((c for c in columns if _is_cost(c) and c.called(names.RESERVE)), None)


def _outcomes(columns: Sequence[Column]) -> list[_Outcome]:
    """Each count with the cost that is there only where it is; else what names alone suggest."""
    counts = sorted(filter(_is_count, columns), key=lambda c: (_count_rank(c), -c.numbers.max()))
    costs = [c for c in columns if _is_cost(c) and (_is_named(c) or _is_skewed(c))]
    costs.sort(key=lambda c: (_cost_rank(c), -c.numbers.sum()))
    paired: dict[Column, list[Column]] = {}
    for cost in costs:
        holders = [c for c in counts if c is not cost and _holds(c, cost)]
        if holders:
            fewest = min(holder.filled.sum() for holder in holders)
            # Of counts that fit about as closely, a true count is listed before a mere flag.
            best = next(c for c in holders if c.filled.sum() <= 1.3 * fewest)
            paired.setdefault(best, []).append(cost)
    found = [_Outcome(count, _whole_cost(own)) for count, own in paired.items()]
    if any(outcome.is_named for outcome in found):  # then a bare flag beside a sum is not a peril
        found = [o for o in found if o.is_named or (o.count and o.count.form != "flag")]
    named = [count for count in counts if _count_rank(count) < 2]
    has_cost = any(map(_is_named, costs))
    if found and (any(outcome.is_named for outcome in found) or not (named or has_cost)):
        return found
    if has_cost or (named and _count_rank(named[0]) == 0):
        parts = _whole_cost([c for c in costs if _is_named(c)]) if has_cost else []
        return [_Outcome(named[0] if named and _count_rank(named[0]) == 0 else None, parts)]
    perils = [c for c in counts if c.called(names.PERIL_WORDS) and c.numbers.mean() < 0.5]
    named = named or (perils if any(c.form != "flag" for c in perils) else [])
    return [_Outcome(count) for count in named or [c for c in counts if _count_rank(c) == 2][:1]]


def _holds(count: Column, cost: Column) -> bool:
    """Whether a cost is there only where a count is, and on too many of those rows for chance."""
    inside = np.mean(count.filled[cost.filled])
    if _count_rank(count) < 3 and _is_named(cost):
        return bool(inside >= _NEARLY_ALL)
    covers = np.mean(cost.filled[count.filled])
    return bool(inside >= 0.99 and covers >= 0.5 and count.filled.mean() < 0.6)


def _whole_cost(costs: Sequence[Column]) -> list[Column]:
    """The likeliest cost, if it is on all the rows that any is; else those that are its parts."""
    anywhere = np.any([cost.filled for cost in costs], axis=0)
    if reserve := _reserve_beside(costs[0], costs[1:]):
        return [costs[0], reserve]
    whole = next((c for c in costs if c.filled[anywhere].mean() >= _NEARLY_ALL), None)
    return [whole] if whole else [c for c in costs if _cost_rank(c) == _cost_rank(costs[0])]


def _grouped(sizes: dict[_Peril, float]) -> list[list[_Peril]]:
    """Each peril alone, largest first, but for the thinnest, which are put together."""
    order = sorted(sizes, key=lambda peril: -sizes[peril])
    thin: list[_Peril] = []
    while order and (
        sizes[order[-1]] < _FEWEST_CLAIMS
        or (thin and sum(map(sizes.__getitem__, thin)) < _FEWEST_CLAIMS)
    ):
        thin.insert(0, order.pop())
    return [[peril] for peril in order] + [thin] * bool(thin)


def _peril_name(text: str, plan: Plan) -> str:
    name = re.sub("[^a-z0-9]+", "_", names.plain(text)).strip("_")[:40]
    if not name[:1].isalpha() or keyword.iskeyword(name):
        name = f"peril_{name}".rstrip("_")
    while name in plan.perils:
        name += "_2"
    return name


def _is_count(column: Column) -> bool:
    if not (column.is_whole and column.filled.any()) or column.called(names.PAST):
        return False
    is_small = (
        np.median(column.numbers[column.numbers != 0]) < 50
        or not _is_named(column)
        or column.called("^claims$")
    )
    return bool(np.mean(column.numbers >= 0) > 0.99 and is_small)


def _count_rank(column: Column) -> int:
    """0 for the count of all claims, 1 for a count of some, 2 for a claim flag, 3 for no sign."""
    if column.called(names.CLAIM_FLAG):
        return 2
    if column.called(names.CLAIM_COUNT):
        return 0
    return 1 if column.called(names.SOME_COUNT) and not _is_named(column) else 3


def _is_cost(column: Column) -> bool:
    if column.form != "number" or column.called(f"{names.PAST}|{names.PRICE}|{names.AVERAGE}"):
        return False
    return bool(column.filled.any() and (not column.is_whole or column.numbers.max() >= 100))


def _cost_rank(column: Column) -> int:
    return next((i for i, name in enumerate(names.COSTS) if column.called(name)), len(names.COSTS))


def _is_named(cost: Column) -> bool:
    return _cost_rank(cost) < len(names.COSTS)


def _is_skewed(column: Column) -> bool:
    """Whether its values vary as the sizes of claims do, and ages and terms do not."""
    positive = column.numbers[column.numbers > 0]
    return column.distinct > 20 and len(positive) > 0 and positive.std() > 0.5 * positive.mean()


def _is_date(column: Column) -> bool:
    return column.form == "date" and not column.called(names.BIRTH)
