"""A model's frame: the one place where its response, its offsets and the correction meet."""

from functools import partial

import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.modelling import correction, fixed, loading, terms
from insurance_assets.modelling.by_level import SLOPES, TERM_COLUMNS, ByLevel, slope_labels
from insurance_assets.modelling.maturity import CALENDARS, Maturity
from insurance_assets.modelling.portfolio import Portfolio, portfolio_inputs
from insurance_assets.modelling.quote_log import in_market
from insurance_assets.modelling.spec import SETTINGS, ModelSpec, specs
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.keys import matched
from insurance_assets.pipeline.stage import Inputs, Output, Stage
from insurance_assets.stages.data import factor_levels

SCHEMA = pa.DataFrameSchema(
    {
        "row": col.row_key(),
        "y": col.amount("The response: claims or capped cost, for a year or for a claim."),
        "weight": col.amount("Its prior weight: years, or claims."),
        "sampling_weight": col.amount("Its weight for who bought; 1 unless fits are weighted."),
        "customer": col.count("The cluster of rows that are not independent."),
        "fold": pa.Column(pl.Int8, description="The customer's fold."),
        "holdout": col.flag("Whether the customer is kept back for validation."),
        "exposure": col.amount("Years on risk."),
        "claim_count": col.amount("The number of claims."),
        "claim_amount": col.amount("Their cost, up to the large-loss cap."),
        "claim_excess": col.amount("Their cost above the cap."),
    }
)
VOLUMES = pa.DataFrameSchema(
    {
        **TERM_COLUMNS,
        "exposure": col.amount("Years, outside the hold-out."),
        "claim_count": col.amount("Claims, outside the hold-out."),
        "claimants": col.amount("Policies with a claim, outside the hold-out."),
    }
)
COVER = SCHEMA.select_columns(["row", "exposure", "claim_count"])
_OF_LEVELS = ("bins", "members", "overrides", "parents", "sites")
DETAILS = {
    "levels": factor_levels.SCHEMA,
    **{name: factor_levels.DETAILS[name] for name in _OF_LEVELS},
    "cover": COVER,
    "terms": terms.SCHEMA,
    "dispersion_terms": terms.SCHEMA,
    "slopes": SLOPES,
    "volumes": VOLUMES,
    "fixed": fixed.SCHEMA,
    "loadings": loading.SCHEMA,
    "calendars": CALENDARS,
    **correction.FRAME_DETAILS,
}


def stages(book: Book) -> list[Stage]:
    return [
        Stage(
            key=spec.asset("frame"),
            description="A buyer, with this model's response, weight, offset and coded factors.",
            inputs=portfolio_inputs(book, trended=True) + correction.INPUTS * spec.corrected,
            schema=SCHEMA,
            compute=partial(_compute, spec=spec),
            settings=(*SETTINGS, "tariff.current"),
            lineage=_lineage(spec),
            details=DETAILS,
            group=spec.key,
        )
        for spec in specs(book)
    ]


def _lineage(spec: ModelSpec) -> dict[str, list[tuple[str, str]]]:
    total, size = (("experience", spec.column(name)) for name in (spec.total, spec.size))
    weighted = {"sampling_weight": [("propensity", "fit_weight")]} if spec.corrected else {}
    return {"y": [total, size], "weight": [size], "fold": [("experience", "fold")], **weighted}


def _compute(inputs: Inputs, spec: ModelSpec) -> Output:
    portfolio = Portfolio(inputs, trended=True)
    own, slopes = portfolio.terms_of(spec), slope_labels(inputs.table("factor_levels"))
    corrected = correction.for_frame(portfolio, spec, portfolio.modelled(spec))
    yearly = corrected
    if spec.per_claim:
        yearly = correction.for_frame(portfolio, spec, portfolio.covered(spec))
    covered = yearly.rows.filter(~pl.col("holdout"))
    rows = corrected.rows.drop("buyer")
    rows = rows.hstack(_market_weight(portfolio, spec, covered, rows))
    if spec.family == "tweedie":
        rows = rows.hstack(_current(portfolio, rows))
    coded = pl.col(r"^(factor|bin|value)\..*$")
    return Output(
        rows,
        {
            "levels": inputs.table("factor_levels"),
            **{name: inputs.table("factor_levels", name) for name in _OF_LEVELS},
            **({"cover": covered.select(*COVER.columns, coded)} if spec.per_claim else {}),
            "terms": terms.to_table(own),
            "dispersion_terms": terms.to_table(portfolio.dispersion_terms(spec)),
            "slopes": slopes,
            "volumes": _volumes(ByLevel.of(own, slopes), covered),
            "fixed": fixed.fixed_table(spec, covered),
            "loadings": loading.loadings(spec, own, slopes, rows),
            "calendars": Maturity(inputs, spec.peril, spec.response).calendars(),
            **corrected.details,
        },
        headlines={"correction": corrected.method, "terms": len(own) - 1},
    )


def _market_weight(
    portfolio: Portfolio, spec: ModelSpec, covered: pl.DataFrame, rows: pl.DataFrame
) -> list[pl.Series]:
    """Quotes for each weighted year of training buyers that have the same controls."""
    cells = [f"factor.{name}" for name, factor in spec.factors.items() if factor.control]
    if not cells or portfolio.quotes["bound"].all():
        return []
    market = portfolio.quotes.filter(in_market(portfolio.quotes))
    quotes = market.filter(~market["holdout"]).select(*cells).group_by(cells).len("quotes")
    years = covered.group_by(cells).agg(
        years=(pl.col("exposure") * pl.col("sampling_weight")).sum()
    )
    ratios = quotes.join(years, cells).select(*cells, ratio=pl.col("quotes") / pl.col("years"))
    found = rows.select(cells).join(ratios, cells, "left", maintain_order="left")
    return [found["ratio"].fill_null(0.0).alias("market_weight")]


def _current(portfolio: Portfolio, rows: pl.DataFrame) -> list[pl.Series]:
    """The premium in force, if the book has one, for validation to compare with."""
    named = [name for name in ("current", "price") if name in portfolio.buyers.columns]
    premium = matched(portfolio.buyers.select("row", *named), rows["row"])
    return [premium[name].alias("current") for name in named[:1]]


def _volumes(layout: ByLevel, training: pl.DataFrame) -> pl.DataFrame:
    """Of all with the cover, since a model of claim sizes has rows only for those who claimed."""
    columns = terms.columns_of(layout.terms, training)
    training = training.with_columns(claimants=pl.col("claim_count") + pl.col("claim_amount") > 0)
    outcomes = ("exposure", "claim_count", "claimants")
    sums = {name: layout.totals(columns, training[name].to_numpy() * 1.0) for name in outcomes}
    return layout.rows.select(*TERM_COLUMNS, **sums)
