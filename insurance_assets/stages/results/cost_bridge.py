"""From the cost that is modelled, where the reconciliation ends, to the cost that is priced."""

import math
from functools import reduce

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.modelling.spec import SETTINGS, ModelSpec, specs
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.keys import looked_up, matched
from insurance_assets.pipeline.stage import Check, Inputs, Output, Stage

SCHEMA = pa.DataFrameSchema(
    {
        "step": col.text("What was done, from modelled to priced."),
        "kind": col.text("A total, or a signed change to the one above.", "total", "change"),
        "amount": col.number("Cost, for all the policies and their time on risk."),
    }
)
BY_PERIL = SCHEMA.add_columns({"peril": col.text("The peril.")})
CLOSES = Check("closes", "The modelled cost, with every change, is what is priced.", blocking=True)

_TOLERANCE = 1e-6  # of the total: the tariff's own balance is held to the same
_ENDS = ("modelled", "priced")


def stages(book: Book) -> list[Stage]:
    if not (models := _yearly_models(book)):
        return []
    return [
        Stage(
            key="cost_bridge",
            description="A step from the modelled cost to what the tariff expects of the policies.",
            inputs=("ledger", "prices", *(spec.asset("tariff") for spec in models)),
            schema=SCHEMA,
            compute=_compute,
            checks=(CLOSES,),
            settings=(*SETTINGS, "models.responses"),
            lineage={"amount": [("ledger", "claim_amount"), ("prices", "pure_premium")]},
            details={"by_peril": BY_PERIL},
        )
    ]


def _yearly_models(book: Book) -> list[ModelSpec]:
    """For each peril, the model whose rows a year's cost is balanced on."""
    if not any(spec.is_cost for spec in specs(book)):
        return []
    return list({spec.peril: spec for spec in specs(book) if not spec.per_claim}.values())


def _compute(inputs: Inputs) -> Output:
    bridges = {spec.peril: _bridge(inputs, spec) for spec in _yearly_models(inputs.book)}
    gap = max(
        abs(math.fsum(list(lines.values())[:-1]) / lines["priced"] - 1)
        for lines in bridges.values()
    )
    rows = [
        (step, "total" if step in _ENDS else "change", amount, peril)
        for peril, lines in bridges.items()
        for step, amount in lines.items()
    ]
    lines = pl.DataFrame(rows, col.dtypes(BY_PERIL), orient="row")
    # A step that did nothing in this book is left out.
    size = pl.col("amount").abs()
    lines = lines.filter(size.sum().over("step") > 1e-9 * size.max())
    table = lines.group_by("step", "kind", maintain_order=True).agg(pl.sum("amount"))
    message = "The bridge closes."
    if gap > _TOLERANCE:
        message = "The prices are not the fitted tariff's. Run the book again from its sources."
    return Output(
        table,
        {"by_peril": lines} if inputs.book.perils else {},
        headlines={step: table.filter(step=step)["amount"].item() for step in _ENDS},
        findings=[CLOSES.at_most(gap, _TOLERANCE, message)],
    )


def _bridge(inputs: Inputs, spec: ModelSpec) -> dict[str, float]:
    """Down to the cost that was fitted, from the claims; from there on, from the prices."""
    ledger, price = inputs.scan("ledger"), spec.column("pure_premium")
    on_risk = ledger.filter(ledger["exposure"] > 0)
    policies = on_risk.select("row", "exposure")
    policies = policies.with_columns(
        capped=on_risk[spec.column("claim_amount")],
        excess=on_risk[spec.column("claim_excess")],
        price=looked_up(inputs.scan("prices"), policies["row"], price)[price],
    )
    balance = inputs.table(spec.asset("tariff"), "balance")
    fitted = balance.hstack(matched(policies, balance["row"]).drop("row"))

    def total(rows: pl.DataFrame, *columns: str) -> float:
        return float(reduce(np.multiply, (rows[name].to_numpy() for name in columns)).sum())

    modelled, excess = total(policies, "capped"), total(policies, "excess")
    recorded = total(fitted, "capped") + total(fitted, "excess")
    as_sold = total(fitted, "price", "weight", "trend", "controls", "buying", "sampling_weight")
    in_market = total(fitted, "price", "weight", "trend", "controls")
    at_their_dates = total(fitted, "price", "weight", "trend")
    at_ultimate = total(fitted, "price", "exposure", "trend")
    trended, priced = total(fitted, "price", "exposure"), total(policies, "price", "exposure")
    lines = {
        "modelled": modelled,
        "cost above the large-loss cap": excess,
        "less the claims of policies not fitted on, such as the hold-out": recorded
        - modelled
        - excess,
    }
    if spec.is_cost:
        developed, weighted = total(fitted, "actual"), total(fitted, "actual", "sampling_weight")
        lines["development of reported claims"] = developed - recorded
        lines["from buyers to the market"] = weighted - developed + in_market - as_sold
    else:  # each model balances, and their product need not
        lines["frequency times severity, against the claims"] = as_sold - recorded
        lines["from buyers to the market"] = in_market - as_sold
    return lines | {
        "controls at the market's mix": at_their_dates - in_market,
        "claims not yet reported": at_ultimate - at_their_dates,
        "trend": trended - at_ultimate,
        "the policies not fitted on, as priced": priced - trended,
        "priced": priced,
    }
