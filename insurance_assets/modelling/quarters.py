"""A model's training rows by calendar quarter of loss, as a trend is fitted to them."""

from dataclasses import replace

import numpy as np
import polars as pl

from insurance_assets.book import Book
from insurance_assets.modelling import correction
from insurance_assets.modelling.maturity import Maturity, of_peril
from insurance_assets.modelling.portfolio import Portfolio
from insurance_assets.modelling.sample import sample_of
from insurance_assets.modelling.spec import ModelSpec
from insurance_assets.pipeline.keys import matched
from insurance_assets.prepare.cover import days
from insurance_assets.stats.arrays import Index, sum_by
from insurance_assets.stats.design.terms import Terms
from insurance_assets.stats.glm.sample import Sample

_MONTHS = 3


def has_loss_dates(book: Book) -> bool:
    """Whether each claim is known to fall on a certain day of its row's cover."""
    return bool(book.quotes.start and book.claims and book.claims.occurred)


def quarter_of(day: np.ndarray) -> Index:
    """From days to quarters, both since 1970."""
    return day.astype(np.int64).astype("M8[D]").astype("M8[M]").astype(np.int64) // _MONTHS


def first_day(quarter: Index) -> np.ndarray:
    return (quarter * _MONTHS).astype("M8[M]").astype("M8[D]")


def dated_claims(maturity: Maturity) -> pl.DataFrame:
    """Each claim's `row`, day of loss, `count` and capped `amount` at ultimate."""
    inputs = maturity.inputs
    claims = of_peril(inputs.table("ledger", "claims"), maturity.peril)
    claims = claims.select("row", "number", "count", amount=pl.col("amount") - pl.col("excess"))
    if maturity.is_developed:
        developed = matched(maturity.developed_claims(), claims["number"])
        claims = claims.with_columns(developed["amount"])
    dates = inputs.table("ledger", "movements").select("number", "occurred").unique("number")
    return claims.join(dates, "number", maintain_order="left")


def by_quarter(portfolio: Portfolio, spec: ModelSpec) -> pl.DataFrame:
    """The training rows with a `quarter` and a time in `years`.

    Where losses are dated, a row is cut at each quarter's end, so that it makes no difference how
    the policy system cut its terms. Otherwise it stands whole, at the middle of its cover.
    """
    maturity = Maturity(portfolio.inputs, spec.peril, spec.response)
    rows = portfolio.covered(spec).filter(~pl.col("holdout"))
    cover = portfolio.buyers.select("row", "start", "end", "exposure")[rows["buyer"]]
    if not has_loss_dates(portfolio.inputs.book):
        middle = (days(cover["start"]) + days(cover["end"]) - 1) / 2
        return rows.with_columns(quarter=quarter_of(middle), years=maturity.years(cover))

    place, parts = _cut(cover)
    exposure, errors = maturity.exposure(parts)
    code = parts["quarter"].to_numpy() - parts["quarter"].to_numpy().min()
    years = sum_by(code, exposure * maturity.years(parts))[code] / sum_by(code, exposure)[code]
    claims = dated_claims(maturity)
    claims = claims.group_by("row", pl.Series("quarter", quarter_of(days(claims["occurred"])))).agg(
        claim_count=pl.sum("count"), claim_amount=pl.sum("amount")
    )
    found = parts.join(claims, ["row", "quarter"], "left", maintain_order="left").fill_null(0)
    return rows[place].with_columns(
        *found["quarter", "claim_count", "claim_amount"],
        *(
            pl.Series(f"offset_error.{k}", e)
            for k, e in enumerate([] if errors is None else errors.T)
        ),
        exposure=exposure,
        years=years,
    )


def _cut(cover: pl.DataFrame) -> tuple[Index, pl.DataFrame]:
    """Each part's place in `cover`, and its dates and exposure."""
    start, end = days(cover["start"]), days(cover["end"])
    first = quarter_of(start)
    counts = quarter_of(end - 1) - first + 1
    place = np.repeat(np.arange(cover.height), counts)
    quarter = first[place] + np.arange(len(place)) - (counts.cumsum() - counts)[place]
    parts = cover[place].with_columns(
        quarter=quarter,
        start=pl.max_horizontal("start", pl.Series(first_day(quarter))),
        end=pl.min_horizontal("end", pl.Series(first_day(quarter + 1))),
    )
    share = (days(parts["end"]) - days(parts["start"])) / (end - start)[place]
    return place, parts.with_columns(pl.col("exposure") * share)


def corrected_sample(
    portfolio: Portfolio, spec: ModelSpec, terms: Terms, rows: pl.DataFrame
) -> tuple[Sample, pl.DataFrame]:
    """The sample of those rows on which the response is seen, and the rows that are in it."""
    inputs = portfolio.inputs
    if spec.corrected and spec.per_claim and spec.response not in inputs.book.responses:
        spec = replace(spec, corrected=False)  # a model that is not asked for has no θ
    rows = rows.filter(pl.col(spec.size) > 0)
    rows = rows.with_columns(y=pl.col(spec.total) / pl.col(spec.size), weight=spec.size)
    framed = correction.for_frame(portfolio, spec, rows)
    restored = correction.restore(
        framed.method, spec, framed.rows, framed.details.__getitem__, spec.working_power
    )
    return replace(sample_of(spec, terms, framed.rows), correction=restored), framed.rows
