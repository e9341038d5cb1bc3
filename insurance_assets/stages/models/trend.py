"""How fast claims and their cost move with the date of loss, net of the mix of business."""

from dataclasses import dataclass

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book, Response
from insurance_assets.book.history import Trend, development_of, trends
from insurance_assets.errors import DataError
from insurance_assets.modelling import correction, quarters
from insurance_assets.modelling.maturity import Maturity, of_peril
from insurance_assets.modelling.portfolio import Portfolio, portfolio_inputs
from insurance_assets.modelling.spec import SETTINGS, ModelSpec, spec_of
from insurance_assets.modelling.terms import columns_of
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.stage import Check, Finding, Inputs, Output, Stage
from insurance_assets.plots.history_plots import trend_lines
from insurance_assets.prepare.cover import days
from insurance_assets.stats.actuarial.trend import TrendFit, fit_trend, is_calendar
from insurance_assets.stats.glm.sandwich import critical_value

STEADY = Check("trend_steady", "The quarters differ from the trend by chance alone.")
PRECISE = Check("trend_precision", "The trend's interval moves no cost by more than a quarter.")

_LEVEL = 0.01  # of the test of a steady trend, shared among the book's models
_WIDEST = 0.25  # past this, a rate from outside the book is a better guide than its own
_LEAST_SEEN = 0.1  # under a lower cap the trend's interval is already too wide to use

_MODEL = {
    "peril": col.text("The peril, in a book with perils.", nullable=True),
    "response": col.text("What moves.", "frequency", "severity", "pure_premium"),
}
SCHEMA = pa.DataFrameSchema(
    {
        **_MODEL,
        "rate": col.number("Its yearly change: 0.06 is 6%."),
        "lower": col.number("The 95% interval's lower end; the rate, if that is supplied."),
        "upper": col.number("The upper end."),
        "source": col.text("Combined is from the other two.", "estimated", "supplied", "combined"),
    }
)
DETAILS = {
    "slopes": pa.DataFrameSchema(
        {
            **_MODEL,
            "slope": col.number("The log of one plus the rate."),
            "std_error": col.amount("Its standard error, if development were known."),
            "shifts": col.numbers("How far it moves with each of development's errors."),
            "level_error": col.amount("What good and bad quarters add to the log mean's error."),
            "without": pa.Column(pl.List(pl.String), description="Controls left out of its fit."),
        }
    ),
    "periods": pa.DataFrameSchema(
        {
            **_MODEL,
            "period": pa.Column(pl.Date, description="The first day of a quarter."),
            "observed": col.number("Its level, net of mix and season; 1 is the date priced for."),
            "std_error": col.amount("The standard error of that."),
            "fitted": col.amount("The trend's level."),
        }
    ),
    "losses": pa.DataFrameSchema(
        {
            "peril": _MODEL["peril"],
            "row": col.count("The row of experience that a dated claim is on."),
            "years": col.number("From the date priced for to its loss."),
            "amount": col.amount("Its cost at ultimate, up to the cap."),
        }
    ),
}


def stages(book: Book) -> list[Stage]:
    schema = SCHEMA if book.perils else SCHEMA.remove_columns(["peril"])
    origins = [
        ("experience", name) for name in ("start", "exposure", "claim_count", "claim_amount")
    ]
    stage = Stage(
        key="trend",
        description="A response, with its yearly change by date of loss, net of the mix.",
        inputs=("ledger", *portfolio_inputs(book), *correction.INPUTS * book.has_selection),
        schema=schema,
        compute=_compute,
        checks=(STEADY, PRECISE),
        settings=(*SETTINGS, "quotes", "claims", "development", "trend", "models.responses"),
        lineage=dict.fromkeys(("rate", "lower", "upper"), origins),
        details=DETAILS,
        group="data",
    )
    return [stage] if trends(book) else []


