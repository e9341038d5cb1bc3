"""Validation of the perils together: a hold-out policy's claims, against the sum of its prices."""

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.modelling import diagnostics
from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.modelling.held_out import HeldOut
from insurance_assets.modelling.spec import SETTINGS, ModelSpec, specs
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.stage import Check, Finding, Inputs, Output, Stage
from insurance_assets.plots.lift_plot import lift_plot
from insurance_assets.stages.models import validation
from insurance_assets.stats.actuarial.holdout import Ranking
from insurance_assets.stats.arrays import Vector

SCHEMA = pa.DataFrameSchema(
    {
        "response": col.text("What is summed over the perils", "frequency", "pure_premium"),
        **validation.SCHEMA.columns,
    }
)
INDEPENDENT = Check("perils_independent", "A policy's perils do not claim together.")

_MATERIAL = 1.1  # in a variance: the risk loading is then 5% short
_CLEAR = 2.33  # standard errors: one-sided, at 1%


def stages(book: Book) -> list[Stage]:
    models = [spec for spec in specs(book) if not spec.per_claim]
    if not (book.perils and book.has_holdout and models):
        return []
    read = ["frame", "relativities", "dispersion", "shapes"]
    read += ["challenger"] * book.tariff.challenger
    return [
        Stage(
            key="validation",
            description="A response and a model, summed over perils and judged on the hold-out.",
            inputs=tuple(spec.asset(name) for spec in models for name in read),
            schema=SCHEMA,
            compute=_compute,
            checks=(INDEPENDENT,),
            settings=(*SETTINGS, "models.responses", "tariff.challenger"),
            lineage={"actual": [(spec.asset("frame"), "y") for spec in models]},
            details={name: diagnostics.SCHEMAS[name] for name in ("lift", "double_lift")},
        )
    ]


def _compute(inputs: Inputs) -> Output:
    responses: dict[str, list[ModelSpec]] = {}
    for spec in specs(inputs.book):
        if not spec.per_claim:
            responses.setdefault(spec.response, []).append(spec)
    tables, last = [pl.DataFrame(schema=col.dtypes(SCHEMA))], None
    for response, models in responses.items():
        frames = [frame for spec in models if (frame := ModelFrame(inputs, spec)).holdout.height]
        if any(frame.holdout["y"].sum() for frame in frames):
            parts = [HeldOut.of(frame) for frame in frames]
            last = response, parts, _summed(parts)
            tables.append(
                validation.scores(last[2]).select(pl.lit(response).alias("response"), pl.all())
            )
    if last is None:
        nothing = "Nothing was validated: the hold-out has no claim."
        return Output(tables[0], findings=[INDEPENDENT.at_most(1, 1, nothing)], notes=[nothing])
    response, parts, total = last  # cost, if it is modelled
    table, tariff = pl.concat(tables), total.means["tariff"]
    lift = diagnostics.lift(total, Ranking.by(tariff, total.weight), expected=tariff)
    details = {"lift": lift, "double_lift": diagnostics.double_lift(total)}
    row = table.filter(response=response, model="tariff").row(0, named=True)
    return Output(
        table,
        details,
        {"lift": lift_plot(f"total {response.replace('_', ' ')}", *details.values())},
        headlines={"actual_over_expected": row["ratio"], "gini": row["gini"]},
        findings=[_independent(parts, total)],
    )


def _spread(part: HeldOut, keys: pl.Series, values: Vector) -> Vector:
    """A peril's values on all the hold-out's rows: 0 where it gives no cover."""
    spread = np.zeros(len(keys))
    spread[np.searchsorted(keys.to_numpy(), part.rows["row"].to_numpy())] = values
    return spread


def _summed(parts: list[HeldOut]) -> HeldOut:
    """Each peril's claims are reported at their own pace. A row's size is its largest."""
    rows = pl.concat(p.rows.select("row", "customer", "sampling_weight") for p in parts)
    rows = rows.unique("row").sort("row")
    keys, power = rows["row"], float(np.mean([part.power for part in parts]))
    size = np.max([_spread(part, keys, part.size) for part in parts], axis=0)

    def rate(totals: list[Vector]) -> Vector:
        spread = [_spread(part, keys, total) for part, total in zip(parts, totals, strict=True)]
        return np.sum(spread, axis=0) / size

    shared = [model for model in parts[0].means if all(model in part.means for part in parts)]
    means = {model: rate([p.size * p.means[model] for p in parts]) for model in shared}
    variance = rate(
        [p.size * p.dispersions["coverage"] * p.means["tariff"] ** p.power for p in parts]
    )
    return HeldOut(
        rows=rows,
        family=parts[0].family,
        power=power,
        rate=rate([part.size * part.rate for part in parts]),
        size=size,
        sampling=rows["sampling_weight"].to_numpy(),
        customers=np.unique(rows["customer"].to_numpy(), return_inverse=True)[1],
        fitted_share=parts[0].fitted_share,
        means=means,
        dispersions={"coverage": variance / means["tariff"] ** power},
    )


def _independent(parts: list[HeldOut], total: HeldOut) -> Finding:
    """Prices add the perils' variances, which leaves out the products of their residuals."""
    residuals = np.array(
        [_spread(p, total.rows["row"], p.size * (p.rate - p.means["tariff"])) for p in parts]
    )
    squares = np.sum(residuals**2, axis=0)
    products = np.bincount(total.customers, residuals.sum(axis=0) ** 2 - squares)
    ratio = 1 + products.sum() / squares.sum()
    passed = ratio <= _MATERIAL or products.sum() <= _CLEAR * np.linalg.norm(products)
    message = f"On the hold-out, the total's variance is {ratio:.0%} of the sum of the perils'."
    if not passed:
        message += (
            " Expected cost is unaffected, but variance, the risk loading and the percentile are "
            "too low. If one accident draws on several perils, list them as one under [perils]."
        )
    return Finding(INDEPENDENT, bool(passed), float(ratio), _MATERIAL, message)
