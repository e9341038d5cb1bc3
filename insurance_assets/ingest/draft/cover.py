"""Guessing who bought, at what price, and how long they were on risk."""

import itertools

import numpy as np

from insurance_assets.ingest.draft import names
from insurance_assets.ingest.draft.plan import Guess, Plan, Roles, in_sql
from insurance_assets.ingest.draft.survey import Column
from insurance_assets.ingest.parsing.words import is_among

_MOST_STATUSES = 12
_NEARLY_ALL = 0.98
_FULL_TERMS = 0.1  # the least share of rows that run a whole year, where values alone must tell
_SURE = 4.0  # standard errors, which chance will not reach among a few hundred columns
_PROPORTIONAL = 0.7, 1.3  # the power of exposure that claims may follow; short terms claim more


def guess_term(quotes: Roles) -> None:
    """The first and last days of cover, and the date on which a row became known."""
    dates = [c for c in quotes.free if c.form == "date" and not c.called(names.BIRTH)]
    scored = [(_as_term(a, b), a, b) for a, b in itertools.permutations(dates, 2)]
    score, start, end = max(scored, key=lambda entry: entry[0], default=(0, None, None))
    if score and start and end:
        is_named = start.called(names.START) and end.called(names.END)
        why = "from its name" if is_named else "the two dates are often a year apart"
        quotes.give("start", start, why, is_doubt=not is_named)
        quotes.give("end", end, why, is_doubt=not is_named)
        days = np.asarray(start.values.dt.day()), np.asarray(end.values.dt.day())
        day_after = np.asarray(end.values.dt.offset_by("1d").dt.day())
        if np.sum(day_after == days[0]) > np.sum(days[1] == days[0]):
            quotes.keys["end_inclusive"] = Guess(True, "terms end the day before an anniversary")
    quotes.seek("date", lambda c: c.form == "date", names.QUOTED)
    if "date" not in quotes.keys and "start" in quotes.keys:
        quotes.give("date", quotes.columns["start"], "the start of cover")
    quotes.seek("date", lambda c: c in dates, f"{names.START}|written", "^(date|datum)$")


def _as_term(start: Column, end: Column) -> float:
    """How like the ends of a term two dates are; 0 if they cannot be."""
    days = (end.array - start.array)[end.filled]
    if len(days) < _NEARLY_ALL * start.filled.sum() or not np.mean(days >= 0) >= _NEARLY_ALL:
        return 0
    yearly = float(np.mean((days >= 364) & (days <= 366)))
    named = start.called(names.START) + end.called(names.END)
    return 2 * yearly + named if named == 2 or yearly >= _FULL_TERMS else 0


def guess_exposure(quotes: Roles) -> None:
    """The column of time on risk, and its unit."""

    def fits(column: Column) -> bool:
        other = f"{names.PRICE}|sum|value|{names.word('log|ln')}|{names.PAST}"
        return (
            column.is_numeric
            and float(np.mean(column.numbers >= 0)) > 0.9
            and not column.called(other)
        )

    def is_timed(column: Column) -> bool:
        return fits(column) and _unit_by_values(column) is not None

    quotes.seek("exposure", is_timed, names.EXPOSURE)
    # In whole numbers, "exp" is as often a driver's experience; and beside the dates of a term,
    # "in force" counts a customer's other policies.
    counted = names.word("exp") + "|in_force" * ("start" in quotes.keys)
    quotes.seek(
        "exposure", lambda c: fits(c) and not (c.is_whole and c.called(counted)), names.EXPOSURE
    )
    quotes.seek("exposure", is_timed, names.MAYBE_EXPOSURE, why="from its name and values")
    if "start" not in quotes.keys:
        quotes.seek(
            "exposure",
            lambda c: fits(c) and c.form == "number" and (not c.is_whole or c.numbers.max() > 400),
            names.SIZE,
        )
        quotes.seek(
            "exposure",
            lambda c: is_timed(c) and c.distinct > 3 and _unit_by_values(c) != "months",
            "",
            why="its values run up to a year, and many are a whole one",
        )
    if column := quotes.columns.get("exposure"):
        unit = "days" if column.called(names.DAYS) else _unit_by_values(column)
        unit = "months" if column.called(names.MONTHS) else unit
        if unit in ("days", "months"):
            quotes.keys["exposure_unit"] = Guess(unit, "from its name and values")


