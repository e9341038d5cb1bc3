"""The checks of the control function's assumptions. Each that fails names the key to set."""

import re
from collections.abc import Sequence

import polars as pl

from insurance_assets.modelling.market import Market
from insurance_assets.modelling.quote_log import FEWEST_NEW_SALES, raw_ranks
from insurance_assets.pipeline.stage import Check, Finding
from insurance_assets.stats.sample_selection import claim_checks, log_checks
from insurance_assets.stats.sample_selection.control_function import ThetaEstimate
from insurance_assets.stats.sample_selection.log_checks import USUAL_EPISODE
from insurance_assets.stats.sample_selection.periods import LEAST_DF
from insurance_assets.stats.sample_selection.quote_log import LEVEL

REPEAT_QUOTES = Check(
    "repeat_quotes", "Each purchase is counted once, however often it was quoted."
)
PERIODS = Check("instrument_periods", "No instrument is set by period without the book saying so.")
THETA_CONSTANT = Check("theta_constant", "Theta does not differ across any other factor.")
INSTRUMENTS_AGREE = Check(
    "instruments_agree", "No instrument acts on claims except through buying."
)
RENEWALS_AGREE = Check("renewals_agree", "Renewals are not pooled with new business.")
CHECKS = REPEAT_QUOTES, PERIODS, THETA_CONSTANT, INSTRUMENTS_AGREE, RENEWALS_AGREE

_MOST_EXTRA_SALES = 0.05  # of sales: more second sales than this are second risks, not chance
_RENEWAL = re.compile(
    r"(is[_ ]?)?(renewal|new[_ ]?business)([_ ]?(flag|ind|indicator))?|new[_ ]?(or[_ ]?)?renewal",
    re.IGNORECASE,
)
_UNTRUSTED = "Until then the corrected figures and their intervals cannot be trusted."


def plain(instrument: str) -> str:
    """An instrument's name as the book has it."""
    return instrument.removeprefix("instrument.")


def findings(market: Market, estimates: Sequence[ThetaEstimate]) -> list[Finding]:
    """The checks that apply. `estimates` are those of the responses whose claims are tested."""
    found = [_renewals_agree(market)]
    if market.buying.log.instruments:
        found += [_repeat_quotes(market), _instrument_periods(market)]
    if estimates:
        found.append(_theta_constant(market, estimates))
    if estimates or raw_ranks(market.inputs.book):
        found.append(_instruments_agree(market, estimates))
    return found


def _finding(check: Check, p_value: float, sound: str, fault: str, level: float = LEVEL) -> Finding:
    return check.at_least(p_value, level, sound if p_value >= level else f"{fault} {_UNTRUSTED}")


def _repeat_quotes(market: Market) -> Finding:
    book, buying = market.inputs.book, market.buying
    extra, days = buying.decisions.extra_sales / buying.log.bound.sum(), book.selection.episode_days
    if extra > _MOST_EXTRA_SALES and not book.selection.risk:
        fault = (
            f"{extra:.0%} of sales follow another to the same customer within {days} days, so an "
            "episode can hold more than one risk. Name the column that tells them apart as risk "
            "under [selection], or set episode_days = 0 if each quote is a purchase of its own."
        )
        return _finding(REPEAT_QUOTES, 0.0, "", fault)
    evidence = log_checks.repeat_quotes(buying)
    sound = "There is no sign that one purchase is counted more than once."
    if not book.quotes.customer:
        fault = (
            "Quotes with the same factors come together, or seldom both bind, as when one customer "
            "quotes many times. Name customer and date under [quotes], so that episode_days can "
            "join them."
        )
        return _finding(REPEAT_QUOTES, evidence.p_value, sound, fault)
    remedy = f"Raise episode_days under [selection] from {days}; {USUAL_EPISODE} is the default."
    if not book.quotes.date:
        remedy = "Name date under [quotes], so that episode_days can join them."
    fault = (
        f"Two of a customer's quotes both bind {evidence.size:.0%} as often as separate purchases "
        f"would, so they are one purchase quoted again. {remedy}"
    )
    return _finding(REPEAT_QUOTES, evidence.p_value, sound, fault)


def _instrument_periods(market: Market) -> Finding:
    buying, review = market.buying, market.inputs.book.selection.review
    if buying.first.period_df < LEAST_DF:
        fault = (
            f"{review!r} has too few periods to tell the instrument from a trend and from chance. "
            "It needs at least four, and more with a factor such as the year. Add periods, or run "
            "a price test that is random for each quote and remove review."
        )
        return _finding(PERIODS, 0.0, "", fault)
    evidence = log_checks.instrument_periods(buying.decided)
    sound = "No instrument moves with the calendar."
    remedy = "Name the column of the period for which it is set as review under [selection]."
    if review:
        sound = (
            f"Errors and F allow for a shock in each period of {review!r}, on "
            f"{buying.first.period_df:.0f} degrees of freedom."
        )
        remedy = f"It does so within periods of {review!r}: name finer ones as review."
    fault = (
        f"{evidence.size:.0%} of the variation in {plain(evidence.subject)!r} is between one time "
        f"and another, so whatever else moves claims over time passes for hidden risk. {remedy}"
    )
    return _finding(PERIODS, evidence.p_value, sound, fault)


