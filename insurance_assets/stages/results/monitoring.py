"""The model in force, judged month by month on the business since it was fitted."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.book.history import development_of, peril_names, trend_of
from insurance_assets.errors import BookError, DataError
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Check, Finding, Inputs, Output, Stage
from insurance_assets.prepare.lazy import LazyTable
from insurance_assets.prepare.ledger import Ledger
from insurance_assets.prepare.runoff import Runoff
from insurance_assets.review.months import Daily
from insurance_assets.stages.data.ledger import load_ledger
from insurance_assets.stats.actuarial.development import DAYS_A_MONTH, daily_shares
from insurance_assets.stats.actuarial.monitoring import (
    MONTHS,
    baseline,
    chart,
    past_noise,
    ratio_interval,
)
from insurance_assets.stats.arrays import Vector
from insurance_assets.store.settings import stored_book
from insurance_assets.tariff.formula import of_peril
from insurance_assets.tariff.stored import read_tariff

IN_FORCE_HOLDS = Check(
    "in_force_holds",
    "Since the model in force was fitted, claims have come as often as it expects.",
)
_RESPONSES = "frequency", "pure_premium"
_TYPES = {"month": pl.Date, "response": pl.String} | dict.fromkeys(
    ("actual", "expected", "ratio", "lower", "upper", "signal"), pl.Float64
)
_PAST_MONTHS = 36  # seasons are judged on recent years alone
_WIDTH = 2 * 1.96  # of a 95% interval, in standard errors
_NEGLIGIBLE = 1e-9  # what rounding leaves of a month with no cover


def stages(book: Book) -> list[Stage]:
    if not (book.responses and book.quotes.dated_by):
        return []
    schema = {
        **({"peril": columns.text("The peril.")} if book.perils else {}),
        "month": pa.Column(pl.Date, description="Its first day."),
        "response": columns.text("Whether claims are counted or costed.", *_RESPONSES),
        "actual": columns.amount("The claims reported so far, or their cost at ultimate."),
        "expected": columns.amount("What the tariff expects to have been reported by now."),
        "ratio": columns.amount("Actual over expected."),
        "lower": columns.amount("The lower end of its 95% interval, for this month alone."),
        "upper": columns.amount("The upper end."),
        "signal": columns.number(
            "The CUSUM over its limit: above 1 is a rise, and below -1 a fall.", nullable=True
        ),
    }
    return [
        Stage(
            key="monitoring",
            description="A month since the model in force was fitted, against its tariff.",
            inputs=("quotes", "ledger"),
            schema=pa.DataFrameSchema(schema),
            compute=_compute,
            checks=(IN_FORCE_HOLDS,),
            settings=("quotes", "claims", "derived", "perils", "development"),
            lineage={
                "actual": [("ledger", "claim_count"), ("ledger", "claim_amount")],
                "expected": [("ledger", "exposure")],
            },
        )
    ]


@dataclass(frozen=True)
class _Claims:
    """One peril's `day`, count and cost of each claim, and the shares reported by age."""

    table: pl.DataFrame
    reported: dict[str, Vector]


def _compute(inputs: Inputs) -> Output:
    book, ledger = inputs.book, load_ledger(inputs)
    data_to = _last_day(inputs, ledger)
    empty = pl.DataFrame(schema=({"peril": pl.String} if book.perils else {}) | _TYPES)
    headlines = {"data_to": data_to.isoformat()}

    def nothing(why: str) -> Output:
        return Output(empty, headlines=headlines, notes=[f"Nothing is monitored: {why}"])

    run = inputs.reference_run
    if run is None or not inputs.run.reference_approved or "prices" not in run.paths:
        return nothing("no tariff has been approved.")
    if (fitted_to := _fitted_to(inputs)) is None:
        return nothing("the approved run does not show where its data ended.")
    if data_to <= fitted_to:
        return nothing(f"there is no business after {fitted_to}, where the approved run's ended.")
    dated = _cover(book, ledger)
    on_risk = np.flatnonzero((dated["exposure"] > 0) & dated["start"].is_not_null())
    try:
        prices = read_tariff(run).score(ledger.quotes.take(on_risk), unseen="base")
    except (BookError, DataError) as error:
        return nothing(f"the approved tariff cannot price today's quotes. {error}")
    cover = dated.take(on_risk)

    then, tables, findings = stored_book(run.start.settings), [empty], []
    perils, held_out = peril_names(book), run.headlines("experience")["holdout_share"]
    for peril in perils:
        claims = _claims(inputs, ledger, cover, peril, data_to)
        for response in _RESPONSES:
            if (figure := of_peril(response, peril)) not in prices.columns:
                continue
            daily = Daily.of(
                cover.with_columns(expected=pl.col("exposure") * prices[figure]),
                claims.table.select("day", actual=response),
                data_to,
            )
            trend = trend_of(then, peril)
            rate, rate_error = _trend(inputs, peril, response) if trend else (0.0, 0.0)
            months = daily.months(
                fitted_to, claims.reported.get(response), rate, trend.to if trend else None
            )
            if then.has_selection:
                months = _at_buyers_level(months)
            months = months.filter(pl.col("expected") > _NEGLIGIBLE)
            if not months["new"].any():
                continue
            signal = None
            if response == "frequency":
                months, signal = _judged(
                    months, _fitted_on(inputs, then, held_out, peril), rate_error, len(perils)
                )
                # A shortfall may be only lateness, unless delays are known.
                signal = signal if claims.reported else np.maximum(signal, 0)
                findings.append(_finding(months.filter("new"), signal, peril, fitted_to))
            table = _table(months.filter("new"), claims.table[response], signal)
            tables.append(table.with_columns(peril=pl.lit(peril), response=pl.lit(response)))
    return Output(
        pl.concat([table.select(empty.columns).cast(empty.schema) for table in tables]),
        headlines=headlines | {"fitted_to": fitted_to.isoformat()},
        findings=findings,
        notes=_notes(book, then, judged=bool(findings)),
    )


