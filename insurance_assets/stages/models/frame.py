"""A model's frame: the one place where its response, its offsets and the correction meet."""

from functools import partial

import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.modelling import correction, terms
from insurance_assets.modelling.by_level import SLOPES, TERM_COLUMNS, ByLevel, slope_labels
from insurance_assets.modelling.portfolio import Portfolio, portfolio_inputs
from insurance_assets.modelling.spec import SETTINGS, ModelSpec, specs
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.stage import Inputs, Output, Stage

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
        "claim_amount": col.amount("Their cost, up to the large-loss cap."),
    }
)
DETAILS = {"terms": terms.SCHEMA, "slopes": SLOPES, "volumes": VOLUMES, **correction.FRAME_DETAILS}


def stages(book: Book) -> list[Stage]:
    return [
        Stage(
            key=spec.asset("frame"),
            description="A buyer, with this model's response, weight, offset and coded factors.",
            inputs=portfolio_inputs(book, trended=True) + correction.INPUTS * spec.corrected,
            schema=SCHEMA,
            compute=partial(_compute, spec=spec),
            settings=SETTINGS,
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
    covered = portfolio.covered(spec)
    capped, excess = (covered[name].to_numpy().sum() for name in ("claim_amount", "claim_excess"))
    return Output(
        corrected.rows.drop("buyer"),
        {
            "terms": terms.to_table(own),
            "slopes": slopes,
            "volumes": _volumes(ByLevel.of(own, slopes), covered.filter(~pl.col("holdout"))),
            **corrected.details,
        },
        headlines={
            "correction": corrected.method,
            "terms": len(own) - 1,
            "large_loss_loading": float(1 + excess / capped) if excess and spec.is_cost else 1.0,
        },
    )


def _volumes(layout: ByLevel, training: pl.DataFrame) -> pl.DataFrame:
    """Of all with the cover, since a model of claim sizes has rows only for those who claimed."""
    columns = terms.columns_of(layout.terms, training)
    outcomes = ("exposure", "claim_count", "claim_amount")
    sums = {name: layout.totals(columns, training[name].to_numpy()) for name in outcomes}
    return layout.rows.select(*TERM_COLUMNS, **sums)
