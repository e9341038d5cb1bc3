"""Guessing the role of each column from its name and its values."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from insurance_assets.ingest.draft.survey import Column
from insurance_assets.ingest.parsing.words import is_among
from insurance_assets.ingest.sheet import column_key

_ID = (
    r"(^|_)(id|uuid|guid|key|ref|reference)(_|$)"
    r"|(pol|policy|quote|contract)_?(id|no|nr|num|number)$"
)
_PAST = r"prior|prev|past|last|hist|free|no_claim|ncd|ncb|_\d+_?y"
_OUTCOME = r"claim|clm|paid|incurred|loss|reserve|recover|severity|^freq(uency)?$|^(average|avg)$"
_PRICE = r"^(?!.*(freq|pay|method)).*(premium|price|(^|_)(prem|gwp)(_|$))"
_CODE = r"zone|make|brand|region|area|code|type|class|territory|state|county|district|channel|zip"
_MOST_LEVELS = 100
_MOST_STATUSES = 12


@dataclass(frozen=True)
class Guess:
    column: Column
    why: str
    second: Column | None = None  # of an id that takes two columns

    @property
    def names(self) -> list[str]:
        return [column.name for column in (self.column, self.second) if column]


Test = Callable[[Column], bool]


class _Roles:
    """Hands each column to at most one role."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.free = list(columns)
        self.found: dict[str, Guess] = {}

    def give(self, role: str, column: Column, why: str, second: Column | None = None) -> None:
        self.found[role] = Guess(column, why, second)
        self.free = [other for other in self.free if other is not column]

    def seek(self, role: str, fits: Test, *names: str, why: str = "from its name") -> None:
        """Take the first fitting column with the first of these patterns that any matches."""
        for pattern in names:
            for column in self.free:
                if role not in self.found and column.called(pattern) and fits(column):
                    self.give(role, column, why)


def guess_roles(
    quotes: Sequence[Column], claims: Sequence[Column] | None
) -> tuple[dict[str, Guess], dict[str, Guess]]:
    """The keys of [quotes] and of [claims], each with its column."""
    own, theirs = _Roles(quotes), _Roles(claims or ())
    if claims and (pair := _shared_id(quotes, claims)):
        seconds = _second_id(pair[0], quotes, claims) or (None, None)
        for roles, column, second in zip((own, theirs), pair, seconds, strict=True):
            roles.give("id", column, "its values are in both files", second)
        if seconds[0]:
            own.give("customer", pair[0], "it has several rows")
    person = r"(customer|cust|client|holder|party|household)_?(id|no|nr|num|number|ref|key)?$"
    own.seek("customer", lambda c: c.distinct > len(c.text) / 50, person)
    own.seek("id", lambda c: c.is_unique, r"quote.*(id|ref|no|num)", _ID)
    own.seek("customer", lambda c: c.distinct > len(c.text) / 50, r"^pol(icy)?_?(id|no|nr|num|ref)")
    own.seek(
        "exposure",
        lambda c: c.is_numeric and not c.called("premium|sum|value"),
        r"expos|(^|_)expo(_|$)",
        r"(policy|vehicle|car|earned|risk)_years|on_risk|on_cover|in_force|^(insured|duration)$",
    )
    own.seek("lapsed", _is_flag, r"^(?!.*(prior|prev|past)).*(laps|churn)")
    if "lapsed" not in own.found:
        sale = (
            r"bound|bind|sold|sale|conver(t|sion)(?!ible)|purchased|bought|accepted|renewed|^won$"
        )
        own.seek("bound", _is_flag, sale)
    if "lapsed" not in own.found and "exposure" in own.found:
        exposed = own.found["exposure"].column.filled
        # Any column that is filled in after the sale marks exposure too, so names come first.
        own.seek(
            "bound",
            lambda c: _marks(c, exposed),
            "status|outcome|result",
            "",
            why="it marks exposure",
        )
    own.seek("renewal", _is_flag, r"^(is_)?renewal")
    own.seek("date", _is_date, "quot", "incept|start|effective|written", "^date$")
    count = r"^(n|nb|no|num|number)?_?(of_)?(claim|clm)s?_?(n|nb|no|num|cnt|count|number)?$"
    # A bare "claim" is more often a flag, so it comes last.
    own.seek("claim_count", lambda c: c.is_whole and not c.called("^(claim|clm)$"), count)
    own.seek("claim_count", lambda c: c.is_whole, count)
    cost = (
        r"incurred",
        r"(claim|clm|loss).*(amount|amt|cost|cst|total|paid|size)",
        r"paid|payment",
    )
    if claims is None:
        own.seek("claim_amount", _is_cost, *cost, r"^(total_)?(amount|cost|loss|losses|claims)$")
    own.seek("price", _is_price, "final|quoted|offer", "^(annual_|gross_)?(premium|price)$", "")

    theirs.seek("amount", lambda c: c.form == "number", *cost, "amount|amt|cost|loss|severity")
    theirs.seek(
        "amount", lambda c: c.form == "number" and not c.is_whole, "", why="from its values"
    )
    theirs.seek("date", _is_date, "report|notif|open", "")
    return own.found, theirs.found


