"""Each factor's curve, free of bands and of the penalty: the Boulevard model."""

from dataclasses import replace
from functools import partial

import pandera.polars as pa
import polars as pl

from insurance_assets import plots
from insurance_assets.book import Book
from insurance_assets.modelling.portfolio import (
    SETTINGS,
    Portfolio,
    columns_of,
    outcome_lineage,
    sample_inputs,
    title,
)
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.stage import Inputs, Output, Stage
from insurance_assets.stats.boulevard.binned import MAX_CELLS, most_cells
from insurance_assets.stats.boulevard.model import fit_boulevard
from insurance_assets.stats.design.terms import Factor, Terms, paired
from insurance_assets.stats.glm.sample import Sample
from insurance_assets.tariff.rating import enum_levels

SCHEMA = pa.DataFrameSchema(
    {
        "factor": col.text("The rating factor, or a pair of them"),
        "level": col.text("The bin"),
        "kind": col.text("Whether neighbouring bins are smoothed", "ordered", "categorical"),
        "effect": col.number("On the log scale, centred by exposure"),
        "std_error": col.amount("Of the effect, with an allowance for smoothing"),
        "lower": col.number("Lower end of this bin's 95% interval"),
        "upper": col.number("Upper end of this bin's 95% interval"),
        "band_lower": col.number("Lower edge of the band that holds the whole curve at 95%"),
        "band_upper": col.number("Upper edge of that band"),
        "exposure": col.amount("The bin's weight in the fit: years, or claims for severity"),
    },
    strict=True,
)


def stages(book: Book) -> list[Stage]:
    return [
        Stage(
            f"{r}/shapes",
            "A bin of a factor, and its Boulevard effect, with an interval and a band.",
            (*sample_inputs(book), f"{r}/elastic_net"),
            SCHEMA,
            partial(shapes, response=r),
            settings=SETTINGS,
            lineage=dict.fromkeys(("effect", "lower", "upper"), outcome_lineage(book, r)),
        )
        for r in book.responses
    ]


def shapes(inputs: Inputs, response: str) -> Output:
    book, portfolio = inputs.book, Portfolio(inputs)
    power = inputs.headlines(f"{response}/elastic_net")["power"]
    sample = _binned(portfolio, response, power)
    factors = {f.name: f for f in sample.terms.features if isinstance(f, Factor)}
    cells = {(a, b): most_cells(factors[a], factors[b]) for a, b in book.models.interactions}
    model = fit_boulevard(sample, [pair for pair in cells if cells[pair] <= MAX_CELLS])
    table = pl.concat(shape.table(0.95) for shape in model.shapes.values())
    details = {"factors": model.significance()}
    if book.has_holdout:
        held = _binned(portfolio, response, power, holdout=True)
        details["holdout"] = pl.DataFrame(
            {"shapes": held.for_buyers(model.predictor(held.columns, len(held)))}
        )
    return Output(
        table,
        details,
        {"shapes": plots.shapes(table, title=f"{title(response)}: shapes")},
        headlines={
            "significant_factors": int((details["factors"]["p_value"] < 0.05).sum()),
            "effective_terms": float(details["factors"]["edf"].sum()),
        },
        notes=[
            f"{paired(*pair)} has no shape: it has {count:,} cells, and the limit is {MAX_CELLS:,}."
            for pair, count in cells.items()
            if count > MAX_CELLS
        ],
    )


def _binned(portfolio: Portfolio, response: str, power: float, *, holdout: bool = False) -> Sample:
    """The sample with each numeric factor in its fine bins."""
    buyers, factors = portfolio.buyers, []
    for name, factor in portfolio.inputs.book.factors.items():
        column = buyers[f"bin.{name}" if f"bin.{name}" in buyers else f"factor.{name}"]
        factors.append(Factor(name, enum_levels(column), ordered=factor.kind != "categorical"))
    terms, rows = Terms(tuple(factors)), portfolio.rows(response, holdout=holdout)
    columns = {name: codes[rows] for name, codes in columns_of(terms, buyers, "bin.").items()}
    return replace(portfolio.sample(response, power, holdout=holdout), terms=terms, columns=columns)
