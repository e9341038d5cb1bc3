"""The pack's opening page, in words for a reader who is not a statistician."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from insurance_assets.pipeline.stage import Inputs
from insurance_assets.report.attention import attention
from insurance_assets.report.selection import method_of, whether_selection_matters
from insurance_assets.report.wording import counted, listed, percent, spoken, whole

MOST_FACTORS = 14

_MODELS = {
    "frequency": "how often a policy claims (frequency)",
    "severity": "what a claim costs (severity)",
    "pure_premium": "what a policy costs a year (pure premium)",
}


@dataclass(frozen=True)
class Summary:
    """Lists of text are sentences. The first of `selection` is the answer in short."""

    method: str
    sale: str
    bottom_line: str
    figures: dict[str, str]
    fitted: list[str]
    factors: list[str]
    conversion: list[tuple[dict[str, Any], dict[str, Any]]]
    selection: list[str]
    price: list[str]
    changes: list[str]
    attention: list[tuple[str, str]]


def summarise(inputs: Inputs, verdicts: pl.DataFrame) -> Summary:
    points = attention(inputs, verdicts)
    return Summary(
        method=method_of(inputs),
        sale=_sale(inputs),
        bottom_line=_bottom_line(inputs, verdicts, len(points)),
        figures=_figures(inputs),
        fitted=_fitted(inputs),
        factors=_leading_factors(verdicts),
        conversion=_conversion(inputs),
        selection=whether_selection_matters(inputs),
        price=_price(inputs),
        changes=inputs.manifests["model_change"].notes,
        attention=points,
    )


def _sale(inputs: Inputs) -> str:
    return "retention" if inputs.book.quotes.lapsed else "conversion"


def _bottom_line(inputs: Inputs, verdicts: pl.DataFrame, points: int) -> str:
    book = inputs.book
    if book.responses:
        rated = verdicts.filter(pl.col("verdict") != "control")
        holding, total = (
            rated.filter(verdict="holds")["factor"].n_unique(),
            rated["factor"].n_unique(),
        )
        where = " in at least one model" if len(book.responses) > 1 else ""
        parts = [
            f"{holding} of {counted(total, 'rating factor')} hold{'s' * (holding == 1)}{where}."
        ]
    else:
        parts = ["This book has no claims, so it gives no tariff."]
    if book.responses and (key := f"{book.responses[-1]}/validation") in inputs.manifests:
        for row in inputs.table(key).head(1).to_dicts():
            outcome = "claims were" if book.responses[-1] == "frequency" else "claims cost"
            chance = "within" if row["lower"] <= 1 <= row["upper"] else "outside"
            parts.append(
                f"On policies kept back as a test, {outcome} {percent(row['ratio'], 0)} of what "
                f"the tariff expected, which is {chance} the usual range of chance."
            )
    needs = f"{counted(points, 'point')} need{'s' * (points == 1)} attention."
    return " ".join([*parts, needs if points else "Every check passed."])


def _figures(inputs: Inputs) -> dict[str, str]:
    book, totals = inputs.book, inputs.manifests["experience"].headlines
    figures = {}
    if book.has_selection:
        figures["Quotes"] = whole(totals["quotes"])
        figures[_sale(inputs).capitalize()] = percent(totals["policies"] / totals["quotes"])
    figures["Policies"] = whole(totals["policies"])
    if book.responses:
        figures["Years on risk"] = whole(totals["exposure"])
    if book.has_counts:
        figures["Claims"] = whole(totals["claim_count"])
    if book.has_amounts:
        figures["Cost, capped" if book.models.large_loss_cap else "Cost"] = whole(
            totals["claim_amount"]
        )
    return figures


def _fitted(inputs: Inputs) -> list[str]:
    book = inputs.book
    if not book.responses:
        factors = counted(len(book.factors), "factor")
        if not book.has_selection:
            return ["No model: the book says neither who bought nor who claimed."]
        verb = "renew" if book.quotes.lapsed else "buy"
        price = (
            ", and of how price changes that chance" if "price_effects" in inputs.manifests else ""
        )
        return [f"A model of each customer's chance to {verb}, from {factors}{price}."]
    models = listed(_MODELS[response] for response in book.responses)
    sentences = [f"{'Models' if len(book.responses) > 1 else 'A model'} of {models}."]
    share = inputs.manifests["experience"].headlines["holdout_share"]
    if share:
        since = f", those from {book.models.holdout_from} on," if book.models.holdout_from else ""
        rows = "quotes" if book.has_selection else "policies"
        sentences.append(f"{percent(share, 0)} of the {rows}{since} were kept back as a test.")
    if (loading := inputs.table("prices", "base_rates")["large_loss_loading"][-1]) > 1:
        sentences.append(
            f"Claims were capped at {whole(book.models.large_loss_cap)}, and the cost above that "
            f"adds {percent(loading - 1)} to every {spoken(book.responses[-1])}."
        )
    return sentences


def _leading_factors(verdicts: pl.DataFrame) -> list[str]:
    """By how far they move the last response's price, with the controls at the end."""
    last = verdicts.unique("factor", keep="last", maintain_order=True)
    order = [pl.col("verdict") == "control", -pl.col("spread")]
    return last.sort(order, maintain_order=True)["factor"].head(MOST_FACTORS).to_list()


def _conversion(inputs: Inputs) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """For a book without claims: each factor's lowest and highest level, widest gap first."""
    if inputs.book.responses or not inputs.book.has_selection:
        return []
    segments = inputs.table("propensity", "overlap").filter(
        pl.col("factor").is_in(list(inputs.book.factors)),
        pl.col("quotes") >= 0.01 * inputs.manifests["experience"].headlines["quotes"],
    )
    ranked = segments.sort("conversion", maintain_order=True).partition_by(
        "factor", maintain_order=True
    )
    ends = [(levels.row(0, named=True), levels.row(-1, named=True)) for levels in ranked]
    return sorted(ends, key=lambda end: end[0]["conversion"] - end[1]["conversion"])[:MOST_FACTORS]


def _price(inputs: Inputs) -> list[str]:
    """What a rise of 1% does to conversion, for each kind of business."""
    if "price_effects" not in inputs.manifests:
        return []
    effects = inputs.table("price_effects").filter(outcome="conversion")
    sentences = []
    for row in effects.to_dicts():
        change, low, high = (
            percent(row[name] / row["mean"] / 100, 1, "+")
            for name in ("estimate", "lower", "upper")
        )
        sold = "policies sold" if effects.height == 1 else f"policies sold as {row['business']}"
        doubt = ", so no effect is shown" if row["lower"] <= 0 <= row["upper"] else ""
        sentences.append(
            f"A price rise of 1% changes the number of {sold} by {change} "
            f"(95% interval {low} to {high}{doubt})."
        )
    return sentences
