"""Is there selection on what we cannot see, and which correction do the later fits use?"""

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.errors import DataError
from insurance_assets.modelling.correction import FIRST_STAGE, INFLUENCE, Probit
from insurance_assets.modelling.portfolio import Portfolio, portfolio_inputs
from insurance_assets.modelling.spec import SETTINGS, spec_of, specs
from insurance_assets.modelling.terms import columns_of
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.stage import Check, Inputs, Output, Stage
from insurance_assets.stats.sample_selection.control_function import (
    STRONG_INSTRUMENT,
    THETA_LIMIT,
    FirstStage,
    ThetaEstimate,
    estimate_theta,
    fit_first_stage,
)
from insurance_assets.stats.sample_selection.heckman import second_step

SCHEMA = pa.DataFrameSchema(
    {
        "response": col.text("The response tested"),
        "method": col.text(
            "The correction that later fits use", "none", "weighting", "control_function"
        ),
        "theta": col.number(
            "Log effect of one standard deviation of hidden keenness to buy", nullable=True
        ),
        "std_error": col.amount("Of theta, with the first stage's error", nullable=True),
        "p_value": col.probability("Residual-inclusion test of no hidden selection", nullable=True),
        "first_stage_f": col.amount("Strength of the instruments in the probit", nullable=True),
        "heckman_theta": col.number("Theta from Heckman's two-step on log severity", nullable=True),
        "heckman_std_error": col.amount("Of heckman_theta", nullable=True),
    },
    strict=True,
)
INSTRUMENTS = Check("instrument_strength", "The instruments' first-stage F is 10 or more.")
THETA = Check("theta_in_range", "No theta ran to the limit of its search.")


def stages(book: Book) -> list[Stage]:
    if not (book.has_selection and book.responses):
        return []
    outcomes = [
        ("experience", name) for name in ("bound", "exposure", "claim_count", "claim_amount")
    ]
    instruments = [("experience", f"instrument.{name}") for name in book.selection.instruments]
    return [
        Stage(
            "selection_test",
            "A response, its test for hidden selection, and the correction that later fits use.",
            portfolio_inputs(book),
            SCHEMA,
            settle_correction,
            (INSTRUMENTS, THETA),
            (
                *SETTINGS,
                "selection.method",
                "selection.instruments",
                "models.responses",
            ),
            {"theta": outcomes + instruments, "first_stage_f": [outcomes[0], *instruments]},
            {"first_stage": FIRST_STAGE, "influence": INFLUENCE},
        )
    ]


def settle_correction(inputs: Inputs) -> Output:
    book, portfolio = inputs.book, Portfolio(inputs)
    if portfolio.quotes["bound"].all():
        note = "Every quote bound, so there is no selection to correct."
        return Output(
            _table(book, "none", np.nan, {}, {}), headlines={"method": "none"}, notes=[note]
        )

    buying = Probit(portfolio)
    first = _first_stage(buying)
    estimates = _thetas(buying, first) if first.f_statistic > 0 else {}
    method, reason = _choose_method(book, first.f_statistic)
    findings = []
    if book.selection.instruments or book.selection.method == "auto":
        findings.append(
            INSTRUMENTS.at_least(np.nan_to_num(first.f_statistic), STRONG_INSTRUMENT, reason)
        )
    if estimates:
        largest = max(estimates, key=lambda response: abs(estimates[response].theta))
        message = f"The largest theta is {estimates[largest].theta:.2f}, for {largest}."
        findings.append(THETA.at_most(abs(estimates[largest].theta), THETA_LIMIT - 0.01, message))

    probit = pl.DataFrame(
        {
            "term": [term.name for term in buying.terms],
            "coef": first.coef,
            "covariance": first.covariance.tolist(),
            **{response: found.correction.gradient[-1] for response, found in estimates.items()},
        }
    )
    details = {"first_stage": probit}
    if estimates:
        details["influence"] = pl.DataFrame(
            {r: t.correction.influence[:, -1] for r, t in estimates.items()}
        ).with_columns(customer=pl.int_range(pl.len()))
    heckman, notes = {}, [reason]
    try:
        heckman = _heckman(portfolio, estimates["severity"]) if "severity" in estimates else {}
    except DataError as error:  # a cross-check is no reason to lose the run
        notes.append(str(error))
    return Output(
        _table(book, method, first.f_statistic, estimates, heckman),
        details,
        headlines={
            "method": method,
            "first_stage_f": first.f_statistic if book.selection.instruments else None,
            **{f"theta_{response}": found.theta for response, found in estimates.items()},
        },
        findings=findings,
        notes=notes,
    )


