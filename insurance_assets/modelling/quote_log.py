"""From `experience` to the quote log on which buying is modelled."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from insurance_assets.book import Book
from insurance_assets.errors import DataError
from insurance_assets.modelling.portfolio import Portfolio
from insurance_assets.modelling.terms import columns_of, enum_levels
from insurance_assets.prepare.lazy import LazyTable
from insurance_assets.stats.arrays import Index, Mask, Vector
from insurance_assets.stats.design.terms import Factor, Feature, Number
from insurance_assets.stats.sample_selection.buying_search import repeated_pair
from insurance_assets.stats.sample_selection.episodes import Decisions, find_episodes
from insurance_assets.stats.sample_selection.quote_log import QuoteLog
from insurance_assets.stats.sample_selection.ranks import RANK, rank_residual

SETTINGS = tuple(
    f"selection.{key}"
    for key in (
        *("instruments", "covariates", "episode_days", "risk", "review"),
        *("theta_by", "price_test", "technical_premium"),
    )
)
"""The book's keys that shape the log."""

FEWEST_NEW_SALES = 200
"""With fewer, and more among renewals, new business alone could not carry the models."""

_MOST_PERIODS = 2_000  # a matrix has a row and a column for each; five years of days is fewer
_TECHNICAL = re.compile(r"tech", re.IGNORECASE)
_PRICE = re.compile(r"tech|premium|price", re.IGNORECASE)


def in_market(quotes: LazyTable) -> Mask:
    """New business, where it shows who buys. A renewal is offered only to someone who bought."""
    everyone = np.ones(quotes.height, bool)
    if "renewal" not in quotes.columns:
        return everyone
    new, bound = ~quotes["renewal"].to_numpy(), quotes["bound"].to_numpy()
    enough = np.sum(new & bound) >= min(FEWEST_NEW_SALES, max(np.sum(~new & bound), 1))
    return new if enough and not bound[new].all() else everyone


def cheapest_offers(book: Book, quotes: LazyTable) -> tuple[LazyTable, pl.DataFrame]:
    """Each shopping episode's cheapest quote, and the outcomes of the episodes that had a sale.

    An outcome's `place` is its episode's position among those quotes.
    """
    bound = quotes["bound"].to_numpy()
    sales = quotes.filter(bound).select("exposure", "claim_count", "claim_amount")
    in_episodes = book.selection.episode_days and book.quotes.customer and book.quotes.date
    if not in_episodes or bound.all():  # policies, or no rows at all
        return quotes, sales.with_columns(place=np.flatnonzero(bound))
    day = _days(quotes)
    episode = find_episodes(_shoppers(book, quotes), day, book.selection.episode_days)
    decisions = Decisions.of(episode, bound, day, -quotes["price"].to_numpy())
    cheapest = np.zeros(quotes.height, bool)
    cheapest[decisions.rows] = True
    places = np.searchsorted(decisions.rows, decisions.offer[bound])
    return quotes.filter(cheapest), sales.with_columns(place=places).sort("place")


def technical_premium(book: Book) -> str | None:
    """The covariate that is taken out of a rank."""
    named = (name for name in book.selection.covariates if _TECHNICAL.search(name))
    return book.selection.technical_premium or next(named, None)


def ranks(book: Book) -> list[str]:
    """The instruments that are ranks: by name or, if a technical premium is named, all."""
    selection = book.selection
    others = [name for name in selection.instruments if name != selection.price_test]
    return [name for name in others if selection.technical_premium or RANK.search(name)]


def raw_ranks(book: Book) -> list[str]:
    """Those that still carry our own price, as it is neither taken out of them nor a control."""
    controlled = any(f.control and _PRICE.search(name) for name, f in book.factors.items())
    return [] if controlled or technical_premium(book) else ranks(book)


