"""How the model moved from one run to another, for `model_change` and `diff`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from insurance_assets.modelling.spec import ModelSpec, specs
from insurance_assets.review.impact import mix_drift, price_changes
from insurance_assets.review.results import Results
from insurance_assets.review.sentences import describe
from insurance_assets.store import Run
from insurance_assets.tariff.tables import Rating


class Movement(NamedTuple):
    kind: str
    response: str | None
    name: str
    level: str | None
    before: str | None
    after: str | None
    peril: str | None = None


COLUMNS = dict.fromkeys(Movement._fields, pl.String)
KINDS = ("factor", "level", "peril", "base_rate", "relativity", "shape", "mix", "price")
# A smaller change in a level's share of the business is not worth a line.
LEAST_SHIFT = 0.01
_SAME_PRICE = 1e-12  # a relative change that summing in another order could make
_SLACK = 1e-9  # so that rounding cannot put an estimate outside an interval of no width


@dataclass(frozen=True)
class Movements:
    """The table is empty if nothing moved, and has `peril` only if a run has perils.

    `prices` is None if they cannot be compared.
    """

    table: pl.DataFrame
    mix: pl.DataFrame
    prices: pl.DataFrame | None
    sentences: list[str]


def compare(earlier: Run | Results, later: Run | Results) -> Movements:
    """All that differs in the model, the mix of business and the prices."""
    old, new = (Results.of(run) if isinstance(run, Run) else run for run in (earlier, later))
    rows = list(_levels(old.table("factor_levels"), new.table("factor_levels")))
    for spec in specs(new.book):
        if spec.key in [known.key for known in specs(old.book)]:
            before, after = (_rating(run, spec) for run in (old, new))
            moved = [*_factors(before, after), *_base_rate(before, after)]
            moved += [*_relativities(old, new, spec.key), *_shapes(old, new, spec.key)]
            rows += [row._replace(response=spec.response, peril=spec.peril) for row in moved]
    for peril in dict.fromkeys([*new.book.perils, *old.book.perils]):
        states = ["present" if peril in run.book.perils else "absent" for run in (old, new)]
        if states[0] != states[1]:
            rows.append(Movement("peril", None, peril, None, states[0], states[1], peril))
    mix = mix_drift(old, new)
    rows += [
        Movement("mix", None, factor, level, f"{before:.1%}", f"{after:.1%}")
        for factor, _, level, before, after in mix.rows()
        if abs(after - before) >= LEAST_SHIFT
    ]
    responses = set(old.book.responses) & set(new.book.responses)
    prices = price_changes(old, new) if responses else None
    if prices is not None and prices["change"].abs().gt(_SAME_PRICE).any():
        for figure, statistic, change in prices.rows():
            response, _, peril = figure.partition(".")
            rows.append(
                Movement("price", response, statistic, None, None, f"{change:+.1%}", peril or None)
            )
    table = pl.DataFrame(rows, COLUMNS, orient="row")
    sentences = describe(table, mix)
    if not old.book.perils and not new.book.perils:
        table = table.drop("peril")
    if responses and prices is None:
        sentences.append(
            "Prices cannot be compared: neither run still holds every factor of the other."
        )
    return Movements(table, mix, prices, sentences)


def _levels(old: pl.DataFrame, new: pl.DataFrame) -> Iterator[Movement]:
    """Factors and levels that only one run has, and bases that changed."""
    for factor in dict.fromkeys([*new["factor"], *old["factor"]]):
        before, after = old.filter(factor=factor), new.filter(factor=factor)
        kinds = [None if rows.is_empty() else rows["kind"][0] for rows in (before, after)]
        if kinds[0] != kinds[1]:
            yield Movement("factor", None, factor, None, *(k or "not in the book" for k in kinds))
        elif kinds[0] != "linear":
            for level in after.join(before, on="level", how="anti", maintain_order="left")["level"]:
                yield Movement("level", None, factor, level, "absent", "present")
            for level in before.join(after, on="level", how="anti", maintain_order="left")["level"]:
                yield Movement("level", None, factor, level, "present", "absent")
            if _base(before) != _base(after):
                yield Movement("level", None, factor, "(base)", _base(before), _base(after))


def _base(levels: pl.DataFrame) -> str:
    return levels.filter("base")["level"][0]


def _rating(run: Results, spec: ModelSpec) -> Rating:
    peril = next(peril for peril in run.tariff.perils if peril.name == spec.peril)
    return peril.models[spec.response].mean


def _factors(old: Rating, new: Rating) -> Iterator[Movement]:
    before, after = ([t.name for t in r.tables] + [s.factor for s in r.slopes] for r in (old, new))
    for factor in dict.fromkeys(after + before):
        states = ["in the tariff" if factor in used else "not in it" for used in (before, after)]
        if states[0] != states[1]:
            yield Movement("factor", None, factor, None, *states)


def _base_rate(old: Rating, new: Rating) -> Iterator[Movement]:
    before, after = (f"{rating.base:.6g}" for rating in (old, new))
    if before != after:
        yield Movement("base_rate", None, "base rate", None, before, after)


def _relativities(old: Results, new: Results, model: str) -> Iterator[Movement]:
    """Estimates outside the old interval, once put on the old base and in the old unit."""
    key = f"{model}/relativities"
    before, after = old.table(key), new.table(key)
    old_levels, new_levels = old.table("factor_levels"), new.table("factor_levels")
    parts = {" × ".join(pair): pair for pair in new.book.models.interactions}

    def same(factor: str, *columns: str) -> bool:
        a, b = (t.filter("base", factor=factor).select(columns) for t in (old_levels, new_levels))
        return a.equals(b)

    for (factor,), rows in after.group_by("factor", maintain_order=True):
        was = before.filter(factor=factor)
        estimate = pl.col("relativity")
        if factor in parts:
            if not all(same(part, "kind", "level") for part in parts[factor]):
                continue
        elif not same(factor, "kind", "transform"):
            continue
        elif "slope" in rows["kind"]:
            units = [t.filter(factor=factor)["unit"][0] for t in (old_levels, new_levels)]
            rows = rows.filter(kind="slope").with_columns(level=was.filter(kind="slope")["level"])
            estimate **= units[0] / units[1]
        else:
            base = pl.col("level") == _base(old_levels.filter(factor=factor))
            estimate /= estimate.filter(base).first()
        moved = _outside(was.filter(status="estimated"), rows.select("level", now=estimate))
        for row in moved.iter_rows(named=True):
            yield _moved("relativity", row)


def _shapes(old: Results, new: Results, model: str) -> Iterator[Movement]:
    """Bins outside the old simultaneous band, with both curves centred on the old exposure."""
    before, after = (run.table(f"{model}/shapes") for run in (old, new))
    shared = before.join(
        after.select("factor", "level", now="effect"), on=["factor", "level"], maintain_order="left"
    ).drop_nulls(["effect", "now"])
    for bins in shared.partition_by("factor", maintain_order=True):
        exposure = bins["exposure"].to_numpy()
        shift = np.sum(exposure * (bins["now"] - bins["effect"]).to_numpy()) / (exposure.sum() or 1)
        was = bins.select(
            "factor",
            "level",
            relativity=pl.col("effect").exp(),
            lower=pl.col("band_lower").exp(),
            upper=pl.col("band_upper").exp(),
        )
        moved = _outside(was, bins.select("level", (pl.col("now") - shift).exp()))
        for row in moved.iter_rows(named=True):
            yield _moved("shape", row)


def _outside(was: pl.DataFrame, now: pl.DataFrame) -> pl.DataFrame:
    beyond = ~pl.col("now").is_between(
        pl.col("lower") * (1 - _SLACK), pl.col("upper") * (1 + _SLACK)
    )
    return (
        was.join(now, on="level", maintain_order="left")
        .drop_nulls(["lower", "upper"])
        .filter(beyond)
    )


def _moved(kind: str, row: dict) -> Movement:
    before = f"{row['relativity']:.3f} ({row['lower']:.3f} to {row['upper']:.3f})"
    return Movement(kind, None, row["factor"], row["level"], before, f"{row['now']:.3f}")