@dataclass(frozen=True)
class _Slope:
    """A model's trend: one fit, or for pure premium the sum of frequency's and severity's."""

    spec: ModelSpec
    source: str
    fits: tuple[TrendFit, ...]
    without: tuple[str, ...]  # the controls that were left out

    @property
    def slope(self) -> float:
        return sum(fit.slope for fit in self.fits)

    @property
    def figures(self) -> dict:
        return {
            "slope": self.slope,
            "std_error": np.linalg.norm([fit.std_error for fit in self.fits]),
            "shifts": np.sum([fit.shifts for fit in self.fits], axis=0).tolist(),
            "level_error": np.linalg.norm([fit.level_error for fit in self.fits]),
            "without": list(self.without),
        }

    @property
    def margin(self) -> float:
        """Half the width of the slope's 95% interval, with the errors of development."""
        errors = [self.figures["std_error"], *self.figures["shifts"]]
        return critical_value(0.95) * float(np.linalg.norm(errors))

    def row(self) -> dict:
        rate, lower, upper = np.expm1(self.slope + self.margin * np.array([0, -1, 1])).round(12)
        model = {"peril": self.spec.peril, "response": self.spec.response, "source": self.source}
        return model | {"rate": rate, "lower": lower, "upper": upper} | self.figures


def _compute(inputs: Inputs) -> Output:
    book, portfolio, settings = inputs.book, Portfolio(inputs), trends(inputs.book)
    slopes = [s for peril, own in settings.items() for s in _slopes(portfolio, peril, own)]
    rows, fitted = [slope.row() for slope in slopes], [s for s in slopes if len(s.fits) == 1]
    table = pl.DataFrame(rows, col.dtypes(SCHEMA))
    details = {
        "slopes": pl.DataFrame(rows, col.dtypes(DETAILS["slopes"])),
        "periods": pl.concat(map(_periods, fitted)),
        "losses": pl.concat(_losses(inputs, peril) for peril in settings),
    }
    to = next(iter(settings.values())).to
    rates = {s.spec.column(s.spec.response): r["rate"] for s, r in zip(slopes, rows, strict=True)}
    return Output(
        table if book.perils else table.drop("peril"),
        details,
        {"trend": trend_lines(details["periods"])},
        headlines={"to": str(to), **{name: float(rate) for name, rate in rates.items()}},
        findings=[_steady(book, fitted), _precise(inputs, slopes)],
        notes=[
            f"The control {name!r} follows the date, so trend is fitted without it."
            for name in dict.fromkeys(name for slope in slopes for name in slope.without)
        ],
    )


def _slopes(portfolio: Portfolio, peril: str | None, trend: Trend) -> list[_Slope]:
    book = portfolio.inputs.book
    given: dict[Response, float | None] = {
        "frequency": None if trend.frequency == "estimate" else np.log1p(trend.frequency or 0),
        "severity": None if trend.severity == "estimate" else np.log1p(trend.severity or 0),
    }
    if not book.has_counts:
        known = [slope for slope in given.values() if slope is not None]
        given = {"pure_premium": sum(known) if known else None}
    found = []
    for response, slope in given.items():
        if response in book.responses or "pure_premium" in book.responses:
            found.append(_fit(portfolio, spec_of(book, response, peril), slope))
    if len(found) == 2:
        without = found[0].without or found[1].without
        fits = tuple(part.fits[0] for part in found)
        found.append(_Slope(spec_of(book, "pure_premium", peril), "combined", fits, without))
    return found


def _fit(portfolio: Portfolio, spec: ModelSpec, slope: float | None) -> _Slope:
    rows = quarters.by_quarter(portfolio, spec)
    terms = portfolio.terms_of(spec)
    columns, years = columns_of(terms, rows), rows["years"].to_numpy()
    calendars = [
        f.name
        for f in terms.features
        if is_calendar(f, columns[f.name], years, rows["exposure"].to_numpy())
    ]
    # A control for the period would take the trend for its own, and is not priced.
    left_out = tuple(name for name in calendars if spec.factors[name].control)
    terms = terms.without(left_out)
    sample, rows = quarters.corrected_sample(portfolio, spec, terms, rows)
    felt = _share_under_the_cap(portfolio.inputs, spec, rows) if spec.per_claim else 1.0
    capped = None if slope is None else slope * felt
    fit = fit_trend(sample, rows["years"].to_numpy(), rows["quarter"].to_numpy(), capped)
    if fit is None:
        rated = [repr(name) for name in calendars if name not in left_out]
        cause = "they do not vary apart from " + (" and ".join(rated) or "the factors")
        raise DataError(
            f"The trend in {spec.name} cannot be estimated from the dates of cover: {cause}. "
            "Give yearly rates under [trend], bring a longer history, or make a "
            "factor that stands for the period a control."
        )
    fit = fit.times(1 / felt)
    if slope is not None:
        return _Slope(spec, "supplied", (fit,), ())
    return _Slope(spec, "estimated", (fit,), left_out)


