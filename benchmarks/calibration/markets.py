"""The control function on quote logs that break its assumptions.

Each log is analysed as a book that declares its fault would have it, and as one that does not.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from scipy import special

from benchmarks.calibration import quote_logs
from benchmarks.calibration.corrections import within
from benchmarks.calibration.harness import repeat, split
from benchmarks.calibration.quote_logs import LOGS, MEAN, RELATIVITIES, TERMS
from insurance_assets.stats.design.terms import Number
from insurance_assets.stats.glm.correction import Correction
from insurance_assets.stats.glm.population import population_means
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.stats.sample_selection import claim_checks, log_checks
from insurance_assets.stats.sample_selection.buying_search import fit_buying
from insurance_assets.stats.sample_selection.control_function import STRONG_INSTRUMENT, THETA_LIMIT
from insurance_assets.stats.sample_selection.forecast import Cost, Forecast
from insurance_assets.stats.sample_selection.hidden_risk import WIDEST, HiddenRisk, Outcome
from insurance_assets.stats.sample_selection.quote_log import LEVEL, QuoteLog
from insurance_assets.stats.sample_selection.ranks import rank_residual


@dataclass(frozen=True)
class Keys:
    """What a book says about its log."""

    customer: bool = True
    episode_days: int = 30
    review: bool = False
    theta_by: str | None = None
    renewal: bool = False
    instruments: tuple[str, ...] = ("loading",)
    technical_premium: bool = False


# For each log whose fault must be declared: the keys that do so, then ways of failing to.
_RANKED = Keys(instruments=("loading", "rank"))
BOOKS = {
    "Re-quotes": (Keys(), Keys(episode_days=0), Keys(customer=False)),
    "Quarterly loading, weather and trend": (Keys(review=True), Keys()),
    "Quarterly loading that moves nothing": (Keys(review=True), Keys()),
    "θ larger for the young": (Keys(theta_by="age"), Keys()),
    "Renewals": (Keys(renewal=True), Keys()),
    "Rank as an instrument": (Keys(instruments=("rank",), technical_premium=True), _RANKED),
    "Clean": (Keys(), Keys(customer=False)),
}


class Analysis:
    """The steps of `selection_test`, on arrays."""

    def __init__(self, quotes, keys):
        self.quotes = quotes = quotes.filter(~pl.col("renewal")) if keys.renewal else quotes
        columns = {name: quotes[name].to_numpy() for name in quote_logs.LEVELS}
        columns |= {name: 1.0 * quotes[name].to_numpy() for name in keys.instruments}
        if keys.technical_premium:
            given = quotes.select(pl.col(*quote_logs.LEVELS).cast(pl.String), "technical")
            columns["rank"] = rank_residual(columns["rank"], given)
        customers = quotes["customer"].to_numpy() if keys.customer else None
        log = QuoteLog(
            TERMS,
            tuple(Number.fit(name, columns[name]) for name in keys.instruments),
            columns,
            quotes["bound"].to_numpy(),
            customers,
            customers,
            1.0 * quotes["day"].to_numpy(),
            keys.episode_days,
            quotes["quarter"].to_numpy() if keys.review else None,
            "loading" if "loading" in keys.instruments else None,
        )
        self.buying = fit_buying(log)
        buyers, segments = np.flatnonzero(log.bound), self.buying.segments(keys.theta_by)
        self.customers = np.unique(customers[buyers] if keys.customer else buyers, False, True)[1]
        self.risk = HiddenRisk(self.buying, buyers, len(buyers), segments)

    def outcome(self, response):
        sold = self.quotes.filter("bound")
        exposure, count, amount = (
            1.0 * sold[c].to_numpy() for c in ("exposure", "count", "amount")
        )
        total, size, power = {
            "frequency": (count, exposure, 1.0),
            "severity": (amount, count, 2.0),
            "pure_premium": (amount, exposure, 1.5),
        }[response]
        places = np.flatnonzero(size)
        columns = {name: sold[name].to_numpy()[places] for name in quote_logs.LEVELS}
        none, size = Correction(np.ones(len(places))), size[places]
        sample = Sample(
            TERMS, columns, total[places] / size, size, power, self.customers[places], none
        )
        return Outcome(response, sample, places)

    def mean(self, model):
        """The market's mean, and its standard error."""
        design, share = self.risk.market_design(model.terms), self.buying.decisions.share
        return (figure[0] for figure in population_means(model, design, share=share))

    def failed(self, estimates):
        """The checks that fail."""
        buying = self.buying
        found = {
            "repeat_quotes": log_checks.repeat_quotes(buying),
            "instrument_periods": log_checks.instrument_periods(buying.decided),
            "theta_constant": claim_checks.theta_constant(estimates, buying.log.factors),
            "instruments_agree": claim_checks.instruments_agree(estimates, buying),
            "renewals_agree": log_checks.hidden_renewals(buying),
        }
        levels = dict.fromkeys(found, LEVEL) | {"theta_constant": claim_checks.THETA_LEVEL}
        return [name for name, evidence in found.items() if evidence.p_value < levels[name]]

    def forecast(self):
        outcome, sold = self.outcome("pure_premium"), self.quotes.filter("bound")
        correction = self.risk.estimate(outcome).correction
        total, exposure = sold["amount"].to_numpy(), sold["exposure"].to_numpy()
        everyone = np.ones(self.quotes.height, bool)
        cost = Cost(self.risk, outcome, correction, total, exposure, everyone)
        return Forecast(self.buying, self.quotes["price"].to_numpy(), [cost])


