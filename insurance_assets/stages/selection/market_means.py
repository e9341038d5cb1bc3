"""What the whole market costs, by each way of allowing for who bought."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets import plots
from insurance_assets.book import Book
from insurance_assets.modelling import quote_log
from insurance_assets.modelling.market import Market
from insurance_assets.modelling.portfolio import Portfolio, portfolio_inputs
from insurance_assets.modelling.spec import SETTINGS as MODEL_SETTINGS
from insurance_assets.modelling.spec import ModelSpec, specs
from insurance_assets.modelling.terms import enum_levels
from insurance_assets.modelling.thetas import by_peril
from insurance_assets.modelling.weighted_market import WeightedMarket
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Check, Finding, Inputs, Output, Stage
from insurance_assets.progress import progress
from insurance_assets.stats.sample_selection.hidden_risk import WIDEST
from insurance_assets.stats.sample_selection.market_means import Estimate, Segments

if TYPE_CHECKING:
    from matplotlib.figure import Figure


ESTIMATORS = {
    "naive": "Buyers as they are",
    "ipw": "Weighted (IPW)",
    "aipw": "Doubly robust (AIPW)",
    "control_function": "Control function",
}
SCHEMA = pa.DataFrameSchema(
    {
        "response": columns.text("For a year of cover; severity is for a claim."),
        "estimator": columns.text("How who bought is allowed for.", *ESTIMATORS),
        "estimate": columns.number("The mean over the market, of capped cost.", nullable=True),
        "std_error": columns.amount("Clustered by customer.", nullable=True),
        "lower": columns.amount("The 95% interval's lower end.", nullable=True),
        "upper": columns.amount("The 95% interval's upper end.", nullable=True),
    }
)
_LEVEL = {"factor": columns.text("The factor."), "level": columns.text("Its level.")}
INPUTS = ("propensity", "selection_test")
SETTINGS = (*MODEL_SETTINGS, *quote_log.SETTINGS, "models.responses")
ORIGINS = (
    *(("experience", name) for name in ("bound", "exposure", "claim_count", "claim_amount")),
    ("propensity", "weight"),
    ("selection_test", "theta"),
)
PRECISION = Check("mean_precision", "No corrected mean's upper limit is over twice its lower.")


def stages(book: Book) -> list[Stage]:
    if not (book.has_selection and book.responses):
        return []
    return [
        Stage(
            key="market_means",
            description="A response and an estimator, with the mean over everyone who was quoted.",
            inputs=portfolio_inputs(book) + INPUTS,
            schema=by_peril(SCHEMA, book),
            compute=_compute,
            checks=(PRECISION,),
            settings=SETTINGS,
            lineage=dict.fromkeys(("estimate", "std_error", "lower", "upper"), ORIGINS),
            details={"levels": by_peril(SCHEMA, book).add_columns(_LEVEL)},
        )
    ]


def rows_of(table: pl.DataFrame, spec: ModelSpec) -> pl.DataFrame:
    """One model's rows of a table by response."""
    return table.filter(response=spec.response, **({"peril": spec.peril} if spec.peril else {}))


