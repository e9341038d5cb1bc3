"""Guessing when each row was on risk, and for how long."""

import itertools

import numpy as np

from insurance_assets.ingest.draft import names
from insurance_assets.ingest.draft.plan import Guess, Plan, Roles, in_sql
from insurance_assets.ingest.draft.survey import MOSTLY, NEARLY_ALL, Column

_FULL_TERMS = 0.1  # the least share of rows that run a whole year, where values alone must tell
_PAST_A_YEAR = 400  # whole numbers above this count policies, and not days of one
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
    if len(days) < NEARLY_ALL * start.filled.sum() or not np.mean(days >= 0) >= NEARLY_ALL:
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
            and float(np.mean(column.numbers >= 0)) > MOSTLY
            and not column.called(other)
        )

    def is_timed(column: Column) -> bool:
        return fits(column) and _unit_by_values(column) is not None

    def is_size(column: Column) -> bool:
        is_number = fits(column) and column.form == "number"
        return is_number and (not column.is_whole or column.numbers.max() > _PAST_A_YEAR)

    quotes.seek("exposure", is_timed, names.EXPOSURE)
    # In whole numbers, "exp" is as often a driver's experience; and beside the dates of a term,
    # "in force" counts a customer's other policies.
    counted = names.word("exp") + "|in_force" * ("start" in quotes.keys)
    quotes.seek(
        "exposure", lambda c: fits(c) and not (c.is_whole and c.called(counted)), names.EXPOSURE
    )
    quotes.seek("exposure", is_timed, names.MAYBE_EXPOSURE, why="from its name and values")
    if "start" not in quotes.keys:
        quotes.seek("exposure", is_size, names.SIZE)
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
    early = {
        column: count
        for column in quotes.free
        if column.form == "date"
        and (count := np.sum((start.array <= column.array) & (column.array < end.array)))
    }
    named = [column for column in early if column.called(names.CANCELLED)]
    if found := named or [column for column in early if _goes_with_cancelled(column, quotes)]:
        stop, term = in_sql(found[0]), in_sql(end)
        sql = f"CASE WHEN {stop} < {term} THEN {stop} ELSE {term} END"
        name = plan.derive("cover_end", sql, f"{end.name}, or {found[0].name} if earlier")
        quotes.keys["end"] = Guess(name, f"{early[found[0]]:,} terms end early", is_doubt=True)
        quotes.take(found[0])
        return
    for column, count in early.items():
        if NEARLY_ALL * column.filled.sum() <= count < len(column.text) / 2:
            why = f"a date within {count:,} terms; if cover stopped then, derive end from it"
            plan.left_out[column.name] = why
            quotes.take(column)


def _goes_with_cancelled(day: Column, quotes: Roles) -> bool:
    """Whether a date is given only on rows whose status says that they were cancelled."""
    statuses = (column.values_on(day.filled) for column in quotes.free if column.may_be_status)
    return any(names.share_matching(names.CANCELLED, values) == 1 for values in statuses)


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
