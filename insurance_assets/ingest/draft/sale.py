"""Guessing who bought, and at what price."""

import numpy as np

from insurance_assets.ingest.draft import names
from insurance_assets.ingest.draft.cover import time_on_risk
from insurance_assets.ingest.draft.plan import Guess, Roles, in_sql
from insurance_assets.ingest.draft.survey import MOSTLY, NEARLY_ALL, Column
from insurance_assets.ingest.parsing.words import is_among

_SOLD_IF_CLAIMED = 0.95  # a run accepts 5% of claims on unsold rows before it fails
_MOST_SOLD = 0.95  # above this the rows are policies, and those without exposure are faults
_SLIPS = 0.01  # the share of rows on which a column may be wrong by mistake
_NEVER_STARTED = 0.05  # the share of rows without exposure that may still be sales


def guess_sale(quotes: Roles, claimed: np.ndarray | None) -> None:
    """The flags of a quote log. One under which unsold rows have claims is something else."""

    def sells(column: Column, sold: np.ndarray) -> bool:
        if column.form != "flag" or column.called(names.PAST):
            return False
        if claimed is None or not claimed.any():
            return True
        return bool(np.mean(sold[claimed]) >= _SOLD_IF_CLAIMED)

    quotes.seek("lapsed", lambda c: sells(c, ~c.filled), names.LAPSED)
    exposure = time_on_risk(quotes)
    if "lapsed" not in quotes.keys:
        quotes.seek("bound", lambda c: sells(c, c.filled), names.BOUND)
        if exposure is not None:
            # Any column that is filled in after the sale marks exposure too, so names come first.
            quotes.seek(
                "bound",
                lambda c: _marks(c, exposure > 0),
                names.STATUS,
                "",
                why="it marks exposure",
            )
    if flag := quotes.columns.get("bound") or quotes.columns.get("lapsed"):
        if yes := _yes(flag, exposure):
            quotes.keys["yes"] = Guess(yes, "all else means no")
        quotes.seek(
            "declined", lambda c: c.form == "flag" and not c.called(names.PAST), names.DECLINED
        )
    elif (column := quotes.columns.get("exposure")) and np.mean(~column.filled) > 1 - NEARLY_ALL:
        why = f"{np.sum(~column.filled):,} rows have no exposure"
        quotes.keys["where"] = Guess(f"{in_sql(column)} > 0", why, is_doubt=True)
    quotes.seek("renewal", lambda c: c.form == "flag", names.RENEWAL)
    quotes.seek("price", is_price, "final|quoted|offer", "^(annual_|gross_)?(premium|price)$", ".")


def sold_rows(quotes: Roles) -> np.ndarray | None:
    """Which rows are policies, if some are not."""
    column = quotes.columns.get("bound") or quotes.columns.get("lapsed")
    if column is None:
        return None
    yes = quotes.keys.get("yes")
    marked = is_among(column.text, yes.value).to_numpy() if yes else column.filled
    return marked if "bound" in quotes.keys else ~marked


def is_price(column: Column) -> bool:
    """Whether a column is a premium, and not the price of a car."""
    is_other = column.called(f"{names.VEHICLE}|{names.INSTRUMENT}")
    return column.form == "number" and column.called(names.PRICE) and not is_other


def follows(column: Column, event: np.ndarray) -> bool:
    """Whether a column is filled on nearly all the rows with an event, and nearly none without."""
    if event.all() or not event.any():
        return False
    return bool(column.filled[event].mean() > MOSTLY and column.filled[~event].mean() < _SLIPS)


def _marks(column: Column, event: np.ndarray) -> bool:
    """Whether a flag, or a status such as Sold, picks out the rows with an event."""
    if column.form == "flag":
        return follows(column, event)
    if not column.may_be_status or event.mean() > _MOST_SOLD:
        return False
    marked = is_among(column.text, column.values_on(event)).to_numpy()
    finds_them = event.any() and marked[event].mean() > 1 - _SLIPS
    return bool(finds_them and marked[~event].mean() < _NEVER_STARTED)


def _yes(column: Column, exposure: np.ndarray | None) -> list[str]:
    """What means yes in a status, or in a flag that is left empty for no."""
    if column.form == "text" and exposure is not None:
        return column.values_on(exposure > 0)
    never_no = column.text.has_nulls() and column.filled.sum() == column.text.count()
    return column.values_on(column.filled) if never_no else []