def guess_factor(column: Column, roles: dict[str, Guess]) -> tuple[str | None, str]:
    """A column's entry under [factors], or None if it should not be one; and why."""
    if reason := _not_a_factor(column, roles):
        return None, reason
    levels = f"{column.distinct:,} values"
    if column.is_whole and column.called(r"^((uw|underwriting|policy|accident|calendar)_?)?year$"):
        return '{ kind = "categorical", control = true }', f"a year, {levels}"
    if not column.is_numeric or (column.is_whole and column.called(_CODE)):
        if column.distinct > _MOST_LEVELS:
            return None, f'{levels}; group them, or add it as "categorical"'
        return '"categorical"', f"{'codes' if column.is_numeric else 'text'}, {levels}"
    if column.distinct == 2:
        return '"categorical"', levels
    low, middle, high = np.quantile(column.numbers, [0, 0.5, 0.99], method="lower")
    if column.distinct > _MOST_LEVELS and low > 0 and high > 3 * middle:
        return '{ kind = "linear", transform = "log" }', f"positive and skewed, {levels}"
    return '"ordered"', f"numbers, {levels}"


def _not_a_factor(column: Column, roles: dict[str, Guess]) -> str | None:
    def follows(*keys: str) -> bool:
        return any(_follows(column, roles[key].column.filled) for key in keys if key in roles)

    many = column.distinct > min(_MOST_LEVELS, len(column.text) / 2)
    counter = column.is_whole and column.is_unique and np.ptp(column.numbers) < 2 * column.distinct
    reasons = {
        "it has no two different values": column.distinct < 2,
        "a date": column.form == "date",
        "it looks like an id": (column.called(_ID) and (many or not column.called(_CODE)))
        or (column.is_unique and (counter or not column.is_numeric)),
        "it looks like an outcome": (column.called(_OUTCOME) and not column.called(_PAST))
        or column.called(r"cancel|laps|^status$|^(policy|quote)_status$|expos")
        or follows("claim_count", "claim_amount"),
        "it is known only after the sale": follows("bound"),
        "it follows from pricing; it may suit [selection] covariates": _is_price(column)
        or column.called(r"rank|position|competitor"),
        "it may suit [selection] instruments": column.called(r"loading|rate_review|price_test"),
        "a coordinate": column.called(r"^(lat|latitude|lon|long|lng|longitude)$"),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _follows(column: Column, event: np.ndarray) -> bool:
    """Whether a column is filled on nearly all the rows with an event, and nearly none without."""
    if event.all() or not event.any():
        return False
    return bool(column.filled[event].mean() > 0.9 and column.filled[~event].mean() < 0.01)


def _marks(column: Column, event: np.ndarray) -> bool:
    """Whether a flag, or a status such as Sold, picks out the rows with an event."""
    if _is_flag(column):
        return _follows(column, event)
    if column.form != "text" or column.distinct > _MOST_STATUSES or event.mean() > 0.95:
        return False
    marked = is_among(column.text, values_on(column, event)).to_numpy()
    return bool(event.any() and marked[event].mean() > 0.99 and marked[~event].mean() < 0.05)


def values_on(column: Column, rows: np.ndarray) -> list[str]:
    return column.text.filter(rows).drop_nulls().unique().sort().to_list()


def _shared_id(quotes: Sequence[Column], claims: Sequence[Column]) -> tuple[Column, Column] | None:
    """The pair of columns in which most claims find a quote; a likely name settles a near tie."""
    scored = [
        (found + _same_name(a, b) + (b.called(_ID) + a.is_unique) / 2, a, b)
        for a in quotes
        if a.form != "date" and (a.is_unique or (a.called(_ID) and a.distinct > len(a.text) / 50))
        for b in claims
        if (found := int(b.text.is_in(a.text.implode()).sum()) / len(b.text)) > 0
    ]
    return max(scored, key=lambda entry: entry[0])[1:] if scored else None


def _second_id(
    first: Column, quotes: Sequence[Column], claims: Sequence[Column]
) -> tuple[Column, Column] | None:
    """A column of both files, such as the year, that tells apart the rows of a repeated id."""
    if first.is_unique:
        return None
    for a, b in itertools.product(quotes, claims):
        if a is not first and _same_name(a, b):
            rows = pl.DataFrame({"first": first.text, "second": a.text})
            if rows.n_unique() >= 0.98 * rows.height:
                return a, b
    return None


def _same_name(a: Column, b: Column) -> bool:
    return column_key(a.name) == column_key(b.name)


def _is_flag(column: Column) -> bool:
    return column.form == "flag"


def _is_date(column: Column) -> bool:
    return column.form == "date" and not column.called("birth|dob|licen|end|expir|clos|settle")


def _is_cost(column: Column) -> bool:
    return column.form == "number" and not column.called(f"{_PAST}|{_PRICE}|av(era)?ge?|freq")


def _is_price(column: Column) -> bool:
    return column.form == "number" and column.called(_PRICE) and not column.called("veh|car|list")
