"""What a change in price would do to conversion, premium and claims, allowing for who leaves."""

from typing import TYPE_CHECKING

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets import plots
from insurance_assets.book import Book
from insurance_assets.modelling import quote_log
from insurance_assets.modelling.market import Market
from insurance_assets.modelling.portfolio import Portfolio, portfolio_inputs
from insurance_assets.modelling.spec import SETTINGS, spec_of
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.keys import looked_up
from insurance_assets.pipeline.stage import Check, Finding, Inputs, Output, Stage
from insurance_assets.stats.arrays import Vector, sum_by
from insurance_assets.stats.sample_selection.control_function import STRONG_INSTRUMENT
from insurance_assets.stats.sample_selection.forecast import MEASURES, Cost, Forecast

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCHEMA = pa.DataFrameSchema(
    {
        "scenario": col.text("As the book names it; current is at the prices that were quoted."),
        "measure": col.text("For a year of cover, averaged over quotes, sold or not.", *MEASURES),
        "estimate": col.amount("The forecast; empty without a usable price test.", nullable=True),
        "lower": col.amount("The 95% interval's lower end.", nullable=True),
        "upper": col.amount("The 95% interval's upper end.", nullable=True),
        "ignoring_selection": col.amount(
            "The forecast if those who leave or come were like today's buyers.", nullable=True
        ),
    },
    strict=True,
)
MEASURED = Check(
    "price_test_strength", "The price test lowers conversion, with an F of 10 or more."
)
TESTED = Check(
    "within_tested_prices", "No scenario takes over 5% of quotes beyond the prices tested."
)

_MOST_UNTESTED = 0.05
_TESTED_RANGE = (0.005, 0.995)  # quantiles of the test: a few stray loadings measure nothing
_ROUNDING = 0.006  # in log price, so that a test of ±0.1 covers a change of −10%
_WIDEST_TEST = 0.45  # an sd of log price that no test reaches; arms coded 0 and 1 have 0.5
_FIRST_OFFERS = (
    "Customers draw a new loading with each quote, and how often they quote goes with whether they "
    "buy, so the test cannot show what moving all their offers would do. It needs a price test "
    "that gives a customer one loading for the whole of their shopping."
)


def stages(book: Book) -> list[Stage]:
    if not book.scenarios:
        return []
    read = portfolio_inputs(book) + ("selection_test",) * bool(book.responses)
    origins = [("experience", name) for name in ("bound", "price", "claim_amount")]
    origins.append(("experience", f"instrument.{book.selection.price_test}"))
    return [
        Stage(
            key="scenarios",
            description="A measure in a price scenario, forecast with a 95% interval.",
            inputs=read + ("prices",) * any(s.price for s in book.scenarios.values()),
            schema=SCHEMA,
            compute=_compute,
            checks=(MEASURED, TESTED),
            settings=(*SETTINGS, *quote_log.SETTINGS, "scenarios"),
            lineage=dict.fromkeys(("estimate", "lower", "upper", "ignoring_selection"), origins),
        )
    ]


def _compute(inputs: Inputs) -> Output:
    book = inputs.book
    sold = inputs.scan("experience")["bound"]
    if sold.all() or not sold.any():
        return _refusal(book, "It needs the quotes that did not bind, as well as those that did.")
    shopping = quote_log.Shopping(Portfolio(inputs))
    market = Market.stored(shopping) if book.responses else Market.fit(shopping)
    if market.buying.decisions.by_first:
        return _refusal(book, _FIRST_OFFERS)
    if (strength := _strength(market)) < STRONG_INSTRUMENT:
        why = (
            f"{book.selection.price_test!r} does not clearly lower conversion (F {strength:.1f}). "
            "It must be the log of the multiplier on the price; if it is, test wider or for longer."
        )
        return _refusal(book, why, strength)

    quotes, notes = market.shopping.quotes, []
    priced = (quotes["price"] > 0).fill_null(False).to_numpy()
    if not (priced & market.buying.log.bound).any():
        return _refusal(book, f"It needs prices above zero in {book.quotes.price!r}.")
    price = quotes["price"].to_numpy()
    price = np.where(priced, price, price[priced].mean())
    if not priced.all():
        notes.append(f"{(~priced).sum():,} quotes have no price above zero, and take the mean.")
    if quotes.height < sold.len():
        notes.append("The forecasts are for new business; renewals are left out.")

    changes = {"current": np.zeros(quotes.height)}
    changes |= {name: _change(market, name, price) for name in book.scenarios}
    notes += [f"{name} changes no price." for name in book.scenarios if not changes[name].any()]
    forecast = Forecast(market.buying, price, _costs(market))
    rows = [
        (name, measure, figure.value, *figure.interval(), figure.ignoring_selection)
        for name, change in changes.items()
        for measure, figure in forecast.at(change).items()
    ]
    table = pl.DataFrame(rows, col.dtypes(SCHEMA), orient="row").fill_nan(None)
    last = table.filter(measure=table["measure"][-1])
    message = f"The price test lowers conversion, with an F of {strength:,.0f}."
    return Output(
        table,
        plots={"scenarios": _plot(table)},
        headlines={
            f"{s}_{m}": value for s, m, value in last["scenario", "measure", "estimate"].rows()
        },
        findings=[
            MEASURED.at_least(strength, STRONG_INSTRUMENT, message),
            _tested(market, changes),
        ],
        notes=notes,
    )


