"""Guessing which of the remaining columns are rating factors, and of what kind."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from insurance_assets.ingest.draft import names
from insurance_assets.ingest.draft.objections import (
    BINS,
    MOST_LEVELS,
    Experience,
    is_label,
    objections,
)
from insurance_assets.ingest.draft.plan import Guess, Plan, in_sql
from insurance_assets.ingest.draft.survey import NEARLY_ALL, Column
from insurance_assets.ingest.leakage import rules_claims_out

_SKEWED = 3  # the 99th percentile over the median: true of sums insured, and not of ages
_MOST_UNKNOWN_WORDS = 3  # more words than this among numbers are faults, and not codes
_UNKNOWN_CODES = (-9999, -999, -99, -9, -1, 999, 9999, 99999)
_BAND = re.compile(
    r"(?i)^\D{0,12}?(\d+(?:[.,]\d+)?)\s*(?:(?:-|–|to|à|bis|,)\s*\d[\d.,]*)?\D{0,14}$"
)
_RANGE = re.compile(r"(?i)\d\s*(-|–|to|à|bis|,)\s*\d|\d\s*\+|[<>≤≥]")
_BELOW = re.compile(r"(?i)^\s*(<|≤|under|up to|below|less|bis|unter|moins)")


def guess_factors(plan: Plan, experience: Experience) -> None:
    """Make each column with no role a factor, or say why it is left out."""
    kept: list[Column] = []
    for column in plan.quotes.free:
        reason = next(objections(column, experience), None)
        twin = next((other for other in kept if not reason and _are_twins(column, other)), None)
        if reason or twin:
            plan.left_out[column.name] = reason or f"it repeats {twin and twin.name}"
            continue
        guess = _factor(column, plan)
        if sign := rules_claims_out(*experience.on_policies(column)):
            if column.called(names.OUTCOME):
                plan.left_out[column.name] = f"it seems to count this period's claims: {sign}"
                continue
            guess = replace(guess, why=f"is it known at quote? {sign}", is_doubt=True)
        plan.factors[column.name] = guess
        kept.append(column)
    for column in kept:
        if finer := next((other for other in kept if _is_banding(column, other)), None):
            why = f"it is {finer.name} in bands; keep one, or each hides the other's effect"
            plan.factors[column.name] = Guess(plan.factors[column.name].value, why, is_doubt=True)
    _derive_ages(plan)
    for guess in plan.factors.values():
        for name in guess.value.get("coordinates", ()) if isinstance(guess.value, dict) else ():
            plan.left_out.pop(name, None)


def _are_twins(a: Column, b: Column) -> bool:
    alike = a.distinct == b.distinct and 2 * a.distinct < len(a.text)
    return alike and a.settles(b) and b.settles(a)


def _is_banding(bands: Column, number: Column) -> bool:
    """Whether each level of one column covers its own range of another, but for shared ends."""
    if number.form != "number" or is_label(number) or bands.called(names.YEAR):
        return False
    if not 2 * bands.distinct <= min(number.distinct, 2 * BINS):
        return False
    rows = pl.DataFrame({"band": bands.codes, "value": number.values}).drop_nulls()
    ends = rows.group_by("band").agg(low=pl.min("value"), high=pl.max("value")).sort("low", "high")
    return ends.height > 2 and bool((ends["low"][1:] >= ends["high"][:-1]).all())


def _factor(column: Column, plan: Plan) -> Guess:
    size = f"{column.distinct:,} values"
    if column.called(names.YEAR) and column.distinct <= BINS:
        return Guess({"kind": "categorical", "control": True}, f"a period, {size}")
    if column.form == "text" and (levels := _bands_in_order(column)):
        return Guess({"kind": "ordered", "levels": levels}, f"bands, {size}")
    if is_label(column) and column.distinct > MOST_LEVELS:
        return Guess({"kind": "credibility", **_coordinates(column, plan)}, f"labels, {size}")
    if is_label(column):
        return Guess("categorical", f"{'codes' if column.is_numeric else 'text'}, {size}")
    if column.distinct == 2:
        return Guess("categorical", size)
    unknown = _unknown_codes(column)
    numbers = column.numbers[~np.isin(column.numbers, unknown)]
    low, middle, high = np.quantile(numbers, [0, 0.5, 0.99], method="lower")
    entry: dict[str, Any] = {"kind": "ordered"}
    why = f"numbers, {size}"
    if column.distinct > MOST_LEVELS and low > 0 and high > _SKEWED * middle:
        entry, why = {"kind": "linear", "transform": "log"}, f"positive and skewed, {size}"
    words = column.values_on(column.values.is_null().to_numpy())
    if missing := [*unknown, *(words if len(words) <= _MOST_UNKNOWN_WORDS else [])]:
        return Guess(entry | {"missing": missing}, f"{why}; some seem to mean unknown", True)
    return Guess(entry if len(entry) > 1 else "ordered", why)


def _unknown_codes(column: Column) -> list[int]:
    """Codes such as 999 or -1 that lie apart from all the other values."""
    is_code = np.isin(column.numbers, _UNKNOWN_CODES)
    others = column.numbers[~is_code]
    if not len(others) or others.min() < 0:
        return []
    return [int(c) for c in np.unique(column.numbers[is_code]) if c < 0 or c > 2 * others.max()]


def _bands_in_order(column: Column) -> list[str]:
    """Labels such as <25, 25-39 and 40+, in order; empty if they are not all bands."""
    if not 2 < column.distinct <= MOST_LEVELS:
        return []
    labels = column.text.drop_nulls().unique().to_list()
    starts = {label: found[1] for label in labels if (found := _BAND.match(label))}
    ranges = sum(bool(_RANGE.search(label)) for label in labels)
    worded = sum(not label.strip().isdigit() for label in labels)
    if len(starts) != column.distinct or 2 * ranges < max(worded - 2, 1):
        return []
    return sorted(
        labels, key=lambda v: (float(starts[v].replace(",", ".")), not _BELOW.match(v), ">" in v, v)
    )


def _coordinates(column: Column, plan: Plan) -> dict[str, list[str]]:
    found = [
        next(
            (
                c.name
                for c in plan.quotes.free
                if c.called(name) and c.form == "number" and column.settles(c)
            ),
            "",
        )
        for name in (names.LONGITUDE, names.LATITUDE)
    ]
    return {"coordinates": found} if all(found) else {}


def _derive_ages(plan: Plan) -> None:
    """Whole years from a date of birth, or of a licence, to the start of cover."""
    quotes = plan.quotes
    when = quotes.columns.get("start") or quotes.columns.get("date")
    has_age = any(re.search(names.AGE, names.plain(name)) for name in plan.factors)
    for name, pattern in (("age", names.BIRTH), ("years_licensed", names.LICENCE)):
        since = next((c for c in quotes.free if c.form == "date" and c.called(pattern)), None)
        if when and since and not (name == "age" and has_age):
            sql, why = _whole_years(in_sql(since), in_sql(when)), f"years since {since.name}"
            if name == "age" and np.mean(since.array > when.array) > 1 - NEARLY_ALL:
                sql, why = f"({sql} + 100) % 100", f"{why}, whose years lack their century"
            name = plan.derive(name, sql, why)
            plan.factors[name] = Guess("ordered", "derived")
            del plan.left_out[since.name]


def _whole_years(first: str, last: str) -> str:
    """SQL that the exports can translate. A month counts 31 days, so a year turns on the day."""
    years, months, days = (f"{part}({last}) - {part}({first})" for part in ("year", "month", "day"))
    return f"floor({years} + ({months}) / 12.0 + ({days}) / 372.0)"
