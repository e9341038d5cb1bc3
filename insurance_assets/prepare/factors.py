"""Choosing each factor's levels, bins and base, and keeping the last run's where they still fit."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from insurance_assets.book import Book, Factor
from insurance_assets.errors import BookError, DataError
from insurance_assets.prepare.bands import centre_and_unit
from insurance_assets.prepare.bases import choose_base, imposed_levels
from insurance_assets.prepare.labels import MAX_LEVELS, find_labels
from insurance_assets.prepare.lazy import LazyTable
from insurance_assets.prepare.ledger import Ledger
from insurance_assets.prepare.levels import MISSING, OTHER, Coding, edges_of, encode
from insurance_assets.stats.arrays import sum_by
from insurance_assets.stats.design import bands
from insurance_assets.stats.design.bands import Spread
from insurance_assets.stats.design.terms import MAX_TERMS

# How many bands to aim for, and up to how many distinct values each gets its own.
_BANDS, _BINS = (10, 12), (40, 100)
# The share of the weight that may move between a reference run's bands before they are cut again.
_MAX_DRIFT = 0.25

_LEVELS = {
    "factor": pl.String,
    "kind": pl.String,
    "level": pl.String,
    "base": pl.Boolean,
    "exposure": pl.Float64,
    "claim_count": pl.Float64,
    "quotes": pl.Int64,
    "lower_edge": pl.Float64,
    "upper_edge": pl.Float64,
    "centre": pl.Float64,
    "unit": pl.Float64,
    "transform": pl.String,
}
_MEMBERS = {"factor": pl.String, "value": pl.String, "level": pl.String, "reason": pl.String}


@dataclass(frozen=True)
class Reference:
    """One factor's levels and bins in an earlier run with the same settings for it."""

    levels: pl.DataFrame
    bins: pl.DataFrame


@dataclass(frozen=True)
class Fitted:
    """A factor's coding; its levels that the folds cannot all learn; whether the reference held."""

    coding: Coding
    thin: pl.DataFrame
    as_before: bool
    overrides: dict[str, float]


@dataclass(frozen=True)
class Training:
    """The kept quotes, with what levels are weighed by: zero on rows of the hold-out.

    `fitted` has the ledger's rows that have a weight or a claim outside the hold-out, which are
    few where few quotes bind, and `places` their positions.
    """

    quotes: LazyTable
    weights: np.ndarray
    has_claims: bool
    bound: np.ndarray
    holdout: np.ndarray
    places: np.ndarray
    fitted: pl.DataFrame

    @classmethod
    def of(cls, ledger: Ledger, book: Book) -> "Training":
        bound, holdout = (ledger.table[name].to_numpy() for name in ("bound", "holdout"))
        weights = ~holdout * (ledger.table["exposure"].to_numpy() if book.responses else 1.0)
        counted = (weights > 0) | ((ledger.table["claim_count"] > 0).to_numpy() & ~holdout)
        rows = ledger.table.filter(counted).select(
            "exposure", "claim_count", "claim_amount", "fold"
        )
        claimed = pl.col("claim_count") + pl.col("claim_amount") > 0
        rows = rows.with_columns(weight=weights[counted]).with_columns(
            usable=(pl.col("weight") > 0) & (claimed if book.responses else True)
        )
        if book.responses and not rows["usable"].any():
            raise DataError(
                "There are no claims to fit on: all of them are in the hold-out. "
                "Set holdout = 0 under [models], or bring more data."
            )
        places = np.flatnonzero(counted)
        return cls(ledger.quotes, weights, bool(book.responses), bound, holdout, places, rows)

    def totals(self, codes: np.ndarray, size: int, name: str) -> np.ndarray:
        """A column of `fitted`, summed by every quote's code."""
        return sum_by(codes[self.places], self.fitted[name].to_numpy(), size)


def fit_factor(
    name: str, factor: Factor, training: Training, before: Reference | None, *, fine: bool = False
) -> Fitted:
    """With `fine`, the bins are the steps that the tariff may take, and lie within the bands."""
    column = training.quotes[name]
    members = pl.DataFrame(schema=_MEMBERS)
    if factor.is_numeric:
        levels, bins = _numeric(name, factor, column, training, before, fine)
    else:
        familiar = set(before.levels["level"]) if before else set()
        labels = find_labels(
            column,
            training.weights,
            factor.levels,
            familiar,
            merge=factor.groups,
            pool=factor.kind != "credibility",
        )
        levels, bins = _table(name, factor, labels.levels), pl.DataFrame(schema=_LEVELS)
        rows = [(name, v, level, "spelling") for v, level in labels.spellings.items()]
        rows += [(name, value, OTHER, "rare") for value in labels.pooled]
        rows += [(name, value, level, "group") for value, level in labels.grouped.items()]
        members = pl.DataFrame(rows, _MEMBERS, orient="row")

    coded = encode(column.to_frame(), Coding(levels, bins, members))
    codes = coded[f"factor.{name}"].to_physical().to_numpy()
    levels = _with_totals(levels, codes, training)
    base = choose_base(
        factor,
        levels,
        members,
        weight=training.totals(codes, levels.height, "weight"),
        usable=training.totals(codes, levels.height, "usable") > 0,
        lacking="claims" if training.has_claims else "quotes",
        earlier=before.levels.filter("base")["level"][0] if before else None,
    )
    overrides = imposed_levels(factor, levels, members, base)
    levels = levels.with_columns(base=pl.int_range(pl.len()) == base)
    if factor.is_numeric:
        bins = _with_totals(bins, coded[f"bin.{name}"].to_physical().to_numpy(), training)
    shape = ["level", "base", "lower_edge", "centre", "unit"] if factor.is_numeric else ["level"]

    def outline(table: pl.DataFrame) -> pl.DataFrame:
        shown = pl.col("level") != MISSING if factor.is_numeric else pl.col("base")
        return table.filter(shown).select(shape)

    as_before = before is not None and outline(levels).equals(outline(before.levels))
    return Fitted(
        Coding(levels, bins, members), _thin(levels, codes, training), as_before, overrides
    )


