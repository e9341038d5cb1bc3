"""A model as rating tables: a base rate, and a relativity for each cell."""

import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.modelling import balance, cells, tariff_details
from insurance_assets.modelling.by_level import TERM_COLUMNS
from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.modelling.search import is_searched
from insurance_assets.modelling.spec import ModelSpec, specs
from insurance_assets.modelling.stage import OUTCOME, model_stage
from insurance_assets.modelling.tariff import FittedTariff
from insurance_assets.modelling.tariff_figures import figures
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.stage import Output, Stage

DETAILS = {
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
    "balance": balance.SCHEMA,
    "axes": cells.AXES,
    **tariff_details.SCHEMAS,
}


def stages(book: Book) -> list[Stage]:
    return [_stage(book, spec) for spec in specs(book)]


def _stage(book: Book, spec: ModelSpec) -> Stage:
    searched = is_searched(book, spec)
    origins = (*OUTCOME, "frame.fold") if searched else ("elastic_net.coef",)
    return model_stage(
        spec,
        "tariff",
        "A cell of a rating table, with the relativity that prices use.",
        cells.SCHEMA,
        _compute,
        after=("elastic_net",),
        settings=("tariff.steps", "tariff.tables", "models.l1_ratio", "models.penalty_rule"),
        lineage=dict.fromkeys(("relativity", "fitted"), origins),
        details=DETAILS,
    )


def _compute(frame: ModelFrame) -> Output:
    tariff, training = FittedTariff.of(frame), frame.training
    eta, columns = tariff.predictor(training), tariff.columns(training)
    priced, loaded = (
        rates.predictor(columns, training.height)
        for rates in (tariff.imposed, tariff.loaded(tariff.imposed))
    )
    rate = balance.base_rate(frame, tariff.sample, eta, priced, loaded)
    predictions = [
        training.select("row", eta=eta + rate.log_scale),
        frame.holdout.select("row", eta=tariff.predictor(frame.holdout) + rate.log_scale),
    ]
    table, axes = tariff.tables()
    details = tariff_details.details(tariff) | {
        "bands": tariff.on_bands(),
        "predictions": pl.concat(predictions),
        "balance": rate.table,
        "axes": axes,
    }
    searched = (
        {"penalty": tariff.found.alpha, "tables": len(tariff.fit.tables)} if tariff.found else {}
    )
    return Output(
        table,
        details,
        figures(tariff, details),
        headlines={**rate.headlines(), "cells": table.height, **searched},
        notes=[
            f"{factor}: {constraint} adds {cost:,.1f} to the training deviance."
            for factor, constraint, cost in details["constraints"].rows()
        ],
    )
