"""What a change in price does to conversion and to claims cost, averaged over all quotes."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets import plots
from insurance_assets.book import Book
from insurance_assets.errors import DataError
from insurance_assets.modelling.quote_log import cheapest_offers
from insurance_assets.modelling.weighted_market import predictor_columns
from insurance_assets.pipeline import columns
from insurance_assets.pipeline.stage import Check, Inputs, Output, Stage
from insurance_assets.prepare.lazy import LazyTable
from insurance_assets.progress import phase
from insurance_assets.stages.selection.propensity import kinds_of_business
from insurance_assets.stats.arrays import Index, Vector
from insurance_assets.stats.effects.elasticity import Effect, PriceModel
from insurance_assets.stats.glm.sandwich import critical_value
from insurance_assets.stats.nuisance.learners import Learner
from insurance_assets.stats.nuisance.predictors import Predictors
from insurance_assets.stats.sample_selection.bounds import GAMMAS
from insurance_assets.stats.sample_selection.propensity import LEARNERS, propensity_floor

if TYPE_CHECKING:
    from matplotlib.figure import Figure


SCHEMA = pa.DataFrameSchema(
    {
        "outcome": columns.text("What the price moves.", "conversion", "frequency", "pure_premium"),
        "business": columns.text("All quotes, or new business and renewals apart."),
        "mean": columns.number("The outcome's mean over those quotes."),
        "estimate": columns.number("Its slope in log price: a 1% rise adds a hundredth of this."),
        "std_error": columns.amount("Clustered by customer."),
        "lower": columns.number("The 95% interval's lower end."),
        "upper": columns.number("The 95% interval's upper end."),
        "elasticity": columns.number("The slope over the mean.", nullable=True),
        "unadjusted": columns.number("The slope with no allowance for anything.", nullable=True),
        "bound_lower": columns.number("The least slope if hidden odds are off by up to 1.5."),
        "bound_upper": columns.number("The greatest slope if they are."),
    }
)
VARIATION = Check("price_variation", "The price varies by 1% or more among like quotes.")

_FEWEST_QUOTES = 200  # with fewer, each fold's model of the price has too little to learn from
_TOTALS = {"frequency": "claim_count", "pure_premium": "claim_amount"}
_RANK = re.compile(r"rank|position", re.IGNORECASE)
_HIDDEN_RISK = (
    "The effect on claims assumes that buying does not depend on hidden risk. If it does, a higher "
    "price keeps the keener buyers, and that change in who buys shows here as an effect."
)


def stages(book: Book) -> list[Stage]:
    if not (book.quotes.price and (book.has_selection or book.responses)):
        return []
    used = ("price", "bound", "exposure", "claim_count", "claim_amount", *_confounders(book))
    origins = [("experience", name) for name in used]
    return [
        Stage(
            key="price_effects",
            description="An outcome, with its average slope in log price among like quotes.",
            inputs=("experience",),
            schema=SCHEMA,
            compute=_compute,
            checks=(VARIATION,),
            settings=(
                "factors",
                "quotes.price",
                "selection.covariates",
                "selection.episode_days",
                "selection.risk",
                "selection.follows_price",
                "selection.propensity",
                "selection.clip_quantile",
            ),
            lineage=dict.fromkeys(("estimate", "lower", "upper", "elasticity"), origins),
        )
    ]


def _follows_price(book: Book) -> list[str]:
    """Holding these fixed would hold the price fixed too, or block its route to the sale."""
    named = book.selection.follows_price
    return [
        name
        for name in book.selection.covariates
        if name == book.quotes.price or (_RANK.search(name) if named is None else name in named)
    ]


def _confounders(book: Book) -> list[str]:
    left_out = {f"covariate.{name}" for name in _follows_price(book)}
    return [name for name in predictor_columns(book) if name not in left_out]


def _compute(inputs: Inputs) -> Output:
    book, quotes = inputs.book, inputs.scan("experience")
    priced = (quotes["price"] > 0).fill_null(False).to_numpy()
    notes = []
    if left_out := _follows_price(book):
        notes.append(f"Not adjusted for, as they follow the price: {', '.join(left_out)}.")
    if not priced.all():
        notes.append(f"{(~priced).sum():,} quotes have no price above zero, and are left out here.")

    rows, bounds, spreads = [], [], {}
    for business, among in kinds_of_business(quotes).items():
        # A cheaper quote takes the sale from the shopper's others, which is no gain in sales.
        own, sales = cheapest_offers(book, quotes.filter(among & priced))
        if own.height < (count := np.sum(among & priced)):
            notes.append(
                f"The {count:,} quotes ({business}) make {own.height:,} episodes, each counted "
                "once, at its lowest price."
            )
        try:
            spreads[business], effects = _effects(book, own, sales)
        except DataError as error:  # no reason to lose the rest of the run
            spreads[business], effects = 0.0, {}
            notes.append(f"No price effect for {business}. {error}")
        for outcome, effect in effects.items():
            labels = {"outcome": outcome, "business": business}
            rows.append(
                labels | _figures(effect) | {"unadjusted": _unadjusted(own, sales, outcome)}
            )
            bounds += [(outcome, business, gamma, *effect.bounds(gamma)) for gamma in GAMMAS]
    if any(row["outcome"] != "conversion" for row in rows):
        notes.append(_HIDDEN_RISK)

    types = {name: column.dtype.type for name, column in SCHEMA.columns.items()}
    table = pl.DataFrame(rows, types).fill_nan(None)
    names = {"outcome": str, "business": str, "gamma": float, "lower": float, "upper": float}
    by_gamma = pl.DataFrame(bounds, names, orient="row")
    least = min(spreads, key=spreads.__getitem__)
    message = f"Among like quotes ({least}), the price varies by {spreads[least]:.1%}."
    return Output(
        table,
        details={"bounds": by_gamma},
        plots={"effects": _plot(table, by_gamma)} if rows else {},
        headlines={
            f"{outcome}_elasticity{'' if len(spreads) == 1 else f' ({business})'}": elasticity
            for outcome, business, elasticity in table["outcome", "business", "elasticity"].rows()
        },
        findings=[VARIATION.at_least(spreads[least], 0.01, message)],
        notes=notes,
    )


def _effects(book: Book, quotes: LazyTable, sales: pl.DataFrame) -> tuple[float, dict[str, Effect]]:
    """The spread of log price among like quotes, and each outcome's effect."""
    if quotes.height < _FEWEST_QUOTES:
        raise DataError(f"It needs {_FEWEST_QUOTES} quotes with a price, and has {quotes.height}.")
    model = PriceModel.fit(
        _known(book, quotes),
        quotes["price"].log().to_numpy(),
        quotes["fold"].to_numpy(),
        quotes["cluster"].cast(pl.Int32).to_numpy(),
        boosted=book.selection.propensity == "boosted",
    )
    rows, effects, propensity = sales["place"].to_numpy(), {}, np.ones(sales.height)
    if 0 < sales.height < quotes.height:
        effects["conversion"], propensity = _on_conversion(book, model, rows)
    outcome = "pure_premium" if book.has_amounts else "frequency"
    total, exposure = sales[_TOTALS[outcome]].to_numpy(), sales["exposure"].to_numpy()
    if book.responses and total.any():
        learner, earned = Learner("log", model.boosted), exposure > 0
        with phase("modelling claims"):
            effects[outcome] = model.effect_on_buyers(
                learner, rows[earned], total[earned], exposure[earned], propensity[earned]
            )
    return model.spread, effects