def judge(quotes, keys, *, shape=False):
    analysis = Analysis(quotes, keys)
    if analysis.buying.first.f_statistic < STRONG_INSTRUMENT:
        return {"warns": True, "right or warns": True, "F under 10": True}
    risk, outcome = analysis.risk, analysis.outcome("frequency")
    found, terms = risk.estimate(outcome), risk.market_terms(outcome)
    severity = risk.estimate(analysis.outcome("severity"), found.correction)
    model = risk.fit(outcome, found.correction, terms)
    rated = model if terms == TERMS else risk.fit(outcome, found.correction, TERMS)
    mean, error = analysis.mean(model)
    coef, std_error = rated.in_raw_units()
    holds, width = within(np.log(mean / MEAN), error / mean), np.exp(2 * 1.96 * error / mean)
    warns = bool(analysis.failed([found, severity])) or width > WIDEST
    warns |= abs(found.theta) > THETA_LIMIT - 0.01
    # All the relativities are right if none is further out than one book in twenty would have it.
    furthest = np.abs((coef[1:] - RELATIVITIES) / std_error[1:]).max()
    right = holds and furthest < -special.ndtri(0.025 / len(RELATIVITIES))
    results = {
        "mean": holds,
        "relativities": within(coef[1:] - RELATIVITIES, std_error[1:]),
        "bias": np.log(mean / MEAN),
        "half-width": np.log(width) / 2,
        "warns": warns,
        "right or warns": right or warns,
        "F under 10": False,
    }
    if shape:
        ends = [mean / np.sqrt(width), mean * np.sqrt(width)]
        for other in risk.fit_other_shapes(outcome, found.correction, terms):
            mean, error = analysis.mean(other)
            ends += [mean * np.exp(z * error / mean) for z in (-1.96, 1.96)]
        results["any shape"] = min(ends) <= MEAN <= max(ends)
        results["its half-width"] = np.log(max(ends) / min(ends)) / 2
    return results


def trial(name, log, rng):
    quotes = log.draw(rng)
    declared, *undeclared = BOOKS.get(name, (Keys(),))
    shape = log.shape != "normal" or name == "Clean"
    found = {f"declared: {m}": v for m, v in judge(quotes, declared, shape=shape).items()}
    for keys in undeclared:
        label = "undeclared" if keys.customer else "no customer"
        found |= {f"{label}: {m}": v for m, v in judge(quotes, keys).items()}
    return found


def study(repetitions, pool, worlds=LOGS):
    results = {n: repeat(n, partial(trial, n, LOGS[n]), repetitions, pool) for n in worlds}
    return {
        "Quote logs, with the fault declared": split(results, "declared: "),
        "Quote logs, with the fault undeclared": split(results, "undeclared: "),
        "Quote logs that name no customer": split(results, "no customer: "),
    }