def _compute(inputs: Inputs) -> Output:
    book, test = inputs.book, inputs.table("selection_test")
    shopping = quote_log.Shopping(Portfolio(inputs))
    factors = [name for name, f in book.factors.items() if f.kind != "credibility"]
    weighted = {
        peril: _weighted(WeightedMarket.of(shopping, peril), factors)
        for peril in book.perils or [None]
    }
    market, parts = Market.stored(shopping) if test["theta"].count() else None, []
    for spec in progress(specs(book), "model"):
        own = [table for response, table in weighted[spec.peril] if response == spec.response]
        if market:
            corrected = market.means(spec, by=factors)
            own.append(corrected.with_columns(estimator=pl.lit("control_function")))
        table = pl.concat(own, how="diagonal")
        table = table.sort(pl.col("estimator").cast(pl.Enum(list(ESTIMATORS))), maintain_order=True)
        parts.append(table.with_columns(peril=pl.lit(spec.peril), response=pl.lit(spec.response)))

    means, names = pl.concat(parts), list(by_peril(SCHEMA, book).columns)
    overall = means.filter(pl.col("factor").is_null()).select(names)
    levels = means.drop_nulls("factor").select(*names[:-4], *_LEVEL, *names[-4:])
    method = test["method"][0]
    trusted = {"none": "naive", "weighting": "aipw"}.get(method, method)
    used = {spec.key: rows_of(overall, spec).filter(estimator=trusted) for spec in specs(book)}
    notes = []
    if market and trusted != "control_function":
        notes.append("The later fits do not use the control function; it is shown for comparison.")
    return Output(
        overall,
        details={"levels": levels},
        plots={"means": _plot(overall, book)},
        headlines={"estimator": trusted, **{key: row["estimate"][0] for key, row in used.items()}},
        findings=[_precision(used)] if trusted == "control_function" else [],
        notes=notes,
    )


def _weighted(market: WeightedMarket, factors: list[str]) -> list[tuple[str, pl.DataFrame]]:
    """Tables of each response's means, overall and then by each factor."""
    customers = market.quotes["cluster"].to_numpy()

    def by(name: str | None) -> Iterator[tuple[str, pl.DataFrame]]:
        levels: list[str | None] = [None]
        segments = Segments.whole(customers)
        if name:
            column = market.quotes[f"factor.{name}"]
            levels = [*enum_levels(column)]
            segments = Segments.of(customers, column.to_physical().to_numpy(), len(levels))
        for (response, estimator), mean in market.buyers.means(segments).items():
            labels = {"estimator": estimator, "factor": name, "level": levels}
            text = dict.fromkeys(labels, pl.String)
            table = pl.DataFrame(labels | _figures(mean), schema_overrides=text)
            yield response, table.fill_nan(None)

    return [found for name in progress([None, *factors], "factor") for found in by(name)]


def _figures(mean: Estimate) -> dict[str, np.ndarray]:
    lower, upper = mean.interval()
    std_error = np.where(mean.value > 0, mean.std_error, np.nan)
    return {"estimate": mean.value, "std_error": std_error, "lower": lower, "upper": upper}


def _precision(used: dict[str, pl.DataFrame]) -> Finding:
    ends = {key: row.select("lower", "upper").row(0) for key, row in used.items()}
    widths = {key: min(up / low, 1e9) if low and up else 1e9 for key, (low, up) in ends.items()}
    widest = max(widths, key=widths.__getitem__)
    message = (
        f"The upper limit of the market's mean {widest.replace('_', ' ')} is "
        f"{widths[widest]:.3g} times its lower."
    )
    if widths[widest] > WIDEST:
        message += (
            " With so little to measure theta by, the corrected level cannot be trusted. It needs "
            "more claims or a wider price test; until then read sensitivity, or set method = "
            '"weighting" under [selection].'
        )
    return PRECISION.at_most(widths[widest], WIDEST, message)


def _plot(means: pl.DataFrame, book: Book) -> "Figure":
    models = specs(book)
    figure, axes = plots.figure(
        len(models),
        title="The market's mean, with 95% intervals",
        size=(7, 0.4 + 1.6 * len(models)),
        left=1.6,
        bottom=0.5,
        top=0.55,
    )
    for ax, spec in zip(axes, models, strict=True):
        rows = rows_of(means, spec)
        position = -np.arange(rows.height)
        ax.hlines(position, rows["lower"].to_numpy(), rows["upper"].to_numpy(), color=plots.INK)
        ax.plot(rows["estimate"].to_numpy(), position, **plots.series(0) | {"linestyle": "none"})
        ax.set_yticks(position, [ESTIMATORS[name] for name in rows["estimator"]])
        ax.set(xlabel=plots.plain(spec.title), ylim=(0.5 - rows.height, 0.5))
    return figure
