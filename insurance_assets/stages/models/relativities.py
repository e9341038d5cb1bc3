"""Each level's relativity: the tariff's, and the debiased one with its interval."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets import plots
from insurance_assets.book import Book
from insurance_assets.modelling.by_level import LEVEL_COLUMNS, ByLevel, base_value, ratio
from insurance_assets.modelling.portfolio import (
    SETTINGS,
    Portfolio,
    columns_of,
    outcome_lineage,
    sample_inputs,
    title,
)
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.stage import Check, Finding, Inputs, Output, Stage
from insurance_assets.stages.models.elastic_net import Penalised
from insurance_assets.stats.glm.debias import CROWDING_LIMIT, Debiased, debias, upper_bounds

SCHEMA = pa.DataFrameSchema(
    {
        **LEVEL_COLUMNS,
        "tariff": col.amount("The elastic net's relativity, which prices use"),
        "selected": col.flag("Whether the elastic net gives the level an effect"),
        "uncorrected": col.amount(
            "The debiased relativity without the selection correction", nullable=True
        ),
        "exposure": col.amount("Years, outside the hold-out"),
        "claim_count": col.amount("Claims, outside the hold-out"),
    },
    strict=True,
)
CONVERGED = Check(
    "convergence", "Another debiasing step moves nothing by 0.1 errors.", blocking=True
)
CROWDING = Check("enough_rows", "Terms squared over rows is small enough for normal intervals.")
ESTIMABLE = Check("all_estimable", "Every term has an estimate.")


def stages(book: Book) -> list[Stage]:
    return [
        Stage(
            f"{r}/relativities",
            "A level of a factor: its tariff relativity, and its debiased one with a 95% interval.",
            (*sample_inputs(book), f"{r}/elastic_net"),
            SCHEMA,
            partial(relativities, response=r),
            (CONVERGED, CROWDING, ESTIMABLE),
            (*SETTINGS, "models.l1_ratio"),
            {
                "level": [("factor_levels", "level")],
                "tariff": [(f"{r}/elastic_net", "coef")],
                **dict.fromkeys(("relativity", "lower", "upper"), outcome_lineage(book, r)),
            },
        )
        for r in book.responses
    ]


def relativities(inputs: Inputs, response: str) -> Output:
    portfolio = Portfolio(inputs)
    penalised = Penalised.load(portfolio, response)
    sample, terms = penalised.net.sample, portfolio.terms
    tariff = terms.steps_to_levels @ penalised.coef
    fit = uncorrected = debias(sample, tariff)
    plain_coef = penalised.coef
    if portfolio.method != "none":
        plain = portfolio.plain_sample(response, sample.power)
        uncorrected = debias(plain, fit.estimate.coef)
        plain_coef = replace(penalised.net, sample=plain).fit(penalised.alpha, penalised.coef)

    layout = ByLevel.of(terms, inputs.table("factor_levels"))
    training = portfolio.buyers.filter(~pl.col("holdout"))
    columns = columns_of(terms, training)
    effect = layout.spread(terms.to_raw_units @ tariff)
    table = layout.table(fit.estimate, upper_bounds(sample, fit, 0.95)).with_columns(
        tariff=np.where(layout.rows["control"], 1.0, ratio(effect)),
        selected=effect != 0,
        uncorrected=layout.table(uncorrected.estimate)["relativity"],
        exposure=layout.totals(columns, training["exposure"].to_numpy()),
        claim_count=layout.totals(columns, training["claim_count"].to_numpy()),
    )

    in_tariff = pl.col("factor").is_in(table.filter("selected")["factor"].to_list())
    details = {"factors": fit.factor_tests().with_columns(selected=in_tariff)}
    if inputs.book.has_holdout:
        held = portfolio.sample(response, sample.power, holdout=True)
        details["holdout"] = pl.DataFrame(
            {
                "tariff": held.for_buyers(held.design.matvec(tariff)),
                "uncorrected": np.exp(held.step_design.matvec(plain_coef)),
                "weight": held.correction.weight,
            }
        )
    compare = {"Tariff": "tariff"} | (
        {"Uncorrected": "uncorrected"} if fit is not uncorrected else {}
    )
    shown = table.with_columns(tariff=pl.when(~pl.col("control")).then("tariff"))
    return Output(
        table,
        details,
        {"forest": plots.forest(shown, title=f"{title(response)}: relativities", compare=compare)},
        headlines={
            "base_rate": base_value(terms, sample.columns, tariff, sample.fit_weight),
            "power": sample.power,
            "correction": portfolio.method,
            "significant_factors": int((details["factors"]["p_value"] < 0.05).sum()),
        },
        findings=_findings(fit),
    )


def _findings(fit: Debiased) -> list[Finding]:
    estimate = fit.estimate
    crowded = f"{fit.at.design.width - 1} terms are fitted on {len(fit.at.sample):,} rows."
    if fit.crowding > CROWDING_LIMIT:
        crowded += " With so few rows for each term, intervals for thin levels are approximate."
    remarks = estimate.identified.remarks(estimate.terms)
    return [
        CONVERGED.at_most(fit.next_step, 0.1),
        CROWDING.at_most(fit.crowding, CROWDING_LIMIT, crowded),
        ESTIMABLE.at_most(len(remarks), 0, " ".join(remarks)),
    ]
