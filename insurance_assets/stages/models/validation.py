"""Validation: what buyers in the hold-out claimed, against what each model expected of them."""

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.modelling import diagnostics
from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.modelling.held_out import MODELS, HeldOut
from insurance_assets.modelling.spec import ModelSpec, specs
from insurance_assets.modelling.stage import OUTCOME, model_stage
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.stage import Check, Finding, Output, Stage
from insurance_assets.plots.lift_plot import lift_plot
from insurance_assets.stats.actuarial import holdout

LEVEL = 0.9  # of prediction intervals: low enough that a hold-out has misses to count
_FEWEST_CLAIMS = 30  # with fewer, the interval on actual over expected is wider than ±35%
_MOST_SURPRISE = 3  # standard errors: a sound model fails about one run in 370
_SAME_DEVIANCE = 1e-9  # of the flat rate's: a tariff with no factor left is the flat rate

SCHEMA = pa.DataFrameSchema(
    {
        "model": col.text("What predicts", *MODELS),
        **diagnostics.RATIO_COLUMNS,
        "deviance": col.number("Mean deviance; less is better"),
        "gini": col.number("How well risks are ranked; 0 is no better than chance"),
    }
)
COMPARISONS = pa.DataFrameSchema(
    {
        "model": col.text("The rival", *MODELS),
        "difference": col.number("The tariff's mean deviance less the rival's; below 0 is better"),
        "lower": col.number("Lower end of its 95% interval"),
        "upper": col.number("Upper end of its 95% interval"),
    }
)
HAS_CLAIMS = Check("holdout_claims", "The hold-out has enough claims to judge a model by.")
BALANCE = Check("holdout_balance", "Actual and expected differ by at most three standard errors.")
BEATS_FLAT = Check("beats_flat", "On the hold-out, the tariff is no worse than one rate for all.")


def stages(book: Book) -> list[Stage]:
    judged = ("tariff", "relativities", "dispersion", "shapes")
    return [
        model_stage(
            spec,
            "validation",
            "A row is a model, judged on the buyers in the hold-out.",
            SCHEMA,
            validate,
            after=judged + ("challenger",) * book.tariff.challenger,
            checks=(HAS_CLAIMS, BALANCE, BEATS_FLAT),
            settings=("models.large_loss_cap", "tariff.challenger"),
            lineage={"actual": OUTCOME, "expected": ("tariff.relativity", "shapes.effect")},
            details={"comparisons": COMPARISONS, **diagnostics.SCHEMAS},
        )
        for spec in (specs(book) if book.has_holdout else ())
    ]


def validate(frame: ModelFrame) -> Output:
    spec, claims = frame.spec, int((frame.holdout["y"] > 0).sum())
    factors = [name for name, f in spec.factors.items() if f.kind != "credibility"]
    message = f"{claims:,} policies in the hold-out have a claim."
    if claims < _FEWEST_CLAIMS:
        message += " That is too few to judge by: raise holdout in [models], or add data."
    enough = HAS_CLAIMS.at_least(claims, _FEWEST_CLAIMS, message)
    if not claims:
        nothing = "There is nothing to compare."
        return Output(
            pl.DataFrame(schema=col.dtypes(SCHEMA)),
            findings=[enough, *(check.at_most(0, 0, nothing) for check in (BALANCE, BEATS_FLAT))],
            notes=["Nothing was validated: the hold-out has no claim."],
        )

    held = HeldOut.of(frame)
    table, ranking = scores(held), holdout.Ranking.by(held.means["tariff"], held.weight)
    ranks = {name: held.ranks(dispersion) for name, dispersion in held.dispersions.items()}
    inside = {name: holdout.covered(*ends, LEVEL) for name, ends in ranks.items()}
    details = {
        "comparisons": _comparisons(held),
        "levels": diagnostics.by_level(held, inside, factors),
        "lift": diagnostics.lift(held, ranking, expected=held.means["tariff"]),
        "double_lift": diagnostics.double_lift(held),
        "residuals": diagnostics.residuals(held, ranking),
        "qq": diagnostics.quantile_residuals(*ranks["coverage"]),
    }
    tariff = table.row(0, named=True)
    return Output(
        table,
        details=details,
        plots={"lift": lift_plot(spec.name, details["lift"], details["double_lift"])},
        headlines={
            "policies": held.rows.height,
            "actual_over_expected": tariff["ratio"],
            "gini": tariff["gini"],
            "deviance": tariff["deviance"],
            **{name: float(np.average(c, weights=held.sampling)) for name, c in inside.items()},
        },
        findings=[
            enough,
            _balance(spec, tariff["ratio"], held.totals("tariff").surprise()[0]),
            _beats_flat(frame, held, table, details["comparisons"]),
        ],
    )


def scores(held: HeldOut) -> pl.DataFrame:
    """The asset's table: a row for each model."""
    return pl.concat(
        diagnostics.ratios(held.totals(model)).select(
            pl.lit(model).alias("model"),
            pl.all(),
            deviance=holdout.mean_deviance(held.rate, mean, held.weight, held.power),
            gini=holdout.Ranking.by(mean, held.weight).gini(held.rate),
        )
        for model, mean in held.means.items()
    )


def _comparisons(held: HeldOut) -> pl.DataFrame:
    rows = [
        (
            model,
            *holdout.deviance_difference(
                held.rate, held.means["tariff"], rival, held.weight, held.power, held.customers
            ),
        )
        for model, rival in held.means.items()
        if model != "tariff"
    ]
    return pl.DataFrame(rows, col.dtypes(COMPARISONS), orient="row")


def _balance(spec: ModelSpec, ratio: float, surprise: float) -> Finding:
    message = f"The hold-out's actual {spec.name} is {ratio:.1%} of expected."
    if surprise > _MOST_SURPRISE:
        message += (
            " That is more than chance. If the hold-out is later business, add [trend] and "
            "[development]; otherwise look for a few large claims, or a missing factor."
        )
    return BALANCE.at_most(surprise, _MOST_SURPRISE, message).staking(abs(ratio - 1))


def _beats_flat(
    frame: ModelFrame, held: HeldOut, table: pl.DataFrame, comparisons: pl.DataFrame
) -> Finding:
    spec, flat = frame.spec, table.filter(model="flat")["deviance"].item()
    worse, lower, upper = (x / flat for x in comparisons.filter(model="flat").row(0)[1:])
    message = (
        f"On the hold-out, the {spec.name} tariff's deviance is {abs(worse):.2%} "
        f"{'worse' if worse > 0 else 'better'} than a flat rate's "
        f"(95% interval {lower:+.2%} to {upper:+.2%})."
    )
    if abs(worse) <= _SAME_DEVIANCE:
        message = f"No factor earns a place in the {spec.name} tariff, so it is a flat rate."
    elif worse > 0:
        capped = frame.training["claim_excess"].to_numpy().any()
        remedy = (
            'large_loss_cap = "auto"' if spec.is_cost and not capped else 'penalty_rule = "1se"'
        )
        chance = " Chance could explain the gap." if lower < 0 else ""
        message += f"{chance} Set {remedy} in [models], or rate on fewer factors."
    # What is at stake is the cost that the tariff moves between policies.
    moved = held.weight @ np.abs(held.means["tariff"] - held.means["flat"])
    stake = float(moved / (held.weight @ held.means["flat"]))
    return BEATS_FLAT.at_most(worse, _SAME_DEVIANCE, message).staking(stake)
