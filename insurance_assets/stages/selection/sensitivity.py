"""How far the market's means would move if buying depended on something that we cannot see."""

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets import plots
from insurance_assets.book import Book
from insurance_assets.errors import DataError, FitError
from insurance_assets.modelling.market import Market
from insurance_assets.modelling.portfolio import Portfolio, portfolio_inputs
from insurance_assets.modelling.quote_log import Shopping
from insurance_assets.modelling.spec import ModelSpec, specs
from insurance_assets.modelling.thetas import by_peril
from insurance_assets.modelling.weighted_market import WeightedMarket
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Inputs, Output, Stage
from insurance_assets.progress import progress
from insurance_assets.stages.selection.market_means import INPUTS, ORIGINS, SETTINGS, rows_of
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
        "estimate": columns.number("AIPW, or the control function's mean.", nullable=True),
        "lower": columns.number("The least mean that the assumption allows.", nullable=True),
        "upper": columns.number("The greatest; a theta allows only one.", nullable=True),
        "ci_lower": columns.number("The lower end, less 95% sampling error.", nullable=True),
        "ci_upper": columns.number("The upper end, plus 95% sampling error.", nullable=True),
        "assumption": columns.text(
            "What is varied: the odds of buying, theta, or the shape of hidden risk.",
            *("odds", "theta", "shape"),
        ),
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
            schema=by_peril(SCHEMA, book),
            compute=_compute,
            settings=SETTINGS,
            lineage=dict.fromkeys(("estimate", "lower", "upper", "ci_lower", "ci_upper"), ORIGINS),
        )
    ]


def _compute(inputs: Inputs) -> Output:
    book, test = inputs.book, inputs.table("selection_test")
    shopping = Shopping(Portfolio(inputs))
    rows = [r for peril in book.perils or [None] for r in _bounds(shopping, peril)]
    market = None if shopping.portfolio.quotes["bound"].all() else Market.stored(shopping)
    notes = [] if market else ["Every quote binds, so no mean depends on who bought."]
    if market:
        fits = progress(list(product(specs(book), THETAS)), "fit")
        rows += [_at_theta(market, spec, theta) for spec, theta in fits]
    if market and test["method"][0] == "control_function":
        for spec in specs(book):
            try:
                rows.append(_any_shape(market, spec))
            except (DataError, FitError) as error:  # the rest of the table still stands
                notes.append(f"The shape of hidden risk cannot be varied for {spec.name}. {error}")
    table = pl.DataFrame(rows, columns.dtypes(by_peril(SCHEMA, book))).fill_nan(None)

    priced = specs(book)[-1]
    own = rows_of(table, priced)
    last = own.filter(gamma=2).row(0, named=True)
    notes += [
        f"If hidden risk is not normal, the market's mean {priced.name} could be from {lower:.4g} "
        f"to {upper:.4g}."
        for lower, upper in own.filter(assumption="shape")["lower", "upper"].drop_nulls().rows()
    ]
    return Output(
        table,
        plots={"sensitivity": _plot(table, test, specs(book))},
        headlines={f"{priced.key}_{end}_at_gamma_2": last[end] for end in ("lower", "upper")},
        notes=notes,
    )


def _bounds(shopping: Shopping, peril: str | None) -> list[dict[str, Any]]:
    weighted = WeightedMarket.of(shopping, peril)
    buyers, market = weighted.buyers, Segments.whole(weighted.quotes["cluster"].to_numpy())
    means, rows = buyers.means(market), []
    for response in shopping.portfolio.inputs.book.responses:
        centre = means[response, "aipw"]
        for gamma, ends in zip(GAMMAS, buyers.bounds(response, centre, market), strict=True):
            low, high = (end.interval() for end in ends)
            rows.append(
                {"peril": peril, "response": response, "assumption": "odds", "gamma": gamma}
                | {
                    "estimate": centre.value[0],
                    "lower": ends[0].value[0],
                    "upper": ends[1].value[0],
                }
                | {"ci_lower": low[0][0], "ci_upper": high[1][0]}
            )
    return rows


def _at_theta(market: Market, spec: ModelSpec, theta: float) -> dict[str, Any]:
    mean = market.means(spec, theta=theta).row(0, named=True)
    return (
        {"peril": spec.peril, "response": spec.response, "assumption": "theta", "theta": theta}
        | dict.fromkeys(("estimate", "lower", "upper"), mean["estimate"])
        | {"ci_lower": mean["lower"], "ci_upper": mean["upper"]}
    )


def _any_shape(market: Market, spec: ModelSpec) -> dict[str, Any]:
    """The range spans the intervals of the other shapes, and the normal's."""
    means = pl.concat([market.means_by_shape(spec), market.means(spec)])
    return (
        {"peril": spec.peril, "response": spec.response, "assumption": "shape"}
        | {"estimate": means["estimate"][0]}
        | dict.fromkeys(("lower", "ci_lower"), means["lower"].min())
        | dict.fromkeys(("upper", "ci_upper"), means["upper"].max())
    )


def _plot(table: pl.DataFrame, test: pl.DataFrame, models: list[ModelSpec]) -> "Figure":
    title = "The market's mean under hidden selection"
    figure, axes = plots.figure(len(models), 2, title=title, size=(8, 0.6 + 2.2 * len(models)))
    for pair, spec in zip(axes.reshape(-1, 2), models, strict=True):
        rows = rows_of(table, spec)
        for ax, grid in zip(pair, ("gamma", "theta"), strict=True):
            x, *band, lower, upper = (
                rows.drop_nulls(grid)[name].to_numpy()
                for name in (grid, "ci_lower", "ci_upper", "lower", "upper")
            )
            ax.fill_between(x, *band, color=plots.PALE, label="with 95% sampling error")
            for end in (lower, upper):
                ax.plot(x, end, label="mean, or its bounds", **plots.series(0))
            ax.set_ylabel(plots.plain(spec.title))
        pair[0].set_xlabel("Γ: the most by which the odds of buying are off")
        pair[1].set_xlabel("θ: above 0, keener buyers cost more")
        if (theta := rows_of(test, spec)["theta"][0]) is not None:
            pair[1].axvline(theta, color=plots.ACCENT, linestyle="--", label="θ as estimated")
            for ends in rows.filter(assumption="shape")["lower", "upper"].drop_nulls().rows():
                # Clipped to the curves' scale, which a wide range would otherwise flatten.
                shown = np.clip(ends, *pair[1].get_ylim())
                pair[1].vlines(theta, *shown, plots.ACCENT, linewidth=3, label="if not normal")
    plots.legend(figure)
    return figure