def require_few_terms(levels: pl.DataFrame, book: Book) -> int:
    """The number of terms in the model, which the estimators hold dense matrices of."""
    terms = {}
    for name, factor in book.factors.items():
        own = levels.filter(pl.col("factor") == name)["level"]
        if factor.kind != "credibility":
            terms[name] = 1 + (MISSING in own) if factor.kind == "linear" else len(own) - 1
    terms |= {f"{a} × {b}": terms[a] * terms[b] for a, b in book.models.interactions}
    if (total := sum(terms.values())) > MAX_TERMS:
        largest = sorted(terms, key=lambda name: -terms[name])[:3]
        raise DataError(
            f"The model would have {total:,} terms, and the limit is {MAX_TERMS:,}. The largest "
            f"parts are {', '.join(f'{name} ({terms[name]:,})' for name in largest)}. "
            "Group their levels, or leave out a factor or an interaction."
        )
    return total


def _table(name: str, factor: Factor, labels: list[str], **given: object) -> pl.DataFrame:
    """A row for each level. A column is given as a list, or as one value for all, or is null."""
    given |= {"factor": name, "kind": factor.kind, "level": labels, "base": False}
    given |= {"transform": factor.transform}
    return pl.DataFrame(
        {c: v if isinstance(v := given.get(c), list) else [v] * len(labels) for c in _LEVELS},
        _LEVELS,
    )


def _numeric(
    name: str,
    factor: Factor,
    column: pl.Series,
    training: Training,
    before: Reference | None,
    fine: bool,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    numbers, weights = column.cast(pl.Float64).to_numpy(), training.weights
    weighed_by = "exposure" if training.has_claims else "quotes"
    spread = Spread.of(numbers, weights)
    values = spread.values
    if before and not (factor.edges or _still_fits(before.levels, spread, weighed_by)):
        before = None

    if factor.edges:
        # An edge at or beyond the end of the data only closes an outer band, which is open here.
        edges = np.array(factor.edges)
        edges = edges[(edges > values.min(initial=np.inf)) & (edges <= values.max(initial=-np.inf))]
        if len(edges) >= MAX_LEVELS:
            raise BookError(f"{name!r} has over {MAX_LEVELS:,} bands, the limit. Give fewer edges.")
    else:
        edges = edges_of(before.levels) if before else bands.choose_edges(spread, *_BANDS)
    if before and _still_fits(before.bins, spread, weighed_by):
        bins = edges_of(before.bins)
    elif fine:
        bins = bands.nested(bands.fine_edges(spread), edges, spread)
    else:
        bins = bands.choose_edges(spread, *_BINS)
    scale = {}
    if factor.kind == "linear":
        centre, unit = (
            before.levels.select("centre", "unit").row(0)
            if before
            else centre_and_unit(spread, factor.transform == "log")
        )
        scale = {"centre": centre, "unit": unit}

    def table(cuts: np.ndarray) -> pl.DataFrame:
        labels = bands.band_labels(spread, cuts) + [MISSING] * column.has_nulls()
        lower, upper = [None, *cuts.tolist(), None], [*cuts.tolist(), None, None]
        size = len(labels)
        return _table(
            name, factor, labels, lower_edge=lower[:size], upper_edge=upper[:size], **scale
        )

    return table(edges), table(bins)


def _still_fits(before: pl.DataFrame, spread: Spread, weighed_by: str) -> bool:
    """Whether earlier bands have the same names on this data, are all used, and are as full."""
    before = before.filter(pl.col("level") != MISSING)
    edges = edges_of(before)
    if before.is_empty() or bands.band_labels(spread, edges) != before["level"].to_list():
        return False
    earlier, shares = before[weighed_by].to_numpy(), spread.shares(edges)
    drift = np.abs(shares - earlier / (earlier.sum() or 1)).sum() / 2
    return bool(shares.all() and drift <= _MAX_DRIFT)


def _with_totals(levels: pl.DataFrame, codes: np.ndarray, training: Training) -> pl.DataFrame:
    return levels.with_columns(
        exposure=training.totals(codes, levels.height, "exposure"),
        claim_count=training.totals(codes, levels.height, "claim_count"),
        quotes=sum_by(codes, ~training.holdout, levels.height).astype(int),
    )


def _thin(levels: pl.DataFrame, codes: np.ndarray, training: Training) -> pl.DataFrame:
    size, fold = levels.height, training.fitted["fold"].to_numpy()
    weighed = training.fitted["weight"].to_numpy() > 0
    present = np.zeros((size, fold.max() + 1), bool)
    present[codes[training.places[weighed]], fold[weighed]] = True
    quoted, bought = sum_by(codes, None, size), sum_by(codes, training.bound, size)
    reasons = np.select(
        [quoted == 0, (bought == 0) & training.has_claims, ~present.any(1), present.sum(1) == 1],
        [
            "on no quote",
            "only on quotes that did not bind",
            "only in the hold-out",
            "only in one fold",
        ],
        "",
    )
    thin = levels.select("factor", "level", "kind", reason=pl.Series(reasons, dtype=pl.String))
    has_a_term = (pl.col("kind") != "linear") | (pl.col("level") == MISSING)
    has_a_term &= pl.col("kind") != "credibility"
    return thin.filter(pl.col("reason") != "", has_a_term).drop("kind")
