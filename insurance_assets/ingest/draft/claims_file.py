"""Guessing the roles in a file with a row for each claim, or for each movement on one."""

import re

import numpy as np

from insurance_assets.ingest.draft import names
from insurance_assets.ingest.draft.amounts import (
    Counts,
    count_rank,
    is_count,
    is_skewed,
    reserve_beside,
)
from insurance_assets.ingest.draft.perils import grouped, peril_name
from insurance_assets.ingest.draft.plan import Guess, Plan, Roles
from insurance_assets.ingest.draft.survey import Column

_MOST_PERILS = 30  # a longer list describes losses, and does not class them


def guess_claims_file(plan: Plan) -> None:
    """The amount, dates and peril of a file with a row for each claim or movement."""
    claims, quotes = plan.claims, plan.quotes
    assert claims is not None
    claims.seek("amount", lambda c: c.form == "number", *names.COSTS, names.ANY_COST)
    claims.seek("amount", lambda c: c.form == "number" and is_skewed(c), "")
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
    quotes.seek("claim_count", lambda c: is_count(c) and count_rank(c) == Counts.ALL_CLAIMS, ".")
    _guess_peril_column(plan, claims)


def _guess_reserve(claims: Roles) -> None:
    amount, claim = claims.columns.get("amount"), claims.columns.get("claim")
    if not (amount and (reserve := reserve_beside(amount, claims.free))):
        return
    if claim is None or claim.is_unique or reserve.numbers.min() < 0:
        claims.give("reserve", reserve, f"{amount.name} is only what has been paid")
    else:  # among movements, one that never falls is a balance, which must not be summed
        why = f"it leaves out {reserve.name}, so open claims are too small without [development]"
        claims.keys["amount"] = Guess(amount.name, why, is_doubt=True)


def _is_date(column: Column) -> bool:
    return column.form == "date" and not column.called(names.BIRTH)


def _guess_peril_column(plan: Plan, claims: Roles) -> None:
    claim = claims.columns.get("claim")
    for column in filter(_may_be_peril, claims.free):
        sizes = {
            value: (claim.text.filter(column.text == value).n_unique() if claim else count)
            for value, count in column.text.value_counts().rows()
        }
        if len(groups := grouped(dict(sorted(sizes.items())))) > 1:
            claims.give("peril", column, "from its name and values")
            for group in groups:
                why = f"{sum(sizes[value] for value in group):,} claims"
                name = peril_name(group[0] if len(group) == 1 else "other", plan)
                plan.perils[name] = Guess(group, why)
            return


def _may_be_peril(column: Column) -> bool:
    if column.form != "text" or column.distinct > _MOST_PERILS or column.text.has_nulls():
        return False
    perils = [v for v in column.text.unique() if re.search(names.PERIL_WORDS, names.plain(v))]
    return len(perils) > 1 or (column.called(names.PERIL) and not column.called(names.MOVEMENT))
