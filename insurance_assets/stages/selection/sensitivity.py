"""How far the market's means would move if buying depended on something that we cannot see."""

from typing import TYPE_CHECKING, Any

import pandera.polars as pa
import polars as pl

from insurance_assets import plots
from insurance_assets.book import Book
from insurance_assets.modelling.market import Market
from insurance_assets.modelling.portfolio import Portfolio, portfolio_inputs
from insurance_assets.modelling.spec import spec_of
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Inputs, Output, Stage
from insurance_assets.stages.selection.market_means import (
    INPUTS,
    ORIGINS,
    SETTINGS,
    weighted_buyers,
)
from insurance_assets.stats.sample_selection.bounds import GAMMAS
from insurance_assets.stats.sample_selection.market_means import Segments

if TYPE_CHECKING:
    from matplotlib.figure import Figure

THETAS = (-0.5, -0.25, 0.0, 0.25, 0.5, 0.75)

SCHEMA = pa.DataFrameSchema(
    {
        "response": columns.text("For a year of cover; severity is for a claim."),
        "gamma": columns.amount("The most by which the odds of buying are off.", nullable=True),
        "theta": columns.number("The hidden selection that is assumed.", nullable=True),
        "estimate": columns.number("AIPW, or the mean at this theta.", nullable=True),
        "lower": columns.number("The least mean that the assumption allows.", nullable=True),
        "upper": columns.number("The greatest; a theta allows only one.", nullable=True),
        "ci_lower": columns.number("The lower end, less 95% sampling error.", nullable=True),
        "ci_upper": columns.number("The upper end, plus 95% sampling error.", nullable=True),
    }
)


def stages(book: Book) -> list[Stage]:
    if not (book.has_selection and book.responses):
        return []
    return [
        Stage(
            key="sensitivity",
            description="A response and a strength of hidden selection, with the market's mean.",
            inputs=portfolio_inputs(book) + INPUTS,
            schema=SCHEMA,
            compute=_compute,
            settings=SETTINGS,
            lineage=dict.fromkeys(("estimate", "lower", "upper", "ci_lower", "ci_upper"), ORIGINS),
        )
    ]


def _compute(inputs: Inputs) -> Output:
    everyone_bound = inputs.table("experience")["bound"].all()
    rows = _bounds(inputs) + ([] if everyone_bound else _curves(inputs))
    schema = {name: column.dtype.type for name, column in SCHEMA.columns.items()}
    table = pl.DataFrame(rows, schema).fill_nan(None)
    last = table.filter(response=inputs.book.responses[-1], gamma=2).row(0, named=True)
    return Output(
        table,
        plots={"sensitivity": _plot(table, inputs.table("selection_test"))},
        headlines={f"{last['response']}_{end}_at_gamma_2": last[end] for end in ("lower", "upper")},
        notes=["Every quote binds, so no mean depends on who bought."] * everyone_bound,
    )


def _bounds(inputs: Inputs) -> list[dict[str, Any]]:
    buyers = weighted_buyers(inputs)
    market = Segments.whole(inputs.table("experience")["cluster"].to_numpy())
    means, rows = buyers.means(market), []
    for response in inputs.book.responses:
        centre = means[response, "aipw"]
        for gamma, ends in zip(GAMMAS, buyers.bounds(response, centre, market), strict=True):
            low, high = (end.interval() for end in ends)
            rows.append(
                {"response": response, "gamma": gamma, "estimate": centre.value[0]}
                | {"lower": ends[0].value[0], "upper": ends[1].value[0]}
                | {"ci_lower": low[0][0], "ci_upper": high[1][0]}
            )
    return rows


def _curves(inputs: Inputs) -> list[dict[str, Any]]:
    market, rows = Market(Portfolio(inputs)), []
    for response in inputs.book.responses:
        for theta in THETAS:
            mean = market.means(spec_of(inputs.book, response), theta=theta).row(0, named=True)
            rows.append(
                {"response": response, "theta": theta}
                | dict.fromkeys(("estimate", "lower", "upper"), mean["estimate"])
                | {"ci_lower": mean["lower"], "ci_upper": mean["upper"]}
            )
    return rows


def _plot(table: pl.DataFrame, test: pl.DataFrame) -> "Figure":
    responses = table.partition_by("response", maintain_order=True)
    title = "The market's mean under hidden selection"
    figure, axes = plots.figure(
        len(responses), 2, title=title, size=(8, 0.6 + 2.2 * len(responses))
    )
    for pair, rows in zip(axes.reshape(-1, 2), responses, strict=True):
        response = rows["response"][0]
        for ax, grid in zip(pair, ("gamma", "theta"), strict=True):
            x, *band, lower, upper = (
                rows.drop_nulls(grid)[name].to_numpy()
                for name in (grid, "ci_lower", "ci_upper", "lower", "upper")
            )
            ax.fill_between(x, *band, color=plots.PALE, label="with 95% sampling error")
            for end in (lower, upper):
                ax.plot(x, end, label="mean, or its bounds", **plots.series(0))
            ax.set_ylabel(response.replace("_", " ").capitalize())
        pair[0].set_xlabel("Γ: the most by which the odds of buying are off")
        pair[1].set_xlabel("θ: above 0, keener buyers cost more")
        if (theta := test.filter(response=response)["theta"][0]) is not None:
            pair[1].axvline(theta, color=plots.ACCENT, linestyle="--", label="θ as estimated")
    plots.legend(figure)
    return figure
