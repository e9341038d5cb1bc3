"""A team's first question: does it matter, for this book, that the models saw only buyers?"""

import polars as pl

from insurance_assets.modelling.spec import ModelSpec
from insurance_assets.report.results import Results, Row
from insurance_assets.report.verdicts import SIGNIFICANCE
from insurance_assets.report.wording import figure, listed, percent
from insurance_assets.stats.sample_selection.control_function import STRONG_INSTRUMENT

COMMON = 0.01  # a level with less of the exposure is too thin for its shift to mean much
_CORRECTED = {
    "control_function": "The tariff is corrected to the whole market.",
    "weighting": "The tariff is corrected for recorded differences only.",
    "none": "The tariff is not corrected: it describes buyers.",
}


def _tests(results: Results) -> list[tuple[ModelSpec, Row]]:
    """The tests for hidden selection that rest on a strong instrument."""
    return [
        (model, row)
        for model in results.models
        for row in results.rows_of(model, "selection_test")
        if (row["first_stage_f"] or 0) >= STRONG_INSTRUMENT and row["p_value"] is not None
    ]


def _hidden(results: Results) -> list[tuple[ModelSpec, Row]]:
    """The models share one chance of a false alarm."""
    return [(m, r) for m, r in _tests(results) if r["p_value"] < SIGNIFICANCE / len(results.models)]


def hidden_selection(results: Results) -> list[ModelSpec]:
    """The models that show it."""
    return [model for model, _ in _hidden(results)]


def whether_selection_matters(results: Results) -> list[str]:
    """The answer in short, then the sentences behind it."""
    totals = results.headlines("experience")
    if not results.book.has_selection:
        return [
            "This book cannot say.",
            "It holds only the policies that were sold, so its figures may not describe the "
            "people who went elsewhere.",
        ]
    if totals["policies"] == totals["quotes"]:
        return ["No.", "Every quote became a policy, so there is nothing to correct."]
    if not results.models:
        return [
            "This book cannot say.",
            "It has no claims to compare between buyers and the market.",
        ]

    if hidden := _hidden(results):
        worse = {row["theta"] > 0 for _, row in hidden}
        how = "unlike" if len(worse) > 1 else f"{'worse' if worse.pop() else 'better'} risks than"
        where = listed(dict.fromkeys(model.peril or model.name for model, _ in hidden), 4)
        answer = ["Yes.", f"Buyers are {how} others with the same rating factors, in {where}."]
    elif _tests(results):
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
    return [*answer, _CORRECTED[results.method], *_market_gap(results)]


def _market_gap(results: Results) -> list[str]:
    """Unless the page gives both costs among its figures."""
    if results.method == "none" or results.two_costs or not results.mean_costs:
        return []
    buyers, market = (figure(mean, 3) for mean in results.mean_costs)
    return [
        f"Average {results.measure}{', capped,' * bool(results.caps)} is {buyers} among buyers, "
        f"and an estimated {market} in the market. Prices are built on the market's."
    ]


def largest_shift(results: Results) -> str:
    """The common level that the correction moves most, in the largest priced model."""
    if results.method == "none" or not results.models:
        return ""
    model = max(results.priced, key=lambda model: results.share(model.peril))
    levels = results.table(model.asset("relativities")).filter(
        pl.col("status") == "estimated",
        pl.col("kind") == "level",
        ~pl.col("control"),
        pl.col("exposure") >= COMMON * pl.col("exposure").sum().over("factor"),
    )
    shifts = levels.select("factor", "level", shift=pl.col("relativity") / pl.col("uncorrected"))
    largest = shifts.drop_nulls().sort(pl.col("shift").log().abs(), maintain_order=True).tail(1)
    return "".join(
        f"Of the common levels in {model.name}, the correction moves {factor} = {level} most, "
        f"by {percent(shift - 1, 1, '+')}."
        for factor, level, shift in largest.rows()
    )


def imbalances(results: Results, most: int = 8) -> list[Row]:
    """The levels and covariates in which buyers differ most from the market."""
    if not results.has("propensity", "balance"):
        return []
    gap = pl.max_horizontal(pl.col("unweighted", "weighted").abs())
    balance = results.table("propensity", "balance")
    return balance.sort(gap, descending=True, maintain_order=True).head(most).to_dicts()
