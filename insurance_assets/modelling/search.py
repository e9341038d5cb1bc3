"""From a model's frame, and what the book asks of its tariff, to the problem that is searched."""

from dataclasses import replace

import numpy as np
import polars as pl

from insurance_assets.book import Book
from insurance_assets.book.factors import fine_factors
from insurance_assets.modelling.frame import ModelFrame
from insurance_assets.modelling.spec import ModelSpec
from insurance_assets.modelling.terms import columns_of, enum_levels
from insurance_assets.pipeline.keys import matched
from insurance_assets.stats.arrays import Index
from insurance_assets.stats.credibility.field import Credibility
from insurance_assets.stats.design.bands import band_of
from insurance_assets.stats.design.terms import MAX_BINS, MISSING, Columns, Factor, Feature, Terms
from insurance_assets.stats.penalised.problem import Problem


def is_searched(book: Book, spec: ModelSpec) -> bool:
    """Whether the tariff needs a fit of its own. If not, it is the elastic net's, on bands."""
    return bool(
        book.tariff.tables
        or spec.factors.keys() & fine_factors(book)
        or monotone_factors(book, spec)
        or _excluded(spec)
        or any(f.kind == "credibility" for f in spec.factors.values())
    )


def monotone_factors(book: Book, spec: ModelSpec) -> dict[str, int]:
    """Their directions. Severity is bound only where it is a part of the cost that is priced."""
    if spec.per_claim and "pure_premium" in book.responses:
        return {}
    return {name: f.direction for name, f in spec.factors.items() if f.monotone and not f.fixed}


def _excluded(spec: ModelSpec) -> frozenset[str]:
    """An override is a relativity of cost, which frequency carries, so severity has none."""
    return frozenset(name for name, f in spec.factors.items() if f.override and spec.per_claim)


def problem_of(frame: ModelFrame, power: float) -> Problem:
    book, spec = frame.inputs.book, frame.spec
    fine = frozenset(spec.factors.keys() & fine_factors(book))
    features = tuple(
        _in_fine_steps(frame, f) if f.name in fine else f for f in frame.terms.features
    )
    terms = replace(frame.terms, features=features, limit=MAX_BINS)
    sample = replace(frame.sample(power), terms=terms, columns=coded(frame, terms, frame.training))
    return Problem(
        sample,
        book.models.l1_ratio,
        fine,
        book.tariff.tables,
        monotone_factors(book, spec),
        {n: credibility_of(frame, n) for n, f in spec.factors.items() if f.kind == "credibility"},
        uncrossed=frozenset(name for name, f in spec.factors.items() if f.override),
        excluded=_excluded(spec),
    )


def coded(frame: ModelFrame, terms: Terms, rows: pl.DataFrame) -> Columns:
    """The columns that a tariff with these terms is looked up by."""
    columns = dict(columns_of(terms, rows))
    for name, factor in frame.spec.factors.items():
        if name in fine_factors(frame.inputs.book):
            columns[name] = codes_of(rows, f"bin.{name}")
        elif factor.kind == "credibility":
            columns[name] = codes_of(rows, f"factor.{name}")
    return columns


def codes_of(rows: pl.DataFrame, column: str) -> Index:
    return rows[column].to_physical().to_numpy()


def bands_of_steps(frame: ModelFrame, name: str) -> Index:
    """The band that holds each of a fine factor's steps."""
    bands, steps = frame.levels(name), frame.levels(name, "bins")
    lower = steps["lower_edge"].fill_null(-np.inf).to_numpy()
    inside = band_of(lower, bands["lower_edge"].drop_nulls().to_numpy())
    return np.where(steps["level"] == MISSING, bands.height - 1, inside)


def _in_fine_steps(frame: ModelFrame, banded: Feature) -> Factor:
    """Its base is the number that the book names, else the base band's fullest step."""
    assert isinstance(banded, Factor)
    steps = frame.levels(banded.name, "bins")
    inside = bands_of_steps(frame, banded.name) == banded.base
    ranked = (steps["level"] != MISSING).to_numpy()
    base = int(np.lexsort([steps["exposure"].round(6).to_numpy(), inside, ranked])[-1])
    named = pl.Series([frame.spec.factors[banded.name].base], dtype=pl.String)
    if (number := named.cast(pl.Float64, strict=False)).is_finite().any():
        base = int(band_of(number.to_numpy(), steps["lower_edge"].drop_nulls().to_numpy())[0])
    return Factor(banded.name, tuple(steps["level"]), base, ordered=True)


def credibility_of(frame: ModelFrame, name: str) -> Credibility:
    """On the training rows."""
    levels = pl.Series("level", enum_levels(frame.training[f"factor.{name}"]))
    plain = Credibility(codes_of(frame.training, f"factor.{name}").astype(np.intp), len(levels))
    if frame.spec.factors[name].within:
        parent = matched(frame.levels(name, "parents"), levels)["parent"]
        places = {value: place for place, value in enumerate(parent_names(frame, name))}
        return replace(plain, parents=np.array([places[value] for value in parent]))
    if frame.spec.factors[name].coordinates:
        sites = matched(frame.levels(name, "sites"), levels)
        return replace(plain, sites=sites["x", "y"].to_numpy())
    return plain


def parent_names(frame: ModelFrame, name: str) -> list[str | None]:
    """In the order of their nodes. The levels with no parent share None."""
    return frame.levels(name, "parents")["parent"].unique().sort().to_list()
