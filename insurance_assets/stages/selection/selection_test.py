"""Is there selection on what we cannot see, and which correction do the later fits use?"""

from typing import Any

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.errors import DataError
from insurance_assets.modelling import correction, price_test, quote_log, selection_checks, thetas
from insurance_assets.modelling.market import Market
from insurance_assets.modelling.portfolio import Portfolio, portfolio_inputs
from insurance_assets.modelling.selection_checks import plain
from insurance_assets.modelling.spec import SETTINGS, ModelSpec, specs
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.stage import Check, Finding, Inputs, Output, Stage
from insurance_assets.stats.sample_selection.control_function import (
    STRONG_INSTRUMENT,
    THETA_LIMIT,
    ThetaEstimate,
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

_OUTCOMES = {
    "none": "No correction is applied.",
    "weighting": "Fits are weighted by propensity, which corrects for what is observed only.",
    "control_function": "Fits use the control function.",
}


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
            (*portfolio_inputs(book), "quotes"),
            thetas.by_peril(SCHEMA, book),
            settle_correction,
            (INSTRUMENTS, THETA, *selection_checks.CHECKS),
            (*SETTINGS, *quote_log.SETTINGS, "selection.method", "models.responses"),
            {"theta": outcomes + instruments, "first_stage_f": [outcomes[0], *instruments]},
            {**correction.DETAILS, **thetas.DETAILS, "price_test": price_test.SCHEMA},
        )
    ]


def settle_correction(inputs: Inputs) -> Output:
    book = inputs.book
    if inputs.scan("experience")["bound"].all():
        note = "Every quote bound, so there is no selection to correct."
        rows = [{"method": "none"} for _ in specs(book)]
        return Output(_table(book, rows), headlines={"method": "none"}, notes=[note])

    market = Market.fit(quote_log.Shopping(Portfolio(inputs)))
    buying, shopping = market.buying, market.shopping
    strength = 0.0 if shopping.repeats and not buying.log.instruments else buying.first.f_statistic
    method, reason = _choose_method(market, strength)
    estimates = thetas.estimate_thetas(market) if strength > 0 else {}
    fitted = {key: found.correction for key, found in estimates.items()}
    details = correction.to_tables(buying, shopping.quotes["row"], shopping.buyers, fitted)
    notes = [reason, *_account(market, method)]
    if estimates and market.theta_factor:
        details["segments"] = thetas.by_segment(market, fitted)
    if method == "control_function":
        details["buying"] = thetas.points(market, fitted)
    if not strength >= STRONG_INSTRUMENT:
        details["price_test"] = price_test.price_test_sizes(market)
        notes += price_test.advice(details["price_test"], shopping.quotes.height)

    rows = []
    for spec in specs(book):
        row: dict[str, Any] = {"method": method, "first_stage_f": strength}
        if found := estimates.get(spec.key):
            row |= {"theta": found.theta, "std_error": found.std_error, "p_value": found.p_value}
            try:
                row |= _heckman(market, spec, found) if spec.per_claim else {}
            except DataError as error:  # a cross-check is no reason to lose the run
                notes.append(str(error))
        rows.append(row)

    findings = [_in_range(estimates)] if estimates else []
    if book.selection.instruments or book.selection.method == "auto":
        findings.insert(0, INSTRUMENTS.at_least(np.nan_to_num(strength), STRONG_INSTRUMENT, reason))
    # Pure premium's claims are those of the other two again, with more noise.
    tested = [
        e for key, e in estimates.items() if not (book.has_counts and key.endswith("pure_premium"))
    ]
    return Output(
        _table(book, rows),
        details,
        headlines={
            "method": method,
            "first_stage_f": strength if book.selection.instruments else None,
            "episodes": len(buying.decisions.rows),
            "offer": "first" if buying.decisions.by_first else "best",
            **{f"theta_{key}": found.theta for key, found in estimates.items()},
        },
        findings=findings + selection_checks.findings(market, tested) * (method != "none"),
        notes=notes,
    )


