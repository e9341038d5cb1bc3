"""Guessing which of the remaining columns are rating factors, and of what kind."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from insurance_assets.ingest.draft import names
from insurance_assets.ingest.draft.cover import follows, is_price
from insurance_assets.ingest.draft.plan import Guess, Plan, in_sql
from insurance_assets.ingest.draft.survey import Column
from insurance_assets.ingest.leakage import gives_claims_away, rules_claims_out

_MOST_LEVELS = 100  # past this, levels are too thin to stand without credibility
_MOST_CREDIBILITY_LEVELS = 50_000
_FEWEST_ROWS_EACH = 5
_BINS = 20
_SAME = 0.98  # the rank correlation of a column with a rounded or rescaled copy
_EVEN = 0.995  # the correlation of sorted values with their ranks; a normal sample has 0.977
_CHANCE = 1e-6
_UNKNOWN_CODES = (-9999, -999, -99, -9, -1, 999, 9999, 99999)
_BAND = re.compile(
    r"(?i)^\D{0,12}?(\d+(?:[.,]\d+)?)\s*(?:(?:-|–|to|à|bis|,)\s*\d[\d.,]*)?\D{0,14}$"
)
_RANGE = re.compile(r"(?i)\d\s*(-|–|to|à|bis|,)\s*\d|\d\s*\+|[<>≤≥]")
_BELOW = re.compile(r"(?i)^\s*(<|≤|under|up to|below|less|bis|unter|moins)")


@dataclass(frozen=True)
class Experience:
    """What happened on each row, as far as the draft knows. Any part may be None."""

    claimed: np.ndarray | None
    sold: np.ndarray | None
    exposure: np.ndarray | None

    @cached_property
    def exposure_ranks(self) -> np.ndarray:
        return pl.Series(self.exposure).rank().to_numpy()

    def on_policies(self, column: Column) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A column's levels or bins, with the claims and exposure, for the rows on risk."""
        codes = column.codes
        if column.form != "text" and column.distinct > _MOST_LEVELS:
            edges = np.unique(np.quantile(codes, np.linspace(0, 1, _BINS + 1)))
            codes = np.searchsorted(edges, codes)
        exposure = np.ones(len(codes)) if self.exposure is None else self.exposure
        claimed = np.zeros(len(codes), bool) if self.claimed is None else self.claimed
        rows = (exposure > 0) & (True if self.sold is None else self.sold)
        return codes[rows], claimed[rows], exposure[rows]


def guess_factors(plan: Plan, experience: Experience) -> None:
    """Make each column with no role a factor, or say why it is left out."""
    kept: list[Column] = []
    for column in plan.quotes.free:
        reason = next(_objections(column, experience), None)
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


def _objections(column: Column, experience: Experience) -> Iterator[str]:
    rows = len(column.text)
    if column.distinct < 2:
        yield "it has no two different values"
    if column.form == "date":
        yield "a date"
    many = column.distinct > min(_MOST_LEVELS, rows / 2)
    is_code = column.called(f"{names.CODE}|{names.YEAR}")
    if (column.called(names.ID) and not is_code) or (
        column.called(names.ID) and many and _is_thin(column)
    ):
        yield "it looks like an id"
    if experience.claimed is not None and _only_with(column, experience.claimed):
        yield "an outcome: it is set only where there is a claim"
    if column.is_unique and (not column.is_numeric or _is_serial(column)):
        yield "it looks like an id"
    if column.called(f"{names.OUTCOME}|{names.LAPSED}") and not column.called(names.PAST):
        yield "its name suggests an outcome; add it if it is known at quote"
    if experience.sold is not None and (
        follows(column, experience.sold) or _only_with(column, experience.sold)
    ):
        yield "it is known only after the sale"
    if column.called(names.EXPOSURE_STEM) or _tracks_exposure(column, experience):
        yield "it measures exposure"
    if is_price(column) or column.called(names.FOLLOWS_PRICE):
        yield "it follows from pricing; it may suit [selection] covariates"
    if column.called(names.INSTRUMENT):
        yield "it may suit [selection] instruments"
    if column.called(f"{names.LONGITUDE}|{names.LATITUDE}"):
        yield "a coordinate"
    if column.called(names.SPLIT):
        yield "it splits the rows for testing"
    if _is_label(column) and many and _is_thin(column):
        yield f"{column.distinct:,} values, with too few rows in each; group them"
    if sign := gives_claims_away(*experience.on_policies(column)):
        yield f"it seems to be known only after a claim: {sign}"