def _theta_constant(market: Market, estimates: Sequence[ThetaEstimate]) -> Finding:
    by = market.inputs.book.selection.theta_by
    factors = [f for f in market.buying.log.factors if f.name != by]
    evidence = claim_checks.theta_constant(estimates, factors)
    remedy = f'Set theta_by = "{evidence.subject}" under [selection].'
    if by:
        remedy = f"theta_by takes one factor: name one that combines it with {by!r}."
    return _finding(
        THETA_CONSTANT,
        evidence.p_value,
        f"There is no sign that theta differs across any {'other ' * bool(by)}factor.",
        f"Hidden selection differs across {evidence.subject!r}, which biases its relativities. "
        + remedy,
        claim_checks.THETA_LEVEL,
    )


def _instruments_agree(market: Market, estimates: Sequence[ThetaEstimate]) -> Finding:
    if raw := raw_ranks(market.inputs.book):
        fault = (
            f"{raw[0]!r} looks like a rank, which follows our own price and so the risk that the "
            "factors miss. List the technical premium under [selection] covariates and name it as "
            "technical_premium, so that only the rank's residual is used."
        )
        return _finding(INSTRUMENTS_AGREE, 0.0, "", fault)
    evidence = claim_checks.instruments_agree(estimates, market.buying)
    sound = "The instruments give the same theta."
    if len(market.buying.log.instruments) < 2:
        sound = "One instrument cannot be checked against another, so it is taken to be valid."
    fault = (
        f"{plain(evidence.subject)!r} and the other instruments give different thetas, so one of "
        "them moves with the risk. Keep in [selection] instruments only those set at random; for a "
        "rank, name technical_premium."
    )
    return _finding(INSTRUMENTS_AGREE, evidence.p_value, sound, fault)


def _renewals_agree(market: Market) -> Finding:
    book, quotes = market.inputs.book, market.shopping.quotes
    apart = market.shopping.portfolio.quotes.height - quotes.height
    remedy = "Name the column that marks them as renewal under [quotes]."
    if book.quotes.renewal:
        remedy = (
            f"{book.quotes.renewal!r} does not mark them: correct it, or renewal under [quotes]."
        )
        if quotes["renewal"].all():
            return _finding(RENEWALS_AGREE, 1.0, "Every quote is a renewal.", "")
        if quotes["renewal"].any():
            fault = (
                "Renewals are pooled with new business, which cannot be modelled alone: that needs "
                f"{FEWEST_NEW_SALES} sales, and the quotes that did not bind. Add them, or keep "
                "one kind of business by where under [quotes]."
            )
            return _finding(RENEWALS_AGREE, 0.0, "", fault)
    elif book.quotes.lapsed:
        return _finding(RENEWALS_AGREE, 1.0, "A book of lapses is taken to be all renewals.", "")
    elif marks := _renewal_marks(market):
        fault = f"{marks[0]!r} seems to mark renewals, which are offered only to past buyers."
        return _finding(RENEWALS_AGREE, 0.0, "", f"{fault} {remedy}")

    evidence = log_checks.hidden_renewals(market.buying)
    sound = "There is no sign of renewals among the quotes."
    if apart:
        sound = f"The {apart:,} renewal offers are kept apart, and there is no sign of others."
    elif not (book.quotes.customer and book.quotes.date):
        sound = "Without customer and date, renewals among the quotes could not be seen."
    fault = (
        f"About {evidence.size:.0%} of sales are made as an earlier one expires, so they "
        f"seem to be renewals, which are offered only to past buyers. {remedy}"
    )
    return _finding(RENEWALS_AGREE, evidence.p_value, sound, fault)


def _renewal_marks(market: Market) -> list[str]:
    """Columns that seem to mark renewals: by name or by a label, or that the book leaves unread."""
    marks, quotes = [], market.shopping.quotes
    for column in quotes.named("factor.", "covariate."):
        name, dtype = column.partition(".")[2], quotes.schema[column]
        labels = dtype.categories if isinstance(dtype, pl.Enum) else ()
        if _RENEWAL.fullmatch(name):
            marks += [name] * (quotes[column].n_unique() == 2)
        elif marked := [label for label in labels if _RENEWAL.fullmatch(label)]:
            among = quotes[column].is_in(marked[:1])
            marks += [name] * (among.any() and not among.all())
    unread = market.inputs.table("quotes", "header").filter(~pl.col("used"))["column"]
    return marks + [name for name in unread if _RENEWAL.fullmatch(name)]