def _has_dated_claims(book: Book) -> bool:
    return bool(book.claims and book.claims.dates)


def _last_day(inputs: Inputs, ledger: Ledger) -> date:
    """The last day that the data speaks of. An as-of date may be later than the extract."""
    book, seen = inputs.book, ledger.quotes.select(str(inputs.book.quotes.dated_by))
    if _has_dated_claims(book) and (moves := inputs.table("ledger", "movements")).height:
        seen = moves.select("occurred", "reported", "booked")
    last = seen.select(pl.max_horizontal(pl.all().max())).item() or date.min
    earned_to = inputs.headlines("ledger")["earned_to"]
    return min(last, date.fromisoformat(earned_to)) if earned_to else last


def _fitted_to(inputs: Inputs) -> date | None:
    """Where the approved run's data ended. A run of the first release did not record that."""
    run = inputs.reference_run
    assert run is not None
    if "monitoring" in run.paths:
        return date.fromisoformat(run.headlines("monitoring")["data_to"])
    as_of = date.fromisoformat(run.start.as_of) if run.start.as_of else None
    for source in "claims", "quotes":
        table = inputs.reference(source)
        if table is not None and (dated := table.select(pl.col(pl.Date))).width:
            last = dated.select(pl.max_horizontal(pl.all().max())).item()
            return min(filter(None, [last, as_of]), default=None)
    return as_of


def _cover(book: Book, ledger: Ledger) -> LazyTable:
    """Undated claims belong to the day on which their policy began, so its cover is put there."""
    if _has_dated_claims(book):
        return ledger.table
    start = ledger.quotes[str(book.quotes.dated_by)]
    return ledger.table.with_columns([start.alias("start"), start.alias("end")])


def _claims(
    inputs: Inputs, ledger: Ledger, cover: pl.DataFrame, peril: str | None, data_to: date
) -> _Claims:
    book = inputs.book
    claims = inputs.table("ledger", "claims").join(cover, "row", "semi", maintain_order="left")
    if not (book.claims and _has_dated_claims(book)):
        own = (claims.filter(peril=peril) if peril else claims).join(
            cover["row", "start"], on="row", maintain_order="left"
        )
        return _Claims(own.select(day="start", frequency="count", pure_premium="amount"), {})
    runoff = Runoff.of(peril, data_to, ledger.table, claims, inputs.table("ledger", "movements"))
    table = runoff.modelled.select(day="occurred", frequency="count", pure_premium="amount")
    if not (book.claims.occurred and table.height):
        return _Claims(table, {})
    history, development = runoff.history(), development_of(book, peril)
    if development and isinstance(development.counts, tuple):
        history = replace(history, supplied_count=daily_shares(development.counts, history.size))
    elif len(book.claims.dates) == 1:
        return _Claims(table, {})
    pattern = history.pattern()
    developed = table.with_columns(pl.col("pure_premium") * pattern.to_ultimate(history.ages))
    return _Claims(developed, {"frequency": pattern.count, "pure_premium": pattern.cost})


def _trend(inputs: Inputs, peril: str | None, response: str) -> tuple[float, float]:
    """The yearly rate that the approved run assumed, and its standard error."""
    table = inputs.reference("trend")
    if table is None:
        return 0.0, 0.0
    for row in table.filter(response=response).iter_rows(named=True):
        if row.get("peril") == peril:
            return row["rate"], ((row["upper"] or 0) - (row["lower"] or 0)) / _WIDTH
    return 0.0, 0.0


