"""A model as rating tables: a base rate, and a relativity for each cell."""

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.modelling import balance
from insurance_assets.modelling.by_level import TERM_COLUMNS, ratio
from insurance_assets.modelling.fitted import FittedModel
from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.modelling.spec import specs
from insurance_assets.modelling.stage import model_stage
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.keys import matched
from insurance_assets.pipeline.stage import Output, Stage

SCHEMA = pa.DataFrameSchema(
    {
        "table": col.text("The rating factor, or a pair of them."),
        "level": col.text("The level, band or cell; for a slope, the step that it is for."),
        "kind": col.text("A level, a slope, or a pair's cell.", "level", "slope", "cell"),
        "relativity": col.amount("What the price is multiplied by."),
        "fitted": col.amount("The relativity before any override."),
        "source": col.text("Where the relativity comes from."),
        "exposure": col.amount("Years, outside the hold-out."),
    }
)
DETAILS = {
    "balance": balance.SCHEMA,
    "bands": pa.DataFrameSchema(
        {
            **TERM_COLUMNS,
            "tariff": col.amount("The tariff over a level of `relativities`, against the base."),
            "selected": col.flag("Whether the tariff gives the level an effect."),
        }
    ),
    "predictions": pa.DataFrameSchema(
        {
            "row": col.row_key(),
            "eta": col.number("Log of the market's capped rate, with controls, without offsets."),
        }
    ),
}


def stages(book: Book) -> list[Stage]:
    return [
        model_stage(
            spec,
            "tariff",
            "A cell of a rating table, with the relativity that prices use.",
            SCHEMA,
            _compute,
            after=("elastic_net",),
            lineage=dict.fromkeys(("relativity", "fitted"), ("elastic_net.coef",)),
            details=DETAILS,
        )
        for spec in specs(book)
    ]


def _compute(frame: ModelFrame) -> Output:
    model, layout = FittedModel.load(frame.inputs, frame.spec), frame.layout
    effect = layout.spread(model.terms.to_raw_units @ model.contrasts)
    levels = layout.rows.with_columns(
        tariff=np.where(layout.rows["control"], 1.0, ratio(effect)),
        selected=effect != 0,
        exposure=matched(frame.detail("volumes"), layout.keys)["exposure"],
    )
    table = levels.filter(~pl.col("control")).select(
        pl.col("factor").alias("table"),
        "level",
        "kind",
        relativity="tariff",
        fitted="tariff",
        source=pl.lit("fitted"),
        exposure="exposure",
    )
    eta = model.predictor(frame.training)
    priced = model.priced().predictor(frame.training)
    rate = balance.base_rate(frame, frame.sample(model.power), eta, priced)
    predictions = pl.concat(
        [
            frame.training.select("row", eta=eta + rate.log_scale),
            frame.holdout.select("row", eta=model.predictor(frame.holdout) + rate.log_scale),
        ]
    )
    return Output(
        table,
        {
            "bands": levels.select(*TERM_COLUMNS, "tariff", "selected"),
            "predictions": predictions,
            "balance": rate.table,
        },
        headlines=rate.headlines(),
    )
