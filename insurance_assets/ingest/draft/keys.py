"""Guessing what identifies a quote, a customer and a claim, and what joins the two files."""

import itertools

import numpy as np

from insurance_assets.ingest.draft import names
from insurance_assets.ingest.draft.plan import Guess, Roles
from insurance_assets.ingest.draft.survey import NEARLY_ALL, Column
from insurance_assets.ingest.sheet import column_key

_MOST_ROWS_EACH = 50  # a value with more rows than this, on average, is a group and not a person
_MOST_PERIODS = 40  # ten years of quarters


def guess_join(quotes: Roles, claims: Roles) -> None:
    """The pair of columns in which most claims find a quote; a likely name settles a near tie."""
    scored = [
        (found + _same_name(a, b) + _is_likely_key(a, b) / 2, a, b)
        for a in quotes.free
        if a.is_unique or _has_few_rows_each(a)
        for b in claims.free
        if (found := int(b.text.is_in(a.text.implode()).sum()) / len(b.text)) > 0
    ]
    if not scored:
        return
    _, ours, theirs = max(scored, key=lambda entry: entry[0])
    seconds = None if ours.is_unique else _second_id(ours, quotes, claims)
    for side, (roles, column) in enumerate([(quotes, ours), (claims, theirs)]):
        roles.give("id", column, "its values are in both files")
        if seconds:
            roles.keys["id"] = Guess([column.name, seconds[side].name], "together, in both files")
            roles.columns["second_id"] = seconds[side]
    if not ours.is_unique:
        quotes.seek("customer", _has_few_rows_each, names.CUSTOMER)
        if "customer" not in quotes.keys:
            quotes.give("customer", ours, "it has several rows")


def guess_ids(quotes: Roles) -> None:
    """The id, and the customer: a column so named, or one that a panel repeats each period."""
    quotes.seek("customer", _has_few_rows_each, names.CUSTOMER)
    quotes.seek("id", lambda c: c.is_unique, names.QUOTE_ID, names.ID)
    quotes.seek(
        "customer",
        lambda c: _has_few_rows_each(c) and not (c.is_unique or c.called(names.CODE)),
        names.ID,
        why="an id with several rows",
    )
    quotes.seek("customer", lambda c: _is_panel(c, quotes), "", why="it has a row in each period")


def guess_claim_id(claims: Roles) -> None:
    """The column that a claim's movements share. Each of its values belongs to one policy."""
    policy = claims.columns.get("id")

    def fits(column: Column) -> bool:
        is_key = column.form == "text" or column.is_whole
        return is_key and policy is not None and column.settles(policy)

    claims.seek("claim", fits, names.CLAIM_ID)
    claims.seek(
        "claim",
        lambda c: (
            fits(c)
            and c.distinct < 0.9 * len(c.text)
            and not c.called(names.CUSTOMER)
            and policy is not None
            and c.distinct > policy.distinct
        ),
        "",
        why="its values repeat, each within one policy",
    )


def claimed_rows(quotes: Roles, claims: Roles) -> np.ndarray | None:
    """Which quotes have an id that is in the claims file."""
    if "id" not in claims.columns:
        return None
    ours, theirs = (
        r.columns["id"].text
        + ("|" + r.columns["second_id"].text if "second_id" in r.columns else "")
        for r in (quotes, claims)
    )
    return ours.is_in(theirs.implode()).fill_null(False).to_numpy()


def _is_likely_key(ours: Column, theirs: Column) -> int:
    # A claim's own number counts up from 1, and so is found among most policy numbers.
    counts_up = theirs.is_whole and theirs.is_unique and np.ptp(theirs.numbers) < len(theirs.text)
    signs = ours.is_unique + ours.called(names.ID) + theirs.called(names.ID)
    return signs - 2 * theirs.called(names.CLAIM_ID) - int(counts_up)


def _has_few_rows_each(column: Column) -> bool:
    is_key = column.form == "text" or column.is_whole
    return is_key and column.distinct > max(len(column.text) / _MOST_ROWS_EACH, _MOST_PERIODS)


def _is_panel(column: Column, quotes: Roles) -> bool:
    """Whether a value never has two rows in one period, though by chance many would."""
    rows = len(column.text)
    if not _has_few_rows_each(column) or column.distinct > 0.8 * rows or column.text.has_nulls():
        return False
    periods = [c for c in quotes.all if 1 < c.distinct <= _MOST_PERIODS]
    sharing = np.bincount(column.codes).astype(float)
    pairs = np.sum(sharing * (sharing - 1) / 2)
    return any(
        rows - column.pairs_with(period) < (1 - NEARLY_ALL) * min(pairs / period.distinct, rows)
        for period in periods
    )


def _second_id(first: Column, quotes: Roles, claims: Roles) -> tuple[Column, Column] | None:
    """A column of both files, such as the year, that tells apart the rows of a repeated id."""
    for a, b in itertools.product(quotes.free, claims.free):
        alike = _same_name(a, b) or (a.called(names.YEAR) and b.called(names.YEAR))
        if a is not first and alike and first.pairs_with(a) >= NEARLY_ALL * len(a.text):
            return a, b
    return None


def _same_name(a: Column, b: Column) -> bool:
    return column_key(a.name) == column_key(b.name)