def _first_stage(buying: Probit) -> FirstStage:
    portfolio, terms, quotes = buying.portfolio, buying.terms, buying.portfolio.quotes
    design = terms.design(columns_of(terms, quotes), quotes.height)
    rated = portfolio.terms.by_factor
    instruments = np.array([t.kind != "intercept" and t.factor not in rated for t in terms])
    clusters = quotes["cluster"].to_numpy() if portfolio.inputs.book.quotes.customer else None
    return fit_first_stage(design, quotes["bound"].to_numpy(), instruments, clusters)


def _thetas(buying: Probit, first: FirstStage) -> dict[str, ThetaEstimate]:
    """Frequency comes first, asked for or not: the other two need its θ."""
    book = buying.portfolio.inputs.book
    estimates: dict[str, ThetaEstimate] = {}
    for asked in specs(book):
        counts = spec_of(book, "frequency", asked.peril)
        for spec in (counts, asked) if book.has_counts else (asked,):
            if spec.key not in estimates:
                frequency = estimates[counts.key].correction if counts.key in estimates else None
                sample, places = buying.portfolio.training(spec)
                start = buying.at(spec, first, frequency, 0.0)
                estimates[spec.key] = estimate_theta(sample, start, places)
    return estimates


def _choose_method(book: Book, strength: float) -> tuple[str, str]:
    """The method and the reason. Choosing by the test of θ would bias all that follows."""
    asked = book.selection.method
    if not book.selection.instruments:
        evidence = "No instrument is named, so selection on what is not observed cannot be tested."
    elif strength < STRONG_INSTRUMENT:
        evidence = (
            f"The instruments are weak (first-stage F {strength:.1f}), so theta is unreliable."
        )
    else:
        evidence = f"The instruments are strong (first-stage F {strength:,.0f})."
    if asked == "control_function" and not strength > 0:
        raise DataError(
            "The control function needs an instrument that varies apart from the factors. "
            'Name one in [selection] instruments, or set method = "weighting".'
        )
    automatic = "control_function" if strength >= STRONG_INSTRUMENT else "weighting"
    method = automatic if asked == "auto" else asked
    outcome = {
        "none": "No correction is applied.",
        "weighting": "Fits are weighted by propensity, which corrects for what is observed only.",
        "control_function": "Fits use the control function.",
    }
    return method, f"{evidence} {outcome[method]}"


def _heckman(portfolio: Portfolio, severity: ThetaEstimate) -> dict[str, float]:
    sample, places = portfolio.training(spec_of(portfolio.inputs.book, "severity"))
    correction = severity.correction.take(places)
    index = correction.index + correction.theta[0]
    probit, covariance = correction.first_stage, correction.first_stage_covariance
    step = second_step(
        sample.design, np.log(sample.y), probit, index, covariance, clusters=sample.clusters
    )
    return {"heckman_theta": step.coef[-1], "heckman_std_error": step.std_error[-1]}


def _table(
    book: Book,
    method: str,
    strength: float,
    estimates: dict[str, ThetaEstimate],
    heckman: dict[str, float],
) -> pl.DataFrame:
    rows = []
    for response in book.responses:
        row = {"response": response, "method": method, "first_stage_f": strength}
        if found := estimates.get(response):
            row |= {"theta": found.theta, "std_error": found.std_error, "p_value": found.p_value}
        rows.append(row | (heckman if response == "severity" else {}))
    schema = {name: column.dtype.type for name, column in SCHEMA.columns.items()}
    return pl.DataFrame(rows, schema=schema).fill_nan(None)