def guess_exposure_by_claims(quotes: Roles, claimed: np.ndarray) -> None:
    """Where nothing else gives exposure: a part of a year, to which claims are proportional."""
    if time_on_risk(quotes) is not None:
        return

    def fits(column: Column) -> bool:
        if column.form != "number" or column.numbers.min() < 0:
            return False
        top = np.quantile(column.numbers, 0.99)
        is_year = 0.9 < top < 1.01 or 330 < top <= 366
        return is_year and grows_with(claimed, np.nan_to_num(column.array))

    quotes.seek("exposure", fits, "", why="it runs up to a year, and claims are in proportion")
    if (column := quotes.columns.get("exposure")) and np.median(column.numbers) > 1:
        quotes.keys["exposure_unit"] = Guess("days", "from its values", is_doubt=True)


def grows_with(counts: np.ndarray, exposure: np.ndarray) -> bool:
    """Whether counts are about proportional to exposure, between its shorter and longer rows."""
    short = exposure < exposure.mean()
    if not (counts[short].sum() > 0 and counts[~short].sum() > 0 and exposure[short].sum() > 0):
        return False
    rise, run = (np.log(v[~short].mean() / v[short].mean()) for v in (counts, exposure))
    error = np.sqrt(1 / counts[short].sum() + 1 / counts[~short].sum())
    low, high = _PROPORTIONAL
    return bool(rise > _SURE * error and low * run - 2 * error < rise < high * run + 2 * error)


def guess_cancellation(plan: Plan) -> None:
    """Where dates give the exposure, cover ends early on a row with a date of cancellation."""
    quotes = plan.quotes
    if "exposure" in quotes.keys or "start" not in quotes.keys:
        return
    start, end = quotes.columns["start"], quotes.columns["end"]
    for column in quotes.free:
        if column.form == "date" and column.called(names.CANCELLED) and column.filled.any():
            early = (start.array <= column.array) & (column.array < end.array)
            if early.any():
                stop, term = in_sql(column), in_sql(end)
                sql = f"CASE WHEN {stop} < {term} THEN {stop} ELSE {term} END"
                name = plan.derive("cover_end", sql, f"{end.name}, or {column.name} if earlier")
                why = f"{early.sum():,} policies end early"
                quotes.keys["end"] = Guess(name, why, is_doubt=True)
                quotes.take(column)
                return


def _unit_by_values(column: Column) -> str | None:
    positive = column.numbers[column.numbers > 0]
    if column.form != "number" or not len(positive):
        return None
    top = np.quantile(positive, 0.97, method="lower")
    for unit, low, high in (("years", 0.99, 1.01), ("months", 12, 12), ("days", 364, 366)):
        if low <= top <= high and np.mean(positive >= low) >= _FULL_TERMS:
            return unit
    return None


def time_on_risk(quotes: Roles) -> np.ndarray | None:
    """Each row's exposure in the source's own unit; 0 where it has none."""
    columns = quotes.columns
    if "exposure" in columns:
        return np.nan_to_num(columns["exposure"].array)
    if "start" in columns:
        return np.nan_to_num(columns["end"].array - columns["start"].array)
    return None


def guess_sale(quotes: Roles, claimed: np.ndarray | None) -> None:
    """The flags of a quote log. One under which unsold rows have claims is something else."""

    def sells(column: Column, sold: np.ndarray) -> bool:
        if column.form != "flag" or column.called(names.PAST):
            return False
        if claimed is None or not claimed.any():
            return True
        return bool(np.mean(sold[claimed]) >= _NEARLY_ALL - 0.03)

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
    elif (column := quotes.columns.get("exposure")) and np.mean(~column.filled) > 1 - _NEARLY_ALL:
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
    is_premium = column.called(names.PRICE) and not column.called(names.VEHICLE)
    return column.form == "number" and is_premium


def follows(column: Column, event: np.ndarray) -> bool:
    """Whether a column is filled on nearly all the rows with an event, and nearly none without."""
    if event.all() or not event.any():
        return False
    return bool(column.filled[event].mean() > 0.9 and column.filled[~event].mean() < 0.01)


def _marks(column: Column, event: np.ndarray) -> bool:
    """Whether a flag, or a status such as Sold, picks out the rows with an event."""
    if column.form == "flag":
        return follows(column, event)
    if column.form != "text" or column.distinct > _MOST_STATUSES or event.mean() > 0.95:
        return False
    marked = is_among(column.text, _values_on(column, event)).to_numpy()
    return bool(event.any() and marked[event].mean() > 0.99 and marked[~event].mean() < 0.05)


def _yes(column: Column, exposure: np.ndarray | None) -> list[str]:
    """What means yes in a status, or in a flag that is left empty for no."""
    if column.form == "text" and exposure is not None:
        return _values_on(column, exposure > 0)
    never_no = column.text.has_nulls() and column.filled.sum() == column.text.count()
    return _values_on(column, column.filled) if never_no else []


def _values_on(column: Column, rows: np.ndarray) -> list[str]:
    return column.text.filter(rows).drop_nulls().unique().sort().to_list()