def _known(book: Book, quotes: LazyTable) -> Predictors:
    """A tariff varies within a band, so an ordered factor's fine bins enter too, as a curve."""
    ordered = [f"bin.{n}" for n, f in book.factors.items() if f.kind == "ordered" and f.is_numeric]
    bins = [quotes[name].to_physical() for name in ordered]
    return Predictors.of(pl.DataFrame([*quotes.select(*_confounders(book)), *bins]), quotes.height)


@phase("modelling conversion")
def _on_conversion(book: Book, model: PriceModel, sales: Index) -> tuple[Effect, Vector]:
    """The effect, and each sale's clipped propensity."""
    bound = np.zeros(len(model.price), bool)
    bound[sales] = True
    propensity, slope = model.surface(LEARNERS[book.selection.propensity], bound)
    floor = propensity_floor(propensity, book.selection.clip_quantile)
    return model.effect_on_all(bound, propensity, slope), propensity[sales].clip(floor)


def _figures(effect: Effect) -> dict[str, Any]:
    margin = critical_value(0.95) * effect.std_error
    return {
        "mean": effect.mean,
        "estimate": effect.estimate,
        "std_error": effect.std_error,
        "lower": effect.estimate - margin,
        "upper": effect.estimate + margin,
        "elasticity": effect.relative,
        **dict(zip(("bound_lower", "bound_upper"), effect.bounds(1.5), strict=True)),
    }


def _unadjusted(quotes: LazyTable, sales: pl.DataFrame, outcome: str) -> float:
    """The least-squares slope on log price alone."""
    price, rows = quotes["price"].log().to_numpy(), sales["place"].to_numpy()
    if outcome == "conversion":
        centred = price - price.mean()
        moved, variation = centred[rows].sum(), centred @ centred
    else:
        years = sales["exposure"].to_numpy()
        centred = price[rows] - np.average(price[rows], weights=years)
        moved, variation = centred @ sales[_TOTALS[outcome]].to_numpy(), years @ centred**2
    return float(moved / variation) if variation else np.nan


def _plot(effects: pl.DataFrame, bounds: pl.DataFrame) -> "Figure":
    columns = min(effects.height, 2)
    title = "The slope in log price, and its bounds under hidden selection"
    figure, axes = plots.figure(-(-effects.height // columns), columns, title=title)
    for ax, row in zip(axes, effects.iter_rows(named=True), strict=False):
        own = bounds.filter(outcome=row["outcome"], business=row["business"])
        ax.axhline(0, color=plots.GREY, linewidth=0.8)
        ax.fill_between(own["gamma"], own["lower"], own["upper"], color=plots.PALE, label="bounds")
        error = row["upper"] - row["estimate"]
        ax.errorbar(1, row["estimate"], error, fmt="o", color=plots.INK, label="95% interval")
        label = f"{row['outcome'].replace('_', ' ').capitalize()}, {row['business']}"
        ax.set(xlabel="Γ: the most by which hidden odds are off", ylabel=label)
    for ax in axes[effects.height :]:
        ax.set_visible(False)
    plots.legend(figure)
    return figure
