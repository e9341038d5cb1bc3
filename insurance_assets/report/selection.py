"""A team's first question: does it matter, for this book, that the models saw only buyers?"""

from typing import Any

import polars as pl

from insurance_assets.pipeline.stage import Inputs
from insurance_assets.report.verdicts import SIGNIFICANCE
from insurance_assets.report.wording import figure, listed, percent, spoken
from insurance_assets.stats.sample_selection.control_function import STRONG_INSTRUMENT


def method_of(inputs: Inputs) -> str:
    """The correction that the fits used."""
    return (
        inputs.table("selection_test")["method"][0]
        if "selection_test" in inputs.manifests
        else "none"
    )


def hidden_selection(tests: pl.DataFrame) -> pl.DataFrame:
    """The responses that show it. They share one chance of a false alarm."""
    return _testable(tests).filter(pl.col("p_value") < SIGNIFICANCE / tests.height)


def _testable(tests: pl.DataFrame) -> pl.DataFrame:
    return tests.filter(pl.col("first_stage_f") >= STRONG_INSTRUMENT).drop_nulls("p_value")


def whether_selection_matters(inputs: Inputs) -> list[str]:
    """The answer in short, then the sentences behind it."""
    book, totals = inputs.book, inputs.manifests["experience"].headlines
    if not book.has_selection:
        return [
            "This book cannot say.",
            "It holds only the policies that were sold, so its figures describe those customers, "
            "and may not describe the people who went elsewhere.",
        ]
    if totals["policies"] == totals["quotes"]:
        return ["No.", "Every quote became a policy, so there is nothing to correct."]
    if not book.responses:
        return [
            "This book cannot say.",
            "It has no claims to compare between buyers and the market.",
        ]

    method, tests = method_of(inputs), inputs.table("selection_test")
    hidden = hidden_selection(tests)
    if hidden.height:
        signs = set(hidden["theta"].sign())
        how = "unlike" if len(signs) > 1 else f"{'worse' if 1 in signs else 'better'} risks than"
        answer = [
            "Yes.",
            f"Buyers are {how} others with the same rating factors, "
            f"in {listed(map(spoken, hidden['response']))}.",
        ]
    elif _testable(tests).height:
        answer = [
            "There is no clear sign that it does.",
            "Buyers claim much as their factors suggest.",
        ]
    else:
        answer = [
            "It may.",
            "The book has no strong instrument, so hidden differences between buyers "
            "and the market cannot be tested.",
        ]

    remedy = {
        "control_function": "The tariff is corrected to the whole market.",
        "weighting": "The tariff is corrected for recorded differences only.",
        "none": "The tariff is not corrected: it describes buyers.",
    }
    sizes = [] if method == "none" else [*_market_gap(inputs), *_largest_shift(inputs)]
    return [*answer, remedy[method], *sizes]


def _market_gap(inputs: Inputs) -> list[str]:
    response = inputs.book.responses[-1]
    means = dict(
        inputs.table("market_means")
        .filter(response=response)
        .select("estimator", "estimate")
        .rows()
    )
    buyers, market = means.get("naive"), means.get(inputs.headlines("market_means")["estimator"])
    if not (buyers and market):
        return []
    return [
        f"Average {spoken(response)} is {figure(buyers, 3)} among buyers, "
        f"and an estimated {figure(market, 3)} in the market."
    ]


def _largest_shift(inputs: Inputs) -> list[str]:
    """Among levels with enough business for the shift to mean something."""
    levels = inputs.table(f"{inputs.book.responses[-1]}/relativities").filter(
        pl.col("status") == "estimated",
        pl.col("kind") == "level",
        ~pl.col("control"),
        pl.col("exposure") >= 0.01 * pl.col("exposure").sum().over("factor"),
    )
    shifts = levels.select("factor", "level", shift=pl.col("relativity") / pl.col("uncorrected"))
    largest = shifts.drop_nulls().sort(pl.col("shift").log().abs(), maintain_order=True).tail(1)
    return [
        f"Of the common levels, the correction moves {factor} = {level} most, "
        f"by {percent(shift - 1, 0, '+')}."
        for factor, level, shift in largest.rows()
        if abs(shift - 1) >= 0.005
    ]


def imbalances(inputs: Inputs, most: int = 8) -> list[dict[str, Any]]:
    """The levels and covariates in which buyers differ most from the market."""
    if "propensity" not in inputs.manifests:
        return []
    gap = pl.max_horizontal(pl.col("unweighted", "weighted").abs())
    balance = inputs.table("propensity", "balance")
    return balance.sort(gap, descending=True, maintain_order=True).head(most).to_dicts()