def _is_serial(column: Column) -> bool:
    """Whether numbers that never repeat rise with the rows or lie evenly, as money does not."""
    numbers = column.numbers
    if np.ptp(numbers) < 2 * column.distinct or np.mean(np.diff(numbers) > 0) > _SAME:
        return True
    return bool(np.corrcoef(np.sort(numbers), np.arange(len(numbers)))[0, 1] > _EVEN)


def _only_with(column: Column, event: np.ndarray) -> bool:
    """Whether a column has one value on rows without an event, and others only on rows with it."""
    if event.all() or not event.any():
        return False
    differs = column.codes != np.bincount(column.codes[~event]).argmax()
    if not differs.any() or np.mean(event[differs]) < _SAME:
        return False
    return bool(event.mean() < 0.8 and event.mean() ** differs.sum() < _CHANCE)


def _tracks_exposure(column: Column, experience: Experience) -> bool:
    if experience.exposure is None or column.form != "number" or np.ptp(experience.exposure) == 0:
        return False
    ranks = column.values.fill_null(0).rank().to_numpy()
    return np.ptp(ranks) > 0 and abs(np.corrcoef(ranks, experience.exposure_ranks)[0, 1]) > _SAME


def _are_twins(a: Column, b: Column) -> bool:
    alike = a.distinct == b.distinct and 2 * a.distinct < len(a.text)
    return alike and a.settles(b) and b.settles(a)


def _is_banding(bands: Column, number: Column) -> bool:
    """Whether each level of one column covers its own range of another, but for shared ends."""
    if number.form != "number" or _is_label(number) or bands.called(names.YEAR):
        return False
    if not 2 * bands.distinct <= min(number.distinct, 2 * _BINS):
        return False
    rows = pl.DataFrame({"band": bands.codes, "value": number.values}).drop_nulls()
    ends = rows.group_by("band").agg(low=pl.min("value"), high=pl.max("value")).sort("low", "high")
    return ends.height > 2 and bool((ends["low"][1:] >= ends["high"][:-1]).all())


def _is_label(column: Column) -> bool:
    is_code = column.called(names.CODE) and not column.called(names.SCALE)
    return not column.is_numeric or (column.is_whole and is_code)


def _is_thin(column: Column) -> bool:
    return column.distinct > min(len(column.text) / _FEWEST_ROWS_EACH, _MOST_CREDIBILITY_LEVELS)


def _factor(column: Column, plan: Plan) -> Guess:
    size = f"{column.distinct:,} values"
    if column.called(names.YEAR) and column.distinct <= _BINS:
        return Guess({"kind": "categorical", "control": True}, f"a period, {size}")
    if column.form == "text" and (levels := _bands_in_order(column)):
        return Guess({"kind": "ordered", "levels": levels}, f"bands, {size}")
    if _is_label(column) and column.distinct > _MOST_LEVELS:
        return Guess({"kind": "credibility", **_coordinates(column, plan)}, f"labels, {size}")
    if _is_label(column):
        return Guess("categorical", f"{'codes' if column.is_numeric else 'text'}, {size}")
    if column.distinct == 2:
        return Guess("categorical", size)
    unknown = _unknown_codes(column)
    numbers = column.numbers[~np.isin(column.numbers, unknown)]
    low, middle, high = np.quantile(numbers, [0, 0.5, 0.99], method="lower")
    entry: dict[str, Any] = {"kind": "ordered"}
    why = f"numbers, {size}"
    if column.distinct > _MOST_LEVELS and low > 0 and high > 3 * middle:
        entry, why = {"kind": "linear", "transform": "log"}, f"positive and skewed, {size}"
    words = column.text.filter(column.values.is_null()).drop_nulls().unique().sort().to_list()
    if missing := [*unknown, *(words if len(words) <= 3 else [])]:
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
    if not 2 < column.distinct <= _MOST_LEVELS:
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
            a, b = (f"CAST(strftime({in_sql(c)}, '%Y%m%d') AS INTEGER)" for c in (when, since))
            name = plan.derive(name, f"floor(({a} - {b}) / 10000.0)", f"years since {since.name}")
            plan.factors[name] = Guess("ordered", "derived")
            del plan.left_out[since.name]
