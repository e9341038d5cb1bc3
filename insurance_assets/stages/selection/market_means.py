"""What the whole market costs, by each way of allowing for who bought."""

from typing import TYPE_CHECKING

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets import plots
from insurance_assets.book import Book
from insurance_assets.modelling.market import Market
from insurance_assets.modelling.portfolio import Portfolio, portfolio_inputs
from insurance_assets.modelling.spec import spec_of
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.keys import matched
from insurance_assets.pipeline.stage import Inputs, Output, Stage
from insurance_assets.stages.selection.propensity import predictor_columns
from insurance_assets.stats.nuisance.predictors import Predictors
from insurance_assets.stats.sample_selection.market_means import Buyers, Segments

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
        "estimate": columns.number("The mean over all quotes, of capped cost.", nullable=True),
        "std_error": columns.amount("Clustered by customer.", nullable=True),
        "lower": columns.amount("The 95% interval's lower end.", nullable=True),
        "upper": columns.amount("The 95% interval's upper end.", nullable=True),
    }
)
INPUTS = ("propensity", "selection_test")
SETTINGS = (
    "factors",
    "selection.covariates",
    "selection.instruments",
    "models.interactions",
    "models.responses",
    "models.tweedie_power",
)
ORIGINS = (
    *(("experience", name) for name in ("bound", "exposure", "claim_count", "claim_amount")),
    ("propensity", "weight"),
    ("selection_test", "theta"),
)


def stages(book: Book) -> list[Stage]:
    if not (book.has_selection and book.responses):
        return []
    return [
        Stage(
            key="market_means",
            description="A response and an estimator, with the mean over everyone who was quoted.",
            inputs=portfolio_inputs(book) + INPUTS,
            schema=SCHEMA,
            compute=_compute,
            settings=SETTINGS,
            lineage=dict.fromkeys(("estimate", "std_error", "lower", "upper"), ORIGINS),
        )
    ]


def weighted_buyers(inputs: Inputs) -> Buyers:
    """The buyers with the stored propensity, clipped as it was there, and the outcome models."""
    book, quotes = inputs.book, inputs.table("experience")
    totals = {"frequency": ("claim_count", book.has_counts)}
    totals["pure_premium"] = ("claim_amount", book.has_amounts)
    return Buyers.fit(
        Predictors.of(quotes.select(*predictor_columns(book), "^renewal$"), quotes.height),
        quotes["exposure"].to_numpy() > 0,
        quotes["exposure"].to_numpy(),
        {response: quotes[name].to_numpy() for response, (name, known) in totals.items() if known},
        quotes["bound"].to_numpy().mean()
        / matched(inputs.table("propensity"), quotes["row"])["weight"].to_numpy(),
        quotes["fold"].to_numpy(),
    )


def _compute(inputs: Inputs) -> Output:
    book, quotes, test = inputs.book, inputs.table("experience"), inputs.table("selection_test")
    buyers, customers = weighted_buyers(inputs), quotes["cluster"].to_numpy()
    parts = [_weighted(book, buyers, Segments.whole(customers), None, [None])]
    for name in book.factors:
        column = quotes[f"factor.{name}"]
        assert isinstance(column.dtype, pl.Enum)
        levels = column.dtype.categories.to_list()
        segments = Segments.of(customers, column.to_physical().to_numpy(), len(levels))
        parts.append(_weighted(book, buyers, segments, name, levels))
    market = Market(Portfolio(inputs))
    for response in test.drop_nulls("theta")["response"]:
        labels = {"response": pl.lit(response), "estimator": pl.lit("control_function")}
        parts.append(market.means(spec_of(book, response), by=book.factors).with_columns(**labels))

    means = pl.concat(parts, how="diagonal").sort(
        pl.col("response").cast(pl.Enum(book.responses)),
        pl.col("estimator").cast(pl.Enum(list(ESTIMATORS))),
        maintain_order=True,
    )
    overall = means.filter(pl.col("factor").is_null()).drop("factor", "level")
    method = test["method"][0]
    trusted = {"none": "naive", "weighting": "aipw"}.get(method, method)
    notes = []
    if trusted != "control_function" and "control_function" in overall["estimator"]:
        notes.append("The later fits do not use the control function; it is shown for comparison.")
    return Output(
        overall,
        details={"levels": means.filter(pl.col("factor").is_not_null())},
        plots={"means": _plot(overall)},
        headlines={
            "estimator": trusted,
            **dict(overall.filter(estimator=trusted)["response", "estimate"].iter_rows()),
        },
        notes=notes,
    )


def _weighted(
    book: Book, buyers: Buyers, segments: Segments, factor: str | None, levels: list
) -> pl.DataFrame:
    tables = []
    for (response, estimator), mean in buyers.means(segments).items():
        if response in book.responses:
            std_error = np.where(mean.value > 0, mean.std_error, np.nan)
            lower, upper = mean.interval()
            labels = {
                "response": response,
                "estimator": estimator,
                "factor": factor,
                "level": levels,
            }
            figures = {
                "estimate": mean.value,
                "std_error": std_error,
                "lower": lower,
                "upper": upper,
            }
            text = dict.fromkeys(labels, pl.String)
            tables.append(pl.DataFrame(labels | figures, schema_overrides=text))
    return pl.concat(tables).fill_nan(None)


def _plot(means: pl.DataFrame) -> "Figure":
    responses = means.partition_by("response", maintain_order=True)
    figure, axes = plots.figure(
        len(responses),
        title="The market's mean, with 95% intervals",
        size=(7, 0.4 + 1.6 * len(responses)),
        left=1.6,
        bottom=0.5,
        top=0.55,
    )
    for ax, rows in zip(axes, responses, strict=True):
        position = -np.arange(rows.height)
        ax.hlines(position, rows["lower"].to_numpy(), rows["upper"].to_numpy(), color=plots.INK)
        ax.plot(rows["estimate"].to_numpy(), position, **plots.series(0) | {"linestyle": "none"})
        ax.set_yticks(position, [ESTIMATORS[name] for name in rows["estimator"]])
        ax.set(
            xlabel=rows["response"][0].replace("_", " ").capitalize(), ylim=(0.5 - rows.height, 0.5)
        )
    return figure