def _choose_method(market: Market, strength: float) -> tuple[str, str]:
    """The method and the reason. Choosing by the test of θ would bias all that follows."""
    selection, aliased = market.inputs.book.selection, _aliased(market)
    if not selection.instruments:
        evidence = [
            "No instrument is named, so selection on what is not observed cannot be tested."
        ]
    elif len(aliased) == len(selection.instruments):
        evidence = aliased
    elif strength < STRONG_INSTRUMENT:
        weak = f"The instruments are weak (first-stage F {strength:.1f}), so theta is unreliable."
        evidence = [*aliased, weak]
    else:
        evidence = [*aliased, f"The instruments are strong (first-stage F {strength:,.0f})."]
    if selection.method == "control_function" and not strength > 0:
        remedy = (
            "The control function needs an instrument that varies apart from the factors"
            + ", over at least four review periods" * bool(selection.review)
            + '. Name one in [selection] instruments, or set method = "weighting".'
        )
        raise DataError(" ".join([*aliased, remedy]))
    automatic = "control_function" if strength >= STRONG_INSTRUMENT else "weighting"
    method = automatic if selection.method == "auto" else selection.method
    return method, " ".join([*evidence, _OUTCOMES[method]])


def _aliased(market: Market) -> list[str]:
    """A sentence for each instrument that says nothing of its own."""
    buying = market.buying
    repeats: dict[str, tuple[str, ...]] = dict(market.shopping.repeats)
    for f in buying.log.instruments:
        if not (buying.terms_of(f.name) & ~buying.first.aliased).any():
            repeats[f.name] = buying.repeated_by(f.name)
    return [
        f"The instrument {plain(name)!r} is aliased: it "
        + (f"repeats {' and '.join(repr(plain(o)) for o in of)}." if of else "does not vary.")
        for name, of in repeats.items()
    ]


def _account(market: Market, method: str) -> list[str]:
    """What was done to the log, and what was added to the probit."""
    book, buying, notes = market.inputs.book, market.buying, []
    quotes, episodes = len(buying.log), len(buying.decisions.rows)
    if apart := market.shopping.portfolio.quotes.height - quotes:
        users = "The market's means" if method == "none" else "The models and the market's means"
        notes.append(f"{users} rest on new business, without the {apart:,} renewal offers.")
    if episodes < quotes:
        offer = "best offer."
        if buying.decisions.by_first:
            offer = "first offer: how often people quote goes with whether they buy."
        notes.append(
            f"The {quotes:,} quotes make {episodes:,} episodes, each judged by its {offer}"
        )
    if premium := quote_log.technical_premium(book):
        notes += [
            f"{name!r} is used by its residual, given the factors and {premium!r}."
            for name in quote_log.ranks(book)
        ]
    for first, second in buying.added:
        if (first, second) in buying.slopes:
            notes.append(f"{plain(second)!r} moves buying more in some levels of {first!r}.")
        else:
            notes.append(f"Buying depends on {first!r} and {second!r} together.")
    if market.theta_factor:
        notes.append(f"Theta differs across {market.theta_factor!r}, and is shown as its mean.")
    if any((thin := market.thin(spec)) is not None and thin.any() for spec in specs(book)):
        notes.append("Its levels with few claims take the theta of its largest.")
    return notes


def _in_range(estimates: dict[str, ThetaEstimate]) -> Finding:
    values = {key: thetas.by_level(found.correction) for key, found in estimates.items()}
    extremes = {key: value[np.abs(value).argmax()] for key, value in values.items()}
    largest = max(extremes, key=lambda key: abs(extremes[key]))
    message = f"The largest theta is {extremes[largest]:.2f}, for {largest}."
    if abs(extremes[largest]) > THETA_LIMIT - 0.01:
        message += " The data cannot tell how large it is: it needs more claims, or a wider test."
    return THETA.at_most(abs(extremes[largest]), THETA_LIMIT - 0.01, message)


def _heckman(market: Market, spec: ModelSpec, severity: ThetaEstimate) -> dict[str, float]:
    outcome = market.outcome(spec)
    sample, own = outcome.sample, severity.correction.take(outcome.places)
    step = second_step(
        sample.design,
        np.log(sample.y),
        own.first_stage,
        own.index + own.by_role()[0],
        own.first_stage_covariance,
        clusters=sample.clusters,
    )
    return {"heckman_theta": step.coef[-1], "heckman_std_error": step.std_error[-1]}


def _table(book: Book, rows: list[dict[str, Any]]) -> pl.DataFrame:
    labels = ({"peril": spec.peril, "response": spec.response} for spec in specs(book))
    rows = [label | row for label, row in zip(labels, rows, strict=True)]
    return pl.DataFrame(rows, col.dtypes(thetas.by_peril(SCHEMA, book))).fill_nan(None)
