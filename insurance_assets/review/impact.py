"""What a retraining means for the book: drift in the mix of business, and changes in price."""

from datetime import date
from typing import Protocol

import numpy as np
import polars as pl

from insurance_assets.book import Book
from insurance_assets.prepare.ledger import build_ledger
from insurance_assets.prepare.levels import encode
from insurance_assets.prepare.screening import Sources
from insurance_assets.store import Start
from insurance_assets.tariff.pricing import Tables, Tariff, has_cost, read_coding

_PERCENTILES = {"lowest": 0, "5th percentile": 5, "25th percentile": 25, "median": 50}
_PERCENTILES |= {"75th percentile": 75, "95th percentile": 95, "highest": 100}
_MIX = {
    "factor": pl.String,
    "stability_index": pl.Float64,
    "level": pl.String,
    "before": pl.Float64,
    "after": pl.Float64,
}


class Results(Tables, Protocol):
    """One side of a comparison. A finished run is one."""

    @property
    def start(self) -> Start: ...


def book_of(run: Results) -> Book:
    return Book.model_validate(run.start.settings)


def mix_drift(old: Results, new: Results) -> pl.DataFrame:
    """Each factor's population stability index, and the level whose share moved most.

    Shares are of exposure, or of quotes where a run has none. A factor whose bands were cut
    anew is left out, as its shares are not of the same things.
    """
    tables = old.table("factor_levels"), new.table("factor_levels")
    measure = "exposure" if all(table["exposure"].gt(0).any() for table in tables) else "quotes"
    rows = []
    for factor in tables[1]["factor"].unique(maintain_order=True):
        was, now = (table.filter(factor=factor) for table in tables)
        if was.is_empty() or not was["lower_edge"].drop_nulls().equals(
            now["lower_edge"].drop_nulls()
        ):
            continue
        both = now.join(was, on="level", how="full", coalesce=True, maintain_order="left_right")
        after, before = (
            both[name].fill_null(0).to_numpy() for name in (measure, f"{measure}_right")
        )
        before, after = before / before.sum(), after / after.sum()
        # The floor keeps a level that only one run has from making the index infinite.
        index = np.sum(
            (after - before) * np.log(np.maximum(after, 1e-4) / np.maximum(before, 1e-4))
        )
        most = int(np.abs(after - before).argmax())
        rows.append((factor, index, both["level"][most], before[most], after[most]))
    return pl.DataFrame(rows, _MIX, orient="row")


def price_changes(old: Results, new: Results) -> pl.DataFrame | None:
    """The spread of new price over old, on the same quotes. An unseen level takes the base.

    They are the new run's quotes, unless only the old run stored every factor of both.
    """
    responses = [book_of(run).responses for run in (old, new)]
    shared = next(response for response in responses[1] if response in responses[0])
    figure = "premium" if all(map(has_cost, responses)) else shared
    for own, other in ((new, old), (old, new)):
        if _can_price(other, quotes := _kept_quotes(own)):
            ours = own.table("prices")[figure].to_numpy()
            coded = encode(quotes.select(_rated(other)), read_coding(other))
            theirs = Tariff.read(other).price(coded)[figure].to_numpy()
            before, after = (theirs, ours) if own is new else (ours, theirs)
            ratios = [
                after.sum() / before.sum(),
                *np.percentile(after / before, [*_PERCENTILES.values()]),
            ]
            return pl.DataFrame(
                {
                    "figure": figure,
                    "statistic": ["total", *_PERCENTILES],
                    "change": np.array(ratios) - 1,
                }
            )
    return None


def _rated(run: Results) -> list[str]:
    return [name for name, factor in book_of(run).factors.items() if not factor.control]


def _can_price(run: Results, quotes: pl.DataFrame) -> bool:
    factors, rated = book_of(run).factors, _rated(run)
    if not rated or not set(rated) <= set(quotes.columns):
        return False
    if any(factors[name].is_numeric and not quotes[name].dtype.is_numeric() for name in rated):
        return False
    logged = [name for name in rated if factors[name].transform == "log"]
    return not any(column.le(0).any() for column in quotes.select(logged))


def _kept_quotes(run: Results) -> pl.DataFrame:
    """The quotes as typed, row for row with `experience`."""
    book, as_of = book_of(run), run.start.as_of
    claims = run.table("claims") if book.claims else None
    sources = Sources.at(
        book, run.table("quotes"), claims, date.fromisoformat(as_of) if as_of else None
    )
    return build_ledger(sources, run.table("rejected_rows")).quotes