def _fitted_on(inputs: Inputs, then: Book, held_out: float, peril: str | None) -> float:
    """The claims that fixed the tariff's level; none if it is the market's, and is rescaled."""
    lines = inputs.reference("reconciliation", peril and "by_peril")
    if lines is None or then.has_selection:
        return 0.0
    lines = lines.filter(peril=peril) if peril else lines
    return (lines["claim_count"][-1] or 0.0) * (1 - held_out)


def _at_buyers_level(months: pl.DataFrame) -> pl.DataFrame:
    """The tariff is the market's, and only buyers claim: so only a change from the past counts."""
    actual, expected = months.filter(~pl.col("new")).select("actual", "expected").sum().row(0)
    level = actual / expected if actual and expected else 1.0
    return months.with_columns(pl.col("expected", "ultimate") * level)


def _judged(
    months: pl.DataFrame, fitted_on: float, rate_error: float, charts: int
) -> tuple[pl.DataFrame, Vector]:
    """The months with any seasons allowed for, and each new one's signal."""
    number = pl.col("month").dt.year().cast(pl.Int64) * 12 + pl.col("month").dt.month() - 1
    past = months.filter(~pl.col("new"))
    recent = past.tail(_PAST_MONTHS).select("actual", "expected", number)
    noise = past_noise(*(column.to_numpy() for column in recent))
    season = noise.season[months["month"].dt.month().to_numpy() - 1]
    months = months.with_columns(pl.col("expected", "ultimate") * np.maximum(season, _NEGLIGIBLE))

    actual, expected = months.filter(~pl.col("new")).select("actual", "expected").sum().row(0)
    level, level_error = baseline(actual, expected, fitted_on)
    years_ahead = (past.height + MONTHS) / 2 / 12  # from the middle of the past to the chart's
    new = months.filter("new")
    found = chart(
        new["actual"].to_numpy(),
        level * new["expected"].to_numpy(),
        typical=level * new.select(pl.sum("ultimate") / pl.sum("days")).item() * DAYS_A_MONTH,
        level_error=float(np.hypot(level_error, rate_error * years_ahead)),
        shock=noise.shock,
        charts=charts,
    )
    return months, np.where(found.rise >= found.fall, found.rise, -found.fall)


def _finding(new: pl.DataFrame, signal: Vector, peril: str | None, fitted_to: date) -> Finding:
    """The latest signal decides, so an alarm ends once later months have outweighed its cause."""
    claims, now = f"{peril} claims" if peril else "claims", signal[-1]
    alarm = abs(now) > 1
    began = int(max(np.flatnonzero(signal * now <= 0), default=-1)) + 1 if alarm else 0
    ratio = new[began:].select(pl.sum("actual") / pl.sum("expected")).item()
    found = f"{claims} are {ratio:.1%} of those that the model in force expects"
    if alarm:
        message = (
            f"From {new['month'][began]:%B %Y}, {found}, a change that is more than chance "
            "explains. Check that the extract is whole, then review the new model for approval."
        )
        return IN_FORCE_HOLDS.at_most(abs(now), 1, message).staking(abs(ratio - 1))
    message = f"Since {fitted_to}, {found}."
    if (past := new["month"].filter(np.abs(signal) > 1)).len():
        message += f" They were out of line in {past[-1]:%B %Y}, and have since come back."
    return IN_FORCE_HOLDS.at_most(abs(now), 1, message)


def _table(new: pl.DataFrame, sizes: pl.Series, signal: Vector | None) -> pl.DataFrame:
    actual, expected, each = new["actual"].to_numpy(), new["expected"].to_numpy(), sizes.to_numpy()
    size = each @ each / each.sum() if signal is None and each.any() else 1.0
    lower, upper = ratio_interval(actual, expected, size)
    return new.with_columns(
        ratio=actual / expected,
        lower=lower,
        upper=upper,
        signal=pl.lit(None) if signal is None else signal,
    )


def _notes(book: Book, then: Book, *, judged: bool) -> list[str]:
    notes = ["A level that the approved tariff never saw is expected to claim as its base does."]
    if not (book.claims and book.claims.dates):
        notes.append("Claims have no dates, so a month holds the policies that began in it.")
    elif not book.claims.occurred:
        notes.append("Claims have no date of loss, so a month holds those reported in it.")
    if not (book.claims and book.claims.occurred and len(book.claims.dates) > 1):
        notes.append("Delays cannot be estimated without dates of loss and of report.")
    if not judged:
        notes.append("The approved tariff gives no frequency for these months, so none is checked.")
    if then.has_selection:
        notes.append("The tariff is scaled to the buyers' claims in the months it was fitted on.")
    return notes
