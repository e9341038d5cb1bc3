"""The challenger: a boosted model on the tariff's rows and folds, for validation to compare."""

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.modelling.search import codes_of, credibility_of
from insurance_assets.modelling.spec import specs
from insurance_assets.modelling.stage import OUTCOME, model_stage
from insurance_assets.modelling.terms import enum_levels
from insurance_assets.pipeline import columns as col
from insurance_assets.pipeline.stage import Output, Stage
from insurance_assets.stats.arrays import Index, Vector
from insurance_assets.stats.design.terms import MISSING
from insurance_assets.stats.penalised.challenger import MOST_CATEGORIES, boosted

SCHEMA = pa.DataFrameSchema(
    {
        "row": col.row_key(),
        "eta": col.number("Log of the market's capped rate, with controls, without offsets."),
    }
)


def stages(book: Book) -> list[Stage]:
    return [
        model_stage(
            spec,
            "challenger",
            "A buyer in the hold-out, with what gradient boosting expects. No price uses it.",
            SCHEMA,
            _compute,
            settings=("tariff.challenger", "models.seed"),
            lineage={"eta": (*OUTCOME, "frame.fold")},
        )
        for spec in (specs(book) if book.tariff.challenger and book.has_holdout else ())
    ]


def _compute(frame: ModelFrame) -> Output:
    rows, fitted = pl.concat([frame.training, frame.holdout]), frame.training.height
    ordered: list[Vector] = []
    unordered: list[Vector] = []
    for name, factor in frame.spec.factors.items():
        column = f"bin.{name}" if factor.is_numeric else f"factor.{name}"
        codes = codes_of(rows, column)
        if factor.kind in ("ordered", "linear"):
            is_missing = np.array(enum_levels(rows[column])) == MISSING
            ordered.append(np.where(is_missing[codes], np.nan, codes))
            continue
        if factor.kind == "credibility":
            placed = credibility_of(frame, name)
            if placed.sites is not None:
                ordered += [_coarse(coordinate)[codes] for coordinate in placed.sites.T]
                continue
            if placed.parents is not None:
                unordered.append(_commonest(placed.parents[codes], fitted))
        unordered.append(_commonest(codes, fitted))
    features = np.column_stack(ordered + unordered)
    eta = boosted(
        frame.sample(),
        features[:fitted],
        np.arange(features.shape[1]) >= len(ordered),
        frame.folds,
        features[fitted:],
        frame.inputs.book.models.seed,
    )
    return Output(frame.holdout.select("row", eta=pl.Series(eta, dtype=pl.Float64)))


def _commonest(codes: Index, fitted: int) -> Vector:
    """The commonest levels in training keep a code each, and the rest share one."""
    counts = np.bincount(codes[:fitted], minlength=codes.max() + 1)
    rank = np.argsort(np.argsort(-counts, kind="stable"))
    return np.minimum(rank, MOST_CATEGORIES - 1)[codes].astype(float)


def _coarse(values: Vector) -> Vector:
    """Quantile bins: scikit-learn would sort the rows once for each weighted quantile."""
    cuts = np.nanquantile(values, np.linspace(0, 1, MOST_CATEGORIES)[1:-1])
    return np.where(np.isnan(values), np.nan, np.searchsorted(cuts, values))
