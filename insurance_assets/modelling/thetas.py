"""Every model's θ: its estimate, its value in each segment, and its place in a tariff."""

from collections.abc import Mapping

import numpy as np
import pandera.polars as pa
import polars as pl

from insurance_assets.book import Book
from insurance_assets.modelling import buying_points
from insurance_assets.modelling.correction import depends_on
from insurance_assets.modelling.market import Market
from insurance_assets.modelling.spec import spec_of, specs
from insurance_assets.modelling.terms import enum_levels
from insurance_assets.pipeline import columns as col
from insurance_assets.stats.arrays import Matrix, Vector
from insurance_assets.stats.glm.correction import ControlFunction
from insurance_assets.stats.sample_selection.control_function import ThetaEstimate, theta_covariance

DETAILS = {
    "buying": buying_points.SCHEMA,
    "segments": pa.DataFrameSchema(
        {
            "model": col.text("The model whose theta it is."),
            "factor": col.text("The factor across which theta differs."),
            "level": col.text("Its level."),
            "theta": col.number("The level's theta."),
            "std_error": col.amount("With the first stage's error."),
        }
    ),
}


def by_peril(schema: pa.DataFrameSchema, book: Book) -> pa.DataFrameSchema:
    """The schema of a table by response, with a first column `peril` if the book has perils."""
    peril = {"peril": col.text("The peril.")} if book.perils else {}
    return pa.DataFrameSchema(peril | schema.columns, strict=bool(schema.strict))


def estimate_thetas(market: Market) -> dict[str, ThetaEstimate]:
    """By model. Frequency comes first, asked for or not: the other two need its θ."""
    book = market.inputs.book
    estimates: dict[str, ThetaEstimate] = {}
    for asked in specs(book):
        frequency = None
        for spec in depends_on(book, asked):
            if spec.key not in estimates:
                estimates[spec.key] = market.risk(spec).estimate(market.outcome(spec), frequency)
            frequency = estimates[spec.key].correction
    return estimates


def _combinations(correction: ControlFunction) -> Matrix:
    if correction.segments is None:
        return np.ones((1, 1))
    contrast = correction.segments.contrast
    return np.vstack([np.eye(1, contrast.shape[1]), contrast])


def by_level(correction: ControlFunction) -> Vector:
    """A model's mean θ, and then that of each segment if it has any."""
    return _combinations(correction) @ correction.theta[correction.own]


def by_segment(market: Market, fitted: Mapping[str, ControlFunction]) -> pl.DataFrame:
    """The table `segments`."""
    levels, tables = enum_levels(market.shopping.quotes[f"factor.{market.theta_factor}"]), []
    for model, correction in fitted.items():
        contrast = _combinations(correction)[1:]
        variance = np.einsum("ij,ij->i", contrast @ theta_covariance(correction), contrast)
        labels = {"model": model, "factor": market.theta_factor, "level": levels}
        figures = {"theta": by_level(correction)[1:], "std_error": np.sqrt(variance)}
        tables.append(pl.DataFrame(labels | figures))
    return pl.concat(tables)


def points(market: Market, fitted: Mapping[str, ControlFunction]) -> pl.DataFrame:
    """The table `buying`. Cost's θ is pure premium's, else frequency's plus severity's."""
    book = market.inputs.book
    thetas: dict[str, Vector | None] = {}
    for peril in book.perils or [None]:
        cost, count, size = (
            fitted.get(spec_of(book, response, peril).key)
            for response in ("pure_premium", "frequency", "severity")
        )
        summed = by_level(count) + by_level(size) if count and size else None
        thetas[f"theta.{peril}" if peril else "theta"] = by_level(cost) if cost else summed
    return buying_points.buying_points(market.buying, market.theta_factor, thetas)
