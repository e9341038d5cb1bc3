"""Charts over time: how claims develop, how their cost moves, and how the tariff in force fares."""

from dataclasses import dataclass
from datetime import date

import polars as pl
from markupsafe import Markup

from insurance_assets.report.canvas import PAGE_WIDTH
from insurance_assets.report.charts import line_chart, observed_chart
from insurance_assets.report.results import Results, Row
from insurance_assets.report.sections.factors import width_among
from insurance_assets.report.wording import sentence, shortened, spoken
from insurance_assets.stats.glm.sandwich import critical_value
from insurance_assets.tariff.formula import of_peril

AGES = (1, 3, 12, 24, 36)  # the months that are tabulated; the charts have them all
_SETTLED = 0.002  # a share this near to 1 looks level, so its chart ends there


@dataclass(frozen=True)
class Pattern:
    """One peril's shares at each tabulated age, and the share of all its claims now reported."""

    title: str
    counts: list[float]
    amounts: list[float]
    reported: float
    chart: Markup


@dataclass(frozen=True)
class Development:
    as_at: date
    ages: list[int]
    patterns: list[Pattern]


@dataclass(frozen=True)
class Trend:
    """`rates` has, for each peril, its row of `trend` for each of `responses`, or None."""

    to: date
    responses: list[str]
    rates: dict[str, list[Row | None]]
    charts: list[Markup]


def development(results: Results) -> Development | None:
    """How claims come in and grow; None if the book does not develop them."""
    if not results.has("development"):
        return None
    table, found = results.table("development"), results.headlines("development")
    ages, perils = [age for age in AGES if age in table["age"]], _by_peril(table)
    series = {"share": "first"}
    series |= {"share_by_cost": "third", "amount": "second"} if results.book.has_amounts else {}
    patterns = []
    for peril, own in perils.items():
        months = own.filter(measure="count").with_columns(
            amount=own.filter(measure="amount")["share"]
        )
        shown, title = months.filter(pl.col("age").is_in(ages)), _title(peril)
        moving = months.filter(pl.any_horizontal((pl.col(*series) - 1).abs() > _SETTLED))
        chart = line_chart(
            months.head(max([12, *moving["age"]]) + 1).to_dicts(),
            "age",
            series,
            title=shortened(title, 36),
            label="Months",
            width=width_among(len(perils)),
        )
        reported = found[of_peril("share_reported", peril)]
        patterns.append(Pattern(title, [*shown["share"]], [*shown["amount"]], reported, chart))
    return Development(date.fromisoformat(found["as_at"]), ages, patterns)


def trend(results: Results) -> Trend | None:
    """How claims move with the date; None if the book does not trend them."""
    if not results.has("trend"):
        return None
    table = results.table("trend")
    responses = table["response"].unique(maintain_order=True).to_list()
    rates = {
        _title(peril): [next(iter(own.filter(response=r).to_dicts()), None) for r in responses]
        for peril, own in _by_peril(table).items()
    }
    margin = critical_value(0.95) * pl.col("std_error")
    quarters = results.table("trend", "periods").with_columns(
        level=pl.format("{} Q{}", pl.col("period").dt.year(), pl.col("period").dt.quarter()),
        lower=pl.col("observed") - margin,
        upper=pl.col("observed") + margin,
        volume=0.0,
    )
    charts = [
        _over_time(own, peril, response)
        for (peril, response), own in quarters.group_by("peril", "response", maintain_order=True)
    ]
    return Trend(date.fromisoformat(results.headlines("trend")["to"]), responses, rates, charts)


def _by_peril(table: pl.DataFrame) -> dict[str | None, pl.DataFrame]:
    if "peril" not in table.columns:
        return {None: table}
    return {peril: own for (peril,), own in table.group_by("peril", maintain_order=True)}


def _title(peril: str | None) -> str:
    return sentence(peril) if peril else "All claims"


def monitoring_charts(results: Results) -> list[Markup]:
    """Actual over expected by month, for each peril's claims and cost."""
    if not results.has("monitoring"):
        return []
    months = results.table("monitoring").with_columns(
        level=pl.col("month").dt.strftime("%b %Y"), volume="expected", observed="ratio", fitted=1.0
    )
    return [
        _over_time(own, peril, response)
        for peril, table in _by_peril(months).items()
        for (response,), own in table.group_by("response", maintain_order=True)
    ]


def _over_time(periods: pl.DataFrame, peril: str | None, response: str) -> Markup:
    """Half the page wide, so that a peril's two responses stand side by side."""
    title = shortened(sentence(" ".join(filter(None, [peril, spoken(response)]))), 48)
    return observed_chart(periods.to_dicts(), title, PAGE_WIDTH // 2, ordered=True)
