"""Each factor's curve, free of bands and of the penalty: the Boulevard model."""

from dataclasses import replace

import pandera.polars as pa
import polars as pl

from insurance_assets import plots
from insurance_assets.book import Book
from insurance_assets.modelling.fitted import FittedModel
from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.modelling.spec import specs
from insurance_assets.modelling.stage import OUTCOME, SIGNIFICANCE, model_stage
from insurance_assets.modelling.terms import columns_of, enum_levels
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.stage import Output, Stage
from insurance_assets.stats.boulevard.binned import MAX_CELLS, most_cells
from insurance_assets.stats.boulevard.model import fit_boulevard
from insurance_assets.stats.design.terms import MAX_BINS, Factor, Terms, paired
from insurance_assets.stats.glm.sample import Sample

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
DETAILS = {
    "factors": pa.DataFrameSchema(
        {
            "factor": col.text("The rating factor, or a pair of them"),
            "edf": col.number("The shape's effective degrees of freedom"),
            "p_value": col.probability("For the shape being flat", nullable=True),
        }
    ),
    "holdout": pa.DataFrameSchema(
        {"row": col.row_key(), "shapes": col.amount("What the shapes expect of this buyer")}
    ),
}


def stages(book: Book) -> list[Stage]:
    return [
        model_stage(
            spec,
            "shapes",
            "A bin of a factor, and its Boulevard effect, with an interval and a band.",
            SCHEMA,
            shapes,
            after=("elastic_net",),
            lineage=dict.fromkeys(("effect", "lower", "upper"), OUTCOME),
            details=DETAILS,
        )
        for spec in specs(book)
    ]


def shapes(frame: ModelFrame) -> Output:
    spec, power = frame.spec, FittedModel.load(frame.inputs, frame.spec).power
    sample = _binned(frame, power)
    factors = {f.name: f for f in sample.terms.features if isinstance(f, Factor)}
    cells = {(a, b): most_cells(factors[a], factors[b]) for a, b in spec.interactions}
    model = fit_boulevard(sample, [pair for pair in cells if cells[pair] <= MAX_CELLS])
    table = pl.concat(shape.table(0.95) for shape in model.shapes.values())
    details = {"factors": model.significance()}
    if frame.inputs.book.has_holdout:
        held = _binned(frame, power, holdout=True)
        expected = held.for_buyers(model.predictor(held.columns, len(held)))
        details["holdout"] = frame.holdout.select("row", shapes=expected)
    return Output(
        table,
        details,
        {"shapes": plots.shapes(table, title=f"{spec.title}: shapes")},
        headlines={
            "significant_factors": int((details["factors"]["p_value"] < SIGNIFICANCE).sum()),
            "effective_terms": float(details["factors"]["edf"].sum()),
        },
        notes=[
            f"{paired(*pair)} has no shape: it has {count:,} cells, and the limit is {MAX_CELLS:,}."
            for pair, count in cells.items()
            if count > MAX_CELLS
        ],
    )


def _binned(frame: ModelFrame, power: float, *, holdout: bool = False) -> Sample:
    """The sample with each numeric factor in its fine bins."""
    rows, factors = frame.holdout if holdout else frame.training, []
    for f in frame.terms.features:
        column = rows[f"bin.{f.name}" if f"bin.{f.name}" in rows else f"factor.{f.name}"]
        ordered = not isinstance(f, Factor) or f.ordered
        factors.append(Factor(f.name, enum_levels(column), ordered=ordered))
    terms = Terms(tuple(factors), limit=MAX_BINS)
    columns = columns_of(terms, rows, "bin.")
    return replace(frame.sample(power, holdout=holdout), terms=terms, columns=columns)