def _refusal(book: Book, why: str, strength: float = 0.0) -> Output:
    """No forecast is better than one that is made up, and the rest of the run still stands."""
    measures = MEASURES if book.has_amounts else MEASURES[:2]
    rows = [{"scenario": s, "measure": m} for s in ("current", *book.scenarios) for m in measures]
    finding = MEASURED.at_least(strength, STRONG_INSTRUMENT, f"No scenario is forecast. {why}")
    return Output(pl.DataFrame(rows, col.dtypes(SCHEMA)), findings=[finding])


def _strength(market: Market) -> float:
    """The F of the price test's mean effect on the index; 0 if a higher price sells more."""
    buying = market.buying
    if buying.log.price_test is None:
        return 0.0
    rows = buying.decisions.rows
    share = np.full(len(rows), 1 / len(rows))
    moved = buying.repriced(np.ones(len(rows))).rmatvec(share) - buying.design(rows).rmatvec(share)
    variance = moved @ buying.first.covariance @ moved
    return float(np.minimum(moved @ buying.first.coef, 0) ** 2 / variance) if variance > 0 else 0.0


def _change(market: Market, name: str, price: Vector) -> Vector:
    """In each quote's log price."""
    scenario, quotes = market.inputs.book.scenarios[name], market.shopping.quotes
    change = np.full(len(price), np.log1p(scenario.change or 0.0))
    if scenario.price:
        tariff = looked_up(market.inputs.scan("prices"), quotes["row"], "premium")
        premium = tariff["premium"].to_numpy()
        change += np.log(np.where(premium > 0, premium, price) / price)
    return change * quotes[f"scenario.{name}"].to_numpy() if scenario.where else change


def _costs(market: Market) -> list[Cost]:
    book, shopping, costs = market.inputs.book, market.shopping, []
    for peril in (book.perils or [None]) if book.has_amounts else ():
        spec = spec_of(book, "pure_premium", peril)
        risk, outcome = market.risk(spec), market.outcome(spec)
        known = market.is_estimated(spec)
        correction = market.correction(spec) if known else risk.estimate(outcome).correction
        rows, places = shopping.among_buyers(shopping.portfolio.covered(spec))
        total, exposure = (
            sum_by(places, values.to_numpy(), len(shopping.buyers))
            for values in (rows["claim_amount"] + rows["claim_excess"], rows["exposure"])
        )
        costs.append(Cost(risk, outcome, correction, total, exposure, market.covered(spec)))
    return costs


def _tested(market: Market, changes: dict[str, Vector]) -> Finding:
    """A change is tested if the test went that far from its own mean."""
    log, beyond = market.buying.log, {}
    test = log.columns[str(log.price_test)]
    test = np.nan_to_num(test - np.nanmean(test))
    if (spread := test.std()) > _WIDEST_TEST:
        message = (
            f"The forecasts are on the wrong scale: {market.inputs.book.selection.price_test!r} "
            f"has a standard deviation of {spread:.2g}, too wide for the log of a multiplier on "
            'the price. Name a [derived] column instead: for per cent, "ln(1 + x / 100.0)".'
        )
        return TESTED.at_most(1.0, _MOST_UNTESTED, message)
    low, high = np.quantile(test, _TESTED_RANGE)
    for name, scenario in market.inputs.book.scenarios.items():
        move = changes[name]
        if scenario.price:  # it replaces the loading, and undoing that is no move from the mean
            move = move + test * (move != 0)
        beyond[name] = float(np.mean((move < low - _ROUNDING) | (move > high + _ROUNDING)))
    message = f"The test moved prices by {np.expm1(low):+.0%} to {np.expm1(high):+.0%}."
    if far := [
        f"{n} ({share:.0%} of quotes)" for n, share in beyond.items() if share > _MOST_UNTESTED
    ]:
        message += (
            f" Beyond that the forecast rests on the probit's shape alone: {', '.join(far)}. "
            "Make the change smaller, or test wider."
        )
    return TESTED.at_most(max(beyond.values()), _MOST_UNTESTED, message)


def _plot(table: pl.DataFrame) -> "Figure":
    measures = table.partition_by("measure", maintain_order=True)
    count, rows = measures[0].height, len(measures) // 2
    figure, axes = plots.figure(
        rows,
        2,
        title="Forecasts for a quote, with 95% intervals",
        size=(8.5, 1.0 + rows * (0.9 + 0.28 * count)),
        left=1.3,
    )
    position, dots = -np.arange(count), {"linestyle": "none"}
    for k, (ax, own) in enumerate(zip(axes, measures, strict=True)):
        estimate, lower, upper, naive = own.drop("scenario", "measure").to_numpy().T
        ax.axvline(estimate[0], color=plots.PALE, zorder=0)
        ax.hlines(position, lower, upper, color=plots.INK)
        ax.plot(estimate, position, label="allowing for who leaves", **plots.series(0) | dots)
        if own["measure"][0] in MEASURES[2:]:
            ax.plot(naive[1:], position[1:], label="ignoring who leaves", **plots.series(1) | dots)
        ax.set_yticks(position, [plots.plain(name) * (k % 2 == 0) for name in own["scenario"]])
        ax.set(xlabel=own["measure"][0].replace("_", " ").capitalize(), ylim=(0.5 - count, 0.5))
    plots.legend(figure)
    return figure
