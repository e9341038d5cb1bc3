"""Each level's relativity: the tariff's, and the debiased one with its interval."""

from dataclasses import replace

import pandera.polars as pa
import polars as pl

from insurance_assets import plots
from insurance_assets.book import Book
from insurance_assets.modelling.base_interval import base_interval
from insurance_assets.modelling.by_level import LEVEL_COLUMNS, STATUSES
from insurance_assets.modelling.diagnostics import ONE_WAYS, one_ways
from insurance_assets.modelling.fitted import FittedModel
from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.modelling.spec import specs
from insurance_assets.modelling.stage import OUTCOME, SIGNIFICANCE, model_stage
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.keys import matched
from insurance_assets.pipeline.stage import Check, Finding, Output, Stage
from insurance_assets.stages.models.elastic_net import elastic_net_on
from insurance_assets.stats.glm.bootstrap import bootstrap_inference
from insurance_assets.stats.glm.debias import CROWDING_LIMIT, Debiased, debias, upper_bounds
from insurance_assets.stats.glm.pivot import THIN_CLAIMS
from insurance_assets.stats.penalised.prior import PRIOR_CLAIMS

SCHEMA = pa.DataFrameSchema(
    {
        **LEVEL_COLUMNS,
        "status": col.text("Where the estimate comes from", *STATUSES, "fixed", "credibility"),
        "tariff": col.amount("The relativity that prices use; over a band, its mean"),
        "selected": col.flag("Whether the tariff gives the level an effect"),
        "uncorrected": col.amount(
            "The debiased relativity without the selection correction", nullable=True
        ),
        "exposure": col.amount("Years, outside the hold-out"),
        "claim_count": col.amount("Claims, outside the hold-out", nullable=True),
    },
    strict=True,
)
_NEGLIGIBLE_STEP = 0.1  # standard errors: it changes an interval's coverage by about 0.1%
CONVERGED = Check(
    "convergence",
    f"Another debiasing step moves nothing by {_NEGLIGIBLE_STEP} errors.",
    blocking=True,
)
CROWDING = Check("enough_rows", "Terms squared over rows is small enough for normal intervals.")
ESTIMABLE = Check("all_estimable", "Every term has an estimate.")
THIN = Check("thin_levels", f"Every level has {THIN_CLAIMS} claims or more to stand on.")
_DRAWS = 500  # of a bootstrap: its interval's ends are then within about 6% of their limit
_NAMED = 6  # thin levels in a message; the table has them all
DETAILS = {
    "factors": pa.DataFrameSchema(
        {
            "factor": col.text("The rating factor, or a pair of them"),
            "statistic": col.number("For all its terms being zero", nullable=True),
            "df": col.count("The statistic's degrees of freedom"),
            "p_value": col.probability("Of that test", nullable=True),
            "selected": col.flag("Whether the tariff gives the factor an effect"),
        }
    ),
    "observed": ONE_WAYS,
    "holdout": pa.DataFrameSchema(
        {
            "row": col.row_key(),
            "tariff": col.amount("What the tariff expects of this buyer"),
            "uncorrected": col.amount("What the elastic net expects without the correction"),
            "weight": col.amount("The buyer's sampling weight"),
        }
    ),
}


def stages(book: Book) -> list[Stage]:
    return [
        model_stage(
            spec,
            "relativities",
            "A level of a factor: its tariff relativity, and its debiased one with a 95% interval.",
            SCHEMA,
            relativities,
            after=("elastic_net", "tariff"),
            checks=(CONVERGED, CROWDING, ESTIMABLE, THIN),
            settings=("models.l1_ratio", "models.bootstrap", "models.seed"),
            lineage={
                "tariff": ("tariff.relativity",),
                **dict.fromkeys(("relativity", "lower", "upper"), OUTCOME),
            },
            details=DETAILS,
        )
        for spec in specs(book)
    ]