def _share_under_the_cap(inputs: Inputs, spec: ModelSpec, rows: pl.DataFrame) -> float:
    """Of capped cost. A claim at the cap does not inflate, so this is the share of trend seen."""
    claims = of_peril(inputs.table("ledger", "claims"), spec.peril).join(rows, "row", "semi")
    capped = pl.col("amount") - pl.col("excess")
    share = claims.select(capped.filter(pl.col("excess") == 0).sum() / capped.sum()).item()
    return max(share, _LEAST_SEEN)


def _periods(slope: _Slope) -> pl.DataFrame:
    (fit,) = slope.fits
    level = np.exp(fit.slope * fit.years)
    columns = {
        "peril": slope.spec.peril,
        "response": slope.spec.response,
        "period": quarters.first_day(fit.quarters),
        "observed": level * fit.ratio,
        "std_error": level * fit.ratio_error,
        "fitted": level,
    }
    return pl.DataFrame(columns, col.dtypes(DETAILS["periods"]))


def _losses(inputs: Inputs, peril: str | None) -> pl.DataFrame:
    if not (quarters.has_loss_dates(inputs.book) and "severity" in inputs.book.responses):
        return pl.DataFrame(schema=col.dtypes(DETAILS["losses"]))
    maturity = Maturity(inputs, peril, "severity")
    claims = quarters.dated_claims(maturity)
    years = pl.Series("years", maturity.years_after(days(claims["occurred"])))
    return claims.select(pl.lit(peril, pl.String).alias("peril"), "row", years, "amount")


def _steady(book: Book, slopes: list[_Slope]) -> Finding:
    worst = min(slopes, key=lambda slope: slope.fits[0].p_value)
    (fit,) = worst.fits
    p_value, message = min(fit.p_value * len(slopes), 1), "Each quarter is near its trend."
    if p_value < _LEVEL:
        furthest = np.abs((fit.ratio - 1) / fit.ratio_error).argmax()
        year, quarter = divmod(fit.quarters[furthest], 4)
        remedy = "The intervals allow for good and bad quarters, but not for a change of course."
        if not development_of(book, worst.spec.peril):
            remedy = "If recent claims are incomplete, add [development]."
        message = (
            f"{worst.spec.title} does not keep to the {worst.source} trend: in quarter "
            f"{quarter + 1} of {1970 + year} it is {fit.ratio[furthest]:.0%} of it. {remedy}"
        )
    return STEADY.at_least(p_value, _LEVEL, message)


def _precise(inputs: Inputs, slopes: list[_Slope]) -> Finding:
    def reach(slope: _Slope) -> float:
        """From the middle of the experience to the date priced for."""
        fit = slope.fits[0]
        middle = np.average(fit.years, weights=1 / np.maximum(fit.ratio_error, 1e-9) ** 2)
        return float(np.expm1(min(slope.margin * abs(middle), 10)))

    worst = max(slopes, key=reach)
    message = f"The trend's 95% interval moves {worst.spec.name} by up to {reach(worst):.0%}."
    if reach(worst) > _WIDEST:
        message += " The history is too short or too thin: give yearly rates under [trend]."
    # At stake is what moves too far, as a share of all the perils' cost.
    measure = "claim_amount" if inputs.book.has_amounts else "claim_count"
    experience = inputs.table("experience")
    widest = {slope.spec.column(measure): reach(slope) for slope in sorted(slopes, key=reach)}
    moved = sum(far * float(experience[own].sum()) for own, far in widest.items() if far > _WIDEST)
    stake = moved / (float(experience[measure].sum()) or 1)
    return PRECISE.at_most(reach(worst), _WIDEST, message).staking(stake)
