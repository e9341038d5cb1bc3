"""The largest claims, and how far each one alone moves the prices."""

from typing import Any

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.modelling.influence import ClaimInfluence
from insurance_assets.modelling.spec import SETTINGS, ModelSpec, specs
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.stage import Check, Finding, Inputs, Output, Stage
from insurance_assets.stats.actuarial.large_losses import tail_index

_LISTED = 10  # each takes a refit
_LARGEST_SHARE = 0.05
_LARGEST_MOVE = 0.10
_FINITE_VARIANCE = 2.0  # the least Pareto shape that has one

SCHEMA = pa.DataFrameSchema(
    {
        "row": col.row_key(),
        "file": col.text("The file that the claim is in."),
        "source_row": col.count("Its first row there."),
        "claim": col.text("Its id, if the book names one.", nullable=True),
        "amount": col.amount("Its cost; for a policy's total, that of its average claim."),
        "excess": col.amount("The part of that above the cap."),
        "share_of_cost": col.probability("Of all the claims' cost, before the cap."),
        "holdout": col.flag("Whether it is in the hold-out, where it moves no price."),
        "factor": col.text("The factor whose relativity it moves most.", nullable=True),
        "level": col.text("The level.", nullable=True),
        "relativity": col.amount("That relativity, on bands, with the claim.", nullable=True),
        "relativity_without": col.amount("The same, refitted without it.", nullable=True),
        "price_change": col.number("What it adds to the price of a risk like its own."),
    }
)
LARGEST = Check(
    "largest_claim", "No claim is over 5% of the modelled cost, or moves a price by 10%."
)
TAIL = Check("finite_variance", "Claims are capped, or their tail is light enough for intervals.")


def stages(book: Book) -> list[Stage]:
    if not (models := _cost_models(book)):
        return []
    fits = [spec.asset(name) for spec in models for name in ("frame", "elastic_net")]
    peril = {"peril": col.text("The claim's peril.")} if book.perils else {}
    return [
        Stage(
            key="large_losses",
            description="One of the largest claims, with the relativity that it moves most.",
            inputs=("ledger", *fits),
            schema=SCHEMA.add_columns(peril),
            compute=_compute,
            checks=(LARGEST, TAIL),
            settings=(*SETTINGS, "models.responses", "models.l1_ratio"),
            lineage={
                "amount": [("ledger", "claim_amount"), ("ledger", "claim_excess")],
                "relativity": [(spec.asset("elastic_net"), "coef") for spec in models],
            },
        )
    ]


def _cost_models(book: Book) -> list[ModelSpec]:
    """For each peril, the model through which a claim's size reaches the price: the last."""
    return list({spec.peril: spec for spec in specs(book) if spec.is_cost}.values())


def _compute(inputs: Inputs) -> Output:
    claims = inputs.table("ledger", "claims").filter(pl.col("amount") > 0)
    each = pl.col("amount", "excess") / pl.col("count").clip(1)
    total, excess = (claims[name].to_numpy().sum() for name in ("amount", "excess"))
    rows, tails = [], {}
    for spec in _cost_models(inputs.book):
        own = (claims.filter(peril=spec.peril) if spec.peril else claims).with_columns(each)
        if not own["excess"].to_numpy().any():
            tails[spec.peril] = tail_index(own["amount"].to_numpy())
        influence = ClaimInfluence(ModelFrame(inputs, spec))
        for claim in own.sort("amount", descending=True, maintain_order=True)[:_LISTED].to_dicts():
            moved = influence.of(claim["row"], claim["amount"], claim["excess"])
            rows.append(claim | moved | {"share_of_cost": claim["amount"] / total})
    types = col.dtypes(SCHEMA) | ({"peril": pl.String} if inputs.book.perils else {})
    table = pl.DataFrame(rows, types).sort("amount", descending=True, maintain_order=True)
    return Output(
        table,
        headlines={"largest": table["amount"][0], "excess_share": float(excess / total)},
        findings=[_largest(table, total - excess), _tail(tails)],
    )


def _largest(table: pl.DataFrame, modelled: float) -> Finding:
    """The claim that goes furthest towards either limit."""
    judged = table.with_columns(share=(pl.col("amount") - pl.col("excess")) / modelled)
    strain = pl.max_horizontal(
        pl.col("share") / _LARGEST_SHARE, pl.col("price_change") / _LARGEST_MOVE
    )
    claim = (
        judged.with_columns(strain=strain).sort("strain", maintain_order=True).row(-1, named=True)
    )
    by_price = claim["price_change"] / _LARGEST_MOVE > claim["share"] / _LARGEST_SHARE
    value, limit = (
        (claim["price_change"], _LARGEST_MOVE) if by_price else (claim["share"], _LARGEST_SHARE)
    )
    message = _described(claim)
    if value > limit and claim["excess"]:
        message += (
            " It is capped, and its excess is spread over all prices. Judge whether such a loss "
            "is as likely as this one makes it look."
        )
    elif value > limit:
        message += ' Set large_loss_cap = "auto" in [models], or a lower cap.'
    return LARGEST.at_most(value, limit, message).staking(claim["share_of_cost"])


def _described(claim: dict[str, Any]) -> str:
    text = (
        f"One claim of {claim['amount']:,.0f} (row {claim['source_row']:,} of {claim['file']}) "
        f"is {claim['share_of_cost']:.1%} of all cost."
    )
    if claim["holdout"]:
        return f"{text} It is in the hold-out, so it moves no price, but it weighs on validation."
    price = f"{claim['peril']} price" if "peril" in claim else "price"
    text += f" It adds {claim['price_change']:.0%} to the {price} of a risk like its own"
    if claim["factor"] is None:
        return f"{text}."
    return (
        f"{text}, and moves the relativity of {claim['factor']} = {claim['level']} from "
        f"{claim['relativity_without']:.2f} to {claim['relativity']:.2f}."
    )


def _tail(tails: dict[str | None, float]) -> Finding:
    known = {peril: shape for peril, shape in tails.items() if np.isfinite(shape)}
    if not known:
        return TAIL.at_least(_FINITE_VARIANCE, _FINITE_VARIANCE, "No uncapped tail needs judging.")
    peril = min(known, key=known.__getitem__)
    claims = " ".join(filter(None, [peril, "claims"]))
    message = f"The largest {claims} fall away like a Pareto tail of shape {known[peril]:.1f}."
    if known[peril] < _FINITE_VARIANCE:
        message += (
            " Under 2, intervals for cost are too short, and the mean is usually too low. "
            'Set large_loss_cap = "auto" in [models].'
        )
    return TAIL.at_least(known[peril], _FINITE_VARIANCE, message)