def relativities(frame: ModelFrame) -> Output:
    inputs, spec, layout = frame.inputs, frame.spec, frame.layout
    model = FittedModel.load(inputs, spec)
    sample = frame.sample(model.power)
    fit = uncorrected = debias(sample, model.contrasts)
    if frame.method != "none":
        uncorrected = debias(frame.plain_sample(model.power), fit.estimate.coef)

    tariff = matched(inputs.table(spec.asset("tariff"), "bands"), layout.keys)
    models, resampled = inputs.book.models, None
    if models.bootstrap:
        resampled = bootstrap_inference(fit, models.bootstrap, _DRAWS, models.seed)
    table = layout.table(fit.estimate, upper_bounds(sample, fit, 0.95), resampled).with_columns(
        *tariff["tariff", "selected"],
        layout.table(uncorrected.estimate)["relativity"].alias("uncorrected"),
        *matched(frame.detail("volumes"), layout.keys)["exposure", "claim_count"],
    )

    in_tariff = pl.col("factor").is_in(table.filter("selected")["factor"].to_list())
    details = {"factors": fit.factor_tests().with_columns(selected=in_tariff)}
    details["observed"] = one_ways(frame)
    if inputs.book.has_holdout:
        details["holdout"] = _holdout(frame, model)
    compare = {"Tariff": "tariff"} | (
        {"Uncorrected": "uncorrected"} if fit is not uncorrected else {}
    )
    shown = table.with_columns(tariff=pl.when(~pl.col("control")).then("tariff"))
    table = pl.concat([table, *_outside_the_fit(frame)], how="diagonal")
    return Output(
        table if spec.has_counts else table.with_columns(claim_count=pl.lit(None, pl.Float64)),
        details,
        {"forest": plots.forest(shown, title=f"{spec.title}: relativities", compare=compare)},
        headlines={
            "base_rate": inputs.headlines(spec.asset("tariff"))["fitted_rate"],
            **base_interval(frame, sample, fit.estimate),
            "power": sample.power,
            "correction": frame.method,
            "significant_factors": int((details["factors"]["p_value"] < SIGNIFICANCE).sum()),
        },
        findings=[*_findings(fit), _thin(frame)],
    )


def _outside_the_fit(frame: ModelFrame) -> list[pl.DataFrame]:
    """Rows for the factors that have no terms: those that are fixed, or rated by credibility."""
    levels = {"fixed": frame.detail("fixed").rename({"relativity": "tariff"})}
    if any(factor.kind == "credibility" for factor in frame.spec.factors.values()):
        found = frame.inputs.table(frame.spec.asset("tariff"), "credibility")
        levels["credibility"] = found.with_columns(tariff="relativity")
    return [
        rows.select(
            *(name for name in SCHEMA.columns if name in rows.columns),
            kind=pl.lit("level"),
            control=False,
            status=pl.lit(status),
            selected=pl.col("tariff") != 1,
        )
        for status, rows in levels.items()
    ]


def _thin(frame: ModelFrame) -> Finding:
    """Of single factors: a pair's cells are thin by their nature, and held to their margins."""
    levels = frame.layout.rows.hstack(
        matched(frame.detail("volumes"), frame.layout.keys).select(
            "exposure", claims="claim_count" if frame.spec.has_counts else "claimants"
        )
    ).filter(pl.col("kind") == "level", ~pl.col("control"), pl.col("exposure") > 0)
    thin = levels.filter(pl.col("claims") < THIN_CLAIMS).sort("claims", maintain_order=True)
    if thin.is_empty():
        return THIN.at_most(0, 0, f"Every level has {THIN_CLAIMS} claims or more.")
    named = [
        f"{f} = {level} ({n:,.0f})" for f, level, n in thin["factor", "level", "claims"].rows()
    ]
    more = f", and {len(named) - _NAMED:,} more" if len(named) > _NAMED else ""
    message = (
        f"These levels have fewer than {THIN_CLAIMS} claims: {', '.join(named[:_NAMED])}{more}. "
        "Their intervals are wide, and their tariff is held near the base. Merge them with groups "
        'or edges, or give the factor kind = "credibility".'
    )
    years = frame.detail("volumes").group_by("factor").agg(pl.sum("exposure"))["exposure"].max()
    # What is at stake is each level's share of the book, times the doubt that the prior leaves.
    doubt = (pl.col("exposure") / (pl.col("claims") + PRIOR_CLAIMS).sqrt()).sum()
    most = thin.group_by("factor").agg(doubt).select(pl.max("exposure") / years)
    return THIN.at_most(thin.height, 0, message).staking(most.item())


def _holdout(frame: ModelFrame, model: FittedModel) -> pl.DataFrame:
    held, rows = frame.sample(model.power, holdout=True), frame.holdout
    eta = matched(frame.inputs.table(frame.spec.asset("tariff"), "predictions"), rows["row"])["eta"]
    tariff = uncorrected = held.for_buyers(eta.to_numpy())
    if frame.method != "none":
        net = elastic_net_on(frame, frame.plain_sample(model.power))
        plain = replace(model, coef=net.fit(model.penalty, model.coef))
        uncorrected = frame.plain_sample(holdout=True).for_buyers(plain.predictor(rows))
    return rows.select("row", tariff=tariff, uncorrected=uncorrected, weight="sampling_weight")


def _findings(fit: Debiased) -> list[Finding]:
    estimate = fit.estimate
    crowded = f"{fit.at.design.width - 1} terms are fitted on {len(fit.at.sample):,} rows."
    if fit.crowding > CROWDING_LIMIT:
        crowded += " With so few rows for each term, intervals for thin levels are approximate."
    remarks = estimate.identified.remarks(estimate.terms)
    return [
        CONVERGED.at_most(fit.next_step, _NEGLIGIBLE_STEP),
        CROWDING.at_most(fit.crowding, CROWDING_LIMIT, crowded),
        ESTIMABLE.at_most(len(remarks), 0, " ".join(remarks)),
    ]
