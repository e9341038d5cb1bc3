"""How claims come in and grow, and each policy's cost once they have."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.book.history import Development, developments
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.stage import Check, Finding, Inputs, Output, Stage
from insurance_assets.plots.history_plots import development_curves
from insurance_assets.prepare.runoff import Runoff
from insurance_assets.prepare.warning_signs import MATERIAL
from insurance_assets.stages.data.ledger import MOVEMENTS, cap_headline
from insurance_assets.stats.actuarial.chain_ladder import chain_ladder, triangle
from insurance_assets.stats.actuarial.development import (
    DAYS_A_MONTH,
    LEAST_SHARE,
    History,
    Pattern,
    daily_factors,
    daily_shares,
    error_components,
)

MATURE = Check("claims_mature", "The oldest claims have stopped developing, or a tail is given.")

_DAYS_A_QUARTER = 3 * DAYS_A_MONTH
_PERIL = {"peril": col.text("The peril, in a book with perils.", nullable=True)}
_MEASURE = {"measure": col.text("Reports since the loss, or cost since report.", "count", "amount")}

SCHEMA = pa.DataFrameSchema(
    {
        **_PERIL,
        **_MEASURE,
        "age": col.count("Months: since the loss for counts, and since the report for amounts."),
        "share": col.amount("The share of the ultimate that is known by the end of that month."),
        "std_error": col.amount("Its standard error; 0 if it is supplied."),
        "share_by_cost": col.amount("For counts, the share weighted by cost.", nullable=True),
    }
)
DETAILS = {
    "daily": pa.DataFrameSchema(
        {
            **_PERIL,
            "days": col.count("From the day of loss to the extract."),
            "count": col.amount("The share of that day's claims that is reported."),
            "cost": col.amount("The share of their ultimate cost that is on those."),
            "count_error": col.numbers("Independent standard errors of the first."),
            "cost_error": col.numbers("The same errors in the second, and in developed amounts."),
        }
    ),
    "claims": pa.DataFrameSchema(
        {
            **_PERIL,
            "row": col.count("The row of experience that a claim is on."),
            "number": col.count("Its key among the ledger's claims."),
            "amount": col.amount("Its cost at ultimate, up to the cap."),
            "excess": col.amount("Its cost above the cap."),
            "late_loading": col.amount("Its day's mean claim at ultimate, over that so far."),
        }
    ),
    "triangles": pa.DataFrameSchema(
        {
            **_PERIL,
            **_MEASURE,
            "origin": pa.Column(
                pl.Date, description="The last day of a quarter of loss or report."
            ),
            "age": col.count("Months from the start of that quarter."),
            "total": col.number("Claims reported, or capped cost booked, by then."),
        }
    ),
}


def stages(book: Book) -> list[Stage]:
    stage = Stage(
        key="development",
        description="A month of age, with the share of claims, or of cost, known by then.",
        inputs=("ledger",),
        schema=SCHEMA if book.perils else SCHEMA.remove_columns(["peril"]),
        compute=_compute,
        checks=(MATURE,),
        settings=("claims", "development", "perils", "models.seed"),
        lineage={"share": [("ledger", "claim_count"), ("ledger", "claim_amount")]},
        details=DETAILS,
        group="data",
    )
    return [stage] if developments(book) else []


@dataclass(frozen=True)
class _Fit:
    runoff: Runoff
    settings: Development
    history: History
    pattern: Pattern
    replicates: list[Pattern]


def _compute(inputs: Inputs) -> Output:
    as_at = date.fromisoformat(inputs.headlines("ledger")["earned_to"])
    parts: dict[str, list[pl.DataFrame]] = {name: [] for name in ("table", *DETAILS)}
    headlines: dict[str, float | str] = {"as_at": as_at.isoformat()}
    unfinished = {}
    for peril, settings in developments(inputs.book).items():
        runoff = _runoff(inputs, peril, as_at)
        history = _history(runoff, settings, inputs.headlines("ledger").get(cap_headline(peril)))
        is_estimated = settings.counts == "estimate" or history.supplied_amount is None
        replicates = history.replicates(inputs.book.models.seed) if is_estimated else []
        fit = _Fit(runoff, settings, history, history.pattern(), replicates)
        triangles, figures = _triangles(fit)
        tables = _monthly(fit), _daily(fit), _claims(fit), triangles
        for frames, table in zip(parts.values(), tables, strict=True):
            frames.append(table.select(pl.lit(peril, pl.String).alias("peril"), pl.all()))
        exposure = runoff.exposure / runoff.exposure.sum()
        figures["share_reported"] = float(fit.pattern.count @ exposure)
        figures["share_of_cost_reported"] = float(fit.pattern.cost @ exposure)
        headlines |= {f"{name}.{peril}" if peril else name: v for name, v in figures.items()}
        unfinished[peril] = _late_movement(fit)
    details = {name: pl.concat(frames) for name, frames in parts.items()}
    table, notes = details.pop("table"), []
    claims, defaults = inputs.book.claims, [s.amounts for s in developments(inputs.book).values()]
    if inputs.book.has_amounts and "estimate" in defaults and not (claims and claims.booked):
        notes.append("Amounts are taken as final, since no date of booking is named for them.")
    plots = {"development": development_curves(table)}
    table = table if inputs.book.perils else table.drop("peril")
    return Output(table, details, plots, {}, headlines, [_mature(unfinished)], notes)


def _runoff(inputs: Inputs, peril: str | None, as_at: date) -> Runoff:
    ledger, claims, section = (
        inputs.scan("ledger"),
        inputs.table("ledger", "claims"),
        inputs.book.claims,
    )
    if section and section.dates:
        return Runoff.of(peril, as_at, ledger, claims, inputs.table("ledger", "movements"))
    # Undated claims take only a supplied share of reports, for which any date will do.
    dated = claims.with_columns(occurred=as_at, reported=as_at, booked=as_at)
    return Runoff.of(peril, as_at, ledger, claims, dated.select(list(MOVEMENTS.columns)))


def _history(runoff: Runoff, settings: Development, cap: float | None) -> History:
    history = replace(runoff.history(cap), tail=settings.tail or 1.0)
    if isinstance(settings.counts, tuple):
        history = replace(history, supplied_count=daily_shares(settings.counts, runoff.size))
    if isinstance(settings.amounts, tuple):
        return replace(history, supplied_amount=1 / daily_factors(settings.amounts, runoff.size))
    if not history.bookings.age.any():
        return replace(history, supplied_amount=np.ones(runoff.size))
    return history


def _monthly(fit: _Fit) -> pl.DataFrame:
    months = np.arange(1, np.ceil(fit.runoff.size / DAYS_A_MONTH).astype(int) + 1)
    ends = np.minimum((months * DAYS_A_MONTH).astype(int) - 1, fit.runoff.size - 1)
    tables = []
    for measure in "count", "amount":
        share, by_cost = getattr(fit.pattern, measure)[ends], fit.pattern.cost[ends]
        others = [getattr(other, measure)[ends] for other in fit.replicates] or [share]
        error = np.sqrt(np.mean((np.array(others) - share) ** 2, axis=0))
        if measure == "count" and isinstance(given := fit.settings.counts, tuple):
            share = by_cost = np.r_[given, np.ones(len(months))][: len(months)]
        columns = {"measure": measure, "age": months, "share": share, "std_error": error}
        weighted = pl.when(pl.col("measure") == "count").then(pl.Series(by_cost))
        tables.append(pl.DataFrame(columns).with_columns(share_by_cost=weighted))
    return pl.concat(tables)


def _daily(fit: _Fit) -> pl.DataFrame:
    size, pattern = fit.runoff.size, fit.pattern
    count_error = cost_error = np.zeros((size, 0))
    if fit.replicates:
        count_error, cost_error = error_components(pattern, fit.replicates, fit.runoff.exposure)
    table = pl.DataFrame({"days": np.arange(size), "count": pattern.count, "cost": pattern.cost})
    return table.with_columns(
        pl.Series(name, errors).arr.to_list()
        if errors.size
        else pl.lit([], pl.List(pl.Float64)).alias(name)
        for name, errors in (("count_error", count_error), ("cost_error", cost_error))
    )


def _claims(fit: _Fit) -> pl.DataFrame:
    """Capped cost has a pattern of its own. The excess is what the uncapped pattern adds to it."""
    claims, age = fit.runoff.modelled, fit.history.ages
    whole, excess = claims["amount"].to_numpy(), claims["excess"].to_numpy()
    amount = (whole - excess) * fit.pattern.to_ultimate(age)
    if excess.any():
        uncapped, exposure = _history(fit.runoff, fit.settings, None).pattern(), fit.runoff.exposure
        later = (fit.pattern.cost @ exposure) / (uncapped.cost @ exposure)
        needed = whole @ uncapped.to_ultimate(age) * later - amount.sum()
        excess = excess * max(needed, 0) / excess.sum()
    count, cost = (
        np.maximum(share[fit.history.reports.horizon], LEAST_SHARE)
        for share in (fit.pattern.count, fit.pattern.cost)
    )
    return claims.select("row", "number", amount=amount, excess=excess, late_loading=count / cost)


def _triangles(fit: _Fit) -> tuple[pl.DataFrame, dict[str, float]]:
    """By quarters counted back from the extract, and Mack's reserves on them as a cross-check."""
    size, as_at = int((fit.runoff.size - 1) // _DAYS_A_QUARTER) + 1, fit.runoff.as_at
    tables, figures = [], {}
    for measure, known in ("count", fit.history.reports), ("amount", fit.history.bookings):
        horizon = known.horizon[known.claim]
        origin, period = (
            size - 1 - (d // _DAYS_A_QUARTER).astype(int) for d in (horizon, horizon - known.age)
        )
        cells = triangle(origin, period, known.amount, size)
        rows, columns = np.nonzero(~np.isnan(cells))
        ends = np.datetime64(as_at) - np.ceil((size - 1 - rows) * _DAYS_A_QUARTER).astype(int)
        table = {"measure": measure, "origin": ends, "age": 3 * columns + 3}
        tables.append(pl.DataFrame({**table, "total": cells[rows, columns]}))
        if known.age.any():
            mack = chain_ladder(cells)
            figures[f"mack_{measure}_to_come"] = mack.reserve
            figures[f"mack_{measure}_std_error"] = mack.std_error
    return pl.concat(tables), figures


def _late_movement(fit: _Fit) -> float:
    """How much the estimated patterns still move over the last third of the ages seen."""
    history, pattern, moved = fit.history, fit.pattern, 0.0
    if history.supplied_count is None:
        moved += 1 - pattern.cost[2 * history.reports.oldest // 3]
    if history.supplied_amount is None:
        moved += 1 - pattern.amount[2 * history.bookings.oldest // 3] * history.tail
    return 0.0 if fit.settings.tail != 1 else abs(moved)


def _mature(unfinished: dict[str | None, float]) -> Finding:
    peril = max(unfinished, key=lambda name: unfinished[name])
    moved, message = unfinished[peril], "The patterns have levelled off by the oldest age seen."
    if moved > MATERIAL:
        message = (
            f"{f'The cost of {peril}' if peril else 'Cost'} still moves by {moved:.1%} over the "
            "last third of the ages seen, and is taken to stop there. Give a tail under "
            "[development], or bring a longer history."
        )
    return MATURE.at_most(moved, MATERIAL, message).staking(moved)