@dataclass(frozen=True)
class Shopping:
    """The quotes that stand for the market, and the buyers among them."""

    portfolio: Portfolio

    @cached_property
    def quotes(self) -> LazyTable:
        return self.portfolio.quotes.filter(in_market(self.portfolio.quotes))

    @cached_property
    def buyers(self) -> Index:
        """Their positions in `quotes`."""
        return np.flatnonzero(self.quotes["bound"] & (self.quotes["exposure"] > 0))

    @cached_property
    def buyer_keys(self) -> pl.Series:
        """Their `row`."""
        return self.quotes["row"].gather(self.buyers)

    def among_buyers(self, rows: pl.DataFrame) -> tuple[pl.DataFrame, Index]:
        """Those of some buyers' rows that are in the market, and their places in `buyers`."""
        keys, own = self.buyer_keys.to_numpy(), rows["row"].to_numpy()
        places = np.searchsorted(keys, own)
        found = np.append(keys, -1)[places] == own
        return rows.filter(found), places[found]

    @cached_property
    def log(self) -> QuoteLog:
        """Without the instruments that only repeat an interaction."""
        log = self._whole_log
        kept = tuple(f for f in log.instruments if f.name not in self.repeats)
        test = None if log.price_test in self.repeats else log.price_test
        return replace(log, instruments=kept, price_test=test)

    @cached_property
    def repeats(self) -> dict[str, tuple[str, str]]:
        """Instruments that the cells of two factors fix. One that is set by period may be."""
        log = self._whole_log
        found = ((f.name, repeated_pair(log, f.name)) for f in log.instruments)
        return {name: pair for name, pair in found if pair and log.periods is None}

    @cached_property
    def _whole_log(self) -> QuoteLog:
        book, quotes, terms = self.portfolio.inputs.book, self.quotes, self.portfolio.terms
        selection, columns = book.selection, dict(columns_of(terms, quotes))
        instruments: list[Feature] = []
        for name in selection.instruments:
            column = quotes[f"instrument.{name}"]
            values = column.to_physical().to_numpy()
            if isinstance(column.dtype, pl.Enum):
                if name == selection.price_test:
                    raise DataError(
                        f"The price test {name!r} holds labels. It must be a number: the log of "
                        "the multiplier on each quote's price, which [derived] can work out."
                    )
                instruments.append(Factor(column.name, enum_levels(column)))
            else:
                if name in ranks(book) and (premium := technical_premium(book)):
                    rated = (f"factor.{f.name}" for f in terms.features)
                    values = rank_residual(values, quotes.select(*rated, f"covariate.{premium}"))
                instruments.append(Number.fit(column.name, values))
            columns[column.name] = values

        customers = _customers(quotes) if book.quotes.customer else None
        return QuoteLog(
            terms,
            tuple(instruments),
            columns,
            quotes["bound"].to_numpy(),
            customers,
            _shoppers(book, quotes) if book.quotes.customer and selection.risk else customers,
            _days(quotes) if book.quotes.date else None,
            selection.episode_days,
            self._periods() if selection.review else None,
            selection.price_test and f"instrument.{selection.price_test}",
        )

    def _periods(self) -> Index:
        """In order of number, where the labels are numbers. Quotes that have none share one."""
        label = pl.col("review").cast(pl.String)
        labels = self.quotes.select("review").select(
            label, number=label.cast(pl.Float64, strict=False)
        )
        periods = _codes(labels, "number", "review")
        if periods.max() >= _MOST_PERIODS:
            raise DataError(
                f"[selection] review has {periods.max() + 1:,} values, and the limit is "
                f"{_MOST_PERIODS:,}. Name the period for which a loading is set, such as a "
                "quarter; if each quote has its own loading, remove the key."
            )
        return periods


def _customers(quotes: LazyTable) -> Index:
    return quotes["cluster"].cast(pl.Int32).to_numpy()


def _shoppers(book: Book, quotes: LazyTable) -> Index:
    if book.selection.risk:
        return _codes(quotes.select("cluster", "risk"), "cluster", "risk")
    return _customers(quotes)


def _days(quotes: LazyTable) -> Vector:
    return quotes["date"].to_physical().cast(pl.Float64).to_numpy()


def _codes(table: pl.DataFrame, *names: str) -> Index:
    return table.select(pl.struct(names).rank("dense")).to_series().to_numpy().astype(np.int32) - 1
